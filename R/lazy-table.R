# Tables that live in a database, in Parquet files or on a cluster, through dplyr's verbs. They are only read, and
# their columns' names enter a query only as symbols, which the backend quotes.

is_lazy <- function(data) inherits(data, c("tbl_lazy", "Dataset", "arrow_dplyr_query", "ArrowTabular"))

# The value of a `query`, or an error that says what the engine said.
asked <- function(query, argument = "data") {
  if (!requireNamespace("dplyr", quietly = TRUE)) {
    abort("`", argument, "` is a lazy table, which needs dplyr. Install it.")
  }
  tryCatch(query, error = function(error) {
    if (inherits(error, "vgpr_error")) stop(error)
    abort(
      "`", argument, "` could not be read. Check that its connection is open and that the engine can compute its ",
      "columns. The engine said: ", conditionMessage(error)
    )
  })
}

lazy_names <- function(table) if (inherits(table, "tbl_lazy")) colnames(table) else names(table)

collected <- function(table, argument = "data") asked(as.data.frame(dplyr::collect(table)), argument)

narrowed <- function(table, columns) asked(dplyr::select(dplyr::ungroup(table), dplyr::all_of(columns)))

lazy_count <- function(table) {
  as.double(collected(asked(dplyr::tally(dplyr::ungroup(table), name = "vgpr_rows")))[[1]])
}

# About `size` of the table's `total` rows, each with the same chance, from the engine's own random numbers.
lazy_sample <- function(table, size, total) {
  if (size >= total) return(collected(table))
  share <- size / total
  table <- dplyr::ungroup(table)
  if (!inherits(table, "tbl_lazy")) return(asked(arrow_sample(table, share)))
  collected(asked(if (inherits(table, "tbl_spark")) {
    dplyr::filter(table, !!call("<", quote(rand()), share))
  } else if (utils::packageVersion("dbplyr") >= "2.4.0") {
    dplyr::filter(table, !!call("<", quote(runif()), share))
  } else {
    dplyr::slice_sample(table, n = round(size))
  }))
}

# Arrow has no random numbers, so each of its batches is told which rows to give.
arrow_sample <- function(table, share) {
  reader <- arrow::as_record_batch_reader(table)
  parts <- list()
  while (!is.null(batch <- reader$read_next_batch())) {
    parts[[length(parts) + 1]] <- batch[sample.int(batch$num_rows, rbinom(1, batch$num_rows, share)), ]
    # R cannot see how much memory a batch holds.
    if (length(parts) %% 50 == 0) gc(FALSE)
  }
  as.data.frame(do.call(arrow::Table$create, parts))
}

# A list of `work(rows)` for each chunk of the table, in the engine's order. An empty table has one empty chunk.
by_chunks <- function(table, work, argument, size = 1e5) {
  if (inherits(table, "tbl_lazy")) {
    result <- asked(DBI::dbSendQuery(dbplyr::remote_con(table), dbplyr::sql_render(table)), argument)
    on.exit(try(DBI::dbClearResult(result), silent = TRUE))
    next_chunk <- function() DBI::dbFetch(result, size)
  } else {
    reader <- asked(arrow::as_record_batch_reader(table), argument)
    next_chunk <- function() {
      while (!is.null(batch <- reader$read_next_batch())) if (batch$num_rows > 0) return(as.data.frame(batch))
    }
  }
  found <- list()
  while (NROW(rows <- asked(next_chunk(), argument)) > 0) found[[length(found) + 1]] <- work(rows)
  if (length(found)) found else list(work(collected(utils::head(table, 0), argument)))
}

# The `call` of predict() on a lazy table, a chunk at a time.
predict_lazily <- function(fit, table, call, caller) {
  written <- c(fit$description$terms, fit$refined$others$terms, fit$offset_recipe$terms, call$weights, call$offset)
  used <- c(
    fit$description$names, fit$refined$others$names, unlist(lapply(written, all.vars)), bar_variables(fit$bars),
    field_variables(fit$fields), if (is.list(fit$mean_recipe)) all.vars(fit$mean_recipe$terms)
  )
  columns <- intersect(asked(lazy_names(table), "newdata"), used)
  if (length(columns)) table <- narrowed(table, columns)
  call[c("locs_pred", "object")] <- NULL
  predicted <- function(rows) {
    call[c("object", "newdata")] <- list(quote(.fit), quote(.rows))
    eval(replace(call, 1, list(quote(stats::predict))), list(.fit = fit, .rows = rows), caller)
  }
  joined_predictions(by_chunks(table, predicted, "newdata"))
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
