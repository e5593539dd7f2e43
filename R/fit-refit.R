# Selects and tunes again on a fit's own rows and those added to it.

# A fit keeps all its candidates up to so many values.
most_kept_values <- 250000

# The `description` of all the `covariates` and a `table` of their values in these `rows`; NULL if they are too many.
# Those that are `blanked` serve another term, and count as zeros.
every_column <- function(covariates, rows) {
  if (covariates$d == 0 || covariates$d * as.double(length(rows)) > most_kept_values) return(NULL)
  columns <- seq_len(covariates$d)
  list(
    description = describe_columns(covariates, columns), table = read_columns(covariates, columns, rows),
    blanked = covariates$blanked
  )
}

# The same with the rows `at` of `newdata`, which has `n`; NULL if it lacks a column. The last stage of a lazy table's
# fit has not read them all.
with_every_column <- function(fit, newdata, n, at) {
  kept <- fit$every_column
  if (is.null(kept) || length(fit$table)) return(NULL)
  if (!is.data.frame(newdata)) newdata <- plain_column(newdata, "newdata")
  if (is_plain_vector(newdata)) newdata <- vector_as_rows(newdata, kept$description)
  if (!is.null(kept$description$terms) && is.matrix(newdata)) newdata <- as.data.frame(newdata)
  columns <- setdiff(kept$description$columns, kept$blanked)
  wanted <- narrow_description(kept$description, columns)
  found <- suppressMessages(other_columns(wanted, plain_points(newdata, NULL, "newdata"), n))
  if (is.null(found) || length(columns) == 0) return(NULL)
  table <- matrix(0, length(at), ncol(kept$table))
  table[, columns] <- read_columns(found, found$columns, at)
  replace(kept, "table", list(rbind(kept$table, table)))
}

# `grown` is the `fit` with further rows in its fields.
refitted <- function(grown, fit) {
  path <- if (!is.null(fit$path)) usable_path(fit$path)
  method <- path$method %||% fit[["method"]]
  if (is.null(method) || length(path$training$cell_squares) || isTRUE(fit$table$in_cells)) {
    abort("`refit = TRUE` needs rows and settings that this fit has not kept. Fit again on all the rows.")
  }
  problem <- problem_of_fit(grown, method)
  method[c("seed", "proposed")] <- list(new_seed(), unname(fit$selected))
  if (length(path) && fit$lambda != path$lambda[path$best]) method$lambda <- fit$lambda
  if (!is_share(method$holdout)) method$holdout <- which(padded_positions(grown) %in% method$holdout)
  if (isTRUE(method$m >= length(fit$y) - 1)) method$m <- min(length(grown$y) - 1, max(method$m, 1000))
  again <- fit_problem(problem, method, fit_engine(fit))
  for (field in c("call", "table", "additions")) again[[field]] <- fit[[field]]
  # The problem had zeros for any columns that it left out.
  again$every_column <- grown$every_column
  if (length(path)) again$path$finished$every_column <- grown$every_column
  again
}

problem_of_fit <- function(fit, method) {
  problem <- unclass(fit)[intersect(c("y", "X", "family", carried_fields), names(fit))]
  problem$covariates <- stored_covariates(fit)
  problem$rows <- seq_along(fit$y)
  problem$keep <- kept_columns(method$control, problem$covariates)
  if (is.null(fit$bars)) problem$bars <- with_groups_term(NULL, fit$groups, fit$groups, NULL)
  problem
}

# The candidates that a fit has kept. Each of the others keeps its place as a constant.
stored_covariates <- function(fit) {
  kept <- if (length(fit$table) == 0) fit$every_column
  chosen <- list(description = fit$description, table = training_table(fit))
  if (is.null(kept) && length(fit$selected) < fit$description$d) {
    (if (length(fit$refined$others)) warn else inform)(
      "Only the chosen columns take part in the refit, as the fit lacks the others' values in some rows. So it has ",
      "no background, and adjusts no coefficient for them. To use all the columns, call vgpr_fit() on all the rows."
    )
  }
  kept <- kept %||% chosen
  description <- kept$description
  is_whole <- isTRUE(fit$keeps_gaps) | colSums(is.na(kept$table)) == 0
  if (!all(is_whole)) {
    labels <- column_names(description$names, description$columns)
    inform("The new rows have gaps or new levels in ", listed(labels[!is_whole]), ", which the refit leaves out.")
  }
  in_place <- function(values, default) {
    replace(rep(list(default), description$d), description$columns[is_whole], values[is_whole])
  }
  terms <- if (!is.null(description$terms)) {
    names <- replace(rep("0", description$d), description$columns, names(description$terms))
    setNames(replace(rep(list(0), description$d), description$columns, description$terms), names)
  }
  list(
    source = in_place(unname(Map(as_source, column_list(kept$table), description$codings)), numeric(length(fit$y))),
    n = length(fit$y), d = description$d, names = names(fit$relevance), codings = in_place(description$codings, NULL),
    terms = terms, scope = description$scope, crs = description$crs, argument = "newdata",
    keeps_gaps = isTRUE(fit$keeps_gaps)
  )
}

# A `fit` that update() has made anew under some `changed` arguments, with the rows that were added to the `earlier`
# one.
with_additions <- function(fit, earlier, changed) {
  additions <- earlier[["additions"]]
  if (length(additions) == 0) return(fit)
  if (any(changed %in% c("data", "y", "locs", "subset")) || count_given_rows(fit) != additions[[1]]$rows_before) {
    inform("The rows from vgpr_add() are left out, since the call now has other data.")
    return(fit)
  }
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

count_given_rows <- function(fit) length(fit$y) + length(fit$weightless) + length(fit$na.action)
