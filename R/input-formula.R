# The formula interface.

# The problem (see input-problem.R) that a formula describes. `given` has the family, weights and offset.
formula_problem <- function(formula, data, X, control, subset, na_action, given = list()) {
  scope <- environment(formula) %||% globalenv()
  parts <- split_bars(formula[[3]])
  refuse_specials(parts$side, scope)
  stratified <- split_strata(parts$side, scope)
  check_fields_apart(parts$fields, formula[[2]])
  data <- plain_points(data, field_variables(parts$fields))
  if (!is.null(data)) data <- with_plain_columns(data, formula)
  response <- deparse1(formula[[2]])
  y <- evaluate_term(formula[[2]], data, scope, "data")
  response_term <- fix_response(formula[[2]], y, data, scope)
  y <- plain_response(y, response)
  n <- NROW(y)
  given$specials <- read_specials(X, stratified, scope, y)
  X <- given$specials$X
  group_column <- if (is.character(control$groups) && length(control$groups) == 1) control$groups
  if (length(group_column)) control$groups <- evaluate_key(as.name(group_column), data, scope, "data")

  given[c("bars", "fields", "scope", "group_column")] <- list(parts$bars, parts$fields, scope, group_column)
  taken <- c(
    group_column, grouping_names(parts$bars), field_variables(parts$fields), points_of_fields(parts$fields, data),
    special_names(given$specials)
  )
  dot <- if (!is.null(data)) setdiff(names(data), c(all.vars(formula[[2]]), taken))
  parsed <- read_terms(stratified$side, dot, taken)
  terms <- without_response(parsed$terms, formula[[2]])
  values <- evaluate_terms(terms, data, scope, "data")
  uneven <- which(vapply(values, NROW, 1) != n)[1]
  if (!is.na(uneven)) check_size(NROW(values[[uneven]]), names(values)[uneven], n, "the response has")
  terms <- Map(fix_term, terms, values)
  warn_of_rigid_terms(terms, values, data, scope)
  if (!parsed$intercept && is.null(X)) X <- matrix(0, n, 0)
  given$offset <- total_offset(given$offset, parsed$offsets, X, data, scope, n)

  rows <- subset_rows(subset, n, row_labels(data))
  needed <- needed_columns(y, response, X, given, data, n)
  complete <- apply_na_action(c(needed, plain_columns(values)), rows, na_action, row_labels(data), length(needed))
  if (!is.null(complete$columns)) {
    y <- complete$columns[[1]]
    values[] <- complete$columns[-seq_along(needed)]
  }
  frame <- structure(values, class = "data.frame", row.names = c(NA, -n))
  covariates <- as_covariates(frame, "data", complete$rows, passes_gaps(na_action))
  covariates[c("terms", "scope", "data_names")] <- list(rep(terms, vapply(values, NCOL, 1)), scope, names(data))
  problem <- new_problem(y, covariates, X, control, complete, data, given, response)
  problem$formula <- structure(formula, .Environment = topenv(scope))
  problem$response_term <- response_term
  problem$candidates <- names(terms)
  problem$row_names <- row_labels(data)[problem$rows]
  problem
}

# The columns of `data` that a formula or term names, in the classes that terms can compute with. Those that are `keys`
# keep all their digits.
named_columns <- function(data, term, keys = categorised_names(term)) {
  given <- .subset(data, intersect(all.vars(term), names(data)))
  columns <- plain_columns(given)
  for (name in names(Filter(is_long_key, given))) if (name %in% keys) columns[[name]] <- key_column(given[[name]], name)
  columns
}

# Long integers stay, since each term decides whether they are numbers or keys.
with_plain_columns <- function(data, formula) {
  columns <- named_columns(data, formula)
  names <- Filter(function(name) !is_long_key(data[[name]]), names(columns))
  replace(data, names, columns[names])
}

without_response <- function(terms, response) {
  is_response <- vapply(terms, identical, NA, response)
  if (any(is_response)) {
    warn("`formula` has its response `", names(terms)[is_response], "` as a term, which is dropped.")
  }
  terms[!is_response]
}

evaluate_term <- function(term, data, scope, argument, keys = categorised_names(term)) {
  tryCatch(eval(term, if (!is.null(data)) named_columns(data, term, keys), scope), error = function(error) {
    abort("`", deparse1(term), "` cannot be evaluated in `", argument, "`: ", conditionMessage(error), ".")
  })
}

# Plain columns are looked up all at once, since a search of thousands for each would be quadratic.
evaluate_terms <- function(terms, data, scope, argument) {
  at <- match(names(terms), names(data))
  values <- setNames(as.list(data)[at], names(terms))
  for (j in which(is.na(at))) {
    value <- evaluate_term(terms[[j]], data, scope, argument)
    if (is.function(value) || is.null(value)) abort("`", argument, "` has no column `", names(terms)[j], "`.")
    values[[j]] <- value
  }
  values
}

# Pins down what scale(), poly() and their like learnt from the data.
fix_term <- function(term, value) if (is.call(term)) makepredictcall(value, term) else term

# The response's `term`, made to read further rows as it read these. Surv() takes a status of 1 for an event, unless
# some other row has a 2, and the first level that a factor has for censoring.
fix_response <- function(term, value, data, scope) {
  if (!inherits(value, "Surv") || !is.call(term) || !identical(eval(term[[1]], scope), survival_function("Surv"))) {
    return(fix_term(term, value))
  }
  term <- match.call(survival_function("Surv"), term)
  term[[1]] <- quote(survival::Surv)
  argument <- intersect(c("event", "time2"), names(term))[1]
  if (is.na(argument) || attr(value, "type") == "interval") return(term)
  if (length(attr(value, "states"))) {
    term[[argument]] <- call("==", term[[argument]], attr(value, "states"))
    term$type <- NULL
  }
  status <- evaluate_term(term[[argument]], data, scope, "data")
  if (is.numeric(status) && any(status == 2, na.rm = TRUE)) term[[argument]] <- call("-", term[[argument]], 1)
  term
}

survival_function <- function(name) if (isNamespaceLoaded("survival")) getExportedValue("survival", name)

# A term follows new data if some of the rows alone give it the values that they had among all.
warn_of_rigid_terms <- function(terms, values, data, scope) {
  is_rigid <- function(term, value) {
    columns <- if (!is.null(data)) named_columns(data, term)
    if (is_call_to(term, c("$", "[["))) return(!deparse1(term[[2]]) %in% names(columns))
    if (length(columns) == 0) return(any(c("$", "[[") %in% all.names(term)))
    rows <- seq_len(min(ceiling(NROW(value) / 2), 200))
    first <- function(x) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]
    flat <- function(x) if (is.factor(x)) as.character(x) else as.vector(unclass(x))
    again <- tryCatch(suppressWarnings(eval(term, lapply(columns, first), scope)), error = function(error) first(value))
    !isTRUE(all.equal(flat(again), flat(first(value))))
  }
  calls <- which(vapply(terms, is.call, NA))
  rigid <- names(terms)[calls][as.logical(Map(is_rigid, terms[calls], values[calls]))]
  if (length(rigid)) {
    warn(
      "The term ", listed(rigid), " depends on more than its own row of `data`, so it will not follow `newdata`. ",
      "Make it a column of `data`."
    )
  }
}
