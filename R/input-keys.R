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

# The value of an expression that names groups.
evaluate_key <- function(expression, data, scope, argument) {
  keys <- categorised_names(call("factor", expression))
  key_column(evaluate_term(expression, data, scope, argument, keys), deparse1(expression))
}

# The variables that a term uses only as categories, as factor(id) does.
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

# factor() writes the double 100000 as "1e+05" and the integer as "100000". It writes midnight only beside other times.
text_labels <- function(text) {
  scientific <- grep("^-?[1-9]([.][0-9]*[1-9])?e[+][0-9]{2}$", text, useBytes = TRUE)
  midnight <- grep("^[0-9]{4}-[0-9]{2}-[0-9]{2} 00:00:00$", text, useBytes = TRUE)
  text[scientific] <- number_labels(as.double(text[scientific]))
  replace(text, midnight, substr(text[midnight], 1, 10))
}

# On the clock of their own zone. When that is put back, the repeated hour has its offset from UTC too.
time_labels <- function(times) {
  microseconds <- round(as.double(times) * 1e6)
  seconds <- .POSIXct(microseconds %/% 1e6, attr(times, "tzone"))
  clock <- function(seconds) format(seconds, "%Y-%m-%d %H:%M:%S")
  fraction <- sub("[.]?0+$", "", sprintf(".%06.0f", microseconds %% 1e6))
  offset <- ifelse(clock(seconds - 3600) == clock(seconds), format(seconds, " %z"), "")
  text_labels(paste0(clock(seconds), fraction, offset))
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

# The sorted `levels` of the groups that some `columns` form, the `codes` of their `rows`, and the columns' time
# `zones`.
read_groups <- function(columns, name, rows) {
  columns <- lapply(columns, `[`, rows)
  labels <- group_labels(columns)
  if (anyNA(labels)) abort_not_finite(name, rows[is.na(labels)][1])
  for (column in columns) warn_of_lost_digits(column, name)
  levels <- unique(labels[row_order(columns)])
  list(levels = levels, codes = match(labels, levels), zones = lapply(unname(columns), attr, "tzone"))
}

# The order of the rows of some `columns`, which is the same in every locale.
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

# The labels of `n` new rows under a fit's grouping `term`, which has `factors`, their `scope` and their `zones`.
new_group_labels <- function(term, newdata, n) {
  if (is.null(term$zones)) return(format_3_labels(term, newdata, n))
  in_zone <- function(column, zone) if (inherits(column, "POSIXct") && length(zone)) .POSIXct(column, zone) else column
  group_labels(Map(in_zone, bar_columns(term$factors, newdata, term$scope, n, "newdata"), term$zones))
}

# The place of each value among a factor's `levels`; NA if it has none.
match_levels <- function(column, levels) {
  text <- as.character(column)
  codes <- match(text, levels)
  unmatched <- which(is.na(codes) & !is.na(column))
  if (length(unmatched) == 0) return(codes)
  codes[unmatched] <- match(key_labels(column[unmatched]), text_labels(levels))
  # Levels that were made from doubles have lost the last digits of long integers.
  as_doubles_text <- function(text) as.character(suppressWarnings(as.double(text)))
  long <- grep("^-?[0-9]{16,}$", replace(text, !is.na(codes), NA), useBytes = TRUE)
  if (identical(as_doubles_text(levels), levels)) codes[long] <- match(as_doubles_text(text[long]), levels)
  codes
}
