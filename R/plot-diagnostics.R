# plot(fit, type = "diagnostics") and the plot of a vgpr_cv: how the predictions of left-out rows compare with their
# responses. Numbers get plots of their residuals, and classes get calibration and ROC curves. times-plot.R has the
# diagnostics of censored times.
#
# A family's rule `diagnostics` is called with the `fit`, the numbers of some training `rows`, their leave-one-out
# forecast `found` (see predict-forecast.R), and the plot's `title`.

# Draws the family's diagnostics for a sample of the training rows, together with all the outliers.
plot_diagnostics <- function(fit) {
  rows <- sort(union(checked_rows(fit), fit$outliers$row))
  title <- paste("Leave-one-out predictions of", shortened(fit$response, 40))
  family_rules(fit)$diagnostics(fit, rows, forecast_left_out(fit, rows), title)
}

# Returns the numbers of the evenly spaced rows to check. They are fewer if each is predicted from many neighbours.
checked_rows <- function(fit) spaced_rows(nobs(fit), if (fit$m_pred > 120 && !predicts_exactly(fit)) 2000 else 5000)

# This is the rule `diagnostics` of classes.
plot_class_diagnostics <- function(fit, rows, found, title) {
  chances <- estimates(fit, found)$mean
  plot_classes(fit$y[rows], chances, fit$family$levels, title, fit$weights[rows], class_scores(fit, rows, found))
}

# This is the rule `diagnostics` of numbers. It draws the quantile residuals, which are standard normal if the fit is
# right, against the prediction and in a normal Q-Q plot. Outliers that the fit discounted are crosses.
plot_errors <- function(fit, rows, found, title) {
  mu <- estimates(fit, found)$mean
  errors <- normal_scores(fit, found, observed_at(fit, rows))
  ranked <- residuals_for_quantiles(fit, rows, found, mu, errors)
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
    diagnostic_dots(length(rows)) +
    ggplot2::geom_point(data = discounted, colour = plot_colours[2], shape = 4) +
    ggplot2::geom_abline(ggplot2::aes(intercept = 0, slope = .data$slope), data.frame(panel = panels, slope = 0:1)) +
    quantile_layers(ranked, panels[1]) +
    titled_panels(family_rules(fit)$error_title, title) +
    ggplot2::labs(caption = paste(
      c(quantile_caption(ranked), if (nrow(discounted)) "Crosses: discounted rows, which lie farther out"),
      collapse = "\n"
    ))
}

# Returns a data frame from which the residuals' quantiles are estimated. It has each row's prediction `mu`, its
# quantile residual `score`, the `count` of rows that it stands for, and a `key` to sort by. Outliers that are in `rows`
# only to be drawn are left out, since they would bias the quantiles.
residuals_for_quantiles <- function(fit, rows, found, mu, errors) {
  # Among rows with the same covariates, left-out predictions differ only through the response that was left out, so
  # sorting by them would sort by the residual. The key is therefore the linear predictor, jittered by its own error.
  key <- found$mean[, 1] + sqrt(2 * found$variance[, 1]) * fixed_jitter(length(rows))
  count <- (if (family_rules(fit)$weights_count_rows(fit)) fit$weights[rows]) %||% 1
  data.frame(mu = drop(mu), score = errors, key = key, count = count)[rows %in% checked_rows(fit), ]
}

# Returns the levels of the quantiles that `count` rows can check: those with at least five rows beyond them.
checked_shares <- function(count) Filter(function(p) count * min(p, 1 - p) >= 5 - 1e-8, c(0.1, 0.5, 0.9, 0.99))

# Returns the layers that show the residuals' quantiles along the predictions in the `panel`, or NULL below 200 rows.
# `rows` is a result of residuals_for_quantiles(). The rows are cut by their `key` into at most five parts of at least
# 100. If the fit is right, each line through the parts' quantiles follows the dashed line of the normal quantile.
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

# Says what share of the `rows` lies under each predicted quantile, or returns NULL if they are too few. `rows` is a
# result of residuals_for_quantiles().
quantile_caption <- function(rows) {
  p <- checked_shares(nrow(rows))
  if (length(p) == 0) return(NULL)
  below <- colSums(rows$count * outer(rows$score, qnorm(p), "<=")) / sum(rows$count)
  paste0("Rows under their ", toString(paste0(100 * p, "%")), " quantile: ", toString(sprintf("%.1f%%", 100 * below)))
}

# Returns the layer of the ordinary points, which are fainter if their `count` is large.
diagnostic_dots <- function(count) {
  ggplot2::geom_point(colour = plot_colours[1], size = 0.8, alpha = if (count > 500) 0.3 else 0.7)
}

# Returns the layers that put square panels side by side, by the column `panel`. The panels share the title `y` of the y
# axis. Their strips are moved below them, and serve as the titles of their x axes.
titled_panels <- function(y, title) {
  list(
    ggplot2::facet_wrap(~panel, scales = "free_x", strip.position = "bottom"),
    ggplot2::labs(x = NULL, y = y, title = title),
    ggplot2::scale_x_continuous(labels = plain_numbers), ggplot2::scale_y_continuous(labels = plain_numbers),
    plot_theme(), ggplot2::theme(aspect.ratio = 1)
  )
}

# Draws calibration and ROC curves, of the second of two classes or of each of several against the rest. `y` holds the
# coded responses. `chances` is the matrix of predicted probabilities, which has a single column for a binomial
# response. `levels` names the classes, and `scores` holds any `accuracy` and `auc` for the caption.
plot_classes <- function(y, chances, levels, title, weights = NULL, scores = NULL) {
  panels <- in_order(c(
    "Calibration: observed share\nagainst predicted probability", "ROC: true against\nfalse positive rate"
  ))
  weights <- weights %||% rep(1, length(y))
  is_binomial <- ncol(chances) == 1
  curves_of <- function(k) {
    observed <- if (is_binomial) y else y == k
    calibration <- binned_calibration_points(observed, chances[, k], weights)
    roc <- roc_curve_points(observed, chances[, k], weights)
    data.frame(
      x = c(calibration$x, roc$x), y = c(calibration$y, roc$y),
      panel = rep(panels, c(length(calibration$x), length(roc$x))),
      class = factor(levels[if (is_binomial) 2 else k], levels)
    )
  }
  curves <- do.call(rbind, lapply(seq_len(ncol(chances)), curves_of))
  ggplot2::ggplot(curves, ggplot2::aes(.data$x, .data$y, colour = .data$class)) +
    ggplot2::geom_abline(linetype = "dashed", colour = "grey50") +
    ggplot2::geom_path() +
    ggplot2::geom_point(data = curves[curves$panel == panels[1], ]) +
    class_colours(levels) +
    (if (is_binomial) ggplot2::guides(colour = "none")) +
    ggplot2::expand_limits(x = 0:1, y = 0:1) +
    titled_panels(NULL, title) +
    ggplot2::labs(caption = toString(paste(
      c(accuracy = "Accuracy", auc = "area under the ROC curve")[names(scores)], sprintf("%.3f", scores)
    )))
}

# Returns the points of one class's calibration curve: in each of at most ten bins, the mean predicted probability `x`
# and the observed share `y`. `observed` is each row's indicator or proportion of the class, and `chance` its predicted
# probability.
binned_calibration_points <- function(observed, chance, weights) {
  bin_count <- min(10, length(observed) / 20 + 1)
  # The bins are even in the mean of rank and probability, so that both the crowded ends and the middle have points.
  bins <- floor(bin_count * (rank(chance) / (length(observed) + 1) + chance) / 2)
  mean_by_bin <- function(values) rowsum(weights * values, bins) / rowsum(weights, bins)
  list(x = mean_by_bin(chance), y = mean_by_bin(observed))
}

# Returns the points of one class's ROC curve: the false positive rate `x` and the true positive rate `y` as the
# threshold falls past each distinct probability. The arguments are those of binned_calibration_points().
roc_curve_points <- function(observed, chance, weights) {
  ranked <- order(-chance)
  is_last_of_ties <- !duplicated(chance[ranked], fromLast = TRUE)
  rate <- function(values) {
    c(0, cumsum((weights * values)[ranked])[is_last_of_ties] / max(sum(weights * values), 1e-300))
  }
  list(x = rate(1 - observed), y = rate(observed))
}

#' @rdname vgpr_cv
#' @param object A `vgpr_cv`.
#' @export
autoplot.vgpr_cv <- function(object, ...) {
  check_no_dots(...)
  if (is.null(object$y)) {
    abort("This result was saved without its responses, so it cannot be drawn. Run vgpr_cv() again.")
  }
  # A result with censored times but no `times` was saved by release 0.3.0, and its `span` must be converted to the
  # present format. with_known_events() leaves a result without censored times as it is.
  if (is.null(object$times)) object <- with_known_events(object)
  rows <- which(complete.cases(object$predictions))
  rows <- rows[spaced_rows(length(rows), 5000)]
  predictions <- as.matrix(object$predictions)[rows, , drop = FALSE]
  title <- paste("Cross-validated predictions of", shortened(object$response, 40))
  if (family_rules(object)$has_classes) {
    y <- object$y[rows]
    scores <- c(accuracy = object$accuracy, auc = mean_roc_area(y, predictions))
    return(plot_classes(y, predictions, object$family$levels, title, scores = scores))
  }
  points <- data.frame(x = predictions[, 1], y = object$y[rows], panel = "Prediction")
  # `ends` has the least and the greatest value that each response could have, which differ for a censored time. Such a
  # time counts as missed only if its whole span lies outside the prediction interval.
  ends <- object$span[rows, -1, drop = FALSE] %||% cbind(points$y, points$y)
  is_missed <- ends[, 2] < object$intervals[rows, 1] | ends[, 1] > object$intervals[rows, 2]
  is_censored <- ends[, 1] < ends[, 2]
  # The shapes are a triangle that points up (2), one that points down (6), and a square for an interval (0).
  points$shape <- ifelse(ends[, 2] == Inf, 2, ifelse(ends[, 1] == -Inf, 6, 0))
  ggplot2::ggplot(points[!is_missed & !is_censored, ], ggplot2::aes(.data$x, .data$y)) +
    (if (any(is_censored)) censored_marks(points[is_censored, ], is_missed[is_censored])) +
    diagnostic_dots(length(rows)) +
    ggplot2::geom_point(data = points[is_missed & !is_censored, ], colour = plot_colours[2], size = 0.9) +
    ggplot2::geom_abline() +
    titled_panels(family_rules(object)$observed_title, title) +
    ggplot2::labs(caption = paste0(
      if (any(is_censored)) "Dots: events. Open marks: censored; a triangle points to where the time lies.\n",
      "Orange: outside its ", 100 * object$level, "% prediction interval"
    ))
}

# Returns the layer of the censored `points`, each in its own `shape`, and orange where `is_missed` is TRUE.
censored_marks <- function(points, is_missed) {
  colours <- ifelse(is_missed, plot_colours[2], "grey55")
  ggplot2::geom_point(data = points, shape = points$shape, colour = colours, size = 1)
}

#' @rdname vgpr_cv
#' @export
plot.vgpr_cv <- function(x, ...) plot.vgpr_fit(x, ...)
