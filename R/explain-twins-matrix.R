# Varies a covariate in a linear mean `X` that was given as a matrix. explain-twins.R says what twins and movers are.
#
# A matrix does not record how its columns were made, so twins are recognised by their values. A column moves if it is
# exactly a polynomial in the covariate, or the product of such a column and another. Any further column that seems to
# be made from the covariate is held, with a warning.

# A covariate seems to determine a column if it leaves at most this share of the variance of its ranks unexplained.
undetermined_share <- 0.05

# The share may be larger if the covariate's values repeat, and each always comes with the same value of the column.
# That alone proves nothing, since it is true of any two properties of clusters, for which the share is near one.
undetermined_share_of_repeats <- 0.5

# A number with at most this many distinct values is too coarse for that test, and is treated as a category.
few_twin_values <- 12

# Returns the `covariate` joined to its twins among the columns of `fit$X`, if it has any.
with_matrix_twin <- function(covariate, fit) {
  if (ncol(fit$X) == 0 || identical(fit$mean_recipe, "intercept")) return(covariate)
  seen <- covariate$values()
  known <- which(!is.na(seen))
  powers <- twin_powers(seen[known])
  if (is.null(powers)) return(covariate)
  # A sample of rows rules out most columns cheaply. The rows of the extremes make the covariate vary in it.
  sampled <- union(rows_to_check(seen), c(which.min(seen), which.max(seen)))
  sampled_design <- fit$X[sampled, , drop = FALSE]
  varying <- varying_columns(sampled_design)
  columns <- varying[are_spanned(sampled_design[, varying, drop = FALSE], powers(seen[sampled]))]
  if (length(columns)) columns <- columns[are_spanned(fit$X[known, columns, drop = FALSE], powers(seen[known]))]
  products <- if (length(columns)) product_columns(fit$X, columns)
  held <- setdiff(varying, c(columns, field_of(products, "column")))
  if (any(held %in% columns_seemingly_made_from(seen[sampled], covariate$coding, sampled_design))) {
    covariate$held <- paste0(
      "`", covariate$label, "` seems to determine a column of the matrix `X`, which is held fixed as it varies. ",
      "If the column is made from it, its effect is wrong: give `X` as a formula."
    )
  }
  if (length(columns) == 0) return(covariate)
  coefficients <- qr.coef(qr(powers(seen[known])), fit$X[known, columns, drop = FALSE])
  coefficients[is.na(coefficients)] <- 0
  followed_by(covariate, function(rows, values) {
    moved <- which(!is.na(values))
    rows$X[moved, columns] <- product(powers(values[moved]), coefficients)
    for (own in products) rows$X[, own$column] <- rows$X[, own$twin] * rows$X[, own$partner]
    rows
  })
}

# Returns a function that gives the matrix of powers of a covariate's values, up to the third. `seen` are the known
# training values. Returns NULL if they are too few to recognise a twin by.
twin_powers <- function(seen) {
  distinct_count <- length(unique(seen))
  # Some polynomial of degree k - 1 passes through any k points, and says nothing of the values between them. So the
  # degree is lower than that, except for the line through two values. Each power also needs four rows.
  degree <- min(3, if (distinct_count == 2) 1 else distinct_count - 2, length(seen) %/% 4)
  if (degree < 1) return(NULL)
  ends <- range(seen)
  function(values) outer((values - mean(ends)) / diff(ends), 0:degree, `^`)
}

# Returns, for each column of `design`, whether it is a linear combination of the columns of `basis`. The errors may be
# 1e-8 of the column's spread, plus 1e-14 of its size for the rounding of a column that lies far from zero.
are_spanned <- function(design, basis) {
  squared_errors <- colSums(qr.resid(qr(basis), design)^2)
  squared_errors <= 1e-16 * colSums(scale(design, scale = FALSE)^2) + 1e-28 * colSums(design^2)
}

# Returns the numbers of the columns of `design` that seem to be made from a covariate with these `values` and this
# `coding`. Such a column is a function of the covariate, or is one wherever it is not zero, as the slope within one
# group is, or is the covariate times another column.
columns_seemingly_made_from <- function(values, coding, design) {
  is_determined <- function(column) {
    is_nonzero <- column != 0
    seems_to_determine(values, coding, column) || seems_to_determine(values[is_nonzero], coding, column[is_nonzero])
  }
  products <- product_columns(cbind(design, values), twins = ncol(design) + 1)
  union(which(vapply(column_list(design), is_determined, NA)), field_of(products, "column"))
}

# Returns whether a `column` varies, and looks like a function of a covariate that has these `values` and this `coding`.
seems_to_determine <- function(values, coding, column) {
  if (all(column == column[1])) return(FALSE)
  distinct_count <- length(unique(values))
  repeats_agree <- length(values) >= 2 * distinct_count && is_within(values, column)
  if (has_categories(coding) || distinct_count <= few_twin_values) return(repeats_agree)
  # Half the mean squared difference between neighbours in the covariate estimates the variance that it leaves
  # unexplained (von Neumann 1941). Repeated pairs count once, or any two columns of clusters would pass.
  by_value <- order(values, column)
  is_new <- c(TRUE, diff(values[by_value]) != 0 | diff(column[by_value]) != 0)
  ranks <- rank(column[by_value][is_new])
  mean(diff(ranks)^2) / 2 <= var(ranks) * if (repeats_agree) undetermined_share_of_repeats else undetermined_share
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
      if (any(field_of(found, "partner") == own$column & field_of(found, "column") == own$partner)) next
      if (isTRUE(all.equal(design[, own$column], design[, twin] * design[, own$partner]))) found <- c(found, list(own))
    }
  }
  found
}
