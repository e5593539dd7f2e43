#' @importFrom ggplot2 autoplot
#' @export
ggplot2::autoplot

#' Plot a fit or a path
#'
#' `autoplot()` returns a ggplot; `plot()` draws it.
#'
#' @param object,x A [vgpr_fit()] or a [vgpr_path()].
#' @param type What to show:
#' \describe{
#'   \item{`"effects"`}{The curves of [vgpr_effects()] with 95% bands, over a rug of the data, for the 12
#'     most important covariates. Those that were not selected are grey, and marked as doubtful. The x axes are in the
#'     covariates' units; categories stand at 1, 2 and so on. With an offset under a log link, this and the surface
#'     show rates for one unit of exposure.}
#'   \item{`"surface"`}{The partial dependence on two covariates, near the data only; by default the pair
#'     that interacts most.}
#'   \item{`"importance"`}{The importances of [summary.vgpr_fit()].}
#'   \item{`"path"`}{The relevances per standard deviation, the number selected, and the error on left-out
#'     rows as the penalty falls. Relevances compare only under one kernel, which the points' shapes show.}
#'   \item{`"diagnostics"`}{For at most 5,000 rows, each predicted from the others: the standardised errors
#'     against the prediction and against the normal distribution or, for classes, calibration and ROC curves; for
#'     times, the predicted survival of groups by risk beside their Kaplan-Meier curves. From 200 rows on, orange lines
#'     join the errors' 10%, 50%, 90% and 99% quantiles, as far as the rows can show them. Where the fit's quantiles
#'     hold, each follows its dashed line.}
#'   \item{`"terms"`}{The contributions of [predict.vgpr_fit()]: a waterfall if `newdata` has one row, and otherwise a
#'     dot for each of at most 400 rows.}
#'   \item{`"survival"`}{Survival curves at a few values of one covariate or variable of `X`, which `terms` or `by`
#'     names; by default the most important. `"strata"` gives a curve for each stratum.}
#'   \item{`"hazards"`}{How the effect of each term of `X` and each chosen covariate changes with time, from the scaled
#'     Schoenfeld residuals. Under proportional hazards each band holds its dashed line.}
#'   \item{`"random"`}{The random effects in order, with their intervals.}
#'   \item{`"map"`}{The prediction over the two columns of a `gp()` term, with true proportions and the data as dots.
#'     All else is held at a typical value, unless `newdata` gives the places and their covariates.}
#' }
#' @param terms Names or column numbers of the covariates to draw.
#' @param effect The `type` of [vgpr_effects()]. `type = "ale"` and `type = "slice"` are short for it.
#' @param residuals Whether to add partial residuals to the effects.
#' @param by For effects, a covariate or a variable of `X` with a curve for each of its values; see [vgpr_effects()].
#' @param newdata The rows that `type = "terms"` explains, by default the training rows; or those of a map.
#' @param show,threshold What a map shows: the `"mean"`, its standard error (`"sd"`), or the `"exceedance"`, which is
#'   the chance that a new response is above the `threshold`.
#' @param ... For `plot()`, passed to `autoplot()`. Otherwise empty.
#' @return A ggplot, invisibly from `plot()`.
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
    # What is left to show is the covariates in doubt or, without any, the errors.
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

# The choices of earlier releases, passed whole or shortened, keep their meaning.
check_plot_type <- function(type) {
  first <- c("effects", "importance", "path", "diagnostics", "surface")
  if (identical(type, first) || identical(type, first[1:4])) type <- "effects"
  later <- if (!isTRUE(pmatch(type, first) > 0)) c("terms", "survival", "random", "map", "hazards")
  check_choice(type, "type", c(first, later))
}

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

# Okabe and Ito's colours, which colour-blind readers tell apart.
plot_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

plot_theme <- function() {
  ggplot2::theme_bw() +
    ggplot2::theme(
      panel.grid.minor = ggplot2::element_blank(), strip.background = ggplot2::element_blank(),
      strip.placement = "outside", panel.spacing.x = ggplot2::unit(1, "lines")
    )
}

# Distinct labels of at most `width` characters; long names often differ only at their ends.
shortened <- function(labels, width = 28) {
  long <- nchar(labels) > width
  labels[long] <- paste0(substr(labels[long], 1, width - 7), "...", substring(labels[long], nchar(labels[long]) - 3))
  make.unique(labels, sep = " #")
}

# With commas between thousands, and powers of ten only for extreme sizes. Ticks share their decimals, unless `singly`.
plain_numbers <- function(values, singly = FALSE) {
  if (singly) return(vapply(values, plain_numbers, ""))
  format(values, big.mark = if (any(abs(values) >= 1e4, na.rm = TRUE)) "," else "", scientific = 6, trim = TRUE)
}

# At most `most` of some categories' codes, in their order.
commonest <- function(codes, most) sort(as.double(names(utils::head(sort(-table(codes)), most))))

in_order <- function(labels) factor(labels, unique(labels))

# The labels of some covariates, with a mark on those in doubt.
marked_labels <- function(covariates, width) {
  is_selected <- field_of(covariates, "is_selected")
  labels <- shortened(field_of(covariates, "label"), if (all(is_selected)) width else width - 11)
  paste0(labels, ifelse(is_selected, "", " (doubtful)"))
}

# What was not selected is grey.
selection_colours <- function() {
  ggplot2::scale_colour_manual(
    values = c(`TRUE` = plot_colours[1], `FALSE` = "grey45"), aesthetics = c("colour", "fill"), guide = "none"
  )
}

plot_ranking <- function(labels, values, axis, is_selected = TRUE) {
  bars <- data.frame(term = in_order(rev(shortened(labels, 40))), value = rev(values))
  bars$is_selected <- rev(rep_len(is_selected, length(values)))
  ggplot2::ggplot(bars, ggplot2::aes(.data$value, .data$term, fill = .data$is_selected)) +
    ggplot2::geom_col(width = 0.7) +
    selection_colours() +
    ggplot2::labs(x = axis, y = NULL) +
    plot_theme()
}

plot_importance <- function(fit, terms) {
  covariates <- shown_covariates(fit, terms)
  places <- match(field_of(covariates, "column"), c(fit$selected, fit$doubtful$description$columns))
  if (anyNA(places)) abort("`terms` names a variable of `X`, which has a coefficient and no importance. See summary().")
  plot_ranking(
    marked_labels(covariates, 40), c(importance(fit), doubtful_importance(fit))[places],
    "Importance: the share of the variance explained, interactions included", field_of(covariates, "is_selected")
  )
}
