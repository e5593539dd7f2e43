# Folds that test a fit with gp() terms away from its data: in blocks of space or time, or in the future.

# The field along which rows are left out. Blocks take the one of most columns. The future takes one of a single column:
# a date or a time if there is one, and else a column that also has a cycle or a `by`. Ties go to the first.
blocked_field <- function(problem, leave_out) {
  is_future <- leave_out == "future"
  fields <- Filter(function(field) !is_future || length(field$at) == 1, problem$fields)
  if (length(fields) == 0) {
    example <- if (is_future) "of one column, such as gp(day)" else "such as gp(east, north)"
    abort("`leave_out = \"", leave_out, "\"` needs a term ", example, ". Add one, or label the `folds`.")
  }
  if (length(problem$groups)) abort("`leave_out` would split `groups`. Use a bar term, or leave out rows.")
  is_timely <- function(field) 2 * (field$kinds != "number") + (isTRUE(field$drifts) || length(field$bar) > 0)
  fields[[which.max(vapply(fields, if (is_future) is_timely else function(field) length(field$at), 1))]]
}

# Each row's block. Every cut is along the widest axis, and keeps the rows of one place together.
block_labels <- function(problem, count) {
  field <- blocked_field(problem, "blocks")
  places <- problem$places[, field$at, drop = FALSE]
  axes <- if (field$sphere) field_axes(field, places) else scale(places)
  cut <- function(rows, count, first) {
    if (count == 1 || length(rows) < 2) return(rep(first, length(rows)))
    values <- axes[rows, which.max(apply(axes[rows, , drop = FALSE], 2, sd))]
    is_low <- values <= quantile(values, count %/% 2 / count, type = 1)
    labels <- numeric(length(rows))
    labels[is_low] <- cut(rows[is_low], count %/% 2, first)
    replace(labels, !is_low, cut(rows[!is_low], count - count %/% 2, first + count %/% 2))
  }
  labels <- cut(seq_along(problem$y), count, 1)
  if (all(labels == labels[1])) abort("`", field$label, "` has too few places for blocks. Leave out rows instead.")
  match(labels, sort(unique(labels)))
}

row_times <- function(problem) problem$places[, blocked_field(problem, "future")$at]

# The later half of the rows in at most `count` periods. The earlier half is in no fold.
period_labels <- function(problem, count) {
  times <- row_times(problem)
  ends <- unique(quantile(times, seq(0.5, 1, length.out = count + 1), names = FALSE, type = 1))
  if (length(ends) < 2) abort("`leave_out = \"future\"` finds no time after the median one. Leave out rows instead.")
  periods <- findInterval(times, ends, left.open = TRUE)
  replace(periods, periods == 0, NA)
}

# The rows that predict those `held_out`.
training_observations <- function(problem, held_out, leave_out) {
  if (leave_out != "future") return(-held_out)
  times <- row_times(problem)
  which(times < min(times[held_out]))
}
