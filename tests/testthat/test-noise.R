# Ordinary data that need a model of the noise. Each kind has a plain case and variations of it.

test_that("weighted likelihoods, predictions and left-out errors are a dense GP's, with replicates too", {
  data <- toy(60)
  weights <- rexp(60) * 40
  offset <- rnorm(60)
  new <- unname(uniform(5, 2))
  for (locs in list(unname(data$locs[, c(2, 5)]), unname(round(4 * data$locs[, c(2, 5)]) / 4))) {
    parms <- c(0.9, 0.3, 0.6, 0.8)
    fit <- fixed_fit(data$y + offset, locs, parms, m = 59, weights = weights, offset = offset)
    dense <- dense_gp(parms, "matern25_scaledim", data$y, locs, weights = weights)
    expect_equal(c(fit$loglik, fit$betahat, sigma(fit)^2), c(dense$loglik, dense$beta, dense$noise), ignore_attr = TRUE)
    expect_equal(
      vgpr_loglik(parms, fit$covfun_name, data$y, locs, vgpr_neighbors(locs, 59), fit$X, weights = weights)$loglik,
      dense$loglik
    )
    expected <- dense$posterior(new)
    found <- predict(fit, new, interval = "prediction", weights = 1:5, offset = 2)
    expect_equal(found[, "upr"], expected$mean + 2 + qnorm(0.975) * sqrt(diag(expected$covariance) + dense$noise / 1:5))
    precision <- solve(dense$K)
    expect_equal(residuals(fit, "loo"), drop(precision %*% (data$y - dense$beta)) / diag(precision))
  }
})

test_that("weights and offsets are looked up in the data, and mean what they mean in lm", {
  data <- seeded(transform(wave(), w = rep(c(0, 1, 25, 25), 50), o = rnorm(200, sd = 10)))
  data$y <- data$y + data$o + ifelse(data$w == 25, 0, rnorm(200, sd = 0.5)) + 100 * (data$w == 0)
  fit <- seeded(vgpr_fit(y ~ a + b + c + offset(o), data, weights = w))
  expect_identical(
    list(nobs(fit), names(fit$selected), which(is.na(fitted(fit)))), list(150L, c("a", "b"), which(data$w == 0))
  )
  expect_near(sigma(fit), 0.5, 0.08)
  expect_lt(error_of(fit, data[data$w == 25, ]), 0.11)
  same <- list(
    seeded(vgpr_fit(y ~ a + b + c, data, weights = w, offset = o)),
    seeded(vgpr_fit(y ~ a + b + c, data, X = ~ offset(o), weights = w)),
    vgpr_fit(seeded(vgpr_path(y ~ a + b + c, data[data$w > 0, ], weights = 3 * w, offset = o)))
  )
  for (one in same) expect_equal(predict(one, data), predict(fit, data), tolerance = 1e-6)
  expect_lt(vgpr_cv(y ~ a + b, data, weights = w, offset = o, folds = 3)$rmse, 0.2)
  line <- vgpr_fit(
    y ~ c, data, X = ~b, weights = w, offset = o,
    control = vgpr_control(max_selected = 0, robust = FALSE, background = FALSE)
  )
  expect_equal(coef(line), coef(lm(y ~ b, data, weights = w, offset = o)))
  expect_refusal(vgpr_fit(y ~ a, data, weights = w - 1), "`weights`", "row 1", "negative")
  expect_refusal(vgpr_fit(y ~ a, data, weights = replace(w, 7, Inf)), "`weights`", "row 7")
  expect_message(vgpr_fit(y ~ a, data, weights = replace(w, 7, NA)), "Dropped 1 .*`weights`")
  expect_refusal(predict(vgpr_fit(y ~ a, data, offset = data$o), data), "`offset` is needed")
  expect_refusal(predict(fit, data[1:3]), "`o`")
})

test_that("copied records are no evidence of low noise", {
  set.seed(1)
  data <- wave(150, 0.4)
  new <- wave(1000, 0.4)
  copied <- list(
    doubled = rbind(data, data), tenfold = data[rep(1:150, 10), ],
    rounded = transform(rbind(data, data), y = round(y, 1)),
    bootstrap = cbind(wave(250, 0.4), noise = uniform(250, 20))[sample(250, replace = TRUE), ],
    joined = cbind(rbind(data, data), later = uniform(300, 20))
  )
  for (one in copied) {
    fit <- vgpr_fit(y ~ ., one)
    expect_named(fit$selected, c("a", "b"))
    expect_near(c(sigma(fit), fit$loo$rmse - 0.03, sd(residuals(fit, "loo"))), 0.4, 0.08)
    expect_gt(mean(is_covered(fit, new)), 0.9)
  }
  exact <- wave(150, 0)
  expect_lt(error_of(vgpr_fit(y ~ ., rbind(exact, exact)), exact), 1e-3)
})

test_that("a cell of replicates is predicted from all its rows, whatever their order", {
  set.seed(1)
  drifting <- data.frame(a = rep(1:2, 1000), y = rep(1:2, 1000) + seq(-1, 1, length.out = 2000) + rnorm(2000, sd = 0.3))
  sorted <- within(data.frame(a = sample(5, 3000, TRUE)), y <- sin(a) + rnorm(3000))
  ratings <- within(data.frame(a = sample(20, 20000, TRUE)), y <- rbinom(20000, 4, a / 25))
  for (data in list(drifting, sorted[order(sorted$y), ], ratings)) {
    fit <- vgpr_fit(y ~ a, data)
    expect_near(
      predict(fit, data.frame(a = sort(unique(data$a)))), tapply(data$y, data$a, mean),
      if (max(data$a) > 2) 0.08 else 0.02
    )
    expect_equal(sigma(fit), sigma(lm(y ~ factor(a), data)), tolerance = 0.03)
  }
})

test_that("intervals follow noise that varies with a covariate, a level or the mean", {
  set.seed(1)
  spreads <- list(
    function(d) 0.02 + d$a^2, function(d) ifelse(d$g == "u", 0.05, 0.6), function(d) 0.15 * exp(sin(6 * d$a))
  )
  for (spread in spreads) {
    draw <- function(n) {
      data <- data.frame(a = runif(n), g = sample(c("u", "v"), n, TRUE))
      transform(data, y = sin(6 * a) + (g == "u") + rnorm(n, sd = spread(data)))
    }
    fit <- vgpr_fit(y ~ ., draw(1000))
    new <- draw(6000)
    expect_true(fit$refinements[["varying_noise"]])
    expect_near(tapply(is_covered(fit, new), list(cut(new$a, 4), new$g), mean), 0.955, 0.045)
  }
  expect_false(vgpr_fit(y ~ ., draw(400), control = vgpr_control(varying_noise = FALSE))$refinements[["varying_noise"]])
})

test_that("even noise is not taken to vary where most rows share one cell", {
  for (n in c(200, 600)) {
    set.seed(n)
    data <- data.frame(g = sample(c("u", "v", "w"), n, TRUE, c(0.8, 0.1, 0.1)), a = runif(n))
    fit <- vgpr_fit(y ~ ., transform(data, y = 2 * (g == "v") + rnorm(n)))
    expect_named(fit$selected, "g")
    expect_false(fit$refinements[["varying_noise"]])
  }
})

test_that("a point that holds many of the rows is checked for as many", {
  set.seed(1)
  a <- c(rep(0.5, 5000), runif(15000))
  y <- sin(6 * a) + rnorm(20000, sd = ifelse(a == 0.5, 0.3, 0.1))
  for (seed in 1:3) {
    fit <- seeded(vgpr_fit(y, a, select = FALSE, covfun_name = "matern25"), seed)
    expect_near(fit$loo$rmse, sqrt(0.25 * 0.3^2 + 0.75 * 0.1^2), 0.015)
  }
})

test_that("fitted values keep the mean of a long tail when a background predicts", {
  set.seed(2)
  data <- data.frame(a = runif(500), b = runif(500))
  data$y <- with(data, rbinom(500, 1, plogis(-5 + 4.5 * a)) * rgamma(500, 2, 2 / exp(1 + 2 * b)))
  fit <- vgpr_fit(y ~ ., data, control = vgpr_control(background = TRUE, varying_noise = TRUE, max_selected = 1))
  expect_near(mean(fitted(fit)) / mean(data$y), 1, 0.02)
})

test_that("a long tail is part of the mean, and skews the intervals", {
  skip_unless_long()
  set.seed(1)
  data <- data.frame(a = runif(500), b = runif(500))
  responses <- with(data, list(
    rbinom(500, 1, plogis(-5 + 4.5 * a)) * rgamma(500, 2, 2 / exp(1 + 2 * b)),
    rbinom(500, 1, 0.06) * rexp(500) * (1 + a),
    -rbinom(500, 1, a) * rexp(500), rexp(500) * exp(3 * a), -exp(2 * a + rnorm(500, sd = 0.7)),
    exp(2 * a + sin(6 * b)) * rlnorm(500)
  ))
  for (y in responses) {
    fit <- vgpr_fit(y, data)
    expect_near(mean(fitted(fit)) / mean(y), 1, 0.05)
  }
  band <- predict(fit, data, interval = "prediction")
  expect_gt(median((band[, "upr"] - band[, "fit"]) / (band[, "fit"] - band[, "lwr"])), 1.5)
})

test_that("rows that a rare flag, level or tail explains are no outliers, though others beside them are", {
  skip_unless_long()
  set.seed(1)
  a <- runif(500)
  for (rare in list(rep(1:0, c(5, 495)), factor(c(rep("x", 3), sample(letters[1:4], 497, TRUE))),
    c(9 + runif(4), runif(496)))) {
    is_rare <- if (is.factor(rare)) rare == "x" else rare >= 1
    data <- data.frame(a, rare, idle = uniform(500, 10), y = sin(6 * a) + 20 * is_rare + rnorm(500, sd = 0.3))
    expect_near(predict(expect_silent(vgpr_fit(y ~ ., data)), data[1, ]), data$y[1], 1)
  }
  data$y[100] <- -300
  expect_message(fit <- vgpr_fit(y ~ ., data), "in row 100\\.")
  expect_near(predict(fit, data[c(1, 100), ]), sin(6 * a[c(1, 100)]) + c(20, 0), 1)
})

test_that("signal of a short range is found, with and without selection", {
  skip_unless_long()
  set.seed(1)
  for (series in list(nottem, USAccDeaths, co2)) {
    data <- data.frame(t = c(time(series)), y = c(series))
    for (select in c(TRUE, FALSE)) {
      expect_lt(vgpr_fit(y ~ t, data, select = select)$loo$rmse, 1.05 * sd(diff(data$y)))
    }
  }
  for (case in list(c(1000, 24), c(1500, 7), c(30000, 12))) {
    data <- data.frame(t = seq_len(case[1]), noise = uniform(case[1], 20))
    data$y <- 2 * sin(2 * pi * data$t / case[2]) + rnorm(case[1], sd = 0.3)
    fit <- vgpr_fit(y ~ ., data)
    # One of these columns of noise has a t statistic of 3.7, and must not hide the cycle.
    expect_identical(setdiff(names(fit$selected), "noise.x5"), "t")
    expect_lt(fit$loo$rmse, 0.6)
  }
})

test_that("covariates of equal strength do not hide each other", {
  skip_unless_thorough()
  set.seed(4)
  counts <- sapply(c(seq(0.27, 0.5, length.out = 7), runif(1993, 0.05, 0.5)), function(q) rbinom(200, 2, q))
  expect_identical(chosen(0.8 * rowSums(counts[, 1:7]) + rnorm(200), counts), 1:7)
  expect_identical(chosen(drop(counts[, 1:6] %*% rep(c(0.8, -0.8), 3)) + rnorm(200), counts), 1:6)
  normals <- matrix(rnorm(150 * 1000), 150)
  expect_identical(chosen(rowSums(normals[, 1:8]) + rnorm(150), normals), 1:8)
})

test_that("na.pass keeps rows with gaps, widens their intervals, and hears what a gap says", {
  set.seed(1)
  noise <- replace(uniform(300, 200), runif(60000) < 0.01, NA)
  data <- cbind(wave(300), noise)
  expect_warning(vgpr_fit(y ~ ., data), "na.action = na.pass")
  fit <- vgpr_fit(y ~ ., data, na.action = na.pass)
  expect_identical(list(nobs(fit), names(fit$selected)), list(300L, c("a", "b")))
  new <- wave(2000)
  expect_near(mean(is_covered(fit, transform(new, b = NA))), 0.96, 0.04)

  data <- within(wave(600), a[1:150] <- NA)
  fit <- vgpr_fit(data$y, as.matrix(data[1:3]), na.action = na.pass)
  width <- function(rows) mean(predict(fit, rows, interval = "prediction") %*% c(0, -1, 1))
  expect_gt(width(transform(new, a = NA)), 3 * width(new))
  expect_near(mean(is_covered(fit, new)), 0.95, 0.025)
  # Without `a` the response follows a bounded wave, for which a normal interval is on the safe side.
  expect_gt(mean(is_covered(fit, transform(new, a = NA))), 0.93)
  expect_identical(nobs(suppressWarnings(vgpr_fit(data$y, as.matrix(data[1:3]), na.action = na.omit))), 450L)

  data <- within(wave(400), {
    c[1:80] <- NA
    g <- factor(ifelse(runif(400) < 0.2, NA, c("u", "v")))
    y <- y + 2 * is.na(c) - is.na(g)
  })
  fit <- vgpr_fit(y ~ ., data, na.action = na.pass)
  expect_named(fit$selected, c("a", "b", "c", "g"))
  expect_lt(error_of(fit, data), 0.12)
})
