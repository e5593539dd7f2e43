# Reads matrices of the bigmemory package. The core maps a matrix's backing file into memory by itself, so the matrix is
# never copied, and a parallel worker needs only the file's name.
#
# The name that the matrix records can be stale, for example after setwd(). This file therefore checks that the named
# file holds the matrix's values, and falls back on a copy in memory if it does not.

# A matrix whose file fails that check is copied into memory only if it has at most this many values.
most_values_in_memory <- 2.5e8

# Stops if `locs` has lost its pointer to the data, since reading such a matrix would crash R.
check_attached <- function(locs, argument) {
  if (bigmemory::is.nil(locs@address)) {
    abort(
      "`", argument, "` is a big.matrix that was saved and restored, which loses its data. ",
      "Attach it again with bigmemory::attach.big.matrix()."
    )
  }
}

# Copies some rows and columns of a big matrix into an ordinary matrix of doubles.
big_values <- function(locs, rows = seq_len(nrow(locs)), columns = seq_len(ncol(locs))) {
  values <- locs[rows, columns, drop = FALSE]
  matrix(as.double(values), length(rows), dimnames = list(NULL, colnames(locs)[columns]))
}

# Returns the `source` (see input-covariates.R) for a big matrix. Usually that is a small list that says where the
# values lie in the backing file: `first` is the position of the first value, and `stride` the distance between columns,
# both counted in values. A matrix that is not backed by one single file is copied.
mapped_columns <- function(locs, argument) {
  check_attached(locs, argument)
  layout <- if (bigmemory::is.filebacked(locs)) bigmemory::describe(locs)@description
  if (is.null(layout) || layout$separated) return(big_values(locs))
  # file.path() would translate the name, which fails under the C locale.
  file <- normalizePath(paste(layout$dirname, layout$filename, sep = "/"), mustWork = FALSE)
  source <- structure(
    list(
      file = charToRaw(if (.Platform$OS.type == "windows") enc2utf8(file) else file),
      type = layout$type, rows = nrow(locs), columns = ncol(locs), stride = layout$totalRows,
      first = as.double(layout$colOffset[1]) * layout$totalRows + layout$rowOffset[1]
    ),
    class = "mapped_columns"
  )
  is_absolute <- grepl("^([/\\\\~]|[A-Za-z]:)", layout$dirname, useBytes = TRUE)
  # The core reports a missing file when it tries to read it.
  if (is_absolute && !file.exists(file)) return(source)
  if (holds_same_values(source, locs, everywhere = !is_absolute)) {
    source$digest <- file_digest(source)
    return(source)
  }
  if (prod(as.double(dim(locs))) > most_values_in_memory) {
    abort(
      "The file that `", argument, "` names no longer holds its data, as after setwd(). ",
      "Attach it again with an absolute `backingpath`."
    )
  }
  big_values(locs)
}

# A quick check of a backing file reads a grid of at most this many rows and columns.
probed_file_rows <- 64
probed_file_columns <- 512

# Whether the file that `source` names holds the values of the big matrix `locs`. A relative name could by now mean any
# file, so the caller then asks to compare `everywhere`. Otherwise a grid of values is compared.
holds_same_values <- function(source, locs, everywhere) {
  rows <- spaced_rows(nrow(locs), if (everywhere) Inf else probed_file_rows)
  columns <- spaced_rows(ncol(locs), if (everywhere) Inf else probed_file_columns)
  is_same <- function(columns) {
    in_file <- c(rs_columns(source, columns, rows, NULL)$value)
    in_matrix <- as.vector(big_values(locs, rows, columns))
    identical(is.na(in_file), is.na(in_matrix)) && all(in_file == in_matrix, na.rm = TRUE)
  }
  all(vapply(column_batches(columns, length(rows)), is_same, NA))
}

# Returns three checksums of a grid of the file's values. A parallel worker compares them to make sure that the file of
# this name on its own machine holds the caller's data.
file_digest <- function(source) {
  columns <- spaced_rows(source$columns, probed_file_columns)
  rows <- spaced_rows(source$rows, probed_file_rows)
  values <- c(rs_columns(source, columns, rows, NULL)$value)
  c(sum(is.na(values)), sum(values, na.rm = TRUE), sum(values * cos(seq_along(values)), na.rm = TRUE))
}

# Stops if `source` is a backing file whose checksums differ, on this machine, from those that the caller computed.
check_same_file <- function(source) {
  if (inherits(source, "mapped_columns") && length(source$digest)) {
    if (!isTRUE(all.equal(as.list(source$digest), as.list(file_digest(source)), tolerance = 1e-12))) {
      abort("The backing file of `locs` is missing or holds other data on this worker. Copy it to the same path.")
    }
  }
}
