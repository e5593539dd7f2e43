# What earlier releases saved still opens, and what was written for them still runs.

test_that("a fit and a path in format version 1 open and predict", {
  saved <- readRDS(test_path("fixtures", "format-1.rds"))
  expect_identical(c(saved$fit$version, saved$path$version), c(1L, 1L))
  expect_equal(predict(saved$fit, saved$newdata, interval = "prediction"), saved$fit_predictions, tolerance = 1e-6)
  # A path is refitted when it predicts, and this one has a gross error, which format 1 pulled in.
  expect_equal(predict(saved$path, saved$newdata), saved$path_predictions, tolerance = 0.05)
  expect_identical(quiet_fit(saved$path)$outliers$row, saved$fit$outliers$row)
  expect_output(print(summary(saved$fit)), "kind")
  expect_output(print(saved$path), "Stopped because")
})

test_that("fits and a path in format version 2 open and predict", {
  saved <- readRDS(test_path("fixtures", "format-2.rds"))
  for (name in names(saved$fits)) {
    expect_identical(saved$fits[[name]]$version, 2L)
    expect_equal(predict(saved$fits[[name]], saved$newdata, se.fit = TRUE), saved$predictions[[name]], tolerance = 1e-6)
    expect_output(print(summary(saved$fits[[name]])), "on new rows")
  }
  expect_equal(predict(saved$fits$refined$path, saved$newdata), saved$predictions$refined$fit, tolerance = 1e-6)
})

test_that("every family and refinement of format version 2 predicts, and is left out, as it was", {
  saved <- readRDS(test_path("fixtures", "format-2-families.rds"))
  for (name in names(saved$fits)) {
    fit <- saved$fits[[name]]
    found <- list(predict(fit, saved$newdata, se.fit = TRUE, interval = "confidence"), residuals(fit, "loo"))
    expect_equal(found, saved$results[[name]], tolerance = 1e-6, label = name)
  }
})

test_that("fits and a path in format version 3 open and predict", {
  saved <- readRDS(test_path("fixtures", "format-3.rds"))
  for (name in names(saved$fits)) {
    expect_identical(saved$fits[[name]]$version, 3L)
    expect_equal(predict(saved$fits[[name]], saved$newdata, se.fit = TRUE), saved$predictions[[name]], tolerance = 1e-5)
  }
  expect_equal(predict(saved$fits$refined$path, saved$newdata), saved$predictions$refined$fit, tolerance = 1e-5)
})

test_that("fits of format version 3 with groups or added rows keep their means, and take more rows", {
  saved <- readRDS(test_path("fixtures", "format-3-groups.rds"))
  for (name in names(saved$fits)) {
    fit <- saved$fits[[name]]
    expect_identical(fit$version, 3L)
    expect_equal(predict(fit, saved$newdata), saved$predictions[[name]]$fit, tolerance = 1e-6, label = name)
    link <- predict(fit, saved$newdata, type = "link", se.fit = TRUE)
    more <- vgpr_add(fit, saved$newdata[1, ])
    expect_lt(max(abs(predict(more, saved$newdata, type = "link") - link$fit) / link$se.fit), 1, label = name)
    expect_s3_class(quiet_fit(fit$path), "vgpr_fit")
  }
})

test_that("fits and a path in format version 4 open and predict", {
  saved <- readRDS(test_path("fixtures", "format-4.rds"))
  for (name in names(saved$fits)) {
    expect_identical(saved$fits[[name]]$version, 4L)
    expect_equal(predict(saved$fits[[name]], saved$newdata, se.fit = TRUE), saved$predictions[[name]], tolerance = 1e-5)
  }
  expect_equal(predict(saved$fits$refined$path, saved$newdata), saved$predictions$refined$fit, tolerance = 1e-5)
})

test_that("saved trees predict as they did", {
  saved <- readRDS(test_path("fixtures", "format-4-trees.rds"))
  expect_equal(lapply(saved$fits, predict, saved$newdata, se.fit = TRUE), saved$predictions, tolerance = 1e-5)
})

test_that("a saved adjusted fit and a saved treatment predict as they did", {
  saved <- readRDS(test_path("fixtures", "format-4-adjusted.rds"))
  expect_equal(lapply(saved$objects, predict, saved$newdata, se.fit = TRUE), saved$predictions, tolerance = 1e-5)
})

test_that("saved fits of amounts with zeros keep their quantiles", {
  saved <- readRDS(test_path("fixtures", "format-4-zeros.rds"))
  found <- lapply(saved$fits, predict, saved$newdata, type = "quantile", p = c(0.1, 0.6, 0.95))
  expect_equal(found, saved$quantiles, tolerance = 1e-5)
})

test_that("saved fits with gp() terms keep their predictions", {
  saved <- readRDS(test_path("fixtures", "format-4-gp.rds"))
  expect_equal(lapply(saved$fits, predict, saved$newdata, se.fit = TRUE), saved$predictions, tolerance = 1e-5)
})

test_that("saved fits of censored times keep their curves", {
  saved <- readRDS(test_path("fixtures", "format-4-times.rds"))
  found <- lapply(saved$fits, predict, saved$newdata, type = "survival", times = c(0.5, 1), se.fit = TRUE)
  expect_equal(found, saved$predictions, tolerance = 1e-5)
})

test_that("a fit of times in format version 3 has its checks, and takes more rows with a free baseline", {
  skip_if_not_installed("survival")
  saved <- readRDS(test_path("fixtures", "format-3.rds"))
  fit <- Filter(function(own) own$family$family == "survival", saved$fits)[[1]]
  expect_output(print(summary(fit)), "Brier score.*with time")
  time <- median(fit$y)
  more <- vgpr_add(fit, saved$newdata[1, ], y = survival::Surv(time, TRUE))
  expect_true(time %in% more$knots$time[more$knots$is_step])
  alive <- lapply(list(fit, more), predict, saved$newdata, type = "survival", times = time)
  expect_near(alive[[1]], alive[[2]], 0.05)
})

test_that("the arguments of release 0.2.0 keep their names, and their places before the dots", {
  released <- c(
    vgpr_control = "preset k gamma kappa batch_size max_iter holdout min_improvement ordering max_selected keep
      start_parms fixed_parms groups robust threads ... warp additive background varying_noise",
    vgpr_fit.default = "y locs X covfun_name m lambda select control silent ... family weights offset na.action",
    vgpr_fit.formula = "formula data X covfun_name m lambda select control silent subset na.action ... family weights
      offset",
    predict.vgpr_fit = "object newdata X_pred m se.fit interval level ... locs_pred type weights offset new_levels
      na.action",
    vgpr_effects = "fit terms type level", vgpr_slopes = "fit newdata type ...", vgpr_screen = "fit locs rows",
    vgpr_loglik = "covparms covfun_name y locs NNarray X derivatives rows weights", vgpr_neighbors = "locs m",
    vgpr_order = "locs", vgpr_parsnip = "mode max_selected engine"
  )
  for (name in names(released)) {
    then <- strsplit(released[[name]], "\\s+")[[1]]
    now <- names(formals(get(name, asNamespace("vgpr"))))
    placed <- then[cumsum(then == "...") == 0]
    expect_identical(now[seq_along(placed)], placed, label = name)
    expect_identical(setdiff(then, now), character(), label = name)
  }
})

test_that("a script for release 0.2.0 runs, and finds its fields", {
  data <- toy()
  control <- vgpr_control(warp = FALSE, additive = FALSE, background = FALSE, varying_noise = FALSE)
  path <- seeded(vgpr_path(data$y, data$locs, control = control))
  fit <- vgpr_fit(path)
  lacking <- function(object, fields) setdiff(strsplit(fields, "\\s+")[[1]], names(object))
  expect_identical(lacking(path, "lambda relevance variance nugget score best stop_reason covfun_name"), character())
  expect_identical(lacking(fit, "selected relevance covparms covfun_name betahat sebeta betacov loglik conv y X locs
    lambda path m m_pred outliers copies refinements family dispersion"), character())
  expect_identical(lacking(summary(fit), "covariates interactions coefficients sigma r.squared"), character())
  expect_false(any(fit$refinements[c("warp", "additive", "background", "varying_noise")]))
  found <- predict(fit, locs_pred = data$locs[1:3, ], m = 30, interval = "prediction")
  expect_identical(colnames(found), c("fit", "lwr", "upr"))
  expect_near(found[, "fit"], data$y[1:3], 4 * sigma(fit))
})
