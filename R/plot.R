# plot() and autoplot() of a fit or a path: their help, the checks of their arguments, and the choice of a drawing by
# `type`. The bar chart of importances is here, and each other type has a file named plot-*.R, or is in times-plot.R.

#' @importFrom ggplot2 autoplot
#' @export
ggplot2::autoplot

#' Plot a fit or a path
#'
#' `autoplot()` returns a ggplot, and `plot()` draws it.
#'
#' @param object,x A [vgpr_fit()] or a [vgpr_path()].
#' @param type What to show:
#' \describe{
#'   \item{`"effects"`}{The curves of [vgpr_effects()] for the 12 most important covariates, with 95% bands and a rug of
#'     the data. Covariates that were not selected are grey, and are marked as doubtful. Each x axis is in its
#'     covariate's units, and categories stand at 1, 2 and so on. If the fit has an offset under a log link, this plot
#'     and the surface show rates for one unit of exposure.}
#'   \item{`"surface"`}{The partial dependence on two covariates, drawn only near the data. The default is the pair
#'     that interacts most.}
#'   \item{`"importance"`}{The importances of [summary.vgpr_fit()], as bars.}
#'   \item{`"path"`}{Three panels that follow the selection as the penalty falls: each covariate's relevance per
#'     standard deviation, the number of covariates selected, and the error on left-out rows. Relevances are comparable
#'     only between models with the same kernel, which the shapes of the points show.}
#'   \item{`"diagnostics"`}{Checks of at most 5,000 rows and of any outliers, each predicted from the others. For
#'     numbers, the quantile residuals of [residuals.vgpr_fit()] are drawn against the prediction and against the
#'     quantiles of the normal distribution. From 200 rows on, orange lines follow the residuals' 10%, 50%, 90% and 99%
#'     quantiles, as far as there are enough rows to estimate them. If the fit's predictive quantiles are right, each
#'     orange line follows its dashed line. For classes, the plot has calibration and ROC curves. For censored times,
#'     the rows are grouped by risk, and each group's predicted survival is drawn beside its Kaplan-Meier curve.}
#'   \item{`"terms"`}{Each covariate's contribution to the prediction, from `type = "terms"` of [predict.vgpr_fit()].
#'     If `newdata` has one row, the plot is a waterfall chart. Otherwise each term has a dot for each of at most 400
#'     rows.}
#'   \item{`"survival"`}{Survival curves at a few values of one covariate or variable of `X`, which `terms` or `by`
#'     names. The default is the most important covariate. The name `"strata"` gives a curve for each stratum.}
#'   \item{`"hazards"`}{How the effect of each term of `X` and of each selected covariate changes with time, estimated
#'     from the scaled Schoenfeld residuals. If the hazards are proportional, each band should hold its dashed line.}
#'   \item{`"random"`}{The random effects in increasing order, with their intervals.}
#'   \item{`"map"`}{The prediction over the two columns of a `gp()` term, in true proportions and with the data as dots.
#'     Everything else is held at a typical value, unless `newdata` gives the places and their covariates.}
#' }
#' @param terms The names or column numbers of the covariates to draw.
#' @param effect The `type` of [vgpr_effects()]. `type = "ale"` is short for `type = "effects", effect = "ale"`, and
#'   likewise for `"slice"`.
#' @param residuals Whether to add partial residuals to the effects.
#' @param by A covariate or a variable of `X`. The effects then have a curve for each of its values; see
#'   [vgpr_effects()].
#' @param newdata For `type = "terms"`, the rows to explain, which are by default the training rows. For a map, the rows
#'   to predict.
#' @param show,threshold What a map shows: the `"mean"`, its standard error (`"sd"`), or the `"exceedance"`, which is
#'   the probability that a new response is above the `threshold`.
#' @param ... `plot()` passes these to `autoplot()`, where they must be among the arguments above.
#' @return A ggplot, which `plot()` returns invisibly.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(log(Ozone) ~ ., na.omit(airquality))
#' plot(fit)
#' plot(fit, type = "path")
#' @export
autoplot.vgpr_fit <- function(object, type = "effects", ..., terms = NULL, effect = c("partial", "ale", "slice"),
                              residuals = FALSE, newdata = NULL, by = NULL, show = NULL, threshold = NULL) {
  check_no_dots(...)
  fit <- usable_fit(object)
  if (isTRUE(type %in% c("partial", "ale", "slice"))) {
    return(autoplot(fit, terms = terms, effect = type, residuals = residuals, by = by))
  }
  type <- check_plot_type(type)
  if (type != "map") check_only_for("terms", type, newdata, "newdata")
  check_only_for("map", type, show, "show")
  check_only_for("map", type, threshold, "threshold")
  if (type != "survival") check_only_for("effects", type, by, "by")
  if (type == "path" && is.null(fit$path)) abort("A fit with `select = FALSE` has no path. Choose another `type`.")
  if (length(fit$selected) == 0 && !(type == "effects" && length(terms))) {
    # With nothing selected, the plot falls back on the doubtful covariates or, without any, on the diagnostics.
    if (type == "surface" || (type == "survival" && !is_span(fit$span))) type <- "effects"
    if (type %in% c("effects", "importance") && is.null(fit$doubtful)) {
      return(plot_diagnostics(fit) + ggplot2::labs(subtitle = "No covariate was selected."))
    }
  }
  switch(type,
    effects = plot_effects(fit, terms, check_choice(effect, "effect", c("partial", "ale", "slice")), residuals, by),
    terms = plot_terms(fit, newdata),
    survival = plot_survival(fit, terms, by),
    hazards = plot_hazard_changes(fit, terms),
    random = plot_random(fit),
    map = plot_map(fit, show, threshold, newdata),
    surface = plot_surface(fit, terms),
    importance = plot_importance(fit, terms),
    path = plot_path(
      usable_path(fit$path), path_steps(fit$path, fit$lambda), if (length(terms)) fit$selected[term_places(fit, terms)]
    ),
    diagnostics = plot_diagnostics(fit)
  )
}

# Returns the full name of a plot's `type`. Code that was written for earlier releases keeps its meaning: an
# abbreviation such as "s" is matched against the older types first, and a whole vector of the older types means the
# default.
check_plot_type <- function(type) {
  older <- c("effects", "importance", "path", "diagnostics", "surface")
  if (identical(type, older) || identical(type, older[1:4])) type <- "effects"
  newer <- if (!isTRUE(pmatch(type, older) > 0)) c("terms", "survival", "random", "map", "hazards")
  check_choice(type, "type", c(older, newer))
}

# Stops if `argument`, which only the type `wanted` uses, was given a `value` for another `type`.
check_only_for <- function(wanted, type, value, argument) {
  if (!is.null(value) && type != wanted) {
    abort("`", argument, "` is for `type = \"", wanted, "\"`. Name that type, or leave it out.")
  }
}

#' @rdname autoplot.vgpr_fit
#' @export
autoplot.vgpr_path <- function(object, ...) {
  check_no_dots(...)
  plot_path(usable_path(object), object$best)
}

#' @rdname autoplot.vgpr_fit
#' @export
plot.vgpr_fit <- function(x, ...) {
  drawn <- autoplot(x, ...)
  print(drawn)
  invisible(drawn)
}

#' @rdname autoplot.vgpr_fit
#' @export
plot.vgpr_path <- plot.vgpr_fit

# Draws a horizontal bar for each of the `labels`, the first at the top. `axis` is the title of the `values`. A bar is
# grey where `is_selected` is FALSE.
plot_ranking <- function(labels, values, axis, is_selected = TRUE) {
  bars <- data.frame(term = in_order(rev(shortened(labels, 40))), value = rev(values))
  bars$is_selected <- rev(rep_len(is_selected, length(values)))
  ggplot2::ggplot(bars, ggplot2::aes(.data$value, .data$term, fill = .data$is_selected)) +
    ggplot2::geom_col(width = 0.7) +
    selection_colours() +
    ggplot2::labs(x = axis, y = NULL) +
    plot_theme()
}

# Draws the importances of the covariates that `terms` names, or of all the selected and doubtful ones.
plot_importance <- function(fit, terms) {
  covariates <- shown_covariates(fit, terms)
  places <- match(field_of(covariates, "column"), c(fit$selected, fit$doubtful$description$columns))
  if (anyNA(places)) abort("`terms` names a variable of `X`, which has a coefficient and no importance. See summary().")
  plot_ranking(
    marked_labels(covariates, 40), c(importance(fit), doubtful_importance(fit))[places],
    "Importance: the share of the variance explained, interactions included", field_of(covariates, "is_selected")
  )
}
