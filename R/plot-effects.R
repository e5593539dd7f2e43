# Each covariate's effect, in a panel with an axis of its own.

# More panels than this cannot be read.
most_panels <- 12

plot_effects <- function(fit, terms, effect, residuals, by = NULL) {
  if (check_flag(residuals, "residuals") && (family_rules(fit)$columns > 1 || is_span(fit$span) || length(by))) {
    abort("`residuals` cannot be drawn for several classes, for times or with `by`. Use `type = \"diagnostics\"`.")
  }
  by <- splitting_covariate(fit, by)
  all <- without_covariate(shown_covariates(fit, terms), by)
  shown <- if (is.null(terms)) utils::head(all, most_panels) else all
  at <- probed(length(fit$y), 1000)
  errors <- if (residuals) drop(row_residuals(fit, "response", at))
  if (residuals && shows_rates(fit)) errors <- errors / exp(fit$offset[at])
  panel_of <- function(curve, covariate) {
    panel <- effect_panel(curve, covariate$coding, covariate$values()[at], errors)
    panel$curve$is_selected <- covariate$is_selected
    panel
  }
  panels <- Map(panel_of, effect_curves(fit, shown, effect, 0.95, by, if (shows_rates(fit)) 0), shown)
  titles <- in_order(marked_labels(shown, 34))
  stacked <- function(part) {
    do.call(
      rbind, Map(function(panel, title) cbind(panel[[part]], term = rep(title, nrow(panel[[part]]))), panels, titles)
    )
  }
  curves <- stacked("curve")
  is_by_class <- !is.null(curves$class)
  colour <- if (is_by_class) "class" else "is_selected"
  colours <- if (is_by_class) class_colours(fit$family$levels) else selection_colours()
  if (length(by)) {
    labels <- paste(by$label, "=", value_labels(by$grid, by$coding))[match(curves$by, decode(by$grid, by$coding))]
    curves$line <- in_order(if (is_by_class) paste0(curves$class, ", ", labels) else labels)
    colour <- "line"
    colours <- class_colours(levels(curves$line)) %||% ggplot2::labs(colour = NULL, fill = NULL)
  }
  band <- ggplot2::aes(ymin = .data$lwr, ymax = .data$upr, colour = .data[[colour]], fill = .data[[colour]])
  lines <- interpolated_curves(curves[!curves$is_discrete, ], colour)
  dodged <- if (length(by) || is_by_class) ggplot2::position_dodge(0.3) else "identity"
  ggplot2::ggplot(curves, ggplot2::aes(.data$value, .data$fit)) +
    (if (residuals) ggplot2::geom_point(data = stacked("partial"), colour = "grey40", size = 0.5, alpha = 0.4)) +
    ggplot2::geom_ribbon(band, lines, alpha = 0.25, linetype = 0) +
    ggplot2::geom_line(band["colour"], lines) +
    ggplot2::geom_pointrange(band, curves[curves$is_discrete, ], size = 0.15, position = dodged) +
    ggplot2::geom_rug(ggplot2::aes(.data$value), stacked("rug"), inherit.aes = FALSE, alpha = 0.15, sides = "b") +
    facet_with_axes(lapply(panels, `[[`, "axis")) +
    ggplot2::scale_y_continuous(labels = plain_numbers) +
    colours +
    ggplot2::labs(
      x = NULL, y = effect_title(fit, effect),
      caption = effect_caption(effect, length(shown), length(all), residuals)
    ) +
    plot_theme() +
    ggplot2::theme(text = ggplot2::element_text(size = if (length(shown) > 6) 9 else 11))
}

# The `curves` at eight times as many values, for each panel and each level of the column `colour`. A grid that is
# affordable for averages is too coarse for straight segments, which would show corners that the fit does not have.
interpolated_curves <- function(curves, colour) {
  interpolated <- function(curve) {
    if (nrow(curve) < 3) return(curve)
    values <- approx(curve$value, n = 8 * (nrow(curve) - 1) + 1)$y
    finer <- curve[rep(1, length(values)), ]
    finer$value <- values
    for (part in c("fit", "lwr", "upr")) finer[[part]] <- shape_preserving_cubic(curve$value, curve[[part]])(values)
    finer
  }
  do.call(rbind, c(list(curves[0, ]), lapply(split(curves, curves[c("term", colour)], drop = TRUE), interpolated)))
}

# The piecewise cubic of Fritsch and Butland (1984) through some points. It stays between each pair of neighbours, so a
# step does not ring and a probability stays in its range.
shape_preserving_cubic <- function(x, y) {
  widths <- diff(x)
  secants <- diff(y) / widths
  left <- seq_len(length(x) - 2)
  right <- left + 1
  left_share <- (widths[left] + 2 * widths[right]) / (3 * (widths[left] + widths[right]))
  harmonic_means <- 1 / (left_share / secants[left] + (1 - left_share) / secants[right])
  inner_slopes <- ifelse(secants[left] * secants[right] > 0, harmonic_means, 0)
  stats::splinefunH(x, y, c(secants[1], inner_slopes, secants[length(secants)]))
}

# The `curve`, the `rug`, the `axis`, and the `partial` residuals from the rows' `errors`. Categories stand at 1, 2 and
# so on.
effect_panel <- function(effects, coding, values, errors) {
  curve <- effects[names(effects) != "term"]
  curve$is_discrete <- has_categories(coding) || length(unique(curve$value)) <= 5
  partial <- function(places, scatter = 0) {
    if (is.null(errors)) return(NULL)
    heights <- if (nrow(curve) > 1) approx(curve$value, curve$fit, places)$y else curve$fit
    na.omit(data.frame(value = as.vector(places) + scatter, fit = heights + errors))
  }
  if (!has_categories(coding)) {
    rug <- data.frame(value = as.vector(values[which(values >= min(curve$value) & values <= max(curve$value))]))
    axis <- covariate_axis(ggplot2::scale_x_continuous, coding, curve$value)
    if (curve$is_discrete[1] && !is_date_coding(coding)) axis <- few_values_axis(unique(curve$value))
    return(list(curve = curve, rug = rug, axis = axis, partial = partial(values)))
  }
  levels <- unique(curve$level)
  if (is_factor_coding(coding) && length(levels) > 6) levels <- levels[order(curve$fit[seq_along(levels)])]
  curve$value <- match(curve$level, levels)
  list(
    curve = curve, rug = data.frame(value = numeric()), axis = category_axis(ggplot2::scale_x_continuous, levels),
    partial = partial(match(paste(decode(values, coding)), levels), 0.25 * sin(seq_along(values) * 1e4))
  )
}

category_axis <- function(scale, levels, may_turn = TRUE) {
  labels <- if (length(levels) > 12) {
    abbreviate(iconv(levels, "UTF-8", "ASCII//TRANSLIT"), 18, named = FALSE)
  } else {
    shortened(levels, 26)
  }
  angle <- if (may_turn && sum(nchar(labels) + 2) > 26) (if (length(levels) > 12) 90 else 35)
  guide <- if (is.null(angle)) ggplot2::waiver() else ggplot2::guide_axis(angle = angle, check.overlap = TRUE)
  scale(
    breaks = seq_along(levels), labels = labels, guide = guide,
    expand = ggplot2::expansion(add = if (may_turn) 0.6 else 0)
  )
}

# A number that takes only a few `values`, such as 0 and 1, has a tick at each of them and nowhere else.
few_values_axis <- function(values) {
  ggplot2::scale_x_continuous(
    breaks = values, labels = plain_numbers(signif(values, 6), singly = TRUE),
    guide = ggplot2::guide_axis(check.overlap = TRUE), expand = ggplot2::expansion(mult = 0.6 / length(values))
  )
}

is_date_coding <- function(coding) isTRUE(coding$kind %in% c("date", "time"))

# The ticks of an axis with these `limits`, without those between whole numbers.
whole_breaks <- function(limits) Filter(function(tick) tick == round(tick), pretty(limits))

# Whole numbers get whole ticks. Dates and times keep their numbers on the axis, and get their own ticks.
covariate_axis <- function(scale, coding, values) {
  if (!is_date_coding(coding)) {
    breaks <- if (all(values == round(values))) whole_breaks else ggplot2::waiver()
    return(scale(breaks = breaks, labels = plain_numbers, guide = ggplot2::guide_axis(check.overlap = TRUE)))
  }
  ticks <- pretty(decode(range(values), coding), 3)
  scale(breaks = as.double(ticks), labels = attr(ticks, "labels") %||% format(ticks))
}

# Panels by `term`, each with its x scale from `axes`, or with the plot's own where that is NULL.
facet_with_axes <- function(axes, scales = "free_x") {
  wrap <- ggplot2::facet_wrap(~term, scales = scales)
  ggplot2::ggproto(NULL, wrap, init_scales = function(self, layout, x_scale = NULL, y_scale = NULL, params) {
    scales <- wrap$init_scales(layout, x_scale, y_scale, params)
    for (panel in which(lengths(axes[seq_along(scales$x)]) > 0)) scales$x[[panel]] <- axes[[panel]]$clone()
    scales
  })
}

class_colours <- function(levels) {
  if (length(levels) > length(plot_colours)) return(NULL)
  ggplot2::scale_colour_manual(values = plot_colours, aesthetics = c("colour", "fill"), name = NULL)
}

response_title <- function(fit) family_rules(fit)$response_title(fit, shortened(fit$response, 40))

# Under a log link an offset is an exposure, and effects are drawn for one unit of it.
shows_rates <- function(fit) !is.null(fit$offset) && identical(fit$family$link, "log")

plotted_title <- function(fit) paste0(response_title(fit), if (shows_rates(fit)) " per unit of exposure")

link_title <- function(fit) family_rules(fit)$link_title(fit, shortened(fit$response, 40))

# Encoded values as a reader would write them.
value_labels <- function(values, coding) {
  shown <- decode(values, coding)
  if (is_plain_number(shown)) plain_numbers(signif(shown, 4), TRUE) else paste(shown)
}

effect_title <- function(fit, effect) paste0(if (effect == "ale") "Change in ", plotted_title(fit))

effect_caption <- function(effect, shown, chosen, residuals) {
  paste0(
    c(
      partial = "Predictions averaged over the other covariates", ale = "Accumulated local effects",
      slice = "Other covariates at their median or commonest level"
    )[[effect]],
    "; 95% bands", if (residuals) "; dots are partial residuals",
    if (shown < chosen) paste0(". The ", shown, " most important of ", chosen, "; choose others with `terms`")
  )
}
