# Studies of few rows:  Rscript bench/small-studies.R [part ...]
# The parts are `power`, against Holm's rule; `genotypes`; `noise`, among 1,000 candidates; `tables`, against the Lasso,
# ridge and ranger; `seeds`; and `times`. VGPR_DRAWS sets the draws of a setting of `power` (100).

source("bench/common.R")
sys.source(file.path(shared, "leagues.R"), cases)
options(vgpr.threads = 1)

# One row of results for each seed. A fit of few rows gains little from a second thread, so the draws share the cores.
over_seeds <- function(count, draw) {
  do.call(rbind, parallel::mclapply(seq_len(count), mc.cores = 2, function(seed) {
    set.seed(seed)
    suppressWarnings(suppressMessages(draw()))
  }))
}

wald <- function(fit) utils::tail(t(coef(summary(fit))), 1)[1, ]

# Each family draws responses for a linear predictor. Its `slope` gives a t statistic of about 1 on one row, and
# `classical` the p-values of the usual model.
families <- list(
  gaussian = list(
    draw = function(eta) rnorm(length(eta), eta), slope = 1, classical = function(y, x) wald(lm(y ~ x))[-1]
  ),
  binomial = list(
    draw = function(eta) rbinom(length(eta), 1, plogis(eta)), slope = 2.3,
    classical = function(y, x) wald(glm(y ~ x, binomial))[-1]
  ),
  poisson = list(
    draw = function(eta) rpois(length(eta), exp(1 + eta)), slope = 0.6,
    classical = function(y, x) wald(glm(y ~ x, poisson))[-1]
  ),
  survival = list(
    draw = function(eta) {
      times <- rexp(length(eta), exp(eta))
      ends <- rexp(length(eta), 0.4)
      survival::Surv(pmin(times, ends), times < ends)
    },
    slope = 1.25, classical = function(y, x) wald(survival::coxph(y ~ x))
  )
)

# The genuine columns that each rule finds, and whether it selects anything from noise.
power_draw <- function(name, n, d) {
  family <- families[[name]]
  x <- matrix(rnorm(n * d), n)
  genuine <- seq_len(if (d > 3) 3 else 2)
  chosen <- function(y) {
    list(vgpr_fit(y, x, family = name)$selected, which(p.adjust(family$classical(y, x), "holm") < 0.05))
  }
  found <- chosen(family$draw(rowSums(x[, genuine]) * 3 * family$slope / sqrt(n)))
  c(vapply(found, function(columns) mean(genuine %in% columns), 1), lengths(chosen(family$draw(numeric(n)))) > 0)
}

power <- function() {
  print_header("family", "rows", "candidates", "found", "by Holm", "ratio", "from noise", "by Holm")
  settings <- expand.grid(d = c(3, 10), n = c(60, 200), name = names(families), stringsAsFactors = FALSE)
  for (at in split(settings, seq_len(nrow(settings)))) {
    shares <- colMeans(over_seeds(as.integer(Sys.getenv("VGPR_DRAWS", 100)), \() power_draw(at$name, at$n, at$d)))
    print_row(at$name, at$n, at$d, sprintf("%.2f", append(shares, shares[1] / shares[2], 2)))
  }
}

genotypes <- function() {
  found <- over_seeds(20, function() {
    x <- matrix(rbinom(220 * 3000, 2, 0.3), 220)
    selected <- vgpr_fit(0.85 * rowSums(x[, 1:7]) + rnorm(220), x)$selected
    c(all(1:7 %in% selected), any(selected > 7))
  })
  cat("Seven effects among 3,000 genotypes: all found in", sum(found[, 1]), "of 20 draws, a fake in", sum(found[, 2]))
  cat("\n")
}

noise <- function() {
  print_header("rows of noise, 1,000 candidates", "fits that select something, of 90")
  for (n in c(60, 200)) {
    print_row(n, sum(over_seeds(90, \() length(vgpr_fit(rnorm(n), matrix(rnorm(n * 1000), n))$selected) > 0)))
  }
}

tables <- function() {
  print_header("80 rows of", "score over the best of the Lasso, ridge and ranger")
  ratio <- function(name) cases$small_ratio(table_case(name))
  ratios <- unlist(parallel::mclapply(setNames(nm = names(cases$small_tables)), ratio, mc.cores = 2))
  ratios <- c(ratios, median = median(ratios), worst = max(ratios))
  for (name in names(ratios)) print_row(name, sprintf("%.3f", ratios[[name]]))
}

# Three of ten columns matter.
curved_rows <- function(n) {
  x <- matrix(runif(n * 10), n)
  list(x = x, eta = sin(5 * x[, 1]) + 2 * x[, 2] * x[, 3] - 0.5)
}

seeds <- function() {
  print_header("family, 100 rows", "two seeds' gap over the standard error: mean", "worst of 20 tables")
  for (name in names(families)) {
    gaps <- over_seeds(20, function() {
      rows <- curved_rows(100)
      y <- families[[name]]$draw(rows$eta * families[[name]]$slope)
      new <- curved_rows(200)$x
      both <- replicate(2, predict(vgpr_fit(y, rows$x, family = name), new, type = "link", se.fit = TRUE), FALSE)
      sqrt(mean(((both[[1]]$fit - both[[2]]$fit) / both[[1]]$se.fit)^2))
    })
    print_row(name, sprintf("%.2f", c(mean(gaps), max(gaps))))
  }
}

times <- function() {
  options(vgpr.threads = 2)
  sizes <- c(50, 100, 200, 400, 700, 1001)
  print_header("seconds for 10 columns and so many rows", sizes)
  for (name in names(families)) {
    time <- function(n) {
      rows <- curved_rows(n)
      y <- families[[name]]$draw(rows$eta * families[[name]]$slope)
      seconds(vgpr_fit(y, rows$x, family = name))
    }
    set.seed(1)
    print_row(name, sprintf("%.2f", vapply(sizes, function(n) median(replicate(5, time(n))), 1)))
  }
}

run_parts(list(power = power, genotypes = genotypes, noise = noise, tables = tables, seeds = seeds, times = times))
