# Methods for marginaleffects, and for insight, through which it reads a model.
#
# It predicts the two sides of a contrast apart, so a posterior draw must be one function whichever rows it is asked
# for. These draws add to the prediction the deviations of a Bayesian regression on a few hundred features, which
# stand for the plain model of the chosen columns.

#' @exportS3Method marginaleffects::get_predict
get_predict.vgpr_fit <- function(model, newdata = NULL, type = "response", ...) {
  fit <- usable_fit(model)
  type <- check_choice(type %||% "response", "type", c("response", "link"))
  rows <- if (is.null(newdata)) {
    training_rows(fit)
  } else {
    new_rows(
      fit, as.data.frame(newdata), list(keeps_gaps = fit$keeps_gaps, bars = with_re_form(fit$bars, list(...)$re.form))
    )
  }
  found <- forecast(fit, rows)
  on_scale <- function(found) shape_rows((if (type == "link") found else response_moments(fit, found))$mean, fit, rows)
  estimates <- on_scale(found)
  result <- data.frame(rowid = newdata[["rowid"]] %||% seq_len(NROW(estimates)), estimate = as.vector(estimates))
  if (is.matrix(estimates)) result$group <- rep(colnames(estimates), each = nrow(estimates))
  if (!has_function_draws(fit) || isFALSE(list(...)$vcov)) return(result)
  deviations <- function_draws(fit, rows)
  # Each draw and its mirror image, so that their median is the prediction.
  drawn <- function(k, sign) {
    moved <- found$mean + sign * vapply(deviations, function(own) own[, k], found$mean[, 1])
    as.vector(on_scale(list(mean = moved, variance = found$variance, noise = found$noise)))
  }
  pairs <- seq_len(ncol(deviations[[1]]))
  draws <- unlist(c(lapply(pairs, drawn, 1), lapply(pairs, drawn, -1)))
  structure(result, posterior_draws = matrix(draws, nrow(result)))
}

# The regression knows nothing of groups, and would be too sure.
has_function_draws <- function(fit) is.null(fit$bars) && is.null(fit$groups)

# For each latent function, a matrix with a row for each of `rows` and a column for each draw.
function_draws <- function(fit, rows) {
  key <- unclass(fit)[c("locs", "y", "X", "covparms", "row_noise")]
  if (!identical(key, last_forecaster$draws$key)) last_forecaster$draws <- c(feature_posterior(fit), list(key = key))
  table <- with_fills(with_donors(fit, rows)$table, fit$refined$fills)
  features <- last_forecaster$draws$features(coordinates(table, fit$description$codings), rows$X)
  lapply(last_forecaster$draws$weights, function(weights) features %*% weights)
}

# The `features` are the covariances with some training rows, whitened, and the linear mean.
feature_posterior <- function(fit, anchors = 400, pairs = 500) {
  n <- length(fit$y)
  order <- scrambled(n)
  inducing <- utils::head(unique(fit$locs[utils::head(order, 10 * anchors), , drop = FALSE]), anchors)
  parts <- if (ncol(inducing)) eigen(plain_covariances(fit, inducing, inducing), TRUE)
  is_kept <- parts$values > 1e-11 * parts$values[1]
  transform <- standardize_response(numeric(n), fit$X, rescale = FALSE)$transform
  features <- function(locs, X) {
    own <- if (ncol(locs)) {
      plain_covariances(fit, locs, inducing) %*% t(t(parts$vectors[, is_kept]) / sqrt(parts$values[is_kept]))
    }
    cbind(own, X %*% transform)
  }
  some <- utils::head(order, 10000)
  design <- features(fit$locs[some, , drop = FALSE], fit$X[some, , drop = FALSE])
  noises <- if (is_gaussian(fit)) {
    matrix(max(sigma(fit)^2, noise_variance(fit)) * interval_stretch(fit)^2 * (fit$row_noise %||% 1), n)
  } else {
    unwrap(rs_residuals(forecaster(fit), fit_engine(fit)))$variance
  }
  # What the features leave of a row's function acts as noise.
  left <- pmax(fit$covparms[[1]] - rowSums(design[, seq_len(sum(is_kept)), drop = FALSE]^2), 0) * (ncol(inducing) > 0)
  prior <- diag(rep(c(1, 0), c(sum(is_kept), ncol(fit$X))), ncol(design))
  weights <- lapply(seq_len(ncol(noises)), function(k) {
    precision <- prior + crossprod(design / sqrt(noises[some, k] + left)) * n / length(some)
    backsolve(chol(precision + diag(1e-12 * diag(precision), nrow(prior))), fixed_normals(nrow(prior), pairs, k))
  })
  list(features = features, weights = weights)
}

plain_covariances <- function(fit, a, b) {
  ranges <- fit$covparms[1 + seq_len(ncol(a))]
  q <- sqrt(Reduce(`+`, lapply(seq_along(ranges), function(j) (outer(a[, j], b[, j], "-") / ranges[j])^2)))
  shape <- switch(match(fit$covfun_name, covfun_names),
    1, 1 + q, 1 + q + q^2 / 3, 1 + q + 2 * q^2 / 5 + q^3 / 15, 1 + q + 3 * q^2 / 7 + 2 * q^3 / 21 + q^4 / 105,
    exp(q - q^2)
  )
  fit$covparms[[1]] * shape * exp(-q)
}

# The same on every call, and with the identity for their mean products where there are enough.
fixed_normals <- function(size, count, stream) {
  normals <- matrix(qnorm(ppoints(size * count))[order(sin((seq_len(size * count) + stream / 7)^1.5))], count)
  if (size <= count) t(qr.Q(qr(normals))) * sqrt(count) else t(normals)
}

# Its delta method would see only the linear mean, and miss nearly all the uncertainty.
#' @exportS3Method marginaleffects::get_vcov
get_vcov.vgpr_fit <- function(model, vcov = NULL, ...) {
  if (!is.null(vcov) && !is.logical(vcov)) {
    abort(
      "`vcov` cannot describe a Gaussian process's uncertainty. Leave it out; the intervals come from posterior draws."
    )
  }
  NULL
}

#' @exportS3Method marginaleffects::get_coef
get_coef.vgpr_fit <- function(model, ...) coef(model)

#' @exportS3Method marginaleffects::set_coef
set_coef.vgpr_fit <- function(model, coefs, ...) {
  abort("The linear mean's coefficients do not carry a Gaussian process's uncertainty. Leave `vcov` out.")
}

# The variables of the chosen covariates and of the linear mean. The draws say nothing of any other.
#' @exportS3Method insight::find_predictors
find_predictors.vgpr_fit <- function(x, ..., flatten = FALSE) {
  own <- if (is.null(x$description$terms)) names(x$selected) else unlist(lapply(x$description$terms, all.vars))
  names <- unique(c(own, if (is.list(x$mean_recipe)) all.vars(x$mean_recipe$terms)))
  if (flatten) names else list(conditional = names)
}

# A fit keeps no environment, so its data are sought in the calls under way, and else are its chosen columns.
#' @exportS3Method insight::get_data
get_data.vgpr_fit <- function(x, ...) {
  size <- nobs(x) + length(x$na.action) + length(x$weightless)
  for (frame in c(rev(sys.frames()), globalenv())[is.name(x$call$data)]) {
    data <- tryCatch(get0(as.character(x$call$data), frame, "list"), error = function(error) NULL)
    if (is.data.frame(data) && nrow(data) == size &&
          all(find_predictors.vgpr_fit(x, flatten = TRUE) %in% names(data))) {
      return(as.data.frame(data)[padded_positions(x), , drop = FALSE])
    }
  }
  data <- tryCatch(eval(x$call$data, globalenv()), error = function(error) NULL)
  if (is.data.frame(data) && nrow(data) == size) return(as.data.frame(data)[padded_positions(x), , drop = FALSE])
  cbind(model.frame(x), x$X[, setdiff(colnames(x$X), c("(Intercept)", names(x$selected))), drop = FALSE])
}
