#' Predict from a fit
#'
#' A prediction conditions on the `m` nearest training rows; with few rows, on all of them. Where the
#' fit found that no affordable `m` is enough, the mean comes from a dense solve, unless `m` is given.
#'
#' Standard errors include the uncertainty of the linear mean but not that of the covariance
#' parameters or of the selection. Where the fit's leave-one-out errors showed that the model's own
#' intervals cover too much or too little, they are rescaled to match those errors at `level`. That
#' is never done under the paper's preset, with `fixed_parms`, or for an exact fit (`m >= n - 1`).
#'
#' @param object A [vgpr_fit()].
#' @param newdata All the candidate columns in their original order or, by name, at least the chosen
#'   ones. If omitted, the training rows.
#' @param X_pred The design of the linear mean at `newdata`, if `X` was given as a matrix.
#' @param m The number of neighbours, at most 2,000; `NULL` is the fit's choice.
#' @param se.fit Whether to return standard errors of the mean.
#' @param interval `"confidence"` is for the mean, `"prediction"` for a new response.
#' @param level The intervals' coverage.
#' @param locs_pred Another name for `newdata`.
#' @param ... Must be empty.
#' @return As [predict.lm()]: a vector; with `interval`, a matrix with columns `fit`, `lwr` and
#'   `upr`; with `se.fit`, a list of that `fit`, `se.fit`, `df` and `residual.scale`. There is a row
#'   for each of `newdata`, `NA` only where a chosen covariate or the linear mean's is missing.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(depth ~ ., quakes[-(1:5), ])
#' cbind(depth = quakes$depth[1:5], predict(fit, quakes[1:5, ], interval = "prediction"))
#' @export
predict.vgpr_fit <- function(object, newdata, X_pred = NULL, m = NULL, se.fit = FALSE,
                             interval = c("none", "confidence", "prediction"), level = 0.95, ...,
                             locs_pred = NULL) {
  check_no_dots(...)
  check_fit(object)
  check_flag(se.fit, "se.fit")
  check_between(level, "level", 0, 1)
  interval <- check_choice(interval, "interval", c("none", "confidence", "prediction"))
  newdata <- either_newdata(newdata, locs_pred)
  rows <- if (is.null(newdata)) training_rows(object) else new_rows(object, newdata, X_pred)
  found <- krige(object, rows$locs, rows$X, m)
  shaped <- function(values) napredict(if (is.null(newdata)) object$na.action, spread_rows(values, rows))
  fit <- shaped(if (interval == "none") found$mean else interval_bounds(object, found, interval, level))
  if (!se.fit) return(fit)
  stretch <- interval_stretch(object)
  list(
    fit = fit, se.fit = shaped(stretch * sqrt(found$variance)), df = Inf,
    residual.scale = stretch * sqrt(noise_variance(object))
  )
}

interval_bounds <- function(fit, found, interval, level) {
  variance <- found$variance + if (interval == "prediction") noise_variance(fit) else 0
  reach <- qnorm((1 + level) / 2) * interval_stretch(fit, level) * sqrt(variance)
  cbind(fit = found$mean, lwr = found$mean - reach, upr = found$mean + reach)
}
