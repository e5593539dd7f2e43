# The one reader of column classes, for candidates, `X`, the response, weights and new data.

# A vector or matrix as numbers, logicals, text, a factor, dates, times, a duration or units. `name` is
# for errors.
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

# Methods are found only once a class's package is loaded, which readRDS() does not do.
load_class <- function(x, name) {
  owners <- c(integer64 = "bit64", units = "units")
  package <- c(if (isS4(x)) setdiff(attr(class(x), "package"), ".GlobalEnv"), owners[names(owners) %in% oldClass(x)])
  if (length(package) && !requireNamespace(package[[1]], quietly = TRUE)) {
    abort("`", name, "` is of class ", class(x)[1], ", which needs the package ", package[[1]], ". Install it.")
  }
}

# By the class's own method. Doubles too small to be numbers are some other type's bits.
as_numbers <- function(column, name) {
  values <- tryCatch(suppressWarnings(as.double(column)), error = function(error) NULL)
  if (length(values) != length(column) || any(values != 0 & abs(values) < 1e-300, na.rm = TRUE)) {
    abort("`", name, "` is of class ", class(column)[1], ", whose numbers cannot be read. Convert it to plain ones.")
  }
  if (is.logical(column)) as.logical(values) else as.vector(values)
}

# haven keeps a code that was declared missing as its number.
without_labels <- function(column) {
  values <- as.vector(unclass(column))
  range <- attr(column, "na_range")
  values[values %in% attr(column, "na_values")] <- NA
  if (length(range)) values[which(values >= range[1] & values <= range[2])] <- NA
  values
}

plain_columns <- function(columns) {
  odd <- which(lengths(lapply(columns, attributes)) > 0)
  columns[odd] <- Map(plain_column, columns[odd], (names(columns) %||% paste("column", seq_along(columns)))[odd])
  columns
}

# Numbers in the `unit` of the fit, which is a column's `units` attribute. Plain numbers are taken to be in it.
in_unit <- function(column, unit, name) {
  if (is.null(unit) || !inherits(column, "units")) return(column)
  tryCatch(units::set_units(column, unit, mode = "standard"), error = function(error) {
    abort("Column `", name, "` of `newdata` is in units that cannot be converted to the fit's. Convert it.")
  })
}
