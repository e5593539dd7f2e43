# A response that is an exact function of its inputs, as a simulator's is.

# A fixed nugget of at most this size says that there is no noise.
tiny_nugget <- 1e-6

# Two outputs are the same within this share of their range. A fit may miss a run by this share of their sd.
same_output <- 1e-8
tolerated_miss <- 0.02

# Whether the `control` says so. It stops where the `problem` or the rest of the control says otherwise.
is_exact_response <- function(problem, control, select) {
  last <- length(control$start_parms)
  fixed_nugget <- if (last %in% control$fixed_parms) control$start_parms[[last]]
  conflicts <- c(
    "a family other than the Gaussian" = !is_gaussian(problem), "the paper's preset" = control$preset == "paper",
    "`weights`, which scale the noise" = !is.null(problem$weights), "bar terms or gp()" = has_bars_or_gp(problem),
    "a model without candidates" = problem$covariates$d == 0 || control$max_selected == 0,
    "a fixed nugget above 1e-6" = isTRUE(fixed_nugget > tiny_nugget), "`robust = TRUE`" = isTRUE(control$robust),
    "`trees = TRUE`" = isTRUE(control$trees), "`varying_noise = TRUE`" = isTRUE(control$varying_noise)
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

check_added_runs <- function(grown) {
  if (!is.null(grown$weights)) abort("`weights` cannot go with a fit that has no noise. Leave them out.")
  table <- grown$every_column$table
  # Runs may differ in a column that the fit has not kept.
  if (is.null(table) && length(grown$selected) == grown$description$d) table <- training_table(grown)
  if (is.null(table)) return()
  labels <- grown$row_names %||% padded_positions(grown)
  check_repeated_inputs(grown, function(column, at) table[at, column], ncol(table), labels)
}

# `data` has `y`, `X` and any `offset`, and `column_at(column, rows)` reads one of its `width` candidates. Only the rows
# that are still tied are read, so the first columns usually settle it.
check_repeated_inputs <- function(data, column_at, width, labels) {
  tied <- seq_along(data$y)
  firsts <- rep(1, length(tied))
  for (column in seq_len(width + ncol(data$X))) {
    values <- c(if (column <= width) column_at(column, tied) else data$X[tied, column - width])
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

# The chosen columns may fail to tell the runs apart, as under a penalty or `max_selected`.
warn_of_missed_runs <- function(fit) {
  if (!isTRUE(fit$is_exact)) return()
  at <- probed(length(fit$y), 300)
  predicted <- estimates(fit, forecast(fit, some_rows(training_rows(fit), at), variances = "means"))$mean
  miss <- max(abs(predicted - fit$y[at])) / sd(fit$y)
  if (miss > tolerated_miss) {
    warn(
      "The fit should pass through every run, but misses one by ", signif(miss, 2), " sd, as its columns hardly tell ",
      "some runs apart. Name further inputs in `keep`, use `select = FALSE`, or allow noise."
    )
  }
}
