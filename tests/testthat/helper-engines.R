# For each engine, a function that stores some rows and gives their lazy table. `types` are some columns' SQL types.

connected <- function(connection, rows, frame, types = NULL) {
  withr::defer(suppressWarnings(DBI::dbDisconnect(connection)), frame)
  name <- basename(tempfile("the rows "))
  all_types <- replace(vapply(rows, function(column) DBI::dbDataType(connection, column), ""), names(types), types)
  DBI::dbWriteTable(connection, name, rows, row.names = FALSE, field.types = all_types)
  dplyr::tbl(connection, name)
}

engines <- list(
  RSQLite = function(rows, frame = parent.frame(), ...) connected(DBI::dbConnect(RSQLite::SQLite()), rows, frame, ...),
  duckdb = function(rows, frame = parent.frame(), ...) connected(DBI::dbConnect(duckdb::duckdb()), rows, frame, ...),
  RPostgreSQL = function(rows, frame = parent.frame(), ...) {
    port <- Sys.getenv("VGPR_TEST_POSTGRES_PORT")
    skip_if(port == "", "tools/with-postgres starts the server")
    connection <- DBI::dbConnect(
      RPostgreSQL::PostgreSQL(), host = "127.0.0.1", port = port, dbname = "postgres", user = "vgpr",
      password = Sys.getenv("VGPR_TEST_POSTGRES_PASSWORD")
    )
    connected(connection, rows, frame, ...)
  },
  arrow = function(rows, frame = parent.frame(), ...) {
    folder <- withr::local_tempdir(.local_envir = frame)
    arrow::write_dataset(rows, folder, max_rows_per_file = ceiling(nrow(rows) / 30))
    arrow::open_dataset(folder)
  }
)
