#' Methods for a fit
#'
#' The usual accessors. `coef()`, `vcov()` and `confint()` are about the linear mean, as for [lm()];
#' `type = "relevance"` gives the chosen covariates' relevances instead.
#'
#' @param object,x A [vgpr_fit()].
#' @param type For `coef()` and `confint()`: `"mean"` or `"relevance"`. For `residuals()`:
#'   `"response"` is `y` less the fitted values; `"loo"` predicts each row from its neighbours,
#'   without itself or its group; `"standardized"` is that over its predictive standard deviation.
#' @param parm,level As for [confint()].
#' @param formula. Changes to the formula, as for [update()].
#' @param evaluate Whether to fit, or to return the call.
#' @param ... For `update()`, arguments to change. Otherwise empty.
#' @return What the generics return. `logLik()` is the Vecchia log-likelihood; its degrees of
#'   freedom count the parameters and not the selection. A relevance's interval is a Wald interval
#'   for its logarithm, given the selection.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(mpg ~ . - wt, mtcars, X = ~wt)
#' confint(fit)
#' coef(fit, type = "relevance")
#' head(residuals(fit, type = "loo"))
#' update(fit, . ~ . - hp)
#' @name vgpr_fit-methods
NULL

#' @rdname vgpr_fit-methods
#' @export
print.vgpr_fit <- function(x, ...) {
  print_heading(x)
  if (length(x$selected)) {
    cat("Selected:", paste0(covariate_labels(x), c(rep(",", length(x$selected) - 1), "")), fill = TRUE)
  }
  print_accuracy(x)
  invisible(x)
}

print_heading <- function(fit) {
  cat(
    "Gaussian-process fit of ", fit$response, ": ", counted(length(fit$y), "row"), ", ", length(fit$selected), " of ",
    counted(length(fit$relevance), "covariate"), if (length(fit$selected)) c(", kernel ", fit$covfun_name), "\n",
    if (length(fit$selected) == 0) "No covariate was selected: the model is its linear mean.\n",
    sep = ""
  )
}

print_accuracy <- function(fit) {
  cat(
    "Noise sd ", format(sqrt(noise_variance(fit)), digits = 3), "; leave-one-out R-squared ",
    format(round(fit$loo$r_squared, 3), nsmall = 3), ", RMSE ", format(fit$loo$rmse, digits = 3), "\n",
    if (length(fit$na.action)) c("(", naprint(fit$na.action), ")\n"),
    if (nrow(fit$outliers)) c("(", counted(nrow(fit$outliers), "outlier"), " pulled in; see $outliers)\n"),
    if (!fit$conv) "The fit did not converge.\n",
    sep = ""
  )
}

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
  if (!all(parm %in% c(names(estimates), seq_along(estimates)))) {
    abort("`parm` must name or number some of ", listed(names(estimates)), ".")
  }
  bounds[parm, , drop = FALSE]
}

#' @rdname vgpr_fit-methods
#' @export
logLik.vgpr_fit <- function(object, ...) {
  structure(object$loglik, df = object$df, nobs = nobs(object), class = "logLik")
}

#' @rdname vgpr_fit-methods
#' @export
nobs.vgpr_fit <- function(object, ...) length(object$y)

#' @rdname vgpr_fit-methods
#' @export
sigma.vgpr_fit <- function(object, ...) sqrt(noise_variance(object))

#' @rdname vgpr_fit-methods
#' @export
fitted.vgpr_fit <- function(object, ...) {
  check_no_dots(...)
  predict(object)
}

#' @rdname vgpr_fit-methods
#' @export
residuals.vgpr_fit <- function(object, type = c("response", "loo", "standardized"), ...) {
  check_no_dots(...)
  check_fit(object)
  type <- check_choice(type, "type", c("response", "loo", "standardized"))
  found <- if (type == "response") krige(object, object$locs, object$X) else krige_left_out(object)
  residuals <- object$y - found$mean
  if (type == "standardized") residuals <- residuals / predictive_sd(object, found)
  naresid(object$na.action, setNames(residuals, object$row_names))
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
  eval(call, parent.frame())
}

#' @export
update.vgpr_path <- update.vgpr_fit

# update.formula() cannot handle a `.` in the old formula.
updated_formula <- function(old, new) {
  fill <- function(side, dot) do.call(substitute, list(side, list(. = dot)))
  call("~", if (length(new) == 3) fill(new[[2]], old[[2]]) else old[[2]], fill(new[[length(new)]], old[[3]]))
}
