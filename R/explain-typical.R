# The typical row, at which slices and maps hold all that they do not vary. explain-rows.R describes `rows`.

# Returns a typical row for each row of `values`, a matrix with the encoded values of each of the `covariates`. All else
# is typical of `rows`.
typical_rows_at <- function(fit, rows, covariates, values) {
  rows <- typical_population(fit, rows)
  at_values <- function(row) {
    moved <- some_rows(row, rep(1, nrow(values)))
    for (k in seq_along(covariates)) moved <- covariates[[k]]$set(moved, seq_len(nrow(values)), values[, k])
    moved
  }
  row <- typical_row(fit, rows)
  typical <- at_values(row)
  changed_columns <- which(rowSums(t(typical$X) != drop(row$X)) > 0)
  cells <- crossed_categories(fit$mean_recipe, rows, changed_columns)
  if (is.null(cells)) return(typical)
  # In the mean design a factor lies between its levels, so its interaction with a covariate cannot be made again from
  # it. The covariates are therefore set in the mean design of each cell of levels, and the cells are averaged after.
  sizes <- tabulate(cells)
  designs <- rowsum(rows$X, cells) / sizes
  typical$X[] <- 0
  for (cell in seq_along(sizes)) {
    row$X[] <- designs[cell, ]
    typical$X <- typical$X + sizes[cell] / sum(sizes) * at_values(row)$X
  }
  typical
}

# Numbers the `rows` by their combination of the categorical variables in those interactions of `X` that have some of
# the design's `columns`. Returns NULL if there is no such variable. explain-linear-mean.R describes the `recipe`.
crossed_categories <- function(recipe, rows, columns) {
  if (!is.list(recipe) || length(columns) == 0) return(NULL)
  interactions <- intersect(terms_of_columns(recipe)[columns], which(attr(recipe$terms, "order") > 1))
  is_crossed <- rowSums(attr(recipe$terms, "factors")[, interactions, drop = FALSE]) > 0
  is_category <- !vapply(blank_mean_frame(recipe, 1), is.numeric, NA)
  if (!any(is_crossed & is_category)) return(NULL)
  codes <- lapply(read_mean_frame(recipe, rows)[is_crossed & is_category], as.integer)
  combinations <- do.call(paste, unname(codes))
  match(combinations, unique(combinations))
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
