# Coefficients that are adjusted for the candidates, and effects that differ from row to row.

# Five weak columns push both the treatment and the response, and the treatment does nothing.
confounded <- function(n, size = 0.5) {
  rows <- data.frame(uniform(n, 6))
  push <- rowSums(rows[1:5]) - 2.5
  transform(rows, treated = rbinom(n, 1, plogis(3 * push)), eta = size * push)
}

# A budget draws no models, which would take most of the time.
quick <- function(...) replace(vgpr_control(...), "budget", list(budget_of(840, 100, 0)))

test_that("weak confounders that are not selected do not pass into a coefficient", {
  set.seed(1)
  plain <- function(adjust) quick(adjust = adjust, warp = FALSE, additive = FALSE, background = FALSE, rotation = FALSE)
  found <- replicate(25, {
    data <- transform(confounded(300, 0.3), y = rnorm(300, eta))
    z_of <- function(adjust) {
      fit <- vgpr_fit(y ~ . - eta - treated, data, X = ~treated, control = plain(adjust))
      coef(fit)[["treated"]] / fit$sebeta[["treated"]]
    }
    c(z_of(NULL), z_of(FALSE), coef(summary(lm(y ~ . - eta, data)))["treated", "t value"])
  })
  expect_lt(sqrt(mean((found[1, ] - found[3, ])^2)), 0.3)
  expect_gt(mean(found[2, ] - found[3, ]), 1)
})

for (family in names(responses)) {
  test_that(paste("an adjusted", family, "fit agrees with its predictions, and hides what it adds"), {
    data <- seeded(transform(confounded(340), y = responses[[family]](eta)))
    fit_with <- function(adjust) {
      control <- quick(adjust = adjust, additive = FALSE, rotation = FALSE, trees = FALSE)
      seeded(quiet_fit(y ~ . - eta - treated, data[1:300, ], X = ~treated, family = family, control = control))
    }
    fit <- fit_with(NULL)
    expect_setequal(setdiff(fit$adjustment$treated$confounders, 6), 1:5)
    shown <- c("selected", "relevance", "X")
    expect_equal(fit[shown], fit_with(FALSE)[shown])
    for (own in list(fit, vgpr_add(fit, data[301:340, ]))) {
      link <- function(value) predict(own, transform(data[1:3, ], treated = value), type = "link")
      expect_equal(colMeans(as.matrix(link(1) - link(0))), coef(own)[grep("treated", names(coef(own)))],
                   tolerance = 1e-4, ignore_attr = TRUE)
      expect_identical(dim(vcov(own)), rep(length(coef(fit)), 2))
    }
    expect_equal(predict(fit), predict(fit, data[1:300, ]), ignore_attr = TRUE)
  })
}

test_that("an adjustment is the same in any units and order, and for counts as for their rows", {
  data <- seeded(transform(confounded(400), y = rpois(400, exp(eta)), count = 1:2))
  coefficient <- function(rows, ...) {
    control <- quick(warp = FALSE, additive = FALSE, background = FALSE, rotation = FALSE)
    formula <- y ~ . - eta - treated - count
    fit <- seeded(quiet_fit(formula, rows, X = ~treated, family = "poisson", control = control, ...))
    c(coef(fit)[["treated"]], fit$sebeta[["treated"]])
  }
  first <- coefficient(data)
  expect_near(coefficient(transform(data, x1 = 1e6 - 50 * x1, treated = treated + 1e4)), first, 0.05 * first[2])
  expect_near(coefficient(data[400:1, rev(names(data))]), first, 0.05 * first[2])
  expect_near(coefficient(data, weights = count), coefficient(data[rep(1:400, data$count), ]), 0.2 * first[2])
})

test_that("a trend is said to be beyond adjustment, and goes on beyond the data", {
  set.seed(1)
  data <- data.frame(year = runif(200, 1, 30), b = runif(200))
  data$y <- 2 * log(data$year) + sin(5 * data$b) + rnorm(200, sd = 0.2)
  fit <- vgpr_fit(y ~ year + b, data, X = ~ log(year))
  expect_match(paste(capture.output(summary(fit)), collapse = " "), "determined by `year`, and so cannot")
  expect_near(predict(fit, data.frame(year = 200, b = 0)), 2 * log(200), 0.5)
})

test_that("columns of the groups do not seem to predict a treatment that was given to whole groups at random", {
  set.seed(1)
  group <- gl(30, 10)
  data <- data.frame(uniform(30, 40)[group, ], group, treated = as.integer(group) %% 2)
  data$y <- rnorm(30)[group] + rnorm(300)
  fit <- vgpr_fit(y ~ . - treated + (1 | group), data, X = ~treated, control = quick())
  expect_length(fit$adjustment$treated$confounders, 0)
})

test_that("rows that lack the confounders get intervals that allow for them", {
  set.seed(1)
  draw <- function(n) transform(confounded(n, 1), y = rnorm(n, eta, 0.2))
  control <- quick(max_selected = 1, background = FALSE)
  fit <- vgpr_fit(y ~ . - eta - treated, draw(500), X = ~treated, control = control)
  new <- draw(2000)[c(names(fit$selected), "treated", "y")]
  expect_near(mean(suppressMessages(is_covered(fit, new))), 0.95, 0.03)
})

test_that("summary() and tidy() test each coefficient, and not the level of a process", {
  data <- seeded(transform(confounded(300), y = rbinom(300, 1, plogis(4 * x6 - 2 + treated))))
  fit <- vgpr_fit(y ~ x6, data, X = ~treated, family = "binomial", control = quick())
  table <- tidy(fit, type = "mean")
  expect_equal(table$p.value, c(NA, 2 * pnorm(-abs(table$estimate[2] / table$std.error[2]))))
  printed <- capture.output(summary(fit))
  expect_match(printed, "Odds ratio", all = FALSE)
  expect_false(any(grepl("Intercept", printed)))
})

test_that("curves by arm, and those of the linear mean's variables, are averages of predict()", {
  set.seed(1)
  data <- data.frame(a = runif(200), age = rnorm(200), arm = factor(sample(c("x", "y", "z"), 200, TRUE)))
  data$g <- gl(10, 20)
  data$y <- rpois(200, with(data, exp(sin(5 * a) + (arm == "y") * (1 + age / 2) + rnorm(10, sd = 0.5)[g])))
  fit <- vgpr_fit(y ~ a + (1 | g), data, X = ~ arm * age, family = "poisson", control = quick())
  for (term in c("a", "age")) {
    point <- vgpr_effects(fit, term, by = "arm")[40, ]
    rows <- replace(data[names(data) != "g"], c(term, "arm"), point[c("value", "arm")])
    expect_equal(point$fit, mean(predict(fit, rows, population = TRUE)), tolerance = 1e-3)
  }
  expect_identical(vgpr_effects(fit, "arm")$level, c("x", "y", "z"))
  expect_s3_class(ggplot2::ggplot_build(autoplot(fit, by = "arm")), "ggplot_built")
  width <- function(...) diff(predict(fit, data[1, ], interval = "confidence", ...)[, c("lwr", "upr")])
  expect_lt(width(population = TRUE), 0.7 * width(re.form = NA))
  expect_error(vgpr_effects(fit, by = "absent"), "`by` must name")
  expect_error(predict(fit, population = TRUE, re.form = NA), "Give one of the two")
})

test_that("a treatment's averages are those of its rows' effects, and follow the truth", {
  set.seed(1)
  data <- data.frame(uniform(1200, 3), sex = sample(c("f", "m"), 1200, TRUE))
  data$arm <- ifelse(runif(1200) < plogis(3 * data$x1 - 1), sample(c("b", "c"), 1200, TRUE), "a")
  truth <- cbind(b = 2 * data$x1, c = data$sex == "m")
  data$y <- sin(5 * data$x1) + rowSums(truth * outer(data$arm, c("b", "c"), "==")) + rnorm(1200, sd = 0.3)
  found <- vgpr_treatment(y ~ ., data, "arm", among = "treated", by = "sex")
  expect_named(found, c("contrast", "sex", "estimate", "std.error", "conf.low", "conf.high", "p.value"))
  rows <- predict(found, data[c("x1", "x2", "x3", "sex")])
  averaged <- function(effects) {
    unlist(lapply(1:2, function(k) tapply(effects[, k], list(data$sex, data$arm), mean)[, k + 1]), use.names = FALSE)
  }
  expect_equal(found$estimate, averaged(rows), tolerance = 1e-6)
  expect_near((found$estimate - averaged(truth)) / found$std.error, 0, 3)
  band <- predict(found, data[1:200, ], interval = "confidence")
  expect_identical(dimnames(band)[2:3], list(c("b - a", "c - a"), c("fit", "lwr", "upr")))
  expect_lt(sd(band[, , "fit"] - truth[1:200, ]), 0.1)
  expect_s3_class(ggplot2::ggplot_build(autoplot(found)), "ggplot_built")
})

test_that("a randomised treatment's error is about a t test's, and arms that hardly overlap get a warning", {
  set.seed(1)
  data <- data.frame(x = rnorm(300), y = rnorm(300), coin = rbinom(300, 1, 0.5))
  found <- expect_silent(vgpr_treatment(y ~ x, data, "coin", control = quick()))
  expect_equal(found$std.error, t.test(y ~ coin, data)$stderr, tolerance = 0.05)
  data$chosen <- rbinom(300, 1, plogis(7 * data$x))
  expect_warning(vgpr_treatment(y ~ x, data, "chosen", control = quick()), "hardly overlap")
  expect_error(vgpr_treatment(y ~ x, data, "x"), "Cut it into groups")
  expect_error(vgpr_treatment(y ~ x, data, "y"), "no other role")
  expect_error(vgpr_treatment(y ~ x, transform(data, same = coin), "coin", by = "same"), "lacks one of the treatments")
})

test_that("a linear mean with further terms leaves a treatment its effect and its confounders", {
  set.seed(1)
  data <- data.frame(x = rnorm(400), w = rnorm(400), year = sample(15, 400, TRUE))
  data <- transform(data, treated = rbinom(400, 1, plogis(1.5 * (x^2 - 1))), late = year > 7)
  data$y <- 2 * data$treated + 0.12 * data$x^2 + rnorm(400)
  expect_near(vgpr_treatment(y ~ x + w, data, "treated", X = ~ x:w, control = quick())$estimate, 2, 0.35)
  expect_warning(vgpr_treatment(y ~ year + treated, data, "late", control = quick()), "only 0%")
  fit <- vgpr_fit(y ~ x + w + year, data, X = ~ treated + x + I(x^3), control = quick())
  expect_true(1 %in% fit$adjustment$treated$confounders)
  expect_error(vgpr_effects(fit, "I(x^3)"), "must name")
})

test_that("a covariate does not move a column of a matrix `X` that has its name by chance", {
  set.seed(1)
  locs <- data.frame(matrix(runif(400), 200))
  treated <- rbinom(200, 1, 0.5)
  fit <- vgpr_fit(sin(6 * locs$X2) + 5 * treated + rnorm(200, sd = 0.1), locs, cbind(1, treated, deparse.level = 0))
  curve <- vgpr_effects(fit, "X2")
  expect_near(curve$fit, sin(6 * curve$value) + 5 * mean(treated), 0.15)
})

test_that("rows' intervals cover an effect that varies with columns too weak to be selected", {
  plain <- quick(warp = FALSE, additive = FALSE, background = FALSE, rotation = FALSE, trees = FALSE)
  covered <- vapply(1:10, function(seed) {
    set.seed(seed)
    data <- data.frame(uniform(600, 6), treated = rbinom(600, 1, 0.5))
    effects <- 0.5 + 0.25 * (rowSums(data[2:6]) - 2.5)
    data$y <- sin(5 * data$x1) + (data$treated - 0.5) * effects + rnorm(600)
    band <- predict(vgpr_treatment(y ~ ., data, "treated", control = plain), interval = "confidence")
    mean(band[, "lwr"] < effects & effects < band[, "upr"])
  }, 0)
  expect_gt(mean(covered), 0.9)
})

test_that("many covariates that might modify an effect take nothing from the noise", {
  set.seed(1)
  data <- data.frame(uniform(60, 60), treated = 0:1, y = rnorm(60))
  found <- vgpr_treatment(y ~ ., data, "treated")
  expect_equal(sigma(attr(found, "fit")), sd(data$y), tolerance = 0.15)
  expect_equal(found$std.error, t.test(y ~ treated, data)$stderr, tolerance = 0.15)
})

test_that("the allowance for unseen variation follows the noise that is left, and the groups", {
  plain <- quick(warp = FALSE, additive = FALSE, background = FALSE, rotation = FALSE, trees = FALSE)
  over_average <- function(found) mean(predict(found, se.fit = TRUE)$se.fit) / found$std.error
  set.seed(1)
  precise <- data.frame(uniform(150, 30), treated = 0:1)
  precise$y <- rgamma(150, 400, 400 / exp(3 * precise$x1))
  found <- vgpr_treatment(y ~ ., precise, "treated", family = "Gamma", control = plain)
  expect_lt(sd(predict(found) / exp(3 * precise$x1)), 0.03)
  groups <- data.frame(uniform(40, 5), treated = 0:1, g = factor(1:40))[rep(1:40, 15), ]
  groups$y <- rnorm(40)[groups$g] + rnorm(600)
  expect_gt(over_average(vgpr_treatment(y ~ . + (1 | g), groups, "treated", control = plain)), 1.6)
  sites <- data.frame(uniform(600, 6), site = gl(60, 10), treated = 0:1, y = rnorm(600))
  expect_gt(over_average(vgpr_treatment(y ~ ., sites, "treated", control = plain)), 1.6)
})
