# The rules of the families whose response is a class: binomial, multinomial and ordinal. Each *_rules() function
# returns only the rules that differ from the defaults, which family.R lists and explains.
#
# A binomial response is coded 0 and 1, or is a proportion, and its mean is the probability of the second class. The
# other families code their classes from 1, and their mean has a column for each class. For ordered classes, the
# probability of class k or a lower one is plogis(thresholds[k] - link).

# Returns the rules that all three families share, joined or replaced by the named rules in `...`.
class_rules <- function(...) {
  shared <- list(
    has_classes = TRUE,
    types = c("class", "prob"),
    fold_classes = round,
    losses = class_losses,
    misfit = class_misfit,
    check = function(y, weights, name) check_variety(y, weights, name, what = "class"),
    score_words = function(fit, score) deviance_words("log loss", score$deviance / 2, score),
    diagnostics = plot_class_diagnostics
  )
  replace(shared, ...names(), list(...))
}

binomial_rules <- function() {
  class_rules(
    read = read_proportions,
    check = check_proportions,
    # The weights of proportions are their numbers of trials, and those of 0s and 1s count rows.
    weights_count_rows = Negate(has_trials),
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
    unexplained_variance = unexplained_of_chances,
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

# This is the rule `unexplained_variance` of a binomial response. Importances are computed without the offset, but the
# responses vary with it. So what the predictions with the offset leave unexplained is multiplied by the ratio of the
# binomial variances without the offset and with it.
unexplained_of_chances <- function(fit, at, means, counts) {
  of_responses <- weighted_variance(fit$y, counts)
  if (is.null(fit$offset)) return(of_responses - explained_variance(means))
  fitted <- explained_means(fit, some_rows(population_rows(fit), at))
  (of_responses - explained_variance(fitted)) * mean(means * (1 - means)) / max(mean(fitted * (1 - fitted)), 1e-300)
}

# Returns whether the responses are proportions of several trials, which shows in a value strictly between 0 and 1.
has_trials <- function(object) any(object$y > 0 & object$y < 1)

# Returns a title such as "P(outcome = yes)" for a binomial response that is called `name`.
chance_title <- function(fit, name) paste0("P(", name, " = ", shortened(fit$family$levels[2], 20), ")")

# This is the rule `read` of a binomial response that is numeric or logical. A matrix of successes and failures becomes
# proportions `y` with their numbers of `trials`.
read_proportions <- function(y, family, name, rows) {
  family$levels <- if (is.logical(y)) c("FALSE", "TRUE") else c("0", "1")
  if (NCOL(y) != 2 || !is.numeric(y)) return(read_numbers(y, family, name, rows))
  counts <- read_numbers(y, family, name, rows, unname(y[rows, , drop = FALSE]), check_counts)$y
  list(y = counts[, 1] / pmax(rowSums(counts), 1), trials = rowSums(counts), family = family)
}

# This is the binomial rule `check`. It also warns of a proportion that is no whole number of successes.
check_proportions <- function(y, weights, name) {
  successes <- y * (weights %||% 1)
  if (any(y > 0 & y < 1 & abs(successes - round(successes)) > 1e-3)) {
    warn(
      "The response `", name, "` has proportions that are no whole number of successes. Give the trials as `weights`."
    )
  }
  check_variety(y, weights, name, what = "class")
}

# Returns the rules that the multinomial and the ordinal family share, with the named rules in `...`.
several_class_rules <- function(object, ...) {
  class_rules(
    read = read_classes,
    columns = length(object$family$levels),
    decode = as_classes,
    read_added = read_added_classes,
    has_prediction_intervals = function(fit) FALSE,
    stats_family = bare_family,
    deviances = function(fit, y, mu, weights = 1) -2 * weights * log(pmax(mu[cbind(seq_along(y), y)], 1e-300)),
    response_title = function(fit, name) "Probability",
    ...
  )
}

multinomial_rules <- function(object) {
  several_class_rules(
    object,
    functions = length(object$family$levels),
    direction_title = NULL,
    refusals = list(
      offset = "`offset` cannot be used with the multinomial family, where it would cancel. Leave it out.",
      bars = paste(
        "Bar terms cannot be used with the multinomial family, and neither can `by` in gp().",
        "Use vgpr_control(groups = ), or `family = \"ordinal\"`."
      )
    ),
    # The core numbers the classes from 0.
    outcomes = function(problem) list(y = problem$y - 1, weights = problem$weights),
    # The variances of the classes' indicators sum to 1 - sum(p^2), where p holds the classes' shares of the rows.
    unexplained_variance = function(fit, at, means, counts) {
      1 - sum((rowsum(counts, fit$y) / sum(counts))^2) - explained_variance(means)
    },
    words = function(fit) paste("multinomial,", length(fit$family$levels), "classes"),
    link_title = function(fit, name) "the score of each class"
  )
}

ordinal_rules <- function(object) {
  levels <- object$family$levels
  several_class_rules(
    object,
    types = c("class", "prob", "cumulative"),
    outcomes = class_spans,
    baseline_field = "thresholds",
    # Only this family has the next rule, which names each threshold after the two classes that it divides.
    baseline_names = paste0(levels[-length(levels)], "|", levels[-1]),
    refusals = intercept_refusal("ordinal"),
    # The latent response is the linear predictor plus standard logistic noise, whose variance is pi^2 / 3.
    importance_type = "link",
    unexplained_variance = function(...) pi^2 / 3,
    words = function(fit) {
      paste0("ordinal, ", length(levels), " classes from \"", levels[1], "\" to \"", levels[length(levels)], "\"")
    },
    link_title = function(fit, name) paste("the log odds of a higher", name)
  )
}

# Returns the rule `refusals` of the family `name`, whose thresholds or baseline hazard need an intercept in `X`.
intercept_refusal <- function(name) {
  list(no_intercept = paste0("`X` has no intercept, which the ", name, " family needs beside its baseline. Add one."))
}

# This is the ordinal rule `outcomes`. The core treats an ordered class like a censored time, known to lie between two
# thresholds. `spans` has a column for each row of the data: a time of entry, which is always -Inf, and the numbers of
# the thresholds below and above the class. Thresholds are numbered from 0, the outer ends are infinite, and `knots` is
# the number of thresholds.
class_spans <- function(problem) {
  ends <- c(-Inf, seq_along(problem$family$levels[-1]) - 1, Inf)
  list(
    spans = rbind(-Inf, ends[problem$y], ends[problem$y + 1]), knots = length(ends) - 2, weights = problem$weights,
    offset = problem$offset
  )
}

# Returns the factor of the fit's classes that have these `codes`, counted from 1. It is ordered for an ordinal fit.
as_classes <- function(fit, codes) {
  factor(fit$family$levels[codes], fit$family$levels, ordered = length(fit$thresholds) > 0)
}

# This is the rule `read_added` for class labels. It returns `added` with the codes of `y[rows]`, where the first class
# has the code `first`.
read_added_classes <- function(fit, added, y, rows, first = 1) {
  codes <- match_levels(y[rows], fit$family$levels)
  if (anyNA(codes)) {
    abort("`y` has the class ", listed(y[rows][is.na(codes)], "\""), ", which the fit lacks. Fit again.")
  }
  c(added, list(y = codes - 1 + first))
}
