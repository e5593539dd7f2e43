# The league tables of docs/accuracy.md and docs/performance.md:  Rscript bench/league.R [part ...]
# The parts are `tables`, against the recorded rivals; `times`, against ranger's; `splits`, `others` and `pmlb`, against
# rivals that run here; and `padded`. VGPR_SEED seeds our fits. Scores are kept in out/league, ours by commit, so a
# table resumes.

source("bench/common.R")
source("bench/rivals.R")
seed <- as.integer(Sys.getenv("VGPR_SEED", 1))

kept <- function(name, code) {
  file <- file.path("out", "league", paste0(name, ".rds"))
  dir.create(dirname(file), showWarnings = FALSE, recursive = TRUE)
  if (!file.exists(file)) saveRDS(code, file)
  readRDS(file)
}

fit_split <- function(split, family) {
  formula <- if (is.null(split$train$exposure)) y ~ . else y ~ . - exposure + offset(log(exposure))
  set.seed(seed)
  suppressMessages(vgpr_fit(formula, split$train, family = family))
}

# The score, the one that the fit printed, and the coverage in each quarter of the predictions.
run_vgpr <- function(case) {
  runs <- lapply(case$splits, function(split) {
    fit <- fit_split(split, case$family)
    band <- if (case$family == "gaussian") predict(fit, split$test, interval = "prediction")
    list(
      predicted = if (is.null(band)) predict(fit, split$test) else band[, "fit"], selected = names(fit$selected),
      covered = if (!is.null(band)) split$test$y >= band[, "lwr"] & split$test$y <= band[, "upr"],
      printed = switch(
        case$family, gaussian = fit$loo$rmse / sd(split$train$y), poisson = fit$loo$deviance, fit$loo$deviance / 2
      )
    )
  })
  each <- function(field) lapply(runs, `[[`, field)
  covered <- unlist(each("covered"))
  list(
    score = cases$table_score(case, each("predicted")), printed = mean(unlist(each("printed"))),
    selected = each("selected"),
    coverage = if (length(covered)) {
      tapply(covered, cut(rank(unlist(each("predicted")), ties.method = "first"), 4), mean)
    }
  )
}

ours <- function(label, case) kept(paste(commit, seed, label, sep = "-"), run_vgpr(case))

report <- function(label, found, rivals) {
  ratio <- found$score / min(rivals, na.rm = TRUE)
  print_row(
    label, signif(found$score, 3), paste0(signif(min(rivals, na.rm = TRUE), 3), " (", names(which.min(rivals)), ")"),
    sprintf("%.2f", c(ratio, found$printed / found$score)),
    if (length(found$coverage)) paste(round(100 * range(found$coverage)), collapse = " to ") else ""
  )
  ratio
}

league <- function(names, row) {
  print_header("table", "vgpr", "best rival", "ratio", "printed over true", "coverage by quarter, %")
  ratios <- vapply(names, row, 1)
  cat(sprintf(
    "\nRatio: geometric mean %.3f, median %.3f, worst %.3f\n\n", exp(mean(log(ratios))), median(ratios), max(ratios)
  ))
}

is_gaussian <- vapply(cases$tables, function(spec) spec[[1]] == "gaussian", NA)

recorded <- function() {
  rivals <- utils::read.csv(file.path(shared, "data", "rivals.csv"), row.names = 1)[-1]
  row <- function(name) report(name, ours(name, table_case(name)), unlist(rivals[name, ]))
  for (names in split(names(cases$tables), !is_gaussian)) league(names, row)
}

# Short work is run again, since one run of it is at the mercy of the machine.
steady_seconds <- function(work) {
  first <- seconds(work())
  if (first > 4) first else min(first, seconds(work(), if (first > 1) 1 else 2))
}

# On each table's first split. A table with a single split has over 1,100 rows.
times <- function() {
  if (!installed("ranger")) return()
  print_header("table", "seconds", "over ranger's", "first prediction over fit")
  for (name in names(cases$tables)) {
    case <- table_case(name)
    split <- case$splits[[1]]
    fit <- NULL
    own <- steady_seconds(function() fit <<- fit_split(split, case$family))
    predicting <- seconds(predict(fit, split$test))
    theirs <- if (length(case$splits) == 1) steady_seconds(function() forest(split)) else NA
    print_row(name, sprintf("%.2f", c(own, own / theirs, predicting / own)))
  }
}

against_rivals <- function(specs, split_seed) {
  if (!installed("ranger") || !installed("glmnet")) return()
  league(names(specs), function(name) {
    case <- table_case(name, split_seed, spec = specs[[name]])
    label <- paste0(name, "-", split_seed)
    report(name, ours(label, case), kept(label, rival_scores(case)))
  })
}

# Regressions from R's packages, whose help pages credit them. No default was chosen on these.
other_tables <- function() {
  tidied <- function(read, change = identity) {
    list("gaussian", function(folder) {
      data <- lapply(
        change(na.omit(read(folder))), function(column) if (is.character(column)) factor(column) else column
      )
      droplevels(data.frame(data))
    })
  }
  from <- function(...) tidied(cases$from_package(...))
  from_caret <- function(name, descriptors, response) {
    tidied(function(folder) {
      utils::data(list = name, package = "caret", envir = environment())
      cbind(get(descriptors), y = response(environment()))
    })
  }
  list(
    biomass = from("modeldata", "biomass", "HHV", c("sample", "dataset")),
    blood_brain = from_caret("BloodBrain", "bbbDescr", function(data) data$logBBB),
    boston = from("MASS", "Boston", "medv"),
    car_prices = from("modeldata", "car_prices", "Price"),
    chicago = from("modeldata", "Chicago", "ridership", "date"),
    cox2 = from_caret("cox2", "cox2Descr", function(data) log(data$cox2IC50)),
    cpus = from("MASS", "cpus", "perf", c("name", "estperf")),
    mpg = from("ggplot2", "mpg", "hwy", c("cty", "model")),
    ozone = from("mlbench", "Ozone", "V4", c("V2", "V9")),
    sacramento = from("modeldata", "Sacramento", "price")
  )
}

# From the Penn Machine Learning Benchmarks (Olson and others 2017), whose repository's folder `datasets` VGPR_PMLB
# names. No default was chosen on the first list. The trees were developed on the second. tic_tac_toe stands apart,
# since a rival fits it perfectly and its ratio would swamp a mean.
pmlb <- function() {
  folder <- Sys.getenv("VGPR_PMLB")
  if (!dir.exists(folder)) return(cat("(VGPR_PMLB names no folder, so the PMLB tables are missing.)\n"))
  spec_of <- function(name) {
    data <- utils::read.delim(file.path(folder, name, paste0(name, ".tsv.gz")))
    names(data) <- replace(paste0("x", seq_along(data)), names(data) == "target", "y")
    # The names of regressions start with a number.
    is_regression <- grepl("^[0-9]", name)
    family <- if (is_regression) "gaussian" else if (length(unique(data$y)) == 2) "binomial" else "multinomial"
    list(family, function(folder) data)
  }
  unseen <- c(
    "197_cpu_act", "218_house_8L", "503_wind", "522_pm10", "537_houses", "547_no2", "666_rmftsa_ladata", "1028_SWD",
    "690_visualizing_galaxy", "4544_GeographicalOriginalofMusic", "adult", "car", "connect_4", "contraceptive",
    "credit_g", "pendigits", "satimage", "sleep", "coil2000", "yeast"
  )
  for (names in list(unseen, c("ann_thyroid", "segmentation", "kr_vs_kp"), "tic_tac_toe")) {
    against_rivals(lapply(setNames(nm = names), spec_of), 1)
  }
}

padded <- function() {
  print_header("table, padded to 1,000 columns", "alone", "padded", "ratio", "noise columns selected")
  for (name in c("concrete", "airfoil", "ames")) {
    case <- table_case(name)
    alone <- ours(name, case)
    set.seed(1)
    pad <- function(rows) data.frame(rows, noise = matrix(rnorm(nrow(rows) * (1001 - ncol(rows))), nrow(rows)))
    case$splits <- lapply(case$splits, lapply, pad)
    found <- ours(paste0(name, "-padded"), case)
    print_row(
      name, sprintf("%.3f", c(alone$score, found$score, found$score / alone$score)),
      sum(startsWith(unlist(found$selected), "noise"))
    )
  }
}

run_parts(list(
  tables = recorded, times = times, splits = function() against_rivals(cases$tables[is_gaussian], 3),
  others = function() against_rivals(other_tables(), 1), pmlb = pmlb, padded = padded
))
