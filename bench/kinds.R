# The figures for censored times, ordered classes and groups in docs/accuracy.md:
# Rscript bench/kinds.R [survival ordinal groups recovery fakes lectures]

source("bench/common.R")
sys.source(file.path(shared, "other-tables.R"), cases)
rivals <- utils::read.csv(file.path(shared, "data", "other-rivals.csv"), row.names = 1)

quiet_fit <- function(...) suppressMessages(vgpr_fit(...))

# The tables whose groups are followed through time.
time_terms <- c(sleep = "Days + gp(Days, by = Subject)", milk = "Time + gp(Time, by = Cow)")

league <- function(names) {
  print_header("table", "vgpr", "best rival", "ratio", "seconds")
  ratios <- vapply(names, function(name) {
    case <- table_case(name, spec = cases$other_tables[[name]])
    is_timed <- case$family == "survival"
    formula <- reformulate(c(".", sprintf("(1 | %s)", case$groups), time_terms[names(time_terms) == name]), "y")
    predicted <- function(split) {
      set.seed(1)
      fit <- quiet_fit(formula, split$train, family = case$family)
      if (is_timed) {
        predict(fit, split$test, type = "survival", times = cases$score_times(case))
      } else {
        predict(fit, split$test)
      }
    }
    time <- seconds(predictions <- lapply(case$splits, predicted)) / length(case$splits)
    score <- (if (is_timed) cases$survival_score else cases$table_score)(case, predictions)
    theirs <- unlist(rivals[name, -1])
    best <- min(theirs, na.rm = TRUE)
    print_row(
      name, signif(score, 4), paste0(best, " (", names(which.min(theirs)), ")"), sprintf("%.3f", score / best),
      round(time, 1)
    )
    score / best
  }, 1)
  cat(sprintf("\nRatio: geometric mean %.3f, worst %.3f\n\n", exp(mean(log(ratios))), max(ratios)))
}

# A wave and a pure interaction among 1,000 columns of 2,000 rows.
recovery <- function() {
  runs <- vapply(1:10, function(seed) {
    set.seed(seed)
    x <- matrix(runif(2e6), 2000)
    link <- sin(6 * x[, 1]) + 8 * (x[, 2] - 0.5) * (x[, 3] - 0.5)
    ends <- rexp(2000, exp(link))
    lost <- rexp(2000, 0.63)
    latent <- link + rlogis(2000)
    responses <- list(
      survival = survival::Surv(pmin(ends, lost), ends <= lost), ordinal = cut(latent, c(-Inf, -1.5, 0, 1.5, Inf)),
      binomial = latent > 0
    )
    vapply(names(responses), function(family) {
      time <- seconds(fit <- quiet_fit(responses[[family]], x, family = family))
      c(identical(unname(fit$selected), 1:3), time)
    }, numeric(2))
  }, matrix(0, 2, 3))
  print_header("family", "found exactly, of 10", "median seconds")
  for (family in colnames(runs)) print_row(family, sum(runs[1, family, ]), round(median(runs[2, family, ]), 1))
}

# 100 subjects of 8 rows, with 200 columns of noise at each level.
fakes <- function() {
  runs <- vapply(1:20, function(seed) {
    set.seed(seed)
    id <- rep(1:100, each = 8)
    data <- data.frame(id, a = runif(800), own = matrix(rnorm(2e4), 100)[id, ], row = matrix(rnorm(16e4), 800))
    data$y <- sin(6 * data$a) + rnorm(100)[id] + rnorm(800, sd = 0.5)
    chosen <- names(quiet_fit(y ~ . + (1 | id), data)$selected)
    c("a" %in% chosen, any(chosen != "a"))
  }, logical(2))
  print_header("fits", "with the genuine column", "with any fake")
  print_row(ncol(runs), rowSums(runs))
}

lectures <- function() {
  if (!installed("lme4")) return()
  data <- lme4::InstEval
  print_header("all of InstEval", "vgpr, seconds", "lmer, seconds")
  theirs <- seconds(lme4::lmer(y ~ studage + lectage + service + dept + (1 | s) + (1 | d), data))
  print_row(nrow(data), round(c(seconds(quiet_fit(y ~ . + (1 | s) + (1 | d), data)), theirs), 1))
}

tables_of <- function(...) function() league(rownames(rivals)[rivals$family %in% c(...)])

run_parts(list(
  survival = tables_of("survival"), ordinal = tables_of("ordinal"),
  groups = tables_of("gaussian", "binomial", "poisson"),
  recovery = recovery, fakes = fakes, lectures = lectures
))
