# A fit to a lazy table: the selection on a sample of all its columns, and then the model on the columns in use, from
# all the rows, from cells that sum them up, or from as many as the memory allows.

# The rows of so many columns that a fit can take within `options(vgpr.memory)` bytes.
affordable_rows <- function(columns, bytes_a_value = 64) {
  memory <- check_between(getOption("vgpr.memory", 2^30), "options(vgpr.memory)", 1e5, Inf, closed = c(TRUE, TRUE))
  floor(memory / (bytes_a_value * (columns + 3)))
}

# The `columns` that the arguments in a method's `frame` can mean, those `named` in them, the `total` of rows, and a
# `sample` of those, which is all if they are affordable.
lazy_source <- function(frame, formula) {
  table <- frame$data
  all <- asked(lazy_names(table))
  written <- lapply(c("weights", "offset", "subset"), function(name) eval(call("substitute", as.name(name)), frame))
  is_plain <- function(step) is.name(step$side)
  steps <- Filter(Negate(is_plain), summands(formula[[3]]))
  written <- c(written, formula[[2]], lapply(steps, `[[`, "side"), if (inherits(frame$X, "formula")) frame$X)
  named <- intersect(
    all, c(unlist(lapply(written, all.vars)), if (length(frame$control$groups) == 1) frame$control$groups)
  )
  columns <- if ("." %in% all.vars(formula)) all else intersect(all, c(named, all.vars(formula)))
  if (length(columns) == 0) abort("`data` has none of the columns of `formula`. Check the spelling.")
  table <- narrowed(table, columns)
  total <- lazy_count(table)
  if (total == 0) abort("`data` has no rows. Check the table and its filters.")
  size <- if (total <= affordable_rows(length(columns))) total else min(affordable_rows(length(columns), 32), 2^17)
  sample <- lazy_sample(table, size, total)[columns]
  list(table = table, columns = columns, named = named, total = total, sample = sample)
}

# For what only selects or resamples.
sampled_rows <- function(source) {
  if (nrow(source$sample) < source$total) {
    inform("Using a random ", big(nrow(source$sample)), " of the table's ", counted(source$total, "row"), ".")
  }
  source$sample
}

fit_lazily <- function(frame, caller, silent) {
  source <- lazy_source(frame, as_formula(frame$formula, caller))
  fit_to <- function(..., squares = NULL) {
    arguments <- read_arguments(frame, caller, list(...))
    arguments$problem$cell_squares <- squares[arguments$problem$rows]
    watched(fit_problem, arguments, silent)
  }
  if (nrow(source$sample) == source$total) return(fit_to(data = source$sample))
  first <- suppressMessages(fit_to(data = source$sample))
  control <- as_control(frame$control)
  control[c("keep", "max_selected")] <- list(if (length(first$selected)) unname(first$selected), length(first$selected))
  terms <- c(first$description$terms, first$refined$others$terms)
  used <- intersect(source$columns, c(source$named, unlist(lapply(terms, all.vars))))
  most <- affordable_rows(length(used))
  cells <- if (source$total > most && is.null(eval(quote(substitute(subset)), frame))) {
    lazy_cells(source, first, most, isTRUE(control$background), frame$na.action)
  }
  rows <- cells$rows %||% lazy_sample(narrowed(source$table, used), most, source$total)[used]
  # The other candidates keep their places, as one constant that they share.
  rows[setdiff(source$columns, names(rows))] <- list(integer(nrow(rows)))
  if (!is.null(cells)) control[c("warp_response", "robust")] <- list(FALSE, FALSE)
  fit <- fit_to(data = rows[source$columns], control = control, weights = cells$counts, squares = cells$squares)
  # The cells' means are far less noisy than the rows that will be predicted.
  if (!is.null(cells)) fit$loo <- first$loo
  fit$table <- list(
    rows = source$total, used = if (is.null(cells)) nobs(fit) else sum(cells$counts), in_cells = !is.null(cells)
  )
  if (is.null(cells) && source$total > most) {
    inform(
      "Used a random ", big(nobs(fit)), " of the table's ", counted(source$total, "row"),
      ". Raise options(vgpr.memory) for more."
    )
  }
  fit
}
