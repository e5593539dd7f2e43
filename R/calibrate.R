# Checks a fit's intervals against its leave-one-out errors, and stretches them where they are off.

calibrated_levels <- c(0.5, 0.8, 0.9, 0.95, 0.99)

# `errors` are those of the observations `checked`, and `shares` their variances over the process's.
check_intervals <- function(fit, checked, errors, shares, method) {
  pulled <- match(checked, fit$outliers$row)
  errors <- errors + ifelse(is.na(pulled), 0, fit$y[checked] - fit$outliers$value[pulled])
  # The parameters were fitted to these very rows. New ones have larger errors, by about Akaike's factor.
  sizes <- abs(errors) * sqrt((1 + 2 * fit$df / length(fit$y)) / (shares * fit$covparms[1]))
  normal <- qnorm((1 + calibrated_levels) / 2)
  coverage <- vapply(normal, function(reach) mean(sizes <= reach), 1)
  deviates <- (coverage - calibrated_levels) / sqrt(calibrated_levels * (1 - calibrated_levels) / length(sizes))
  # Whoever asks for the published method, given parameters or an exact fit gets just that.
  as_asked <- method$control$preset == "paper" || length(method$control$fixed_parms) ||
    isTRUE(method$m >= length(fit$y) - 1)
  # Too narrow an interval does more harm than too wide a one, so a shortfall needs less proof.
  usual <- deviates[calibrated_levels == 0.95]
  is_off <- length(sizes) >= 100 && (usual < -1 || usual > 2 || any(abs(deviates) > 3))
  reach <- if (is_off && !as_asked) quantile(sizes, calibrated_levels, names = FALSE, type = 6) else normal
  list(
    rmse = sqrt(mean(errors^2)),
    r_squared = 1 - mean(errors^2) / mean((fit$y[checked] - mean(fit$y))^2),
    rows = length(checked), stretch = reach / normal
  )
}

# The factor by which the model's standard deviations are multiplied, for intervals at `level`.
interval_stretch <- function(fit, level = 0.95) {
  normal <- qnorm((1 + calibrated_levels) / 2)
  reach <- fit$loo$stretch * normal
  wanted <- qnorm((1 + level) / 2)
  if (level > max(calibrated_levels)) return(fit$loo$stretch[length(reach)])
  approx(c(0, normal), c(0, reach), wanted)$y / wanted
}
