# vgpr_sobol() and its plot: the Sobol indices of a fit, with intervals. explain-variance.R computes the indices.

#' Sobol indices
#'
#' Splits the variance of the response among the inputs (the covariates), which are taken to be independent. An input's
#' *first-order* index is the share of the variance that it explains alone. Its *total* index adds all its interactions,
#' and is the share that would be left if every other input were known. The total index is the `importance` of
#' [summary.vgpr_fit()].
#'
#' The indices are those of the fitted function. They are computed on a quasi-random sample, by the estimator of Azzini,
#' Mara and Rosati (2021). Any noise counts towards the variance and belongs to no input. For ordered classes and
#' censored times, the variance is that of the latent response: the linear predictor plus its noise. The intervals allow
#' for the uncertainty about the function and about the variance of the noise, and for the error of the sample. They
#' take the inputs' distributions as known.
#'
#' If the inputs are in fact correlated, the sample has combinations of them that the data lack, and the indices rest on
#' extrapolation. The linear mean `X` and any `gp()` terms count together as one more input, which is not listed. If a
#' selected covariate also enters them, its index includes that part of its effect, as its curve in [vgpr_effects()]
#' does.
#'
#' @param fit A [vgpr_fit()].
#' @param newdata Rows whose columns give each input's distribution. `NULL` takes the training rows.
#' @param level The confidence level of the intervals.
#' @param object,x A result of `vgpr_sobol()`.
#' @param ... Must be empty.
#' @return A data frame of class `vgpr_sobol`, with a row for each selected covariate and for each that
#'   [summary.vgpr_fit()] lists as doubtful. The largest total index comes first. The columns are the `term`, its
#'   indices `first` and `total`, and the ends of their intervals: `first.low`, `first.high`, `total.low` and
#'   `total.high`.
#' @references Azzini, I., Mara, T. A. and Rosati, R. (2021). Comparison of two sets of Monte Carlo estimators of
#'   Sobol' indices. *Environmental Modelling & Software* 144, 105167.
#' @seealso `vignette("simulators")`
#' @examples
#' set.seed(1)
#' runs <- data.frame(a = runif(30), b = runif(30), c = runif(30))
#' fit <- vgpr_fit(with(runs, a + 4 * (a - 0.5) * b), runs, control = vgpr_control(noise = FALSE))
#' vgpr_sobol(fit)
#' @export
vgpr_sobol <- function(fit, newdata = NULL, level = 0.95) {
  fit <- usable_fit(fit)
  check_between(level, "level", 0, 1)
  inputs <- sobol_inputs(fit, newdata)
  if (length(inputs$covariates) == 0) abort("`fit` has no covariate to split the variance among. Give it candidates.")
  warn_of_held_twins(inputs$covariates)
  indices <- sobol_indices(fit, inputs)
  departures <- drawn_departures(fit, inputs)
  table <- data.frame(term = field_of(inputs$covariates, "label"), first = indices$first, total = indices$total)
  # An interval is normal, with the posterior mean of the index as its centre. Its variance is that of the posterior
  # draws plus that of the sample. It is widened to hold the reported index, and cut to [0, 1].
  for (kind in c("first", "total")) {
    centres <- indices[[kind]] + rowMeans(departures[[kind]])
    half_width <- qnorm((1 + level) / 2) * sqrt(apply(departures[[kind]], 1, var) + indices$variances[[kind]])
    table[[paste0(kind, ".low")]] <- pmax(pmin(centres - half_width, indices[[kind]]), 0)
    table[[paste0(kind, ".high")]] <- pmin(pmax(centres + half_width, indices[[kind]]), 1)
  }
  table <- table[order(-table$total), ]
  rownames(table) <- NULL
  structure(table, class = c("vgpr_sobol", "data.frame"))
}

#' @rdname vgpr_sobol
#' @export
autoplot.vgpr_sobol <- function(object, ...) {
  check_no_dots(...)
  top <- utils::head(object, 30)
  kinds <- c(total = "With its interactions (total)", first = "Alone (first-order)")
  # ggplot2 draws the first level at the bottom, so the levels run from the last term to the first.
  terms <- rev(in_order(rev(shortened(top$term, 40))))
  of_kind <- function(kind) {
    data.frame(
      term = terms, kind = factor(kinds[[kind]], kinds),
      index = top[[kind]], low = top[[paste0(kind, ".low")]], high = top[[paste0(kind, ".high")]]
    )
  }
  beside <- ggplot2::position_dodge(0.75)
  ggplot2::ggplot(rbind(of_kind("total"), of_kind("first")), ggplot2::aes(.data$index, .data$term, fill = .data$kind)) +
    ggplot2::geom_col(width = 0.7, position = beside, orientation = "y") +
    ggplot2::geom_errorbar(ggplot2::aes(xmin = .data$low, xmax = .data$high), width = 0.25, position = beside) +
    ggplot2::scale_fill_manual(values = plot_colours[1:2], breaks = rev(unname(kinds))) +
    ggplot2::labs(x = "Sobol index (share of the response's variance)", y = NULL, fill = NULL) +
    plot_theme() +
    ggplot2::theme(legend.position = "bottom")
}

#' @rdname vgpr_sobol
#' @export
plot.vgpr_sobol <- function(x, ...) plot.vgpr_fit(x, ...)
