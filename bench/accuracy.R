# The accuracy table of docs/accuracy.md:  Rscript bench/accuracy.R [part ...]
# VGPR_SEEDS are the seeds of the default ("1:5"), VGPR_RIVAL_SEEDS those of the rivals ("1", "NULL").

source("bench/common.R")
seeds <- eval(str2lang(Sys.getenv("VGPR_SEEDS", "1:5")))
rival_seeds <- eval(str2lang(Sys.getenv("VGPR_RIVAL_SEEDS", "1")))

run_vgpr <- function(case, preset) {
  fit <- vgpr_fit(case$y, case$locs, control = vgpr_control(preset))
  found <- predict(fit, case$locs_test, interval = "prediction")
  covered <- mean(case$y_test >= found[, "lwr"] & case$y_test <= found[, "upr"])
  c(cases$score_case(case, found[, "fit"], fit$selected), coverage = covered)
}

# The Lasso and the forest see at most 5,000 rows, which bounds their time.
rival_rows <- function(case) seq_len(min(length(case$y), 5000))

rivals <- list(paper = function(case) run_vgpr(case, "paper"))
if (installed("glmnet")) {
  rivals$lasso <- function(case) {
    rows <- rival_rows(case)
    fit <- glmnet::cv.glmnet(case$locs[rows, ], case$y[rows])
    cases$score_case(case, drop(predict(fit, case$locs_test)), which(coef(fit)[-1] != 0))
  }
}
if (installed("ranger")) {
  rivals$forest <- function(case) {
    named <- function(locs) `colnames<-`(locs, paste0("x", seq_len(ncol(locs))))
    rows <- rival_rows(case)
    fit <- ranger::ranger(
      x = named(case$locs[rows, ]), y = case$y[rows], num.trees = 100, num.threads = 2, verbose = FALSE
    )
    cases$score_case(case, predict(fit, named(case$locs_test))$predictions, case$truth)
  }
}

rival_cell <- function(runs, name) {
  if (is.null(runs[[name]])) return("")
  means <- rowMeans(simplify2array(runs[[name]]))
  paste0(sprintf("%.3f", means[["rmse"]]), if (name != "forest") sprintf(" (%.3g)", means[["false_pos"]]))
}

# `floor` gives the RMSE that a case allows, if it is known.
report <- function(label, make, floor = function(case) case$floor, own_seeds = seeds) {
  own <- NULL
  others <- list()
  for (seed in own_seeds) {
    case <- make(seed)
    set.seed(seed)
    own <- rbind(own, c(run_vgpr(case, "default"), floor = c(floor(case), NA)[1]))
    for (name in names(rivals)[seed %in% rival_seeds]) others[[name]] <- c(others[[name]], list(rivals[[name]](case)))
  }
  means <- colMeans(own)
  ratios <- own[, "rmse"] / own[, "floor"]
  print_row(
    label, sprintf("%.4f", means[["rmse"]]),
    if (anyNA(ratios)) "" else sprintf("%.3f (%.2f)", means[["rmse"]] / means[["floor"]], max(ratios)),
    sprintf("%.3g", means[["selected"]]), paste0(sum(own[, "false_pos"] > 0), "/", nrow(own)),
    sprintf("%.1f%%", 100 * means[["coverage"]]),
    vapply(c("paper", "lasso", "forest"), rival_cell, "", runs = others)
  )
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
      report(sprintf("simulated, n = %d, d = %d, rho = %g", n, d, rho), make, cases$oracle_rmse)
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
