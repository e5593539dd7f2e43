# Figure 6: as figure 2, with batches of 128 and the adaptive penalty.

cells <- function() settings_grid(n = sized(10000, 600), d = sized(1000, 30), design = designs, seed = 1)

run <- function(cell) path_results(cell, batch_size = 128, kappa = 2)
