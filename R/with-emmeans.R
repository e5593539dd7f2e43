# Methods for emmeans and ggeffects.
#
# emmeans works on a reference grid of the selected covariates and the variables of `X`. It expects a linear model, and
# a Gaussian process has no fixed set of coefficients. So each row of the grid acts as one coefficient: the design is
# the identity, and the estimates and their covariance are the posterior's at those rows. They are on the scale of the
# link, and for the mean over any groups.

# Returns the data from which emmeans builds its grid. By emmeans' convention, a returned string is an error message.
#' @exportS3Method emmeans::recover_data
recover_data.vgpr_fit <- function(object, data = NULL, ...) {
  variables <- find_predictors.vgpr_fit(usable_fit(object), flatten = TRUE)
  data <- with_strata_as_factors(as.data.frame(data %||% data_of_fit(object)), object)
  if (length(variables) == 0) return("The fit uses no covariate, so it has no grid.")
  if (!all(variables %in% names(data))) return("The fit's data were not found. Give them as `data`.")
  side <- Reduce(function(left, right) call("+", left, right), lapply(variables, as.name))
  emmeans::recover_data(object$call, terms(eval(call("~", side), globalenv())), NULL, data = data, ...)
}

# Returns the linear model that stands for the fit on this `grid`, as the header describes.
#' @exportS3Method emmeans::emm_basis
emm_basis.vgpr_fit <- function(object, trms, xlev, grid, ..., offset = NULL) {
  fit <- usable_fit(object)
  if (family_rules(fit)$functions > 1) {
    abort("emmeans needs one linear predictor, and several classes have one each. Use vgpr_effects().")
  }
  if (nrow(grid) > 4000) {
    abort("The grid has ", big(nrow(grid)), " rows, but at most 4,000 can be used. Fix some factors with `at`.")
  }
  # emmeans adds any `offset` that it is given, so the estimates are for an offset of zero.
  given <- list(offset = if (length(fit$offset)) 0, is_population = TRUE)
  rows <- suppressMessages(new_rows(fit, grid, given), "vgpr_no_background")
  estimates <- link_means(fit, forecast(fit, rows))
  has_link <- family_name(fit) != "gaussian"
  list(
    X = diag(nrow(grid)), bhat = drop(estimates), nbasis = matrix(NA), V = link_covariance(fit, rows),
    dffun = function(k, dfargs) Inf, dfargs = list(),
    misc = if (has_link && !family_name(fit) %in% c("ordinal", "survival")) {
      emmeans::.std.link.labels(list(family = family_name(fit), link = fit$family$link), list())
    } else {
      list()
    }
  )
}

# Returns predictions with their standard errors and intervals, in the form in which ggeffects gets them from insight.
# The predictions are averaged over any random effects.
#' @exportS3Method insight::get_predicted
get_predicted.vgpr_fit <- function(x, data = NULL, predict = "expectation", ci = 0.95, ...) {
  kind <- check_choice(predict %||% "expectation", "predict", c("expectation", "response", "prediction", "link"))
  if (family_rules(usable_fit(x))$columns > 1) {
    abort("`x` has a chance for each of several classes, and only one can be given here. Use vgpr_effects().")
  }
  level <- if (isTRUE(ci > 0)) ci else 0.95
  found <- suppressMessages(classes = "vgpr_no_background", predict.vgpr_fit(
    x, data, se.fit = TRUE, interval = if (kind == "prediction") kind else "confidence", level = level,
    type = if (kind == "link") kind else "response", population = TRUE
  ))
  ends <- data.frame(SE = found$se.fit, CI_low = found$fit[, "lwr"], CI_high = found$fit[, "upr"])
  structure(unname(found$fit[, "fit"]), class = c("get_predicted", "numeric"), ci_data = ends, ci = level)
}
