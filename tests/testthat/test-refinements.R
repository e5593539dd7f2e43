# Many columns matter a little, and `x1` a lot.
diffuse <- function(n, d = 120) {
  locs <- matrix(rnorm(n * d), n, dimnames = list(NULL, paste0("x", seq_len(d))))
  data.frame(locs, y = 2 * sin(2 * locs[, 1]) + rowSums(locs[, -1]) / sqrt(d) + rnorm(n, sd = 0.3))
}

test_that("a warp finds the logarithm, from either tail", {
  skip_unless_long()
  set.seed(1)
  for (sign in c(1, -1)) {
    data <- data.frame(a = sign * rlnorm(1400, 0, 2), b = runif(1400), idle = matrix(rcauchy(14000), 1400))
    data$y <- sin(log(abs(data$a))) + 2 * data$b + rnorm(1400, sd = 0.2)
    fit <- vgpr_fit(y ~ ., data[1:400, ])
    expect_identical(list(names(fit$selected), fit$refinements[["warp"]]), list(c("a", "b"), TRUE))
    expect_lt(
      error_of(fit, data[-(1:400), ]), 1.15 * error_of(vgpr_fit(y ~ log(abs(a)) + b, data[1:400, ]), data[-(1:400), ])
    )
  }
  expect_equal(fit$loglik, dense_gp(fit$covparms, fit$covfun_name, fit$y, fit$locs)$loglik, tolerance = 0.05)
})

test_that("main effects pay where the response is a sum of rough ones", {
  set.seed(1)
  draw <- function(n) {
    within(data.frame(uniform(n, 4)), y <- sin(14 * x1) + cos(11 * x2) + abs(3 * x3 - 1) + x4 + rnorm(n, sd = 0.1))
  }
  data <- draw(400)
  new <- draw(1000)
  fit <- vgpr_fit(y ~ ., data)
  expect_true(fit$refinements[["additive"]])
  expect_lt(error_of(fit, new), 0.85 * error_of(vgpr_fit(y ~ ., data, control = vgpr_control(additive = FALSE)), new))
  expect_near(mean(is_covered(fit, new)), 0.95, 0.035)
  draws <- simulate(fit, 2000, seed = 1, newdata = new[1:5, ], noise = FALSE)
  expected <- predict(fit, new[1:5, ], se.fit = TRUE)
  expect_equal(
    cbind(rowMeans(draws), apply(draws, 1, sd) / expected$se.fit), cbind(expected$fit, 1), tolerance = 0.05,
    ignore_attr = TRUE
  )
})

test_that("a background predicts from unchosen columns, and is done without where they are missing", {
  skip_unless_long("Matrix")
  set.seed(1)
  new <- diffuse(1000)
  for (n in c(250, 900)) {
    data <- diffuse(n)
    fit <- seeded(vgpr_fit(y ~ ., data))
    expect_true(fit$refinements[["background"]] && "x1" %in% names(fit$selected) && length(fit$selected) < 30)
    expect_message(alone <- predict(fit, new[names(fit$selected)]), "without the background")
    expect_lt(error_of(fit, new), 0.75 * sqrt(mean((alone - new$y)^2)))
    expect_near(c(fit$loo$rmse / error_of(fit, new), mean(is_covered(fit, new)) / 0.95), 1, 0.15)
    expect_equal(fitted(fit), predict(fit, data))
  }
  expect_output(print(fit), paste(120 - length(fit$selected), "unselected columns"))
  other <- setdiff(names(new), c(names(fit$selected), "y"))[1]
  # A gap costs what its column would have said, and no more.
  expect_near(predict(fit, replace(new, other, NA)), predict(fit, replace(new, other, median(data[[other]]))), 0.01)
  expect_identical(predict(vgpr_fit(seeded(vgpr_path(y ~ ., data))), new), predict(fit, new))
  sparse <- function(rows) Matrix::Matrix(as.matrix(rows[1:120]), sparse = TRUE)
  expect_equal(predict(seeded(vgpr_fit(data$y, sparse(data))), sparse(new)), predict(fit, new))
  expect_lt(vgpr_cv(y ~ ., data, folds = 2)$rmse, 0.7)
})

test_that("refinements stay off for noise and for a plain process, and can be forced", {
  data <- toy(400, 50)
  # On so few rows, the columns in doubt are a background.
  adopted <- function(...) setdiff(names(which(vgpr_fit(...)$refinements)), "background")
  expect_length(c(adopted(rnorm(400), data$locs), adopted(rnorm(100), data$locs[1:100, ])), 0)
  draw <- drop(
    crossprod(chol(dense_gp(c(1, 0.2, 0.4, 0.01), "matern25_scaledim", data$y, data$locs[, 1:2])$K), rnorm(400))
  )
  expect_length(adopted(draw, data$locs), 0)
  expect_false(any(vgpr_fit(exp(3 * draw), data$locs[, 1:2], select = FALSE)$refinements))
  control <- vgpr_control(warp = TRUE, additive = TRUE, background = TRUE, varying_noise = TRUE)
  forced <- vgpr_fit(draw, data$locs, control = control)
  expect_identical(forced$refinements[1:4], c(warp = TRUE, additive = TRUE, background = TRUE, varying_noise = TRUE))
  expect_lt(forced$loo$rmse, 0.13)
  forced$y[1] <- 0
  expect_refusal(predict(forced), "changed")
})

test_that("far from the data the mean stays plausible and the interval widens, unless a trend was given", {
  set.seed(1)
  data <- within(data.frame(day = as.Date("2020-01-01") + 1:300), y <- 1 - (1:300 / 90)^2 + rnorm(300, sd = 0.05))
  far <- data.frame(day = as.Date("2020-01-01") + c(300, 400, 1e5, -1e5))
  found <- predict(vgpr_fit(y ~ day, data), far, interval = "prediction")
  expect_near(found[, "fit"], -4.5, 8)
  expect_true(all(diff(found[1:3, "upr"] - found[1:3, "lwr"]) > 0))
  data$y <- 1:300 / 30 + sin(1:300 / 10) + rnorm(300, sd = 0.05)
  expect_gt(predict(vgpr_fit(y ~ day, data, X = ~ as.numeric(day)), far)[3], 2500)
})

test_that("the printed error holds on new rows where the selection was lucky", {
  skip_unless_thorough()
  set.seed(1)
  draw <- function(n) within(data.frame(uniform(n, 30)), y <- x1 + x2 + x3 + x4 + x5 + x6 + rnorm(n, sd = 0.3))
  new <- draw(2000)
  ratios <- replicate(12, {
    fit <- vgpr_fit(y ~ ., draw(60))
    glance(fit)$rmse / error_of(fit, new)
  })
  expect_near(mean(ratios), 1, 0.08)
})

test_that("a few noise columns that are lucky together make no background", {
  skip_unless_thorough()
  locs <- seeded(matrix(runif(1e6), 5000))
  fit <- vgpr_fit(sin(6 * locs[, 3] * locs[, 90]) + rnorm(5000, sd = 0.1), locs)
  expect_false(fit$refinements[["background"]])
})

test_that("classes that many columns nearly separate get a background and confident probabilities", {
  skip_unless_long()
  set.seed(1)
  # The classes differ in spread, which no line sees, or in their means.
  kinds <- list(
    list(move = function(locs, y) locs * (1 + 0.8 * y), most = 0.14),
    list(move = function(locs, y) locs + 0.8 * y, most = 0.045)
  )
  for (kind in kinds) {
    y <- runif(2400) < 0.5
    data <- data.frame(kind$move(matrix(rnorm(2400 * 40), 2400), y), y)
    fit <- vgpr_fit(y ~ ., data[1:400, ], family = "binomial")
    chance <- predict(fit, data[-(1:400), ])
    expect_true(fit$refinements[["background"]])
    expect_lt(-mean(dbinom(y[-(1:400)], 1, chance, log = TRUE)), kind$most)
  }
})
