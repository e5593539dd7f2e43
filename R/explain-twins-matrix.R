# Varies a covariate in a linear mean `X` that was given as a matrix. explain-twins.R says what twins and movers are.
#
# A matrix does not record how its columns were made, so twins are recognised by their values. A column moves if it is
# exactly a function of a simple form: a polynomial in a number, or any function of a category. So does the product of
# such a column and another. If the covariate determines some further column, then all are held, since moving only some
# columns of one curve can be far more wrong than moving none.

# A covariate counts as determining a column if it leaves at most this share of the variance of the column's ranks.
undetermined_share <- 0.05

# A category's twins move only if it has at most this many levels, since the basis has a column for each.
most_twin_levels <- 50

# Returns the `covariate` joined to its twins among the columns of `fit$X`, if it has any.
with_matrix_twin <- function(covariate, fit) {
  if (length(varying_columns(fit$X)) == 0) return(covariate)
  seen <- covariate$values()
  known <- which(!is.na(seen))
  basis <- twin_basis(seen[known], covariate$coding)
  if (is.null(basis)) return(covariate)
  # The rows of the two extremes make sure that the covariate varies in the sample.
  sampled <- union(known[spaced_rows(length(known), checked_twin_rows)], c(which.min(seen), which.max(seen)))
  columns <- which(are_spanned(fit$X[sampled, , drop = FALSE], basis(seen[sampled])))
  columns <- columns[varying_columns(fit$X[known, columns, drop = FALSE])]
  if (length(columns)) columns <- columns[are_spanned(fit$X[known, columns, drop = FALSE], basis(seen[known]))]
  products <- product_columns(fit$X, columns)
  others <- setdiff(varying_columns(fit$X[sampled, , drop = FALSE]), c(columns, field_of(products, "column")))
  if (any(vapply(others, function(j) determines(seen[sampled], fit$X[sampled, j]), NA))) {
    return(replace(covariate, "held", paste0(
      "`", covariate$label, "` all but determines a column of the matrix `X`, which is held fixed as it varies. ",
      "If the column is made from it, give `X` as a formula for the whole effect."
    )))
  }
  if (length(columns) == 0) return(covariate)
  coefficients <- qr.coef(qr(basis(seen[known])), fit$X[known, columns, drop = FALSE])
  coefficients[is.na(coefficients)] <- 0
  followed_by(covariate, function(rows, values) {
    moved <- which(!is.na(values))
    rows$X[moved, columns] <- product(basis(values[moved]), coefficients)
    for (own in products) rows$X[, own$column] <- rows$X[, own$twin] * rows$X[, own$partner]
    rows
  })
}

# Returns a function of a covariate's encoded values, whose columns span the twins that can move. `seen` are the known
# training values. Returns NULL if they are too few to recognise a twin by, as any column would then be spanned.
twin_basis <- function(seen, coding) {
  distinct <- unique(seen)
  most_columns <- length(seen) %/% 4 + 1
  if (min(length(distinct), most_columns) < 2) return(NULL)
  if (has_categories(coding) && length(distinct) <= min(most_columns, most_twin_levels)) {
    return(function(values) outer(values, distinct, "==") + 0)
  }
  # Some polynomial of degree k - 1 passes through any k points, and says nothing of the values between them. So the
  # degree is lower than that, except for the line through two values.
  degree <- min(3, max(length(distinct) - 2, 1), most_columns - 1)
  ends <- range(distinct)
  function(values) outer((values - mean(ends)) / diff(ends), 0:degree, `^`)
}

# Returns, for each column of `design`, whether it is a linear combination of the columns of `basis`. The errors may be
# 1e-8 of the column's spread, plus 1e-14 of its size for the rounding of a column that lies far from zero.
are_spanned <- function(design, basis) {
  squared_errors <- colSums(qr.resid(qr(basis), design)^2)
  squared_errors <= 1e-16 * colSums(scale(design, scale = FALSE)^2) + 1e-28 * colSums(design^2)
}

# Returns whether a `column` is nearly a function of a covariate's `values`. Half the mean squared difference between
# rows that are neighbours in the covariate estimates the variance that it leaves (von Neumann 1941). Where most
# neighbours are tied, only those count.
determines <- function(values, column) {
  by_value <- order(values, scrambled(length(values)))
  ranks <- rank(column)
  differences <- diff(ranks[by_value])
  is_tied <- diff(values[by_value]) == 0
  if (mean(is_tied) > 0.5) differences <- differences[is_tied]
  mean(differences^2) / 2 <= undetermined_share * var(ranks)
}

# Finds the columns of `design` that are the product of one of the columns `twins` and of another column, as those of an
# interaction are. Returns a list with the numbers `column`, `twin` and `partner` of each.
product_columns <- function(design, twins) {
  others <- setdiff(varying_columns(design), twins)
  # Equal columns have equal sums under any weights, so only a few pairs need to be compared in full.
  weights <- 2 + fixed_jitter(nrow(design))
  sums <- colSums(weights * design[, others, drop = FALSE])
  found <- list()
  for (twin in twins) {
    sums_of_products <- colSums(weights * design[, twin] * design[, others, drop = FALSE])
    is_close <- abs(outer(sums, sums_of_products, "-")) <= 1e-9 * abs(sums) & outer(others, others, "!=")
    for (pair in asplit(which(is_close, arr.ind = TRUE), 1)) {
      own <- list(column = others[pair[1]], twin = twin, partner = others[pair[2]])
      # A twin of -1 and 1 makes each of two columns the product of the other. The earlier one counts as the partner.
      if (own$column %in% field_of(found, "partner")) next
      if (isTRUE(all.equal(design[, own$column], design[, twin] * design[, own$partner]))) found <- c(found, list(own))
    }
  }
  found
}
