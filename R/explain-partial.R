# Partial dependence: the mean prediction over the training rows, with one covariate set to each value of a grid.
#
# Where the rows are too many, a sample stands for them. It is stratified by what the other covariates add to each row's
# prediction, which is all that sets the rows' curves apart unless covariates interact.

# A function that gives a covariate's curve with its band. The covariates share one `pool` of predicted rows.
partial_curves <- function(fit, rows) {
  are_alike <- differ_only_in(fit, 1) && is.null(fit$doubtful)
  pool <- probed(length(fit$y), if (are_alike) 1 else min(max(affordable_predictions(fit), 2000), 1e5))
  weights <- rows$weights[pool] %||% rep(1, length(pool))
  links_at <- function(rows) forecast(fit, rows, variances = "sampled")$mean
  # The pool is predicted only if some curve needs a sample of it.
  delayedAssign("links", links_at(some_rows(rows, pool)))
  function(fit, rows, covariate, grid, level, budget) {
    along_grid <- function(at) covariate$set(rows, rep(pool[at], length(grid)), rep(grid, each = length(at)))
    # A few rows show the covariate's own effect, and the latent function that varies most beside it is taken.
    delayedAssign("rest", {
      few <- probed(length(pool), 8)
      own <- rowsum(links_at(along_grid(few)), gl(length(grid), length(few))) / length(few)
      nearest <- findInterval(covariate$values()[pool], (grid[-1] + grid[-length(grid)]) / 2) + 1
      rests <- links - own[replace(nearest, is.na(nearest), ceiling(length(grid) / 2)), , drop = FALSE]
      rests[, which.max(apply(rests, 2, var))]
    })
    sums_over <- function(most) {
      is_whole <- most >= length(pool)
      sample <- if (is_whole) list(at = seq_along(pool), weights = weights) else strata_of(rest, weights, most)
      list(
        rows = along_grid(sample$at), group = rep(seq_along(grid), each = length(sample$at)),
        weights = rep(sample$weights / sum(weights), length(grid))
      )
    }
    sums <- sums_over(min(max(2 * budget / length(grid), 30), 2000))
    values <- averaged_responses(fit, sums$rows)
    curve <- rowsum(sums$weights * values, sums$group)
    of_sampling <- sampling_variances(values, sums, length(pool), if (are_alike) 1 else length(fit$y))
    fewer <- sums_over(band_rows(fit, budget) / length(grid))
    c(list(fit = curve), average_bands(fit, fewer, curve, level, of_sampling = of_sampling))
  }
}

# Cuts rows into at most `most` strata of equal weight by their `keys`. Gives, in the strata's order, the row of each
# that is nearest to its mean, and their `weights`.
strata_of <- function(keys, weights, most) {
  order <- order(keys)
  strata <- floor(floor(most) * (cumsum(weights[order]) - weights[order] / 2) / sum(weights))
  strata <- match(strata, unique(strata))
  totals <- drop(rowsum(weights[order], strata))
  gaps <- abs(keys[order] - (rowsum((weights * keys)[order], strata) / totals)[strata])
  by_gap <- order(strata, gaps)
  list(at = order[by_gap[!duplicated(strata[by_gap])]], weights = totals)
}

# The variance that each average of the `values` has from the luck of the `pool` among all `n` rows, and from that of
# the strata's rows in the pool. The latter shows in the second differences of neighbouring strata, whose variance
# is six times that of one row.
sampling_variances <- function(values, sums, pool, n) {
  of_average <- function(at) {
    shares <- sums$weights[at]
    own <- values[at, , drop = FALSE]
    between <- colSums(shares * sweep(own, 2, colSums(shares * own))^2)
    inner <- own[-c(1, length(at)), , drop = FALSE]
    within <- if (length(at) > 4) colMeans(diff(inner, differences = 2)^2) / 6 else between
    between * (1 / pool - 1 / n) + within * sum(shares^2) * (1 - length(at) / pool)
  }
  do.call(rbind, lapply(split(seq_along(sums$group), sums$group), of_average))
}
