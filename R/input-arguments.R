# Reads the arguments that the methods of vgpr_fit(), vgpr_path(), vgpr_cv() and vgpr_stability() share, and turns them
# into a "problem" (the checked data; see input-problem.R) and a "method" (the settings; see fit-task.R).
#
# The functions here take the S3 method's evaluation `frame`, and not its values. As in lm(), the arguments `weights`,
# `offset` and `subset` are looked up in `data` first, which needs their unevaluated expressions.

# Returns the `problem` and the `method` for the arguments in `frame`. `caller` is the environment from which the S3
# method was called. The list `replaced` may override `data`, `control` and `weights`, as a fit to a lazy table does.
read_arguments <- function(frame, caller, replaced = list()) {
  eval(quote(check_no_dots(...)), frame)
  control <- as_control(replaced$control %||% frame$control)
  problem <- if (exists("formula", frame, inherits = FALSE)) {
    read_formula_arguments(frame, caller, control, replaced)
  } else {
    read_matrix_arguments(frame, control)
  }
  select <- get0("select", frame, inherits = FALSE, ifnotfound = TRUE)
  list(problem = problem, method = new_method(problem, frame$covfun_name, frame$m, frame$lambda, control, select))
}

# The problem of a method that takes a formula and `data`. A lazy table is represented by a sample of its rows.
read_formula_arguments <- function(frame, caller, control, replaced) {
  formula <- as_formula(frame$formula, caller)
  data <- replaced$data %||% if (is_lazy(frame$data)) sampled_rows(lazy_source(frame, formula)) else frame$data
  data <- check_data(data)
  scope <- environment(formula) %||% globalenv()
  masked <- function(name) masked_argument(name, frame, data, list(scope, caller))
  given <- list(
    family = frame$family, weights = replaced$weights %||% masked("weights")$value, offset = masked("offset")
  )
  formula_problem(formula, data, frame$X, control, masked("subset")$value, frame$na.action, given)
}

# The problem of a method that takes `y` and `locs`.
read_matrix_arguments <- function(frame, control) {
  if (eval(quote(missing(y) || missing(locs)), frame)) {
    abort("`y` and `locs` are both needed: a response and its candidate covariates, or a formula and `data`.")
  }
  if (is_lazy(frame$locs) || is_lazy(frame$y)) {
    abort("A lazy table goes with a formula, as in vgpr_fit(y ~ ., table).")
  }
  given <- list(
    family = frame$family, weights = frame$weights, offset = list(value = frame$offset), random = frame$random
  )
  matrix_problem(frame$y, frame$locs, frame$X, control, frame$na.action, given)
}

# Evaluates the argument called `name` in `frame` so that the columns of `data` mask other variables. Returns its
# `value` and, if it uses a column of `data`, its expression as `term` and the `scope` in which that was evaluated, so
# that it can be evaluated again in new data.
#
# An argument that uses no column is first evaluated in the ordinary way. Then its expression is tried in `data`, with
# each of the environments in `scopes` behind it. A function is no valid result: it means that a name such as `weights`
# was not found as a variable.
masked_argument <- function(name, frame, data, scopes) {
  term <- eval(call("substitute", as.name(name)), frame)
  # In other$w, the name w is no reference to a column of `data`.
  uses_data <- any(all.vars(term) %in% names(data)) && !is_call_to(term, c("$", "[["))
  attempt <- function(code) tryCatch(suppressWarnings(code), error = identity)
  is_valid <- function(value) !inherits(value, "error") && !is.function(value)
  if (!uses_data) {
    value <- attempt(get(name, frame))
    if (is_valid(value)) return(list(value = value))
  }
  for (scope in scopes) {
    value <- attempt(eval(term, data, scope))
    if (is_valid(value)) return(list(value = value, term = if (uses_data) term, scope = scope))
  }
  abort("`", name, "` (", deparse1(term, nlines = 1), ") cannot be evaluated in `data`. Check the spelling.")
}

# Returns `data` as a data frame, a list or NULL, after checking that its names are distinct.
check_data <- function(data) {
  if (is.matrix(data)) data <- as.data.frame(data)
  if (!is.null(data) && !is.list(data)) abort("`data` must be a data frame, not ", described(data), ".")
  if (anyDuplicated(names(data))) {
    abort("`data` has several columns named ", listed(unique(names(data)[duplicated(names(data))])), ". Rename them.")
  }
  data
}

is_formula_text <- function(x) is.character(x) && length(x) == 1 && grepl("~", x, fixed = TRUE)

# Returns `formula` as a two-sided formula. A formula that is given as text gets `scope` as its environment.
as_formula <- function(formula, scope) {
  if (is_formula_text(formula)) {
    parsed <- tryCatch(str2lang(formula), error = function(error) NULL)
    if (is_call_to(parsed, "~")) formula <- eval(parsed, scope)
  }
  if (!inherits(formula, "formula")) abort("`formula` must be a formula such as y ~ ., not ", described(formula), ".")
  if (length(formula) != 3) abort("`formula` needs a response, as in y ~ . or y ~ a + b.")
  formula
}
