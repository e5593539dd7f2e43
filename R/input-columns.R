# Encodes candidates that are not plain numbers as numbers, in the same way when fitting and when predicting.
#
# A column's "coding" records how. It is NULL for plain numbers. Otherwise it is a list with the `kind` from
# column_kind() and, where they apply, the `levels` of categories, the `unit` of numbers, or `is_logical`. A category is
# encoded as the position of its level, a date in days, and a time or a duration in seconds.

# An unordered factor may have at most this many levels.
most_levels <- 200

# Returns "number", "factor", "ordered", "date", "time" or "duration". For any other column it returns the class.
column_kind <- function(column) {
  if (is.ordered(column)) return("ordered")
  if (is.factor(column) || is.character(column)) return("factor")
  if (inherits(column, "Date")) return("date")
  if (inherits(column, "POSIXt")) return("time")
  if (inherits(column, "difftime")) return("duration")
  if ((is.numeric(column) || is.logical(column)) && !inherits(column, "Surv")) "number" else class(column)[1]
}

# Returns the coding of a training `column` called `name`. With `keeps_gaps`, the missing values of an unordered factor
# become a level of their own. Text is sorted in the same order in every locale.
learn_coding <- function(column, name, keeps_gaps = FALSE) {
  kind <- column_kind(column)
  if (is.logical(column)) return(list(kind = kind, is_logical = TRUE))
  if (kind == "number") return(if (inherits(column, "units")) list(kind = kind, unit = attr(column, "units")))
  if (kind %in% c("date", "time", "duration")) return(list(kind = kind))
  if (!kind %in% c("factor", "ordered")) {
    abort("Column `", name, "` is of class ", kind, ". Convert it to numbers, a factor or dates, or leave it out.")
  }
  if (kind == "ordered" && nlevels(column) > most_levels) {
    warn(
      "Column `", name, "` is an ordered factor of ", big(nlevels(column)),
      " levels, and is used as a number. If it is ",
      "an identifier, make it a random effect with (1 | ", as_written(name), ")."
    )
  }
  if (kind == "ordered") return(list(kind = kind, levels = levels(column)))
  levels <- if (is.factor(column)) levels(droplevels(column)) else sort(unique(enc2utf8(column)), method = "radix")
  check_levels(levels, column, name)
  list(kind = kind, levels = c(levels, if (keeps_gaps && anyNA(column)) NA))
}

# Whether at least three quarters of the `levels` look like numbers, allowing for decimal commas and percent signs.
looks_numeric <- function(levels) {
  pattern <- "^\\s*[-+]?[0-9]*[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?\\s*%?\\s*$"
  isTRUE(mean(grepl(pattern, levels, useBytes = TRUE)) >= 0.75)
}

# Stops if a categorical column has so many `levels` that it is probably an identifier. Warns if a text column with
# fewer levels looks like numbers.
check_levels <- function(levels, column, name) {
  too_many <- length(levels) > most_levels || (length(levels) > 15 && length(levels) > length(column) / 2)
  if ((is.character(column) || too_many) && looks_numeric(levels)) {
    cause <- paste0(
      "Column `", name, "` looks like numbers read as text (", listed(levels, "\"", 3), "), as a decimal ",
      "comma, spaces or a code for missing values can cause. Convert it with as.numeric()"
    )
    if (too_many) abort(cause, ", leave it out or, if it is an identifier, use (1 | ", as_written(name), ").")
    warn(cause, ", or with factor() if categories are meant. It is used as categories.")
  } else if (too_many) {
    abort(
      "Column `", name, "` has ", big(length(levels)), " distinct values in ", counted(length(column), "row"),
      ", so it looks like an identifier. Leave it out (y ~ . - ", as_written(name),
      "), make it a random effect with (1 | ",
      as_written(name), "), or merge its values into at most ", most_levels, " levels."
    )
  }
}

# Returns a column's name as it must be written in a formula, with backticks if it needs them.
as_written <- function(name) deparse1(as.name(name), backtick = TRUE)

# Encodes a `column` by its `coding`, for the core. Only an unordered factor is marked as categorical. An ordered factor
# is treated as the numbers of its levels.
encode <- function(column, coding) {
  switch(coding$kind %||% "number",
    factor = as_source(match_levels(column, coding$levels), coding),
    ordered = match_levels(column, coding$levels),
    duration = as.double(column, units = "secs"),
    as.double(column)
  )
}

# Marks the encoded `values` of an unordered factor, so that the core treats them as categories. Other values are
# returned unchanged.
as_source <- function(values, coding) {
  if (is_factor_coding(coding)) {
    structure(as.integer(values), levels = coding$levels, class = "coded_factor")
  } else {
    values
  }
}

# Encodes a `column` of new data as doubles. The column must be of the kind that the model was fitted to. A level that
# the fit never saw is an error or, with `allows_new`, becomes NA.
encode_new <- function(column, coding, name, allows_new = FALSE) {
  read <- if (length(coding$levels)) key_column else plain_column
  column <- in_unit(read(column, name), coding$unit, name)
  if (all(is.na(column)) && is.null(coding$levels)) return(rep(NA_real_, length(column)))
  kind <- coding$kind %||% "number"
  if (is.null(coding$levels) && column_kind(column) != kind) {
    abort(
      "Column `", name, "` of `newdata` is of class ", class(column)[1], " but held ", kind,
      "s when fitting. Convert it."
    )
  }
  values <- as.double(encode(column, coding))
  unseen <- unique(column[is.na(values) & !is.na(column)])
  if (length(unseen) && !allows_new) {
    abort(
      "Column `", name, "` of `newdata` has levels that the fit never saw: ", listed(unseen, "\""),
      ". Recode them to one of ", listed(coding$levels, "\""), ", or use `new_levels = \"allow\"`."
    )
  }
  values
}

is_factor_coding <- function(coding) identical(coding$kind, "factor")

has_factors <- function(codings) any(vapply(codings, is_factor_coding, NA))

# The number of columns that coordinates() makes for each coding: one for each level of a factor, and otherwise one.
coded_widths <- function(codings) {
  vapply(codings, function(coding) if (is_factor_coding(coding)) length(coding$levels) else 1L, 1L)
}

# Expands a `table` of encoded columns into the matrix `fit$locs`, in which a factor has an indicator for each level.
# `names` are the names of the table's columns. A table without factors is returned without a copy if it has those
# names, so a fit and its path share its memory.
coordinates <- function(table, codings, names = NULL) {
  if (!has_factors(codings) && identical(colnames(table), names)) return(table)
  widths <- coded_widths(codings)
  result <- matrix(0, nrow(table), sum(widths))
  for (j in seq_along(codings)) {
    at <- sum(widths[seq_len(j - 1)]) + seq_len(widths[j])
    result[, at] <- if (is_factor_coding(codings[[j]])) outer(table[, j], seq_along(at), "==") else table[, j]
  }
  label <- function(name, coding) paste0(name, if (is_factor_coding(coding)) coding$levels)
  if (length(names)) colnames(result) <- unlist(Map(label, names, codings), use.names = FALSE)
  result
}

# Undoes encode(), for display.
decode <- function(values, coding) {
  switch(coding$kind %||% "number",
    factor = ,
    ordered = factor(coding$levels[values], coding$levels, ordered = coding$kind == "ordered"),
    date = as.Date(values, origin = "1970-01-01"),
    time = as.POSIXct(values, origin = "1970-01-01", tz = "UTC"),
    duration = as.difftime(values, units = "secs"),
    if (isTRUE(coding$is_logical)) as.logical(values) else values
  )
}
