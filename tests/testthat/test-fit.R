test_that("a fit has the fields of the contract, which agree with each other", {
  data <- toy()
  fit <- seeded(vgpr_fit(data$y, data$locs))
  expect_identical(fit$selected, c(x2 = 2L, x5 = 5L))
  expect_identical(which(fit$relevance != 0), fit$selected)
  expect_equal(fit$covparms[2:3], unname(1 / fit$relevance[c(2, 5)]))
  expect_identical(fit$locs, data$locs[, c(2, 5)])
  expect_identical(fit$y, data$y)
  expect_true(fit$conv)
  expect_identical(fit$lambda, fit$path$lambda[fit$path$best])
  dense <- dense_gp(fit$covparms, fit$covfun_name, data$y, fit$locs)
  expect_equal(fit$loglik, dense$loglik, tolerance = 0.02)
})

test_that("select = FALSE finds the dense maximum likelihood, with its mean and standard errors", {
  data <- toy(60)
  locs <- data$locs[, c(2, 5)]
  X <- cbind(1, data$locs[, 1])
  for (preset in c("default", "paper")) {
    fit <- seeded(vgpr_fit(data$y, locs, X, "matern15", m = 59, select = FALSE, control = vgpr_control(preset)))
    dense <- function(parms) dense_gp(parms, "matern15_scaledim", data$y, locs, X)
    best <- optim(log(c(1, 1, 1, 0.01)), function(x) -dense(exp(x))$loglik, method = "BFGS")
    expect_equal(fit$loglik, dense(fit$covparms)$loglik)
    expect_gt(fit$loglik, -best$value - 0.05)
    expect_equal(unname(fit$betahat), dense(fit$covparms)$beta)
    expect_equal(unname(fit$betacov), dense(fit$covparms)$betacov)
  }
  information <- vgpr_loglik(fit$covparms, fit$covfun_name, data$y, locs, vgpr_neighbors(locs, 59), X, TRUE)$info
  expect_equal(fit$relevance_se, sqrt(diag(solve(information)))[2:3] / fit$covparms[2:3]^2, tolerance = 1e-6)
})

test_that("a seed gives one result at any thread count, and the data stay as they were", {
  data <- toy(700, 40)
  before <- unserialize(serialize(data, NULL))
  for (control in list(vgpr_control(), vgpr_control("paper", max_iter = 10, max_selected = 2))) {
    fit <- function(threads) {
      withr::with_options(list(vgpr.threads = threads), seeded(vgpr_fit(data$y, data$locs, m = 20, control = control)))
    }
    expect_identical(fit(1), fit(2))
  }
  expect_identical(data, before)
})

test_that("every instruction set gives the same model", {
  data <- toy()
  fits <- lapply(
    rs_instruction_sets(),
    function(simd) withr::with_options(list(vgpr.simd = simd), seeded(vgpr_fit(data$y, data$locs)))
  )
  for (fit in fits) expect_equal(fit$covparms, fits[[length(fits)]]$covparms, tolerance = 1e-6)
})

test_that("the paper's preset selects, with its own settings", {
  skip_unless_thorough()
  data <- toy(300, 50)
  fit <- seeded(vgpr_fit(data$y + 2 * data$locs[, 5], data$locs, control = vgpr_control("paper")))
  expect_identical(unname(fit$selected), c(2L, 5L))
  expect_identical(list(fit$covfun_name, fit$m, fit$m_pred), list("matern25_scaledim", 100L, 100L))
  expect_equal(fit$relevance, coef(fit$path))
  expect_true(all(fit$path$relevance[, 1] == 0))
  expect_identical(fit$loo$stretch, rep(1, 5))
})

test_that("the paper's path does not stop at its first covariate", {
  data <- toy()
  control <- vgpr_control("paper", min_improvement = 0.999, max_iter = 30)
  expect_gt(length(seeded(vgpr_fit(data$y, data$locs, m = 15, control = control))$selected), 0)
})

test_that("the paper's path goes on to the authors' least penalty only while it is empty", {
  data <- toy(100)
  control <- vgpr_control("paper", max_iter = 20, min_improvement = 0)
  empty <- seeded(vgpr_path(data$y, matrix(1, 100, 2), m = 10, control = control))
  expect_identical(tail(empty$lambda, 2) < 1 / 128, c(FALSE, TRUE))
  found <- seeded(vgpr_path(data$y, data$locs[, 2], m = 10, control = control))
  expect_identical(tail(found$lambda, 2) < 1 / 2, c(FALSE, TRUE))
})

test_that("the paper's penalty cannot take the variance to where no relevance matters", {
  data <- toy(300, seed = 2, noise = 3)
  control <- vgpr_control("paper", batch_size = Inf)
  fit <- seeded(vgpr_fit(data$y, data$locs, m = 15, lambda = 0.5, select = FALSE, control = control))
  expect_gt(fit$covparms[[1]] / var(data$y), 0.09)
})

test_that("a path starts empty, and finishes into the fit of one call", {
  data <- toy()
  path <- seeded(vgpr_path(data$y, data$locs))
  expect_identical(dim(path$relevance), c(6L, length(path$lambda)))
  expect_true(all(path$relevance[, 1] == 0, diff(path$lambda) < 0, path$score[path$best] < path$score[1] / 3))
  expect_identical(vgpr_fit(path = path)$covparms, seeded(vgpr_fit(data$y, data$locs))$covparms)
  expect_length(vgpr_fit(path, lambda = 1e9)$selected, 0)
  expect_identical(coef(path, lambda = path$lambda[2:3] * 1.1), path$relevance[, 2:3])
  both <- predict(path, data$locs[1:4, ], lambda = path$lambda[c(1, path$best)])
  expect_equal(both, cbind(mean(data$y), predict(vgpr_fit(path), data$locs[1:4, ])))
  expect_output(print(path), "support no further covariate")
})

test_that("given penalties are walked whole, and one is fitted at", {
  data <- toy()
  expect_identical(seeded(vgpr_path(data$y, data$locs, lambda = c(1e4, 5, 1, 0)))$lambda, c(1e4, 5, 1, 0))
  expect_identical(chosen(data$y, data$locs, lambda = 1e4), integer())
  expect_identical(
    seeded(vgpr_fit(data$y, data$locs, lambda = 3))[c("lambda", "selected")],
    list(lambda = 3, selected = c(x2 = 2L, x5 = 5L))
  )
  expect_identical(chosen(data$y, data$locs, lambda = 8, select = FALSE), c(2L, 5L))
  expect_refusal(vgpr_path(data$y, data$locs, lambda = 1:2), "decreasing")
})

test_that("the controls do what they say", {
  data <- toy()
  with_control <- function(...) seeded(vgpr_fit(data$y, data$locs, control = vgpr_control(...)))
  expect_named(with_control(keep = "x1")$selected, c("x1", "x2", "x5"))
  expect_named(with_control(max_selected = 1)$selected, "x2")
  expect_match(with_control(min_improvement = 0.99)$path$stop_reason, "min_improvement")
  expect_named(with_control(batch_size = 64, ordering = "maxmin", holdout = 0.2)$selected, c("x2", "x5"))
  fixed <- with_control(start_parms = c(2, rep(0.4, 6), 0.01), fixed_parms = c(3, 8))
  expect_equal(fixed$covparms[c(2, 4)], c(0.4, 0.01))
  expect_gt(abs(fixed$covparms[3] - 0.4), 0.01)

  spoilt <- replace(data$y, 1:20, 2)
  held <- seeded(vgpr_path(spoilt, data$locs, control = vgpr_control(holdout = 1:20)))
  expect_gt(held$score[held$best], 1)
  expect_lt(with(held, variance * nugget)[held$best], 0.02)
})

test_that("non-convergence warns and is recorded", {
  data <- toy()
  expect_warning(
    fit <- vgpr_fit(data$y, data$locs, select = FALSE, covfun_name = "matern25", control = vgpr_control(max_iter = 1)),
    "max_iter"
  )
  expect_false(fit$conv)
  expect_output(print(fit), "did not converge")
})

test_that("degenerate data just work", {
  data <- toy(120, noise = 0)
  for (preset in c("default", "paper")) {
    control <- vgpr_control(preset, max_iter = 30)
    fit <- seeded(vgpr_fit(rep(data$y, 2), cbind(rbind(data$locs, data$locs), one = 1), m = 30, control = control))
    expect_true(all(c(2, 5) %in% fit$selected) && !7 %in% fit$selected)
    expect_lt(relative_rmse(predict(fit, cbind(data$locs, one = 1)), data$y), 0.02)
    expect_equal(predict(vgpr_fit(c(1, 3), c(0, 1), control = control), 0.5), 2)
    expect_length(vgpr_fit(data$y, matrix(1, 120, 2), control = control)$selected, 0)
  }
  expect_identical(chosen(data$y[1:40], data$locs[1:40, ], m = 1e6, control = vgpr_control(threads = 1e6)), c(2L, 5L))
  expect_identical(chosen(data$y, data$locs[, 2]), 1L)
  expect_identical(chosen(2 * data$locs[, 3], data$locs), 3L)
  expect_true(is.finite(vgpr_fit(data$y, cbind(data$locs[, c(2, 2, 5)], 1), select = FALSE)$loglik))
  wide <- toy(60, 3000)
  expect_true(2 %in% chosen(wide$y, wide$locs))
})
