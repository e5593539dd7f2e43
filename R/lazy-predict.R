# predict() and augment() for a lazy table (see lazy-table.R). The table is read a chunk of rows at a time. The user's
# own call is evaluated again on each chunk, so that arguments such as `weights` find the chunk's columns, and the
# results are joined.

# Returns the predictions for a lazy `table`. `call` is the user's matched call of predict(), made from the environment
# `caller`. Only the columns that the prediction needs are fetched, where that is safe.
predict_lazily <- function(fit, table, call, caller) {
  written <- c(fit$description$terms, fit$refined$others$terms, call$weights, call$offset)
  used <- c(unlist(lapply(written, all.vars)), fit$description$names, fit$refined$others$names, term_variables(fit))
  columns <- intersect(asked(lazy_names(table), "newdata"), used)
  is_by_name <- !is.null(fit$description$names) && !isTRUE(fit$description$by_position)
  if (length(columns) && is_by_name && keeps_order_if_narrowed(table)) table <- narrowed(table, columns)
  call$locs_pred <- NULL
  joined_predictions(called_on_chunks(quote(stats::predict), call, "object", fit, table, caller))
}

# Whether the table's rows come in the same order if fewer columns are asked for. Predictions are matched to rows only
# by that order. Many databases may read an index in place of the table, or break the ties of a sort in another way.
keeps_order_if_narrowed <- function(table) {
  engine_of(table) %in% c("arrow", "duckdb", "spark") && length(sort_keys(table)) == 0
}

# Collects and returns the rows of `table` if they are the rows that `fit` was given, in the same order. Otherwise it
# returns NULL.
training_rows_in <- function(fit, table) {
  if (length(fit$table) || lazy_count(table) != count_given_rows(fit)) return(NULL)
  rows <- collected(table)
  used <- rows[padded_positions(fit), , drop = FALSE]
  if (tryCatch(suppressMessages(are_training_rows(fit, used)), vgpr_error = function(error) FALSE)) rows
}

# Evaluates the user's `call` of augment(), in which `data` or `newdata` is a lazy table. A table of the training rows
# is collected and passed as `data`. Any other table is treated as new data.
augment_lazily <- function(fit, data, newdata, call, caller) {
  rows <- if (is.null(newdata)) training_rows_in(fit, data)
  if (!is.null(rows)) {
    call[[1]] <- quote(generics::augment)
    call[c("x", "data")] <- list(quote(.fit), quote(.rows))
    return(eval(call, list(.fit = fit, .rows = rows), caller))
  }
  call$data <- NULL
  table <- newdata %||% data
  as.data.frame(dplyr::bind_rows(called_on_chunks(quote(generics::augment), call, "x", fit, table, caller)))
}

# Returns a list with the value of `call` for each chunk of `table`. The call is redirected to `generic`, with `fit` as
# the argument whose name is `first`, and the chunk as `newdata`.
called_on_chunks <- function(generic, call, first, fit, table, caller) {
  call[[1]] <- generic
  call[c(first, "newdata")] <- list(quote(.fit), quote(.rows))
  by_chunks(table, function(rows) eval(call, list(.fit = fit, .rows = rows), caller), "newdata")
}

# Joins `parts`, the results of predict() for successive chunks, into one result of the same form. A part is a vector,
# an array whose first dimension is the rows, or a list whose first two entries (the fit and its standard error) are
# such.
joined_predictions <- function(parts) {
  first <- parts[[1]]
  if (is.list(first)) {
    return(replace(first, 1:2, lapply(1:2, function(field) joined_predictions(lapply(parts, `[[`, field)))))
  }
  if (is.null(dim(first))) return(unname(do.call(c, parts)))
  rows <- do.call(rbind, lapply(parts, function(part) matrix(part, nrow(part), prod(dim(part)[-1]))))
  all <- array(rows, c(nrow(rows), dim(first)[-1]), c(list(NULL), dimnames(first)[-1]))
  structure(all, constant = attr(first, "constant"))
}
