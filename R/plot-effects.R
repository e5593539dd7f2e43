# plot(fit, type = "effects"): the curves of vgpr_effects() with their bands, in one panel for each covariate. A numeric
# covariate is drawn as a line over a rug of the data. Categories, and numbers with few values, are drawn as points with
# ranges.

# A plot shows at most this many covariates by default, since more cannot be read.
most_panels <- 12

# Draws the effects. `effect` is the `type` of vgpr_effects(), and the other arguments are those of autoplot().
plot_effects <- function(fit, terms, effect, residuals, by = NULL) {
  if (check_flag(residuals, "residuals") && (family_rules(fit)$columns > 1 || is_span(fit$span) || length(by))) {
    abort("`residuals` cannot be drawn for several classes, for times or with `by`. Use `type = \"diagnostics\"`.")
  }
  by <- splitting_covariate(fit, by)
  covariates <- without_covariate(shown_covariates(fit, terms), by)
  shown <- if (is.null(terms)) utils::head(covariates, most_panels) else covariates
  panels <- panels_of_effects(fit, shown, effect, residuals, by)
  titles <- in_order(marked_labels(shown, 34))
  # Binds one `part` of all the panels into a data frame, with each panel's title in the column `term`.
  stacked <- function(part) {
    with_title <- function(panel, title) cbind(panel[[part]], term = rep(title, nrow(panel[[part]])))
    do.call(rbind, Map(with_title, panels, titles))
  }
  curves <- stacked("curve")
  is_by_class <- !is.null(curves$class)
  # `colour` names the column of `curves` that sets the colour, and `colours` is its scale.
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
  points <- dodged_points(curves[curves$is_discrete, ], colour)
  ggplot2::ggplot(curves, ggplot2::aes(.data$value, .data$fit)) +
    (if (residuals) ggplot2::geom_point(data = stacked("partial"), colour = "grey40", size = 0.5, alpha = 0.4)) +
    ggplot2::geom_ribbon(band, lines, alpha = 0.25, linetype = 0) +
    ggplot2::geom_line(band["colour"], lines) +
    ggplot2::geom_pointrange(band, points, size = 0.15) +
    ggplot2::geom_rug(ggplot2::aes(.data$value), stacked("rug"), inherit.aes = FALSE, alpha = 0.15, sides = "b") +
    facet_with_axes(lapply(panels, `[[`, "axis")) +
    ggplot2::scale_y_continuous(labels = plain_numbers) +
    colours +
    ggplot2::labs(
      x = NULL, y = effect_title(fit, effect),
      caption = effect_caption(effect, length(shown), length(covariates), residuals)
    ) +
    plot_theme() +
    ggplot2::theme(text = ggplot2::element_text(size = if (length(shown) > 6) 9 else 11))
}

# Returns a list with the result of effect_panel() for each of the `covariates`. The rug and any partial residuals show
# at most 1,000 training rows.
panels_of_effects <- function(fit, covariates, effect, residuals, by) {
  at <- spaced_rows(length(fit$y), 1000)
  errors <- if (residuals) drop(row_residuals(fit, "response", at))
  if (residuals && shows_rates(fit)) errors <- errors / exp(fit$offset[at])
  panel_of <- function(curve, covariate) {
    panel <- effect_panel(curve, covariate$coding, covariate$values()[at], errors)
    panel$curve$is_selected <- covariate$is_selected
    panel
  }
  curves <- effect_curves(fit, covariates, effect, level = 0.95, by = by, offset = if (shows_rates(fit)) 0)
  Map(panel_of, curves, covariates)
}

# Returns the `curves` interpolated at eight times as many values. There is one curve for each `term` and each level of
# the column that `colour` names. A grid that is affordable for averages is too coarse for straight segments, which
# would show corners that the fit does not have.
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

# Returns, as a function, the piecewise cubic of Fritsch and Butland (1984) through the points (x, y). Its slope at an
# inner point is a weighted harmonic mean of the two secants beside it, or zero if those differ in sign. The cubic stays
# between each pair of neighbouring values, so it does not overshoot at a step, and a probability stays in its range.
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

# Returns what one panel draws: data frames of the `curve`, the `rug` and the `partial` residuals, and the x scale
# `axis`. `effects` is the covariate's data frame from effect_curves(). `values` and `errors` are the covariate's
# encoded values and the residuals in some training rows. If `errors` is NULL, so is `partial`.
effect_panel <- function(effects, coding, values, errors) {
  curve <- effects[names(effects) != "term"]
  curve$is_discrete <- has_categories(coding) || length(unique(curve$value)) <= 5
  # A partial residual is the height of the curve at the row's place on the axis, plus the row's residual.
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
  # The levels of a large unordered factor are sorted by their effect, in the first curve if there are several.
  if (is_factor_coding(coding) && length(levels) > 6) levels <- levels[order(curve$fit[seq_along(levels)])]
  curve$value <- match(curve$level, levels)
  list(
    curve = curve, rug = data.frame(value = numeric()), axis = category_axis(ggplot2::scale_x_continuous, levels),
    partial = partial(match(paste(decode(values, coding)), levels), scatter = 0.25 * fixed_jitter(length(values)))
  )
}

effect_title <- function(fit, effect) paste0(if (effect == "ale") "Change in ", plotted_title(fit))

# Returns the caption of a plot that has panels for `shown` of `total` covariates.
effect_caption <- function(effect, shown, total, residuals) {
  paste0(
    c(
      partial = "Predictions averaged over the other covariates", ale = "Accumulated local effects",
      slice = "Other covariates at their median or commonest level"
    )[[effect]],
    "; 95% bands", if (residuals) "; dots are partial residuals",
    if (shown < total) paste0(". The ", shown, " most important of ", total, "; choose others with `terms`")
  )
}

# Moves the `points` that share a value apart sideways, by their level of the column `colour`. Together they take 30% of
# the least gap between the values of their own panel, since each panel has its own units.
dodged_points <- function(points, colour) {
  for (rows in split(seq_len(nrow(points)), points$term, drop = TRUE)) {
    place <- as.integer(factor(points[[colour]][rows]))
    values <- sort(unique(points$value[rows]))
    gap <- if (length(values) > 1) min(diff(values)) else 1
    points$value[rows] <- points$value[rows] + 0.3 * gap * (place - (max(place) + 1) / 2) / max(place)
  }
  points
}
