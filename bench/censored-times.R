# The figures for strata, clusters, sampling weights, intervals and the check of proportional hazards in
# docs/accuracy.md: Rscript bench/censored-times.R [designs hazards draws]. VGPR_DRAWS sets the number of data sets.

source("bench/common.R")
library(survival)

draws <- as.integer(Sys.getenv("VGPR_DRAWS", 40))
quiet_fit <- function(...) suppressWarnings(suppressMessages(vgpr_fit(...)))

# `treated` has a log hazard ratio of 0.5, and the fakes do nothing.
subjects <- function(n, a = runif(n), treated = rbinom(n, 1, 0.5), size = 1) {
  rows <- data.frame(a, b = runif(n), fake = matrix(rnorm(3 * n), n), treated, w = 1)
  rows$eta <- size * (sin(5 * a) + 1.5 * (rows$b - 0.5)) + 0.5 * treated
  rows
}

# Each row has a Weibull baseline of its own `shape` and `level`, and its `truth` is its chance of outliving 0.7.
followed <- function(rows, shape = 1.5, level = 1, luck = rexp(nrow(rows))) {
  rows$time <- (luck / (level * exp(rows$eta)))^(1 / shape)
  end <- runif(nrow(rows), 0, 3)
  rows$y <- Surv(pmin(rows$time, end), rows$time <= end)
  rows$truth <- exp(-level * 0.7^shape * exp(rows$eta))
  rows
}

case_control <- function(rows, is_case) {
  rows$w <- ifelse(is_case, 1, 25)
  rows[is_case | runif(nrow(rows)) < 0.04, ]
}

designs <- list(
  strata = list("strata(g)", function(g = rep(1:4, 150)) {
    rows <- subjects(600, (g - 1 + runif(600) + runif(600)) / 5, rbinom(600, 1, g / 5))
    data.frame(followed(rows, c(0.7, 1, 2, 3)[g], c(2, 0.5, 1, 0.3)[g]), g)
  }),
  # The rows of a cluster share their luck through a normal copula, so the marginal hazards are proportional.
  clusters = list("cluster(g)", function(g = rep(1:80, each = 8)) {
    rows <- subjects(640, runif(80)[g], rep(0:1, 40)[g])
    rows$fake.1 <- rnorm(80)[g]
    data.frame(followed(rows, luck = -pnorm(sqrt(0.4) * rnorm(80)[g] + sqrt(0.6) * rnorm(640), log.p = TRUE)), g)
  }),
  case_cohort = list(NULL, function(rows = followed(subjects(15000), level = 0.007)) {
    case_control(rows, rows$y[, 2] == 1)
  }),
  case_control = list(NULL, function(rows = subjects(15000)) {
    rows$truth <- plogis(rows$eta - 4.5)
    rows$y <- factor(runif(15000) < rows$truth)
    case_control(rows, rows$y == "TRUE")
  }),
  one_visit = list(NULL, function(rows = followed(subjects(600)), visit = runif(600, 0.05, 2)) {
    rows$y <- Surv(ifelse(rows$time < visit, NA, visit), ifelse(rows$time < visit, visit, NA), type = "interval2")
    rows
  }),
  strong = list(NULL, function() followed(subjects(400, size = 5)))
)

candidates <- c("a", "b", paste0("fake.", 1:3))

one_draw <- function(design) {
  data <- design[[2]]()
  fit <- quiet_fit(reformulate(c(candidates, design[[1]]), "y"), data, X = ~treated, weights = data$w)
  band <- if (is.factor(data$y)) {
    predict(fit, data, interval = "confidence")
  } else {
    suppressWarnings(predict(fit, data, type = "survival", times = 0.7, interval = "confidence"))[, 1, ]
  }
  c(
    covers = mean(band[, "lwr"] <= data$truth & data$truth <= band[, "upr"]),
    z = (coef(fit)[["treated"]] - 0.5) / fit$sebeta[["treated"]], fake = any(grepl("fake", names(fit$selected))),
    found = all(c("a", "b") %in% names(fit$selected)), error = sqrt(mean((band[, "fit"] - data$truth)^2))
  )
}

audit <- function() {
  print_header("design", "covers", "mean z", "root mean square z", "selects a fake", "finds both", "error")
  for (name in names(designs)) {
    set.seed(1)
    runs <- replicate(draws, one_draw(designs[[name]]))
    means <- rowMeans(runs)
    print_row(name, sprintf("%.2f", c(means[1:2], sqrt(mean(runs["z", ]^2)), means[3:4])), signif(means[[5]], 2))
  }
}

# How often summary() names some term although the hazards are proportional.
hazards <- function() {
  cases <- list(
    `X alone` = list(10, function() {
      rows <- subjects(200)
      rows$eta <- rows$a + rows$b + 0.5 * rows$treated
      quiet_fit(y ~ 1, followed(rows), X = ~ a + b + treated)
    }),
    `X alone, clusters` = list(10, function(g = rep(1:100, each = 5)) {
      rows <- subjects(500, runif(100)[g], rep(0:1, 50)[g], 0)
      luck <- -pnorm(sqrt(0.5) * (rnorm(100)[g] + rnorm(500)), log.p = TRUE)
      quiet_fit(y ~ cluster(g), data.frame(followed(rows, luck = luck), g), X = ~ a + treated)
    }),
    candidates = list(2.5, function() quiet_fit(reformulate(candidates, "y"), followed(subjects(1000)), X = ~treated))
  )
  print_header("model", "fits", "with a term named")
  for (name in names(cases)) {
    set.seed(1)
    named <- replicate(draws * cases[[name]][[1]], any(summary(cases[[name]][[2]]())$hazards$changes))
    print_row(name, length(named), sprintf("%.3f", mean(named)))
  }
}

mean_time_draws <- function() {
  set.seed(1)
  fit <- quiet_fit(Surv(time, status) ~ age + sex + ph.ecog, lung)
  print_header("1,000 draws of lung", "with noise, seconds", "of the mean time, seconds")
  print_row("", round(c(seconds(simulate(fit, 1000)), seconds(simulate(fit, 1000, noise = FALSE))), 2))
}

run_parts(list(designs = audit, hazards = hazards, draws = mean_time_draws))
