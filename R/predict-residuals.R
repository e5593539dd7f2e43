#' Residuals and deviance
#'
#' @param object,model A [vgpr_fit()].
#' @param type For a Gaussian fit the default is `"response"`, and for the others `"deviance"`, as for [glm()].
#' \describe{
#'   \item{`"response"`, `"deviance"`, `"pearson"`}{As for [glm()], about the fitted values.}
#'   \item{`"loo"`}{The response less its prediction from the other rows, without its group or its copies.}
#'   \item{`"standardized"`}{That over its predictive standard deviation; `rstandard()` gives these.}
#'   \item{`"quantile"`}{The normal quantile of the response under that prediction, randomised for counts and
#'     classes. These are standard normal where the model is right.}
#' }
#' @param ... Must be empty.
#' @return A value for each row. The response, Pearson, left-out and standardised residuals of several classes
#'   have a column for each; those of a censored time are martingale residuals, the event less the hazard met.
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
  type <- check_choice(type %||% if (is_gaussian(fit)) "response" else "deviance", "type", types)
  residuals <- row_residuals(fit, type)
  if (NCOL(residuals) == 1) residuals <- setNames(as.vector(residuals), fit$row_names)
  if (is.matrix(residuals)) dimnames(residuals) <- list(fit$row_names, fit$family$levels)
  padded(residuals, fit)
}

row_residuals <- function(fit, type, at = seq_along(fit$y)) {
  is_left_out <- type %in% c("loo", "standardized", "quantile")
  found <- if (is_left_out) forecast_left_out(fit, at) else forecast(fit, some_rows(training_rows(fit), at))
  residuals_of(fit, found, observed_at(fit, at), type)
}

observed_at <- function(fit, at) lapply(list(y = fit$y, weights = fit$weights, span = fit$span), take_rows, at)

residuals_of <- function(fit, found, observed, type) {
  if (has_times(fit)) return(time_residuals(fit, found, observed$span, type))
  y <- observed$y
  weights <- observed$weights %||% 1
  moments <- response_moments(fit, found)
  mu <- moments$mean
  errors <- (if (ncol(mu) > 1) outer(y, seq_len(ncol(mu)), "==") else y) - mu
  variance <- function() if (ncol(mu) > 1) mu * (1 - mu) / weights else distribution(fit, mu, weights)$variance
  if (type %in% c("response", "loo")) return(errors)
  if (type == "deviance") return(sqrt(row_deviances(fit, y, mu, weights)) * if (ncol(mu) > 1) 1 else sign(errors))
  if (is_gaussian(fit) && type == "quantile") errors <- deviate(fit, found, y, found$variance + found$noise, TRUE)
  if (is_gaussian(fit)) return(errors * if (type == "pearson") sqrt(weights) else 1 / predictive_sd(fit, found))
  switch(type,
    pearson = errors / sqrt(if (ncol(mu) > 1) variance() else stats_family(fit)$variance(mu) / weights),
    standardized = errors / sqrt(variance() + if (has_classes(fit)) 0 else moments$variance),
    quantile = quantile_residuals(fit, found, mu, y, weights)
  )
}

quantile_residuals <- function(fit, found, mu, y, weights) {
  if (ncol(mu) > 1) {
    upper <- rowSums(mu * (col(mu) <= y))
    lower <- upper - mu[cbind(seq_along(y), y)]
  } else {
    cdf <- predictive_cdf(fit, found, weights)
    upper <- cdf$at(y)
    lower <- cdf$at(y - cdf$step)
  }
  qnorm(pmin(pmax(lower + runif(length(y)) * (upper - lower), 1e-12), 1 - 1e-12))
}

#' @rdname residuals.vgpr_fit
#' @export
rstandard.vgpr_fit <- function(model, ...) residuals(model, "standardized", ...)

#' @rdname residuals.vgpr_fit
#' @export
deviance.vgpr_fit <- function(object, ...) sum(residuals(object, "deviance")^2, na.rm = TRUE)
