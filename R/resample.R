# Runs the whole procedure on subsets of the rows, wherever the user's future::plan() sends it.

# `run(problem, observations, method, engine)` for each subset. Gives the `results`, NULL where a
# replicate failed, and a data frame of the `failures`.
run_replicates <- function(problem, subsets, run, method, silent) {
  # A user who has set progressr up already has a display.
  if (!check_flag(silent, "silent") && !"progression" %in% names(globalCallingHandlers())) {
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
  outcomes <- tryCatch(
    future.apply::future_lapply(
      subsets, run_replicate, problem = travelling(problem), run = run, method = method, settings = settings,
      progress = progress, future.seed = TRUE, future.globals = FALSE, future.packages = "vgpr"
    ),
    FutureError = function(error) {
      abort(
        "A worker died or could not be reached, perhaps for lack of memory. Call future::plan() again, with ",
        "fewer workers if so. future said: ", conditionMessage(error)
      )
    }
  )
  gather_outcomes(outcomes)
}

# Without the caller's environment, which only the making of a fit to keep would need.
travelling <- function(problem) {
  problem$covariates[c("terms", "scope", "data_names")] <- NULL
  problem[c("formula", "mean_recipe")] <- NULL
  problem
}

run_replicate <- function(observations, problem, run, method, settings, progress) {
  old <- options(vgpr.simd = settings$simd)
  on.exit(options(old))
  on.exit(progress(), add = TRUE)
  threads <- max(1, min(thread_count(settings$threads), rs_cores() %/% settings$workers))
  method$control$threads <- threads
  method$seed <- new_seed()
  tryCatch(
    list(result = run(problem, observations, method, engine(threads))),
    error = function(error) list(cause = conditionMessage(error))
  )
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

# The options of a resampling, checked before any work is sent out.
resampling_method <- function(problem, covfun_name, m, lambda, control, select = TRUE) {
  if (!is.null(control$holdout) && !is_share(control$holdout)) {
    abort("`holdout` must be a share when resampling, since each replicate has other rows.")
  }
  standardize_response(problem$y, problem$X)
  new_method(problem, covfun_name, m, lambda, control, select)
}

# Each observation's unit of resampling, numbered from 1: its group, or itself.
sampling_units <- function(problem) problem$groups %||% seq_along(problem$y)

print_failures <- function(failures) {
  if (nrow(failures)) cat(counted(nrow(failures), "replicate"), " failed; see $failures.\n", sep = "")
}
