# The exported building blocks of the method, for users who want to study it or assemble their own procedure: the
# maximin ordering, the nearest earlier neighbours, Vecchia's log-likelihood, and the screening of candidates by its
# gradient. Each function checks its input and calls the core. vgpr_fit() does not go through them.

#' Maximin ordering and ordered nearest neighbours
#'
#' Vecchia's approximation puts the rows in an order, and conditions each row on a few of its nearest earlier rows.
#' These two functions compute the order and the neighbours.
#'
#' `vgpr_order()` gives the exact maximum-minimum-distance ordering. It starts at the row nearest the centroid, and each
#' next row is the one farthest from all the rows before it. `vgpr_neighbors()` finds each row's nearest earlier rows,
#' also exactly. Both break ties in favour of the lower row number.
#'
#' @param locs A numeric matrix, data frame or vector. Distances are Euclidean in its own units.
#' @param m The number of neighbours.
#' @return `vgpr_order()` returns a permutation of the row numbers. `vgpr_neighbors()` returns an integer matrix of
#' `m + 1` columns, which GpGp calls `NNarray`. Each row holds its own number and then those of its neighbours, nearest
#' first, and is padded with `NA`.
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

# Returns `locs` as a matrix of doubles that are finite and small enough to square.
as_locations <- function(locs) {
  # A plain matrix of doubles is checked through its maximum and minimum, which needs no copy.
  is_plain <- is.matrix(locs) && is.double(locs) && !is.object(locs) && length(locs)
  if (is_plain && isTRUE(max(max(locs), -min(locs)) <= 1e150)) return(locs)
  locs <- as_double_matrix(locs, "locs")
  if (ncol(locs) == 0) abort("`locs` has no columns. Give at least one.")
  if (any(abs(locs) > 1e150)) abort("`locs` has values too large to square. Rescale it to below 1e150.")
  locs
}

#' The Vecchia log-likelihood and its derivatives
#'
#' Vecchia's approximation to the log-likelihood of a Gaussian process is a sum with one term for each row: the log
#' density of the row's response given the responses of its neighbours.
#'
#' @param covparms The process variance, a range for each column of `locs`, and the nugget as a share of the process
#'   variance.
#' @param covfun_name A kernel of [vgpr_fit()], other than `"auto"`.
#' @param y The response.
#' @param locs A numeric matrix with a row for each response.
#' @param NNarray The neighbours on which each row is conditioned, as [vgpr_neighbors()] returns them.
#' @param X The design matrix of a linear mean, whose coefficients are profiled out. `NULL` gives a mean of zero.
#' @param derivatives Whether to compute the gradient and the Fisher information.
#' @param rows The numbers of the rows of `NNarray` whose terms are summed. `NULL` takes all of them.
#' @param weights Positive weights. A row's noise variance is the variance of the nugget divided by the row's weight.
#' @return A list with the log-likelihood `loglik`. With `derivatives = TRUE` it also has the gradient `grad` and the
#' Fisher information `info` with respect to `covparms`. With `X` it also has the estimated coefficients `betahat` and
#' their information matrix `betainfo`.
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
    # The core differentiates with respect to each squared relevance, range^-2. The chain rule converts to ranges.
    chain <- c(1, -2 / covparms[1 + seq_len(ncol(locs))]^3, 1)
    result$grad <- found$gradient * chain
    result$info <- found$information * tcrossprod(chain)
  }
  if (ncol(design)) {
    # The core's coefficients belong to the orthogonalised design, and are converted to those of `X`.
    to_core <- solve(response$transform, tol = 0)
    result$betahat <- response$offset + drop(response$transform %*% found$beta)
    result$betainfo <- t(to_core) %*% matrix(found$beta_information, ncol(design)) %*% to_core
  }
  result
}

# Checks the neighbours of `n` rows, and returns them as an integer matrix. Columns beyond the `n`-th are dropped if
# they hold only padding.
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
#' Computes the derivative of a fit's log-likelihood with respect to the squared relevance (inverse range) of each
#' column of `locs`. A column outside the model has relevance zero, and a large positive derivative there says that
#' adding the column would improve the fit. This screen detects effects that are locally linear, whether the column acts
#' alone or together with the selected covariates.
#'
#' @param fit A [vgpr_fit()].
#' @param locs Candidate covariates at the rows of the fit, in any form that [vgpr_fit()] takes.
#' @param rows The log-likelihood has a term for each row. `rows` gives the terms to use, as positions in the fit's
#'   maximin order. `NULL` takes all of them.
#' @return A data frame with a row for each column of `locs`. `gradient` is the derivative, in the column's own units.
#' `z` is its z-score: the sum of the terms' derivatives, divided by the square root of the sum of their squares.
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
  observed <- process_observations(fit)
  model <- c(core_parameters(fit$covparms, fit$covfun_name), list(
    table = unname(fit$locs + 0), levels = numeric(ncol(fit$locs)), mean = observed$mean,
    variance_of_rows = observed$variance
  ))
  found <- unwrap(rs_screen(model, covariates$source, positions, m, fit_engine(fit)), covariates)
  data.frame(found, row.names = if (!is.null(covariates$names)) make.unique(paste(covariates$names)))
}

# What each training row says about the process, as a normal observation with a `mean` and a `variance`. For a Gaussian
# response these are the residual from the linear mean and the noise variance. For other families the core supplies
# normal observations that stand in for the responses.
process_observations <- function(fit) {
  if (!is_gaussian(fit)) return(unwrap(rs_residuals(forecaster(fit), fit_engine(fit))))
  list(
    mean = stationary_model(fit)$response - product(fit$X, fit$betahat),
    variance = matrix(noise_variance(fit) * (fit$row_noise %||% 1), length(fit$y))
  )
}
