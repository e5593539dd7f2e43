# What must not matter, for every family. The selection and the predictions are tested apart.

drawn <- function(family, n) {
  data <- data.frame(uniform(n, 4), kind = factor(sample(3, n, TRUE)))
  within(data, y <- responses[[family]](1.3 * sin(5 * x2) + c(-1, 0, 1)[kind]))
}

# In standard errors of the first fit.
expect_alike <- function(fit, other, new, other_new = new, within = 0.6) {
  expect_setequal(names(other$selected), names(fit$selected))
  found <- predict(fit, new, se.fit = TRUE)
  expect_lt(sqrt(mean(((predict(other, other_new) - found$fit) / found$se.fit)^2)), within)
}

for (family in names(responses)) {
  test_that(paste("the order of rows and columns, units and one more row hardly change a", family, "fit"), {
    skip_unless_thorough()
    set.seed(match(family, names(responses)))
    data <- drawn(family, 257)
    new <- drawn(family, 50)
    fit_to <- function(rows) seeded(quiet_fit(y ~ ., rows, family = family))
    fit <- fit_to(data)
    expect_true(all(c("x2", "kind") %in% names(fit$selected)))
    expect_alike(fit, fit_to(data[order(xtfrm(data$y)), ]), new)
    expect_alike(fit, fit_to(rev(data)), new)
    expect_alike(fit, fit_to(data[-257, ]), new)
    rescaled <- function(rows) transform(rows, x1 = x1 / 1e6, x2 = 1000 * x2 - 273)
    expect_alike(fit, fit_to(rescaled(data)), new, rescaled(new), 0.1)
  })
}

for (family in c("binomial", "multinomial", "poisson", "negbin", "ordinal")) {
  test_that(paste("counts in `weights` give what the rows that they stand for give, in a", family, "fit"), {
    set.seed(1)
    data <- transform(drawn(family, 900), x1 = round(x1), x2 = round(4 * x2) / 4, x3 = NULL, x4 = NULL)
    counted <- aggregate(list(count = rep(1, 900)), data, sum)
    fit <- quiet_fit(y ~ ., data, family = family)
    expect_named(fit$selected, c("x2", "kind"))
    expect_alike(fit, quiet_fit(y ~ . - count, counted, family = family, weights = count), data)
  })
}

test_that("the units of a Gaussian response and the scale of its weights only rescale the predictions", {
  set.seed(1)
  data <- transform(drawn("gaussian", 200), w = runif(200, 1, 2))
  fit <- seeded(vgpr_fit(y ~ . - w, data, weights = w))
  other <- seeded(vgpr_fit(I(1e4 * y + 7) ~ . - w, data, weights = w / 50))
  expect_identical(other$selected, fit$selected)
  expect_equal(fitted(other), 1e4 * fitted(fit) + 7, tolerance = 0.01)
})
