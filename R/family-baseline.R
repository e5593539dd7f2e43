# What ordered classes and censored times share: the process shifts an increasing baseline, and what is predicted is
# a `curve`, a function of the linear predictor that gives a matrix with a row for each of its values.

has_baseline <- function(object) object$family$family %in% c("ordinal", "survival")

# That of the response itself.
response_curve <- function(fit) if (has_times(fit)) mean_time_curve(fit) else class_curve(fit)

# The rows' spans among the baseline's knots, as the core takes them.
core_spans <- function(problem) if (has_times(problem)) time_spans(problem) else class_spans(problem)

# The mean and the variance of a curve over normal linear predictors.
curve_moments <- function(curve, mean, variance) {
  centre <- curve(drop(mean))
  first <- second <- 0 * centre
  nodes <- if (any(variance > 0)) seq(-4.5, 4.5, length.out = 2 * min(ceiling(4 + 3 * sqrt(max(variance))), 40) + 1)
  for (node in nodes) {
    gap <- curve(drop(mean + node * sqrt(variance))) - centre
    share <- dnorm(node) / sum(dnorm(nodes))
    first <- first + share * gap
    second <- second + share * gap^2
  }
  list(mean = centre + first, variance = pmax(second - first^2, 0))
}

# The range of a curve over each linear predictor's interval, widened to hold its `centre`. A curve whose columns
# have `own_variances` takes a linear predictor for each.
curve_bounds <- function(curve, found, level, centre) {
  own <- attr(curve, "own_variances")
  reach <- qnorm((1 + level) / 2) * sqrt(
    if (is.null(own)) drop(found$variance) else outer(drop(found$variance), own(), "+")
  )
  values <- lapply(seq(-1, 1, 0.25), function(share) curve(drop(found$mean) + share * reach))
  list(lwr = Reduce(pmin, values, centre), upr = Reduce(pmax, values, centre))
}

# The broken line through `x` and `y`, which goes on straight beyond them.
along_line <- function(x, y, at) {
  piece <- findInterval(at, x, all.inside = TRUE)
  at[] <- y[piece] + (at - x[piece]) * (diff(y) / diff(x))[piece]
  at
}

# The variance of the noise that the process competes with.
latent_noise <- function(fit) pi^2 / if (has_times(fit)) 6 else 3
