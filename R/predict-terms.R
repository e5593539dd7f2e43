# Each covariate's contribution to a prediction: its Shapley value against the training rows, on the scale of the link.
#
# The linear mean, the offset and the random effects are sums, whose values are exact. For the process, a row takes
# over the covariates of a training row, its donor, one by one, in some order and in the reverse one. That is exact for
# effects of one or two covariates. Where the donors are a sample, each covariate's main effect corrects for their luck.

# An array of rows, terms and latent functions, with the attribute `constant`.
contributions <- function(fit, rows, link) {
  training <- training_rows(fit)
  shares <- (fit$weights %||% rep(1, length(fit$y))) / sum(fit$weights %||% length(fit$y))
  sampled <- representatives(shares, 2000)
  usual <- some_rows(training, sampled$rows)
  centred <- function(own, all) own - rep(colSums(shares * as.matrix(all)), each = NROW(own))
  of_process <- process_contributions(fit, rows, shares)
  parts <- of_process
  beta <- matrix(fit$betahat, ncol(fit$X), ncol(link))
  for (j in which(apply(fit$X, 2, function(column) any(column != column[1])))) {
    parts <- with_part(parts, colnames(fit$X)[j], outer(centred(rows$X[, j], fit$X[, j]), beta[j, ]))
  }
  if (!is.null(fit$offset)) parts <- with_part(parts, "(offset)", centred(rows$offset, fit$offset))
  for (k in seq_along(fit$bars)[has_bars(fit)]) {
    means <- effect_means(rows$bars[[k]], fit$random$effects[[k]])
    parts <- with_part(parts, paste0("(", fit$bars[[k]]$name, ")"), means)
  }
  constant <- colSums(sampled$shares * link_means(fit, forecast(fit, replace(usual, "bars", list(NULL)))))
  if (length(fit$selected) == 0 && is.null(fit$refined$others)) {
    # Without a process the terms are all exact, and leave the same constant at every row.
    population <- forecast(fit, replace(training, "bars", list(NULL)), variances = "means")
    constant <- colSums(shares * link_means(fit, population))
  } else if (length(sampled$rows) < length(fit$y)) {
    constant <- constant - sampling_luck(fit, sampled, shares)
  }
  rest <- link - rep(constant, each = nrow(link)) - Reduce(`+`, parts, 0)
  if (length(fit$fields)) {
    of_fields <- rest
    if (length(fit$refined$others)) of_fields <- rest - background_part(fit, rows, usual, sampled$shares)
    parts <- with_part(parts, paste(field_labels(fit$fields), collapse = " + "), of_fields)
    if (length(fit$refined$others)) parts <- with_part(parts, "(background)", rest - of_fields)
  } else if (!is.null(fit$refined$others) || length(parts) == 0) {
    parts <- with_part(parts, "(background)", rest)
  } else {
    # What the quick predictions and the sample leave is the process's, and goes to its covariates by their size.
    sizes <- lapply(of_process, function(part) abs(part) + 1e-150)
    total <- Reduce(`+`, sizes)
    for (j in seq_along(sizes)) parts[[j]] <- parts[[j]] + rest * sizes[[j]] / total
  }
  all <- aperm(array(unlist(parts), c(dim(link), length(parts)), list(NULL, NULL, names(parts))), c(1, 3, 2))
  structure(all, constant = constant)
}

# What the unchosen columns add to the predictions of some `rows`, beyond what they add to the `usual` ones.
background_part <- function(fit, rows, usual, shares) {
  added <- function(rows) {
    means <- function(rows) link_means(fit, forecast(fit, rows, variances = "means"))
    means(rows) - means(replace(rows, "others", list(NULL)))
  }
  added(rows) - rep(colSums(shares * added(usual)), each = nrow(rows$table))
}

with_part <- function(parts, name, values) {
  at <- match(name, names(parts))
  if (is.na(at)) c(parts, setNames(list(as.matrix(values)), name)) else replace(parts, at, list(parts[[at]] + values))
}

# At most `most` of the training rows, with the `shares` of all that they stand for.
representatives <- function(shares, most) {
  if (length(shares) <= most) return(list(rows = seq_along(shares), shares = shares))
  order <- scrambled(length(shares))
  list(
    rows = order[findInterval((seq_len(most) - 0.5) / most, cumsum(shares[order])) + 1], shares = rep(1 / most, most)
  )
}

# How far the `sampled` rows' mean prediction lies above that of all rows, as far as the responses show it.
sampling_luck <- function(fit, sampled, shares) {
  if (!is_gaussian(fit)) return(0)
  sum(sampled$shares * fit$y[sampled$rows]) - sum(shares * fit$y)
}

# A list with a matrix for each chosen covariate.
process_contributions <- function(fit, rows, shares) {
  width <- length(fit$selected)
  count <- nrow(rows$table)
  if (width == 0) return(list())
  training <- training_table(fit)
  place <- if (length(fit$fields)) central_place(fit)
  predicted <- function(table) {
    X <- matrix(colMeans(fit$X), nrow(table), ncol(fit$X), byrow = TRUE)
    quick_means(fit, list(table = table, X = X, places = take_rows(place, rep(1, nrow(table)))))
  }
  budget <- 2 * affordable_predictions(fit)
  donors <- representatives(shares, min(max(round(budget / (2 * width * max(count, 20))), 8), 2000))
  own <- predicted(rows$table)
  sums <- rep(list(matrix(0, count, ncol(own))), width)
  theirs <- predicted(training[donors$rows, , drop = FALSE])
  # Several donors at once where the rows are few.
  for (turns in split(seq_along(donors$rows), (seq_along(donors$rows) * max(count, 1)) %/% 20000)) {
    row <- rep(seq_len(count), length(turns))
    turn <- rep(turns, each = count)
    ranks <- matrix(vapply(turns, function(k) rank(sin(1e4 * (k * width + seq_len(width))^2)), numeric(width)), width)
    ranks <- t(ranks)[turn - turns[1] + 1, , drop = FALSE]
    for (order in list(ranks, width + 1 - ranks)) {
      table <- training[donors$rows[turn], , drop = FALSE]
      before <- theirs[turn, , drop = FALSE]
      for (step in seq_len(width)) {
        table[order == step] <- rows$table[row, , drop = FALSE][order == step]
        after <- if (step == width) own[row, , drop = FALSE] else predicted(table)
        for (j in which(colSums(order == step) > 0)) {
          sums[[j]] <- sums[[j]] + rowsum((order[, j] == step) * donors$shares[turn] / 2 * (after - before), row)
        }
        before <- after
      }
    }
  }
  if (length(donors$rows) < nrow(training) && count > 0) {
    sums <- Map(function(sum, luck) sum + rep(luck, each = count), sums, donor_luck(fit, predicted, donors, shares))
  }
  setNames(sums, covariate_labels(fit))
}

# For each covariate, how far its main effect at the donors lies above that at all the training rows.
donor_luck <- function(fit, predicted, donors, shares) {
  training <- training_table(fit)
  others <- training[representatives(shares, 24)$rows, , drop = FALSE]
  lapply(seq_len(ncol(training)), function(j) {
    values <- training[, j]
    grid <- effect_grid(values, fit$description$codings[[j]], 20)
    grid <- sort(unique(c(grid, range(values, na.rm = TRUE))))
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

# As predict() gives them: a matrix, or an array with the classes last.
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
