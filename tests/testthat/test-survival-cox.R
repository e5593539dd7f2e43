# Without candidates a fit of times is Cox's model. With them, strata, clusters and weights mean the same.

skip_if_not_installed("survival")
Surv <- survival::Surv
strata <- survival::strata
cluster <- survival::cluster

cohort <- function(n = 300) {
  rows <- data.frame(a = rnorm(n), arm = rbinom(n, 1, 0.5), site = sample(3, n, TRUE), family = sample(n / 4, n, TRUE))
  rows$a <- rows$a + rows$site
  rate <- exp(0.5 * rows$a - 0.4 * rows$arm + rnorm(n / 4, sd = 0.7)[rows$family] - 2)
  ends <- (rexp(n) / rate)^(rows$site / 2)
  lost <- runif(n, 1, 8)
  transform(rows, time = pmin(ends, lost), status = ends < lost, entry = runif(n) * rbinom(n, 1, 0.5), w = rlnorm(n))
}

test_that("estimates, errors and curves are coxph's under strata, clusters, weights, ties and late entry", {
  data <- seeded(cohort())
  cases <- expand.grid(strata = 0:1, clusters = 0:1, weights = 0:1, ties = 0:1, late = 0:1) > 0
  for (at in seq_len(nrow(cases))) {
    case <- cases[at, ]
    rows <- transform(data, time = if (case[["ties"]]) ceiling(2 * time) / 2 else time, w = w^case[["weights"]])
    rows$y <- with(rows, if (case[["late"]]) Surv(entry * time / 2, time, status) else Surv(time, status))
    specials <- c("strata(site)", "cluster(family)")[case[1:2]]
    cox <- survival::coxph(reformulate(c("a", "arm", specials), "y"), rows, weights = w, model = TRUE)
    fit <- if (at %% 3 == 0) {
      vgpr_fit(y ~ 1, rows, X = reformulate(c("a", sprintf("survival::%s", specials), "arm")), weights = w)
    } else {
      vgpr_fit(reformulate(c("1", specials), "y"), rows, X = ~ a + arm, weights = w)
    }
    label <- toString(names(which(case)))
    expect_equal(coef(fit)[-1], coef(cox), tolerance = 1e-4, label = label)
    expect_equal(vcov(fit)[-1, -1], vcov(cox), tolerance = if (case[["ties"]]) 0.05 else 1e-3, label = label)
    expect_equal(residuals(fit, "martingale"), residuals(cox), tolerance = 1e-4, ignore_attr = TRUE, label = label)
    if (!case[["ties"]]) {
      expect_equal(residuals(fit, "schoenfeld"), residuals(cox, "schoenfeld"), tolerance = 1e-4, ignore_attr = "strata")
    }
    theirs <- summary(survival::survfit(cox, rows[2, ]), times = c(0.5, 1, 3))
    ours <- predict(fit, rows[2, ], type = "survival", times = c(0.5, 1, 3), se.fit = TRUE)
    expect_near(c(ours$fit), theirs$surv, 0.012)
    # survfit() leaves the clusters and the weights out of the baseline's own error.
    if (!any(case[2:3])) expect_near(c(ours$se.fit) / theirs$std.err, 1, 0.06)
  }
})

test_that("a curve's robust error is that of leaving out each cluster in turn", {
  data <- seeded(cohort(400))
  new <- data.frame(a = 3, arm = 1, site = 2)
  fit <- vgpr_fit(Surv(time, status) ~ strata(site) + cluster(family), data, X = ~ a + arm, weights = sqrt(w))
  without <- vapply(unique(data$family), function(own) {
    rows <- data[data$family != own, ]
    cox <- survival::coxph(Surv(time, status) ~ a + arm + strata(site), rows, weights = sqrt(w), model = TRUE)
    summary(survival::survfit(cox, new), times = c(0.5, 2))$surv
  }, numeric(2))
  jackknife <- sqrt(rowSums((without - rowMeans(without))^2))
  expect_near(c(predict(fit, new, type = "survival", times = c(0.5, 2), se.fit = TRUE)$se.fit) / jackknife, 1, 0.12)
})

test_that("robust errors reach draws, contrasts and added rows, with a process too", {
  data <- seeded(transform(cohort(400), arm = family %% 2))
  theirs <- sqrt(vcov(survival::coxph(Surv(time, status) ~ arm + a + strata(site) + cluster(family), data))[1])
  fits <- list(
    vgpr_fit(Surv(time, status) ~ strata(site) + cluster(family), data, X = ~ arm + a),
    seeded(vgpr_fit(Surv(time, status) ~ a + strata(site) + cluster(family), data, X = ~arm)),
    vgpr_add(
      vgpr_fit(Surv(time, status) ~ strata(site) + cluster(family), data[1:200, ], X = ~ arm + a), data[-(1:200), ]
    )
  )
  for (fit in fits) {
    error <- fit$sebeta[["arm"]]
    expect_near(error / theirs, 1, if (length(fit$selected)) 0.12 else 1e-3)
    rows <- new_rows(fit, data.frame(a = 2, arm = 0:1, site = 1))
    expect_near(sqrt(sum(link_covariance(fit, rows) * c(1, -1, -1, 1))) / error, 1, 0.05)
    draws <- joint_draws(fit, rows, forecast(fit, rows), list(type = "link"), 2000)
    expect_near(sd(draws[1, 2, ] - draws[1, 1, ]) / error, 1, 0.08)
  }
})

test_that("strata leave the dot, follow new data and folds, and take up what is constant within them", {
  data <- seeded(cohort())[c("time", "status", "a", "site", "family")]
  fit <- seeded(vgpr_fit(Surv(time, status) ~ . + strata(site) + cluster(family), data))
  expect_named(fit$relevance, "a")
  expect_identical(deparse1(formula(fit)[[3]]), "a + strata(site) + cluster(family)")
  expect_refusal(predict(fit, data.frame(a = 1)), "`site`", "strata()")
  expect_refusal(predict(fit, data.frame(a = 1, site = 4)), "\"4\"", "no baseline")
  expect_length(predict(fit, data.frame(a = 1), type = "link"), 1)
  expect_identical(unname(is.na(predict(fit, data.frame(a = 1, site = c(1, NA))))), c(FALSE, TRUE))
  folds <- seeded(vgpr_cv(fit, folds = 3))
  expect_true(is_within(data$family, folds$folds))
  expect_near(folds$brier, fit$loo$brier, 0.02)
  expect_identical(levels(autoplot(fit, "survival", by = "strata")$data$value), c("1", "2", "3"))
  expect_message(alone <- vgpr_fit(Surv(time, status) ~ strata(site), data, X = ~ a * site), "Left `site` out")
  cox <- survival::coxph(Surv(time, status) ~ a + a:site + strata(site), data)
  expect_equal(coef(alone)[-1], coef(cox), tolerance = 1e-4)
  expect_refusal(vgpr_fit(Surv(time, status) ~ strata(site), data, X = cbind(1, data$site)), "cannot be told from")
})

test_that("matched pairs have the conditional likelihood", {
  fit <- vgpr_fit(Surv(futime, status) ~ strata(id), survival::retinopathy, X = ~trt)
  cox <- survival::coxph(Surv(futime, status) ~ trt + strata(id), survival::retinopathy)
  expect_equal(c(coef(fit)[[2]], fit$sebeta[[2]]), c(coef(cox)[[1]], sqrt(vcov(cox))), tolerance = 1e-4)
  expect_equal(c(logLik(fit)), c(logLik(cox)) - cox$nevent, tolerance = 1e-6)
  expect_identical(attr(logLik(fit), "df"), 1)
})

test_that("sampling weights give the cohort's risks, with errors that their scale leaves alone", {
  set.seed(1)
  all <- data.frame(x = runif(15000), z = runif(15000), arm = rbinom(15000, 1, 0.5))
  rate <- 0.002 * exp(sin(5 * all$x) + 0.5 * all$arm)
  ends <- rexp(15000, rate)
  all <- transform(all, time = pmin(ends, runif(15000, 5, 10)), early = factor(ends < 5))
  all$status <- all$time == ends
  data <- transform(all[all$status | runif(15000) < 0.04, ], w = ifelse(status, 1, 25))
  truth <- 1 - exp(-5 * rate[1:500])
  risks <- list(
    function(fit) 1 - predict(fit, all[1:500, ], type = "survival", times = 5)[, 1],
    function(fit) predict(fit, all[1:500, ])
  )
  for (k in 1:2) {
    response <- c("Surv(time, status)", "early")[k]
    fit <- seeded(vgpr_fit(reformulate(c("x", "z"), response), data, X = ~arm, weights = w))
    expect_near(log(mean(risks[[k]](fit)) / mean(truth)), 0, 0.2)
    expect_gt(cor(risks[[k]](fit), truth), 0.9)
    scaled <- seeded(vgpr_fit(reformulate(c("x", "z"), response), data, X = ~arm, weights = w / 7))
    expect_equal(scaled$sebeta[["arm"]], fit$sebeta[["arm"]], tolerance = 0.02)
  }
  robust <- sqrt(vcov(survival::coxph(Surv(time, status) ~ arm, data, weights = w, robust = TRUE))[1])
  plain <- suppressWarnings(glm(early ~ arm + x, binomial, data, weights = w))
  bread <- vcov(plain)
  sandwich <- bread %*% crossprod(model.matrix(plain) * data$w * residuals(plain, "response")) %*% bread
  for (unit in c(1, 10, 0.01)) {
    scaled <- vgpr_fit(Surv(time, status) ~ 1, data, X = ~arm, weights = unit * w)
    expect_equal(scaled$sebeta[[2]], robust, tolerance = 1e-3)
    expect_equal(vcov(vgpr_fit(early ~ 1, data, X = ~ arm + x, weights = unit * w)), sandwich, tolerance = 5e-3)
  }
})

test_that("the check of proportional hazards flags karno, and its advice gives coxph's effects by period", {
  found <- summary(seeded(vgpr_fit(Surv(time, status) ~ ., survival::veteran)))
  expect_true(found$hazards$changes[found$hazards$term == "karno"])
  expect_output(print(found), "not proportional for karno.*survSplit.*karno:strata\\(period\\)")
  linear <- vgpr_fit(Surv(time, status) ~ 1, survival::veteran, X = ~ trt + karno + celltype)
  theirs <- survival::cox.zph(survival::coxph(Surv(time, status) ~ trt + karno + celltype, survival::veteran), "rank")
  expect_equal(summary(linear)$hazards$statistic, unname(theirs$table[1:3, "chisq"]), tolerance = 0.03)
  expect_identical(levels(autoplot(linear, "survival", terms = "trt")$data$value), c("1", "2"))
  curve <- autoplot(linear, "hazards", terms = "karno")$data
  expect_true(any(curve$upr[1:20] < coef(linear)[["karno"]]) && any(curve$lwr[30:50] > coef(linear)[["karno"]]))

  split <- survival::survSplit(Surv(time, status) ~ ., survival::veteran, cut = 62, episode = "period")
  fit <- seeded(vgpr_fit(Surv(tstart, time, status) ~ ., split, X = ~ karno:strata(period)))
  cox <- survival::coxph(Surv(tstart, time, status) ~ karno:strata(period) + celltype, split)
  errors <- sqrt(diag(vcov(cox)))[4:5]
  expect_near(diff(coef(fit)[-1] - coef(cox)[4:5]) / sqrt(sum(errors^2)), 0, 0.5)
  expect_false(any(with(summary(fit)$hazards, changes[grepl("karno", term)])))
})

test_that("the check of proportional hazards has its size", {
  skip_on_cran()
  set.seed(1)
  is_flagged <- function(n = 150) {
    rows <- data.frame(a = rnorm(n), b = gl(3, n / 3))
    ends <- rexp(n, exp(0.7 * rows$a))
    any(hazard_changes(vgpr_fit(Surv(pmin(ends, 2), ends < 2) ~ 1, rows, X = ~ a + b))$table$changes)
  }
  expect_near(mean(replicate(300, is_flagged())), 0.05, 0.035)
})

test_that("curves chain the periods, and follow a slope for each stratum", {
  split <- survival::survSplit(Surv(time, status) ~ ., survival::veteran, cut = 60, episode = "period")
  fit <- vgpr_fit(Surv(tstart, time, status) ~ 1, split, X = ~ trt + karno:strata(period))
  curves <- autoplot(fit, "survival", terms = "karno")$data
  subject <- data.frame(tstart = c(0, 60), time = c(60, 999), status = 0, period = 1:2, karno = 60, trt = 1.5, id = 1)
  cox <- survival::coxph(Surv(tstart, time, status) ~ trt + karno:strata(period), split, model = TRUE)
  curves <- curves[curves$value == "60" & curves$time < 300, ]
  expect_near(curves$alive, summary(survival::survfit(cox, subject, id = id), times = curves$time)$surv, 0.02)
  expect_warning(predict(fit), "periods")

  fit <- vgpr_fit(Surv(time, status) ~ 1, survival::veteran, X = ~ karno:strata(trt))
  curves <- subset(autoplot(fit, "survival", by = "strata")$data, value == "1" & !is.na(alive))
  expected <- predict(fit, transform(survival::veteran, trt = 1), type = "survival", times = curves$time)
  expect_equal(curves$alive, unname(colMeans(expected)))
  effects <- vgpr_effects(fit, "karno")
  expect_equal(effects$fit[3], mean(predict(fit, transform(survival::veteran, karno = effects$value[3]))))
})

test_that("rows that tie stay apart as clusters of one, and added sampling weights get robust errors", {
  set.seed(1)
  data <- data.frame(id = 1:400, arm = 0:1, ends = rexp(400), w = c(rep(1, 200), runif(200, 20, 30)))
  cox <- survival::coxph(Surv(pmin(ends, 0.5), ends < 0.5) ~ arm + cluster(id), data)
  fit <- vgpr_fit(Surv(pmin(ends, 0.5), ends < 0.5) ~ cluster(id), data, X = ~arm)
  expect_equal(fit$sebeta[[2]], sqrt(vcov(cox)[1]), tolerance = 1e-3)
  grown <- vgpr_add(vgpr_fit(factor(ends < 0.5) ~ 1, data[1:200, ], X = ~arm), data[201:400, ], weights = w)
  expect_equal(grown$sebeta, vgpr_fit(factor(ends < 0.5) ~ 1, data, X = ~arm, weights = w)$sebeta, tolerance = 1e-3)
  table <- data.frame(arm = c(0, 0, 1, 1), y = c(0, 1, 0, 1), w = c(500, 300, 400, 400) + 0.5)
  expect_near(vgpr_fit(factor(y) ~ 1, table, X = ~arm, weights = w)$sebeta[[2]], sqrt(sum(1 / table$w)), 1e-3)
})

test_that("small strata neither hide a covariate, nor flatter the printed error, nor lose their baselines' error", {
  set.seed(1)
  few <- within(data.frame(s = gl(5, 9), x = rnorm(45), z = rnorm(45)), time <- rexp(45, exp(1.5 * x)))
  expect_lt(vgpr_test(Surv(time) ~ x + z + strata(s), few)$p.value[1], 0.001)
  noise <- data.frame(pair = gl(300, 2), s = gl(30, 20), x = rnorm(600), time = rexp(600))
  expect_lt(vgpr_fit(Surv(time) ~ strata(pair), noise, X = ~x)$loo$r_squared, 0.05)
  fit <- vgpr_fit(Surv(time) ~ strata(s) + cluster(s), noise, X = ~x)
  alive <- predict(fit, data.frame(s = "1", x = 0), type = "survival", times = 0.7, se.fit = TRUE)
  expect_near(alive$se.fit, 0.11, 0.02)
})

test_that("strata reach the matrix interface, subgroups of a treatment and added rows", {
  lung <- na.omit(survival::lung[c("time", "status", "age", "sex", "inst")])
  locs <- as.matrix(lung[c("age", "inst")])
  fit <- seeded(quiet_fit(with(lung, Surv(time, status)), locs, X = ~ cluster(inst), select = FALSE))
  expect_equal(predict(fit, cbind(age = 60, inst = 1)), predict(fit, cbind(age = 60, inst = 30)), tolerance = 1e-6)
  expect_warning(vgpr_fit(Surv(time, status) ~ strata(age > median(age)), lung, X = ~sex), "will not follow")
  fit <- vgpr_fit(Surv(time, factor(status)) ~ strata(sex), lung[lung$time > 5, ], X = ~age)
  expect_identical(unname(utils::tail(expect_silent(vgpr_add(fit, lung[lung$time == 5, ]))$span, 1)[, "upper"]), 5)
  formula <- Surv(time, status) ~ karno + strata(celltype)
  effects <- seeded(suppressMessages(vgpr_treatment(formula, survival::veteran, "trt", by = "celltype")))
  expect_identical(as.character(effects$celltype), levels(survival::veteran$celltype))
  expect_refusal(suppressMessages(vgpr_treatment(formula, survival::veteran, "celltype")), "strata()")
  skip_if_not_installed("emmeans")
  fit <- vgpr_fit(Surv(time, status) ~ strata(inst), lung, X = ~ factor(sex) + age)
  contrast <- summary(pairs(emmeans::emmeans(fit, "sex", data = lung)))
  expect_equal(c(-contrast$estimate, contrast$SE), c(coef(fit)[[2]], fit$sebeta[[2]]), tolerance = 1e-6)
})
