# Fits a "lazy" table: one that lives in a database or in files, and may be too large for memory (see lazy-table.R).
#
# A table that fits into memory is collected and fitted as usual. A larger one is fitted in two stages. The first stage
# selects covariates on a random sample of the rows, with all the columns. The second stage reads only the columns in
# use, and fits the model to all the rows if they now fit. Otherwise it uses cells that summarise all the rows (see
# lazy-cells.R) or, failing that, as large a sample as the memory allows.

# The number of rows that a fit can take within `options(vgpr.memory)` bytes, if they have this many `columns`. The fit
# is assumed to need `bytes_a_value` bytes for each value, and its other needs are counted as three further columns.
affordable_rows <- function(columns, bytes_a_value = 64) {
  memory <- check_between(getOption("vgpr.memory", 2^30), "options(vgpr.memory)", 1e5, Inf, closed = c(TRUE, TRUE))
  floor(memory / (bytes_a_value * (columns + 3)))
}

# The sample on which covariates are selected has at most this many rows.
most_selection_rows <- 2^17

# Inspects and samples the lazy table `data` in the evaluation `frame` of a method such as vgpr_fit.formula(). Returns a
# list of:
#
# * `table` and `columns`: the table reduced to the columns that the call can use, and their names;
# * `named`: the columns that are needed whatever is selected (see always_needed_columns());
# * `total`: the number of the table's rows;
# * `sample`: a data frame with a random sample of the rows, or with all of them if they are affordable.
lazy_source <- function(frame, formula) {
  table <- frame$data
  available <- asked(lazy_names(table))
  named <- intersect(available, always_needed_columns(frame, formula))
  columns <- if ("." %in% all.vars(formula)) available else intersect(available, c(named, all.vars(formula)))
  if (length(columns) == 0) abort("`data` has none of the columns of `formula`. Check the spelling.")
  table <- narrowed(table, columns)
  total <- lazy_count(table)
  if (total == 0) abort("`data` has no rows. Check the table and its filters.")
  size <- if (total <= affordable_rows(length(columns))) {
    total
  } else {
    min(affordable_rows(length(columns), bytes_a_value = 32), most_selection_rows)
  }
  sample <- lazy_sample(table, size, total)[columns]
  list(table = table, columns = columns, named = named, total = total, sample = sample)
}

# The names of the variables that a call uses other than as bare candidates: in the response, in terms that are
# expressions, and in `weights`, `offset`, `subset`, `X` and `groups`.
always_needed_columns <- function(frame, formula) {
  arguments <- lapply(c("weights", "offset", "subset"), function(name) eval(call("substitute", as.name(name)), frame))
  terms <- lapply(summands(formula[[3]]), `[[`, "side")
  expressions <- c(arguments, formula[[2]], Filter(Negate(is.name), terms), if (inherits(frame$X, "formula")) frame$X)
  c(unlist(lapply(expressions, all.vars)), if (length(frame$control$groups) == 1) frame$control$groups)
}

# Returns the sample of a lazy_source(), with a message if it is not the whole table. Functions that only select or
# resample, such as vgpr_path() and vgpr_cv(), work on this sample alone.
sampled_rows <- function(source) {
  if (nrow(source$sample) < source$total) {
    inform("Using a random ", big(nrow(source$sample)), " of the table's ", counted(source$total, "row"), ".")
  }
  source$sample
}

# Returns the fit for a call of vgpr_fit.formula() on a lazy table; see read_arguments() for `frame` and `caller`. A fit
# in two stages gets the field `table`, which says how many `rows` the table has, how many were `used`, and whether they
# were used `in_cells`.
fit_lazily <- function(frame, caller, silent) {
  source <- lazy_source(frame, as_formula(frame$formula, caller))
  # The dots replace arguments of the user's call. `squares` are the sums of squares within any cells.
  fit_to <- function(..., squares = NULL) {
    arguments <- read_arguments(frame, caller, list(...))
    arguments$problem$cell_squares <- squares[arguments$problem$rows]
    watched(fit_problem, arguments, silent)
  }
  if (nrow(source$sample) == source$total) return(fit_to(data = source$sample))
  first <- suppressMessages(fit_to(data = source$sample))

  # The second stage must keep the selected columns, and may add none.
  control <- as_control(frame$control)
  control["keep"] <- list(if (length(first$selected)) unname(first$selected))
  control$max_selected <- length(first$selected)
  terms <- c(first$description$terms, first$refined$others$terms)
  used <- intersect(source$columns, c(source$named, unlist(lapply(terms, all.vars))))
  most <- affordable_rows(length(used))
  has_subset <- !is.null(eval(quote(substitute(subset)), frame))
  cells <- if (source$total > most && !has_subset) {
    lazy_cells(source, first, most, isTRUE(control$background), frame$na.action)
  }
  in_cells <- !is.null(cells)
  rows <- cells$rows %||% lazy_sample(narrowed(source$table, used), most, source$total)[used]
  # The unused candidates become zeros, so that all columns keep their numbers. They share one vector in memory.
  rows[setdiff(source$columns, names(rows))] <- list(integer(nrow(rows)))
  # Transforming the response and finding outliers both need single rows, and not their means.
  if (in_cells) control[c("warp_response", "robust")] <- list(FALSE, FALSE)
  fit <- fit_to(data = rows[source$columns], control = control, weights = cells$counts, squares = cells$squares)

  # The cells' means are far less noisy than the rows that will be predicted, so the sample's errors are reported.
  if (in_cells) fit$loo <- first$loo
  fit$table <- list(rows = source$total, used = if (in_cells) sum(cells$counts) else nobs(fit), in_cells = in_cells)
  if (!in_cells && source$total > most) {
    inform(
      "Used a random ", big(nobs(fit)), " of the table's ", counted(source$total, "row"),
      ". Raise options(vgpr.memory) for more."
    )
  }
  fit
}
