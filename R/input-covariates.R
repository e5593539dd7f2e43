# The candidate covariates in any form, as a `source` that the core reads in place.
#
# The result has `source`, `n`, `d`, `names`, `codings` (see input-columns.R; NULL for a matrix) and the
# `argument` to blame in errors.

as_covariates <- function(locs, argument = "locs", rows = NULL, keeps_gaps = FALSE) {
  if (!is.data.frame(locs)) locs <- plain_column(locs, argument)
  if (is_plain_vector(locs)) locs <- if (is_plain_number(locs)) matrix(locs) else list(locs)
  covariates <- if (is.list(locs)) {
    frame_covariates(locs, argument, rows, keeps_gaps)
  } else {
    matrix_covariates(locs, argument)
  }
  c(covariates, list(argument = argument, keeps_gaps = keeps_gaps))
}

is_plain_vector <- function(x) !is.null(x) && is.atomic(x) && length(dim(x)) < 2

frame_covariates <- function(frame, argument, rows, keeps_gaps) {
  columns <- split_matrix_columns(plain_columns(as.list(frame)))
  labels <- names(columns) %||% paste("column", seq_along(columns))
  n <- if (is.data.frame(frame)) nrow(frame) else max(lengths(columns), 0)
  uneven <- lengths(columns) != n
  if (any(uneven)) abort("`", argument, "` has columns of unequal length: ", listed(labels[uneven]), ".")
  codings <- vector("list", length(columns))
  for (j in which(!vapply(columns, is_plain_number, NA))) {
    codings[j] <- list(learn_coding(if (is.null(rows)) columns[[j]] else columns[[j]][rows], labels[j], keeps_gaps))
    columns[[j]] <- encode(columns[[j]], codings[[j]])
  }
  list(source = unname(columns), n = n, d = length(columns), names = names(columns), codings = codings)
}

is_plain_number <- function(column) is.numeric(column) && !is.object(column)

# A list of vectors, with a matrix column spread over several and named as model.matrix() would.
split_matrix_columns <- function(frame) {
  columns <- as.list(frame)
  wide <- which(lengths(lapply(columns, dim)) == 2)
  if (length(wide) == 0) return(columns)
  parts <- lapply(seq_along(columns), function(j) {
    if (!j %in% wide) return(columns[j])
    block <- columns[[j]]
    suffixes <- if (ncol(block) == 1) "" else colnames(block) %||% seq_len(ncol(block))
    setNames(lapply(seq_len(ncol(block)), function(k) block[, k, drop = TRUE]), paste0(names(columns)[j], suffixes))
  })
  do.call(c, parts)
}

matrix_covariates <- function(locs, argument) {
  if (inherits(locs, "big.matrix")) check_attached(locs, argument)
  if (length(dim(locs)) != 2) {
    abort("`", argument, "` must be a matrix, a data frame or a vector, not ", described(locs), ".")
  }
  source <- if (inherits(locs, "big.matrix")) {
    mapped_columns(locs, argument)
  } else if (inherits(locs, "sparseMatrix")) {
    sparse_columns(locs)
  } else {
    dense_columns(if (isS4(locs)) as.matrix(locs) else locs, argument)
  }
  list(source = source, n = nrow(locs), d = ncol(locs), names = colnames(locs))
}

dense_columns <- function(locs, argument) {
  if (is.logical(locs)) return(locs + 0L)
  if (!is.numeric(locs)) {
    abort(
      "`", argument, "` is a ", typeof(locs), " matrix but must be numeric. ",
      "Pass a data frame if some columns are text or factors."
    )
  }
  locs
}

sparse_columns <- function(locs) {
  for (class in c("CsparseMatrix", "generalMatrix", "dMatrix")) locs <- methods::as(locs, class)
  structure(list(p = locs@p, i = locs@i, x = locs@x), class = "sparse_columns")
}

# A matrix of these columns at these rows, as doubles; a factor gives its codes.
read_columns <- function(covariates, columns, rows = seq_len(covariates$n), names = NULL) {
  dimnames <- if (length(names)) list(NULL, names)
  unwrap(rs_columns(covariates$source, as.integer(columns), as.integer(rows), dimnames), covariates)
}

column_list <- function(table) lapply(seq_len(ncol(table)), function(j) as.vector(table[, j]))

rows_with_gaps <- function(covariates) {
  has_gap <- logical(covariates$n)
  for (columns in split(seq_len(covariates$d), (seq_len(covariates$d) * as.double(covariates$n)) %/% 1e7)) {
    table <- read_columns(covariates, columns)
    if (anyNA(table)) has_gap <- has_gap | !complete.cases(table)
  }
  has_gap
}

# The columns of any form of data that a formula or term names, as a list.
as_variables <- function(data, term) {
  if (is.null(data) || is.list(data)) return(data)
  if (is_plain_vector(data)) return(NULL)
  covariates <- as_covariates(data)
  at <- which(covariates$names %in% all.vars(term) | "." %in% all.vars(term))
  list2DF(setNames(column_list(read_columns(covariates, at)), covariates$names[at]), covariates$n)
}
