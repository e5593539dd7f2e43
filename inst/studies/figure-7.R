# Figure 7: accuracy, fakes and time of eight methods. VGPR has five replicates, the rivals one each.

cap <- sized(20, 10)
rivals <- list(Lasso = lasso, SAM = additive, Tree = tree, PGPR = exact_penalized, Fisher = fisher, FWD = forward)
own <- list(VGPR = vgpr_method(), `VGPR default` = vgpr_method(vgpr_control()))

cells <- function() {
  all <- settings_grid(
    design = designs, d = sized(c(100, 1000), 8), n = sized(c(500, 5000, 25000), 200),
    method = c(names(own), names(rivals)), seed = seq_len(sized(5, 1))
  )
  all[all$seed == 1 | all$method %in% names(own), ]
}

run <- function(cell) {
  problem <- simulated_problem(cell$n, cell$d, cell$design)
  score_method(c(own, rivals)[[cell$method]], problem, if (cell$method %in% names(own)) Inf else cap)
}
