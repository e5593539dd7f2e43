# Methods for marginaleffects, and for insight, through which it reads a model.
#
# It predicts the two sides of a contrast apart, so a posterior draw must be one function whichever rows it is asked
# for.

#' @exportS3Method marginaleffects::get_predict
get_predict.vgpr_fit <- function(model, newdata = NULL, type = "response", ...) {
  fit <- usable_fit(model)
  type <- check_choice(type %||% "response", "type", c("response", "link"))
  if (isTRUE(fit$refinements["trees"])) tell_of_narrow_slopes()
  rows <- if (is.null(newdata)) {
    training_rows(fit)
  } else {
    new_rows(
      fit, as.data.frame(newdata), list(keeps_gaps = fit$keeps_gaps, bars = with_re_form(fit$bars, list(...)$re.form))
    )
  }
  found <- forecast(fit, rows)
  quantity <- list(type = type)
  values <- shape_rows(estimates(fit, found, quantity)$mean, fit, rows)
  result <- data.frame(rowid = newdata[["rowid"]] %||% seq_len(NROW(values)), estimate = as.vector(values))
  if (is.matrix(values)) result$group <- rep(colnames(values), each = nrow(values))
  # The effects that format 3 saved cannot be drawn as one function.
  if (has_format_3_effects(fit) || isFALSE(list(...)$vcov)) return(result)
  draws <- aperm(joint_draws(fit, rows, found, quantity, 500), c(2, 1, 3))
  draws <- shape_rows(matrix(draws, nrow(draws), prod(dim(draws)[-1])), fit, rows, stays_matrix = TRUE)
  structure(result, posterior_draws = matrix(draws, nrow(result)))
}

# Its default step is so short that a few rows on the trees' thresholds would decide an average slope. A method is not
# told what it predicts for, so this looks at the calls under way. A warning would be muffled.
tell_of_narrow_slopes <- function() {
  asks_for_slopes <- function(call) any(all.names(call[[1]]) %in% c("slopes", "avg_slopes", "plot_slopes"))
  calls <- Filter(asks_for_slopes, sys.calls())
  if (length(calls) && !"eps" %in% names(calls[[1]])) {
    inform(
      "This fit has trees, whose steps make slopes over a short distance erratic. ",
      "Give `eps` about a tenth of the covariate's range, or use `vgpr_slopes()`."
    )
  }
}

# Its delta method would see only the linear mean, and miss nearly all the uncertainty.
#' @exportS3Method marginaleffects::get_vcov
get_vcov.vgpr_fit <- function(model, vcov = NULL, ...) {
  if (!is.null(vcov) && !is.logical(vcov)) {
    abort(
      "`vcov` cannot describe a Gaussian process's uncertainty. Leave it out; the intervals come from posterior draws."
    )
  }
  NULL
}

#' @exportS3Method marginaleffects::get_coef
get_coef.vgpr_fit <- function(model, ...) coef(model)

#' @exportS3Method marginaleffects::set_coef
set_coef.vgpr_fit <- function(model, coefs, ...) {
  abort("The linear mean's coefficients do not carry a Gaussian process's uncertainty. Leave `vcov` out.")
}

# The variables of the chosen covariates, of those in doubt that the prediction uses, of the linear mean, of gp()
# and of strata().
#' @exportS3Method insight::find_predictors
find_predictors.vgpr_fit <- function(x, ..., flatten = FALSE) {
  variables <- function(described) {
    if (is.null(described$terms)) described$names else unlist(lapply(described$terms, all.vars))
  }
  own <- c(variables(x$description), intersect(variables(x$doubtful$description), variables(x$refined$others)))
  names <- unique(c(
    own, if (is.list(x$mean_recipe)) all.vars(x$mean_recipe$terms), field_variables(x$fields),
    unlist(lapply(x$stratified$factors, all.vars))
  ))
  if (flatten) names else list(conditional = names)
}

# A fit keeps no environment, so its data are sought in the calls under way, and else are its chosen columns.
#' @exportS3Method insight::get_data
get_data.vgpr_fit <- function(x, ...) with_strata_as_factors(data_of_fit(x), x)

# A number that only names strata has no values between those that were seen.
with_strata_as_factors <- function(data, fit) {
  names <- intersect(special_names(list(strata = fit$stratified$factors)), names(data))
  in_mean <- if (is.list(fit$mean_recipe)) names(fit$mean_recipe$kinds)
  for (name in setdiff(names, c(in_mean, fit$candidates))) {
    if (is.numeric(data[[name]])) data[[name]] <- factor(as.double(data[[name]]))
  }
  data
}

data_of_fit <- function(x) {
  size <- nobs(x) + length(x$na.action) + length(x$weightless)
  places <- point_variables(x$fields)
  for (frame in c(rev(sys.frames()), globalenv())[is.name(x$call$data)]) {
    data <- tryCatch(plain_points(get0(as.character(x$call$data), frame, "list"), places), error = function(error) NULL)
    if (is.data.frame(data) && nrow(data) == size &&
          all(find_predictors.vgpr_fit(x, flatten = TRUE) %in% names(data))) {
      return(as.data.frame(data)[padded_positions(x), , drop = FALSE])
    }
  }
  data <- tryCatch(eval(x$call$data, globalenv()), error = function(error) NULL)
  if (is.data.frame(data) && nrow(data) == size) return(as.data.frame(data)[padded_positions(x), , drop = FALSE])
  others <- data.frame(cbind(x$X, x$places), check.names = FALSE)
  if (length(x$stratified$factors) == 1) others[[x$stratified$name]] <- factor(x$stratified$levels[x$strata])
  cbind(model.frame(x), others[, setdiff(colnames(others), c("(Intercept)", names(x$selected))), drop = FALSE])
}
