# Methods for insight, through which marginaleffects and ggeffects read a model: its variables, and its data.

# The variables of the linear mean, of strata() and of gp(), which a prediction needs beside the covariates.
fixed_variables <- function(fit) {
  unique(c(
    if (is.list(fit$mean_recipe)) all.vars(fit$mean_recipe$terms), field_variables(fit$fields),
    unlist(lapply(fit$stratified$factors, all.vars))
  ))
}

offset_variables <- function(fit) unlist(lapply(fit$offset_recipe$terms, all.vars))

# The variables of all terms but the candidates.
term_variables <- function(fit) unique(c(fixed_variables(fit), bar_variables(fit$bars), offset_variables(fit)))

# The chosen covariates, those in doubt that the prediction uses, and the variables of the other terms. A grid is built
# from "all" of them, so that has the groupings and the offset's variables too.
#' @exportS3Method insight::find_predictors
find_predictors.vgpr_fit <- function(x, ..., effects = "fixed", flatten = FALSE) {
  effects <- check_choice(effects, "effects", c("fixed", "random", "all"))
  variables <- function(described) {
    if (is.null(described$terms)) described$names else unlist(lapply(described$terms, all.vars))
  }
  own <- c(variables(x$description), intersect(variables(x$doubtful$description), variables(x$refined$others)))
  fixed <- unique(c(own, fixed_variables(x)))
  parts <- list(
    conditional = if (effects != "random") as.character(fixed),
    random = if (effects != "fixed") union(grouping_names(x$bars), setdiff(bar_variables(x$bars), fixed)),
    offset = if (effects == "all") setdiff(offset_variables(x), fixed)
  )
  parts <- parts[lengths(parts) > 0 | (names(parts) == "conditional" & effects != "random")]
  if (flatten) unique(unlist(parts, use.names = FALSE)) else parts
}

# marginaleffects learns from these that a number is used as a factor.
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

# A number that only names strata has no values between those that were seen.
with_strata_as_factors <- function(data, fit) {
  names <- intersect(special_names(list(strata = fit$stratified$factors)), names(data))
  in_mean <- if (is.list(fit$mean_recipe)) names(fit$mean_recipe$kinds)
  for (name in setdiff(names, c(in_mean, fit$candidates))) {
    if (is.numeric(data[[name]])) data[[name]] <- factor(key_column(data[[name]], name))
  }
  data
}

# The rows that a fit used. It keeps no environment, so they are sought in the calls under way, and are otherwise
# rebuilt from what it holds.
data_of_fit <- function(fit) {
  if (isTRUE(fit$table$in_cells)) return(rows_of_cells(fit))
  # An expression may be costly, and is evaluated only once.
  frames <- if (is.name(fit$call$data)) c(rev(sys.frames()), globalenv()) else list(globalenv())
  for (frame in frames) {
    data <- tryCatch(suppressMessages(suppressWarnings(data_in_frame(fit, frame))), error = function(error) NULL)
    if (!is.null(data)) return(data)
  }
  rebuilt_data(fit)
}

# NULL, or an error, unless the fit's call means the same rows in this `frame` as it did then.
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

# Whether `data` gives the covariates, design, offset, groups and any numeric response that the fit has.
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

# The variables that can be read back from a fit: its candidates, the columns of `X`, places, groups and an exposure.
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

# The factors of a grouping term, from its levels' labels; NULL if those cannot be split at their colons.
grouping_columns <- function(term) {
  count <- length(term$factors)
  parts <- if (count == 1) as.list(term$levels) else strsplit(term$levels, ":", fixed = TRUE)
  if (count == 0 || any(lengths(parts) != count)) return(NULL)
  columns <- lapply(seq_len(count), function(at) in_order(vapply(parts, `[[`, "", at))[term$codes])
  setNames(columns, vapply(term$factors, deparse1, ""))
}

# The variable behind an offset that is one column, or its logarithm.
exposure_of <- function(fit) {
  terms <- fit$offset_recipe$terms
  if (length(terms) != 1 || fit$offset_recipe$is_given) return(NULL)
  is_log <- is_call_to(terms[[1]], "log") && length(terms[[1]]) == 2
  name <- if (is_log) terms[[1]][[2]] else terms[[1]]
  if (is.name(name)) setNames(list(if (is_log) exp(fit$offset) else fit$offset), as.character(name))
}

# Each cell stands for its rows, so it is repeated in proportion to their number.
rows_of_cells <- function(fit, most = 10000) {
  `rownames<-`(model.frame(fit)[in_proportion(fit$weights, min(fit$table$used, most)), , drop = FALSE], NULL)
}
