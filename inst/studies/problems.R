# The studies' simulated problems, and what they share. `quick` is set by run.R.

true_relevance <- c(10, 5, 2, 1, 0.5)
noise_sd <- 0.05
designs <- c("independent", "dependent")

sized <- function(full, small) if (quick) small else full

neighbors <- sized(100, 15)

settings_grid <- function(...) expand.grid(..., stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE)

matern <- function(q) (1 + q * (1 + q / 3)) * exp(-q)

# The kernel's derivative in the squared distance.
matern_slope <- function(q) -(1 + q) * exp(-q) / 6

distances <- function(a, b = a) {
  sqrt(pmax(tcrossprod(cbind(-2 * a, rowSums(a^2), 1), cbind(b, 1, rowSums(b^2))), 0))
}

scale_columns <- function(locs, by) locs * rep(by, each = nrow(locs))

# A Latin hypercube, or normals with all correlations 0.9; each column has a mean square of one.
draw_design <- function(n, d, design) {
  shared <- rnorm(n, sd = sqrt(0.9))
  locs <- matrix(0, n, d)
  for (l in seq_len(d)) {
    column <- if (design == "independent") sample.int(n) - runif(n) else rnorm(n, shared, sqrt(0.1))
    locs[, l] <- column / sqrt(mean(column^2))
  }
  locs
}

# A draw of the unit-variance process, each row given its 60 nearest earlier ones: nearly exact.
draw_process <- function(scaled) {
  # Rows far from all the others say nothing about them, so the posterior there is the prior.
  far <- matrix(1e4 * 1:60, 60, ncol(scaled))
  prior <- given_parameters(sin(1:60), far, c(1, rep(1, ncol(scaled)), 1e-10), m = 60)
  simulate(prior, newdata = scaled, m = 60, noise = FALSE)[[1]]
}

# A model with a mean of zero and exactly these parameters.
given_parameters <- function(y, locs, covparms, m = neighbors) {
  control <- vgpr_control(start_parms = covparms, fixed_parms = seq_along(covparms))
  vgpr_fit(y, locs, matrix(0, length(y), 0), "matern25_scaledim", m = m, select = FALSE, control = control)
}

# The genuine covariates come first.
simulated_problem <- function(n, d, design, n_test = sized(5000, 200), relevance = true_relevance) {
  locs <- draw_design(n + n_test, d, design)
  y <- draw_process(scale_columns(locs[, seq_along(relevance)], relevance)) + rnorm(n + n_test, sd = noise_sd)
  split_problem(y, locs, n + seq_len(n_test), length(relevance))
}

split_problem <- function(y, locs, test, genuine) {
  train <- setdiff(seq_along(y), test)
  list(y = y[train], locs = locs[train, ], y_test = y[test], locs_test = locs[test, , drop = FALSE], genuine = genuine)
}

paper_control <- function(...) vgpr_control("paper", ..., max_iter = sized(200, 6), max_selected = sized(100, 6))

# Every method takes a problem and gives its test predictions and the columns that it selected.
vgpr_method <- function(control = paper_control()) {
  function(problem) {
    fit <- vgpr_fit(problem$y, problem$locs, m = if (control$preset == "paper") neighbors, control = control)
    list(predicted = predict(fit, problem$locs_test), selected = fit$selected)
  }
}

# Over all threads and child processes. Unlike the clock's, these compare across numbers of cores.
processor_seconds <- function(work) sum(system.time(work)[-3], na.rm = TRUE)

unscored <- function(cap, seconds = cap) data.frame(rmse = NA, selected = NA, fakes = NA, seconds, cap, capped = TRUE)

# A row of scores; a method that has not finished in `cap` seconds is stopped and marked.
score_method <- function(method, problem, cap = Inf) {
  force(problem)
  timed <- function() {
    seconds <- processor_seconds(found <- method(problem))
    c(found, seconds = seconds)
  }
  found <- within_cap(timed(), cap)
  if (is.null(found)) return(unscored(cap))
  data.frame(
    rmse = sqrt(mean((found$predicted - problem$y_test)^2)) / sd(problem$y_test), selected = length(found$selected),
    fakes = sum(found$selected > problem$genuine), seconds = found$seconds, cap, capped = FALSE
  )
}

# Compiled code ignores R's time limits, so the work goes to a child that can be killed. Windows
# cannot fork, and there the cap is only checked afterwards.
within_cap <- function(work, cap) {
  if (is.infinite(cap) || .Platform$OS.type == "windows") return(if (system.time(work)[["elapsed"]] <= cap) work)
  child <- parallel::mcparallel(work, mc.set.seed = FALSE)
  deadline <- Sys.time() + cap
  repeat {
    result <- parallel::mccollect(child, wait = FALSE, timeout = 0.2)
    if (!is.null(result) || Sys.time() > deadline) break
  }
  if (is.null(result)) {
    tools::pskill(child$pid, tools::SIGKILL)
    suppressWarnings(parallel::mccollect(child))
  }
  if (inherits(result[[1]], "try-error")) stop(result[[1]])
  result[[1]]
}

# The relevances along the paper's path, for the covariates that ever enter it.
path_results <- function(cell, ...) {
  problem <- simulated_problem(cell$n, cell$d, cell$design, n_test = 0)
  control <- paper_control(...)
  seconds <- processor_seconds(path <- vgpr_path(problem$y, problem$locs, m = neighbors, control = control))
  entries <- settings_grid(column = union(1:5, which(rowSums(path$relevance) > 0)), step = seq_along(path$lambda))
  data.frame(
    column = entries$column, lambda = path$lambda[entries$step], relevance = path$relevance[as.matrix(entries)],
    chosen = entries$step == path$best, seconds
  )
}
