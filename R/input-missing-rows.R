# Which rows are used: `subset`, and what `na.action` makes of missing values.

# Dropping more than this share of the rows gets a warning.
worrying_share <- 0.1

subset_rows <- function(subset, n, labels) {
  if (is.null(subset)) return(seq_len(n))
  if (is.logical(subset) && length(subset) == n) return(which(subset))
  if (is.character(subset)) {
    rows <- match(subset, labels %||% seq_len(n))
    if (anyNA(rows)) abort("`subset` has ", listed(subset[is.na(rows)], "\""), ", which is no row name of `data`.")
    return(rows)
  }
  if (!is_whole(subset, 1, n) && !is_whole(subset, -n, -1)) {
    abort("`subset` must be a logical value for each of the ", counted(n, "row"), ", or row numbers or names.")
  }
  seq_len(n)[subset]
}

row_labels <- function(data) {
  if (is.data.frame(data)) {
    if (.row_names_info(data) > 0) rownames(data)
  } else if (is.matrix(data)) {
    rownames(data)
  }
}

passes_gaps <- function(na_action) identical(na_action, na.pass) || identical(na_action, "na.pass")

# The `rows` to use and those `omitted`; and the `columns`, if `na_action` imputed some. It sees only the
# columns with missing values, so the others are never copied. The first `needed` may have no gap even
# under na.pass.
apply_na_action <- function(columns, rows, na_action, labels, needed) {
  keeps_gaps <- passes_gaps(na_action)
  gappy <- which(vapply(if (keeps_gaps) columns[seq_len(needed)] else columns, anyNA, NA))
  if (length(gappy) == 0 || is.null(na_action)) return(list(rows = rows))
  frame <- structure(columns[gappy], class = "data.frame", row.names = c(NA, -NROW(columns[[1]])))
  frame <- frame[rows, , drop = FALSE]
  culprits <- listed(unique(names(frame)[vapply(frame, anyNA, NA)]))
  treated <- tryCatch(match.fun(if (keeps_gaps) na.omit else na_action)(frame), error = function(error) {
    abort("`na.action` refused the missing values in ", culprits, ": ", conditionMessage(error), ".")
  })
  omitted <- attr(treated, "na.action")
  if (length(omitted) == 0) {
    for (j in seq_along(gappy)) columns[[gappy[j]]][rows] <- treated[[j]]
    return(list(rows = rows, columns = columns))
  }
  report <- paste0(
    "Dropped ", big(length(omitted)), " of ", counted(length(rows), "row"), " with missing values in ", culprits, "."
  )
  if (length(omitted) > worrying_share * length(rows) && any(gappy > needed)) {
    warn(report, " With `na.action = na.pass`, rows that lack only candidate covariates are used.")
  } else {
    inform(report)
  }
  names(omitted) <- (labels %||% seq_len(max(rows)))[rows[omitted]]
  list(rows = rows[-omitted], omitted = omitted)
}

# Values for a fit's rows, with NA for those of zero weight and for those that na.exclude dropped.
padded <- function(values, object) {
  weightless <- object$weightless
  # napredict() needs the rows' names, which format 3 did not save.
  if (length(weightless) && is.null(names(weightless))) names(weightless) <- weightless
  napredict(object$na.action, napredict(weightless, values))
}
