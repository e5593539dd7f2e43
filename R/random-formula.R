# lme4's bar terms as a formula writes them. Each becomes a `name`, the expressions of its grouping `factors`, and the
# `side` that lists its effects.

is_bar <- function(side) is_call_to(side, "(") && is_call_to(side[[2]], c("|", "||"))

# A formula's right `side` without its `bars`, and without its gp() terms, the `fields`.
split_bars <- function(side) {
  steps <- summands(side)
  is_own <- vapply(steps, function(step) is_bar(step$side) || is_gp(step$side), NA)
  if (!any(is_own)) return(list(side = side, bars = list(), fields = list()))
  joined <- function(left, step) call(if (step$adds) "+" else "-", left, step$side)
  terms <- remaining_terms(steps[is_own])
  bars <- do.call(c, lapply(Filter(is_bar, terms), function(term) expand_bar(term[[2]])))
  fields <- lapply(Filter(is_gp, terms), parse_gp)
  c(list(side = Reduce(joined, steps[!is_own], 1)), with_groupings_of_fields(as.list(bars), fields))
}

# The terms that some `steps` add, and do not remove again.
remaining_terms <- function(steps) {
  terms <- list()
  for (step in steps) {
    is_same <- vapply(terms, identical, NA, step$side)
    if (!step$adds && !any(is_same)) warn_of_unknown(deparse1(step$side))
    terms <- if (step$adds) c(terms, step$side) else terms[!is_same]
  }
  terms
}

# lme4 and glmmTMB wrap a bar term in the name of its covariance's structure.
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

# model.frame() would read the bar as a logical "or". That can be meant only where its right side has two values.
refuse_bars_in_mean <- function(X, data) {
  for (term in specials_in(X[[2]], c("|", "||"), environment(X))) {
    right <- evaluate_term(term[[3]], as_variables(data, term), environment(X), "data")
    if (is.numeric(term[[2]]) || is.factor(right) || length(unique(na.omit(right))) > 2) {
      abort("`X` has the bar term (", deparse1(term), "). Put it in the main formula, or in `random`.")
    }
  }
}

# The `bars` and `fields` of the matrix interface.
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

# Nesting and `||` stand for several terms.
expand_bar <- function(bar) {
  refuse <- function() {
    abort(
      "The term `", deparse1(bar), "` is not supported. Write (1 | g), (1 + x | g), (x || g), (1 | a/b) or (1 | a:b), ",
      "and join several with +."
    )
  }
  crossing <- function(side) {
    if (is_call_to(side, "(")) return(crossing(side[[2]]))
    if (is_call_to(side, ":")) return(c(crossing(side[[2]]), crossing(side[[3]])))
    if (is_call_to(side, c(formula_operators, "|")) || !is.language(side)) refuse() else list(side)
  }
  nesting <- function(side) {
    if (!is_call_to(side, "/")) return(list(crossing(side)))
    outer <- nesting(side[[2]])
    c(list(c(crossing(side[[3]]), outer[[1]])), outer)
  }
  if (any(c(".", "|", "||", "offset") %in% c(all.names(bar[[2]]), all.names(bar[[3]])))) refuse()
  parsed <- tryCatch(terms(as.formula(call("~", bar[[2]]))), error = function(error) refuse())
  slopes <- lapply(attr(parsed, "term.labels"), function(label) call("+", 0, str2lang(label)))
  if (length(slopes) + attr(parsed, "intercept") == 0) refuse()
  sides <- if (is_call_to(bar, "||") || !length(slopes)) {
    c(list(1)[attr(parsed, "intercept")], slopes)
  } else {
    list(bar[[2]])
  }
  of_factors <- function(factors) {
    name <- paste(vapply(factors, deparse1, ""), collapse = ":")
    lapply(sides, function(side) list(name = name, factors = factors, side = side))
  }
  do.call(c, lapply(nesting(bar[[3]]), of_factors))
}
