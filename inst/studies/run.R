# Runs studies of Cao, Guinness, Genton and Katzfuss (2022) and writes a CSV for each:
#
#   Rscript run.R STUDY... [--quick] [--out=FOLDER] [--workers=N] [--data=FOLDER] [--method=NAME,...]
#
# A STUDY is a script of this folder, such as figure-7, or `all`. --quick shrinks it to seconds.
# Cells already in the CSV are skipped, so an interrupted run resumes. --data is the folder of
# Table 1's data sets (see loaders.R), and --method runs only some methods of a comparison.

arguments <- commandArgs(trailingOnly = TRUE)
option <- function(name, default) {
  given <- grep(paste0("^--", name, "="), arguments, value = TRUE)
  if (length(given)) sub("^[^=]*=", "", given[1]) else default
}
folder <- normalizePath(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))))
workers <- as.integer(option("workers", 1))
settings <- list(
  quick = "--quick" %in% arguments, data = option("data", ""), threads = max(1, future::availableCores() %/% workers)
)

# A study defines cells(), a data frame of settings with a seed, and run(cell), a data frame of results.
# It sees the settings, and the results that are `done`.
load_study <- function(study, folder, settings) {
  library(vgpr)
  options(vgpr.threads = settings$threads)
  scope <- list2env(c(settings, folder = folder), parent = globalenv())
  for (file in c("problems", "rivals", "loaders", study)) sys.source(file.path(folder, paste0(file, ".R")), scope)
  scope
}

run_cell <- function(cell, study, folder, settings) {
  scope <- load_study(study, folder, settings)
  set.seed(cell$seed, kind = "Mersenne-Twister")
  results <- scope$run(cell)
  results[] <- lapply(results, function(column) if (is.double(column)) signif(column, 4) else column)
  cpu <- if (file.exists("/proc/cpuinfo")) grep("model name", readLines("/proc/cpuinfo"), value = TRUE)
  data.frame(
    cell, results, size = if (settings$quick) "quick" else "full", version = format(packageVersion("vgpr")),
    hardware = paste0(sub(".*: ", "", c(cpu, Sys.info()[["machine"]])[1]), " x", settings$threads), row.names = NULL
  )
}

run_study <- function(study, out) {
  file <- file.path(out, paste0(study, ".csv"))
  cells <- load_study(study, folder, settings)$cells()
  methods <- strsplit(option("method", ""), ",")[[1]]
  if (length(methods) && !is.null(cells$method)) cells <- cells[cells$method %in% methods, ]
  done <- if (file.exists(file)) read.csv(file)
  # Results of the other size are replaced, once there is a first new one.
  done <- done[done$size == if (settings$quick) "quick" else "full", ]
  key <- function(table) do.call(paste, lapply(table[names(cells)], function(x) if (is.numeric(x)) as.double(x) else x))
  waiting <- if (NROW(done)) which(!key(cells) %in% key(done)) else seq_len(nrow(cells))
  for (wave in split(waiting, (seq_along(waiting) - 1) %/% workers)) {
    rows <- split(cells[wave, , drop = FALSE], wave)
    results <- future.apply::future_lapply(rows, run_cell, study, folder, c(settings, list(done = done)),
                                           future.seed = TRUE)
    done <- do.call(rbind, c(list(done), results))
    write.csv(done, paste0(file, ".part"), row.names = FALSE, quote = FALSE)
    file.rename(paste0(file, ".part"), file)
    message(study, ": ", sum(key(cells) %in% key(done)), " of ", nrow(cells), " cells")
  }
}

studies <- sub("[.]R$", "", list.files(folder, "^(figure|table)-.*[.]R$"))
wanted <- grep("^--", arguments, value = TRUE, invert = TRUE)
if (identical(wanted, "all")) wanted <- studies
if (length(wanted) == 0 || !all(wanted %in% studies)) stop("Name `all` or some of: ", toString(studies))
if (workers > 1) future::plan(future::multisession, workers = workers)
out <- option("out", "results")
dir.create(out, showWarnings = FALSE, recursive = TRUE)
for (study in wanted) run_study(study, out)
