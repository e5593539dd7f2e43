# Computes a model's offset, when fitting and when predicting. The offset is the sum of the argument `offset` and of any
# offset() terms in the main formula and in the formula `X`.

# Returns the offset's `value` for all `n` rows and a `recipe` for new data, or NULL if there is no offset.
#
# `argument` is the argument `offset` as masked_argument() returns it, and `terms` are the expressions inside the main
# formula's offset() terms, which were written in `scope`. The recipe has the `terms` of all parts, and in `scopes` the
# environment of each. Its `is_given` is TRUE if a part came as bare numbers, and so cannot be computed from new data.
total_offset <- function(argument, terms, X, data, scope, n) {
  values <- lapply(terms, evaluate_term, data, scope, "data")
  scopes <- rep(list(scope), length(terms))
  if (inherits(X, "formula")) {
    in_mean <- read_offsets(X)
    data <- as_variables(data, X)
    values <- c(values, lapply(in_mean, evaluate_term, data, environment(X), "data"))
    terms <- c(terms, in_mean)
    scopes <- c(scopes, rep(list(environment(X)), length(in_mean)))
  }
  if (!is.null(argument$value)) values <- c(values, list(argument$value))
  if (length(values) == 0) return(NULL)
  if (!is.null(argument$term)) {
    terms <- c(terms, argument$term)
    scopes <- c(scopes, argument$scope)
  }
  trimmed <- Map(function(term, scope) trimmed_scope(list(term), scope, names(data), n), terms, scopes)
  recipe <- list(terms = terms, is_given = length(terms) < length(values), scopes = trimmed)
  list(value = Reduce(`+`, lapply(values, as_row_numbers, "offset", n)), recipe = recipe)
}

# Returns the expressions inside the offset() terms of a `formula`.
read_offsets <- function(formula) {
  parsed <- terms(formula, allowDotAsName = TRUE)
  variables <- as.list(attr(parsed, "variables"))[-1]
  lapply(variables[attr(parsed, "offset")], `[[`, 2)
}

# Checks that the argument `x`, called `name`, has one number for each of `n` rows, and returns those numbers as
# doubles. check_size() explains `against`.
as_row_numbers <- function(x, name, n, against = "the data have") {
  x <- plain_column(if (is.data.frame(x) && ncol(x) == 1) x[[1]] else x, name)
  if (!(is.numeric(x) || is.logical(x)) || NCOL(x) != 1) {
    abort("`", name, "` must be a number for each row, not ", described(x), ".")
  }
  check_size(length(x), name, n, against)
  as.double(x)
}

# Returns the offset for the `n` rows of `newdata`. An offset that the user has `given` replaces all parts of the
# `recipe`.
new_offset <- function(recipe, given, newdata, n) {
  if (!is.null(given)) {
    return(as_row_numbers(if (length(given) == 1) rep(given, n) else given, "offset", n, "`newdata` has"))
  }
  if (is.null(recipe)) return(numeric(n))
  if (recipe$is_given) abort("`offset` is needed, because the model was fitted with one. Give it for `newdata`.")
  value_of <- function(term, scope) {
    variables <- as_variables(newdata, term)
    if (!any(all.vars(term) %in% names(variables))) abort_if_absent(all.vars(term))
    as_row_numbers(evaluate_term(term, variables, scope, "newdata"), "offset", n, "`newdata` has")
  }
  # Fits of the earlier formats keep one `scope` for all the terms.
  Reduce(`+`, Map(value_of, recipe$terms, recipe$scopes %||% list(recipe$scope)))
}
