# The short cuts that many rows allow give the answers of the long ways.

test_that("a few rows that are appended to many teach what conditioning anew does", {
  skip_unless_thorough()
  control <- vgpr_control(trees = FALSE)
  control$budget <- budget_of(128, 60, 0)
  for (family in c("gaussian", "binomial", "multinomial", "negbin")) {
    # 4,100 and 4,130 rows lie between the same two powers of 1.02.
    data <- seeded(data.frame(a = runif(4130), b = runif(4130)))
    data$y <- responses[[family]](sin(4 * data$a))
    fit <- quiet_fit(y ~ a, data[1:4100, ], family = family, control = control)
    appended <- vgpr_add(fit, data[4101:4130, ])
    expect_identical(list(nobs(appended), coef(appended)), list(4130L, coef(fit)), label = family)
    anew <- with_posterior_of(appended, appended, NULL)
    link <- function(one) predict(one, data[4101:4130, ], type = "link", se.fit = TRUE)
    in_errors <- function(one) sqrt(mean(((link(one)$fit - link(anew)$fit) / link(anew)$se.fit)^2))
    expect_lt(in_errors(appended), 0.1, label = family)
    expect_true(all(link(appended)$se.fit < link(fit)$se.fit * 1.02), label = family)
    expect_false(isTRUE(all.equal(link(appended)$fit, link(fit)$fit)))
  }
})

test_that("very many noisy rows report their plain model from a sample, and a richer fit still wins its heat", {
  skip_unless_thorough()
  set.seed(1)
  locs <- uniform(270000, 2)
  truth <- function(locs) sin(5 * locs[, 1])
  noise <- 0.3 + 0.7 * locs[, 1]
  fit <- vgpr_fit(truth(locs) + rnorm(270000, sd = noise), locs, control = vgpr_control(trees = FALSE))
  expect_near(fit$loglik / 270000, -0.5 * log(2 * pi * exp(1) * mean(noise^2)), 0.02)
  expect_near(sqrt(noise_variance(fit) / mean(noise^2)), 1, 0.05)
  expect_true(fit$refinements[["varying_noise"]])
  new <- uniform(300, 2)
  expect_lt(sqrt(mean((predict(fit, new) - truth(new))^2)), 0.015)
})

test_that("fits that take turns keep their own indexes, and the oldest is freed", {
  fits <- lapply(1:6, function(k) vgpr_fit(dist ~ speed, cars[-(1:k), ], select = FALSE))
  expected <- lapply(fits, predict, cars)
  expect_length(forecasters$entries, 4)
  pointer <- forecaster(fits[[4]])
  for (k in c(6, 4, 5, 4, 1, 2, 4, 3, 6)) expect_identical(predict(fits[[k]], cars), expected[[k]])
  expect_identical(forecaster(fits[[4]]), pointer)
})

test_that("added rows that surprise, weigh much or meet no process are not merely appended", {
  skip_unless_thorough()
  set.seed(1)
  data <- data.frame(a = runif(4100), y = rep(1:0, c(8, 4092)))
  for (keep in list(NULL, "a")) {
    fit <- quiet_fit(y ~ a, data, family = "binomial", control = vgpr_control(keep = keep))
    grown <- suppressWarnings(vgpr_add(fit, data.frame(a = runif(30), y = 1)))
    expect_near(mean(predict(grown, data)), 38 / 4130, 0.002)
    grown <- suppressWarnings(vgpr_add(fit, data.frame(a = 0.5, y = 1), weights = 30))
    expect_near(mean(predict(grown, data)), 38 / 4130, 0.003)
  }
})

test_that("rows that are added one at a time, or to a rare ordered class, move the fit as they should", {
  skip_unless_thorough()
  set.seed(1)
  data <- data.frame(a = runif(4100), y = rep(1:0, c(20, 4080)))
  fit <- quiet_fit(y ~ a, data, family = "binomial", control = vgpr_control(keep = "a"))
  for (a in runif(40)) fit <- suppressWarnings(vgpr_add(fit, data.frame(a, y = 1)))
  expect_near(mean(predict(fit, data)), 60 / 4140, 0.002)

  data$y <- ordered(replace(findInterval(2 * data$a + rlogis(4100), c(0, 1.5)) + 1, 1:4, 4))
  fit <- quiet_fit(y ~ a, data, family = "ordinal")
  grown <- suppressWarnings(vgpr_add(fit, data.frame(a = runif(25), y = ordered(4, 1:4))))
  expect_near(mean(predict(grown, data, type = "response")[, 4]), 29 / 4125, 0.001)
})
