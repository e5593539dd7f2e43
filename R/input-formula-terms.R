# What a formula's right side lists. terms() decides, but never sees all of a wide `.`, on which it is
# quadratic.

formula_operators <- c("+", "-", "(", ":", "*", "^", "/", "%in%")

# The candidate `terms`, named by their labels, the `offsets` and the `intercept`. `dot` names what `.`
# stands for, and is NULL without data; the columns `taken` from it may still be removed by name.
read_terms <- function(side, dot, taken = NULL) {
  steps <- summands(side)
  is_simple <- function(step) !is_call_to(step$side, c(formula_operators, "offset", "|", "||"))
  if (is.null(dot) && "." %in% unlist(lapply(steps, function(step) all.vars(step$side)))) {
    abort("`formula` has a `.` but there is no `data`. Pass a data frame.")
  }
  if (all(vapply(steps, is_simple, NA))) read_sum(steps, dot, taken) else read_by_terms(side, dot, taken)
}

is_call_to <- function(expression, names) {
  is.call(expression) && is.name(expression[[1]]) && as.character(expression[[1]]) %in% names
}

# A long sum nests to the left; walking down it avoids deep recursion.
summands <- function(side) {
  steps <- list()
  while (is_call_to(side, c("+", "-")) && length(side) == 3) {
    steps[[length(steps) + 1]] <- list(adds = is_call_to(side, "+"), side = side[[3]])
    side <- side[[2]]
  }
  rev(c(steps, list(list(adds = TRUE, side = side))))
}

# Undoes summands().
sum_of <- function(steps) {
  joined <- function(left, step) call(if (step$adds) "+" else "-", left, step$side)
  if (length(steps) && steps[[1]]$adds) Reduce(joined, steps[-1], steps[[1]]$side) else Reduce(joined, steps, 1)
}

labelled_terms <- function(terms, dot) {
  label <- function(term) if (is.name(term)) as.character(term) else deparse1(term)
  expand <- function(term) {
    if (identical(term, quote(.))) setNames(lapply(dot, as.name), dot) else setNames(list(term), label(term))
  }
  terms <- do.call(c, lapply(unname(terms), expand)) %||% list()
  terms[!duplicated(names(terms))]
}

# Single terms that are added and removed in turn.
read_sum <- function(steps, dot, taken) {
  intercept <- TRUE
  parts <- list()
  for (step in steps) {
    if (is.numeric(step$side)) {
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

# The columns that only `.` mentions are all treated alike, so a few of them stand for the rest.
read_by_terms <- function(side, dot, taken) {
  unnamed <- setdiff(dot, all.vars(side))
  shown <- setdiff(dot, unnamed[-seq_len(4)])
  parse <- function(...) {
    tryCatch(terms(as.formula(call("~", side)), ...), error = function(error) {
      abort("`formula` cannot be read: ", conditionMessage(error), ". See ?formula.")
    })
  }
  mentioned <- as.list(attr(parse(allowDotAsName = TRUE), "variables"))[-1]
  parsed <- parse(data = list2DF(setNames(as.list(seq_along(shown)), shown)), allowDotAsName = length(shown) == 0)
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
  all <- labelled_terms(mentioned, dot)
  if (length(dot)) warn_of_unknown(setdiff(names(Filter(is.name, all)), c(dot, taken, names(used))))
  list(
    terms = all[names(all) %in% c(names(used), if (any(unnamed %in% names(used))) unnamed)],
    offsets = lapply(variables[attr(parsed, "offset")], `[[`, 2), intercept = attr(parsed, "intercept") == 1
  )
}
