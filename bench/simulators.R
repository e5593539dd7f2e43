# The figures for simulators in docs/accuracy.md: Rscript bench/simulators.R [errors optima sobol search].
# VGPR_SEEDS sets the number of designs. The functions are those of Surjanovic and Bingham's Virtual Library of
# Simulation Experiments, on the unit cube.

source("bench/common.R")

seeds <- seq_len(as.integer(Sys.getenv("VGPR_SEEDS", 5)))
exact <- vgpr_control(noise = FALSE)
quiet_fit <- function(...) suppressMessages(vgpr_fit(...))

stretched <- function(u, low, high) as.data.frame(t(low + t(u[, seq_along(low), drop = FALSE]) * (high - low)))

# Each has its number of active inputs, that of inert ones, and its formula.
simulators <- list(
  borehole = list(8, 4, function(u) {
    low <- c(0.05, 100, 63070, 990, 63.1, 700, 1120, 9855)
    x <- stretched(u, low, c(0.15, 50000, 115600, 1110, 116, 820, 1680, 12045))
    with(x, {
      reach <- log(V2 / V1)
      2 * pi * V3 * (V4 - V6) / (reach * (1 + 2 * V7 * V3 / (reach * V1^2 * V8) + V3 / V5))
    })
  }),
  circuit = list(6, 4, function(u) {
    with(stretched(u, c(50, 25, 0.5, 1.2, 0.25, 50), c(150, 70, 3, 2.5, 1.2, 300)), {
      gain <- V6 * (V5 + 9)
      ((12 * V2 / (V1 + V2) + 0.74) * gain + 11.35 * V3 + 0.74 * V3 * gain / V4) / (gain + V3)
    })
  }),
  piston = list(7, 3, function(u) {
    with(stretched(u, c(30, 0.005, 0.002, 1000, 90000, 290, 340), c(60, 0.02, 0.01, 5000, 110000, 296, 360)), {
      force <- V5 * V2 + 19.62 * V1 - V4 * V3 / V2
      volume <- V2 / (2 * V4) * (sqrt(force^2 + 4 * V4 * V5 * V3 * V6 / V7) - force)
      2 * pi * sqrt(V1 / (V4 + V2^2 * V5 * V3 * V6 / (V7 * volume^2)))
    })
  }),
  wing = list(10, 4, function(u) {
    low <- c(150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025)
    with(stretched(u, low, c(200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08)), {
      sweep <- cos(V4 * pi / 180)
      0.036 * V1^0.758 * V2^0.0035 * (V3 / sweep^2)^0.6 * V5^0.006 * V6^0.04 * (100 * V7 / sweep)^-0.3 *
        (V8 * V9)^0.49 + V1 * V10
    })
  }),
  hartmann = list(6, 2, function(u) {
    widths <- matrix(c(
      10, 3, 17, 3.5, 1.7, 8, 0.05, 10, 17, 0.1, 8, 14, 3, 3.5, 1.7, 10, 17, 8, 17, 8, 0.05, 10, 0.1, 14
    ), 6)
    centres <- 1e-4 * matrix(c(
      1312, 1696, 5569, 124, 8283, 5886, 2329, 4135, 8307, 3736, 1004, 9991, 2348, 1451, 3522, 2883, 3047, 6650,
      4047, 8828, 8732, 5743, 1091, 381
    ), 6)
    well <- function(k) exp(-colSums(widths[, k] * (t(u[, 1:6, drop = FALSE]) - centres[, k])^2))
    -(well(1) + 1.2 * well(2) + 3 * well(3) + 3.2 * well(4))
  }),
  ishigami = list(3, 3, function(u) {
    with(stretched(u, rep(-pi, 3), rep(pi, 3)), sin(V1) + 7 * sin(V2)^2 + 0.1 * V3^4 * sin(V1))
  })
)

branin <- function(u) {
  with(stretched(u, c(-5, 0), c(10, 15)), {
    (V2 - 5.1 * V1^2 / (4 * pi^2) + 5 * V1 / pi - 6)^2 + 10 * (1 - 1 / (8 * pi)) * cos(V1) + 10
  })
}

latin_hypercube <- function(n, d) (replicate(d, sample(n)) - matrix(runif(n * d), n)) / n

# A Matern 5/2 process with a constant mean, by maximum likelihood from several starts, in base R.
plain_process <- function(y, x, starts = 3) {
  squares <- lapply(seq_len(ncol(x)), function(j) outer(x[, j], x[, j], "-")^2)
  at <- function(logs) {
    distance <- sqrt(Reduce(`+`, Map(`*`, squares, exp(2 * logs))))
    root <- chol((1 + distance + distance^2 / 3) * exp(-distance) + diag(1e-10, length(y)))
    inverse <- chol2inv(root)
    level <- sum(inverse %*% y) / sum(inverse)
    weights <- drop(inverse %*% (y - level))
    variance <- mean(weights * (y - level))
    pull <- (tcrossprod(weights) / variance - inverse) * (1 + distance) * exp(-distance) / 6
    list(
      logs = logs, level = level, weights = weights,
      loss = length(y) / 2 * (log(2 * pi * variance) + 1) + sum(log(diag(root))),
      slopes = exp(2 * logs) * vapply(squares, function(own) sum(pull * own), 1)
    )
  }
  last <- list()
  cached <- function(logs) if (identical(logs, last$logs)) last else last <<- at(logs)
  climb <- function(start) {
    loss <- function(logs) cached(logs)$loss
    optim(start, loss, function(logs) cached(logs)$slopes, method = "L-BFGS-B", lower = -12, upper = 5)
  }
  found <- lapply(seq_len(starts), function(k) climb(rnorm(ncol(x), c(0, -1, 1)[k %% 3 + 1], 0.3)))
  best <- at(found[[which.min(vapply(found, `[[`, 1, "value"))]]$par)
  list(loglik = -best$loss, predict = function(new) {
    along <- function(j) (exp(best$logs[j]) * outer(new[, j], x[, j], "-"))^2
    distance <- sqrt(Reduce(`+`, lapply(seq_len(ncol(x)), along)))
    best$level + drop(((1 + distance + distance^2 / 3) * exp(-distance)) %*% best$weights)
  })
}

experiment <- function(name, runs, seed) {
  set.seed(seed)
  spec <- simulators[[name]]
  d <- spec[[1]] + spec[[2]]
  x <- latin_hypercube(runs * d, d)
  new <- matrix(runif(1000 * d), 1000)
  list(x = x, y = spec[[3]](x), new = new, truth = spec[[3]](new))
}

relative_error <- function(predicted, case) sqrt(mean((predicted - case$truth)^2)) / sd(case$truth)

errors <- function() {
  print_header("function", "runs an input", "plain process", "default", "covers", "`noise = FALSE`", "covers")
  for (name in names(simulators)) for (runs in c(10, 20)) {
    found <- vapply(seeds, function(seed) {
      case <- experiment(name, runs, seed)
      scores <- function(control) {
        band <- predict(quiet_fit(case$y, case$x, control = control), case$new, interval = "prediction")
        c(relative_error(band[, "fit"], case), mean(band[, "lwr"] <= case$truth & case$truth <= band[, "upr"]))
      }
      own <- c(scores(vgpr_control()), scores(exact))
      # The plain process draws its starts from the same random numbers, whatever the fits have taken.
      case <- experiment(name, runs, seed)
      c(relative_error(plain_process(case$y, case$x)$predict(case$new), case), own)
    }, numeric(5))
    means <- rowMeans(found)
    print_row(name, runs, sprintf(c("%.2g", "%.2g", "%.3f", "%.2g", "%.3f"), means))
  }
}

# By how much the log-likelihood of `select = FALSE` lies below that of the best of several starts.
optima <- function() {
  print_header("function", "designs", "largest shortfall")
  for (name in names(simulators)) {
    gaps <- vapply(seeds, function(seed) {
      case <- experiment(name, 10, seed)
      own <- quiet_fit(case$y, case$x, covfun_name = "matern25_scaledim", select = FALSE)
      plain_process(case$y, case$x)$loglik - own$loglik
    }, 1)
    print_row(name, length(gaps), round(max(gaps), 2))
  }
}

# The true indices are from Jansen's estimator on the function itself.
sobol <- function() {
  print_header("function", "runs", "largest error of a first-order index", "of a total one", "intervals cover")
  for (name in c("ishigami", "borehole")) {
    spec <- simulators[[name]]
    d <- spec[[1]] + spec[[2]]
    first <- matrix(runif(4e5 * d), ncol = d)
    second <- matrix(runif(4e5 * d), ncol = d)
    ends <- cbind(spec[[3]](first), spec[[3]](second))
    truth <- t(vapply(seq_len(d), function(j) {
      mixed <- spec[[3]](`[<-`(first, , j, second[, j]))
      c(cov(ends[, 2], mixed - ends[, 1]), mean((mixed - ends[, 1])^2) / 2) / var(c(ends))
    }, numeric(2)))
    found <- vapply(seeds, function(seed) {
      case <- experiment(name, 20, seed)
      table <- vgpr_sobol(quiet_fit(case$y, case$x, control = exact))
      own <- truth[as.integer(sub("column ", "", table$term)), ]
      is_covered <- own >= table[c("first.low", "total.low")] - 0.003 &
        own <= table[c("first.high", "total.high")] + 0.003
      c(apply(abs(table[c("first", "total")] - own), 2, max), mean(is_covered))
    }, numeric(3))
    print_row(name, 20 * d, round(apply(found[1:2, , drop = FALSE], 1, max), 3), round(mean(found[3, ]), 2))
  }
}

# Expected improvement, as in vignette("simulators").
least_found <- function(simulator, d, first, runs) {
  x <- latin_hypercube(first, d)
  fit <- quiet_fit(simulator(x), x, control = exact)
  while (nobs(fit) < runs) {
    best <- x[which.min(fit$y), ]
    near <- t(best + matrix(rnorm(1000 * d), d) * rep(10^runif(1000, -2.5, -0.5), each = d))
    offered <- rbind(matrix(runif(1000 * d), ncol = d), pmin(pmax(near, 0), 1))
    found <- predict(fit, offered, se.fit = TRUE)
    z <- (min(fit$y) - found$fit) / found$se.fit
    x <- rbind(x, offered[which.max(found$se.fit * (z * pnorm(z) + dnorm(z))), ])
    run <- x[nrow(x), , drop = FALSE]
    fit <- suppressMessages(vgpr_add(fit, run, simulator(run), refit = TRUE))
  }
  min(fit$y)
}

search <- function() {
  print_header("function", "runs", "goal", "reached, of 10", "median", "seconds a search")
  goals <- list(Branin = list(branin, 2, 10, 35, 0.41), `Hartmann 6` = list(simulators$hartmann[[3]], 6, 20, 60, -3.1))
  for (name in names(goals)) {
    goal <- goals[[name]]
    time <- seconds(least <- vapply(1:10, function(seed) {
      set.seed(seed)
      do.call(least_found, goal[1:4])
    }, 1))
    print_row(name, goal[[4]], goal[[5]], sum(least <= goal[[5]]), round(median(least), 3), round(time / 10))
  }
}

run_parts(list(errors = errors, optima = optima, sobol = sobol, search = search))
