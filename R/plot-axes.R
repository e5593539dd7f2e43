# Axes that suit a covariate, and facets in which each panel has an axis of its own.
#
# Every covariate is drawn on a continuous scale, so that numbers, dates and categories can share one faceted plot.
# Categories stand at 1, 2 and so on. The argument `scale` is ggplot2::scale_x_continuous or scale_y_continuous.

# Returns a scale that labels the positions 1, 2 and so on with the `levels`. If `may_turn` is TRUE, as for an x axis,
# labels that would not fit side by side are turned, and the axis gets a margin at both ends.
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

# Returns the x scale of a number that takes only a few `values`, such as 0 and 1, with a tick at each and nowhere else.
few_values_axis <- function(values) {
  ggplot2::scale_x_continuous(
    breaks = values, labels = distinct_numbers(values),
    guide = ggplot2::guide_axis(check.overlap = TRUE), expand = ggplot2::expansion(mult = 0.6 / length(values))
  )
}

is_date_coding <- function(coding) isTRUE(coding$kind %in% c("date", "time"))

# Returns the usual ticks of an axis with these `limits`, without any that is not a whole number.
whole_breaks <- function(limits) Filter(function(tick) tick == round(tick), pretty(limits))

# Returns the scale of a numeric covariate that is drawn at the encoded `values`. Whole numbers get whole ticks. Dates
# and times stay encoded as numbers, and get ticks and labels from the calendar.
covariate_axis <- function(scale, coding, values) {
  if (!is_date_coding(coding)) {
    breaks <- if (all(values == round(values))) whole_breaks else ggplot2::waiver()
    return(scale(breaks = breaks, labels = plain_numbers, guide = ggplot2::guide_axis(check.overlap = TRUE)))
  }
  ticks <- pretty(decode(range(values), coding), 3)
  scale(breaks = as.double(ticks), labels = attr(ticks, "labels") %||% format(ticks))
}

# Returns facets by the column `term`, in which the k-th panel has the x scale `axes[[k]]`, or the plot's own if that is
# NULL. facet_wrap() gives all panels copies of one scale, so its method that makes the copies is overridden.
facet_with_axes <- function(axes, scales = "free_x") {
  wrap <- ggplot2::facet_wrap(~term, scales = scales)
  ggplot2::ggproto(NULL, wrap, init_scales = function(self, layout, x_scale = NULL, y_scale = NULL, params) {
    scales <- wrap$init_scales(layout, x_scale, y_scale, params)
    for (panel in which(lengths(axes[seq_along(scales$x)]) > 0)) scales$x[[panel]] <- axes[[panel]]$clone()
    scales
  })
}
