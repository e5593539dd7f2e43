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
