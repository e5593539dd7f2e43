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
# interactions need main effects, from which they are read back.
can_be_set <- function(recipe, j) {
  variables <- variables_in_mean(recipe)
  uses <- attr(recipe$terms, "factors") > 0
  partners <- rowSums(uses[, uses[j, ], drop = FALSE]) > 0
  sources <- lapply(as.list(attr(recipe$terms, "variables"))[-1], all.vars)
  variables[j] != "" && !startsWith(attr(recipe$terms, "dataClasses")[[j]], "nmatrix") &&
    all(variables[partners] %in% whole_terms(recipe)) &&
    !any(sources[[j]] %in% unlist(sources[-j][variables[-j] != ""]))
}

# The labels of the terms that have kept all their columns.
whole_terms <- function(recipe) {
  labels <- attr(recipe$terms, "term.labels")
  if (is.null(recipe$kept)) return(labels)
  all <- attr(design_of_frame(recipe[names(recipe) != "kept"], blank_mean_frame(recipe, 1)), "assign")
  setdiff(labels, labels[all[-recipe$kept]])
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
  list(
    label = names(attr(recipe$terms, "dataClasses"))[j], column = NA_integer_, coding = coding, is_selected = TRUE,
    values = function() as.double(read_mean_frame(recipe, fit$X)[[j]]),
    set = function(rows, at, values) {
      moved <- some_rows(rows, at)
      frame <- read_mean_frame(recipe, moved$X)
      frame[[j]][] <- if (is.factor(blank)) levels(blank)[values] else if (is.logical(blank)) values > 0 else values
      design <- design_of_frame(recipe, frame)
      changes <- attr(design, "assign") %in% which(attr(recipe$terms, "factors")[j, ] > 0)
      moved$X[, changes] <- design[, changes]
      moved
    }
  )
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

# The model frame behind a `design`, from the columns of each variable's main effect.
read_mean_frame <- function(recipe, design) {
  frame <- blank_mean_frame(recipe, nrow(design))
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
