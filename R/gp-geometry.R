# The space in which a gp() term measures distance, and the summary of a fitted term. The core calls such a term a
# "field", and the values of its columns are its "places" (see gp-terms.R).
#
# The core knows only Euclidean distance, so places are mapped to "axes" first. Ordinary columns are their own axes. A
# column with a period becomes the two axes of a unit circle, and longitude and latitude become the three axes of the
# unit sphere. A field's geometry consists of:
#
# * `centre` and `scale`, which standardise each axis;
# * `directions`, which says for each axis which range parameter it uses;
# * `drifts`, which says whether a cycle may change over time, and so has time as a third axis.

earth_radius_km <- 6371

# The standardised time axis of a drifting cycle is multiplied by this factor. The prior then expects the cycle's shape
# to change slowly. A larger factor would make it expect faster change.
drift_of_cycle <- 0.05

# Returns `field` with the geometry that its training `places` define.
with_geometry <- function(field, places) {
  check_degrees(field, places)
  # Data that span at most one period, such as the hours of a day, show no second cycle, and so get no drift. Without
  # drift, the end of the cycle is the same point as its start.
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

# Maps a field's `places` to a matrix with a column for each axis, not yet standardised.
field_axes <- function(field, places) {
  if (field$sphere) {
    # cospi() and sinpi() take angles in multiples of pi.
    longitude <- places[, 1] / 180
    latitude <- places[, 2] / 180
    return(cbind(cospi(latitude) * cospi(longitude), cospi(latitude) * sinpi(longitude), sinpi(latitude)))
  }
  if (is.null(field$period)) return(unname(places))
  angle <- 2 * places[, 1] / field$period
  unname(cbind(cospi(angle), sinpi(angle), if (field$drifts) places[, 1]))
}

# Returns the `fields` as the core reads them: each with its standardised axes at the rows of `places`.
core_fields <- function(fields, places) {
  lapply(fields, function(field) {
    axes <- field_axes(field, places[, field$at, drop = FALSE])
    list(places = t((t(axes) - field$centre) / field$scale), directions = field$directions, bar = field$bar)
  })
}

# Returns a covariate object (see explain-covariates.R) for a `column` of the places, whose set() leaves the place
# itself to with_twins(). Its encode() turns values of the place into those of a covariate. The two differ only for a
# duration, which is in its own units as a place and in seconds as a covariate.
place_covariate <- function(fit, column) {
  kind <- unlist(lapply(fit$fields, `[[`, "kinds"))[column]
  coding <- list(kind = switch(kind, number = "number", Date = "date", POSIXct = "time", "duration"))
  unit <- if (coding$kind == "duration") as.double(as.difftime(1, units = kind), units = "secs") else 1
  list(
    label = colnames(fit$places)[column], coding = coding, values = function() unit * fit$places[, column],
    set = function(rows, at, values) some_rows(rows, at), encode = function(values) unit * values
  )
}

# As with_place(), for `values` that are encoded as a covariate's.
with_covariate_as_place <- function(rows, fit, name, values) {
  with_place(rows, name, values / place_covariate(fit, match(name, colnames(fit$places)))$encode(1))
}

# Returns `rows` with the column `name` of their places set to `values`. Without such a column nothing changes.
with_place <- function(rows, name, values) {
  for (j in which(colnames(rows$places) == name)) rows$places[, j] <- values
  rows
}

# Returns a typical training place, as a matrix of one row: the place whose ranks are nearest the middle in all columns.
# At most 2,000 rows are compared.
central_place <- function(fit) {
  places <- fit$places[spaced_rows(length(fit$y), 2000), , drop = FALSE]
  ranks <- matrix(apply(places, 2, rank), nrow(places))
  places[which.min(rowSums((ranks - nrow(places) / 2)^2)), , drop = FALSE]
}

# Returns `fit$gp`, a data frame with a row for each direction of each field. The core's `summaries` have a vector for
# each field, in the core's units: the field's variance, the variance of its rough part, and a range for each direction.
field_table <- function(fit, summaries) {
  rows_of_field <- function(field, summary) {
    variance <- summary[1]
    rough_variance <- summary[2]
    ranges <- summary[-(1:2)] * field$scale[!duplicated(field$directions)]
    along <- colnames(fit$places)[field$at]
    # On a circle or a sphere the first range is the length of a chord, and is reported as the length of its arc.
    angle <- 2 * asin(min(ranges[1] / 2, 1))
    if (field$sphere) {
      along <- "km"
      ranges <- earth_radius_km * angle
    } else if (length(field$period)) {
      along <- paste(along, c("within a cycle", "between cycles"))[seq_along(ranges)]
      ranges[1] <- field$period * angle / (2 * pi)
    }
    data.frame(
      term = field$label, sd = sqrt(variance) * fit$refined$units$scale, rough = rough_variance / variance, along,
      range = unname(ranges)
    )
  }
  do.call(rbind, Map(rows_of_field, fit$fields, summaries))
}

# A line of text for each gp() term of a fit, for printing; NULL if it has none.
field_words <- function(fit) {
  line <- function(rows) {
    paste0(
      rows$term[1], ": sd ", three_digits(rows$sd[1]), ", with ", percent(rows$rough[1]),
      " of its variance in its rough part. Its correlation falls to 0.05 at the range ",
      toString(paste0(vapply(rows$range, three_digits, ""), " (", rows$along, ")")), "."
    )
  }
  if (length(fit$gp)) vapply(split(fit$gp, in_order(fit$gp$term)), line, "")
}

# The number of covariance parameters of all gp() terms, counted in the first of the models that a `stack` averages.
count_field_parameters <- function(stack) {
  sum(lengths(stack$members[[1]]$process$parameters[c("field_variances", "field_scales", "field_stretches")]))
}
