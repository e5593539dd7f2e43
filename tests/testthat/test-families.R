# For each family: its argument, a draw given the linear predictor, and the log density under a fit's dispersion.
kinds <- list(
  logit = list(
    "binomial", function(f) rbinom(length(f), 1, plogis(f)), function(y, f, d) dbinom(y, 1, plogis(f), TRUE)
  ),
  probit = list(
    binomial("probit"), function(f) rbinom(length(f), 1, pnorm(f)),
    function(y, f, d) pnorm((2 * y - 1) * f, log.p = TRUE)
  ),
  poisson = list(poisson, function(f) rpois(length(f), exp(f)), function(y, f, d) dpois(y, exp(f), TRUE)),
  negbin = list(
    "negbin", function(f) rnbinom(length(f), 2, mu = exp(f)),
    function(y, f, d) dnbinom(y, 1 / d, mu = exp(f), log = TRUE)
  ),
  Gamma = list(
    "Gamma", function(f) rgamma(length(f), 3, 3 / exp(f)),
    function(y, f, d) dgamma(y, 1 / d, 1 / d / exp(f), log = TRUE)
  )
)

draw_classes <- function(f) {
  factor(apply(exp(cbind(f, -f, 0)), 1, function(odds) sample(3, 1, prob = odds)), 1:3, c("u", "v", "w"))
}

test_that("each family's posterior is a sampler's, to 0.25 sd in the mean and 20% in the sd", {
  skip_unless_long()
  set.seed(1)
  x <- matrix(runif(40))
  parms <- c(1, 0.15, 0)
  K <- dense_correlation(x, x, 0.15, "matern25_scaledim")
  none <- matrix(0, 40, 0)
  for (kind in kinds) {
    y <- kind[[2]](sin(6 * x[, 1]))
    fit <- fixed_fit(y, x, parms, X = none, family = kind[[1]])
    draws <- slice_sample(K, function(f) sum(kind[[3]](y, f, fit$dispersion)), draws = 20000)
    found <- predict(fit, type = "link", se.fit = TRUE)
    sds <- apply(draws, 1, sd)
    expect_near((found$fit - rowMeans(draws)) / sds, 0, 0.25)
    expect_near(found$se.fit / sds, 1, 0.2)
    expect_near(fitted(fit) / rowMeans(family(fit)$linkinv(draws)), 1, 0.08)
  }
  y <- draw_classes(1.5 * sin(6 * x[, 1]))
  loglik <- function(f) sum(f[cbind(1:40, y)] - log(rowSums(exp(f))))
  chances <- apply(
    slice_sample(K, loglik, draws = 20000, columns = 3), 2, function(f) prop.table(exp(matrix(f, 40)), 1)
  )
  expect_near(as.vector(fitted(fixed_fit(y, x, parms, X = none))), rowMeans(chances), 0.04)
})

test_that("without a process each family is a glm, with weights, an offset and a linear mean", {
  skip_if_not_installed("MASS")
  set.seed(1)
  data <- data.frame(a = rnorm(250), idle = runif(250), o = runif(250), w = sample(3, 250, TRUE))
  off <- vgpr_control(max_selected = 0, background = FALSE)
  for (name in names(kinds)) {
    data$y <- kinds[[name]][[2]](0.7 * data$a + data$o)
    if (name == "poisson") data$w <- 0.5 + data$w / 10
    fit <- vgpr_fit(y ~ idle + offset(o), data, X = ~a, family = kinds[[name]][[1]], weights = w, control = off)
    theirs <- if (name == "negbin") {
      MASS::glm.nb(y ~ a + offset(o), data, w)
    } else {
      glm(y ~ a + offset(o), family(fit), data, w)
    }
    expect_equal(coef(fit), coef(theirs), tolerance = 2e-3)
    expect_equal(fit$sebeta, sqrt(diag(vcov(theirs))), tolerance = 0.1)
    expect_equal(predict(fit, data, type = "link"), predict(theirs, data), tolerance = 2e-3, ignore_attr = TRUE)
    for (type in c("deviance", "pearson", "response")) {
      expect_equal(residuals(fit, type), residuals(theirs, type), tolerance = 0.03, ignore_attr = TRUE)
    }
    if (name != "Gamma") expect_equal(AIC(fit), AIC(theirs), tolerance = 1e-4)
  }
  y <- draw_classes(data$a)
  expect_near(predict(vgpr_fit(y, data$idle, control = off), 0.5), prop.table(as.vector(table(y))), 0.005)
})

test_that("each family selects a wave and an interaction, and nothing from noise", {
  skip_unless_long()
  x <- seeded(uniform(1500, 60))
  f <- 1.5 * sin(2 * pi * x[, 1]) + 10 * (x[, 2] - 0.5) * (x[, 3] - 0.5)
  for (kind in c(kinds, list(list(NULL, draw_classes)))) {
    expect_identical(unname(quiet_fit(kind[[2]](f), x, family = kind[[1]])$selected), 1:3)
    expect_length(vgpr_fit(kind[[2]](0 * f), x, family = kind[[1]])$selected, 0)
  }
  expect_message(fit <- vgpr_fit(rnbinom(1500, 0.5, mu = exp(1 + f)), x, family = "poisson"), "\"negbin\"")
  expect_identical(unname(fit$selected), 1:3)
})

test_that("a binomial response may be a factor, text, 0 and 1, proportions or counts", {
  set.seed(1)
  data <- data.frame(a = runif(150), b = runif(150), trials = 8)
  data$hits <- rbinom(150, 8, plogis(3 * sin(6 * data$a)))
  data$y <- as.numeric(data$hits > 4)
  fit <- seeded(vgpr_fit(y ~ a + b, data, family = binomial))
  for (y in list(factor(data$y, 0:1, c("no", "yes")), c("no", "yes")[data$y + 1])) {
    same <- seeded(vgpr_fit(y, data[1:2]))
    expect_identical(fitted(same), fitted(fit))
    expect_identical(predict(same, data, type = "class"), factor(unname(ifelse(fitted(fit) > 0.5, "yes", "no"))))
  }
  expect_s3_class(simulate(same, 2)$sim_2, "factor")
  expect_message(plain <- vgpr_fit(y ~ a + b, data), "family = \"binomial\"")
  expect_identical(family(plain)$family, "gaussian")
  counts <- seeded(vgpr_fit(cbind(hits, trials - hits) ~ a + b, data, family = "binomial"))
  expect_identical(
    fitted(counts), fitted(seeded(vgpr_fit(hits / trials ~ a + b, data, family = "binomial", weights = trials)))
  )
  band <- predict(counts, interval = "confidence")
  expect_gt(mean(abs(band[, "fit"] - plogis(3 * sin(6 * data$a))) < band[, "upr"] - band[, "lwr"]), 0.95)
  expect_equal(augment(counts)$.fitted, unname(predict(counts, type = "link")))
})

test_that("counts and amounts get intervals, draws and residuals of their own distribution", {
  set.seed(1)
  for (kind in kinds[3:5]) {
    draw <- function(n) {
      within(data.frame(a = runif(n), b = runif(n), time = runif(n, 1, 3)), y <- kind[[2]](2 + sin(6 * a) + log(time)))
    }
    fit <- vgpr_fit(y ~ a + b + offset(log(time)), draw(500), family = kind[[1]])
    new <- draw(2000)
    expect_near(mean(is_covered(fit, new)), 0.96, 0.025)
    draws <- t(simulate(fit, 4000, seed = 1, newdata = new[1:4, ]))
    expected <- predict(fit, new[1:4, ], interval = "prediction", level = 0.8)
    expect_equal(
      cbind(colMeans(draws), t(apply(draws, 2, quantile, c(0.1, 0.9)))), expected, tolerance = 0.05, ignore_attr = TRUE
    )
    expect_gt(ks.test(residuals(fit, "quantile"), "pnorm")$p.value, 0.01)
  }
})

test_that("several classes have a column each, at any number of threads", {
  set.seed(1)
  data <- data.frame(a = runif(350), b = replace(runif(350), 1:20, NA), group = 1:70)
  data$y <- draw_classes(3 * sin(6 * data$a))
  fit_on <- function(threads) {
    withr::local_options(vgpr.threads = threads)
    seeded(vgpr_fit(y ~ ., data, na.action = na.pass, control = vgpr_control(groups = "group")))
  }
  fit <- fit_on(2)
  expect_identical(fit, fit_on(1))
  found <- predict(fit, data, se.fit = TRUE, interval = "confidence")
  expect_identical(dimnames(found$fit)[2:3], list(c("u", "v", "w"), c("fit", "lwr", "upr")))
  expect_equal(rowSums(found$fit[, , "fit"]), rep(1, 350))
  expect_gt(mean(predict(fit, data, type = "class") == data$y), 0.7)
  expect_identical(augment(fit)$.fitted, unname(predict(fit, type = "class")))
  expect_identical(levels(simulate(fit)$sim_1), levels(data$y))
  expect_equal(deviance(fit), -2 * sum(log(fitted(fit)[cbind(1:350, data$y)])))
  expect_named(coef(fit), paste0(c("u", "v", "w"), ":(Intercept)"))
})

test_that("extreme responses give finite, sensible fits", {
  set.seed(1)
  x <- uniform(1000, 5)
  a <- x[, 1]
  separable <- vgpr_fit(factor(a > 0.5), x)
  expect_gt(min(abs(fitted(separable) - 0.5)[abs(a - 0.5) > 0.05]), 0.45)
  rare <- rbinom(1000, 1, 0.03 * a^2)
  expect_near(mean(fitted(vgpr_fit(rare, x, family = "binomial"))), mean(rare), 0.004)
  three <- replace(as.character(draw_classes(4 * a - 2)), 1:3, "tiny")
  expect_near(colMeans(fitted(vgpr_fit(three, x))), prop.table(as.vector(table(three))), 0.01)
  stretches <- vgpr_fit(rpois(1000, 20 * pmax(a - 0.6, 0)), x, family = "poisson")
  expect_lt(max(fitted(stretches)[a < 0.45]), 0.1)
  huge <- vgpr_fit(rpois(1000, 1e6 * exp(sin(6 * a))), x, family = "poisson")
  expect_near(fitted(huge) / (1e6 * exp(sin(6 * a))), 1, 0.003)
  # Chance gives the third column a z of 3.1 in glm() on the true curve, so a test may take it.
  expect_identical(unname(c(separable$selected, stretches$selected, setdiff(huge$selected, 3L))), rep(1L, 3))
})

test_that("a response that its family cannot have is refused", {
  x <- seeded(uniform(50, 2))
  expect_refusal(vgpr_fit(factor(rep("a", 50), c("a", "b")), x), "one class only")
  expect_refusal(vgpr_fit(numeric(50), x, family = "binomial"), "one class only")
  expect_refusal(vgpr_fit(c(1:49, -1), x, family = "poisson"), "-1 in row 50", "counts")
  expect_refusal(vgpr_fit(1:50 / 2, x, family = "negbin"), "0.5 in row 1", "whole")
  expect_refusal(vgpr_fit(0:49, x, family = "Gamma"), "positive")
  expect_refusal(vgpr_fit(0:49, x, family = "binomial"), "2 in row 3")
  expect_refusal(vgpr_fit(rep(c("1.5", "2"), 25), x), "looks like numbers")
  expect_refusal(vgpr_fit(gl(3, 1, 50), x, family = "binomial"), "multinomial")
  expect_refusal(vgpr_fit(1:50, x, family = poisson("sqrt")), "`family`", "sqrt")
  expect_refusal(predict(vgpr_fit(1:50, x), type = "class"), "not for a gaussian fit")
})

test_that("precise amounts and large counts keep their small dispersion, and a smooth function", {
  control <- vgpr_control(warp = FALSE, additive = FALSE, background = FALSE)
  set.seed(1)
  x <- uniform(1000, 2)
  mu <- exp(6 + 3 * x[, 1])
  for (size in c(100, 1000)) {
    responses <- list(Gamma = rgamma(1000, size, size / mu), negbin = rnbinom(1000, size, mu = mu))
    for (family in names(responses)) {
      fit <- vgpr_fit(responses[[family]], x, family = family, control = control)
      expect_lt(abs(log(fit$dispersion * size)), 0.3)
      expect_lt(sd(log(fitted(fit) / mu)), 0.2 / sqrt(size))
    }
  }
})

test_that("the standard deviation of a new response is that of its draws, also in a new group", {
  skip_unless_thorough()
  set.seed(1)
  rows <- data.frame(a = runif(240), id = rep(1:40, 6))
  mu <- exp(sin(4 * rows$a) + rnorm(40, sd = 0.5)[rows$id])
  amounts <- list(poisson = rpois(240, 3 * mu), Gamma = rgamma(240, 3, 3 / mu), tweedie = rgamma(240, rpois(240, mu)))
  new <- data.frame(a = c(0.4, 0.9))
  for (family in names(amounts)) {
    rows$y <- amounts[[family]]
    fit <- quiet_fit(y ~ a, rows, family = family, control = vgpr_control(groups = "id"))
    found <- predictive_sd(fit, forecast(fit, new_rows(fit, new, list())))
    expect_near(drop(found) / apply(simulate(fit, 20000, newdata = new), 1, sd), 1, 0.07)
  }
})

test_that("left-out residuals are those of one row, whatever the scale of weights that count rows", {
  data <- seeded(data.frame(a = runif(300), size = 1000 * runif(300, 0.5, 1.5), error = rlogis(300)))
  responses <- list(
    binomial = as.double(4 * data$a + data$error > 2), poisson = seeded(rpois(300, exp(1 + rev(data$a))))[300:1],
    ordinal = cut(4 * data$a + data$error, c(-Inf, 1, 3, Inf), ordered_result = TRUE)
  )
  for (family in names(responses)) {
    data$y <- responses[[family]]
    fit <- seeded(suppressMessages(vgpr_fit(y ~ a, data, family = family, weights = size)))
    expect_near(sd(rstandard(fit)), 1, 0.15)
    expect_near(sd(seeded(residuals(fit, "quantile"))), 1, 0.15)
  }
})
