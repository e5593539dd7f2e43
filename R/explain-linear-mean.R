# The variables of the linear mean `X` as covariates that can be set (see explain-covariates.R). A fit keeps only the
# design, so their values are read back from that.

# One for each number, logical and factor of the formula in `X`, or for each column of a matrix that varies.
mean_covariates <- function(fit) {
  recipe <- fit$mean_recipe
  if (!is.list(recipe)) {
    varies <- vapply(column_list(fit$X), function(column) any(column != column[1]), NA)
    return(lapply(which(varies), design_covariate, fit = fit))
  }
  lapply(Filter(function(j) can_be_set(recipe, j), seq_along(variables_in_mean(recipe))), formula_covariate, fit = fit)
}

# A variable needs one column, and no other that is made of the same data, as `I(x^2)` is of `x`. It and its partners in
# interactions must be read back.
can_be_set <- function(recipe, j) {
  variables <- variables_in_mean(recipe)
  uses <- attr(recipe$terms, "factors") > 0
  partners <- rowSums(uses[, uses[j, ], drop = FALSE]) > 0
  sources <- lapply(as.list(attr(recipe$terms, "variables"))[-1], all.vars)
  variables[j] != "" && !startsWith(attr(recipe$terms, "dataClasses")[[j]], "nmatrix") &&
    all(variables[partners] %in% c(whole_terms(recipe), names(recipe$by_stratum), names(slopes_by_stratum(recipe)))) &&
    !any(sources[[j]] %in% unlist(sources[-j][variables[-j] != ""]))
}

# The labels of the terms that have kept all their columns.
whole_terms <- function(recipe) {
  labels <- attr(recipe$terms, "term.labels")
  if (is.null(recipe$kept)) return(labels)
  all <- terms_of_columns(recipe[names(recipe) != "kept"])
  setdiff(labels, labels[all[-recipe$kept]])
}

# For each number that has only a slope in each stratum, as in x:strata(g), the place of that term.
# Its columns sum to the number.
slopes_by_stratum <- function(recipe) {
  if (length(recipe$by_stratum) == 0) return(integer())
  uses <- attr(recipe$terms, "factors") > 0
  labels <- variables_in_mean(recipe)
  is_stratum <- labels %in% intersect(names(recipe$by_stratum), names(recipe$levels))
  term_of <- function(j) {
    is_slope <- uses[j, ] & colSums(uses) == 2 & colSums(uses[is_stratum, , drop = FALSE]) == 1
    which(is_slope & colnames(uses) %in% whole_terms(recipe))[1]
  }
  lone <- which(attr(recipe$terms, "dataClasses") == "numeric" & !labels %in% c("", colnames(uses)))
  terms <- setNames(vapply(lone, term_of, 1L), labels[lone])
  terms[!is.na(terms)]
}

# The strata as a covariate. Setting them sets the variables of `X` that are constant within them.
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
    Reduce(function(rows, j) with_frame(recipe, rows, frame, j), constant, moved)
  }
  coding <- list(kind = "factor", levels = fit$stratified$levels)
  list(label = fit$stratified$name, coding = coding, values = function() fit$strata, set = set)
}

# The `rows`, with the columns that variable `j` is in made from a `frame`.
with_frame <- function(recipe, rows, frame, j) {
  design <- design_of_frame(recipe, frame)
  changes <- attr(design, "assign") %in% which(attr(recipe$terms, "factors")[j, ] > 0)
  rows$X[, changes] <- design[, changes]
  rows
}

# The labels of a formula's variables, in the order of its frame. An offset's is empty.
variables_in_mean <- function(recipe) {
  uses <- attr(recipe$terms, "factors")
  if (length(uses)) replace(rownames(uses), rowSums(uses) == 0, "") else character()
}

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
    with_frame(recipe, moved, frame, j)
  }
  label <- names(attr(recipe$terms, "dataClasses"))[j]
  if (label %in% names(recipe$by_stratum)) set <- setter_of_strata(fit, label, values())
  list(label = label, column = NA_integer_, coding = coding, is_selected = TRUE, values = values, set = set)
}

# A variable that is constant within strata is set by moving the rows to the stratum that has its value.
setter_of_strata <- function(fit, label, seen) {
  function(rows, at, values) {
    if (!is_within(seen, fit$strata) || !all(values %in% seen)) {
      abort("`", label, "` cannot be set apart from the strata, within which it is constant. Use `\"strata\"`.")
    }
    strata_covariate(fit)$set(rows, at, fit$strata[match(values, seen)])
  }
}

# A model frame of `n` rows with the right kind of column for each variable.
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

# The place of each column's term, which is 0 for the intercept.
terms_of_columns <- function(recipe) attr(design_of_frame(recipe, blank_mean_frame(recipe, 1)), "assign")

# The model frame behind some `rows`, from their strata and the columns of each variable's main effect.
read_mean_frame <- function(recipe, rows) {
  design <- rows$X
  frame <- blank_mean_frame(recipe, nrow(design))
  for (name in names(recipe$by_stratum)) frame[[name]][] <- recipe$by_stratum[[name]][rows$strata]
  slopes <- slopes_by_stratum(recipe)
  for (name in names(slopes)) {
    frame[[name]] <- rowSums(design[, terms_of_columns(recipe) == slopes[[name]], drop = FALSE])
  }
  term_of <- match(variables_in_mean(recipe), attr(recipe$terms, "term.labels"))
  for (j in which(variables_in_mean(recipe) %in% whole_terms(recipe))) {
    choices <- if (is.factor(frame[[j]])) levels(frame[[j]]) else if (is.logical(frame[[j]])) c(FALSE, TRUE)
    examples <- blank_mean_frame(recipe, max(length(choices), 1))
    if (length(choices)) examples[[j]][] <- choices
    examples <- design_of_frame(recipe, examples)
    columns <- attr(examples, "assign") == term_of[j]
    own <- design[, columns, drop = FALSE]
    distance_to <- function(k) colSums((t(own) - examples[k, columns])^2)
    frame[[j]][] <- if (length(choices)) {
      choices[max.col(-matrix(vapply(seq_along(choices), distance_to, numeric(nrow(own))), nrow(own)), "first")]
    } else {
      own
    }
  }
  frame
}

# A `covariate` that is also one of the variables `in_mean` moves in both places. The columns of a matrix `X`
# may share a name with it by chance, and a duration has other units there.
with_mean_twin <- function(covariate, in_mean, fit) {
  at <- match(covariate$label, field_of(in_mean, "label"))
  if (is.na(at) || !is.list(fit$mean_recipe) || identical(covariate$coding$kind, "duration")) return(covariate)
  twin <- in_mean[[at]]
  recoded <- function(values) {
    levels <- twin$coding$levels
    if (length(levels)) match(paste(decode(values, covariate$coding)), levels) else values
  }
  set_alone <- covariate$set
  covariate$set <- function(rows, at, values) twin$set(set_alone(rows, at, values), seq_along(at), recoded(values))
  covariate
}
