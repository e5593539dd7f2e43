# The core's answers about a forecast (see predict-forecast.R), on the scale of the response.
#
# A `quantity` is a `type` of predict() with what that needs, and perhaps names for its `columns`. Each answer has a row
# for each of the forecast's, and a column for each class or time.

mean_response <- list(type = "response")

# The fit's family with its parameters, in the caller's units.
response_model <- function(fit) {
  c(fit$loo[intersect(c("stretch", "lower", "upper", "shape"), names(fit$loo))], list(
    family = family_code(fit$family), dispersion = fit$dispersion, power = fit[["power"]],
    baseline = c(fit$thresholds, fit$baseline),
    knots = if (length(fit$knots)) lapply(fit$knots, as.double), smooth_knots = fit$family$knots,
    is_log = isTRUE(fit$family$is_log), earliest = fit$family$earliest,
    horizon = fit$family$horizon, warp = fit$refined$stack$warp, unit = core_units(fit)$scale,
    calibrates_groups = !is.null(fit$groups), unordered_share = fit$refined$stack$unordered$share
  ))
}

query <- function(question, fit, found, ...) unwrap(question(response_model(fit), found, ..., fit_engine(fit)))

# The `mean` of a quantity, and the `variance` of that estimate.
estimates <- function(fit, found, quantity = mean_response) {
  moments <- if (fit$version < 4) earlier_estimates(fit, found, quantity) else query(rs_estimates, fit, found, quantity)
  lapply(moments, `colnames<-`, quantity$columns)
}

# The ends `lwr` and `upr` of intervals that hold these `centres`.
confidence_bounds <- function(fit, found, centres, level, quantity = mean_response) {
  lapply(query(rs_confidence, fit, found, quantity, level, centres), `colnames<-`, quantity$columns)
}

prediction_bounds <- function(fit, found, level, weights = NULL) {
  query(rs_prediction, fit, with_weights(found, weights), level)
}

# That of a new response, or of each class's indicator.
predictive_sd <- function(fit, found, weights = NULL) {
  sqrt(query(rs_response_variances, fit, with_weights(found, weights)))
}

# The chance that a new response exceeds each of its row of `values`.
exceedances <- function(fit, found, values) query(rs_exceedances, fit, found, as_doubles(values))

# A new response's quantiles, with a column for each of `p`.
quantiles <- function(fit, found, p) query(rs_quantiles, fit, found, as_doubles(p))

# The continuous ranked probability score of each of the `observed` rows. Only their mean is reported, so they share
# a budget of pairs of quantiles. A number's are read from a table, and the others' each take a search.
ranked_scores <- function(fit, found, observed) {
  budget <- if (is_gaussian(fit)) 1e5 else 1000
  pairs <- min(ceiling(budget / length(observed$y)), 200)
  weights <- if (!family_rules(fit)$weights_count_rows(fit)) observed$weights
  query(rs_ranked_scores, fit, with_weights(found, weights), as_doubles(observed$y), pairs)
}

# The quantile residuals of the `observed` rows.
normal_scores <- function(fit, found, observed) {
  ends <- observed$span[, -1, drop = FALSE] %||% cbind(observed$y, observed$y)
  found <- c(with_weights(found, observed$weights), list(entries = observed$span[, "entry"]))
  is_continuous <- is_gaussian(fit) && !any(observed$y %in% fit$loo$shape$support)
  uniforms <- if (is_continuous) numeric(nrow(ends)) else runif(nrow(ends))
  query(rs_normal_scores, fit, found, as_doubles(ends), uniforms)
}

with_weights <- function(found, weights) {
  if (length(weights)) found$weights <- rep_len(weights, nrow(found$mean))
  found
}

# An array of columns, rows and `count` joint draws. The `wanted` draws are `list(of = "responses")`, or of "means"; or
# they are those of a quantity, which are one function whichever rows are asked for, and come with their mirror images.
joint_draws <- function(fit, rows, found, wanted, count, m = NULL) {
  is_one_function <- is.null(wanted$of)
  seed <- function(stream) if (is_one_function) stream else new_seed()
  # Exact prediction shares one factorisation among its rows, but each draw's row has its own.
  m <- min(m %||% if (predicts_exactly(fit)) max(239, fit$m + 1) else max(fit$m_pred, 60), 1000)
  targets <- core_targets(fit, rows)
  deviations <- lapply(seq_len(ncol(found$mean)), function(k) {
    drawing <- list(seed = seed(k), count = count, m = m, is_one_function = is_one_function)
    reply <- rs_deviations(forecaster(fit), k, targets, rows$others %||% list(), drawing, fit_engine(fit))
    if (length(found$of_groups)) with_format_3_draws(fit, unwrap(reply), found, rows$bars) else unwrap(reply)
  })
  if (is_one_function && fit$version < 4) found <- with_limited_variance(fit, found, wanted)
  draws <- query(rs_draws, fit, found, wanted, deviations, seed(0))
  rules <- family_rules(fit)
  columns <- switch(wanted$of %||% wanted$type, responses = 1, link = rules$functions, rules$columns)
  array(draws, c(columns, nrow(found$mean), count * (1 + is_one_function)))
}

# The ends `lwr` and `upr` of bands about `centres`, which are averages of the mean response: each of the `rows` of
# `sums` has its `weights` in one `group`. With `contrasts`, they are such combinations of the averages.
average_bands <- function(fit, sums, centres, level, contrasts = NULL, of_sampling = 0 * centres) {
  averages <- c(core_targets(fit, sums$rows), list(
    others = sums$rows$others %||% list(), sums = sums$group, weights = sums$weights, contrasts = contrasts,
    centres = centres, of_sampling = of_sampling, level = level
  ))
  found <- forecast(fit, sums$rows, variances = "sampled")
  unwrap(rs_bands(forecaster(fit), response_model(fit), found, averages, fit_engine(fit)))
}

# The mean responses at many `rows`, which are to be averaged.
averaged_responses <- function(fit, rows) estimates(fit, forecast(fit, rows, variances = "sampled"))$mean

# The posterior covariance of the first linear predictor among some `rows`, as the left-out errors have corrected it.
link_covariance <- function(fit, rows) {
  reply <- rs_covariance(forecaster(fit), core_targets(fit, rows), rows$others %||% list(), fit_engine(fit))
  unwrap(reply) * (core_units(fit)$scale * interval_stretch(fit))^2
}
