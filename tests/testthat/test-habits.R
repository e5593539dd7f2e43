# What users of lm(), glm() and broom expect.

data <- seeded(transform(wave(120), day = as.Date("2021-03-01") + 1:120, w = rep(1:2, 60)))
data$class <- factor(data$y > 1, labels = c("No", "Yes"))
fit <- seeded(vgpr_fit(class ~ a, data, X = ~b))

test_that("classes have probabilities, ratios, scores and their names", {
  chance <- predict(fit, data, interval = "confidence")
  both <- predict(fit, data, type = "prob", interval = "confidence")
  expect_equal(list(both[, "Yes", ], 1 - both[, "No", "lwr"]), list(chance, chance[, "upr"]))
  ratios <- tidy(fit, type = "mean", exponentiate = TRUE, conf.int = TRUE)
  expect_equal(cbind(ratios$estimate, ratios$conf.low), exp(cbind(coef(fit), confint(fit)[, 1])), ignore_attr = TRUE)
  expect_warning(tidy(fit, component = "cond"), "`component`")
  expect_identical(tidy(fit, effects = "fixed"), tidy(fit, type = "mean"))
  expect_identical(augment(fit, type.predict = "class")$.fitted, unname(predict(fit, type = "class")))
  found <- summary(fit)
  left_out <- fit$y - residuals(fit, "loo")
  expect_equal(found$accuracy, mean((left_out > 0.5) == fit$y))
  expect_near(found$auc, mean(outer(left_out[fit$y == 1], left_out[fit$y == 0], ">")), 0.01)
  expect_output(print(found), "probability of\\s+\"Yes\".*ROC")
  expect_s3_class(simulate(vgpr_fit(class ~ a, data, weights = w))$sim_1, "factor")
  expect_output(print(seeded(vgpr_fit(cbind(rbinom(120, 9, plogis(y)), 3) ~ b, data))), "deviance per trial")
})

test_that("a fit is cross-validated as its call is", {
  expect_identical(seeded(vgpr_cv(fit, folds = 2)), seeded(vgpr_cv(class ~ a, data, X = ~b, folds = 2)))
  expect_refusal(vgpr_cv(do.call(vgpr_fit, list(y ~ a, data))), "does not name its data")
})

test_that("the weighted Gamma's log-likelihood is glm's, and mgcv's family is understood", {
  theirs <- glm(exp(y) ~ b, Gamma("log"), data, weights = w)
  expect_near(logLik(vgpr_fit(exp(y) ~ 1, data, X = ~b, weights = w, family = "Gamma")), logLik(theirs), 0.01)
  skip_if_not_installed("mgcv")
  expect_identical(as_family(mgcv::nb())$family, "negbin")
})

test_that("a hump has no direction, and partial residuals lie about their curve", {
  hump <- seeded(vgpr_fit(y ~ a, data.frame(a = data$b, y = sin(2.4 * data$b) + rnorm(120, sd = 0.02))))
  expect_identical(tidy(hump)$direction, "mixed")
  dots <- ggplot2::layer_data(autoplot(hump, residuals = TRUE), 1)
  expect_near(dots$y, hump$y[match(dots$x, data$b)], 0.01)
})

test_that("the habits of other packages get a message that helps", {
  x <- as.matrix(data[1:3])
  expect_refusal(vgpr_fit(x, data$y), "response comes first")
  expect_refusal(vgpr_fit(x = x, y = data$y), "`locs`")
  expect_refusal(vgpr_fit(y ~ s(a), data), "`s(a)`", "name alone")
  expect_refusal(vgpr_fit(b ~ a, data, family = "poisson"), "offset(log(exposure))")
  dated <- vgpr_fit(y ~ a, data, X = ~day)
  expect_refusal(predict(dated, transform(data, day = as.POSIXct(day))), "`day`", "held dates")
})

test_that("caret passes missing values on", {
  skip_unless_thorough("caret")
  gappy <- transform(data[1:4], a = replace(a, 1:5, NA))
  trained <- caret::train(
    y ~ ., gappy, method = vgpr_caret(), na.action = na.pass, trControl = caret::trainControl("none")
  )
  expect_identical(nobs(trained$finalModel), 120L)
})
