# Makes a fit or a path safe to use. Both are plain lists, which may have been saved by another release or edited by the
# user. An object of an earlier format is migrated first (see saved-legacy.R). Its fields are then checked, so that a
# damaged object gives a clear error before it reaches the Rust core.

# Fits and paths carry this number as `version`. Any change to their layout must raise it and add a migration.
format_version <- 4L

# Returns `fit` migrated and checked. Functions that take a fit from the user start with this.
usable_fit <- function(fit) {
  if (!inherits(fit, "vgpr_fit")) abort("`fit` must come from vgpr_fit(), not be ", described(fit), ".")
  if (is_older(fit)) fit <- migrated_fit(fit)
  check_fit(fit)
  fit
}

# Returns `path` migrated and checked.
usable_path <- function(path) {
  if (is_older(path)) path <- migrated_path(path)
  if (is.list(path$training$values)) path$training <- with_table(path$training)
  check_path(path)
  path
}

is_older <- function(object) is_number(object$version) && object$version < format_version

# Returns a short summary of a fit's data and parameters. The fields `refined` and `global` are computed from those, and
# store this summary as `of`, so that a later edit can be detected. The data enter through sums weighted by a cosine,
# which also change if the rows are reordered.
fingerprint <- function(fit) {
  wave <- cos(seq_along(fit$y))
  sums <- c(product(wave, fit$y), product(wave, fit$locs), product(wave, fit$X))
  # A list, so that all.equal() compares each number on its own scale.
  c(list(fit$covfun_name), unname(c(fit$covparms, fit$betahat, sums)))
}

# Stops at the first field of `object` that fails its test. `what` is "fit" or "path". `checks` is a named list of
# unevaluated tests, which are evaluated in order in the caller's frame. A test may therefore rely on those before it,
# and one that raises an error has failed.
check_fields <- function(object, what, checks) {
  if (is.list(object) && is_number(object$version) && object$version > format_version) {
    abort("This ", what, " was saved by a newer vgpr (format ", object$version, "). Update the package.")
  }
  frame <- parent.frame()
  for (field in names(checks)) {
    if (!isTRUE(tryCatch(eval(checks[[field]], frame), error = function(error) FALSE))) {
      abort("The ", what, "'s field `", field, "` is missing, changed or at odds with the others. Fit it again.")
    }
  }
}

# Whether `x` is numeric and finite, with the dimensions (or, for a vector, the length) `shape`.
is_finite <- function(x, shape) {
  # The minimum and maximum reveal any value that is not finite, and need no copy of a large `x`.
  is.numeric(x) && identical(as.double(dim(x) %||% length(x)), as.double(shape)) && is.finite(min(x, 0) + max(x, 0))
}

# Checks the fields of a fit that do not require a pass over the rows. These checks are made on every use.
check_fit <- function(fit) {
  check_fields(fit, "fit", alist(
    version = is_number(fit$version),
    selected = identical(as.integer(fit$selected), fit$description$columns),
    locs = is.matrix(fit$locs) && ncol(fit$locs) == sum(coded_widths(fit$description$codings)),
    covparms = is_finite(fit$covparms, ncol(fit$locs) + 2) && length(check_covparms(fit$covparms, "")) > 0,
    covfun_name = fit$covfun_name %in% covfun_names,
    family = length(family_code(fit$family)) == 1 && (is_gaussian(fit) || !is.null(fit$refined)),
    betahat = is_finite(fit$betahat, ncol(fit$X) * family_rules(fit)$functions),
    betacov = is_finite(fit$betacov, rep(length(fit$betahat), 2)),
    m = is_number(fit$m) && is_whole(fit$m, 0, 2000),
    m_pred = is_number(fit$m_pred) && is_whole(fit$m_pred, 0, max(2000, min(length(fit$y), 4000))),
    knots = is.null(fit$knots) || (nrow(fit$knots) == length(fit$baseline) && !anyNA(fit$baseline)),
    loo = is_finite(fit$loo$stretch, length(calibrated_levels))
  ))
}

# Checks the fields of a fit that have a value for each row. That takes a pass over the data, so it is done only before
# the rows are handed to the core.
check_training_rows <- function(fit) {
  check_fields(fit, "fit", alist(
    y = length(fit$y) > 0 && is_finite(fit$y, nrow(fit$locs)),
    locs = is_finite(fit$locs, dim(fit$locs)),
    X = is_finite(fit$X, c(length(fit$y), length(fit$betahat) / family_rules(fit)$functions)),
    offset = is.null(fit$offset) || is_finite(fit$offset, length(fit$y)),
    places = is.null(fit$fields) || is_finite(fit$places, c(length(fit$y), max(fit$fields[[length(fit$fields)]]$at))),
    row_noise = is.null(fit$row_noise) || (length(fit$row_noise) == length(fit$y) && all(fit$row_noise > 0)),
    refined = is.null(fit$refined) || isTRUE(all.equal(fit$refined$of, fingerprint(fit))),
    outliers = is_whole(fit$outliers$row, 1, length(fit$y)) && is_finite(fit$outliers$value, nrow(fit$outliers)),
    groups = is.null(fit$groups) || (length(fit$groups) == length(fit$y) && is_whole(fit$groups, 1, Inf)),
    strata = is.null(fit$strata) || is_whole(fit$strata, 1, length(fit$stratified$levels)),
    global = is.null(fit$global) ||
      (is_finite(fit$global$weights, length(fit$y)) && isTRUE(all.equal(fit$global$of, fingerprint(fit))))
  ))
}

check_path <- function(path) {
  check_fields(path, "path", alist(
    version = is_number(path$version),
    lambda = is_finite(path$lambda, length(path$score)),
    relevance = is_finite(path$relevance, c(path$training$description$d, length(path$lambda))) &&
      all(which(rowSums(path$relevance != 0) > 0) %in% path$training$description$columns),
    variance = is_finite(path$variance, length(path$lambda)) && all(path$variance > 0),
    nugget = is_finite(path$nugget, length(path$lambda)) && all(path$nugget >= 0),
    best = is_number(path$best) && is_whole(path$best, 1, length(path$lambda)),
    covfun_name = all(path$covfun_name[seq_along(path$lambda)] %in% covfun_names),
    training = nrow(path$training$X) == length(path$training$y) &&
      identical(dim(path$training$table), lengths(list(path$training$y, path$training$description$columns)))
  ))
}
