# A covariate may enter a model in several places: as a candidate, in the linear mean `X`, and as a column of a gp()
# term. Its *twins* are those further places. Whatever varies the covariate must vary its twins with it, or it would
# show only a part of the effect. This file gives covariate objects (see explain-covariates.R) a set() that does so.
#
# A *mover* is a function(rows, values) that returns the `rows` with their twins changed to suit the covariate's
# encoded `values`, one for each row. explain-twins-formula.R and explain-twins-matrix.R make the movers of `X`. A fit
# does not keep the data behind `X`, so some twins have no mover. They are *held* fixed, and the user is told.

# The search for twins and the check of a mover take at most this many training rows.
checked_twin_rows <- 1000

# Returns the numbers of those rows, which are spread evenly over the ones in which a covariate's `values` are known.
rows_to_check <- function(values) {
  known <- which(!is.na(values))
  known[spaced_rows(length(known), checked_twin_rows)]
}

# Returns the `covariates` with a set() that changes their twins too. One with a mover gets `moves_twin = TRUE`. One
# with a held twin gets `held`, the text of its warning.
with_twins <- function(covariates, fit) {
  with_mean_twin <- if (is.list(fit$mean_recipe)) with_formula_twin else with_matrix_twin
  lapply(covariates, function(covariate) with_place_twin(with_mean_twin(covariate, fit), fit))
}

# Does the same for one `variable` of `X`, from mean_covariates(). A variable of a formula already sets all its terms,
# but a column of a matrix does not. A selected covariate that is made from the same data is held.
with_twins_of_mean_variable <- function(variable, fit) {
  if (!is.list(fit$mean_recipe)) variable <- with_matrix_twin(variable, fit)
  for (j in seq_along(fit$selected)) {
    selected <- selected_covariate(fit, j)
    if (shares_data(variable, selected, fit)) {
      variable <- with_held_twin(variable, paste0("the covariate `", selected$label, "`"))
    }
  }
  with_place_twin(variable, fit)
}

# Returns whether a `variable` of `X` and a `covariate` are made from the same data. A formula says so by its names. For
# a column of a matrix, it is judged by whether the covariate seems to determine the column.
shares_data <- function(variable, covariate, fit) {
  if (is.list(fit$mean_recipe)) return(shares_source(variable$label, covariate$label))
  values <- covariate$values()
  sampled <- rows_to_check(values)
  seems_to_determine(values[sampled], covariate$coding, variable$values()[sampled])
}

# Returns the covariate objects of all the selected covariates, in their own order and with their twins.
selected_covariates <- function(fit) with_twins(lapply(seq_along(fit$selected), selected_covariate, fit = fit), fit)

# Warns of each of the `covariates` that has a held twin, and returns them. A function that shows the user an effect or
# an importance calls this once.
warn_of_held_twins <- function(covariates) {
  for (text in field_of(covariates, "held")) warn(text)
  invisible(covariates)
}

# Returns the `covariate` joined to the columns of gp() terms. A column under the covariate's own label moves with it.
# One that is otherwise made from the same data, as `log(a)` is from `a`, is held.
with_place_twin <- function(covariate, fit) {
  labels <- colnames(fit$places)
  if (covariate$label %in% labels) {
    return(followed_by(covariate, function(rows, values) with_covariate_as_place(rows, fit, covariate$label, values)))
  }
  if (shares_source(covariate$label, labels)) with_held_twin(covariate, "a gp() term") else covariate
}

# Returns whether a `label` names some of the same data as any of the `others`.
shares_source <- function(label, others) any(sources_of_label(label) %in% unlist(lapply(others, sources_of_label)))

# Returns the names of the data that a covariate with this `label` may be made from. The label is either a column's
# name, which need not be valid R, or an expression.
sources_of_label <- function(label) c(label, tryCatch(all.vars(str2lang(label)), error = function(error) NULL))

# Returns the `covariate` with a set() that also calls the mover `move`.
followed_by <- function(covariate, move) {
  force(move)
  set_alone <- covariate$set
  covariate$set <- function(rows, at, values) move(set_alone(rows, at, values), rep_len(values, length(at)))
  covariate$moves_twin <- TRUE
  covariate
}

# Returns the `covariate` with a warning that its twin in the `part` of the model is held.
with_held_twin <- function(covariate, part) {
  covariate$held <- c(covariate$held, paste0(
    "`", covariate$label, "` also enters ", part, ", in a way that cannot be varied with it, so that part is held ",
    "fixed. For its whole effect, use predict() on rows in which it varies."
  ))
  covariate
}
