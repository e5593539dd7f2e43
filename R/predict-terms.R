# Each term's contribution to a prediction, for predict(type = "terms") and its plot: the Shapley value against the
# training rows, on the scale of the link.
#
# The linear mean, the offset and the random effects are additive, so their values are exact. The values of the Gaussian
# process's covariates are estimated. We start from a training row, called a donor, and switch its covariates one by one
# to those of the row to be explained, crediting each with the change that it makes in the prediction. Each donor is
# used with one order of the covariates and with the reverse order, which is exact for main effects and for interactions
# of two covariates. If the donors are only a sample of the training rows, each covariate's main effect serves to
# correct the sampling error.
#
# Throughout, `shares` are weights of training rows that sum to one. `parts` is a named list of contributions, each a
# matrix with a row for each explained row and a column for each linear predictor.

# Splits `link`, the matrix of linear predictors at the `rows`, into contributions. Returns an array of rows, terms and
# linear predictors. Its attribute `constant` is the average prediction, which completes each row's sum to its `link`.
contributions <- function(fit, rows, link) {
  shares <- (fit$weights %||% rep(1, length(fit$y))) / sum(fit$weights %||% length(fit$y))
  sampled <- representatives(shares, 2000)
  of_process <- process_contributions(fit, rows, shares)
  parts <- with_additive_contributions(of_process, fit, rows, shares, ncol(link))
  constant <- average_training_link(fit, sampled, shares)

  # The rest of each prediction belongs to the terms that are not computed directly, if the fit has any.
  rest <- link - rep(constant, each = nrow(link)) - Reduce(`+`, parts, 0)
  parts <- if (length(fit$fields)) {
    with_gp_contribution(parts, rest, fit, rows, sampled)
  } else if (!is.null(fit$refined$others) || length(parts) == 0) {
    with_part(parts, "(background)", rest)
  } else {
    with_rest_shared_out(parts, rest, of_process)
  }
  terms_last <- array(unlist(parts), c(dim(link), length(parts)), list(NULL, NULL, names(parts)))
  structure(aperm(terms_last, c(1, 3, 2)), constant = constant)
}

# Adds the exact contributions to the `parts`: those of each column of `X` that varies and of the offset, both about
# their training means, and those of the random effects. The fit has `link_count` linear predictors.
with_additive_contributions <- function(parts, fit, rows, shares, link_count) {
  centred <- function(values, training) values - rep(colSums(shares * as.matrix(training)), each = NROW(values))
  beta <- matrix(fit$betahat, ncol(fit$X), link_count)
  for (j in varying_columns(fit$X)) {
    parts <- with_part(parts, colnames(fit$X)[j], outer(centred(rows$X[, j], fit$X[, j]), beta[j, ]))
  }
  if (!is.null(fit$offset)) parts <- with_part(parts, "(offset)", centred(rows$offset, fit$offset))
  # Rows that stand for the population belong to no groups.
  for (k in if (has_bars(fit)) seq_along(rows$bars)) {
    means <- effect_means(rows$bars[[k]], fit$random$effects[[k]])
    parts <- with_part(parts, paste0("(", fit$bars[[k]]$name, ")"), means)
  }
  parts
}

# Returns the mean of each linear predictor over the training rows, without their random effects. The mean is estimated
# from the `sampled` rows (see representatives()), unless the fit has neither selected covariates nor a background.
average_training_link <- function(fit, sampled, shares) {
  training <- training_rows(fit)
  without_groups <- function(rows) replace(rows, "bars", list(NULL))
  if (length(fit$selected) == 0 && is.null(fit$refined$others)) {
    # No covariate's contribution can take up a sampling error here, so all the rows are used.
    population <- forecast(fit, without_groups(training), variances = "means")
    return(colSums(shares * link_means(fit, population)))
  }
  found <- forecast(fit, without_groups(some_rows(training, sampled$rows)))
  average <- colSums(sampled$shares * link_means(fit, found))
  if (length(sampled$rows) < length(fit$y)) average - sampling_luck(fit, sampled, shares) else average
}

# Adds the `rest` of the predictions to the `parts`, as one contribution of all the gp() terms. If the fit has a
# background too, its part of the rest is measured against the `sampled` training rows and listed separately.
with_gp_contribution <- function(parts, rest, fit, rows, sampled) {
  label <- paste(field_labels(fit$fields), collapse = " + ")
  if (length(fit$refined$others) == 0) return(with_part(parts, label, rest))
  reference <- some_rows(training_rows(fit), sampled$rows)
  of_fields <- rest - background_part(fit, rows, reference, sampled$shares)
  parts <- with_part(parts, label, of_fields)
  with_part(parts, "(background)", rest - of_fields)
}

# Shares the `rest` among the process's covariates, in proportion to the size of their contributions `of_process`, which
# are the first of the `parts`. The rest is here only the error of the quick predictions and of the sampling.
with_rest_shared_out <- function(parts, rest, of_process) {
  # The tiny addition avoids 0 / 0 in a row whose contributions are all zero.
  sizes <- lapply(of_process, function(part) abs(part) + 1e-150)
  total <- Reduce(`+`, sizes)
  for (j in seq_along(sizes)) parts[[j]] <- parts[[j]] + rest * sizes[[j]] / total
  parts
}

# Returns the contribution of the background, the joint effect of unselected candidates: what it adds to the predictions
# at the `rows`, minus what it adds on average at the `reference` rows, which have these `shares`.
background_part <- function(fit, rows, reference, shares) {
  added <- function(rows) {
    means <- function(rows) link_means(fit, forecast(fit, rows, variances = "means"))
    means(rows) - means(replace(rows, "others", list(NULL)))
  }
  added(rows) - rep(colSums(shares * added(reference)), each = nrow(rows$table))
}

# Adds `values` to the part called `name`, which is created if it is new. A variable can so be both a covariate of the
# process and a column of `X`, and still get one contribution.
with_part <- function(parts, name, values) {
  at <- match(name, names(parts))
  if (is.na(at)) c(parts, setNames(list(as.matrix(values)), name)) else replace(parts, at, list(parts[[at]] + values))
}

# Returns the numbers `rows` of at most `most` training rows, and the `shares` that they stand for. If there are more
# rows than that, a fixed systematic sample is taken with probabilities proportional to the given `shares`.
representatives <- function(shares, most) {
  if (length(shares) <= most) return(list(rows = seq_along(shares), shares = shares))
  shuffled <- scrambled(length(shares))
  positions <- findInterval((seq_len(most) - 0.5) / most, cumsum(shares[shuffled])) + 1
  list(rows = shuffled[positions], shares = rep(1 / most, most))
}

# Estimates by how much the mean prediction of the `sampled` rows exceeds that of all rows, by the same difference in
# the responses. Only Gaussian responses are on the scale of the link, so the estimate is 0 for other families.
sampling_luck <- function(fit, sampled, shares) {
  if (!is_gaussian(fit)) return(0)
  sum(sampled$shares * fit$y[sampled$rows]) - sum(shares * fit$y)
}

# Returns the `parts` of the selected covariates at the `rows`, by the method in this file's header.
process_contributions <- function(fit, rows, shares) {
  width <- length(fit$selected)
  count <- nrow(rows$table)
  if (width == 0) return(list())
  training <- training_table(fit)
  # The linear mean and the gp() terms are held constant, so that they cancel in every difference of predictions.
  place <- if (length(fit$fields)) central_place(fit)
  predicted <- function(table) {
    X <- matrix(colMeans(fit$X), nrow(table), ncol(fit$X), byrow = TRUE)
    quick_means(fit, list(table = table, X = X, places = take_rows(place, rep(1, nrow(table)))))
  }
  # The budget is about a second's predictions. A pair of a row and a donor takes about 2 * width of them.
  budget <- 2 * affordable_predictions(fit)
  affordable_donors <- round(budget / (2 * width * max(count, 20)))
  donors <- representatives(shares, min(max(affordable_donors, 8), 2000))
  row_links <- predicted(rows$table)
  donor_links <- predicted(training[donors$rows, , drop = FALSE])

  sums <- rep(list(matrix(0, count, ncol(row_links))), width)
  # The donors are taken in batches, so that one call of the core predicts about 20,000 pairs.
  for (batch in split(seq_along(donors$rows), (seq_along(donors$rows) * max(count, 1)) %/% 20000)) {
    row <- rep(seq_len(count), length(batch))
    donor <- rep(batch, each = count)
    pairs <- list(
      row = row, share = donors$shares[donor],
      donor_table = training[donors$rows[donor], , drop = FALSE], donor_link = donor_links[donor, , drop = FALSE],
      row_table = rows$table[row, , drop = FALSE], row_link = row_links[row, , drop = FALSE]
    )
    steps <- switching_steps(batch, width)[donor - batch[1] + 1, , drop = FALSE]
    sums <- with_switching_changes(sums, pairs, steps, predicted)
    sums <- with_switching_changes(sums, pairs, width + 1 - steps, predicted)
  }
  if (length(donors$rows) < nrow(training) && count > 0) {
    sums <- Map(function(sum, luck) sum + rep(luck, each = count), sums, donor_luck(fit, predicted, donors, shares))
  }
  setNames(sums, covariate_labels(fit))
}

# Returns a matrix with a row for each of the numbered `donors`, which holds the step at which each of `width`
# covariates is switched. Each row is a permutation that looks random, but is fixed and uses up no random numbers.
switching_steps <- function(donors, width) {
  permutation <- function(donor) rank(sin(1e4 * (donor * width + seq_len(width))^2))
  t(matrix(vapply(donors, permutation, numeric(width)), width))
}

# Switches the covariates of each of the `pairs` from the donor's values to the row's, in the order that the pair's row
# of `steps` gives. Returns `sums`, which has a matrix for each covariate, with each change in the prediction added to
# the covariate that made it. A change counts with half of its donor's share, since each donor is used in two orders.
# `predicted` gives the linear predictors for a table of covariates.
with_switching_changes <- function(sums, pairs, steps, predicted) {
  table <- pairs$donor_table
  before <- pairs$donor_link
  for (step in seq_len(ncol(steps))) {
    is_switched <- steps == step
    table[is_switched] <- pairs$row_table[is_switched]
    after <- if (step == ncol(steps)) pairs$row_link else predicted(table)
    for (j in which(colSums(is_switched) > 0)) {
      sums[[j]] <- sums[[j]] + rowsum(is_switched[, j] * pairs$share / 2 * (after - before), pairs$row)
    }
    before <- after
  }
  sums
}

# Returns a list with the sampling error of the `donors` for each covariate: the mean of the covariate's main effect at
# the donors, minus its mean at all the training rows. The main effect is a partial dependence curve, averaged over 24
# training rows and interpolated on a grid. `predicted` gives the linear predictors for a table of covariates.
donor_luck <- function(fit, predicted, donors, shares) {
  training <- training_table(fit)
  others <- training[representatives(shares, 24)$rows, , drop = FALSE]
  lapply(seq_len(ncol(training)), function(j) {
    values <- training[, j]
    grid <- effect_grid(values, fit$description$codings[[j]], 20)
    grid <- sort(unique(c(grid, range(values, na.rm = TRUE))))
    # One more point after the grid gives the effect of a missing value.
    table <- others[rep(seq_len(nrow(others)), length(grid) + 1), , drop = FALSE]
    table[, j] <- rep(c(grid, if (anyNA(values)) NA else grid[1]), each = nrow(others))
    curves <- rowsum(predicted(table), gl(length(grid) + 1, nrow(others))) / nrow(others)
    apply(curves, 2, function(curve) {
      effect <- if (length(grid) > 1) approx(grid, curve[-length(curve)], values)$y else rep(curve[1], length(values))
      effect[is.na(values)] <- curve[length(curve)]
      sum(donors$shares * effect[donors$rows]) - sum(shares * effect)
    })
  })
}

# Returns the result of predict(type = "terms") for the `rows`, whose forecast is `found`: a matrix of rows and terms
# or, with a linear predictor for each class, an array whose last dimension is the classes.
predict_terms <- function(fit, rows, found) {
  all <- contributions(fit, rows, link_means(fit, found))
  shaped <- function(k) {
    own <- matrix(all[, , k], nrow(all), ncol(all), dimnames = list(NULL, colnames(all)))
    padded(spread_rows(own, rows), if (isTRUE(rows$is_training)) fit)
  }
  if (dim(all)[3] == 1) return(structure(shaped(1), constant = attr(all, "constant")))
  classes <- setNames(seq_len(dim(all)[3]), fit$family$levels)
  structure(
    simplify2array(lapply(classes, shaped), except = NULL), constant = setNames(attr(all, "constant"), names(classes))
  )
}
