test_that("every form of the same numbers gives the same fit", {
  skip_unless_thorough("tibble", "data.table", "Matrix")
  data <- toy()
  locs <- round(data$locs * 20) * (data$locs > 0.2)
  expected <- seeded(vgpr_fit(data$y, locs))
  forms <- list(
    as.data.frame(locs), tibble::as_tibble(locs), data.table::as.data.table(locs), `storage.mode<-`(locs, "integer"),
    Matrix::Matrix(locs, sparse = TRUE), methods::as(Matrix::Matrix(locs, sparse = TRUE), "TsparseMatrix"),
    Matrix::Matrix(locs, sparse = FALSE), ts(locs), scale(locs, FALSE, rep(1, 6))
  )
  for (form in forms) {
    fit <- seeded(vgpr_fit(data$y, form))
    expect_identical(fit[c("selected", "covparms")], expected[c("selected", "covparms")])
    expect_identical(predict(fit, form), predict(expected, locs))
  }
  for (y in list(matrix(data$y), ts(data$y), data.frame(data$y), scale(data$y, FALSE, 1))) {
    expect_identical(seeded(vgpr_fit(y, locs))$covparms, expected$covparms)
  }
  expect_identical(seeded(vgpr_fit(data = data.frame(y = data$y, locs), formula = y ~ .))$covparms, expected$covparms)
})

test_that("a file-backed matrix of any type is read in place, and travels as its location", {
  skip_unless_thorough("bigmemory")
  withr::local_options(bigmemory.typecast.warning = FALSE, bigmemory.allow.dimnames = TRUE)
  data <- toy()
  locs <- round(data$locs * 100)
  expected <- seeded(vgpr_fit(data$y, locs))
  folder <- withr::local_tempdir()
  for (type in c("double", "float", "integer", "short", "char")) {
    backed <- bigmemory::as.big.matrix(
      locs, type, backingfile = type, backingpath = folder, descriptorfile = paste0(type, ".desc")
    )
    expect_lt(object.size(as_covariates(backed)$source), 2000)
    fit <- seeded(vgpr_fit(data$y, backed))
    expect_identical(predict(fit, backed), predict(expected, locs))
    part <- bigmemory::sub.big.matrix(backed, 11, 150, 2, 5, backingpath = folder)
    expect_identical(read_columns(as_covariates(part), c(1, 4)), unname(locs[11:150, c(2, 5)]))
    backed[4, 3] <- NA
    expect_refusal(vgpr_fit(data$y, backed), "row 4, column 3")
  }
  expect_identical(seeded(vgpr_fit(data$y, bigmemory::as.big.matrix(locs)))$covparms, expected$covparms)
  skip_on_os("windows")
  unlink(file.path(folder, "char"))
  expect_refusal(vgpr_fit(data$y, backed), "backing file")
})

test_that("units and origins change neither the selection nor the predictions", {
  data <- toy(400)
  data$locs[, 5] <- round(data$locs[, 5], 1)
  expected <- seeded(vgpr_fit(data$y, data$locs))
  moved <- t(t(data$locs) * c(1e9, 1e-9, 1, 1e-9, 86400, 3) + c(0, 1e-7, -1e6, 0, 1.7e9, 0))
  for (unit in c(1e-9, 1e9)) {
    fit <- seeded(vgpr_fit((data$y + 1000) * unit, moved))
    expect_identical(fit$selected, expected$selected)
    expect_equal(
      predict(fit, moved, interval = "prediction") / unit - 1000, predict(expected, interval = "prediction"),
      tolerance = 1e-5
    )
  }
  timestamps <- cbind(1, 1.7e9 + 1:400)
  expect_equal(
    vgpr_fit(data$y, data$locs, timestamps)$betahat[2], vgpr_fit(data$y, data$locs, cbind(1, 1:400))$betahat[2],
    tolerance = 0.05
  )
})

test_that("factors, text, logicals, ordered factors and dates are candidates under their own names", {
  set.seed(1)
  frame <- data.frame(
    kind = sample(c("a", "b", "é", "50%"), 300, TRUE), idle = factor(sample(8, 300, TRUE)), flag = runif(300) > 0.5,
    grade = ordered(sample(c("low", "mid", "high"), 300, TRUE), c("low", "mid", "high")),
    day = as.Date("2020-01-01") + sample(365, 300, TRUE), at = as.POSIXct("2020-01-01", "UTC") + runif(300) * 1e6
  )
  f <- with(frame, (kind == "b") - 2 * (kind == "50%") + flag + as.integer(grade) + sin(as.double(day) / 50))
  fit <- vgpr_fit(f + rnorm(300, sd = 0.1), frame)
  expect_named(fit$selected, c("kind", "flag", "grade", "day"))
  expect_length(fit$relevance, 6)
  recoded <- transform(frame, kind = factor(kind, rev(unique(kind))), grade = as.character(grade), idle = NULL)
  expect_lt(relative_rmse(predict(fit, recoded), f), 0.06)
  expect_identical(augment(fit)[c("grade", "day")], frame[c("grade", "day")])
  expect_refusal(predict(fit, transform(frame, kind = "new")), "`kind`", "\"new\"")
  expect_refusal(predict(fit, transform(frame, day = 1)), "`day`", "dates")
})

test_that("identifiers and numbers read as text are named", {
  frame <- toy(100)$frame
  expect_refusal(vgpr_fit(y ~ ., transform(frame, id = paste0("p", 1:100))), "`id`", "identifier", "y ~ . - id")
  expect_refusal(vgpr_fit(y ~ ., transform(frame, x1 = chartr(".", ",", x1))), "`x1`", "numbers read as text")
  expect_warning(vgpr_fit(y ~ ., transform(frame, x1 = c(" 12 ", " 7 "))), "`x1` looks like numbers")
  expect_refusal(vgpr_fit(y ~ ., transform(frame, x1 = 1i)), "`x1`", "complex")
})

test_that("bad arguments are named, with a remedy", {
  data <- toy(300)
  y <- data$y
  locs <- data$locs
  colnames(locs)[3] <- "100%s {x}"
  expect_refusal(vgpr_fit(y, replace(locs, 607, NA)), "row 7, column 3 (`100%s {x}`)", "na.action")
  expect_refusal(vgpr_fit(y, replace(locs, 607, 1e200)), "too large")
  expect_refusal(vgpr_fit(replace(y, 4, Inf), locs), "`y`", "row 4")
  expect_refusal(vgpr_fit(y[-1], locs), "299 values", "300 rows")
  expect_refusal(vgpr_fit(factor(y > 0), locs, family = "gaussian"), "factor", "binomial")
  expect_refusal(vgpr_fit(y, locs, contrasts = NULL), "`contrasts`", "not supported")
  expect_refusal(vgpr_fit(rep(0.1, 300), locs), "constant")
  expect_refusal(vgpr_fit(1, 1), "at least 2")
  expect_refusal(vgpr_fit(y), "`locs`")
  expect_refusal(vgpr_fit(y, locs[, 0]), "no candidate")
  expect_refusal(vgpr_fit(y, format(locs)), "character matrix")
  expect_refusal(vgpr_fit(y, locs, X = cbind(1, a = y^2, b = 2 * y^2 - 1)), "rank deficient", "`b`")
  expect_refusal(vgpr_fit(y, locs, X = 1:3), "`X` has 3")
  expect_refusal(vgpr_fit(y, locs, m = 1e9), "`m`", "1,000")
  expect_refusal(vgpr_fit(y, locs, m = 0.5), "`m`")
  expect_refusal(vgpr_fit(y, locs, covfun_name = "gauss"), "`covfun_name`", "matern25_scaledim")
  expect_refusal(vgpr_fit(y, locs, threads = 2), "vgpr_control(threads = )")
  expect_refusal(vgpr_fit(y, locs, control = 1), "`control`")
  expect_refusal(vgpr_fit(y, locs, control = vgpr_control(keep = "z")), "`keep`", "`z`")
  expect_refusal(vgpr_fit(y, locs, control = vgpr_control(holdout = 1:299)), "`holdout`")
  expect_refusal(vgpr_fit(y, locs, control = vgpr_control(groups = 1:3)), "`groups`")
  expect_refusal(vgpr_fit(y, locs, control = vgpr_control(start_parms = c(1, 1, 1))), "`start_parms`", "needs 8")
  expect_refusal(vgpr_fit(y, uniform(300, 501), select = FALSE), "at most 500")
  bad <- list(
    k = 0, gamma = 2, kappa = -1, batch_size = NA, max_iter = "a", holdout = 1.5, ordering = "x", threads = 0,
    fixed_parms = 1, speed = 1
  )
  for (name in names(bad)) expect_refusal(do.call(vgpr_control, bad[name]), paste0("`", name, "`"))
})
