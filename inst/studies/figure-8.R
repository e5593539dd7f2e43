# Figure 8: sensitivity to k, gamma and kappa, one at a time.

cells <- function() {
  values <- sized(
    list(k = 3:5, gamma = c(0.01, 0.1, 0.25, 0.5, 0.99), kappa = c(0, 2, 10, 30)),
    list(k = 3:4, gamma = c(0.1, 0.5), kappa = c(0, 2))
  )
  data.frame(setting = rep(names(values), lengths(values)), value = unlist(values), n = sized(5000, 300), seed = 1)
}

run <- function(cell) {
  problem <- simulated_problem(cell$n, sized(100, 10), "dependent")
  score_method(vgpr_method(do.call(paper_control, setNames(list(cell$value), cell$setting))), problem)
}
