# The help page of gp() terms. It has a file of its own because gp() is only a name in formulas, and not a function.
# gp-terms.R reads the terms.

#' Rows that are near in space or time: gp() terms
#'
#' Neighbouring rows of a map or a time series tend to have correlated errors. Any column that also varies smoothly over
#' space or time can then resemble the response by chance. A `gp()` term, in the formula or in `random`, models the
#' correlation by a Gaussian process in the named columns. It works with every family and is never dropped by the
#' selection. The selection of candidates, the coefficients and the p-values all allow for it.
#'
#' @section Writing a term:
#' A term has the form `gp(..., by = NULL, period = NULL, sphere = FALSE)`. It is recognised by its name within a
#' formula; the package has no function `gp()`.
#' \describe{
#'   \item{`gp(east, north)`, `gp(day)`}{The columns may be numbers, dates or times, in any units. A `.` in the formula
#'     does not include them, but a column that is also listed by itself remains a candidate.}
#'   \item{`gp(day, period = 365.25)`}{This term is a cycle of any shape, which may change slowly over time. Give
#'     `period` in the column's units (days for a date, seconds for a time) or as a `difftime`. If the data span at most
#'     one period, as the hours of a day do, the two ends of the cycle meet exactly.}
#'   \item{`gp(lon, lat, sphere = TRUE)`}{The columns are longitude and latitude in degrees. The process has the same
#'     range in all directions.}
#'   \item{`gp(week, by = id)`}{Each level of `id` gets a curve of its own, and all the curves share their covariance
#'     parameters. The random intercept `(1 | id)` is added too, unless `id` already has a bar term. A prediction leaves
#'     the curve out for a new level, with `re.form = NA`, and with `population = TRUE`.}
#' }
#' Several terms are added together, as in `y ~ . + gp(day) + gp(day, period = 7)`. A formula with a `gp()` term needs
#' no candidate.
#'
#' With an sf object of points, write `gp(geometry)`, or name the coordinates as `X, Y` or `lon, lat`. If the coordinate
#' reference system is geographic, the term lies on the sphere, unless it has other columns too. `newdata` must use the
#' same reference system as the fit.
#'
#' @section The process:
#' The covariance at distance h is \eqn{v_0 e^{-r} + v_1 (1 + s + s^2/3) e^{-s}}, with \eqn{r = a_0 h} and
#' \eqn{s = a_1 h}. The first part is exponential, and as rough as a random walk. The second is a smooth Matern 5/2.
#' Each part has its own variance and range. Each column has its own unit of distance, and on a plane the correlation
#' may reach farther along one direction, at any angle.
#'
#' `fit$gp` has a row for each term and direction. It gives the term's standard deviation `sd`, the share of its
#' variance that is `rough`, and the `range`, which is the distance at which the correlation falls to 0.05. If a range
#' exceeds the extent of the data, both it and the term's `sd` are poorly estimated.
#'
#' @section Forecasts and maps:
#' Away from the data, a prediction returns to the linear mean and its interval widens. A trend that should continue
#' beyond the data therefore belongs in `X`, as in `X = ~day`. The error that `print()` shows applies to new rows that
#' lie among the observed ones. For the error across gaps, use `vgpr_cv(leave_out = "blocks")`, and for the error of
#' forecasts, use `leave_out = "future"`. `plot(type = "map")` draws a term that has two columns.
#'
#' When effects and slopes vary a covariate, each row stays at its own place in space or time, unless the covariate is
#' itself a column of the term.
#'
#' @section Limits:
#' Intervals treat the parameters of the process as known, so with a hundred rows their coverage can be as low as about
#' 90%. A column that varies as slowly as the process can be selected for a main effect, but not for a pure interaction.
#' A model with a `gp()` term has no `trees`, and the multinomial family cannot take `by`. A model with `by` does not
#' predict from nearest neighbours, so its predictions use no `m`.
#'
#' If a model has no `gp()` term, a fit or a test gives a message when both the response and a selected column are
#' similar in neighbouring rows. It looks for neighbours in the order of the data, along a date, and in columns whose
#' names suggest coordinates.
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
