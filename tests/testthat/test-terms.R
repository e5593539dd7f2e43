# Each covariate's contribution to a prediction.

# By the definition: every subset of the columns, against every training row.
brute_force <- function(fit, row, training) {
  subsets <- as.matrix(expand.grid(rep(list(c(FALSE, TRUE)), ncol(row))))
  worth <- apply(
    subsets, 1, function(own) mean(predict(fit, replace(training, names(row)[own], row[own]), type = "link"))
  )
  sizes <- rowSums(subsets)
  vapply(seq_along(row), function(j) {
    others <- sizes - subsets[, j]
    sum(ifelse(subsets[, j], 1, -1) * worth / (ncol(row) * choose(ncol(row) - 1, others)))
  }, 1)
}

expect_sums <- function(fit, ...) {
  terms <- predict(fit, ..., type = "terms")
  sums <- if (is.matrix(terms)) rowSums(terms) else apply(terms, c(1, 3), sum)
  expect_equal(sums + rep(attr(terms, "constant"), each = nrow(terms)), predict(fit, ..., type = "link"))
  invisible(terms)
}

set.seed(1)
data <- data.frame(a = runif(300), b = runif(300), kind = factor(sample(3, 300, TRUE)), line = rnorm(300))
data$y <- with(data, sin(5 * a) + 4 * a * b * (kind == 2) + b + 0.5 * line + rnorm(300, sd = 0.1))

test_that("contributions are the Shapley values, for few rows and for many", {
  fit <- seeded(vgpr_fit(y ~ a + b + kind, data, X = ~line))
  truth <- t(vapply(1:3, function(row) brute_force(fit, data[row, 1:4], data), numeric(4)))
  expect_near(expect_sums(fit, data[1:3, ])[, 1:4], truth, 0.02)
  many <- expect_sums(fit, data[rep(1:300, 4), ])
  expect_identical(colnames(many)[1:4], c("a", "b", "kind", "line"))
  expect_near(many[1:3, 1:4], truth, 0.15)
  withr::local_pdf(NULL)
  expect_s3_class(plot(fit, type = "terms", newdata = data[1, ]), "ggplot")
  expect_s3_class(plot(fit, type = "terms"), "ggplot")
  expect_refusal(predict(fit, type = "terms", se.fit = TRUE), "no standard error")
})

test_that("they add up for every family, with offsets, groups, a background and gaps", {
  rows <- data[1:120, ]
  for (family in names(responses)) {
    rows$y <- seeded(responses[[family]](2 * sin(5 * rows$a)))
    expect_sums(seeded(quiet_fit(y ~ a + b, rows, family = family)), rows[1:5, ])
  }
  control <- vgpr_control(background = TRUE, max_selected = 1)
  fit <- seeded(vgpr_fit(y ~ a + b + offset(line / 2) + (1 | kind), data, control = control))
  terms <- expect_sums(fit, transform(data[1:4, ], a = c(NA, a[-1])))
  expect_identical(colnames(terms)[-1], c("(offset)", "(kind)", "(background)"))
  expect_equal(unname(terms[-1, "(offset)"]), (data$line[2:4] - mean(data$line)) / 2)
})
