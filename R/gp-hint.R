# Gives a hint if a model without gp() terms seems to have rows that are correlated in time or space. Any two series
# that wander are correlated by chance, so a selected column may then only resemble the response.
#
# The test is a variogram of ranks at two distances. Values are "alike" if they differ much less between a row and its
# nearest neighbour than between a row and a farther neighbour. Rows that are merely sorted differ about equally at both
# distances, in every column but the one that they are sorted by.
#
# Neighbours are sought in up to three "ways": in the order of the rows, along a date, and in space. A way is a list of:
#
# * `rows`: the rows of the problem that are examined;
# * `own`, `near` and `far`: positions in `rows` of each compared row, its nearest neighbour and its farther neighbour;
# * `is_ordered`: whether the rows form a sequence;
# * `columns`: the candidates that define the neighbours, and are therefore not tested;
# * `words` and `term`: how the hint describes the neighbours, and the gp() term that it suggests.

# The farther neighbour is the one of this rank.
far_neighbor <- 15

# The test needs at least this many distinct places or times. A site or a date that repeats counts once.
least_places <- 3 * far_neighbor

# At most this many rows are examined along a sequence, and in space, where all pairwise distances are computed.
checked_in_order <- 3000
checked_in_space <- 800

# A column counts as alike if its likeness() exceeds `alike_column`. Noise lowers the likeness of a response, so a
# response need only exceed the smaller `alike_response`, and also `alike_standard_errors` / sqrt(rows).
alike_column <- 0.5
alike_response <- 0.2
alike_standard_errors <- 4

# Gives the hint for the first way in which it applies. `chosen` are the numbers of the selected candidates, of which
# the first 20 that are not factors are tested. A problem that consists of a lazy table's cells is skipped, since cells
# have no order of their own.
hint_at_dependence <- function(problem, chosen) {
  covariates <- problem$covariates
  chosen <- utils::head(Filter(function(column) !is_factor_coding(covariates$codings[[column]]), chosen), 20)
  if (length(c(problem$fields, problem$cell_squares)) || length(chosen) == 0 || length(problem$y) < least_places) {
    return()
  }
  for (way in c(list(in_row_order(problem)), in_time(problem), in_space(problem))) {
    alike <- alike_columns(problem, setdiff(chosen, way$columns), way)
    if (length(alike)) {
      return(inform(
        "`", problem$response, "` or its errors are alike in ", way$words, ". The same holds for ",
        listed(column_names(covariates$names[alike], alike), most = 3), ", which can then seem to matter by chance. ",
        "To judge them against correlated errors, add ", way$term, " to the formula.", class = "vgpr_dependence"
      ))
    }
  }
}

# Returns those of the candidate `columns` that are alike in one `way`, provided that the response is alike too.
# Otherwise it returns NULL.
#
# The response also counts as alike if its residuals from a linear regression on the remaining `columns` are. The
# columns that are alike stay out of that regression, since they could absorb a pattern that they only resemble.
alike_columns <- function(problem, columns, way) {
  values <- read_columns(problem$covariates, columns, problem$rows[way$rows])
  # A bar term already models what the rows of a group share, so likeness() removes the groups' means.
  groups <- if (length(problem$bars)) problem$bars[[1]]$codes[way$rows]
  is_series <- function(column) !is_by_design(column, way) && likeness(column, way, groups) > alike_column
  are_series <- vapply(column_list(values), is_series, NA)
  y <- problem$y[way$rows]
  if (!any(are_series) || is_sorted(y, way)) return(NULL)
  others <- values[, !are_series & colSums(is.na(values)) == 0, drop = FALSE]
  errors <- qr.resid(qr(cbind(1, others)), as.double(y))
  least <- max(alike_response, alike_standard_errors / sqrt(length(y)))
  if (max(likeness(y, way, groups), likeness(errors, way, groups)) > least) columns[are_series]
}

# The differences between each row's nearest neighbour and the row itself, rounded so that equal steps compare equal.
steps_of <- function(values, way) stats::na.omit(signif(values[way$near] - values[way$own], 6))

# Whether at least nine in ten of the nonzero steps have the same sign, as in values that are sorted, even if only
# within groups.
is_sorted <- function(values, way) {
  signs <- sign(steps_of(values, way))
  way$is_ordered && abs(sum(signs)) >= 0.8 * sum(abs(signs))
}

# Whether a column is sorted, or mostly moves by one fixed step as in a grid. Such a column is alike by design, and is
# no random series.
is_by_design <- function(values, way) {
  steps <- steps_of(values, way)
  is_sorted(values, way) || max(tabulate(match(steps, steps))) > length(steps) / 2
}

# Returns 1 - near / far, or 0 if that is negative. `near` and `far` are the mean squared differences of the ranks of
# `values` between rows and their nearest and farther neighbours. Independent values give about 0, and a smooth series
# nearly 1. With `groups`, the values are first centred within each group.
likeness <- function(values, way, groups) {
  ranks <- rank(if (is.null(groups)) values else values - ave(values, groups), "keep")
  gap <- function(others) mean((ranks[others] - ranks[way$own])^2, na.rm = TRUE)
  max(1 - gap(way$near) / gap(way$far), 0, na.rm = TRUE)
}

# Returns the way in which neighbours follow each other in the sequence `rows`.
in_order_of <- function(rows, words, term, columns = integer()) {
  rows <- utils::head(rows, checked_in_order)
  own <- seq_len(length(rows) - far_neighbor)
  list(
    rows = rows, own = own, near = own + 1, far = own + far_neighbor, is_ordered = TRUE, words = words, term = term,
    columns = columns
  )
}

# Returns the way that takes the rows in the order of the data.
in_row_order <- function(problem) {
  by <- if (has_bars(problem)) paste0(" or gp(time, by = ", problem$bars[[1]]$name, ")")
  term <- paste0("gp(time)", by, ", with the column that orders the rows,")
  in_order_of(seq_along(problem$y), "neighbouring rows", term)
}

# Returns a list of one way, along the first candidate that is a date or a time. The list is empty if there is no such
# candidate, or it has too few distinct values.
in_time <- function(problem) {
  covariates <- problem$covariates
  column <- Position(function(coding) isTRUE(coding$kind %in% c("date", "time")), covariates$codings)
  if (is.na(column)) return(list())
  name <- column_names(covariates$names[column], column)
  times <- c(read_columns(covariates, column, problem$rows))
  rows <- order(times)[!duplicated(sort(times, na.last = TRUE))]
  if (length(rows) < least_places) return(list())
  list(in_order_of(rows, "rows that are near in time", paste0("gp(", name, ")"), column))
}

# Returns a list of one way, in the plane of two candidates whose names suggest coordinates. The list is empty if there
# is no such pair, or it has too few distinct places.
in_space <- function(problem) {
  names <- problem$covariates$names
  of_sf <- c("geometryX", "geometryY")
  # The first two pairs of names, X and Y in either case, are too often used for other things.
  pair <- Find(function(pair) all(pair %in% names), c(coordinate_names[-(1:2)], list(of_sf)))
  if (is.null(pair)) return(list())
  places_of <- function(rows) read_columns(problem$covariates, match(pair, names), problem$rows[rows])
  rows <- spaced_rows(length(problem$y), 10 * checked_in_space)
  rows <- rows[!duplicated(places_of(rows))]
  if (length(rows) < least_places) return(list())
  rows <- rows[spaced_rows(length(rows), checked_in_space)]
  apart <- as.matrix(stats::dist(places_of(rows)))
  # Column j of `ranked` lists the other rows by their distance from row j.
  ranked <- apply(apart + diag(Inf, length(rows)), 1, order)
  list(list(
    rows = rows, own = seq_along(rows), near = ranked[1, ], far = ranked[far_neighbor, ], is_ordered = FALSE,
    words = "rows that are near in space", columns = match(pair, names),
    term = paste0("gp(", if (identical(pair, of_sf)) "geometry" else toString(pair), ")")
  ))
}
