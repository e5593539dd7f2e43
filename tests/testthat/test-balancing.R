# Weights that depend on the response move the fit's target. Every part of the model must aim at the same one.

balancing <- function(y) as.vector(length(y) / nlevels(y) / table(y)[y])

test_that("weights that balance two classes multiply the odds, and earn the trees no share", {
  set.seed(1)
  data <- data.frame(uniform(800, 6))
  data$y <- factor(rbinom(800, 1, plogis(4 * data$x1 - 5)))
  fit <- vgpr_fit(y ~ ., data, weights = balancing(y))
  expect_false(fit$refinements[["trees"]])
  new <- data.frame(uniform(300, 6))
  truth <- plogis(4 * new$x1 - 5 + log(sum(data$y == 0) / sum(data$y == 1)))
  expect_lt(sqrt(mean((predict(fit, new) - truth)^2)), 0.1)
})

test_that("weights that balance ordered classes give polr's chances, after added rows too", {
  skip_if_not_installed("MASS")
  set.seed(1)
  data <- data.frame(uniform(1200, 4))
  data$y <- cut(3 * data$x1 + rlogis(1200), c(-Inf, 3, 4.5, Inf), ordered_result = TRUE)
  data$w <- balancing(data$y)
  gap <- function(fit, rows) {
    reference <- suppressWarnings(MASS::polr(y ~ x1, rows, weights = w))
    sqrt(mean((predict(fit, data, type = "prob") - predict(reference, data, type = "probs"))^2))
  }
  first <- data[1:800, ]
  later <- data[-(1:800), ]
  fit <- vgpr_fit(y ~ . - w, first, family = "ordinal", weights = w)
  expect_lt(gap(fit, first), 0.04)
  expect_lt(gap(vgpr_add(fit, later, weights = later$w), data), 0.04)
})

test_that("weights that depend on the event and its time give coxph's chances", {
  skip_if_not_installed("survival")
  set.seed(1)
  data <- data.frame(uniform(1000, 2))
  ends <- rexp(1000, exp(2 * data$x1 - 1))
  data$y <- survival::Surv(pmin(ends, 0.2), ends < 0.2)
  times <- c(0.05, 0.12, 0.19)
  for (w in list(ifelse(ends < 0.2, 1, 6.5), ifelse(ends > 0.1 & ends < 0.2, 4.5, 1))) {
    curves <- survival::survfit(survival::coxph(y ~ x1, data, weights = w, model = TRUE), data)
    expected <- 1 - rowMeans(summary(curves, times = times)$surv)
    found <- 1 - colMeans(predict(vgpr_fit(y ~ x1 + x2, data, weights = w), data, type = "survival", times = times))
    expect_lt(max(abs(log(found / expected))), 0.2)
  }
})

test_that("very uneven survey weights neither stretch the thresholds nor make groups differ", {
  set.seed(1)
  data <- data.frame(uniform(600, 2), w = rlnorm(600, 0, 1.5), g = gl(150, 4))
  data$y <- cut(2 * sin(6 * data$x1) + 2 * data$x2 + rlogis(600), c(-Inf, 0, 2, Inf), ordered_result = TRUE)
  fit <- vgpr_fit(y ~ x1 + x2 + (1 | g), data, family = "ordinal", weights = w)
  expect_lt(abs(diff(fit$thresholds) - 2), 0.6)
  expect_lt(as.data.frame(VarCorr(fit))$sdcor[1], 0.6)
})

test_that("weights that move two arms apart, and not their level, give the weighted odds ratio", {
  data <- expand.grid(k = 1:10, y = 0:1, arm = c(-1, 1), g = factor(1:50))
  data$w <- ifelse((data$y == 1) == (data$arm > 0), 1.9, 0.1)
  fit <- seeded(vgpr_fit(factor(y) ~ 1 + (1 | g), data, X = ~arm, weights = w))
  expect_lt(abs(coef(fit)[["arm"]] - log(19)), 0.05)
})

test_that("survey weights of added rows are no more evidence than they are in a fit", {
  set.seed(1)
  data <- data.frame(x = runif(800), w = c(rep(1, 400), runif(400, 50, 150)))
  data$y <- factor(rbinom(800, 1, plogis(2 * sin(6 * data$x))))
  error <- function(fit) mean(predict(fit, data.frame(x = 1:9 / 10), type = "link", se.fit = TRUE)$se.fit)
  grown <- vgpr_add(vgpr_fit(y ~ x, data[1:400, ]), data[401:800, ], weights = data$w[401:800])
  expect_lt(abs(log(error(grown) / error(vgpr_fit(y ~ x, data, weights = w)))), 0.25)
})

test_that("weights that make up for dropped zeros give glm.nb's dispersion, with groups and with a process", {
  skip_if_not_installed("MASS")
  set.seed(2)
  data <- data.frame(x = runif(1200), g = gl(10, 120))
  data$y <- rnbinom(1200, mu = exp(0.5 + data$x), size = 0.5)
  data <- data[data$y > 0 | runif(1200) < 1 / 5.5, ]
  data$w <- ifelse(data$y == 0, 5.5, 1)
  expected <- 1 / MASS::glm.nb(y ~ x, data, weights = w)$theta
  grouped <- vgpr_fit(y ~ 1 + (1 | g), data, X = ~x, family = "negbin", weights = w)
  expect_lt(abs(log(grouped$dispersion / expected)), 0.05)
  curved <- suppressMessages(vgpr_fit(y ~ x, data, family = "poisson", weights = w))
  expect_lt(abs(log(curved$dispersion / expected)), 0.1)
})

test_that("large survey weights do not make Poisson counts look dispersed", {
  dispersions <- vapply(1:12, function(seed) {
    set.seed(seed)
    data <- data.frame(x = runif(300), w = runif(300, 50, 150))
    data$y <- rpois(300, exp(1 + data$x))
    vgpr_fit(y ~ 1, data, X = ~x, family = "poisson", weights = w)$dispersion
  }, 0)
  expect_equal(dispersions, rep(0, 12))
})

test_that("a heavy row in a small group does not hide its own noise from the dispersion", {
  dispersions <- vapply(1:4, function(seed) {
    set.seed(seed)
    data <- data.frame(x = runif(600), g = gl(150, 4), w = rlnorm(600, 0, 1.2))
    data$y <- rnbinom(600, mu = exp(1 + data$x + rnorm(150, 0, 0.6)[data$g]), size = 2)
    suppressMessages(vgpr_fit(y ~ 1 + (1 | g), data, X = ~x, family = "poisson", weights = w))$dispersion
  }, 0)
  expect_lt(abs(log(mean(dispersions) / 0.5)), 0.3)
})

test_that("heavy groups do not make Poisson counts look dispersed", {
  set.seed(1)
  data <- data.frame(x = runif(2000), g = gl(1000, 2))
  data$w <- ifelse(as.integer(data$g) %% 10 == 0, 50.5, 1)
  data$y <- rpois(2000, exp(2 + data$x + rnorm(1000, 0, 0.6)[data$g]))
  expect_identical(vgpr_fit(y ~ 1 + (1 | g), data, X = ~x, family = "poisson", weights = w)$dispersion, 0)
})

test_that("weights show a dispersion that the rows alone lack", {
  skip_if_not_installed("MASS")
  set.seed(1)
  data <- data.frame(x = runif(300))
  data$y <- replace(1 + rbinom(300, 3, plogis(2 * data$x - 1)), 1:10, 0)
  data$w <- ifelse(data$y == 0, 40.5, 1)
  fit <- vgpr_fit(y ~ x, data, family = "negbin", weights = w, control = vgpr_control(additive = TRUE))
  expect_gt(fit$dispersion, 0.5 / MASS::glm.nb(y ~ x, data, weights = w)$theta)
})

test_that("added weights are frequencies or shares as they would be in a fit of all the rows", {
  set.seed(1)
  error <- function(fit) sqrt(vcov(fit)[2, 2])
  gap <- function(formula, first, later) {
    grown <- vgpr_add(vgpr_fit(formula, first, X = ~arm, weights = w), later, weights = later$w)
    abs(log(error(grown) / error(vgpr_fit(formula, rbind(first, later), X = ~arm, weights = w))))
  }
  rows <- data.frame(arm = rep(0:1, 400), x = runif(800), g = gl(10, 80), w = 1)
  rows$y <- factor(rbinom(800, 1, plogis(rows$arm + 2 * sin(6 * rows$x))))
  for (formula in c(y ~ 1, y ~ 1 + (1 | g))) expect_lt(gap(formula, rows, transform(rows[1, ], w = 1.5)), 0.1)
  expect_lt(gap(y ~ x, rows[1:400, ], transform(rows[401:800, ], w = sample(50:150, 400, TRUE))), 0.25)
  table <- transform(expand.grid(y = factor(0:1), arm = 0:1, g = factor(1:20)), w = sample(40:60, 80, TRUE) + 1e-12)
  expect_lt(gap(y ~ 1 + (1 | g), table, transform(table[1, ], w = 1)), 0.1)
})
