# Partial dependence, the default of vgpr_effects(): the mean prediction over the training rows, with one covariate set
# to each value of a grid.
#
# Predicting every row at every value is often too slow, so the rows are sampled in two stages. The *pool* is an evenly
# spaced subset of the training rows, and is predicted once. Each curve then averages over a stratified sample of the
# pool. The rows are stratified by what the other covariates add to their prediction, which is all that sets their
# curves apart unless covariates interact. The band includes the error of both stages.

# Returns the curve function of `type = "partial"` (see explain-effects.R) for these `rows`. The curves of all
# covariates share the pool and its predictions.
partial_curves <- function(fit, rows) {
  are_alike <- differ_only_in(fit, 1) && is.null(fit$doubtful)
  pool <- spaced_rows(length(fit$y), if (are_alike) 1 else min(max(affordable_predictions(fit), 2000), 1e5))
  population_count <- if (are_alike) 1 else length(fit$y)
  weights <- rows$weights[pool] %||% rep(1, length(pool))
  links_at <- function(rows) forecast(fit, rows, variances = "sampled")$mean
  # The pool is predicted only if some curve needs a sample of it.
  delayedAssign("pool_links", links_at(some_rows(rows, pool)))
  function(fit, rows, covariate, grid, level, budget) {
    # Returns the pool's rows numbered `at`, repeated for each value of the grid with the covariate set to that value.
    along_grid <- function(at) covariate$set(rows, rep(pool[at], length(grid)), rep(grid, each = length(at)))
    # The rows are stratified by these keys, which are likewise computed only if a sample is needed.
    delayedAssign("keys", {
      few <- spaced_rows(length(pool), 8)
      own_effect <- rowsum(links_at(along_grid(few)), gl(length(grid), length(few))) / length(few)
      links_without_own_effect(pool_links, own_effect, covariate$values()[pool], grid)
    })
    # Returns the curve as weighted sums of predictions, in the form that average_bands() takes. Each value of the grid
    # is one `group`, of at most `most` rows.
    sums_over <- function(most) {
      is_whole <- most >= length(pool)
      sample <- if (is_whole) list(at = seq_along(pool), weights = weights) else one_row_by_stratum(keys, weights, most)
      list(
        rows = along_grid(sample$at),
        group = rep(seq_along(grid), each = length(sample$at)),
        weights = rep(sample$weights / sum(weights), length(grid))
      )
    }
    sums <- sums_over(min(max(2 * budget / length(grid), 30), 2000))
    predictions <- averaged_responses(fit, sums$rows)
    curve <- rowsum(sums$weights * predictions, sums$group)
    of_sampling <- sampling_variances(predictions, sums, length(pool), population_count)
    band_sums <- sums_over(band_rows(fit, budget) / length(grid))
    c(list(fit = curve), average_bands(fit, band_sums, curve, level, of_sampling = of_sampling))
  }
}

# Returns, for each row, what the other covariates add to its linear predictor. `links` has the rows' linear predictors,
# and `values` their values of the covariate. `own_effect` is a rough curve of the covariate, with a row for each point
# of the `grid`. A missing value counts as the middle of the grid. Of several latent functions, the result is for the
# one whose remainder varies most.
links_without_own_effect <- function(links, own_effect, values, grid) {
  midpoints <- (grid[-1] + grid[-length(grid)]) / 2
  nearest <- findInterval(values, midpoints) + 1
  nearest[is.na(nearest)] <- ceiling(length(grid) / 2)
  remainders <- links - own_effect[nearest, , drop = FALSE]
  remainders[, which.max(apply(remainders, 2, var))]
}

# Sorts rows by their `keys`, and cuts them into at most `most` strata of about equal total `weights`. Each stratum is
# represented by the row whose key is nearest to the stratum's mean. Returns the numbers of those rows (`at`) and the
# strata's `weights`, both in the order of the keys.
one_row_by_stratum <- function(keys, weights, most) {
  by_key <- order(keys)
  weight_below <- cumsum(weights[by_key]) - weights[by_key] / 2
  strata <- floor(floor(most) * weight_below / sum(weights))
  # A heavy row can leave a stratum empty, so the strata are numbered again without gaps.
  strata <- match(strata, unique(strata))
  totals <- drop(rowsum(weights[by_key], strata))
  mean_keys <- rowsum((weights * keys)[by_key], strata) / totals
  by_distance <- order(strata, abs(keys[by_key] - mean_keys[strata]))
  nearest <- by_distance[!duplicated(strata[by_distance])]
  list(at = by_key[nearest], weights = totals)
}

# Returns the sampling variance of each point of a curve, as a matrix with a column for each class. `predictions` are at
# the rows of `sums`. The variance has a term for each stage, with a correction for its finite population:
#
# - The pool is `pool_count` of all `n` rows, and counts as a simple random sample.
# - One row of the pool stands for each stratum. The variance within strata is estimated from the second differences of
#   neighbouring strata, which remove the trend and have six times the variance of one row. The first and the last
#   stratum are left out. With four strata or fewer, the variance among all the rows is taken instead.
sampling_variances <- function(predictions, sums, pool_count, n) {
  variance_of_point <- function(at) {
    shares <- sums$weights[at]
    own <- predictions[at, , drop = FALSE]
    among_rows <- colSums(shares * sweep(own, 2, colSums(shares * own))^2)
    inner <- own[-c(1, length(at)), , drop = FALSE]
    within_strata <- if (length(at) > 4) colMeans(diff(inner, differences = 2)^2) / 6 else among_rows
    among_rows * (1 / pool_count - 1 / n) + within_strata * sum(shares^2) * (1 - length(at) / pool_count)
  }
  do.call(rbind, lapply(split(seq_along(sums$group), sums$group), variance_of_point))
}
