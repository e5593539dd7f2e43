# Builds a `vgpr_fit` from the core's result, and converts that result to the caller's units.
#
# The core works on a standardised response and an orthogonalised design. A list of `units` undoes both (see
# standardize_response() and core_response()):
#
# * a value v of the core is `v * scale + X %*% offset` for the caller, plus the row's own offset;
# * the core's coefficients b are `offset + transform %*% b`;
# * the core's weights have mean one, and are the caller's weights divided by `weight`.
#
# A fit describes two models. "GpGp's fields", which are named as in that package (`covparms`, `covfun_name` and so on),
# describe the plain stationary process. `refined`, where present, holds the richer model that makes the predictions.
# The names of all fields are part of the saved format (see saved.R).

# Returns the `vgpr_fit`, after reporting any problems to the user.
#
# `found` is the core's result after annotated_result(). `training` is the problem with only the selected columns (see
# training_data()). `candidates` names all the candidates, and `lambda` is the penalty of the model on its `path`.
new_fit <- function(found, training, method, candidates, lambda, path = NULL) {
  rules <- family_rules(training)
  fit <- basic_fields(found, training, method, candidates, lambda, path)
  for (field in carried_fields) fit[field] <- list(training[[field]])
  fit$power <- found$power
  # An exact function goes on beyond the outputs seen, and its extremes are often what the user seeks. Its predictions
  # are therefore not `guarded`, that is, not held near the range of the data.
  if (isTRUE(method$is_exact)) fit[c("is_exact", "guarded")] <- list(TRUE, FALSE)
  # A refit needs the unselected columns and the method. A fit with a path finds the method there.
  fit$every_column <- found$every_column
  fit$method <- if (is.null(path)) method
  # A model with cluster() is marginal, and so keeps no random effects. They served only to select the covariates and to
  # learn the kernels.
  if (!isTRUE(method$has_effects) || length(fit$clusters)) fit["bars"] <- list(NULL)
  if (length(rules$baseline_field)) fit <- with_baseline(fit, found, rules)

  fit$loo <- c(honest_score(fit, found$checks, found$units), found$calibration)
  if (is_gaussian(training) && isTRUE(method$calibrates)) fit <- with_error_shape(fit, found$checks, found$units)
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

# The fields that every fit has and that follow directly from the core's result. The arguments are those of new_fit().
basic_fields <- function(found, training, method, candidates, lambda, path) {
  chosen <- training$description
  units <- found$units
  has_noise <- is_gaussian(training)
  # `fixed` marks which of the variance, the selected columns' ranges and the nugget were not estimated.
  fixed <- c(1, chosen$columns + 1, chosen$d + 2) %in% method$control$fixed_parms
  if (!has_noise) fixed[length(fixed)] <- TRUE
  plain <- stationary_fields(found$functions, training, units, fixed)
  relevance <- setNames(numeric(chosen$d), candidates)
  relevance[chosen$columns] <- plain$relevances
  # The core divided a Gaussian response by `scale`, which changed the density of each row that is not a copy.
  log_jacobian <- has_noise * (length(training$y) - length(found$copies$row)) * log(units$scale)
  list(
    selected = setNames(chosen$columns, chosen$names),
    relevance = relevance,
    covparms = c(plain$variance, rep(1 / plain$relevances, coded_widths(chosen$codings)), plain$nugget),
    covfun_name = plain$covfun_name,
    betahat = plain$betahat, sebeta = plain$sebeta, betacov = plain$betacov,
    loglik = found$loglik - log_jacobian,
    conv = found$converged,
    y = training$y, X = training$X,
    locs = coordinates(with_fills(training$table, found$fills), chosen$codings, chosen$names),
    lambda = lambda, path = path,
    m = found$m, m_pred = found$m_pred,
    outliers = outlier_table(found, training),
    relevance_se = plain$relevance_se,
    df = count_fit_parameters(found, training, fixed),
    description = chosen,
    threads = method$control$threads,
    version = format_version,
    family = training$family, dispersion = found$dispersion,
    refinements = replace(unlist(found$adopted), "trees", isTRUE(found$has_trees)),
    # This is the share of the rows from which `loglik` was estimated.
    loglik_share = found$loglik_share,
    # This is each row's noise variance, relative to that of a row of unit weight.
    row_noise = if (length(found$noise)) found$noise / units$weight,
    copies = as.data.frame(found$copies),
    gaps = if (anyNA(training$table)) gap_rows(training$table),
    guarded = method$guards, merged = method$merges,
    refined = refined_model(found),
    doubtful = found$doubtful,
    adjustment = found$verdicts
  )
}

# The number of estimated parameters, which logLik() reports as `df`. with_baseline() corrects it for any baseline.
count_fit_parameters <- function(found, training, fixed) {
  is_empty <- length(training$description$columns) == 0
  of_each_function <- ncol(training$X) + if (is_empty) 0 else sum(!fixed)
  # An empty Gaussian model has no covariance parameters, but it still estimates the noise variance.
  has_dispersion <- found$dispersion > 0 || (is_gaussian(training) && is_empty)
  length(found$functions) * of_each_function + has_dispersion + length(found$power) +
    length(found$functions[[1]]$model$groups) + count_field_parameters(found$stack)
}

# Adds the distribution of a new Gaussian response, as learnt from the core's leave-one-out `checks`.
with_error_shape <- function(fit, checks, units) {
  fit$loo$optimism <- checks$optimism
  # An exact function has no noise to describe, and the shape's bounds would pull predictions away from its runs.
  fit$loo$shape <- if (!isTRUE(fit$is_exact)) shape_of_checks(fit, checks, units)
  fit
}

# A plain fit may predict its mean from all the rows, and not from neighbours. This function then returns the kriging
# `weights` K^-1 (y - X beta), with K on the correlation scale, and the fingerprint of the fit that they belong to.
# Otherwise it returns NULL.
global_weights <- function(fit, found) {
  if (length(found$global) > 0 && is.null(fit$refined)) {
    list(weights = found$global * found$units$scale, of = fingerprint(fit))
  }
}

# Adds the "baseline" of the families that have one: the thresholds of ordered classes, or the baseline hazard of times.
# The family's `rules` name its field.
with_baseline <- function(fit, found, rules) {
  fit[[rules$baseline_field]] <- setNames(found$baseline, rules$baseline_names)
  fit$knots <- if (length(found$knots)) list2DF(found$knots)
  # The baseline's level duplicates the intercept, so one parameter is taken off. Thresholds count as parameters. The
  # steps of a baseline hazard, which has `knots`, do not count, as in Cox's partial likelihood.
  fit$df <- fit$df - 1 + if (is.null(fit$knots)) length(found$baseline) else 0
  fit
}

# A path that was saved in format 3 holds its best model without estimates of the random effects, so they are computed
# here. If the only grouping is `groups`, the effects change no prediction, and the rest of the fit stays as it was.
with_lacking_effects <- function(fit) {
  joint <- with_posterior_of(fit, fit, NULL)
  if (has_bars(fit)) joint else replace(fit, "random", joint["random"])
}

# Adds the field `random` from the core's `estimates`, in the caller's units. Its `effects` has an entry for each of the
# fit's `bars`, on the orthogonal design of that term: the `covariance` of the effects, each level's posterior `means`,
# and each level's posterior covariance (`marginal`). A Gaussian fit also gets the residual sd within groups.
with_random_effects <- function(fit, estimates) {
  if (length(estimates$effects) == 0) return(fit)
  units <- fit$refined$units
  powers <- c(covariance = 2, means = 1, marginal = 2)
  in_units <- function(effects) Map(`*`, effects, units$scale^powers[names(effects)])
  fit$random <- list(effects = lapply(estimates$effects, in_units))
  if (!is_gaussian(fit)) return(fit)
  fit$random$within_sd <- units$scale * sqrt(units$weight * estimates$noise)
  # With `groups` and no bar terms, sigma() describes a row of unit weight in a new group, so the variance between
  # groups joins the noise. That variance is divided by `weight` because the core's noise refers to a row of mean
  # weight.
  shared <- if (!has_bars(fit)) estimates$effects[[1]]$covariance[1] / units$weight
  fit$refined$noise <- estimates$noise + sum(shared)
  fit
}

# For each column of `table`, the numbers of the rows in which it is missing.
gap_rows <- function(table) lapply(column_list(is.na(table)), which)

# Replaces the missing values in `table` by `fills`, which has one stand-in value for each column.
with_fills <- function(table, fills) {
  if (anyNA(table)) replace(table, is.na(table), fills[col(table)[is.na(table)]]) else table
}

# A fit copies these fields from its problem unchanged. input-problem.R describes them.
carried_fields <- c(
  "mean_recipe", "response", "response_term", "formula", "candidates", "na.action", "row_names", "groups", "weights",
  "offset", "offset_recipe", "weightless", "keeps_gaps", "span", "bars", "fields", "places",
  "strata", "stratified", "clusters", "clustered"
)

# Returns the fit's field `refined`: the model that predicts, or NULL if that is the plain process in GpGp's fields. The
# model is the core's `stack`, a weighted average of fitted models, or an `ensemble` in a path of saved format 2. It
# stays in the core's `units`, and so does `noise`, the mean noise variance.
refined_model <- function(found) {
  if (!is.null(found$ensemble)) return(with_ensemble_fields(found[c("ensemble", "units", "others", "background_gain")]))
  if (is.null(found$stack)) return(NULL)
  list(
    stack = found$stack, units = found$units, others = found$others, background_gain = found$background_gain,
    fills = found$fills, noise = found$typical_noise
  )
}

# Returns GpGp's fields in the caller's units. `functions` has the core's stationary model for each latent function: one
# for each class of a multinomial response, and otherwise just one. Several functions are summarised by the root mean
# square of their relevances and the mean of their variances. `fixed` marks the parameters that were not estimated.
stationary_fields <- function(functions, training, units, fixed) {
  # The result of by_function() has a column for each latent function.
  by_function <- function(value) do.call(cbind, lapply(functions, value))
  root_mean_square <- function(values) if (ncol(values) == 1) drop(values) else sqrt(rowMeans(values^2))
  model <- functions[[1]]$model
  beta <- lapply(functions, function(one) one$model$beta)
  coefficients <- coefficient_fields(beta, lapply(functions, `[[`, "beta_covariance"), training, units)
  c(coefficients, list(
    relevances = root_mean_square(by_function(function(one) one$model$relevances)),
    relevance_se = root_mean_square(by_function(function(one) relevance_errors(one$model, one$information, fixed))),
    variance = mean(by_function(function(one) one$model$variance)) * units$scale^2,
    nugget = model$nugget * units$weight,
    covfun_name = covfun_names[model$kernel]
  ))
}

# Returns `betahat`, `sebeta` and `betacov` in the caller's units. The core's coefficients `beta` and their
# `covariances` are lists with an entry for each latent function. `betacov` has one diagonal block for each.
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

# The fit's field `outliers`: each discounted `row`, and the `value` that its neighbours predict.
outlier_table <- function(found, training) {
  rows <- found$outliers$row
  data.frame(row = rows, value = from_core(found$outliers$predicted, training, found$units, rows))
}

# Converts the core's `values` of the linear predictor to the caller's units. The values belong to these `rows` of
# `data`, which has `X` and perhaps an `offset`.
from_core <- function(values, data, units, rows) {
  values * units$scale + drop(product(data$X[rows, , drop = FALSE], units$offset)) + (data$offset[rows] %||% 0)
}

# Gives the warnings and messages about a new fit.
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

# The position of each of the fit's rows in the data as they were given, that is, before rows with missing values and
# then rows of weight zero were dropped.
padded_positions <- function(fit) {
  positions <- seq_len(count_given_rows(fit))
  for (dropped in list(fit$na.action, fit$weightless)) if (length(dropped)) positions <- positions[-dropped]
  positions
}

# Inverts an information matrix. The matrix is first scaled to a unit diagonal, so the parameters' units do not matter.
# Its eigenvalues are bounded below, so a direction without information gets a huge variance rather than an error.
inverse <- function(information) {
  if (length(information) == 0) return(information)
  scales <- tcrossprod(1 / sqrt(pmax(diag(information), 1e-300)))
  parts <- eigen(information * scales, symmetric = TRUE)
  parts$vectors %*% (t(parts$vectors) / pmax(parts$values, 1e-14)) * scales
}

# The standard errors of a model's relevances, with NA for those that are `fixed`. The core's `information` is for the
# variance, the squared relevances in its own scaling of the columns, and the nugget. The delta method gives se(r) =
# se(r^2) / (2 r), and `squared_units` undoes that scaling.
relevance_errors <- function(model, information, fixed) {
  variances <- rep(NA_real_, length(fixed))
  variances[!fixed] <- diag(inverse(matrix(information, length(fixed))[!fixed, !fixed, drop = FALSE]))
  sqrt(variances[1 + seq_along(model$relevances)]) / (2 * model$relevances * model$squared_units)
}
