frame <- transform(toy(200)$frame, x2 = 1000 * x2)
fit <- seeded(vgpr_fit(y ~ . - x1, frame, X = ~x1))

test_that("importance is the share of variance, whatever the units", {
  found <- summary(fit)
  expect_identical(found$covariates$term, c("x2", "x5"))
  shares <- c(var(sin(frame$x2 / 200)), var(4 * (frame$x5 - 0.5)^2)) / var(frame$y)
  expect_equal(found$covariates$importance, shares, tolerance = 0.15)
  expect_equal(found$sigma, 0.1, tolerance = 0.15)
  expect_near((1 - found$r.squared) / (mean(residuals(fit, "loo")^2) / var(frame$y)), 1.05, 0.05)
  expect_output(print(found), "The selection stopped because")
  expect_output(print(fit), "Selected: x2, x5")
})

test_that("the accessors agree with the fields", {
  expect_named(coef(fit), c("(Intercept)", "x1"))
  expect_equal(confint(fit, "x1", 0.9), confint.default(fit, "x1", 0.9))
  line <- vgpr_fit(mpg ~ 1, mtcars, X = ~wt)
  expect_equal(vcov(line), vcov(lm(mpg ~ wt, mtcars)) * 30 / 32, tolerance = 1e-4)
  expect_equal(exp(rowMeans(log(confint(fit, type = "relevance")))), coef(fit, "relevance"))
  expect_equal(AIC(fit), -2 * fit$loglik + 2 * 6)
  expect_identical(nobs(fit), 200L)
  expect_identical(confint(fit, -1), confint(fit, "x1"))
  expect_equal(deviance(fit), sum(residuals(fit)^2))
  expect_identical(rstandard(fit), residuals(fit, "standardized"))
  expect_identical(deparse1(formula(fit)), "y ~ x2 + x3 + x4 + x5 + x6")
  expect_identical(list(labels(terms(fit)), variable.names(fit)), list(c("x2", "x5"), c("x2", "x5")))
  expect_equal(model.frame(fit), frame[c("y", "x2", "x5")])
  expect_equal(fitted(fit) + residuals(fit), frame$y)
  expect_equal(sd(residuals(fit, "standardized")), 1, tolerance = 0.1)
})

test_that("update changes the formula or an argument", {
  expect_named(update(fit, . ~ . - x5, X = NULL)$selected, "x2")
  expect_identical(
    update(fit, I(2 * .) ~ ., covfun_name = "matern15")[c("y", "covfun_name")],
    list(y = 2 * frame$y, covfun_name = "matern15_scaledim")
  )
})

test_that("tidy, glance and augment give data frames", {
  expect_identical(tidy(fit)$estimate, unname(coef(fit, "relevance")))
  expect_identical(tidy(fit$path)$selected[fit$path$best], 2)
  expect_identical(glance(fit)[c("nobs", "selected")], data.frame(nobs = 200L, selected = 2L))
  expect_equal(
    tidy(fit, type = "mean", conf.int = TRUE, conf.level = 0.8)$conf.low, unname(confint(fit, level = 0.8)[, 1])
  )
  expect_identical(tidy(seeded(vgpr_fit(-y ~ ., wave())))$direction, c("mixed", "decreasing"))
  narrow <- augment(fit, newdata = frame, interval = "confidence", conf.level = 0.5)
  expect_equal(narrow$.upper, unname(predict(fit, interval = "confidence", level = 0.5)[, "upr"]))
  expect_equal(narrow$.resid, residuals(fit))
  expect_equal(augment(fit)$.resid, residuals(fit))
  expect_equal(
    augment(fit, newdata = frame[1:3, ], interval = "prediction")$.upper,
    unname(predict(fit, frame[1:3, ], interval = "prediction")[, "upr"])
  )
})

test_that("every plot draws, for an empty model and for long names and factors too", {
  withr::local_pdf(NULL)
  awkward <- data.frame(frame, kind = letters[1:4], day = as.Date("2020-01-01") + 1:200)
  names(awkward)[2:3] <- paste0(strrep("long {name} ", 3), 1:2, strrep(" 5%", 9))
  fits <- list(fit, vgpr_fit(y ~ x1, frame), vgpr_fit(y ~ ., awkward, control = vgpr_control(keep = c(1, 7, 8))))
  for (one in fits) {
    for (type in c("effects", "importance", "path", "diagnostics", "surface", "ale", "slice")) {
      expect_s3_class(expect_silent(plot(one, type)), "ggplot")
    }
  }
  expect_s3_class(plot(fit$path), "ggplot")
})

test_that("the summary of an empty selection prints the candidates in doubt", {
  fit <- seeded(vgpr_fit(rnorm(60), uniform(60, 2), control = vgpr_control(max_selected = 0)))
  expect_output(print(summary(fit)), "x1 .*doubtful")
})
