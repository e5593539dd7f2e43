# Sobol indices: the shares of the response's variance that each covariate explains. The total index is the
# "importance" of summary() and the plots, and vgpr_sobol() reports the first-order index too.
#
# The estimator is that of Azzini, Mara and Rosati (2021); ?vgpr_sobol has the reference. Each *input* is a covariate,
# and one last input holds all else that a row has, such as the rest of `X`. An input takes its values from the
# *population*, a sample of the training rows or of `newdata`, independently of the other inputs. Two such samples A and
# B are drawn, and the i-th row of A with the i-th of B is a *pair*. For input j, A' is A with input j from B, and B' is
# B with input j from A. With f for the prediction, u for the variance that f leaves unexplained, and sums over pairs,
#
#   first-order index = sum 2 (f(A) - f(A')) (f(B') - f(B)) / W,
#   total index       = sum ((f(A) - f(A'))^2 + (f(B') - f(B))^2) / W,
#   where W           = sum ((f(A) - f(B))^2 + (f(A') - f(B'))^2 + 4 u).
#
# So d covariates take 2 + 2 d blocks of predictions. R's random numbers are not used.

# The population has at most this many training rows, or ten times as many rows of `newdata`.
population_size <- 2000

# The number of pairs is as large as is affordable within these limits.
pair_limits <- c(192, 4096)

# The pairs are cut into this many batches, whose scatter estimates the sampling error of an index.
sample_batches <- 8

# The intervals come from this many posterior draws of the function, and from as many antithetic draws (see
# joint_draws()). They need only a few pairs, since they only show how far their indices lie from those of the posterior
# mean.
drawn_functions <- 30
drawn_pairs <- 192

# Returns the total index of each selected covariate.
importance <- function(fit) shown_importances(usable_fit(fit))[seq_along(fit$selected)]

# Returns the total index of each doubtful covariate (see explain-covariates.R).
doubtful_importance <- function(fit) shown_importances(fit)[length(fit$selected) + seq_along(doubtful_covariates(fit))]

# Returns the total indices of the selected covariates and then of the doubtful ones. A summary or a plot asks for them
# several times, so those of the last fit are cached.
shown_importances <- function(fit) {
  if (length(fit$selected) + length(fit$doubtful) == 0) return(numeric())
  key <- fit[names(fit) != "path"]
  if (!identical(last_importances$fit, key)) {
    totals <- sobol_indices(fit, sobol_inputs(fit))$total
    list2env(list(totals = totals, fit = key), last_importances)
  }
  last_importances$totals
}

# The cache of shown_importances() holds a `fit`, without its path, and that fit's `totals`.
last_importances <- new.env(parent = emptyenv())

# Describes the inputs, whose distribution is that of `newdata` or else of the training rows. Returns a list of
#
#   rows          The population, as forecast() takes it.
#   background    A matrix of the population's unselected columns that the fit uses, or NULL if none is to be varied.
#   covariates    The covariate objects that get an index: the selected ones and then the doubtful ones.
#   unexplained   The variance of the response that the prediction does not explain in the training rows.
#   reads         The positions in `covariates` of those that the prediction depends on. The others' indices are zero.
#   places        For each of `reads`, its column in cbind(rows$table, background).
#   orders        For each of `reads`, the order of the population by that covariate. A last element, for the input
#                 that holds all else, is the order by the prediction.
sobol_inputs <- function(fit, newdata = NULL) {
  at <- representative_rows(fit, population_size)
  rows <- without_offset_and_weights(some_rows(population_rows(fit), at))
  means <- explained_means(fit, rows)
  counts <- row_counts(fit) %||% rep(1, length(fit$y))
  unexplained <- max(family_rules(fit)$unexplained_variance(fit, at, means, counts), 0)
  if (!is.null(newdata)) {
    rows <- sobol_population_of_newdata(fit, newdata, rows$X)
    means <- explained_means(fit, rows)
  }
  covariates <- c(selected_covariates(fit), with_twins(doubtful_covariates(fit), fit))
  background <- if (length(fit$doubtful)) background_values(fit, rows$others)
  values <- cbind(rows$table, background)
  places <- match(field_of(covariates, "column"), c(fit$selected, if (length(background)) fit$refined$others$columns))
  reads <- which(!is.na(places))
  # Each input gets one coordinate of a quasi-random sequence. The inputs are sorted by the covariance of their ranks
  # with the prediction, so that the result does not depend on the order of the data's columns.
  association <- function(place) abs(sum(scale(rank(values[, place]), scale = FALSE) * means[, 1]))
  reads <- reads[order(-vapply(places[reads], association, 1))]
  orders <- c(lapply(places[reads], function(place) order(values[, place])), list(order(means[, 1])))
  list(
    rows = rows, background = background, covariates = covariates, unexplained = unexplained, reads = reads,
    places = places[reads], orders = orders
  )
}

# Returns the population that `newdata` gives. An `X` that was given as a matrix is not in `newdata`, so its rows are
# taken in a scrambled order from `training_design`, the design of a sample of the training rows.
sobol_population_of_newdata <- function(fit, newdata, training_design) {
  needs_design <- !is.list(fit$mean_recipe) && length(varying_columns(fit$X)) > 0
  X_pred <- if (needs_design) training_design[rep_len(scrambled(nrow(training_design)), NROW(newdata)), , drop = FALSE]
  # The strata are read only if some variable of `X` must be recovered from them.
  needs_strata <- is.list(fit$mean_recipe) && length(fit$mean_recipe$by_stratum) > 0
  given <- list(is_population = TRUE, is_link = !needs_strata, offset = if (length(fit$offset)) 0, X_pred = X_pred)
  rows <- new_rows(fit, newdata, given)
  if (nrow(rows$table) < 2) abort("`newdata` must have at least 2 complete rows, which show how the inputs vary.")
  without_offset_and_weights(some_rows(rows, spaced_rows(nrow(rows$table), 10 * population_size)))
}

# The population has no offset, since an offset is no part of the variance that covariates explain.
without_offset_and_weights <- function(rows) rows[!names(rows) %in% c("offset", "weights")]

# Returns the matrix of predictions at `rows`, on the scale whose variance the family splits: response or link.
explained_means <- function(fit, rows) {
  estimates(fit, forecast(fit, rows, variances = "sampled"), list(type = family_rules(fit)$importance_type))$mean
}

# Returns the matrix of the unselected columns that the fit's background reads, or NULL if there are none. `others` is
# the element of that name in some rows. Without a `source` it refers to training rows, whose values the fit holds.
background_values <- function(fit, others) {
  if (is.null(others) || is.null(fit$refined$others)) return(NULL)
  if (is.null(others$source)) return(fit$refined$stack$others[others$rows, , drop = FALSE])
  read_columns(others, others$columns, others$rows)
}

# Returns the samples A and B as a list of two matrices, with `pairs` rows and a column for each input. An entry is the
# number of the population's row from which the input takes its value. The samples follow Richtmyer's quasi-random
# sequence, whose i-th point has the coordinates i sqrt(prime) modulo 1, with one prime for each input of each sample.
# A coordinate is replaced by its rank, so that it covers the input's quantiles evenly.
paired_samples <- function(inputs, pairs) {
  input_count <- length(inputs$orders)
  is_prime <- function(number) all(number %% seq_len(floor(sqrt(number)))[-1] > 0)
  primes <- Filter(is_prime, seq(2, 30 * input_count))
  sample_with <- function(own_primes) {
    rows_of_input <- function(j) {
      shares <- (rank((seq_len(pairs) * sqrt(own_primes[j])) %% 1) - 0.5) / pairs
      inputs$orders[[j]][ceiling(shares * length(inputs$orders[[j]]))]
    }
    vapply(seq_len(input_count), rows_of_input, numeric(pairs))
  }
  list(sample_with(primes[2 * seq_len(input_count) - 1]), sample_with(primes[2 * seq_len(input_count)]))
}

# Returns the rows of A' followed by those of B', in which input `j` is swapped between the `samples`. Without a `j`, it
# returns the rows of A followed by those of B.
design_blocks <- function(inputs, samples, j = integer()) {
  donors <- do.call(rbind, samples)
  donors[, j] <- do.call(rbind, rev(samples))[, j]
  # A row starts as a copy of the last input's donor. Each covariate is then overwritten from its own donor.
  base_donors <- donors[, ncol(donors)]
  population <- cbind(inputs$rows$table, inputs$background)
  values <- population[base_donors, , drop = FALSE]
  for (k in seq_along(inputs$places)) values[, inputs$places[k]] <- population[donors[, k], inputs$places[k]]
  is_selected <- seq_len(ncol(values)) <= ncol(inputs$rows$table)
  blocks <- some_rows(inputs$rows, base_donors)
  blocks$table <- values[, is_selected, drop = FALSE]
  if (!all(is_selected)) blocks$others <- given_others(column_list(values[, !is_selected, drop = FALSE]))
  for (k in seq_along(inputs$reads)) {
    covariate <- inputs$covariates[[inputs$reads[k]]]
    if (!isTRUE(covariate$moves_twin)) next
    blocks <- covariate$set(blocks, seq_along(base_donors), values[, inputs$places[k]])
  }
  # `at` would mark rows with the same base donor as repeats of one row, which they no longer are.
  blocks[names(blocks) != "at"]
}

# Returns a matrix with each pair's summands of the formulas at the top of this file, in the columns `first`, `total`
# and `whole` (for W). Each estimates four times a variance, and is summed over any classes. `unswapped` has the
# predictions at A and then B, and `swapped` has those at A' and then B'.
pair_terms <- function(unswapped, swapped, unexplained) {
  in_a <- seq_len(nrow(unswapped) / 2)
  changes <- unswapped - swapped
  change_of_a <- changes[in_a, , drop = FALSE]
  change_of_b <- -changes[-in_a, , drop = FALSE]
  squared_gaps <- function(values) rowSums((values[in_a, , drop = FALSE] - values[-in_a, , drop = FALSE])^2)
  cbind(
    first = 2 * rowSums(change_of_a * change_of_b),
    total = rowSums(change_of_a^2 + change_of_b^2),
    whole = squared_gaps(unswapped) + squared_gaps(swapped) + 4 * unexplained
  )
}

# Returns the first-order and the total index from `terms`, a result of pair_terms().
indices_of_pairs <- function(terms) colSums(terms[, c("first", "total")]) / max(sum(terms[, "whole"]), 1e-300)

# Returns the vectors `first` and `total` of the indices of `inputs$covariates`, cut to [0, 1], and `variances`, a list
# of their sampling variances under the same two names.
sobol_indices <- function(fit, inputs) {
  affordable <- affordable_predictions(fit) / (2 * length(inputs$reads) + 2)
  pairs <- sample_batches * ceiling(min(max(affordable, pair_limits[1]), pair_limits[2]) / sample_batches)
  batch <- gl(sample_batches, pairs / sample_batches)
  samples <- paired_samples(inputs, pairs)
  unswapped <- explained_means(fit, design_blocks(inputs, samples))
  # Both matrices have a column for the first-order index and one for the total.
  indices <- matrix(0, length(inputs$covariates), 2)
  variances <- matrix(0, length(inputs$covariates), 2)
  for (j in seq_along(inputs$reads)) {
    swapped <- explained_means(fit, design_blocks(inputs, samples, j))
    terms <- pair_terms(unswapped, swapped, inputs$unexplained)
    of_batches <- vapply(split.data.frame(terms, batch), indices_of_pairs, numeric(2))
    indices[inputs$reads[j], ] <- pmin(pmax(indices_of_pairs(terms), 0), 1)
    variances[inputs$reads[j], ] <- apply(of_batches, 1, var) / sample_batches
  }
  list(first = indices[, 1], total = indices[, 2], variances = list(first = variances[, 1], total = variances[, 2]))
}

# Returns how far the indices of posterior draws of the function lie from the indices of the posterior mean. The
# matrices `first` and `total` have a row for each of `inputs$covariates` and a column for each draw.
drawn_departures <- function(fit, inputs) {
  samples <- paired_samples(inputs, drawn_pairs)
  quantity <- list(type = family_rules(fit)$importance_type)
  # Returns a list of predictions with input `j` swapped: those of the posterior mean, and then those of each draw. The
  # draws are the same functions at every call.
  functions_at <- function(j) {
    rows <- design_blocks(inputs, samples, j)
    found <- forecast(fit, rows)
    draws <- joint_draws(fit, rows, found, quantity, drawn_functions)
    of_draw <- function(draw) t(matrix(draws[, , draw], dim(draws)[1]))
    c(list(estimates(fit, found, quantity)$mean), lapply(seq_len(dim(draws)[3]), of_draw))
  }
  unswapped <- functions_at(integer())
  draw_count <- length(unswapped) - 1
  unexplained <- drawn_unexplained_variances(fit, inputs$unexplained, draw_count)
  first <- matrix(0, length(inputs$covariates), draw_count)
  total <- matrix(0, length(inputs$covariates), draw_count)
  of_function <- function(unswapped, swapped, unexplained) indices_of_pairs(pair_terms(unswapped, swapped, unexplained))
  for (j in seq_along(inputs$reads)) {
    indices <- mapply(of_function, unswapped, functions_at(j), unexplained)
    first[inputs$reads[j], ] <- indices["first", -1] - indices["first", 1]
    total[inputs$reads[j], ] <- indices["total", -1] - indices["total", 1]
  }
  list(first = first, total = total)
}

# Returns the `unexplained` variance, followed by `draw_count` values that spread as its uncertainty does. The logarithm
# of a variance that is estimated from n rows has a variance of about 2 / n. On the scale of a link, the family fixes
# the variance of the noise, so all the values are equal.
drawn_unexplained_variances <- function(fit, unexplained, draw_count) {
  rules <- family_rules(fit)
  deviates <- qnorm(stats::ppoints(draw_count))[scrambled(draw_count)]
  n <- max(length(fit$y), sum(row_counts(fit)))
  is_estimated <- rules$importance_type != "link"
  unexplained * exp(c(0, deviates) * is_estimated * sqrt(2 / n))
}

# Returns the variance of some predictions `means`, summed over any classes.
explained_variance <- function(means) sum(apply(means, 2, var))

# Returns the weighted mean of the squared deviations from the weighted mean.
weighted_variance <- function(values, weights) {
  stats::weighted.mean((values - stats::weighted.mean(values, weights))^2, weights)
}
