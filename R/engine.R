# How R calls the Rust core. Every rs_*() function that computes takes an "engine": a list of the number of threads, the
# SIMD instruction set, and an optional function that reports progress. The core returns its errors as data, and
# unwrap() raises them as R conditions.

.onLoad <- function(libname, pkgname) {
  rs_start()
  register_with_others()
}

# Returns an engine. `progress` is NULL, or a function(stage, selected, rows) that is called during long work.
engine <- function(threads = NULL, progress = NULL) {
  sets <- rs_instruction_sets()
  list(
    threads = thread_count(threads),
    simd = check_choice(getOption("vgpr.simd", sets[1]), "options(vgpr.simd)", sets),
    progress = progress
  )
}

# The number of threads to use: `threads`, or else the option `vgpr.threads`, or else all cores. It never exceeds the
# number of cores.
thread_count <- function(threads = NULL) {
  # R CMD check allows a package two threads.
  checking <- any(nzchar(Sys.getenv(c("_R_CHECK_LIMIT_CORES_", "_R_CHECK_PACKAGE_NAME_"))))
  wanted <- threads %||% getOption("vgpr.threads", if (checking) 2 else Inf)
  as.integer(min(check_count(wanted, "options(vgpr.threads)", infinite = TRUE), rs_cores()))
}

# Collects R's garbage before the core works on very many `rows`. R does not see the memory that the core allocates, so
# it would not collect by itself, and both would be held at once.
make_room <- function(rows) if (rows > 2e6) gc(FALSE)

# Returns `work(problem, method, engine)` for the `arguments` from read_arguments(), with a progress display unless
# `silent` is TRUE.
watched <- function(work, arguments, silent) {
  work(arguments$problem, arguments$method, watched_engine(arguments$method$control$threads, silent, environment()))
}

# Returns an engine with a progress display, which closes when the function that runs in `frame` returns. Without a
# `total`, the display shows the stage of a fit. With one, it shows how many of `total` rows have been predicted.
watched_engine <- function(threads, silent, frame, total = NA) {
  if (check_flag(silent, "silent")) return(engine(threads))
  format <- if (is.na(total)) "{cli::pb_spin} {cli::pb_status} [{cli::pb_elapsed}]"
  bar <- cli::cli_progress_bar("Predicting", total = total, format = format, .envir = frame)
  engine(threads, function(stage, selected, rows) {
    status <- if (is.na(total)) paste0(stage, ": ", counted(selected, "covariate"))
    # An interrupt must wait for the update. cli fails to close a half-drawn bar, and that error would replace the
    # interrupt.
    suspendInterrupts(
      cli::cli_progress_update(id = bar, set = min(rows, total - 1, na.rm = TRUE), status = status, .envir = frame)
    )
  })
}

# Returns the value in a `reply` of the core, or raises the reply's error. `covariates` (see input-covariates.R)
# supplies the names of the argument and the column for the message.
unwrap <- function(reply, covariates = NULL) {
  if (is.null(reply$error)) return(reply$value)
  argument <- covariates$argument %||% "locs"
  switch(reply$error,
    # An interrupt or an R error arose during the call, and was held until the core had stopped its threads. It now
    # continues.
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
