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

chosen <- function(...) unname(seeded(vgpr_fit(...))$selected)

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
