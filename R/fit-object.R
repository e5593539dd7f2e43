# Builds a vgpr_fit from the core's result.

# `found` has the core's `units` too, and describes the `others`, the columns that a background reads.
new_fit <- function(found, training, method, candidates, lambda, path = NULL) {
  chosen <- training$description
  units <- found$units
  fixed <- c(1, chosen$columns + 1, chosen$d + 2) %in% method$control$fixed_parms
  rules <- family_rules(training)
  has_noise <- is_gaussian(training)
  if (!has_noise) fixed[length(fixed)] <- TRUE
  plain <- stationary_fields(found$functions, training, units, fixed)
  relevance <- setNames(numeric(chosen$d), candidates)
  relevance[chosen$columns] <- plain$relevances
  has_dispersion <- found$dispersion > 0 || (has_noise && length(chosen$columns) == 0)
  fit <- list(
    selected = setNames(chosen$columns, chosen$names), relevance = relevance,
    covparms = c(plain$variance, rep(1 / plain$relevances, coded_widths(chosen$codings)), plain$nugget),
    covfun_name = plain$covfun_name, betahat = plain$betahat, sebeta = plain$sebeta, betacov = plain$betacov,
    loglik = found$loglik - has_noise * (length(training$y) - length(found$copies$row)) * log(units$scale),
    conv = found$converged,
    y = training$y, X = training$X,
    locs = coordinates(with_fills(training$table, found$fills), chosen$codings, chosen$names),
    lambda = lambda, path = path, m = found$m, m_pred = found$m_pred,
    outliers = outlier_table(found, training), relevance_se = plain$relevance_se,
    df = length(found$functions) * (ncol(training$X) + if (length(chosen$columns)) sum(!fixed) else 0) +
      has_dispersion + length(found$power) + length(found$functions[[1]]$model$groups) +
      count_field_parameters(found$stack),
    description = chosen, threads = method$control$threads, version = format_version,
    family = training$family, dispersion = found$dispersion,
    refinements = replace(unlist(found$adopted), "trees", isTRUE(found$has_trees)),
    loglik_share = found$loglik_share, row_noise = if (length(found$noise)) found$noise / units$weight,
    copies = as.data.frame(found$copies), gaps = if (anyNA(training$table)) gap_rows(training$table),
    guarded = method$guards, merged = method$merges,
    refined = refined_model(found), doubtful = found$doubtful, adjustment = found$verdicts
  )
  for (field in carried_fields) fit[field] <- list(training[[field]])
  fit$power <- found$power
  fit <- with_origins(fit, found, method)
  # The effects of clusters served only to select and to learn the kernels.
  if (!isTRUE(method$has_effects) || length(fit$clusters)) fit["bars"] <- list(NULL)
  if (length(rules$baseline_field)) fit <- with_baseline(fit, found, rules)
  fit$loo <- c(honest_score(fit, found$checks, units), found$calibration)
  if (has_noise && isTRUE(method$calibrates)) fit <- with_error_shape(fit, found$checks, units)
  fit["global"] <- list(global_weights(fit, found))
  if (!is.null(fit$refined)) fit$refined$of <- fingerprint(fit)
  if (length(found$estimates)) fit <- with_random_effects(fit, found$estimates)
  fit$gp <- field_table(fit, found$estimates$fields)
  class(fit) <- "vgpr_fit"
  if (length(fit$bars) && is.null(found$estimates)) fit <- with_lacking_effects(fit)
  if (length(rules$weighted_loglik) && length(fit$weights)) fit$loglik <- rules$weighted_loglik(fit)
  report_on(fit, method)
  fit
}

with_error_shape <- function(fit, checks, units) {
  fit$loo$optimism <- checks$optimism
  # The shape is that of the noise, and its support would bend a mean away from the runs of an exact function.
  fit$loo$shape <- if (!isTRUE(fit$is_exact)) shape_of_checks(fit, checks, units)
  fit
}

# Those with which a plain fit takes its mean from all the rows; NULL if it does not.
global_weights <- function(fit, found) {
  if (length(found$global) > 0 && is.null(fit$refined)) {
    list(weights = found$global * found$units$scale, of = fingerprint(fit))
  }
}

with_baseline <- function(fit, found, rules) {
  fit[[rules$baseline_field]] <- setNames(found$baseline, rules$baseline_names)
  fit$knots <- if (length(found$knots)) list2DF(found$knots)
  # As in a partial likelihood, a free baseline and its level are not counted.
  fit$df <- fit$df - 1 + if (is.null(fit$knots)) length(found$baseline) else 0
  fit
}

with_origins <- function(fit, found, method) {
  # An exact function goes on beyond the outputs seen, and its extremes are often what is sought.
  if (isTRUE(method$is_exact)) fit[c("is_exact", "guarded")] <- list(TRUE, FALSE)
  # A refit needs the unchosen columns too, and the method, which a path holds otherwise.
  fit$every_column <- found$every_column
  fit$method <- if (is.null(fit[["path"]])) method
  fit
}

# A path of format 3 holds its best model without the random effects. Those of mere `groups` move no prediction.
with_lacking_effects <- function(fit) {
  joint <- with_posterior_of(fit, fit, NULL)
  if (has_bars(fit)) joint else replace(fit, "random", joint["random"])
}

# `random` has the `effects` of each of the fit's `bars`, on its orthogonal design.
with_random_effects <- function(fit, estimates) {
  if (length(estimates$effects) == 0) return(fit)
  units <- fit$refined$units
  in_units <- function(one) Map(`*`, one, units$scale^c(covariance = 2, means = 1, marginal = 2)[names(one)])
  fit$random <- list(effects = lapply(estimates$effects, in_units))
  if (!is_gaussian(fit)) return(fit)
  fit$random$within_sd <- units$scale * sqrt(units$weight * estimates$noise)
  # With only `groups`, sigma() is that of a row of unit weight in a new group. The core's noise is for the mean weight.
  shared <- if (!has_bars(fit)) estimates$effects[[1]]$covariance[1] / units$weight
  fit$refined$noise <- estimates$noise + sum(shared)
  fit
}

gap_rows <- function(table) lapply(column_list(is.na(table)), which)

# A table with each column's fill in its gaps.
with_fills <- function(table, fills) {
  if (anyNA(table)) replace(table, is.na(table), fills[col(table)[is.na(table)]]) else table
}

# What a fit takes over from its problem as it is.
carried_fields <- c(
  "mean_recipe", "response", "response_term", "formula", "candidates", "na.action", "row_names", "groups", "weights",
  "offset", "offset_recipe", "weightless", "keeps_gaps", "span", "bars", "fields", "places",
  "strata", "stratified", "clusters", "clustered"
)

# The model that predicts, unless GpGp's fields describe it. It works in the core's `units`, as does the mean
# variance of its `noise`.
refined_model <- function(found) {
  if (!is.null(found$ensemble)) return(with_ensemble_fields(found[c("ensemble", "units", "others", "background_gain")]))
  if (is.null(found$stack)) return(NULL)
  list(
    stack = found$stack, units = found$units, others = found$others, background_gain = found$background_gain,
    fills = found$fills, noise = found$typical_noise
  )
}

# GpGp's fields in the caller's units. Several classes share the root mean square of their relevances.
stationary_fields <- function(functions, training, units, fixed) {
  each <- function(value) do.call(cbind, lapply(functions, value))
  model <- functions[[1]]$model
  root_mean_square <- function(values) if (ncol(values) == 1) drop(values) else sqrt(rowMeans(values^2))
  beta <- lapply(functions, function(one) one$model$beta)
  c(coefficient_fields(beta, lapply(functions, `[[`, "beta_covariance"), training, units), list(
    relevances = root_mean_square(each(function(one) one$model$relevances)),
    relevance_se = root_mean_square(each(function(one) relevance_errors(one$model, one$information, fixed))),
    variance = mean(each(function(one) one$model$variance)) * units$scale^2, nugget = model$nugget * units$weight,
    covfun_name = covfun_names[model$kernel]
  ))
}

# From the core's coefficients `beta` and their `covariances`, each a list with an entry for each latent function.
coefficient_fields <- function(beta, covariances, training, units) {
  size <- ncol(training$X)
  count <- size * length(beta)
  names <- colnames(training$X)
  if (length(beta) > 1) names <- paste0(rep(training$family$levels, each = size), ":", names)[seq_len(count)]
  betacov <- matrix(0, count, count, dimnames = list(names, names))
  for (k in seq_along(beta)) {
    at <- (k - 1) * size + seq_len(size)
    betacov[at, at] <- units$transform %*% matrix(covariances[[k]], size) %*% t(units$transform)
  }
  betahat <- as.double(unlist(lapply(beta, function(own) units$offset + units$transform %*% own)))
  list(betahat = setNames(betahat, names), sebeta = setNames(sqrt(diag(betacov)), names), betacov = betacov)
}

outlier_table <- function(found, training) {
  rows <- found$outliers$row
  data.frame(row = rows, value = from_core(found$outliers$predicted, training, found$units, rows))
}

# The core's values at these rows of `data`, which has `X` and perhaps an `offset`, in the caller's units.
from_core <- function(values, data, units, rows) {
  values * units$scale + drop(product(data$X[rows, , drop = FALSE], units$offset)) + (data$offset[rows] %||% 0)
}

report_on <- function(fit, method) {
  if (!fit$conv) {
    warn("The fit did not converge within `max_iter` = ", method$control$max_iter, ". Raise that in vgpr_control().")
  }
  if (nrow(fit$outliers)) {
    labels <- fit$row_names %||% padded_positions(fit)
    inform(
      "Discounted ", counted(nrow(fit$outliers), "gross error"), " of `", fit$response,
      "` that no candidate explains, in row",
      if (nrow(fit$outliers) > 1) "s", " ", listed(labels[fit$outliers$row], "", 10),
      ". To take them as they are, use vgpr_control(robust = FALSE)."
    )
  }
  warn_of_missed_runs(fit)
  family_rules(fit)$report(fit)
}

# The numbers of the fit's rows among those that were given.
padded_positions <- function(fit) {
  positions <- seq_len(count_given_rows(fit))
  for (dropped in list(fit$na.action, fit$weightless)) if (length(dropped)) positions <- positions[-dropped]
  positions
}

# The inverse of an information matrix, however its parameters are scaled. A direction without
# information gets a huge variance rather than an error.
inverse <- function(information) {
  if (length(information) == 0) return(information)
  scales <- tcrossprod(1 / sqrt(pmax(diag(information), 1e-300)))
  parts <- eigen(information * scales, symmetric = TRUE)
  parts$vectors %*% (t(parts$vectors) / pmax(parts$values, 1e-14)) * scales
}

# By the delta method from the information in the squared relevances.
relevance_errors <- function(model, information, fixed) {
  variances <- rep(NA_real_, length(fixed))
  variances[!fixed] <- diag(inverse(matrix(information, length(fixed))[!fixed, !fixed, drop = FALSE]))
  sqrt(variances[1 + seq_along(model$relevances)]) / (2 * model$relevances * model$squared_units)
}
