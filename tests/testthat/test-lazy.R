# Tables in a database or in Parquet files.

connected <- function(driver, rows, frame) {
  connection <- DBI::dbConnect(driver)
  withr::defer(suppressWarnings(DBI::dbDisconnect(connection)), frame)
  DBI::dbWriteTable(connection, "the rows", rows)
  dplyr::tbl(connection, "the rows")
}

engines <- list(
  RSQLite = function(rows, frame = parent.frame()) connected(RSQLite::SQLite(), rows, frame),
  duckdb = function(rows, frame = parent.frame()) connected(duckdb::duckdb(), rows, frame),
  arrow = function(rows, frame = parent.frame()) {
    folder <- withr::local_tempdir(.local_envir = frame)
    arrow::write_dataset(rows, folder, max_rows_per_file = 7000)
    arrow::open_dataset(folder)
  }
)

# Sorted, so that the first rows are no sample, and with a name that would break a pasted query.
set.seed(1)
odd <- "a\"; DROP TABLE 'the rows"
rows <- setNames(
  data.frame(sort(runif(20000)), sample(c("u", "v"), 20000, TRUE), uniform(20000, 6)), c(odd, "kind", 1:6)
)
truth <- sin(6 * rows[[1]]) + (rows$kind == "u")
rows$y <- truth + rnorm(20000, sd = 0.3)

for (name in names(engines)) {
  test_that(paste("a table of", name, "is fitted whole, in cells or from a sample, and predicted in chunks"), {
    skip_unless_thorough("dplyr", "dbplyr", name)
    few <- rows[seq(1, 20000, 100), ]
    small <- engines[[name]](few)
    expect_equal(fitted(seeded(vgpr_fit(y ~ ., small))), fitted(seeded(vgpr_fit(y ~ ., few))), ignore_attr = TRUE)

    table <- engines[[name]](rows)
    withr::local_options(vgpr.memory = 5e5)
    fit <- vgpr_fit(y ~ ., table)
    expect_true(all(c(odd, "kind") %in% names(fit$selected)))
    expect_identical(list(length(fit$relevance), fit$table$rows), list(8L, 20000))
    if (length(fit$refined$others) + length(fit$selected) == 2) expect_identical(fit$table$used, 20000)
    expect_lt(sqrt(mean((predict(fit, rows) - truth)^2)), 0.05)
    expect_near(mean(is_covered(fit, rows)), 0.95, 0.025)
    expect_equal(sort(predict(fit, table)), sort(unname(predict(fit, rows))))
    expect_lt(length(serialize(fit, NULL)), 2e6)
    expect_message(vgpr_fit(I(y^2) ~ ., table), "Used a random")

    expect_refusal(vgpr_fit(y ~ ., dplyr::filter(table, y > 99)), "no rows")
    expect_refusal(vgpr_fit(z ~ w, table), "none of the columns")
    expect_equal(lazy_count(table), 20000)
  })
}

test_that("cells of classes and chunks of predictions hold what the rows hold", {
  skip_unless_thorough("dplyr", "dbplyr", "RSQLite")
  table <- engines$RSQLite(replace(rows, "y", as.integer(rows$y > 0.5)))
  cells <- summed_cells(table, c("1", "kind", "y"), c(TRUE, FALSE, FALSE), 1, 0.25)
  expect_identical(c(nrow(cells$rows), length(unique(cells$rows[[1]]))), c(16L, 8L))
  expect_equal(sum(cells$counts * cells$rows$y), sum(rows$y > 0.5))
  fit <- seeded(vgpr_fit(Species ~ ., iris))
  parts <- by_chunks(engines$RSQLite(iris), function(own) predict(fit, own, interval = "confidence"), "newdata", 40)
  expect_equal(joined_predictions(parts), predict(fit, iris, interval = "confidence"))
})

test_that("cells keep the scatter of their rows", {
  skip_unless_thorough("dbplyr", "RSQLite")
  data <- seeded(within(data.frame(k = rep(1:4, 5000)), y <- 3 * k + rnorm(20000, sd = 0.5)))
  withr::local_options(vgpr.memory = 1e5)
  fit <- quiet_fit(y ~ k, engines$RSQLite(data))
  expect_true(fit$table$in_cells)
  expect_near(sigma(fit), 0.5, 0.01)
  expect_near(predict(fit, data.frame(k = 1:4), se.fit = TRUE)$se.fit[c(1, 4)] * sqrt(5000), 0.5, 0.05)
  # Cells would lack the columns that a background reads. No seed fixes the engine's sample, in which luck may select
  # `z`, so the limit keeps it in the background.
  wide <- engines$RSQLite(transform(data, z = runif(20000)))
  fit <- quiet_fit(y ~ k + z, wide, control = vgpr_control(background = TRUE, max_selected = 1))
  expect_false(fit$table$in_cells)
})

test_that("a lost connection, a term that the engine lacks and a type that cannot be used are named", {
  skip_unless_thorough("dplyr", "dbplyr", "RSQLite")
  table <- engines$RSQLite(transform(cars, bytes = I(lapply(1:50, as.raw))))
  expect_refusal(vgpr_fit(dist ~ ., table), "`bytes`")
  expect_refusal(vgpr_fit(dist ~ odd, dplyr::mutate(table, odd = no_such_function(speed))), "could not be read")
  DBI::dbDisconnect(dbplyr::remote_con(table))
  expect_refusal(vgpr_fit(dist ~ speed, table), "connection is open")
})
