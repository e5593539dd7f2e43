# Accumulated local effects: the curves of vgpr_effects(type = "ale").
#
# A grid z[1] < ... < z[K] cuts the covariate into K - 1 *steps*. The local effect of step k is the weighted mean, over
# the rows whose value lies in the step, of
#
#   prediction(row, covariate = z[k + 1]) - prediction(row, covariate = z[k]).
#
# The curve at z[k] is the sum of the local effects below z[k], less a constant that centres the curve over the data.
# A row moves only within its own step, so the predictions stay near the data even if covariates are correlated.

# The curve function of `type = "ale"`. explain-effects.R describes the arguments and the result.
accumulated_curve <- function(fit, rows, covariate, grid, level, budget) {
  if (length(grid) == 1) return(list(fit = numeric(family_rules(fit)$columns), lwr = 0, upr = 0))
  values <- covariate$values()
  # A value beyond the grid counts towards the nearest step.
  step <- pmin(pmax(findInterval(values, grid, left.open = TRUE), 1), length(grid) - 1)
  # Returns the local effects as weighted sums of predictions, in the form that average_bands() takes, from about
  # `most` training rows. Each row appears twice: at the upper end of its step, and with a negative weight at the lower.
  local_effect_sums <- function(most) {
    # A step without a row of its own borrows the row that is nearest to its lower end.
    sample_of_step <- function(k) {
      own <- which(step == k)
      if (length(own) == 0) own <- which.min(abs(values - grid[k]))
      sample <- weighted_sample(length(own), rows$weights[own], max(most / length(grid), 3))
      data.frame(at = own[sample$at], share = sample$shares, step = k)
    }
    sample <- do.call(rbind, lapply(seq_along(grid[-1]), sample_of_step))
    list(
      rows = covariate$set(rows, rep(sample$at, 2), grid[c(sample$step + 1, sample$step)]),
      group = rep(sample$step, 2),
      weights = c(sample$share, -sample$share)
    )
  }
  accumulation <- centred_accumulation(values, rows$weights %||% rep(1, length(values)), step, grid, covariate$coding)
  sums <- local_effect_sums(budget / 2)
  curve <- accumulation %*% rowsum(sums$weights * averaged_responses(fit, sums$rows), sums$group)
  band_sums <- local_effect_sums(band_rows(fit, budget) / 2)
  c(list(fit = curve), average_bands(fit, band_sums, curve, level, contrasts = accumulation))
}

# Returns the K by K - 1 matrix that turns the local effects into the centred curve. The training rows have the encoded
# `values` and these `weights`, and `step` says in which step of the `grid` each lies.
centred_accumulation <- function(values, weights, step, grid, coding) {
  shares_of <- function(codes, count) {
    as.vector(proportions(tapply(weights, factor(codes, seq_len(count)), sum, default = 0)))
  }
  # The curve is centred under each grid point's share of the rows. The rows of a numeric step count half for each end.
  shares <- if (has_categories(coding)) {
    shares_of(match(values, grid), length(grid))
  } else {
    of_steps <- shares_of(as.integer(step), length(grid) - 1)
    (c(of_steps, 0) + c(0, of_steps)) / 2
  }
  is_step_below <- outer(seq_along(grid), seq_along(grid[-1]), ">")
  sweep(is_step_below, 2, colSums(shares * is_step_below))
}
