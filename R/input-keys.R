# Decides which rows belong to the same group, stratum, cluster or level. A column that is used for that purpose is
# called a "key".
#
# Keys are compared by their "labels". A label is a text that depends neither on the key's class nor on the other rows.
# So school 100000 is the same school whether it is stored as an integer, a double, a text or a factor, and even if the
# training data and the new data store it differently.

# Whether `column` has 64-bit integers of more than 15 digits. Conversion to doubles could merge such identifiers: a
# double holds whole numbers only up to 2^53, and R writes only 15 of its digits.
is_long_key <- function(column) {
  inherits(column, "integer64") && any(abs(suppressWarnings(as.double(column))) >= 1e15, na.rm = TRUE)
}

# Works as plain_column() does, except that very long integers become a factor, which keeps their digits and their
# order.
key_column <- function(column, name) {
  load_class(column, name)
  if (!is_long_key(column)) return(plain_column(column, name))
  factor(as.character(column), as.character(sort(unique(column))))
}

# Evaluates an `expression` that defines groups. It is treated as if it stood inside factor(), so that identifiers keep
# all their digits.
evaluate_key <- function(expression, data, scope, argument) {
  keys <- categorised_names(call("factor", expression))
  key_column(evaluate_term(expression, data, scope, argument, keys), deparse1(expression))
}

# Returns the names of the variables that `term` uses only as categories, as factor(id) uses id. Every occurrence of
# such a variable is a direct argument of one of the `makers` of categories or text.
categorised_names <- function(term) {
  makers <- c(
    "factor", "as.factor", "as_factor", "ordered", "as.ordered", "addNA", "as.character", "interaction", "paste",
    "paste0"
  )
  direct_uses <- function(part) {
    if (!is.call(part)) return(character())
    is_sum <- is_call_to(part, c("+", "-")) && length(part) == 3
    arguments <- if (is_sum) lapply(summands(part), `[[`, "side") else as.list(unclass(part))[-1]
    is_maker <- utils::tail(all.names(part[[1]]), 1) %in% makers
    own <- if (isTRUE(is_maker)) vapply(Filter(is.name, arguments), as.character, "")
    c(own, unlist(lapply(Filter(is.call, arguments), direct_uses)))
  }
  direct <- direct_uses(term)
  Filter(function(name) sum(direct == name) == sum(all.names(term) == name), unique(direct))
}

# Returns the label of each value of one key column, and NA for a missing value.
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

# Labels a whole number with all its digits, and a fraction with the 15 significant digits that factor() would give it.
number_labels <- function(numbers) {
  labels <- as.character(numbers)
  whole <- which(is.finite(numbers) & numbers == round(numbers))
  # Adding zero removes the sign of a negative zero.
  replace(labels, whole, sprintf("%.0f", numbers[whole] + 0))
}

# Labels text, which may have come from factor(), so that it agrees with the labels of numbers and times. factor()
# writes the double 100000 as "1e+05" but the integer as "100000". It writes the time of midnight only if other values
# have other times. Both are brought to one form here.
text_labels <- function(text) {
  scientific <- grep("^-?[1-9]([.][0-9]*[1-9])?e[+][0-9]{2}$", text, useBytes = TRUE)
  midnight <- grep("^[0-9]{4}-[0-9]{2}-[0-9]{2} 00:00:00$", text, useBytes = TRUE)
  text[scientific] <- number_labels(as.double(text[scientific]))
  replace(text, midnight, substr(text[midnight], 1, 10))
}

# Labels `times` by the clock of their own time zone, to the microsecond. When summer time ends, an hour occurs twice,
# so a time in the second such hour also gets its offset from UTC.
time_labels <- function(times) {
  microseconds <- round(as.double(times) * 1e6)
  seconds <- .POSIXct(microseconds %/% 1e6, attr(times, "tzone"))
  clock <- function(seconds) format(seconds, "%Y-%m-%d %H:%M:%S")
  fraction <- sub("[.]?0+$", "", sprintf(".%06.0f", microseconds %% 1e6))
  offset <- ifelse(clock(seconds - 3600) == clock(seconds), format(seconds, " %z"), "")
  text_labels(paste0(clock(seconds), fraction, offset))
}

# Returns a label for each row's combination of some key `columns`, and NA if any of them is missing. The columns'
# labels are joined by colons. A label that itself holds a colon or a quote is quoted, so that different combinations
# stay different.
group_labels <- function(columns) {
  parts <- lapply(unname(columns), key_labels)
  quoted <- function(labels) {
    at <- grep("[:\"]", labels, useBytes = TRUE)
    replace(labels, at, paste0("\"", gsub("\"", "\"\"", labels[at], fixed = TRUE), "\""))
  }
  if (length(parts) > 1) parts <- lapply(parts, quoted)
  replace(do.call(paste, c(parts, sep = ":")), Reduce(`|`, lapply(columns, is.na)), NA)
}

# Forms the groups of some key `columns` at these `rows`. Returns the groups' sorted labels as `levels`, each row's
# position among those as `codes`, and each column's time zone as `zones`. `name` is the grouping's name in errors.
read_groups <- function(columns, name, rows) {
  columns <- lapply(columns, `[`, rows)
  labels <- group_labels(columns)
  if (anyNA(labels)) abort_not_finite(name, rows[is.na(labels)][1])
  for (column in columns) warn_of_lost_digits(column, name)
  levels <- unique(labels[row_order(columns)])
  list(levels = levels, codes = match(labels, levels), zones = lapply(unname(columns), attr, "tzone"))
}

# Returns the permutation that sorts the rows by some `columns`. It is the same in every locale.
row_order <- function(columns) {
  marked <- lapply(unname(columns), function(column) if (is.character(column)) enc2utf8(column) else column)
  do.call(order, c(marked, method = "radix"))
}

warn_of_lost_digits <- function(column, name) {
  if (is_plain_number(column) && any(abs(column) > 2^53)) {
    warn(
      "`", name, "` has numbers too long for a double to hold, so groups may have been merged. ",
      "Read it as text or as integer64."
    )
  }
}

# Returns the labels of the `n` rows of `newdata` under a fit's grouping `term`, which has the expressions of its
# `factors`, their `scope` and their `zones`. Times are labelled in the fit's time zone. A term without `zones` was
# saved in format 3, and needs that format's labels.
new_group_labels <- function(term, newdata, n) {
  if (is.null(term$zones)) return(format_3_labels(term, newdata, n))
  in_zone <- function(column, zone) if (inherits(column, "POSIXct") && length(zone)) .POSIXct(column, zone) else column
  group_labels(Map(in_zone, bar_columns(term$factors, newdata, term$scope, n, "newdata"), term$zones))
}

# Returns the position of each value of `column` among a factor's `levels`, or NA if it matches none. Values are matched
# by their text first, and then by their labels.
match_levels <- function(column, levels) {
  text <- as.character(column)
  codes <- match(text, levels)
  unmatched <- which(is.na(codes) & !is.na(column))
  if (length(unmatched) == 0) return(codes)
  codes[unmatched] <- match(key_labels(column[unmatched]), text_labels(levels))
  # Levels that were made from doubles have lost the last digits of long integers. If all levels are of that form, any
  # long integers that are still unmatched are rounded in the same way.
  as_doubles_text <- function(text) as.character(suppressWarnings(as.double(text)))
  long <- grep("^-?[0-9]{16,}$", replace(text, !is.na(codes), NA), useBytes = TRUE)
  if (identical(as_doubles_text(levels), levels)) codes[long] <- match(as_doubles_text(text[long]), levels)
  codes
}
