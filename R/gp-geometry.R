# The space in which a gp() term measures distance: a line or a plane, a circle, or the sphere.
#
# A field's geometry is a `centre` and a `scale` for each axis of that space, and the `directions` that the axes belong
# to. Each direction has a range of its own. A cycle that `drifts` has time as a further axis.

earth_radius_km <- 6371

# A cycle may change slowly. Time is shrunk by this factor beside the circle, which centres the prior on a long memory.
drift_of_cycle <- 0.05

# The `field` with the geometry of its training `places`.
with_geometry <- function(field, places) {
  check_degrees(field, places)
  # Within a single cycle, such as the hours of a day, the two ends are one point.
  field$drifts <- length(field$period) > 0 && diff(range(places)) > field$period * (1 + 1e-9)
  axes <- field_axes(field, places)
  # The three axes of the sphere are one direction, and so are the two of a circle. They share a scale.
  directions <- if (field$sphere) c(1, 1, 1) else if (length(field$period)) c(1, 1, 2)[seq_len(ncol(axes))]
  is_round <- length(directions) > 0
  directions <- directions %||% seq_len(ncol(axes))
  scale <- sqrt(ave(apply(axes, 2, var), directions, FUN = sum))
  if (any(scale == 0) || (is_round && scale[1] < 1e-9)) {
    abort("`", field$label, "` has the same place in every row, or a constant column. Leave that out.")
  }
  if (field$drifts) scale[3] <- scale[3] / drift_of_cycle
  c(field, list(centre = colMeans(axes), scale = scale, directions = directions))
}

check_degrees <- function(field, places) {
  if (field$sphere && any(abs(places[, 1]) > 360 | abs(places[, 2]) > 90, na.rm = TRUE)) {
    abort(
      "`", field$label, "` lies on the sphere, but has a longitude beyond 360 degrees or a latitude beyond 90. ",
      "Give the longitude first."
    )
  }
}

field_axes <- function(field, places) {
  if (field$sphere) {
    turns <- places / 180
    return(cbind(cospi(turns[, 2]) * cospi(turns[, 1]), cospi(turns[, 2]) * sinpi(turns[, 1]), sinpi(turns[, 2])))
  }
  if (is.null(field$period)) return(unname(places))
  turns <- 2 * places[, 1] / field$period
  unname(cbind(cospi(turns), sinpi(turns), if (field$drifts) places[, 1]))
}

# The `fields` at some `places`, as the core reads them.
core_fields <- function(fields, places) {
  of <- function(field) {
    axes <- field_axes(field, places[, field$at, drop = FALSE])
    list(places = t((t(axes) - field$centre) / field$scale), directions = field$directions, bar = field$bar)
  }
  lapply(fields, of)
}

# A `covariate` that is also a column of a field moves in both.
with_place_twin <- function(covariate, fit) {
  if (!covariate$label %in% colnames(fit$places)) return(covariate)
  set_alone <- covariate$set
  covariate$set <- function(rows, at, values) {
    with_covariate_as_place(set_alone(rows, at, values), fit, covariate$label, values)
  }
  covariate
}

# The `rows` with any place called `name` at these `values` of a covariate. A duration is in seconds as a covariate,
# and in its own units as a place.
with_covariate_as_place <- function(rows, fit, name, values) {
  kind <- unlist(lapply(fit$fields, `[[`, "kinds"))[match(name, colnames(fit$places))]
  is_duration <- isTRUE(kind %in% c("secs", "mins", "hours", "days", "weeks"))
  with_place(rows, name, if (is_duration) as.double(as.difftime(values, units = "secs"), units = kind) else values)
}

# The `rows` with their column of places called `name`, if they have one, at these `values`.
with_place <- function(rows, name, values) {
  for (j in which(colnames(rows$places) == name)) rows$places[, j] <- values
  rows
}

# The training place that is nearest to the middle of them all, as a matrix of one row.
central_place <- function(fit) {
  places <- fit$places[probed(length(fit$y), 2000), , drop = FALSE]
  ranks <- matrix(apply(places, 2, rank), nrow(places))
  places[which.min(rowSums((ranks - nrow(places) / 2)^2)), , drop = FALSE]
}

# A row for each direction of each field, from the core's `summaries` in its units. Each has the field's variance,
# that of its rough part, and then its ranges.
field_table <- function(fit, summaries) {
  of <- function(field, summary) {
    ranges <- summary[-(1:2)] * field$scale[!duplicated(field$directions)]
    along <- colnames(fit$places)[field$at]
    # A distance through a circle or a sphere is a chord, and is reported as an arc.
    angle <- 2 * asin(min(ranges[1] / 2, 1))
    if (field$sphere) {
      along <- "km"
      ranges <- earth_radius_km * angle
    } else if (length(field$period)) {
      along <- paste(along, c("within a cycle", "between cycles"))[seq_along(ranges)]
      ranges[1] <- field$period * angle / (2 * pi)
    }
    data.frame(
      term = field$label, sd = sqrt(summary[1]) * fit$refined$units$scale, rough = summary[2] / summary[1], along,
      range = unname(ranges)
    )
  }
  do.call(rbind, Map(of, fit$fields, summaries))
}

field_words <- function(fit) {
  of <- function(own) {
    paste0(
      own$term[1], ": sd ", three_digits(own$sd[1]), ", ", percent(own$rough[1]), " of its variance rough; range ",
      toString(paste0(vapply(own$range, three_digits, ""), " (", own$along, ")")), "."
    )
  }
  if (length(fit$gp)) vapply(split(fit$gp, in_order(fit$gp$term)), of, "")
}

count_field_parameters <- function(stack) {
  sum(lengths(stack$members[[1]]$process$parameters[c("field_variances", "field_scales", "field_stretches")]))
}
