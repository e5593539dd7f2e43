# Few rows, few candidates or few groups.

curved <- function(n, d = 6) {
  x <- uniform(n, d)
  list(x = x, eta = sin(5 * x[, 1]) + 2 * (x[, 2] - 0.5))
}

test_that("intervals from few rows allow for the doubt about the columns and the parameters", {
  skip_unless_long()
  # A posterior's intervals hold over the functions that its prior allows: too often for some, too seldom for others.
  truths <- list(
    function(x) sin(5 * x[, 1]) + 2 * (x[, 2] - 0.5),
    function(x) sin(5 * x[, 1]) + 12 * (x[, 2] - 0.5) * (x[, 3] - 0.5),
    function(x) 1.5 * (x[, 1] > 0.4) + abs(3 * x[, 2] - 1.5) - 1,
    function(x) drop(x[, 1:4] %*% c(1, 1, 0.5, 0.5)) - 1.5
  )
  covers <- function(family) {
    mean(vapply(1:16, function(seed) {
      rows <- list(x = seeded(uniform(260, 6), seed))
      rows$eta <- truths[[seed %% 4 + 1]](rows$x)
      y <- if (family == "gaussian") rnorm(60, rows$eta[1:60]) else rpois(60, exp(rows$eta[1:60]))
      fit <- quiet_fit(y, rows$x[1:60, ], family = family)
      band <- predict(fit, rows$x[-(1:60), ], type = "link", interval = "confidence")
      mean(band[, "lwr"] < rows$eta[-(1:60)] & rows$eta[-(1:60)] < band[, "upr"])
    }, 1))
  }
  for (family in c("gaussian", "poisson")) expect_near(covers(family), 0.945, 0.045)
})

test_that("two seeds predict alike from few rows", {
  rows <- seeded(curved(100, 10))
  for (family in c("gaussian", "binomial", "ordinal")) {
    y <- responses[[family]](rows$eta)
    at_seed <- function(seed) {
      predict(seeded(quiet_fit(y, rows$x, family = family), seed), rows$x, type = "link", se.fit = TRUE)
    }
    both <- lapply(1:2, at_seed)
    expect_lt(sqrt(mean(((both[[1]]$fit - both[[2]]$fit) / both[[1]]$se.fit)^2)), 0.2)
  }
})

test_that("the drawn models grow fewer with the rows, also with added ones", {
  rows <- seeded(curved(1100))
  data <- data.frame(rows$x, y = responses$gaussian(rows$eta))
  members <- function(fit) length(fit$refined$stack$members)
  fits <- lapply(c(100, 500, 1100), function(n) quiet_fit(y ~ ., data[seq_len(n), ]))
  expect_true(all(diff(vapply(fits, members, 1)) < 0))
  grown <- vgpr_add(fits[[1]], data[-(1:100), ])
  expect_lte(members(grown), 4)
  error <- function(fit) sqrt(mean((predict(fit, data) - rows$eta)^2))
  expect_lt(error(grown), 0.6 * error(fits[[1]]))
})

test_that("a line among few candidates is found about as often as by Holm's rule, and noise seldom", {
  skip_unless_thorough()
  # A given `m` draws no models, which the selection does not need.
  selected <- function(y, x) quiet_fit(y, x, m = 30, control = vgpr_control(background = FALSE))$selected
  found <- vapply(1:100, function(seed) {
    x <- seeded(matrix(rnorm(300), 60), seed)
    y <- 0.4 * x[, 1] + rnorm(60)
    holm <- p.adjust(coef(summary(lm(y ~ x)))[-1, 4], "holm") < 0.05
    c(1 %in% selected(y, x), holm[1], length(selected(rnorm(60), x)) > 0)
  }, logical(3))
  expect_gte(sum(found[1, ]), 0.9 * sum(found[2, ]))
  expect_lte(sum(found[3, ]), 9)
})

test_that("the effects of textbook studies are selected", {
  skip_if_not_installed("survival")
  expect_true("tension" %in% names(seeded(quiet_fit(breaks ~ wool + tension, warpbreaks))$selected))
  expect_named(seeded(quiet_fit(weight ~ group, PlantGrowth))$selected, "group")
  lung <- seeded(quiet_fit(survival::Surv(time, status) ~ age + sex + ph.ecog, survival::lung))
  expect_setequal(names(lung$selected), c("sex", "ph.ecog"))
})

test_that("a kept column of a replicated design leaves the real ones in", {
  x <- seeded(uniform(50, 4))[rep(1:50, each = 10), ]
  y <- sin(5 * x[, 1]) + x[, 2]^2 + rnorm(500, sd = 0.3)
  expect_equal(chosen(y, x, control = vgpr_control(keep = 3)), 1:3)
})

test_that("few candidates are all shown, and those that do not stand out are marked", {
  rows <- seeded(curved(80, 4))
  data <- data.frame(rows$x, kind = gl(2, 40), y = responses$gaussian(rows$eta))
  fit <- quiet_fit(y ~ ., data)
  effects <- vgpr_effects(fit)
  expect_setequal(effects$term, c("x1", "x2", "x3", "x4", "kind"))
  expect_equal(effects$selected, effects$term %in% c("x1", "x2"))
  # The curve of a covariate in doubt is the partial dependence of predict() too.
  curve <- effects[effects$term == "x3", ][c(1, 10), ]
  by_hand <- vapply(curve$value, function(value) mean(predict(fit, replace(data, "x3", value))), 1)
  expect_equal(curve$fit, by_hand, tolerance = 1e-6)
  expect_setequal(summary(fit)$doubtful$term, c("x3", "x4", "kind"))
  expect_output(print(summary(fit)), "x3 .* doubtful")
  panels <- ggplot2::ggplot_build(ggplot2::autoplot(fit))$layout$layout$term
  expect_setequal(as.character(panels), c("x1", "x2", paste(c("x3", "x4", "kind"), "(doubtful)")))
})

test_that("an empty selection among many candidates shows the leading few, and no plot is blank", {
  x <- seeded(uniform(70, 40))
  y <- x[, 7] + rnorm(70, sd = 0.9)
  fit <- quiet_fit(y, x)
  expect_length(fit$selected, 0)
  expect_length(unique(vgpr_effects(fit)$term), 6)
  expect_true(names(which.max(abs(cor(x, y)[, 1]))) %in% summary(fit)$doubtful$term)
  for (type in c("effects", "importance", "surface")) {
    expect_gte(max(vapply(ggplot2::ggplot_build(ggplot2::autoplot(fit, type))$data, nrow, 1)), 6)
  }
})

test_that("a test keeps its power within few groups and for a rare variant", {
  data <- seeded(data.frame(x = runif(160), z = runif(160), g = 1:4))
  data$y <- data$x + rnorm(4)[data$g] + rnorm(160, sd = 0.3)
  expect_lt(vgpr_test(y ~ x + z + (1 | g), data)$p.value[1], 1e-6)
  x <- matrix(rbinom(1000 * 40, 1, 0.008), 1000)
  x[, 1] <- sample(rep(1:0, c(8, 992)))
  expect_equal(which(vgpr_test(3 * x[, 1] + rnorm(1000), x)$q.value < 0.01), 1)
})

test_that("columns that sum to one are tested as a set", {
  level <- seeded(sample(4, 300, TRUE))
  data <- data.frame(is = outer(level, 1:4, "==") + 0, uniform(300, 5), y = level + rnorm(300))
  sets <- attr(vgpr_test(y ~ ., data), "sets")
  expect_setequal(sets$terms[[1]], paste0("is.", 1:4))
  expect_lt(sets$p.value[1], 1e-10)
})
