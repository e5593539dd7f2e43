# Censored times, against the survival package and against known hazards.

skip_if_not_installed("survival")
Surv <- survival::Surv

hazard <- function(data) 1.2 * sin(6 * data$x1) + data$x2

# `x3` drives only the censoring.
lives <- function(n) {
  data <- data.frame(uniform(n, 4))
  ends <- sqrt(rexp(n, exp(hazard(data))))
  lost <- rexp(n, exp(3 * data$x3 - 2.3))
  transform(data, time = pmin(ends, lost), status = ends <= lost)
}

data <- seeded(lives(600))
fit <- seeded(vgpr_fit(Surv(time, status) ~ ., data))

expect_like <- function(fit, other, sign = 1, within = 0.15) {
  errors <- sqrt(diag(vcov(other)))[names(coef(fit))[-1]]
  expect_near((coef(fit)[-1] - sign * coef(other)[names(errors)]) / errors, 0, within)
  expect_near(fit$sebeta[-1] / errors, 1, 0.04)
}

test_that("with only `X` it is Cox's model, ties and delayed entry included", {
  for (formula in c(Surv(time, status) ~ 1, Surv(ceiling(time / 100) - 1, status) ~ 1)) {
    found <- vgpr_fit(formula, survival::lung, X = ~ age + sex)
    expect_like(found, survival::coxph(update(formula, ~ age + sex), survival::lung))
  }
  waited <- Surv(start, stop, event) ~ age + surgery + transplant
  expect_like(vgpr_fit(update(waited, ~1), survival::heart, X = waited[-2]), survival::coxph(waited, survival::heart))
})

test_that("times censored in intervals or on the left give the Weibull model's coefficients", {
  set.seed(1)
  rows <- within(data.frame(a = rnorm(800)), time <- rexp(800, exp(0.7 * a)))
  spans <- list(
    with(
      rows,
      Surv(
        ifelse(time < 0.25, NA, pmin(floor(4 * time) / 4, 2)), ifelse(time > 2, NA, ceiling(4 * time) / 4),
        type = "interval2"
      )
    ),
    with(rows, Surv(pmax(time, 0.4), time > 0.4, type = "left"))
  )
  for (y in spans) {
    weibull <- survival::survreg(y ~ a, rows)
    expect_near(coef(vgpr_fit(y ~ 1, rows, X = ~a))[["a"]], -coef(weibull)[["a"]] / weibull$scale, 0.03)
  }
  below <- vgpr_fit(Surv(pmax(log(time), -1), log(time) > -1, type = "left") ~ a, rows)
  expect_near(predict(below, data.frame(a = 0), type = "quantile"), log(log(2)), 0.15)
})

test_that("the hazard is learnt, and what drives only the censoring is not selected", {
  expect_named(fit$selected, c("x1", "x2"))
  new <- seeded(lives(500), 2)
  truth <- exp(-outer(exp(hazard(new)), c(0.6, 1.2)^2))
  band <- predict(fit, new, type = "survival", times = c(0.6, 1.2), interval = "confidence")
  expect_lt(mean(abs(band[, , "fit"] - truth)), 0.05)
  expect_gt(mean(band[, , "lwr"] < truth & truth < band[, , "upr"]), 0.8)
  expect_gt(cor(log(predict(fit, new, type = "risk")), hazard(new)), 0.95)
  expect_identical(dim(predict(fit, new[1, ], type = "survival", times = 0)), c(1L, 1L))
  median <- predict(fit, new[1, ], type = "quantile", p = c(0.2, 0.5))
  expect_near(predict(fit, new[1, ], type = "survival", times = c(0, median, Inf)), c(1, 0.8, 0.5, 0), 0.002)
  times <- seq(0, max(data$time), length.out = 2000)
  expect_equal(predict(fit, new[1, ]), max(times) * mean(predict(fit, new[1, ], type = "survival", times = times)),
               tolerance = 0.01, ignore_attr = TRUE)
  draws <- unlist(simulate(fit, 2000, seed = 1, newdata = new[1, ]))
  expect_near(mean(draws < median[2]), 0.5, 0.04)
})

test_that("the scores and residuals are those of left-out rows", {
  found <- forecast_left_out(fit)
  theirs <- survival::concordance(Surv(data$time, data$status) ~ found$mean, reverse = TRUE)$concordance
  expect_near(fit$loo$concordance, theirs, 0.015)
  curve <- survival::survfit(Surv(time / 2, time, status) ~ 1, data)
  expect_equal(kaplan_meier(data$time, data$status, data$time / 2)(curve$time), curve$surv)
  expect_gt(seeded(ks.test(residuals(fit, "quantile"), pnorm))$p.value, 0.01)
  expect_near(mean(residuals(fit, "response")), 0, 0.03)
  folds <- seeded(vgpr_cv(fit, folds = 3))
  expect_near(c(folds$concordance, folds$brier), c(fit$loo$concordance, fit$loo$brier), 0.025)
  expect_output(print(summary(fit)), "events.*decreasing.*concordance.*Brier")
  expect_named(augment(fit, type.predict = "survival", times = 1)[-(1:3)], c(".fitted_1", ".resid"))
  withr::local_pdf(NULL)
  for (type in c("effects", "survival", "diagnostics", "terms")) expect_s3_class(plot(fit, type = type), "ggplot")
})

test_that("weights stand for rows, and groups get a frailty", {
  twice <- vgpr_fit(Surv(time, status) ~ 1, survival::lung, X = ~sex, weights = rep(1:2, 114))
  expect_like(twice, survival::coxph(Surv(time, status) ~ sex, survival::lung[rep(1:228, rep(1:2, 114)), ]))
  set.seed(1)
  rows <- within(data.frame(id = gl(100, 8), a = rnorm(800)), time <- rexp(800, exp(a + rnorm(100, sd = 0.8)[id])))
  frail <- vgpr_fit(Surv(pmin(time, 3), time < 3) ~ a + (1 | id), rows)
  expect_near(as.data.frame(VarCorr(frail))$sdcor, 0.8, 0.2)
})

test_that("what cannot be fitted is refused", {
  expect_refusal(vgpr_fit(Surv(time, factor(sample(0:2, 600, TRUE))) ~ x1, data), "competing risks")
  expect_refusal(vgpr_fit(Surv(time, status & FALSE) ~ x1, data), "no events")
  expect_refusal(vgpr_fit(Surv(time, status) ~ x1, data, family = "poisson"), "no `family`")
  expect_refusal(vgpr_fit(Surv(time, status) ~ x1 + strata(x2 > 0.5), data), "Strata")
  expect_refusal(vgpr_fit(Surv(time, status) ~ x1 - 1, data), "intercept")
  expect_refusal(predict(fit, data, times = 1), "type = \"survival\"")
  expect_refusal(predict(fit, data, type = "survival", times = NA), "`times`")
  expect_refusal(predict(fit, data, type = "class"), "survival fit")
})
