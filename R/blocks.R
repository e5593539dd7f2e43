#' Maximin ordering and ordered nearest neighbours
#'
#' `vgpr_order()` gives the exact maximum-minimum-distance ordering: it starts at the row nearest
#' the centroid, and each next row is the one farthest from all before it. `vgpr_neighbors()` finds
#' each row's nearest earlier rows, exactly. Ties go to the lower row number in both.
#'
#' @param locs A numeric matrix, data frame or vector. Distances are Euclidean in its own units.
#' @param m The number of neighbours.
#' @return `vgpr_order()`: a permutation of the row numbers. `vgpr_neighbors()`: GpGp's `NNarray`,
#'   an integer matrix of `m + 1` columns with the row itself and then its neighbours, nearest
#'   first, padded with `NA`.
#' @examples
#' locs <- as.matrix(quakes[c("long", "lat")])
#' locs <- locs[vgpr_order(locs), ]
#' head(vgpr_neighbors(locs, 3))
#' @export
vgpr_order <- function(locs) {
  unwrap(rs_order(as_locations(locs), engine()))
}

#' @rdname vgpr_order
#' @export
vgpr_neighbors <- function(locs, m) {
  locs <- as_locations(locs)
  if (max(nrow(locs), 1000) * (check_count(m, "m", least = 0) + 1) > 1e9) {
    abort("`m` is ", big(m), ", too many neighbours to store. Use 30 to 200.")
  }
  unwrap(rs_neighbors(locs, as.integer(m), engine()))
}

as_locations <- function(locs) {
  # The usual input passes on two scans, without a copy.
  is_plain <- is.matrix(locs) && is.double(locs) && !is.object(locs) && length(locs)
  if (is_plain && isTRUE(max(max(locs), -min(locs)) <= 1e150)) return(locs)
  locs <- as_double_matrix(locs, "locs")
  if (ncol(locs) == 0) abort("`locs` has no columns. Give at least one.")
  if (any(abs(locs) > 1e150)) abort("`locs` has values too large to square. Rescale it to below 1e150.")
  locs
}

#' The Vecchia log-likelihood and its derivatives
#'
#' @param covparms The variance, a range for each column of `locs`, and the nugget as a share of the
#'   variance.
#' @param covfun_name A kernel of [vgpr_fit()], other than `"auto"`.
#' @param y The response.
#' @param locs A numeric matrix with a row for each response.
#' @param NNarray Conditioning sets, as from [vgpr_neighbors()].
#' @param X The design of a linear mean, which is profiled out. `NULL` is a mean of zero.
#' @param derivatives Whether to compute the gradient and the Fisher information.
#' @param rows The summands to add up, as rows of `NNarray`; `NULL` is all of them.
#' @param weights Positive weights: a row's noise variance is the nugget's over its weight.
#' @return A list with `loglik`; with `derivatives`, `grad` and `info` with respect to `covparms`;
#'   with `X`, `betahat` and its information `betainfo`.
#' @examples
#' locs <- as.matrix(quakes[c("long", "lat")])
#' neighbors <- vgpr_neighbors(locs, 30)
#' vgpr_loglik(c(4e4, 1, 2, 0.05), "matern25_scaledim", quakes$depth, locs, neighbors,
#'             X = rep(1, 1000), derivatives = TRUE)
#' @export
vgpr_loglik <- function(covparms, covfun_name, y, locs, NNarray, X = NULL, derivatives = FALSE, rows = NULL,
                        weights = NULL) {
  locs <- as_locations(locs)
  n <- nrow(locs)
  covparms <- check_covparms(covparms, "covparms")
  check_covparms_size(covparms, "covparms", ncol(locs))
  covfun_name <- check_choice(covfun_name, "covfun_name", covfun_names)
  y <- check_finite(as_response(y, "y"), "y")
  check_size(length(y), "y", n)
  weights <- new_weights(weights, n)
  NNarray <- check_nnarray(NNarray, n)
  if (!is.null(rows)) NNarray <- NNarray[check_indices(rows, "rows", n, "row"), , drop = FALSE]
  design <- if (is.null(X)) matrix(0, n, 0) else as_double_matrix(X, "X")
  check_size(nrow(design), "X", n, unit = "row")
  response <- standardize_response(y, design, rescale = FALSE)

  found <- unwrap(rs_loglik(
    core_parameters(covparms, covfun_name), locs, response$data, as.double(1 / weights), NNarray,
    check_flag(derivatives, "derivatives"), engine()
  ))
  result <- list(loglik = found$loglik)
  if (derivatives) {
    # The core differentiates in the squared relevance, range^-2.
    chain <- c(1, -2 / covparms[1 + seq_len(ncol(locs))]^3, 1)
    result$grad <- found$gradient * chain
    result$info <- found$information * tcrossprod(chain)
  }
  if (ncol(design)) {
    back <- solve(response$transform, tol = 0)
    result$betahat <- response$offset + drop(response$transform %*% found$beta)
    result$betainfo <- t(back) %*% matrix(found$beta_information, ncol(design)) %*% back
  }
  result
}

check_nnarray <- function(NNarray, n) {
  if (!is.matrix(NNarray) || !is.numeric(NNarray) || length(NNarray) == 0) {
    abort("`NNarray` must be a matrix of row numbers, as from vgpr_neighbors(), not ", described(NNarray), ".")
  }
  check_size(nrow(NNarray), "NNarray", n, unit = "row")
  if (is.double(NNarray) && is_whole(NNarray[!is.na(NNarray)], 1, n)) storage.mode(NNarray) <- "integer"
  if (is.double(NNarray) || anyNA(NNarray[, 1]) || min(NNarray, na.rm = TRUE) < 1 || max(NNarray, na.rm = TRUE) > n) {
    abort("`NNarray` must hold row numbers from 1 to ", big(n), ", with NA only as padding. Use vgpr_neighbors().")
  }
  if (ncol(NNarray) > n && all(is.na(NNarray[, -seq_len(n)]))) NNarray <- NNarray[, seq_len(n), drop = FALSE]
  if (ncol(NNarray) > 2001) abort("`NNarray` has more than 2,000 neighbours a row. Use 30 to 200.")
  NNarray
}

#' Screen candidate covariates by the likelihood's gradient
#'
#' The slope of a fit's log-likelihood in each column's squared relevance. For a column outside the
#' model that is the slope at zero: a large positive one says that the column would help. It sees
#' effects that are locally linear, alone or together with the chosen covariates.
#'
#' @param fit A [vgpr_fit()].
#' @param locs Candidate covariates at the rows of the fit, in any form that [vgpr_fit()] takes.
#' @param rows The summands to use, as places in the fit's maximin order; `NULL` is all of them.
#' @return A data frame with a row for each column of `locs`: the `gradient`, in the column's own
#'   units, and its z-score `z`, the sum of the summands' gradients over the root of the sum of
#'   their squares.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(depth ~ long, quakes, select = FALSE)
#' vgpr_screen(fit, quakes[c("lat", "mag", "stations")])
#' @export
vgpr_screen <- function(fit, locs, rows = NULL) {
  fit <- usable_fit(fit)
  n <- length(fit$y)
  covariates <- as_covariates(locs)
  check_size(covariates$n, "locs", n, "the fit has", "row")
  positions <- if (is.null(rows)) seq_len(n) else sort(check_indices(rows, "rows", n, "row"))
  m <- if (fit$m > 0) as.integer(fit$m) else 30L
  check_training_rows(fit)
  rest <- if (is_gaussian(fit)) {
    values <- stationary_model(fit)$response - product(fit$X, fit$betahat)
    list(mean = values, variance = matrix(noise_variance(fit) * (fit$row_noise %||% 1), n))
  } else {
    unwrap(rs_residuals(forecaster(fit), fit_engine(fit)))
  }
  model <- c(core_parameters(fit$covparms, fit$covfun_name), list(
    table = unname(fit$locs + 0), levels = numeric(ncol(fit$locs)), mean = rest$mean, variance_of_rows = rest$variance
  ))
  found <- unwrap(rs_screen(model, covariates$source, positions, m, fit_engine(fit)), covariates)
  data.frame(found, row.names = if (!is.null(covariates$names)) make.unique(paste(covariates$names)))
}
