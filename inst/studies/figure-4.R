# Figure 4: the relevances by iteration, for Fisher scoring on log parameters and for QCCD.

cells <- function() {
  settings_grid(method = c("Fisher", "QCCD"), n = sized(10000, 300), d = sized(c(20, 100), 8), seed = 1)
}

# Each call orders the rows afresh. A single step is all that is wanted, so it need not converge.
qccd_step <- function(covparms, y, locs, lambda) {
  control <- vgpr_control("paper", batch_size = Inf, kappa = 0, max_iter = 1, start_parms = covparms)
  fit <- suppressWarnings(vgpr_fit(y, locs, m = neighbors, lambda = lambda, select = FALSE, control = control))
  c(fit$covparms[1], 1 / fit$relevance, fit$covparms[length(fit$covparms)])
}

run <- function(cell) {
  problem <- simulated_problem(cell$n, cell$d, "independent", n_test = 0)
  theta <- starting_theta(cell$d)
  covparms <- as_covparms(theta)
  results <- NULL
  for (iteration in 0:sized(15, 3)) {
    if (iteration > 0 && cell$method == "Fisher") {
      theta <- fisher_step(theta, problem$y, problem$locs, 32)
      covparms <- as_covparms(theta)
    } else if (iteration > 0) {
      covparms <- qccd_step(covparms, problem$y, problem$locs, 32)
    }
    relevance <- 1 / covparms[1 + seq_len(cell$d)]
    fakes <- relevance[-(1:5)]
    results <- rbind(results, data.frame(
      iteration, column = 1:5, relevance = relevance[1:5], fake_min = min(fakes), fake_max = max(fakes),
      fakes_at_zero = sum(fakes == 0)
    ))
  }
  results
}
