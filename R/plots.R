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
#'   \item{`"effects"`}{The prediction as each chosen covariate varies over its central 98%, with a
#'     95% confidence band. The others stay at their median or commonest level, so an effect that is
#'     only an interaction can look flat.}
#'   \item{`"importance"`}{The importances of [summary.vgpr_fit()].}
#'   \item{`"path"`}{The relevances, per standard deviation, and the held-out score along the path,
#'     with the chosen model marked.}
#'   \item{`"diagnostics"`}{Leave-one-out predictions against the response, and their standardised
#'     errors against the prediction and against the normal distribution, for at most 5,000 rows.}
#' }
#' @param ... For `plot()`, passed to `autoplot()`. Otherwise empty.
#' @return A ggplot, invisibly from `plot()`.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(log(Ozone) ~ ., na.omit(airquality))
#' plot(fit)
#' plot(fit, type = "path")
#' @export
autoplot.vgpr_fit <- function(object, type = c("effects", "importance", "path", "diagnostics"), ...) {
  check_no_dots(...)
  check_fit(object)
  type <- check_choice(type, "type", c("effects", "importance", "path", "diagnostics"))
  if (type == "path" && is.null(object$path)) abort("A fit with `select = FALSE` has no path. Choose another `type`.")
  if (type %in% c("effects", "importance") && length(object$selected) == 0) {
    notice <- ggplot2::annotate("text", 0, 0, label = "No covariate was selected.")
    return(ggplot2::ggplot() + notice + ggplot2::theme_void())
  }
  switch(type,
    effects = plot_effects(object),
    importance = plot_importance(object),
    path = plot_path(object$path, path_steps(object$path, object$lambda)),
    diagnostics = plot_diagnostics(object)
  )
}

#' @rdname autoplot.vgpr_fit
#' @export
autoplot.vgpr_path <- function(object, ...) {
  check_no_dots(...)
  plot_path(object, path_steps(object, NULL))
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
    ggplot2::theme(panel.grid.minor = ggplot2::element_blank(), strip.background = ggplot2::element_blank())
}

# Distinct labels of at most `width` characters; long names often differ only at their ends.
shortened <- function(labels, width = 28) {
  long <- nchar(labels) > width
  half <- (width - 3) %/% 2
  labels[long] <- paste0(substr(labels[long], 1, half), "...", substring(labels[long], nchar(labels[long]) - half + 1))
  make.unique(labels, sep = " #")
}

in_order <- function(labels) factor(labels, unique(labels))

plot_ranking <- function(labels, values, axis) {
  bars <- data.frame(term = in_order(rev(shortened(labels, 40))), value = rev(values))
  ggplot2::ggplot(bars, ggplot2::aes(.data$value, .data$term)) +
    ggplot2::geom_col(fill = plot_colours[1], width = 0.7) +
    ggplot2::labs(x = axis, y = NULL) +
    plot_theme()
}

plot_importance <- function(fit) {
  table <- covariate_table(fit)
  plot_ranking(table$term, table$importance, "Importance (total effect, as a share of the response's variance)")
}

plot_path <- function(path, chosen) {
  training <- path$training
  columns <- training$description$columns
  spreads <- unlist(Map(
    function(values, coding) if (is_factor_coding(coding)) 1 else sd(values), training$values,
    training$description$codings
  ))
  standard <- path$relevance[columns, , drop = FALSE] * spreads
  ranked <- order(-standard[, chosen], -rowSums(standard))
  terms <- shortened(column_names(training$description$names, columns)[ranked], 24)
  named <- utils::head(terms, length(plot_colours))
  # A penalty of zero is drawn one halving past the last positive one.
  lambda <- log10(pmax(path$lambda, min(path$lambda[path$lambda > 0], 2) / 2))
  panels <- in_order(c("Relevance per sd (square root)", "Held-out RMSE"))
  lines <- data.frame(
    lambda = rep(lambda, each = length(terms)), value = sqrt(as.vector(standard[ranked, ])),
    term = rep(terms, length(lambda)), panel = rep(panels[1], length(standard))
  )
  lines$colour <- factor(ifelse(lines$term %in% named, lines$term, "(others)"), c(named, "(others)"))
  colours <- setNames(c(plot_colours[seq_along(named)], "grey70"), levels(lines$colour))
  scores <- data.frame(lambda = lambda, value = path$score, panel = panels[2])
  ticks <- as.vector(outer(if (diff(range(lambda)) > 2) 1 else c(1, 2, 5), 10^(-6:15)))
  traces <- list(
    ggplot2::geom_line(ggplot2::aes(group = .data$term, colour = .data$colour), lines),
    ggplot2::geom_line(data = scores)
  )
  ggplot2::ggplot(mapping = ggplot2::aes(.data$lambda, .data$value)) +
    ggplot2::geom_vline(xintercept = lambda[chosen], linetype = "dashed") +
    traces[length(lambda) > 1] +
    ggplot2::geom_point(ggplot2::aes(colour = .data$colour), lines, size = 1) +
    ggplot2::geom_point(data = scores, size = 1) +
    ggplot2::facet_grid(panel ~ ., scales = "free_y", switch = "y") +
    ggplot2::scale_x_reverse(breaks = log10(ticks), labels = vapply(ticks, big, "")) +
    # ggplot2 warns of a manual scale that colours nothing.
    (if (length(terms) > 0) ggplot2::scale_colour_manual(values = colours)) +
    ggplot2::labs(x = "Penalty lambda (dashed: the chosen model)", y = NULL, colour = NULL) +
    plot_theme() +
    ggplot2::theme(strip.placement = "outside")
}

plot_diagnostics <- function(fit) {
  rows <- unique(round(seq(1, nobs(fit), length.out = min(nobs(fit), 5000))))
  found <- krige_left_out(fit, rows)
  errors <- (fit$y[rows] - found$mean) / predictive_sd(fit, found)
  panels <- in_order(
    c(
      "Response against\nprediction", "Standardised error\nagainst prediction",
      "Standardised error\nagainst normal quantile"
    )
  )
  points <- data.frame(
    x = c(found$mean, found$mean, qnorm(ppoints(length(rows)))), y = c(fit$y[rows], errors, sort(errors)),
    panel = rep(panels, each = length(rows))
  )
  ggplot2::ggplot(points, ggplot2::aes(.data$x, .data$y)) +
    ggplot2::geom_point(colour = plot_colours[1], size = 0.8, alpha = if (length(rows) > 500) 0.3 else 0.7) +
    ggplot2::geom_abline(
      ggplot2::aes(intercept = 0, slope = .data$slope), data.frame(panel = panels, slope = c(1, 0, 1))
    ) +
    ggplot2::facet_wrap(~panel, scales = "free") +
    ggplot2::labs(x = NULL, y = NULL, title = paste("Leave-one-out predictions of", shortened(fit$response, 40))) +
    plot_theme() +
    ggplot2::theme(aspect.ratio = 1)
}
