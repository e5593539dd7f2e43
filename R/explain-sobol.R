#' Sobol indices
#'
#' Splits the variance of the response among the inputs, taking those as independent. An input's *first-order* index
#' is the share that it explains alone. Its *total* index adds all its interactions, and is the share that would be
#' left if every other input were known. That is the `importance` of [summary.vgpr_fit()].
#'
#' The indices are those of the fitted function, by the estimator of Azzini, Mara and Rosati (2021) on a quasi-random
#' sample. Any noise counts towards the variance and belongs to no input. For ordered classes and censored times the
#' variance is that of the linear predictor and its noise. The intervals carry the doubt about the function and the
#' noise, and the error of the sample. They take the inputs' distributions as known.
#'
#' If the inputs are in fact correlated, the sample has combinations of them that the data lack, and the indices rest on
#' extrapolation. `X` and any `gp()` count together as one more input that is not listed, so the index of a column that
#' is in `X` too omits its linear effect.
#'
#' @param fit A [vgpr_fit()].
#' @param newdata Rows whose columns give each input's distribution. `NULL` takes the training rows.
#' @param level The confidence level of the intervals.
#' @param object,x A result of `vgpr_sobol()`.
#' @param ... Must be empty.
#' @return A data frame of class `vgpr_sobol`, with the largest total first. It has each `term`, its `first` and `total`
#'   index, and their intervals' ends `first.low`, `first.high`, `total.low` and `total.high`. The terms are the
#'   selected covariates and those that [summary.vgpr_fit()] lists as doubtful.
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
  indices <- sobol_indices(fit, inputs)
  departures <- drawn_departures(fit, inputs)
  table <- data.frame(term = field_of(inputs$covariates, "label"), first = indices$first, total = indices$total)
  for (kind in c("first", "total")) {
    centres <- indices[[kind]] + rowMeans(departures[[kind]])
    reach <- qnorm((1 + level) / 2) * sqrt(apply(departures[[kind]], 1, var) + indices$variances[[kind]])
    table[[paste0(kind, ".low")]] <- pmax(pmin(centres - reach, indices[[kind]]), 0)
    table[[paste0(kind, ".high")]] <- pmin(pmax(centres + reach, indices[[kind]]), 1)
  }
  structure(`rownames<-`(table[order(-table$total), ], NULL), class = c("vgpr_sobol", "data.frame"))
}

#' @rdname vgpr_sobol
#' @export
autoplot.vgpr_sobol <- function(object, ...) {
  check_no_dots(...)
  top <- utils::head(object, 30)
  kinds <- c(total = "With its interactions (total)", first = "Alone (first-order)")
  of_kind <- function(kind) {
    data.frame(
      term = in_order(rev(shortened(top$term, 40)))[rev(seq_len(nrow(top)))], kind = factor(kinds[[kind]], kinds),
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
