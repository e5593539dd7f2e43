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
    if (!runs_long_tests()) next
    # A given `m` draws no models, which spares these hundreds of fits most of their time.
    found <- suppressMessages(suppressWarnings(seeded(helpers$run_autotest(mlr3::lrn(id, m = 30)))))
    expect_true(found, info = found$error)
  }
  learner <- mlr3::lrn("regr.vgpr", predict_type = "se", max_selected = 2)$train(mlr3::as_task_regr(data, "y"))
  # The features in use may go on to columns in doubt.
  expect_identical(c(learner$selected_features()[1:2], names(learner$importance())[1:2]), c("a", "b", "a", "b"))
  expect_near(mean(learner$predict_newdata(data)$se), 0.11, 0.03)
})

test_that("vip has the importances", {
  skip_unless_thorough("vip")
  fit <- vgpr_fit(y ~ ., data)
  expect_identical(as.list(vip::vi(fit))[1:2], list(Variable = tidy(fit)$term, Importance = tidy(fit)$importance))
})

test_that("marginaleffects has the slopes, with intervals from joint draws", {
  skip_unless_thorough("marginaleffects")
  own_rows <- data
  fit <- vgpr_fit(y ~ . - c, own_rows, X = ~c)
  found <- marginaleffects::avg_slopes(fit)
  # The drawn models may read `g` too, and give it next to no effect.
  expect_setequal(setdiff(found$term, "g"), c("a", "b", "c"))
  expect_near(sum(found$estimate[found$term == "g"]), 0, 0.02)
  found <- found[found$term == "b", ]
  expect_equal(found$estimate, mean(vgpr_slopes(fit, data)[, "b"]), tolerance = 1e-3)
  oracle <- confint(lm(y ~ sin(a) + b + c, data))["b", ]
  expect_near(log((found$conf.high - found$conf.low) / diff(oracle)), 0.25, 0.4)
  bounds <- as.data.frame(marginaleffects::predictions(fit, newdata = data[1:20, ]))[c("estimate", "conf.low",
    "conf.high")]
  expect_near(as.matrix(bounds), predict(fit, data[1:20, ], interval = "confidence"), 0.05)
  expect_error(marginaleffects::predictions(fit, newdata = data[1:2, ], vcov = vcov(fit)), "uncertainty")
  expect_error(marginaleffects::avg_predictions(fit, newdata = data, type = "lnk"), "type")
  stepped <- vgpr_fit(y ~ a + b, own_rows, control = vgpr_control(trees = TRUE))
  expect_match(capture_messages(marginaleffects::avg_slopes(stepped, variables = "b")), "`eps`")
  ordinal <- vgpr_fit(y ~ a + b, classes, family = "ordinal")
  by_class <- marginaleffects::avg_comparisons(ordinal, variables = list(b = c(0, 1)))
  change <- colMeans(predict(ordinal, transform(classes, b = 1)) - predict(ordinal, transform(classes, b = 0)))
  gaps <- by_class$estimate - change[as.character(by_class$group)]
  expect_near(gaps / (by_class$conf.high - by_class$conf.low), 0, 0.15)
  expect_true(all(by_class$conf.high[by_class$group == "low"] < 0, by_class$conf.low[by_class$group == "high"] > 0))
})

test_that("the scale of a framework's weights does not widen its intervals", {
  skip_unless_thorough("parsnip", "mlr3")
  weights <- parsnip::frequency_weights(rep(c(20L, 25L), 60))
  bounds <- predict(
    parsnip::fit(vgpr_parsnip("regression"), y ~ ., data, case_weights = weights), data, "pred_int", std_error = TRUE
  )
  expect_s3_class(bounds, "tbl_df")
  expect_named(bounds, c(".pred_lower", ".pred_upper", ".std_error"))
  expect_near(mean(bounds$.pred_upper - bounds$.pred_lower), 0.43, 0.12)
  task <- mlr3::as_task_regr(transform(data, w = 100, text = c("p", "q"), day = Sys.Date() + 1:120), "y")
  task$set_col_roles("w", "weights_learner")
  learner <- mlr3::lrn("regr.vgpr", predict_type = "se", background = TRUE, max_selected = 1)
  expect_near(mean(mlr3::lrn("regr.vgpr", predict_type = "se")$train(task)$predict(task)$se), 0.11, 0.03)
  expect_identical(
    list(learner$param_set$values$threads, length(learner$train(task)$selected_features())), list(1L, 6L)
  )
})

test_that("the frameworks take ordered classes, and parsnip censored times", {
  skip_unless_thorough("parsnip", "mlr3", "caret", "survival", "prodlim")
  expected <- predict(seeded(vgpr_fit(y ~ ., classes, family = "ordinal")), classes)
  model <- parsnip::set_engine(vgpr_parsnip("classification"), "vgpr", family = "ordinal")
  learner <- mlr3::lrn("classif.vgpr", family = "ordinal", predict_type = "prob")
  trained <- caret::train(
    classes[-4], classes$y, method = vgpr_caret(), family = "ordinal",
    trControl = caret::trainControl("none", classProbs = TRUE)
  )
  found <- list(
    predict(parsnip::fit(model, y ~ ., classes), classes, "prob"), predict(trained, classes, type = "prob"),
    learner$train(mlr3::as_task_classif(classes, "y"))$predict_newdata(classes)$prob
  )
  for (one in found) expect_lt(mean(abs(as.matrix(one) - expected)), 0.02)
  formula <- survival::Surv(time, status) ~ karno + celltype
  fitted <- seeded(parsnip::fit(vgpr_parsnip("censored regression"), formula, survival::veteran))
  curves <- predict(fitted, survival::veteran[1:2, ], "survival", eval_time = c(30, 90))
  own <- predict(fitted$fit, survival::veteran[1:2, ], type = "survival", times = c(30, 90))
  expect_equal(curves$.pred[[2]]$.pred_survival, unname(own[2, ]))
  expect_named(predict(fitted, survival::veteran[1:2, ], "time"), ".pred_time")
})

test_that("mlr3proba scores the survival learner", {
  skip_unless_thorough("mlr3proba")
  task <- mlr3::tsk("rats")
  predicted <- seeded(mlr3::lrn("surv.vgpr")$train(task))$predict(task)
  expect_gt(predicted$score(mlr3::msr("surv.cindex")), 0.7)
  expect_lt(predicted$score(mlr3::msr("surv.graf")), 0.07)
})

test_that("emmeans and ggeffects have the posterior's means and errors", {
  skip_unless_thorough("emmeans", "ggeffects")
  set.seed(1)
  own_rows <- data.frame(a = runif(200), arm = gl(2, 100))
  own_rows$y <- rpois(200, with(own_rows, exp(sin(5 * a) + (arm == 2))))
  fit <- vgpr_fit(y ~ a, own_rows, X = ~arm, family = "poisson")
  means <- emmeans::emmeans(fit, "arm", at = list(a = 0.3))
  link <- predict(fit, data.frame(a = 0.3, arm = gl(2, 1)), type = "link", se.fit = TRUE)
  expect_equal(as.list(summary(means)[c("emmean", "SE")]), link[1:2], tolerance = 1e-3, ignore_attr = TRUE)
  contrast <- summary(emmeans::contrast(means, "revpairwise"))
  expect_equal(c(contrast$estimate, contrast$SE), c(coef(fit)[[2]], fit$sebeta[[2]]), tolerance = 0.01)
  expect_equal(ggeffects::ggemmeans(fit, c("arm", "a [0.3]"))$predicted, exp(link$fit), ignore_attr = TRUE)
  found <- as.data.frame(ggeffects::ggpredict(fit, c("arm", "a [0.3]")))[c("predicted", "conf.low", "conf.high")]
  expect_near(as.matrix(found), predict(fit, data.frame(a = 0.3, arm = gl(2, 1)), interval = "confidence"), 1e-6)
})

test_that("mice pools the coefficients of several fits by Rubin's rules", {
  skip_unless_thorough("mice")
  fits <- lapply(1:3, function(k) vgpr_fit(y ~ a + b, data[-(1:20 * k), ], X = ~c))
  estimates <- vapply(fits, function(fit) c(coef(fit)[["c"]], fit$sebeta[["c"]]^2), numeric(2))
  pooled <- summary(mice::pool(fits))[2, ]
  expect_equal(pooled$estimate, mean(estimates[1, ]))
  expect_equal(pooled$std.error^2, mean(estimates[2, ]) + 4 / 3 * var(estimates[1, ]))
})

test_that("parsnip's and mlr3's quantiles are the fit's", {
  skip_if_not_installed("parsnip", "1.3.0")
  skip_if_not_installed("mlr3", "1.0.0")
  p <- c(0.1, 0.5, 0.9)
  own <- function(fit) unname(predict(fit, cars, type = "quantile", p = p))
  spec <- parsnip::set_mode(vgpr_parsnip(), "quantile regression", quantile_levels = p)
  fitted <- seeded(parsnip::fit(spec, dist ~ speed, cars))
  expect_equal(unname(as.matrix(predict(fitted, cars)$.pred_quantile)), own(fitted$fit))
  fitted <- seeded(parsnip::fit(vgpr_parsnip("regression"), dist ~ speed, cars))
  found <- predict(fitted, cars, type = "quantile", quantile_levels = p)
  expect_equal(unname(as.matrix(found$.pred_quantile)), own(fitted$fit))

  learner <- mlr3::lrn("regr.vgpr", predict_type = "quantiles", quantiles = p, quantile_response = 0.5)
  task <- mlr3::as_task_regr(cars, target = "dist")
  expect_equal(seeded(learner$train(task))$predict(task)$quantiles, own(learner$model), ignore_attr = TRUE)
})

visits <- seeded(within(data.frame(x = runif(160), g = gl(8, 20), e = runif(160, 1, 9), arm = rep(1:4, 40)), {
  y <- rpois(160, e * exp(x + arm / 4 + rnorm(8, sd = 0.5)[g]))
}))

test_that("marginaleffects gets the rows that were fitted, with groupings and exposures", {
  skip_unless_thorough("marginaleffects")
  own_rows <- visits
  formula <- y ~ x + offset(log(e)) + (1 | g)
  fit <- seeded(vgpr_fit(formula, own_rows, X = ~ factor(arm), family = "poisson", subset = e > 2))
  used <- subset(visits, e > 2)
  expect_equal(insight::get_data(fit), used)
  expect_equal(insight::get_data(vgpr_add(fit, visits[1:2, ])), rbind(used, visits[1:2, ]))
  # marginaleffects warns of any factor that a formula makes.
  found <- suppressWarnings(marginaleffects::avg_comparisons(fit, vcov = FALSE))
  expect_setequal(found$contrast, c("+1", "2 - 1", "3 - 1", "4 - 1"))
  grid <- marginaleffects::plot_predictions(fit, condition = "x", draw = FALSE)
  own <- predict(fit, grid, interval = "confidence")
  expect_near(log(as.matrix(grid[c("estimate", "conf.low", "conf.high")]) / own), 0, 0.05)
  for (given in list(list(re.form = NA), list(population = TRUE), list(offset = 0))) {
    found <- suppressWarnings(do.call(marginaleffects::predictions, c(list(fit, vcov = FALSE), given)))
    expect_equal(found$estimate, unname(do.call(predict, c(list(fit), given))))
  }
  # Other rows under the same name are not taken for the fit's.
  fit <- seeded(quiet_fit(formula, own_rows, family = "poisson"))
  own_rows$x <- rev(own_rows$x)
  expect_equal(insight::get_data(fit)[c("x", "g", "e")], visits[c("x", "g", "e")])
  fit <- (function(rows) seeded(vgpr_fit(log1p(y) ~ x + (0 + e | g:arm), rows)))(visits)
  expect_equal(marginaleffects::predictions(fit, vcov = FALSE)$estimate, unname(fitted(fit)))
})

test_that("parsnip takes groupings and exposures, and heeds its arguments for times", {
  skip_unless_thorough("parsnip", "survival", "prodlim")
  model <- parsnip::set_engine(vgpr_parsnip("regression"), "vgpr", family = "poisson")
  formula <- y ~ x + offset(log(e)) + (1 | g)
  expected <- predict(seeded(vgpr_fit(formula, visits, family = "poisson")), visits, interval = "confidence")
  fitted <- seeded(parsnip::fit(model, formula, visits))
  found <- cbind(predict(fitted, visits), predict(fitted, visits, "conf_int"))
  expect_equal(as.matrix(found), expected, ignore_attr = TRUE)

  formula <- survival::Surv(time, status) ~ karno
  fitted <- seeded(parsnip::fit(vgpr_parsnip("censored regression"), formula, survival::veteran))
  new <- survival::veteran[1:2, ]
  link <- unname(predict(fitted$fit, new, type = "link"))
  expect_identical(predict(fitted, new, "linear_pred")[[1]], -link)
  expect_identical(predict(fitted, new, "linear_pred", increasing = FALSE)[[1]], link)
  times <- c(365.25 / 7, 10)
  curve <- predict(fitted, new, "survival", eval_time = times, interval = "confidence", level = 0.8)$.pred[[2]]
  expect_identical(curve$.eval_time, times)
  own <- predict(fitted$fit, new, type = "survival", times = times, interval = "confidence", level = 0.8)
  expect_equal(as.matrix(curve[c(".pred_survival", ".pred_lower", ".pred_upper")]), own[2, , ], ignore_attr = TRUE)
  found <- predict(fitted, new, "quantile", quantile_levels = 0.3)$.pred_quantile
  expect_equal(as.matrix(found), predict(fitted$fit, new, type = "quantile", p = 0.3), ignore_attr = TRUE)
  fitted <- seeded(parsnip::fit(vgpr_parsnip("classification"), y ~ a + b, classes))
  expect_true(all(predict(fitted, classes, "conf_int", std_error = TRUE)$.std_error_mid > 0))
})
