# How predictions of left-out rows compare with their responses. Panels share the title of the y axis, and
# their strips are the titles of their x axes.

plot_diagnostics <- function(fit) {
  rows <- sort(union(checked_rows(fit), fit$outliers$row))
  title <- paste("Leave-one-out predictions of", shortened(fit$response, 40))
  family_rules(fit)$diagnostics(fit, rows, forecast_left_out(fit, rows), title)
}

checked_rows <- function(fit) probed(nobs(fit), if (fit$m_pred > 120 && !predicts_exactly(fit)) 2000 else 5000)

plot_class_diagnostics <- function(fit, rows, found, title) {
  chances <- estimates(fit, found)$mean
  plot_classes(fit$y[rows], chances, fit$family$levels, title, fit$weights[rows], class_scores(fit, rows, found))
}

plot_errors <- function(fit, rows, found, title) {
  mu <- estimates(fit, found)$mean
  errors <- normal_scores(fit, found, observed_at(fit, rows))
  # Among the rows of one point, left-out predictions differ only by the response that was left out. So rows are ranked
  # by a prediction that is moved within its own error.
  ranked <- data.frame(
    mu = drop(mu), score = errors, key = found$mean[, 1] + sqrt(2 * found$variance[, 1]) * sin(seq_along(rows) * 1e4),
    count = (if (family_rules(fit)$weights_count_rows(fit)) fit$weights[rows]) %||% 1
  )[rows %in% checked_rows(fit), ]
  panels <- in_order(c("Prediction", "Normal quantile"))
  points <- data.frame(
    x = c(mu, qnorm(ppoints(length(rows)))[rank(errors, ties.method = "first")]), y = errors,
    panel = rep(panels, each = length(rows)), is_discounted = rows %in% fit$outliers$row
  )
  discounted <- points[points$is_discounted, ]
  usual <- points[!points$is_discounted, ]
  # A discounted row would set the scale, so it is drawn just beyond the others.
  discounted$y <- ifelse(discounted$y > 0, max(usual$y) + 1, min(usual$y) - 1)
  ggplot2::ggplot(usual, ggplot2::aes(.data$x, .data$y)) +
    dots(length(rows)) +
    ggplot2::geom_point(data = discounted, colour = plot_colours[2], shape = 4) +
    ggplot2::geom_abline(ggplot2::aes(intercept = 0, slope = .data$slope), data.frame(panel = panels, slope = 0:1)) +
    quantile_layers(ranked, panels[1]) +
    titled_panels(family_rules(fit)$error_title, title) +
    ggplot2::labs(caption = paste(
      c(quantile_caption(ranked), if (nrow(discounted)) "Crosses: discounted rows, which lie farther out"),
      collapse = "\n"
    ))
}

# The quantiles that so many rows can check: those with five rows or more beyond them.
checked_shares <- function(count) Filter(function(p) count * min(p, 1 - p) >= 5 - 1e-8, c(0.1, 0.5, 0.9, 0.99))

# The quantiles of the `rows`' normal scores, in parts of the predictions. They follow their dashed lines if the fit's
# quantiles hold.
quantile_layers <- function(rows, panel) {
  count <- min(nrow(rows) %/% 100, 5)
  if (count < 2) return(NULL)
  p <- checked_shares(nrow(rows) / count)
  of_part <- function(part) {
    part <- part[order(part$score), ]
    places <- findInterval(p, cumsum(part$count) / sum(part$count)) + 1
    data.frame(x = stats::median(part$mu), y = part$score[places], p, panel)
  }
  parts <- split(rows, ceiling(count * rank(rows$key, ties.method = "first") / nrow(rows)))
  list(
    ggplot2::geom_hline(ggplot2::aes(yintercept = qnorm(.data$p)), data.frame(p, panel), linetype = "dashed"),
    ggplot2::geom_line(ggplot2::aes(group = .data$p), do.call(rbind, lapply(parts, of_part)), colour = plot_colours[2])
  )
}

quantile_caption <- function(rows) {
  p <- checked_shares(nrow(rows))
  if (length(p) == 0) return(NULL)
  below <- colSums(rows$count * outer(rows$score, qnorm(p), "<=")) / sum(rows$count)
  paste0("Rows under their ", toString(paste0(100 * p, "%")), " quantile: ", toString(sprintf("%.1f%%", 100 * below)))
}

dots <- function(count) ggplot2::geom_point(colour = plot_colours[1], size = 0.8, alpha = if (count > 500) 0.3 else 0.7)

titled_panels <- function(y, title) {
  list(
    ggplot2::facet_wrap(~panel, scales = "free_x", strip.position = "bottom"),
    ggplot2::labs(x = NULL, y = y, title = title),
    ggplot2::scale_x_continuous(labels = plain_numbers), ggplot2::scale_y_continuous(labels = plain_numbers),
    plot_theme(), ggplot2::theme(aspect.ratio = 1)
  )
}

# Calibration and ROC, of the second of two classes or of each of more against the rest.
plot_classes <- function(y, chances, levels, title, weights = NULL, scores = NULL) {
  panels <- in_order(c(
    "Calibration: observed share\nagainst predicted probability", "ROC: true against\nfalse positive rate"
  ))
  weights <- weights %||% rep(1, length(y))
  curves_of <- function(k) {
    observed <- if (ncol(chances) == 1) y else y == k
    ranked <- order(-chances[, k])
    # Half by rank and half by value, so that both the crowded ends and the middle have points.
    bins <- floor(min(10, length(y) / 20 + 1) * (rank(chances[, k]) / (length(y) + 1) + chances[, k]) / 2)
    ends <- !duplicated(chances[ranked, k], fromLast = TRUE)
    rate <- function(values) c(0, cumsum((weights * values)[ranked])[ends] / max(sum(weights * values), 1e-300))
    by_bin <- function(values) rowsum(weights * values, bins) / rowsum(weights, bins)
    x <- list(by_bin(chances[, k]), rate(1 - observed))
    data.frame(
      x = unlist(x), y = c(by_bin(observed), rate(observed)), panel = rep(panels, lengths(x)),
      class = factor(levels[k + (ncol(chances) == 1)], levels)
    )
  }
  curves <- do.call(rbind, lapply(seq_len(ncol(chances)), curves_of))
  ggplot2::ggplot(curves, ggplot2::aes(.data$x, .data$y, colour = .data$class)) +
    ggplot2::geom_abline(linetype = "dashed", colour = "grey50") +
    ggplot2::geom_path() +
    ggplot2::geom_point(data = curves[curves$panel == panels[1], ]) +
    class_colours(levels) +
    (if (ncol(chances) == 1) ggplot2::guides(colour = "none")) +
    ggplot2::expand_limits(x = 0:1, y = 0:1) +
    titled_panels(NULL, title) +
    ggplot2::labs(caption = toString(paste(
      c(accuracy = "Accuracy", auc = "area under the ROC curve")[names(scores)], sprintf("%.3f", scores)
    )))
}

#' @rdname vgpr_cv
#' @param object A `vgpr_cv`.
#' @export
autoplot.vgpr_cv <- function(object, ...) {
  check_no_dots(...)
  if (is.null(object$y)) {
    abort("This result was saved without its responses, so it cannot be drawn. Run vgpr_cv() again.")
  }
  # Only a result of release 0.3.0 has censored times and no `times`.
  if (is.null(object$times)) object <- with_known_events(object)
  rows <- which(complete.cases(object$predictions))
  rows <- rows[probed(length(rows), 5000)]
  predictions <- as.matrix(object$predictions)[rows, , drop = FALSE]
  title <- paste("Cross-validated predictions of", shortened(object$response, 40))
  if (family_rules(object)$has_classes) {
    y <- object$y[rows]
    scores <- c(accuracy = object$accuracy, auc = mean_roc_area(y, predictions))
    return(plot_classes(y, predictions, object$family$levels, title, scores = scores))
  }
  points <- data.frame(x = predictions[, 1], y = object$y[rows], panel = "Prediction")
  # A censored time is missed only if all that it could be lies outside.
  ends <- object$span[rows, -1, drop = FALSE] %||% cbind(points$y, points$y)
  is_missed <- ends[, 2] < object$intervals[rows, 1] | ends[, 1] > object$intervals[rows, 2]
  is_censored <- ends[, 1] < ends[, 2]
  points$shape <- ifelse(ends[, 2] == Inf, 2, ifelse(ends[, 1] == -Inf, 6, 0))
  ggplot2::ggplot(points[!is_missed & !is_censored, ], ggplot2::aes(.data$x, .data$y)) +
    (if (any(is_censored)) censored_marks(points[is_censored, ], is_missed[is_censored])) +
    dots(length(rows)) +
    ggplot2::geom_point(data = points[is_missed & !is_censored, ], colour = plot_colours[2], size = 0.9) +
    ggplot2::geom_abline() +
    titled_panels(family_rules(object)$observed_title, title) +
    ggplot2::labs(caption = paste0(
      if (any(is_censored)) "Dots: events. Open marks: censored; a triangle points to where the time lies.\n",
      "Orange: outside its ", 100 * object$level, "% prediction interval"
    ))
}

censored_marks <- function(points, is_missed) {
  colours <- ifelse(is_missed, plot_colours[2], "grey55")
  ggplot2::geom_point(data = points, shape = points$shape, colour = colours, size = 1)
}

#' @rdname vgpr_cv
#' @export
plot.vgpr_cv <- function(x, ...) plot.vgpr_fit(x, ...)
