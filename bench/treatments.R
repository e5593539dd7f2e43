# The figures for treatments in docs/accuracy.md:  Rscript bench/treatments.R [acic subgroups randomised times]
# VGPR_DRAWS is the number of draws of a simulation (40). VGPR_ACIC names a checkout of the repository vdorie/aciccomp,
# by Dorie, Hill, Shalit, Scott and Cervone (2019), and VGPR_SETTINGS some of its 77 settings.

source("bench/common.R")
draws <- as.integer(Sys.getenv("VGPR_DRAWS", 40))

quiet_treatment <- function(...) suppressMessages(suppressWarnings(vgpr_treatment(...)))

# The first draw of each setting. Errors are in standard deviations of the response, as in the contest.
acic <- function() {
  folder <- Sys.getenv("VGPR_ACIC")
  if (!dir.exists(folder)) return(cat("(VGPR_ACIC names no folder, so the contest's figures are missing.)\n"))
  if (!installed("aciccomp2016")) return()
  rival <- readRDS(file.path(folder, "bakeoff", "results_orig", "bart_on_pscore.rds"))
  run <- function(setting) {
    file <- file.path("out", "acic", paste0(commit, "-", setting, ".rds"))
    if (file.exists(file)) return(readRDS(file))
    drawn <- aciccomp2016::dgp_2016(aciccomp2016::input_2016, setting, 1)
    set.seed(1)
    found <- quiet_treatment(y ~ ., data.frame(aciccomp2016::input_2016, drawn[c("z", "y")]), "z", among = "treated")
    truth <- with(drawn, mean((mu.1 - mu.0)[z == 1]))
    ends <- rbind(unlist(found[c("estimate", "conf.low", "conf.high")]), rival[setting, ])
    dir.create(dirname(file), showWarnings = FALSE, recursive = TRUE)
    saveRDS((ends - truth) / sd(drawn$y), file)
    readRDS(file)
  }
  runs <- simplify2array(lapply(eval(str2lang(Sys.getenv("VGPR_SETTINGS", "1:77"))), run))
  print_header("method", "root mean square error", "95% intervals cover", "their mean width")
  for (k in 1:2) {
    own <- runs[k, , ]
    figures <- c(sqrt(mean(own[1, ]^2)), mean(own[2, ] < 0 & own[3, ] > 0), mean(own[3, ] - own[2, ]))
    print_row(c("vgpr_treatment", "bart_on_pscore")[k], signif(figures, 2))
  }
}

# Two columns confound, and the effect varies with one of them and with the subgroup.
confounded <- function(n, family) {
  data <- data.frame(x = matrix(runif(6 * n), n), kind = factor(sample(c("p", "q", "r"), n, TRUE)))
  data$treated <- rbinom(n, 1, plogis(1.2 * sin(5 * data$x.1) + 2 * (data$x.2 - 0.5) + 0.5 * (data$kind == "q")))
  control <- sin(5 * data$x.1) + data$x.2 - 0.8
  gain <- 0.2 + data$x.2 + 0.5 * (data$kind == "r")
  inverse <- if (family == "binomial") plogis else identity
  mean <- inverse(control + gain * data$treated)
  data$y <- if (family == "binomial") rbinom(n, 1, mean) else rnorm(n, mean)
  list(data = data, effects = inverse(control + gain) - inverse(control))
}

subgroups <- function() {
  print_header("family", "rows", "subgroups' intervals cover", "rows' intervals cover", "without `by`: average", "rows")
  for (n in c(400, 2000)) for (family in c("gaussian", "binomial")) {
    set.seed(1)
    covered <- replicate(draws, {
      drawn <- confounded(n, family)
      covers <- function(by) {
        found <- quiet_treatment(y ~ ., drawn$data, "treated", by = by, family = family)
        truth <- tapply(drawn$effects, if (length(by)) drawn$data[[by]] else rep(1, n), mean)
        rows <- predict(found, drawn$data[1:100, ], interval = "confidence")
        c(
          mean(found$conf.low < truth & truth < found$conf.high),
          mean(rows[, "lwr"] < drawn$effects[1:100] & drawn$effects[1:100] < rows[, "upr"])
        )
      }
      c(covers("kind"), covers(NULL))
    })
    print_row(family, n, sprintf("%.2f", rowMeans(covered)))
  }
}

randomised <- function() {
  print_header("rows", "fits that are adjusted", "variance of the coefficient, over that without")
  for (n in c(60, 300)) {
    set.seed(1)
    runs <- replicate(draws, {
      data <- data.frame(x = matrix(runif(10 * n), n), treated = rbinom(n, 1, 0.5))
      data$y <- sin(5 * data$x.1) + data$x.2 + rnorm(n)
      seed <- sample(1e6, 1)
      fit_with <- function(adjust) {
        set.seed(seed)
        vgpr_fit(y ~ . - treated, data, X = ~treated, control = vgpr_control(adjust = adjust))
      }
      fit <- fit_with(TRUE)
      is_adjusted <- length(fit$adjustment$treated$confounders) > 0
      plain <- if (is_adjusted) fit_with(FALSE) else fit
      c(is_adjusted, fit$sebeta[["treated"]]^2, plain$sebeta[["treated"]]^2)
    })
    print_row(n, sprintf("%.3f", c(mean(runs[1, ]), mean(runs[2, ]) / mean(runs[3, ]))))
  }
}

times <- function() {
  print_header("rows", "candidates", "family", "seconds without `X`", "with a confounded column, over that")
  for (size in list(c(200, 10), c(3000, 20), c(3000, 1000), c(1e5, 20))) for (family in c("gaussian", "binomial")) {
    set.seed(1)
    x <- matrix(runif(prod(size)), size[1])
    treated <- rbinom(size[1], 1, plogis(3 * (x[, 1] + x[, 3] - 1)))
    link <- sin(5 * x[, 1]) + 2 * x[, 2] - 1
    y <- if (family == "binomial") rbinom(size[1], 1, plogis(link)) else rnorm(size[1], link)
    without <- seconds(vgpr_fit(y, x, family = family), 2)
    adjusted <- seconds(vgpr_fit(y, x, cbind(1, treated), family = family), 2)
    print_row(size, family, round(c(without, adjusted / without), 2))
  }
}

run_parts(list(acic = acic, subgroups = subgroups, randomised = randomised, times = times))
