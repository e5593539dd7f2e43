# Answers that must agree with each other, and with the truth, where the model's parts meet.

curved <- function(n, family, shift = 0) {
  rows <- data.frame(a = runif(n), treated = rbinom(n, 1, 0.5))
  rows$eta <- cos(4 * rows$a) + 0.5 * rows$treated + shift
  rows$y <- responses[[family]](rows$eta)
  rows
}

link_se <- function(fit, rows) as.matrix(predict(fit, rows, type = "link", se.fit = TRUE)$se.fit)[, 1]

test_that("a smooth curve in noisy rows is predicted smoothly, whether the rows came at once or were added", {
  data <- seeded(within(data.frame(a = runif(2500)), y <- cos(4 * a) + rnorm(2500)))
  grid <- data.frame(a = seq(0.02, 0.98, length.out = 400))
  for (fit in list(vgpr_fit(y ~ a, data), vgpr_add(vgpr_fit(y ~ a, data[1:400, ]), data[-(1:400), ]))) {
    expect_lt(sum(abs(diff(predict(fit, grid)))), 1.15 * sum(abs(diff(cos(4 * grid$a)))))
  }
})

test_that("a coefficient is the contrast of predictions, and added rows narrow both, for every family", {
  skip_unless_long()
  for (family in setdiff(names(responses), "multinomial")) {
    data <- seeded(curved(1200, family))
    fit <- quiet_fit(y ~ a, data[1:300, ], X = ~treated, family = family)
    more <- vgpr_add(fit, data[-(1:300), ])
    for (own in list(fit, more)) {
      link <- function(value) mean(predict(own, transform(data[1:50, ], treated = value), type = "link"))
      expect_near(link(1) - link(0), coef(own)[["treated"]], 0.02 * own$sebeta[["treated"]])
    }
    expect_near(more$sebeta[["treated"]] / fit$sebeta[["treated"]], 0.5, 0.1)
    expect_lt(max(link_se(more, data[1:20, ]) / link_se(fit, data[1:20, ])), 0.8)
  }
})

test_that("rows added beyond the budget of a fit all count", {
  skip_unless_long()
  data <- seeded(curved(90000, "poisson"))
  fit <- quiet_fit(y ~ a, data[1:300, ], X = ~treated, family = "poisson")
  expect_near(vgpr_add(fit, data[-(1:300), ])$sebeta[["treated"]] / fit$sebeta[["treated"]], sqrt(1 / 300), 0.01)
})

test_that("a column that narrowly misses the selection stays in doubt, and added rows bring out its effect", {
  skip_unless_long()
  set.seed(1)
  draw <- function(n) within(data.frame(uniform(n, 6)), y <- rbinom(n, 1, plogis(2 * cos(4 * x1) + 0.9 * (x2 - 0.5))))
  new <- draw(100)
  fits <- replicate(14, vgpr_fit(y ~ ., draw(500), family = "binomial"), FALSE)
  slope_after_adding <- function(fit) {
    more <- vgpr_add(fit, draw(2500))
    link <- function(value) mean(predict(more, transform(new, x2 = value), type = "link"))
    (link(0.9) - link(0.1)) / 0.8
  }
  missed <- vapply(Filter(function(fit) !"x2" %in% names(fit$selected), fits), slope_after_adding, 1)
  expect_gte(length(missed), 3)
  # Added rows weigh the members anew but draw no more, so they bring out a part of the slope of 0.9.
  expect_gt(mean(missed), 0.1)
})

test_that("added rows are read as the fit read its own", {
  fit <- seeded(vgpr_fit(scale(mpg) ~ wt, mtcars))
  expect_equal(utils::tail(vgpr_add(fit, mtcars[3:5, ])$y, 3), fit$y[3:5])
  empty <- seeded(vgpr_fit(rnorm(40), uniform(40, 2), m = 10))
  expect_identical(nobs(vgpr_add(empty, uniform(3, 2), rnorm(3))), 43L)
  skip_if_not_installed("survival")
  rows <- seeded(data.frame(a = runif(90), time = rexp(90), status = c(rep(1:2, 40), rep(1, 10))))
  more <- vgpr_add(vgpr_fit(survival::Surv(time, status) ~ a, rows[1:80, ]), rows[81:90, ])
  expect_identical(is.finite(more$span[, "upper"]), rows$status == 2)
})

test_that("an index that others replace is freed at once", {
  fit <- seeded(vgpr_fit(y ~ a, curved(100, "poisson"), family = "poisson"))
  pointer <- forecaster(fit)
  others <- lapply(seq_len(most_forecasters), function(k) vgpr_add(fit, curved(2, "poisson")))
  for (other in others) predict(other)
  expect_match(rs_residuals(pointer, fit_engine(fit))$message, "released")
})

test_that("a new group's interval and mean are those of its draws, whatever the noise", {
  set.seed(1)
  data <- data.frame(a = runif(480), g = gl(80, 6))
  effects <- rnorm(80, sd = 1.5)[data$g]
  skewed <- vgpr_fit(y ~ a + (1 | g), within(data, y <- 2 * a + effects + 0.3 * rexp(480)^2))
  band <- predict(skewed, data, re.form = NA, interval = "prediction")
  expect_near(c(mean(skewed$y < band[, "lwr"]), mean(skewed$y > band[, "upr"])), 0.025, 0.035)
  amounts <- vgpr_fit(y ~ (1 | g), within(data, y <- responses$Gamma(effects)), family = "Gamma")
  new <- data.frame(g = "unseen")
  expect_near(mean(unlist(simulate(amounts, 20000, newdata = new))) / predict(amounts, new), 1, 0.1)
})

test_that("groups that are named are left out whole, and `re.form` may keep part of a grouping", {
  set.seed(1)
  data <- data.frame(a = runif(400), g = gl(40, 10))
  data$y <- rnorm(40, sd = 2)[data$g] + rnorm(40, 1)[data$g] * data$a + rnorm(400, sd = 0.2)
  whole <- vgpr_fit(y ~ a + (1 | g), data, control = vgpr_control(groups = "g"))
  expect_near(sd(residuals(whole, "loo")) / sd(data$y), 1, 0.1)
  fit <- vgpr_fit(y ~ (a || g), data, X = ~a)
  slopes <- predict(fit, data) - predict(fit, data, re.form = ~ (1 | g))
  expect_equal(slopes, ranef(fit)$g[data$g, "a"] * data$a, ignore_attr = TRUE, tolerance = 1e-6)
})

test_that("an offset contributes itself beside a curve and a line in one column", {
  data <- seeded(within(data.frame(a = rexp(200), o = rnorm(200)), y <- log(a) + o + rnorm(200, sd = 0.1)))
  terms <- predict(vgpr_fit(y ~ a + offset(o), data, X = ~a), type = "terms")
  expect_equal(terms[, "(offset)"], data$o - mean(data$o), ignore_attr = TRUE)
})

test_that("thresholds have their scale under a strong signal", {
  set.seed(1)
  data <- data.frame(a = runif(1500), o = 0.5)
  data$y <- cut(10 * cos(4 * data$a) + rlogis(1500), c(-Inf, -5, 0, 5, Inf))
  for (formula in c(y ~ a, y ~ a + offset(o))) {
    expect_near(diff(vgpr_fit(formula, data, family = "ordinal")$thresholds), 5, 0.7)
  }
})

test_that("intervals hold their share of the draws, for every family", {
  new <- data.frame(a = c(0.1, 0.5, 0.9), treated = 1)
  for (family in names(responses)) {
    fit <- seeded(quiet_fit(y ~ a, curved(150, family), X = ~treated, family = family))
    share_within <- function(interval, noise, inset = 0) {
      band <- matrix(predict(fit, new, interval = interval, level = 0.8), ncol = 3)
      draws <- matrix(unlist(simulate(fit, 2000, newdata = new, noise = noise)), ncol = 2000)
      rowMeans(band[, 2] + inset <= draws & draws <= band[, 3] - inset)
    }
    shares <- share_within("confidence", FALSE)
    # The interval of a middle class is its range over the link's, which holds more where its chance peaks.
    if (family == "ordinal") expect_gt(min(shares), 0.76) else expect_near(shares, 0.8, 0.04)
    if (family %in% c("gaussian", "Gamma")) expect_near(share_within("prediction", TRUE), 0.8, 0.04)
    # These times are whole numbers, so an interval holds more than its share with its ends, and less without.
    if (family == "survival") {
      expect_gt(min(share_within("prediction", TRUE)), 0.78)
      expect_lt(max(share_within("prediction", TRUE, inset = 0.5)), 0.82)
    }
  }
})

test_that("the core's distributions are R's", {
  set.seed(1)
  for (mean in c(0.02, 3, 400, 2e5)) {
    found <- list(mean = matrix(log(mean)), variance = matrix(0))
    fit_of <- function(name, dispersion) list(family = as_family(name), dispersion = dispersion, X = matrix(1))
    bounds <- function(fit, weights = NULL) unlist(prediction_bounds(fit, found, 0.9, weights), use.names = FALSE)
    expect_identical(bounds(fit_of("poisson", 0)), qpois(c(0.05, 0.95), mean))
    expect_identical(bounds(fit_of("negbin", 0.4)), qnbinom(c(0.05, 0.95), 2.5, mu = mean))
    expect_equal(bounds(fit_of("Gamma", 2), 3), qgamma(c(0.05, 0.95), 1.5, 1.5 / mean), tolerance = 1e-6)
    expect_equal(bounds(fit_of("binomial", 0), 70), qbinom(c(0.05, 0.95), 70, mean / (1 + mean)) / 70)
    counts <- matrix(round(mean + sqrt(mean) * c(0, 1, 3)), 1)
    expect_near(exceedances(fit_of("poisson", 0), found, counts), ppois(counts, mean, FALSE), 1e-6)
  }
})

test_that("the scale of survey weights changes no error, and a fit without candidates has its scores", {
  expect_true(is.finite(glance(vgpr_fit(vs ~ 1, mtcars, X = ~mpg, family = "binomial"))$mean.deviance))
  skip_if_not_installed("survival")
  data <- seeded(transform(curved(150, "survival"), w = runif(150, 1, 4)))
  error <- function(unit) vgpr_fit(y ~ 1, data, X = ~treated, weights = unit * w)$sebeta[["treated"]]
  expect_equal(error(50), error(1), tolerance = 1e-3)
  band <- function(unit) {
    fit <- vgpr_fit(y ~ 1, data, X = ~treated, weights = unit * w)
    predict(fit, data[1:4, ], type = "survival", times = median(data$y[, 1]), interval = "confidence")
  }
  expect_equal(band(50), band(1), tolerance = 1e-3)
})

test_that("a wild value in the linear mean leaves a fit with groups finite", {
  for (family in c("poisson", "Gamma")) {
    data <- seeded(transform(curved(120, family), z = c(5000, rnorm(119)), g = 1:12))
    expect_true(all(is.finite(predict(quiet_fit(y ~ a + (1 | g), data, X = ~z, family = family)))))
  }
})

test_that("a fit whose steps run out says so, for every family", {
  for (family in setdiff(names(responses), "gaussian")) {
    data <- seeded(curved(150, family))
    expect_true(quiet_fit(y ~ a, data, family = family)$conv)
    expect_warning(fit <- quiet_fit(y ~ a, data, family = family, control = vgpr_control(max_iter = 3)), "max_iter")
    expect_false(fit$conv)
  }
})

test_that("large counts in a new group have the quantiles of its rate", {
  data <- seeded(within(data.frame(g = gl(60, 4)), y <- rpois(240, exp(rnorm(60, 11, 0.6))[g])))
  fit <- vgpr_fit(y ~ (1 | g), data, family = "poisson")
  new <- data.frame(g = "unseen")
  for (level in c(0.8, 0.9)) {
    ends <- predict(fit, new, interval = "prediction", level = level)[, -1]
    expect_near(log(ends), predict(fit, new, type = "link", interval = "confidence", level = level)[, -1], 0.005)
  }
})

test_that("the population's intervals, bands, draws and left-out means are about its mean over groups", {
  set.seed(1)
  data <- data.frame(a = runif(600), g = gl(100, 6))
  data$y <- rpois(600, exp(1 + 2 * data$a + rnorm(100, sd = 1.8)[data$g]))
  whole <- vgpr_fit(y ~ a, data, family = "poisson", control = vgpr_control(groups = "g"))
  link <- predict(whole, data[1:3, ], type = "link", se.fit = TRUE)
  found <- predict(whole, data[1:3, ], interval = "confidence", se.fit = TRUE)
  expect_near(log(found$fit[, "upr"] / found$fit[, "fit"]) / link$se.fit, 1.9, 0.1)
  expect_near(found$se.fit / found$fit[, "fit"] / link$se.fit, 1, 0.05)
  expect_near(median((data$y - residuals(whole, "loo")) / predict(whole)), 1, 0.1)
  band <- vgpr_effects(whole, "a")
  expect_near(median(log(band$upr / band$fit)) / 1.96 / mean(link$se.fit), 1, 0.15)
  fit <- vgpr_fit(y ~ a + (1 | g), data, family = "poisson")
  rows <- new_rows(fit, data, list(bars = with_re_form(fit$bars, NA)))
  draws <- joint_draws(fit, rows, forecast(fit, rows), mean_response, 100)
  expect_near(median(colMeans(draws[1, , ])) / mean(predict(fit, data, re.form = NA)), 1, 0.05)
})

test_that("no weight reduces the variance between groups", {
  set.seed(1)
  data <- data.frame(a = runif(300), g = gl(50, 6), w = 25)
  data$y <- 3 * data$a + rnorm(50)[data$g] + rnorm(300, sd = 0.2)
  fit <- vgpr_fit(y ~ a, data, weights = w, control = vgpr_control(groups = "g"))
  band <- predict(fit, data.frame(a = 0.5, w = c(1, 1e4)), weights = w, interval = "prediction")
  expect_near((band[, "upr"] - band[, "lwr"]) / 3.92 / sqrt(VarCorr(fit)[[1]][1] + 1:0), 1, 0.15)
})

test_that("weights near one change little, though rows tie", {
  set.seed(1)
  data <- data.frame(g = gl(20, 30), treated = 0:1, w = runif(600, 0.99, 1.01))
  data$y <- rbinom(600, 1, plogis(rnorm(20)[data$g] + data$treated))
  for (formula in c(y ~ 1, y ~ (1 | g))) {
    plain <- vgpr_fit(formula, data, X = ~treated, family = "binomial")
    weighted <- vgpr_fit(formula, data, X = ~treated, family = "binomial", weights = w)
    expect_equal(weighted[c("betahat", "sebeta")], plain[c("betahat", "sebeta")], tolerance = 0.02)
  }
})

test_that("a generalised linear model with added rows is that of them all", {
  for (family in setdiff(names(responses), c("gaussian", "survival"))) {
    data <- seeded(curved(60, family))
    fit_of <- function(rows) quiet_fit(y ~ 1, rows, X = ~a, family = family)
    fields <- c("betahat", "sebeta", "dispersion")
    expect_equal(vgpr_add(fit_of(data[1:50, ]), data[51:60, ])[fields], fit_of(data)[fields], tolerance = 0.02)
  }
  counted <- data.frame(y = rep(0:1, each = 4), w = c(1, 1, 1, 90, 1, 1, 1, 30))
  fit <- vgpr_fit(y ~ 1, counted, X = ~1, weights = w, family = "binomial")
  expect_near(coef(vgpr_add(fit, data.frame(y = 0.5, w = 2), weights = w)), qlogis(34 / 128), 0.01)
})

test_that("a plain fit with a factor outgrows its neighbours", {
  set.seed(1)
  data <- data.frame(a = runif(1500), kind = sample(c("c", "a", "b"), 1500, TRUE))
  truth <- cos(4 * data$a) + c(a = 1, b = -1, c = 0)[data$kind]
  data$y <- truth + rnorm(1500)
  fit <- vgpr_fit(y ~ ., data[1:300, ], select = FALSE)
  more <- vgpr_add(fit, data[-(1:300), ])
  expect_identical(c(is.null(fit$refined), is.null(more$refined)), c(TRUE, FALSE))
  expect_lt(sd(predict(more) - truth), 0.7 * sd(predict(fit, data) - truth))
})

test_that("many small groups are solved beside a crossed or a larger grouping, and each has its own draws", {
  skip_unless_thorough()
  set.seed(1)
  data <- data.frame(pupil = rep(1:12000, each = 2), rater = sample(200, 24000, TRUE))
  data$site <- data$pupil %% 4
  data$y <- rnorm(12000)[data$pupil] + rnorm(200)[data$rater] + rnorm(24000)
  fit <- vgpr_fit(y ~ (1 | pupil) + (1 | rater), data)
  expect_near(as.data.frame(VarCorr(fit))$sdcor, 1, 0.12)
  nested <- vgpr_fit(y ~ (1 | pupil), data, control = vgpr_control(groups = "site"))
  expect_near(sqrt(VarCorr(nested)$pupil[1]), 1, 0.1)
  expect_true(fit$conv && nested$conv)
  rows <- new_rows(fit, data[2 * 1:20, ], list(bars = fit$bars))
  found <- forecast(fit, rows)
  expect_near(apply(joint_draws(fit, rows, found, mean_response, 1000)[1, , ], 1, sd) / sqrt(found$variance), 1, 0.1)
})

test_that("an effect averages over a linear mean without an intercept, and a term may predict from another fit", {
  data <- seeded(within(data.frame(a = runif(120), z = c(8, runif(119))), y <- cos(4 * a) + z + rnorm(120, sd = 0.1)))
  fit <- vgpr_fit(y ~ a, data, X = ~ 0 + z)
  first <- vgpr_effects(fit, "a")[1, ]
  expect_equal(first$fit, mean(predict(fit, transform(data, a = first$value))))
  line <- vgpr_fit(y ~ 1, data, X = ~z)
  second <- vgpr_fit(y ~ a + offset(predict(line, data.frame(z = z))), data)
  expect_near(vgpr_slopes(second, data.frame(a = 0.4, z = 0.5)), -4, 0.6)
})

test_that("a Poisson model gains a dispersion from added rows that have one", {
  data <- seeded(data.frame(z = runif(900), y = c(rpois(60, 6), rnbinom(840, 2, mu = 6))))
  fit <- quiet_fit(y ~ 1, data[1:60, ], X = ~z, family = "poisson")
  more <- suppressWarnings(vgpr_add(fit, data[-(1:60), ]))
  expect_equal(fit$dispersion, 0)
  expect_equal(more$sebeta, quiet_fit(y ~ 1, data, X = ~z, family = "negbin")$sebeta, tolerance = 0.05)
})

test_that("more records than are pooled give a linear model's coefficients, and each point's mean", {
  skip_unless_thorough()
  set.seed(1)
  data <- data.frame(z = runif(1e5), w = rpois(1e5, 2) + 1)
  data$y <- rpois(1e5, exp(data$z))
  fit <- quiet_fit(y ~ 1, data, X = ~z, family = "poisson", weights = w)
  expect_near(coef(fit), coef(glm(y ~ z, poisson, data, weights = w)), 0.05 * min(fit$sebeta))
  # Every point has a common response and a rare one, which make two records of very unequal counts.
  points <- data.frame(a = runif(40000))[rep(1:40000, 2), , drop = FALSE]
  chance <- plogis(cos(4 * points$a) - 2)[1:40000]
  events <- rbinom(40000, 40, chance)
  points <- transform(points, y = rep(1:0, each = 40000), w = c(events, 40 - events))
  fit <- quiet_fit(y ~ a, points[points$w > 0, ], family = "binomial", weights = w)
  expect_near(predict(fit, points[1:200, ]) / chance[1:200], 1, 0.04)
})

test_that("each of many groups has its slope drawn from the posterior", {
  skip_unless_thorough()
  set.seed(1)
  data <- data.frame(g = gl(400, 6), z = rnorm(2400))
  data$y <- rnorm(400)[data$g] + rnorm(400)[data$g] * data$z + rnorm(2400, sd = 0.5)
  fit <- vgpr_fit(y ~ (z | g), data)
  rows <- new_rows(fit, data.frame(g = gl(10, 2), z = c(-3, 3)), list(bars = fit$bars))
  found <- forecast(fit, rows)
  expect_near(apply(joint_draws(fit, rows, found, mean_response, 1000)[1, , ], 1, sd) / sqrt(found$variance), 1, 0.1)
})

test_that("a class's interval holds its estimate in a new group", {
  set.seed(1)
  data <- data.frame(g = gl(100, 30), z = rnorm(3000))
  scores <- matrix(rnorm(400, sd = 1.5), 100)[data$g, ] + outer(data$z, c(0, 1, -1, 2)) - log(rexp(12000))
  data$y <- factor(max.col(scores))
  fit <- quiet_fit(y ~ 1, data, X = ~z, family = "multinomial", control = vgpr_control(groups = "g"))
  band <- predict(fit, data.frame(z = -2:2), interval = "confidence")
  expect_near((band[, , "fit"] - band[, , "lwr"]) / (band[, , "upr"] - band[, , "lwr"]), 0.5, 0.2)
})

test_that("a heap of responses at zero does not bend the warp to a pole", {
  set.seed(1)
  data <- data.frame(uniform(1600, 3))
  data$y <- rbinom(1600, 1, 0.1 + 0.4 * data$x1) * sample(c(1, 2, 3, 7, 12), 1600, TRUE)
  fit <- quiet_fit(y ~ ., data[1:600, ])
  expect_lt(sqrt(mean((predict(fit, data[-(1:600), ]) - 5 * (0.1 + 0.4 * data$x1[-(1:600)]))^2)), 0.4)
})

test_that("an intercept and its error are the same wherever it stands in `X`", {
  rows <- seeded(curved(150, "gaussian"))
  fit_with <- function(X) seeded(quiet_fit(exp(rows$y / 2), rows["a"], X = X))
  first <- fit_with(cbind(one = 1, treated = rows$treated))
  last <- fit_with(cbind(treated = rows$treated, one = 1))
  expect_near((last$betahat[2:1] - first$betahat) / first$sebeta, 0, 0.3)
  expect_near(last$sebeta[2:1] / first$sebeta, 1, 0.3)
})
