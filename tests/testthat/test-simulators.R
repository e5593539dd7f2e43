exact <- vgpr_control(noise = FALSE)

ishigami <- function(u) {
  x <- 2 * pi * (as.matrix(u) - 0.5)
  sin(x[, 1]) + 7 * sin(x[, 2])^2 + 0.1 * x[, 3]^4 * sin(x[, 1])
}

hypercube <- function(n, d) (replicate(d, sample(n)) - matrix(runif(n * d), n)) / n

expect_interpolates <- function(fit, newdata, y) {
  found <- predict(fit, newdata, se.fit = TRUE, interval = "prediction")
  expect_lt(max(abs(found$fit - y), found$se.fit) / sd(y), 0.005)
}

test_that("without noise a fit passes through every run and has no doubt there, whatever the function", {
  functions <- list(
    ishigami, function(u) -exp(-30 * rowSums((u[, 1:2] - 0.3)^2)), function(u) pmax(u[, 1] + u[, 2] - 1, 0),
    function(u) 1e6 + (u[, 3] > 0.5), function(u) replace(u[, 1], 2, 30)
  )
  set.seed(1)
  for (simulator in functions) {
    for (n in c(5, 45)) {
      u <- hypercube(n, 4)
      fit <- vgpr_fit(simulator(u), u, control = exact)
      expect_interpolates(fit, u, simulator(u))
      expect_gt(length(fit$selected), 0)
      expect_identical(nrow(fit$outliers), 0L)
    }
  }
})

test_that("a plain exact fit is the kriging predictor of a dense process", {
  set.seed(2)
  u <- hypercube(25, 2)
  y <- sin(9 * u[, 1]) * cos(7 * u[, 2])
  fit <- vgpr_fit(y, u, covfun_name = "matern25_scaledim", select = FALSE, control = exact)
  new <- hypercube(20, 2)
  distances <- as.matrix(dist(t(t(rbind(u, new)) / fit$covparms[2:3])))
  correlations <- (1 + distances + distances^2 / 3) * exp(-distances)
  weights <- solve(correlations[1:25, 1:25], y - fit$betahat)
  expect_near(predict(fit, new), fit$betahat + drop(correlations[-(1:25), 1:25] %*% weights), 1e-5)
})

test_that("a grid's weak input is found, since the runs cannot be told apart without it", {
  runs <- expand.grid(a = 0:1, b = 0:1, c = 0:1)
  y <- with(runs, 5 * a + 2 * b + 0.3 * c * a)
  set.seed(1)
  expect_interpolates(vgpr_fit(y, runs, control = exact), runs, y)
  expect_warning(vgpr_fit(y, runs, control = vgpr_control(noise = FALSE, max_selected = 1)), "misses one")
})

test_that("a tiny fixed nugget says that there is no noise", {
  set.seed(1)
  x <- seq(0, 1, length.out = 10)
  y <- (6 * x - 2)^2 * sin(12 * x - 4)
  fit <- vgpr_fit(y, x, control = vgpr_control(start_parms = c(var(y), 0.2, 1e-8), fixed_parms = 3))
  expect_interpolates(fit, x, y)
  expect_equal(fit$covparms[[3]], 1e-8)
})

test_that("what cannot be without noise is refused, and a run that is repeated exactly is not", {
  set.seed(1)
  runs <- data.frame(a = runif(12), b = runif(12))[c(1:12, 4), ]
  runs$y <- runs$a^2 + runs$b
  fit <- vgpr_fit(y ~ ., runs, control = exact)
  expect_interpolates(fit, runs, runs$y)
  expect_error(vgpr_add(fit, transform(runs[2, ], y = 7)), "repeated inputs but different outputs")
  expect_error(vgpr_fit(y ~ ., runs, control = exact, weights = a), "cannot go with `weights`")
  expect_error(vgpr_fit(y ~ ., runs, control = exact, family = "Gamma"), "other than the Gaussian")
  expect_error(vgpr_fit(cbind(y, a) ~ b, runs), "Several outputs need a fit each")
  expect_error(vgpr_control(noise = "no"), "`noise`")
  runs$y[13] <- 3
  expect_error(vgpr_fit(y ~ ., runs, control = exact), "Rows 4 and 4.1 have repeated inputs but different outputs")
})

test_that("a fit of all the columns finds an input that acts only through a bend", {
  for (seed in 1:3) {
    set.seed(seed)
    u <- hypercube(100, 9)
    y <- exp(drop(u[, 1:6] %*% (1:6 / 12))) + 0.3 * (u[, 7] - 0.5)^2
    fit <- vgpr_fit(y, u, covfun_name = "matern25_scaledim", select = FALSE)
    expect_gt(fit$relevance[7], 5 * max(fit$relevance[8:9]))
  }
})

test_that("a refit selects a column that only the added rows show, for every kind of response", {
  set.seed(1)
  rows <- data.frame(a = runif(330), b = c(rep(0.5, 30), runif(300)), c = runif(330), g = gl(3, 1, 330), time = 2)
  eta <- 2 * rows$a + 5 * (rows$b - 0.5) - 1
  responses <- list(
    gaussian = eta + rnorm(330, sd = 0.3), binomial = rbinom(330, 1, plogis(eta)), poisson = rpois(330, exp(eta)),
    ordinal = cut(eta + rlogis(330), c(-Inf, -0.5, 0.5, Inf), ordered_result = TRUE),
    survival = survival::Surv(rexp(330, exp(eta)), runif(330) < 0.8)
  )
  for (family in names(responses)) {
    rows$y <- responses[[family]]
    fit <- suppressMessages(vgpr_fit(y ~ a + b + c + g, rows[1:30, ], family = family))
    again <- suppressMessages(vgpr_add(fit, rows[-(1:30), ], refit = TRUE))
    whole <- suppressMessages(vgpr_fit(y ~ a + b + c + g, rows, family = family))
    expect_identical(again$selected, c(a = 1L, b = 2L))
    expect_identical(nobs(again), 330L)
    expect_gt(cor(predict(again, rows, type = "link"), predict(whole, rows, type = "link")), 0.995)
  }
})

test_that("a refit says when it has only the chosen columns", {
  set.seed(1)
  fit <- vgpr_fit(mpg ~ wt + qsec + drat, mtcars[1:24, ], control = vgpr_control(background = FALSE))
  new <- mtcars[25:32, c("mpg", names(fit$selected))]
  expect_message(again <- vgpr_add(fit, new, refit = TRUE), "Only the chosen columns")
  expect_length(predict(again, new), 8)
})

test_that("update() keeps added rows under a new formula, unless it is given other data", {
  set.seed(1)
  fit <- suppressWarnings(vgpr_add(vgpr_add(vgpr_fit(mpg ~ wt, mtcars[1:16, ]), mtcars[17:24, ]), mtcars[25:32, ]))
  changed <- update(fit, log(.) ~ . + hp)
  expect_equal(changed$y, log(mtcars$mpg))
  expect_named(changed$relevance, c("wt", "hp"))
  expect_identical(nobs(update(changed, . ~ . - hp)), 32L)
  expect_message(other <- update(fit, data = mtcars[1:20, ]), "left out")
  expect_identical(nobs(other), 20L)
  expect_error(update(fit, weights = qsec), "weights of the rows from vgpr_add")

  runs <- cars[1:30, ]
  fit <- suppressWarnings(vgpr_add(vgpr_fit(dist ~ speed, runs), cars[31:50, 1, drop = FALSE], cars$dist[31:50]))
  expect_error(update(fit, log(.) ~ .), "responses of the rows from vgpr_add")
  runs <- cars
  expect_message(expect_identical(nobs(update(fit)), 50L), "left out")
})

test_that("a refit keeps the true values of the candidates, and no column of another term", {
  set.seed(1)
  rows <- data.frame(a = runif(60), b = runif(60), g = gl(6, 1, 60))
  y <- exp(2 * rows$a) + as.integer(rows$g) + rnorm(60, sd = 0.1)
  fit <- vgpr_fit(y[1:30], rows[1:30, ], random = ~ (1 | g), control = vgpr_control(background = FALSE))
  rows$b[31] <- NA
  expect_message(fit <- vgpr_add(fit, rows[31:45, ], y[31:45], refit = TRUE), "gaps or new levels in `b`")
  expect_message(fit <- vgpr_add(fit, rows[46:60, ], y[46:60], refit = TRUE), "gaps or new levels in `b`")
  expect_equal(fit$every_column$table, cbind(rows$a, rows$b, 0))
  expect_identical(suppressMessages(vgpr_add(fit, refit = TRUE))$selected, c(a = 1L))
})

test_that("Sobol indices are the known ones, under the runs' distribution and under another", {
  set.seed(1)
  u <- hypercube(120, 4)
  fit <- vgpr_fit(ishigami(u), u, control = exact)
  found <- vgpr_sobol(fit)
  expect_identical(found$term, paste("column", 1:4))
  truth <- list(first = c(0.3139, 0.4424, 0, 0), total = c(0.5576, 0.4424, 0.2437, 0))
  for (kind in names(truth)) {
    expect_near(found[[kind]], truth[[kind]], 0.03)
    expect_true(all(found[[paste0(kind, ".low")]] <= found[[kind]] & found[[kind]] <= found[[paste0(kind, ".high")]]))
  }
  expect_equal(summary(fit)$covariates$importance, found$total[1:3])
  # With the third input at its middle, the variances of the two sines are 1/2 and 49/8.
  expect_near(vgpr_sobol(fit, cbind(u[, 1:2], 0.5, u[, 4]))$total[1:2], c(49, 4) / 53, 0.03)
  expect_s3_class(ggplot2::ggplot_build(ggplot2::autoplot(found)), "ggplot_built")
  expect_error(vgpr_sobol(fit, level = 2), "`level`")
})

test_that("noise belongs to no input, and the indices' intervals cover with few rows", {
  covers <- vapply(1:12, function(seed) {
    set.seed(seed)
    u <- hypercube(40, 2)
    found <- vgpr_sobol(vgpr_fit(sqrt(12) * (sqrt(2) * u[, 1] + u[, 2]) + rnorm(40), u))
    found <- found[order(found$term), ]
    expect_lt(max(found$total.high - found$total.low), 0.5)
    found$total.low < c(0.5, 0.25) & found$total.high > c(0.5, 0.25)
  }, logical(2))
  expect_gt(mean(covers), 0.8)
})

test_that("rows that come in runs are noticed, and the advice gives intervals that hold for new runs", {
  curves <- function(count) {
    rows <- merge(data.frame(time = 1:15 / 15), data.frame(run = seq_len(count), matrix(runif(3 * count), count)))
    transform(rows, y = exp(-3 * X1 * time) * cos(6 * X2 * time) + X3 * time^2)
  }
  set.seed(1)
  rows <- curves(30)
  expect_message(vgpr_fit(y ~ . - run, rows), "come in runs", class = "vgpr_runs")
  # Thirty runs are few, so the coverage is averaged over designs.
  covers <- replicate(4, {
    expect_no_message(fit <- vgpr_fit(y ~ ., curves(30), control = vgpr_control(groups = "run", noise = FALSE)))
    new <- curves(100)
    band <- predict(fit, new, interval = "prediction")
    mean(band[, "lwr"] < new$y & new$y < band[, "upr"])
  })
  expect_gt(mean(covers), 0.88)
  expect_gt(vgpr_fit(y ~ ., rows, control = vgpr_control(groups = "run"))$covparms[[6]], 1e-13)
  grid <- expand.grid(a = 1:10, b = 1:10, c = 1:3)
  expect_silent(vgpr_fit(with(grid, sin(a) + b * c / 9) + rnorm(300, sd = 0.1), grid))
})
