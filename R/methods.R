#' Methods for a fit
#'
#' The usual accessors. `coef()`, `vcov()` and `confint()` are about the linear mean, as for [lm()];
#' `type = "relevance"` gives the chosen covariates' relevances instead.
#'
#' @param object,x A [vgpr_fit()].
#' @param type `"mean"` or `"relevance"`.
#' @param exact Beyond 65,536 distinct rows a fit's log-likelihood is
#'   estimated from a random part of them, whose share is `fit$loglik_share`. `TRUE` computes a Gaussian one
#'   from all the rows.
#' @param formula A [vgpr_fit()].
#' @param parm,level As for [confint()].
#' @param formula. Changes to the formula, as for [update()].
#' @param evaluate Whether to fit, or to return the call.
#' @param ... For `update()`, arguments to change. Otherwise empty.
#' @return What the generics return. `logLik()` is that of the plain model of the chosen columns,
#'   without refinements; its degrees of freedom count the parameters and not the selection. `formula()`,
#'   `terms()` and `model.frame()` describe the candidates, the chosen ones and the chosen ones' values.
#'   A relevance's interval is a Wald interval
#'   for its logarithm, given the selection.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(mpg ~ . - wt, mtcars, X = ~wt)
#' confint(fit)
#' coef(fit, type = "relevance")
#' update(fit, . ~ . - hp)
#' @name vgpr_fit-methods
NULL

# The chosen covariates' names; a column without one goes by its number.
covariate_labels <- function(fit) column_names(names(fit$selected), fit$selected)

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
    locs <- matrix(0, length(rows))
    covparms <- append(covparms, 1, 1)
  }
  neighbors <- vgpr_neighbors(t(t(locs) / covparms[1 + seq_len(ncol(locs))]), fit$m)
  y <- (fit$y - (fit$offset %||% 0))[rows]
  vgpr_loglik(
    covparms, fit$covfun_name, y, locs, neighbors, fit$X[rows, , drop = FALSE], weights = weights[rows]
  )$loglik
}

# A fixed permutation, for results that neither vary nor use up random numbers.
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
  steps <- Filter(function(step) is_dependence(step$side, environment(x$formula)), summands(x$formula[[3]]))
  for (term in suppressWarnings(remaining_terms(steps))) formula[[3]] <- call("+", formula[[3]], term)
  formula
}

# Whether a term says how rows hang together. Such a term is read only where the formula adds it by itself.
is_dependence <- function(term, scope) is_bar(term) || is_gp(term) || is_special(term, c("strata", "cluster"), scope)

# With the fit's response, offsets and intercept. A label is a column's name, unless it is a term's text.
formula_of <- function(fit, labels) {
  written <- vapply(as.list(attr(terms(fit$formula %||% ~1, allowDotAsName = TRUE), "variables"))[-1], deparse1, "")
  parts <- lapply(labels, function(label) if (label %in% written) str2lang(label) else as.name(label))
  parts <- c(parts, lapply(fit$offset_recipe$terms, function(term) call("offset", term)), if (ncol(fit$X) == 0) 0)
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
  with_additions(eval(call, parent.frame()), object, names(changes))
}

#' @export
update.vgpr_path <- update.vgpr_fit

# update.formula() cannot handle a `.` in the old formula.
updated_formula <- function(old, new) {
  fill <- function(side, dot) do.call(substitute, list(side, list(. = dot)))
  response <- if (length(new) == 3) fill(new[[2]], old[[2]]) else old[[2]]
  steps <- summands(new[[length(new)]])
  earlier <- summands(old[[3]])
  is_lifted <- vapply(earlier, function(step) is_dependence(step$side, environment(old)), NA)
  first_dot <- Position(function(step) step$adds && "." %in% all.vars(step$side), steps)
  if (!any(is_lifted) || is.na(first_dot) || identical(steps[[1]]$side, quote(.))) {
    return(call("~", response, fill(new[[length(new)]], old[[3]])))
  }
  # The old bar terms and their like leave the `.`, so that they still stand by themselves.
  steps <- lapply(steps, function(step) replace(step, "side", list(fill(step$side, sum_of(earlier[!is_lifted])))))
  call("~", response, sum_of(append(steps, earlier[is_lifted], first_dot)))
}
