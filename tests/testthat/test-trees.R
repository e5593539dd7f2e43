# Boosted trees: where they are taken, and that every answer includes them.

# A rule of two thresholds, which no kernel fits well, beside a treatment.
ruled <- function(n, family, size = 2) {
  rows <- data.frame(uniform(n, 3), treated = rbinom(n, 1, 0.5))
  rows$eta <- size * ((rows$x1 > 0.4) * (rows$x2 > 0.55) - (rows$x1 < 0.25) * (rows$x2 < 0.3)) + 0.4 * rows$treated
  rows$y <- responses[[family]](rows$eta)
  rows
}

# A budget draws no models, which would take most of the time.
with_trees <- function(trees, ...) replace(vgpr_control(trees = trees, ...), "budget", list(budget_of(840, 100, 0)))

link_of <- function(fit, rows) predict(fit, rows, type = "link")

# The parity of three thresholds decides the class.
board <- function(n) within(data.frame(uniform(n, 4)), y <- factor((x1 > 0.2) * (x2 > 0.3) != (x3 > 0.75)))

test_that("trees are taken for sharp rules, and change neither the selection nor the smooth fits", {
  set.seed(1)
  data <- board(1200)
  new <- board(2000)
  fit_with <- function(trees) seeded(vgpr_fit(y ~ ., data, control = vgpr_control(trees = trees)))
  fit <- fit_with(NULL)
  without <- fit_with(FALSE)
  expect_identical(c(fit$refinements[["trees"]], without$refinements[["trees"]]), c(TRUE, FALSE))
  expect_identical(fit$selected, without$selected)
  loss <- function(fit) -mean(dbinom(new$y == "TRUE", 1, predict(fit, new), log = TRUE))
  expect_lt(loss(fit), 0.8 * loss(without))
  expect_output(print(fit), "sharp rules")

  smooth <- toy(1100)$frame
  plain <- seeded(vgpr_fit(y ~ ., smooth, control = vgpr_control(trees = FALSE)))
  expect_identical(predict(seeded(vgpr_fit(y ~ ., smooth))), predict(plain))
})

for (family in names(responses)) {
  test_that(paste("coefficients, terms, effects and draws agree with the predictions of", family, "trees"), {
    data <- seeded(ruled(400, family))
    fit_with <- function(trees) {
      seeded(quiet_fit(y ~ x1 + x2, data, X = ~treated, family = family, control = with_trees(trees)))
    }
    fit <- fit_with(TRUE)
    without <- fit_with(FALSE)
    new <- data[1:6, ]
    expect_gt(sd(link_of(fit, new) - link_of(without, new)), 1e-3)
    expect_equal(fit$betahat, without$betahat)

    contrast <- function(fit) link_of(fit, transform(new, treated = 1)) - link_of(fit, transform(new, treated = 0))
    expect_equal(contrast(fit), contrast(without), tolerance = 1e-4)

    terms <- predict(fit, new, type = "terms")
    totals <- apply(terms, setdiff(seq_along(dim(terms)), 2), sum) + rep(attr(terms, "constant"), each = 6)
    expect_equal(totals, link_of(fit, new), ignore_attr = TRUE)

    if (family %in% c("multinomial", "ordinal", "survival")) return()
    found <- predict(fit, new, se.fit = TRUE)
    draws <- as.matrix(simulate(fit, 3000, seed = 1, newdata = new, noise = FALSE))
    expect_near((rowMeans(draws) - found$fit) / found$se.fit, 0, 0.1)
    expect_near(apply(draws, 1, sd) / found$se.fit, 1, 0.15)
    point <- vgpr_effects(fit, "x1")[12, ]
    expect_near(point$fit, mean(predict(fit, transform(data, x1 = point$value))), 0.1 * (point$upr - point$lwr))
  })
}

test_that("the slopes of a fit with trees add up to its step", {
  data <- seeded(within(data.frame(a = runif(500)), y <- (a > 0.5) + rnorm(500, sd = 0.1)))
  fit <- seeded(vgpr_fit(y ~ a, data, control = with_trees(TRUE)))
  expect_near(0.6 * mean(vgpr_slopes(fit, data.frame(a = seq(0.2, 0.8, 0.001)))), 1, 0.1)
})

test_that("trees give the same bits on any number of threads, and the same fit in any units", {
  data <- seeded(ruled(500, "poisson"))
  predicted <- function(rows, threads) {
    fit <- seeded(quiet_fit(y ~ x1 + x2, rows, family = "poisson", control = with_trees(TRUE, threads = threads)))
    predict(fit, rows[1:100, ])
  }
  expect_identical(predicted(data, 1), predicted(data, 2))
  expect_equal(predicted(transform(data, x1 = 1000 * x1 - 273), 2), predicted(data, 2), tolerance = 0.01)
})

test_that("trees read gaps and factors, and left-out rows are as hard for them as new ones", {
  draw <- function(n) {
    rows <- data.frame(a = replace(runif(n), runif(n) < 0.2, NA), kind = factor(sample(letters[1:8], n, TRUE)))
    rows$truth <- with(rows, ifelse(is.na(a), 2, a > 0.5) * (as.integer(kind) %% 3 == 0))
    transform(rows, y = truth + rnorm(n, sd = 0.2))
  }
  set.seed(1)
  data <- draw(700)
  new <- draw(3000)
  fit <- vgpr_fit(y ~ a + kind, data, na.action = na.pass, control = with_trees(TRUE))
  predicted <- predict(fit, new, na.action = na.pass)
  expect_lt(sd(predicted - new$truth), 0.1)
  expect_near(sd(residuals(fit, "loo")) / sd(predicted - new$y), 1, 0.1)
})

test_that("trees do not learn a group's effect from the columns that tell groups apart", {
  set.seed(1)
  data <- data.frame(g = gl(60, 10), a = runif(600), own = rep(runif(60), each = 10))
  data$y <- (data$a > 0.5) + rnorm(60)[data$g] + rnorm(600, sd = 0.3)
  fit <- vgpr_fit(y ~ a + own + (1 | g), data, control = with_trees(TRUE, keep = "own"))
  expect_lt(sd(predict(fit, transform(data, a = 0.8), re.form = NA)), 0.3)
})

test_that("added rows outweigh trees that never saw them", {
  set.seed(1)
  fit <- vgpr_fit(y ~ x1 + x2, ruled(200, "gaussian"), X = ~treated, control = with_trees(TRUE))
  more <- vgpr_add(fit, ruled(1800, "gaussian"))
  new <- ruled(1000, "gaussian")
  expect_lt(sd(predict(more, new) - new$eta), sd(predict(fit, new) - new$eta))
  expect_near(mean(is_covered(more, new)), 0.95, 0.025)
})

test_that("ordered classes that follow no single scale get their chances", {
  draw <- function(n) {
    rows <- data.frame(uniform(n, 2))
    middle <- 0.1 + 0.8 * (rows$x1 > 0.5)
    chances <- cbind((1 - middle) * rows$x2, middle, (1 - middle) * (1 - rows$x2))
    data.frame(rows, chances, y = ordered(max.col(log(chances) - log(rexp(3 * n)))))
  }
  set.seed(1)
  data <- draw(1200)[c("x1", "x2", "y")]
  new <- draw(500)
  fit <- vgpr_fit(y ~ ., data, family = "ordinal")
  chances <- predict(fit, new)
  expect_lt(mean(abs(chances - as.matrix(new[3:5]))), 0.06)
  expect_equal(rowSums(chances), rep(1, 500), ignore_attr = TRUE)
  expect_equal(predict(fit, new, type = "cumulative")[, 2], 1 - chances[, 3], tolerance = 1e-3)
  band <- predict(fit, new, interval = "confidence")
  expect_gt(mean(band[, , "lwr"] < new[3:5] & new[3:5] < band[, , "upr"]), 0.9)
  drawn <- vapply(simulate(fit, 200, newdata = new), as.integer, integer(500))
  expect_near(tapply(rowMeans(drawn == 2) - chances[, 2], new$x1 > 0.5, mean), 0, 0.015)
})

test_that("one added row changes little in a fit with trees", {
  for (family in c("binomial", "ordinal", "survival")) {
    data <- seeded(ruled(401, family, size = 5))
    fit <- seeded(quiet_fit(y ~ x1 + x2, data[-1, ], family = family, control = with_trees(TRUE)))
    before <- predict(fit, data[1:100, ], se.fit = TRUE)
    expect_lt(mean(abs(predict(vgpr_add(fit, data[1, ]), data[1:100, ]) - before$fit)), 0.1 * mean(before$se.fit))
  }
})

test_that("trees leave a crossed grouping's effects out of the left-out errors", {
  set.seed(1)
  data <- data.frame(uniform(600, 2), patient = gl(60, 10), rater = factor(sample(15, 600, TRUE)))
  of_rater <- rnorm(15, sd = 2)[data$rater]
  data$y <- of_rater + 2 * xor(data$x1 > 0.5, data$x2 > 0.5) + rnorm(600, sd = 0.3)
  fit <- vgpr_fit(y ~ x1 + x2 + (1 | rater), data, control = with_trees(TRUE, groups = data$patient))
  expect_near(coef(lm(residuals(fit, "loo") ~ of_rater))[[2]], 0, 0.03)
})

test_that("a bar term that is coarser than the left-out groups gives trees no false gain", {
  set.seed(1)
  data <- data.frame(x = runif(600), person = gl(60, 10), family = gl(30, 20))
  data$y <- with(data, sin(4 * x) + rnorm(30, sd = 2)[family] + rnorm(60, sd = 2)[person] + rnorm(600, sd = 0.3))
  error_with <- function(trees) {
    seeded(vgpr_fit(y ~ x + (1 | family), data, control = with_trees(trees, groups = data$person)))$loo$rmse
  }
  expect_near(error_with(TRUE) / error_with(FALSE), 1, 0.03)
})

test_that("trees earn nothing from the luck of a linear mean with many columns", {
  set.seed(1)
  X <- cbind(1, matrix(rnorm(60 * 20), 60))
  y <- rnorm(60)
  fit <- vgpr_fit(y, uniform(60, 3), X)
  expect_false(fit$refinements[["trees"]])
  expect_equal(sigma(fit), sigma(lm(y ~ X)), tolerance = 0.15)
})
