# Conditions and argument checks. Messages are pasted, never interpolated, so users' text stays text.

abort <- function(..., class = NULL) {
  stop(errorCondition(paste0(...), class = c(class, "vgpr_error")))
}

warn <- function(...) {
  warning(warningCondition(paste0(...), class = "vgpr_warning"))
}

inform <- function(..., class = NULL) {
  said <- simpleMessage(paste0(..., "\n"))
  message(`class<-`(said, c(class, class(said))))
}

`%||%` <- function(x, y) if (is.null(x)) y else x

# "`a`, `b` and 3 more"
listed <- function(items, quote = "`", most = 5) {
  shown <- paste0(quote, utils::head(items, most), quote, collapse = ", ")
  if (length(items) > most) paste0(shown, " and ", length(items) - most, " more") else shown
}

big <- function(number) format(number, big.mark = ",", scientific = FALSE, trim = TRUE)

percent <- function(share, digits = 0) paste0(formatC(100 * share, digits = digits, format = "f"), "%", recycle0 = TRUE)

counted <- function(number, noun) paste0(big(number), " ", noun, if (number != 1) "s")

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

is_whole <- function(x, from, to) is.numeric(x) && !anyNA(x) && all(x == round(x) & x >= from & x <= to)

check_count <- function(x, name, least = 1, infinite = FALSE) {
  if (!is_number(x) || !is_whole(x, least, if (infinite) Inf else .Machine$integer.max)) {
    abort(
      "`", name, "` must be one whole number from ", least, " to ",
      if (infinite) "Inf" else big(.Machine$integer.max), ", not ", described(x), "."
    )
  }
  x
}

# Strictly between the bounds, unless an end is `closed`.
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

# As match.arg(), with an error that names the argument.
check_choice <- function(x, name, choices) {
  if (identical(x, choices)) return(choices[1])
  at <- if (is.character(x) && length(x) == 1) pmatch(x, choices) else NA
  if (is.na(at)) abort("`", name, "` must be one of ", listed(choices, "\"", 10), ", not ", described(x), ".")
  choices[at]
}

check_indices <- function(x, name, most, what) {
  if (length(x) == 0 || !is_whole(x, 1, most)) {
    abort("`", name, "` must hold ", what, " numbers from 1 to ", big(most), ", without missing values.")
  }
  as.integer(x)
}

# Those of lm(), glm() and their predict() methods.
lm_arguments <- c(
  "subset", "weights", "na.action", "method", "model", "x", "qr", "singular.ok", "contrasts", "offset", "family",
  "start", "etastart", "mustart", "dispersion", "terms", "scale", "df", "pred.var", "rankdeficient"
)

check_no_dots <- function(...) {
  if (...length() == 0) return(invisible())
  given <- ...names() %||% character(...length())
  given[is.na(given) | given == ""] <- "(unnamed)"
  if ("x" %in% given) abort("The argument `x` is not used here. The covariates are `locs`, or `newdata` to predict.")
  if ("random" %in% given) abort("`random` is for the matrix interface. Write the bar terms into the formula.")
  tuning <- intersect(given, names(formals(vgpr_control)))
  theirs <- setdiff(intersect(given, lm_arguments), tuning)
  if (length(theirs)) {
    abort("The argument ", listed(theirs), " of lm() or glm() is not supported here. Leave it out.")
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

# For generics whose callers may pass what a method has no use for.
warn_of_dots <- function(...) {
  if (...length()) warn("The argument ", listed(...names() %||% "(unnamed)"), " has no effect here. Leave it out.")
}

# For a numeric vector or matrix that is small enough to copy.
check_finite <- function(x, name) {
  if (all(is.finite(x))) return(x)
  at <- which(!is.finite(x))[1] - 1
  abort_not_finite(name, at %% NROW(x) + 1, if (NCOL(x) > 1) column_label(colnames(x), at %/% NROW(x) + 1))
}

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

check_size <- function(size, name, n, against = "`locs` has", unit = "value") {
  if (size != n) {
    abort("`", name, "` has ", counted(size, unit), " but ", against, " ", counted(n, "row"), ". Give one per row.")
  }
}

# A data frame, sparse matrix or big matrix as a plain one.
as_dense <- function(x, name) {
  load_class(x, name)
  if (inherits(x, "big.matrix")) {
    check_attached(x, name)
    return(big_values(x))
  }
  if (is.data.frame(x)) x <- list2DF(lapply(split_matrix_columns(plain_columns(as.list(x))), drop_units), nrow(x))
  drop_units(if (is.data.frame(x) || isS4(x)) as.matrix(x) else plain_column(x, name))
}

drop_units <- function(x) if (inherits(x, "units")) `attr<-`(unclass(x), "units", NULL) else x

# A small input as a plain matrix of finite doubles.
as_double_matrix <- function(x, name) {
  x <- as_dense(x, name)
  if (!(is.numeric(x) || is.logical(x)) || length(dim(x)) > 2) {
    abort("`", name, "` must be a numeric matrix, data frame or vector, not ", described(x), ".")
  }
  check_finite(matrix(as.double(x), NROW(x), NCOL(x), dimnames = list(NULL, if (is.matrix(x)) colnames(x))), name)
}

# The cost of a row grows as the cube of `m`.
check_neighbors <- function(m, n, most = 1000) {
  if (is.null(m)) return(NULL)
  check_count(m, "m", infinite = TRUE)
  if (m > most && n > 200) {
    abort("`m` is ", big(m), ", but at most ", big(most), " neighbours are affordable. Use 30 to 200, or NULL.")
  }
  as.integer(min(m, n))
}
