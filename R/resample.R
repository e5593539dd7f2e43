# Repeats the whole selection and fit on subsets of the rows, for vgpr_cv() and vgpr_stability(). The work runs wherever
# the user's future::plan() sends it.
#
# A `problem` is the checked data of a fit (see input-problem.R), and a `method` is its settings (see fit-task.R). An
# observation is a row that the problem uses. A replicate is the work on one subset of the observations. A unit is a set
# of observations that no subset may split: a group, or a row together with its duplicates.

# Calls `run(problem, observations, method, engine)` with each of the `subsets` as the observations. Returns a list of
# the `results`, with NULL where a replicate failed, and a data frame of the `failures`.
run_replicates <- function(problem, subsets, run, method, silent) {
  # A progress display is started here only if the user has no global progressr handler, which would show one already.
  if (!check_flag(silent, "silent") && !progressr::handlers(global = NA)) {
    return(progressr::with_progress(run_replicates(problem, subsets, run, method, TRUE), enable = TRUE))
  }
  progress <- progressr::progressor(length(subsets))
  # The workers need the covariates however large they are, so future's default limit on their size is lifted.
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
    error = abort_for_worker_error
  )
  gather_outcomes(outcomes)
}

# Raises an `error` that came from the workers again, with advice if a worker lacks the package or was lost.
abort_for_worker_error <- function(error) {
  cause <- conditionMessage(error)
  if (grepl("no package called|not installed|failed to (load|attach)", cause) && grepl("vgpr", cause)) {
    abort("A worker cannot load vgpr. Install it where the workers run. future said: ", cause)
  }
  if (!inherits(error, "FutureError")) stop(error)
  abort(
    "A worker died or could not be reached, perhaps for lack of memory. Call future::plan() again, with ",
    "fewer workers if so. future said: ", cause
  )
}

# Returns the outcome of run_replicate() for each of the `replicates`, in order. Each of the `workers` gets one batch of
# consecutive replicates, so that it receives the `shared` arguments, which hold the data, only once.
on_workers <- function(replicates, shared, workers) {
  futures <- list()
  # If this function is left early, the workers are stopped. Older versions of future have no cancel() for that.
  on.exit(if ("cancel" %in% getNamespaceExports("future")) try(getExportedValue("future", "cancel")(futures), TRUE))
  # The small subtraction keeps a rounding error from moving a replicate into the next batch.
  batch_numbers <- ceiling(seq_along(replicates) * min(workers / length(replicates), 1) - 1e-9)
  for (batch in split(replicates, batch_numbers)) {
    arguments <- c(list(batch, run_replicate), shared)
    futures[[length(futures) + 1]] <- future::future(
      do.call(lapply, arguments), globals = list(arguments = arguments), packages = "vgpr", seed = 1L
    )
  }
  outcomes <- do.call(c, future::value(futures))
  on.exit()
  outcomes
}

# Returns the problem without its formulas and environments, which would drag the user's workspace to every worker. Only
# a fit that must read new data needs them, and a replicate's fit never does.
travelling <- function(problem) {
  problem$covariates[c("terms", "scope", "data_names")] <- NULL
  problem[c("formula", "offset_recipe", "clustered")] <- NULL
  problem$stratified$scope <- NULL
  if (is.list(problem$mean_recipe)) problem$mean_recipe <- list()
  if (length(problem$bars)) problem$bars <- lapply(problem$bars, replace, c("scope", "recipe"), list(NULL))
  if (length(problem$fields)) problem$fields <- lapply(problem$fields, replace, "scope", list(NULL))
  problem
}

# Runs one `replicate`, a list of `observations` and a `seed`, on a worker. `settings` has the main session's `threads`,
# `workers` and instruction set `simd`. Returns an outcome: a list of either the `result` or the `cause` of a failure.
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
      # A fit's messages about its data are suppressed, since every replicate would repeat them.
      list(result = suppressMessages(run(problem, replicate$observations, method, engine(threads))))
    },
    error = function(error) list(cause = conditionMessage(error)),
    interrupt = function(condition) NULL
  )
  # An interrupt or a time limit must end the whole call, and not just this replicate. An interrupt is passed on as an
  # error of its own class, because future would mistake the interrupt itself for a dead worker.
  if (is.null(outcome)) abort("Interrupted.", class = "vgpr_interrupt")
  limits <- gettext(c("reached elapsed time limit", "reached CPU time limit"), domain = "R")
  if (any(outcome$cause %in% limits)) stop(outcome$cause, call. = FALSE)
  outcome
}

# Acts as R does on an interrupt: tells any handlers, and then returns to the top level.
resume_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

# Splits the replicates' outcomes into `results` and `failures`. Warns if some failed, and stops if all did.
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

# Returns the number of each observation's unit, counted from 1. Building the core's task here also checks the arguments
# before any work is sent out.
sampling_units <- function(problem, method) {
  if (!is_share(method$holdout)) {
    abort("`holdout` must be a share when resampling, since each replicate has other rows.")
  }
  task <- new_task(problem, method)
  if (!is.null(problem$groups)) return(problem$groups)
  reply <- rs_copies(task, engine(method$control$threads))
  # `firsts` has the first row with the same values as each row. An error about bad covariates is left for the
  # replicates to report, but "left", which stands for an interrupt or a time limit, must take effect now.
  firsts <- if (is.null(reply$error) || reply$error == "left") unwrap(reply)
  if (length(firsts)) match(firsts, unique(firsts)) else seq_along(problem$y)
}

# Returns the numbers of the units in random order. If the family balances its folds, the units are then sorted by their
# class of response, so that dealing them out in turn spreads each class evenly.
shuffled_units <- function(units, problem) {
  shuffled <- sample.int(max(units))
  fold_classes <- family_rules(problem)$fold_classes
  if (is.null(fold_classes)) return(shuffled)
  unit_classes <- fold_classes(tapply(problem$y, units, mean))
  shuffled[order(unit_classes[shuffled])]
}

print_failures <- function(failures) {
  if (nrow(failures)) cat(counted(nrow(failures), "replicate"), " failed; see $failures.\n", sep = "")
}
