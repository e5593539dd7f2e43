# Builds a "problem": the checked input of a fit, ready for the core. The matrix interface starts here, and the formula
# interface (input-formula.R) joins it in new_problem(). A problem is a list of:
#
# * `covariates`: the candidates at all the given rows, not copied (see input-covariates.R);
# * `rows`: the numbers of the rows in use, to which every other value for each row is restricted;
# * `y`, `response` and `family`: the response as numbers, its name, and its family;
# * `span`: for censored times, each row's entry time and the bounds on its event;
# * `X` and `mean_recipe`: the linear mean's design, and how to build it for new data (see input-linear-mean.R);
# * `weights`, `offset` and `offset_recipe` (see input-offset.R);
# * `bars`: the random effects (see random-terms.R), and `groups`: the codes of groups that must never be split;
# * `fields` and `places`: the gp() terms and their columns (see gp-terms.R);
# * `strata` and `clusters`: the codes of those groupings, whose terms are `stratified` and `clustered`;
# * `keep`: the numbers of the candidates that must be in the model;
# * `keeps_gaps`: whether candidates may have missing values;
# * `na.action` and `weightless`: the rows that were dropped for missing values, and then for a weight of zero.

# These fields of a problem have an element or a matrix row for each row in use.
row_fields <- c("rows", "y", "weights", "offset", "groups", "row_names", "span", "X", "places", "strata", "clusters")

take_rows <- function(values, rows) if (is.matrix(values)) values[rows, , drop = FALSE] else values[rows]

# Returns the problem for a response `y` and candidates `locs`. `given` has the `family`, the `weights`, the `offset`
# and any `random` formula, and gains the special terms on its way to new_problem().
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
  # Columns of `locs` that other terms use are no candidates. They are "blanked" with zeros and not removed, so that all
  # columns keep their numbers.
  taken <- c(field_variables(given$fields), points_of_fields(given$fields, locs), special_names(given$specials))
  candidates <- without_columns(without_groupings(locs, given$bars), taken)
  covariates <- as_covariates(candidates, keeps_gaps = passes_gaps(na_action))
  covariates$blanked <- which(covariates$names %in% c(grouping_names(given$bars), taken))
  n <- covariates$n
  check_size(NROW(y), "y", n)
  given$offset <- total_offset(given$offset, list(), X, locs, environment(X) %||% globalenv(), n)
  complete <- list(rows = seq_len(n))
  if (!is.null(na_action)) {
    needed <- needed_columns(y, "y", X, given, locs, n)
    # One column that is NA wherever a candidate is missing stands for all of `locs`, which is thus not copied.
    gaps <- if (!covariates$keeps_gaps) list(locs = ifelse(rows_with_gaps(covariates), NA, 0))
    complete <- apply_na_action(c(needed, gaps), complete$rows, na_action, NULL, length(needed))
  }
  new_problem(y, covariates, X, control, complete, locs, given)
}

# Returns `locs` with zeros in the columns by which the `bars` group. Only a data frame may have such columns.
without_groupings <- function(locs, bars) {
  # A big matrix has not been checked yet, and asking a stale one for its names would crash R.
  names <- if (is.data.frame(locs) || is.matrix(locs)) colnames(locs)
  at <- which(names %in% grouping_names(bars))
  if (length(at) && !is.data.frame(locs)) {
    abort("`random` groups by ", listed(colnames(locs)[at]), ", a column of the matrix `locs`. Take it out of that.")
  }
  if (length(at)) replace(locs, at, 0L) else locs
}

# Returns `locs` with zeros in the columns called `names`, which gp(), strata() or cluster() use. A sparse or big matrix
# may not have such columns.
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

# Returns a named list of all the columns in which a usable row can have no missing value: everything but the
# candidates. The response `y`, whose name is `response`, comes first.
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

# Checks all the parts of a model against each other, and returns the problem.
#
# `y`, `covariates`, `X` and `data` still have all the given rows. `complete` comes from apply_na_action(), and says
# which rows remain. `given` has the `family`, `weights` and `offset`, the parsed `bars` and `fields` with their
# `scope`, and the strata and clusters as `specials`. `response` is the name of `y`.
new_problem <- function(y, covariates, X, control, complete, data, given, response = "y") {
  if (covariates$d + length(X) + length(given$bars) + length(given$fields) + length(given$specials$strata) == 0) {
    abort("`", covariates$argument, "` has no candidate covariate. Give a column, `X`, a bar term or gp().")
  }
  n <- covariates$n
  rows <- complete$rows
  weights <- check_weights(given$weights, n, rows)
  is_used <- has_weight(y, weights, rows)
  weightless <- setNames(which(!is_used), (row_labels(data) %||% seq_len(n))[rows[!is_used]])
  rows <- rows[is_used]
  if (length(rows) < 2) {
    abort("`", covariates$argument, "` has ", counted(length(rows), "usable row"), ", but a fit needs at least 2.")
  }

  check_one_output(y, rows, given$family, response)
  family <- as_family(given$family, if (is.null(dim(y))) y[rows] else y)
  outcome <- read_response(y, family, response, rows, size = max(length(rows), sum(weights)))
  # A binomial response of successes and failures becomes a proportion, weighted by its number of trials.
  weights <- if (is.null(outcome$trials)) weights[is_used] else outcome$trials * (weights[is_used] %||% 1)
  family_rules(outcome)$check(outcome$y, weights, response)
  hint_at_family(y, outcome$y, given$family, response)

  offset <- given$offset$value[rows]
  if (!all(is.finite(offset))) abort_not_finite("offset", rows[!is.finite(offset)][1])
  if (length(offset)) check_family_takes(outcome$family, "offset")
  mean <- linear_design(X, data, n, rows)
  if (length(family_rules(outcome)$refusals$no_intercept) && !has_intercept(mean$design)) {
    check_family_takes(outcome$family, "no_intercept")
  }

  strata <- read_grouping(given$specials$strata, data, given$specials$scope, n, rows)
  if (is_span(outcome$span)) mean <- without_absorbed(mean, outcome$span, strata$codes)
  if (length(strata) && is.list(mean$recipe)) {
    mean <- with_values_by_stratum(mean, linear_frame(X, data, n)[rows, , drop = FALSE], strata$codes)
  }
  warn_of_small_strata(outcome$span, strata$codes)

  clusters <- read_clusters(given, control, data, n, rows)
  groups <- groups_of_clusters(clusters$codes) %||% group_codes(control$groups, n, rows)
  bars <- read_bars(given$bars, data, given$scope, n, rows, outcome$family)
  gp_terms <- read_fields(given$fields, data, given$scope, n, rows)

  if (!is.null(control$start_parms)) check_covparms_size(control$start_parms, "start_parms", covariates$d)
  warn_if_response_is_candidate(outcome$y, covariates, rows)
  covariates$crs <- crs_of_candidates(covariates$names, data)
  list(
    covariates = covariates, rows = rows, y = outcome$y,
    X = mean$design, mean_recipe = mean$recipe,
    response = response, family = outcome$family, weights = weights,
    offset = offset, offset_recipe = given$offset$recipe,
    span = outcome$span,
    bars = with_groups_term(bars, groups, control$groups[rows] %||% groups, given$group_column),
    strata = strata$codes, stratified = strata$terms,
    clusters = clusters$codes, clustered = clusters$terms,
    fields = gp_terms$fields, places = gp_terms$places,
    groups = groups,
    keep = kept_columns(control, covariates),
    keeps_gaps = covariates$keeps_gaps,
    na.action = complete$omitted,
    # The class lets napredict() pad results for these rows, as it does after na.exclude.
    weightless = if (length(weightless)) structure(weightless, class = "exclude")
  )
}

# Whether each of these `rows` carries any weight. A row does not if its entry in `weights` is zero, or if `y` has
# successes and failures and both are zero.
has_weight <- function(y, weights, rows) {
  is_weighted <- (weights %||% rep(1, length(rows))) > 0
  has_trials <- is.matrix(y) && ncol(y) == 2 && is.numeric(y)
  if (has_trials) is_weighted & !rowSums(abs(y))[rows] %in% 0 else is_weighted
}

# Whether the columns of `design` span a constant, as a factor's full set of indicators does.
has_intercept <- function(design) {
  ncol(design) > 0 && all(abs(qr.resid(qr(design), rep(1, nrow(design)))) <= 1e-6)
}

# Checks `weights` for `n` rows, and returns those of these `rows`, or NULL.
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

# Suggests the binomial family for a response of zeros and ones, if the user named no `family`. `given` is the response
# as it was passed, and `y` its numbers at the rows in use.
hint_at_family <- function(given, y, family, response) {
  if (is.null(family) && (is.numeric(given) || is.logical(given)) && NCOL(given) == 1 && all(y == 0 | y == 1)) {
    inform("`", response, "` is 0 or 1, and is fitted as a number. For probabilities, use `family = \"binomial\"`.")
  }
}

# Warns of candidates that equal the response `y` in all these `rows`. To avoid reading all the data, the candidates are
# first compared in a few rows, then in a few hundred, and only the first 20 that remain in all rows.
warn_if_response_is_candidate <- function(y, covariates, rows) {
  equal_at <- function(columns, at) {
    columns[colSums(read_columns(covariates, columns, rows[at]) != y[at]) %in% 0]
  }
  suspects <- if (covariates$d > 0) equal_at(seq_len(covariates$d), spaced_rows(length(rows), 8))
  if (length(suspects) > 1) {
    # The two largest responses rule out sparse columns that agree with `y` only where both are zero.
    largest <- order(-abs(y))[1:2]
    suspects <- equal_at(suspects, unique(c(largest, spaced_rows(length(rows), 200))))
  }
  for (column in utils::head(suspects, 20)) {
    if (length(equal_at(column, seq_along(rows)))) {
      warn(
        "Column ", column_label(covariates$names, column), " of `", covariates$argument,
        "` is the response itself. Leave it out."
      )
    }
  }
}

# Turns the control's `groups`, a label for each of `n` rows, into codes for these `rows`. The groups are numbered in
# the order of their first rows. Returns NULL without groups.
group_codes <- function(groups, n, rows) {
  if (is.null(groups)) return(NULL)
  check_size(length(groups), "groups", n)
  codes <- read_groups(list(check_labels(groups[rows], "groups")), "groups", seq_along(rows))$codes
  codes <- match(codes, unique(codes))
  if (max(codes) < 2) abort("`groups` has one group only. Give at least 2, or leave it out.")
  codes
}

# Returns the numbers of the candidates that the control's `keep` forces into the model.
kept_columns <- function(control, covariates) {
  keep <- control$keep
  if (is.null(keep)) return(integer())
  unknown <- if (is.character(keep)) setdiff(keep, covariates$names)
  if (length(unknown)) abort("`keep` names ", listed(unknown), ", which is no candidate. Check the spelling.")
  if (length(keep) > control$max_selected) abort("`keep` has more columns than `max_selected` allows. Raise that.")
  if (is.character(keep)) match(keep, covariates$names) else check_indices(keep, "keep", covariates$d, "column")
}

# Restricts a problem to some `observations`, which are positions among its rows, as resampling needs. The covariates
# are not copied.
subproblem <- function(problem, observations) {
  for (field in row_fields) problem[field] <- list(take_rows(problem[[field]], observations))
  problem$bars <- bars_at(problem$bars, observations)
  problem[c("na.action", "weightless")] <- list(NULL)
  # A rare level of a factor in `X` may be absent from these rows, so the design is reduced to full rank.
  if (is.list(problem$mean_recipe)) {
    parts <- qr(problem$X)
    problem$design_columns <- sort(parts$pivot[seq_len(parts$rank)])
    problem$X <- problem$X[, problem$design_columns, drop = FALSE]
  }
  problem
}

# Returns a "description" of some candidate `columns`: all that a fit needs to find them in new data and to encode them.
#
# It has their numbers (`columns`) among all `d` candidates, their `names` and `codings`, and for a formula their
# `terms` and `scope`. `by_position` is TRUE if the names are repeated or blank, and so cannot identify the columns.
# `crs` is the reference system of any sf coordinates among the candidates.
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

# Restricts a `description` to the columns at the positions `at` within it.
narrow_description <- function(description, at) {
  for (field in c("columns", "names", "codings", "terms")) description[field] <- list(description[[field]][at])
  description
}
