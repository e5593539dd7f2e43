# The accuracy table of docs/accuracy.md:  Rscript bench/accuracy.R [part ...]
# Each run's scores are kept in out/accuracy, the default's by commit, so the table resumes.
# VGPR_METHODS names the methods to run ("default,paper,lasso,forest"), and VGPR_SEEDS the default's
# seeds ("1:5"). The rivals run on the first of those.

source("bench/common.R")
seeds <- eval(str2lang(Sys.getenv("VGPR_SEEDS", "1:5")))

run_vgpr <- function(case, preset) {
  fit <- vgpr_fit(case$y, case$locs, control = vgpr_control(preset))
  found <- predict(fit, case$locs_test, interval = "prediction")
  covered <- mean(case$y_test >= found[, "lwr"] & case$y_test <= found[, "upr"])
  c(cases$score_case(case, found[, "fit"], fit$selected), coverage = covered)
}

# The Lasso and the forest see at most 5,000 rows, which bounds their time.
rival_rows <- function(case) seq_len(min(length(case$y), 5000))

methods <- list(
  default = function(case) {
    floor <- if (is.null(case$relevance)) c(case$floor, NA)[1] else cases$oracle_rmse(case)
    c(run_vgpr(case, "default"), floor = floor)
  },
  paper = function(case) run_vgpr(case, "paper"),
  lasso = function(case) {
    rows <- rival_rows(case)
    fit <- glmnet::cv.glmnet(case$locs[rows, ], case$y[rows])
    cases$score_case(case, drop(predict(fit, case$locs_test)), which(coef(fit)[-1] != 0))
  },
  forest = function(case) {
    named <- function(locs) `colnames<-`(locs, paste0("x", seq_len(ncol(locs))))
    rows <- rival_rows(case)
    fit <- ranger::ranger(
      x = named(case$locs[rows, ]), y = case$y[rows], num.trees = 100, num.threads = getOption("vgpr.threads"),
      verbose = FALSE
    )
    cases$score_case(case, predict(fit, named(case$locs_test))$predictions, case$truth)
  }
)
wanted <- strsplit(Sys.getenv("VGPR_METHODS", paste(names(methods), collapse = ",")), ",")[[1]]
wanted <- setdiff(wanted, c(if (!installed("glmnet")) "lasso", if (!installed("ranger")) "forest"))

# One run's scores, kept or new; NULL if there are none and the method is not wanted.
scores <- function(method, label, seed, case) {
  file <- file.path(
    "out", "accuracy", if (method == "default") paste0(method, "-", commit) else method,
    paste0(gsub("[ ,=]+", "-", label), "-", seed, ".rds")
  )
  if (!file.exists(file) && method %in% wanted) {
    force(case)
    set.seed(seed)
    found <- methods[[method]](case)
    dir.create(dirname(file), showWarnings = FALSE, recursive = TRUE)
    saveRDS(found, file)
  }
  if (file.exists(file)) readRDS(file)
}

default_cells <- function(runs) {
  if (is.null(runs)) return(rep("", 5))
  means <- colMeans(runs)
  ratios <- runs[, "rmse"] / runs[, "floor"]
  c(
    sprintf("%.4f", means[["rmse"]]),
    if (anyNA(ratios)) "" else sprintf("%.3f (%.2f)", means[["rmse"]] / means[["floor"]], max(ratios)),
    sprintf("%.3g", means[["selected"]]), paste0(sum(runs[, "false_pos"] > 0), "/", nrow(runs)),
    sprintf("%.1f%%", 100 * means[["coverage"]])
  )
}

rival_cell <- function(method, ...) {
  found <- scores(method, ...)
  if (is.null(found)) return("")
  paste0(sprintf("%.4f", found[["rmse"]]), if (method != "forest") sprintf(" (%d)", found[["false_pos"]]))
}

report <- function(label, make, own_seeds = seeds) {
  delayedAssign("first", make(own_seeds[1]))
  case_of <- function(seed) if (seed == own_seeds[1]) first else make(seed)
  own <- lapply(own_seeds, function(seed) scores("default", label, seed, case_of(seed)))
  rivals <- vapply(names(methods)[-1], function(method) rival_cell(method, label, own_seeds[1], first), "")
  print_row(label, default_cells(do.call(rbind, own)), rivals)
}

function_part <- function(name, n, ...) {
  report(paste0(name, ", n = ", n), function(seed) cases$function_case(name, n, seed = seed), ...)
}

print_header(
  "problem", "RMSE", "to floor (worst)", "selected", "runs with a fake", "coverage",
  "paper (fakes)", "cv.glmnet (fakes)", "ranger"
)
run_parts(list(
  simulated = function() {
    scenarios <- expand.grid(rho = c(0, 0.9), d = c(100, 1000), n = c(500, 5000, 25000))
    Map(function(rho, d, n) {
      make <- function(seed) cases$simulated_case(n, d, rho, seed)
      report(sprintf("simulated, n = %d, d = %d, rho = %g", n, d, rho), make)
    }, scenarios$rho, scenarios$d, scenarios$n)
  },
  functions = function() {
    sizes <- c(friedman = 500, ishigami = 500, saddle = 500, step = 1000, faint = 5000, wide = 5000)
    Map(function_part, names(sizes), sizes)
  },
  null = function() for (n in c(500, 5000)) function_part("null", n, own_seeds = min(seeds) + 0:19),
  piston = function() {
    for (rho in c(0, 0.9)) report(paste("piston, rho =", rho), function(seed) cases$piston_case(1e5, 1000, rho, seed))
  },
  real = function() {
    report("casp, dependent", function(seed) real_case("casp", dependent = TRUE, seed = seed))
    for (name in c("casp", "pumadyn32nm", "kin40k", "gas")) report(name, function(seed) real_case(name, seed = seed))
  }
))
