# Figure 1: the KL divergence of six approximations from the exact process, against m.

cells <- function() data.frame(n = sized(5000, 150), seed = seq_len(sized(10, 1)))

# Stands in for no noise at all, which no factorisation survives.
jitter <- 1e-8

run <- function(cell) {
  locs <- draw_design(cell$n, 10, "independent")
  scaled <- scale_columns(locs[, 1:5], true_relevance)
  exact <- matern(distances(scaled)) + diag(jitter, cell$n)
  root <- chol(exact)
  y <- drop(crossprod(root, rnorm(cell$n)))
  half_log_det <- sum(log(diag(root)))
  maximin <- vgpr_order(scaled)
  low_rank <- function(inducing) low_rank_loss(exact, scaled, inducing, as.list(seq_len(cell$n)))
  do.call(rbind, lapply(sized(c(10, 20, 40, 70, 100), c(6, 12)), function(m) {
    losses <- c(
      FIC = low_rank(scaled[maximin[1:m], ]),
      FITC = low_rank(optimize_inducing(scaled[maximin[1:m], ], scaled, y)),
      PIC = pic_loss(exact, scaled, locs, m), `Scaled PIC` = pic_loss(exact, scaled, scaled, m),
      Vecchia = vecchia_loss(scaled, locs, m), `Scaled Vecchia` = vecchia_loss(scaled, scaled, m)
    )
    data.frame(m, method = names(losses), kl = losses - half_log_det)
  }))
}

# A loss is the divergence plus half the exact log-determinant. For Vecchia only the conditional
# variances remain, and the likelihood of zeros gives those.
vecchia_loss <- function(scaled, space, m) {
  order <- vgpr_order(space)
  blocks <- vgpr_neighbors(space[order, ], m)
  found <- vgpr_loglik(c(rep(1, 6), jitter), "matern25_scaledim", numeric(nrow(space)), scaled[order, ], blocks)
  -found$loglik - nrow(space) * log(2 * pi) / 2
}

# Half of m goes to the inducing points and half to each block; both are chosen in `space`.
pic_loss <- function(exact, scaled, space, m) {
  low_rank_loss(exact, scaled, scaled[vgpr_order(space)[1:(m / 2)], ], partition(seq_len(nrow(space)), space, m / 2))
}

inducing_root <- function(inducing) chol(matern(distances(inducing)) + diag(1e-6, nrow(inducing)))

# For UU' + D, where D is the rest of the exact covariance within each block.
low_rank_loss <- function(exact, scaled, inducing, blocks) {
  u <- t(backsolve(inducing_root(inducing), matern(distances(inducing, scaled)), transpose = TRUE))
  solved <- u
  twice <- -nrow(u)
  for (rows in blocks) {
    rest <- exact[rows, rows] - tcrossprod(u[rows, , drop = FALSE])
    solved[rows, ] <- solve(rest, u[rows, , drop = FALSE])
    twice <- twice + determinant(rest)$modulus[1] + sum(diag(solve(rest, exact[rows, rows, drop = FALSE])))
  }
  core <- diag(ncol(u)) + crossprod(u, solved)
  (twice + determinant(core)$modulus[1] - sum(diag(solve(core, crossprod(solved, exact %*% solved))))) / 2
}

# Blocks of `size` rows, by cutting the widest coordinate again and again.
partition <- function(rows, scaled, size) {
  if (length(rows) <= size) return(list(rows))
  rows <- rows[order(scaled[rows, which.max(apply(scaled[rows, ], 2, sd))])]
  first <- seq_len(size * ceiling(length(rows) / size / 2))
  c(partition(rows[first], scaled, size), partition(rows[-first], scaled, size))
}

# Moves the inducing points to raise the FITC likelihood of `y`.
optimize_inducing <- function(start, scaled, y) {
  objective <- function(values, gradient = FALSE) {
    inducing <- matrix(values, nrow(start))
    root <- inducing_root(inducing)
    across <- distances(inducing, scaled)
    v <- backsolve(root, matern(across), transpose = TRUE)
    rest <- 1 + 1e-6 - colSums(v^2)
    core <- chol(diag(nrow(v)) + tcrossprod(scale_columns(v, rest^-0.5)))
    # The inverse covariance is diag(1 / rest) - w'w.
    w <- backsolve(core, scale_columns(v, 1 / rest), transpose = TRUE)
    alpha <- y / rest - drop(crossprod(w, w %*% y))
    if (!gradient) return(sum(log(rest)) / 2 + sum(log(diag(core))) + sum(y * alpha) / 2)
    b <- backsolve(root, v)
    by_across <- scale_columns(b, colSums(w^2) + alpha^2) - tcrossprod(b, w) %*% w - tcrossprod(b %*% alpha, alpha)
    pull <- function(weights, towards) 2 * (rowSums(weights) * inducing - weights %*% towards)
    by_within <- tcrossprod(by_across, b) * matern_slope(distances(inducing))
    pull(by_across * matern_slope(across), scaled) - pull(by_within, inducing)
  }
  found <- optim(
    start, objective, function(values) objective(values, TRUE), method = "L-BFGS-B", control = list(maxit = 20)
  )
  matrix(found$par, nrow(start))
}
