# Reduces the many classes that a column can have to the few that the rest of the package knows. Every input passes
# through plain_column(): the candidates, `X`, the response, the weights and new data. A class is therefore read in the
# same way wherever it appears.

# Returns a vector or matrix as numbers, logicals, text, a factor, dates, times, durations or numbers with units. An
# object that is none of those and cannot be converted, such as a list, is returned unchanged for the caller to refuse.
# `name` is the column's name in errors.
plain_column <- function(column, name) {
  if (!is.object(column)) {
    if (!is.null(attr(column, "levels"))) attr(column, "levels") <- NULL
    return(column)
  }
  load_class(column, name)
  if (inherits(column, "AsIs")) return(plain_column(`oldClass<-`(column, setdiff(class(column), "AsIs")), name))
  if (inherits(column, "POSIXlt")) return(as.POSIXct(column))
  if (inherits(column, "haven_labelled")) return(without_labels(column))
  is_known <- inherits(column, c("factor", "Date", "POSIXct", "difftime", "units", "data.frame", "Surv"))
  if (is_known || !is.atomic(column) || is.complex(column) || is.raw(column)) return(column)
  values <- if (is.character(column)) as.character(column) else as_numbers(column, name)
  structure(values, dim = dim(column), dimnames = if (is.matrix(column)) dimnames(column))
}

# Loads the package that defines the class of `x`. Its methods are not found otherwise, and readRDS() does not load it.
load_class <- function(x, name) {
  owners <- c(integer64 = "bit64", units = "units")
  package <- c(if (isS4(x)) setdiff(attr(class(x), "package"), ".GlobalEnv"), owners[names(owners) %in% oldClass(x)])
  if (length(package) && !requireNamespace(package[[1]], quietly = TRUE)) {
    abort("`", name, "` is of class ", class(x)[1], ", which needs the package ", package[[1]], ". Install it.")
  }
}

# Converts a column of an unknown class by its own as.double() method. Nonzero values below 1e-300 are refused, because
# they show that the class stores another type's bits in doubles, as integer64 does.
as_numbers <- function(column, name) {
  values <- tryCatch(suppressWarnings(as.double(column)), error = function(error) NULL)
  if (length(values) != length(column) || any(values != 0 & abs(values) < 1e-300, na.rm = TRUE)) {
    abort("`", name, "` is of class ", class(column)[1], ", whose numbers cannot be read. Convert it to plain ones.")
  }
  if (is.logical(column)) as.logical(values) else as.vector(values)
}

# Returns the bare values of one of haven's labelled columns. haven keeps a code that was declared missing as its
# number, so such codes are set to NA here.
without_labels <- function(column) {
  values <- as.vector(unclass(column))
  range <- attr(column, "na_range")
  values[values %in% attr(column, "na_values")] <- NA
  if (length(range)) values[which(values >= range[1] & values <= range[2])] <- NA
  values
}

# Applies plain_column() to a list of columns. Columns without attributes are skipped, since they are plain already.
plain_columns <- function(columns) {
  labels <- names(columns) %||% paste("column", seq_along(columns))
  with_attributes <- which(lengths(lapply(columns, attributes)) > 0)
  columns[with_attributes] <- Map(plain_column, columns[with_attributes], labels[with_attributes])
  columns
}

# Converts a `column` of new data to `unit`, the `units` attribute that the column had when fitting. Numbers without
# units are assumed to be in that unit already.
in_unit <- function(column, unit, name) {
  if (is.null(unit) || !inherits(column, "units")) return(column)
  tryCatch(units::set_units(column, unit, mode = "standard"), error = function(error) {
    abort("Column `", name, "` of `newdata` is in units that cannot be converted to the fit's. Convert it.")
  })
}
