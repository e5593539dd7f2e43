# Table 1: Piston and real data, padded to 1,000 covariates. Data sets that `data` lacks are skipped.

cap <- sized(120, 30)
width <- sized(1000, 12)

cells <- function() {
  found <- names(data_files)[file.exists(file.path(data, data_files))]
  all <- settings_grid(
    method = c("VGPR", "VGPR default", "Lasso", "SAM", "Tree"), padding = c("none", designs), set = c(found, "piston"),
    seed = 1
  )
  published <- all$set %in% c("piston", "casp", "slice", "temp")
  all[all$padding == "independent" | (all$padding == "dependent" & published) | all$set %in% c("slice", "temp"), ]
}

# The cycle time of a piston, from inputs shifted to start at one; no noise.
piston_problem <- function(n, n_test, padding) {
  shared <- rnorm(n + n_test, sd = sqrt(0.9))
  draw <- function(rows) {
    locs <- matrix(0, length(rows), width)
    for (l in seq_len(width)) {
      locs[, l] <- if (padding == "independent") runif(length(rows)) else rnorm(length(rows), shared[rows], sqrt(0.1))
    }
    locs
  }
  problem <- list(locs = draw(seq_len(n)), locs_test = draw(n + seq_len(n_test)), genuine = 7)
  inputs <- as.data.frame(apply(rbind(problem$locs[, 1:7], problem$locs_test[, 1:7]), 2, function(x) x - min(x) + 1))
  names(inputs) <- c("mass", "area", "start", "spring", "pressure", "ambient", "gas")
  y <- with(inputs, {
    work <- pressure * start * ambient / gas
    push <- pressure * area + 19.62 * mass - spring * start / area
    volume <- area * (sqrt(push^2 + 4 * spring * work) - push) / (2 * spring)
    2 * pi * sqrt(mass / (spring + work * (area / volume)^2))
  })
  c(problem, list(y = y[seq_len(n)], y_test = y[-seq_len(n)]))
}

# A dependent fake is a random positive mixture of the real columns, plus as much noise again.
padded_problem <- function(set, padding) {
  loaded <- load_data(set, data)
  real <- loaded$locs[, apply(loaded$locs, 2, sd) > 0]
  fakes <- matrix(rnorm(nrow(real) * if (padding == "none") 0 else max(width - ncol(real), 0)), nrow(real))
  if (padding == "dependent") fakes <- fakes + scale(real %*% matrix(runif(ncol(real) * ncol(fakes)), ncol(real)))
  problem <- split_problem(loaded$y, scale(cbind(real, fakes)), loaded$test, ncol(real))
  rows <- seq_len(min(length(problem$y), sized(Inf, 300)))
  replace(problem, c("y", "locs"), list(problem$y[rows], problem$locs[rows, ]))
}

run <- function(cell) {
  is_piston <- cell$set == "piston"
  is_own <- grepl("VGPR", cell$method)
  problem <- if (is_piston) {
    # A million rows take 8 GB, which every rival would copy several times.
    piston_problem(sized(if (is_own) 1e6 else 25000, 300), sized(5000, 200), cell$padding)
  } else {
    padded_problem(cell$set, cell$padding)
  }
  methods <- list(
    VGPR = vgpr_method(paper_control(k = 5, kappa = if (is_piston) 5 else 15)),
    `VGPR default` = vgpr_method(vgpr_control()), Lasso = lasso, SAM = additive, Tree = tree
  )
  cbind(n = length(problem$y), score_method(methods[[cell$method]], problem, if (is_own) Inf else cap))
}
