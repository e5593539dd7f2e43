# plot(fit, type = "random"): a caterpillar plot of the random effects. Each coefficient of each grouping has a panel,
# in which the groups are sorted by their conditional mean (`condval`) and drawn with 95% intervals.

plot_random <- function(fit) {
  effects <- as.data.frame(ranef(fit))
  titles <- paste(effects$term, "by", effects$grpvar)
  # Sorts one panel's effects, and keeps at most 300 of them, evenly spaced in rank.
  sorted_and_thinned <- function(panel) {
    panel <- panel[order(panel$condval), ]
    panel$rank <- seq_len(nrow(panel))
    panel[unique(round(seq(1, nrow(panel), length.out = min(nrow(panel), 300)))), ]
  }
  effects$term <- factor(titles, unique(titles), shortened(unique(titles), 40))
  panels <- lapply(split(effects, effects$term), sorted_and_thinned)
  # Up to 40 groups are named on the axis. With more, the axis shows their ranks.
  axis <- function(panel) if (nrow(panel) <= 40) category_axis(ggplot2::scale_x_continuous, panel$grp)
  shown <- do.call(rbind, panels)
  ggplot2::ggplot(shown, ggplot2::aes(.data$rank, .data$condval)) +
    ggplot2::geom_hline(yintercept = 0, linetype = "dashed") +
    ggplot2::geom_linerange(
      ggplot2::aes(ymin = .data$condval - 1.96 * .data$condsd, ymax = .data$condval + 1.96 * .data$condsd),
      colour = plot_colours[6]
    ) +
    ggplot2::geom_point(colour = plot_colours[1], size = 0.9) +
    facet_with_axes(lapply(panels, axis), scales = "free") +
    ggplot2::labs(
      x = "Levels, in order of their effect", y = paste("Effect on", link_title(fit)),
      caption = paste0("95% intervals", if (nrow(shown) < nrow(effects)) "; at most 300 levels of each are drawn")
    ) +
    plot_theme()
}
