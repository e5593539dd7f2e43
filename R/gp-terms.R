# Reads gp() terms: first from the formula, then from the training data, and later from new data. A gp() term is a
# Gaussian process in space or time that is always in the model. The core calls it a "field".
#
# The values of all fields' columns form one numeric matrix, the "places". A field is a list of:
#
# * `label`: the term as it was written;
# * `columns`, `pinned` and `scope`: the expressions of its columns, the same expressions made safe for new data, and
#   the environment in which to evaluate them;
# * `period` and `sphere`: the term's arguments, which are expressions until read_fields() evaluates them;
# * `grouping` and `bar`: with `by`, the random intercept of that grouping, and its number among the bar terms;
# * `at`: the columns of the places that belong to the field;
# * `kinds` and `units`: the kind of each column (see time_kinds()), and its unit if it has the class `units`;
# * `has_points` and `crs`: whether it reads an sf object's coordinates, and their reference system if known.
#
# gp-geometry.R adds the entries that define distance.

is_gp <- function(side) is_call_to(side, "gp")

# Returns the field that a `call` to gp() describes. Nothing is evaluated yet.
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

# Links the `fields` of a formula to its `bars`, and returns both. A field with `by` gets the number of its grouping's
# bar term, and a random intercept is added for a grouping that has no bar term. Repeated fields are dropped.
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

# The names of the variables that the columns of some `fields` use.
field_variables <- function(fields) unique(unlist(lapply(fields, function(field) lapply(field$columns, all.vars))))

field_labels <- function(fields) vapply(fields, `[[`, "", "label")

# Evaluates a field's columns in all `n` rows of `data`, and returns them as a named list. A matrix is split into its
# columns. `argument` is the name of `data` in errors.
field_columns <- function(field, data, scope, n, argument = "data") {
  evaluated <- function(expression, name) {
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
  do.call(c, unname(Map(evaluated, field$pinned %||% field$columns, vapply(field$columns, deparse1, ""))))
}

# The columns of all `fields`. A row with a missing value in any of them cannot be used.
needed_by_fields <- function(fields, data, scope, n) do.call(c, lapply(fields, field_columns, data, scope, n))

# The kind of each column: "Date", "POSIXct", "number", or the units of a duration, such as "days".
time_kinds <- function(columns) {
  kind <- function(column) {
    if (inherits(column, "difftime")) units(column) else c(intersect(class(column), c("Date", "POSIXct")), "number")[1]
  }
  unname(vapply(columns, kind, ""))
}

# Binds a list of `columns` of length `n` into a matrix of doubles.
as_places <- function(columns, n) {
  matrix(as.double(unlist(lapply(columns, as.double))), n, length(columns), dimnames = list(NULL, names(columns)))
}

# Completes the `fields` from these `rows` of `data`, which has `n` rows in all. Returns the `fields` and the `places`
# of those rows, or NULL if there are no fields.
read_fields <- function(fields, data, scope, n, rows) {
  if (length(fields) == 0) return(NULL)
  places <- matrix(0, length(rows), 0)
  for (k in seq_along(fields)) {
    field <- with_pinned_columns(with_points(fields[[k]], data), data, scope)
    columns <- field_columns(field, data, scope, n)
    own_places <- as_places(columns, n)[rows, , drop = FALSE]
    for (j in seq_along(columns)) {
      is_bad <- !is.finite(own_places[, j])
      if (any(is_bad)) abort_not_finite(names(columns)[j], rows[is_bad][1])
    }
    field$at <- ncol(places) + seq_along(columns)
    field$kinds <- time_kinds(columns)
    field$units <- lapply(columns, function(column) if (inherits(column, "units")) attr(column, "units"))
    field$period <- read_period(field, scope)
    field$sphere <- read_sphere(field, scope)
    field$scope <- trimmed_scope(field$columns, scope, colnames(data), n)
    fields[[k]] <- with_geometry(field, own_places)
    places <- cbind(places, own_places)
  }
  list(fields = fields, places = places)
}

# Adds `pinned`: the expressions of the field's columns, with the constants that functions such as scale() learnt from
# the training data written in. New rows are then transformed as the training rows were.
with_pinned_columns <- function(field, data, scope) {
  terms <- setNames(field$columns, vapply(field$columns, deparse1, ""))
  data <- as_variables(data, as.call(c(quote(c), field$columns)))
  values <- lapply(terms, evaluate_term, data, scope, "data")
  field$pinned <- Map(fix_term, terms, values)
  warn_of_rigid_terms(field$pinned, values, data, scope)
  field
}

# Stops if one of the `fields` has `response`, the left side of the formula, as a column.
check_fields_apart <- function(fields, response) {
  for (field in Filter(function(field) any(vapply(field$columns, identical, NA, response)), fields)) {
    abort("`", field$label, "` has the response as a column. Rename one of the two.")
  }
}

# Evaluates a field's `period`, and returns it in the units of the field's places: days for dates, and seconds for
# times. Returns NULL if the field has no period.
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

# Evaluates whether a field lies on the sphere. By default it does if it has two columns in a geographic reference
# system.
read_sphere <- function(field, scope) {
  has_two_columns <- length(field$at) == 2
  sphere <- evaluate_term(field$sphere, NULL, scope, "formula") %||% (has_two_columns && is_geographic(field$crs))
  check_flag(sphere, "sphere")
  if (sphere && !has_two_columns) {
    abort("`", field$label, "` lies on the sphere, and so takes two columns: longitude and latitude in degrees.")
  }
  sphere
}

# Returns the places of the `n` rows of `newdata`, in the units of the fit. Missing values stay missing.
new_places <- function(fields, newdata, n) {
  places_of <- function(field) {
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
  do.call(cbind, lapply(fields, places_of))
}
