# Has the engine sum up a lazy table's rows in fine cells of the chosen columns, so that every row counts.

# The cells' `rows` of means, their `counts` and any sums of `squares`; NULL if cells cannot stand for the rows, or
# would be less accurate than `most` of them. `first` is the fit to the `source`'s sample.
lazy_cells <- function(source, first, most, wants_background, na_action) {
  terms <- c(first$description$terms, first$formula[[2]])
  if (!suits_cells(first, terms, wants_background)) return(NULL)
  values <- source$sample[vapply(terms, as.character, "")]
  response <- length(values)
  distinct <- lengths(lapply(values, unique))
  is_averaged <- vapply(values, is_plain_number, NA) & distinct > 30
  is_averaged[response] <- is_gaussian(first)
  binned <- which(is_averaged[-response])
  bins <- (min(most, 2^18) / prod(distinct[!is_averaged]))^(1 / max(length(binned), 1))
  widths <- vapply(values[binned], function(column) diff(range(column, na.rm = TRUE)) / floor(bins), 1)
  if (bins < 2 || !are_fine(first, binned, widths, most)) return(NULL)
  grid <- list(is_averaged = is_averaged, binned = binned, widths = widths)
  grid$centre <- if (is_gaussian(first)) mean(first$y)
  cells <- summed_cells(source$table, values, grid, 2 * most)
  if (!is.null(cells)) complete_cells(cells, na_action)
}

# `terms` are the chosen covariates and the response.
suits_cells <- function(first, terms, wants_background) {
  # Cells lack the unselected columns. Those are given up for the rest of the table's rows unless the caller wants them,
  # or they explain more than luck could. Their share of the loss times the rows is about a chi-squared statistic.
  has_background <- wants_background || isTRUE(first$refined$background_gain * length(first$y) > 25)
  extras <- first[c("weights", "offset", "bars", "fields", "gaps")]
  extras$others <- if (has_background) first$refined$others
  is_plain <- all(vapply(terms, is.name, NA)) && all(lengths(extras) == 0) && identical(first$mean_recipe, "intercept")
  is_plain && length(terms) > 1 && (is_gaussian(first) || family_rules(first)$weights_count_rows(first))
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

# The cells of the table's columns of which `values` has a sample; NULL if they are over `most`, or if the engine
# cannot tell the categories apart.
#
# The `grid` says for each column whether it `is_averaged`, which are `binned`, and the bins' `widths`. With a `centre`,
# each cell has the last column's sum of squares, which is summed about that centre so that it does not round.
summed_cells <- function(table, values, grid, most) {
  # The columns take names of our own, which no other can clash with, and then others for their converted values.
  renamed <- paste0("v", seq_along(values))
  own <- paste0("c", seq_along(values))
  table <- asked(dplyr::select(unsorted(table), dplyr::all_of(setNames(names(values), renamed))))
  converted <- Map(cell_column, renamed, values, grid$is_averaged, engine_of(table))
  table <- asked(dplyr::transmute(table, !!!setNames(converted, own)))
  is_text <- vapply(values, function(column) is.character(column) || is.factor(column), NA)
  for (j in which(is_text)) if (merges_categories(table, own[j], values[[j]], most)) return(NULL)
  cells <- collected_up_to(asked(cell_query(table, own, grid)), most)
  if (is.null(cells)) return(NULL)
  keys <- sprintf("k%d", seq_along(own))
  cells <- cells[row_order(cells[keys]), ]
  rows <- setNames(cells[ifelse(grid$is_averaged, sprintf("m%d", seq_along(own)), keys)], names(values))
  rows[] <- Map(with_levels_of, rows, values)
  counts <- as.double(cells$count)
  if (is.null(grid$centre) && length(grid$binned)) {
    # A cell has a row for each response, and these must stand at one point.
    codes <- lapply(unname(cells[utils::head(keys, -1)]), function(key) match(key, key))
    cell <- as.integer(in_order(do.call(paste, codes)))
    pooled <- function(column) (rowsum(counts * column, cell) / rowsum(counts, cell))[cell]
    rows[grid$binned] <- lapply(rows[grid$binned], pooled)
  }
  squares <- if (length(grid$centre)) counts * pmax(cells$square - (rows[[length(rows)]] - grid$centre)^2, 0)
  list(rows = `rownames<-`(rows, NULL), counts = counts, squares = squares)
}

# The column of this `name`, of which some values were `sampled`, in a form that the engine averages in double precision
# or compares exactly.
cell_column <- function(name, sampled, is_averaged, engine) {
  name <- as.name(name)
  if (is_averaged) {
    # PostgreSQL casts no boolean to a number, and its NUMERIC keeps six digits of a `real`.
    number <- if (is.logical(sampled)) call("ifelse", name, 1, 0) else name
    call(if (engine == "postgres") "float8" else "as.numeric", number)
  } else if (engine == "sqlite" && is.character(sampled)) {
    # An expression does not inherit its column's collation.
    call("paste0", name, "")
  } else if (engine == "arrow" && is.factor(sampled)) {
    # Each file has a dictionary of its own, and Arrow cannot group across those.
    call("as.character", name)
  } else {
    name
  }
}

# A collation may ignore case, accents or trailing spaces. The engine then lists only one of the values that it merges.
merges_categories <- function(table, name, sampled, most) {
  distinct <- collected_up_to(asked(dplyr::distinct(table, !!as.name(name))), most)
  !all(as.character(unique(sampled)) %in% as.character(distinct[[1]]))
}

# The query has a key k1, k2, ... for each column, and a mean m1, m2, ... for each that is averaged. A value that is not
# finite has a missing key, so that it spoils no other row's mean.
cell_query <- function(table, columns, grid) {
  columns <- lapply(columns, as.name)
  keys <- columns
  keys[grid$is_averaged] <- list(0)
  bin <- function(column, width) bquote(floor(.(column) / .(width)))
  keys[grid$binned] <- Map(bin, columns[grid$binned], grid$widths)
  if_finite <- function(column, key) bquote(ifelse(.(column) - .(column) == 0, .(key), NA_real_))
  keys[grid$is_averaged] <- Map(if_finite, columns[grid$is_averaged], keys[grid$is_averaged])
  names(keys) <- sprintf("k%d", seq_along(keys))
  means <- lapply(columns[grid$is_averaged], function(column) bquote(mean(.(column), na.rm = TRUE)))
  names(means) <- sprintf("m%d", which(grid$is_averaged))
  deviation <- bquote((.(columns[[length(columns)]]) - .(grid$centre)))
  if (length(grid$centre)) means$square <- bquote(mean(.(deviation) * .(deviation), na.rm = TRUE))
  table <- dplyr::group_by(dplyr::mutate(table, !!!keys), !!!lapply(names(keys), as.name))
  dplyr::summarise(table, !!!means, count = !!quote(n()), .groups = "drop")
}

# A column of cells as a factor, if it is one in the sample.
with_levels_of <- function(column, sampled) {
  if (!is.factor(sampled)) return(column)
  factor(column, union(levels(sampled), sort(unique(as.character(column)))), ordered = is.ordered(sampled))
}

# The cells that `na_action` would keep of their rows; NULL if it would do more than keep or drop them.
complete_cells <- function(cells, na_action) {
  needed <- if (passes_gaps(na_action)) cells$rows[length(cells$rows)] else cells$rows
  is_complete <- complete.cases(needed)
  if (all(is_complete)) return(cells)
  drops <- function(action) identical(na_action, action) || identical(na_action, get(action))
  if (!any(vapply(c("na.omit", "na.exclude", "na.pass"), drops, NA))) return(NULL)
  inform(
    "Dropped ", big(sum(cells$counts[!is_complete])), " of ", counted(sum(cells$counts), "row"),
    " with missing values in ", listed(names(needed)[vapply(needed, anyNA, NA)]), "."
  )
  list(
    rows = `rownames<-`(cells$rows[is_complete, , drop = FALSE], NULL), counts = cells$counts[is_complete],
    squares = cells$squares[is_complete]
  )
}
