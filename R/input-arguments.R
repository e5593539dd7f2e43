# The set-up that the methods of vgpr_fit(), vgpr_path(), vgpr_cv() and vgpr_stability() share.

# The `problem` and the `method` from the arguments in a method's `frame`, which was called from `caller`. Some of
# `data`, `control` and `weights` may be `replaced`.
read_arguments <- function(frame, caller, replaced = list()) {
  eval(quote(check_no_dots(...)), frame)
  control <- as_control(replaced$control %||% frame$control)
  problem <- if (exists("formula", frame, inherits = FALSE)) {
    formula <- as_formula(frame$formula, caller)
    data <- check_data(
      replaced$data %||% if (is_lazy(frame$data)) sampled_rows(lazy_source(frame, formula)) else frame$data
    )
    scope <- environment(formula) %||% globalenv()
    masked <- function(name) masked_argument(name, frame, data, list(scope, caller))
    rows <- list(
      family = frame$family, weights = replaced$weights %||% masked("weights")$value, offset = masked("offset")
    )
    formula_problem(formula, data, frame$X, control, masked("subset")$value, frame$na.action, rows)
  } else {
    if (eval(quote(missing(y) || missing(locs)), frame)) {
      abort("`y` and `locs` are both needed: a response and its candidate covariates, or a formula and `data`.")
    }
    if (is_lazy(frame$locs) || is_lazy(frame$y)) {
      abort("A lazy table goes with a formula, as in vgpr_fit(y ~ ., table).")
    }
    rows <- list(
      family = frame$family, weights = frame$weights, offset = list(value = frame$offset), random = frame$random
    )
    matrix_problem(frame$y, frame$locs, frame$X, control, frame$na.action, rows)
  }
  select <- get0("select", frame, inherits = FALSE, ifnotfound = TRUE)
  list(problem = problem, method = new_method(problem, frame$covfun_name, frame$m, frame$lambda, control, select))
}

# The `value` of an argument that is looked up in `data` first, and its `term` if it was found there.
masked_argument <- function(name, frame, data, scopes) {
  term <- eval(call("substitute", as.name(name)), frame)
  uses_data <- any(all.vars(term) %in% names(data)) && !is_call_to(term, c("$", "[["))
  attempts <- c(
    if (!uses_data) list(function() get(name, frame)),
    lapply(scopes, function(scope) function() eval(term, data, scope))
  )
  for (attempt in attempts) {
    value <- tryCatch(suppressWarnings(attempt()), error = identity)
    if (!inherits(value, "error") && !is.function(value)) return(list(value = value, term = if (uses_data) term))
  }
  abort("`", name, "` (", deparse1(term, nlines = 1), ") cannot be evaluated in `data`. Check the spelling.")
}

check_data <- function(data) {
  if (is.matrix(data)) data <- as.data.frame(data)
  if (!is.null(data) && !is.list(data)) abort("`data` must be a data frame, not ", described(data), ".")
  if (anyDuplicated(names(data))) {
    abort("`data` has several columns named ", listed(unique(names(data)[duplicated(names(data))])), ". Rename them.")
  }
  data
}

is_formula_text <- function(x) is.character(x) && length(x) == 1 && grepl("~", x, fixed = TRUE)

as_formula <- function(formula, scope) {
  if (is_formula_text(formula)) {
    parsed <- tryCatch(str2lang(formula), error = function(error) NULL)
    if (is_call_to(parsed, "~")) formula <- eval(parsed, scope)
  }
  if (!inherits(formula, "formula")) abort("`formula` must be a formula such as y ~ ., not ", described(formula), ".")
  if (length(formula) != 3) abort("`formula` needs a response, as in y ~ . or y ~ a + b.")
  formula
}
