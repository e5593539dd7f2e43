test_that("formulas add, remove and transform, and keep odd names as text", {
  frame <- toy()$frame
  names(frame)[c(3, 6)] <- c("débit {l/s}", "share %d")
  frame$id <- paste0("row", 1:150)
  fit <- vgpr_fit(exp(y) ~ . - id - x1, frame)
  expect_named(fit$selected, c("débit {l/s}", "share %d"))
  expect_length(fit$relevance, 5)
  expect_identical(fit$y, exp(frame$y))
  expect_output(print(summary(fit)), "share %d", fixed = TRUE)
  expect_warning(vgpr_fit(y ~ . - id - typo, frame), "`typo`")
  expect_refusal(vgpr_fit(y ~ nowhere, frame), "`nowhere`")
  expect_refusal(vgpr_fit(y ~ x1 + offset(x3), frame), "offset")
  expect_refusal(vgpr_fit(~x1, frame), "response")
})

test_that("an interaction adds its variables, with a message", {
  expect_message(fit <- vgpr_fit(y ~ x2 * x5 + x1, toy()$frame), "kernel already covers")
  expect_named(fit$relevance, c("x2", "x5", "x1"))
})

test_that("what a term learnt from the data, or from its function's frame, carries over to prediction", {
  data <- toy()
  fit <- local({
    power <- 2
    bulky <- rnorm(1e6)
    vgpr_fit(y ~ scale(x2) + I(x5^power), data$frame, X = ~ poly(x1, 2))
  })
  expect_equal(predict(fit, data$frame[3:4, ]), fitted(fit)[3:4], ignore_attr = TRUE)
  expect_lt(length(serialize(fit, NULL)), 1e5)
  y <- data$y
  block <- data$locs
  fit <- vgpr_fit(y ~ block - 1)
  expect_named(fit$selected, c("blockx2", "blockx5"))
  expect_length(coef(fit), 0)
  expect_equal(predict(fit, list(block = block[1:2, ])), fitted(fit)[1:2])
})

test_that("subset and na.action pick the rows, and the dropped ones are reported", {
  frame <- toy()$frame
  frame$x1[3] <- NA
  frame$y[140] <- NA
  expect_message(fit <- seeded(vgpr_fit(y ~ ., frame, subset = x3 >= 0 & 1:150 != 9)), "Dropped 2 of 149 rows")
  expect_identical(fit$covparms, seeded(vgpr_fit(y ~ ., frame[-c(3, 9, 140), ]))$covparms)
  expect_output(print(fit), "2 observations deleted")
  padded <- suppressMessages(vgpr_fit(y ~ ., frame, na.action = na.exclude))
  expect_identical(which(is.na(residuals(padded))), c(3L, 140L))
  expect_identical(which(is.na(fitted(padded))), c(3L, 140L))
  expect_identical(augment(padded, frame)$x3, frame$x3[-c(3, 140)])
  expect_identical(nobs(vgpr_fit(y ~ ., frame, na.action = function(d) replace(d, is.na(d), 0))), 150L)
  expect_refusal(vgpr_fit(y ~ ., frame, na.action = na.fail), "`x1`")
  expect_refusal(vgpr_fit(y ~ ., frame[1:100, ], na.action = na.pass), "row 3, column 1 (`x1`)")
})

test_that("a frame of 10,000 columns is neither copied nor sent through terms()", {
  skip_unless_thorough()
  skip_if_not(capabilities("profmem"))
  frame <- toy(80, 10000)$frame
  problem <- formula_problem(y ~ . - x1, frame, NULL, vgpr_control(), NULL, na.omit)
  expect_identical(tracemem(problem$covariates$source[[9999]]), tracemem(frame$x10000))
  untracemem(frame$x10000)
  expect_true("x2" %in% names(vgpr_fit(reformulate(names(frame)[2:3000], "y"), frame)$selected))
})
