# Figure 2: the relevances along the path, with the full likelihood and the classic bridge penalty.

cells <- function() settings_grid(n = sized(10000, 600), d = sized(1000, 30), design = designs, seed = 1)

run <- function(cell) path_results(cell, batch_size = Inf, kappa = 0)
