# The figures for lazy tables in docs/performance.md:  Rscript bench/lazy.R [parquet in_memory spark adding]
# `parquet` needs duckdb, dbplyr and 9 GB of disk, and `spark` needs sparklyr and a Spark at SPARK_HOME, such as that
# of conda-forge's pyspark. sparklyr 1.9 needs a dbplyr before 2.6. `ulimit -d 4000000` enforces a cap of 4 GB.
# The cap is on the whole process, which keeps some freed memory after a fit, so run only `parquet` under it.

source("bench/common.R")

truth <- function(rows) sin(6 * rows$x3) + 4 * (rows$x7 - 0.5) * rows$x11

draw <- function(n) {
  rows <- setNames(data.frame(matrix(runif(20 * n), n)), paste0("x", 1:20))
  transform(rows, y = truth(rows) + rnorm(n, sd = 0.5))
}

error <- function(fit, new = draw(5000)) sqrt(mean((predict(fit, new) - truth(new))^2))

peak_gigabytes <- function() {
  as.double(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 2^20
}

parquet <- function(n = as.double(Sys.getenv("VGPR_ROWS", 1e8))) {
  if (!installed("duckdb") || !installed("dbplyr")) return()
  file <- tempfile(fileext = ".parquet")
  connection <- DBI::dbConnect(duckdb::duckdb(config = list(memory_limit = "1GB", threads = "2")))
  on.exit(unlink(file))
  columns <- toString(sprintf("random()::FLOAT AS x%d", 1:20))
  response <- "sin(6 * x3) + 4 * (x7 - 0.5) * x11 + 0.5 * sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random())"
  DBI::dbExecute(connection, sprintf(
    "COPY (SELECT *, %s AS y FROM (SELECT %s FROM range(%.0f))) TO %s (COMPRESSION uncompressed)",
    response, columns, n, DBI::dbQuoteString(connection, file)
  ))
  table <- dplyr::tbl(connection, dplyr::sql(paste0("FROM read_parquet(", DBI::dbQuoteString(connection, file), ")")))
  print_header("rows", "rows that count", "selected", "error", "seconds", "peak memory, GB")
  time <- seconds(fit <- vgpr_fit(y ~ ., table))
  print_row(
    format(n), format(fit$table$used), toString(names(fit$selected)), signif(error(fit), 2), round(time),
    round(peak_gigabytes(), 1)
  )
}

# The error of a fit to as many rows as are usually held in memory, to set beside that of `parquet`.
in_memory <- function() {
  rows <- draw(1e6)
  print_header("rows in memory", "selected", "error", "seconds")
  time <- seconds(fit <- vgpr_fit(y ~ ., rows))
  print_row(format(nrow(rows)), toString(names(fit$selected)), signif(error(fit), 2), round(time))
}

spark <- function() {
  if (!installed("sparklyr")) return()
  # Spark writes its logs and its catalogue where it starts.
  home <- setwd(tempdir())
  connection <- sparklyr::spark_connect("local[2]", Sys.getenv("SPARK_HOME"))
  on.exit(sparklyr::spark_disconnect(connection))
  on.exit(setwd(home), add = TRUE)
  file <- tempfile(fileext = ".csv")
  utils::write.csv(round(draw(1e5), 5), file, row.names = FALSE)
  table <- sparklyr::spark_read_csv(connection, "rows", file)
  old <- options(vgpr.memory = 1e7)
  on.exit(options(old), add = TRUE)
  fit <- vgpr_fit(y ~ ., table)
  saved <- tempfile(fileext = ".rds")
  saveRDS(fit, saved)
  on_worker <- function(rows, saved) {
    loadNamespace("vgpr")
    data.frame(error = rows$y - predict(readRDS(saved), rows))
  }
  environment(on_worker) <- globalenv()
  # sparklyr hands data to its workers slowly, so they get a few rows, and the fit as a file.
  some <- dplyr::filter(table, .data$x1 < 0.002)
  errors <- sparklyr::spark_apply(some, on_worker, columns = c(error = "double"), context = saved, packages = FALSE)
  augmented <- augment(fit, newdata = table)
  sorted <- dplyr::arrange(table, .data$x1, .data$x2, .data$x3)
  predicted <- predict(fit, sorted)
  print_header(
    "rows that count", "selected", "error", "mean square of the errors on the workers, where the noise has 0.25",
    "rows predicted from here", "their mean square, in sorted order", "and beside their rows"
  )
  print_row(
    format(fit$table$used), toString(names(fit$selected)), signif(error(fit), 2),
    signif(dplyr::pull(dplyr::summarise(errors, mean(error * error, na.rm = TRUE))), 3), length(predicted),
    signif(mean((predicted - dplyr::collect(sorted)$y)^2), 3), signif(mean(augmented$.resid^2), 3)
  )
}

# The fit has not yet predicted, so the time includes its index, by which the new rows are checked.
adding <- function() {
  print_header("adding 100 rows to 100,000", "seconds", "share of a refit")
  rows <- draw(100100)
  group <- sample(2000, nrow(rows), TRUE)
  kinds <- list(
    `a default fit` = list(y ~ ., rows), `additive = TRUE` = list(y ~ ., rows, control = vgpr_control(additive = TRUE)),
    `select = FALSE` = list(y ~ x3 + x7 + x11, rows, select = FALSE),
    `two classes` = list(y ~ ., transform(rows, y = factor(rlogis(nrow(rows)) < truth(rows)))),
    `a linear mean` = list(y ~ . - x1, rows, X = ~x1),
    `2,000 groups` = list(y ~ . + (1 | group), transform(rows, group = group, y = rows$y + rnorm(2000)[group]))
  )
  for (kind in names(kinds)) {
    data <- kinds[[kind]][[2]]
    first <- replace(kinds[[kind]], 2, list(data[1:1e5, ]))
    refit <- seconds(fit <- do.call(vgpr_fit, first))
    time <- seconds(vgpr_add(fit, data[-(1:1e5), ]))
    print_row(kind, sprintf("%.2f", c(time, time / refit)))
  }
}

set.seed(1)
run_parts(list(parquet = parquet, in_memory = in_memory, spark = spark, adding = adding))
