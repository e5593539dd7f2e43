# Summarises a lazy table that is too large for memory, so that every row still counts in the fit (see lazy-fit.R).
#
# The database (the "engine") groups the rows into fine "cells" of the selected columns. A continuous column is cut into
# bins, and any other column is grouped by its values. For a Gaussian response, a cell becomes one row of means,
# weighted by its count, and its sum of squares informs the noise. For other families, a cell becomes one weighted row
# for each value of the response.
#
# A "grid" describes the cells. Its columns are the selected covariates and then the response. It has:
#
# * `is_averaged`: whether each column is averaged within a cell, as opposed to being grouped by its exact values;
# * `binned` and `widths`: the positions of the covariates that are cut into bins, and the widths of their bins;
# * `centre`: for a Gaussian response, a value near its mean. Squares are taken about it to avoid rounding errors.

# A numeric covariate is cut into bins if the sample has more than this many distinct values of it.
most_unbinned_values <- 30

# The bins are chosen so that the grid has at most this many cells within the range of the sample.
most_grid_cells <- 2^18

# Returns the cells of a table as summed_cells() does, after `na_action`. Returns NULL if cells cannot stand for the
# rows, or would be less accurate than a sample of `most` rows.
#
# `source` comes from lazy_source(), and `first` is the fit to its sample. `wants_background` says whether the user has
# forced the background refinement.
lazy_cells <- function(source, first, most, wants_background, na_action) {
  terms <- c(first$description$terms, first$formula[[2]])
  if (!suits_cells(first, terms, wants_background)) return(NULL)
  values <- source$sample[vapply(terms, as.character, "")]
  response <- length(values)
  distinct <- lengths(lapply(values, unique))
  is_averaged <- vapply(values, is_plain_number, NA) & distinct > most_unbinned_values
  is_averaged[response] <- is_gaussian(first)
  binned <- which(is_averaged[-response])
  # The columns that are grouped by value take their cells first, and the binned columns share the rest equally.
  cells_for_bins <- min(most, most_grid_cells) / prod(distinct[!is_averaged])
  bins <- cells_for_bins^(1 / max(length(binned), 1))
  widths <- vapply(values[binned], function(column) diff(range(column, na.rm = TRUE)) / floor(bins), 1)
  if (bins < 2 || !bins_are_fine(first, binned, widths, most)) return(NULL)
  grid <- list(is_averaged = is_averaged, binned = binned, widths = widths)
  grid$centre <- if (is_gaussian(first)) mean(first$y)
  cells <- summed_cells(source$table, values, grid, 2 * most)
  if (!is.null(cells)) complete_cells(cells, na_action)
}

# Whether the model `first` can be fitted to cells. Its `terms`, the selected covariates and the response, must be bare
# columns. It may have nothing else that differs between the rows of a cell, such as weights or a linear mean, and its
# family must be able to take a cell's count as a weight.
suits_cells <- function(first, terms, wants_background) {
  # Cells lack the unselected columns that a background reads. The background is given up in return for all the table's
  # rows, unless the user wants it or it explains more than luck could. The share of the loss that it removes, times the
  # number of rows, is roughly a chi-squared statistic.
  has_background <- wants_background || isTRUE(first$refined$background_gain * length(first$y) > 25)
  extras <- first[c("weights", "offset", "bars", "fields", "gaps")]
  extras$others <- if (has_background) first$refined$others
  is_plain <- all(vapply(terms, is.name, NA)) && all(lengths(extras) == 0) && identical(first$mean_recipe, "intercept")
  is_plain && length(terms) > 1 && (is_gaussian(first) || family_rules(first)$weights_count_rows(first))
}

# Whether bins of these `widths` in the `binned` covariates are narrow enough. Where the function is curved, a cell's
# mean response differs from the function at the cell's mean point. The mean square of that bias must be under half of
# the error variance that a sample of `most` rows would leave. `fit` is the fit to the first sample.
bins_are_fine <- function(fit, binned, widths, most) {
  rows <- some_rows(chosen_rows(fit), spaced_rows(length(fit$y), 300))
  found <- forecast(fit, rows)
  shifted <- function(j, by) quick_means(fit, with_values(rows, seq_len(nrow(rows$table)), j, rows$table[, j] + by))
  # For rows spread evenly over a width w, the bias is f'' w^2 / 24. The second difference is taken over a whole width
  # on each side, so that rounding errors do not count. Half of it is f'' w^2 / 2, which is 12 times the bias.
  bias_along <- function(j, width) ((shifted(j, width) + shifted(j, -width)) / 2 - shifted(j, 0)) / 12
  bias <- Reduce(`+`, Map(bias_along, binned, widths), 0)
  # The error variance is extrapolated as if it fell with the number of rows to the power 0.8.
  mean(bias^2) < 0.5 * mean(found$variance) * (length(fit$y) / most)^0.8
}

# Has the engine sum up `table` in the cells of a `grid`. `values` is a sample of the grid's columns, which gives their
# names and classes.
#
# Returns the cells as a data frame `rows`, their `counts` and, if the grid has a `centre`, each cell's sum of `squares`
# of the response about the cell's mean. Returns NULL if there are more than `most` cells, or if the engine cannot tell
# some categories apart.
summed_cells <- function(table, values, grid, most) {
  # The columns are renamed v1, v2, ..., and their converted values c1, c2, ..., so that no user's name can clash.
  raw_names <- paste0("v", seq_along(values))
  converted_names <- paste0("c", seq_along(values))
  table <- asked(dplyr::select(unsorted(table), dplyr::all_of(setNames(names(values), raw_names))))
  converted <- Map(cell_column, raw_names, values, grid$is_averaged, engine_of(table))
  table <- asked(dplyr::transmute(table, !!!setNames(converted, converted_names)))
  is_text <- vapply(values, function(column) is.character(column) || is.factor(column), NA)
  for (j in which(is_text)) if (merges_categories(table, converted_names[j], values[[j]], most)) return(NULL)
  cells <- collected_up_to(asked(cell_query(table, converted_names, grid)), most)
  if (!is.null(cells)) cells_as_rows(cells, values, grid)
}

# Turns `cells`, the collected result of cell_query(), into the result of summed_cells().
cells_as_rows <- function(cells, values, grid) {
  keys <- sprintf("k%d", seq_along(values))
  means <- sprintf("m%d", seq_along(values))
  # An engine returns the cells in any order, and sorting makes the fit repeatable.
  cells <- cells[row_order(cells[keys]), ]
  rows <- setNames(cells[ifelse(grid$is_averaged, means, keys)], names(values))
  rows[] <- Map(with_levels_of, rows, values)
  counts <- as.double(cells$count)
  if (is.null(grid$centre) && length(grid$binned)) {
    # A cell has a row for each value of the response. Those rows must lie at one point, the mean of the whole cell.
    codes <- lapply(unname(cells[utils::head(keys, -1)]), function(key) match(key, key))
    cell <- as.integer(in_order(do.call(paste, codes)))
    pooled <- function(column) (rowsum(counts * column, cell) / rowsum(counts, cell))[cell]
    rows[grid$binned] <- lapply(rows[grid$binned], pooled)
  }
  squares <- if (length(grid$centre)) counts * pmax(cells$square - (rows[[length(rows)]] - grid$centre)^2, 0)
  list(rows = `rownames<-`(rows, NULL), counts = counts, squares = squares)
}

# Returns an expression that converts the column called `name`, so that the `engine` averages it in double precision or
# compares it exactly. `sampled` holds some of the column's values, and shows its class.
cell_column <- function(name, sampled, is_averaged, engine) {
  name <- as.name(name)
  if (is_averaged) {
    # PostgreSQL casts no boolean to a number, and its NUMERIC keeps six digits of a `real`.
    number <- if (is.logical(sampled)) call("ifelse", name, 1, 0) else name
    call(if (engine == "postgres") "float8" else "as.numeric", number)
  } else if (engine == "sqlite" && is.character(sampled)) {
    # In SQLite an expression does not inherit its column's collation, so this comparison is exact.
    call("paste0", name, "")
  } else if (engine == "arrow" && is.factor(sampled)) {
    # Each file has a dictionary of its own, and Arrow cannot group across those.
    call("as.character", name)
  } else {
    name
  }
}

# Whether the engine takes different texts in the column `name` for one category, as under a collation that ignores
# case, accents or trailing spaces. Its list of distinct values then lacks some of the `sampled` ones.
merges_categories <- function(table, name, sampled, most) {
  distinct <- collected_up_to(asked(dplyr::distinct(table, !!as.name(name))), most)
  !all(as.character(unique(sampled)) %in% as.character(distinct[[1]]))
}

# Returns the query that groups the `columns` of `table` into the cells of a `grid`. Its result has a key k1, k2, ...
# for each column, a mean m1, m2, ... for each averaged column, and the `count`. With a centre it also has `square`, the
# mean square of the response about that centre.
cell_query <- function(table, columns, grid) {
  columns <- lapply(columns, as.name)
  keys <- columns
  # A Gaussian response is averaged but not binned, so its key is a constant.
  keys[grid$is_averaged] <- list(0)
  bin <- function(column, width) bquote(floor(.(column) / .(width)))
  keys[grid$binned] <- Map(bin, columns[grid$binned], grid$widths)
  # x - x is 0 only for a finite x. Any other value gets a missing key, so that it spoils no other row's mean.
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

# If the `sampled` values of a column are a factor, returns the cells' `column` as a factor too, with the sample's
# levels first.
with_levels_of <- function(column, sampled) {
  if (!is.factor(sampled)) return(column)
  factor(column, union(levels(sampled), sort(unique(as.character(column)))), ordered = is.ordered(sampled))
}

# Drops the `cells` whose rows `na_action` would drop for missing values, with a message. Returns NULL if there are such
# cells and `na_action` is none of na.omit, na.exclude and na.pass, since other actions need the rows themselves.
complete_cells <- function(cells, na_action) {
  needed <- if (passes_gaps(na_action)) cells$rows[length(cells$rows)] else cells$rows
  is_complete <- complete.cases(needed)
  if (all(is_complete)) return(cells)
  is_action <- function(name) identical(na_action, name) || identical(na_action, get(name))
  if (!any(vapply(c("na.omit", "na.exclude", "na.pass"), is_action, NA))) return(NULL)
  inform(
    "Dropped ", big(sum(cells$counts[!is_complete])), " of ", counted(sum(cells$counts), "row"),
    " with missing values in ", listed(names(needed)[vapply(needed, anyNA, NA)]), "."
  )
  list(
    rows = `rownames<-`(cells$rows[is_complete, , drop = FALSE], NULL), counts = cells$counts[is_complete],
    squares = cells$squares[is_complete]
  )
}
