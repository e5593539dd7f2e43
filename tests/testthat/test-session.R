test_that("a saved fit is small, and predicts the same in a new process", {
  skip_unless_thorough("callr")
  data <- toy(200, 2000)
  file <- withr::local_tempfile()
  for (fit in list(do.call(vgpr_fit, list(data$y, data$locs)), vgpr_fit(y ~ ., data$frame))) {
    saveRDS(fit, file, compress = FALSE)
    expect_lt(file.size(file), object.size(data$locs) / 4)
    again <- callr::r(function(file, new) {
      loadNamespace("vgpr")
      predict(readRDS(file), new, se.fit = TRUE)
    }, list(file, data$locs))
    expect_identical(again, predict(fit, data$locs, se.fit = TRUE))
  }
})

test_that("a fit and its path hold the chosen columns once", {
  skip_if_not(capabilities("profmem"))
  fit <- seeded(vgpr_fit(y ~ ., toy()$frame))
  expect_identical(tracemem(fit$locs), tracemem(fit$path$training$table))
  untracemem(fit$locs)
})

test_that("a collection during the first call into Rust does no harm", {
  skip_unless_thorough("callr")
  first <- callr::r(function() {
    sets <- get("rs_instruction_sets", asNamespace("vgpr"))
    gctorture(TRUE)
    on.exit(gctorture(FALSE))
    sets()
  })
  expect_identical(first, rs_instruction_sets())
})

test_that("fitting works in forked children after a fit in the parent", {
  skip_unless_thorough()
  skip_on_os("windows")
  data <- toy()
  covparms <- function(...) seeded(vgpr_fit(data$y, data$locs))$covparms
  expected <- covparms()
  expect_identical(parallel::mclapply(1:2, covparms, mc.cores = 2), list(expected, expected))
})

test_that("an interrupt ends a long fit and leaves R usable", {
  skip_unless_thorough("callr")
  skip_on_os("windows")
  child <- callr::r_bg(function() {
    x <- matrix(runif(2e5), 2e4)
    outcome <- tryCatch(
      {
        cat("started\n")
        vgpr::vgpr_fit(sin(9 * x[, 1]), x, m = 900, silent = FALSE)
      },
      interrupt = function(condition) "interrupted"
    )
    list(outcome, vgpr::vgpr_order(c(0, 1, 3)))
  })
  withr::defer(child$kill())
  child$poll_io(60000)
  Sys.sleep(3)
  child$interrupt()
  child$wait(60000)
  expect_identical(child$get_result(), list("interrupted", c(2L, 3L, 1L)))
})

test_that("progress shows on long work, and not when silent", {
  skip_unless_thorough("callr")
  # cli draws only when its timer ticks, every 3 s in a script unless told otherwise as it loads.
  withr::local_envvar(CLI_TICK_TIME = "10")
  shown <- callr::r(function(data) {
    options(cli.progress_show_after = 0, cli.dynamic = FALSE, cli.progress_handlers_only = "cli")
    lapply(c(loud = FALSE, silent = TRUE), function(silent) {
      utils::capture.output(invisible(vgpr::vgpr_fit(data$y, data$locs, silent = silent)), type = "message")
    })
  }, list(toy(1500, 300)))
  expect_match(shown$loud, ": [0-9] covariate", all = FALSE)
  expect_length(shown$silent, 0)
})

test_that("an interrupt while progress is first drawn stays an interrupt", {
  skip_unless_thorough("callr")
  skip_on_os("windows")
  withr::local_envvar(CLI_TICK_TIME = "10")
  outcome <- callr::r(function(data) {
    options(cli.progress_show_after = 0)
    press_ctrl_c <- quote({
      tools::pskill(Sys.getpid(), tools::SIGINT)
      # R looks for an interrupt only every so many evaluations.
      for (i in 1:1e4) identity(i)
    })
    trace("cli_status", press_ctrl_c, where = asNamespace("cli"), print = FALSE)
    tryCatch(class(vgpr::vgpr_fit(data$y, data$locs, silent = FALSE)), interrupt = class, error = conditionMessage)
  }, list(toy(1500, 300)))
  expect_identical(outcome, c("interrupt", "condition"))
})

test_that("a time limit is an error that handlers see, in a fit and in resampling", {
  skip_unless_thorough("callr")
  outcomes <- callr::r(function() {
    x <- matrix(runif(2e5), 2e4)
    vapply(list(vgpr::vgpr_fit, vgpr::vgpr_cv), function(fit) {
      tryCatch({
        setTimeLimit(elapsed = 2, transient = TRUE)
        class(fit(sin(9 * x[, 1]), x, m = 900, silent = TRUE))
      }, error = conditionMessage)
    }, "")
  })
  expect_match(outcomes, "time limit")
})

test_that("an interrupt of cross-validation is an interrupt, whatever the plan", {
  skip_unless_thorough("callr")
  skip_on_os("windows")
  for (workers in 1:2) {
    child <- callr::r_bg(function(workers) {
      if (workers > 1) future::plan(future::multisession, workers = workers)
      x <- matrix(runif(2e5), 2e4)
      loadNamespace("vgpr")
      cat("started\n")
      tryCatch(
        class(vgpr::vgpr_cv(sin(9 * x[, 1]), x, m = 900)), interrupt = function(condition) "interrupted",
        error = conditionMessage
      )
    }, list(workers), stderr = NULL)
    child$poll_io(60000)
    Sys.sleep(4)
    child$interrupt()
    child$wait(60000)
    expect_identical(child$get_result(), "interrupted")
    child$kill_tree()
  }
})

test_that("progress reaches the caller's handlers, and progressr's global one is used where it is set", {
  skip_unless_thorough("callr")
  withr::local_envvar(CLI_TICK_TIME = "10")
  seen <- callr::r(function(data) {
    options(cli.progress_show_after = 0, cli.dynamic = FALSE, cli.progress_handlers_only = "cli")
    tryCatch(vgpr::vgpr_fit(data$y, data$locs, silent = FALSE), message = conditionMessage)
  }, list(toy(1500, 300)))
  expect_match(seen, ": [0-9] covariate")
  script <- withr::local_tempfile(lines = c(
    "progressr::handlers(global = TRUE)",
    "trace('with_progress', quote(cat('second display')), where = asNamespace('progressr'), print = FALSE)",
    "cat(class(vgpr::vgpr_cv(mpg ~ ., mtcars, folds = 2, silent = FALSE)))"
  ))
  expect_match(callr::rscript(script, show = FALSE)$stdout, "with_progress\"\nvgpr_cv$")
})
