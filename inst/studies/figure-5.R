# Figure 5: the bias and error of three ways to estimate the gradient from a batch.

cells <- function() {
  settings_grid(scheme = c("Uniform summands", "I: subsample", "II: weighted"), n = sized(10000, 150), seed = 1)
}

relevance <- c(1, 0.5)

# In the squared relevances.
gradient_of <- function(y, locs, blocks, rows = NULL) {
  found <- vgpr_loglik(
    c(1, 1 / relevance, noise_sd^2), "matern25_scaledim", y, locs, blocks, derivatives = TRUE, rows = rows
  )
  found$grad[2:3] / (-2 * relevance^3)
}

ordered_blocks <- function(locs) {
  scaled <- scale_columns(locs, relevance)
  order <- vgpr_order(scaled)
  list(order = order, blocks = vgpr_neighbors(scaled[order, ], min(neighbors, nrow(locs) - 1)))
}

run <- function(cell) {
  problem <- simulated_problem(cell$n, 2, "independent", n_test = 0, relevance = relevance)
  whole <- ordered_blocks(problem$locs)
  y <- problem$y[whole$order]
  locs <- problem$locs[whole$order, ]
  full <- gradient_of(y, locs, whole$blocks)
  summand <- function(row) {
    rows <- na.omit(whole$blocks[row, ])
    gradient_of(
      y[rows], locs[rows, , drop = FALSE], matrix(seq_along(rows), length(rows), length(rows), TRUE), rows = 1
    )
  }
  summands <- if (cell$scheme != "I: subsample") vapply(seq_len(cell$n), summand, full)
  batch_mean <- function(size) {
    if (is.null(summands)) {
      rows <- sample.int(cell$n, size)
      part <- ordered_blocks(locs[rows, ])
      return(gradient_of(y[rows[part$order]], locs[rows[part$order], ], part$blocks) / size)
    }
    rowMeans(summands[, sample.int(cell$n, size, prob = if (cell$scheme == "II: weighted") seq_len(cell$n)^-0.5)])
  }
  do.call(rbind, lapply(sized(2^(5:10), c(16, 64)), function(size) {
    errors <- replicate(sized(if (size < 500) 5000 else 500, 20), cell$n * batch_mean(size)) - full
    data.frame(batch = size, column = 1:2, bias = abs(rowMeans(errors)), rmse = sqrt(rowMeans(errors^2)))
  }))
}
