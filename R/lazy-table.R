# Reads tables that live in a database, in Parquet files or on a cluster, through dplyr's verbs. They are only read,
# and their columns' names enter a query only as symbols, which the backend quotes.

is_lazy <- function(data) inherits(data, c("tbl_lazy", "Dataset", "arrow_dplyr_query", "ArrowTabular"))

# "arrow", "spark", "sqlite", "duckdb", "postgres" or "other".
engine_of <- function(table) {
  if (!inherits(table, "tbl_lazy")) return("arrow")
  engines <- c(
    spark_connection = "spark", SQLiteConnection = "sqlite", duckdb_connection = "duckdb", PqConnection = "postgres",
    PostgreSQLConnection = "postgres", PostgreSQL = "postgres", Redshift = "postgres"
  )
  c(engines[inherits(dbplyr::remote_con(table), names(engines), which = TRUE) > 0], "other")[[1]]
}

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

lazy_count <- function(table) {
  as.double(collected(asked(dplyr::tally(unsorted(table), name = "vgpr_rows")))[[1]])
}

# What arrange() has sorted a table by.
sort_keys <- function(table) {
  if (inherits(table, "tbl_lazy")) return(dbplyr::op_sort(table))
  if (inherits(table, "arrow_dplyr_query")) table$arrange_vars
}

# The table as the source of a further query. dplyr's backends would carry its sorting over to the result, which may
# lack those columns, and dbplyr warns that an inner query loses its order.
unsorted <- function(table) {
  table <- dplyr::ungroup(table)
  if (length(sort_keys(table)) == 0) return(table)
  if (engine_of(table) == "arrow") return(dplyr::collapse(table))
  dplyr::tbl(dbplyr::remote_con(table), suppressWarnings(dbplyr::sql_render(table, subquery = TRUE)))
}

# The table with these `columns`, in its own order. A database keeps those that it is sorted by too, since dbplyr would
# otherwise sort by the stored columns of the same names, whatever mutate() has made of them.
narrowed <- function(table, columns) {
  asked(if (engine_of(table) == "arrow") {
    dplyr::select(unsorted(table), dplyr::all_of(columns))
  } else {
    sorting <- intersect(unlist(lapply(sort_keys(table), all.vars)), lazy_names(table))
    dplyr::select(dplyr::ungroup(table), dplyr::all_of(union(columns, sorting)))
  })
}

collected <- function(table, argument = "data") {
  asked(as.data.frame(if (is_arrow_scan(table)) arrow_reader(table)$read_table() else dplyr::collect(table)), argument)
}

# The table's rows; NULL if they are over `most`, of which only one more is fetched.
collected_up_to <- function(table, most) {
  rows <- collected(asked(utils::head(table, most + 1)))
  if (nrow(rows) <= most) rows
}

# Whether an Arrow query only filters the rows of files and computes columns.
is_arrow_scan <- function(table) {
  if (!inherits(table, "arrow_dplyr_query")) return(FALSE)
  other_steps <- unclass(table)[c("arrange_vars", "aggregations", "join", "union_all", "head", "tail")]
  inherits(table$.data, c("Dataset", "ArrowTabular")) && all(lengths(other_steps) == 0)
}

# A scanner keeps the order of the files, while Arrow's query engine gives each batch as soon as it is ready.
arrow_reader <- function(table) {
  if (!is_arrow_scan(table) && !inherits(table, "Dataset")) return(arrow::as_record_batch_reader(table))
  files <- if (inherits(table, "Dataset")) table else table$.data
  is_parquet <- inherits(files, "FileSystemDataset") && inherits(files$format, "ParquetFileFormat")
  # Threads and buffers would read ahead of R, until they held all of a file.
  options <- if (is_parquet) arrow::ParquetFragmentScanOptions$create(pre_buffer = FALSE)
  arrow::Scanner$create(table, use_threads = FALSE, fragment_scan_options = options)$ToRecordBatchReader()
}

# A list of `work(rows)` for each chunk of the table, in the engine's order. An empty table has one empty chunk.
by_chunks <- function(table, work, argument, size = chunk_size(table, argument)) {
  chunks <- asked(switch(engine_of(table), arrow = arrow_chunks, spark = spark_chunks, cursor_chunks), argument)
  chunks <- asked(chunks(table, size), argument)
  on.exit(try(chunks$close(), silent = TRUE))
  found <- list()
  while (NROW(rows <- asked(chunks$read(), argument)) > 0) found[[length(found) + 1]] <- work(rows)
  chunks$close()
  on.exit()
  if (length(found)) found else list(work(collected(utils::head(table, 0), argument)))
}

chunk_size <- function(table, argument) ceiling(min(1e5, 2e7 / length(asked(lazy_names(table), argument))))

# Each source of chunks has the functions `read()`, which gives no rows at the end, and `close()`.
cursor_chunks <- function(table, size) {
  connection <- dbplyr::remote_con(table)
  result <- DBI::dbSendQuery(connection, dbplyr::db_sql_render(connection, table))
  is_at_end <- FALSE
  read <- function() {
    if (is_at_end) return(NULL)
    rows <- DBI::dbFetch(result, size)
    is_at_end <<- nrow(rows) < size && DBI::dbHasCompleted(result)
    rows
  }
  list(read = read, close = function() DBI::dbClearResult(result))
}

# sparklyr has no cursor. Its dbFetch() collects all the earlier rows again, and past the last it gives rows of NA.
spark_chunks <- function(table, size) {
  rows <- as.data.frame(dplyr::collect(table))
  done <- 0
  read <- function() {
    at <- done + seq_len(min(size, nrow(rows) - done))
    done <<- done + length(at)
    `rownames<-`(rows[at, , drop = FALSE], NULL)
  }
  list(read = read, close = function() NULL)
}

arrow_chunks <- function(table, size) {
  reader <- arrow_reader(table)
  read <- function() {
    batches <- list()
    count <- 0
    while (count < size && !is.null(batch <- reader$read_next_batch())) {
      batches[[length(batches) + 1]] <- batch
      count <- count + batch$num_rows
    }
    if (count > 0) as.data.frame(do.call(arrow::Table$create, batches))
  }
  list(read = read, close = function() reader$Close())
}
