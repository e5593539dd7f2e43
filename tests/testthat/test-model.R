# The parts of the model that predicts, each on data that need it.

distance <- function(a, b) sqrt(mean((a - b)^2))

test_that("a rotation finds a wave along a sum of columns", {
  set.seed(2)
  truth <- function(x) sin(drop(x %*% c(1, -1, 0.8, 0.6, 0)))
  x <- matrix(rnorm(2000), 400)
  new <- matrix(rnorm(5000), 1000)
  y <- truth(x) + rnorm(400, sd = 0.1)
  fit <- vgpr_fit(y, x)
  expect_true(fit$refinements[["rotation"]])
  straight <- vgpr_fit(y, x, control = vgpr_control(rotation = FALSE))
  expect_lt(distance(predict(fit, new), truth(new)), 0.5 * distance(predict(straight, new), truth(new)))
})

test_that("a warped response predicts the mean and not the median, and is off beside a linear mean", {
  set.seed(2)
  draw <- function(n) within(data.frame(uniform(n, 3)), y <- exp(3 * x1 + sin(6 * x2) + rnorm(n, sd = 0.7)))
  data <- draw(800)
  new <- draw(4000)
  fit <- vgpr_fit(y ~ ., data)
  expect_true(fit$refinements[["warp_response"]])
  expect_near(mean(predict(fit, new)) / mean(with(new, exp(3 * x1 + sin(6 * x2) + 0.7^2 / 2))), 1, 0.1)
  expect_near(mean(is_covered(fit, new)), 0.95, 0.03)
  expect_gt(mean(simulate(fit, 20, seed = 1) > 0), 0.99)
  expect_false(quiet_fit(y ~ x2, data[1:200, ], X = ~x1)$refinements[["warp_response"]])
})

test_that("a few huge amounts are neither interpolated nor left out of the mean", {
  skip_unless_thorough()
  set.seed(3)
  draw <- function(n) within(data.frame(a = rlnorm(n, 0, 0.6), b = runif(n)), size <- a^1.3 * (0.3 + b))
  new <- transform(draw(2000), truth = size * (exp(1.5^2 / 2) - 1))
  over_lm <- replicate(4, {
    data <- transform(draw(1200), y = size * (rlnorm(1200, 0, 1.5) - rexp(1200)))
    error <- function(fit) distance(predict(fit, new), new$truth)
    error(quiet_fit(y ~ a + b, data)) / error(lm(y ~ a + b, data))
  })
  expect_lt(exp(mean(log(over_lm))), 1.15)
})

test_that("repeated records keep their share of the mean, and rows that differ in `X` are no copies", {
  set.seed(2)
  cells <- within(data.frame(uniform(200, 2)), y <- sin(6 * x1) + rnorm(200, sd = 0.1))
  popular <- transform(cells[rep(1:10, 40), ], y = y + rep(0:1, 10 * c(36, 4)))
  fit <- quiet_fit(y ~ ., rbind(cells[rep(11:200, 2), ], popular))
  expect_near(mean(predict(fit, cells[1:10, ])), mean(popular$y), 0.08)
  treated <- rep(0:1, each = 200)
  y <- round(60 * cells$x1 + 0.5 * treated + rnorm(400, sd = 0.5))
  fit <- vgpr_fit(y, cells[c(1:200, 1:200), 1:2], X = cbind(1, treated))
  expect_near(fit$betahat[[2]], mean(y[201:400] - y[1:200]), 0.03)
})

test_that("rows sorted by their class are predicted by their cell's share", {
  table <- as.data.frame(Titanic)
  fit <- seeded(vgpr_fit(Survived ~ ., table[rep(1:32, table$Freq), 1:4]))
  expect_near(predict(fit, table[9:12, ]), table$Freq[25:28] / (table$Freq[9:12] + table$Freq[25:28]), 0.06)
})

test_that("the reported mean and likelihood are those of the reported parameters", {
  set.seed(2)
  x <- matrix(rnorm(600 * 15), 600)
  fit <- vgpr_fit(rowSums(x + 0.3 * x^2) + rnorm(600, sd = 0.3), x, select = FALSE, covfun_name = "matern25_scaledim")
  dense <- dense_gp(fit$covparms, fit$covfun_name, fit$y, fit$locs)
  expect_near((fit$betahat - dense$beta) / sqrt(drop(dense$betacov)), 0, 0.5)
  expect_near(fit$loglik, dense$loglik, 5)
})

test_that("a draw without noise is a function, background included", {
  set.seed(2)
  data <- within(
    data.frame(matrix(rnorm(1800), 150)), y <- sin(2 * X1) + (X2 + X3 + X4 + X5) / 6 + rnorm(150, sd = 0.3)
  )
  fit <- vgpr_fit(y ~ ., data, control = vgpr_control(background = TRUE))
  draws <- as.matrix(simulate(fit, 100, seed = 1, newdata = data[c(1, 1), ], noise = FALSE))
  expect_lt(sd(draws[1, ] - draws[2, ]), 0.05 * sd(draws[1, ]))
})

test_that("a count whose covariate is newly missing is distributed as all the counts are", {
  data <- seeded(within(data.frame(uniform(300, 2)), y <- rpois(300, exp(4 - 6 * x1^3))))
  fit <- quiet_fit(y ~ ., data, family = "poisson")
  band <- predict(fit, data.frame(x1 = NA_real_, x2 = 0.5), interval = "prediction", na.action = na.pass)
  expect_near(band[, "fit"] / mean(data$y), 1, 0.15)
  expect_lt(band[, "upr"], 2 * max(data$y))
})

test_that("the mean is the same whether or not its error is asked for", {
  set.seed(1)
  data <- wave(1200)
  new <- transform(wave(50), a = 1.5 * a)
  # The blocks are accurate for the first response, and the detail of the second needs an exact solution.
  for (detail in 0:1) {
    data$y <- data$y + detail * sin(4 * data$a) * cos(20 * data$b)
    fit <- vgpr_fit(y ~ ., data, control = vgpr_control(additive = TRUE, warp_response = FALSE))
    expect_length(fit$refined$stack$members[[1]]$solutions, detail)
    expect_identical(predict(fit, new), predict(fit, new, se.fit = TRUE)$fit)
  }
})

test_that("rows beyond those that the parameters are learnt on predict too, and are left out honestly", {
  skip_unless_long()
  set.seed(1)
  draw <- function(n) within(data.frame(uniform(n, 2)), y <- abs(sin(60 * x1)) * cos(50 * x2) + rnorm(n, sd = 0.01))
  data <- draw(140000)
  new <- draw(2000)
  fit <- vgpr_fit(y ~ ., data, select = FALSE, control = vgpr_control(additive = TRUE))
  expect_gt(max(vapply(fit$refined$stack$members, `[[`, 1, "neighbors")), 0)
  expect_near(c(fit$loo$rmse, sd(row_residuals(fit, "loo", 1:2000))) / error_of(fit, new), 1, 0.1)
  expect_equal(predict(fit, new[7, ]), predict(fit, new)[7], ignore_attr = TRUE)
  # A row that is conditioned on is fitted more closely than a new one.
  beyond <- utils::tail(fit$refined$stack$records, 2000) + 1
  expect_lt(error_of(fit, data[beyond, ]), 0.9 * error_of(fit, new))
  expect_lt(error_of(vgpr_add(fit, new), new), 0.9 * error_of(fit, new))
})
