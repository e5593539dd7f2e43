# The shares of the variance that covariates explain: Sobol indices, of which the total one is a covariate's importance.
#
# Two independent samples A and B of the inputs are predicted. So are, for each input, A with that input from B, and B
# with it from A. A *design* has these 2 + 2d blocks of rows in turn.

# The rows that stand for the population, the pairs of a design, and the batches whose scatter shows its error.
population_size <- 2000
pair_limits <- c(192, 4096)
sample_batches <- 8

# Draws need fewer pairs, since they only show how far the indices could lie from those of the mean.
drawn_pairs <- 192
drawn_functions <- 30

importance <- function(fit) shown_importances(usable_fit(fit))[seq_along(fit$selected)]

doubtful_importance <- function(fit) shown_importances(fit)[length(fit$selected) + seq_along(doubtful_covariates(fit))]

# Those of the selected covariates and then of the doubtful ones. A summary or a plot asks several times.
shown_importances <- function(fit) {
  if (length(fit$selected) + length(fit$doubtful) == 0) return(numeric())
  if (!identical(last_importances$fit, fit[names(fit) != "path"])) {
    totals <- sobol_indices(fit, sobol_inputs(fit))$total
    list2env(list(totals = totals, fit = fit[names(fit) != "path"]), last_importances)
  }
  last_importances$totals
}

last_importances <- new.env(parent = emptyenv())

# The `rows` of the population with their `background`, the `covariates` that get an index, the variance that is
# `unexplained`, and the `orders`. These sort the rows by each covariate that the fit `reads`, and last by all the rest.
sobol_inputs <- function(fit, newdata = NULL) {
  rules <- family_rules(fit)
  weights <- (if (rules$weights_count_rows(fit)) fit$weights) %||% rep(1, length(fit$y))
  at <- if (is.null(fit$weights)) probed(length(fit$y), population_size) else in_proportion(weights, population_size)
  # An offset is no part of the variance that covariates explain.
  plain <- function(rows) rows[!names(rows) %in% c("offset", "weights")]
  rows <- plain(some_rows(population_rows(fit), at))
  means <- explained_means(fit, rows)
  unexplained <- max(rules$unexplained_variance(fit, at, sum(apply(means, 2, var)), weights), 0)
  if (!is.null(newdata)) {
    # A design that was given as a matrix is not in `newdata`, and varies as in the training rows.
    is_given <- !is.list(fit$mean_recipe) && length(varying_columns(fit$X)) > 0
    X_pred <- if (is_given) rows$X[rep_len(scrambled(length(at)), NROW(newdata)), , drop = FALSE]
    given <- list(is_population = TRUE, is_link = TRUE, offset = if (length(fit$offset)) 0, X_pred = X_pred)
    rows <- new_rows(fit, newdata, given)
    if (nrow(rows$table) < 2) abort("`newdata` must have at least 2 complete rows, which show how the inputs vary.")
    rows <- plain(some_rows(rows, probed(nrow(rows$table), 10 * population_size)))
    means <- explained_means(fit, rows)
  }
  covariates <- c(lapply(seq_along(fit$selected), selected_covariate, fit = fit), doubtful_covariates(fit))
  background <- if (length(fit$doubtful)) background_values(fit, rows$others)
  values <- cbind(rows$table, background)
  places <- match(field_of(covariates, "column"), c(fit$selected, if (length(background)) fit$refined$others$columns))
  reads <- which(!is.na(places))
  # Each input's place in the sequence owes nothing to the order of the columns.
  leaning <- function(place) abs(sum(scale(rank(values[, place]), scale = FALSE) * means[, 1]))
  reads <- reads[order(-vapply(places[reads], leaning, 1))]
  list(
    rows = rows, background = background, covariates = covariates, unexplained = unexplained, reads = reads,
    places = places[reads], orders = c(lapply(places[reads], function(j) order(values[, j])), list(order(means[, 1])))
  )
}

# A systematic sample of so many rows, each as often as its weight says.
in_proportion <- function(weights, count) {
  findInterval((seq_len(count) - 0.5) / count * sum(weights), cumsum(weights)) + 1
}

explained_means <- function(fit, rows) {
  estimates(fit, forecast(fit, rows, variances = "sampled"), list(type = family_rules(fit)$importance_type))$mean
}

background_values <- function(fit, others) {
  if (is.null(others) || is.null(fit$refined$others)) return(NULL)
  if (is.null(others$source)) return(fit$refined$stack$others[others$rows, , drop = FALSE])
  read_columns(others, others$columns, others$rows)
}

# For each of so many `pairs`, the rows that its inputs take their values from, in the samples A and B. They follow
# Richtmyer's sequence, the multiples of the primes' roots, with each coordinate spread evenly over the population.
paired_samples <- function(inputs, pairs) {
  count <- length(inputs$orders)
  numbers <- seq(2, 30 * count)
  primes <- Filter(function(number) all(number %% seq_len(floor(sqrt(number)))[-1] > 0), numbers)
  sample <- function(side) {
    of_input <- function(j) {
      shares <- (rank((seq_len(pairs) * sqrt(primes[2 * j - side])) %% 1) - 0.5) / pairs
      inputs$orders[[j]][ceiling(shares * length(inputs$orders[[j]]))]
    }
    vapply(seq_len(count), of_input, numeric(pairs))
  }
  list(sample(1), sample(0))
}

# The two blocks of a design in which the `j`-th input is swapped; for none, A and B.
design_blocks <- function(inputs, samples, j = integer()) {
  donors <- do.call(rbind, samples)
  donors[, j] <- do.call(rbind, rev(samples))[, j]
  rows <- some_rows(inputs$rows, donors[, ncol(donors)])
  all <- cbind(inputs$rows$table, inputs$background)
  values <- all[rows$at, , drop = FALSE]
  for (k in seq_along(inputs$places)) values[, inputs$places[k]] <- all[donors[, k], inputs$places[k]]
  is_chosen <- seq_len(ncol(values)) <= ncol(rows$table)
  rows$table <- values[, is_chosen, drop = FALSE]
  if (!all(is_chosen)) rows$others <- given_others(column_list(values[, !is_chosen, drop = FALSE]))
  rows[names(rows) != "at"]
}

# For each pair, four times its part of an input's first-order and total variance and of the whole, summed over any
# classes. `ends` has the predictions at A and B, and `swapped` those with the input swapped.
pair_terms <- function(ends, swapped, unexplained) {
  a <- seq_len(nrow(ends) / 2)
  changes <- ends - swapped
  of_a <- changes[a, , drop = FALSE]
  of_b <- -changes[-a, , drop = FALSE]
  gaps <- function(values) rowSums((values[a, , drop = FALSE] - values[-a, , drop = FALSE])^2)
  cbind(
    first = 2 * rowSums(of_a * of_b), total = rowSums(of_a^2 + of_b^2),
    whole = gaps(ends) + gaps(swapped) + 4 * unexplained
  )
}

shares_of <- function(terms) colSums(terms[, 1:2]) / max(sum(terms[, "whole"]), 1e-300)

# Each covariate's `first` and `total` index, and the `variances` that the sample gives them.
sobol_indices <- function(fit, inputs) {
  affordable <- affordable_predictions(fit) / (2 * length(inputs$reads) + 2)
  pairs <- sample_batches * ceiling(min(max(affordable, pair_limits[1]), pair_limits[2]) / sample_batches)
  samples <- paired_samples(inputs, pairs)
  ends <- explained_means(fit, design_blocks(inputs, samples))
  found <- matrix(0, length(inputs$covariates), 4)
  for (j in seq_along(inputs$reads)) {
    terms <- pair_terms(ends, explained_means(fit, design_blocks(inputs, samples, j)), inputs$unexplained)
    batches <- vapply(split.data.frame(terms, gl(sample_batches, pairs / sample_batches)), shares_of, numeric(2))
    found[inputs$reads[j], ] <- c(pmin(pmax(shares_of(terms), 0), 1), apply(batches, 1, var) / sample_batches)
  }
  list(first = found[, 1], total = found[, 2], variances = list(first = found[, 3], total = found[, 4]))
}

# How far the `first` and the `total` indices of drawn functions lie from those of the mean, with a column for each
# draw.
drawn_departures <- function(fit, inputs) {
  samples <- paired_samples(inputs, drawn_pairs)
  quantity <- list(type = family_rules(fit)$importance_type)
  # The mean comes first, and the draws are the same functions at every call.
  functions_at <- function(j) {
    rows <- design_blocks(inputs, samples, j)
    found <- forecast(fit, rows)
    draws <- joint_draws(fit, rows, found, quantity, drawn_functions)
    of_draw <- function(draw) t(matrix(draws[, , draw], dim(draws)[1]))
    c(list(estimates(fit, found, quantity)$mean), lapply(seq_len(dim(draws)[3]), of_draw))
  }
  ends <- functions_at(integer())
  first <- total <- matrix(0, length(inputs$covariates), length(ends) - 1)
  # The logarithm of a variance that n rows have shown has the variance 2 / n. That on a link's scale is known.
  scores <- qnorm(stats::ppoints(length(ends) - 1))[scrambled(length(ends) - 1)]
  rows <- max(length(fit$y), if (family_rules(fit)$weights_count_rows(fit)) sum(fit$weights))
  unexplained <- inputs$unexplained * exp(c(0, scores) * (quantity$type != "link") * sqrt(2 / rows))
  of_function <- function(own, swapped, unexplained) shares_of(pair_terms(own, swapped, unexplained))
  for (j in seq_along(inputs$reads)) {
    shares <- mapply(of_function, ends, functions_at(j), unexplained)
    first[inputs$reads[j], ] <- shares[1, -1] - shares[1, 1]
    total[inputs$reads[j], ] <- shares[2, -1] - shares[2, 1]
  }
  list(first = first, total = total)
}

weighted_variance <- function(values, weights) {
  stats::weighted.mean((values - stats::weighted.mean(values, weights))^2, weights)
}
