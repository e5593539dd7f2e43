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
  # The curve passes each share at that quantile's step.
  around <- predict(fit, new[1, ], type = "survival", times = c(median, median - 1e-6))
  expect_identical(c(around) <= c(0.8, 0.5), c(TRUE, TRUE, FALSE, FALSE))
  expect_warning(ends <- predict(fit, new[1, ], type = "survival", times = c(0, Inf)), "beyond the follow-up")
  expect_equal(c(ends), c(1, 0))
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
  words <- "events.*Hazard.*increasing.*of the hazard.*concordance.*Brier score [.0-9]+ over times"
  expect_output(print(summary(fit)), words)
  expect_named(augment(fit, type.predict = "survival", times = 1)[-(1:3)], c(".fitted_1", ".resid"))
  withr::local_pdf(NULL)
  for (type in c("effects", "survival", "diagnostics", "terms", "hazards")) {
    expect_s3_class(plot(fit, type = type), "ggplot")
  }
})

test_that("the Brier score of a cross-validation is taken at its times, and its plot marks what is censored", {
  folds <- seeded(vgpr_cv(Surv(time, status) ~ 1, data, X = ~x2, folds = 3, times = 0.5))
  expect_output(print(folds), "Brier score at time 0.5")
  kept <- survival::survfit(Surv(time, !status) ~ 1, data)
  uncensored <- stepfun(kept$time, c(1, kept$surv), right = TRUE)
  alive <- numeric(600)
  for (fold in 1:3) {
    cox <- survival::coxph(Surv(time, status) ~ x2, data[folds$folds != fold, ], model = TRUE)
    alive[folds$folds == fold] <- summary(survival::survfit(cox, data[folds$folds == fold, ]), times = 0.5)$surv
  }
  brier <- with(data, mean((status | time > 0.5) * ((time > 0.5) - alive)^2 / uncensored(pmin(time, 0.5))))
  expect_near(folds$brier, brier, 0.003)
  expect_lt(folds$log_loss, log(11))
  drawn <- ggplot2::ggplot_build(autoplot(folds))$data
  expect_identical(nrow(drawn[[1]]), sum(!data$status))
  expect_identical(nrow(drawn[[2]]) + nrow(drawn[[3]]), sum(data$status))
})

test_that("the model frame keeps the censoring, and a status may be a factor of two levels", {
  expect_equal(model.frame(fit)[[1]], with(data, Surv(time, status)), ignore_attr = "dimnames")
  spans <- Surv(c(NA, 1, 2, 2, 3, 1), c(2, 1, 4, NA, 5, 3), type = "interval2")
  expect_equal(as_surv(plain_response(spans, "y")), spans, ignore_attr = "dimnames")
  coded <- vgpr_fit(Surv(time, factor(status, labels = c("lost", "dead"))) ~ 1, data, X = ~x2)
  expect_equal(coef(coded)[[2]], coef(survival::coxph(Surv(time, status) ~ x2, data))[[1]], tolerance = 1e-4)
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
  expect_refusal(vgpr_fit(Surv(time, factor(sample(0:2, 600, TRUE))) ~ x1, data), "competing risks", 'TRUE)) == "1")')
  expect_refusal(vgpr_fit(Surv(time, status & FALSE) ~ x1, data), "no events")
  expect_refusal(vgpr_fit(Surv(time, status) ~ x1, data, family = "poisson"), "no `family`")
  remedies <- c(tt = "survSplit", frailty = "(1 | id)", `survival::pspline` = "smooth function")
  for (name in names(remedies)) {
    term <- paste0(name, "(x2)")
    expect_refusal(vgpr_fit(reformulate(c("x1", term), "Surv(time, status)"), data), term, remedies[[name]])
    expect_refusal(vgpr_fit(Surv(time, status) ~ x1, data, X = reformulate(term)), "`X`", remedies[[name]])
  }
  expect_refusal(vgpr_fit(Surv(time, status) ~ x1:strata(x2 > 0.5), data), "X = ~ age:strata(centre)")
  expect_refusal(vgpr_fit(time ~ x1, data, X = ~ strata(status)), "`Surv` response")
  expect_refusal(vgpr_fit(Surv(time, status) ~ cluster(x1 > 0.5) + (1 | round(5 * x2)), data, X = ~x3), "cluster()")
  expect_refusal(vgpr_cv(time ~ x1, data, times = 1), "`times`")
  expect_refusal(vgpr_fit(Surv(time, status) ~ x1 - 1, data), "intercept")
  expect_refusal(predict(fit, data, times = 1), "type = \"survival\"")
  expect_refusal(predict(fit, data, type = "survival", times = NA), "`times`")
  expect_refusal(predict(fit, data, type = "class"), "survival fit")
})
