# How well a fit predicts new rows, and how far its intervals reach.

# The levels at which the core matches intervals to the errors.
calibrated_levels <- c(0.5, 0.8, 0.9, 0.95, 0.99)

# From the core's predictions of rows without themselves. Unless folds kept those rows from the selection
# and the parameters too, new rows have a larger loss, by Akaike's `optimism` a parameter and row.
honest_score <- function(fit, checks, units) {
  rows <- checks$rows
  y <- fit$y[rows]
  sizes <- if (!weights_count_rows(fit)) fit$weights[rows]
  weights <- (sizes %||% 1) * if (length(checks$counts)) checks$counts else rep(1, length(rows))
  link <- list(mean = from_core(checks$mean, fit, units, rows), variance = checks$variance, noise = checks$noise)
  mu <- response_moments(fit, link)$mean
  errors <- if (latent_count(fit) > 1) outer(y, seq_len(ncol(mu)), "==") - mu else y - mu
  rmse <- sqrt(weighted.mean(rowSums(errors^2), weights) * (1 + 2 * checks$optimism))
  baseline <- weighted.mean(row_deviances(fit, y, constant_prediction(fit, rows)), weights)
  if (is_gaussian(fit)) return(list(rmse = rmse, r_squared = 1 - rmse^2 / baseline, rows = length(rows)))
  deviance <- weighted.mean(row_deviances(fit, y, mu), weights)
  deviance <- deviance + 2 * checks$optimism * if (has_classes(fit)) 1 / mean(sizes %||% 1) else deviance
  list(rmse = rmse, r_squared = 1 - deviance / baseline, deviance = deviance, rows = length(rows))
}

# What a model without covariates would say at these rows. A count's offset is its exposure.
constant_prediction <- function(fit, rows) {
  average <- function(values) if (is.null(fit$weights)) mean(values) else mean(fit$weights * values) / mean(fit$weights)
  if (latent_count(fit) > 1) {
    shares <- vapply(seq_len(latent_count(fit)), function(class) average(fit$y == class), 1)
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
