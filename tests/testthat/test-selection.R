# Small versions of the problems on which the published algorithm, or a draft of ours, fails.

noisy <- function(f, sd = 0.1) f + rnorm(length(f), sd = sd)

test_that("symmetric, oscillating and interaction-only effects are found", {
  x <- seeded(uniform(400, 200))
  expect_identical(chosen(noisy(4 * (x[, 9] - 0.5)^2), x), 9L)
  expect_identical(chosen(noisy(cos(8 * pi * x[, 9]) + x[, 4]), x), c(4L, 9L))
  expect_identical(chosen(noisy(12 * (x[, 3] - 0.5) * (x[, 7] - 0.5)), x), c(3L, 7L))
  bits <- (x > 0.5) + 0
  expect_identical(chosen(noisy(xor(bits[, 3], bits[, 7]), 0.3), bits), c(3L, 7L))
})

test_that("noise gives the empty model, which is its linear mean but for the columns in doubt", {
  x <- seeded(uniform(300, 300))
  y <- 2 + 3 * x[, 1] + rnorm(300)
  averaged <- vgpr_fit(y, x[, -1], X = cbind(1, x[, 1]))
  expect_lt(sd(fitted(averaged) - fitted(lm(y ~ x[, 1]))), 0.1)
  fit <- vgpr_fit(y, x[, -1], X = cbind(1, x[, 1]), control = vgpr_control(background = FALSE))
  expect_length(c(averaged$selected, fit$selected), 0)
  found <- predict(fit, x[1:5, -1], cbind(1, x[1:5, 1]), se.fit = TRUE)
  expected <- predict(lm(y ~ x[, 1]), se.fit = TRUE)
  expect_equal(found$fit, unname(expected$fit[1:5]))
  expect_equal(found$se.fit, expected$se.fit[1:5], tolerance = 0.1)
})

test_that("copies, stand-ins, long tails, ties and outliers do not derail the selection", {
  data <- toy(500, 50)
  x <- data$locs
  expect_identical(chosen(data$y, cbind(x, x[, 2], 1 - 3 * x[, 5])), c(2L, 5L))
  expect_identical(chosen(data$y, cbind(x, x[, 2] + matrix(rnorm(5000, sd = 0.05), 500))), c(2L, 5L))
  heavy <- matrix(rcauchy(500 * 50), 500)
  expect_identical(chosen(noisy(atan(heavy[, 1]) + log1p(abs(heavy[, 2]))), heavy), 1:2)
  discrete <- matrix(sample(3, 500 * 50, TRUE), 500)
  expect_identical(chosen(noisy(discrete[, 1] * (discrete[, 2] == 2)), discrete), 1:2)

  spoilt <- replace(data$y, 1:10, data$y[1:10] + c(-30, 500))
  expect_message(fit <- seeded(vgpr_fit(spoilt, x)), "rows 1, 2, .* 10\\..*robust = FALSE")
  expect_identical(list(unname(fit$selected), fit$outliers$row, fit$y), list(c(2L, 5L), 1:10, spoilt))
  fresh <- toy(500, 50, seed = 2)
  expect_lt(relative_rmse(predict(fit, fresh$locs), fresh$y), 0.16)
  expect_identical(nrow(vgpr_fit(spoilt, x, control = vgpr_control(robust = FALSE))$outliers), 0L)
})

test_that("repeated records and a kernel that is too smooth let no fake in", {
  x <- seeded(uniform(500, 2))
  rows <- c(1:500, 1:200)
  y <- noisy((x[, 1] > 0.5) + abs(x[, 2] - 0.5), 0.2)[rows]
  expect_identical(chosen(y, cbind(x[rows, ], uniform(700, 100)), covfun_name = "matern45"), 1:2)
})

test_that("the kernel follows the smoothness", {
  x <- seeded(sort(runif(400)))
  expect_identical(
    seeded(vgpr_fit(cumsum(rnorm(400, sd = sqrt(diff(c(0, x))))), x))$covfun_name, "exponential_scaledim"
  )
  expect_identical(seeded(vgpr_fit(noisy(sin(20 * x), 0.001), x))$covfun_name, "matern45_scaledim")
})

test_that("a smooth function that sparse rows alias keeps its smooth kernel", {
  skip_unless_thorough()
  ishigami <- function(x) sin(x[, 1]) * (1 + 0.1 * x[, 3]^4) + 7 * sin(x[, 2])^2
  for (seed in 1:4) {
    x <- 2 * pi * seeded(uniform(500, 3), seed) - pi
    expect_identical(vgpr_fit(noisy(ishigami(x)), x, select = FALSE)$covfun_name, "matern45_scaledim")
  }
})

test_that("a few repeated records among few rows do not hide the noise from the search", {
  x <- seeded(uniform(120, 2))
  rows <- c(1:120, 1:30)
  y <- noisy(sin(4 * x[, 1]) + x[, 2], 0.2)[rows]
  fit <- vgpr_fit(y, cbind(x[rows, ], uniform(150, 30)))
  expect_identical(unname(fit$selected), 1:2)
  expect_gt(fit$path$nugget[fit$path$best] * fit$path$variance[fit$path$best], 0.1^2)
})

test_that("a faint signal and many small effects are found, and predicted from enough rows", {
  skip_unless_long()
  x <- seeded(uniform(2100, 100))
  expect_identical(chosen(noisy(sin(2 * pi * x[, 1]) + 2 * x[, 2], 2.5), x), 1:2)
  f <- function(x) rowSums(sin(3 * x[, 1:20] + rep(1:20, each = nrow(x))))
  plain <- vgpr_control(additive = FALSE, warp = FALSE, varying_noise = FALSE, background = FALSE)
  fit <- seeded(vgpr_fit(noisy(f(x), 0.2), x, control = plain))
  expect_identical(unname(fit$selected), 1:20)
  new <- uniform(1000, 100)
  y <- noisy(f(new), 0.2)
  found <- predict(fit, new, interval = "prediction")
  expect_lt(relative_rmse(found[, "fit"], y), 0.8 * relative_rmse(predict(fit, new, m = 200), y))
  expect_equal(mean(y > found[, "lwr"] & y < found[, "upr"]), 0.95, tolerance = 0.03)
  dense <- dense_gp(fit$covparms, fit$covfun_name, fit$y, fit$locs)
  expect_equal(found[1:5, "fit"], dense$posterior(new[1:5, 1:20])$mean, tolerance = 1e-3)
  fit$y[1] <- 0
  expect_refusal(predict(fit, new), "changed")
})

test_that("intervals cover where the noise is far from normal", {
  draw <- function(x) sin(5 * x) + 0.1 * rt(length(x), 2.5)
  x <- seeded(runif(2000))
  fit <- vgpr_fit(draw(x), x)
  new <- runif(5000)
  y <- draw(new)
  for (level in c(0.5, 0.8, 0.95)) {
    found <- predict(fit, new, interval = "prediction", level = level)
    expect_lt(abs(mean(y > found[, "lwr"] & y < found[, "upr"]) - level), 0.03)
  }
})

test_that("a covariate that only identifies the group is rewarded only without groups", {
  set.seed(1)
  patient <- rep(1:40, each = 10)
  frame <- data.frame(uniform(400, 4), height = runif(40)[patient], patient)
  frame$y <- noisy(sin(5 * frame$x1) + rnorm(40, sd = 0.5)[patient])
  expect_named(vgpr_fit(y ~ . - patient, frame)$selected, c("x1", "height"))
  expect_named(vgpr_fit(y ~ ., frame, control = vgpr_control(groups = "patient"))$selected, "x1")
})

test_that("textbook tables of trials and of frequencies select what matters", {
  skip_if_not_installed("MASS")
  expect_named(seeded(vgpr_fit(cbind(Menarche, Total - Menarche) ~ Age, MASS::menarche))$selected, "Age")
  fit <- seeded(vgpr_fit(Survived ~ Class + Sex + Age, as.data.frame(Titanic), weights = Freq))
  expect_named(fit$selected, c("Class", "Sex", "Age"))
  expect_gt(predict(fit, as.data.frame(Titanic)[13, ]), 0.9)
})

test_that("overdispersed trials, huge counts and weights that are no counts admit no noise", {
  skip_unless_thorough()
  x <- seeded(uniform(400, 10), 2)
  p <- plogis(2 * sin(6 * x[, 1]))
  successes <- rbinom(400, 50, rbeta(400, 10 * p, 10 * (1 - p)))
  expect_identical(chosen(cbind(successes, 50 - successes), x), 1L)
  expect_identical(suppressMessages(chosen(rpois(400, exp(8 + 6 * sin(5 * x[, 1]))), x, family = "poisson")), 1L)
  y <- rbinom(400, 1, p)
  for (weights in list(ifelse(y == 1, 7.3, 1), round(rlnorm(400, 6, 0.5)), proportions(runif(400, 0.5, 1.5)))) {
    expect_identical(chosen(y, x, family = "binomial", weights = weights), 1L)
  }
})

test_that("rows in the order of a design hide no effect", {
  skip_unless_thorough()
  x <- seeded(cbind(rep(1:10, 256), uniform(2560, 100)))
  expect_identical(chosen(0.25 * c(0, 1, -1, -1, 1, 1, -1, -1, 1, 0)[x[, 1]] + rnorm(2560), x), 1L)
})

test_that("a discrete or dependent column is not selected for resembling the function of another", {
  skip_unless_thorough()
  set.seed(1)
  a <- runif(2500)
  y <- 5 * (a - 0.5)^2 + a + rnorm(2500)
  idle <- list(
    rbinom(2500, 1, 0.01), rbinom(2500, 1, 4 * (a - 0.5)^2), round(4 * a), factor(round(3 * a + rnorm(2500, sd = 0.3)))
  )
  for (z in idle) expect_named(quiet_fit(y ~ ., data.frame(a, z, y))$selected, "a")
})
