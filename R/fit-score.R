# How well a fit predicts new rows, and how far its intervals reach.

# The levels at which the core matches intervals to the errors.
calibrated_levels <- c(0.5, 0.8, 0.9, 0.95, 0.99)

# From the core's predictions of rows without themselves. The selection and the parameters have seen those rows, so
# new rows have a larger loss, by the core's `optimism` a row.
honest_score <- function(fit, checks, units) {
  score <- function(found) {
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

# The shape of a Gaussian fit's errors at the core's `checks`.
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

# From the left-out forecast of some `rows`; see the core's `ErrorShape`. A fit that keeps its predictions near the
# responses keeps their sign too, unless a trend in `X` or an offset may cross zero.
error_shape <- function(fit, rows, found) {
  keeps_sign <- isTRUE(fit$guarded) && is.null(fit$offset) && all(fit$X == fit$X[1])
  ordinary <- if (nrow(fit$outliers)) fit$y[-fit$outliers$row] else fit$y
  query(rs_error_shape, fit, found, as_doubles(fit$y[rows]), as_doubles(ordinary), keeps_sign, fit$loo$optimism %||% 0)
}

# From the forecast `link` of some training `rows`, each of which may stand for its `counts`.
left_out_score <- function(fit, rows, link, counts, optimism) {
  rules <- family_rules(fit)
  counts_rows <- rules$weights_count_rows(fit)
  sizes <- (if (!counts_rows) fit$weights[rows]) %||% 1
  if (length(counts) == 0) counts <- (if (counts_rows) fit$weights[rows]) %||% rep(1, length(rows))
  c(rules$score(fit, rows, link, sizes * counts, optimism, mean(sizes)), list(rows = length(rows)))
}

# The `rmse`, and the mean deviance of the predictions and of a `constant`.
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

gaussian_score <- function(fit, rows, link, weights, optimism, size) {
  losses <- mean_losses(fit, rows, link, weights, optimism)
  list(rmse = losses$rmse, r_squared = 1 - losses$rmse^2 / losses$constant)
}

# The optimism is in units of the dispersion, which for classes is one over the `size` of a row in trials.
deviance_score <- function(fit, rows, link, weights, optimism, size) {
  losses <- mean_losses(fit, rows, link, weights, optimism)
  deviance <- losses$deviance + 2 * optimism * if (family_rules(fit)$has_classes) 1 / size else losses$deviance
  list(rmse = losses$rmse, r_squared = 1 - deviance / losses$constant, deviance = deviance)
}

# The continuous ranked probability score of training rows, each predicted from the others. It is NA for classes and
# times, and where the fit has only the means of a lazy table's cells.
left_out_crps <- function(fit, rows = probed(length(fit$y), 2000)) {
  if (!is_of_new_response(fit, "quantile") || isTRUE(fit$table$in_cells)) return(NA_real_)
  scores <- ranked_scores(fit, forecast_left_out(fit, rows), observed_at(fit, rows))
  weighted.mean(scores, fit$weights[rows] %||% rep(1, length(rows)))
}

# The accuracy and the area under the ROC curve of training rows, each predicted from the others.
class_scores <- function(fit, rows = probed(length(fit$y), 3000), found = forecast_left_out(fit, rows)) {
  mu <- estimates(fit, found)$mean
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

# The factor by which the left-out errors have stretched 95% intervals.
interval_stretch <- function(fit) fit$loo$stretch[calibrated_levels == 0.95]
