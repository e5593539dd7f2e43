# Tests whether a fit predicted some added rows much worse than it expected to. vgpr_add() keeps the old parameters, so
# it then advises a refit.
#
# Each family's rules (see family.R) name a function `misfit(fit, found, added)`, where `found` is the forecast of the
# `added` rows. That function returns a list of:
#
# * `excess`: each row's loss minus the loss that the fit expected for the row;
# * `variance`: the variance of the sum of `excess`, if the fit is right;
# * `tolerated`: the mean excess that is too small to matter, however significant it is.

# Warns if the total excess loss is both significant and large. The bound is four standard deviations plus a constant,
# which keeps one or two unlucky rows from raising the warning.
warn_of_misfit <- function(fit, added) {
  misfit <- family_rules(fit)$misfit(fit, forecast(fit, added), added)
  is_significant <- sum(misfit$excess) > 4 * sqrt(misfit$variance) + 12
  if (is_significant && mean(misfit$excess) > misfit$tolerated) {
    warn(
      "The new rows lie much farther from their predictions than the fit expected. Fit again on all the rows, as ",
      "vgpr_add(fit, refit = TRUE) does with the result."
    )
  }
}

# The loss is the squared quantile residual. If the fit is right, that is chi-squared with mean 1 and variance 2.
quantile_misfit <- function(fit, found, added, tolerated = 1) {
  list(excess = normal_scores(fit, found, added)^2 - 1, variance = 2 * length(added$y), tolerated = tolerated)
}

# The loss is the deviance, -2 log p of the observed class. Its mean and variance follow from the predicted
# probabilities p of all the classes.
class_misfit <- function(fit, found, added) {
  mu <- estimates(fit, found)$mean
  chances <- pmax(all_classes(mu), 1e-12)
  expected <- -2 * rowSums(chances * log(chances))
  expected_square <- 4 * rowSums(chances * log(chances)^2)
  list(
    excess = family_rules(fit)$deviances(fit, added$y, mu) - expected,
    variance = sum(expected_square - expected^2),
    tolerated = 0.3
  )
}
