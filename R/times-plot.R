# Survival curves by a covariate, their calibration against Kaplan and Meier's, and how effects change with time.

# An even grid, with the ends of any periods and the times at which many events are heaped.
plotted_times <- function(fit) {
  ends <- quantile(fit$y, c(0, 0.98), names = FALSE)
  events <- quantile(fit$y[is.finite(fit$span[, "upper"])], seq(0, 1, 0.02), names = FALSE, type = 1)
  more <- c(events, if (has_periods(fit)) follow_ups(fit))
  sort(unique(c(seq(if (fit$family$is_log) 0 else ends[1], ends[2], length.out = 120), more[more < ends[2]])))
}

# From one time to the next, the curve falls as it does among the rows whose stratum is followed then. So the strata of
# successive periods are chained, and the curve ends where the last follow-up does.
mean_survival <- function(fit, found, times, weights = NULL) {
  strata <- found$strata %||% rep(1, nrow(found$mean))
  alive <- (weights %||% 1) * cbind(1, estimates(fit, found, survival_quantity(fit, times))$mean)
  has_begun <- !has_periods(fit) | outer(first_entries(fit)[strata], times, "<") |
    rep(times <= min(fit$y), each = nrow(alive))
  is_followed <- has_begun & outer(follow_ups(fit)[strata], times, ">=")
  falls <- colSums(is_followed * alive[, -1, drop = FALSE]) / colSums(is_followed * alive[, -ncol(alive), drop = FALSE])
  replace(unname(cumprod(replace(falls, is.nan(falls), 1))), colSums(is_followed) == 0, NA)
}

survival_axes <- function(fit, legend, caption) {
  list(
    ggplot2::scale_colour_manual(values = plot_colours, name = legend), ggplot2::expand_limits(y = 0:1),
    ggplot2::scale_x_continuous(labels = plain_numbers),
    ggplot2::labs(x = "Time", y = "Probability of no event yet", caption = caption), plot_theme()
  )
}

# By default the most important covariate, or else the first of `X`, or else the strata; NULL if there is none.
curves_covariate <- function(fit, term, argument) {
  if (length(term) > 1) abort("`", argument, "` must name one covariate for survival curves, not ", length(term), ".")
  has_strata <- length(fit$strata) > 0
  if (has_strata && isTRUE(term %in% c("strata", fit$stratified$name))) return(strata_covariate(fit))
  if (length(term) || length(fit$selected)) return(shown_covariates(fit, term, argument)[[1]])
  c(mean_covariates(fit), list(if (has_strata) strata_covariate(fit)))[[1]]
}

plot_survival <- function(fit, terms, by) {
  if (!is_span(fit$span)) abort("`type = \"survival\"` needs a fit of a `Surv` response. Use \"effects\".")
  if (length(terms) && length(by)) abort("`terms` and `by` both name the covariate of survival curves. Give one.")
  covariate <- curves_covariate(fit, terms %||% by, if (length(by)) "by" else "terms")
  rows <- population_rows(fit)
  at <- probed(length(fit$y), 200)
  times <- plotted_times(fit)
  curve_of <- function(rows) mean_survival(fit, forecast(fit, rows), times, fit$weights[at])
  curves <- if (is.null(covariate)) {
    data.frame(time = times, alive = curve_of(some_rows(rows, at)), value = "all")
  } else {
    seen <- covariate$values()
    values <- if (has_categories(covariate$coding) || length(unique(seen)) <= 5) {
      commonest(seen, length(plot_colours))
    } else {
      unique(quantile(seen, c(0.05, 0.25, 0.5, 0.75, 0.95), na.rm = TRUE, names = FALSE, type = 1))
    }
    alive <- vapply(values, function(value) curve_of(covariate$set(rows, at, value)), times)
    labels <- in_order(shortened(value_labels(values, covariate$coding)))
    data.frame(time = times, alive = as.vector(alive), value = rep(labels, each = length(times)))
  }
  ggplot2::ggplot(curves, ggplot2::aes(.data$time, .data$alive, colour = .data$value)) +
    ggplot2::geom_step(na.rm = TRUE) +
    survival_axes(fit, if (length(covariate)) shortened(covariate$label), "Averaged over the rows")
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
  # Links compare only within a stratum.
  share <- function(links) rank(links, ties.method = "first") / length(links)
  groups <- factor(labels[ceiling(count * ave(drop(found$mean), found$strata %||% (0 * rows), FUN = share))], labels)
  of_group <- function(own, label) {
    span <- fit$span[rows[own], , drop = FALSE]
    weights <- fit$weights[rows[own]]
    seen <- kaplan_meier(fit$y[rows[own]], is.finite(span[, "upper"]), span[, "entry"], weights %||% 1)
    observed <- replace(seen(times), times > max(fit$y[rows[own]]), NA)
    alive <- mean_survival(fit, forecast_at(found, own), times, weights)
    data.frame(time = times, alive = alive, seen = observed, group = factor(label, labels))
  }
  curves <- do.call(rbind, Map(of_group, split(seq_along(rows), groups, drop = TRUE), levels(droplevels(groups))))
  ggplot2::ggplot(curves, ggplot2::aes(.data$time, .data$alive, colour = .data$group)) +
    ggplot2::geom_step(linewidth = 0.8, na.rm = TRUE) +
    ggplot2::geom_step(ggplot2::aes(y = .data$seen), na.rm = TRUE, alpha = 0.6, linewidth = 0.3) +
    survival_axes(fit, "Predicted risk", "Thick: predicted. Thin: observed (Kaplan-Meier)") +
    ggplot2::labs(title = title)
}

# A polynomial through the events' `estimates` along their `shares` of time, with its 95% band. The `units` are
# independent.
smooth_change <- function(estimates, shares, weights, units) {
  degree <- min(3, length(unique(shares)) - 1, length(shares) %/% 15 + 1)
  basis <- function(shares) outer(shares - 0.5, 0:degree, "^")
  design <- basis(shares)
  bread <- inverse(crossprod(design * weights, design))
  coefficients <- bread %*% crossprod(design * weights, estimates)
  influences <- rowsum(design * drop(weights * (estimates - design %*% coefficients)), units) %*% bread
  grid <- seq(min(shares), max(shares), length.out = 50)
  curve <- drop(basis(grid) %*% coefficients)
  reach <- qnorm(0.975) * sqrt(rowSums((basis(grid) %*% crossprod(influences)) * basis(grid)))
  data.frame(share = grid, fit = curve, lwr = curve - reach, upr = curve + reach)
}

plot_hazard_changes <- function(fit, terms) {
  check_known_times(fit, "`type = \"hazards\"`")
  changes <- hazard_changes(fit)
  if (is.null(changes)) abort("The fit has neither `X` nor a chosen covariate, so no effect can change with time.")
  table <- changes$table
  shown <- if (is.null(terms)) {
    utils::head(order(table$p.value), 12)
  } else {
    columns <- fit$selected[match(table$term, covariate_labels(fit))]
    places_among(terms, columns, table$term, "chosen covariates or terms of `X`")
  }
  columns <- unlist(lapply(table$term[shown], function(term) which(changes$term == term)))
  times <- fit$y[changes$events]
  shares <- (rank(times) - 0.5) / length(times)
  weights <- fit$weights[changes$events] %||% 1
  p <- vapply(table$p.value[match(changes$term[columns], table$term)], format.pval, "", digits = 2, eps = 1e-4)
  panels <- in_order(paste0(
    shortened(colnames(changes$estimates)[columns]), " (p ", sub("^([^<])", "= \\1", p), ")\n",
    ifelse(changes$is_effect[columns], "times its fitted effect", "log hazard ratio")
  ))
  curve_of <- function(column, panel) {
    units <- fit$clusters[changes$events] %||% seq_along(times)
    data.frame(smooth_change(changes$estimates[, column], shares, weights, units), panel = panel)
  }
  curves <- do.call(rbind, lapply(seq_along(columns), function(k) curve_of(columns[k], panels[k])))
  ticks <- c(0.1, 0.3, 0.5, 0.7, 0.9)
  ggplot2::ggplot(curves, ggplot2::aes(.data$share, .data$fit)) +
    ggplot2::geom_hline(yintercept = 0, colour = "grey60") +
    ggplot2::geom_ribbon(ggplot2::aes(ymin = .data$lwr, ymax = .data$upr), fill = plot_colours[1], alpha = 0.2) +
    ggplot2::geom_line(colour = plot_colours[1]) +
    ggplot2::geom_hline(
      ggplot2::aes(yintercept = .data$fit), data.frame(fit = changes$coefficients[columns], panel = panels),
      linetype = "dashed"
    ) +
    ggplot2::facet_wrap(~panel, scales = "free_y") +
    ggplot2::scale_x_continuous(
      breaks = ticks, labels = plain_numbers(signif(quantile(times, ticks, names = FALSE, type = 1), 3), singly = TRUE)
    ) +
    ggplot2::labs(x = "Time, spaced by the events", y = "Effect at that time") +
    ggplot2::labs(caption = "Dashed: as fitted for all times") +
    plot_theme()
}
