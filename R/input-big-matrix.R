# Matrices of the bigmemory package, which the core reads from their backing file.

# A matrix whose file cannot be trusted is read into memory, up to this many values.
most_values_in_memory <- 2.5e8

check_attached <- function(locs, argument) {
  if (bigmemory::is.nil(locs@address)) {
    abort(
      "`", argument, "` is a big.matrix that was saved and restored, which loses its data. ",
      "Attach it again with bigmemory::attach.big.matrix()."
    )
  }
}

big_values <- function(locs, rows = seq_len(nrow(locs)), columns = seq_len(ncol(locs))) {
  values <- locs[rows, columns, drop = FALSE]
  matrix(as.double(values), length(rows), dimnames = list(NULL, colnames(locs)[columns]))
}

# Where a big matrix lies in its backing file. This small list is all that a worker needs.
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

probed <- function(count, most) as.integer(round(seq(1, count, length.out = min(count, most))))

# A relative name may mean any file by now, so all of that is compared; of another, a grid of values.
holds_same_values <- function(source, locs, everywhere) {
  rows <- probed(nrow(locs), if (everywhere) Inf else 64)
  columns <- probed(ncol(locs), if (everywhere) Inf else 512)
  is_same <- function(columns) {
    mapped <- c(rs_columns(source, columns, rows, NULL)$value)
    own <- as.vector(big_values(locs, rows, columns))
    identical(is.na(mapped), is.na(own)) && all(mapped == own, na.rm = TRUE)
  }
  all(vapply(split(columns, (seq_along(columns) * as.double(length(rows))) %/% 1e7), is_same, NA))
}

# Sums over that grid, by which a worker knows that its file of this name is the caller's.
file_digest <- function(source) {
  values <- c(rs_columns(source, probed(source$columns, 512), probed(source$rows, 64), NULL)$value)
  c(sum(is.na(values)), sum(values, na.rm = TRUE), sum(values * cos(seq_along(values)), na.rm = TRUE))
}

check_same_file <- function(source) {
  if (inherits(source, "mapped_columns") && length(source$digest)) {
    if (!isTRUE(all.equal(as.list(source$digest), as.list(file_digest(source)), tolerance = 1e-12))) {
      abort("The backing file of `locs` is missing or holds other data on this worker. Copy it to the same path.")
    }
  }
}
