# Are the statements of uncertainty true? Each family meets each design, on data whose truth is known.
#   Rscript bench/audit.R [design ...]
# VGPR_FAMILIES names the families, and VGPR_DRAWS the draws of each cell (40). Cells are kept in out/audit by commit.

source("bench/common.R")
draws <- as.integer(Sys.getenv("VGPR_DRAWS", 40))
effect <- 0.4

# Each family draws responses for a linear predictor, and says what is predicted and what the truth of that is.
of_mean <- function(fit, rows) predict(fit, rows, interval = "confidence")
families <- list(
  gaussian = list(draw = function(eta) rnorm(length(eta), eta), truth = identity, band = of_mean),
  binomial = list(draw = function(eta) as.numeric(rlogis(length(eta)) < eta), truth = plogis, band = of_mean),
  poisson = list(draw = function(eta) rpois(length(eta), exp(eta)), truth = exp, band = of_mean),
  Gamma = list(draw = function(eta) exp(eta) * rgamma(length(eta), 3, 3), truth = exp, band = of_mean),
  tweedie = list(
    draw = function(eta) rgamma(length(eta), 2 * rpois(length(eta), exp(eta / 3)), 2 / exp(2 * eta / 3)),
    truth = exp, band = of_mean
  ),
  ordinal = list(
    draw = function(eta) ordered(findInterval(rlogis(length(eta), eta), c(-1.2, 0.3, 1.4))),
    truth = function(eta) plogis(0.3 - eta),
    band = function(fit, rows) predict(fit, rows, type = "cumulative", interval = "confidence")[, 2, ]
  ),
  survival = list(
    draw = function(eta) {
      times <- rexp(length(eta), exp(eta))
      ends <- rexp(length(eta), 0.4)
      survival::Surv(pmin(times, ends), times < ends)
    },
    truth = function(eta) exp(-0.6 * exp(eta)),
    band = function(fit, rows) predict(fit, rows, type = "survival", times = 0.6, interval = "confidence")[, 1, ]
  )
)
families <- families[strsplit(Sys.getenv("VGPR_FAMILIES", toString(names(families))), ", *")[[1]]]

# So many rows, of which the `first` are fitted and the rest added. Many groups are treated as wholes. A `step`
# raises a corner of the covariates' square. A `rule` is a decision tree in four columns, and trees are forced for it.
designs <- list(
  small = list(rows = 90), plain = list(rows = 700), long = list(rows = 15000),
  few_groups = list(rows = 1800, groups = 6), many_groups = list(rows = 750, groups = 150),
  added = list(rows = 2800, first = 700), step = list(rows = 2000, step = 2),
  rule = list(rows = 2000, rule = 2.5)
)

design_rows <- function(design) {
  n <- design$rows
  data <- data.frame(u = runif(n), v = runif(n), idle = matrix(runif(5 * n), n), treated = rbinom(n, 1, 0.5))
  shift <- 0
  if (length(design$groups)) {
    data$group <- rep_len(seq_len(design$groups), n)
    shift <- rnorm(design$groups, sd = 0.7)[data$group]
    if (design$groups > 50) data$treated <- data$group %% 2
  }
  if (length(design$step)) shift <- design$step * ((data$u > 0.35 & data$v < 0.6) - 0.4)
  if (length(design$rule)) {
    data[c("w", "z")] <- runif(2 * n)
    shift <- design$rule * (with(data, ifelse(u > 0.35, v < 0.6 & w > 0.2, ifelse(z > 0.5, w < 0.7, v > 0.8))) - 0.4)
  }
  transform(data, eta = cos(5 * data$u) + 1.8 * data$v^2 - 0.6 + effect * data$treated + shift)
}

one_draw <- function(name, design) {
  family <- families[[name]]
  data <- design_rows(design)
  data$y <- family$draw(data$eta)
  terms <- c(grep("^[uvwz]$|idle", names(data), value = TRUE), if (length(design$groups)) "(1 | group)")
  is_first <- seq_len(nrow(data)) <= min(design$first, Inf)
  control <- vgpr_control(trees = if (length(design$rule)) TRUE)
  fit <- suppressMessages(
    vgpr_fit(reformulate(terms, "y"), data[is_first, ], X = ~treated, family = name, control = control)
  )
  if (!all(is_first)) fit <- vgpr_add(fit, data[!is_first, ])
  rows <- data[sample(nrow(data), 100), ]
  band <- family$band(fit, rows)
  link <- function(value) mean(predict(fit, replace(rows, "treated", value), type = "link"))
  estimate <- coef(fit)[["treated"]]
  error <- fit$sebeta[["treated"]]
  c(
    covers = mean(band[, "lwr"] < family$truth(rows$eta) & family$truth(rows$eta) < band[, "upr"]),
    squared_z = ((estimate - effect) / error)^2, gap = abs(link(1) - link(0) - estimate) / error,
    idle = any(grepl("idle", names(fit$selected))), trees = sum(fit$refined$stack$trees$shares$replaced)
  )
}

report <- function(label) {
  for (name in names(families)) {
    file <- file.path("out", "audit", paste0(paste(commit, label, name, draws, sep = "-"), ".rds"))
    dir.create(dirname(file), showWarnings = FALSE, recursive = TRUE)
    set.seed(1)
    if (!file.exists(file)) saveRDS(rowMeans(replicate(draws, one_draw(name, designs[[label]]))), file)
    cell <- readRDS(file)
    print_row(label, name, sprintf("%.2f", replace(cell, "squared_z", sqrt(cell[["squared_z"]]))))
  }
}

print_header(
  "design", "family", "95% intervals cover", "coefficient's z, RMS", "its gap to predict(), in SE", "idle selected",
  "trees' mean share"
)
run_parts(lapply(setNames(nm = names(designs)), function(label) function() report(label)))
