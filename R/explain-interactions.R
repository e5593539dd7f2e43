# Which way the chosen covariates act, and which act together, from swapping their values between rows.

# Pairs are sought among this many of the most important covariates.
most_interacting <- 7

# An interaction is strong from this share of the variance.
strong_interaction <- 0.02

# A function that gives the linear predictors at some training rows, with some covariates taken from other rows.
swapper <- function(fit, count) {
  rows <- chosen_rows(fit)
  at <- probed(length(fit$y), count)
  donors <- rows$table[at[scrambled(length(at))], , drop = FALSE]
  function(places) quick_means(fit, with_values(rows, at, places, donors[, places]))
}

# For each chosen covariate, whether some rows' curves nearly always go one way; NA for a factor or unordered classes.
effect_directions <- function(fit) {
  rows <- chosen_rows(fit)
  at <- probed(length(fit$y), 24)
  has_direction <- !is.null(family_rules(fit)$direction_title)
  vapply(seq_along(fit$selected), function(j) {
    coding <- fit$description$codings[[j]]
    if (is_factor_coding(coding) || !has_direction) return(NA_character_)
    grid <- effect_grid(rows$table[, j], coding, 12)
    curves <- matrix(quick_means(fit, with_values(rows, rep(at, each = length(grid)), j, grid)), length(grid))
    # A step counts by the standard deviation of the split that it makes, so a turn at a few outer rows counts little.
    below <- ecdf(rows$table[, j])(grid[-length(grid)])
    steps <- diff(curves) * sqrt(below * (1 - below))
    balance <- sum(steps) / sum(abs(steps), 1e-300)
    if (balance > 0.65) "increasing" else if (balance < -0.65) "decreasing" else "mixed"
  }, "")
}

# The pairs' `first` and `second` places among the chosen, and the `strength` of each, the strongest first: the
# variance of all that they do only together, as a share of that of the response or of its linear predictor.
interaction_table <- function(fit, ranked = order(-importance(fit))) {
  if (length(ranked) < 2) return(data.frame(first = integer(), second = integer(), strength = numeric()))
  pairs <- utils::combn(utils::head(ranked, most_interacting), 2)
  swap <- swapper(fit, 300)
  base <- swap(integer())
  singles <- lapply(seq_along(ranked), function(j) if (j %in% pairs) swap(j))
  total <- if (is_gaussian(fit)) var(fit$y) else sum(apply(base, 2, var))
  strength <- apply(pairs, 2, function(pair) {
    sum(colMeans((base - singles[[pair[1]]] - singles[[pair[2]]] + swap(pair))^2)) / 4 / total
  })
  data.frame(first = pairs[1, ], second = pairs[2, ], strength = strength)[order(-strength), ]
}
