# The way into the Rust core: threads, instruction set, progress, and errors that come back as data.

.onLoad <- function(libname, pkgname) rs_start()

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

# An engine that shows its progress until the function running in `frame` returns.
watched_engine <- function(control, silent, frame) {
  if (check_flag(silent, "silent")) return(engine(control$threads))
  bar <- cli::cli_progress_bar(format = "{cli::pb_spin} {cli::pb_status} [{cli::pb_elapsed}]", .envir = frame)
  engine(control$threads, function(stage, selected) {
    status <- paste0(stage, ": ", counted(selected, "covariate"))
    # cli cannot close a bar that it had only half drawn, and its error would replace the interrupt.
    suspendInterrupts(cli::cli_progress_update(id = bar, status = status, .envir = frame))
  })
}

# The value in a reply of the core. `covariates` names the columns in errors.
unwrap <- function(reply, covariates = NULL) {
  if (is.null(reply$error)) return(reply$value)
  argument <- covariates$argument %||% "locs"
  switch(reply$error,
    interrupted = resume_interrupt(),
    not_finite = abort_not_finite(argument, reply$row, column_label(covariates$names, reply$column)),
    too_large = abort(
      "Column ", column_label(covariates$names, reply$column), " of `", argument,
      "` has values too large to square. Rescale it to below 1e150."
    ),
    not_definite = abort(
      "`covparms` gives a covariance matrix that is not positive definite, as duplicate rows without ",
      "noise do. Raise the nugget."
    ),
    unreadable = abort(
      "The backing file of `", argument, "` cannot be read (", reply$message, "). ",
      "It must exist at that path on every machine that fits."
    ),
    abort("Internal error in vgpr, please report it: ", reply$message)
  )
}

# The core caught the interrupt in order to stop its threads; this does what R would have done.
resume_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}
