# Finds the candidates that the right side of a formula lists.
#
# The result follows the rules of terms(). But terms() takes time quadratic in the number of columns that `.` stands
# for, and there may be thousands. A formula that only adds and removes single terms is therefore read directly. Any
# other goes through terms(), with `.` standing for only a few of its columns.

formula_operators <- c("+", "-", "(", ":", "*", "^", "/", "%in%")

# Reads the right `side` of a formula. Returns the candidates' expressions as `terms`, named by their labels, the
# expressions inside any offset() as `offsets`, and whether the formula has an `intercept`.
#
# `dot` names the columns that `.` stands for, and is NULL if there are no data. `taken` names the columns that other
# terms, such as groupings, have taken out of `.`. The formula may still remove those by name without a warning.
read_terms <- function(side, dot, taken = NULL) {
  steps <- summands(side)
  is_simple <- function(step) !is_call_to(step$side, c(formula_operators, "offset", "|", "||"))
  if (is.null(dot) && "." %in% unlist(lapply(steps, function(step) all.vars(step$side)))) {
    abort("`formula` has a `.` but there is no `data`. Pass a data frame.")
  }
  if (all(vapply(steps, is_simple, NA))) read_sum(steps, dot, taken) else read_by_terms(side, dot, taken)
}

# Whether `expression` is a call to a function or an operator with one of these `names`.
is_call_to <- function(expression, names) {
  is.call(expression) && is.name(expression[[1]]) && as.character(expression[[1]]) %in% names
}

# Splits a sum such as a + b - c into a list of "steps". Each step has one term as its `side`, and says whether it
# `adds` that term or removes it. R nests a long sum to the left, so a loop walks down it where recursion would
# overflow.
summands <- function(side) {
  steps <- list()
  while (is_call_to(side, c("+", "-")) && length(side) == 3) {
    steps[[length(steps) + 1]] <- list(adds = is_call_to(side, "+"), side = side[[3]])
    side <- side[[2]]
  }
  rev(c(steps, list(list(adds = TRUE, side = side))))
}

# Joins `steps` into one expression, and so undoes summands(). If there is no step, or the first step removes its term,
# the expression starts with 1.
sum_of <- function(steps) {
  joined <- function(left, step) call(if (step$adds) "+" else "-", left, step$side)
  if (length(steps) && steps[[1]]$adds) Reduce(joined, steps[-1], steps[[1]]$side) else Reduce(joined, steps, 1)
}

# Returns a list of `terms` named by their labels and without repeats, with `.` replaced by the columns named in `dot`.
labelled_terms <- function(terms, dot) {
  label <- function(term) if (is.name(term)) as.character(term) else deparse1(term)
  expand <- function(term) {
    if (identical(term, quote(.))) setNames(lapply(dot, as.name), dot) else setNames(list(term), label(term))
  }
  terms <- do.call(c, lapply(unname(terms), expand)) %||% list()
  terms[!duplicated(names(terms))]
}

# read_terms() for a formula whose `steps` only add and remove single terms.
read_sum <- function(steps, dot, taken) {
  intercept <- TRUE
  parts <- list()
  for (step in steps) {
    if (is.numeric(step$side)) {
      # + 1 and - 0 give an intercept, while + 0 and - 1 remove it.
      intercept <- (step$side != 0) == step$adds
    } else if (step$adds) {
      parts[[length(parts) + 1]] <- labelled_terms(list(step$side), dot)
    } else {
      terms <- do.call(c, parts)
      unwanted <- names(labelled_terms(list(step$side), dot))
      if (!identical(step$side, quote(.))) warn_of_unknown(setdiff(unwanted, c(names(terms), taken)))
      parts <- list(terms[!names(terms) %in% unwanted])
    }
  }
  terms <- do.call(c, parts) %||% list()
  list(terms = terms[!duplicated(names(terms))], offsets = list(), intercept = intercept)
}

warn_of_unknown <- function(unknown) {
  if (length(unknown)) {
    warn("`formula` removes ", listed(unknown), ", which is not among its terms. Check the spelling.")
  }
}

# read_terms() for any other formula. The columns that the formula mentions only through `.` are all treated alike. So
# terms() is shown just four of them, and all are candidates if any of those four is.
read_by_terms <- function(side, dot, taken) {
  only_in_dot <- setdiff(dot, all.vars(side))
  shown <- setdiff(dot, only_in_dot[-seq_len(4)])
  terms_of_side <- function(...) {
    tryCatch(terms(as.formula(call("~", side)), ...), error = function(error) {
      abort("`formula` cannot be read: ", conditionMessage(error), ". See ?formula.")
    })
  }
  # The first reading leaves `.` unexpanded, and gives the order of the variables. The second says which are used.
  mentioned <- as.list(attr(terms_of_side(allowDotAsName = TRUE), "variables"))[-1]
  dummy_data <- list2DF(setNames(as.list(seq_along(shown)), shown))
  parsed <- terms_of_side(data = dummy_data, allowDotAsName = length(shown) == 0)
  variables <- as.list(attr(parsed, "variables"))[-1]
  factors <- attr(parsed, "factors")
  used <- labelled_terms(if (length(factors)) variables[rowSums(factors) > 0], character())

  bars <- Filter(function(term) is_call_to(term, c("|", "||")), used)
  if (length(bars)) {
    abort("`formula` has `", names(bars)[1], "` where it is not supported. Add a bar term by itself, as + (1 | group).")
  }
  interactions <- attr(parsed, "term.labels")[attr(parsed, "order") > 1]
  if (length(interactions)) {
    inform("The kernel already covers interactions, so `", interactions[1], "` adds only its variables.")
  }
  all_terms <- labelled_terms(mentioned, dot)
  if (length(dot)) warn_of_unknown(setdiff(names(Filter(is.name, all_terms)), c(dot, taken, names(used))))

  uses_dot <- any(only_in_dot %in% names(used))
  list(
    terms = all_terms[names(all_terms) %in% c(names(used), if (uses_dot) only_in_dot)],
    offsets = lapply(variables[attr(parsed, "offset")], `[[`, 2),
    intercept = attr(parsed, "intercept") == 1
  )
}
