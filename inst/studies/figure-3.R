# Figure 3: the gradient of the unselected covariates, with the first `known` at their true values.

cells <- function() settings_grid(n = sized(5000, 300), d = sized(1000, 30), design = designs, seed = 1)

run <- function(cell) {
  problem <- simulated_problem(cell$n, cell$d, cell$design, n_test = 0)
  batches <- list(`full likelihood` = NULL, `batch of 128` = sample.int(cell$n, 128))
  do.call(rbind, lapply(0:4, function(known) {
    # A covariate that is the same in all rows gives the model with none.
    locs <- if (known == 0) matrix(0, cell$n) else problem$locs[, seq_len(known), drop = FALSE]
    fit <- given_parameters(problem$y, locs, c(1, 1 / true_relevance[seq_len(ncol(locs))], noise_sd^2))
    do.call(rbind, lapply(names(batches), function(batch) {
      gradient <- vgpr_screen(fit, problem$locs, rows = batches[[batch]])$gradient[(known + 1):cell$d]
      gradient <- (gradient - min(gradient)) / diff(range(gradient))
      genuine <- seq_len(5 - known)
      fakes <- quantile(gradient[-genuine], c(0, 0.5, 1), names = FALSE)
      data.frame(
        known, batch, column = known + genuine, gradient = gradient[genuine],
        fake_min = fakes[1], fake_median = fakes[2], fake_max = fakes[3]
      )
    }))
  }))
}
