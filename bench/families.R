# Classes and counts, for docs/accuracy.md and docs/performance.md:  Rscript bench/families.R [part ...]

source("bench/common.R")

# Three genuine columns: a wave, and two that only interact.
problem <- function(n, d, seed) {
  set.seed(seed)
  locs <- matrix(runif(n * d), n)
  list(locs = locs, link = sin(2 * pi * locs[, 1]) + 8 * (locs[, 2] - 0.5) * (locs[, 3] - 0.5))
}

draws <- list(
  binomial = function(f) rbinom(length(f), 1, plogis(1.5 * f)),
  multinomial = function(f) factor(max.col(cbind(f, -f, 0) - log(matrix(rexp(3 * length(f)), ncol = 3)))),
  poisson = function(f) rpois(length(f), exp(f)),
  negbin = function(f) rnbinom(length(f), 2, mu = exp(f)),
  Gamma = function(f) rgamma(length(f), 2, 2 / exp(f))
)

selection <- function() {
  print_header("family; 3,000 x 1,000", "exactly the three, of 10", "nothing from noise, of 10")
  for (family in names(draws)) {
    right <- vapply(1:10, function(seed) {
      case <- problem(3000, 1000, seed)
      chosen <- function(link) {
        path <- vgpr_path(draws[[family]](link), case$locs, family = family)
        which(coef(path) > 0)
      }
      c(identical(chosen(case$link), 1:3), length(chosen(0 * case$link)) == 0)
    }, logical(2))
    print_row(family, rowSums(right))
  }
}

speed <- function() {
  print_header("size", "binomial, s", "Gaussian, s", "ratio")
  for (size in list(c(5000, 1000), c(1e6, 100))) {
    case <- problem(size[1], size[2], 1)
    responses <- list(binomial = draws$binomial(case$link), gaussian = case$link + rnorm(size[1], sd = 0.5))
    # The search takes another course with each seed.
    mean_time <- function(family) mean(replicate(5, seconds(vgpr_fit(responses[[family]], case$locs, family = family))))
    times <- vapply(names(responses), mean_time, 1)
    print_row(paste(size, collapse = " x "), sprintf("%.1f", c(times, times[1] / times[2])))
  }
}

# GPBoost's Vecchia-Laplace fit on the genuine columns, through bench/gpboost_binary.py.
gpboost <- function(n = 5000) {
  case <- problem(2 * n, 3, 1)
  y <- draws$binomial(case$link)
  utils::write.csv(data.frame(case$locs, y), file <- tempfile(), row.names = FALSE)
  theirs <- as.double(python("bench/gpboost_binary.py", file))
  if (length(theirs) == 0) return(cat("(GPBoost is not installed or failed, so its figures are missing.)\n"))
  own <- seconds(
    fit <- vgpr_fit(y[1:n], case$locs[1:n, ], covfun_name = "matern25", select = FALSE, family = "binomial"), 2
  )
  loss <- function(chances) -mean(dbinom(y[-(1:n)], 1, chances, log = TRUE))
  print_header("vgpr, s", "GPBoost, s", "times faster", "vgpr's log loss", "GPBoost's")
  print_row(
    sprintf("%.2f", c(own, theirs[1], theirs[1] / own)),
    sprintf("%.4f", c(loss(predict(fit, case$locs[-(1:n), ])), loss(theirs[-1])))
  )
}

run_parts(list(selection = selection, speed = speed, gpboost = gpboost))
