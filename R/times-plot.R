# The plots of a fit of censored times:
# - plot_survival() draws mean survival curves for several values of one covariate;
# - plot_time_calibration() compares predicted curves with Kaplan-Meier curves, in groups of low and high risk;
# - plot_hazard_changes() draws how each effect changes with time, from the residuals of times-checks.R.
#
# `found` is a forecast (see predict-forecast.R), and a `covariate` is described in explain-covariates.R. Strata count
# as periods if they follow each other in time, as after survival::survSplit().

# Returns the times at which curves are drawn, up to the 98% quantile of the observed times. An even grid is joined by
# quantiles of the events and by the ends of any periods, so that large steps are drawn at the right time.
plotted_times <- function(fit) {
  ends <- quantile(fit$y, c(0, 0.98), names = FALSE)
  events <- quantile(fit$y[is.finite(fit$span[, "upper"])], seq(0, 1, 0.02), names = FALSE, type = 1)
  more <- c(events, if (has_periods(fit)) follow_ups(fit))
  sort(unique(c(seq(if (fit$family$is_log) 0 else ends[1], ends[2], length.out = 120), more[more < ends[2]])))
}

# Returns the mean survival curve of the rows of a forecast at the increasing `times`, under these `weights`.
#
# From one time to the next, the curve falls by the same factor as the mean survival of the rows whose stratum is under
# follow-up then. This chains the strata of successive periods into one curve. The curve is NA at times when no stratum
# is under follow-up.
mean_survival <- function(fit, found, times, weights = NULL) {
  strata <- found$strata %||% rep(1, nrow(found$mean))
  alive <- (weights %||% 1) * cbind(1, estimates(fit, found, survival_quantity(fit, times))$mean)
  has_begun <- !has_periods(fit) | outer(first_entries(fit)[strata], times, "<") |
    rep(times <= min(fit$y), each = nrow(alive))
  is_followed <- has_begun & outer(follow_ups(fit)[strata], times, ">=")
  falls <- colSums(is_followed * alive[, -1, drop = FALSE]) / colSums(is_followed * alive[, -ncol(alive), drop = FALSE])
  replace(unname(cumprod(replace(falls, is.nan(falls), 1))), colSums(is_followed) == 0, NA)
}

# Returns the scales, labels and theme that plots of survival curves share. `legend` is the title of the colours.
survival_axes <- function(fit, legend, caption) {
  list(
    ggplot2::scale_colour_manual(values = plot_colours, name = legend), ggplot2::expand_limits(y = 0:1),
    ggplot2::scale_x_continuous(labels = plain_numbers),
    ggplot2::labs(x = "Time", y = "Probability of no event yet", caption = caption), plot_theme()
  )
}

# Returns the covariate whose values get a survival curve each: the one that `term` names, which came from the user's
# `argument`. The default is the most important selected covariate, or else the first variable of `X`, or else the
# strata. The result is NULL if the fit has none of those.
curves_covariate <- function(fit, term, argument) {
  if (length(term) > 1) abort("`", argument, "` must name one covariate for survival curves, not ", length(term), ".")
  has_strata <- length(fit$strata) > 0
  if (has_strata && isTRUE(term %in% c("strata", fit$stratified$name))) return(strata_covariate(fit))
  if (length(fit$selected) == 0) term <- term %||% field_of(mean_covariates(fit), "label")[1]
  if (length(term) || length(fit$selected)) return(shown_covariates(fit, term, argument)[[1]])
  if (has_strata) strata_covariate(fit)
}

# Draws a survival curve for each of a few values of the covariate that `terms` or `by` names. Each curve is the mean
# over at most 200 training rows, with the covariate set to that value in all of them.
plot_survival <- function(fit, terms, by) {
  if (!is_span(fit$span)) abort("`type = \"survival\"` needs a fit of a `Surv` response. Use \"effects\".")
  if (length(terms) && length(by)) abort("`terms` and `by` both name the covariate of survival curves. Give one.")
  covariate <- curves_covariate(fit, terms %||% by, if (length(by)) "by" else "terms")
  rows <- population_rows(fit)
  at <- spaced_rows(length(fit$y), 200)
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

# Splits the training rows numbered `rows` into groups by their predicted risk, and draws each group's mean predicted
# curve beside its Kaplan-Meier curve. `found` is the forecast of those rows, each predicted without itself.
plot_time_calibration <- function(fit, rows, found, title) {
  times <- plotted_times(fit)
  has_covariates <- length(fit$selected) + ncol(fit$X) > 1 || !is.null(fit$refined$others)
  labels <- if (!has_covariates) {
    "all"
  } else if (length(rows) < 200) {
    c("low", "high")
  } else {
    c("lowest", "low", "high", "highest")
  }
  # Each stratum has its own baseline, so the linear predictors are ranked within strata.
  share <- function(links) rank(links, ties.method = "first") / length(links)
  risk_ranks <- ave(drop(found$mean), found$strata %||% (0 * rows), FUN = share)
  groups <- factor(labels[ceiling(length(labels) * risk_ranks)], labels)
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

# Smooths the events' `estimates` of one coefficient over time, by a weighted polynomial regression of degree at most 3.
# Time is measured by `shares`, the proportion of the events that came before each. Returns a data frame of the curve
# `fit` and its pointwise 95% band `lwr` and `upr`, on a grid of `share`. The band comes from a sandwich variance, with
# the `units` as independent clusters.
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

# Draws the smoothed coefficient against time, in a panel for each column of the named `terms`. By default those are the
# 12 terms with the smallest p-values in the test of proportional hazards.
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
