# Checks for an "exact" response: one that is a function of its inputs without noise, as the output of a deterministic
# simulator is. Each row is then a "run" of the simulator, and the fit must interpolate the runs.
#
# Before the fit, this file decides whether the response is exact and whether the data agree with that. After the fit,
# it checks that the runs are indeed interpolated.

# A nugget that is fixed at this size or less declares that the response has no noise.
tiny_nugget <- 1e-6

# Two outputs count as equal if they differ by at most this share of the range of all outputs.
same_output <- 1e-8

# A fit may miss a run by this many standard deviations of the response before a warning is given.
tolerated_miss <- 0.02

# Returns whether the response is to be treated as exact. `control` can ask for that in two ways. `noise = FALSE` is
# explicit, so any conflicting choice is an error. A tiny fixed nugget implies it, but only in a fit that selects and
# has no conflicting choice.
is_exact_response <- function(problem, control, select) {
  last <- length(control$start_parms)
  fixed_nugget <- if (last %in% control$fixed_parms) control$start_parms[[last]]
  conflicts <- c(
    "a family other than the Gaussian" = !is_gaussian(problem),
    "the paper's preset" = control$preset == "paper",
    "`weights`, which scale the noise" = !is.null(problem$weights),
    "bar terms or gp()" = has_bars_or_gp(problem),
    "a model without candidates" = problem$covariates$d == 0 || control$max_selected == 0,
    "a fixed nugget above 1e-6" = isTRUE(fixed_nugget > tiny_nugget),
    "`robust = TRUE`" = isTRUE(control$robust),
    "`trees = TRUE`" = isTRUE(control$trees),
    "`varying_noise = TRUE`" = isTRUE(control$varying_noise)
  )
  if (isFALSE(control$noise) && any(conflicts)) {
    abort("`noise = FALSE` cannot go with ", names(which(conflicts))[1], ". Leave one of them out.")
  }
  is_exact <- isFALSE(control$noise) || (select && !is.null(fixed_nugget) && !any(conflicts))
  if (is_exact) {
    column_at <- function(column, at) read_columns(problem$covariates, column, problem$rows[at])
    check_repeated_inputs(problem, column_at, problem$covariates$d, problem$row_names %||% problem$rows)
  }
  is_exact
}

# Stops if the rows that vgpr_add() has appended to an exact fit, `grown`, contradict its being exact.
check_added_runs <- function(grown) {
  if (!is.null(grown$weights)) abort("`weights` cannot go with a fit that has no noise. Leave them out.")
  table <- grown$every_column$table
  # The check needs every candidate, since two runs may differ only in a column that was not selected.
  if (is.null(table) && length(grown$selected) == grown$description$d) table <- training_table(grown)
  if (is.null(table)) return()
  labels <- grown$row_names %||% padded_positions(grown)
  check_repeated_inputs(grown, function(column, at) table[at, column], ncol(table), labels)
}

# Stops if two rows have the same inputs but different outputs. `data` has `y`, `X` and any `offset`. The inputs are `X`
# and `width` candidates, of which `column_at(column, rows)` reads one. `labels` names the rows in the message.
#
# The columns are compared one at a time, and only in the rows that are still tied, so few columns are usually read.
check_repeated_inputs <- function(data, column_at, width, labels) {
  # `tied` holds the rows that equal another row in all columns so far, and `firsts` the first row that each equals.
  tied <- seq_along(data$y)
  firsts <- rep(1, length(tied))
  for (column in seq_len(width + ncol(data$X))) {
    values <- c(if (column <= width) column_at(column, tied) else data$X[tied, column - width])
    # A complex number packs the pair (set of tied rows, value) into one key that duplicated() and match() can hash.
    keys <- complex(real = firsts, imaginary = match(values, values))
    is_tied <- duplicated(keys) | duplicated(keys, fromLast = TRUE)
    firsts <- tied[match(keys, keys)][is_tied]
    tied <- tied[is_tied]
    if (length(tied) == 0) return()
  }
  outputs <- data$y - (data$offset %||% 0)
  at <- which(abs(outputs[tied] - outputs[firsts]) > same_output * diff(range(outputs)))[1]
  if (!is.na(at)) {
    abort(
      "Rows ", labels[firsts[at]], " and ", labels[tied[at]], " have repeated inputs but different outputs, so the ",
      "response has noise, or an input is missing. Add that input, or leave out `noise = FALSE` and any fixed nugget."
    )
  }
}

# Warns if an exact fit does not pass through its runs, of which at most 300 are tried. That happens when the selected
# columns cannot tell some runs apart, as under a large penalty or a small `max_selected`.
warn_of_missed_runs <- function(fit) {
  if (!isTRUE(fit$is_exact)) return()
  at <- spaced_rows(length(fit$y), 300)
  predicted <- estimates(fit, forecast(fit, some_rows(training_rows(fit), at), variances = "means"))$mean
  miss <- max(abs(predicted - fit$y[at])) / sd(fit$y)
  if (miss > tolerated_miss) {
    warn(
      "The fit should pass through every run, but misses one by ", signif(miss, 2), " sd, as its columns hardly tell ",
      "some runs apart. Name further inputs in `keep`, use `select = FALSE`, or allow noise."
    )
  }
}
