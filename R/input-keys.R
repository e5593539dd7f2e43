# The one reader of identity: which rows belong to the same group, stratum, cluster or level.
#
# A key is compared by its label, a text that does not depend on the key's class or on the other rows. So 100000 is one
# school as an integer, a double, a text or a factor.

# A double holds every whole number up to 2^53, but R's text of it keeps only 15 digits.
is_long_key <- function(column) {
  inherits(column, "integer64") && any(abs(suppressWarnings(as.double(column))) >= 1e15, na.rm = TRUE)
}

# As plain_column(), but long integers become a factor, which keeps their digits and their order.
key_column <- function(column, name) {
  load_class(column, name)
  if (!is_long_key(column)) return(plain_column(column, name))
  factor(as.character(column), as.character(sort(unique(column))))
}

# The value of an expression that names groups. It computes with long integers exactly.
evaluate_key <- function(expression, data, scope, argument) {
  key_column(evaluate_term(expression, data, scope, argument, keys = all.vars(expression)), deparse1(expression))
}

# The variables that a term turns into categories, as factor(id) does.
categorised_names <- function(term) {
  makers <- c("factor", "as.factor", "ordered", "as.ordered", "as.character", "interaction", "paste", "paste0")
  if (!any(makers %in% all.names(term))) return(character())
  if (is_call_to(term, makers)) return(all.vars(term))
  parts <- if (is_call_to(term, c("+", "-"))) lapply(summands(term), `[[`, "side")
  if (length(parts) < 2) parts <- as.list(unclass(term))[-1]
  unlist(lapply(Filter(is.call, parts), categorised_names))
}

# A label for each value of one column, and NA for a gap.
key_labels <- function(column) {
  distinct <- unique(column)
  labels <- if (inherits(column, "POSIXct")) {
    time_labels(distinct)
  } else if (is.numeric(column)) {
    number_labels(as.double(distinct))
  } else {
    text_labels(as.character(distinct))
  }
  labels[match(column, distinct)]
}

# A whole number has all its digits. A fraction has the 15 that factor() gives it.
number_labels <- function(numbers) {
  labels <- as.character(numbers)
  whole <- which(is.finite(numbers) & numbers == round(numbers))
  # Adding zero removes the sign of a negative zero.
  replace(labels, whole, sprintf("%.0f", numbers[whole] + 0))
}

# factor() writes the double 100000 as "1e+05", and the integer as "100000".
text_labels <- function(text) {
  scientific <- grep("^-?[1-9]([.][0-9]*[1-9])?e[+][0-9]{2}$", text, useBytes = TRUE)
  replace(text, scientific, number_labels(as.double(text[scientific])))
}

# R's text of a time depends on its zone, and on whether the other times are all at midnight.
time_labels <- function(times) {
  microseconds <- round(as.double(times) * 1e6)
  seconds <- format(.POSIXct(microseconds %/% 1e6, "UTC"), "%Y-%m-%d %H:%M:%S")
  paste0(seconds, sub("[.]?0+$", "", sprintf(".%06.0f", microseconds %% 1e6)), " UTC")
}

# A label for each row of some `columns`, and NA where one has a gap. Several are joined by colons, so a part that
# holds a colon or a quote is quoted.
group_labels <- function(columns) {
  parts <- lapply(unname(columns), key_labels)
  quoted <- function(labels) {
    at <- grep("[:\"]", labels, useBytes = TRUE)
    replace(labels, at, paste0("\"", gsub("\"", "\"\"", labels[at], fixed = TRUE), "\""))
  }
  if (length(parts) > 1) parts <- lapply(parts, quoted)
  replace(do.call(paste, c(parts, sep = ":")), Reduce(`|`, lapply(columns, is.na)), NA)
}

# The sorted `levels` of the groups that some `columns` form, and the `codes` of their `rows`.
read_groups <- function(columns, name, rows) {
  columns <- lapply(columns, `[`, rows)
  labels <- group_labels(columns)
  if (anyNA(labels)) abort_not_finite(name, rows[is.na(labels)][1])
  for (column in columns) warn_of_lost_digits(column, name)
  levels <- unique(labels[do.call(order, c(unname(columns), method = "radix"))])
  list(levels = levels, codes = match(labels, levels))
}

warn_of_lost_digits <- function(column, name) {
  if (is_plain_number(column) && any(abs(column) > 2^53)) {
    warn(
      "`", name, "` has numbers too long for a double to hold, so groups may have been merged. ",
      "Read it as text or as integer64."
    )
  }
}

# The labels of `n` new rows under a fit's grouping `term`, which has `factors` and their `scope`.
new_group_labels <- function(term, newdata, n) {
  columns <- bar_columns(term$factors, newdata, term$scope, n, "newdata")
  if (isTRUE(term$has_exact_keys)) return(group_labels(columns))
  format_3_labels(term, newdata)
}

# The place of each value among a factor's `levels`; NA if it has none.
match_levels <- function(column, levels) {
  codes <- match(as.character(column), levels)
  # The text of a number with over 15 digits may be another number's.
  again <- if (is_plain_number(column)) which(!is.na(column)) else which(is.na(codes) & !is.na(column))
  exact <- match(key_labels(column[again]), text_labels(levels))
  replace(codes, again[!is.na(exact)], exact[!is.na(exact)])
}
