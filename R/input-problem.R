# A problem is checked input, ready for the core: `covariates` (see input-covariates.R), the `rows` of them
# in use, the `family`, and the fields below at those rows.

row_fields <- c("rows", "y", "weights", "offset", "groups", "row_names", "span", "X", "places", "strata", "clusters")

take_rows <- function(values, rows) if (is.matrix(values)) values[rows, , drop = FALSE] else values[rows]

# `given` has the family, weights and offset, and any `random` formula.
matrix_problem <- function(y, locs, X, control, na_action = NULL, given = list()) {
  if (is.data.frame(y) && inherits(locs, "formula")) abort("The formula comes first, and then `data`.")
  if (NCOL(y) > 2 && !inherits(y, "Surv") && NCOL(locs) == 1) {
    abort("`y` has ", big(NCOL(y)), " columns and `locs` one. The response comes first, as in vgpr_fit(y, x).")
  }
  given[c("bars", "fields", "scope")] <- c(read_random(given$random), list(environment(given$random)))
  locs <- plain_points(locs, field_variables(given$fields), "locs")
  y <- plain_response(if (is.data.frame(y)) (if (ncol(y) == 1) y[[1]] else as.matrix(y)) else y, "y")
  given$specials <- read_specials(X, list(), globalenv(), y)
  X <- given$specials$X
  placed <- c(field_variables(given$fields), points_of_fields(given$fields, locs), special_names(given$specials))
  candidates <- without_columns(without_groupings(locs, given$bars), placed)
  covariates <- as_covariates(candidates, keeps_gaps = passes_gaps(na_action))
  covariates$blanked <- which(covariates$names %in% c(grouping_names(given$bars), placed))
  n <- covariates$n
  check_size(NROW(y), "y", n)
  given$offset <- total_offset(given$offset, list(), X, locs, environment(X) %||% globalenv(), n)
  complete <- list(rows = seq_len(n))
  if (!is.null(na_action)) {
    needed <- needed_columns(y, "y", X, given, locs, n)
    gaps <- if (!covariates$keeps_gaps) list(locs = ifelse(rows_with_gaps(covariates), NA, 0))
    complete <- apply_na_action(c(needed, gaps), complete$rows, na_action, NULL, length(needed))
  }
  new_problem(y, covariates, X, control, complete, locs, given)
}

# A grouping column is no candidate, but keeps its place as a constant.
without_groupings <- function(locs, bars) {
  # A big matrix has not been checked yet, and a stale one would crash R.
  at <- which((if (is.data.frame(locs) || is.matrix(locs)) colnames(locs)) %in% grouping_names(bars))
  if (length(at) && !is.data.frame(locs)) {
    abort("`random` groups by ", listed(colnames(locs)[at]), ", a column of the matrix `locs`. Take it out of that.")
  }
  if (length(at)) replace(locs, at, 0L) else locs
}

# Nor is a column of gp(), strata() or cluster().
without_columns <- function(locs, names) {
  if (length(names) == 0) return(locs)
  is_plain <- is.data.frame(locs) || is.matrix(locs)
  all <- if (is_plain) colnames(locs) else as_covariates(locs)$names
  at <- which(all %in% names)
  if (length(at) && !is_plain) {
    abort(
      listed(all[at]), " is in gp(), strata() or cluster(), and a column of the sparse or big matrix `locs`. ",
      "Take it out."
    )
  }
  if (is.data.frame(locs)) {
    locs[at] <- lapply(locs[at], function(own) drop(matrix(0, NROW(own), NCOL(own))))
  } else if (length(at)) {
    locs[, at] <- 0
  }
  locs
}

# The columns without which a row cannot be used.
needed_columns <- function(y, response, X, given, data, n) {
  in_mean <- if (inherits(X, "formula")) linear_frame(X, data, n) else if (NROW(X) == n) list(X = X)
  c(
    setNames(list(y), response), in_mean, needed_by_bars(given$bars, data, given$scope, n),
    needed_by_fields(given$fields, data, given$scope, n),
    bar_columns(c(given$specials$strata, given$specials$cluster), data, given$specials$scope, n),
    if (!is.null(given$offset)) list(offset = given$offset$value),
    if (!is.null(given$weights)) list(weights = as_row_numbers(given$weights, "weights", n))
  )
}

# `complete` has the `rows` without missing values, and those `omitted`.
new_problem <- function(y, covariates, X, control, complete, data, given, response = "y") {
  if (covariates$d + length(X) + length(given$bars) + length(given$fields) + length(given$specials$strata) == 0) {
    abort("`", covariates$argument, "` has no candidate covariate. Give a column, `X`, a bar term or gp().")
  }
  rows <- complete$rows
  weights <- check_weights(given$weights, covariates$n, rows)
  is_used <- (weights %||% rep(1, length(rows))) > 0
  if (is.matrix(y) && ncol(y) == 2 && is.numeric(y)) is_used <- is_used & !rowSums(abs(y))[rows] %in% 0
  weightless <- setNames(which(!is_used), (row_labels(data) %||% seq_len(covariates$n))[rows[!is_used]])
  rows <- rows[is_used]
  if (length(rows) < 2) {
    abort("`", covariates$argument, "` has ", counted(length(rows), "usable row"), ", but a fit needs at least 2.")
  }
  check_one_output(y, rows, given$family, response)
  family <- as_family(given$family, if (is.null(dim(y))) y[rows] else y)
  read <- read_response(y, family, response, rows, max(length(rows), sum(weights)))
  weights <- if (is.null(read$trials)) weights[is_used] else read$trials * (weights[is_used] %||% 1)
  family_rules(read)$check(read$y, weights, response)
  hint_at_family(y, read$y, given$family, response)
  offset <- given$offset$value[rows]
  if (!all(is.finite(offset))) abort_not_finite("offset", rows[!is.finite(offset)][1])
  if (length(offset)) check_family_takes(read$family, "offset")
  mean <- linear_design(X, data, covariates$n, rows)
  if (length(family_rules(read)$refusals$no_intercept) && !has_intercept(mean$design)) {
    check_family_takes(read$family, "no_intercept")
  }
  strata <- read_grouping(given$specials$strata, data, given$specials$scope, covariates$n, rows)
  if (is_span(read$span)) mean <- without_absorbed(mean, read$span, strata$codes)
  if (length(strata) && is.list(mean$recipe)) {
    mean <- with_values_by_stratum(mean, linear_frame(X, data, covariates$n)[rows, , drop = FALSE], strata$codes)
  }
  warn_of_small_strata(read$span, strata$codes)
  clusters <- read_clusters(given, control, data, covariates$n, rows)
  groups <- groups_of_clusters(clusters$codes) %||% group_codes(control$groups, covariates$n, rows)
  bars <- read_bars(given$bars, data, given$scope, covariates$n, rows, read$family)
  placed <- read_fields(given$fields, data, given$scope, covariates$n, rows)
  if (!is.null(control$start_parms)) check_covparms_size(control$start_parms, "start_parms", covariates$d)
  warn_if_among(read$y, covariates, rows)
  covariates$crs <- crs_of_candidates(covariates$names, data)
  list(
    covariates = covariates, rows = rows, y = read$y, X = mean$design, mean_recipe = mean$recipe, response = response,
    family = read$family, weights = weights, offset = offset, offset_recipe = given$offset$recipe,
    span = read$span, bars = with_groups_term(bars, groups, control$groups[rows] %||% groups, given$group_column),
    strata = strata$codes, stratified = strata$terms, clusters = clusters$codes, clustered = clusters$terms,
    fields = placed$fields, places = placed$places, groups = groups, keep = kept_columns(control, covariates),
    keeps_gaps = covariates$keeps_gaps, na.action = complete$omitted,
    weightless = if (length(weightless)) structure(weightless, class = "exclude")
  )
}

has_intercept <- function(design) {
  ncol(design) > 0 && all(abs(qr.resid(qr(design), rep(1, nrow(design)))) <= 1e-6)
}

check_weights <- function(weights, n, rows) {
  if (is.null(weights)) return(NULL)
  weights <- as_row_numbers(weights, "weights", n)[rows]
  bad <- which(!is.finite(weights) | weights < 0)[1]
  if (!is.na(bad)) {
    abort(
      "`weights` has ", weights[bad], " in row ", rows[bad], ", but none may be negative, missing or infinite. ",
      "Give a row weight 0 to leave it out."
    )
  }
  weights
}

hint_at_family <- function(given, y, family, response) {
  if (is.null(family) && (is.numeric(given) || is.logical(given)) && NCOL(given) == 1 && all(y == 0 | y == 1)) {
    inform("`", response, "` is 0 or 1, and is fitted as a number. For probabilities, use `family = \"binomial\"`.")
  }
}

warn_if_among <- function(y, covariates, rows) {
  some <- probed(length(rows), 8)
  equal <- function(columns, at) {
    columns[colSums(read_columns(covariates, columns, rows[at]) != y[at]) %in% 0]
  }
  suspects <- if (covariates$d > 0) equal(seq_len(covariates$d), some)
  if (length(suspects) > 1) suspects <- equal(suspects, unique(c(order(-abs(y))[1:2], probed(length(rows), 200))))
  for (column in utils::head(suspects, 20)) {
    if (length(equal(column, seq_along(rows)))) {
      warn(
        "Column ", column_label(covariates$names, column), " of `", covariates$argument,
        "` is the response itself. Leave it out."
      )
    }
  }
}

group_codes <- function(groups, n, rows) {
  if (is.null(groups)) return(NULL)
  check_size(length(groups), "groups", n)
  codes <- read_groups(list(check_labels(groups[rows], "groups")), "groups", seq_along(rows))$codes
  codes <- match(codes, unique(codes))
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
  for (field in row_fields) problem[field] <- list(take_rows(problem[[field]], observations))
  problem$bars <- bars_at(problem$bars, observations)
  problem[c("na.action", "weightless")] <- list(NULL)
  # A rare level of a factor in the mean may be absent here.
  if (is.list(problem$mean_recipe)) {
    parts <- qr(problem$X)
    problem$design_columns <- sort(parts$pivot[seq_len(parts$rank)])
    problem$X <- problem$X[, problem$design_columns, drop = FALSE]
  }
  problem
}

# What it takes to find these columns in new data, and to encode them.
describe_columns <- function(covariates, columns) {
  terms <- covariates$terms[columns]
  description <- list(
    columns = columns, d = covariates$d, names = covariates$names[columns],
    codings = covariates$codings[columns] %||% vector("list", length(columns)),
    by_position = anyDuplicated(covariates$names) > 0 || !all(nzchar(covariates$names)),
    terms = terms,
    scope = if (!is.null(terms)) trimmed_scope(terms, covariates$scope, covariates$data_names, covariates$n)
  )
  description$crs <- covariates$crs
  description
}

# The same for some of the columns already described.
narrow_description <- function(description, at) {
  for (field in c("columns", "names", "codings", "terms")) description[field] <- list(description[[field]][at])
  description
}
