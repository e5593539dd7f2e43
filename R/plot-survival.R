# Survival curves by a covariate, and their calibration against Kaplan and Meier's.

plotted_times <- function(fit) {
  ends <- quantile(fit$y, c(0, 0.98), names = FALSE)
  seq(if (fit$family$is_log) 0 else ends[1], ends[2], length.out = 80)
}

mean_survival <- function(fit, found, times) {
  colMeans(estimates(fit, found, list(type = "survival", times = times))$mean)
}

survival_axes <- function(fit, legend, caption) {
  list(
    ggplot2::scale_colour_manual(values = plot_colours, name = legend), ggplot2::expand_limits(y = 0:1),
    ggplot2::scale_x_continuous(labels = plain_numbers),
    ggplot2::labs(x = "Time", y = "Probability of no event yet", caption = caption), plot_theme()
  )
}

plot_survival <- function(fit, terms) {
  if (!is_span(fit$span)) abort("`type = \"survival\"` needs a fit of a `Surv` response. Use \"effects\".")
  if (length(terms) > 1) abort("`terms` must name one chosen covariate for survival curves, not ", length(terms), ".")
  j <- term_places(fit, terms)[1]
  rows <- population_rows(fit)
  coding <- fit$description$codings[[j]]
  values <- if (has_categories(coding)) {
    commonest(rows$table[, j], length(plot_colours))
  } else {
    unique(quantile(rows$table[, j], c(0.05, 0.25, 0.5, 0.75, 0.95), na.rm = TRUE, names = FALSE, type = 1))
  }
  times <- plotted_times(fit)
  at <- probed(length(fit$y), 200)
  alive <- vapply(
    values, function(value) mean_survival(fit, forecast(fit, with_values(rows, at, j, value)), times), times
  )
  labels <- in_order(shortened(value_labels(values, coding)))
  curves <- data.frame(time = times, alive = as.vector(alive), value = rep(labels, each = length(times)))
  ggplot2::ggplot(curves, ggplot2::aes(.data$time, .data$alive, colour = .data$value)) +
    ggplot2::geom_line() +
    survival_axes(fit, shortened(covariate_labels(fit)[[j]]), "Averaged over the rows")
}

# For groups of the left-out `rows`, by their risk.
plot_time_calibration <- function(fit, rows, found, title) {
  times <- plotted_times(fit)
  count <- if (length(fit$selected) + ncol(fit$X) > 1 || !is.null(fit$refined$others)) {
    2 + 2 * (length(rows) >= 200)
  } else {
    1
  }
  labels <- list("all", c("low", "high"), NULL, c("lowest", "low", "high", "highest"))[[count]]
  groups <- factor(labels[ceiling(count * rank(found$mean, ties.method = "first") / length(rows))], labels)
  of_group <- function(own, label) {
    span <- fit$span[rows[own], , drop = FALSE]
    seen <- kaplan_meier(fit$y[rows[own]], is.finite(span[, "upper"]), span[, "entry"], fit$weights[rows[own]] %||% 1)
    observed <- replace(seen(times), times > max(fit$y[rows[own]]), NA)
    alive <- mean_survival(fit, forecast_at(found, own), times)
    data.frame(time = times, alive = alive, seen = observed, group = factor(label, labels))
  }
  curves <- do.call(rbind, Map(of_group, split(seq_along(rows), groups), labels))
  ggplot2::ggplot(curves, ggplot2::aes(.data$time, .data$alive, colour = .data$group)) +
    ggplot2::geom_line() +
    ggplot2::geom_step(ggplot2::aes(y = .data$seen), na.rm = TRUE, alpha = 0.6) +
    survival_axes(fit, "Predicted risk", "Smooth: predicted. Steps: observed (Kaplan-Meier)") +
    ggplot2::labs(title = title)
}
