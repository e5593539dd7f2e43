# The figures for vgpr_test() in docs/accuracy.md:  Rscript bench/p-values.R [errors power padded]
# VGPR_DRAWS scales the number of draws. `power` needs PyPI's knockpy.

source("bench/common.R")

effort <- as.double(Sys.getenv("VGPR_DRAWS", 1))

normal_columns <- function(n, d) matrix(rnorm(n * d), n)

chained <- function(n, d, correlation = 0.9) {
  x <- normal_columns(n, d)
  for (j in 2:d) x[, j] <- correlation * x[, j - 1] + sqrt(1 - correlation^2) * x[, j]
  x
}

# Each column of an even place is a noisy curve of the one before it.
bent <- function(n, d) {
  x <- normal_columns(n, d)
  curves <- list(function(a) a^2 - 1, function(a) 2 * sin(2 * a), function(a) 2 * abs(a))
  for (j in seq(2, d, 2)) x[, j] <- curves[[j %% 3 + 1]](x[, j - 1]) + 0.5 * x[, j]
  x
}

shapes <- list(
  function(a) 1.4 * sin(2 * a), function(a) 0.7 * (a^2 - 1), function(a) 1.6 * abs(a), function(a) 1.6 * tanh(a)
)

# Genuine columns of odd places, from plain to faint; two of them also interact.
signal <- function(x, strength, is_linear = FALSE, count = 10) {
  genuine <- 2 * round(seq(1, ncol(x) / 2, length.out = count)) - 1
  sizes <- strength / sqrt(nrow(x)) * seq(1.5, 0.6, length.out = count)
  each <- vapply(
    seq_len(count), function(k) sizes[k] * if (is_linear) x[, genuine[k]] else shapes[[k %% 4 + 1]](x[, genuine[k]]),
    x[, 1]
  )
  list(genuine = genuine, f = rowSums(each) + (!is_linear) * sizes[1] * x[, genuine[1]] * x[, genuine[2]])
}

problem <- function(columns, response = function(f, x) f + rnorm(length(f)), strength = 7, ...) {
  function(n, d) {
    x <- columns(n, d)
    truth <- signal(x, strength)
    c(truth, list(x = x, y = response(truth$f, x), arguments = list(...)))
  }
}

problems <- list(
  independent = problem(normal_columns),
  correlated = problem(chained, strength = 12),
  `nonlinearly dependent` = problem(bent, strength = 10),
  `uneven, skewed noise` = problem(normal_columns, function(f, x) f + (rexp(length(f)) - 1) * exp(0.5 * x[, 2] - 0.25)),
  classes = problem(chained, function(f, x) rbinom(length(f), 1, plogis(f - 1)), 25, family = "binomial"),
  groups = function(n, d) {
    id <- rep_len(seq_len(n / 5), n)
    x <- normal_columns(n, d)
    x[, seq_len(d) %% 3 == 0] <- x[id, seq_len(d) %% 3 == 0]
    truth <- signal(x, 9)
    c(truth, list(x = x, y = truth$f + rnorm(n / 5)[id] + rnorm(n), arguments = list(random = ~ (1 | id))))
  }
)

tested <- function(case, fit = vgpr_test) suppressMessages(do.call(fit, c(list(case$y, case$x), case$arguments)))

errors <- function() {
  sizes <- list(c(200, 20, 24), c(500, 200, 8), c(2000, 50, 6), c(5000, 1000, 1))
  print_header(
    "columns and noise", "n", "d", "null p < 0.05, %", "null p < 0.002, %", "false discoveries", "power",
    "seeds agree", "time over a fit's"
  )
  for (name in names(problems)) for (size in sizes) {
    runs <- lapply(seq_len(ceiling(effort * size[3])), function(draw) {
      set.seed(draw)
      case <- problems[[name]](size[1], size[2])
      time <- seconds(tests <- tested(case))
      found <- which(tests$discovery)
      again <- if (draw == 1) which(tested(case)$discovery)
      list(
        null = tests$p.value[-case$genuine], false = sum(!found %in% case$genuine) / max(length(found), 1),
        power = mean(case$genuine %in% found), time = if (draw == 1) time / seconds(tested(case, vgpr_fit)),
        agreement = if (draw == 1) length(intersect(found, again)) / length(union(found, again))
      )
    })
    all <- function(field) unlist(lapply(runs, `[[`, field))
    print_row(
      name, size[1:2], sprintf("%.1f", 100 * mean(all("null") < 0.05)),
      sprintf("%.2f", 100 * mean(all("null") < 0.002)),
      sprintf("%.2f", c(mean(all("false")), mean(all("power")), all("agreement"))), sprintf("%.1f", all("time"))
    )
  }
}

knockoffs <- function(x, y) {
  file <- tempfile()
  utils::write.csv(cbind(x, y), file, row.names = FALSE)
  lines <- grep("^chosen", python("bench/knockoffs.py", file, 0.1), value = TRUE)
  if (length(lines) == 0) cat("(knockpy is not installed, so its figures are missing.)\n")
  lapply(strsplit(lines, " "), function(words) as.integer(words[-1]))
}

power <- function() {
  print_header("effects", "columns", "vgpr_test", "Lasso knockoffs", "forest knockoffs")
  designs <- list(independent = normal_columns, correlated = chained)
  for (is_linear in c(FALSE, TRUE)) for (design in names(designs)) {
    found <- replicate(ceiling(5 * effort), simplify = FALSE, {
      x <- designs[[design]](500, 100)
      # Knockoffs can find nothing unless they find ten.
      truth <- signal(x, if (design == "correlated") 10 else 6, is_linear, 20)
      y <- truth$f + rnorm(500)
      vapply(c(list(which(vgpr_test(y, x)$discovery)), knockoffs(x, y)), function(own) mean(truth$genuine %in% own), 1)
    })
    print_row(if (is_linear) "linear" else "nonlinear", design, sprintf("%.2f", Reduce(`+`, found) / length(found)))
  }
}

padded <- function() {
  data <- table_case("ames")$splits[[1]]$train
  copies <- lapply(rep(data[names(data) != "y"], 5), sample)
  tests <- vgpr_test(y ~ ., data.frame(data, copy = copies))
  null <- tests[startsWith(tests$term, "copy"), ]
  print_header(
    "shuffled copies of ames's columns", "p < 0.5, %", "p < 0.05, %", "p < 0.002, %", "discoveries",
    "genuine discoveries"
  )
  print_row(
    nrow(null), sprintf("%.1f", 100 * colMeans(outer(null$p.value, c(0.5, 0.05, 0.002), "<"))), sum(null$discovery),
    sum(tests$discovery) - sum(null$discovery)
  )
}

set.seed(1)
run_parts(list(errors = errors, power = power, padded = padded))
