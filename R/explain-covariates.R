# The covariates that summary(), plot() and vgpr_effects() show: the selected ones, and the *doubtful* ones, which were
# not selected but are shown so that a reader sees what came close.
#
# The explanations handle every kind of covariate through one list, called a *covariate object*:
#
#   label                   The name that is shown.
#   column                  The number among the candidates; NA for a variable of the linear mean `X`.
#   coding                  How the values are encoded as numbers; decode() undoes the encoding.
#   is_selected             FALSE for a doubtful covariate.
#   values()                Returns the encoded values in the training rows.
#   set(rows, at, values)   Returns the rows numbered `at` of `rows`, with the covariate set to the encoded `values`.
#                           `rows` is a list as population_rows() returns.
#
# This file makes the objects of candidates, and explain-linear-mean.R makes those of the variables of `X`. A covariate
# that is both is joined in explain-twins.R. Otherwise a doubtful covariate moves a prediction only through the
# *background*, the part of the model that gives shrunken effects to unselected columns.

# With at most this many candidates, all the unselected ones are shown as doubtful.
few_candidates <- 12

# With more candidates, this many are shown as doubtful, and only if nothing was selected.
leading_candidates <- 6

# A fit keeps the values of its doubtful covariates in about this many rows.
doubtful_sample_rows <- 1000

# Chooses the doubtful covariates while the data are at hand, and returns what the fit keeps as `doubtful`, or NULL if
# there are none. `found` is the core's result, which was fitted to the `rows` of `covariates`. Its `leading_columns`
# rank the unselected columns that vary and are no part of the linear mean. The result has the columns' `description`
# and a `table` of their values in a sample of rows, whose positions in `rows` are `at`.
doubtful_columns <- function(found, covariates, rows) {
  columns <- if (covariates$d <= few_candidates) {
    found$leading_columns
  } else if (length(found$functions[[1]]$model$columns) == 0) {
    utils::head(found$leading_columns, leading_candidates)
  }
  if (length(columns) == 0) return(NULL)
  at <- spaced_rows(length(rows), doubtful_sample_rows)
  # A column may vary only in rows that the sample missed. The rows of its extremes then join the sample.
  looks_constant <- apply(read_columns(covariates, columns, rows[at]), 2, function(values) {
    length(unique(na.omit(values))) < 2
  })
  for (column in columns[looks_constant]) {
    values <- read_columns(covariates, column, rows)
    at <- union(at, c(which.min(values), which.max(values)))
  }
  table <- read_columns(covariates, columns, rows[at])
  list(description = describe_columns(covariates, columns), table = table, at = at)
}

# Returns the covariate object of the `j`-th selected covariate.
selected_covariate <- function(fit, j) {
  list(
    label = covariate_labels(fit)[[j]], column = fit$selected[[j]], coding = fit$description$codings[[j]],
    is_selected = TRUE, values = function() training_table(fit)[, j],
    set = function(rows, at, values) with_values(rows, at, j, values)
  )
}

# Returns the covariate object of the `j`-th doubtful covariate. If the background does not read the covariate, then
# setting it changes no prediction, and its values are NA outside the sample that doubtful_columns() kept.
doubtful_covariate <- function(fit, j) {
  description <- fit$doubtful$description
  column <- description$columns[[j]]
  in_background <- match(column, fit$refined$others$columns)
  training_values <- function() {
    known <- fit$doubtful$table[, j]
    if (is.na(in_background)) return(replace(rep(NA_real_, length(fit$y)), fit$doubtful$at, known))
    values <- fit$refined$stack$others[, in_background]
    # The model stores a fill-in value for each missing one, and the fill-in may lie beyond all the observed values.
    # It is turned back into NA, unless it is also an observed value.
    fill <- setdiff(fit$refined$stack$other_fills[[in_background]], known)
    replace(values, values %in% fill, NA)
  }
  set <- function(rows, at, values) {
    moved <- some_rows(rows, at)
    if (is.na(in_background)) return(moved)
    all_rows <- moved$others$source %||% column_list(fit$refined$stack$others)
    source <- lapply(all_rows, `[`, moved$others$rows)
    source[[in_background]] <- rep_len(as.double(values), length(at))
    replace(moved, "others", list(given_others(source)))
  }
  list(
    label = column_names(description$names[j], column), column = column, coding = description$codings[[j]],
    is_selected = FALSE, values = training_values, set = set
  )
}

# Wraps `source`, a list with the encoded values of each of the background's columns, as the element `others` of the
# rows that forecast() takes.
given_others <- function(source) list(source = source, columns = seq_along(source), rows = seq_along(source[[1]]))

doubtful_covariates <- function(fit) lapply(seq_along(fit$doubtful$description$columns), doubtful_covariate, fit = fit)

# Returns a list of the covariate objects that `terms` names or numbers. `terms = NULL` gives the selected covariates
# and then the doubtful ones, each kind from the most important down. A variable of the linear mean is returned only if
# it is named. `argument` is the name that an error gives to `terms`.
named_covariates <- function(fit, terms = NULL, argument = "terms") {
  selected <- selected_covariates(fit)
  doubtful <- with_twins(doubtful_covariates(fit), fit)
  if (is.null(terms)) return(c(selected[order(-importance(fit))], doubtful[order(-doubtful_importance(fit))]))
  covariates <- c(selected, doubtful, mean_covariates(fit))
  kind <- "covariates that the fit shows, or variables of `X`"
  places <- places_among(terms, field_of(covariates, "column"), field_of(covariates, "label"), kind, argument)
  in_mean <- places[places > length(selected) + length(doubtful)]
  covariates[in_mean] <- lapply(covariates[in_mean], with_twins_of_mean_variable, fit)
  covariates[places]
}

# As named_covariates(), for covariates whose effects are to be shown. It warns of any that cannot be varied in full.
shown_covariates <- function(fit, terms = NULL, argument = "terms") {
  warn_of_held_twins(named_covariates(fit, terms, argument))
}

# Returns a vector with one element, such as "label", of each of the covariate objects.
field_of <- function(covariates, field) unlist(lapply(covariates, `[[`, field), use.names = FALSE)

# Returns the positions of `terms` among the selected covariates. NULL gives all, from the most important down.
term_places <- function(fit, terms) {
  if (is.null(terms)) return(order(-importance(fit)))
  places_among(terms, fit$selected, covariate_labels(fit), "chosen covariates")
}

# Returns the distinct positions of `terms`: numbers are looked up in `columns`, and names in `labels`. The error for an
# unknown term says that `argument` must name `kind`, which is a phrase such as "chosen covariates".
places_among <- function(terms, columns, labels, kind, argument = "terms") {
  places <- if (is.numeric(terms)) match(terms, columns) else match(terms, labels)
  if (length(places) == 0 || anyNA(places)) {
    abort(
      "`", argument, "` must name ", kind,
      if (anyNA(places)) paste0(", which ", listed(terms[is.na(places)]), " is not"),
      ". Use some of ", listed(unique(labels), most = 10), "."
    )
  }
  unique(places)
}
