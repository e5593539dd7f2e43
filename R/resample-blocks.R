# The folds of vgpr_cv() for `leave_out = "blocks"` and "future". Random rows have near neighbours in the training data,
# and so flatter a fit with gp() terms. These folds test it away from its data instead.
#
# The `problem` holds the checked data. A field is one of its gp() terms (see gp-terms.R), and the field's coordinates
# are the columns `field$at` of `problem$places`.

# Returns the field along which rows are left out. Blocks use the field with the most columns. The future needs a field
# of one column, and takes the one that looks most like time. Ties go to the first field.
blocked_field <- function(problem, leave_out) {
  is_future <- leave_out == "future"
  fields <- Filter(function(field) !is_future || length(field$at) == 1, problem$fields)
  if (length(fields) == 0) {
    example <- if (is_future) "of one column, such as gp(day)" else "such as gp(east, north)"
    abort("`leave_out = \"", leave_out, "\"` needs a term ", example, ". Add one, or label the `folds`.")
  }
  if (length(problem$groups)) abort("`leave_out` would split `groups`. Use a bar term, or leave out rows.")
  # A column of dates or times is the best sign of time. The next best is a term with a `period` whose data span more
  # than one cycle (`drifts`), or a term with a `by` (`bar`), which gives each group its own curve.
  likeness_to_time <- function(field) 2 * (field$kinds != "number") + (isTRUE(field$drifts) || length(field$bar) > 0)
  column_count <- function(field) length(field$at)
  preferences <- vapply(fields, if (is_future) likeness_to_time else column_count, 1)
  fields[[which.max(preferences)]]
}

# Returns the number of each row's block, among at most `count` blocks of about equally many rows. The rows are split in
# two again and again, as in a k-d tree, along the axis on which they spread most. Rows at one place stay together.
block_labels <- function(problem, count) {
  field <- blocked_field(problem, "blocks")
  places <- problem$places[, field$at, drop = FALSE]
  axes <- if (field$sphere) field_axes(field, places) else scale(places)
  # Returns labels for `count` blocks of these `rows`, numbered from `first`.
  bisect <- function(rows, count, first) {
    if (count == 1 || length(rows) < 2) return(rep(first, length(rows)))
    widest <- which.max(apply(axes[rows, , drop = FALSE], 2, sd))
    values <- axes[rows, widest]
    low_count <- count %/% 2
    is_low <- values <= quantile(values, low_count / count, type = 1)
    labels <- numeric(length(rows))
    labels[is_low] <- bisect(rows[is_low], low_count, first)
    labels[!is_low] <- bisect(rows[!is_low], count - low_count, first + low_count)
    labels
  }
  labels <- bisect(seq_along(problem$y), count, 1)
  if (all(labels == labels[1])) abort("`", field$label, "` has too few places for blocks. Leave out rows instead.")
  match(labels, sort(unique(labels)))
}

row_times <- function(problem) problem$places[, blocked_field(problem, "future")$at]

# Cuts the later half of the rows into at most `count` periods, and returns the number of each row's period. The earlier
# half serves only for training, and gets NA.
period_labels <- function(problem, count) {
  times <- row_times(problem)
  ends <- unique(quantile(times, seq(0.5, 1, length.out = count + 1), names = FALSE, type = 1))
  if (length(ends) < 2) abort("`leave_out = \"future\"` finds no time after the median one. Leave out rows instead.")
  periods <- findInterval(times, ends, left.open = TRUE)
  replace(periods, periods == 0, NA)
}

# Returns an index of the observations from which those `held_out` are predicted. They are all the others or, for
# `leave_out = "future"`, only the earlier ones.
training_observations <- function(problem, held_out, leave_out) {
  if (leave_out != "future") return(-held_out)
  times <- row_times(problem)
  which(times < min(times[held_out]))
}
