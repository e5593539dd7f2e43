# The families whose response is a class. See family_rules().
#
# Two classes are coded 0 and 1, and their mean is the chance of the second. More are coded from 1, and their mean has
# a column for each. For ordered ones, the chance of class k or a lower one is plogis(thresholds[k] - link).

# The rules that these families share, with a family's own.
class_rules <- function(...) {
  shared <- list(
    has_classes = TRUE, types = c("class", "prob"), fold_classes = round, losses = class_losses, misfit = class_misfit,
    check = function(y, weights, name) check_variety(y, weights, name, what = "class"),
    score_words = function(fit, score) deviance_words("log loss", score$deviance / 2, score),
    diagnostics = plot_class_diagnostics
  )
  replace(shared, ...names(), list(...))
}

binomial_rules <- function() {
  class_rules(
    read = read_proportions, check = check_proportions, weights_count_rows = Negate(has_trials),
    check_support = function(values, refuse) {
      refuse(values < 0 | values > 1, "0 or 1, proportions with `weights`, or cbind(successes, failures)")
    },
    decode = function(fit, y) if (identical(fit$family$levels, c("0", "1"))) y else as_classes(fit, y + 1),
    read_added = function(fit, added, y, rows) {
      if (is.numeric(y) || is.logical(y)) return(read_added_numbers(fit, added, y, rows))
      read_added_classes(fit, added, y, rows, first = 0)
    },
    has_prediction_intervals = function(fit) !is.null(fit$weights),
    deviances = function(fit, y, mu, weights = 1) glm_deviances(fit, y, pmin(pmax(mu, 1e-15), 1 - 1e-15), weights),
    stats_family = function(fit) binomial(fit$family$link),
    unexplained_variance = function(fit, at, explained, weights) weighted_variance(fit$y, weights) - explained,
    misfit = function(fit, ...) {
      if (has_trials(fit)) quantile_misfit(fit, ..., tolerated = 0.3) else class_misfit(fit, ...)
    },
    words = function(fit) {
      event <- if (has_trials(fit)) "a success" else dQuote(fit$family$levels[2], FALSE)
      paste0("binomial, ", fit$family$link, " link; the probability of ", event)
    },
    score_words = function(fit, score) {
      if (has_trials(fit)) return(deviance_words("deviance per trial", score$deviance, score))
      class_rules()$score_words(fit, score)
    },
    response_title = chance_title,
    link_title = function(fit, name) paste("the", fit$family$link, "of", chance_title(fit, name))
  )
}

# Whether each row is a proportion of several trials.
has_trials <- function(object) any(object$y > 0 & object$y < 1)

chance_title <- function(fit, name) paste0("P(", name, " = ", shortened(fit$family$levels[2], 20), ")")

read_proportions <- function(y, family, name, rows) {
  family$levels <- if (is.logical(y)) c("FALSE", "TRUE") else c("0", "1")
  if (NCOL(y) != 2 || !is.numeric(y)) return(read_numbers(y, family, name, rows))
  counts <- read_numbers(y, family, name, rows, unname(y[rows, , drop = FALSE]), check_counts)$y
  list(y = counts[, 1] / pmax(rowSums(counts), 1), trials = rowSums(counts), family = family)
}

check_proportions <- function(y, weights, name) {
  successes <- y * (weights %||% 1)
  if (any(y > 0 & y < 1 & abs(successes - round(successes)) > 1e-3)) {
    warn(
      "The response `", name, "` has proportions that are no whole number of successes. Give the trials as `weights`."
    )
  }
  check_variety(y, weights, name, what = "class")
}

several_class_rules <- function(object, ...) {
  class_rules(
    read = read_classes, columns = length(object$family$levels), decode = as_classes, read_added = read_added_classes,
    has_prediction_intervals = function(fit) FALSE, stats_family = bare_family,
    deviances = function(fit, y, mu, weights = 1) -2 * weights * log(pmax(mu[cbind(seq_along(y), y)], 1e-300)),
    response_title = function(fit, name) "Probability", ...
  )
}

multinomial_rules <- function(object) {
  several_class_rules(
    object, functions = length(object$family$levels), direction_title = NULL,
    refusals = list(
      offset = "`offset` cannot be used with the multinomial family, where it would cancel. Leave it out.",
      bars = paste(
        "Bar terms cannot be used with the multinomial family, and neither can `by` in gp().",
        "Use vgpr_control(groups = ), or `family = \"ordinal\"`."
      )
    ),
    outcomes = function(problem) list(y = problem$y - 1, weights = problem$weights),
    unexplained_variance = function(fit, at, explained, weights) {
      1 - sum((rowsum(weights, fit$y) / sum(weights))^2) - explained
    },
    words = function(fit) paste("multinomial,", length(fit$family$levels), "classes"),
    link_title = function(fit, name) "the score of each class"
  )
}

ordinal_rules <- function(object) {
  levels <- object$family$levels
  several_class_rules(
    object, types = c("class", "prob", "cumulative"), outcomes = class_spans, baseline_field = "thresholds",
    baseline_names = paste0(levels[-length(levels)], "|", levels[-1]), refusals = intercept_refusal("ordinal"),
    importance_type = "link", unexplained_variance = function(...) pi^2 / 3,
    words = function(fit) {
      paste0("ordinal, ", length(levels), " classes from \"", levels[1], "\" to \"", levels[length(levels)], "\"")
    },
    link_title = function(fit, name) paste("the log odds of a higher", name)
  )
}

intercept_refusal <- function(name) {
  list(no_intercept = paste0("`X` has no intercept, which the ", name, " family needs beside its baseline. Add one."))
}

# Each row's span among the thresholds, as the core takes it.
class_spans <- function(problem) {
  ends <- c(-Inf, seq_along(problem$family$levels[-1]) - 1, Inf)
  list(
    spans = rbind(-Inf, ends[problem$y], ends[problem$y + 1]), knots = length(ends) - 2, weights = problem$weights,
    offset = problem$offset
  )
}

as_classes <- function(fit, codes) {
  factor(fit$family$levels[codes], fit$family$levels, ordered = length(fit$thresholds) > 0)
}

read_added_classes <- function(fit, added, y, rows, first = 1) {
  codes <- match_levels(y[rows], fit$family$levels)
  if (anyNA(codes)) {
    abort("`y` has the class ", listed(y[rows][is.na(codes)], "\""), ", which the fit lacks. Fit again.")
  }
  c(added, list(y = codes - 1 + first))
}
