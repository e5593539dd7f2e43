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
#'   \item{`"martingale"`}{For a censored time, the event less the hazard that the row met. `"response"` is the same.}
#'   \item{`"schoenfeld"`}{A matrix with a row for each event, in the order of the strata and times: each column of `X`
#'     and each chosen covariate, less its mean among the rows then at risk.}
#' }
#' @param ... Must be empty.
#' @return A value for each row. The response, Pearson, left-out and standardised residuals of several classes
#'   have a column for each.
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
  # An abbreviation of one of the first types keeps its meaning.
  if (identical(type, "s")) type <- "standardized"
  type <- check_choice(type %||% family_rules(fit)$residual_type, "type", types)
  if (type == "schoenfeld") return(schoenfeld_residuals(fit))
  residuals <- row_residuals(fit, type)
  if (NCOL(residuals) == 1) residuals <- setNames(as.vector(residuals), fit$row_names)
  if (is.matrix(residuals)) dimnames(residuals) <- list(fit$row_names, fit$family$levels)
  padded(residuals, fit)
}

row_residuals <- function(fit, type, at = seq_along(fit$y)) {
  is_left_out <- type %in% c("loo", "standardized", "quantile")
  found <- if (is_left_out) forecast_left_out(fit, at) else forecast(fit, some_rows(training_rows(fit), at))
  residuals <- if (type == "quantile") normal_scores else function(...) family_rules(fit)$residuals(..., type)
  residuals(fit, found, observed_at(fit, at))
}

observed_at <- function(fit, at) lapply(list(y = fit$y, weights = fit$weights, span = fit$span), take_rows, at)

# The residuals that set a response against its mean.
mean_residuals <- function(fit, found, observed, type) {
  rules <- family_rules(fit)
  weights <- observed$weights %||% 1
  mu <- estimates(fit, found)$mean
  is_several <- ncol(mu) > 1
  errors <- (if (is_several) class_shares(observed$y, ncol(mu)) else observed$y) - mu
  switch(type,
    deviance = sqrt(rules$deviances(fit, observed$y, mu, weights)) * if (is_several) 1 else sign(errors),
    pearson = errors / sqrt((if (is_several) mu * (1 - mu) else rules$stats_family(fit)$variance(mu)) / weights),
    standardized = errors / predictive_sd(fit, found, weights),
    errors
  )
}

#' @rdname residuals.vgpr_fit
#' @export
rstandard.vgpr_fit <- function(model, ...) residuals(model, "standardized", ...)

#' @rdname residuals.vgpr_fit
#' @export
deviance.vgpr_fit <- function(object, ...) sum(residuals(object, "deviance")^2, na.rm = TRUE)
