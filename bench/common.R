# Shared by the benchmarks, which run from the project's root against the installed package.
# VGPR_SHARED is the folder with the evaluation problems (cases.R) and their data. VGPR_THREADS (2) changes no result.

library(vgpr)
options(vgpr.threads = as.integer(Sys.getenv("VGPR_THREADS", 2)))

shared <- Sys.getenv("VGPR_SHARED", "../shared")
if (!file.exists(file.path(shared, "cases.R"))) stop("Set VGPR_SHARED to the folder that holds cases.R and data/.")
cases <- new.env()
sys.source(file.path(shared, "cases.R"), cases)

sys.source(file.path(shared, "tables.R"), cases)
table_case <- function(name, ...) cases$table_case(name, ..., folder = file.path(shared, "data"))

# The last commit to change the package, by which results are kept.
commit <- Sys.getenv("VGPR_COMMIT")
if (commit == "") commit <- system2("git", "log -1 --format=%h -- R src", stdout = TRUE)

real_case <- function(name, ...) cases$padded_case(cases$read_case_data(name, file.path(shared, "data")), ...)

installed <- function(package) {
  found <- requireNamespace(package, quietly = TRUE)
  if (!found) cat("(", package, " is not installed, so its figures are missing.)\n", sep = "")
  found
}

# A script's lines of output; none if it fails. R's own library path can make Python load another's packages.
python <- function(...) {
  command <- Sys.getenv("VGPR_PYTHON", "python3")
  suppressWarnings(system2(command, c(...), stdout = TRUE, stderr = FALSE, env = "LD_LIBRARY_PATH="))
}

# The least elapsed time of several runs, since other work can only add to it.
seconds <- function(code, times = 1) {
  code <- substitute(code)
  frame <- parent.frame()
  min(replicate(times, {
    gc()
    start <- Sys.time()
    eval(code, frame)
    as.double(Sys.time() - start, units = "secs")
  }))
}

print_row <- function(...) {
  cat("|", paste(c(...), collapse = " | "), "|\n")
  flush(stdout())
}

print_header <- function(...) {
  print_row(...)
  print_row(rep("---", length(c(...))))
}

# Runs the named parts given on the command line, or all of them.
run_parts <- function(parts, wanted = commandArgs(trailingOnly = TRUE)) {
  unknown <- setdiff(wanted, names(parts))
  if (length(unknown)) stop("No part ", unknown[1], "; choose from ", toString(names(parts)), ".")
  for (part in parts[if (length(wanted)) wanted else names(parts)]) part()
}
