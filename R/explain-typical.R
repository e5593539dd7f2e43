# The typical row, at which slices and maps hold all that they do not vary. explain-rows.R describes `rows`.

# The rows over which designs are averaged hold about this many numbers, counted over all the points of a slice or map.
averaged_design_numbers <- 2e6

# Returns a typical row for each row of `values`, a matrix with the encoded values of each of the `covariates`. All else
# is typical of `rows`.
typical_rows_at <- function(fit, rows, covariates, values) {
  rows <- typical_population(fit, rows)
  # Returns the rows numbered `at` of `from`, repeated for each of the `points` with the covariates set to its values.
  at_points <- function(from, at, points) {
    moved <- some_rows(from, rep(at, length(points)))
    for (k in seq_along(covariates)) {
      moved <- covariates[[k]]$set(moved, seq_len(nrow(moved$X)), rep(values[points, k], each = length(at)))
    }
    moved
  }
  points <- seq_len(nrow(values))
  row <- typical_row(fit, rows)
  typical <- at_points(row, 1, points)
  if (isTRUE(all(t(typical$X) == drop(row$X)))) return(typical)
  # The covariates enter `X`. The mean design is that of no real row, since a factor lies between its levels there, so
  # an interaction cannot be made again from it. The covariates are therefore set first, and the designs averaged after.
  mean_designs <- function(points, most) {
    at <- spaced_rows(nrow(rows$X), most)
    rowsum(at_points(rows, at, points)$X, gl(length(points), length(at))) / length(at)
  }
  # Many points can each afford few rows. The error of those rows is found at one point, and taken from all.
  many <- averaged_design_numbers %/% (ncol(rows$X) + ncol(rows$table))
  few <- max(many %/% length(points), 10)
  middle <- which.min(rowSums(scale(values)^2, na.rm = TRUE))
  error <- mean_designs(middle, few) - mean_designs(middle, many)
  typical$X[] <- sweep(mean_designs(points, few), 2, error)
  typical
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
