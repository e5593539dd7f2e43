# Builds a vgpr_fit from the core's result, and checks saved or edited objects before they are used.

new_fit <- function(found, training, response, method, candidates, lambda, path = NULL) {
  model <- found$model
  chosen <- training$description
  scale <- response$scale
  relevance <- setNames(numeric(chosen$d), candidates)
  relevance[chosen$columns] <- model$relevances
  coefficients <- colnames(training$X)
  size <- length(model$beta)
  betacov <- response$transform %*% inverse(matrix(found$evaluation$beta_information, size)) %*% t(response$transform)
  dimnames(betacov) <- list(coefficients, coefficients)
  pulled <- training$y[found$outliers] + (found$pulled - response$data[found$outliers, 1]) * scale
  fixed <- c(1, chosen$columns + 1, chosen$d + 2) %in% method$control$fixed_parms
  if (!found$converged) {
    warn("The fit did not converge in ", counted(method$control$max_iter, "iteration"),
         ". Raise `max_iter` in vgpr_control().")
  }
  fit <- list(
    selected = setNames(chosen$columns, chosen$names), relevance = relevance,
    covparms = c(model$variance * scale^2, rep(1 / model$relevances, coded_widths(chosen$codings)), model$nugget),
    covfun_name = covfun_names[model$kernel],
    betahat = setNames(response$offset + drop(response$transform %*% model$beta), coefficients),
    sebeta = setNames(sqrt(diag(betacov)), coefficients), betacov = betacov,
    loglik = found$evaluation$loglik - length(training$y) * log(scale), conv = found$converged,
    y = training$y, X = training$X,
    locs = coordinates(training$values, chosen$codings, length(training$y), chosen$names),
    lambda = lambda, path = path, m = found$m, m_pred = found$m_pred,
    outliers = data.frame(row = found$outliers, value = pulled),
    relevance_se = relevance_errors(model, found$evaluation$information, fixed),
    df = size + if (length(chosen$columns)) sum(!fixed) else 1,
    description = chosen, mean_recipe = training$mean_recipe, response = training$response,
    formula = training$formula, na.action = training$na.action, row_names = training$row_names,
    groups = training$groups, threads = method$control$threads, version = format_version
  )
  fit$loo <- check_intervals(fit, found$checked, found$errors * scale, found$variances, method)
  fit["global"] <- list(if (length(found$weights)) list(weights = found$weights * scale, of = fingerprint(fit)))
  structure(fit, class = "vgpr_fit")
}

# The inverse of an information matrix, however its parameters are scaled. A direction without
# information gets a huge variance rather than an error.
inverse <- function(information) {
  if (length(information) == 0) return(information)
  scales <- tcrossprod(1 / sqrt(pmax(diag(information), 1e-300)))
  parts <- eigen(information * scales, symmetric = TRUE)
  parts$vectors %*% (t(parts$vectors) / pmax(parts$values, 1e-14)) * scales
}

# By the delta method from the information in the squared relevances.
relevance_errors <- function(model, information, fixed) {
  variances <- rep(NA_real_, length(fixed))
  variances[!fixed] <- diag(inverse(matrix(information, length(fixed))[!fixed, !fixed, drop = FALSE]))
  sqrt(variances[1 + seq_along(model$relevances)]) / (2 * model$relevances * model$squared_units)
}

# Shows whether the fields behind a global solve have been changed since.
fingerprint <- function(fit) {
  wave <- cos(seq_along(fit$y))
  sums <- c(sum(wave * fit$y), colSums(wave * fit$locs), colSums(wave * fit$X))
  # A list, so that all.equal() compares each number on its own scale.
  c(list(fit$covfun_name), unname(c(fit$covparms, fit$betahat, sums)))
}

# `checks` holds an unevaluated test for each field, so that a test may rely on those before it.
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

is_finite <- function(x, shape) {
  is.numeric(x) && identical(as.double(dim(x) %||% length(x)), as.double(shape)) && all(is.finite(x))
}

# The checks that cost nothing, made on every use.
check_fit <- function(fit) {
  check_fields(fit, "fit", alist(
    version = is_number(fit$version),
    selected = identical(as.integer(fit$selected), fit$description$columns),
    locs = is.matrix(fit$locs) && ncol(fit$locs) == sum(coded_widths(fit$description$codings)),
    covparms = is_finite(fit$covparms, ncol(fit$locs) + 2) && length(check_covparms(fit$covparms, "")) > 0,
    covfun_name = fit$covfun_name %in% covfun_names,
    betahat = is_finite(fit$betahat, ncol(fit$X)),
    betacov = is_finite(fit$betacov, rep(ncol(fit$X), 2)),
    m = is_number(fit$m) && is_whole(fit$m, 0, 2000),
    m_pred = is_number(fit$m_pred) && is_whole(fit$m_pred, 0, 2000),
    loo = is_finite(fit$loo$stretch, length(calibrated_levels))
  ))
}

# The checks that read the training rows, made before those are indexed.
check_training_rows <- function(fit) {
  check_fields(fit, "fit", alist(
    y = length(fit$y) > 0 && is_finite(fit$y, nrow(fit$locs)),
    locs = is_finite(fit$locs, dim(fit$locs)),
    X = is_finite(fit$X, c(length(fit$y), length(fit$betahat))),
    outliers = is_whole(fit$outliers$row, 1, length(fit$y)) && is_finite(fit$outliers$value, nrow(fit$outliers)),
    groups = is.null(fit$groups) || (length(fit$groups) == length(fit$y) && is_whole(fit$groups, 1, Inf)),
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
    training = all(c(lengths(path$training$values), nrow(path$training$X)) == length(path$training$y))
  ))
}
