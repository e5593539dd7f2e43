# The methods of the usual accessors of a fitted model, such as coef(), confint(), logLik(), formula() and update().

#' Methods for a fit
#'
#' The usual accessors of a fitted model. `coef()`, `vcov()` and `confint()` describe the coefficients of the linear
#' mean `X`, as they do for [lm()]. With `type = "relevance"`, `coef()` and `confint()` instead describe the relevances
#' of the selected covariates. A relevance is one over the covariate's length-scale.
#'
#' @param object,x A [vgpr_fit()].
#' @param type `"mean"` for the coefficients of the linear mean, or `"relevance"` for the relevances.
#' @param exact Whether to compute the log-likelihood of a Gaussian fit from all the rows. Beyond 65,536 distinct rows
#'   it is otherwise estimated from a random part of them, whose share is `fit$loglik_share`.
#' @param formula A [vgpr_fit()].
#' @param parm,level As for [confint()].
#' @param formula. Changes to the formula, as for [update()].
#' @param evaluate `TRUE` fits the updated model, and `FALSE` returns its call.
#' @param ... For `update()`, the arguments to change. Otherwise it must be empty.
#' @return Each method returns what its generic usually does.
#'
#'   `logLik()` is that of the plain Gaussian process on the selected columns, without the refinements that
#'   [vgpr_fit()] describes. Its degrees of freedom count the parameters, and make no allowance for the selection.
#'
#'   `formula()` names all the candidates. `terms()` names only the selected ones, and `model.frame()` holds their
#'   values.
#'
#'   The interval of a relevance is a Wald interval for its logarithm, transformed back. It takes the selection as
#'   given.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(mpg ~ . - wt, mtcars, X = ~wt)
#' confint(fit)
#' coef(fit, type = "relevance")
#' update(fit, . ~ . - hp)
#' @name vgpr_fit-methods
NULL

# Returns the labels of the selected covariates.
covariate_labels <- function(fit) column_names(names(fit$selected), fit$selected)

# Returns the `names` of some `columns`, with a label such as "column 7" for each that has no name.
column_names <- function(names, columns) {
  fallback <- sprintf("column %d", columns)
  if (is.null(names)) fallback else ifelse(is.na(names) | names == "", fallback, names)
}

#' @rdname vgpr_fit-methods
#' @export
coef.vgpr_fit <- function(object, type = c("mean", "relevance"), ...) {
  check_no_dots(...)
  if (check_choice(type, "type", c("mean", "relevance")) == "mean") return(object$betahat)
  setNames(object$relevance[object$selected], covariate_labels(object))
}

#' @rdname vgpr_fit-methods
#' @export
vcov.vgpr_fit <- function(object, ...) object$betacov

#' @rdname vgpr_fit-methods
#' @export
confint.vgpr_fit <- function(object, parm, level = 0.95, type = c("mean", "relevance"), ...) {
  check_no_dots(...)
  tails <- (1 + c(-1, 1) * check_between(level, "level", 0, 1)) / 2
  estimates <- coef(object, type)
  bounds <- if (check_choice(type, "type", c("mean", "relevance")) == "mean") {
    estimates + outer(object$sebeta, qnorm(tails))
  } else {
    estimates * exp(outer(object$relevance_se / estimates, qnorm(tails)))
  }
  dimnames(bounds) <- list(names(estimates), paste(format(100 * tails, trim = TRUE, digits = 3), "%"))
  if (missing(parm)) return(bounds)
  # Negative numbers leave coefficients out, as in any indexing.
  if (!all(parm %in% c(names(estimates), seq_along(estimates))) && !is_whole(parm, -length(estimates), -1)) {
    abort("`parm` must name or number some of ", listed(names(estimates)), ".")
  }
  bounds[parm, , drop = FALSE]
}

#' @rdname vgpr_fit-methods
#' @export
logLik.vgpr_fit <- function(object, ..., exact = FALSE) {
  fit <- usable_fit(object)
  value <- if (check_flag(exact, "exact") && fit$loglik_share < 1) exact_loglik(fit) else fit$loglik
  structure(value, df = fit$df, nobs = nobs(fit), class = "logLik")
}

# Returns the Vecchia log-likelihood of a Gaussian fit from all its rows, at the fitted parameters. Each row is
# conditioned on its `fit$m` nearest earlier rows in a scrambled order, with distances scaled by the ranges.
exact_loglik <- function(fit) {
  if (!is_gaussian(fit) || length(fit$bars) || length(fit$fields)) {
    abort("`exact = TRUE` needs a Gaussian fit without groups or gp() terms. Use the estimate.")
  }
  weights <- 1 / (fit$row_noise %||% rep(1, length(fit$y)))
  rows <- which(weights > 0)
  rows <- rows[scrambled(length(rows))]
  locs <- fit$locs[rows, , drop = FALSE]
  covparms <- fit$covparms
  if (ncol(locs) == 0) {
    # vgpr_loglik() needs a column, so an empty model gets a constant one, with a range of 1.
    locs <- matrix(0, length(rows))
    covparms <- append(covparms, 1, after = 1)
  }
  ranges <- covparms[1 + seq_len(ncol(locs))]
  neighbors <- vgpr_neighbors(t(t(locs) / ranges), fit$m)
  y <- (fit$y - (fit$offset %||% 0))[rows]
  vgpr_loglik(
    covparms, fit$covfun_name, y, locs, neighbors, fit$X[rows, , drop = FALSE], weights = weights[rows]
  )$loglik
}

# Returns a fixed permutation of 1, ..., n that looks random. Results that use it are the same at every call, and leave
# the user's random numbers alone.
scrambled <- function(n) order(sin(seq_len(n) * 1e4))

#' @rdname vgpr_fit-methods
#' @export
nobs.vgpr_fit <- function(object, ...) length(object$y)

#' @rdname vgpr_fit-methods
#' @export
sigma.vgpr_fit <- function(object, ...) {
  fit <- usable_fit(object)
  family_rules(fit)$sigma(fit)
}

#' @rdname vgpr_fit-methods
#' @export
family.vgpr_fit <- function(object, ...) {
  fit <- usable_fit(object)
  family_rules(fit)$stats_family(fit)
}

#' @rdname vgpr_fit-methods
#' @export
weights.vgpr_fit <- function(object, ...) if (!is.null(object$weights)) padded(object$weights, object)

#' @rdname vgpr_fit-methods
#' @export
fitted.vgpr_fit <- function(object, ...) {
  check_no_dots(...)
  predict(object)
}

#' @rdname vgpr_fit-methods
#' @export
formula.vgpr_fit <- function(x, ...) {
  if (is.null(x$formula)) abort("This fit was made without a formula. variable.names() gives its covariates.")
  if (is.null(x$candidates)) return(x$formula)
  formula <- formula_of(x, x$candidates)
  # Bar terms, gp(), strata() and cluster() are no candidates, so they are copied from the formula as it was written.
  dependences <- Filter(function(step) is_dependence(step$side, environment(x$formula)), summands(x$formula[[3]]))
  for (term in suppressWarnings(remaining_terms(dependences))) formula[[3]] <- call("+", formula[[3]], term)
  formula
}

# Returns whether a `term` describes dependence between rows: a bar term such as (1 | g), gp(), strata() or cluster(). A
# fit recognises such a term only where the formula adds it by itself, outside any brackets. `scope` is the formula's
# environment.
is_dependence <- function(term, scope) is_bar(term) || is_gp(term) || is_special(term, c("strata", "cluster"), scope)

# Returns a formula with the terms `labels`, and with the fit's response, offsets and any lack of an intercept. A label
# is parsed if it is the text of a term in the fit's formula, such as "log(a)". Any other label is a column's name.
formula_of <- function(fit, labels) {
  variables <- attr(terms(fit$formula %||% ~1, allowDotAsName = TRUE), "variables")
  written <- vapply(as.list(variables)[-1], deparse1, "")
  covariates <- lapply(labels, function(label) if (label %in% written) str2lang(label) else as.name(label))
  offsets <- lapply(fit$offset_recipe$terms, function(term) call("offset", term))
  parts <- c(covariates, offsets, if (ncol(fit$X) == 0) 0)
  side <- if (length(parts)) Reduce(function(left, right) call("+", left, right), parts) else 1
  eval(call("~", fit$formula[[2]] %||% as.name(fit$response), side), fit$description$scope %||% globalenv())
}

#' @rdname vgpr_fit-methods
#' @export
terms.vgpr_fit <- function(x, ...) terms(formula_of(x, unique(names(x$description$terms) %||% covariate_labels(x))))

#' @rdname vgpr_fit-methods
#' @export
variable.names.vgpr_fit <- function(object, ...) unname(covariate_labels(object))

#' @rdname vgpr_fit-methods
#' @export
model.frame.vgpr_fit <- function(formula, ...) {
  fit <- usable_fit(formula)
  table <- training_table(fit)
  columns <- lapply(seq_len(ncol(table)), function(j) decode(table[, j], fit$description$codings[[j]]))
  y <- family_rules(fit)$decode(fit, fit$y)
  frame <- list2DF(setNames(c(list(y), columns), make.unique(c(fit$response, covariate_labels(fit)))))
  if (is_span(fit$span)) frame[[1]] <- as_surv(fit$span)
  if (!is.null(fit$row_names)) rownames(frame) <- make.unique(fit$row_names)
  frame
}

#' @rdname vgpr_fit-methods
#' @export
update.vgpr_fit <- function(object, formula., ..., evaluate = TRUE) {
  call <- object$call
  if (!missing(formula.)) {
    if (is.null(object$formula)) abort("`formula.` cannot change a fit that was made without a formula.")
    call$formula <- updated_formula(object$formula, formula.)
  }
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (length(changes) && !all(nzchar(names(changes) %||% ""))) abort("The arguments to change must be named.")
  call <- as.call(utils::modifyList(as.list(call), changes))
  if (!check_flag(evaluate, "evaluate")) return(call)
  # The package may be loaded without being attached.
  call[[1]] <- call("::", quote(vgpr), call[[1]])
  # Any rows that vgpr_add() gave to the old fit are added to the new one.
  with_additions(eval(call, parent.frame()), object, names(changes))
}

#' @export
update.vgpr_path <- update.vgpr_fit

# Returns the call of the formula `new`, with each `.` replaced by the same side of the formula `old`. update.formula()
# would do this, but cannot handle a `.` in the old formula.
updated_formula <- function(old, new) {
  fill_dot <- function(side, dot) do.call(substitute, list(side, list(. = dot)))
  response <- if (length(new) == 3) fill_dot(new[[2]], old[[2]]) else old[[2]]
  new_side <- new[[length(new)]]
  # A step is one summand: a term (`side`), and whether the formula `adds` or removes it.
  new_steps <- summands(new_side)
  old_steps <- summands(old[[3]])
  is_lifted <- vapply(old_steps, function(step) is_dependence(step$side, environment(old)), NA)
  first_dot <- Position(function(step) step$adds && "." %in% all.vars(step$side), new_steps)
  if (!any(is_lifted) || is.na(first_dot) || identical(new_steps[[1]]$side, quote(.))) {
    return(call("~", response, fill_dot(new_side, old[[3]])))
  }
  # In `x + .` or `.^2`, plain substitution would nest the old bar terms and their like, where a fit does not recognise
  # them. So they are lifted out of the `.`, and added by themselves after the first summand that holds it.
  fill_step <- function(step) replace(step, "side", list(fill_dot(step$side, sum_of(old_steps[!is_lifted]))))
  call("~", response, sum_of(append(lapply(new_steps, fill_step), old_steps[is_lifted], after = first_dot)))
}
