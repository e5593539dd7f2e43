# vgpr_add().

test_that("adding rows equals a fit to all of them at fixed parameters", {
  data <- transform(toy(200)$frame[c("y", "x2", "x5")], w = runif(200, 1, 2), o = rnorm(200))
  control <- vgpr_control(start_parms = c(1, 0.3, 0.5, 0.01), fixed_parms = 1:4)
  fit_to <- function(rows) vgpr_fit(y ~ x2 + x5 + offset(o / 50), rows, weights = w, select = FALSE, control = control)
  grown <- vgpr_add(fit_to(data[1:120, ]), data[121:200, ], weights = w)
  whole <- fit_to(data)
  expect_equal(predict(grown, data, se.fit = TRUE), predict(whole, data, se.fit = TRUE), tolerance = 1e-6)
  expect_equal(grown[c("betahat", "loglik", "y", "weights")], whole[c("betahat", "loglik", "y", "weights")])
})

test_that("a refined fit learns from a row by Bayes' rule for a normal posterior", {
  data <- toy(240)$frame
  control <- vgpr_control(additive = TRUE, varying_noise = FALSE, warp_response = FALSE, robust = FALSE, trees = FALSE)
  fit <- seeded(vgpr_fit(y ~ x2 + x5, data[1:200, ], control = control))
  # One member has a normal posterior, which a mixture of them has not.
  fit$refined$stack$members <- fit$refined$stack$members[1]
  fit$refined$stack$members[[1]][c("weight", "weight_alone")] <- list(list(mean = 1, variance = 1))
  process <- fit$refined$stack$members[[1]]$process
  expect_gt(length(process$parameters$product_variance), 0)
  noise <- fit$refined$units$scale^2 * fit$refined$stack$members[[1]]$data[[1]][2]
  belief <- function(fit) predict(fit, data[201:240, ], type = "link", se.fit = TRUE)
  before <- belief(fit)
  surprise <- 0.25
  after <- belief(vgpr_add(fit, data[201, ], y = before$fit[1] + surprise))
  # With c the covariance of a row with the added one, and s the variance of the added response, the mean moves by
  # c * surprise / s and the variance falls by c^2 / s.
  total <- before$se.fit[[1]]^2 + noise
  covariances <- (after$fit - before$fit) * total / surprise
  expect_equal(covariances[[1]], before$se.fit[[1]]^2, tolerance = 1e-4)
  expect_equal(before$se.fit^2 - after$se.fit^2, covariances^2 / total, tolerance = 1e-4, ignore_attr = TRUE)
})

test_that("the order in which rows are added changes nothing, and the parameters stay", {
  data <- toy(260)$frame
  fit <- seeded(vgpr_fit(y ~ ., data[1:200, ], control = vgpr_control(additive = TRUE, varying_noise = FALSE)))
  at_once <- vgpr_add(fit, data[201:260, ])
  in_turn <- vgpr_add(vgpr_add(fit, data[231:260, ]), data[201:230, -1], y = data$y[201:230])
  expect_equal(predict(in_turn, data), predict(at_once, data), tolerance = 1e-6)
  expect_identical(at_once$refined$stack$members[[1]]$process, fit$refined$stack$members[[1]]$process)
})

test_that("every family learns from rows where it had none", {
  skip_unless_long()
  set.seed(1)
  for (family in names(responses)) {
    data <- data.frame(a = c(runif(100, 0, 0.4), runif(100, 0.6, 1), runif(100, 0.4, 0.6)))
    data$y <- responses[[family]](1.3 * sin(16 * data$a))
    fit <- quiet_fit(y ~ a, data[1:200, ], family = family)
    grown <- suppressWarnings(vgpr_add(fit, data[201:300, ]))
    whole <- quiet_fit(y ~ a, data, family = family)
    gap <- function(one) mean(abs(predict(one, data[201:300, ]) - predict(whole, data[201:300, ])))
    expect_lt(gap(grown), 0.6 * gap(fit), label = family)
    expect_identical(list(nobs(grown), grown$covparms), list(300L, fit$covparms))
    expect_length(residuals(grown, "quantile"), 300)
  }
})

test_that("a new group is learnt at the variances that the fit has", {
  set.seed(1)
  data <- within(
    data.frame(id = rep(1:31, each = 6), a = runif(186)), y <- sin(6 * a) + c(rnorm(30), 2)[id] + rnorm(186, sd = 0.2)
  )
  fit <- vgpr_fit(y ~ a + (1 | id), data[1:180, ])
  grown <- vgpr_add(fit, data[181:186, ])
  expect_near(predict(grown, data[181:186, ]), data$y[181:186], 0.6)
  # The members keep their variances, and the new rows move their weights a little.
  variances <- function(own) lapply(own$refined$stack$members, function(one) one$process$parameters$group_factors)
  expect_equal(variances(grown), variances(fit))
  expect_equal(VarCorr(grown), VarCorr(fit), tolerance = 0.01)
})

test_that("rows that fit badly get a warning, and bad ones an error", {
  data <- toy(200)$frame
  fit <- seeded(vgpr_fit(y ~ ., data[1:150, ]))
  expect_silent(vgpr_add(fit, data[151:200, ]))
  expect_warning(vgpr_add(fit, transform(data[151:200, ], y = y + x1)), "Fit again")
  expect_message(vgpr_add(fit, transform(data[151:152, ], y = c(NA, y[2]))), "Dropped 1 new row")
  expect_identical(vgpr_add(fit, data[0, ]), fit)
  expect_refusal(vgpr_add(fit, data[-1]), "`y` is needed")
  expect_refusal(vgpr_add(fit, data, y = 1:3), "3 values")
})
