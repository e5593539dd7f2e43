# A covariate may enter a model in several places: as a candidate, in the linear mean `X`, and as a column of a gp()
# term. Its *twins* are those further places. Whatever varies the covariate must vary its twins with it, or it would
# show only a part of the effect. This file gives covariate objects (see explain-covariates.R) a set() that does so.
#
# A *mover* is a function(rows, values) that returns the `rows` with their design changed to suit the covariate's
# encoded `values`, one for each row. A fit does not keep the data behind `X`, so a mover is used only if it gives back
# the training design from the covariate's training values.

# A mover is checked on at most this many training rows.
checked_twin_rows <- 1000

# Returns the `covariates` with a set() that changes their twins too, and with `has_twin = TRUE` if there are any. Where
# a twin in `X` cannot be changed, the first call of set() warns of that, unless `quietly` is TRUE.
with_twins <- function(covariates, fit, quietly = FALSE) {
  lapply(covariates, function(covariate) with_place_twin(with_mean_twin(covariate, fit, quietly), fit))
}

# Returns the covariate objects of all the selected covariates, in their own order and with their twins.
selected_covariates <- function(fit, quietly = FALSE) {
  with_twins(lapply(seq_along(fit$selected), selected_covariate, fit = fit), fit, quietly)
}

with_mean_twin <- function(covariate, fit, quietly) {
  mover <- if (is.list(fit$mean_recipe)) mover_of_formula(covariate, fit, quietly) else mover_of_matrix(covariate, fit)
  if (is.null(mover)) covariate else followed_by(covariate, mover)
}

with_place_twin <- function(covariate, fit) {
  if (!covariate$label %in% colnames(fit$places)) return(covariate)
  followed_by(covariate, function(rows, values) with_covariate_as_place(rows, fit, covariate$label, values))
}

# Returns the `covariate` with a set() that also calls `move(rows, values)`.
followed_by <- function(covariate, move) {
  force(move)
  set_alone <- covariate$set
  covariate$set <- function(rows, at, values) move(set_alone(rows, at, values), rep_len(values, length(at)))
  covariate$has_twin <- TRUE
  covariate
}

# Returns the mover for an `X` that was given as a matrix, or NULL if it has no twin of the `covariate`. Names say
# little there. A column counts as a twin if it is exactly a polynomial in the covariate, of degree three at most.
mover_of_matrix <- function(covariate, fit) {
  columns <- varying_columns(fit$X)
  if (length(columns) == 0) return(NULL)
  seen <- covariate$values()
  known <- which(!is.na(seen))
  # With only a few rows for each power, any column would be a polynomial.
  degree <- min(3, length(unique(seen[known])) - 1, length(known) %/% 4)
  if (degree < 1) return(NULL)
  ends <- range(seen[known])
  powers <- function(values) outer((values - mean(ends)) / diff(ends), 0:degree, `^`)
  polynomials_among <- function(columns, at) {
    design <- fit$X[at, columns, drop = FALSE]
    residuals <- qr.resid(qr(powers(seen[at])), design)
    columns[colSums(residuals^2) <= 1e-16 * colSums(scale(design, scale = FALSE)^2) + 1e-28 * colSums(design^2)]
  }
  columns <- polynomials_among(columns, known[spaced_rows(length(known), checked_twin_rows)])
  if (length(columns)) columns <- polynomials_among(columns, known)
  if (length(columns) == 0) return(NULL)
  coefficients <- qr.coef(qr(powers(seen[known])), fit$X[known, columns, drop = FALSE])
  coefficients[is.na(coefficients)] <- 0
  function(rows, values) {
    moved <- which(!is.na(values))
    rows$X[moved, columns] <- product(powers(values[moved]), coefficients)
    rows
  }
}

# Returns the mover for a formula in `X`, or NULL if no variable of the formula is made from the `covariate`'s data.
mover_of_formula <- function(covariate, fit, quietly) {
  recipe <- fit$mean_recipe
  own_sources <- c(covariate$label, tryCatch(all.vars(str2lang(covariate$label)), error = function(error) NULL))
  twins <- which(vapply(sources_in_mean(recipe), function(sources) any(sources %in% own_sources), NA))
  if (length(twins) == 0) return(NULL)
  mover <- if (any(variables_in_mean(recipe)[twins] %in% names(recipe$by_stratum))) {
    mover_of_strata(covariate, fit)
  } else {
    function(rows, values) with_twins_evaluated(recipe, rows, twins, covariate, values)
  }
  if (!is.null(mover) && gives_training_design(mover, covariate, fit)) return(mover)
  if (!quietly) mover_that_warns(covariate$label)
}

# Returns the `rows` with the variables numbered `twins` of the formula evaluated again, at these `values` of the
# `covariate`. A row keeps its design where a value gives none, as a number between the levels of factor(x) does.
with_twins_evaluated <- function(recipe, rows, twins, covariate, values) {
  given <- setNames(list(decode(values, covariate$coding)), covariate$label)
  # "predvars" has the constants that functions such as poly() learnt from the training data.
  expressions <- as.list(attr(recipe$terms, "predvars") %||% attr(recipe$terms, "variables"))[-1]
  frame <- read_mean_frame(recipe, rows)
  for (j in twins) {
    value <- given[[names(frame)[j]]] %||% eval(expressions[[j]], given, environment(recipe$terms))
    stopifnot(NROW(value) == nrow(frame))
    if (inherits(value, "difftime")) value <- as.double(value, units = recipe$kinds[[j]])
    frame[[j]][] <- if (is.factor(frame[[j]])) factor(paste(value), levels(frame[[j]])) else unclass(value)
  }
  moved <- with_design_of_variables(recipe, rows, frame, twins)
  is_undefined <- !is.finite(moved$X)
  moved$X[is_undefined] <- rows$X[is_undefined]
  moved
}

# The strata's baseline hazards take up a variable that is constant within strata. So the mover puts each row into the
# stratum that has the nearest value of the `covariate`. Returns NULL if several strata share a value.
mover_of_strata <- function(covariate, fit) {
  seen <- covariate$values()
  strata <- fit$strata[!is.na(seen)]
  seen <- seen[!is.na(seen)]
  if (!is_within(seen, strata)) return(NULL)
  distinct <- sort(unique(seen))
  midpoints <- (distinct[-1] + distinct[-length(distinct)]) / 2
  function(rows, values) {
    nearest <- strata[match(distinct[findInterval(values, midpoints) + 1], seen)]
    strata_covariate(fit)$set(rows, seq_along(values), ifelse(is.na(nearest), rows$strata, nearest))
  }
}

# Whether the `mover` gives back the design of some training rows, when it moves them to other values and back. They are
# never all the rows, so that a term which depends on the other rows, as `x - mean(x)` does, fails the check.
gives_training_design <- function(mover, covariate, fit) {
  seen <- covariate$values()
  known <- which(!is.na(seen))
  at <- known[spaced_rows(length(known), min(checked_twin_rows, ceiling(length(known) / 2)))]
  rows <- some_rows(training_rows(fit), at)
  design <- tryCatch(suppressWarnings(mover(mover(rows, rev(seen[at])), seen[at])$X), error = function(error) NULL)
  isTRUE(all.equal(design, rows$X, check.attributes = FALSE))
}

# Returns a mover that leaves the design as it is, and says so at its first call.
mover_that_warns <- function(label) {
  has_warned <- FALSE
  function(rows, values) {
    if (!has_warned) {
      warn(
        "`", label, "` also enters `X`, in a way that cannot be varied with it, so that part is held fixed. ",
        "For its whole effect, use predict() on rows in which it varies."
      )
    }
    has_warned <<- TRUE
    rows
  }
}
