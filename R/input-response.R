# Reads and checks the response. Each family's rules (see family.R) name the function that reads its responses. This
# file has the readers of plain numbers and of classes, and the function that picks the reader.

# Reads the response `y`, called `name`, at these `rows`. Returns a list of `y` as numbers and the `family`, which gains
# the `levels` of any classes. A class is coded by its position among the levels, and a binomial response is a
# proportion. Some families add the `trials` of each row, or the `span` of a censored time.
#
# `size` is the number of observations that the rows stand for, which their weights can make larger than their number.
read_response <- function(y, family, name, rows, size = length(rows)) {
  read <- if (is.factor(y) || is.character(y)) read_classes else family_rules(list(family = family))$read
  if (identical(read, read_classes)) read(y, family, name, rows, size) else read(y, family, name, rows)
}

# The reader of a numeric response. A family whose response is a matrix passes its `values` at the `rows` itself.
#
# `check_support(values, refuse)` checks that the family can produce the values. It calls `refuse()` with a flag for
# each value that is bad, and with words for what the family `wanted` instead.
read_numbers <- function(y, family, name, rows, values = as_response(y, name)[rows],
                         check_support = family_rules(list(family = family))$check_support) {
  gaps <- rows[!is.finite(rowSums(as.matrix(values)))]
  if (length(gaps)) abort_not_finite(name, gaps[1])
  refuse <- function(is_bad, wanted, remedy = "Correct it, or choose another `family`.") {
    at <- which(is_bad)[1]
    if (is.na(at)) return()
    row <- rows[(at - 1) %% length(rows) + 1]
    abort(
      "The response `", name, "` has ", format(values[at]), " in row ", row,
      ", but the ", family$family, " family needs ", wanted, ". ", remedy
    )
  }
  check_support(values, refuse)
  list(y = values, family = family)
}

# Returns a response of one numeric, logical or duration column as doubles.
as_response <- function(y, name) {
  y <- plain_column(if (is.data.frame(y) && ncol(y) == 1) y[[1]] else y, name)
  if (!(is.numeric(y) || is.logical(y) || inherits(y, "difftime")) || NROW(y) != length(y)) {
    abort("The response `", name, "` must be one numeric column, not ", described(y), ".")
  }
  as.double(y)
}

# Stops if a numeric response has several columns, unless they are a censored time, or successes and failures. Two
# columns count as successes and failures if `family` is the binomial, or if it is NULL and they hold counts.
check_one_output <- function(y, rows, family, name) {
  if (!is.numeric(y) || NCOL(y) < 2 || is_span(y)) return()
  values <- y[rows, , drop = FALSE]
  is_binomial <- if (is.null(family)) {
    all(values >= 0 & abs(values - round(values)) < 1e-8, na.rm = TRUE)
  } else {
    as_family(family, y)$family == "binomial"
  }
  if (ncol(y) > 2 || !is_binomial) {
    abort(
      "The response `", name, "` has ", big(ncol(y)), " columns, but must be one numeric column. Several outputs need ",
      "a fit each, so fit one column at a time. Only a binomial response has two, its successes and failures."
    )
  }
}

# The reader of classes; see read_response(). The two classes of the binomial family are coded 0 and 1, and those of
# other families from 1 upwards.
read_classes <- function(y, family, name, rows, size) {
  if (NCOL(y) != 1) abort("The response `", name, "` must be one column of classes, not ", described(y), ".")
  if (anyNA(y[rows])) abort_not_finite(name, rows[is.na(y[rows])][1])
  levels <- if (is.character(y)) sort(unique(enc2utf8(y[rows])), method = "radix") else levels(factor(y[rows]))
  chosen <- family$family
  if (chosen == "ordinal") levels <- ordered_levels(if (is.factor(y)) y else y[rows], name)
  if (is.character(y) && looks_numeric(levels)) {
    abort(
      "The response `", name, "` is a character vector that looks like numbers (", listed(levels, "\"", 3),
      "). Convert it with as.numeric(), or with factor() if classes are meant."
    )
  }
  wanted <- if (length(levels) > 2) c("multinomial", "ordinal") else c("binomial", "multinomial", "ordinal")
  if (length(levels) < 2) {
    abort("The response `", name, "` has one class only, ", listed(levels, "\""), ". Give at least 2.")
  }
  if (!chosen %in% wanted) {
    abort(
      "The response `", name, "` is a factor or text with ", length(levels), " classes, which the ", chosen,
      " family cannot take. Use `family = \"", wanted[1], "\"`, or convert it if it holds numbers."
    )
  }
  if (length(levels) > most_classes || length(unique(y[rows])) > max(size / 2, 2)) {
    abort(
      "The response `", name, "` has ", big(length(levels)), " classes in ", counted(length(rows), "row"),
      ". Merge them into at most ", most_classes, ", or convert it if it holds numbers."
    )
  }
  y <- match(as.character(y[rows]), levels) - (chosen == "binomial")
  list(y = as.double(y), family = c(family, list(levels = levels)))
}

# A response may have at most this many classes.
most_classes <- 50

# Returns the classes of an ordinal response in order. All the levels of a factor count, even one that no row has.
ordered_levels <- function(y, name) {
  if (is.character(y)) {
    abort("The response `", name, "` is text, which has no order. Convert it with ordered(, levels = ).")
  }
  levels(as.factor(y))
}

# The default `check` rule of a family, which stops if the response is constant. Another family may pass its own test as
# `is_flat`, and its own word for a response as `what`.
check_variety <- function(y, weights, name, is_flat = all(y == y[1]), what = "value") {
  if (is_flat) abort("The response `", name, "` has one ", what, " only, so nothing is left to model. Check it.")
}

# The default `read_added` rule of a family, for vgpr_add(). Returns the `added` rows with their responses, which are at
# these `rows` of `y`.
read_added_numbers <- function(fit, added, y, rows) {
  read <- read_response(y, fit$family, fit$response, rows)
  if (length(read$trials)) added$weights <- read$trials * (added$weights %||% 1)
  c(added, list(y = read$y))
}
