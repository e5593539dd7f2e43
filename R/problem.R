# A problem is checked input, ready for the core: `covariates` (see covariates.R), the `rows` of them
# in use, and `y`, `X` and `groups` at those rows.

matrix_problem <- function(y, locs, X, control) {
  if (missing(y) || missing(locs)) {
    abort("`y` and `locs` are both needed: a response and its candidate covariates, or a formula and `data`.")
  }
  if (is.data.frame(y) && inherits(locs, "formula")) abort("The formula comes first, and then `data`.")
  covariates <- as_covariates(locs)
  new_problem(y, covariates, X, control, seq_len(covariates$n), locs)
}

new_problem <- function(y, covariates, X, control, rows, data, response = "y") {
  y <- as_response(y, response)
  check_size(length(y), response, covariates$n)
  if (covariates$d == 0) abort("`", covariates$argument, "` has no candidate covariate. Give at least one column.")
  if (length(rows) < 2) {
    abort("`", covariates$argument, "` has ", counted(length(rows), "usable row"), ", but a fit needs at least 2.")
  }
  gaps <- rows[!is.finite(y[rows])]
  if (length(gaps)) abort_not_finite(response, gaps[1])
  mean <- linear_design(X, data, covariates$n, rows)
  if (!is.null(control$start_parms)) check_covparms_size(control$start_parms, "start_parms", covariates$d)
  list(
    covariates = covariates, rows = rows, y = y[rows], X = mean$design, mean_recipe = mean$recipe,
    response = response, groups = group_codes(control$groups, covariates$n, rows),
    keep = kept_columns(control, covariates)
  )
}

as_response <- function(y, name) {
  if (is.data.frame(y) && ncol(y) == 1) y <- y[[1]]
  if (is.factor(y) || is.character(y)) {
    abort(
      "The response `", name, "` is a ", if (is.factor(y)) "factor" else "character vector",
      " but must be numeric: vgpr does regression, not classification. Convert it if it holds numbers."
    )
  }
  if (!(is.numeric(y) || is.logical(y) || inherits(y, "difftime")) || NROW(y) != length(y)) {
    abort("The response `", name, "` must be one numeric column, not ", described(y), ".")
  }
  as.double(y)
}

group_codes <- function(groups, n, rows) {
  if (is.null(groups)) return(NULL)
  check_size(length(groups), "groups", n)
  groups <- check_labels(groups[rows], "groups")
  codes <- match(groups, unique(groups))
  if (max(codes) < 2) abort("`groups` has one group only. Give at least 2, or leave it out.")
  codes
}

kept_columns <- function(control, covariates) {
  keep <- control$keep
  if (is.null(keep)) return(integer())
  unknown <- if (is.character(keep)) setdiff(keep, covariates$names)
  if (length(unknown)) abort("`keep` names ", listed(unknown), ", which is no candidate. Check the spelling.")
  if (length(keep) > control$max_selected) abort("`keep` has more columns than `max_selected` allows. Raise that.")
  if (is.character(keep)) match(keep, covariates$names) else check_indices(keep, "keep", covariates$d, "column")
}

# The problem on some of its observations. The covariates are not copied.
subproblem <- function(problem, observations) {
  problem$X <- problem$X[observations, , drop = FALSE]
  for (field in c("rows", "y", "groups", "row_names")) problem[field] <- list(problem[[field]][observations])
  problem["na.action"] <- list(NULL)
  problem
}

# What it takes to find these columns in new data, and to encode them.
describe_columns <- function(covariates, columns) {
  terms <- covariates$terms[columns]
  list(
    columns = columns, d = covariates$d, names = covariates$names[columns],
    codings = covariates$codings[columns] %||% vector("list", length(columns)),
    by_position = anyDuplicated(covariates$names) > 0 || !all(nzchar(covariates$names)),
    terms = terms,
    scope = if (!is.null(terms)) trimmed_scope(terms, covariates$scope, covariates$data_names, covariates$n)
  )
}

# The same for some of the columns already described.
narrow_description <- function(description, at) {
  for (field in c("columns", "names", "codings", "terms")) description[field] <- list(description[[field]][at])
  description
}
