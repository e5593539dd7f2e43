# Parses random effects in lme4's notation, such as (1 + x | g). They are called "bar terms", or `bars`. This file looks
# only at the formula, and random-terms.R then reads the terms' variables from the data.
#
# A parsed term is a list of the grouping's `name`, the expressions of its grouping `factors`, and the `side` left of
# the bar, which lists the effects that vary between groups.

is_bar <- function(side) is_call_to(side, "(") && is_call_to(side[[2]], c("|", "||"))

# Splits the right `side` of a formula into its `bars`, its gp() terms (`fields`; see gp-terms.R) and the remaining
# `side`. If any term was taken out, the remaining side starts with 1, so that it is never empty.
split_bars <- function(side) {
  steps <- summands(side)
  is_taken <- vapply(steps, function(step) is_bar(step$side) || is_gp(step$side), NA)
  if (!any(is_taken)) return(list(side = side, bars = list(), fields = list()))
  terms <- remaining_terms(steps[is_taken])
  bars <- do.call(c, lapply(Filter(is_bar, terms), function(term) expand_bar(term[[2]])))
  fields <- lapply(Filter(is_gp, terms), parse_gp)
  rest <- sum_of(c(summands(1), steps[!is_taken]))
  c(list(side = rest), with_groupings_of_fields(as.list(bars), fields))
}

# Returns the terms that some `steps` from summands() add and do not remove again. Removing an absent term gives a
# warning.
remaining_terms <- function(steps) {
  terms <- list()
  for (step in steps) {
    is_same <- vapply(terms, identical, NA, step$side)
    if (!step$adds && !any(is_same)) warn_of_unknown(deparse1(step$side))
    terms <- if (step$adds) c(terms, step$side) else terms[!is_same]
  }
  terms
}

# Stops if `side` has a bar term with a structured covariance, which lme4 and glmmTMB write as in ar1(time | g).
# `argument` names the formula in the message.
refuse_structured_bars <- function(side, scope, argument) {
  structures <- c("us", "diag", "cs", "ar1", "homdiag", "homcs", "hetar1", "toep", "ou", "exp", "gau", "mat", "rr")
  for (term in specials_in(side, structures, scope)) {
    if (length(term) > 1 && is_call_to(term[[2]], c("|", "||"))) {
      abort(
        "`", argument, "` has the term `", deparse1(term), "`, whose covariance is not supported. Write (x | g) for ",
        "correlated effects, (x || g) for independent ones, or gp(time, by = g) for a curve in each group."
      )
    }
  }
}

# Stops if the formula `X` has a bar term, which model.frame() would silently read as a logical "or". A bar is accepted
# as a true "or" only if its left side is no number, and its right side is no factor and has at most two values.
refuse_bars_in_mean <- function(X, data) {
  for (term in specials_in(X[[2]], c("|", "||"), environment(X))) {
    right <- evaluate_term(term[[3]], as_variables(data, term), environment(X), "data")
    if (is.numeric(term[[2]]) || is.factor(right) || length(unique(na.omit(right))) > 2) {
      abort("`X` has the bar term (", deparse1(term), "). Put it in the main formula, or in `random`.")
    }
  }
}

# Returns the `bars` and `fields` in `random`, a one-sided formula of only such terms. A single bar term needs no
# parentheses.
read_random <- function(random) {
  if (is.null(random)) return(list(bars = list(), fields = list()))
  side <- if (inherits(random, "formula") && length(random) == 2) random[[2]]
  parts <- split_bars(if (is_call_to(side, c("|", "||"))) call("(", side) else side)
  if (!identical(parts$side, 1)) {
    abort(
      "`random` must be a one-sided formula of bar terms or gp() terms, such as ~ (1 | school), not ",
      described(random), "."
    )
  }
  parts[c("bars", "fields")]
}

# Returns the list of parsed terms that `bar`, a call to `|` or `||`, stands for. As in lme4, (x || g) is (1 | g) + (0 +
# x | g), and (1 | a/b) is (1 | b:a) + (1 | a).
expand_bar <- function(bar) {
  if (any(c(".", "|", "||", "offset") %in% c(all.names(bar[[2]]), all.names(bar[[3]])))) refuse_bar(bar)
  sides <- effect_sides(bar)
  terms_of_grouping <- function(factors) {
    name <- paste(vapply(factors, deparse1, ""), collapse = ":")
    lapply(sides, function(side) list(name = name, factors = factors, side = side))
  }
  do.call(c, lapply(nested_groupings(bar[[3]], bar), terms_of_grouping))
}

# Returns a list with the left side of each term that `bar` stands for. Under `|` all effects are correlated, and share
# one term. Under `||` the intercept and each slope have a term of their own.
effect_sides <- function(bar) {
  parsed <- tryCatch(terms(as.formula(call("~", bar[[2]]))), error = function(error) refuse_bar(bar))
  intercept <- if (attr(parsed, "intercept") == 1) list(1)
  slopes <- lapply(attr(parsed, "term.labels"), function(label) call("+", 0, str2lang(label)))
  if (length(intercept) + length(slopes) == 0) refuse_bar(bar)
  if (is_call_to(bar, "||") || length(slopes) == 0) c(intercept, slopes) else list(bar[[2]])
}

# Returns the groupings that `side`, the right side of `bar`, stands for, from the innermost to the outermost. Each
# grouping is a list of the factors that are crossed in it.
nested_groupings <- function(side, bar) {
  if (!is_call_to(side, "/")) return(list(crossed_factors(side, bar)))
  outer <- nested_groupings(side[[2]], bar)
  innermost <- c(crossed_factors(side[[3]], bar), outer[[1]])
  c(list(innermost), outer)
}

# Returns the list of factors in `side`, a grouping of `bar` such as a:b.
crossed_factors <- function(side, bar) {
  if (is_call_to(side, "(")) return(crossed_factors(side[[2]], bar))
  if (is_call_to(side, ":")) return(c(crossed_factors(side[[2]], bar), crossed_factors(side[[3]], bar)))
  if (is_call_to(side, c(formula_operators, "|")) || !is.language(side)) refuse_bar(bar)
  list(side)
}

refuse_bar <- function(bar) {
  abort(
    "The term `", deparse1(bar), "` is not supported. Write (1 | g), (1 + x | g), (x || g), (1 | a/b) or (1 | a:b), ",
    "and join several with +."
  )
}
