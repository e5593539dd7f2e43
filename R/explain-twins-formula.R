# Varies a covariate in a linear mean `X` that was given as a formula. explain-twins.R says what twins and movers are,
# and explain-linear-mean.R describes the `recipe`, from which the model frame is read back.

# Returns the `covariate` joined to the variables of the formula that are made from its data, if there are any. They
# move if a mover gives back the training design from the covariate's training values, and are held otherwise.
with_formula_twin <- function(covariate, fit) {
  recipe <- fit$mean_recipe
  own_sources <- sources_of_label(covariate$label)
  twins <- which(vapply(sources_in_mean(recipe), function(sources) any(sources %in% own_sources), NA))
  if (length(twins) == 0) return(covariate)
  is_constant_within_strata <- any(variables_in_mean(recipe)[twins] %in% names(recipe$by_stratum))
  mover <- if (is_constant_within_strata) {
    mover_of_strata(covariate, fit)
  } else {
    mover_of_variables(covariate, recipe, twins)
  }
  is_usable <- !is.null(mover) && gives_training_design(mover, covariate, fit)
  if (is_usable) followed_by(covariate, mover) else with_held_twin(covariate, "`X`")
}

# Returns the mover that evaluates the variables numbered `twins` of the formula again. A value that gives no design, as
# a number between the levels of factor(x) does, is replaced by the nearest training value. A missing value that gives
# none leaves its row as it is.
mover_of_variables <- function(covariate, recipe, twins) {
  nearest_seen <- nearest_among(covariate$values())
  function(rows, values) {
    design <- design_at_values(recipe, rows, twins, covariate, values)
    is_undefined <- !is.finite(rowSums(design))
    if (any(is_undefined & !is.na(values))) {
      values[is_undefined] <- nearest_seen(values[is_undefined])
      design <- design_at_values(recipe, rows, twins, covariate, values)
    }
    is_moved <- !is.na(values) | !is_undefined
    rows$X[is_moved, ] <- design[is_moved, ]
    rows
  }
}

# Returns the design of the `rows`, with the variables numbered `twins` evaluated at these `values` of the `covariate`.
# It stops if a variable needs other data than the covariate's, and gives_training_design() then rejects the mover.
design_at_values <- function(recipe, rows, twins, covariate, values) {
  given <- setNames(list(decode(values, covariate$coding)), covariate$label)
  # "predvars" has the constants that functions such as poly() learnt from the training data.
  expressions <- as.list(attr(recipe$terms, "predvars") %||% attr(recipe$terms, "variables"))[-1]
  frame <- read_mean_frame(recipe, rows)
  for (j in twins) {
    # A variable with the covariate's own label, which may be `log(a)`, is the covariate and needs no evaluation.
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

# In a survival fit, a variable that is constant within strata has no coefficient, since the strata's baseline hazards
# hold its effect. So its mover puts each row into the stratum that has the nearest value of the `covariate`. Returns
# NULL if several strata share a value.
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
  holds_at <- function(at) {
    rows <- some_rows(training_rows(fit), at)
    design <- tryCatch(mover(rows, seen[at])$X, error = function(error) NULL)
    isTRUE(all.equal(design, rows$X, check.attributes = FALSE))
  }
  samples <- list(rows_to_check(seen), which.min(seen), which.max(seen))
  all(vapply(samples, holds_at, NA))
}
