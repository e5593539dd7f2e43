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
  list(table = table, columns = columns, named = named, total = total, sample = lazy_sample(table, size, total))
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
    lazy_cells(source, first, most, isTRUE(control$background))
  }
  rows <- cells$rows %||% lazy_sample(narrowed(source$table, used), most, source$total)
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

# The table's rows as fine cells of the chosen columns, with their means and counts; NULL if cells cannot stand for
# the rows, or would be less accurate than `most` of them.
lazy_cells <- function(source, first, most, wants_background) {
  terms <- c(first$description$terms, first$formula[[2]])
  columns <- vapply(terms, function(term) if (is.name(term)) as.character(term) else NA_character_, "")
  # Cells lack the unselected columns. Those are given up for the rest of the table's rows unless the caller wants them,
  # or they explain more than luck could. Their share of the loss times the rows is about a chi-squared statistic.
  has_background <- wants_background || isTRUE(first$refined$background_gain * length(first$y) > 25)
  extras <- first[c("weights", "offset", "bars", "fields", "gaps")]
  extras$others <- if (has_background) first$refined$others
  is_plain <- !anyNA(columns) && all(lengths(extras) == 0) && identical(first$mean_recipe, "intercept")
  averages_response <- is_gaussian(first)
  can_be_summed <- averages_response || family_rules(first)$weights_count_rows(first)
  if (!is_plain || length(columns) < 2 || !can_be_summed) return(NULL)
  values <- source$sample[columns]
  distinct <- lengths(lapply(values, unique))
  is_averaged <- vapply(values, is_plain_number, NA) & distinct > 30
  is_averaged[length(columns)] <- averages_response
  binned <- which(is_averaged[-length(columns)])
  bins <- (min(most, 2^18) / prod(distinct[!is_averaged]))^(1 / max(length(binned), 1))
  widths <- vapply(values[binned], function(column) diff(range(column, na.rm = TRUE)) / floor(bins), 1)
  if (bins < 2 || !are_fine(first, binned, widths, most)) return(NULL)
  summed_cells(source$table, columns, is_averaged, binned, widths, if (averages_response) mean(first$y))
}

# A cell's mean is off the function by its curvature, which must be less than the error of a sample of `most` rows.
are_fine <- function(fit, binned, widths, most) {
  rows <- some_rows(chosen_rows(fit), probed(length(fit$y), 300))
  found <- forecast(fit, rows)
  moved <- function(j, by) quick_means(fit, with_values(rows, seq_len(nrow(rows$table)), j, rows$table[, j] + by))
  # Over a whole cell's width, which is 12 times what its rows show, so that rounding does not count.
  bend <- function(j, width) ((moved(j, width) + moved(j, -width)) / 2 - moved(j, 0)) / 12
  mean(Reduce(`+`, Map(bend, binned, widths), 0)^2) < 0.5 * mean(found$variance) * (length(fit$y) / most)^0.8
}

# If the last column is averaged, each cell has its sum of `squares`. Summing about a `centre` keeps that from rounding.
summed_cells <- function(table, columns, is_averaged, binned, widths, centre = NULL) {
  # Under names of our own, which no column's can clash with.
  own <- lapply(paste0("v", seq_along(columns)), as.name)
  table <- asked(dplyr::select(table, dplyr::all_of(setNames(columns, paste(own)))))
  bins <- setNames(
    Map(function(name, width) call("floor", call("/", name, width)), own[binned], widths), sprintf("b%d", binned)
  )
  means <- lapply(own[is_averaged], function(name) call("mean", call("as.numeric", name), na.rm = TRUE))
  names(means) <- sprintf("m%d", which(is_averaged))
  gap <- call("-", call("as.numeric", own[[length(own)]]), centre)
  if (length(centre)) means$square <- call("mean", call("*", call("(", gap), call("(", gap)), na.rm = TRUE)
  cells <- collected(asked({
    table <- dplyr::filter(table, !!!lapply(own, function(name) call("!", call("is.na", name))))
    table <- dplyr::group_by(dplyr::mutate(table, !!!bins), !!!c(lapply(names(bins), as.name), own[!is_averaged]))
    dplyr::summarise(table, !!!means, count = !!quote(n()), .groups = "drop")
  }))
  cells <- cells[do.call(order, unname(cells[c(names(bins), paste(own[!is_averaged]))])), ]
  rows <- setNames(cells[paste0(ifelse(is_averaged, "m", "v"), seq_along(columns))], columns)
  counts <- as.double(cells$count)
  if (!is_averaged[length(columns)] && length(binned)) {
    # A cell has a row for each response, and these must stand at one point.
    cell <- as.integer(in_order(group_labels(cells[c(names(bins), utils::head(paste(own[!is_averaged]), -1))])))
    rows[binned] <- lapply(rows[binned], function(column) (rowsum(counts * column, cell) / rowsum(counts, cell))[cell])
  }
  squares <- if (length(centre)) counts * pmax(cells$square - (rows[[length(rows)]] - centre)^2, 0)
  list(rows = `rownames<-`(rows, NULL), counts = counts, squares = squares)
}
