# Every question, against one dense posterior (helper-posterior.R), over families, solvers, groups and linear means.

bar_terms <- list(
  none = character(), few = c(few = "(1 | few)"), many = c(many = "(1 + z | many)"),
  crossed = c(many = "(1 | many)", few = "(1 | few)")
)

# The budgets that take 300 rows to each solver, and the error that each may have, in the posterior's own sd.
solvers <- list(
  exact = list(budget = budget_of(300, 0, 0), mean = 1e-4, sd = 1e-4, draws = 0.1),
  blocks = list(budget = budget_of(60, 100, 0), mean = 0.25, sd = 0.1, draws = 0.2),
  # So few anchors leave the mean to the iteration, but cannot carry a covariance from block to block.
  iterative = list(budget = budget_of(60, 6, 1e9), mean = 0.25, sd = 0.35, draws = Inf),
  neighbours = list(budget = budget_of(60, 100, 0), m = 150, mean = 0.6, sd = 0.35, draws = 0.4)
)

posterior_rows <- function(n) {
  rows <- data.frame(a = runif(n), b = runif(n), z = rnorm(n), o = runif(n, -0.3, 0.3), w = sample(3, n, TRUE))
  cbind(rows, few = rep_len(1:5, n), many = (seq_len(n) - 1) %/% 5 %% 60)
}

posterior_case <- function(family, solver, groups, extra) {
  data <- posterior_rows(340)
  effects <- list(few = c(-0.8, 0.1, 0.7, -0.3, 0.4)[data$few], many = rnorm(60, sd = 0.6)[data$many + 1])
  eta <- with(data, sin(6 * a) + b + (extra == "X") * 0.4 * z + (extra == "offset") * o)
  data$y <- responses[[family]](Reduce(`+`, effects[names(bar_terms[[groups]])], eta - 0.5))
  control <- vgpr_control(warp = FALSE, additive = FALSE, background = FALSE, varying_noise = FALSE, robust = FALSE)
  control$budget <- solvers[[solver]]$budget
  training <- data[1:300, ]
  fit <- quiet_fit(
    reformulate(c("a", "b", bar_terms[[groups]], if (extra == "offset") "offset(o)"), "y"), training,
    X = if (extra == "X") ~z, weights = if (extra == "weights") training$w, family = family, select = FALSE,
    m = solvers[[solver]][["m"]], control = control
  )
  list(fit = fit, data = training, new = data[301:340, ], groupings = names(bar_terms[[groups]]))
}

# A belief's errors, in the sd of the `expected` one: the root mean square of those of the means, and of the sds.
expect_belief <- function(mean, sd, expected, within, label) {
  expected_sd <- sqrt(expected$variance %||% diag(expected$covariance))
  expect_lt(sqrt(mean(((mean - expected$mean) / expected_sd)^2)), within$mean, paste(label, "mean"))
  if (length(sd)) expect_lt(sqrt(mean((sd / expected_sd - 1)^2)), within$sd, paste(label, "sd"))
}

expect_predictions <- function(fit, data, case, within, label) {
  k <- family_rules(fit)$functions
  reference <- reference_posterior(fit, data, case$groupings, k)
  link <- function(rows, ...) {
    found <- predict(fit, rows, type = "link", se.fit = TRUE, ...)
    list(as.matrix(found$fit)[, k], as.matrix(found$se.fit)[, k])
  }
  check <- function(found, expected, what) expect_belief(found[[1]], found[[2]], expected, within, paste(label, what))
  check(link(case$new), reference$at(case$new), "new rows")
  own <- seq(to = length(fit$betahat), length.out = ncol(fit$X))
  # The coefficients share the errors of a baseline and of a sandwich.
  is_plain <- is.null(family_rules(fit)$baseline_field) && !(family_name(fit) == "binomial" && length(fit$weights))
  check(list(fit$betahat[own], if (is_plain) fit$sebeta[own]), reference$beta, "beta")
  if (length(case$groupings)) {
    check(link(case$new, re.form = NA), reference$at(case$new, NULL), "new groups")
    effects <- ranef(fit)[[1]]
    levels <- setNames(data.frame(as.numeric(rownames(effects)), 0), c(case$groupings[1], "z"))
    check(list(effects[, 1], attr(effects, "condsd")[, 1]), reference$effects(levels), "ranef")
  }
  reference
}

# A row's site must give its cavity the mean that its response does.
expect_sites <- function(fit, reference, label) {
  cavities <- reference$left_out()
  # No two rows are alike, so weights are shares of the mean.
  counts <- (if (family_rules(fit)$weights_count_rows(fit)) fit$weights) %||% rep(1, nobs(fit))
  counts <- counts / unit_weight(fit, counts)
  gaps <- vapply(1:40, function(i) {
    eta <- cavities$mean[i] + sqrt(cavities$variance[i]) * seq(-6, 6, 0.05)
    cavity <- dnorm(eta, cavities$mean[i], sqrt(cavities$variance[i]), log = TRUE)
    site <- dnorm(eta, reference$values[i], sqrt(reference$noise[i]), log = TRUE)
    mean_under <- function(logs) weighted.mean(eta, exp(logs - max(logs)))
    tilted <- cavity + site * (1 - 1 / counts[i]) + reference_density(fit, i, eta)
    (mean_under(tilted) - mean_under(cavity + site)) / sqrt(cavities$variance[i])
  }, 1)
  expect_lt(sqrt(mean(gaps^2)), 0.05, paste(label, "sites"))
}

expect_joint_answers <- function(fit, case, reference, within, label) {
  k <- family_rules(fit)$functions
  # The contrast of two rows has the covariance of draws that are made apart.
  drawn <- function(row) {
    rows <- new_rows(fit, case$new[row, ], list(bars = fit$bars))
    joint_draws(fit, rows, forecast(fit, rows), list(type = "link"), 1000)[k, 1, ]
  }
  contrast <- drawn(1) - drawn(2)
  expected <- reference$at(case$new[1:2, ])$covariance
  if (within$draws < Inf) {
    expect_lt(abs(sd(contrast) / sqrt(sum(expected * c(1, -1, -1, 1))) - 1), within$draws, paste(label, "draws"))
  }
  found <- forecast_left_out(fit)
  expect_belief(found$mean[, k], sqrt(found$variance[, k]), reference$left_out(), within, paste(label, "left out"))
  # Contributions and slopes are functionals of the same mean.
  terms <- predict(fit, case$new[1:2, ], type = "terms")
  totals <- if (k == 1) rowSums(terms) else rowSums(terms[, , k])
  expect_belief(totals + attr(terms, "constant")[k], NULL, reference$at(case$new[1:2, ]), within_few(within), label)
  curve <- vgpr_effects(fit, "a")
  middle <- curve[curve$value == curve$value[12], ]
  moved <- transform(case$data, a = middle$value[1])
  if (length(case$groupings) == 0) {
    predicted <- as.matrix(predict(fit, moved))
    average <- apply(predicted, 2, weighted.mean, fit$weights %||% rep(1, nrow(moved)))
    gaps <- abs(middle$fit - average) / (middle$upr - middle$lwr)
    expect_lt(max(gaps), 0.01 + within$mean / 2, paste(label, "effects"))
  }
  if (is_gaussian(fit)) {
    shares <- (fit$weights %||% rep(1, nrow(moved))) / sum(fit$weights %||% nrow(moved))
    all <- reference$population(moved)
    expected <- list(mean = sum(shares * all$mean), covariance = shares %*% all$covariance %*% shares)
    error <- (middle$upr - middle$fit) / qnorm(0.975)
    expect_belief(middle$fit, error, expected, within_few(within), paste(label, "band"))
  }
}

# One or two values may be off by twice the root mean square.
within_few <- function(within) list(mean = 2 * within$mean + 0.05, sd = 2 * within$sd + 0.05)

# Each family meets each solver with each kind of groups, and the linear means take turns.
cells <- expand.grid(
  groups = names(bar_terms), solver = names(solvers), family = names(responses), stringsAsFactors = FALSE
)
cells$extra <- c("X", "offset", "weights")[seq_len(nrow(cells)) %% 3 + 1]
cells <- cells[cells$family != "multinomial" | cells$groups == "none", ]
cells$extra[cells$family == "multinomial" & cells$extra == "offset"] <- "X"

for (family in unique(cells$family)) {
  test_that(paste("every answer of a", family, "fit comes from the posterior of its parameters"), {
    skip_unless_thorough()
    for (at in which(cells$family == family)) {
      label <- paste(cells[at, ], collapse = " ")
      within <- solvers[[cells$solver[at]]]
      case <- seeded(do.call(posterior_case, cells[at, ]), at)
      fit <- without_sandwich(case$fit)
      fit$loo$stretch[] <- 1
      reference <- expect_predictions(fit, case$data, case, within, label)
      if (family == "gaussian") {
        expect_equal(reference$values, fit$y, label = label)
      } else if (family != "multinomial") {
        expect_sites(fit, reference, label)
      }
      expect_joint_answers(fit, case, reference, within, label)
      added <- case$new[1:20, ]
      more <- without_sandwich(vgpr_add(fit, added, weights = if (length(fit$weights)) added$w))
      expect_predictions(more, rbind(case$data, added), case, within, paste(label, "added"))
    }
  })
}
