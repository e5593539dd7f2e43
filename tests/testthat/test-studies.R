study_scope <- function(...) {
  scope <- list2env(list(quick = TRUE))
  for (file in c("problems", "rivals", "loaders", ...)) {
    sys.source(system.file("studies", paste0(file, ".R"), package = "vgpr"), scope)
  }
  scope
}

test_that("the loaders read Slice and Temp in their documented layouts", {
  load_data <- study_scope()$load_data
  folder <- withr::local_tempdir()
  slice <- data.frame(patientId = rep(0:7, 3), value0 = 1:24, value1 = -0.25, reference = 101:124)
  write.csv(slice, file.path(folder, "slice.csv"), row.names = FALSE)
  found <- load_data("slice", folder)
  expect_equal(found[c("y", "locs")], list(y = 101:124, locs = cbind(1:24, -0.25)))
  expect_equal(as.vector(table(slice$patientId[found$test])), c(3, 3))
  writeLines(c("1,2,10", "3,4,20"), file.path(folder, "temp-train.csv"))
  writeLines("5,6,30", file.path(folder, "temp-test.csv"))
  expect_equal(load_data("temp", folder), list(y = c(10, 20, 30), locs = matrix(1:6, 3, byrow = TRUE), test = 3))
})

test_that("the studies' draws have the process's covariance", {
  scaled <- cbind(c(0, 0.5, 2), 0)
  draw <- study_scope()$draw_process
  draws <- seeded(replicate(300, draw(scaled)))
  expect_lt(max(abs(tcrossprod(draws) / 300 - dense_correlation(scaled, scaled, c(1, 1), "matern25"))), 0.2)
})

test_that("the exact rival's gradient is its objective's", {
  data <- toy(30)
  objective <- function(theta, ...) study_scope()$exact_objective(theta, data$y, data$locs, 2, ...)
  theta <- rnorm(8)
  slopes <- sapply(
    1:8, function(j) (objective(theta + 1e-5 * (1:8 == j)) - objective(theta - 1e-5 * (1:8 == j))) / 2e-5
  )
  expect_equal(unname(objective(theta, gradient = TRUE)), slopes, tolerance = 1e-5)
})

test_that("figure 1's losses are KL divergences", {
  scope <- study_scope("figure-1")
  scaled <- seeded(uniform(40, 5)) * 3
  exact <- dense_correlation(scaled, scaled, rep(1, 5), "matern25")
  across <- exact[, 1:4]
  approximate <- across %*% solve(exact[1:4, 1:4] + diag(1e-6, 4), t(across))
  blocks <- split(1:40, rep(1:8, 5))
  for (rows in blocks) approximate[rows, rows] <- exact[rows, rows]
  loss <- (sum(diag(solve(approximate, exact))) - 40 + determinant(approximate)$modulus[1]) / 2
  expect_equal(scope$low_rank_loss(exact, scaled, scaled[1:4, ], blocks), loss, tolerance = 1e-4)
  expect_equal(scope$vecchia_loss(scaled, scaled, 39), determinant(exact)$modulus[1] / 2, tolerance = 1e-6)
})

test_that("a rival that outlasts its cap is marked", {
  skip_unless_thorough()
  skip_on_os("windows")
  expect_true(study_scope()$score_method(function(problem) Sys.sleep(600), NULL, 0.2)$capped)
})
