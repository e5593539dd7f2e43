# The rows at which a fit is predicted in order to explain it, and how many such predictions are affordable.
#
# Effects, slopes, importances and their plots all change some covariates in the training rows and predict again. A
# `rows` is the list that forecast() takes (see predict-forecast.R). Among its elements are the `table` of the selected
# covariates, the design `X`, the groups of the random effects (`bars`), and the `others`, which are the unselected
# columns that the *background* part of the model reads.

# Returns the training rows without their groups, so that predictions average over the random effects. A fit of saved
# format 2 (one with an `ensemble`) loses its background too. That background reads its own copies of selected columns,
# which setting a covariate would not change.
population_rows <- function(fit) {
  if (is.null(fit$refined$ensemble)) replace(training_rows(fit), "bars", list(NULL)) else chosen_rows(fit)
}

# Returns the training rows without their groups and without the background's columns.
chosen_rows <- function(fit) replace(training_rows(fit), c("bars", "others"), list(NULL))

# Returns the `rows` with the one number `offset` as the offset of each. NULL leaves them as they are.
with_offset <- function(rows, offset) {
  if (is.null(offset)) rows else replace(rows, "offset", list(rep(as.double(offset), nrow(rows$X))))
}

# Returns the rows numbered `at` of `rows`, with the selected covariates at the positions `j` set to `values`.
with_values <- function(rows, at, j, values) {
  moved <- some_rows(rows, at)
  moved$table[, j] <- values
  moved
}

# Returns whether the fit has exactly `count` selected covariates and nothing else that sets one row's prediction apart
# from another's. Once those covariates are set, a single row then stands for all.
differ_only_in <- function(fit, count) {
  has_constant_design <- all(fit$X == rep(fit$X[1, ], each = nrow(fit$X)))
  length(fit$selected) == count && has_constant_design && is.null(fit$offset) && is.null(fit$fields) &&
    is.null(fit$refined$others) && is.null(fit$strata)
}

# Returns whether a covariate with this `coding` is a factor, ordered or not, or a logical.
has_categories <- function(coding) !is.null(coding$levels) || isTRUE(coding$is_logical)

# Returns the values at which to evaluate the curve of a covariate that has the encoded `values` in the training rows.
# Categories, and numbers with at most 12 distinct values, get all of theirs. Any other number gets at most `count`
# points, which cover its central 98%.
effect_grid <- function(values, coding, count) {
  distinct <- sort(unique(values))
  if (has_categories(coding) || length(distinct) <= 12) return(distinct)
  ends <- quantile(values, c(0.01, 0.99), names = FALSE, na.rm = TRUE)
  if (ends[1] == ends[2]) ends <- range(distinct)
  # The points are evenly spaced in the sum of the scaled value and the rank, so that neither a long tail nor the bulk
  # is drawn coarsely. That sum is computed at some knots, and inverted by interpolation.
  inside <- distinct[distinct > ends[1] & distinct < ends[2]]
  knots <- c(ends[1], inside[spaced_rows(length(inside), 200)], ends[2])
  ranks <- ecdf(values)(knots)
  positions <- (knots - ends[1]) / diff(ends) + (ranks - ranks[1])
  unique(approx(positions, knots, seq(0, max(positions), length.out = count))$y)
}

# Returns about the number of predictions of the mean that take half a second. The number comes from a rough model of
# the cost and not from a clock, so results do not depend on the machine. The cost grows with the training rows that a
# prediction involves, the models that the fit averages (the members of its stack), the covariates and the latent
# functions.
affordable_predictions <- function(fit) {
  uses_all_rows <- fit$m_pred > 500 || !is.null(fit$global)
  cost_of_rows <- if (uses_all_rows) min(length(fit$y), 6500) else min(2 * fit$m_pred^2, 2500)
  cost_of_members <- max(length(fit$refined$stack$members) / 6, 1)
  cost_of_covariates <- 1 + length(fit$selected) / 6
  2e8 / max(cost_of_rows * cost_of_members, 200) / cost_of_covariates / family_rules(fit)$functions
}

# Returns the number of rows from which a curve's band may be computed, if the curve has a `budget` of predictions. A
# band costs the square of its rows, for each latent function and for each averaged model beyond the usual three.
band_rows <- function(fit, budget) {
  cost_of_members <- max(length(fit$refined$stack$members) - 2, 1)
  min(max(budget / 6, 400), 4000 / sqrt(cost_of_members)) / sqrt(family_rules(fit)$functions)
}

# Returns at most `most` evenly spaced row numbers from 1 to `count`. It serves wherever a check or a summary needs only
# some of the rows, and it uses no random numbers.
spaced_rows <- function(count, most) as.integer(round(seq(1, count, length.out = min(count, most))))

# Returns how many rows of the data each training row stands for, or NULL if each stands for one. The rows of a fit to
# a lazy table may be cells, whose weights are their counts.
row_counts <- function(fit) if (family_rules(fit)$weights_count_rows(fit) || is_fit_to_cells(fit)) fit$weights

is_fit_to_cells <- function(fit) rows_are_cells(fit, fit[["path"]])

# Returns the numbers of at most `most` training rows that represent the data. A row that stands for many may repeat.
representative_rows <- function(fit, most) {
  counts <- row_counts(fit)
  if (is.null(counts)) spaced_rows(length(fit$y), most) else in_proportion(counts, most)
}

# Returns the positions `at` of at most `most` of some `count` rows, and the `shares` with which they estimate a mean
# under the rows' `weights`, which may be NULL. A sample is drawn in proportion to the weights, so that it has the heavy
# rows.
weighted_sample <- function(count, weights, most) {
  if (count <= most) return(list(at = seq_len(count), shares = proportions(weights %||% rep(1, count))))
  at <- if (is.null(weights)) spaced_rows(count, most) else in_proportion(weights, floor(most))
  list(at = at, shares = rep(1 / length(at), length(at)))
}

# Returns the row numbers of a systematic sample of size `count`, in which rows appear in proportion to their `weights`.
in_proportion <- function(weights, count) {
  findInterval((seq_len(count) - 0.5) / count * sum(weights), cumsum(weights)) + 1
}
