# A fit's means and variances at given coordinates, from the core.

noise_variance <- function(fit) fit$covparms[[1]] * fit$covparms[[length(fit$covparms)]]

# The model's own `mean` and `variance` of the regression function at these coordinates.
krige <- function(fit, locs, X, m = NULL) {
  global <- if (is.null(m)) fit$global
  m <- check_neighbors(m, length(fit$y), most = 2000) %||% fit$m_pred
  found <- with_linear_mean(fit, unwrap(rs_predict(predictor(fit), locs, as.integer(m), engine(fit$threads))), X)
  if (!is.null(global)) found$mean <- drop(product(X, fit$betahat)) + global_mean(fit, locs)
  found
}

predicts_exactly <- function(fit) fit$m_pred >= length(fit$y)

global_mean <- function(fit, locs) {
  unwrap(rs_global_mean(predictor(fit), locs, fit$global$weights, engine(fit$threads)))
}

# As krige(), for training rows from the others.
krige_left_out <- function(fit, rows = seq_along(fit$y)) {
  reply <- rs_leave_one_out(
    predictor(fit), as.integer(rows), as.integer(fit$groups), as.integer(fit$m_pred), engine(fit$threads)
  )
  with_linear_mean(fit, unwrap(reply), fit$X[rows, , drop = FALSE])
}

predictive_sd <- function(fit, found) interval_stretch(fit) * sqrt(found$variance + noise_variance(fit))

# Universal kriging: `leverage` is the part of the design that the neighbours do not account for.
with_linear_mean <- function(fit, found, X) {
  kriged <- matrix(found$means, nrow(X), ncol(X) + 1, byrow = TRUE)
  leverage <- unname(X - kriged[, -1, drop = FALSE])
  from_mean <- rowSums(product(leverage, fit$betacov) * leverage)
  list(
    mean = as.vector(product(X, fit$betahat)) + kriged[, 1], leverage = leverage,
    variance = pmax(found$variances - noise_variance(fit), 0) + pmax(from_mean, 0)
  )
}

# The index of the last fit used. It lives here so that a fit stays a plain list.
last_predictor <- new.env(parent = emptyenv())

predictor <- function(fit) {
  # identical() returns at once for fields that are the same objects in memory.
  key <- unclass(fit)[c("locs", "y", "X", "betahat", "covparms", "covfun_name", "outliers", "groups", "global")]
  if (!identical(key, last_predictor$entry$key)) {
    check_training_rows(fit)
    residuals <- replace(fit$y, fit$outliers$row, fit$outliers$value) - drop(product(fit$X, fit$betahat))
    parameters <- core_parameters(fit$covparms, fit$covfun_name)
    pointer <- unwrap(rs_predictor(parameters, fit$locs, cbind(residuals, fit$X), engine(fit$threads)))
    last_predictor$entry <- list(key = key, pointer = pointer)
  }
  last_predictor$entry$pointer
}

core_parameters <- function(covparms, covfun_name) {
  last <- length(covparms)
  list(
    kernel = match(covfun_name, covfun_names), columns = seq_len(last - 2),
    relevances = 1 / covparms[-c(1, last)], variance = covparms[[1]], nugget = covparms[[last]]
  )
}
