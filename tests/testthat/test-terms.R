# Each covariate's contribution to a prediction.

# The Shapley values of one `row` by their definition: every subset of its columns, against every training row. The
# result has a row for each column, and a column for each latent function.
brute_force <- function(fit, row, training) {
  subsets <- as.matrix(expand.grid(rep(list(c(FALSE, TRUE)), ncol(row))))
  worth_of <- function(own) {
    colMeans(as.matrix(predict(fit, replace(training, names(row)[own], row[own]), type = "link")))
  }
  worth <- do.call(rbind, apply(subsets, 1, worth_of, simplify = FALSE))
  value_of <- function(j) {
    others <- rowSums(subsets) - subsets[, j]
    colSums(ifelse(subsets[, j], 1, -1) * worth / (ncol(row) * choose(ncol(row) - 1, others)))
  }
  `rownames<-`(do.call(rbind, lapply(seq_along(row), value_of)), names(row))
}

# The contributions, which must add up to the prediction. Only brute force can show that they are shared out rightly.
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
  few <- expect_sums(fit, data[1:3, ])
  expect_near(few[, 1:4], truth, 0.02)
  expect_near(attr(few, "constant"), mean(predict(fit, data)), 1e-6)
  many <- expect_sums(fit, data[rep(1:300, 4), ])
  expect_identical(colnames(many)[1:4], c("a", "b", "kind", "line"))
  expect_near(many[1:3, 1:4], truth, 0.15)
  withr::local_pdf(NULL)
  expect_s3_class(plot(fit, type = "terms", newdata = data[1, ]), "ggplot")
  expect_s3_class(plot(fit, type = "terms"), "ggplot")
  expect_refusal(predict(fit, type = "terms", se.fit = TRUE), "no standard error")
})

test_that("every family's contributions are the Shapley values, about the mean of its link", {
  rows <- data[1:120, ]
  control <- vgpr_control(keep = c("a", "b"))
  for (family in names(responses)) {
    rows$y <- seeded(responses[[family]](2 * sin(5 * rows$a) + 4 * rows$a * (rows$b - 0.5)))
    fit <- seeded(quiet_fit(y ~ a + b, rows, family = family, control = control))
    expect_sums(fit, rows[1:5, ])
    terms <- predict(fit, rows[2, ], type = "terms")
    found <- if (is.matrix(terms)) terms[1, c("a", "b")] else terms[1, c("a", "b"), ]
    expect_near(found, brute_force(fit, rows[2, c("a", "b")], rows), 1e-3)
    expect_near(attr(terms, "constant"), colMeans(as.matrix(predict(fit, rows, type = "link"))), 1e-3)
  }
})

test_that("an offset, a group and the background each get their own part", {
  control <- vgpr_control(background = TRUE, max_selected = 1)
  fit <- seeded(vgpr_fit(y ~ a + b + offset(line / 2) + (1 | kind), data, control = control))
  rows <- transform(data[1:4, ], a = c(NA, a[-1]))
  terms <- expect_sums(fit, rows)
  expect_identical(colnames(terms)[-1], c("(offset)", "(kind)", "(background)"))
  expect_equal(unname(terms[-1, "(offset)"]), (data$line[2:4] - mean(data$line)) / 2)
  expect_near(terms[-1, "(kind)"], (predict(fit, rows) - predict(fit, rows, re.form = NA))[-1], 1e-6)
  # The chosen column's part is that of the model without its background, which takes the rest.
  chosen <- names(fit$selected)
  alone <- function(rows) suppressMessages(predict(fit, transform(rows[chosen], line = 0), re.form = NA))
  expect_near(terms[-1, chosen], alone(rows[-1, ]) - mean(alone(data)), 0.01)
  expect_identical(is.na(rowSums(terms)), is.na(predict(fit, rows)))
})

test_that("rows that stand for the population have no part for a group", {
  fit <- vgpr_fit(height ~ (1 | Seed), Loblolly, X = ~age)
  terms <- predict(fit, Loblolly[1:3, ], type = "terms", population = TRUE)
  expect_identical(colnames(terms), "age")
  expect_near(terms[, "age"], coef(fit)[["age"]] * (Loblolly$age[1:3] - mean(Loblolly$age)), 1e-8)
})
