# gp() terms: how they are written, and their columns in the data. The core calls such a term a field.
#
# A field has a `label`, the expressions of its `columns` with their `scope`, any `period`, and says if it lies on the
# `sphere`. With `by` it has the number of that grouping's `bar`. The values of all fields' columns are one matrix, the
# `places`, and a field's are `at` some of its columns. They are of some `kinds` (numbers, dates, times) and `units`.
# If they are an sf object's coordinates, the field `has_points`, perhaps in a known `crs`. See gp-geometry.R for the
# rest.

is_gp <- function(side) is_call_to(side, "gp")

# A `call` to gp() as a field. It has the random intercept of any `by` as a bar term, the `grouping`.
parse_gp <- function(call) {
  label <- deparse1(call)
  arguments <- as.list(call)[-1]
  is_named <- nzchar(names(arguments) %||% character(length(arguments)))
  unknown <- setdiff(names(arguments)[is_named], c("by", "period", "sphere"))
  if (length(unknown)) {
    abort("`", label, "` has the argument ", listed(unknown), ". It takes columns, `by`, `period` and `sphere`.")
  }
  columns <- unname(arguments[!is_named])
  if (length(columns) == 0 || !all(vapply(columns, is.language, NA)) || "." %in% all.names(call)) {
    abort("`", label, "` must name its columns, as in gp(east, north) or gp(day).")
  }
  by <- if (!is.null(arguments[["by"]])) expand_bar(call("|", 1, arguments[["by"]]))
  if (length(by) > 1) abort("`by` in `", label, "` must be one grouping, such as id or a:b.")
  list(
    label = label, columns = columns, period = arguments[["period"]], sphere = arguments[["sphere"]], grouping = by[[1]]
  )
}

# The `bars` and `fields` of a formula. A field's `by` gets a random intercept, unless its grouping has a bar term.
with_groupings_of_fields <- function(bars, fields) {
  fields <- fields[!duplicated(vapply(fields, `[[`, "", "label"))]
  for (k in seq_along(fields)) {
    by <- fields[[k]]$grouping
    if (is.null(by)) next
    names <- vapply(bars, `[[`, "", "name")
    if (!by$name %in% names) bars <- c(bars, list(by))
    fields[[k]]$bar <- match(by$name, c(names, by$name))
  }
  list(bars = bars, fields = fields)
}

field_variables <- function(fields) unique(unlist(lapply(fields, function(field) lapply(field$columns, all.vars))))

field_labels <- function(fields) vapply(fields, `[[`, "", "label")

# The values of a field's columns for all `n` rows, by name. A matrix stands for its columns.
field_columns <- function(field, data, scope, n, argument = "data") {
  of <- function(expression, name) {
    values <- plain_column(evaluate_term(expression, as_variables(data, expression), scope, argument), name)
    if (!is.numeric(values) && !inherits(values, c("Date", "POSIXct", "difftime"))) {
      abort(
        "`", name, "` in `", field$label, "` must be numbers, dates or times, not ", described(values), ". ",
        "Check the spelling, or give a grouping as `by`."
      )
    }
    check_size(NROW(values), name, n, paste0("`", argument, "` has"))
    split_matrix_columns(setNames(list(values), name))
  }
  do.call(c, unname(Map(of, field$pinned %||% field$columns, vapply(field$columns, deparse1, ""))))
}

# Those without which a row cannot be used.
needed_by_fields <- function(fields, data, scope, n) do.call(c, lapply(fields, field_columns, data, scope, n))

time_kinds <- function(columns) {
  kind <- function(column) {
    if (inherits(column, "difftime")) units(column) else c(intersect(class(column), c("Date", "POSIXct")), "number")[1]
  }
  unname(vapply(columns, kind, ""))
}

as_places <- function(columns, n) {
  matrix(as.double(unlist(lapply(columns, as.double))), n, length(columns), dimnames = list(NULL, names(columns)))
}

# The `fields` as these `rows` of the data define them, and the `places` of those rows. NULL without any.
read_fields <- function(fields, data, scope, n, rows) {
  if (length(fields) == 0) return(NULL)
  places <- matrix(0, length(rows), 0)
  for (k in seq_along(fields)) {
    field <- with_pinned_columns(with_points(fields[[k]], data), data, scope)
    columns <- field_columns(field, data, scope, n)
    own <- as_places(columns, n)[rows, , drop = FALSE]
    for (j in which(colSums(!is.finite(own)) > 0)) abort_not_finite(names(columns)[j], rows[!is.finite(own[, j])][1])
    field[c("at", "kinds")] <- list(ncol(places) + seq_along(columns), time_kinds(columns))
    field$units <- lapply(columns, function(column) if (inherits(column, "units")) attr(column, "units"))
    field$period <- read_period(field, scope)
    field$sphere <- read_sphere(field, scope)
    field$scope <- trimmed_scope(field$columns, scope, colnames(data), n)
    fields[[k]] <- with_geometry(field, own)
    places <- cbind(places, own)
  }
  list(fields = fields, places = places)
}

# Its `pinned` columns keep what scale() and its like learnt from the data, and so read new rows as they read these.
with_pinned_columns <- function(field, data, scope) {
  terms <- setNames(field$columns, vapply(field$columns, deparse1, ""))
  data <- as_variables(data, as.call(c(quote(c), field$columns)))
  values <- lapply(terms, evaluate_term, data, scope, "data")
  field$pinned <- Map(fix_term, terms, values)
  warn_of_rigid_terms(field$pinned, values, data, scope)
  field
}

# `response` is the left side of a formula.
check_fields_apart <- function(fields, response) {
  for (field in Filter(function(field) any(vapply(field$columns, identical, NA, response)), fields)) {
    abort("`", field$label, "` has the response as a column. Rename one of the two.")
  }
}

# In the units in which the field's column is a number: days for dates, and seconds for times.
read_period <- function(field, scope) {
  period <- evaluate_term(field$period, NULL, scope, "formula")
  if (is.null(period)) return(NULL)
  if (length(field$at) != 1) abort("`", field$label, "` has a `period`, and so takes one column. Write a gp() each.")
  if (inherits(period, "difftime") && field$kinds != "number") {
    period <- as.double(period, units = switch(field$kinds, Date = "days", POSIXct = "secs", field$kinds))
  }
  if (!is_number(period) || !is.finite(period) || period <= 0) {
    abort("`period` in `", field$label, "` must be one positive number, not ", described(period), ".")
  }
  as.double(period)
}

read_sphere <- function(field, scope) {
  sphere <- evaluate_term(field$sphere, NULL, scope, "formula") %||% (length(field$at) == 2 && is_geographic(field$crs))
  if (check_flag(sphere, "sphere") && length(field$at) != 2) {
    abort("`", field$label, "` lies on the sphere, and so takes two columns: longitude and latitude in degrees.")
  }
  sphere
}

# The places of `n` new rows.
new_places <- function(fields, newdata, n) {
  of <- function(field) {
    data <- as_variables(newdata, as.call(c(quote(c), field$columns)))
    absent <- Filter(function(used) !any(used %in% names(data)), lapply(field$columns, all.vars))
    abort_if_absent(unlist(absent))
    if (reads_points(field, newdata)) check_same_crs(field$crs, newdata)
    columns <- field_columns(field, data, field$scope, n, "newdata")
    if (!identical(time_kinds(columns), field$kinds)) {
      abort("`newdata` must give `", field$label, "` what the fit had: ", toString(field$kinds), ". Convert it.")
    }
    places <- as_places(Map(in_unit, columns, field$units, names(columns)), n)
    if (any(is.infinite(places))) abort("`newdata` has an infinite value for `", field$label, "`. Make it NA.")
    check_degrees(field, places)
    places
  }
  do.call(cbind, lapply(fields, of))
}
