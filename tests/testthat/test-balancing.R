# Weights that depend on the response move the fit's target. Every part of the model must aim at the same one.

balancing <- function(y) as.vector(length(y) / nlevels(y) / table(y)[y])

test_that("weights that balance two classes multiply the odds, and earn the trees no share", {
  set.seed(1)
  data <- data.frame(uniform(800, 6))
  data$y <- factor(rbinom(800, 1, plogis(4 * data$x1 - 5)))
  fit <- vgpr_fit(y ~ ., data, weights = balancing(y))
  expect_false(fit$refinements[["trees"]])
  new <- data.frame(uniform(300, 6))
  truth <- plogis(4 * new$x1 - 5 + log(sum(data$y == 0) / sum(data$y == 1)))
  expect_lt(sqrt(mean((predict(fit, new) - truth)^2)), 0.1)
})

test_that("weights that balance ordered classes give polr's chances, after added rows too", {
  skip_if_not_installed("MASS")
  set.seed(1)
  data <- data.frame(uniform(1200, 4))
  data$y <- cut(3 * data$x1 + rlogis(1200), c(-Inf, 3, 4.5, Inf), ordered_result = TRUE)
  data$w <- balancing(data$y)
  gap <- function(fit, rows) {
    reference <- suppressWarnings(MASS::polr(y ~ x1, rows, weights = w))
    sqrt(mean((predict(fit, data, type = "prob") - predict(reference, data, type = "probs"))^2))
  }
  first <- data[1:800, ]
  later <- data[-(1:800), ]
  fit <- vgpr_fit(y ~ . - w, first, family = "ordinal", weights = w)
  expect_lt(gap(fit, first), 0.04)
  expect_lt(gap(vgpr_add(fit, later, weights = later$w), data), 0.04)
})
