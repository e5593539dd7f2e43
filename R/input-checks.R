# Tools that the whole package uses: its errors, warnings and messages, the wording of values in them, and the checks of
# simple arguments.
#
# The parts of a message are pasted together and never used as a format, so braces or percent signs in a user's column
# names do no harm. A check_*() function stops with an error that blames the argument called `name`. Most of them return
# the checked value.

# Raises an error of class "vgpr_error" and any further `class`. The dots are pasted into its message.
abort <- function(..., class = NULL) {
  stop(errorCondition(paste0(...), class = c(class, "vgpr_error")))
}

warn <- function(...) {
  warning(warningCondition(paste0(...), class = "vgpr_warning"))
}

# Gives a message. A `class` lets a caller suppress that kind of message alone.
inform <- function(..., class = NULL) {
  condition <- simpleMessage(paste0(..., "\n"))
  class(condition) <- c(class, class(condition))
  message(condition)
}

`%||%` <- function(x, y) if (is.null(x)) y else x

# Lists at most `most` of the `items` for a message, as in "`a`, `b` and 3 more".
listed <- function(items, quote = "`", most = 5) {
  shown <- paste0(quote, utils::head(items, most), quote, collapse = ", ")
  if (length(items) > most) paste0(shown, " and ", length(items) - most, " more") else shown
}

# Writes a number in full with commas, as in "1,000,000".
big <- function(number) format(number, big.mark = ",", scientific = FALSE, trim = TRUE)

percent <- function(share, digits = 0) paste0(formatC(100 * share, digits = digits, format = "f"), "%", recycle0 = TRUE)

# Writes a number with its noun, as in "1 row" or "2,000 rows".
counted <- function(number, noun) paste0(big(number), " ", noun, if (number != 1) "s")

# Describes a wrong argument for an error: a single plain value is shown, and anything else by its class and length.
described <- function(x) {
  if (is.null(x)) {
    "NULL"
  } else if (is.atomic(x) && length(x) == 1 && !is.object(x)) {
    deparse1(unname(x))
  } else {
    paste0("an object of class ", class(x)[1], " and length ", length(x))
  }
}

is_number <- function(x) is.numeric(x) && length(x) == 1 && !is.na(x)

# Whether all elements of `x` are whole numbers between `from` and `to`, inclusive.
is_whole <- function(x, from, to) is.numeric(x) && !anyNA(x) && all(x == round(x) & x >= from & x <= to)

# Checks for one whole number of at least `least`. `infinite` says whether Inf is allowed.
check_count <- function(x, name, least = 1, infinite = FALSE) {
  if (!is_number(x) || !is_whole(x, least, if (infinite) Inf else .Machine$integer.max)) {
    abort(
      "`", name, "` must be one whole number from ", least, " to ",
      if (infinite) "Inf" else big(.Machine$integer.max), ", not ", described(x), "."
    )
  }
  x
}

# Checks for one number between `low` and `high`. `closed` says, for each of the two bounds, whether it is allowed
# itself.
check_between <- function(x, name, low, high, closed = c(FALSE, FALSE)) {
  if (!is_number(x) || !all(c(x > low, x < high) | (closed & x == c(low, high)))) {
    abort(
      "`", name, "` must be one number in ", if (closed[1]) "[" else "(", low, ", ", high,
      if (closed[2]) "]" else ")", ", not ", described(x), "."
    )
  }
  x
}

check_flag <- function(x, name) {
  if (!isTRUE(x) && !isFALSE(x)) abort("`", name, "` must be TRUE or FALSE, not ", described(x), ".")
  x
}

# Works as match.arg() does, but its error names the argument.
check_choice <- function(x, name, choices) {
  if (identical(x, choices)) return(choices[1])
  at <- if (is.character(x) && length(x) == 1) pmatch(x, choices) else NA
  if (is.na(at)) abort("`", name, "` must be one of ", listed(choices, "\"", 10), ", not ", described(x), ".")
  choices[at]
}

# Checks for indices from 1 to `most`, and returns them as integers. `what` is the thing indexed, such as "row".
check_indices <- function(x, name, most, what) {
  if (length(x) == 0 || !is_whole(x, 1, most)) {
    abort("`", name, "` must hold ", what, " numbers from 1 to ", big(most), ", without missing values.")
  }
  as.integer(x)
}

# These are arguments of lm(), glm() and their predict() methods. A user who passes one where it is not supported is
# told so, and not asked to check the spelling.
lm_arguments <- c(
  "subset", "weights", "na.action", "method", "model", "x", "qr", "singular.ok", "contrasts", "offset", "family",
  "start", "etastart", "mustart", "dispersion", "terms", "scale", "df", "pred.var", "rankdeficient"
)

# Stops if any argument has landed in the dots, with advice that fits the likely mistake.
check_no_dots <- function(...) {
  if (...length() == 0) return(invisible())
  given <- ...names() %||% character(...length())
  given[is.na(given) | given == ""] <- "(unnamed)"
  if ("x" %in% given) abort("The argument `x` is not used here. The covariates are `locs`, or `newdata` to predict.")
  if ("random" %in% given) abort("`random` is for the matrix interface. Write the bar terms into the formula.")
  tuning <- intersect(given, names(formals(vgpr_control)))
  of_lm <- setdiff(intersect(given, lm_arguments), tuning)
  if (length(of_lm)) {
    abort("The argument ", listed(of_lm), " of lm() or glm() is not supported here. Leave it out.")
  }
  abort(
    "Unknown argument", if (length(given) > 1) "s", " ", listed(given), ". ",
    if (length(tuning)) {
      paste0("Tuning is given when fitting, as `control = vgpr_control(", tuning[1], " = )`.")
    } else {
      "Check the spelling against the help page."
    }
  )
}

# Warns of arguments in the dots. Methods use this in place of check_no_dots() if callers of their generic may pass
# arguments that the method has no use for.
warn_of_dots <- function(...) {
  if (...length()) warn("The argument ", listed(...names() %||% "(unnamed)"), " has no effect here. Leave it out.")
}

# Checks that a numeric vector or matrix is finite, and otherwise names its first bad row and column. The check
# allocates as many values as `x` has, so it is not used on the candidates.
check_finite <- function(x, name) {
  if (all(is.finite(x))) return(x)
  at <- which(!is.finite(x))[1] - 1
  abort_not_finite(name, at %% NROW(x) + 1, if (NCOL(x) > 1) column_label(colnames(x), at %/% NROW(x) + 1))
}

# Refers to a column in a message by its number and any name, as in "3 (`age`)".
column_label <- function(names, column) {
  paste0(column, if (isTRUE(nzchar(names[column]))) paste0(" (`", names[column], "`)"))
}

abort_not_finite <- function(name, row, column = NULL) {
  abort(
    "`", name, "` has a missing or infinite value (NA, NaN or Inf) in row ", format(row, scientific = FALSE),
    if (!is.null(column)) ", column ", column,
    ". Correct it, or use `na.action`: na.omit drops rows with NA, and na.pass keeps those that lack only a candidate."
  )
}

# Stops unless the argument `name` has one `unit` (a value or a row) for each of `n` rows. `size` is the number that it
# has, and `against` is the phrase that says where the `n` rows are.
check_size <- function(size, name, n, against = "`locs` has", unit = "value") {
  if (size != n) {
    abort("`", name, "` has ", counted(size, unit), " but ", against, " ", counted(n, "row"), ". Give one per row.")
  }
}

# Converts a data frame, a sparse matrix or a big matrix to an ordinary matrix without units. A vector stays a vector.
as_dense <- function(x, name) {
  load_class(x, name)
  if (inherits(x, "big.matrix")) {
    check_attached(x, name)
    return(big_values(x))
  }
  if (is.data.frame(x)) {
    columns <- split_matrix_columns(plain_columns(as.list(x)))
    x <- list2DF(lapply(columns, drop_units), nrow(x))
  }
  drop_units(if (is.data.frame(x) || isS4(x)) as.matrix(x) else plain_column(x, name))
}

# Returns the bare numbers of an object of the units package, and any other object unchanged.
drop_units <- function(x) if (inherits(x, "units")) `attr<-`(unclass(x), "units", NULL) else x

# Copies an input such as `X` into an ordinary matrix of doubles, and checks that they are finite.
as_double_matrix <- function(x, name) {
  x <- as_dense(x, name)
  if (!(is.numeric(x) || is.logical(x)) || length(dim(x)) > 2) {
    abort("`", name, "` must be a numeric matrix, data frame or vector, not ", described(x), ".")
  }
  check_finite(matrix(as.double(x), NROW(x), NCOL(x), dimnames = list(NULL, if (is.matrix(x)) colnames(x))), name)
}

# Checks the number of neighbours `m` for `n` rows, and returns it as an integer of at most `n`, or NULL. The cost of
# each row grows as the cube of `m`, so `m` may exceed `most` only if the rows are few.
check_neighbors <- function(m, n, most = 1000) {
  if (is.null(m)) return(NULL)
  check_count(m, "m", infinite = TRUE)
  if (m > most && n > 200) {
    abort("`m` is ", big(m), ", but at most ", big(most), " neighbours are affordable. Use 30 to 200, or NULL.")
  }
  as.integer(min(m, n))
}
