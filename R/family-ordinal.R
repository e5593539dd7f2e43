# Ordered classes: the chance of class k or a lower one is plogis(thresholds[k] - link).

is_ordinal <- function(object) object$family$family == "ordinal"

# All of a factor's levels count, so one that no row has gets a small chance.
ordered_levels <- function(y, name) {
  if (is.character(y)) {
    abort("The response `", name, "` is text, which has no order. Convert it with ordered(, levels = ).")
  }
  levels(as.factor(y))
}

class_spans <- function(problem) {
  ends <- c(-Inf, seq_along(problem$family$levels[-1]) - 1, Inf)
  list(spans = rbind(-Inf, ends[problem$y], ends[problem$y + 1]), knots = length(ends) - 2)
}

named_thresholds <- function(baseline, levels) setNames(baseline, paste0(levels[-length(levels)], "|", levels[-1]))

cumulative_curve <- function(fit) {
  ends <- setNames(c(fit$thresholds, Inf), fit$family$levels)
  function(link) {
    logits <- outer(-link, ends, "+")
    logits[] <- plogis(logits)
    logits
  }
}

class_curve <- function(fit) {
  cumulative <- cumulative_curve(fit)
  function(link) {
    chances <- cumulative(link)
    chances[, -1] <- chances[, -1] - chances[, -ncol(chances)]
    chances
  }
}

# The thresholds and the process hold each other to one scale, so a fit is slow to find how little noise there is. The
# left-out rows say, and that factor becomes the unit of the core's result.
sharpened <- function(found, training) {
  if (length(found$functions[[1]]$model$columns) == 0 || length(training$offset) || length(training$bars)) return(found)
  checks <- found$checks
  at <- seq_len(min(length(checks$rows), 2000))
  ends <- c(-Inf, found$baseline, Inf)
  y <- training$y[checks$rows[at]]
  loss <- function(log) {
    chance <- function(link) matrix(plogis(exp(log) * (ends[y + 1] - link)) - plogis(exp(log) * (ends[y] - link)))
    chances <- curve_moments(chance, checks$mean[at], checks$variance[at])$mean
    (log / 0.3)^2 / 2 - sum((if (length(checks$counts)) checks$counts[at] else 1) * log(pmax(chances, 1e-12)))
  }
  factor <- exp(optimize(loss, c(-0.5, 1.5), tol = 0.03)$minimum)
  found$units[c("scale", "transform")] <- list(factor, factor * found$units$transform)
  found$checks$variance <- factor^2 * checks$variance
  replace(found, "baseline", list(factor * found$baseline))
}
