#' What each covariate does to the prediction
#'
#' `vgpr_effects()` gives the curves that `plot()` draws.
#'
#' Effects are averages of [predict.vgpr_fit()] on the scale of the response. That of a censored time is the mean time
#' up to the last one in the data. Random effects are averaged over. Each row keeps its own linear mean `X`, offset and
#' background. A number is followed over its central 98%. With many rows or covariates the averages are over a
#' stratified sample of the rows, and the band of a partial dependence includes that sample's error. Bands are
#' pointwise, are for the average itself, and take the selection and the covariance parameters as given.
#'
#' @param fit A [vgpr_fit()].
#' @param terms Names or column numbers of chosen covariates; `NULL` is all of them, the most important first.
#' @param type
#' \describe{
#'   \item{`"partial"`}{Partial dependence: the mean prediction if every training row had this value.}
#'   \item{`"ale"`}{Accumulated local effects, centred at zero: the changes in the prediction from one value to
#'     the next, among the rows that lie there, added up. It stays near the data where covariates are correlated.}
#'   \item{`"slice"`}{The prediction with the others at their median or commonest level, where there may be no data.}
#' }
#' @param level The coverage of the bands.
#' @return A data frame of `term`, its numeric `value` or, for categories, its `level`, and `fit`, `lwr` and
#'   `upr`. With several classes it has a `class` too.
#' @seealso [vgpr_slopes()], [autoplot.vgpr_fit()]
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(log(Ozone) ~ ., na.omit(airquality))
#' head(vgpr_effects(fit, "Temp"))
#' @export
vgpr_effects <- function(fit, terms = NULL, type = c("partial", "ale", "slice"), level = 0.95) {
  fit <- usable_fit(fit)
  type <- check_choice(type, "type", c("partial", "ale", "slice"))
  check_between(level, "level", 0, 1)
  places <- term_places(fit, terms)
  rows <- population_rows(fit)
  budget <- affordable_predictions(fit) / max(length(places), 1)
  curve_of <- switch(type, partial = partial_curves(fit, rows), ale = accumulated_curve, slice = slice_curve)
  curves <- lapply(places, function(j) {
    coding <- fit$description$codings[[j]]
    grid <- effect_grid(rows$table[, j], coding, if (type == "slice") 60 else 25)
    curve <- curve_of(fit, rows, j, grid, level, budget)
    is_category <- has_categories(coding)
    data.frame(
      term = covariate_labels(fit)[[j]], value = if (is_category) NA_real_ else grid,
      level = if (is_category) paste(decode(grid, coding)) else NA_character_, lapply(curve, as.vector)
    )
  })
  none <- data.frame(term = "", value = 0, level = "", fit = 0, lwr = 0, upr = 0)[0, ]
  effects <- do.call(rbind, c(list(none), curves))
  columns <- family_rules(fit)$columns
  if (columns > 1) {
    classes <- lapply(curves, function(curve) rep(fit$family$levels, each = nrow(curve) / columns))
    effects$class <- factor(unlist(classes), fit$family$levels)
  }
  effects
}

has_categories <- function(coding) !is.null(coding$levels) || isTRUE(coding$is_logical)

# The places of `terms` among the chosen covariates.
term_places <- function(fit, terms) {
  if (is.null(terms)) return(order(-importance(fit)))
  places <- if (is.numeric(terms)) match(terms, fit$selected) else match(terms, covariate_labels(fit))
  if (length(places) == 0 || anyNA(places)) {
    abort(
      "`terms` must name chosen covariates",
      if (anyNA(places)) paste0(", which ", listed(terms[is.na(places)]), " is not"),
      ". Use some of ", listed(covariate_labels(fit), most = 10), "."
    )
  }
  unique(places)
}

# The training rows without their groups, and those for the model of the chosen columns alone. A background of format 2
# reads chosen columns too, where an effect would not move them.
population_rows <- function(fit) {
  if (is.null(fit$refined$ensemble)) replace(training_rows(fit), "bars", list(NULL)) else chosen_rows(fit)
}
chosen_rows <- function(fit) replace(training_rows(fit), c("bars", "others"), list(NULL))

# Whether rows differ only in so many chosen covariates.
differ_only_in <- function(fit, count) {
  is_level <- all(fit$X == rep(fit$X[1, ], each = nrow(fit$X))) && is.null(fit$offset)
  length(fit$selected) == count && is_level && is.null(fit$refined$others)
}

# About as many quick predictions as half a second allows.
affordable_predictions <- function(fit) {
  points <- if (fit$m_pred > 500 || !is.null(fit$global)) min(length(fit$y), 6500) else min(2 * fit$m_pred^2, 2500)
  2e8 / max(points, 200) / (1 + length(fit$selected) / 6) / family_rules(fit)$functions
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

# The rows that a band takes.
band_rows <- function(fit, budget) min(max(budget / 6, 400), 4000) / sqrt(family_rules(fit)$functions)

accumulated_curve <- function(fit, rows, j, grid, level, budget) {
  if (length(grid) == 1) return(list(fit = numeric(family_rules(fit)$columns), lwr = 0, upr = 0))
  values <- rows$table[, j]
  step <- pmin(pmax(findInterval(values, grid, left.open = TRUE), 1), length(grid) - 1)
  changes <- function(most) {
    # Every step gets rows of its own, or those nearest to it.
    members <- lapply(seq_along(grid[-1]), function(k) {
      own <- which(step == k)
      if (length(own)) own[probed(length(own), max(most / length(grid), 3))] else which.min(abs(values - grid[k]))
    })
    group <- rep(seq_along(members), lengths(members))
    list(
      rows = with_values(rows, rep(unlist(members), 2), j, grid[c(group + 1, group)]), group = rep(group, 2),
      weights = c(1, -1)[rep(1:2, each = length(group))] / lengths(members)[group]
    )
  }
  accumulate <- outer(seq_along(grid), seq_along(grid[-1]), ">")
  shares <- tabulate(step, length(grid) - 1) / sum(!is.na(step))
  if (has_categories(fit$description$codings[[j]])) {
    shares <- tabulate(match(values, grid), length(grid)) / sum(!is.na(values))
  } else {
    shares <- (c(shares, 0) + c(0, shares)) / 2
  }
  centred <- sweep(accumulate, 2, colSums(shares * accumulate))
  all <- changes(budget / 2)
  curve <- centred %*% rowsum(all$weights * averaged_responses(fit, all$rows), all$group)
  c(list(fit = curve), average_bands(fit, changes(band_rows(fit, budget) / 2), curve, level, centred))
}

slice_curve <- function(fit, rows, j, grid, level, budget) {
  typical <- function(k) {
    values <- rows$table[, k]
    if (is_factor_coding(fit$description$codings[[k]])) {
      which.max(tabulate(values))
    } else {
      quantile(values, 0.5, TRUE, type = 1)
    }
  }
  repeated <- function(row) matrix(row, length(grid), length(row), byrow = TRUE)
  slice <- list(table = repeated(vapply(seq_len(ncol(rows$table)), typical, 1)), X = repeated(colMeans(rows$X)))
  slice$table[, j] <- grid
  slice$offset <- rep(mean(rows$offset %||% 0), length(grid))
  found <- forecast(fit, slice)
  curve <- estimates(fit, found)$mean
  c(list(fit = curve), confidence_bounds(fit, found, curve, level))
}
