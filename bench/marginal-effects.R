# The coverage of marginaleffects' intervals, for docs/accuracy.md:  Rscript bench/marginal-effects.R

source("bench/common.R")

covered <- function(family, seed) {
  set.seed(seed)
  data <- data.frame(a = runif(200), b = rnorm(200), kind = factor(sample(c("u", "v"), 200, TRUE)))
  mean_at <- function(rows) {
    link <- with(rows, 1.5 * sin(5 * a) + b + 1.5 * (kind == "v"))
    if (family == "gaussian") link else exp(link / 2)
  }
  data$y <- if (family == "gaussian") mean_at(data) + rnorm(200, sd = 0.5) else rpois(200, mean_at(data))
  fit <- suppressMessages(vgpr_fit(y ~ ., data, family = family))
  change <- function(name, from, to) mean(mean_at(replace(data, name, to)) - mean_at(replace(data, name, from)))
  slope <- function(name) change(name, data[name] - 1e-5, data[name] + 1e-5) / 2e-5
  truth <- c(a = slope("a"), b = slope("b"), kind = change("kind", "u", "v"))
  found <- marginaleffects::avg_slopes(fit, newdata = data)
  found <- found[match(names(truth), found$term), ]
  found$conf.low < truth & truth < found$conf.high
}

if (installed("marginaleffects")) {
  print_header("coverage of 95% intervals, of 30 draws", "slope of a curve", "slope of a line", "contrast")
  for (family in c("gaussian", "poisson")) {
    print_row(family, rowSums(vapply(1:30, covered, logical(3), family = family)))
  }
}
