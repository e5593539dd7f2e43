local_plan <- function(..., frame = parent.frame()) {
  old <- future::plan(...)
  withr::defer(future::plan(old), frame)
}

# Sends `run` to the workers in place of a fit, to see what a replicate is given.
probe <- function(run, locs = uniform(10, 2)) {
  environment(run) <- globalenv()
  problem <- matrix_problem(seq_len(nrow(locs)), locs, NULL, vgpr_control())
  run_replicates(problem, list(1:5, 6:10), run, new_method(problem, "auto", NULL, NULL, vgpr_control()), TRUE)
}

test_that("stability selection counts the choices on complementary halves", {
  data <- toy(200, 20)
  found <- seeded(vgpr_stability(data$y, data$locs, times = 6))
  expect_identical(found$selected, c(x2 = 2L, x5 = 5L))
  expect_equal(unname(found$probability), tabulate(unlist(found$selections), 20) / 6)
  expect_equal(found$bound, sum(found$probability)^2 / (0.5 * 20))
  expect_identical(seeded(vgpr_stability(y ~ ., data$frame, times = 5)), found)
  expect_output(print(found), "assuming\\s+independent\\s+rows")
  withr::local_pdf(NULL)
  expect_s3_class(plot(found), "ggplot")
  nothing <- vgpr_stability(rnorm(200), data$locs, times = 4)
  expect_length(nothing$selected, 0)
  expect_s3_class(plot(nothing), "ggplot")
  expect_refusal(vgpr_stability(data$y, data$locs, threshold = 0.5), "`threshold`")
})

test_that("cross-validation predicts each fold without it, and scores as defined", {
  data <- toy()
  labels <- rep(c("b", "a", "c"), 50)
  # Its fit hardly depends on the seed.
  plain <- vgpr_control(warp = FALSE, additive = FALSE, background = FALSE, varying_noise = FALSE)
  found <- seeded(vgpr_cv(y ~ ., data$frame, folds = labels, control = plain))
  own <- vgpr_fit(data$y[labels != "a"], data$locs[labels != "a", ], control = plain)
  expect_equal(found$predictions[labels == "a"], predict(own, data$locs[labels == "a", ]), tolerance = 0.01)
  errors <- data$y - found$predictions
  expect_equal(found$rmse, sqrt(mean(errors^2)))
  expect_equal(found$se[["rmse"]], sd(errors^2) / sqrt(150) / (2 * found$rmse))
  expect_equal(found$coverage, mean(data$y >= found$intervals[, 1] & data$y <= found$intervals[, 2]))
  sds <- (found$intervals[, 2] - found$predictions) / qnorm(0.975)
  crps <- function(error, sd) sum((pnorm(seq(-3, 3, 1e-4), sd = sd) - (seq(-3, 3, 1e-4) >= error))^2) * 1e-4
  expect_equal(found$crps, mean(mapply(crps, errors, sds)), tolerance = 1e-3)
  expect_output(print(found), "3-fold")
  expect_refusal(vgpr_cv(data$y, data$locs, folds = 151), "`folds`")
  expect_refusal(vgpr_cv(data$y, data$locs, folds = 1:3), "`folds` has 3")
})

test_that("cross-validation is not flattered by the selection", {
  y <- seeded(rnorm(100))
  expect_gt(vgpr_cv(y, uniform(100, 500), folds = 5)$rmse, 0.99 * sd(y))
})

test_that("a group stays on one side of every holdout, fold and half-sample", {
  groups <- seeded(sample(30, 150, TRUE))
  data <- toy()
  problem <- matrix_problem(data$y, data$locs, NULL, vgpr_control(groups = groups))
  for (holdout in list(0.3, 1:3)) {
    held <- held_out_observations(problem, holdout)
    expect_true(length(held) > 3 && !any(groups[held] %in% groups[-held]))
  }
  halves <- complementary_halves(problem$groups, problem)
  expect_identical(sort(c(unique(groups[halves[[1]]]), unique(groups[halves[[2]]]))), 1:30)
  folds <- vgpr_cv(data$y, data$locs, folds = 3, control = vgpr_control(groups = groups))$folds
  expect_identical(nrow(unique(cbind(groups, folds))), 30L)
  expect_refusal(
    vgpr_cv(data$y, data$locs, folds = rep(1:3, 50), control = vgpr_control(groups = groups)), "splits a group"
  )
})

test_that("a failed replicate is reported with its cause, and the others are kept", {
  data <- toy()
  only_in_fold_two <- 1:150 == 2
  expect_warning(found <- vgpr_cv(data$y, data$locs, cbind(1, only_in_fold_two), folds = rep(1:3, 50)), "1 of 3")
  expect_identical(found$failures$replicate, 2L)
  expect_match(found$failures$cause, "rank deficient")
  expect_identical(is.na(found$predictions), rep(1:3, 50) == 2)
  expect_refusal(vgpr_stability(data$y, replace(data$locs, 1:150, NA), times = 2), "Every replicate", "column 1")
})

test_that("a seed gives one result under every plan, and threads stay within the cores", {
  skip_unless_thorough()
  data <- toy(120, 10, noise = 0.4)
  run <- function() {
    seeded(list(vgpr_stability(y ~ ., data$frame, times = 4), vgpr_cv(data$y, data$locs, folds = 3), runif(1)))
  }
  expected <- run()
  cluster <- parallel::makePSOCKcluster(2, master = "127.0.0.1")
  withr::defer(parallel::stopCluster(cluster))
  plans <- list(future::tweak(future::multisession, workers = 2), future::tweak(future::cluster, workers = cluster))
  if (future::supportsMulticore()) plans <- c(plans, future::tweak(future::multicore, workers = 2))
  local_plan(future::sequential)
  for (plan in plans) {
    future::plan(plan)
    expect_identical(run(), expected)
    seen <- simplify2array(probe(function(problem, rows, method, engine) c(engine$threads, Sys.getpid()))$results)
    expect_lte(sum(seen[1, ]), max(rs_cores(), 2))
    expect_length(setdiff(seen[2, ], Sys.getpid()), 2)
  }
})

test_that("a subsample shares the matrix, and a file-backed one reaches workers as its location", {
  skip_unless_thorough("bigmemory")
  data <- toy()
  if (capabilities("profmem")) {
    half <- subproblem(matrix_problem(data$y, data$locs, NULL, vgpr_control()), 1:75)
    expect_identical(tracemem(half$covariates$source), tracemem(data$locs))
    untracemem(data$locs)
  }
  backed <- bigmemory::as.big.matrix(
    data$locs, backingfile = "locs", backingpath = withr::local_tempdir(), descriptorfile = "locs.desc"
  )
  expected <- seeded(vgpr_cv(data$y, data$locs, folds = 2))
  local_plan(future::multisession, workers = 2)
  expect_identical(seeded(vgpr_cv(data$y, backed, folds = 2)), expected)
  expect_identical(
    probe(function(problem, ...) class(problem$covariates$source), backed)$results[[1]], "mapped_columns"
  )
})

test_that("a killed worker gives a clear error", {
  skip_unless_thorough()
  local_plan(future::multisession, workers = 2)
  # Newer versions of future also warn that they cancel the other replicates.
  expect_refusal(suppressWarnings(probe(function(...) tools::pskill(Sys.getpid(), tools::SIGKILL))), "worker died")
})

test_that("resampling survives a rare level, keeps copies together, and spreads the classes", {
  data <- seeded(transform(wave(120), g = c("rare", sample(c("u", "v", "w"), 119, TRUE))))
  expect_identical(nrow(vgpr_cv(y ~ a + b + g, data, X = ~g, folds = 3)$failures), 0L)
  doubled <- vgpr_cv(y ~ a + b, rbind(data, data), folds = 3)
  expect_identical(doubled$folds[1:120], doubled$folds[121:240])
  expect_gt(doubled$rmse, 0.09)
  data$class <- factor(data$y > quantile(data$y, 0.9))
  found <- vgpr_cv(class ~ a + b, data, folds = 3)
  expect_identical(as.vector(table(found$folds, data$class)), rep(c(36L, 4L), each = 3))
  expect_equal(found$log_loss, -mean(dbinom(data$class == "TRUE", 1, found$predictions, log = TRUE)))
  expect_identical(tidy(found)$metric, c("log_loss", "brier", "accuracy"))
  expect_equal(glance(found)$accuracy, mean((found$predictions > 0.5) == (data$class == "TRUE")))
  withr::local_pdf(NULL)
  for (one in list(found, doubled)) expect_s3_class(plot(one), "ggplot")
  stable <- vgpr_stability(factor(y > 1) ~ a + b + c, wave(240), times = 2)
  expect_identical(tidy(stable)$term[tidy(stable)$selected], c("a", "b"))
  expect_output(print(stable), "too few candidates")
})

test_that("a worker knows a file that is not the caller's, and one that lacks the package is named", {
  skip_unless_thorough("bigmemory")
  folder <- withr::local_tempdir()
  backed <- bigmemory::as.big.matrix(uniform(10, 2), backingfile = "x", backingpath = folder, descriptorfile = "x.desc")
  source <- as_covariates(backed)$source
  expect_null(check_same_file(source))
  backed[3, 1] <- 9
  expect_refusal(check_same_file(source), "other data")
  cluster <- parallel::makePSOCKcluster(1, master = "127.0.0.1")
  withr::defer(parallel::stopCluster(cluster))
  parallel::clusterCall(cluster, function(home) {
    loadNamespace("future")
    .libPaths(setdiff(.libPaths(), home))
  }, dirname(system.file(package = "vgpr")))
  skip_if(nzchar(parallel::clusterEvalQ(cluster, system.file(package = "vgpr"))[[1]]), "vgpr is in a site library")
  local_plan(future::cluster, workers = cluster)
  expect_refusal(suppressWarnings(vgpr_cv(mpg ~ ., mtcars, folds = 2)), "cannot load vgpr")
})

test_that("caret trains and predicts with the model", {
  skip_unless_thorough("caret")
  data <- toy()
  trained <- seeded(caret::train(y ~ ., data$frame, method = vgpr_caret(), trControl = caret::trainControl("cv", 2)))
  expect_lt(trained$results$RMSE, 0.15)
  expect_lt(relative_rmse(predict(trained, data$frame), data$y), 0.2)
  expect_identical(caret::predictors(trained), c("x2", "x5"))
  expect_identical(which.max(caret::varImp(trained)$importance$Overall), 2L)
  frame <- transform(data$frame, y = factor(ifelse(y > 0.5, "high", "low")), patient = rep(1:50, 3))
  train <- function(x, groups) {
    seeded(caret::train(
      x, frame$y, method = vgpr_caret(), weights = rep(1:2, 75), control = vgpr_control(groups = groups),
      trControl = caret::trainControl("boot", 1, classProbs = TRUE)
    ))
  }
  by_name <- train(frame[-1], "patient")
  expect_gt(by_name$results$Accuracy, 0.8)
  expect_identical(by_name$finalModel$groups, frame$patient)
  expect_identical(train(frame[2:7], frame$patient)$results, by_name$results)
  expect_equal(predict(by_name, frame, type = "prob")$low, unname(predict(by_name$finalModel, frame)))
})
