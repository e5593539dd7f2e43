# Runs the whole procedure on subsets of the rows, wherever the user's future::plan() sends it.

# `run(problem, observations, method, engine)` for each subset. Gives the `results`, NULL where a
# replicate failed, and a data frame of the `failures`.
run_replicates <- function(problem, subsets, run, method, silent) {
  # A user who has set progressr up already has a display.
  if (!check_flag(silent, "silent") && !progressr::handlers(global = NA)) {
    return(progressr::with_progress(run_replicates(problem, subsets, run, method, TRUE), enable = TRUE))
  }
  progress <- progressr::progressor(length(subsets))
  # The covariates are meant to travel to the workers, however large they are.
  old <- options(future.globals.maxSize = getOption("future.globals.maxSize", Inf))
  on.exit(options(old))
  settings <- list(
    threads = method$control$threads %||% getOption("vgpr.threads"), workers = future::nbrOfWorkers(),
    simd = getOption("vgpr.simd")
  )
  # Each replicate has a seed of its own, so that it does not matter where it runs.
  replicates <- Map(list, observations = subsets, seed = sample.int(.Machine$integer.max, length(subsets)))
  shared <- list(problem = travelling(problem), run = run, method = method, settings = settings, progress = progress)
  outcomes <- tryCatch(
    on_workers(replicates, shared, settings$workers),
    vgpr_interrupt = function(error) resume_interrupt(),
    error = function(error) {
      cause <- conditionMessage(error)
      if (grepl("no package called|not installed|failed to (load|attach)", cause) && grepl("vgpr", cause)) {
        abort("A worker cannot load vgpr. Install it where the workers run. future said: ", cause)
      }
      if (!inherits(error, "FutureError")) stop(error)
      abort(
        "A worker died or could not be reached, perhaps for lack of memory. Call future::plan() again, with ",
        "fewer workers if so. future said: ", conditionMessage(error)
      )
    }
  )
  gather_outcomes(outcomes)
}

# A worker gets a run of the replicates, so that it receives what they share once.
on_workers <- function(replicates, shared, workers) {
  futures <- list()
  # Older versions of future cannot stop a worker.
  on.exit(if ("cancel" %in% getNamespaceExports("future")) try(getExportedValue("future", "cancel")(futures), TRUE))
  for (own in split(replicates, ceiling(seq_along(replicates) * min(workers / length(replicates), 1) - 1e-9))) {
    arguments <- c(list(own, run_replicate), shared)
    futures[[length(futures) + 1]] <- future::future(
      do.call(lapply, arguments), globals = list(arguments = arguments), packages = "vgpr", seed = 1L
    )
  }
  outcomes <- do.call(c, future::value(futures))
  on.exit()
  outcomes
}

# Without the caller's environment, which only the making of a fit to keep would need.
travelling <- function(problem) {
  problem$covariates[c("terms", "scope", "data_names")] <- NULL
  problem[c("formula", "offset_recipe", "clustered")] <- NULL
  problem$stratified$scope <- NULL
  if (is.list(problem$mean_recipe)) problem$mean_recipe <- list()
  if (length(problem$bars)) problem$bars <- lapply(problem$bars, replace, c("scope", "recipe"), list(NULL))
  if (length(problem$fields)) problem$fields <- lapply(problem$fields, replace, "scope", list(NULL))
  problem
}

run_replicate <- function(replicate, problem, run, method, settings, progress) {
  set.seed(replicate$seed, "L'Ecuyer-CMRG")
  old <- options(vgpr.simd = settings$simd)
  on.exit(options(old))
  on.exit(progress(), add = TRUE)
  threads <- max(1, min(thread_count(settings$threads), rs_cores() %/% settings$workers))
  method$control$threads <- threads
  method$seed <- new_seed()
  outcome <- tryCatch(
    {
      check_same_file(problem$covariates$source)
      # Each replicate would repeat what a fit says of its data.
      list(result = suppressMessages(run(problem, replicate$observations, method, engine(threads))))
    },
    error = function(error) list(cause = conditionMessage(error)),
    interrupt = function(condition) NULL
  )
  # future would take an interrupt for a dead worker, and a time limit is meant for the whole call.
  if (is.null(outcome)) abort("Interrupted.", class = "vgpr_interrupt")
  limits <- gettext(c("reached elapsed time limit", "reached CPU time limit"), domain = "R")
  if (any(outcome$cause %in% limits)) stop(outcome$cause, call. = FALSE)
  outcome
}

# Does what R would have done for an interrupt that was caught.
resume_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

gather_outcomes <- function(outcomes) {
  causes <- lapply(outcomes, `[[`, "cause")
  failed <- which(lengths(causes) > 0)
  failures <- data.frame(replicate = failed, cause = as.character(unlist(causes)))
  if (length(failed) == length(outcomes)) abort("Every replicate failed. The first: ", failures$cause[1])
  if (length(failed)) {
    warn(length(failed), " of ", length(outcomes), " replicates failed and are left out (see $failures). ",
         "The first: ", failures$cause[1])
  }
  list(results = lapply(outcomes, `[[`, "result"), failures = failures)
}

# Each observation's unit of resampling, numbered from 1: its group, or itself with its copies. This also
# checks the arguments before any work is sent out.
sampling_units <- function(problem, method) {
  if (!is_share(method$holdout)) {
    abort("`holdout` must be a share when resampling, since each replicate has other rows.")
  }
  task <- new_task(problem, method)
  if (!is.null(problem$groups)) return(problem$groups)
  reply <- rs_copies(task, engine(method$control$threads))
  # Bad covariates are left for the replicates to report.
  firsts <- if (is.null(reply$error) || reply$error == "left") unwrap(reply)
  if (length(firsts)) match(firsts, unique(firsts)) else seq_along(problem$y)
}

# The units in random order; with classes, class by class, so that dealing them out spreads each evenly.
shuffled_units <- function(units, problem) {
  shuffled <- sample.int(max(units))
  classes <- family_rules(problem)$fold_classes
  if (is.null(classes)) shuffled else shuffled[order(classes(tapply(problem$y, units, mean))[shuffled])]
}

print_failures <- function(failures) {
  if (nrow(failures)) cat(counted(nrow(failures), "replicate"), " failed; see $failures.\n", sep = "")
}
