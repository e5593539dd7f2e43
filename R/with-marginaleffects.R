# Methods for marginaleffects, which reads the model's variables and data through the methods in with-insight.R.
#
# marginaleffects gets its intervals from posterior draws that come with the predictions, as it does for Bayesian
# models. It predicts the two sides of a contrast in separate calls. So each draw must be one and the same function in
# every call, whichever rows are asked for; see joint_draws().

# Returns a data frame with an `estimate` for each row and class. Its attribute `posterior_draws` is a matrix with a row
# for each estimate and 1,000 draws: 500 independent ones, and the antithetic draw of each.
#' @exportS3Method marginaleffects::get_predict
get_predict.vgpr_fit <- function(model, newdata = NULL, type = "response", ...) {
  fit <- usable_fit(model)
  type <- check_choice(type %||% "response", "type", c("response", "link"))
  if (isTRUE(fit$refinements["trees"])) tell_of_narrow_slopes()
  rows <- marginal_rows(fit, if (!is.null(newdata)) as.data.frame(newdata), list(...))
  found <- forecast(fit, rows)
  quantity <- list(type = type)
  values <- shape_rows(estimates(fit, found, quantity)$mean, fit, rows)
  result <- data.frame(rowid = newdata[["rowid"]] %||% seq_len(NROW(values)), estimate = as.vector(values))
  if (is.matrix(values)) result$group <- rep(colnames(values), each = nrow(values))
  # The random effects of a fit saved in format 3 cannot be drawn as one function, so such a fit gives no draws.
  if (has_format_3_effects(fit) || isFALSE(list(...)$vcov)) return(result)
  draws <- aperm(joint_draws(fit, rows, found, quantity, 500), c(2, 1, 3))
  draws <- shape_rows(matrix(draws, nrow(draws), prod(dim(draws)[-1])), fit, rows, stays_matrix = TRUE)
  structure(result, posterior_draws = matrix(draws, nrow(result)))
}

# Returns the `rows` to predict (see predict-newdata.R). `given` is the list of further arguments from marginaleffects,
# of which those that predict() uses to read its rows are heeded.
marginal_rows <- function(fit, newdata, given) {
  defaults <- list(
    X_pred = NULL, offset = NULL, weights = NULL, new_levels = "error", re.form = NULL, population = FALSE
  )
  arguments <- list2env(replace(defaults, names(given), given)[names(defaults)], parent = baseenv())
  check_population(arguments$population, arguments$re.form)
  rows <- rows_to_predict(fit, newdata, arguments, globalenv(), arguments$population)
  check_new_groups(rows$bars, fit$bars, given$allow.new.levels %||% TRUE)
  rows
}

# Advises a longer step when marginaleffects computes slopes of a fit with trees. Its default step is so short that the
# few rows whose step crosses a tree's threshold would decide an average slope. A method is not told what its
# predictions are for, so this function looks at the calls under way. It sends a message, as a warning would be muffled.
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

# Returns no covariance matrix, which keeps marginaleffects from using the delta method. That method would see only the
# coefficients of the linear mean, and miss nearly all the uncertainty.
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
