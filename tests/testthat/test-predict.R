test_that("with all rows as neighbours, predictions are a dense GP's", {
  data <- toy(50)
  locs <- data$locs[, c(2, 5)]
  X <- cbind(1, data$locs[, 1])
  new <- rbind(uniform(6, 2), locs[1, ])
  colnames(new) <- colnames(locs)
  X_new <- cbind(1, runif(7))
  for (name in covfun_names) {
    fit <- fixed_fit(data$y, locs, c(0.9, 0.3, 0.6, 0.02), name, X = X, m = 49)
    dense <- dense_gp(c(0.9, 0.3, 0.6, 0.02), name, data$y, locs, X)
    expected <- dense$posterior(new, X_new)
    found <- predict(fit, new, X_new, se.fit = TRUE, interval = "prediction", level = 0.9)
    reach <- qnorm(0.95) * sqrt(diag(expected$covariance) + dense$noise)
    expect_equal(found$fit, cbind(fit = expected$mean, lwr = expected$mean - reach, upr = expected$mean + reach))
    expect_equal(found$se.fit, sqrt(diag(expected$covariance)))
    precision <- solve(dense$K)
    expect_equal(residuals(fit, "loo"), drop(precision %*% (data$y - X %*% dense$beta)) / diag(precision))
  }
})

test_that("a prediction conditions on the m nearest rows in the scaled space", {
  data <- toy(300)
  fit <- fixed_fit(data$y, data$locs[, c(2, 5)], c(1, 0.1, 1, 0.05))
  at <- cbind(0.4, 0.7)
  near <- order(colSums(((t(fit$locs) - c(at)) / c(0.1, 1))^2))[1:7]
  correlation <- function(a) dense_correlation(a, fit$locs[near, ], c(0.1, 1), fit$covfun_name)
  kriged <- correlation(at) %*% solve(correlation(fit$locs[near, ]) + diag(0.05, 7), data$y[near] - fit$betahat)
  expect_equal(predict(fit, locs_pred = at, m = 7), unname(fit$betahat) + drop(kriged))
})

test_that("a leave-one-out residual is the error of a prediction from the other rows", {
  data <- toy(120)
  fit <- fixed_fit(data$y, data$locs[, c(2, 5)], c(1, 0.1, 1, 0.05), m = 7)
  others <- fit
  others[c("y", "locs", "X")] <- list(fit$y[-9], fit$locs[-9, ], fit$X[-9, , drop = FALSE])
  expect_equal(residuals(fit, "loo")[9], fit$y[9] - predict(others, fit$locs[9, ]))
})

test_that("joint draws have a dense GP's posterior mean and covariance", {
  data <- toy(30)
  fit <- fixed_fit(data$y, unname(data$locs[, c(2, 5)]), c(1, 0.15, 0.3, 0.05), m = 29)
  new <- cbind(c(0.5, 0.52, 0.6, 1.4, 1.5, 1.5), 0.5)
  dense <- dense_gp(fit$covparms, fit$covfun_name, data$y, fit$locs)
  expected <- dense$posterior(new)
  for (noise in c(TRUE, FALSE)) {
    draws <- t(simulate(fit, 20000, seed = 1, newdata = new, noise = noise))
    covariance <- expected$covariance + diag(noise * dense$noise, 6)
    expect_lt(max(abs(colMeans(draws) - expected$mean) / sqrt(diag(covariance))), 0.03)
    expect_lt(max(abs(cov(draws) - covariance) / sqrt(tcrossprod(diag(covariance)))), 0.04)
  }
  state <- .Random.seed
  expect_identical(simulate(fit, 2, seed = 3), simulate(fit, 2, seed = 3))
  expect_identical(.Random.seed, state)
})

test_that("newdata is matched by name, in order, with NA only where a chosen covariate is missing", {
  data <- toy()
  new <- data$locs[1:5, ]
  for (fit in list(seeded(vgpr_fit(data$y, data$locs)), seeded(vgpr_fit(y ~ ., data$frame)))) {
    expected <- predict(fit, new)
    expect_equal(expected, fitted(fit)[1:5])
    expect_identical(predict(fit, data.frame(extra = "a", new[, c(5, 2)])), expected)
    expect_identical(predict(fit, new[3, ]), expected[3])
    expect_identical(predict(fit, replace(new, c(1, 7), NA)), replace(expected, 2, NA))
    expect_identical(predict(fit, new[0, ]), numeric())
    expect_identical(dim(predict(fit, new[0, ], interval = "confidence")), c(0L, 3L))
    expect_identical(predict(fit, data.frame(x2 = NA, x5 = 1)), NA_real_)
    expect_identical(is.na(simulate(fit, newdata = replace(new, 7, NA))$sim_1), 1:5 == 2)
    expect_refusal(predict(fit, new[, -5]), "`x5`")
    expect_refusal(predict(fit, replace(new, 8, Inf)), "row 3, column `x2`")
    expect_refusal(predict(fit, data.frame(x2 = "a", x5 = 1)), "`x2`", "character")
    expect_refusal(predict(fit, new, se = TRUE, levl = 0.9), "`levl`")
  }
  unnamed <- vgpr_fit(data$y, unname(data$locs), X = cbind(1, data$locs[, 1]))
  expect_refusal(predict(unnamed, new[, 1:2], cbind(1, 1:5)), "2 columns but the fit had 6")
  expect_refusal(predict(unnamed, new), "`X_pred` is needed")
  expect_refusal(predict(unnamed, new, 1:5), "`X_pred` must be")
})

test_that("a tampered fit or path gets a clear error, and a consistent change is followed", {
  data <- toy()
  fit <- seeded(vgpr_fit(data$y, data$locs))
  damage <- list(
    covparms = fit$covparms[-1], covparms = -fit$covparms, y = fit$y[-1], y = replace(fit$y, 1, NA), selected = 1:2,
    locs = fit$locs[, 1], locs = replace(fit$locs, 1, Inf), X = fit$X[-1, , drop = FALSE], covfun_name = "other",
    betahat = 1:2, m_pred = 1e9, description = NULL
  )
  for (j in seq_along(damage)) {
    expect_refusal(predict(replace(fit, names(damage)[j], damage[j]), data$locs), "Fit it again")
  }
  expect_refusal(predict(replace(fit, "version", 99), data$locs), "newer vgpr")
  expect_refusal(vgpr_fit(replace(fit$path, "best", 99)), "`best`")
  plain <- vgpr_fit(data$y, data$locs[, c(2, 5)], select = FALSE)
  shifted <- replace(plain, c("y", "betahat"), list(plain$y + 1, plain$betahat + 1))
  expect_equal(predict(shifted), predict(plain) + 1)
})

test_that("GpGp predicts from a fit", {
  skip_if(system.file(package = "GpGp") == "", "GpGp is not installed")
  data <- toy()
  fit <- seeded(vgpr_fit(data$y, data$locs))
  new <- uniform(10, 6)
  theirs <- getExportedValue("GpGp", "predictions")(fit, new[, fit$selected], rep(1, 10), m = 159)
  expect_equal(theirs, predict(fit, new))
})
