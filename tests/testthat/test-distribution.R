# One distribution of a new response gives its mean, intervals, quantiles, chances, draws and residuals.

amounts <- list(
  normal = list(family = "gaussian", draw = function(mu) mu + rnorm(length(mu))),
  skewed = list(family = "gaussian", draw = function(mu) mu * rlnorm(length(mu), -0.5)),
  zeros = list(family = "gaussian", draw = function(mu) mu * rbinom(length(mu), 1, 0.6) * rexp(length(mu), 0.6)),
  ceiling = list(family = "gaussian", draw = function(mu) pmin(mu + rnorm(length(mu)), 5)),
  counts = list(family = "negbin", draw = function(mu) rnbinom(length(mu), 3, mu = mu)),
  costs = list(family = "Gamma", draw = function(mu) rgamma(length(mu), 2, 2 / mu)),
  claims = list(
    family = "tweedie", draw = function(mu) rgamma(length(mu), 2 * rpois(length(mu), sqrt(mu)), 2 / sqrt(mu))
  )
)

amounts_of <- function(kind, n) transform(data.frame(x = runif(n)), y = kind$draw(exp(2 * x)))

for (name in names(amounts)) {
  test_that(paste("the answers about", name, "agree with each other and with new rows"), {
    set.seed(1)
    fit <- quiet_fit(y ~ x, amounts_of(amounts[[name]], 1200), family = amounts[[name]]$family)
    rows <- data.frame(x = c(0.1, 0.5, 0.9))
    p <- c(0.05, 0.5, 0.95)
    ends <- predict(fit, rows, type = "quantile", p = p)
    interval <- predict(fit, rows, interval = "prediction", level = 0.9)
    expect_equal(ends[, c(1, 3)], interval[, c("lwr", "upr")], ignore_attr = TRUE, tolerance = 1e-6)
    draws <- as.matrix(simulate(fit, 10000, newdata = rows))
    expect_near((rowMeans(draws) - predict(fit, rows)) / apply(draws, 1, sd), 0, 0.04)
    for (row in 1:3) {
      chances <- function(values) drop(predict(fit, rows[row, , drop = FALSE], type = "exceedance", threshold = values))
      expect_true(all(chances(ends[row, ]) <= 1 - p + 1e-6 & chances(ends[row, ] - 1e-4) >= 1 - p - 1e-6))
      expect_near(colMeans(outer(draws[row, ], ends[row, ], ">")), chances(ends[row, ]), 0.02)
    }

    new <- amounts_of(amounts[[name]], 4000)
    for (threshold in c(0, 2, 4.99, 8)) {
      chances <- predict(fit, new[1:400, ], type = "exceedance", threshold = threshold)
      expect_near(mean(chances), mean(new$y > threshold), 0.05)
    }
    scores <- residuals(fit, "quantile")
    expect_near(c(mean(scores), sd(scores)), 0:1, 0.1)
  })
}

test_that("means, bounds and draws keep to the support, and draws keep its heap", {
  set.seed(1)
  data <- transform(data.frame(x = runif(1100)), y = pmax(4 * x - 2 + rnorm(1100, sd = 0.5), 0))
  fit <- vgpr_fit(y ~ x, data)
  draws <- as.matrix(simulate(fit, 20))
  expect_gte(min(draws, predict(fit, interval = "prediction"), predict(fit, interval = "confidence")), 0)
  expect_near(mean(draws == 0), mean(data$y == 0), 0.04)
  grown <- suppressWarnings(vgpr_add(fit, data.frame(x = 0.1, y = -1)))
  draws <- as.matrix(simulate(grown, 20))
  expect_lt(min(draws), 0)
  expect_near(mean(draws > 0.5), mean(data$y > 0.5), 0.04)
})

test_that("a heap's chance follows the row's own mean, and the spread of a new group", {
  set.seed(1)
  rare <- transform(data.frame(x = runif(1100)), y = pmax(100 * (x - 0.9) + rnorm(1100, sd = 0.3), 0))
  fit <- vgpr_fit(y ~ x, rare)
  expect_near(predict(fit, data.frame(x = c(0.3, 0.98)), type = "exceedance", threshold = 0), 0:1, 0.03)
  ends <- predict(fit, data.frame(x = 0.98), interval = "prediction")
  expect_near(ends[, "fit"], 8, 0.3)
  expect_true(ends[, "lwr"] < 8 && 8 < ends[, "upr"])
  grouped <- data.frame(g = gl(60, 20), x = runif(1200))
  grouped$y <- pmax(1 + 3 * rnorm(60)[grouped$g] + rnorm(1200, sd = 0.3), 0)
  fit <- vgpr_fit(y ~ x + (1 | g), grouped)
  expected <- pnorm(mean(grouped$y) / sd(tapply(grouped$y, grouped$g, mean)))
  expect_near(predict(fit, grouped[1, ], type = "exceedance", threshold = 0, re.form = NA), expected, 0.05)
})

test_that("the ties of a rounded response are no heap, and do not stop a trend", {
  set.seed(1)
  data <- transform(data.frame(t = rep(1:10, each = 20), z = runif(200)), y = round(t + rnorm(200, sd = 0.25)))
  expect_near(predict(quiet_fit(y ~ z, data, X = ~t), data.frame(t = 15, z = 0.5)), 15, 0.2)
})

test_that("a new group's effect does not take the skewness of the noise", {
  set.seed(1)
  data <- data.frame(g = gl(60, 20), x = runif(1200))
  data$y <- 3 * rnorm(60)[data$g] + rexp(1200)
  fit <- vgpr_fit(y ~ x + (1 | g), data)
  lean <- function(...) {
    ends <- predict(fit, data[1, ], type = "quantile", p = c(0.025, 0.5, 0.975), ...)
    (ends[3] - ends[2]) / (ends[2] - ends[1])
  }
  expect_gt(lean(), 2)
  expect_near(lean(re.form = NA), 1, 0.1)
})

test_that("a Tweedie's linear model is mgcv's, in any units", {
  skip_if_not_installed("mgcv")
  withr::local_package("mgcv")
  set.seed(1)
  data <- data.frame(x = runif(600), exposure = runif(600, 0.5, 2))
  data$y <- mgcv::rTweedie(300 * data$exposure * exp(data$x), 1.4, 80)
  theirs <- mgcv::gam(y ~ x + offset(log(exposure)), mgcv::tw(), data, method = "ML")
  for (unit in c(1, 1e6)) {
    fit <- vgpr_fit(I(unit * y) ~ 1 + offset(log(exposure)), data, X = ~x, family = "tweedie")
    expect_near(c(coef(fit) - c(log(unit), 0), fit$power), c(coef(theirs), theirs$family$getTheta(TRUE)), 0.005)
    expect_near(fit$loglik + sum(data$y > 0) * log(unit), as.numeric(logLik(theirs)), 0.05)
  }
})

test_that("a long tail neither bends a Gamma curve nor narrows a coefficient's error", {
  set.seed(1)
  data <- transform(data.frame(x = runif(1500)), y = rlnorm(1500, x, 1.5))
  curve <- log(predict(vgpr_fit(y ~ x, data, family = "Gamma"), data.frame(x = 1:49 / 50)))
  expect_lt(sum(abs(diff(curve))), 3)
  line <- vgpr_fit(y ~ 1, data, X = ~x, family = "Gamma")
  expect_near(line$sebeta / coef(summary(glm(y ~ x, Gamma("log"), data)))[, 2], 1, 0.1)
})

test_that("the ranked probability score is that of the draws", {
  set.seed(1)
  data <- amounts_of(amounts$zeros, 1100)
  fit <- vgpr_fit(y ~ x, data)
  draws <- as.matrix(simulate(fit, 200))
  expect_equal(glance(fit)$crps, mean(abs(draws - data$y)) - mean(abs(draws[, 1:100] - draws[, 101:200])) / 2,
               tolerance = 0.03)
})

test_that("other names of families are understood, and a bad request is refused", {
  expect_identical(as_family(quasipoisson), as_family("poisson"))
  expect_identical(as_family(quasibinomial("probit")), as_family(binomial("probit")))
  expect_refusal(vgpr_fit(0:49, seeded(uniform(50, 2)), family = "Gamma"), "tweedie")
  fit <- seeded(vgpr_fit(dist ~ speed, cars))
  expect_refusal(predict(fit, type = "exceedance"), "`threshold`")
  expect_refusal(predict(fit, type = "exceedance", threshold = NA), "finite numbers")
  expect_refusal(predict(fit, type = "quantile", p = 1), "`p`")
  expect_refusal(predict(fit, type = "quantile", se.fit = TRUE), "no standard error")
})

test_that("a long tail of the noise does not narrow the intervals of a mean", {
  set.seed(1)
  data <- transform(data.frame(x = runif(1500)), y = sin(5 * x) + rbinom(1500, 1, 0.1) * rexp(1500, 1 / 6))
  fit <- quiet_fit(y ~ x, data)
  expect_gt(interval_stretch(fit), 0.85)
  found <- predict(fit, data[1, ], interval = "confidence", level = 0.5, se.fit = TRUE)
  expect_near(diff(found$fit[, c("lwr", "upr")]), 2 * qnorm(0.75) * found$se.fit, 1e-8)
})

test_that("a new response from the population is one from a new group", {
  set.seed(1)
  data <- transform(data.frame(g = gl(40, 10), x = runif(400)), y = 3 * rnorm(40)[g] + rexp(400))
  fit <- quiet_fit(y ~ x + (1 | g), data)
  ends <- function(...) predict(fit, data[1, ], type = "quantile", p = c(0.025, 0.975), ...)
  expect_identical(ends(population = TRUE), ends(re.form = NA))
})

test_that("plots show rates where a log link has an offset", {
  set.seed(1)
  data <- data.frame(x = runif(600), years = runif(600, 5, 20))
  data$y <- rpois(600, data$years * exp(data$x))
  fit <- quiet_fit(y ~ x + offset(log(years)), data, family = "poisson")
  rates <- vgpr_effects(fit, offset = 0)
  expect_near(rates$fit, exp(rates$value), 0.2)
  expect_equal(ggplot2::autoplot(fit)$data$fit, rates$fit)
  expect_near(vgpr_effects(fit)$fit / rates$fit, mean(data$years), 0.3)
  expect_error(vgpr_effects(fit, offset = 1:2), "`offset` must be one finite number")
})

test_that("the diagnostics' quantiles hold for a right model, with counted rows and few distinct points", {
  set.seed(1)
  rows <- transform(data.frame(x = sample(30, 2e4, TRUE)), y = rpois(2e4, exp(1 + x / 30)))
  counted <- aggregate(list(n = rep(1, 2e4)), rows, sum)
  caption <- ggplot2::autoplot(quiet_fit(y ~ x, counted, family = "poisson", weights = n), "diagnostics")$labels$caption
  expect_near(as.numeric(strsplit(gsub(".*: |%", "", caption), ",")[[1]])[1:3], c(10, 50, 90), 4)
  cells <- transform(data.frame(a = gl(2, 500)), y = 2 * (a == 2) + rnorm(1000))
  layers <- ggplot2::autoplot(quiet_fit(y ~ a, cells), "diagnostics")$layers
  expect_near(with(layers[[length(layers)]]$data, y - qnorm(p)), 0, 0.35)
})

test_that("a Tweedie's large claims select no noise beside groups", {
  set.seed(1)
  selected <- replicate(4, {
    data <- data.frame(g = gl(8, 150), x = runif(1200), fake = matrix(rnorm(7200), 1200))
    eta <- sin(5 * data$x) + rnorm(8)[data$g]
    data$y <- rgamma(1200, 2 * rpois(1200, exp(eta / 2)), 2 / exp(eta / 2))
    toString(names(quiet_fit(y ~ . + (1 | g), data, family = "tweedie")$selected))
  })
  expect_identical(selected, rep("x", 4))
})
