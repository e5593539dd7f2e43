# The way into the Rust core: threads, instruction set, progress, and errors that come back as data.

.onLoad <- function(libname, pkgname) {
  rs_start()
  register_with_others()
}

engine <- function(threads = NULL, progress = NULL) {
  sets <- rs_instruction_sets()
  list(
    threads = thread_count(threads),
    simd = check_choice(getOption("vgpr.simd", sets[1]), "options(vgpr.simd)", sets),
    progress = progress
  )
}

thread_count <- function(threads = NULL) {
  # R CMD check allows two.
  checking <- any(nzchar(Sys.getenv(c("_R_CHECK_LIMIT_CORES_", "_R_CHECK_PACKAGE_NAME_"))))
  wanted <- threads %||% getOption("vgpr.threads", if (checking) 2 else Inf)
  as.integer(min(check_count(wanted, "options(vgpr.threads)", infinite = TRUE), rs_cores()))
}

# R does not see the memory that the core is about to take for so many rows, and would keep its own garbage meanwhile.
make_room <- function(rows) if (rows > 2e6) gc(FALSE)

# `work(problem, method, engine)` for these arguments, showing its progress.
watched <- function(work, arguments, silent) {
  work(arguments$problem, arguments$method, watched_engine(arguments$method$control$threads, silent, environment()))
}

# An engine that shows its progress until the function running in `frame` returns: the stage of a fit, or
# how many of `total` rows have been predicted.
watched_engine <- function(threads, silent, frame, total = NA) {
  if (check_flag(silent, "silent")) return(engine(threads))
  format <- if (is.na(total)) "{cli::pb_spin} {cli::pb_status} [{cli::pb_elapsed}]"
  bar <- cli::cli_progress_bar("Predicting", total = total, format = format, .envir = frame)
  engine(threads, function(stage, selected, rows) {
    status <- if (is.na(total)) paste0(stage, ": ", counted(selected, "covariate"))
    # cli cannot close a bar that it had only half drawn, and its error would replace the interrupt.
    suspendInterrupts(
      cli::cli_progress_update(id = bar, set = min(rows, total - 1, na.rm = TRUE), status = status, .envir = frame)
    )
  })
}

# The value in a reply of the core. `covariates` names the columns in errors.
unwrap <- function(reply, covariates = NULL) {
  if (is.null(reply$error)) return(reply$value)
  argument <- covariates$argument %||% "locs"
  switch(reply$error,
    # R was about to leave, for an interrupt or an error, and waited for the core to stop its threads.
    left = rs_resume(reply$token),
    not_finite = abort_not_finite(argument, reply$row, column_label(covariates$names, reply$column)),
    too_large = abort(
      "Column ", column_label(covariates$names, reply$column), " of `", argument,
      "` has values too large to square. Rescale it to below 1e150."
    ),
    not_definite = abort(
      "`covparms` gives a covariance matrix that is not positive definite, as duplicate rows without ",
      "noise do. Raise the nugget."
    ),
    too_dense = abort(
      "The crossed bar terms have too many levels that share rows to be solved in memory. Drop a term or its slopes."
    ),
    unreadable = abort(
      "The backing file of `", argument, "` cannot be read (", reply$message, "). ",
      "It must exist at that path on every machine that fits."
    ),
    abort("Internal error in vgpr, please report it: ", reply$message)
  )
}
