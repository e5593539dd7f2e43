# plot(fit, type = "terms"): how much each term contributes to the linear predictor. The contributions are the Shapley
# values of predict-terms.R. One row is drawn as a waterfall chart, and many rows as a strip of dots for each term.

# Draws the contributions in at most 400 rows of `newdata`, or of the training rows if that is NULL.
plot_terms <- function(fit, newdata) {
  rows <- if (is.null(newdata)) training_rows(fit) else new_rows(fit, newdata, list(keeps_gaps = TRUE))
  if (nrow(rows$table) == 0) abort("`newdata` has no row that can be predicted. Give at least one.")
  rows <- some_rows(rows, spaced_rows(nrow(rows$table), 400))
  link <- link_means(fit, forecast(fit, rows))
  shapley <- contributions(fit, rows, link)
  if (nrow(link) > 1) return(plot_many_terms(fit, shapley, rows$table))
  # Of several classes, the waterfall explains the likeliest.
  class <- which.max(link)
  labels <- colnames(shapley)
  for (j in seq_along(fit$selected)) {
    labels[j] <- paste(
      shortened(labels[j], 24), "=", shortened(value_labels(rows$table[, j], fit$description$codings[[j]]))
    )
  }
  title <- if (ncol(link) > 1) paste("the score of the likeliest class,", fit$family$levels[class]) else link_title(fit)
  plot_waterfall(setNames(shapley[1, , class], labels), attr(shapley, "constant")[class], title)
}

# Draws the named contributions `parts` as bars that lead from `constant`, the average prediction, to the row's own.
# `title` names the linear predictor. If there are too many parts, the smallest are summed into one bar.
plot_waterfall <- function(parts, constant, title) {
  parts <- parts[order(-abs(parts))]
  if (length(parts) > most_panels) {
    small <- parts[-seq_len(most_panels - 1)]
    parts <- c(parts[seq_len(most_panels - 1)], setNames(sum(small), paste(length(small), "others")))
  }
  # The bars run from the average at the bottom to the prediction at the top, where the largest part is.
  parts <- rev(parts)
  ends <- constant + cumsum(c(0, parts))
  bars <- data.frame(place = seq_along(parts), from = ends[-length(ends)], to = ends[-1], is_up = parts > 0)
  bars$label <- paste0(" ", ifelse(parts > 0, "+", ""), plain_numbers(signif(parts, 2), singly = TRUE))
  shown <- plain_numbers(signif(ends[c(1, length(ends))], 4), singly = TRUE)
  ggplot2::ggplot(bars, ggplot2::aes(pmax(.data$from, .data$to), .data$place)) +
    ggplot2::geom_vline(xintercept = ends[c(1, length(ends))], linetype = c("dashed", "solid"), colour = "grey40") +
    ggplot2::geom_rect(ggplot2::aes(
      xmin = .data$from, xmax = .data$to, ymin = .data$place - 0.35, ymax = .data$place + 0.35, fill = .data$is_up
    )) +
    ggplot2::geom_text(ggplot2::aes(label = .data$label), hjust = 0, size = 3) +
    ggplot2::scale_fill_manual(values = c(`FALSE` = plot_colours[1], `TRUE` = plot_colours[2]), guide = "none") +
    ggplot2::scale_x_continuous(labels = plain_numbers, expand = ggplot2::expansion(c(0.05, 0.15))) +
    ggplot2::scale_y_continuous(breaks = bars$place, labels = names(parts)) +
    ggplot2::labs(
      x = paste("Prediction of", title), y = NULL,
      caption = paste0("From the average, ", shown[1], " (dashed), to this row's prediction, ", shown[2], " (solid)")
    ) +
    plot_theme()
}

# Draws a dot for each row and each of the terms with the largest mean absolute contribution. `shapley` is the array of
# rows, terms and classes from contributions(), whose first terms are the selected covariates. `table` has their values,
# whose ranks colour the dots. Unordered factors and all other terms are grey.
plot_many_terms <- function(fit, shapley, table) {
  shown <- utils::head(order(-apply(abs(shapley), 2, mean)), most_panels)
  is_by_class <- dim(shapley)[3] > 1
  ranks <- function(j) {
    is_ordered <- j <= ncol(table) && !is_factor_coding(fit$description$codings[[j]])
    if (!is_ordered) return(rep(NA_real_, nrow(table)))
    (rank(table[, j], na.last = "keep") - 0.5) / sum(!is.na(table[, j]))
  }
  points <- data.frame(
    value = as.vector(shapley[, shown, ]), rank = unlist(lapply(shown, ranks)),
    place = rep(rev(seq_along(shown)), each = nrow(shapley)) + 0.3 * fixed_jitter(nrow(shapley)),
    class = rep(in_order(if (is_by_class) fit$family$levels else ""), each = nrow(shapley) * length(shown))
  )
  ggplot2::ggplot(points, ggplot2::aes(.data$value, .data$place, colour = .data$rank)) +
    ggplot2::geom_vline(xintercept = 0, colour = "grey40") +
    ggplot2::geom_point(size = 0.8, alpha = 0.8) +
    (if (is_by_class) ggplot2::facet_wrap(~class)) +
    ggplot2::scale_x_continuous(labels = plain_numbers) +
    ggplot2::scale_y_continuous(breaks = rev(seq_along(shown)), labels = shortened(colnames(shapley)[shown], 34)) +
    ggplot2::scale_colour_viridis_c(
      "Covariate's\nvalue", limits = 0:1, breaks = 0:1, labels = c("low", "high"), na.value = "grey60", end = 0.9
    ) +
    ggplot2::labs(
      x = paste("Contribution to", link_title(fit)), y = NULL, caption = "A dot is a row; grey ones have no order"
    ) +
    plot_theme()
}
