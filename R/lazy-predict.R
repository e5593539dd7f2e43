# Predictions for a lazy table, a chunk at a time.

# The `call` of predict() on a lazy table.
predict_lazily <- function(fit, table, call, caller) {
  written <- c(fit$description$terms, fit$refined$others$terms, fit$offset_recipe$terms, call$weights, call$offset)
  used <- c(unlist(lapply(written, all.vars)), fit$description$names, fit$refined$others$names, term_variables(fit))
  columns <- intersect(asked(lazy_names(table), "newdata"), used)
  is_by_name <- !is.null(fit$description$names) && !isTRUE(fit$description$by_position)
  if (length(columns) && is_by_name && keeps_order_if_narrowed(table)) table <- narrowed(table, columns)
  call$locs_pred <- NULL
  joined_predictions(called_on_chunks(quote(stats::predict), call, "object", fit, table, caller))
}

# Asked for fewer columns, a database may read an index in place of the table, or break ties in another way.
keeps_order_if_narrowed <- function(table) {
  engine_of(table) %in% c("arrow", "duckdb", "spark") && length(sort_keys(table)) == 0
}

# The table's rows if they are those that the fit was given, in the same order; NULL otherwise.
training_rows_in <- function(fit, table) {
  if (length(fit$table) || lazy_count(table) != count_given_rows(fit)) return(NULL)
  rows <- collected(table)
  used <- rows[padded_positions(fit), , drop = FALSE]
  if (tryCatch(suppressMessages(are_training_rows(fit, used)), vgpr_error = function(error) FALSE)) rows
}

# The `call` of augment() on a lazy table.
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

# The values of a `call` to a `generic`, with the `fit` as its `first` argument and each chunk as its `newdata`.
called_on_chunks <- function(generic, call, first, fit, table, caller) {
  call[[1]] <- generic
  call[c(first, "newdata")] <- list(quote(.fit), quote(.rows))
  by_chunks(table, function(rows) eval(call, list(.fit = fit, .rows = rows), caller), "newdata")
}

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
