# Wraps the candidate covariates, in whatever form they come, so that the core can read them without a copy. They can be
# far larger than everything else in a fit.
#
# The wrapper, called `covariates` throughout the package, is a list of:
#
# * `source`: what the core reads, which is a numeric matrix, a list of encoded columns, the slots of a sparse matrix,
#   or the location of a big matrix's file;
# * `n`, `d` and `names`: the numbers of rows and of columns, and the columns' names;
# * `codings`: how each column was encoded (see input-columns.R), or NULL for a matrix;
# * `argument`: the name of the argument to blame in errors;
# * `keeps_gaps`: whether missing values ("gaps") are allowed in the candidates.

# Returns the wrapper of `locs`. If `rows` is given, the levels of factors are learnt from those rows alone.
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

# The part of as_covariates() for a data frame or a list of columns.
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

# Returns the columns of `frame` as a list of vectors. A column that is itself a matrix, such as the result of poly(),
# is split into its columns, which are named as model.matrix() would name them.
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

# The part of as_covariates() for a dense, sparse or big matrix.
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

# The source for a dense matrix: the matrix itself, with logical values as integers.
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

# The source for any sparse matrix of the Matrix package: its slots in compressed-column form.
sparse_columns <- function(locs) {
  for (class in c("CsparseMatrix", "generalMatrix", "dMatrix")) locs <- methods::as(locs, class)
  structure(list(p = locs@p, i = locs@i, x = locs@x), class = "sparse_columns")
}

# Copies some `columns` and `rows` of the `covariates` into a matrix of doubles with the column names `names`. A factor
# gives the codes of its levels.
read_columns <- function(covariates, columns, rows = seq_len(covariates$n), names = NULL) {
  dimnames <- if (length(names)) list(NULL, names)
  unwrap(rs_columns(covariates$source, as.integer(columns), as.integer(rows), dimnames), covariates)
}

column_list <- function(table) lapply(seq_len(ncol(table)), function(j) as.vector(table[, j]))

# Splits the numbers of some `columns` of `n` rows into batches of about ten million values, so that a pass over a large
# matrix needs little memory.
column_batches <- function(columns, n) split(columns, (seq_along(columns) * as.double(n)) %/% 1e7)

# Whether each row has a missing value in any candidate.
rows_with_gaps <- function(covariates) {
  has_gap <- logical(covariates$n)
  for (columns in column_batches(seq_len(covariates$d), covariates$n)) {
    table <- read_columns(covariates, columns)
    if (anyNA(table)) has_gap <- has_gap | !complete.cases(table)
  }
  has_gap
}

# Returns `data` in a form in which `term`, a formula or an expression, can be evaluated. A list or a data frame is
# returned whole. From a matrix of any kind, only the columns that `term` names are copied. A bare vector has no named
# columns, and gives NULL.
as_variables <- function(data, term) {
  if (is.null(data) || is.list(data)) return(data)
  if (is_plain_vector(data)) return(NULL)
  covariates <- as_covariates(data)
  at <- which(covariates$names %in% all.vars(term) | "." %in% all.vars(term))
  list2DF(setNames(column_list(read_columns(covariates, at)), covariates$names[at]), covariates$n)
}
