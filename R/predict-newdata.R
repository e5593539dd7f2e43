# Reads new data into `rows`, the form in which every prediction takes them, and does the same for the training data.
#
# `rows` is a list of:
# - `table`: a matrix of the selected covariates, with a factor as its level's number and a missing value as NA;
# - `X`, `offset` and `weights`: the design of the linear mean, the offset, and the weights of new responses;
# - `others`: where the core finds the columns of the background, which is the joint effect of unselected candidates;
# - `bars`: the random-effect terms with the rows' groups (see random-terms.R), or NULL to average over all groups;
# - `places`: the coordinates of any gp() terms, which the code calls fields;
# - `strata`: for censored times, the number of each row's stratum;
# - `complete` and `names`: for every row that was given, whether it can be predicted, and its name. The entries above
#   hold only the complete rows.
#
# A description, called `chosen` for the selected covariates, says how the fit read some columns: their numbers
# `columns` among the `d` candidates, their `names`, any formula `terms`, and their `codings`.

# Returns the `rows` of `newdata`, or the training rows if that is NULL. The further arguments are read from `frame`,
# the environment of a call such as predict() or simulate(), and `caller` is the environment that made that call. With
# `population = TRUE` the rows belong to no groups.
rows_to_predict <- function(fit, newdata, frame, caller, population = FALSE) {
  masked <- function(name) value_in_rows(name, frame, newdata, caller)
  given <- list(
    X_pred = frame$X_pred, offset = masked("offset"), weights = masked("weights"),
    allows_new = check_choice(frame$new_levels, "new_levels", c("error", "allow")) == "allow",
    keeps_gaps = if (is.null(frame$na.action)) fit$keeps_gaps else passes_gaps(frame$na.action),
    bars = with_re_form(fit$bars, frame$re.form), random = frame$random, is_population = population,
    # The linear predictor is the same in every stratum, so only its standard error needs the rows' strata.
    is_link = isTRUE(frame$type %in% c("link", "risk", "terms")) && !frame$se.fit && frame$interval == "none"
  )
  if (!is.null(newdata)) return(new_rows(fit, newdata, given))
  rows <- training_rows(fit)
  rows["bars"] <- list(if (!population) given$bars)
  n <- length(fit$y)
  if (!is.null(given$offset)) rows$offset <- new_offset(NULL, given$offset, NULL, n)
  rows$weights <- new_weights(given$weights, n) %||% rows$weights
  rows
}

# Returns the value of the argument called `name` in `frame`. Its variables are looked up in `newdata` first, and then
# in `caller`. If the value is a one-sided formula, its right side is evaluated in `newdata`.
value_in_rows <- function(name, frame, newdata, caller) {
  value <- masked_argument(name, frame, if (is.list(newdata)) newdata, list(caller))$value
  if (inherits(value, "formula")) evaluate_term(value[[2]], newdata, environment(value), "newdata") else value
}

# Returns checked, positive weights for `n` new rows, or NULL if there are none. A single weight serves all the rows.
new_weights <- function(weights, n) {
  weights <- check_weights(if (length(weights) == 1) rep(weights, n) else weights, n, seq_len(n))
  if (any(weights == 0)) abort("`weights` has a 0, whose response would have no bounds. Give positive weights.")
  weights
}

# Returns the `rows` of `newdata`. `given` may have `X_pred`, `offset`, `weights` and `random` as in predict(), and:
# - `allows_new`: whether a factor's new level is averaged over, instead of being an error;
# - `keeps_gaps`: whether rows with missing covariates are predicted;
# - `bars`: the fit's random-effect terms as `re.form` has changed them;
# - `is_population`: whether to leave out the rows' groups;
# - `is_link`: whether only the linear predictor is wanted, which needs no strata.
new_rows <- function(fit, newdata, given = list()) {
  chosen <- fit$description
  if (is_lazy(newdata)) newdata <- collected(newdata, "newdata")
  newdata <- plain_points(newdata, point_variables(fit$fields), "newdata")
  check_same_crs(chosen$crs, newdata)
  if (!is.data.frame(newdata)) newdata <- plain_column(newdata, "newdata")
  if (is_plain_vector(newdata)) newdata <- vector_as_rows(newdata, chosen, field_variables(fit$fields))
  if (!is.null(chosen$terms) && is.matrix(newdata)) newdata <- as.data.frame(newdata)
  found <- if (is.list(newdata)) frame_columns(newdata, chosen) else matrix_columns(newdata, chosen)
  n <- found$n
  allows_new <- isTRUE(given$allows_new)
  values <- encode_columns(found$columns, chosen, n, allows_new)
  table <- matrix(as.double(unlist(values)), n, length(values))
  # A new level is encoded as NA too, but it does not count as a missing value.
  is_lacking <- Map(
    function(value, column) is.na(value) & is.na(plain_column(column, "newdata")), values, found$columns
  )
  rows <- list(
    table = table,
    X = new_design(fit$mean_recipe, given$X_pred, newdata, n, ncol(fit$X), if (allows_new) colMeans(fit$X)),
    offset = new_offset(fit$offset_recipe, given$offset, newdata, n), weights = new_weights(given$weights, n),
    others = other_columns(fit$refined$others, newdata, n),
    bars = if (length(fit$bars) && !isTRUE(given$is_population)) {
      new_bars(given$bars %||% fit$bars, given$random %||% newdata, n)
    },
    places = if (length(fit$fields)) new_places(fit$fields, with_random(fit$fields, newdata, given$random), n),
    strata = if (length(fit$strata) && !isTRUE(given$is_link)) new_strata(fit$stratified, newdata, n)
  )
  complete <- has_required_values(fit, rows)
  if (!isTRUE(given$keeps_gaps)) complete <- complete & !Reduce(`|`, is_lacking, FALSE)
  c(
    if (all(complete)) rows else some_rows(rows, which(complete)),
    list(complete = complete, names = row_labels(newdata))
  )
}

# Whether each of the `rows` has the values that no prediction can do without: those of `X`, the offset, the random
# slopes, the coordinates of gp() terms and the stratum.
has_required_values <- function(fit, rows) {
  # A sum is NA if any of its terms is.
  slope_sums <- lapply(rows$bars, function(bar) rowSums(bar$design))
  complete <- !is.na(Reduce(`+`, slope_sums, rowSums(rows$X) + rows$offset))
  if (length(fit$fields)) complete <- complete & !is.na(rowSums(rows$places))
  if (length(rows$strata)) complete <- complete & !is.na(rows$strata)
  complete
}

# Returns the data in which to look up the variables of the gp() terms `fields`. A variable is taken from predict()'s
# argument `random` if it is there, and otherwise from `newdata`.
with_random <- function(fields, newdata, random) {
  if (is.null(random)) return(newdata)
  wanted <- as.call(c(quote(c), lapply(field_variables(fields), as.name)))
  random <- plain_points(random, point_variables(fields))
  variables <- c(as.list(as_variables(random, wanted)), as.list(as_variables(newdata, wanted)))
  structure(variables, points = attr(random, "points") %||% attr(newdata, "points"))
}

# Encodes a list of new `columns` as the fit encoded the `described` ones, and checks that each has `n` values and no
# infinite one. Returns a list of numeric vectors. If `allows_new` is TRUE, a factor's new level becomes NA.
encode_columns <- function(columns, described, n, allows_new) {
  labels <- described$names %||% described$columns
  values <- Map(encode_new, columns, described$codings, labels, allows_new)
  for (j in seq_along(values)) {
    check_size(length(values[[j]]), labels[j], n, "`newdata` has")
    row <- which(is.infinite(values[[j]]))[1]
    if (!is.na(row)) {
      abort("`newdata` has an infinite value in row ", row, ", column `", labels[j], "`. Make it finite or NA.")
    }
  }
  values
}

# Finds the columns of a background, which `others` describes, in the `n` rows of `newdata`. Returns a `source` that the
# core can read, with the `columns` and `rows` to read from it. Missing or infinite values and new levels in these
# columns do not keep a row from being predicted. Returns NULL if there is no background or, with a message, if the
# columns are absent or unusable.
other_columns <- function(others, newdata, n) {
  if (is.null(others)) return(NULL)
  located <- function() {
    if (is.list(newdata) || !all(vapply(others$codings, is.null, NA))) {
      found <- if (is.list(newdata)) frame_columns(newdata, others) else matrix_columns(newdata, others)
      finite <- lapply(
        found$columns,
        function(column) if (is_plain_number(column)) replace(column, is.infinite(column), NA) else column
      )
      return(list(source = unname(encode_columns(finite, others, n, TRUE)), columns = seq_along(others$columns)))
    }
    # A matrix of plain numbers needs no encoding, so the core reads it where it is.
    covariates <- as_covariates(newdata, "newdata")
    list(source = covariates$source, columns = locate_columns(others, covariates$names, covariates$d))
  }
  without_background <- function(error) {
    cause <- if (inherits(error, "vgpr_absent")) "lacks" else "has unusable"
    inform(
      "`newdata` ", cause, " columns that the fit's background uses, so it is predicted without the background.",
      if (!inherits(error, "vgpr_absent")) paste("", conditionMessage(error)), class = "vgpr_no_background"
    )
    NULL
  }
  tryCatch(c(located(), list(rows = seq_len(n))), vgpr_error = without_background)
}

# Interprets `newdata` that is a plain vector of `values`. With several candidates the vector is one row. It is one
# column if there is one candidate, or if there is none and `places`, the variables of the gp() terms, is a single name.
vector_as_rows <- function(values, chosen, places = NULL) {
  if (chosen$d == 0 && length(places) == 1) return(setNames(data.frame(values), places))
  if (chosen$d > 1) return(t(values))
  name <- if (length(chosen$terms)) all.vars(chosen$terms[[1]])[1] else chosen$names
  setNames(data.frame(values), c(name, "x")[1])
}

# Returns the described `columns` of a data frame or list, not yet encoded, and the number of rows `n`.
frame_columns <- function(newdata, chosen) {
  n <- if (is.data.frame(newdata)) nrow(newdata) else max(vapply(newdata, NROW, 1), 0)
  if (is.null(chosen$terms)) {
    columns <- split_matrix_columns(as.list(newdata))
  } else {
    terms <- chosen$terms[!duplicated(names(chosen$terms))]
    # A plain column must come from `newdata`, never from a variable of that name elsewhere.
    is_absent <- function(term) if (!any(all.vars(term) %in% names(newdata))) all.vars(term)
    abort_if_absent(unlist(lapply(terms[!names(terms) %in% names(newdata)], is_absent)))
    columns <- split_matrix_columns(evaluate_terms(terms, newdata, chosen$scope, "newdata"))
  }
  list(columns = columns[locate_columns(chosen, names(columns), length(columns))], n = n)
}

# Does for a matrix, of any kind that vgpr_fit() takes, what frame_columns() does for a data frame.
matrix_columns <- function(newdata, chosen) {
  covariates <- as_covariates(newdata, "newdata")
  table <- read_columns(covariates, locate_columns(chosen, covariates$names, covariates$d))
  list(columns = column_list(table), n = covariates$n)
}

# Returns the positions of the described columns in new data that have `width` columns with these `names`. Columns are
# matched by name if both sides have usable names. Otherwise the new data must hold all the candidates, in order.
locate_columns <- function(chosen, names, width) {
  if (length(chosen$columns) == 0) return(integer())
  if (!is.null(chosen$names) && !is.null(names) && !chosen$by_position) {
    abort_if_absent(setdiff(chosen$names, names))
    repeated <- intersect(chosen$names, names[duplicated(names)])
    if (length(repeated)) abort("`newdata` has several columns named ", listed(repeated), ". Keep one of each.")
    return(match(chosen$names, names))
  }
  if (width != chosen$d) {
    abort(
      "`newdata` has ", counted(width, "column"), " but the fit had ", big(chosen$d),
      ". Give them all in the same order, or give the columns distinct names when fitting and predicting.",
      class = "vgpr_absent"
    )
  }
  chosen$columns
}

abort_if_absent <- function(absent) {
  if (length(absent)) {
    abort(
      "`newdata` lacks the column ", listed(unique(absent)), ", which the model uses. Add it.", class = "vgpr_absent"
    )
  }
}

# Returns whichever of `newdata` and its other name `locs_pred` was given, or NULL if neither was.
either_newdata <- function(newdata, locs_pred) {
  if (missing(newdata) || is.null(newdata)) return(locs_pred)
  if (!is.null(locs_pred)) abort("`newdata` and `locs_pred` are the same argument. Give one.")
  newdata
}

# Returns the `rows` that the model was fitted to. Their `others` has no `source`, since the core holds those columns.
training_rows <- function(fit) {
  list(
    table = training_table(fit), X = fit$X, offset = fit$offset, weights = fit$weights,
    others = list(rows = seq_along(fit$y)), bars = fit$bars, places = fit$places, strata = fit$strata,
    complete = rep(TRUE, nrow(fit$locs)), names = fit$row_names, is_training = TRUE
  )
}

# Takes a vector or matrix of `values` for the complete `rows`. Returns it for all the rows that were given, with their
# names, and with NA for the incomplete ones.
spread_rows <- function(values, rows) {
  at <- ifelse(rows$complete, cumsum(rows$complete), NA_integer_)
  if (!is.matrix(values)) return(setNames(values[at], rows$names))
  structure(values[at, , drop = FALSE], dimnames = list(rows$names, colnames(values)))
}
