# The linear mean: its design, and the well-conditioned form in which the core gets it.

linear_frame <- function(formula, data, n, levels = NULL, argument = "data") {
  if (length(formula) != 2) abort("A formula in `X` must be one-sided, as in X = ~ a + b.")
  if (length(all.vars(formula)) == 0) data <- data.frame(row.names = seq_len(n))
  if (is.matrix(data)) data <- as.data.frame(data[, intersect(colnames(data), all.vars(formula)), drop = FALSE])
  tryCatch(model.frame(formula, data, na.action = na.pass, xlev = levels), error = function(error) {
    abort("The formula in `X` cannot be evaluated in `", argument, "`: ", conditionMessage(error), ".")
  })
}

# The `design` at `rows`, and a `recipe` for that of new data: "intercept", "given" or a formula's parts.
linear_design <- function(X, data, n, rows) {
  if (is.null(X)) return(list(design = intercept_design(length(rows)), recipe = "intercept"))
  if (inherits(X, "formula")) {
    frame <- linear_frame(X, data, n)
    check_size(nrow(frame), "X", n, unit = "row")
    terms <- attr(frame, "terms")
    frame <- droplevels(frame[rows, , drop = FALSE])
    design <- model.matrix(terms, frame)
    environment(terms) <- trimmed_scope(list(X), environment(X), colnames(data), n)
    recipe <- list(terms = terms, levels = .getXlevels(terms, frame), contrasts = attr(design, "contrasts"))
    return(list(design = as_double_matrix(design, "X"), recipe = recipe))
  }
  check_size(NROW(X), "X", n, unit = "row")
  if (!identical(rows, seq_len(n))) X <- if (is.null(dim(X))) X[rows] else X[rows, , drop = FALSE]
  design <- as_double_matrix(X, "X")
  is_intercept <- ncol(design) == 1 && all(design == 1)
  if (is.null(colnames(design))) {
    colnames(design) <- if (is_intercept) "(Intercept)" else sprintf("X%d", seq_len(ncol(design)))
  }
  list(design = design, recipe = if (is_intercept) "intercept" else "given")
}

intercept_design <- function(n) matrix(1, n, 1, dimnames = list(NULL, "(Intercept)"))

# The design for `n` rows of new data. Missing values stay.
new_design <- function(recipe, X_pred, newdata, n, columns) {
  if (is.null(X_pred)) {
    if (columns == 0) return(matrix(0, n, 0))
    if (identical(recipe, "intercept")) return(intercept_design(n))
    if (!is.list(recipe)) {
      abort("`X_pred` is needed, because the model has a linear mean `X`. Give its rows for `newdata`.")
    }
    frame <- linear_frame(recipe$terms, newdata, n, recipe$levels, "newdata")
    X_pred <- model.matrix(recipe$terms, frame, contrasts.arg = recipe$contrasts)
  }
  if (is.null(dim(X_pred)) && n == 1) X_pred <- t(X_pred)
  X_pred <- as.matrix(X_pred)
  if (!(is.numeric(X_pred) || is.logical(X_pred)) || any(dim(X_pred) != c(n, columns), is.infinite(X_pred))) {
    abort(
      "`X_pred` must be a finite numeric matrix with ", counted(n, "row"), ", as `newdata` has, and ",
      counted(columns, "column"), ", as `X` had."
    )
  }
  X_pred
}

# A threaded BLAS spins for a while after a call, which would take a core from the fit that follows.
product <- function(a, b) {
  old <- options(matprod = "internal")
  on.exit(options(old))
  a %*% b
}

# Least-squares residuals of unit variance beside an orthogonal design, as `data`. The core's
# coefficients b are `offset + transform %*% b` in the caller's units.
standardize_response <- function(y, X, rescale = TRUE) {
  basis <- unname(X)
  transform <- diag(1, ncol(X))
  for (j in seq_len(ncol(X))) {
    earlier <- seq_len(j - 1)
    part <- project_out(basis[, j], basis[, earlier, drop = FALSE])
    size <- sqrt(mean(part$rest^2))
    # A timestamp is nearly constant, so collinearity is judged against the spread, not the size.
    if (!isTRUE(size > max(1e-7 * sd(X[, j]), 1e-14 * max(abs(X[, j])), na.rm = TRUE))) {
      abort(
        "`X` is rank deficient: column ", column_label(colnames(X), j),
        " can be made from those before it. Drop it."
      )
    }
    basis[, j] <- part$rest / size
    transform[, j] <- (transform[, j] - product(transform[, earlier, drop = FALSE], part$coefficients)) / size
  }
  part <- project_out(y, basis)
  scale <- if (rescale) response_scale(part$rest, y) else 1
  list(
    data = cbind(part$rest / scale, basis), scale = scale,
    offset = drop(product(transform, part$coefficients)), transform = transform * scale
  )
}

# Regresses on orthogonal columns of mean square one. The second pass removes the first's rounding.
project_out <- function(values, basis) {
  coefficients <- numeric(ncol(basis))
  for (pass in 1:2) {
    more <- colMeans(basis * values)
    values <- values - drop(product(basis, more))
    coefficients <- coefficients + more
  }
  list(rest = values, coefficients = coefficients)
}

response_scale <- function(residuals, y) {
  scale <- sqrt(mean(residuals^2))
  if (!is.finite(scale)) abort("`y` has values too large to square. Rescale it to below 1e150.")
  if (scale <= 1e-14 * max(abs(y))) {
    abort("`y` is constant, or fitted exactly by the linear mean `X`, so nothing is left to model. Check the response.")
  }
  scale
}
