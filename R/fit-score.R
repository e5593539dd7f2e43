# How well a fit predicts new rows, and how far its intervals reach.

# The levels at which the core matches intervals to the errors.
calibrated_levels <- c(0.5, 0.8, 0.9, 0.95, 0.99)

# From the core's predictions of rows without themselves. Unless folds kept those rows from the selection
# and the parameters too, new rows have a larger loss, by Akaike's `optimism` a parameter and row.
honest_score <- function(fit, checks, units) {
  score <- function(found) {
    at <- seq_along(checks$rows)
    link <- list(
      mean = from_core(take_rows(found$mean, at), fit, units, checks$rows), variance = take_rows(found$variance, at),
      noise = found$noise[at]
    )
    left_out_score(fit, checks$rows, link, checks$counts, checks$optimism)
  }
  c(score(checks), if (length(checks$of_new_groups)) list(new_groups = score(checks$of_new_groups)))
}

# From the forecast `link` of some training `rows`, each of which may stand for its `counts`.
left_out_score <- function(fit, rows, link, counts, optimism) {
  y <- fit$y[rows]
  sizes <- if (!weights_count_rows(fit)) fit$weights[rows]
  if (length(counts) == 0) counts <- (if (weights_count_rows(fit)) fit$weights[rows]) %||% rep(1, length(rows))
  weights <- (sizes %||% 1) * counts
  if (has_times(fit)) {
    means <- colSums(weights * time_losses(fit, link, fit$span[rows, , drop = FALSE], weights)) / sum(weights)
    brier <- means[["brier"]] * (1 + 2 * optimism)
    return(list(
      rmse = NA_real_, r_squared = 1 - brier / means[["null"]], deviance = 2 * (means[["log_loss"]] + optimism),
      brier = brier, concordance = means[["concordance"]], rows = length(rows)
    ))
  }
  mu <- response_moments(fit, link)$mean
  errors <- if (ncol(mu) > 1) class_shares(y, ncol(mu)) - mu else y - mu
  rmse <- sqrt(weighted.mean(rowSums(errors^2), weights) * (1 + 2 * optimism))
  baseline <- weighted.mean(row_deviances(fit, y, constant_prediction(fit, rows)), weights)
  if (is_gaussian(fit)) return(list(rmse = rmse, r_squared = 1 - rmse^2 / baseline, rows = length(rows)))
  deviance <- weighted.mean(row_deviances(fit, y, mu), weights)
  deviance <- deviance + 2 * optimism * if (has_classes(fit)) 1 / mean(sizes %||% 1) else deviance
  list(rmse = rmse, r_squared = 1 - deviance / baseline, deviance = deviance, rows = length(rows))
}

# The accuracy and the area under the ROC curve of training rows, each predicted from the others.
class_scores <- function(fit, rows = probed(length(fit$y), 3000), found = forecast_left_out(fit, rows)) {
  mu <- response_moments(fit, found)$mean
  weights <- fit$weights[rows] %||% rep(1, length(rows))
  observed <- weights * class_shares(fit$y[rows], ncol(mu))
  c(
    accuracy = sum(observed[cbind(seq_along(rows), max.col(all_classes(mu), "first"))]) / sum(weights),
    auc = mean_roc_area(fit$y[rows], mu, weights, tie_width(found))
  )
}

# Of the second of two classes, or the mean of each of more against the rest.
mean_roc_area <- function(y, mu, weights = 1, tie = 0) {
  hits <- weights * if (ncol(mu) == 1) matrix(y) else class_shares(y, ncol(mu))
  mean(vapply(seq_len(ncol(mu)), function(k) roc_area(mu[, k], hits[, k], weights - hits[, k], tie), 1), na.rm = TRUE)
}

# The chances of two classes come as that of the second.
all_classes <- function(mu) if (NCOL(mu) == 1) cbind(1 - mu, mu) else mu

# A column for each class, where the mean response has so many.
class_shares <- function(y, columns) if (columns == 1) all_classes(y) else outer(y, seq_len(columns), "==")

# Log odds within the `tie` of each other count half.
roc_area <- function(chances, hits, misses, tie = 0) {
  odds <- qlogis(pmin(pmax(chances, 1e-15), 1 - 1e-15))
  below <- c(0, cumsum(misses[order(odds)]))
  beaten <- below[findInterval(odds - tie, sort(odds), left.open = TRUE) + 1] +
    below[findInterval(odds + tie, sort(odds)) + 1]
  sum(hits * beaten) / (2 * sum(hits) * sum(misses))
}

# What a model without covariates would say at these rows. A count's offset is its exposure.
constant_prediction <- function(fit, rows) {
  average <- function(values) if (is.null(fit$weights)) mean(values) else mean(fit$weights * values) / mean(fit$weights)
  if (response_count(fit) > 1) {
    shares <- vapply(seq_len(response_count(fit)), function(class) average(fit$y == class), 1)
    return(matrix(shares, length(rows), length(shares), byrow = TRUE))
  }
  offset <- fit$offset[rows] %||% numeric(length(rows))
  switch(fit$family$link,
    identity = average(fit$y) - average(fit$offset %||% 0) + offset,
    log = exp(offset) * average(fit$y) / average(exp(fit$offset %||% 0)),
    rep(average(fit$y), length(rows))
  )
}

# The factor by which the model's standard deviations are multiplied, for intervals at `level`. The two
# `ends` of a prediction interval may have factors of their own.
interval_stretch <- function(fit, level = 0.95, end = "stretch") {
  factors <- if (length(fit$loo[[end]])) fit$loo[[end]] else fit$loo$stretch
  normal <- qnorm((1 + calibrated_levels) / 2)
  wanted <- qnorm((1 + level) / 2)
  if (level > max(calibrated_levels)) return(factors[length(factors)])
  approx(c(0, normal), c(0, factors * normal), wanted)$y / wanted
}
