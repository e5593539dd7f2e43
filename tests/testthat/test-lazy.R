# Tables in a database or in Parquet files.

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
    small <- engines[[name]](rows[seq(1, 20000, 100), ])
    few <- as.data.frame(dplyr::collect(small))
    expect_equal(fitted(seeded(vgpr_fit(y ~ ., small))), fitted(seeded(vgpr_fit(y ~ ., few))), ignore_attr = TRUE)

    table <- engines[[name]](rows)
    withr::local_options(vgpr.memory = 5e5)
    fit <- seeded(vgpr_fit(y ~ ., table))
    expect_identical(names(fit$selected), c(odd, "kind"))
    expect_identical(list(length(fit$relevance), fit$table$rows), list(8L, 20000))
    expect_identical(fit$table[c("used", "in_cells")], list(used = 20000, in_cells = TRUE))
    expect_lt(sqrt(mean((predict(fit, rows) - truth)^2)), 0.05)
    expect_near(mean(is_covered(fit, rows)), 0.95, 0.025)
    expect_equal(sort(predict(fit, table)), sort(unname(predict(fit, rows))))
    expect_lt(length(serialize(fit, NULL)), 2e6)
    expect_message(vgpr_fit(I(y^2) ~ ., table), "Used a random")

    expect_refusal(vgpr_fit(y ~ ., dplyr::filter(table, y > 99)), "no rows")
    expect_refusal(vgpr_fit(z ~ w, table), "none of the columns")
    expect_equal(lazy_count(table), 20000)
  })

  test_that(paste("a prediction stays with its row of", name), {
    skip_unless_thorough("dplyr", "dbplyr", name)
    data <- seeded(transform(wave(600), id = as.character(sample(600))))
    fit <- seeded(vgpr_fit(y ~ a + b, data[1:60, ]))
    table <- engines[[name]](data)
    expect_equal(predict(fit, table), unname(predict(fit, as.data.frame(dplyr::collect(table)))))
    sorted <- dplyr::arrange(dplyr::mutate(table, id = as.integer(id)), dplyr::desc(id))
    expected <- data[order(-as.integer(data$id)), ]
    expect_equal(predict(fit, sorted), unname(predict(fit, expected)))
    expect_equal(seeded(vgpr_fit(y ~ a, utils::head(sorted, 50)))$y, expected$y[1:50])
    some <- dplyr::arrange(dplyr::filter(dplyr::mutate(table, id = as.integer(id)), id > 550), dplyr::desc(id))
    expect_equal(seeded(vgpr_fit(y ~ a, some))$y, expected$y[1:50])
    found <- augment(fit, newdata = dplyr::filter(table, c < 0.5), interval = "prediction", conf.level = 0.8)
    expect_equal(
      found[order(found$id), ], ignore_attr = TRUE,
      augment(fit, newdata = subset(data[order(data$id), ], c < 0.5), interval = "prediction", conf.level = 0.8)
    )
    own <- seeded(vgpr_fit(y ~ a, some))
    expect_equal(augment(own, data = some, type.residuals = "loo")$.resid, unname(residuals(own, "loo")))
    found <- augment(own, data = dplyr::arrange(dplyr::filter(dplyr::mutate(table, id = as.integer(id)), id > 550), a))
    expect_equal(found$.fitted, unname(predict(own, found)))
    expect_identical(sum(unlist(by_chunks(table, nrow, "newdata", 200))), 600L)
    expect_identical(nrow(augment(fit, newdata = dplyr::filter(table, c > 2))), 0L)
  })

  test_that(paste("a sample of", name, "has its size, is even and follows the seed"), {
    skip_unless_thorough("dplyr", "dbplyr", name)
    table <- engines[[name]](data.frame(id = 1:20000, vgpr_draw = 1))
    for (size in c(20, 2000)) {
      ids <- seeded(lazy_sample(table, size, 20000))$id
      expect_near(length(ids), size, 4 * sqrt(size))
      expect_identical(seeded(lazy_sample(table, size, 20000)), data.frame(id = ids, vgpr_draw = 1))
      expect_false(identical(seeded(lazy_sample(table, size, 20000), 2)$id, ids))
    }
    expect_silent(sorted <- seeded(lazy_sample(dplyr::arrange(table, -id), 2000, 20000)))
    expect_near(c(nrow(sorted) / 2000, mean(sorted$id) / 10000), 1, 0.1)
    for (classes in list(ids %% 7, ids %/% 2001)) expect_gt(chisq.test(table(classes))$p.value, 0.001)
  })

  test_that(paste("the cells of", name, "hold what the rows hold"), {
    skip_unless_thorough("dplyr", "dbplyr", name)
    data <- seeded(data.frame(x = 1e6 + sample(6400, 4000) / 8, k = sample(c("a", "A", NA), 4000, TRUE)))
    data$y <- rnorm(4000)
    data$x[1:30] <- NaN
    data$y[21:200] <- c(NaN, NA)
    data$is_high <- data$y > 0
    types <- list(RSQLite = c(k = "text collate nocase"), RPostgreSQL = c(x = "real"), duckdb = c(x = "float"))
    table <- engines[[name]](data, types = types[[name]])
    grid <- list(is_averaged = c(TRUE, FALSE, TRUE), binned = 1, widths = 100, centre = 0.1)
    for (response in c("y", "is_high")) {
      values <- collected(table)[c("x", "k", response)]
      expect_null(summed_cells(table, values, grid, 10))
      cells <- summed_cells(table, values, grid, 1000)
      expect_null(complete_cells(cells, na.fail))
      expect_identical(sum(suppressMessages(complete_cells(cells, na.pass))$counts), 3820)
      expect_message(cells <- complete_cells(cells, "na.omit"), paste("Dropped", big(sum(!complete.cases(data)))))
      whole <- na.omit(data)
      cell <- 2 * (whole$x %/% 100) + (whole$k == "a")
      in_cells <- function(values, summary) as.vector(tapply(values, cell, summary))
      at <- order(cells$rows$x %/% 100, cells$rows$k == "a")
      expect_equal(cells$rows$x[at] - 1e6, in_cells(whole$x - 1e6, mean))
      expect_equal(cells$rows[[response]][at], in_cells(whole[[response]], mean))
      expect_equal(cells$squares[at], in_cells(whole[[response]], function(y) sum((y - mean(y))^2)))
    }
  })

  test_that(paste("a missing category of", name, "keeps its level under na.pass"), {
    skip_unless_thorough("dplyr", "dbplyr", name)
    data <- seeded(data.frame(k = rep(c("u", "v", NA), 2000), y = rep(c(0, 1, 5), 2000) + rnorm(6000, sd = 0.3)))
    withr::local_options(vgpr.memory = 1e5)
    fit <- seeded(quiet_fit(y ~ k, engines[[name]](data), na.action = na.pass))
    expect_identical(fit$table$used, 6000)
    expect_near(predict(fit, data[1:3, ]), c(0, 1, 5), 0.03)
  })
}

test_that("cells of classes and chunks of predictions hold what the rows hold", {
  skip_unless_thorough("dplyr", "dbplyr", "RSQLite")
  table <- engines$RSQLite(replace(rows, "y", as.integer(rows$y > 0.5)))
  grid <- list(is_averaged = c(TRUE, FALSE, FALSE), binned = 1, widths = 0.25)
  cells <- summed_cells(table, collected(table)[c("1", "kind", "y")], grid, 100)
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
  expect_near(importance(fit), var(3 * data$k) / var(data$y), 0.005)
  expect_near(predict(fit, data.frame(k = 1:4), se.fit = TRUE)$se.fit[c(1, 4)] * sqrt(5000), 0.5, 0.05)
  # Cells would lack the columns that a background reads.
  wide <- engines$RSQLite(transform(data, z = runif(20000)))
  fit <- seeded(quiet_fit(y ~ k + z, wide, control = vgpr_control(background = TRUE)))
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

test_that("an engine with odd random numbers is sampled in another way, or refused", {
  skip_unless_thorough("dplyr", "dbplyr", "RSQLite")
  table <- engines$RSQLite(data.frame(id = 1:20000))
  # One engine's numbers are 64-bit integers, and another's are the same in every row.
  with_draws <- function(condition) function(table, share) dplyr::filter(table, dplyr::sql(condition))
  with_parts <- function(...) `environment<-`(lazy_sample, list2env(list(...), parent = environment(lazy_sample)))
  unknown <- function(table) "other"
  for (draws in lapply(c("RANDOM() < 0.01", "0.5 < 0.01", "0.001 < 0.01", "no_such_function() < 0.01"), with_draws)) {
    ids <- seeded(with_parts(engine_of = unknown, drawn_by_engine = draws)(table, 200, 20000))$id
    expect_near(c(length(ids) / 200, mean(ids) / 10000), 1, 0.25)
    broken <- with_parts(drawn_by_engine = draws, drawn_by_number = draws)
    expect_refusal(broken(table, 200, 20000), "could not be sampled", "Sample it in the database")
  }
})

test_that("cells are given up where a collation merges categories, and keep levels that files order differently", {
  skip_unless_thorough("dplyr", "dbplyr", "duckdb", "arrow")
  data <- seeded(data.frame(k = c("a", "A"), y = c(0, 1) + rnorm(4000, sd = 0.3)))
  withr::local_options(vgpr.memory = 1e5)
  fit <- seeded(quiet_fit(y ~ k, engines$duckdb(data, types = c(k = "varchar collate nocase"))))
  expect_false(fit$table$in_cells)
  expect_near(predict(fit, data[1:2, ]), 0:1, 0.1)
  folder <- withr::local_tempdir()
  arrow::write_parquet(transform(data, k = factor(k, c("a", "A"))), file.path(folder, "1.parquet"))
  arrow::write_parquet(transform(data, k = factor(k, c("A", "a"))), file.path(folder, "2.parquet"))
  fit <- seeded(quiet_fit(y ~ k, arrow::open_dataset(folder)))
  expect_true(fit$table$in_cells)
  expect_near(predict(fit, data[1:2, ]), 0:1, 0.02)
})

test_that("averages over a fit's cells are averages over its rows", {
  skip_unless_thorough("dbplyr", "RSQLite", "marginaleffects")
  data <- seeded(data.frame(x = runif(8000)^4, k = c("u", "v")))
  data$y <- 3 * data$x + (data$k == "u") + rnorm(8000, sd = 0.3)
  withr::local_options(vgpr.memory = 3e5)
  fit <- seeded(quiet_fit(y ~ x + k, engines$RSQLite(data)))
  expect_true(fit$table$in_cells)
  expect_near(marginaleffects::avg_predictions(fit, vcov = FALSE)$estimate, mean(data$y), 0.01)
  expect_near(vgpr_effects(fit, "k")$fit, tapply(data$y, data$k, mean), 0.05)
})
