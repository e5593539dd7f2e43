# The typical row, at which slices and maps hold all that they do not vary. explain-rows.R describes `rows`.

# Returns a typical row for each row of `values`, a matrix with the encoded values of each of the `covariates`. All else
# is typical of `rows`.
typical_rows_at <- function(fit, rows, covariates, values) {
  rows <- typical_population(fit, rows)
  # Returns the rows numbered `at` of `rows`, with the covariates set to the rows numbered `k` of `values`.
  set_covariates <- function(rows, at, k) {
    moved <- some_rows(rows, at)
    for (j in seq_along(covariates)) moved <- covariates[[j]]$set(moved, seq_along(at), values[k, j])
    moved
  }
  typical <- set_covariates(typical_row(fit, rows), rep(1, nrow(values)), seq_len(nrow(values)))
  # The mean of an interaction is not the interaction of the means, so it must be averaged after the covariates are set.
  if (is.list(fit$mean_recipe) && any(attr(fit$mean_recipe$terms, "order") > 1)) {
    typical$X[] <- mean_designs(fit$mean_recipe, rows, set_covariates, values)
  }
  typical
}

# Returns the mean of the `rows`' designs at each row of `values`. typical_rows_at() defines `set_covariates`.
#
# Setting all the rows to all the values would be slow. But a column of the design is a function of the covariates times
# a function of a row's other variables, so its mean is a multiple of the first function. The means are therefore taken
# at only a few of the values, the knots, and are interpolated exactly in a basis of those functions.
mean_designs <- function(recipe, rows, set_covariates, values) {
  # A term's functions show in any row in which the term is not zero. The values themselves serve where there is none.
  functions_in_term <- function(columns) {
    largest <- which.max(rowSums(abs(rows$X[, columns, drop = FALSE])))
    set_covariates(rows, rep(largest, nrow(values)), seq_len(nrow(values)))$X[, columns, drop = FALSE]
  }
  columns_by_term <- split(seq_len(ncol(rows$X)), terms_of_columns(recipe))
  functions <- do.call(cbind, c(list(values), lapply(columns_by_term, functions_in_term)))
  decomposed <- qr(cbind(1, scale(functions[, varying_columns(functions), drop = FALSE])), tol = 1e-10)
  basis <- qr.Q(decomposed)[, seq_len(decomposed$rank), drop = FALSE]
  # Pivoting chooses knots at which the basis is far from singular.
  knots <- qr(t(basis), LAPACK = TRUE)$pivot[seq_len(ncol(basis))]
  means <- lapply(knots, function(knot) colMeans(set_covariates(rows, seq_len(nrow(rows$X)), knot)$X))
  product(basis, solve(basis[knots, , drop = FALSE], do.call(rbind, means)))
}

# Returns those of the `rows` that a typical row is to represent. A row that stands for many is repeated. With strata,
# only the commonest stratum is kept, since its baseline hazard goes with its own rows' design.
typical_population <- function(fit, rows) {
  if (!is.null(row_counts(fit))) rows <- some_rows(rows, representative_rows(fit, max(length(fit$y), 1e4)))
  if (length(fit$strata)) some_rows(rows, which(rows$strata == which.max(tabulate(rows$strata)))) else rows
}

# Returns one row that is typical of `rows`. Each covariate is at its median or, if it is an unordered factor, at its
# commonest level. `X` and the offset are at their means. The row has a central place for any gp() term, and the one
# stratum that the `rows` have.
typical_row <- function(fit, rows) {
  typical_value <- function(values, coding) {
    if (is_factor_coding(coding)) return(which.max(tabulate(values)))
    quantile(values, 0.5, na.rm = TRUE, names = FALSE, type = 1)
  }
  typical_values <- function(table, codings) as.double(unlist(Map(typical_value, column_list(table), codings)))
  row <- list(
    table = t(typical_values(rows$table, fit$description$codings)),
    X = t(colMeans(rows$X)),
    offset = mean(rows$offset %||% 0),
    places = if (length(fit$fields)) central_place(fit),
    strata = rows$strata[1]
  )
  if (length(fit$refined$stack$others)) {
    others <- if (length(rows$others$source)) do.call(cbind, rows$others$source) else fit$refined$stack$others
    if (length(rows$others$rows)) others <- others[rows$others$rows, , drop = FALSE]
    row$others <- given_others(as.list(typical_values(others, fit$refined$others$codings)))
  }
  row
}
