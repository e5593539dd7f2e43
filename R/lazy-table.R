# Reads "lazy" tables, which live in a database, in Parquet files or on a cluster, through dplyr's verbs. The system
# that holds a table and runs its queries is called its "engine" here; it has nothing to do with engine.R.
#
# This file hides the differences between engines in counting, narrowing, collecting and streaming rows. Tables are only
# ever read. Their columns' names enter a query only as symbols, which the backend quotes.

is_lazy <- function(data) inherits(data, c("tbl_lazy", "Dataset", "arrow_dplyr_query", "ArrowTabular"))

# Returns the table's engine: "arrow", "spark", "sqlite", "duckdb", "postgres" or "other".
engine_of <- function(table) {
  if (!inherits(table, "tbl_lazy")) return("arrow")
  engines <- c(
    spark_connection = "spark", SQLiteConnection = "sqlite", duckdb_connection = "duckdb", PqConnection = "postgres",
    PostgreSQLConnection = "postgres", PostgreSQL = "postgres", Redshift = "postgres"
  )
  c(engines[inherits(dbplyr::remote_con(table), names(engines), which = TRUE) > 0], "other")[[1]]
}

# Evaluates `query`, an expression that talks to the engine, and returns its value. An error of the engine is raised
# again with advice, and with `argument` as the name of the table.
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

# The number of the table's rows, as a double.
lazy_count <- function(table) {
  as.double(collected(asked(dplyr::tally(unsorted(table), name = "vgpr_rows")))[[1]])
}

# The expressions by which arrange() has sorted the table; empty if it is not sorted.
sort_keys <- function(table) {
  if (inherits(table, "tbl_lazy")) return(dbplyr::op_sort(table))
  if (inherits(table, "arrow_dplyr_query")) table$arrange_vars
}

# Returns the table without grouping or recorded sorting, so that a further query can be built on it. dplyr's backends
# would otherwise carry the sorting over to a result that may lack the sorted columns, and dbplyr would warn that an
# inner query loses its order.
unsorted <- function(table) {
  table <- dplyr::ungroup(table)
  if (length(sort_keys(table)) == 0) return(table)
  if (engine_of(table) == "arrow") return(dplyr::collapse(table))
  dplyr::tbl(dbplyr::remote_con(table), suppressWarnings(dbplyr::sql_render(table, subquery = TRUE)))
}

# Returns a query for these `columns` of the table, with the rows in the table's own order. For a database, the query
# also keeps the columns by which the table is sorted. dbplyr would otherwise sort by the stored columns of those names,
# and ignore what mutate() has made of them.
narrowed <- function(table, columns) {
  asked(if (engine_of(table) == "arrow") {
    dplyr::select(unsorted(table), dplyr::all_of(columns))
  } else {
    sorting <- intersect(unlist(lapply(sort_keys(table), all.vars)), lazy_names(table))
    dplyr::select(dplyr::ungroup(table), dplyr::all_of(union(columns, sorting)))
  })
}

# Fetches all the rows of the table as a data frame.
collected <- function(table, argument = "data") {
  asked(as.data.frame(if (is_arrow_scan(table)) arrow_reader(table)$read_table() else dplyr::collect(table)), argument)
}

# Fetches the table's rows, or returns NULL if there are more than `most`. At most `most + 1` rows are fetched.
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

# Returns a reader of the batches of an Arrow table. A scanner is used where possible, because it keeps the order of the
# files. Arrow's query engine instead gives each batch as soon as it is ready.
arrow_reader <- function(table) {
  if (!is_arrow_scan(table) && !inherits(table, "Dataset")) return(arrow::as_record_batch_reader(table))
  files <- if (inherits(table, "Dataset")) table else table$.data
  is_parquet <- inherits(files, "FileSystemDataset") && inherits(files$format, "ParquetFileFormat")
  # Threads and buffers would read ahead of R, until they held all of a file.
  options <- if (is_parquet) arrow::ParquetFragmentScanOptions$create(pre_buffer = FALSE)
  arrow::Scanner$create(table, use_threads = FALSE, fragment_scan_options = options)$ToRecordBatchReader()
}

# Reads the table in chunks of about `size` rows, in the engine's order, and returns a list of `work(rows)` for each
# chunk. An empty table has one empty chunk. `argument` is the table's name in errors.
by_chunks <- function(table, work, argument, size = chunk_size(table, argument)) {
  open_chunks <- asked(switch(engine_of(table), arrow = arrow_chunks, spark = spark_chunks, cursor_chunks), argument)
  chunks <- asked(open_chunks(table, size), argument)
  # After an error or an interrupt the source is closed quietly, so that a failure to close hides nothing.
  on.exit(try(chunks$close(), silent = TRUE))
  results <- list()
  repeat {
    rows <- asked(chunks$read(), argument)
    if (NROW(rows) == 0) break
    results[[length(results) + 1]] <- work(rows)
  }
  chunks$close()
  on.exit()
  if (length(results)) results else list(work(collected(utils::head(table, 0), argument)))
}

# A chunk has at most 100,000 rows, and at most about 20 million values.
chunk_size <- function(table, argument) ceiling(min(1e5, 2e7 / length(asked(lazy_names(table), argument))))

# Each *_chunks() function opens a table, and returns two functions: `read()` gives the next chunk, or no rows at the
# end, and `close()` frees the source. This one reads a database through a DBI cursor.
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

# sparklyr has no cursor: its dbFetch() collects all the earlier rows again, and past the last row it gives rows of NA.
# A Spark table is therefore collected whole, and cut into chunks in R.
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

# Arrow chooses the size of its batches, so they are gathered until a chunk has at least `size` rows.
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
