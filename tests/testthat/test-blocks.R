test_that("the likelihood matches GpGp's for every kernel and instruction set", {
  reference <- readRDS(test_path("fixtures", "gpgp-reference.rds"))
  for (simd in rs_instruction_sets()) {
    withr::local_options(vgpr.simd = simd)
    for (name in names(reference$kernels)) {
      loglik <- function(...) with(reference, vgpr_loglik(covparms, name, y, locs, NNarray, ...))
      found <- loglik(reference$X, derivatives = TRUE)
      expect_equal(found, reference$kernels[[name]][names(found)], tolerance = 1e-10)
      expect_equal(loglik(), list(loglik = reference$kernels[[name]]$zero_mean_loglik), tolerance = 1e-10)
    }
  }
})

test_that("with all earlier rows the likelihood is the dense one, and its gradient the finite difference", {
  data <- toy(40)
  locs <- data$locs[c(1:37, 1:3), 1:3]
  X <- cbind(1, data$locs[, 4])
  covparms <- c(0.8, 0.5, 0.3, 2, 0.05)
  for (name in covfun_names) {
    dense <- function(parms) dense_gp(parms, name, data$y, locs, X)
    found <- vgpr_loglik(covparms, name, data$y, locs, vgpr_neighbors(locs, 39), X, derivatives = TRUE)
    nudged <- function(j, by) dense(covparms + by * (1:5 == j))
    slopes <- lapply(1:5, function(j) solve(dense(covparms)$K, nudged(j, 1e-6)$K - nudged(j, -1e-6)$K) / 2e-6)
    expect_equal(found$loglik, dense(covparms)$loglik, tolerance = 1e-10)
    expect_equal(found$betahat, dense(covparms)$beta, tolerance = 1e-8)
    expect_equal(
      found$grad, sapply(1:5, function(j) (nudged(j, 1e-6)$loglik - nudged(j, -1e-6)$loglik) / 2e-6),
      tolerance = 1e-6
    )
    expect_equal(
      found$info, sapply(slopes, function(a) sapply(slopes, function(b) sum(a * t(b)) / 2)), tolerance = 1e-6
    )
  }
})

test_that("the gradient of a uniform batch is unbiased", {
  data <- toy(9)
  neighbors <- vgpr_neighbors(data$locs, 3)
  gradient <- function(rows) {
    vgpr_loglik(c(1, rep(0.7, 6), 0.1), "matern25", data$y, data$locs, neighbors, derivatives = TRUE, rows = rows)$grad
  }
  expect_equal(rowMeans(apply(combn(9, 3), 2, gradient)) * 9 / 3, gradient(NULL))
})

test_that("order and neighbours match brute force, ties included", {
  set.seed(1)
  for (locs in list(uniform(200, 3), matrix(sample(4, 400, TRUE), 200), matrix(1, 20), matrix(3.5))) {
    distances <- unname(as.matrix(dist(locs)))
    expected <- which.min(colSums((t(locs) - colMeans(locs))^2))
    while (length(expected) < nrow(locs)) {
      gaps <- replace(apply(distances[, expected, drop = FALSE], 1, min), expected, -1)
      expected <- c(expected, which.max(gaps))
    }
    expect_identical(vgpr_order(locs), expected)
    nearest <- function(i) c(i, order(distances[i, seq_len(i - 1)]))[1:26]
    expect_identical(vgpr_neighbors(locs, 25), t(sapply(seq_len(nrow(locs)), nearest)))
  }
})

test_that("the screen is the likelihood's slope in the squared relevance, at zero too", {
  data <- toy(40)
  fit <- fixed_fit(data$y, data$locs[, 2], c(1, 0.3, 0.1), m = 39)
  group <- factor(rep(1:3, length.out = 40))
  slope <- function(extra) {
    at <- function(squared) {
      dense_gp(c(1, 0.3, rep(squared^-0.5, ncol(extra)), 0.1), fit$covfun_name, data$y, cbind(fit$locs, extra))
    }
    (at(1e-7)$loglik - at(0)$loglik) / 1e-7
  }
  found <- vgpr_screen(fit, data.frame(a = 10 * data$locs[, 5], group))
  expect_equal(
    found$gradient, c(slope(10 * data$locs[, 5, drop = FALSE]), slope(model.matrix(~ group - 1))), tolerance = 1e-3
  )
  each <- sapply(1:40, function(row) vgpr_screen(fit, data$locs, rows = row)$gradient)
  expect_equal(vgpr_screen(fit, data$locs)$z, rowSums(each) / sqrt(rowSums(each^2)))
})

test_that("the building blocks refuse bad input", {
  data <- toy(20)
  neighbors <- vgpr_neighbors(data$locs, 3)
  loglik <- function(covparms = c(1, rep(1, 6), 0.1), y = data$y, locs = data$locs, NNarray = neighbors, ...) {
    vgpr_loglik(covparms, "matern25_scaledim", y, locs, NNarray, ...)
  }
  expect_refusal(loglik(c(1, 1, 0.1)), "`covparms`", "needs 8")
  expect_refusal(loglik(c(-1, rep(1, 7))), "positive variance")
  expect_refusal(loglik(y = data$y[-1]), "`y` has 19")
  expect_refusal(loglik(NNarray = neighbors + 5L), "`NNarray`")
  expect_refusal(loglik(rows = 21), "`rows`")
  expect_refusal(loglik(c(rep(1, 7), 0), locs = data$locs[rep(1:2, 10), ]), "not positive definite")
  expect_refusal(vgpr_order(replace(data$locs, 23, NA)), "row 3, column 2 (`x2`)")
  expect_refusal(vgpr_neighbors(data$locs, 1e9), "`m`")
  expect_refusal(withr::with_options(list(vgpr.simd = "mmx"), vgpr_order(1:3)), "vgpr.simd")
})
