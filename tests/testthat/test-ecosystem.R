# Inside other packages, where those are installed.

data <- seeded(transform(wave(120), g = factor(sample(c("u", "v"), 120, TRUE))))
classes <- transform(data, y = cut(y, 3, c("low", "mid", "high")))

test_that("parsnip fits, predicts intervals, takes case weights, resamples and tunes", {
  skip_unless_thorough("parsnip", "workflows", "tune", "rsample")
  fitted <- seeded(parsnip::fit(vgpr_parsnip("regression"), y ~ ., data))
  expected <- predict(seeded(vgpr_fit(y ~ ., data)), data, interval = "prediction", level = 0.8)
  expect_equal(
    as.matrix(cbind(predict(fitted, data), predict(fitted, data, "pred_int", level = 0.8))), expected,
    ignore_attr = TRUE
  )
  flow <- function(model) workflows::workflow(y ~ a + b + c + g, model)
  weighted <- cbind(data, w = parsnip::importance_weights(rep(1:2, 60)))
  fitted <- parsnip::fit(workflows::add_case_weights(flow(vgpr_parsnip("regression")), w), weighted)
  expect_equal(weights(workflows::extract_fit_engine(fitted)), rep(1:2, 60))
  tuned <- tune::tune_grid(
    flow(vgpr_parsnip("regression", tune::tune())), rsample::vfold_cv(data, 2), grid = data.frame(max_selected = 1:2)
  )
  expect_identical(tune::select_best(tuned, metric = "rmse")$max_selected, 2L)
  for (rows in list(classes, transform(data, y = factor(y > 1)))) {
    fitted <- parsnip::fit(flow(vgpr_parsnip("classification")), rows)
    bounds <- predict(fitted, rows, "conf_int")
    expect_true(all(predict(fitted, rows, "prob")[[1]] <= bounds[[paste0(".pred_upper_", levels(rows$y)[1])]]))
    scores <- tune::collect_metrics(
      tune::fit_resamples(flow(vgpr_parsnip("classification")), rsample::vfold_cv(rows, 2))
    )
    expect_gt(scores$mean[scores$.metric == "roc_auc"], 0.75)
  }
})

test_that("mlr3's learners pass its own checks", {
  skip_unless_thorough("mlr3", "paradox")
  asNamespace("mlr3")$lg$set_threshold("warn")
  helpers <- new.env(parent = asNamespace("mlr3"))
  withr::local_package("mlr3")
  withr::local_package("checkmate")
  for (file in list.files(system.file("testthat", package = "mlr3"), "^helper.*[.][rR]$", full.names = TRUE)) {
    sys.source(file, helpers)
  }
  for (id in c("regr.vgpr", "classif.vgpr")) {
    helpers$expect_learner(mlr3::lrn(id))
    found <- suppressMessages(suppressWarnings(seeded(helpers$run_autotest(mlr3::lrn(id)))))
    expect_true(found, info = found$error)
  }
  learner <- mlr3::lrn("regr.vgpr", predict_type = "se", max_selected = 2)$train(mlr3::as_task_regr(data, "y"))
  expect_identical(list(learner$selected_features(), names(learner$importance())[1:2]), list(c("a", "b"), c("a", "b")))
  expect_near(mean(learner$predict_newdata(data)$se), 0.11, 0.03)
})

test_that("vip has the importances", {
  skip_unless_thorough("vip")
  fit <- vgpr_fit(y ~ ., data)
  expect_identical(as.list(vip::vi(fit))[1:2], list(Variable = tidy(fit)$term, Importance = tidy(fit)$importance))
})

test_that("marginaleffects has the slopes, and no standard error from the linear mean alone", {
  skip_unless_thorough("marginaleffects")
  fit <- vgpr_fit(y ~ ., data)
  found <- marginaleffects::avg_slopes(fit, newdata = data, variables = "b")
  expect_equal(found$estimate, mean(vgpr_slopes(fit, data)[, "b"]), tolerance = 1e-3)
  expect_null(found$std.error)
  expect_null(marginaleffects::predictions(fit, newdata = data[1:2, ])$std.error)
  expect_error(marginaleffects::predictions(fit, newdata = data[1:2, ], vcov = vcov(fit)), "uncertainty")
})
