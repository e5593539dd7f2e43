# Residuals and the deviance of a fit. Some types compare a response with its fitted value, as glm() does, and others
# with its prediction from the other rows. The residuals of censored times are computed in times-checks.R.

#' Residuals and deviance
#'
#' @description
#' The response, deviance and Pearson residuals compare each response with its fitted value. The `"loo"`,
#' `"standardized"` and `"quantile"` residuals compare it with a prediction that was made without its row.
#'
#' @param object,model A [vgpr_fit()].
#' @param type The default is `"response"` for a Gaussian fit. For other families it is `"deviance"`, as for [glm()].
#' \describe{
#'   \item{`"response"`, `"deviance"`, `"pearson"`}{The residuals about the fitted values, defined as for [glm()].}
#'   \item{`"loo"`}{The response minus its leave-one-out prediction. Any duplicates of the row are left out with it, and
#'     so is the rest of its group if the fit has `groups` (see [vgpr_control()]). For a censored time, this is the
#'     martingale residual under the leave-one-out linear predictor.}
#'   \item{`"standardized"`}{The leave-one-out residual divided by its predictive standard deviation. `rstandard()`
#'     gives these residuals.}
#'   \item{`"quantile"`}{`qnorm(F(y))`, where `F` is the leave-one-out predictive distribution function of the response
#'     `y`. These residuals are randomised for counts, classes, censored times and responses at a point mass, and are
#'     standard normal if the model is right.}
#'   \item{`"martingale"`}{For a censored time, the event indicator minus the row's cumulative hazard over its time at
#'     risk. `"response"` gives the same.}
#'   \item{`"schoenfeld"`}{For a censored time, a matrix with a row for each event, ordered by stratum and time. It has
#'     the value of each column of `X` and of each selected covariate, minus its mean among the rows then at risk.}
#' }
#' @param ... Must be empty.
#' @return A vector with a residual for each row. With several classes, the response, Pearson, leave-one-out and
#'   standardised residuals are a matrix with a column for each class.
#'   `deviance()` is the sum of the squared deviance residuals.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(breaks ~ ., warpbreaks, family = "negbin")
#' qqnorm(residuals(fit, "quantile"))
#' @export
residuals.vgpr_fit <- function(object, type = NULL, ...) {
  check_no_dots(...)
  fit <- usable_fit(object)
  types <- c("response", "loo", "standardized", "deviance", "pearson", "quantile")
  if (is_span(fit$span)) types <- c(types, "martingale", "schoenfeld")
  # "s" abbreviates "standardized" in every family, though censored times have "schoenfeld" too.
  if (identical(type, "s")) type <- "standardized"
  type <- check_choice(type %||% family_rules(fit)$residual_type, "type", types)
  if (type == "schoenfeld") return(schoenfeld_residuals(fit))
  residuals <- row_residuals(fit, type)
  if (NCOL(residuals) == 1) residuals <- setNames(as.vector(residuals), fit$row_names)
  if (is.matrix(residuals)) dimnames(residuals) <- list(fit$row_names, fit$family$levels)
  padded(residuals, fit)
}

# Returns the residuals of this `type` at the training rows `at`, without names or padding for dropped rows.
row_residuals <- function(fit, type, at = seq_along(fit$y)) {
  is_left_out <- type %in% c("loo", "standardized", "quantile")
  found <- if (is_left_out) forecast_left_out(fit, at) else forecast(fit, some_rows(training_rows(fit), at))
  observed <- observed_at(fit, at)
  if (type == "quantile") return(normal_scores(fit, found, observed))
  family_rules(fit)$residuals(fit, found, observed, type)
}

# Returns the responses `y` at the rows `at` of a fit or a problem, with any `weights` and, for censored times, `span`.
observed_at <- function(fit, at) lapply(list(y = fit$y, weights = fit$weights, span = fit$span), take_rows, at)

# The residuals of every family but censored times, which compare the `observed` responses with their means under the
# forecast `found`. With several classes, the response is an indicator for each, and deviance residuals have no sign.
mean_residuals <- function(fit, found, observed, type) {
  rules <- family_rules(fit)
  weights <- observed$weights %||% 1
  mu <- estimates(fit, found)$mean
  is_several <- ncol(mu) > 1
  errors <- (if (is_several) class_shares(observed$y, ncol(mu)) else observed$y) - mu
  switch(type,
    deviance = sqrt(rules$deviances(fit, observed$y, mu, weights)) * if (is_several) 1 else sign(errors),
    pearson = errors / sqrt((if (is_several) mu * (1 - mu) else rules$stats_family(fit)$variance(mu)) / weights),
    standardized = errors / predictive_sd(fit, found, precision_weights(fit, observed$weights)),
    errors
  )
}

#' @rdname residuals.vgpr_fit
#' @export
rstandard.vgpr_fit <- function(model, ...) residuals(model, "standardized", ...)

#' @rdname residuals.vgpr_fit
#' @export
deviance.vgpr_fit <- function(object, ...) sum(residuals(object, "deviance")^2, na.rm = TRUE)
