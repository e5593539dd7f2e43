# Each chosen covariate's effect, with the others held at typical values.

plot_effects <- function(fit) {
  table <- covariate_table(fit)
  many <- nrow(table) > 12
  curves <- effect_curves(fit, match(table$column, fit$selected), shortened(table$term, if (many) 18 else 28))
  discrete <- !is.na(curves$level)
  ggplot2::ggplot(mapping = ggplot2::aes(.data$x, .data$fit, ymin = .data$lwr, ymax = .data$upr)) +
    ggplot2::geom_ribbon(data = curves[!discrete, ], fill = plot_colours[1], alpha = 0.25) +
    ggplot2::geom_line(data = curves[!discrete, ], colour = plot_colours[1]) +
    ggplot2::geom_pointrange(data = curves[discrete, ], colour = plot_colours[1], size = 0.2) +
    ggplot2::facet_wrap(~term, scales = "free_x") +
    effect_axis(curves, if (many) 3 else 4) +
    ggplot2::labs(
      x = NULL, y = shortened(fit$response, 40), caption = "Others at their median or commonest level; 95% bands"
    ) +
    plot_theme() +
    ggplot2::theme(
      text = ggplot2::element_text(size = if (many) 8 else 11),
      axis.text.x = if (any(discrete)) ggplot2::element_text(angle = 45, hjust = 1) else ggplot2::element_text()
    )
}

# Panel j spans x from 2j to 2j + 1, so that one scale can label numbers, dates and levels alike.
effect_curves <- function(fit, ranked, labels) {
  codings <- fit$description$codings
  values <- chosen_values(fit)
  typical <- Map(function(x, coding) {
    if (is_factor_coding(coding)) which.max(tabulate(x)) else quantile(x, 0.5, type = 1, names = FALSE)
  }, values, codings)
  curves <- lapply(seq_along(ranked), function(panel) {
    j <- ranked[panel]
    grid <- effect_grid(values[[j]], codings[[j]])
    columns <- lapply(typical, rep, length(grid$at))
    columns[[j]] <- grid$at
    found <- krige(fit, coordinates(columns, codings, length(grid$at)), average_design(fit, length(grid$at)))
    ends <- range(grid$at) + if (grid$discrete) c(-0.25, 0.25) * max(diff(grid$at), 1e-9) else 0
    shown <- format(decode(grid$at, codings[[j]]), trim = TRUE, justify = "none")
    data.frame(
      term = labels[panel], panel = panel, x = 2 * panel + (grid$at - ends[1]) / diff(ends), value = grid$at,
      level = if (grid$discrete) shortened(shown, 12) else NA,
      interval_bounds(fit, found, "confidence", 0.95)
    )
  })
  curves <- do.call(rbind, curves)
  curves$term <- in_order(curves$term)
  structure(curves, codings = codings[ranked])
}

effect_grid <- function(values, coding) {
  distinct <- unique(values)
  if (!is.null(coding$levels) || length(distinct) <= 5) return(list(at = sort(distinct), discrete = TRUE))
  ends <- quantile(values, c(0.01, 0.99), names = FALSE)
  if (ends[1] == ends[2]) ends <- range(values)
  list(at = seq(ends[1], ends[2], length.out = 60), discrete = FALSE)
}

effect_axis <- function(curves, count) {
  ticks <- do.call(rbind, Map(function(curve, coding) {
    if (!anyNA(curve$level)) return(data.frame(x = curve$x, label = curve$level))
    at <- pretty(decode(curve$value, coding), count)
    x <- approx(curve$value, curve$x, as.double(at))$y
    data.frame(x = x, label = format(at, trim = TRUE))[!is.na(x), ]
  }, split(curves, curves$panel), attr(curves, "codings")))
  ggplot2::scale_x_continuous(breaks = ticks$x, labels = ticks$label, guide = ggplot2::guide_axis(check.overlap = TRUE))
}
