# What a fit prints and draws means to a reader what it means to the model.

test_that("an overdispersed count is called negative binomial, and a coefficient is printed", {
  fit <- seeded(quiet_fit(breaks ~ tension, warpbreaks, X = ~wool, family = "poisson"))
  expect_output(print(fit), "negative binomial, log link.*Rate ratio.*woolB")
  expect_false(any(grepl("poisson", capture.output(summary(fit)))))
})

test_that("an intercept beside a gp() term is not printed", {
  fit <- seeded(vgpr_fit(y ~ gp(time), data.frame(y = c(LakeHuron), time = 1:98)))
  expect_false(any(grepl("Intercept", capture.output(summary(fit)))))
})

test_that("a number with few values has a tick at each, and its classes stand beside their ticks", {
  set.seed(1)
  doses <- c(0.01, 0.02, 0.05)
  rows <- data.frame(dose = sample(doses, 200, TRUE))
  rows$y <- cut(60 * rows$dose + rlogis(200), c(-Inf, 1, 2.5, Inf), ordered_result = TRUE)
  drawn <- autoplot(vgpr_fit(y ~ dose, rows, family = "ordinal"))
  expect_equal(ggplot2::layer_scales(drawn)$x$get_breaks(), doses, ignore_attr = TRUE)
  places <- sort(ggplot2::layer_data(drawn, 3)$x)
  expect_near(places, rep(doses, each = 3), 0.002)
  expect_length(unique(places), 9)
  expect_identical(distinct_numbers(c(20230101, 20230115)), c("20,230,101", "20,230,115"))
  expect_identical(distinct_numbers(c(1 / 3, 1.00001, 1.00002)), c("0.3333333", "1.00001", "1.00002"))
  expect_identical(distinct_numbers(c(2019.75, 2020.75)), c("2019.75", "2020.75"))
})

test_that("a curve is drawn closer to the prediction than straight segments would be, and a step does not ring", {
  grid <- seq(0, 1, length.out = 25)
  between <- seq(0, 1, length.out = 400)
  error <- function(curve) sqrt(mean((curve(between) - sin(9 * between))^2))
  expect_lt(error(shape_preserving_cubic(grid, sin(9 * grid))), error(approxfun(grid, sin(9 * grid))) / 2)
  expect_equal(range(shape_preserving_cubic(grid, as.double(grid > 0.5))(between)), 0:1)
})
