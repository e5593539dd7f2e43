# Random effects, against lme4 and against known groups.

expect_lme4 <- function(fit, theirs, within) {
  expect_equal(as.data.frame(VarCorr(fit)), as.data.frame(VarCorr(theirs)), tolerance = within)
  expect_equal(fixef(fit), fixef(theirs), tolerance = within)
  expect_equal(unname(fit$sebeta), unname(sqrt(diag(as.matrix(vcov(theirs))))), tolerance = within)
  parts <- c("condval", "condsd")
  expect_equal(as.data.frame(ranef(fit))[parts], as.data.frame(ranef(theirs))[parts], tolerance = 5 * within)
}

test_that("without covariates the model is lme4's", {
  skip_if_not_installed("lme4")
  sleep <- lme4::sleepstudy
  fit <- vgpr_fit(Reaction ~ (Days | Subject), sleep, X = ~Days)
  theirs <- lme4::lmer(Reaction ~ Days + (Days | Subject), sleep)
  expect_lme4(fit, theirs, 2e-3)
  expect_equal(predict(fit, sleep), predict(theirs, sleep), tolerance = 1e-3, ignore_attr = TRUE)
  expect_equal(predict(fit, sleep, re.form = NA), predict(theirs, re.form = NA), tolerance = 1e-3, ignore_attr = TRUE)
  expect_lme4(
    vgpr_fit(Reaction ~ (Days || Subject), sleep, X = ~Days), lme4::lmer(Reaction ~ Days + (Days || Subject), sleep),
    2e-3
  )
  for (case in list(
    list(diameter ~ (1 | plate) + (1 | sample), lme4::Penicillin), list(strength ~ (1 | batch / cask), lme4::Pastes)
  )) {
    expect_lme4(vgpr_fit(case[[1]], case[[2]]), lme4::lmer(case[[1]], case[[2]]), 2e-3)
  }
  herds <- cbind(incidence, size - incidence) ~ (1 | herd)
  theirs <- lme4::glmer(update(herds, ~ period + (1 | herd)), lme4::cbpp, binomial)
  fit <- vgpr_fit(herds, lme4::cbpp, X = ~period)
  expect_lme4(fit, theirs, 0.025)
  expect_near(logLik(fit), logLik(theirs), 0.2)
})

visits <- function(subjects, count, first = 0) {
  id <- rep(seq_len(subjects), each = count)
  data <- data.frame(id = first + id, a = runif(length(id)), b = runif(length(id)), own = uniform(subjects, 10)[id, ])
  data$y <- sin(6 * data$a) + rnorm(subjects, sd = 1.5)[id] + rnorm(length(id), sd = 0.3)
  data
}

data <- seeded(visits(60, 8))
is_known <- seq_len(480) %% 4 > 0
fit <- seeded(vgpr_fit(y ~ . + (1 | id), data[is_known, ]))

test_that("seen groups get their effects, and new ones a wider interval", {
  expect_named(fit$selected, "a")
  expect_near(as.data.frame(VarCorr(fit))$sdcor / c(1.5, 0.3), 1, 0.2)
  new <- seeded(visits(500, 1, 100), 2)
  expect_near(c(error_of(fit, data[!is_known, ]) / fit$loo$rmse, error_of(fit, new) / fit$loo$new_groups$rmse), 1, 0.2)
  expect_equal(predict(fit, new, se.fit = TRUE), predict(fit, new[-1], re.form = NA, se.fit = TRUE))
  expect_equal(
    predict(fit, data[1, ]) - predict(fit, data[1, ], re.form = ~0), ranef(fit)$id["1", ], ignore_attr = TRUE
  )
  expect_equal(fitted(fit), predict(fit, data[is_known, ]))
  draws <- t(simulate(fit, 500, seed = 1, newdata = transform(data[c(1, 1, 1, 1), ], id = c(-1, -1, -2, 1))))
  expect_near(c(cor(draws)[1, 2:3], sd(draws[, 4])), c(0.95, 0, 0.33), 0.12)
  expect_output(print(fit), "60 levels of id.*same groups.*new groups")
  expect_identical(tidy(fit, type = "ran_pars")$term, c("sd__(Intercept)", "sd__Observation"))
  expect_identical(nrow(tidy(fit, type = "ran_vals")), 60L)
  withr::local_pdf(NULL)
  expect_s3_class(plot(fit, type = "random"), "ggplot")
})

test_that("intervals cover 95% of new rows in seen groups and in new ones, and no more", {
  coverage <- function(seed) {
    rows <- seeded(visits(100, 26), seed)
    is_fitted <- rep(1:26 <= 6, 100)
    fit <- vgpr_fit(y ~ a + b + (1 | id), rows[is_fitted, ])
    c(seen = mean(is_covered(fit, rows[!is_fitted, ])), new = mean(is_covered(fit, visits(2000, 1, 1000))))
  }
  expect_near(rowMeans(vapply(1:4, coverage, numeric(2))), 0.95, 0.015)
})

test_that("the matrix interface, any class of identifier, and `groups` give the same effects", {
  known <- data[is_known, c("id", "a", "b", "y")]
  fit <- seeded(vgpr_fit(y ~ . + (1 | id), known))
  named <- transform(known, id = ordered(id, 60:1))
  others <- list(
    seeded(vgpr_fit(y ~ . + (1 | id), named)), seeded(vgpr_fit(known$y, known[-4], random = ~ (1 | id))),
    seeded(vgpr_fit(y ~ ., known, control = vgpr_control(groups = "id")))
  )
  for (other in others) expect_near(ranef(other)$id[paste(1:60), ], ranef(fit)$id[[1]], 0.1)
  expect_equal(predict(others[[3]], data), predict(others[[3]], transform(data, id = 0)))
})

test_that("folds leave out rows, or whole groups where those are named", {
  by_rows <- seeded(vgpr_cv(y ~ a + (1 | id), data, folds = 3))
  by_groups <- seeded(vgpr_cv(y ~ a + (1 | id), data, folds = 3, control = vgpr_control(groups = "id")))
  expect_near(c(by_rows$rmse / 0.34, by_groups$rmse / sd(data$y - sin(6 * data$a))), 1, 0.2)
  expect_near(c(by_rows$coverage, by_groups$coverage), 0.95, 0.03)
  expect_true(is_within(data$id, by_groups$folds))
})

test_that("crossed groups admit no column that only tells their levels apart", {
  set.seed(1)
  rows <- expand.grid(rater = 1:80, item = 1:20)
  rows <- data.frame(rows, a = runif(1600), r = uniform(80, 5)[rows$rater, ], i = uniform(20, 5)[rows$item, ])
  rows$y <- with(rows, rpois(1600, exp(sin(6 * a) + rnorm(80, sd = 0.5)[rater] + rnorm(20, sd = 0.5)[item])))
  found <- quiet_fit(y ~ . + (1 | rater) + (1 | item), rows, family = "poisson")
  expect_named(found$selected, "a")
  expect_near(as.data.frame(VarCorr(found))$sdcor, 0.5, 0.15)
})

test_that("what is no bar term, or has no groups, is refused", {
  expect_refusal(vgpr_fit(y ~ a + (1 | id + b), data), "not supported")
  expect_refusal(vgpr_fit(y ~ a * (1 | id), data), "by itself")
  expect_refusal(vgpr_fit(y ~ a + (1 | b), data), "one row in every group")
  expect_refusal(vgpr_fit(cut(y, 3) ~ a + (1 | id), data), "multinomial")
  expect_refusal(vgpr_fit(y ~ a + paste0("p", b), data), "(1 | ")
  expect_refusal(predict(fit, data["a"]), "`id`", "re.form")
  expect_refusal(predict(fit, data, re.form = ~ (1 | b)), "no grouping")
  expect_refusal(ranef(vgpr_fit(y ~ a, data[1:20, ])), "no random effects")
  expect_message(found <- vgpr_fit(y ~ a + (1 | id), transform(data, id = replace(id, 1, NA))), "`id`")
  expect_identical(nobs(found), 479L)
})

test_that("groups with curves of their own admit no column that tells them apart, and the printed errors hold", {
  set.seed(1)
  chicks <- data.frame(ChickWeight, noise = matrix(rnorm(1000), 50)[ChickWeight$Chick, ])
  # Every fifth row would have both its neighbours in time, which a row that the fit leaves out has not.
  is_new <- sample(578) <= 115
  found <- vgpr_fit(weight ~ . - Diet + (1 + Time | Chick), chicks[!is_new, ])
  expect_named(found$selected, "Time")
  expect_near(found$loo$rmse / sqrt(mean((predict(found, chicks) - chicks$weight)[is_new]^2)), 1, 0.25)
})
