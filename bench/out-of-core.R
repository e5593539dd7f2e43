# Fits a file-backed matrix under a memory cap of a quarter of the file's size, and compares the
# result with the fit in memory:  Rscript bench/out-of-core.R [folder for a 3.2 GB file]
# The cap is a Linux control group, which counts the file's cached pages too, so this needs root.

source("bench/common.R")
folder <- c(commandArgs(trailingOnly = TRUE), tempdir())[1]
case <- cases$piston_case(1e5, 4000)
set.seed(1)
time_in_memory <- seconds(expected <- vgpr_fit(case$y, case$locs))

backed <- bigmemory::as.big.matrix(
  case$locs, backingfile = "locs.bin", backingpath = folder, descriptorfile = "locs.desc"
)
files <- file.path(folder, c("locs.bin", "locs.desc"))
invisible(bigmemory::flush(backed))
rm(backed)
invisible(gc())
# Pages that this process left in the cache would be free to the capped one.
system2("dd", c(paste0("if=", shQuote(files[1])), "iflag=nocache count=0 status=none"))

# The group is made inside this process's own, whose limits go on applying.
memberships <- readLines("/proc/self/cgroup")
unified <- !any(grepl(":memory:", memberships))
own_group <- sub("^[^/]*", "", grep(if (unified) "^0::" else ":memory:", memberships, value = TRUE))
group <- file.path("/sys/fs/cgroup", if (!unified) "memory" else ".", own_group, "vgpr-bench")
if (!dir.create(group)) stop("Cannot make the control group ", group, "; run this as root on Linux.")
cap <- file.size(files[1]) / 4
cat(format(cap, scientific = FALSE), file = file.path(group, if (unified) "memory.max" else "memory.limit_in_bytes"))

capped <- tryCatch(
  callr::r(function(group, descriptor, y) {
    cat(Sys.getpid(), file = file.path(group, "cgroup.procs"))
    locs <- bigmemory::attach.big.matrix(descriptor)
    set.seed(1)
    time <- system.time(fit <- vgpr::vgpr_fit(y, locs))[["elapsed"]]
    list(fit = fit, time = time)
  }, list(group, files[2], case$y)),
  finally = file.remove(group, files)
)
fields <- c("selected", "covparms", "betahat", "loglik")
cat(sprintf(
  "File %.1f GB, cap %.1f GB: %.0f s, against %.0f s in memory. Identical fit: %s\n",
  4 * cap / 1e9, cap / 1e9, capped$time, time_in_memory, identical(capped$fit[fields], expected[fields])
))
