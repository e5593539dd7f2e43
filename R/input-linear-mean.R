# The linear mean X beta, which is the parametric part of the model. This file builds its design matrix for the training
# data and for new data. It also standardises the design and the response, so that the core solves a well-conditioned
# problem whatever the user's units are.
#
# A "recipe" says how to build the design for new data. It is "intercept" for an intercept alone, and "given" for a
# matrix, whose new rows the user must supply. For a formula it is a list of the `terms`, the factors' `levels` and
# `contrasts`, and the `kinds` of the numeric variables (see kind_of_number()).

# Returns the model frame of a one-sided `formula` for all `n` rows of `data`, with missing values kept. `argument` is
# "data" when fitting and "newdata" when predicting. The formula's attribute `units` holds the units that columns had
# when fitting.
linear_frame <- function(formula, data, n, argument = "data") {
  if (length(formula) != 2) abort("A formula in `X` must be one-sided, as in X = ~ a + b.")
  if (argument == "data") refuse_bars_in_mean(formula, data)
  data <- as_variables(data, formula)
  if (!is.null(data) && !"." %in% all.vars(formula)) {
    units <- attr(formula, "units")
    data <- named_columns(data, formula)
    data <- Map(function(column, name) drop_units(in_unit(column, units[[name]], name)), data, names(data))
    if (length(data) == 0) data <- data.frame(row.names = seq_len(n))
  }
  tryCatch(model.frame(formula, data, na.action = na.pass), error = function(error) {
    abort("The formula in `X` cannot be evaluated in `", argument, "`: ", conditionMessage(error), ".")
  })
}

# Returns the `design` at these `rows` of `data`, which has `n` rows in all, and its `recipe`. `X` is NULL, a one-sided
# formula, or the design itself.
linear_design <- function(X, data, n, rows) {
  if (is.null(X)) return(list(design = intercept_design(length(rows)), recipe = "intercept"))
  if (inherits(X, "formula")) design_from_formula(X, data, n, rows) else design_from_matrix(X, n, rows)
}

design_from_formula <- function(X, data, n, rows) {
  frame <- linear_frame(X, data, n)
  check_size(nrow(frame), "X", n, unit = "row")
  terms <- attr(frame, "terms")
  # "predvars" has the constants that functions such as poly() learnt from the data.
  variables <- setNames(as.list(attr(terms, "predvars"))[-1], names(frame))
  warn_of_rigid_terms(variables, frame, as_variables(data, X), environment(X))
  frame <- frame[rows, , drop = FALSE]
  # Dropping levels also drops a factor's own contrasts, so it is done only where some are unused.
  has_unused <- vapply(frame, function(column) is.factor(column) && any(table(column) == 0), NA)
  frame[has_unused] <- lapply(frame[has_unused], droplevels)
  design <- model.matrix(terms, frame)
  environment(terms) <- trimmed_scope(list(X), environment(X), colnames(data), n)
  with_units <- Filter(function(column) inherits(column, "units"), if (is.list(data)) named_columns(data, X))
  if (length(with_units)) attr(terms, "units") <- lapply(with_units, attr, "units")
  recipe <- list(
    terms = terms, levels = .getXlevels(terms, frame), contrasts = attr(design, "contrasts"),
    kinds = lapply(frame, kind_of_number)
  )
  list(design = as_double_matrix(design, "X"), recipe = recipe)
}

design_from_matrix <- function(X, n, rows) {
  check_size(NROW(X), "X", n, unit = "row")
  if (!identical(rows, seq_len(n))) {
    X <- if (is.null(dim(X))) plain_column(X, "X")[rows] else as_dense(X, "X")[rows, , drop = FALSE]
  }
  design <- as_double_matrix(X, "X")
  is_intercept <- ncol(design) == 1 && all(design == 1)
  if (is.null(colnames(design))) {
    colnames(design) <- if (is_intercept) "(Intercept)" else sprintf("X%d", seq_len(ncol(design)))
  }
  list(design = design, recipe = if (is_intercept) "intercept" else "given")
}

# Returns the design for a model `frame` under a formula's `recipe`. If the fit dropped columns that a baseline hazard
# absorbs, the recipe lists the remaining columns as `kept`.
design_of_frame <- function(recipe, frame) {
  design <- model.matrix(recipe$terms, frame, contrasts.arg = recipe$contrasts)
  if (is.null(recipe$kept)) return(design)
  structure(design[, recipe$kept, drop = FALSE], assign = attr(design, "assign")[recipe$kept])
}

# Says what the numbers of a `column` mean in a design: "numbers", "dates", "times", or the units of a duration. It is
# NULL for categories. model.matrix() reads a date in days, a time in seconds and a duration in its own units, so new
# data must be of the same kind as the training data.
kind_of_number <- function(column) {
  kind <- column_kind(column)
  if (kind == "duration") units(column) else if (kind %in% c("number", "date", "time")) paste0(kind, "s")
}

check_same_kind <- function(column, kind, name) {
  if (!identical(kind_of_number(column), kind) && !all(is.na(column))) {
    abort(
      "Column `", name, "` of `newdata` holds ", kind_of_number(column) %||% "categories", " but held ", kind,
      " when fitting. Convert it."
    )
  }
}

intercept_design <- function(n) matrix(1, n, 1, dimnames = list(NULL, "(Intercept)"))

# Builds the design for the `n` rows of `newdata` from a formula's `recipe`. A level that the fit never saw is an error,
# unless `average` gives the mean of each column of the training design. The columns that the level affects then take
# those means.
design_from_recipe <- function(recipe, newdata, n, average) {
  frame <- linear_frame(recipe$terms, newdata, n, "newdata")
  for (name in names(recipe$kinds)[lengths(recipe$kinds) > 0]) {
    check_same_kind(frame[[name]], recipe$kinds[[name]], name)
  }
  is_complete <- if (length(frame)) complete.cases(frame) else TRUE
  for (name in names(recipe$levels)) {
    levels <- recipe$levels[[name]]
    codes <- encode_new(frame[[name]], list(kind = "ordered", levels = levels), name, allows_new = !is.null(average))
    frame[[name]] <- factor(levels[codes], levels)
  }
  design <- design_of_frame(recipe, frame)
  # In a row that had no missing value, NA can come only from a new level.
  is_new <- is.na(design) & is_complete
  if (!is.null(average)) design[is_new] <- average[col(design)[is_new]]
  design
}

# Returns the design for the `n` rows of `newdata`: the user's `X_pred` if given, and otherwise what the `recipe`
# builds. `columns` is the number of columns of the training design. Missing values stay missing. design_from_recipe()
# explains `average`.
new_design <- function(recipe, X_pred, newdata, n, columns, average = NULL) {
  if (is.null(X_pred)) {
    if (columns == 0) return(matrix(0, n, 0))
    if (identical(recipe, "intercept")) return(intercept_design(n))
    if (!is.list(recipe)) {
      abort("`X_pred` is needed, because the model has a linear mean `X`. Give its rows for `newdata`.")
    }
    X_pred <- design_from_recipe(recipe, newdata, n, average)
  }
  if (is.null(dim(X_pred)) && n == 1) X_pred <- t(X_pred)
  X_pred <- as.matrix(as_dense(X_pred, "X_pred"))
  if (!(is.numeric(X_pred) || is.logical(X_pred)) || any(dim(X_pred) != c(n, columns), is.infinite(X_pred))) {
    abort(
      "`X_pred` must be a finite numeric matrix with ", counted(n, "row"), ", as `newdata` has, and ",
      counted(columns, "column"), ", as `X` had."
    )
  }
  X_pred
}

# The matrix product, computed without BLAS. The threads of a threaded BLAS keep spinning for a while after a call, and
# would take a core from the fit that follows.
product <- function(a, b) {
  old <- options(matprod = "internal")
  on.exit(options(old))
  a %*% b
}

# Orthogonalises the design `X` by Gram-Schmidt, and regresses `y` on it. Both use `weights`, which must have mean one.
# Returns a list of:
#
# * `data`: a matrix whose first column is the residuals divided by `scale`, and whose other columns are the orthogonal
#   design, each with a mean square of one;
# * `scale`: the root mean square of the residuals, or 1 if `rescale` is FALSE;
# * `offset` and `transform`: coefficients b that the core fits to `data` are `offset + transform %*% b` for the
#   original `y` and `X`.
standardize_response <- function(y, X, rescale = TRUE, weights = NULL) {
  roots <- sqrt(weights %||% 1)
  basis <- unname(X) * roots
  transform <- diag(1, ncol(X))
  for (j in seq_len(ncol(X))) {
    earlier <- seq_len(j - 1)
    part <- project_out(basis[, j], basis[, earlier, drop = FALSE])
    size <- sqrt(mean(part$rest^2))
    # A column such as a timestamp varies little beside its magnitude. So what is left of the column is compared with
    # its standard deviation, and with its magnitude only at the level of rounding error.
    if (!isTRUE(size > max(1e-7 * sd(X[, j]), 1e-14 * max(abs(X[, j])), na.rm = TRUE))) {
      abort(
        "`X` is rank deficient: column ", column_label(colnames(X), j),
        " can be made from those before it. Drop it."
      )
    }
    basis[, j] <- part$rest / size
    transform[, j] <- (transform[, j] - product(transform[, earlier, drop = FALSE], part$coefficients)) / size
  }
  part <- project_out(y * roots, basis)
  scale <- if (rescale) response_scale(part$rest, y) else 1
  list(
    data = cbind(part$rest / scale, basis) / roots, scale = scale,
    offset = drop(product(transform, part$coefficients)), transform = transform * scale
  )
}

# Regresses `values` on the columns of `basis`, which are orthogonal with mean square one. Returns the residuals as
# `rest`, and the `coefficients`. A second pass removes the rounding error of the first.
project_out <- function(values, basis) {
  coefficients <- numeric(ncol(basis))
  for (pass in 1:2) {
    more <- colMeans(basis * values)
    values <- values - drop(product(basis, more))
    coefficients <- coefficients + more
  }
  list(rest = values, coefficients = coefficients)
}

# Returns the root mean square of the `residuals` of `y`. Stops if it overflows, or is no more than rounding error.
response_scale <- function(residuals, y) {
  scale <- sqrt(mean(residuals^2))
  if (!is.finite(scale)) abort("`y` has values too large to square. Rescale it to below 1e150.")
  if (scale <= 1e-14 * max(abs(y))) {
    abort("`y` is constant, or fitted exactly by the linear mean `X`, so nothing is left to model. Check the response.")
  }
  scale
}
