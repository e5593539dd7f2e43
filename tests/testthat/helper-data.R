# Small problems. In toy() the response depends on columns 2 and 5.

uniform <- function(n, d) matrix(runif(n * d), n, d, dimnames = list(NULL, paste0("x", seq_len(d))))

toy <- function(n = 150, d = 6, seed = 1, noise = 0.1) {
  set.seed(seed)
  locs <- uniform(n, d)
  y <- sin(5 * locs[, 2]) + 4 * (locs[, 5] - 0.5)^2 + rnorm(n, sd = noise)
  list(y = y, locs = locs, frame = data.frame(y = y, locs))
}

seeded <- function(code, seed = 1) {
  set.seed(seed)
  code
}

# The core's `Budget`, which sets the sizes that choose among the solvers.
budget_of <- function(rows, anchors, matrix_bytes) {
  blocking <- list(rows = rows, anchors = anchors, few_levels = 20, shares_levels = TRUE)
  list(blocking = blocking, matrix_bytes = matrix_bytes)
}

# A fit with a budget draws no models. Those come after the selection, and would take most of the time.
chosen <- function(..., control = vgpr_control()) {
  control$budget <- budget_of(256, 100, 0)
  unname(seeded(vgpr_fit(..., control = control))$selected)
}

relative_rmse <- function(predicted, y) sqrt(mean((predicted - y)^2) / var(y))

expect_refusal <- function(code, ...) {
  error <- expect_error(code, class = "vgpr_error")
  for (part in c(...)) expect_match(conditionMessage(error), part, fixed = TRUE)
}

# For what is too slow, or starts too many processes, for CRAN.
skip_unless_thorough <- function(...) {
  skip_on_cran()
  for (package in c(...)) skip_if_not_installed(package)
}

# The longest simulations run only on request, so that the other checks end within half an hour on two cores.
runs_long_tests <- function() Sys.getenv("VGPR_LONG_TESTS") == "true"
skip_unless_long <- function(...) {
  skip_if_not(runs_long_tests(), "VGPR_LONG_TESTS is not true")
  skip_unless_thorough(...)
}

# Depends on `a` and `b`.
wave <- function(n = 200, sd = 0.1) {
  data <- data.frame(a = runif(n, 0, 10), b = runif(n), c = runif(n))
  data$y <- sin(data$a) + 2 * data$b + rnorm(n, sd = sd)
  data
}

quiet_fit <- function(...) suppressMessages(vgpr_fit(...))

is_covered <- function(fit, new, ...) {
  band <- predict(fit, new, interval = "prediction", ...)
  band[, "lwr"] <= new$y & new$y <= band[, "upr"]
}

error_of <- function(fit, new) sqrt(mean((predict(fit, new) - new$y)^2))

expect_near <- function(value, target, within) expect_lte(max(abs(value - target)), within)

# For each family, responses to a linear predictor.
responses <- list(
  gaussian = function(eta) eta + rnorm(length(eta), sd = 0.4),
  binomial = function(eta) rbinom(length(eta), 1, plogis(2 * eta)),
  multinomial = function(eta) factor(max.col(cbind(0, 2 * eta, -2 * eta) - log(rexp(3 * length(eta))))),
  poisson = function(eta) rpois(length(eta), exp(1 + eta / 2)),
  negbin = function(eta) rnbinom(length(eta), 5, mu = exp(1 + eta)),
  Gamma = function(eta) rgamma(length(eta), 4, 4 / exp(eta)),
  ordinal = function(eta) cut(2 * eta + rlogis(length(eta)), c(-Inf, -2, 0, 1, Inf), ordered_result = TRUE)
)
if (requireNamespace("survival", quietly = TRUE)) {
  responses$survival <- function(eta) {
    times <- ceiling(8 * rexp(length(eta), exp(eta)))
    survival::Surv(pmin(times, 20), times <= 20)
  }
}
