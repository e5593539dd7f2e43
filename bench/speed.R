# The speed table of docs/performance.md:  OPENBLAS_NUM_THREADS=1 Rscript bench/speed.R [part ...]
# Each figure is a ratio within this run, on two threads a side. GpGp threads through OpenMP, and a
# threaded BLAS beneath that would slow it many times over. Memory is read from Linux's /proc.

source("bench/common.R")
Sys.setenv(OMP_NUM_THREADS = 2)
has_gpgp <- installed("GpGp")
theirs <- function(code, ...) if (has_gpgp) eval.parent(substitute(seconds(code, ...))) else NA

report <- function(work, own, other, ratio, note = "") {
  print_row(work, formatC(c(own, other), digits = 3, format = "fg"), formatC(ratio, digits = 3, format = "fg"), note)
}

# Seconds, and the peak of memory above what was in use before, in MB.
measured <- function(code) {
  status <- function(field) as.double(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
  gc()
  cat("5", file = "/proc/self/clear_refs")
  before <- status("VmRSS")
  c(seconds = system.time(code, gcFirst = FALSE)[["elapsed"]], memory = status("VmHWM") - before)
}

likelihood_problem <- function(d, m) {
  set.seed(1)
  locs <- matrix(runif(1e4 * d), ncol = d)
  locs <- locs[vgpr_order(locs), ]
  list(
    covparms = c(1, rep(sqrt(d) / 4, d), 0.05), covfun_name = "matern25_scaledim", y = rnorm(1e4),
    X = matrix(1, 1e4), locs = locs, NNarray = vgpr_neighbors(locs, m)
  )
}

time_likelihood <- function(problem, derivatives = TRUE) {
  seconds(do.call(vgpr_loglik, c(problem, derivatives = derivatives)), 15)
}

# Per pair of a block: distances, the kernel with its slope, the derivative products and the solves.
likelihood_flops <- function(d, m) 1e4 * ((m + 1)^3 / 3 + (m + 1)^2 / 2 * (3 * d + 45 + 6 * d + 2 * (d + 4)))

peak_gflops <- function() {
  manifest <- "--manifest-path=src/rust/Cargo.toml"
  as.double(
    system2("cargo", c("run -q --release -p vgpr-core --features avx512 --example peak", manifest), stdout = TRUE)
  )
}

gpboost_seconds <- function(m) {
  output <- python("bench/gpboost_loglik.py", m)
  if (length(output)) as.double(utils::tail(output, 1)) else NA
}

likelihood <- function() {
  peak <- peak_gflops()
  for (d in c(5, 50)) {
    for (m in c(30, 100)) {
      problem <- likelihood_problem(d, m)
      own <- time_likelihood(problem)
      other <- theirs(do.call(GpGp::vecchia_profbeta_loglik_grad_info, problem), if (d == 5) 2 else 1)
      rate <- likelihood_flops(d, m) / own / 1e9
      report(sprintf("likelihood, gradient, information; d = %d, m = %d; GpGp", d, m), own, other, other / own,
             sprintf("%.0f GFLOP/s, %.0f%% of a peak of %.0f", rate, 100 * rate / peak, peak))
    }
  }
  for (m in c(30, 100)) {
    own <- time_likelihood(likelihood_problem(5, m), derivatives = FALSE)
    other <- gpboost_seconds(m)
    report(
      sprintf("likelihood alone; d = 5, m = %d; GPBoost", m), own, other, other / own,
      if (is.na(other)) "GPBoost is not installed" else ""
    )
  }
}

instruction_sets <- function() {
  problem <- likelihood_problem(5, 100)
  times <- sapply(vgpr:::rs_instruction_sets(), function(simd) {
    old <- options(vgpr.simd = simd)
    on.exit(options(old))
    time_likelihood(problem)
  })
  for (simd in setdiff(names(times), "scalar")) {
    report(
      paste(simd, "against scalar; d = 5, m = 100"), times[[simd]], times[["scalar"]],
      times[["scalar"]] / times[[simd]]
    )
  }
}

brute_cap <- as.double(Sys.getenv("VGPR_BRUTE_SECONDS", "600"))

# Ordered neighbours by matrix products on blocks of rows. It is given the order for free.
brute_neighbors <- function(locs, m, deadline) {
  lifted <- cbind(-2 * locs, rowSums(locs^2))
  for (rows in split(seq(m + 2, nrow(locs)), seq(m + 2, nrow(locs)) %/% 200)) {
    if (Sys.time() > deadline) return(cat("(Brute force was stopped, so the next ratio is a lower bound.)\n"))
    distances <- tcrossprod(lifted[seq_len(max(rows)), ], cbind(locs[rows, , drop = FALSE], 1))
    for (j in seq_along(rows)) {
      earlier <- distances[seq_len(rows[j] - 1), j]
      which(earlier <= sort.int(earlier, partial = m)[m])
    }
  }
}

geometry <- function(dimensions) {
  for (d in dimensions) {
    set.seed(1)
    locs <- matrix(runif(1e5 * d), ncol = d)
    own <- seconds(vgpr_neighbors(locs[vgpr_order(locs), ], 30), if (d == 5) 5 else 1)
    other <- if (d == 5) {
      theirs(GpGp::find_ordered_nn(locs[GpGp::order_maxmin(locs), ], 30))
    } else {
      seconds(brute_neighbors(locs, 30, deadline = Sys.time() + brute_cap))
    }
    report(
      sprintf("order and 30 neighbours; n = 1e5, d = %d; %s", d, if (d == 5) "GpGp" else "brute force"), own, other,
      other / own
    )
  }
}

plain_fit <- function() {
  case <- cases$simulated_case(25000, 5)
  rmse <- function(predicted) cases$score_case(case, predicted, 1:5)[["rmse"]]
  own <- seconds(ours <- predict(vgpr_fit(case$y, case$locs, select = FALSE), case$locs_test), 3)
  others <- NA
  other <- theirs(others <- GpGp::predictions(
    GpGp::fit_model(case$y, case$locs, covfun_name = "matern25_scaledim", silent = TRUE), case$locs_test, rep(1, 5000)
  ))
  report("select = FALSE fit and prediction; n = 25,000; GpGp", own, other, other / own,
         sprintf("RMSE %.4f against %.4f", rmse(ours), rmse(others)))
}

lasso <- function(name, case) {
  if (!installed("glmnet") || !installed("doParallel")) return()
  doParallel::registerDoParallel(cores = 2)
  force(case)
  own <- seconds(vgpr_fit(case$y, case$locs), 2)
  other <- seconds(glmnet::cv.glmnet(case$locs, case$y, parallel = TRUE))
  report(paste0("default fit; ", name, "; cv.glmnet"), own, other, other / own)
}

million <- function() {
  for (rho in c(0, 0.9)) {
    case <- NULL
    gc()
    case <- cases$piston_case(1e6, 1000, rho)
    other <- seconds(colMeans(case$locs), 2)
    own <- measured(fit <- vgpr_fit(case$y, case$locs))
    score <- cases$score_case(case, predict(fit, case$locs_test), fit$selected)
    report(paste0("default fit; Piston, n = 1e6, rho = ", rho, "; colMeans"),
           own[["seconds"]], other, other / own[["seconds"]],
           sprintf(
             "%.0f MB; %d selected, %d fake; RMSE %.5f", own[["memory"]], score[["selected"]], score[["false_pos"]],
             score[["rmse"]]
           ))
    one <- median(replicate(9, seconds(predict(fit, case$locs_test[1, , drop = FALSE]))))
    report("predict one row; that fit", one, own[["seconds"]], own[["seconds"]] / one)
  }
}

scaling <- function() {
  make <- function(n, d) {
    locs <- matrix(0, n, d)
    for (j in seq_len(d)) locs[, j] <- runif(n)
    list(y = sin(pi * locs[, 1] * locs[, 2]) + 2 * (locs[, 3] - 0.5)^2 + locs[, 4] + rnorm(n, sd = 0.1), locs = locs)
  }
  cost <- function(n, d) fresh_cost(make, n, d)
  ladders <- list(rows = lapply(10^(3:6), c, 100), columns = lapply(10^(2:5), function(d) c(1000, d)))
  for (name in names(ladders)) {
    costs <- sapply(ladders[[name]], function(size) cost(size[1], size[2]))
    for (j in 2:4) {
      report(sprintf("ten times the %s, to n = %g, d = %g", name, ladders[[name]][[j]][1], ladders[[name]][[j]][2]),
             costs[1, j], costs[1, j - 1], costs[1, j - 1] / costs[1, j],
             sprintf(
               "time grows %.1f-fold, memory %.1f-fold to %.0f MB", costs[1, j] / costs[1, j - 1],
               costs[2, j] / costs[2, j - 1], costs[2, j]
             ))
    }
  }
}

threads <- function() {
  problem <- likelihood_problem(5, 100)
  case <- cases$simulated_case(5000, 1000)
  works <- list(likelihood = function() time_likelihood(problem), `default fit` = function() {
    seconds({
      set.seed(1)
      vgpr_fit(case$y, case$locs)
    }, 5)
  })
  for (name in names(works)) {
    times <- sapply(1:2, function(count) {
      options(vgpr.threads = count)
      works[[name]]()
    })
    report(paste("two threads against one;", name), times[2], times[1], times[1] / times[2])
  }
}

# Run in a fresh process, so that it inherits no memory. `make()` gives `y` and `locs`. The first prediction
# is part of the cost, since it builds the index.
fresh_cost <- function(make, ...) {
  callr::r(function(make, measured, ...) {
    set.seed(1)
    data <- make(...)
    options(vgpr.threads = 2)
    vgpr::vgpr_fit(mpg ~ wt, mtcars)
    measured(predict(vgpr::vgpr_fit(data$y, data$locs), data$locs[1:2, ]))
  }, list(make, measured, ...))
}

report_growth <- function(label, larger, smaller) {
  report(label, larger[[1]], smaller[[1]], smaller[[1]] / larger[[1]],
         sprintf("time grows %.1f-fold; %.0f MB above the data", larger[[1]] / smaller[[1]], larger[[2]]))
}

ten_million <- function() {
  cost <- function(n) fresh_cost(function(cases, n) cases$piston_case(n, 20), cases, n)
  report_growth("Piston, 1e7 x 20; 1e6 rows", cost(1e7), cost(1e6))
  noisy <- function(n) {
    locs <- matrix(0, n, 20)
    for (j in 1:20) locs[, j] <- runif(n)
    list(y = sin(6 * locs[, 3]) + 4 * (locs[, 7] - 0.5) * locs[, 11] + rnorm(n, sd = 0.5), locs = locs)
  }
  report_growth("noisy, 1e7 x 20; 1e6 rows", fresh_cost(noisy, 1e7), fresh_cost(noisy, 1e6))
}

wide <- function() {
  dense <- function(d) {
    locs <- matrix(0, 500, d)
    for (j in seq_len(d)) locs[, j] <- runif(500)
    list(y = sin(6 * locs[, 1]) + 2 * locs[, 2] + rnorm(500, sd = 0.2), locs = locs)
  }
  report_growth("500 x 1e5; 1e4 columns", fresh_cost(dense, 1e5), fresh_cost(dense, 1e4))
  sparse <- function(d, n = 1e5) {
    filled <- Matrix::sparseMatrix(sample(n, 100 * d, TRUE), rep(seq_len(d), 100), x = runif(100 * d), dims = c(n, d))
    genuine <- matrix(runif(2 * n) * (runif(2 * n) < 0.3), n)
    list(y = sin(6 * genuine[, 1]) + 2 * genuine[, 2] + rnorm(n, sd = 0.2), locs = cbind(genuine, filled))
  }
  report_growth("sparse 1e5 x 1e5; 1e4 columns", fresh_cost(sparse, 1e5), fresh_cost(sparse, 1e4))
}

prediction <- function() {
  case <- cases$piston_case(1e4, 7)
  fit <- vgpr_fit(case$y + rnorm(1e4, sd = 0.01 * sd(case$y)), case$locs, m = 59)
  cost <- function(n) {
    new <- matrix(runif(7 * n), n)
    measured(predict(fit, new, interval = "prediction"))
  }
  report_growth("prediction of 1e6 rows, m = 59; 1e5 rows", cost(1e6), cost(1e5))
}

# VGPR_EARLIER names a library that holds an earlier release.
earlier_release <- function() {
  library <- Sys.getenv("VGPR_EARLIER")
  if (!dir.exists(library)) return(cat("(VGPR_EARLIER names no library, so an earlier release is not timed.)\n"))
  time <- function(case, seconds) {
    options(vgpr.threads = 2)
    stats::median(vapply(1:5, function(seed) {
      set.seed(seed)
      seconds(vgpr::vgpr_fit(case$y, case$locs))
    }, 1))
  }
  arguments <- list(cases$simulated_case(25000, 1000), seconds)
  own <- callr::r(time, arguments)
  other <- callr::r(time, arguments, libpath = c(library, .libPaths()))
  report("default fit; n = 25,000, d = 1,000; the earlier release", own, other, other / own)
}

r_tree <- function() {
  command <- "run -q --release --manifest-path src/rust/Cargo.toml -p vgpr-core --features avx512 --example neighbors"
  found <- utils::read.table(text = system2("cargo", command, stdout = TRUE))
  for (row in split(found, seq_len(nrow(found)))) {
    report(
      paste0("30 neighbours, ", row[[2]], "; n = 30,000, d = ", row[[1]], "; rstar"), row[[3]], row[[4]],
      row[[4]] / row[[3]]
    )
  }
}

print_header("work; against", "vgpr, s", "other, s", "times faster", "note")
run_parts(list(
  likelihood = likelihood, instruction_sets = instruction_sets,
  geometry = function() geometry(c(5, 20)), geometry_60 = function() geometry(60), plain_fit = plain_fit,
  lasso = function() lasso("simulated", cases$simulated_case(5000, 1000)),
  lasso_casp = function() lasso("CASP", real_case("casp")), million = million, scaling = scaling, threads = threads,
  ten_million = ten_million, wide = wide, prediction = prediction, earlier_release = earlier_release, r_tree = r_tree
))
