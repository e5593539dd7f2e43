# vgpr_effects(): the curve of the prediction against each covariate, with a pointwise band.
#
# This file checks the arguments, shares out the computing budget and assembles the table. Each `type` has a *curve
# function*: partial_curves() in explain-partial.R makes one, accumulated_curve() is in explain-accumulated.R, and
# slice_curve() is below. All three are called as f(fit, rows, covariate, grid, level, budget), where
#
#   rows        are the rows to average over, as population_rows() returns them;
#   covariate   is a covariate object (see explain-covariates.R);
#   grid        holds the encoded values at which the curve is wanted;
#   level       is the coverage of the band;
#   budget      is about the number of predictions that the curve may take.
#
# They return a list of `fit`, `lwr` and `upr`, each with a row for each value of the grid and a column for each class.

#' What each covariate does to the prediction
#'
#' `vgpr_effects()` returns the curves that `plot()` draws. For a fit with an offset under a log link, `plot()` draws
#' rates; give `offset = 0` to get the same curves here.
#'
#' Effects are averages of [predict.vgpr_fit()] on the scale of the response. For a censored time, the prediction is the
#' mean time up to the last time in the data. Random effects are averaged over. Each row keeps its own values of the
#' linear mean `X`, of the offset, of the columns of any `gp()` term, and of the unselected covariates that the fit
#' still uses (the background). A covariate that also enters `X` or a `gp()` term is changed there too, or a warning
#' says that it cannot be. A matrix `X` does not say how its columns were made, so a formula is safer. The columns of a
#' matrix that move are the polynomials in the covariate, and the products of those columns with others. The degree is
#' three at most, and lower if the covariate has under five values. The curve of a numeric covariate covers the central
#' 98% of its values, or all of them if it has at most 12 distinct values.
#'
#' With many rows or covariates, the averages are taken over a stratified sample of the rows, and the band of a partial
#' dependence includes the error of that sample. The bands are pointwise confidence bands for the average itself.
#' For a default fit to fewer than 1,000 rows, they allow for the uncertainty about which covariates matter and about
#' the covariance parameters. With more rows, or with `gp()` terms, they take both as given.
#'
#' If there are at most 12 candidates, those that were not selected are shown too. If there are more and none was
#' selected, the six that came nearest are shown. The effects of unselected candidates are doubtful, and their curves
#' are flat if the prediction does not use them.
#'
#' @param fit A [vgpr_fit()].
#' @param terms The names or column numbers of covariates. `NULL` gives the selected covariates and then the doubtful
#'   ones, each kind from the most important down. A variable of the linear mean `X` can be named too, unless it has
#'   several terms of its own, as `x` has in `x + I(x^2)`.
#' @param type The kind of curve:
#' \describe{
#'   \item{`"partial"`}{Partial dependence: the mean prediction if every training row had the given value.}
#'   \item{`"ale"`}{Accumulated local effects. The change in the prediction from one value to the next is averaged
#'     over the rows that lie between the two. The changes are added up, and the curve is centred at zero. Where
#'     covariates are correlated, this curve rests on predictions near the data.}
#'   \item{`"slice"`}{The prediction with every other covariate at its median or its commonest level, and with the
#'     columns of `X` and the offset at their means. With strata, the row is typical of the commonest stratum. There may
#'     be no data near such a row.}
#' }
#' @param level The coverage of the bands.
#' @param by The name of a covariate or of a variable of `X`, such as a treatment. Each curve is then given once for
#'   each value of `by`, with every row set to that value. A numeric `by` with more than six values is set to its 10%,
#'   50% and 90% quantiles.
#' @param offset One number, which replaces the offset of every row. Under a log link, 0 gives rates for one unit of
#'   exposure.
#' @return A data frame with a row for each point of each curve. `term` names the covariate. Its value is in `value` if
#'   it is numeric, and in `level` if it is categorical. `fit` is the effect, and `lwr` and `upr` are the ends of the
#'   band. A response of several classes adds the column `class`. If some terms were not selected, the logical column
#'   `selected` says which were. The variable `by` has a column under its own name.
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

# Returns the covariate object that `by` names, with a further element `grid`: the values at which each curve is given.
# Returns NULL if `by` is NULL.
splitting_covariate <- function(fit, by) {
  if (is.null(by)) return(NULL)
  if (length(by) != 1) abort("`by` must name one covariate, not ", length(by), ".")
  covariate <- shown_covariates(fit, by, "by")[[1]]
  grid <- sort(unique(covariate$values()))
  if (!has_categories(covariate$coding) && length(grid) > 6) {
    grid <- unique(quantile(covariate$values(), c(0.1, 0.5, 0.9), na.rm = TRUE, names = FALSE, type = 1))
  }
  c(covariate, list(grid = grid))
}

# Returns the `covariates` without `by`, the result of splitting_covariate(), which gets no curve of its own.
without_covariate <- function(covariates, by) {
  others <- Filter(function(covariate) !identical(covariate$label, by$label), covariates)
  if (length(by) && length(others) == 0) abort("`by` names the only covariate to show. Name another in `terms`.")
  others
}

# Returns a list with the data frame of each of the `covariates`' curves. `by` is a result of splitting_covariate().
# If it is given, a data frame holds one curve for each of its values, which are in the column `by`.
effect_curves <- function(fit, covariates, type, level, by = NULL, offset = NULL) {
  warn_of_periods(fit)
  rows <- with_offset(population_rows(fit), offset)
  budget <- affordable_predictions(fit) / max(length(covariates), 1) / max(length(by$grid), 1)
  if (is.null(by)) return(curves_over(fit, rows, covariates, type, level, budget))
  curves_at <- function(value) {
    curves <- curves_over(fit, by$set(rows, seq_along(fit$y), value), covariates, type, level, budget)
    lapply(curves, cbind, by = decode(value, by$coding))
  }
  # The curves come grouped by the value of `by`, and are regrouped by covariate.
  do.call(Map, c(rbind, lapply(by$grid, curves_at)))
}

# Returns a list with the data frame of each of the `covariates`' curves over one set of `rows`. `budget` is per curve.
curves_over <- function(fit, rows, covariates, type, level, budget) {
  curve_of <- switch(type, partial = partial_curves(fit, rows), ale = accumulated_curve, slice = slice_curve)
  lapply(covariates, function(covariate) {
    # A finer grid is affordable where a value takes one prediction, and not an average of many.
    is_cheap <- type == "slice" || (type == "partial" && differ_only_in(fit, 1))
    grid <- effect_grid(covariate$values(), covariate$coding, count = if (is_cheap) 60 else 25)
    is_category <- has_categories(covariate$coding)
    curve <- data.frame(
      term = covariate$label,
      value = if (is_category) NA_real_ else grid,
      level = if (is_category) paste(decode(grid, covariate$coding)) else NA_character_,
      lapply(curve_of(fit, rows, covariate, grid, level, budget), as.vector)
    )
    if (family_rules(fit)$columns > 1) curve$class <- in_order(rep(fit$family$levels, each = length(grid)))
    curve
  })
}

# Binds the `curves` of the `covariates` into the result of vgpr_effects(), which has its columns even without a curve.
effect_table <- function(fit, covariates, curves) {
  empty <- data.frame(term = "", value = 0, level = "", fit = 0, lwr = 0, upr = 0)[0, ]
  if (family_rules(fit)$columns > 1) empty$class <- factor(character(), fit$family$levels)
  effects <- do.call(rbind, c(list(empty), curves))
  is_selected <- field_of(covariates, "is_selected")
  if (!all(is_selected)) effects$selected <- rep(is_selected, vapply(curves, nrow, 1))
  effects
}

# The curve function of `type = "slice"`: the prediction at a typical row, as the covariate runs along the grid.
slice_curve <- function(fit, rows, covariate, grid, level, budget) {
  slice <- typical_rows_at(fit, rows, list(covariate), matrix(grid))
  found <- forecast(fit, slice)
  curve <- estimates(fit, found)$mean
  c(list(fit = curve), confidence_bounds(fit, found, curve, level))
}
