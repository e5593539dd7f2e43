# Offsets: the sum of the argument and of offset() in either formula, when fitting and when predicting.

# The `value` for all `n` rows, and a `recipe` for new data: its `terms` with their `scope`, and whether
# a part `is_given` as bare numbers. NULL without any offset.
total_offset <- function(argument, terms, X, data, scope, n) {
  values <- lapply(terms, evaluate_term, data, scope, "data")
  if (inherits(X, "formula")) {
    in_mean <- read_offsets(X)
    data <- as_variables(data, X)
    values <- c(values, lapply(in_mean, evaluate_term, data, environment(X), "data"))
    terms <- c(terms, in_mean)
  }
  if (!is.null(argument$value)) values <- c(values, list(argument$value))
  if (length(values) == 0) return(NULL)
  terms <- c(terms, argument$term)
  recipe <- list(
    terms = terms, is_given = length(terms) < length(values), scope = trimmed_scope(terms, scope, names(data), n)
  )
  list(value = Reduce(`+`, lapply(values, as_row_numbers, "offset", n)), recipe = recipe)
}

read_offsets <- function(formula) {
  parsed <- terms(formula, allowDotAsName = TRUE)
  lapply(as.list(attr(parsed, "variables"))[1 + attr(parsed, "offset")], `[[`, 2)
}

# A number for each of `n` rows.
as_row_numbers <- function(x, name, n, against = "the data have") {
  x <- plain_column(if (is.data.frame(x) && ncol(x) == 1) x[[1]] else x, name)
  if (!(is.numeric(x) || is.logical(x)) || NCOL(x) != 1) {
    abort("`", name, "` must be a number for each row, not ", described(x), ".")
  }
  check_size(length(x), name, n, against)
  as.double(x)
}

# The offset for `n` rows of new data; a `given` one is the whole of it.
new_offset <- function(recipe, given, newdata, n) {
  if (!is.null(given)) {
    return(as_row_numbers(if (length(given) == 1) rep(given, n) else given, "offset", n, "`newdata` has"))
  }
  if (is.null(recipe)) return(numeric(n))
  if (recipe$is_given) abort("`offset` is needed, because the model was fitted with one. Give it for `newdata`.")
  values <- lapply(recipe$terms, function(term) {
    variables <- as_variables(newdata, term)
    if (!any(all.vars(term) %in% names(variables))) abort_if_absent(all.vars(term))
    as_row_numbers(evaluate_term(term, variables, recipe$scope, "newdata"), "offset", n, "`newdata` has")
  })
  Reduce(`+`, values)
}
