#' Rows that are near in space or time: gp() terms
#'
#' Neighbouring rows of a map or a series have alike errors. Any column that also varies smoothly then resembles the
#' response by chance. A `gp()` term in a formula, or in `random`, adds a Gaussian process in the named columns. It is
#' always in the model, for every family, and candidates, coefficients and p-values are judged beside it.
#'
#' @section Writing a term:
#' `gp(..., by = NULL, period = NULL, sphere = FALSE)` is read by its name, and is no function of the package.
#' \describe{
#'   \item{`gp(east, north)`, `gp(day)`}{The columns are numbers, dates or times, in any units. They leave the `.`, but
#'     a column that is also named by itself stays a candidate.}
#'   \item{`gp(day, period = 365.25)`}{A cycle of any shape, which may change slowly. The `period` is in the column's
#'     units, in days for a date and in seconds for a time, or is a `difftime`. If the data span one period at most, as
#'     the hours of a day do, the two ends meet exactly.}
#'   \item{`gp(lon, lat, sphere = TRUE)`}{Longitude and latitude in degrees, with one range in all directions.}
#'   \item{`gp(week, by = id)`}{A curve for each level, all with the same parameters. It brings `(1 | id)` with it,
#'     unless `id` has a bar term. A new level, `re.form = NA` and `population = TRUE` leave the curve out.}
#' }
#' Terms add up, as in `y ~ . + gp(day) + gp(day, period = 7)`, and a formula with one needs no candidate.
#'
#' With an sf object of points, write `gp(geometry)`, or name the coordinates as `X, Y` or `lon, lat`. A geographic
#' system means the sphere, unless the term has other columns too. `newdata` must have the fit's system.
#'
#' @section The process:
#' Its covariance at a distance h is \eqn{v_0 e^{-r} + v_1 (1 + s + s^2/3) e^{-s}}, with \eqn{r = a_0 h} and
#' \eqn{s = a_1 h}. That is a part as rough as a random walk plus a smooth part, each with its own variance and range.
#' Each column has its own unit of distance, and on a plane the correlation may reach farther in any one direction.
#'
#' `fit$gp` has a row for each term and direction: the `sd`, the share of the variance that is `rough`, and the `range`
#' at which the correlation falls to 0.05. A range beyond the data's own extent is poorly known, and so is that `sd`.
#'
#' @section Forecasts and maps:
#' Away from the data a prediction returns to the linear mean, and its interval widens. So give a trend that is to go on
#' in `X`, as in `X = ~day`. The printed error is that among the data. `vgpr_cv(leave_out = "blocks")` or `"future"`
#' gives the error across gaps or in forecasts, and `plot(type = "map")` draws a term of two columns.
#'
#' Effects and slopes keep each row at its place, unless the covariate is itself a column of the term.
#'
#' @section Limits:
#' Intervals take the process's parameters as known, and can cover only about 90% with a hundred rows. A column that
#' varies as slowly as the process is selected for its main effect only, and not for a pure interaction.
#' There are no `trees`, and no `by` for the multinomial family. With `by`, no `m` is used in predicting.
#'
#' Without a term, a fit or a test says so if a chosen column and the response are both alike in neighbouring rows: in
#' the order of the data, along a date, or near in columns that are named as coordinates.
#'
#' @name vgpr_gp
#' @aliases gp
#' @examples
#' set.seed(1)
#' air <- data.frame(y = log(c(AirPassengers)), month = 1:144)
#' fit <- vgpr_fit(y ~ gp(month) + gp(month, period = 12), air, X = ~month)
#' fit
#' predict(fit, data.frame(month = c(145, 168)), interval = "prediction")
#'
#' plot(vgpr_fit(depth ~ gp(long, lat, sphere = TRUE), quakes), type = "map")
NULL
