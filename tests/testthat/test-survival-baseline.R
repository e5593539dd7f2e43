# The baseline hazard under heaps, plateaus, zeros, rounding and every kind of censoring.

skip_if_not_installed("survival")
Surv <- survival::Surv

alive_at <- function(fit, times, row = data.frame(x = 0)) c(predict(fit, row, type = "survival", times = times))

test_that("it follows heaps and a cured share, whether times are known or lie between visits", {
  set.seed(1)
  hazard <- cumsum(replace(rep(c(0.01, 0), c(30, 10)), c(12, 24), 0.3))
  data <- data.frame(x = runif(3000, -0.5, 0.5))
  event <- findInterval(rexp(3000, exp(data$x)), hazard) + 1
  end <- sample(20:40, 3000, TRUE)
  responses <- list(
    Surv(pmin(event, end), event <= end),
    Surv(ifelse(event <= end, event - 1, end), ifelse(event <= end, event, NA), type = "interval2")
  )
  for (y in responses) {
    alive <- alive_at(seeded(vgpr_fit(y ~ x, data)), c(11, 12, 23, 24, 30, 40))
    expect_near(alive, exp(-hazard[c(11, 12, 23, 24, 30, 40)]), 0.03)
    expect_identical(alive[5], alive[6])
  }
})

test_that("it starts at the earliest entry", {
  set.seed(1)
  data <- data.frame(x = rnorm(800), entry = runif(800, 50, 60))
  data$exit <- data$entry + rexp(800, 0.1 * exp(data$x / 2))
  fit <- seeded(vgpr_fit(Surv(entry, pmin(exit, 80), exit < 80) ~ x, data))
  expect_identical(alive_at(fit, c(0, 50)), c(1, 1))
  expect_gt(min(simulate(fit, 200, seed = 1, newdata = data.frame(x = 3))), 50)
})

test_that("rounding, units and rows that say nothing change nothing", {
  set.seed(1)
  data <- data.frame(x = rnorm(300), entry = round(runif(300, 30, 80), 1))
  data <- transform(data, time = ceiling(rexp(300, 0.3 * exp(x))) / 10, status = runif(300) < 0.8)
  answers <- function(rows, unit = 1) {
    fit <- vgpr_fit(Surv(unit * time, status) ~ 1, rows, X = ~x)
    c(coef(fit)[[2]], fit$sebeta[[2]], alive_at(fit, unit * c(0.1, 0.3)))
  }
  expected <- answers(data)
  expect_equal(answers(transform(data, time = (entry + time) - entry)), expected)
  expect_equal(answers(data, 1e-12), expected)
  silent <- data.frame(x = 1:4, entry = 0, time = c(0, 0.05), status = FALSE)
  expect_equal(answers(rbind(data, silent)), expected, tolerance = 1e-6)
})

# Times with heaps, zeros and empty stretches, under one `kind` of censoring.
awkward_rows <- function(kind, n) {
  data <- data.frame(x = rnorm(n), z = runif(n), arm = rep_len(0:1, n), site = rep_len(1:2, n), w = rlnorm(n, 0, 0.5))
  time <- rexp(n, exp(sample(0:2, 1) * data$x))
  if (runif(1) < 0.5) time <- time + 5 * (time > 0.7)
  if (runif(1) < 0.5) time[runif(n) < 0.3] <- 1
  if (runif(1) < 0.5) time <- floor(3 * time)
  if (runif(1) < 0.5) time[runif(n) < 0.15] <- 0
  visit <- round(rexp(n, 0.4), sample(c(0, 6), 1))
  is_known <- runif(n) < 0.3
  data$y <- switch(kind,
    right = Surv(pmin(time, visit), time <= visit),
    left = Surv(pmax(time, visit / 3), time >= visit / 3, type = "left"),
    negative = Surv(pmax(log(time + 0.1), -1), log(time + 0.1) > -1, type = "left"),
    late = Surv(pmin(time, visit) * runif(n), pmin(time, visit) + 0.01, time <= visit),
    interval = Surv(floor(time), ifelse(time > 3, NA, floor(time) + sample(2, n, TRUE)), type = "interval2"),
    one_visit = Surv(ifelse(time <= visit, NA, visit), ifelse(time <= visit, visit, NA), type = "interval2"),
    mixed = Surv(ifelse(is_known, time, time * runif(n)), ifelse(is_known, time, time + runif(n)), type = "interval2")
  )
  data$site <- sample(data$site)
  data
}

test_that("every kind of censoring can be fitted, and gives a distribution", {
  kinds <- c("right", "left", "negative", "late", "interval", "one_visit", "mixed")
  for (seed in seq_len(if (runs_long_tests()) 210 else 28)) {
    set.seed(seed)
    kind <- kinds[seed %% 7 + 1]
    data <- awkward_rows(kind, sample(c(30, 120), 1))
    side <- c(if (seed %% 4 == 0) c("x", "z") else "1", if (nrow(data) > 100 && seed %% 3 == 0) "strata(site)")
    fit <- quiet_fit(reformulate(side, "y"), data, X = ~arm, weights = if (seed %% 5 == 0) data$w)
    label <- paste(kind, seed)
    band <- suppressWarnings(predict(fit, type = "survival", times = c(-2, 0, 0.5, 1, 3, 9), interval = "confidence"))
    expect_true(all(band >= 0 & band <= 1 + 1e-12) && all(diff(t(band[, , "fit"])) <= 1e-12), label = label)
    values <- c(
      fit$sebeta, fit$loglik, fit$loo$brier, residuals(fit), residuals(fit, "quantile"),
      predict(fit, interval = "prediction"), unlist(simulate(fit, 2)), predict(vgpr_add(fit, data[1:3, ]))
    )
    expect_true(all(is.finite(values)), label = label)
  }
})

test_that("small strata of intervals get a warning, since their baselines inflate the effects", {
  data <- seeded(awkward_rows("interval", 60))
  expect_warning(vgpr_fit(y ~ strata(site), data, X = ~x), "under 50 rows")
})
