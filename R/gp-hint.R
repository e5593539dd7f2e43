# Notices a model without gp() whose rows are not independent. Any two series that wander are correlated by chance, so
# there a chosen column may only resemble the response.
#
# Values are *alike* if they differ much less between a row and its nearest neighbour than between a row and a farther
# one. Rows that are merely sorted differ about equally at both distances, in all but what they are sorted by.

# The farther neighbour's rank, and the rows that are looked at. One row stands for a site or a date that repeats.
far_neighbor <- 15
least_places <- 3 * far_neighbor
checked_in_order <- 3000
checked_in_space <- 800

# A column is alike if near rows differ by this share less than farther ones. Noise hides that in a response, which
# needs a smaller share, though at least so many standard errors.
alike_column <- 0.5
alike_response <- 0.2
alike_standard_errors <- 4

# `chosen` are the numbers of some of the problem's candidates. The cells of a lazy table have no order of their own.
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
        "`", problem$response, "` or its errors are alike in ", way$words, ", and so is ",
        listed(column_names(covariates$names[alike], alike), most = 3), ". Such columns can seem to matter by chance. ",
        "To judge them against correlated errors, add ", way$term, " to the formula.", class = "vgpr_dependence"
      ))
    }
  }
}

# Those of some `columns` that are alike in one `way`, if the response is too, or what the other columns' lines leave of
# it. Its errors beside all the columns would not do, since a series can take up what it only resembles.
alike_columns <- function(problem, columns, way) {
  values <- read_columns(problem$covariates, columns, problem$rows[way$rows])
  # What the rows of a group share is the business of its bar term.
  groups <- if (length(problem$bars)) problem$bars[[1]]$codes[way$rows]
  is_series <- function(own) !is_by_design(own, way) && likeness(own, way, groups) > alike_column
  are_series <- vapply(column_list(values), is_series, NA)
  y <- problem$y[way$rows]
  if (!any(are_series) || is_sorted(y, way)) return(NULL)
  others <- values[, !are_series & colSums(is.na(values)) == 0, drop = FALSE]
  errors <- qr.resid(qr(cbind(1, others)), as.double(y))
  least <- max(alike_response, alike_standard_errors / sqrt(length(y)))
  if (max(likeness(y, way, groups), likeness(errors, way, groups)) > least) columns[are_series]
}

steps_of <- function(values, way) stats::na.omit(signif(values[way$near] - values[way$own], 6))

# Whether nearly all steps go one way, as they do in values that are sorted, even within groups.
is_sorted <- function(values, way) {
  signs <- sign(steps_of(values, way))
  way$is_ordered && abs(sum(signs)) >= 0.8 * sum(abs(signs))
}

# A column that is sorted, or mostly moves by one step as in a grid, is no series.
is_by_design <- function(values, way) {
  steps <- steps_of(values, way)
  is_sorted(values, way) || max(tabulate(match(steps, steps))) > length(steps) / 2
}

# The share by which the squared differences of ranks are smaller between near rows than between farther ones.
likeness <- function(values, way, groups) {
  ranks <- rank(if (is.null(groups)) values else values - ave(values, groups), "keep")
  gap <- function(others) mean((ranks[others] - ranks[way$own])^2, na.rm = TRUE)
  max(1 - gap(way$near) / gap(way$far), 0, na.rm = TRUE)
}

# A way to find neighbours has some `rows` of the problem. Each of its `own` among those has a `near` and a `far` one.
in_order_of <- function(rows, words, term, columns = integer()) {
  rows <- utils::head(rows, checked_in_order)
  own <- seq_len(length(rows) - far_neighbor)
  list(
    rows = rows, own = own, near = own + 1, far = own + far_neighbor, is_ordered = TRUE, words = words, term = term,
    columns = columns
  )
}

in_row_order <- function(problem) {
  by <- if (has_bars(problem)) paste0(" or gp(time, by = ", problem$bars[[1]]$name, ")")
  term <- paste0("gp(time)", by, ", with the column that orders the rows,")
  in_order_of(seq_along(problem$y), "neighbouring rows", term)
}

# Along the first candidate that is a date or a time.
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

# In a pair of candidates that are named as coordinates are. Plain x and y name too much else.
in_space <- function(problem) {
  names <- problem$covariates$names
  of_sf <- c("geometryX", "geometryY")
  pair <- Find(function(pair) all(pair %in% names), c(coordinate_names[-(1:2)], list(of_sf)))
  if (is.null(pair)) return(list())
  places_of <- function(rows) read_columns(problem$covariates, match(pair, names), problem$rows[rows])
  rows <- probed(length(problem$y), 10 * checked_in_space)
  rows <- rows[!duplicated(places_of(rows))]
  if (length(rows) < least_places) return(list())
  rows <- rows[probed(length(rows), checked_in_space)]
  apart <- as.matrix(stats::dist(places_of(rows)))
  ranked <- apply(apart + diag(Inf, length(rows)), 1, order)
  list(list(
    rows = rows, own = seq_along(rows), near = ranked[1, ], far = ranked[far_neighbor, ], is_ordered = FALSE,
    words = "rows that are near in space", columns = match(pair, names),
    term = paste0("gp(", if (identical(pair, of_sf)) "geometry" else toString(pair), ")")
  ))
}
