test_that("formulas add, remove and transform, and keep odd names as text", {
  frame <- toy()$frame
  names(frame)[c(3, 6)] <- c("débit {l/s}", "share %d")
  frame$id <- paste0("row", 1:150)
  fit <- vgpr_fit(exp(y) ~ . - id - x1, frame)
  expect_named(fit$selected, c("débit {l/s}", "share %d"))
  expect_length(fit$relevance, 5)
  expect_identical(fit$y, exp(frame$y))
  expect_output(print(summary(fit)), "share %d", fixed = TRUE)
  expect_warning(vgpr_fit(y ~ . - id - typo, frame), "`typo`")
  expect_refusal(vgpr_fit(y ~ nowhere, frame), "`nowhere`")
  expect_refusal(vgpr_fit(y ~ x1 + (1 | x3), frame), "every group")
  expect_refusal(vgpr_fit(~x1, frame), "response")
})

test_that("an interaction adds its variables, with a message", {
  expect_message(fit <- vgpr_fit(y ~ x2 * x5 + x1, toy()$frame), "kernel already covers")
  expect_named(fit$relevance, c("x2", "x5", "x1"))
})

test_that("what a term learnt from the data, or from its function's frame, carries over to prediction", {
  data <- toy()
  fit <- local({
    power <- 2
    bulky <- rnorm(1e6)
    vgpr_fit(y ~ scale(x2) + I(x5^power), data$frame, X = ~ poly(x1, 2))
  })
  expect_equal(predict(fit, data$frame[3:4, ]), fitted(fit)[3:4], ignore_attr = TRUE)
  expect_lt(length(serialize(fit, NULL)), 1e6)
  y <- data$y
  block <- data$locs
  fit <- vgpr_fit(y ~ block - 1)
  expect_named(fit$selected, c("blockx2", "blockx5"))
  expect_length(coef(fit), 0)
  expect_equal(predict(fit, list(block = block[1:2, ])), fitted(fit)[1:2])
})

test_that("subset and na.action pick the rows, and the dropped ones are reported", {
  frame <- toy()$frame
  frame$x1[3] <- NA
  frame$y[140] <- NA
  expect_message(fit <- seeded(vgpr_fit(y ~ ., frame, subset = x3 >= 0 & 1:150 != 9)), "Dropped 2 of 149 rows")
  expect_identical(fit$covparms, seeded(vgpr_fit(y ~ ., frame[-c(3, 9, 140), ]))$covparms)
  expect_output(print(fit), "2 observations deleted")
  padded <- suppressMessages(vgpr_fit(y ~ ., frame, na.action = na.exclude))
  expect_identical(which(is.na(residuals(padded))), c(3L, 140L))
  expect_identical(which(is.na(fitted(padded))), c(3L, 140L))
  expect_identical(augment(padded, frame)$x3, frame$x3[-c(3, 140)])
  expect_identical(nobs(vgpr_fit(y ~ ., frame, na.action = function(d) replace(d, is.na(d), 0))), 150L)
  expect_refusal(vgpr_fit(y ~ ., frame, na.action = na.fail), "`x1`")
  expect_identical(nobs(quiet_fit(y ~ ., frame, na.action = na.pass)), 149L)
  expect_refusal(vgpr_fit(y ~ ., frame[1:100, ], na.action = NULL), "row 3, column 1 (`x1`)")
})

test_that("a frame of 10,000 columns is neither copied nor sent through terms()", {
  skip_unless_thorough()
  skip_if_not(capabilities("profmem"))
  frame <- toy(80, 10000)$frame
  problem <- formula_problem(y ~ . - x1, frame, NULL, vgpr_control(), NULL, na.omit)
  expect_identical(tracemem(problem$covariates$source[[9999]]), tracemem(frame$x10000))
  untracemem(frame$x10000)
  expect_true("x2" %in% names(vgpr_fit(reformulate(names(frame)[2:3000], "y"), frame)$selected))
})

test_that("random formulas list what terms() lists", {
  set.seed(1)
  data <- setNames(as.data.frame(matrix(1, 1, 12)), c("y", letters[1:11]))
  leaf <- function() sample(c(lapply(c(letters[1:4], "."), as.name), quote(log(a)), quote(offset(b)), 0, 1), 1)[[1]]
  side <- function(depth) {
    operator <- sample(c("+", "+", "-", "-", ":", "*", "/", "%in%", "(", "^"), 1)
    if (depth == 0) return(leaf())
    switch(operator, "(" = call("(", side(depth - 1)), "^" = call("^", call("(", side(depth - 1)), 2),
           call(operator, side(depth - 1), side(sample(depth, 1) - 1)))
  }
  for (trial in 1:400) {
    formula <- eval(call("~", quote(y), side(sample(3, 1))))
    expected <- suppressWarnings(terms(formula, data = data))
    factors <- attr(expected, "factors")
    found <- suppressMessages(suppressWarnings(read_terms(formula[[3]], letters[1:11])))
    expect_identical(
      list(sort(as.character(names(found$terms))), found$intercept, length(found$offsets)),
      list(
        sort(as.character(if (length(factors)) rownames(factors)[rowSums(factors) > 0])),
        attr(expected, "intercept") == 1,
        length(attr(expected, "offset"))
      ),
      label = deparse1(formula)
    )
  }
})

test_that("a formula may be text, and a subset row names", {
  data <- seeded(`rownames<-`(wave(60), paste0("r", 1:60)))
  expected <- seeded(vgpr_fit(y ~ a + b, data[11:60, ]))
  expect_identical(seeded(vgpr_fit("y ~ a + b", data, subset = paste0("r", 11:60)))$covparms, expected$covparms)
  expect_refusal(vgpr_fit(y ~ a, data, subset = "r0"), "`subset`", "\"r0\"")
  expect_refusal(vgpr_fit("y ~ a +", data), "`formula`")
})

test_that("the response among the candidates, and a term that cannot follow new data, get a warning", {
  data <- seeded(wave(60))
  expect_warning(fit <- vgpr_fit(y ~ y + a + b, data), "response `y`")
  expect_named(fit$relevance, c("a", "b"))
  expect_warning(vgpr_fit(data$y, data), "4 \\(`y`\\) of `locs` is the response")
  expect_warning(vgpr_fit(y ~ data$a + b, data), "will not follow")
  expect_warning(vgpr_fit(y ~ I(a - mean(a)) + b, data), "will not follow")
  expect_no_warning(vgpr_fit(y ~ scale(a) + I(b^2), data))
})

test_that("the linear mean keeps a factor's own contrasts, and a local helper is saved without its frame", {
  data <- seeded(transform(wave(60), g = gl(3, 1, 60)))
  contrasts(data$g) <- contr.sum(3)
  fit <- local({
    unrelated <- rnorm(1e6)
    divisor <- 10
    tenth <- function(x) x / divisor
    vgpr_fit(y ~ tenth(a) + b, data, X = ~g)
  })
  expect_equal(fit$X, model.matrix(~g, data), ignore_attr = TRUE)
  saved <- serialize(fit, NULL)
  expect_lt(length(saved), 1e6)
  expect_equal(predict(unserialize(saved), data), fitted(fit))
})

test_that("each part of an offset keeps the variables of the place where it was written", {
  data <- seeded(wave(60))
  k <- 100
  in_mean <- local({
    k <- 2
    ~ offset(k * c)
  })
  fit <- vgpr_fit(y ~ a + offset(b / k), data, X = in_mean)
  expect_equal(fit$offset, 2 * data$c + data$b / 100)
  expect_equal(predict(fit, data), fitted(fit))
  fit_in_function <- function(formula, only_here) vgpr_fit(formula, data, offset = only_here * c)
  fit <- fit_in_function(y ~ a + b, 3)
  expect_equal(predict(fit, data), fitted(fit))
})
