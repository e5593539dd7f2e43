# Fits a model again from what the fit itself has stored, for vgpr_add(refit = TRUE) and for update() after vgpr_add().
#
# The original data may be gone, and they lack any added rows. A fit therefore keeps the values of all its candidates in
# `every_column`, if they are few enough. A refit builds a new problem (see input-problem.R) from the fit's fields, and
# runs the whole selection on it.

# A fit stores all its candidates only if they have at most this many values (rows times columns).
most_kept_values <- 250000

# Returns a fit's field `every_column`, or NULL if it would be too large. It has the `description` of all the
# `covariates`, a `table` of their values in these `rows`, and the numbers of the `blanked` columns. A blanked column
# belongs to another term, such as a grouping, and holds zeros as a candidate.
every_column <- function(covariates, rows) {
  if (covariates$d == 0 || covariates$d * as.double(length(rows)) > most_kept_values) return(NULL)
  columns <- seq_len(covariates$d)
  list(
    description = describe_columns(covariates, columns), table = read_columns(covariates, columns, rows),
    blanked = covariates$blanked
  )
}

# Returns the fit's `every_column` with the rows `at` of `newdata` appended. `newdata` has `n` rows in all.
#
# The result is NULL if `newdata` lacks a candidate. It is also NULL for a fit to a large lazy table (one with the field
# `table`), whose last stage did not read all the columns.
with_every_column <- function(fit, newdata, n, at) {
  kept <- fit$every_column
  if (is.null(kept) || length(fit$table)) return(NULL)
  newdata <- shaped_as_rows(newdata, kept$description)
  columns <- setdiff(kept$description$columns, kept$blanked)
  wanted <- narrow_description(kept$description, columns)
  found <- suppressMessages(other_columns(wanted, plain_points(newdata, NULL, "newdata"), n))
  if (is.null(found) || length(columns) == 0) return(NULL)
  table <- matrix(0, length(at), ncol(kept$table))
  table[, columns] <- read_columns(found, found$columns, at)
  replace(kept, "table", list(rbind(kept$table, table)))
}

# Brings `newdata` into a form in which the columns of a `description` can be looked up. A bare vector becomes a row or
# a column, and a matrix becomes a data frame if the columns are terms of a formula.
shaped_as_rows <- function(newdata, description) {
  if (!is.data.frame(newdata)) newdata <- plain_column(newdata, "newdata")
  if (is_plain_vector(newdata)) newdata <- vector_as_rows(newdata, description)
  if (!is.null(description$terms) && is.matrix(newdata)) newdata <- as.data.frame(newdata)
  newdata
}

# Selects and estimates again, and returns the new fit. `grown` is `fit` with any further rows appended to its data.
refitted <- function(grown, fit) {
  path <- if (!is.null(fit$path)) usable_path(fit$path)
  method <- path$method %||% fit[["method"]]
  if (is.null(method) || rows_are_cells(fit, path)) {
    abort("`refit = TRUE` needs rows and settings that this fit has not kept. Fit again on all the rows.")
  }
  problem <- problem_of_fit(grown, method)
  method <- method_for_refit(method, grown, fit, path)
  again <- fit_problem(problem, method, fit_engine(fit))
  for (field in c("call", "table", "additions")) again[[field]] <- fit[[field]]
  # The problem had zeros in place of any columns that it left out, so the true values are put back.
  again$every_column <- grown$every_column
  if (length(path)) again$path$finished$every_column <- grown$every_column
  again
}

# Whether the fit's rows are summaries of a lazy table's cells (see lazy-cells.R). Both tests are needed: only a
# Gaussian response has `cell_squares`, and a fit that vgpr_fit(path) made has no field `table`.
rows_are_cells <- function(fit, path) length(path$training$cell_squares) > 0 || isTRUE(fit$table$in_cells)

# Adapts the `method` of `fit` to the rows of `grown`.
method_for_refit <- function(method, grown, fit, path) {
  # The search tries the `proposed` columns first.
  method[c("seed", "proposed")] <- list(new_seed(), unname(fit$selected))
  # If the user took another model than the path's best, the refit keeps that penalty.
  if (length(path) && fit$lambda != path$lambda[path$best]) method$lambda <- fit$lambda
  # Held-out rows were numbered in the given data, and must now be numbered among the fit's rows.
  if (!is_share(method$holdout)) method$holdout <- which(padded_positions(grown) %in% method$holdout)
  # A fit that conditioned each row on all the others goes on doing so, as far as that is affordable.
  if (isTRUE(method$m >= length(fit$y) - 1)) method$m <- min(length(grown$y) - 1, max(method$m, 1000))
  method
}

# Rebuilds a problem from the rows that `fit` holds.
problem_of_fit <- function(fit, method) {
  problem <- unclass(fit)[intersect(c("y", "X", "family", carried_fields), names(fit))]
  problem$covariates <- stored_covariates(fit)
  problem$rows <- seq_along(fit$y)
  problem$keep <- kept_columns(method$control, problem$covariates)
  # A fit may have dropped the random intercept of its groups or clusters, which the selection needs.
  if (is.null(fit$bars)) problem$bars <- with_groups_term(NULL, fit$groups, fit$groups, NULL)
  problem
}

# Returns the candidates that `fit` has stored, in the form of as_covariates(). A candidate that was not stored becomes
# a column of zeros, so that all columns keep their numbers.
stored_covariates <- function(fit) {
  kept <- if (length(fit$table) == 0) fit$every_column
  if (is.null(kept) && length(fit$selected) < fit$description$d) {
    # Losing the other columns deserves a warning only if the fit's predictions use some of them.
    report <- if (length(fit$refined$others)) warn else inform
    report(
      "Only the chosen columns take part in the refit, as the fit lacks the others' values in some rows. So it has ",
      "no background, and adjusts no coefficient for them. To use all the columns, call vgpr_fit() on all the rows."
    )
  }
  kept <- kept %||% list(description = fit$description, table = training_table(fit))
  description <- kept$description
  is_usable <- isTRUE(fit$keeps_gaps) | colSums(is.na(kept$table)) == 0
  if (!all(is_usable)) {
    labels <- column_names(description$names, description$columns)
    inform("The new rows have gaps or new levels in ", listed(labels[!is_usable]), ", which the refit leaves out.")
  }
  # Spreads a list with an entry for each stored column over all the candidates.
  in_place <- function(values, default) {
    replace(rep(list(default), description$d), description$columns[is_usable], values[is_usable])
  }
  terms <- if (!is.null(description$terms)) {
    names <- replace(rep("0", description$d), description$columns, names(description$terms))
    setNames(replace(rep(list(0), description$d), description$columns, description$terms), names)
  }
  columns <- unname(Map(as_source, column_list(kept$table), description$codings))
  list(
    source = in_place(columns, numeric(length(fit$y))),
    n = length(fit$y), d = description$d, names = names(fit$relevance), codings = in_place(description$codings, NULL),
    terms = terms, scope = description$scope, crs = description$crs, argument = "newdata",
    keeps_gaps = isTRUE(fit$keeps_gaps)
  )
}

# update() evaluates the call of an `earlier` fit again, and that call knows nothing of the rows from vgpr_add(). This
# function adds those rows to the updated `fit`, and refits after the last batch. `changed` names the arguments that the
# update changed.
with_additions <- function(fit, earlier, changed) {
  additions <- earlier[["additions"]]
  if (length(additions) == 0) return(fit)
  if (any(changed %in% c("data", "y", "locs", "subset")) || count_given_rows(fit) != additions[[1]]$rows_before) {
    inform("The rows from vgpr_add() are left out, since the call now has other data.")
    return(fit)
  }
  # Values that were stored with the added rows are stale if the update has changed what they mean.
  has <- function(name) any(lengths(lapply(additions, `[[`, name)) > 0)
  are_stale <- c(
    responses = has("y") && fit$response != earlier$response, weights = "weights" %in% changed,
    offsets = "offset" %in% changed, "`X_pred`" = has("X_pred") && "X" %in% changed
  )
  if (any(are_stale)) {
    abort(
      "The ", names(which(are_stale))[1], " of the rows from vgpr_add() cannot follow this update. Give all the rows ",
      "as the data."
    )
  }
  for (at in seq_along(additions)) {
    fit <- tryCatch(
      add_rows(fit, additions[[at]], refit = at == length(additions), warns = FALSE),
      vgpr_error = function(error) {
        abort("The rows from vgpr_add() do not suit the updated model. ", conditionMessage(error))
      }
    )
  }
  fit
}

# The number of rows that the fit was given, including those dropped for missing values or a weight of zero.
count_given_rows <- function(fit) length(fit$y) + length(fit$weightless) + length(fit$na.action)
