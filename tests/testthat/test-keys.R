# Which rows belong together, and lme4's ways of writing that.

schools <- seeded(within(data.frame(x = runif(120), school = rep(1:12 * 100000L, each = 10)), {
  y <- x + rep(rnorm(12, sd = 2), each = 10) + rnorm(120, sd = 0.3)
}))
spellings <- list(as.integer, as.double, as.character, factor, function(key) factor(as.double(key)))

test_that("a key is the same group or level in every class", {
  for (formula in c(y ~ x + (1 | school), y ~ x + factor(school))) {
    for (fitted_as in spellings[c(1, 5)]) {
      fit <- seeded(quiet_fit(formula, transform(schools, school = fitted_as(school))))
      for (spelled in spellings) expect_equal(predict(fit, transform(schools, school = spelled(school))), fitted(fit))
    }
  }
  fit <- seeded(vgpr_fit(y ~ 1, schools, X = ~ factor(school)))
  expect_equal(predict(fit, transform(schools, school = as.double(school))), fitted(fit))
})

test_that("long keys keep all their digits", {
  skip_if_not_installed("bit64")
  skip_if_not_installed("survival")
  long <- schools
  long$school <- bit64::as.integer64("520000199905050000") + schools$school %/% 100000L
  fits <- list(
    function(data) vgpr_fit(y ~ x + (1 | school), data), function(data) vgpr_fit(y ~ x + factor(school), data),
    function(data) vgpr_fit(y ~ x, data, X = ~ base::factor(school)),
    function(data) vgpr_fit(y ~ x, data, control = vgpr_control(groups = "school")),
    function(data) vgpr_fit(y ~ x, data, control = vgpr_control(groups = data$school)),
    function(data) vgpr_fit(survival::Surv(exp(y)) ~ x + strata(school), data)
  )
  for (fit_to in fits) {
    fit <- seeded(suppressMessages(fit_to(long)))
    expect_equal(predict(fit, long), predict(seeded(suppressMessages(fit_to(schools))), schools))
    expect_equal(predict(fit, transform(long, school = as.character(school))), predict(fit, long))
  }
  # Outside factor() they are numbers, and levels that were made from those still find them.
  long$school <- bit64::as.integer64("123456789012345678") + schools$school * bit64::as.integer64(10000007)
  rounded <- transform(long, school = suppressWarnings(as.double(school)))
  mean_of <- function(data) coef(seeded(vgpr_fit(y ~ 1, data, X = ~ factor(cut(school, 2)))))
  expect_equal(mean_of(long), mean_of(rounded))
  fit <- seeded(vgpr_fit(y ~ 1, rounded, X = ~ factor(school)))
  expect_equal(predict(fit, long), fitted(fit))
  doubles <- transform(schools, school = 1e15 + school / 1e5)
  expect_identical(nrow(ranef(vgpr_fit(y ~ 1 + (1 | school), doubles))$school), 12L)
  expect_warning(vgpr_fit(y ~ 1 + (1 | school), transform(schools, school = 1e18 + school)), "integer64")
})

test_that("labels with colons, and times in any zone, name their own groups", {
  pairs <- expand.grid(a = c("p", "p:q", "\"p", "p\":\"q"), b = c("r", "q:r", "q\":r", "\"q:r\""))
  expect_identical(anyDuplicated(group_labels(pairs)), 0L)
  expect_identical(group_labels(list(c("p", NA), 1:2)), c("p:1", NA))
  times <- as.POSIXct("2020-01-01", "UTC") + c(0, 0.5, 3600)
  expect_identical(anyDuplicated(key_labels(times)), 0L)
  expect_identical(anyDuplicated(key_labels(as.POSIXct("2020-10-25", "Europe/Paris") + 3600 * 0:5)), 0L)
  timed <- transform(schools, school = as.POSIXct("2020-01-01", "Europe/Paris") + school * 0.432)
  fit <- seeded(vgpr_fit(y ~ x + (1 | school), timed))
  for (spelled in list(format, factor, function(times) `attr<-`(times, "tzone", "UTC"))) {
    expect_equal(predict(fit, transform(timed, school = spelled(school))), fitted(fit))
    expect_equal(predict(fit, transform(timed[11, ], school = spelled(school))), fitted(fit)[11], ignore_attr = TRUE)
  }
  unmarked <- rawToChar(charToRaw("\u00c5"))
  if (l10n_info()$`UTF-8`) expect_identical(group_codes(c(unmarked, "a", "\u00c5"), 3, 1:3), c(1L, 2L, 1L))
})

test_that("a fit saved with the earlier labels finds its groups", {
  fit <- seeded(vgpr_fit(y ~ x + (1 | school), schools))
  earlier <- fit
  earlier$bars[[1]]$zones <- NULL
  earlier$bars[[1]]$levels <- as.character(1:12 * 1e5)
  expect_equal(predict(earlier, schools), fitted(fit))
})

test_that("update() keeps bar terms wherever the dot stands", {
  fit <- seeded(vgpr_fit(y ~ x + (1 | school), schools))
  updated <- function(new) update(fit, new, evaluate = FALSE)$formula
  expect_identical(updated(. ~ z + .), quote(y ~ z + x + (1 | school)))
  expect_identical(updated(log(.) ~ . * z + w), quote(log(y) ~ x * z + (1 | school) + w))
  expect_null(update(fit, . ~ I(x^2) + . - (1 | school))$bars)
})

test_that("ranef() has lme4's arguments and covariances", {
  skip_if_not_installed("lme4")
  fit <- seeded(vgpr_fit(Reaction ~ 1 + (Days | Subject), lme4::sleepstudy, X = ~Days))
  expected <- ranef(lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy))
  expect_equal(attr(ranef(fit, condVar = TRUE)$Subject, "postVar"), attr(expected$Subject, "postVar"), tolerance = 0.01)
  expect_null(attr(ranef(fit, condVar = FALSE, whichel = "Subject")$Subject, "postVar"))
  expect_refusal(ranef(fit, whichel = "Days"), "`whichel`")
  fit <- seeded(vgpr_fit(y ~ 1 + (1 | school), schools))
  expect_named(ranef(fit, drop = TRUE)$school, as.character(unique(schools$school)))
  expect_equal(predict(fit, schools, allow.new.levels = FALSE), fitted(fit))
  expect_refusal(predict(fit, data.frame(school = 7), allow.new.levels = FALSE), "never saw", "\"7\"")
})

test_that("terms that are not supported are refused", {
  expect_refusal(vgpr_fit(y ~ x + diag(1 + x | school), schools), "diag(", "||")
  expect_refusal(vgpr_fit(y ~ x + ar1(0 + x | school), schools), "ar1(")
  expect_refusal(vgpr_fit(y ~ x, schools, X = ~ (1 | school)), "`X` has the bar term")
  expect_refusal(vgpr_fit(y ~ 1, schools, X = ~ (x | school)), "`X` has the bar term")
  expect_refusal(vgpr_fit(y ~ x + (f | school), transform(schools, f = gl(40, 1, 120))), "40 correlated", "school:")
})

test_that("a row of zero weight keeps its name", {
  data <- replace(mtcars, cbind(2, 6), NA)
  weights <- c(1, 1, 0, rep(1, 29))
  fit <- seeded(quiet_fit(mpg ~ wt, data, weights = weights, na.action = na.exclude))
  for (values in list(fitted(fit), residuals(fit), predict(fit, interval = "confidence")[, 1])) {
    expect_identical(is.na(values), setNames(1:32 %in% 2:3, rownames(mtcars)))
  }
})
