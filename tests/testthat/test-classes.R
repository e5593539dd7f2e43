# Columns and matrices of other packages' classes.

test_that("integer64 and sparse input are read before their packages are loaded", {
  skip_unless_thorough("bit64", "Matrix", "callr")
  data <- seeded(transform(wave(), a = round(a * 1e10), y = round(y * 1e6), w = 1:2))
  long <- data
  long[c("a", "y", "w")] <- lapply(data[c("a", "y", "w")], bit64::as.integer64)
  saveRDS(long, frame <- withr::local_tempfile())
  saveRDS(Matrix::Matrix(as.matrix(data[1:3]), sparse = TRUE), sparse <- withr::local_tempfile())
  found <- callr::r(function(frame, sparse, y) {
    set.seed(1)
    fit <- vgpr::vgpr_fit(y ~ . - w, readRDS(frame), X = ~a, weights = w)
    list(predict(fit, readRDS(frame)), vgpr::vgpr_fit(y, readRDS(sparse))$selected)
  }, list(frame, sparse, data$y))
  expect_equal(found, list(fitted(seeded(vgpr_fit(y ~ . - w, data, X = ~a, weights = w))), c(a = 1L, b = 2L)))
})

test_that("declared missing values, POSIXlt and left-over levels are read as what they mean", {
  skip_if_not_installed("haven")
  data <- seeded(wave(100))
  expected <- seeded(vgpr_fit(y ~ a + b, data[-1, ]))
  forms <- list(
    haven::labelled_spss(replace(data$a, 1, 999), na_values = 999),
    haven::labelled_spss(replace(data$a, 1, -9), na_range = c(-99, -1)),
    as.POSIXlt(as.POSIXct("1970-01-01", tz = "UTC") + replace(data$a, 1, NA))
  )
  for (form in forms) {
    data$a <- form
    expect_equal(
      predict(seeded(quiet_fit(y ~ a + b, data)), data), c(NA, fitted(expected)), tolerance = 1e-5, ignore_attr = TRUE
    )
  }
  codes <- structure(rep(1:10, 10), levels = letters[1:10])
  expect_identical(
    seeded(vgpr_fit(data$b + codes, list2DF(list(codes = codes))))$covparms,
    seeded(vgpr_fit(data$b + codes, c(codes)))$covparms
  )
  expect_refusal(
    vgpr_fit(data$y, list2DF(list(bits = structure(1:100 * 5e-324, class = "packed")))), "`bits`", "packed"
  )
})

test_that("units are converted, or refused", {
  skip_if_not_installed("units")
  data <- seeded(transform(wave(100), a = units::set_units(a, "km"), b = units::set_units(b, "h")))
  fit <- vgpr_fit(y ~ a + c, data, X = ~b)
  expect_equal(predict(fit, transform(data, a = units::set_units(a, "m"), b = units::set_units(b, "s"))), fitted(fit))
  expect_refusal(predict(fit, transform(data, a = b)), "`a`", "units")
})

test_that("a new level is an error, or an average of the known ones", {
  data <- seeded(transform(wave(), g = c("u", "v"), h = rep(c("p", "q"), each = 100)))
  fit <- vgpr_fit(
    data$y + 3 * (data$g == "u") + (data$h == "p"), data[c("a", "b", "g", "h")], X = ~h,
    control = vgpr_control(background = FALSE)
  )
  both <- function(column, levels) mean(predict(fit, replace(data[c(1, 1), ], column, list(levels))))
  expect_refusal(predict(fit, transform(data, h = "r")), "`h`", "new_levels")
  expect_equal(unname(predict(fit, transform(data[1, ], h = "r"), new_levels = "allow")), both("h", c("p", "q")))
  found <- predict(fit, transform(data[1, ], g = "w"), new_levels = "allow", se.fit = TRUE)
  expect_near(c(found$fit, found$se.fit / interval_stretch(fit)), c(both("g", c("u", "v")), 1.5), 0.1)
})

test_that("a big matrix is its own data wherever the working directory goes, or a clear error", {
  skip_unless_thorough("bigmemory")
  withr::local_options(bigmemory.allow.dimnames = TRUE)
  data <- seeded(wave(100))
  values <- round(as.matrix(data[1:3]) * 20)
  store <- function(values, folder = ".", ...) {
    bigmemory::as.big.matrix(values, ..., backingfile = "x.bin", descriptorfile = "x.desc", backingpath = folder)
  }
  first <- withr::with_dir(withr::local_tempdir(), store(values))
  withr::local_dir(withr::local_tempdir())
  store(replace(values, 77, 0))
  expect_identical(read_columns(as_covariates(first), 1)[, 1], unname(values[, 1]))
  expect_refusal(vgpr_fit(data$y, unserialize(serialize(first, NULL))), "attach.big.matrix")
  expected <- seeded(vgpr_fit(data$y, values, X = ~c))
  raw <- store(array(as.raw(values), dim(values), dimnames(values)), withr::local_tempdir(), type = "raw")
  expect_s3_class(as_covariates(raw)$source, "mapped_columns")
  expect_equal(augment(seeded(vgpr_fit(data$y, raw, X = ~c)), newdata = raw)$.fitted, fitted(expected))
  expect_identical(vgpr_order(raw), vgpr_order(values))
  skip_on_os("windows")
  dir.create(folder <- paste0(getwd(), "/d", rawToChar(as.raw(c(0xc3, 0xa9)))))
  withr::local_locale(c(LC_CTYPE = "C"))
  expect_identical(seeded(vgpr_fit(data$y, store(values, folder), X = ~c))$covparms, expected$covparms)
})

test_that("a matrix that only had its columns named is not copied", {
  skip_unless_thorough()
  plain <- matrix(runif(2000 * 1000), 2000)
  named <- structure(plain, dimnames = list(NULL, paste0("v", 1:1000)))
  before <- gc()[2, 2]
  fit <- vgpr_fit(sin(6 * plain[, 1]) + rnorm(2000, sd = 0.1), named)
  expect_lt(gc()[2, 2] - before, 8)
})
