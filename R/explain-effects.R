#' What each covariate does to the prediction
#'
#' `vgpr_effects()` gives the curves that `plot()` draws; for its rates, give `offset = 0`.
#'
#' Effects are averages of [predict.vgpr_fit()] on the scale of the response. That of a censored time is the mean time
#' up to the last one in the data. Random effects are averaged over. Each row keeps its own linear mean `X`, offset,
#' place and background. A number is followed over its central 98%. With many rows or covariates the averages are over a
#' stratified sample of the rows, and the band of a partial dependence includes that sample's error. Bands are
#' pointwise, and are for the average itself. Below 1,000 rows they allow for the doubt about which covariates matter
#' and about the covariance parameters; with more rows they take both as given.
#'
#' With up to 12 candidates, those that were not selected are shown too. With more, an empty selection shows the six
#' that came nearest. Their effects are in doubt, and are flat where the prediction does not use them.
#'
#' @param fit A [vgpr_fit()].
#' @param terms Names or column numbers of covariates. `NULL` is all that are shown, the selected ones first, and each
#'   kind from the most important down. Variables of the linear mean `X` can be named too, unless
#'   they have several terms of their own, as in `x + I(x^2)`.
#' @param type
#' \describe{
#'   \item{`"partial"`}{Partial dependence: the mean prediction if every training row had this value.}
#'   \item{`"ale"`}{Accumulated local effects, centred at zero: the changes in the prediction from one value to
#'     the next, among the rows that lie there, added up. It stays near the data where covariates are correlated.}
#'   \item{`"slice"`}{The prediction with the others at their median or commonest level, where there may be no data.}
#' }
#' @param level The coverage of the bands.
#' @param by The name of a covariate or of a variable of `X`, such as a treatment. Each curve is then given with every
#'   row set to each of its values or, for a number with more than six, to its 10%, 50% and 90% quantiles.
#' @param offset One offset for every row, in place of its own. Under a log link, 0 gives rates for a unit of exposure,
#'   and that is what `plot()` draws for a fit with an offset.
#' @return A data frame of `term`, its numeric `value` or, for categories, its `level`, and `fit`, `lwr` and
#'   `upr`. With several classes it has a `class` too, and if some terms were not selected, a logical `selected`.
#'   Any `by` is a column under its own name.
#' @seealso [vgpr_slopes()], [autoplot.vgpr_fit()]
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(log(Ozone) ~ ., na.omit(airquality))
#' head(vgpr_effects(fit, "Temp"))
#' @export
vgpr_effects <- function(fit, terms = NULL, type = c("partial", "ale", "slice"), level = 0.95, by = NULL,
                         offset = NULL) {
  fit <- usable_fit(fit)
  type <- check_choice(type, "type", c("partial", "ale", "slice"))
  check_between(level, "level", 0, 1)
  if (!is.null(offset) && !(is.numeric(offset) && length(offset) == 1 && is.finite(offset))) {
    abort("`offset` must be one finite number, or NULL to keep each row's own, not ", described(offset), ".")
  }
  by <- splitting_covariate(fit, by)
  covariates <- without_covariate(shown_covariates(fit, terms), by)
  table <- effect_table(fit, covariates, effect_curves(fit, covariates, type, level, by, offset))
  if (length(by)) names(table) <- make.unique(replace(names(table), names(table) == "by", by$label))
  table
}

# The covariate that `by` names, with the `grid` of values at which curves are given; NULL for none.
splitting_covariate <- function(fit, by) {
  if (is.null(by)) return(NULL)
  if (length(by) != 1) abort("`by` must name one covariate, not ", length(by), ".")
  covariate <- shown_covariates(fit, by, "by")[[1]]
  grid <- sort(unique(covariate$values()))
  if (!has_categories(covariate$coding) && length(grid) > 6) {
    grid <- unique(quantile(covariate$values(), c(0.1, 0.5, 0.9), TRUE, FALSE, type = 1))
  }
  c(covariate, list(grid = grid))
}

without_covariate <- function(covariates, by) {
  others <- Filter(function(covariate) !identical(covariate$label, by$label), covariates)
  if (length(by) && length(others) == 0) abort("`by` names the only covariate to show. Name another in `terms`.")
  others
}

# A data frame for each of the `covariates`. A splitting covariate's values are in its column `by`.
effect_curves <- function(fit, covariates, type, level, by = NULL, offset = NULL) {
  warn_of_periods(fit)
  rows <- with_offset(population_rows(fit), offset)
  budget <- affordable_predictions(fit) / max(length(covariates), 1) / max(length(by$grid), 1)
  if (is.null(by)) return(curves_over(fit, rows, covariates, type, level, budget))
  at_value <- function(value) {
    curves <- curves_over(fit, by$set(rows, seq_along(fit$y), value), covariates, type, level, budget)
    lapply(curves, cbind, by = decode(value, by$coding))
  }
  do.call(Map, c(rbind, lapply(by$grid, at_value)))
}

curves_over <- function(fit, rows, covariates, type, level, budget) {
  curve_of <- switch(type, partial = partial_curves(fit, rows), ale = accumulated_curve, slice = slice_curve)
  lapply(covariates, function(covariate) {
    # A finer grid is affordable where a value takes one prediction, and not an average of many.
    is_cheap <- type == "slice" || (type == "partial" && differ_only_in(fit, 1))
    grid <- effect_grid(covariate$values(), covariate$coding, if (is_cheap) 60 else 25)
    is_category <- has_categories(covariate$coding)
    curve <- data.frame(
      term = covariate$label, value = if (is_category) NA_real_ else grid,
      level = if (is_category) paste(decode(grid, covariate$coding)) else NA_character_,
      lapply(curve_of(fit, rows, covariate, grid, level, budget), as.vector)
    )
    if (family_rules(fit)$columns > 1) curve$class <- in_order(rep(fit$family$levels, each = length(grid)))
    curve
  })
}

effect_table <- function(fit, covariates, curves) {
  none <- data.frame(term = "", value = 0, level = "", fit = 0, lwr = 0, upr = 0)[0, ]
  if (family_rules(fit)$columns > 1) none$class <- factor(character(), fit$family$levels)
  effects <- do.call(rbind, c(list(none), curves))
  is_selected <- field_of(covariates, "is_selected")
  if (!all(is_selected)) effects$selected <- rep(is_selected, vapply(curves, nrow, 1))
  effects
}

has_categories <- function(coding) !is.null(coding$levels) || isTRUE(coding$is_logical)

# The training rows without their groups, and those for the model of the chosen columns alone. A background of format 2
# reads chosen columns too, where an effect would not move them.
population_rows <- function(fit) {
  if (is.null(fit$refined$ensemble)) replace(training_rows(fit), "bars", list(NULL)) else chosen_rows(fit)
}
chosen_rows <- function(fit) replace(training_rows(fit), c("bars", "others"), list(NULL))

with_offset <- function(rows, offset) {
  if (is.null(offset)) rows else replace(rows, "offset", list(rep(as.double(offset), nrow(rows$X))))
}

# Whether rows differ only in so many chosen covariates.
differ_only_in <- function(fit, count) {
  is_level <- all(fit$X == rep(fit$X[1, ], each = nrow(fit$X))) && is.null(fit$offset) && is.null(fit$fields)
  length(fit$selected) == count && is_level && is.null(fit$refined$others) && is.null(fit$strata)
}

# About as many quick predictions as half a second allows.
affordable_predictions <- function(fit) {
  points <- if (fit$m_pred > 500 || !is.null(fit$global)) min(length(fit$y), 6500) else min(2 * fit$m_pred^2, 2500)
  members <- max(length(fit$refined$stack$members) / 6, 1)
  2e8 / max(points * members, 200) / (1 + length(fit$selected) / 6) / family_rules(fit)$functions
}

effect_grid <- function(values, coding, count) {
  distinct <- sort(unique(values))
  if (has_categories(coding) || length(distinct) <= 12) return(distinct)
  ends <- quantile(values, c(0.01, 0.99), names = FALSE, na.rm = TRUE)
  if (ends[1] == ends[2]) ends <- range(distinct)
  # Half by value and half by rank, so that neither a long tail nor the bulk is drawn coarsely.
  inside <- distinct[distinct > ends[1] & distinct < ends[2]]
  knots <- c(ends[1], inside[probed(length(inside), 200)], ends[2])
  ranks <- ecdf(values)(knots)
  along <- (knots - ends[1]) / diff(ends) + (ranks - ranks[1])
  unique(approx(along, knots, seq(0, max(along), length.out = count))$y)
}

# These rows, with covariate `j` at `values`.
with_values <- function(rows, at, j, values) {
  moved <- some_rows(rows, at)
  moved$table[, j] <- values
  moved
}

# The rows that a band takes. Their square is paid for each latent function, and for each member beyond the usual three.
band_rows <- function(fit, budget) {
  members <- max(length(fit$refined$stack$members) - 2, 1)
  min(max(budget / 6, 400), 4000 / sqrt(members)) / sqrt(family_rules(fit)$functions)
}

accumulated_curve <- function(fit, rows, covariate, grid, level, budget) {
  if (length(grid) == 1) return(list(fit = numeric(family_rules(fit)$columns), lwr = 0, upr = 0))
  values <- covariate$values()
  step <- pmin(pmax(findInterval(values, grid, left.open = TRUE), 1), length(grid) - 1)
  changes <- function(most) {
    # Every step gets rows of its own, or those nearest to it.
    members <- lapply(seq_along(grid[-1]), function(k) {
      own <- which(step == k)
      if (length(own)) own[probed(length(own), max(most / length(grid), 3))] else which.min(abs(values - grid[k]))
    })
    group <- rep(seq_along(members), lengths(members))
    list(
      rows = covariate$set(rows, rep(unlist(members), 2), grid[c(group + 1, group)]), group = rep(group, 2),
      weights = c(1, -1)[rep(1:2, each = length(group))] / lengths(members)[group]
    )
  }
  accumulate <- outer(seq_along(grid), seq_along(grid[-1]), ">")
  shares <- tabulate(step, length(grid) - 1) / sum(!is.na(step))
  if (has_categories(covariate$coding)) {
    shares <- tabulate(match(values, grid), length(grid)) / sum(!is.na(values))
  } else {
    shares <- (c(shares, 0) + c(0, shares)) / 2
  }
  centred <- sweep(accumulate, 2, colSums(shares * accumulate))
  all <- changes(budget / 2)
  curve <- centred %*% rowsum(all$weights * averaged_responses(fit, all$rows), all$group)
  c(list(fit = curve), average_bands(fit, changes(band_rows(fit, budget) / 2), curve, level, centred))
}

# One row with the median or the commonest level of each covariate of these `rows`, at a central place.
typical_row <- function(fit, rows) {
  typical <- function(table, codings) {
    of <- function(values, coding) {
      if (is_factor_coding(coding)) which.max(tabulate(values)) else quantile(values, 0.5, TRUE, FALSE, type = 1)
    }
    as.double(unlist(Map(of, column_list(table), codings)))
  }
  row <- list(
    table = t(typical(rows$table, fit$description$codings)), X = t(colMeans(rows$X)), offset = mean(rows$offset %||% 0),
    places = if (length(fit$fields)) central_place(fit),
    strata = if (length(fit$strata)) which.max(tabulate(fit$strata))
  )
  if (length(fit$refined$stack$others)) {
    others <- if (length(rows$others$source)) do.call(cbind, rows$others$source) else fit$refined$stack$others
    row$others <- given_others(as.list(typical(others, fit$refined$others$codings)))
  }
  row
}

slice_curve <- function(fit, rows, covariate, grid, level, budget) {
  slice <- covariate$set(typical_row(fit, rows), rep(1, length(grid)), grid)
  found <- forecast(fit, slice)
  curve <- estimates(fit, found)$mean
  c(list(fit = curve), confidence_bounds(fit, found, curve, level))
}
