# The plot of a selection path. Three panels show the relevances, the number of covariates selected and the score at
# each step of the path. The x axis is log10 of the penalty, reversed so that the path runs from left to right.

# Draws the `path`, with a dashed line at the step numbered `chosen`. `terms` holds the column numbers of the covariates
# to draw; NULL draws all that enter the path.
plot_path <- function(path, chosen, terms = NULL) {
  # A penalty of zero is drawn at half the least positive penalty, or at 1 if that is less.
  log_lambda <- log10(pmax(path$lambda, min(path$lambda[path$lambda > 0], 2) / 2))
  lines <- path_lines(path, log_lambda, chosen, terms)
  is_held_out <- !identical(path$method$holdout %||% path$method$control$holdout %||% 0, 0) ||
    path$method$control$preset == "paper"
  score <- paste0(
    if (is_held_out) "Held-out" else "Leave-one-out", "\n", family_rules(path$training)$path_score
  )
  panels <- in_order(c("Relevance per sd\n(square root)", "Covariates\nselected", score))
  lines$panel <- rep(panels[1], nrow(lines))
  counts <- colSums(path$relevance > 0)
  kernels <- in_order(ifelse(counts > 0, sub("_scaledim", "", path$covfun_name), "none"))
  steps <- data.frame(
    lambda = log_lambda, value = c(counts, path$score), panel = rep(panels[2:3], each = length(log_lambda)),
    kernel = kernels
  )
  colours <- setNames(c(plot_colours[seq_len(nlevels(lines$colour) - 1)], "grey70"), levels(lines$colour))
  ticks <- penalty_axis_ticks(diff(range(log_lambda)))
  # A path of one step has only points.
  traces <- if (length(log_lambda) > 1) {
    list(
      ggplot2::geom_line(ggplot2::aes(group = .data$term, colour = .data$colour), lines),
      ggplot2::geom_line(data = steps)
    )
  }
  ggplot2::ggplot(mapping = ggplot2::aes(.data$lambda, .data$value)) +
    ggplot2::geom_vline(xintercept = log_lambda[chosen], linetype = "dashed") +
    traces +
    ggplot2::geom_point(ggplot2::aes(colour = .data$colour), lines, size = 1) +
    ggplot2::geom_point(ggplot2::aes(shape = .data$kernel), steps, size = 1.6) +
    ggplot2::facet_grid(panel ~ ., scales = "free_y", switch = "y") +
    ggplot2::scale_y_continuous(labels = plain_numbers) +
    ggplot2::scale_x_reverse(
      breaks = log10(ticks), labels = vapply(ticks, format, "", big.mark = ",", scientific = 3)
    ) +
    # ggplot2 warns of a manual scale that colours nothing.
    (if (nrow(lines) > 0) ggplot2::scale_colour_manual(values = colours)) +
    ggplot2::labs(
      x = "Penalty lambda (dashed: the chosen model)", y = NULL, colour = NULL, shape = "Kernel in\nthe search",
      caption = if (chosen == path$best) why_chosen(path)
    ) +
    plot_theme()
}

# Returns the penalties at which the x axis may have ticks, given the number of `decades` that it spans. They are powers
# of ten, thinned to about four on the axis, with their multiples by 2 and 5 if it spans at most two decades.
penalty_axis_ticks <- function(decades) {
  multiples <- if (decades > 2) 1 else c(1, 2, 5)
  powers <- 10^seq(-6, 15, by = ceiling(decades / 4 + 1e-9))
  as.vector(outer(multiples, powers))
}

# Returns the data frame of the top panel, with a row for each covariate and step. `lambda` is the step's entry of
# `log_lambda`, and `value` is the square root of the relevance per standard deviation. The covariates that are most
# relevant at the step `chosen` each have a `colour` of their own, and the rest share the level "(others)".
path_lines <- function(path, log_lambda, chosen, terms) {
  description <- path$training$description
  spread <- function(values, coding) if (is_factor_coding(coding)) 1 else sd(values, na.rm = TRUE)
  spreads <- unlist(Map(spread, column_list(path$training$table), description$codings))
  standardised <- path$relevance[description$columns, , drop = FALSE] * spreads
  ranked <- order(-standardised[, chosen], -rowSums(standardised))
  if (!is.null(terms)) ranked <- intersect(ranked, match(terms, description$columns))
  labels <- shortened(column_names(description$names, description$columns)[ranked], 24)
  coloured <- utils::head(labels, length(plot_colours))
  lines <- data.frame(
    lambda = rep(log_lambda, each = length(labels)), value = sqrt(as.vector(standardised[ranked, ])),
    term = rep(labels, length(log_lambda))
  )
  lines$colour <- factor(ifelse(lines$term %in% coloured, lines$term, "(others)"), c(coloured, "(others)"))
  lines
}
