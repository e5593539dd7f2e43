# Methods for the insight package, through which marginaleffects and ggeffects read a model's variables and its data.
#
# A fit does not keep the data frame that it was made from. So the second half of this file looks for that data frame in
# the session and checks it against the fit, or else rebuilds the variables from what the fit holds.

# Returns the names of the variables of the linear mean, of gp() and of strata(). A prediction needs them beside the
# selected covariates.
fixed_variables <- function(fit) {
  unique(c(
    if (is.list(fit$mean_recipe)) all.vars(fit$mean_recipe$terms), field_variables(fit$fields),
    unlist(lapply(fit$stratified$factors, all.vars))
  ))
}

offset_variables <- function(fit) unlist(lapply(fit$offset_recipe$terms, all.vars))

# Returns the names of the variables of all terms other than the candidates, including random effects and offsets.
term_variables <- function(fit) unique(c(fixed_variables(fit), bar_variables(fit$bars), offset_variables(fit)))

# Returns the names of the predictors, in insight's parts. `conditional` has the selected covariates, the doubtful ones
# (shown although not selected) that the prediction uses, and the fixed variables. `random` has the variables of the
# random effects. A grid is built from `effects = "all"`, so that choice also gives the variables of the `offset`.
#' @exportS3Method insight::find_predictors
find_predictors.vgpr_fit <- function(x, ..., effects = "fixed", flatten = FALSE) {
  effects <- check_choice(effects, "effects", c("fixed", "random", "all"))
  variables <- function(described) {
    if (is.null(described$terms)) described$names else unlist(lapply(described$terms, all.vars))
  }
  doubtful_in_use <- intersect(variables(x$doubtful$description), variables(x$refined$others))
  fixed <- unique(c(variables(x$description), doubtful_in_use, fixed_variables(x)))
  parts <- list(
    conditional = if (effects != "random") as.character(fixed),
    random = if (effects != "fixed") union(grouping_names(x$bars), setdiff(bar_variables(x$bars), fixed)),
    offset = if (effects == "all") setdiff(offset_variables(x), fixed)
  )
  parts <- parts[lengths(parts) > 0 | (names(parts) == "conditional" & effects != "random")]
  if (flatten) unique(unlist(parts, use.names = FALSE)) else parts
}

# Returns the terms as they were written, such as factor(cyl). From them marginaleffects learns that a numeric variable
# is used as a factor.
#' @exportS3Method insight::find_terms
find_terms.vgpr_fit <- function(x, flatten = FALSE, ...) {
  in_mean <- if (is.list(x$mean_recipe)) as.list(attr(x$mean_recipe$terms, "variables"))[-1]
  covariates <- names(x$description$terms) %||% x$description$names
  terms <- list(
    response = x$response, conditional = unique(c(covariates, vapply(in_mean, deparse1, ""))),
    random = unique(bar_names(x))[has_bars(x)]
  )
  if (flatten) unique(unlist(terms, use.names = FALSE)) else terms[lengths(terms) > 0]
}

#' @exportS3Method insight::find_random
find_random.vgpr_fit <- function(x, split_nested = FALSE, flatten = FALSE) {
  names <- grouping_names(x$bars)
  if (flatten || is.null(names)) names else list(random = names)
}

#' @exportS3Method insight::get_data
get_data.vgpr_fit <- function(x, ...) with_strata_as_factors(data_of_fit(usable_fit(x)), x)

# Returns `data` with each numeric column that only labels strata as a factor. Otherwise a grid would take values
# between the labels, such as their mean, for which the fit has no baseline.
with_strata_as_factors <- function(data, fit) {
  names <- intersect(special_names(list(strata = fit$stratified$factors)), names(data))
  in_mean <- if (is.list(fit$mean_recipe)) names(fit$mean_recipe$kinds)
  for (name in setdiff(names, c(in_mean, fit$candidates))) {
    if (is.numeric(data[[name]])) data[[name]] <- factor(key_column(data[[name]], name))
  }
  data
}

# Returns a data frame of the rows that the fit used. A fit keeps no environment, so the `data` of its call is sought in
# the functions now running, innermost first, and in the workspace. If it is not found, the variables are rebuilt.
data_of_fit <- function(fit) {
  if (isTRUE(fit$table$in_cells)) return(rows_of_cells(fit))
  # A name is cheap to look up in every frame. An expression may be costly, so it is evaluated only in the workspace.
  frames <- if (is.name(fit$call$data)) c(rev(sys.frames()), globalenv()) else list(globalenv())
  for (frame in frames) {
    data <- tryCatch(suppressMessages(suppressWarnings(data_in_frame(fit, frame))), error = function(error) NULL)
    if (!is.null(data)) return(data)
  }
  rebuilt_data(fit)
}

# Evaluates the `data` and `subset` of the fit's call in the environment `frame`, appends any rows from vgpr_add(), and
# returns the rows that the fit used. If those are not the fit's rows, it returns NULL or fails with an error.
data_in_frame <- function(fit, frame) {
  given <- fit$call$data
  data <- if (is.name(given)) get0(as.character(given), frame, "list") else eval(given, frame)
  if (!is.data.frame(data)) return(NULL)
  data <- as.data.frame(plain_points(data, point_variables(fit$fields)))
  data <- data[subset_rows(eval(fit$call$subset, data, frame), nrow(data), row_labels(data)), , drop = FALSE]
  is_added <- length(fit[["additions"]]) > 0
  if (nrow(data) != (if (is_added) fit$additions[[1]]$rows_before else count_given_rows(fit))) return(NULL)
  for (addition in fit[["additions"]]) {
    added <- as.data.frame(addition$newdata)
    shared <- intersect(names(data), names(added))
    data <- rbind(data[shared], added[shared])
  }
  if (nrow(data) != count_given_rows(fit)) return(NULL)
  data <- data[padded_positions(fit), , drop = FALSE]
  if (are_training_rows(fit, data)) data
}

# Whether `data` gives the same covariates, design, offset, coordinates, strata and groups as the fit's training rows.
# The response is compared too, if it is a plain numeric column.
are_training_rows <- function(fit, data) {
  own <- training_rows(fit)
  given <- list(
    X_pred = if (!is.list(fit$mean_recipe)) own$X, offset = if (isTRUE(fit$offset_recipe$is_given)) own$offset,
    keeps_gaps = TRUE
  )
  values <- function(rows) {
    codes <- lapply(Filter(function(bar) length(bar$factors) > 0, rows$bars), `[[`, "codes")
    parts <- list(rows$table, rows$X, rows$offset %||% numeric(nrow(data)), rows$places, rows$strata)
    lapply(c(parts, codes), as.double)
  }
  y <- if (is.name(fit$formula[[2]]) && !family_rules(fit)$has_classes) data[[fit$response]]
  (!is_plain_number(y) || isTRUE(all.equal(as.vector(y), fit$y, check.attributes = FALSE))) &&
    isTRUE(all.equal(values(new_rows(fit, data, given)), values(own)))
}

# Returns a data frame of the variables that can be read back from a fit: its model frame, the groupings and strata, an
# exposure, any candidates whose values it kept, the columns of `X`, the gp() coordinates and the random slopes.
rebuilt_data <- function(fit) {
  data <- model.frame(fit)
  kept <- if (length(fit$table) == 0) fit$every_column
  candidates <- setNames(
    Map(decode, if (length(kept)) column_list(kept$table), kept$description$codings), kept$description$names
  )
  groupings <- c(fit$bars, if (length(fit$strata)) list(c(fit$stratified, list(codes = fit$strata))))
  slopes <- lapply(fit$bars, function(bar) product(bar$design, solve(bar$transform)))
  numbers <- do.call(cbind, c(list(fit$X, fit$places), slopes))
  columns <- c(
    do.call(c, lapply(groupings, grouping_columns)), exposure_of(fit),
    if (length(names(candidates))) candidates[setdiff(seq_along(candidates), kept$blanked)],
    setNames(column_list(numbers), colnames(numbers))
  )
  columns <- columns[!duplicated(names(columns)) & !names(columns) %in% c("(Intercept)", "", names(data))]
  replace(data, names(columns), columns)
}

# Rebuilds the columns of a grouping `term`, such as a:b, from the labels of its levels. Returns a named list of
# factors, or NULL if the labels do not split at their colons into one part for each column.
grouping_columns <- function(term) {
  count <- length(term$factors)
  parts <- if (count == 1) as.list(term$levels) else strsplit(term$levels, ":", fixed = TRUE)
  if (count == 0 || any(lengths(parts) != count)) return(NULL)
  columns <- lapply(seq_len(count), function(at) in_order(vapply(parts, `[[`, "", at))[term$codes])
  setNames(columns, vapply(term$factors, deparse1, ""))
}

# Rebuilds the variable of an offset that was written as offset(x) or offset(log(x)), and returns it in a named list.
# The result is NULL for any other offset.
exposure_of <- function(fit) {
  terms <- fit$offset_recipe$terms
  if (length(terms) != 1 || fit$offset_recipe$is_given) return(NULL)
  is_log <- is_call_to(terms[[1]], "log") && length(terms[[1]]) == 2
  name <- if (is_log) terms[[1]][[2]] else terms[[1]]
  if (is.name(name)) setNames(list(if (is_log) exp(fit$offset) else fit$offset), as.character(name))
}

# Returns at most `most` rows that stand for a lazy table whose fit holds only cells, which are summaries of many rows.
# Each cell is repeated in proportion to its number of rows.
rows_of_cells <- function(fit, most = 10000) {
  `rownames<-`(model.frame(fit)[in_proportion(fit$weights, min(fit$table$used, most)), , drop = FALSE], NULL)
}
