# A dense Gaussian process in base R, against which the package is tested.

dense_correlation <- function(a, b, ranges, covfun_name) {
  squared <- Reduce(`+`, lapply(seq_along(ranges), function(l) (outer(a[, l], b[, l], "-") / ranges[l])^2))
  q <- sqrt(squared)
  exp(-q) * switch(sub("_scaledim", "", covfun_name),
    exponential = 1,
    matern15 = 1 + q,
    matern25 = 1 + q + q^2 / 3,
    matern35 = 1 + q + 2 * q^2 / 5 + q^3 / 15,
    matern45 = 1 + q + 3 * q^2 / 7 + 2 * q^3 / 21 + q^4 / 105,
    squared_exponential = exp(q - squared)
  )
}

dense_gp <- function(covparms, covfun_name, y, locs, X = matrix(1, length(y)), weights = 1) {
  last <- length(covparms)
  covariance <- function(a, b) covparms[1] * dense_correlation(a, b, covparms[-c(1, last)], covfun_name)
  noise <- covparms[1] * covparms[last]
  K <- covariance(locs, locs) + diag(noise / weights, length(y))
  betacov <- solve(crossprod(X, solve(K, X)))
  beta <- drop(betacov %*% crossprod(X, solve(K, y)))
  residuals <- drop(y - X %*% beta)
  posterior <- function(at, X_at = matrix(1, nrow(at))) {
    weights <- t(solve(K, covariance(locs, at)))
    leverage <- X_at - weights %*% X
    list(
      mean = drop(X_at %*% beta + weights %*% residuals),
      covariance = covariance(at, at) - weights %*% covariance(locs, at) + leverage %*% betacov %*% t(leverage)
    )
  }
  loglik <- -(length(y) * log(2 * pi) + determinant(K)$modulus[1] + sum(residuals * solve(K, residuals))) / 2
  list(loglik = loglik, beta = beta, betacov = betacov, noise = noise, K = K, posterior = posterior)
}

fixed_fit <- function(y, locs, covparms, covfun_name = "matern25_scaledim", ...) {
  control <- vgpr_control(start_parms = covparms, fixed_parms = seq_along(covparms))
  vgpr_fit(y, locs, covfun_name = covfun_name, select = FALSE, control = control, ...)
}

# The exact posterior of a latent process with prior covariance `K`, by elliptical slice sampling: a draw a column.
slice_sample <- function(K, loglik, start = numeric(nrow(K)), draws = 6000, columns = 1) {
  root <- t(chol(K + diag(1e-9, nrow(K))))
  f <- matrix(start, nrow(K), columns)
  vapply(seq_len(draws), function(draw) {
    other <- root %*% matrix(rnorm(length(f)), nrow(f))
    bar <- loglik(f) + log(runif(1))
    ends <- runif(1, 0, 2 * pi) - c(2 * pi, 0)
    angle <- ends[2]
    while (loglik(f * cos(angle) + other * sin(angle)) < bar) {
      ends[1 + (angle > 0)] <- angle
      angle <- runif(1, ends[1], ends[2])
    }
    f <<- f * cos(angle) + other * sin(angle)
    as.vector(f)
  }, numeric(length(f)))[, -seq_len(draws / 10)]
}
