# Decides which rows a fit uses, from `subset` and from what `na.action` does with missing values ("gaps"). It also pads
# results back to the rows that were given.

# Dropping more than this share of the rows gives a warning, and not just a message, if some candidates have gaps.
worrying_share <- 0.1

# Returns the numbers of the rows, out of `n`, that `subset` picks. `subset` may be NULL, logical, positive or negative
# row numbers, or row names, which are matched to `labels`.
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

# Returns the row names of `data`, or NULL if it has none or only automatic ones.
row_labels <- function(data) {
  if (is.data.frame(data)) {
    if (.row_names_info(data) > 0) rownames(data)
  } else if (is.matrix(data)) {
    rownames(data)
  }
}

passes_gaps <- function(na_action) identical(na_action, na.pass) || identical(na_action, "na.pass")

# Applies `na_action` to these `rows` of a list of `columns`, and reports any rows that it drops. The first `needed`
# columns are those that every row must have, such as the response. The rest are candidates, whose gaps na.pass keeps.
# `labels` are the row names.
#
# Returns the `rows` to use and, if some were dropped, `omitted`, the usual "na.action" attribute. If `na_action`
# dropped none, it may have imputed values, so the result then has the `columns` too. `na_action` is shown only the
# columns with gaps, so the others are never copied.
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

# Pads `values`, which has an entry for each row that a fit used, with NA for the rows of weight zero and for the rows
# that na.exclude dropped.
padded <- function(values, object) {
  weightless <- object$weightless
  # napredict() needs the rows' names, which format 3 did not save.
  if (length(weightless) && is.null(names(weightless))) names(weightless) <- weightless
  napredict(object$na.action, napredict(weightless, values))
}
