# The covariates that summary(), plot() and vgpr_effects() show: the selected ones, and those in doubt beside them.

# Up to so many candidates are all shown. Of more, an empty selection shows the leading few.
few_candidates <- 12
leading_candidates <- 6

# The `description` of the unselected candidates that are shown, and a `table` of their values in the `at`-th rows; NULL
# for none. The core's fit is `found`, and it used these `rows` of the `covariates`. It ranks the columns that vary and
# are no part of the linear mean.
doubtful_columns <- function(found, covariates, rows) {
  columns <- if (covariates$d <= few_candidates) {
    found$leading_columns
  } else if (length(found$functions[[1]]$model$columns) == 0) {
    utils::head(found$leading_columns, leading_candidates)
  }
  if (length(columns) == 0) return(NULL)
  at <- probed(length(rows), 1000)
  table <- read_columns(covariates, columns, rows[at])
  for (column in columns[apply(table, 2, function(values) length(unique(na.omit(values))) < 2)]) {
    values <- read_columns(covariates, column, rows)
    at <- union(at, c(which.min(values), which.max(values)))
  }
  table <- read_columns(covariates, columns, rows[at])
  list(description = describe_columns(covariates, columns), table = table, at = at)
}

# A covariate has a `label`, a `column`, a `coding`, and says if it `is_selected`. Its functions give its `values()` in
# the training rows, and `set(rows, at, values)` it in some of the rows that population_rows() gives.
selected_covariate <- function(fit, j) {
  list(
    label = covariate_labels(fit)[[j]], column = fit$selected[[j]], coding = fit$description$codings[[j]],
    is_selected = TRUE, values = function() training_table(fit)[, j],
    set = function(rows, at, values) with_values(rows, at, j, values)
  )
}

# One that the background does not read moves no prediction, and its values are known in some rows only.
doubtful_covariate <- function(fit, j) {
  description <- fit$doubtful$description
  column <- description$columns[[j]]
  place <- match(column, fit$refined$others$columns)
  list(
    label = column_names(description$names[j], column), column = column, coding = description$codings[[j]],
    is_selected = FALSE,
    values = function() {
      known <- fit$doubtful$table[, j]
      if (is.na(place)) return(replace(rep(NA_real_, length(fit$y)), fit$doubtful$at, known))
      values <- fit$refined$stack$others[, place]
      # The stack holds a fill in each gap, which may lie beyond all the values.
      fill <- setdiff(fit$refined$stack$other_fills[[place]], known)
      replace(values, values %in% fill, NA)
    },
    set = function(rows, at, values) {
      moved <- some_rows(rows, at)
      if (is.na(place)) return(moved)
      source <- moved$others$source %||% column_list(fit$refined$stack$others)
      source <- lapply(source, `[`, moved$others$rows)
      source[[place]] <- rep_len(as.double(values), length(at))
      replace(moved, "others", list(given_others(source)))
    }
  )
}

# The background's columns as a list of encoded values, in the form that a forecast takes.
given_others <- function(source) list(source = source, columns = seq_along(source), rows = seq_along(source[[1]]))

doubtful_covariates <- function(fit) lapply(seq_along(fit$doubtful$description$columns), doubtful_covariate, fit = fit)

# The covariates that `terms` names. For NULL they are all that are shown: the selected ones and then those in doubt,
# each from the most important down. The variables of the linear mean are shown only by name.
shown_covariates <- function(fit, terms = NULL, argument = "terms") {
  in_mean <- lapply(mean_covariates(fit), with_place_twin, fit)
  with_twins <- function(covariate) with_place_twin(with_mean_twin(covariate, in_mean, fit), fit)
  selected <- lapply(seq_along(fit$selected), function(j) with_twins(selected_covariate(fit, j)))
  doubtful <- lapply(doubtful_covariates(fit), with_twins)
  if (is.null(terms)) return(c(selected[order(-importance(fit))], doubtful[order(-doubtful_importance(fit))]))
  all <- c(selected, doubtful, in_mean)
  kind <- "covariates that the fit shows, or variables of `X`"
  all[places_among(terms, field_of(all, "column"), field_of(all, "label"), kind, argument)]
}

field_of <- function(covariates, field) unlist(lapply(covariates, `[[`, field), use.names = FALSE)

# The places of `terms` among the selected covariates.
term_places <- function(fit, terms) {
  if (is.null(terms)) return(order(-importance(fit)))
  places_among(terms, fit$selected, covariate_labels(fit), "chosen covariates")
}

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
