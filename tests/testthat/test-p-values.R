# vgpr_test(). Its error rates over many draws are in bench/p-values.R.

test_that("curves, interactions and factors are discoveries, and null p-values are not too small", {
  set.seed(1)
  data <- data.frame(uniform(500, 150), kind = factor(sample(6, 500, TRUE)), same = 1)
  data$follower <- (data$x1 - 0.5)^2 + rnorm(500, sd = 0.03)
  data$y <- with(
    data, sin(9 * x1) + 5 * (x2 - 0.5) * (x3 - 0.5) + x3 + 0.4 * (kind == 2) + rnorm(500, sd = 0.1 + 0.5 * x4)
  )
  tests <- vgpr_test(y ~ ., data, fdr = 0.05)
  expect_named(tests, c("term", "statistic", "p.value", "q.value", "discovery"))
  expect_identical(tests$term, names(data)[1:153])
  expect_identical(tests$term[tests$discovery], c("x1", "x2", "x3", "kind"))
  expect_lt(mean(tests$p.value[4:150] < 0.05), 0.08)
  expect_identical(tests$p.value[152], 1)
  expect_equal(tests$q.value, p.adjust(2 * pnorm(-tests$statistic), "BH"))
  expect_output(print(tests), "4 of 153 do")
  expect_identical(class(tidy(tests)), "data.frame")
  withr::local_pdf(NULL)
  expect_s3_class(plot(tests), "ggplot")
  expect_refusal(vgpr_test(y ~ ., data, fdr = 1), "`fdr`")
})

test_that("near-copies are reported as a set", {
  data <- toy(300)$frame
  data$twin <- data$x2 + rnorm(300, sd = 1e-4)
  tests <- vgpr_test(y ~ ., data)
  expect_identical(tests$term[tests$discovery], "x5")
  expect_identical(attr(tests, "sets")$terms, list(c("x2", "twin")))
  expect_output(print(tests), "at least one in each set")
})

test_that("every family is served", {
  set.seed(2)
  x <- uniform(400, 12)
  for (family in names(responses)) {
    y <- responses[[family]](1.3 * sin(6 * x[, 3]))
    expect_identical(which(vgpr_test(y, x, family = family)$p.value < 1e-4), 3L, label = family)
  }
})

test_that("a column is judged at its own level where rows come in groups", {
  set.seed(1)
  id <- rep(1:60, 8)
  data <- data.frame(id, a = runif(480), own = uniform(60, 40)[id, ])
  data$y <- 0.5 * data$a + 5 * data$own.x1 + rnorm(60)[id] + rnorm(480, sd = 0.3)
  tests <- vgpr_test(y ~ . + (1 | id), data)
  expect_identical(tests$term[tests$discovery], c("a", "own.x1"))
  expect_lt(mean(tests$p.value[-(1:2)] < 0.05), 0.1)
})
