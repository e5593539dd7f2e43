# Two things that summary() says of the selected covariates: the direction of each one's effect, and the strength of
# each pair's interaction. Both come from the linear predictor at training rows in which some covariates are changed.

# Interactions are sought among this many of the most important covariates.
most_interacting <- 7

# summary() lists an interaction that explains at least this share of the variance.
strong_interaction <- 0.02

# An effect has a direction if its net change exceeds this share of its total change, up and down.
one_way_balance <- 0.65

# Returns "increasing", "decreasing" or "mixed" for each selected covariate, from its curves in 24 training rows. An
# unordered factor gets NA, and so does every covariate of a response of unordered classes.
effect_directions <- function(fit) {
  rows <- chosen_rows(fit)
  at <- representative_rows(fit, 24)
  population <- rows$table[representative_rows(fit, population_size), , drop = FALSE]
  has_direction <- !is.null(family_rules(fit)$direction_title)
  covariates <- selected_covariates(fit)
  vapply(seq_along(covariates), function(j) {
    coding <- covariates[[j]]$coding
    if (is_factor_coding(coding) || !has_direction) return(NA_character_)
    grid <- effect_grid(rows$table[, j], coding, count = 12)
    along_grid <- covariates[[j]]$set(rows, rep(at, each = length(grid)), rep(grid, length(at)))
    curves <- matrix(quick_means(fit, along_grid), length(grid))
    # A step with the share p of the rows below it has the weight sqrt(p (1 - p)), so that a turn at a few outer rows
    # counts little. The grid joins the rows, so that no step has the weight zero.
    below <- ecdf(c(population[, j], grid))(grid[-length(grid)])
    steps <- diff(curves) * sqrt(below * (1 - below))
    balance <- sum(steps) / sum(abs(steps), 1e-300)
    if (balance > one_way_balance) "increasing" else if (balance < -one_way_balance) "decreasing" else "mixed"
  }, "")
}

# Returns a data frame of pairs, the strongest first. `first` and `second` are positions among the selected covariates,
# as is `ranked`, which lists those from the most important down. A pair's `strength` is the variance of all that the
# two do only together, as a share of the variance of a Gaussian response, or else of the linear predictor.
#
# Let f be the linear predictor at a row, and f_i, f_j and f_ij be the same with covariate i, j or both taken from
# another row. All terms that lack i or j cancel in f - f_i - f_j + f_ij. For independent covariates, the mean square of
# that contrast is four times the variance of the terms that have both.
interaction_table <- function(fit, ranked = order(-importance(fit))) {
  if (length(ranked) < 2) return(data.frame(first = integer(), second = integer(), strength = numeric()))
  pairs <- utils::combn(utils::head(ranked, most_interacting), 2)
  swapped <- covariate_swapper(fit, count = 300)
  unswapped <- swapped(integer())
  singly_swapped <- lapply(seq_along(ranked), function(j) if (j %in% pairs) swapped(j))
  total_variance <- if (is_gaussian(fit)) gaussian_variance(fit) else sum(apply(unswapped, 2, var))
  strength <- apply(pairs, 2, function(pair) {
    contrast <- unswapped - singly_swapped[[pair[1]]] - singly_swapped[[pair[2]]] + swapped(pair)
    sum(colMeans(contrast^2)) / 4 / total_variance
  })
  data.frame(first = pairs[1, ], second = pairs[2, ], strength = strength)[order(-strength), ]
}

# Returns a function of some positions among the selected covariates. The function gives the linear predictors of at
# most `count` training rows, each of which takes those covariates from a donor. A row has the same donor at every call.
# The offset is left out, since it is no part of the variance that covariates explain.
covariate_swapper <- function(fit, count) {
  rows <- without_offset_and_weights(chosen_rows(fit))
  at <- representative_rows(fit, count)
  donors <- rows$table[at[scrambled(length(at))], , drop = FALSE]
  covariates <- selected_covariates(fit)
  swap <- function(rows, j) covariates[[j]]$set(rows, seq_along(at), donors[, j])
  function(places) quick_means(fit, Reduce(swap, places, some_rows(rows, at)))
}
