# Figure 7: accuracy, fakes and time of the methods. VGPR has five replicates, the rivals one each.

cap <- sized(120, 30)
rivals <- list(
  Lasso = lasso, SAM = additive, Tree = tree, PGPR = exact_penalized, `KISS-GP` = function(problem) kiss(problem, cap),
  Fisher = fisher, FWD = forward
)
own <- list(VGPR = vgpr_method(), `VGPR default` = vgpr_method(vgpr_control()))

cells <- function() {
  all <- settings_grid(
    design = designs, d = sized(c(100, 1000), 8), n = sized(c(500, 5000, 25000), 200),
    method = setdiff(c(names(own), names(rivals)), if (!has_gpytorch()) "KISS-GP"), seed = seq_len(sized(5, 1))
  )
  all[all$seed == 1 | all$method %in% names(own), ]
}

run <- function(cell) {
  # A rival that was stopped on a problem no larger than this one is not started.
  stopped <- done$method == cell$method & done$capped & done$n <= cell$n & done$d <= cell$d
  if (any(stopped)) return(unscored(cap, seconds = NA))
  problem <- simulated_problem(cell$n, cell$d, cell$design)
  score_method(c(own, rivals)[[cell$method]], problem, if (cell$method %in% names(own)) Inf else cap)
}
