# Finds a fit's chosen covariates in new data.

# The kernel's coordinates `locs` and the design `X` of the complete rows, and which those are.
new_rows <- function(fit, newdata, X_pred) {
  chosen <- fit$description
  if (is_plain_vector(newdata)) newdata <- vector_as_rows(newdata, chosen)
  if (!is.null(chosen$terms) && is.matrix(newdata)) newdata <- as.data.frame(newdata)
  found <- if (is.list(newdata)) frame_columns(newdata, chosen) else matrix_columns(newdata, chosen)
  labels <- chosen$names %||% chosen$columns
  values <- Map(encode_new, found$columns, chosen$codings, labels)
  for (j in seq_along(values)) {
    check_size(length(values[[j]]), labels[j], found$n, "`newdata` has")
    row <- which(is.infinite(values[[j]]))[1]
    if (!is.na(row)) {
      abort("`newdata` has an infinite value in row ", row, ", column `", labels[j], "`. Make it finite or NA.")
    }
  }
  locs <- coordinates(values, chosen$codings, found$n)
  X <- new_design(fit$mean_recipe, X_pred, newdata, found$n, length(fit$betahat))
  complete <- !is.na(rowSums(locs)) & !is.na(rowSums(X))
  list(
    locs = locs[complete, , drop = FALSE], X = X[complete, , drop = FALSE],
    complete = complete, names = row_labels(newdata)
  )
}

# A vector is one row, unless the model has only one candidate.
vector_as_rows <- function(values, chosen) {
  if (chosen$d > 1) return(t(values))
  name <- if (length(chosen$terms)) all.vars(chosen$terms[[1]])[1] else chosen$names
  setNames(data.frame(values), c(name, "x")[1])
}

frame_columns <- function(newdata, chosen) {
  n <- if (is.data.frame(newdata)) nrow(newdata) else max(vapply(newdata, NROW, 1), 0)
  if (is.null(chosen$terms)) {
    columns <- split_matrix_columns(newdata)
  } else {
    terms <- chosen$terms[!duplicated(names(chosen$terms))]
    # A plain column must come from `newdata`, never from a variable of that name elsewhere.
    is_absent <- function(term) {
      variables <- all.vars(term)
      if (!any(variables %in% names(newdata))) variables
    }
    abort_if_absent(unlist(lapply(terms, is_absent)))
    columns <- split_matrix_columns(evaluate_terms(terms, newdata, chosen$scope, "newdata"))
  }
  list(columns = columns[locate_columns(chosen, names(columns), length(columns))], n = n)
}

matrix_columns <- function(newdata, chosen) {
  covariates <- as_covariates(newdata, "newdata")
  list(columns = read_columns(covariates, locate_columns(chosen, covariates$names, covariates$d)), n = covariates$n)
}

locate_columns <- function(chosen, names, width) {
  if (length(chosen$columns) == 0) return(integer())
  if (!is.null(chosen$names) && !is.null(names) && !chosen$by_position) {
    abort_if_absent(setdiff(chosen$names, names))
    repeated <- intersect(chosen$names, names[duplicated(names)])
    if (length(repeated)) abort("`newdata` has several columns named ", listed(repeated), ". Keep one of each.")
    return(match(chosen$names, names))
  }
  if (width != chosen$d) {
    abort(
      "`newdata` has ", counted(width, "column"), " but the fit had ", big(chosen$d),
      ". Give them all in the same order, or give the columns distinct names when fitting and predicting."
    )
  }
  chosen$columns
}

abort_if_absent <- function(absent) {
  if (length(absent)) abort("`newdata` lacks the column ", listed(unique(absent)), ", which the model uses. Add it.")
}

# `newdata`, which may also be called `locs_pred`; NULL if neither is given.
either_newdata <- function(newdata, locs_pred) {
  if (missing(newdata) || is.null(newdata)) return(locs_pred)
  if (!is.null(locs_pred)) abort("`newdata` and `locs_pred` are the same argument. Give one.")
  newdata
}

# As new_rows(), for the rows that the model was fitted to.
training_rows <- function(fit) {
  list(locs = fit$locs + 0, X = fit$X, complete = rep(TRUE, nrow(fit$locs)), names = fit$row_names)
}

# Values for the complete rows, spread back over all the rows.
spread_rows <- function(values, rows) {
  at <- ifelse(rows$complete, cumsum(rows$complete), NA_integer_)
  if (!is.matrix(values)) return(setNames(values[at], rows$names))
  structure(values[at, , drop = FALSE], dimnames = list(rows$names, colnames(values)))
}
