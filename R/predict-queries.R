# Questions to the Rust core about a forecast: estimates, intervals, quantiles, residuals, draws and bands on the scale
# of the response.
#
# A forecast, called `found` throughout, is the normal posterior of the linear predictor at some rows (see
# predict-forecast.R). The core integrates the inverse link and the family's distribution over that posterior.
#
# A `quantity` says what to estimate. It is a list of a `type` of predict(), the settings of that type (`times`, `p` or
# `centre`), and perhaps names for the answer's `columns`. Unless a function says otherwise, an answer is a matrix with
# a row for each row of the forecast, and a column for each class or time.
#
# `observed` holds the responses of the forecast's rows, as observed_at() returns them.

# The default quantity is the mean of the response.
mean_response <- list(type = "response")

# Returns what the core needs to know of a response's distribution given its linear predictor: the fit's family and its
# parameters, in the user's units. Entries that do not apply to the family are NULL.
response_model <- function(fit) {
  # A Gaussian fit learns these corrections of its intervals from its errors on left-out rows.
  calibration <- fit$loo[intersect(c("stretch", "lower", "upper", "shape"), names(fit$loo))]
  c(calibration, list(
    family = family_code(fit$family), dispersion = fit$dispersion, power = fit[["power"]],
    # Ordered classes have thresholds, and censored times have a baseline hazard at some knots.
    baseline = c(fit$thresholds, fit$baseline),
    knots = if (length(fit$knots)) lapply(fit$knots, as.double), smooth_knots = fit$family$knots,
    is_log = isTRUE(fit$family$is_log), earliest = fit$family$earliest, horizon = fit$family$horizon,
    # A Gaussian response may have been modelled on a transformed scale.
    warp = fit$refined$stack$warp, unit = core_units(fit)$scale,
    calibrates_groups = !is.null(fit$groups), unordered_share = fit$refined$stack$unordered$share
  ))
}

# Calls `question`, one of the core's rs_ functions, on the forecast and the further arguments. Returns its answer, or
# raises its error.
query <- function(question, fit, found, ...) unwrap(question(response_model(fit), found, ..., fit_engine(fit)))

# Returns two matrices: `mean`, the estimate of the quantity, and `variance`, the square of its standard error.
estimates <- function(fit, found, quantity = mean_response) {
  moments <- if (fit$version < 4) earlier_estimates(fit, found, quantity) else query(rs_estimates, fit, found, quantity)
  lapply(moments, `colnames<-`, quantity$columns)
}

# Returns the ends `lwr` and `upr` of confidence intervals for the quantity, whose estimates are the `centres`. The mean
# of a skewed posterior can lie beyond its quantiles, so each interval is widened if need be to hold its estimate.
confidence_bounds <- function(fit, found, centres, level, quantity = mean_response) {
  lapply(query(rs_confidence, fit, found, quantity, level, centres), `colnames<-`, quantity$columns)
}

# Returns the ends `lwr` and `upr` of prediction intervals for new responses with these `weights`.
prediction_bounds <- function(fit, found, level, weights = NULL) {
  query(rs_prediction, fit, with_weights(found, weights), level)
}

# Returns the `weights` if they are the rows' precisions or numbers of trials, and otherwise NULL. A weight that counts
# identical rows does not change the distribution of one of them.
precision_weights <- function(fit, weights) if (!family_rules(fit)$weights_count_rows(fit)) weights

# Returns the standard deviation of a new response or, for classes, of each class's indicator.
predictive_sd <- function(fit, found, weights = NULL) {
  sqrt(query(rs_response_variances, fit, with_weights(found, weights)))
}

# Returns the probability that a new response exceeds each value in its row of the matrix `values`.
exceedances <- function(fit, found, values) query(rs_exceedances, fit, found, as_doubles(values))

# Returns the quantiles of a new response, with a column for each of the probabilities `p`.
quantiles <- function(fit, found, p) query(rs_quantiles, fit, found, as_doubles(p))

# Returns the continuous ranked probability score of each `observed` response.
#
# The score is twice the mean pinball loss over all quantiles, which the core approximates at some pairs of quantiles.
# Only the mean over the rows is reported, so the rows share a budget of pairs. The budget is larger for a Gaussian fit,
# whose quantiles are read from a table, than for other families, where each quantile takes a search.
ranked_scores <- function(fit, found, observed) {
  budget <- if (is_gaussian(fit)) 1e5 else 1000
  pairs <- min(ceiling(budget / length(observed$y)), 200)
  weights <- precision_weights(fit, observed$weights)
  query(rs_ranked_scores, fit, with_weights(found, weights), as_doubles(observed$y), pairs)
}

# Returns the quantile residual qnorm(F(y)) of each `observed` response y, where F is the predictive distribution
# function. For a discrete, heaped or censored response F(y) is a range, and a point in it is drawn at random.
normal_scores <- function(fit, found, observed) {
  # Each response lies between two ends, which are equal unless it is a censored time.
  ends <- observed$span[, -1, drop = FALSE] %||% cbind(observed$y, observed$y)
  found <- c(with_weights(found, precision_weights(fit, observed$weights)), list(entries = observed$span[, "entry"]))
  is_continuous <- is_gaussian(fit) && !any(observed$y %in% fit$loo$shape$support)
  uniforms <- if (is_continuous) numeric(nrow(ends)) else runif(nrow(ends))
  query(rs_normal_scores, fit, found, as_doubles(ends), uniforms)
}

# Returns the forecast with these `weights` for its rows' new responses. NULL leaves it as it is.
with_weights <- function(found, weights) {
  if (length(weights)) found$weights <- rep_len(weights, nrow(found$mean))
  found
}

# Draws jointly at the `rows`, whose forecast is `found`. Returns an array of columns (such as classes), rows and draws.
# `wanted` is one of:
# - `list(of = "responses")`, for `count` draws of new responses;
# - `list(of = "means")`, for `count` draws of the mean response;
# - a quantity, for 2 * `count` draws of it, since each comes with its mirror image, an antithetic draw whose deviation
#   from the posterior mean has the opposite sign. These draws have fixed seeds, so that a draw is one and the same
#   function whichever rows it is evaluated at.
# `m` is the number of neighbours on which a plain stationary model conditions each row.
joint_draws <- function(fit, rows, found, wanted, count, m = NULL) {
  is_one_function <- is.null(wanted$of)
  seed <- function(stream) if (is_one_function) stream else new_seed()
  # An exact prediction shares one factorisation among its rows. In a draw each row needs its own, so even a fit that
  # predicts from all the training rows draws from a limited number of neighbours.
  m <- min(m %||% if (predicts_exactly(fit)) max(239, fit$m + 1) else max(fit$m_pred, 60), 1000)
  targets <- core_targets(fit, rows)
  # Each linear predictor is drawn as its deviation from the posterior mean, in units of each row's standard deviation.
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

# Returns the ends `lwr` and `upr` of confidence bands for weighted sums of the mean response, such as the points of a
# partial dependence curve, by the delta method.
# - `sums` has the `rows`, the `weights` of the rows, and for each row the number of the sum that it enters, `group`.
# - `centres` holds the estimates, with a row for each sum and a column for each column of the mean response.
# - `contrasts` may be a matrix whose rows are linear combinations of the sums. The centres and bands are then theirs.
# - `of_sampling` is the variance that the centres have because they average over only a sample of the training rows.
average_bands <- function(fit, sums, centres, level, contrasts = NULL, of_sampling = 0 * centres) {
  averages <- c(core_targets(fit, sums$rows), list(
    others = sums$rows$others %||% list(), sums = sums$group, weights = sums$weights, contrasts = contrasts,
    centres = centres, of_sampling = of_sampling, level = level
  ))
  found <- forecast(fit, sums$rows, variances = "sampled")
  unwrap(rs_bands(forecaster(fit), response_model(fit), found, averages, fit_engine(fit)))
}

# Returns the mean responses at many `rows`, for a caller that will average them. To save time, a row may borrow the
# posterior variance of a row near it in the list.
averaged_responses <- function(fit, rows) estimates(fit, forecast(fit, rows, variances = "sampled"))$mean

# Returns the posterior covariance matrix of the first linear predictor at the `rows`. It is in the user's units, and is
# scaled by the same factor by which the errors on left-out rows have stretched 95% intervals.
link_covariance <- function(fit, rows) {
  reply <- rs_covariance(forecaster(fit), core_targets(fit, rows), rows$others %||% list(), fit_engine(fit))
  unwrap(reply) * (core_units(fit)$scale * interval_stretch(fit))^2
}
