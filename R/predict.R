#' Predict from a fit
#'
#' A prediction conditions on the `m` nearest training rows. Where the fit found that no affordable
#' `m` is enough, the mean comes from all the rows instead, unless `m` is given.
#'
#' Standard errors include the uncertainty of the linear mean but not that of the covariance
#' parameters or of the selection. Where the fit's leave-one-out errors showed that the model's own
#' intervals cover too much or too little, they are rescaled to match those errors at `level`. That
#' is never done under the paper's preset, with `fixed_parms`, or for an exact fit (`m >= n - 1`).
#'
#' @param object A [vgpr_fit()].
#' @param newdata All the candidate columns in their original order or, by name, at least the chosen
#'   ones. If omitted, the training rows.
#' @param X_pred The design of the linear mean at `newdata`, if `X` was given as a matrix.
#' @param m The number of neighbours, at most 2,000; `NULL` is the fit's choice.
#' @param se.fit Whether to return standard errors of the mean.
#' @param interval `"confidence"` is for the mean, `"prediction"` for a new response.
#' @param level The intervals' coverage.
#' @param locs_pred Another name for `newdata`.
#' @param ... Must be empty.
#' @return As [predict.lm()]: a vector; with `interval`, a matrix with columns `fit`, `lwr` and
#'   `upr`; with `se.fit`, a list of that `fit`, `se.fit`, `df` and `residual.scale`. There is a row
#'   for each of `newdata`, `NA` only where a chosen covariate or the linear mean's is missing.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(depth ~ ., quakes[-(1:5), ])
#' cbind(depth = quakes$depth[1:5], predict(fit, quakes[1:5, ], interval = "prediction"))
#' @export
predict.vgpr_fit <- function(object, newdata, X_pred = NULL, m = NULL, se.fit = FALSE,
                             interval = c("none", "confidence", "prediction"), level = 0.95, ...,
                             locs_pred = NULL) {
  check_no_dots(...)
  check_fit(object)
  check_flag(se.fit, "se.fit")
  check_between(level, "level", 0, 1)
  interval <- check_choice(interval, "interval", c("none", "confidence", "prediction"))
  newdata <- either_newdata(newdata, locs_pred)
  rows <- if (is.null(newdata)) training_rows(object) else new_rows(object, newdata, X_pred)
  found <- krige(object, rows$locs, rows$X, m)
  shaped <- function(values) napredict(if (is.null(newdata)) object$na.action, spread_rows(values, rows))
  fit <- shaped(if (interval == "none") found$mean else interval_bounds(object, found, interval, level))
  if (!se.fit) return(fit)
  stretch <- interval_stretch(object)
  list(
    fit = fit, se.fit = shaped(stretch * sqrt(found$variance)), df = Inf,
    residual.scale = stretch * sqrt(noise_variance(object))
  )
}

interval_bounds <- function(fit, found, interval, level) {
  variance <- found$variance + if (interval == "prediction") noise_variance(fit) else 0
  reach <- qnorm((1 + level) / 2) * interval_stretch(fit, level) * sqrt(variance)
  cbind(fit = found$mean, lwr = found$mean - reach, upr = found$mean + reach)
}

noise_variance <- function(fit) fit$covparms[[1]] * fit$covparms[[length(fit$covparms)]]

# The model's own `mean` and `variance` of the regression function at these coordinates.
krige <- function(fit, locs, X, m = NULL) {
  global <- if (is.null(m)) fit$global
  m <- check_neighbors(m, length(fit$y), most = 2000) %||% fit$m_pred
  found <- with_linear_mean(fit, unwrap(rs_predict(predictor(fit), locs, as.integer(m), engine(fit$threads))), X)
  if (!is.null(global)) found$mean <- drop(product(X, fit$betahat)) + global_mean(fit, locs)
  found
}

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
