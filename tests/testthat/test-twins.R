# A covariate that enters both the function and the linear mean must move in both.

data <- seeded(data.frame(a = runif(200, 1, 2), b = runif(200), kind = gl(2, 1, 200), error = rnorm(200, sd = 0.1)))
data$y <- with(data, 8 * a + sin(7 * a) + sin(4 * b) + 3 * (a - 1.5) * (b - 0.5) + error)
both <- vgpr_control(keep = c("a", "b"))
fit_with <- function(X, rows = data) seeded(vgpr_fit(y ~ a + b, rows, X = X, control = both))
mean_at <- function(value, fit) mean(predict(fit, transform(data, a = value)))

test_that("effects, slopes, directions and importances move a covariate however a formula in `X` uses it", {
  alone <- fit_with(NULL)
  for (X in list(~a, ~ a + I(a^2), ~ poly(a, 2), ~ log(a), ~ a * b, ~ splines::ns(a, 2) * kind, ~ a + I(a > 1.5))) {
    fit <- fit_with(X)
    found <- expect_silent(vgpr_effects(fit, "a"))[c(1, 10, 20), ]
    expect_near(found$fit, vapply(found$value, mean_at, 1, fit = fit), 0.01)
    slopes <- (predict(fit, transform(data, a = a + 1e-5)) - predict(fit, transform(data, a = a - 1e-5))) / 2e-5
    expect_equal(vgpr_slopes(fit)[, "a"], slopes, tolerance = 1e-3)
    expect_equal(vgpr_slopes(fit), vgpr_slopes(fit, data), tolerance = 1e-3)
    expect_identical(effect_directions(fit)[match("a", names(fit$selected))], "increasing")
    expect_near(sort(importance(fit)), sort(importance(alone)), 0.03)
    expect_near(interaction_table(fit)$strength, interaction_table(alone)$strength, 0.01)
  }
})

test_that("a surface and a map have the trend in `X`", {
  fit <- fit_with(~ a + I(a^2))
  tiles <- autoplot(fit, "surface", terms = c("a", "b"))$data
  expect_near(tiles$fit, unname(predict(fit, data.frame(a = tiles$x, b = tiles$y))), 0.01)
  fit <- seeded(vgpr_fit(y ~ gp(a, b), data, X = ~ poly(a, 2) + a:b + b))
  expect_warning(autoplot(fit, "map"), "`b` also enters `X`")
  fit <- seeded(vgpr_fit(y ~ gp(a, b), data, X = ~ a * b + I(a^2)))
  cells <- autoplot(fit, "map")$data
  expect_near(cells$value, unname(predict(fit, data.frame(a = cells$x, b = cells$y))), 0.01)
})

test_that("polynomials in a matrix `X` move, and so does a duration in its own units", {
  design <- function(rows) with(rows, cbind(1, 100 * a, (a - 1)^2, kind == 2, b + 50, 100 * a * (b + 50)))
  fit <- fit_with(design(data))
  at <- function(rows) predict(fit, rows, X_pred = design(rows))
  slopes <- (at(transform(data, a = a + 1e-5)) - at(transform(data, a = a - 1e-5))) / 2e-5
  expect_near(vgpr_slopes(fit)[, "a"], slopes, 0.01)
  expect_near(vgpr_slopes(fit, data, X_pred = design(data))[, "a"], slopes, 0.01)
  in_hours <- function(hours) transform(data, a = as.difftime(hours, units = "hours"))
  fit <- fit_with(~a, in_hours(data$a))
  slopes <- (predict(fit, in_hours(data$a + 1e-5)) - predict(fit, in_hours(data$a - 1e-5))) / 2e-5
  expect_near(3600 * vgpr_slopes(fit)[, "a"], slopes, 0.01)
})

test_that("a factor of a number in `X` takes the nearest level, and a map of a duration keeps its units", {
  data$a <- round(20 * data$a)
  fit <- fit_with(~ factor(a), data)
  found <- vgpr_effects(fit, "a")
  expect_near(found$fit, vapply(round(found$value), mean_at, 1, fit = fit), 0.3)
  data$a <- as.difftime(data$a, units = "days")
  fit <- seeded(vgpr_fit(y ~ gp(a, b), data, X = ~a))
  cells <- autoplot(fit, "map")$data
  expect_equal(cells$value, unname(predict(fit, data.frame(a = as.difftime(cells$x, units = "days"), b = cells$y))))
})

test_that("a part of `X` that cannot follow the covariate gets one warning", {
  expect_one_warning <- function(fit) {
    expect_length(grep("`a` also enters `X`", capture_warnings(vgpr_effects(fit, "a"))), 1)
  }
  for (X in list(~ I(a - mean(a)), ~ I(a - min(a)))) {
    expect_warning(fit <- fit_with(X), "depends on more than its own row")
    expect_one_warning(fit)
  }
  for (X in list(~ I(a * b), ~ cut(a, 3), ~ a:kind)) {
    fit <- fit_with(X)
    expect_one_warning(fit)
  }
  expect_silent(vgpr_slopes(fit, data))
  fit <- seeded(vgpr_fit(y ~ log(a) + b, data, X = ~a, control = vgpr_control(keep = "log(a)")))
  expect_warning(vgpr_effects(fit, "log(a)"), "`log(a)` also enters `X`", fixed = TRUE)
  expect_warning(vgpr_effects(fit, "a"), "`a` also enters the covariate `log(a)`", fixed = TRUE)
  expect_warning(vgpr_effects(fit_with(cbind(1, data$a)), "X2"), "`X2` also enters the covariate `a`")
})

test_that("every importance warns of a part that is held, and so does a transformed column of a gp() term", {
  fit <- fit_with(~ a + a:kind)
  expect_warning(vgpr_sobol(fit), "`a` also enters `X`")
  expect_warning(autoplot(fit, "importance"), "`a` also enters `X`")
  expect_warning(all_importances(fit), "`a` also enters `X`")
  expect_silent(vgpr_effects(fit, "b"))
  fit <- seeded(vgpr_fit(y ~ a + b + gp(log(a)), data, control = both))
  expect_warning(vgpr_slopes(fit), "`a` also enters a gp() term", fixed = TRUE)
  expect_silent(vgpr_slopes(fit, data))
})

test_that("a slice and a map average an interaction in `X` over the rows, wherever the covariate's zero lies", {
  data$a <- 2000 + 10 * data$a
  data$y <- with(data, (a - 2015) * (kind == 2) + sin(4 * b) + error)
  over_kinds <- function(fit, rows) {
    unname(predict(fit, transform(rows, kind = "1")) + predict(fit, transform(rows, kind = "2"))) / 2
  }
  middle <- quantile(data$b, 0.5, type = 1, names = FALSE)
  for (fit in list(fit_with(~ a * kind, data), seeded(vgpr_fit(y ~ b, data, X = ~ a * kind)))) {
    found <- vgpr_effects(fit, "a", type = "slice")
    expect_near(found$fit, over_kinds(fit, data.frame(a = found$value, b = middle)), 0.01)
  }
  fit <- seeded(vgpr_fit(y ~ gp(a, b), data, X = ~ a * kind))
  cells <- autoplot(fit, "map")$data
  expect_near(cells$value, over_kinds(fit, data.frame(a = cells$x, b = cells$y)), 0.01)
  data$z <- as.double(data$kind)
  fit <- seeded(vgpr_fit(y ~ gp(a, b), data, X = ~ a * z))
  cells <- autoplot(fit, "map")$data
  expect_near(cells$value, unname(predict(fit, data.frame(a = cells$x, b = cells$y, z = 1.5))), 0.01)
})

test_that("a slice's design is the mean over the rows, whatever `X` crosses its variable with", {
  rows <- transform(data, a = 2000 + 10 * a, u = b + rev(error), v = as.double(b > 0.5), w = gl(5, 40))
  values <- matrix(seq(2010, 2020, length.out = 30))
  formulas <- list(~ a * u * v, ~ u + v + a + a:u:v, ~ splines::ns(a, 3) * w * u, ~ a + w + w:I(a > 2015) + u * v)
  for (X in formulas) {
    fit <- fit_with(X, rows)
    found <- typical_rows_at(fit, population_rows(fit), named_covariates(fit, "a"), values)$X
    mean_design <- function(value) colMeans(model.matrix(fit$mean_recipe$terms, transform(rows, a = value)))
    expect_equal(found, t(sapply(values, mean_design)), ignore_attr = TRUE)
  }
})

test_that("a column of a matrix `X` that is no candidate moves with its polynomials and products", {
  design <- function(rows) model.matrix(~ a * kind + I(a^2), rows)
  fit <- seeded(vgpr_fit(y ~ b, data, X = design(data)))
  found <- expect_silent(vgpr_effects(fit, "a"))[c(1, 10, 20), ]
  mean_with <- function(value) mean(predict(fit, data, X_pred = design(transform(data, a = value))))
  expect_near(found$fit, vapply(found$value, mean_with, 1), 0.01)
  expect_warning(vgpr_effects(fit, "I(a^2)"), "seems to determine")
})

test_that("slopes at new rows cope with a step that leaves the domain of a term of `X`", {
  data$a <- round(20 * data$a)
  for (X in list(~ cut(a, c(20, 30, 40), include.lowest = TRUE), ~ factor(a), ~ sqrt(a - 20))) {
    fit <- fit_with(X, data)
    expect_equal(vgpr_slopes(fit, rbind(NA, data))[-1, ], vgpr_slopes(fit), tolerance = 1e-3, ignore_attr = TRUE)
  }
  smooth <- vgpr_control(keep = c("a", "b"), trees = FALSE)
  fit <- seeded(vgpr_fit(y ~ a + b, data, X = ~ ifelse(a >= 20, a * b, NA), control = smooth))
  expect_error(vgpr_slopes(fit, data), "cannot be predicted once `a` changes")
})

test_that("the slope at a threshold in `X` is that beside the jump", {
  data$a <- round(30 * data$a)
  data$y <- with(data, 0.1 * a + 3 * (a >= 45) + sin(4 * b) + error)
  fit <- seeded(vgpr_fit(y ~ a + b, data, X = ~ I(a >= 45), control = vgpr_control(keep = c("a", "b"), trees = FALSE)))
  expect_near(mean(vgpr_slopes(fit)[data$a == 45, "a"]), 0.1, 0.03)
  expect_near(mean(vgpr_slopes(fit, data)[data$a == 45, "a"]), 0.1, 0.03)
})

test_that("an indicator of missing values in `X` follows them in the importances", {
  data$a[seq(1, 200, 3)] <- NA
  data$y <- with(data, 3 * is.na(a) + sin(4 * b) + error)
  fit <- seeded(vgpr_fit(y ~ a + b, data, X = ~ is.na(a), na.action = na.pass, control = both))
  expect_near(importance(fit)[names(fit$selected) == "b"], var(sin(4 * data$b)) / var(data$y), 0.02)
})

test_that("a column of a matrix `X` that a covariate determines, but cannot move, gets a warning", {
  warning <- "`a` seems to determine"
  expect_warning(vgpr_effects(fit_with(outer(data$a, 0:4, `^`)), "a"), warning)
  doses <- transform(data, a = rep(10^(0:3), 50))
  expect_warning(vgpr_slopes(fit_with(cbind(1, log(doses$a)), doses)), warning)
  classes <- transform(data, a = cut(a, 6))
  expect_warning(vgpr_effects(fit_with(model.matrix(~a, classes), classes), "a"), warning)
  ages <- transform(data, a = round(30 * a))
  expect_warning(vgpr_effects(fit_with(cbind(1, ages$a >= 45), ages), "a"), warning)
  expect_warning(vgpr_effects(fit_with(model.matrix(~ kind / a, data)), "a"), warning)
  expect_warning(vgpr_effects(fit_with(model.matrix(~ error + a:error, data)), "a"), warning)
  expect_silent(vgpr_effects(fit_with(cbind(1, data$a + 5 * data$error)), "a"))
  clusters <- transform(data, a = rep(a[1:20], 10), treated = rep(b[1:20] > 0.5, 10))
  expect_silent(vgpr_effects(fit_with(with(clusters, cbind(1, a, treated)), clusters), "a"))
})

test_that("products in a matrix `X` move in any order, and with a covariate of -1 and 1", {
  expect_moves <- function(design, rows) {
    fit <- fit_with(design(rows), rows)
    moved <- named_covariates(fit, "a")[[1]]$set(training_rows(fit), 1:200, 0.5)
    expect_equal(moved$X, design(transform(rows, a = 0.5)), ignore_attr = TRUE)
  }
  expect_moves(function(rows) with(rows, cbind(1, a, a^2, a * error, a^2 * error, error)), data)
  expect_moves(function(rows) model.matrix(~ a * b, rows), transform(data, a = rep(c(-1, 1), 100)))
})

test_that("`X` may cross a covariate with the strata, in Sobol indices and in slices", {
  skip_if_not_installed("survival")
  data$time <- seeded(rexp(200, exp(data$a * as.integer(data$kind) + sin(4 * data$b))))
  data <- data[-2, ]
  fit <- seeded(quiet_fit(survival::Surv(time) ~ a + b + strata(kind), data, X = ~ a * kind, control = both))
  expect_near(vgpr_sobol(fit, data)$total, vgpr_sobol(fit)$total, 0.03)
  found <- vgpr_effects(fit, "a", type = "slice")
  middle <- quantile(data$b[data$kind == 1], 0.5, type = 1, names = FALSE)
  expect_near(found$fit, unname(predict(fit, data.frame(a = found$value, b = middle, kind = "1"))), 0.002)
})

test_that("a covariate that several strata share does not stop a summary", {
  skip_if_not_installed("survival")
  data$centre <- gl(4, 50)
  data$urban <- as.double(data$centre %in% 3:4)
  data$time <- seeded(rexp(200, exp(3 * (data$b - 0.5) * (2 * data$urban - 1))))
  fit <- seeded(suppressMessages(vgpr_fit(
    survival::Surv(time) ~ b + urban + strata(centre), data,
    X = ~ kind * urban, control = vgpr_control(keep = c("b", "urban"))
  )))
  expect_warning(found <- summary(fit), "`urban` also enters `X`")
  expect_setequal(found$covariates$term, c("b", "urban"))
})
