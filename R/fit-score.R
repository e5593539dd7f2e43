# Scores that say how well a fit predicts new rows, computed from leave-one-out predictions. The main ones are stored in
# `fit$loo` and shown by print().
#
# The core returns `checks`: the forecasts of some training `rows`, each made without the row itself. A forecast holds
# the `mean` and `variance` of the linear predictor and the `noise` variance (see predict-forecast.R). The selection and
# the parameters have still seen those rows, so the forecasts flatter the model. The core estimates by how much, in
# log-likelihood per row, and calls that the `optimism`.

# The core calibrates intervals against the left-out errors at these coverage levels.
calibrated_levels <- c(0.5, 0.8, 0.9, 0.95, 0.99)

# Returns the scores of the core's `checks`, corrected for their optimism. If the fit has random effects, the result may
# also have `new_groups`: the same scores as if each row's groups had not been seen.
honest_score <- function(fit, checks, units) {
  score <- function(found) {
    # The forecast for new groups may cover only the first of the checked rows.
    at <- seq_len(min(length(checks$rows), length(found$noise)))
    rows <- checks$rows[at]
    link <- list(
      mean = from_core(take_rows(found$mean, at), fit, units, rows), variance = take_rows(found$variance, at),
      noise = found$noise[at], unseen = utils::head(found$unseen, length(at))
    )
    left_out_score(fit, rows, link, utils::head(checks$counts, length(at)), checks$optimism)
  }
  c(score(checks), if (length(checks$of_new_groups)) list(new_groups = score(checks$of_new_groups)))
}

# Returns error_shape() for the `checks` of a Gaussian fit, without its outliers; NULL if under two rows remain.
shape_of_checks <- function(fit, checks, units) {
  at <- which(!checks$rows %in% fit$outliers$row)
  if (length(at) < 2) return(NULL)
  rows <- checks$rows[at]
  found <- list(
    mean = from_core(take_rows(checks$mean, at), fit, units, rows),
    variance = take_rows(checks$variance, at) * units$scale^2,
    noise = checks$noise[at] * units$scale^2 * units$weight / (fit$weights[rows] %||% 1),
    unseen = if (length(checks$unseen)) checks$unseen[at] * units$scale^2
  )
  error_shape(fit, rows, found)
}

# Learns the distribution of a new response about its prediction (the core's `ErrorShape`) from `found`, the
# leave-one-out forecast of some training `rows` in the caller's units.
error_shape <- function(fit, rows, found) {
  # A `guarded` fit holds its predictions near the observed responses. If those all have one sign, new responses keep
  # it, unless a trend in `X` or an offset could carry them across zero.
  keeps_sign <- isTRUE(fit$guarded) && is.null(fit$offset) && all(fit$X == fit$X[1])
  ordinary <- if (nrow(fit$outliers)) fit$y[-fit$outliers$row] else fit$y
  query(rs_error_shape, fit, found, as_doubles(fit$y[rows]), as_doubles(ordinary), keeps_sign, fit$loo$optimism %||% 0)
}

# Returns the family's scores for `link`, the leave-one-out forecast of some training `rows`, and the number of those
# rows. `counts` says how many observations each row stands for, and may be empty.
left_out_score <- function(fit, rows, link, counts, optimism) {
  rules <- family_rules(fit)
  # A weight is either a frequency, or the size of a single observation: its precision, or its number of trials.
  are_frequencies <- rules$weights_count_rows(fit)
  sizes <- (if (!are_frequencies) fit$weights[rows]) %||% 1
  if (length(counts) == 0) counts <- (if (are_frequencies) fit$weights[rows]) %||% rep(1, length(rows))
  c(rules$score(fit, rows, link, sizes * counts, optimism, mean(sizes)), list(rows = length(rows)))
}

# Returns weighted mean losses at some `rows`: the `rmse` and the `deviance` of the forecast `link`, and the deviance of
# a `constant` prediction. Only the `rmse` is corrected for optimism here. Under normal errors, a loss of `optimism` in
# log-likelihood per row multiplies the mean squared error by exp(2 * optimism).
mean_losses <- function(fit, rows, link, weights, optimism) {
  y <- fit$y[rows]
  mu <- estimates(fit, link)$mean
  errors <- if (ncol(mu) > 1) class_shares(y, ncol(mu)) - mu else y - mu
  deviance <- function(mu) weighted.mean(family_rules(fit)$deviances(fit, y, mu), weights)
  list(
    rmse = sqrt(weighted.mean(rowSums(errors^2), weights) * exp(2 * optimism)), deviance = deviance(mu),
    constant = deviance(constant_prediction(fit, rows, ncol(mu)))
  )
}

# The `score` rule of the Gaussian family. Every such rule gets the forecast `link` of some `rows`, their `weights` in a
# mean loss, the `optimism`, and `size`, the rows' mean precision or number of trials.
gaussian_score <- function(fit, rows, link, weights, optimism, size) {
  losses <- mean_losses(fit, rows, link, weights, optimism)
  list(rmse = losses$rmse, r_squared = 1 - losses$rmse^2 / losses$constant)
}

# The `score` rule of families that are judged by their deviance. The optimism adds twice itself, times the dispersion,
# to the mean deviance. For classes the dispersion is one over `size`, the mean number of trials in a row. For other
# families the mean deviance estimates it.
deviance_score <- function(fit, rows, link, weights, optimism, size) {
  losses <- mean_losses(fit, rows, link, weights, optimism)
  dispersion <- if (family_rules(fit)$has_classes) 1 / size else losses$deviance
  deviance <- losses$deviance + 2 * optimism * dispersion
  list(rmse = losses$rmse, r_squared = 1 - deviance / losses$constant, deviance = deviance)
}

# The continuous ranked probability score of training rows, each predicted from the others. It is NA for classes and
# times, and where the fit has only the means of a lazy table's cells.
left_out_crps <- function(fit, rows = spaced_rows(length(fit$y), 2000)) {
  if (!is_of_new_response(fit, "quantile") || isTRUE(fit$table$in_cells)) return(NA_real_)
  scores <- ranked_scores(fit, forecast_left_out(fit, rows), observed_at(fit, rows))
  weighted.mean(scores, fit$weights[rows] %||% rep(1, length(rows)))
}

# The accuracy and the area under the ROC curve of training rows, each predicted from the others.
class_scores <- function(fit, rows = spaced_rows(length(fit$y), 3000), found = forecast_left_out(fit, rows)) {
  mu <- estimates(fit, found)$mean
  weights <- fit$weights[rows] %||% rep(1, length(rows))
  observed <- weights * class_shares(fit$y[rows], ncol(mu))
  c(
    accuracy = sum(observed[cbind(seq_along(rows), max.col(all_classes(mu), "first"))]) / sum(weights),
    auc = mean_roc_area(fit$y[rows], mu, weights, tie_width(found))
  )
}

# The area under the ROC curve for responses `y` and predicted probabilities `mu`. With two classes it is the area for
# the second class. With more it is the mean of the areas for each class against the rest.
mean_roc_area <- function(y, mu, weights = 1, tie = 0) {
  hits <- weights * if (ncol(mu) == 1) matrix(y) else class_shares(y, ncol(mu))
  mean(vapply(seq_len(ncol(mu)), function(k) roc_area(mu[, k], hits[, k], weights - hits[, k], tie), 1), na.rm = TRUE)
}

# Returns probabilities with a column for every class. For two classes, `mu` holds only the probability of the second.
all_classes <- function(mu) if (NCOL(mu) == 1) cbind(1 - mu, mu) else mu

# Returns the observed responses `y` with a column for every class. `columns` is the number of columns of the predicted
# mean. It is 1 for a binomial response, whose `y` is a proportion. Otherwise `y` is the number of a class, and becomes
# a row of indicators.
class_shares <- function(y, columns) if (columns == 1) all_classes(y) else outer(y, seq_len(columns), "==")

# The area under the ROC curve, as the Mann-Whitney probability that a row in the class has a higher predicted chance
# than a row outside it. `hits` and `misses` are each row's weights in and outside the class. A pair whose log odds
# differ by at most `tie` counts one half.
roc_area <- function(chances, hits, misses, tie = 0) {
  log_odds <- qlogis(pmin(pmax(chances, 1e-15), 1 - 1e-15))
  sorted <- sort(log_odds)
  cumulative_misses <- c(0, cumsum(misses[order(log_odds)]))
  misses_below <- cumulative_misses[findInterval(log_odds - tie, sorted, left.open = TRUE) + 1]
  misses_below_or_tied <- cumulative_misses[findInterval(log_odds + tie, sorted) + 1]
  sum(hits * (misses_below + misses_below_or_tied)) / (2 * sum(hits) * sum(misses))
}

# The mean response at these `rows` under a model with only an intercept and any offset, which is the reference for
# R-squared. `columns` is the number of columns of the mean. Under a log link the offset is a log exposure. Under the
# links of classes it is ignored.
constant_prediction <- function(fit, rows, columns) {
  average <- function(values) if (is.null(fit$weights)) mean(values) else mean(fit$weights * values) / mean(fit$weights)
  if (columns > 1) {
    shares <- vapply(seq_len(columns), function(class) average(fit$y == class), 1)
    return(matrix(shares, length(rows), length(shares), byrow = TRUE))
  }
  offset <- fit$offset[rows] %||% numeric(length(rows))
  switch(fit$family$link,
    identity = average(fit$y) - average(fit$offset %||% 0) + offset,
    log = exp(offset) * average(fit$y) / average(exp(fit$offset %||% 0)),
    rep(average(fit$y), length(rows))
  )
}

# The factor by which calibration against the left-out errors has widened the model's own 95% intervals.
interval_stretch <- function(fit) fit$loo$stretch[calibrated_levels == 0.95]
