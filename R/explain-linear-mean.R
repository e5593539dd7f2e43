# The variables of the linear mean `X` as covariate objects (see explain-covariates.R), so that effects, survival curves
# and treatment effects can set them.
#
# A fit keeps the design matrix of `X`, but not the model frame. To set a variable, the frame is therefore read back
# from the design, the variable is changed there, and the design's columns that depend on it are made again.
#
# `recipe` is always the fit's `mean_recipe`, which is a list only if `X` was a formula. It has the formula's `terms`
# and the factors' `levels` and `contrasts`. A survival fit with strata may have two more elements. `kept` numbers the
# design's columns that remain once those that the strata's baseline hazards absorb are dropped. `by_stratum` holds each
# stratum's value of the variables that are constant within strata. `j` numbers a variable of the model frame.

# Returns a list of covariate objects: one for each variable of the formula in `X` that can be set or, if `X` was a
# matrix, one for each column that varies.
mean_covariates <- function(fit) {
  recipe <- fit$mean_recipe
  if (!is.list(recipe)) return(lapply(varying_columns(fit$X), design_covariate, fit = fit))
  lapply(Filter(function(j) can_be_set(recipe, j), seq_along(variables_in_mean(recipe))), formula_covariate, fit = fit)
}

# Returns whether variable `j` can be set. It must be in some term, and be a single column of the frame. No other
# variable may be made from the same data, as `I(x^2)` is from `x`. And read_mean_frame() must be able to recover both
# the variable and its partners in interactions.
can_be_set <- function(recipe, j) {
  variables <- variables_in_mean(recipe)
  uses <- attr(recipe$terms, "factors") > 0
  partners <- rowSums(uses[, uses[j, ], drop = FALSE]) > 0
  sources <- sources_in_mean(recipe)
  if (variables[j] == "" || startsWith(attr(recipe$terms, "dataClasses")[[j]], "nmatrix")) return(FALSE)
  readable <- c(whole_terms(recipe), names(recipe$by_stratum), names(slopes_by_stratum(recipe)))
  sources_of_others <- unlist(sources[-j])
  all(variables[partners] %in% readable) && !any(sources[[j]] %in% sources_of_others)
}

# Returns, for each variable of the model frame, the names of the data that it is made from. An offset gets none.
sources_in_mean <- function(recipe) {
  sources <- lapply(as.list(attr(recipe$terms, "variables"))[-1], all.vars)
  is_in_term <- variables_in_mean(recipe) != ""
  replace(sources, !seq_along(sources) %in% which(is_in_term), list(NULL))
}

# Returns the labels of the terms that have kept all their columns in the design.
whole_terms <- function(recipe) {
  labels <- attr(recipe$terms, "term.labels")
  if (is.null(recipe$kept)) return(labels)
  terms_of_full_design <- terms_of_columns(recipe[names(recipe) != "kept"])
  setdiff(labels, labels[terms_of_full_design[-recipe$kept]])
}

# Finds the numeric variables that have no main effect but a slope in each stratum, as `x` has in `x:strata(g)`. The
# columns of such a term sum to the variable, which can so be read back. Returns the terms' numbers, named by variable.
slopes_by_stratum <- function(recipe) {
  if (length(recipe$by_stratum) == 0) return(integer())
  uses <- attr(recipe$terms, "factors") > 0
  labels <- variables_in_mean(recipe)
  is_stratum <- labels %in% intersect(names(recipe$by_stratum), names(recipe$levels))
  term_of <- function(j) {
    is_slope <- uses[j, ] & colSums(uses) == 2 & colSums(uses[is_stratum, , drop = FALSE]) == 1
    which(is_slope & colnames(uses) %in% whole_terms(recipe))[1]
  }
  is_numeric <- attr(recipe$terms, "dataClasses") == "numeric"
  without_main_effect <- which(is_numeric & !labels %in% c("", colnames(uses)))
  terms <- setNames(vapply(without_main_effect, term_of, 1L), labels[without_main_effect])
  terms[!is.na(terms)]
}

# Returns a covariate object for the strata of a survival fit. Setting a row's stratum also sets the variables of `X`
# that are constant within strata.
strata_covariate <- function(fit) {
  recipe <- fit$mean_recipe
  constant <- if (is.list(recipe)) which(variables_in_mean(recipe) %in% names(recipe$by_stratum))
  set <- function(rows, at, values) {
    moved <- some_rows(rows, at)
    if (!all(vapply(constant, can_be_set, NA, recipe = recipe))) {
      abort("The strata cannot be set, since `X` crosses them with a term that cannot be. Use predict() instead.")
    }
    frame <- if (length(constant)) read_mean_frame(recipe, moved)
    moved$strata <- rep_len(values, length(at))
    for (j in constant) frame[[j]][] <- recipe$by_stratum[[variables_in_mean(recipe)[j]]][moved$strata]
    if (length(constant)) with_design_of_variables(recipe, moved, frame, constant) else moved
  }
  coding <- list(kind = "factor", levels = fit$stratified$levels)
  list(label = fit$stratified$name, coding = coding, values = function() fit$strata, set = set)
}

# Returns the `rows` with those columns of their design that depend on the variables `j` made again from the `frame`.
with_design_of_variables <- function(recipe, rows, frame, j) {
  design <- design_of_frame(recipe, frame)
  changes <- attr(design, "assign") %in% which(colSums(attr(recipe$terms, "factors")[j, , drop = FALSE]) > 0)
  rows$X[, changes] <- design[, changes]
  rows
}

# Returns the labels of the formula's variables, in the order of the model frame. A variable that is in no term, such as
# an offset, gets the label "".
variables_in_mean <- function(recipe) {
  uses <- attr(recipe$terms, "factors")
  if (length(uses)) replace(rownames(uses), rowSums(uses) == 0, "") else character()
}

# Returns the covariate object of column `j` of an `X` that was given as a matrix.
design_covariate <- function(fit, j) {
  list(
    label = colnames(fit$X)[j], column = NA_integer_, coding = NULL, is_selected = TRUE, values = function() fit$X[, j],
    set = function(rows, at, values) {
      moved <- some_rows(rows, at)
      moved$X[, j] <- values
      moved
    }
  )
}

# Returns the covariate object of variable `j` of the formula in `X`.
formula_covariate <- function(fit, j) {
  recipe <- fit$mean_recipe
  blank <- blank_mean_frame(recipe, 1)[[j]]
  coding <- if (is.factor(blank)) {
    list(kind = "factor", levels = levels(blank))
  } else {
    list(is_logical = is.logical(blank), kind = switch(recipe$kinds[[j]] %||% "", dates = "date", times = "time"))
  }
  values <- function() as.double(read_mean_frame(recipe, fit)[[j]])
  set <- function(rows, at, values) {
    moved <- some_rows(rows, at)
    frame <- read_mean_frame(recipe, moved)
    frame[[j]][] <- if (is.factor(blank)) levels(blank)[values] else if (is.logical(blank)) values > 0 else values
    with_design_of_variables(recipe, moved, frame, j)
  }
  label <- names(attr(recipe$terms, "dataClasses"))[j]
  if (label %in% names(recipe$by_stratum)) set <- setter_of_strata(fit, label, values())
  list(label = label, column = NA_integer_, coding = coding, is_selected = TRUE, values = values, set = set)
}

# Returns the function set() of the variable `label`, which is constant within strata and has the values `seen` in the
# training rows. The variable is set by moving the rows to the stratum that has the wanted value, so each value must
# belong to exactly one stratum.
setter_of_strata <- function(fit, label, seen) {
  function(rows, at, values) {
    if (!is_within(seen, fit$strata) || !all(values %in% seen)) {
      abort("`", label, "` cannot be set apart from the strata, within which it is constant. Use `\"strata\"`.")
    }
    strata_covariate(fit)$set(rows, at, fit$strata[match(values, seen)])
  }
}

# Returns a model frame of `n` rows in which each variable has the right type and a placeholder value: zero, FALSE or
# the first level.
blank_mean_frame <- function(recipe, n) {
  classes <- attr(recipe$terms, "dataClasses")
  blank <- function(class, name) {
    levels <- recipe$levels[[name]]
    if (length(levels)) return(factor(rep(levels[1], n), levels))
    if (startsWith(class, "nmatrix")) return(matrix(0, n, as.integer(sub("nmatrix.", "", class))))
    if (class == "logical") logical(n) else numeric(n)
  }
  structure(Map(blank, classes, names(classes)), class = "data.frame", row.names = seq_len(n), terms = recipe$terms)
}

# Returns, for each column of the design, the number of its term. The intercept has 0.
terms_of_columns <- function(recipe) attr(design_of_frame(recipe, blank_mean_frame(recipe, 1)), "assign")

# Returns the model frame behind some `rows`. A variable is read from the rows' strata, from its slopes by stratum, or
# from the columns of its main effect. A variable that none of these shows keeps its placeholder.
read_mean_frame <- function(recipe, rows) {
  design <- rows$X
  frame <- blank_mean_frame(recipe, nrow(design))
  for (name in names(recipe$by_stratum)) frame[[name]][] <- recipe$by_stratum[[name]][rows$strata]
  slopes <- slopes_by_stratum(recipe)
  for (name in names(slopes)) {
    frame[[name]] <- rowSums(design[, terms_of_columns(recipe) == slopes[[name]], drop = FALSE])
  }
  for (j in which(variables_in_mean(recipe) %in% whole_terms(recipe))) {
    frame[[j]][] <- values_from_main_effect(recipe, design, j, frame[[j]])
  }
  frame
}

# Returns the values of variable `j` from the columns of its main effect in the `design`. `like` is a column of the
# variable's type. A number is its own column. For a factor or a logical, each row gets the category whose columns are
# nearest to the row's, which works under any contrasts.
values_from_main_effect <- function(recipe, design, j, like) {
  categories <- if (is.factor(like)) levels(like) else if (is.logical(like)) c(FALSE, TRUE)
  example_frame <- blank_mean_frame(recipe, max(length(categories), 1))
  if (length(categories)) example_frame[[j]][] <- categories
  examples <- design_of_frame(recipe, example_frame)
  term <- match(variables_in_mean(recipe)[j], attr(recipe$terms, "term.labels"))
  columns <- attr(examples, "assign") == term
  own <- design[, columns, drop = FALSE]
  if (length(categories) == 0) return(own)
  # The nearest category c is the one with the greatest x . c - |c|^2 / 2, for a row's columns x.
  codes <- examples[, columns, drop = FALSE]
  categories[max.col(sweep(tcrossprod(own, codes), 2, rowSums(codes^2) / 2), "first")]
}
