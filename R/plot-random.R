# The random effects of each term, in order, with their intervals.

plot_random <- function(fit) {
  effects <- as.data.frame(ranef(fit))
  titles <- paste(effects$term, "by", effects$grpvar)
  of_panel <- function(own) {
    own <- own[order(own$condval), ]
    own$rank <- seq_len(nrow(own))
    own[unique(round(seq(1, nrow(own), length.out = min(nrow(own), 300)))), ]
  }
  effects$term <- factor(titles, unique(titles), shortened(unique(titles), 40))
  panels <- lapply(split(effects, effects$term), of_panel)
  axis <- function(own) if (nrow(own) <= 40) category_axis(ggplot2::scale_x_continuous, own$grp)
  shown <- do.call(rbind, panels)
  ggplot2::ggplot(shown, ggplot2::aes(.data$rank, .data$condval)) +
    ggplot2::geom_hline(yintercept = 0, linetype = "dashed") +
    ggplot2::geom_linerange(
      ggplot2::aes(ymin = .data$condval - 1.96 * .data$condsd, ymax = .data$condval + 1.96 * .data$condsd),
      colour = plot_colours[6]
    ) +
    ggplot2::geom_point(colour = plot_colours[1], size = 0.9) +
    facet_with_axes(lapply(panels, axis), "free") +
    ggplot2::labs(
      x = "Levels, in order of their effect", y = paste("Effect on", link_title(fit)),
      caption = paste0("95% intervals", if (nrow(shown) < nrow(effects)) "; at most 300 levels of each are drawn")
    ) +
    plot_theme()
}
