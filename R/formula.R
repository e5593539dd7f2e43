# The formula interface. terms() is quadratic in the number of columns, so formulas are read here.

# The problem (see problem.R) that a formula describes; `subset` is an unevaluated expression.
formula_problem <- function(formula, data, X, control, subset, na_action) {
  if (length(formula) != 3) abort("`formula` needs a response, as in y ~ . or y ~ a + b.")
  if (is.matrix(data)) data <- as.data.frame(data)
  if (!is.null(data) && !is.list(data)) abort("`data` must be a data frame, not ", described(data), ".")
  if (anyDuplicated(names(data))) {
    abort("`data` has several columns named ", listed(unique(names(data)[duplicated(names(data))])), ". Rename them.")
  }
  scope <- environment(formula) %||% globalenv()
  y <- evaluate_term(formula[[2]], data, scope, "data")
  n <- NROW(y)
  group_column <- if (is.character(control$groups) && length(control$groups) == 1) control$groups
  if (length(group_column)) control$groups <- evaluate_term(as.name(group_column), data, scope, "data")

  parsed <- read_terms(formula[[3]], setdiff(names(data), c(all.vars(formula[[2]]), group_column)))
  values <- evaluate_terms(parsed$terms, data, scope, "data")
  uneven <- which(vapply(values, NROW, 1) != n)[1]
  if (!is.na(uneven)) check_size(NROW(values[[uneven]]), names(values)[uneven], n, "the response has")
  if (!parsed$intercept && is.null(X)) X <- matrix(0, n, 0)

  rows <- subset_rows(evaluate_term(subset, data, scope, "data"), n)
  mean_frame <- if (inherits(X, "formula")) linear_frame(X, data, n) else if (NROW(X) == n) list(X)
  complete <- apply_na_action(c(list(y), values, mean_frame), rows, na_action, row_labels(data))
  if (complete$imputed) {
    y <- complete$columns[[1]]
    values[] <- complete$columns[1 + seq_along(values)]
  }

  covariates <- as_covariates(structure(values, class = "data.frame", row.names = c(NA, -n)), "data", complete$rows)
  covariates$terms <- rep(Map(fix_term, parsed$terms, values), vapply(values, NCOL, 1))
  covariates$scope <- scope
  covariates$data_names <- names(data)
  problem <- new_problem(y, covariates, X, control, complete$rows, data, response = deparse1(formula[[2]]))
  problem$formula <- structure(formula, .Environment = topenv(scope))
  problem$na.action <- complete$omitted
  problem$row_names <- row_labels(data)[complete$rows]
  problem
}

# The terms of a formula's right side, named by their labels; `dot` names what `.` stands for.
read_terms <- function(side, dot) {
  # A long sum nests to the left; walking down it avoids deep recursion.
  steps <- list()
  while (is_call_to(side, c("+", "-")) && length(side) == 3) {
    steps[[length(steps) + 1]] <- list(adds = is_call_to(side, "+"), side = side[[3]])
    side <- side[[2]]
  }
  negated <- is_call_to(side, "-")
  steps <- rev(c(steps, list(list(adds = !negated, side = if (negated) side[[2]] else side))))
  intercept <- TRUE
  parts <- list()
  for (step in steps) {
    if (is.numeric(step$side)) {
      intercept <- (step$side != 0) == step$adds
    } else if (step$adds) {
      parts[[length(parts) + 1]] <- read_term(step$side, dot)
    } else {
      parts <- list(remove_terms(do.call(c, parts), read_term(step$side, dot)))
    }
  }
  terms <- do.call(c, parts) %||% list()
  list(terms = terms[!duplicated(names(terms))], intercept = intercept)
}

is_call_to <- function(expression, names) {
  is.call(expression) && is.name(expression[[1]]) && as.character(expression[[1]]) %in% names
}

read_term <- function(term, dot) {
  if (identical(term, quote(.))) {
    if (is.null(dot)) abort("`formula` has a `.` but there is no `data`. Pass a data frame.")
    return(setNames(lapply(dot, as.name), dot))
  }
  if (is_call_to(term, c("(", "+"))) return(read_terms(term[[2]], dot)$terms)
  if (is_call_to(term, c("offset", "|"))) {
    abort("`formula` has the term `", deparse1(term), "`, which is not supported. Subtract an offset from the ",
          "response; give groups as vgpr_control(groups = ).")
  }
  if (is_call_to(term, c(":", "*", "^", "/", "%in%"))) {
    inform("The kernel already covers interactions, so `", deparse1(term), "` adds only its variables.")
    return(do.call(c, lapply(as.list(term)[-1], function(side) suppressMessages(read_terms(side, dot)$terms))))
  }
  setNames(list(term), if (is.name(term)) as.character(term) else deparse1(term))
}

remove_terms <- function(terms, unwanted) {
  unknown <- setdiff(names(unwanted), names(terms))
  if (length(unknown)) {
    warn("`formula` removes ", listed(unknown), ", which is not among its terms. Check the spelling.")
  }
  terms[!names(terms) %in% names(unwanted)]
}

evaluate_term <- function(term, data, scope, argument) {
  tryCatch(eval(term, data, scope), error = function(error) {
    abort("`", deparse1(term), "` cannot be evaluated in `", argument, "`: ", conditionMessage(error), ".")
  })
}

# Plain columns are looked up all at once: evaluating each would rebuild an environment of them all.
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

subset_rows <- function(subset, n) {
  if (is.null(subset)) return(seq_len(n))
  if (is.logical(subset) && length(subset) == n) return(which(subset))
  if (!is_whole(subset, 1, n) && !is_whole(subset, -n, -1)) {
    abort("`subset` must be a logical value for each of the ", counted(n, "row"), ", or row numbers.")
  }
  seq_len(n)[subset]
}

row_labels <- function(data) {
  if (is.data.frame(data)) {
    if (.row_names_info(data) > 0) rownames(data)
  } else if (is.matrix(data)) {
    rownames(data)
  }
}

# `na_action` sees only the columns with missing values, so the others are never copied.
apply_na_action <- function(columns, rows, na_action, labels) {
  gappy <- which(vapply(columns, anyNA, NA))
  result <- list(rows = rows, imputed = FALSE)
  if (length(gappy) == 0 || is.null(na_action)) return(result)
  frame <- structure(columns[gappy], class = "data.frame", row.names = c(NA, -NROW(columns[[1]])))
  names(frame)[names(frame) == ""] <- "(response or X)"
  frame <- frame[rows, , drop = FALSE]
  culprits <- listed(unique(names(frame)[vapply(frame, anyNA, NA)]))
  treated <- tryCatch(match.fun(na_action)(frame), error = function(error) {
    abort("`na.action` refused the missing values in ", culprits, ": ", conditionMessage(error), ".")
  })
  omitted <- attr(treated, "na.action")
  if (length(omitted)) {
    inform("Dropped ", big(length(omitted)), " of ", counted(length(rows), "row"), " with missing values in ",
           culprits, ".")
    names(omitted) <- (labels %||% seq_len(max(rows)))[rows[omitted]]
    return(list(rows = rows[-omitted], omitted = omitted, imputed = FALSE))
  }
  for (j in seq_along(gappy)) columns[[gappy[j]]][rows] <- treated[[j]]
  list(rows = rows, columns = columns, imputed = TRUE)
}

# An environment with only the local functions and constants that `terms` use, so that a saved fit
# does not hold the caller's.
trimmed_scope <- function(terms, scope, data_names, n) {
  top <- topenv(scope)
  used <- setdiff(unlist(lapply(terms, all.names)), data_names)
  values <- mget(as.character(used), scope, inherits = TRUE, ifnotfound = list(NULL))
  is_local <- function(name) !identical(values[[name]], get0(name, top)) && NROW(values[[name]]) != n
  local <- Filter(is_local, names(values))
  if (length(local)) list2env(values[local], parent = top) else top
}
