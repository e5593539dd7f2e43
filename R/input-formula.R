# The formula interface: turns a formula and its data into a "problem", the checked input of a fit (see
# input-problem.R).
#
# This file does the work of model.frame(), which would be slow on thousands of columns and would copy them. It also
# evaluates single terms for the rest of the package, and prepares them to be evaluated again in new data. `scope` is
# always the environment in which a term finds the variables that the data lack.

# Returns the problem that `formula` describes. `subset` is already evaluated. `given` has the `family`, the `weights`
# and the `offset`, and gains the formula's special terms on its way to new_problem().
formula_problem <- function(formula, data, X, control, subset, na_action, given = list()) {
  scope <- environment(formula) %||% globalenv()
  # Bar terms, gp(), strata() and cluster() are taken out of the right side, which then lists only candidates.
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
  # `.` stands for all the columns that neither the response nor a special term has taken.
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
  # An `na_action` that imputes values returns the changed columns.
  if (!is.null(complete$columns)) {
    y <- complete$columns[[1]]
    values[] <- complete$columns[-seq_along(needed)]
  }
  frame <- structure(values, class = "data.frame", row.names = c(NA, -n))
  covariates <- as_covariates(frame, "data", complete$rows, passes_gaps(na_action))
  # A term whose value is a matrix gives several candidates, and is repeated for each.
  term_of_each_column <- rep(terms, vapply(values, NCOL, 1))
  covariates[c("terms", "scope", "data_names")] <- list(term_of_each_column, scope, names(data))

  problem <- new_problem(y, covariates, X, control, complete, data, given, response)
  # The stored formula drops its local environment, which would otherwise be saved with the fit.
  problem$formula <- structure(formula, .Environment = topenv(scope))
  problem$response_term <- response_term
  problem$candidates <- names(terms)
  problem$row_names <- row_labels(data)[problem$rows]
  problem
}

# Returns the columns of `data` that `term`, a formula or an expression, names, each converted by plain_column(). The
# columns named in `keys` identify groups or categories, so very long integers in them keep all their digits.
named_columns <- function(data, term, keys = categorised_names(term)) {
  given <- .subset(data, intersect(all.vars(term), names(data)))
  columns <- plain_columns(given)
  for (name in names(Filter(is_long_key, given))) if (name %in% keys) columns[[name]] <- key_column(given[[name]], name)
  columns
}

# Returns `data` with the columns that `formula` names converted by plain_column(). Very long integers stay as they are,
# since each term decides whether it needs them as numbers or as identifiers.
with_plain_columns <- function(data, formula) {
  columns <- named_columns(data, formula)
  names <- Filter(function(name) !is_long_key(data[[name]]), names(columns))
  replace(data, names, columns[names])
}

# Drops the `response` from the candidate `terms`, with a warning, as lm() does.
without_response <- function(terms, response) {
  is_response <- vapply(terms, identical, NA, response)
  if (any(is_response)) {
    warn("`formula` has its response `", names(terms)[is_response], "` as a term, which is dropped.")
  }
  terms[!is_response]
}

# Evaluates one expression in `data` and then `scope`. `argument` is the name of `data` in errors. named_columns()
# explains `keys`.
evaluate_term <- function(term, data, scope, argument, keys = categorised_names(term)) {
  tryCatch(eval(term, if (!is.null(data)) named_columns(data, term, keys), scope), error = function(error) {
    abort("`", deparse1(term), "` cannot be evaluated in `", argument, "`: ", conditionMessage(error), ".")
  })
}

# Evaluates a named list of `terms`, and returns the list of their values. Terms that are just column names are matched
# all at once, since a separate search for each of thousands would take quadratic time.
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

# Writes into `term` the constants that functions such as scale() and poly() learnt from the training data, where the
# term had this `value`. The result transforms new rows in the same way.
fix_term <- function(term, value) if (is.call(term)) makepredictcall(value, term) else term

# Works as fix_term() does for the response's `term`, so that vgpr_add() reads further responses as the first were read.
#
# Surv() needs extra care, because it guesses the coding of the status from the rows that it sees. It takes 1 for an
# event unless some row has a 2, and it takes the first level of a factor for censoring. The term is therefore rewritten
# to give a status that is logical or 0/1.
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

# Returns the survival package's function called `name`, or NULL if that package is not loaded.
survival_function <- function(name) if (isNamespaceLoaded("survival")) getExportedValue("survival", name)

# Warns of "rigid" terms, which cannot be evaluated correctly in new data. `values` are the values of the `terms` in
# `data`.
#
# A term is rigid if it takes its values from another object, as other$x does, or if its value in a row depends on other
# rows, as in x - mean(x). The second kind is found by evaluating the term again on the first rows alone, and on the
# last alone, since one of the two lacks the extreme that x - min(x) needs.
warn_of_rigid_terms <- function(terms, values, data, scope) {
  is_rigid <- function(term, value) {
    columns <- if (!is.null(data)) named_columns(data, term)
    if (is_call_to(term, c("$", "[["))) return(!deparse1(term[[2]]) %in% names(columns))
    if (length(columns) == 0) return(any(c("$", "[[") %in% all.names(term)))
    flat <- function(x) if (is.factor(x)) as.character(x) else as.vector(unclass(x))
    differs_at <- function(rows) {
      part <- function(x) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]
      again <- tryCatch(suppressWarnings(eval(term, lapply(columns, part), scope)), error = function(error) part(value))
      !isTRUE(all.equal(flat(again), flat(part(value))))
    }
    first <- seq_len(min(ceiling(NROW(value) / 2), 200))
    differs_at(first) || differs_at(first + NROW(value) - length(first))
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
