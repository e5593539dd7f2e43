# The relevances, the number selected and the score along a path.

plot_path <- function(path, chosen, terms = NULL) {
  lines <- path_lines(path, chosen, terms)
  lambda <- attr(lines, "lambda")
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
    lambda = lambda, value = c(counts, path$score), panel = rep(panels[2:3], each = length(lambda)), kernel = kernels
  )
  colours <- setNames(c(plot_colours[seq_len(nlevels(lines$colour) - 1)], "grey70"), levels(lines$colour))
  ticks <- as.vector(
    outer(if (diff(range(lambda)) > 2) 1 else c(1, 2, 5), 10^seq(-6, 15, ceiling(diff(range(lambda)) / 4 + 1e-9)))
  )
  traces <- list(
    ggplot2::geom_line(ggplot2::aes(group = .data$term, colour = .data$colour), lines), ggplot2::geom_line(data = steps)
  )
  ggplot2::ggplot(mapping = ggplot2::aes(.data$lambda, .data$value)) +
    ggplot2::geom_vline(xintercept = lambda[chosen], linetype = "dashed") +
    traces[length(lambda) > 1] +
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

# A row for each covariate and step. The first few covariates, or the `terms`, have a colour of their own.
path_lines <- function(path, chosen, terms) {
  described <- path$training$description
  spread <- function(values, coding) if (is_factor_coding(coding)) 1 else sd(values, na.rm = TRUE)
  standard <- path$relevance[described$columns, , drop = FALSE] *
    unlist(Map(spread, column_list(path$training$table), described$codings))
  ranked <- order(-standard[, chosen], -rowSums(standard))
  if (!is.null(terms)) ranked <- intersect(ranked, match(terms, described$columns))
  labels <- shortened(column_names(described$names, described$columns)[ranked], 24)
  named <- utils::head(labels, length(plot_colours))
  # A penalty of zero is drawn one halving past the last positive one.
  lambda <- log10(pmax(path$lambda, min(path$lambda[path$lambda > 0], 2) / 2))
  lines <- data.frame(
    lambda = rep(lambda, each = length(labels)), value = sqrt(as.vector(standard[ranked, ])),
    term = rep(labels, length(lambda))
  )
  lines$colour <- factor(ifelse(lines$term %in% named, lines$term, "(others)"), c(named, "(others)"))
  structure(lines, lambda = lambda)
}
