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
# little there. A column counts as a twin if it is exactly a polynomial in the covariate, of degree three at most, or
# the product of such a column and another.
mover_of_matrix <- function(covariate, fit) {
  if (length(varying_columns(fit$X)) == 0) return(NULL)
  seen <- covariate$values()
  known <- which(!is.na(seen))
  # With only a few rows for each power, any column would be a polynomial.
  degree <- min(3, length(unique(seen[known])) - 1, length(known) %/% 4)
  if (degree < 1) return(NULL)
  ends <- range(seen[known])
  powers <- function(values) outer((values - mean(ends)) / diff(ends), 0:degree, `^`)
  # The rows of the two extremes make sure that the covariate varies in the sample.
  sampled <- c(known[spaced_rows(length(known), checked_twin_rows)], match(ends, seen))
  columns <- which(are_spanned(fit$X[sampled, , drop = FALSE], powers(seen[sampled])))
  columns <- columns[varying_columns(fit$X[known, columns, drop = FALSE])]
  if (length(columns)) columns <- columns[are_spanned(fit$X[known, columns, drop = FALSE], powers(seen[known]))]
  if (length(columns) == 0) return(NULL)
  coefficients <- qr.coef(qr(powers(seen[known])), fit$X[known, columns, drop = FALSE])
  coefficients[is.na(coefficients)] <- 0
  products <- product_columns(fit$X, columns)
  function(rows, values) {
    moved <- which(!is.na(values))
    rows$X[moved, columns] <- product(powers(values[moved]), coefficients)
    for (own in products) rows$X[, own$column] <- rows$X[, own$twin] * rows$X[, own$partner]
    rows
  }
}

# Returns, for each column of `design`, whether it is a linear combination of the columns of `basis`, up to rounding.
are_spanned <- function(design, basis) {
  squared_errors <- colSums(qr.resid(qr(basis), design)^2)
  squared_errors <= 1e-16 * colSums(scale(design, scale = FALSE)^2) + 1e-28 * colSums(design^2)
}

# Finds the columns of `design` that are the product of one of the columns `twins` and of another column, as those of an
# interaction are. Returns a list with the numbers `column`, `twin` and `partner` of each.
product_columns <- function(design, twins) {
  others <- setdiff(varying_columns(design), twins)
  # Equal columns have equal sums under any weights, so only a few pairs need to be compared in full.
  weights <- 2 + fixed_jitter(nrow(design))
  sums <- colSums(weights * design[, others, drop = FALSE])
  found <- list()
  for (twin in twins) {
    sums_of_products <- colSums(weights * design[, twin] * design[, others, drop = FALSE])
    is_close <- abs(outer(sums, sums_of_products, "-")) <= 1e-9 * abs(sums) & outer(others, others, "!=")
    for (pair in asplit(which(is_close, arr.ind = TRUE), 1)) {
      own <- list(column = others[pair[1]], twin = twin, partner = others[pair[2]])
      if (isTRUE(all.equal(design[, own$column], design[, twin] * design[, own$partner]))) found <- c(found, list(own))
    }
  }
  found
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
    mover_of_variables(covariate, recipe, twins)
  }
  if (!is.null(mover) && gives_training_design(mover, covariate, fit)) return(mover)
  if (!quietly) mover_that_warns(covariate$label)
}

# Returns the mover that evaluates the variables numbered `twins` of the formula again. A value that gives no design, as
# a number between the levels of factor(x) does, is replaced by the nearest training value. A missing value leaves its
# row as it is.
mover_of_variables <- function(covariate, recipe, twins) {
  nearest_seen <- nearest_among(covariate$values())
  function(rows, values) {
    design <- design_at_values(recipe, rows, twins, covariate, values)
    is_undefined <- !is.finite(rowSums(design))
    if (any(is_undefined & !is.na(values))) {
      values[is_undefined] <- nearest_seen(values[is_undefined])
      design <- design_at_values(recipe, rows, twins, covariate, values)
    }
    rows$X[!is.na(values), ] <- design[!is.na(values), ]
    rows
  }
}

# Returns the design of the `rows`, with the variables numbered `twins` evaluated at these `values` of the `covariate`.
design_at_values <- function(recipe, rows, twins, covariate, values) {
  given <- setNames(list(decode(values, covariate$coding)), covariate$label)
  # "predvars" has the constants that functions such as poly() learnt from the training data.
  expressions <- as.list(attr(recipe$terms, "predvars") %||% attr(recipe$terms, "variables"))[-1]
  frame <- read_mean_frame(recipe, rows)
  for (j in twins) {
    # A step of a slope can pass the end of the data, of which a spline would warn.
    value <- given[[names(frame)[j]]] %||% suppressWarnings(eval(expressions[[j]], given, environment(recipe$terms)))
    stopifnot(NROW(value) == nrow(frame))
    if (inherits(value, "difftime")) value <- as.double(value, units = recipe$kinds[[j]])
    frame[[j]][] <- if (is.factor(frame[[j]])) factor(paste(value), levels(frame[[j]])) else unclass(value)
  }
  with_design_of_variables(recipe, rows, frame, twins)$X
}

# Returns a function that replaces each of some values by the nearest of those that were `seen`.
nearest_among <- function(seen) {
  distinct <- sort(unique(seen))
  midpoints <- (distinct[-1] + distinct[-length(distinct)]) / 2
  function(values) distinct[findInterval(values, midpoints) + 1]
}

# The strata's baseline hazards take up a variable that is constant within strata. So the mover puts each row into the
# stratum that has the nearest value of the `covariate`. Returns NULL if several strata share a value.
mover_of_strata <- function(covariate, fit) {
  seen <- covariate$values()
  if (!is_within(seen[!is.na(seen)], fit$strata[!is.na(seen)])) return(NULL)
  nearest_seen <- nearest_among(seen)
  function(rows, values) {
    strata <- ifelse(is.na(values), rows$strata, fit$strata[match(nearest_seen(values), seen)])
    strata_covariate(fit)$set(rows, seq_along(values), strata)
  }
}

# Whether the `mover` gives back the design of some training rows from their own values. The rows of the least and of
# the greatest value are also tried alone. A term that depends on the other rows, as `x - min(x)` does, fails there.
gives_training_design <- function(mover, covariate, fit) {
  seen <- covariate$values()
  known <- which(!is.na(seen))
  holds_at <- function(at) {
    rows <- some_rows(training_rows(fit), at)
    design <- tryCatch(mover(rows, seen[at])$X, error = function(error) NULL)
    isTRUE(all.equal(design, rows$X, check.attributes = FALSE))
  }
  samples <- list(known[spaced_rows(length(known), checked_twin_rows)], which.min(seen), which.max(seen))
  all(vapply(samples, holds_at, NA))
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
