# Figure 9: by Monte Carlo, the ratio that must stay under its threshold for the gradient to rank covariates.

cells <- function() settings_grid(distribution = c("uniform", "normal"), n = sized(1e6, 1e4), seed = 1)

run <- function(cell) {
  x <- matrix(if (cell$distribution == "uniform") runif(3 * cell$n, -0.5, 0.5) else rnorm(3 * cell$n), ncol = 3)
  a <- (x[, 1] - x[, 2])^2
  b <- (x[, 1] - x[, 3])^2
  squared <- seq(0.5, 10, 0.5)^2
  ratio <- vapply(squared, function(s) cov(a, exp(-s * b)) / cov(a, exp(-s * a)), 1)
  data.frame(squared_relevance = squared, ratio, threshold = cov(a, b) / var(a))
}
