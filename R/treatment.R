# vgpr_treatment(): the effect of a treatment, on average and for each row, from one fit that has the treatment among
# its covariates and in its linear mean. This file checks the arguments, makes that fit, and prints the result.
#
# The levels of the treatment are called arms. treatment-effects.R computes the effects as differences of predictions,
# and treatment-overlap.R checks whether the arms hold comparable rows.

#' The effect of a treatment that may differ from row to row
#'
#' Estimates what a treatment does to the mean response: on average, in subgroups, and for each row. The response may
#' depend on the covariates in any smooth way, and so may the effect.
#'
#' The function makes one [vgpr_fit()], which has the treatment both among its covariates and in its linear mean. In the
#' linear mean, the treatment's coefficient is adjusted for the candidates that predict the treatment. A row's effect is
#' its prediction under one level of the treatment minus its prediction under the first level. The effect is on the
#' scale of the response, so it is a difference of means, of probabilities or of mean times. Any random effects are
#' averaged over. Each subgroup has its own coefficient, so its estimate is not shrunk towards those of the others.
#'
#' @section What is assumed:
#' The result is an effect of the treatment, and not a mere association, only if
#' * everything that influences both the treatment and the response is among the covariates;
#' * no covariate is itself changed by the treatment;
#' * a row's treatment does not affect other rows' responses; and
#' * every kind of row could have had either treatment.
#'
#' Only the last assumption can be checked in the data. The *overlap* is the proportion of the rows whose odds of each
#' treatment against the other, given their covariates, are at least a twentieth of those odds in the whole study. For
#' the remaining rows the effect is extrapolated. With `among = "treated"`, only the treated rows count, and only their
#' odds of the first level. An overlap under 75% gets a warning, and `plot()` shows the rows' estimated probabilities of
#' treatment.
#'
#' The interval of an average effect is for the average over the rows of `data`, and not over a population from which
#' those rows were drawn. The interval of a single row's effect also allows for the effect to vary linearly with the
#' covariates, by amounts too slight for the study to detect. This allowance covers the selected covariates, or all the
#' candidates if there are no more than about 60. A row's interval is therefore wider than the average's even where the
#' effect looks constant. `vgpr_control(adjust = FALSE)` turns off both this allowance and the adjustment of the
#' treatment's coefficient. If `newdata` lacks some candidates, its effects are averaged over all the candidates that
#' were not selected.
#'
#' @param formula,data As for [vgpr_fit()]. The covariates should be those that were known before the treatment.
#' @param treatment The name of a column of `data` with two or more values. The other values are compared with its first
#'   level or its least value.
#' @param among Whether to average over `"all"` rows, or only over the rows that were `"treated"` with the level whose
#'   effect is estimated.
#' @param by The name of a column of `data` whose values are the subgroups.
#' @param level The coverage of the intervals.
#' @param ... For `vgpr_treatment()`, further arguments of [vgpr_fit()]; any `X` must be a formula. For `predict()`,
#'   `offset`, `new_levels` and `na.action` as in [predict.vgpr_fit()].
#' @param object,x A result of `vgpr_treatment()`.
#' @param newdata The covariates of the rows whose effects are wanted; by default the rows that were fitted.
#' @param interval Whether to add a confidence interval for each row's effect.
#' @param se.fit Whether to add the standard error of each row's effect.
#' @return A data frame of class `vgpr_treatment`, with a row for each contrast (a level against the first level) in
#'   each subgroup. Its columns are `contrast`, any `by` column, `estimate`, `std.error`, `conf.low`, `conf.high` and
#'   `p.value`. If the response has several classes, there is a row for each class, named in the column `class`. The
#'   attribute `fit` is the fitted model, and the attribute `overlap` has the overlap for each contrast.
#'
#'   `predict()` gives the effect for each row, shaped like a result of [predict.vgpr_fit()], with a column for each
#'   contrast if there are several.
#' @examples
#' set.seed(1)
#' effect <- vgpr_treatment(len ~ dose, ToothGrowth, "supp")
#' effect
#' predict(effect, data.frame(dose = c(0.5, 2)), interval = "confidence")
#' @export
vgpr_treatment <- function(formula, data, treatment, among = c("all", "treated"), by = NULL, level = 0.95, ...) {
  among <- check_choice(among, "among", c("all", "treated"))
  check_between(level, "level", 0, 1)
  if (missing(data) || missing(treatment)) abort("`data` and `treatment` are both needed. Name the treatment's column.")
  data <- check_data(if (is_lazy(data)) collected(data) else data)
  formula <- as_formula(formula, parent.frame())
  data[[treatment]] <- as_arms(data, treatment, "treatment", formula)
  if (!is.null(by)) data[[by]] <- as_arms(data, by, "by", formula, treatment)
  fit_arguments <- match.call(expand.dots = FALSE)$...
  fit <- fit_with_treatment(fit_arguments, parent.frame(), formula, data, c(treatment, by))
  if (!is.null(fit$mean_recipe$by_stratum[[treatment]])) {
    abort("`treatment` is constant within the strata, whose baselines take up its effect. Take it out of strata().")
  }
  warn_of_periods(fit)
  if (!all(c(treatment, by) %in% field_of(mean_covariates(fit), "label"))) {
    abort("`X` has a function of the treatment or of `by`, or an interaction without its main effects. Leave that out.")
  }
  arms <- shown_covariates(fit, treatment)[[1]]
  subgroups <- if (!is.null(by)) named_covariates(fit, by)[[1]]
  table <- average_effects(fit, arms, subgroups, among, level)
  overlap <- overlap_of_arms(fit, arms, subgroups, among)
  warn_of_little_overlap(overlap$shares)
  warn_of_too_few_rows(fit)
  structure(
    table, class = c("vgpr_treatment", "data.frame"), fit = fit, treatment = treatment, among = among,
    overlap = overlap$shares, chances = overlap$chances
  )
}

# Checks the column `name` of `data`, which the user gave as `argument`, and returns it as a factor. For a column of
# subgroups, `taken` is the name of the treatment, every level of which must occur in every subgroup.
as_arms <- function(data, name, argument, formula, taken = NULL) {
  if (!is.character(name) || length(name) != 1 || !name %in% setdiff(names(data), c(all.vars(formula[[2]]), taken))) {
    abort("`", argument, "` must name one column of `data` that has no other role, not be ", described(name), ".")
  }
  arms <- factor(key_column(data[[name]], name), ordered = FALSE)
  if (nlevels(arms) < 2 || nlevels(arms) > 20) {
    abort(
      "`", argument, "` names `", name, "`, which has ", counted(nlevels(arms), "value"), " but needs 2 to 20. ",
      if (nlevels(arms) > 20) "Cut it into groups." else "Choose another column."
    )
  }
  if (length(taken) && any(table(arms, data[[taken]]) == 0)) {
    abort("`by` names `", name, "`, a subgroup of which lacks one of the treatments. Merge or drop that subgroup.")
  }
  arms
}

# Returns the fit from which the effects are computed. `names` has the column of the treatment, and then that of any
# subgroups. These columns become covariates that the selection must keep, and they enter the linear mean with their
# interaction. `arguments` are the user's further arguments of vgpr_fit(), from the environment `caller`. They are
# passed on unevaluated, since some are looked up in `data`.
fit_with_treatment <- function(arguments, caller, formula, data, names) {
  if (length(arguments) && !all(nzchar(names(arguments) %||% ""))) abort("The arguments in `...` must be named.")
  arguments <- as.list(arguments)
  X <- eval(arguments[["X"]], caller) %||% eval(quote(~1), environment(formula) %||% caller)
  if (!inherits(X, "formula")) abort("`X` must be a one-sided formula here, such as ~ age.")
  symbols <- lapply(names, as.name)
  crossed <- Reduce(function(left, right) call("*", left, right), symbols)
  X[[length(X)]] <- call("+", crossed, X[[length(X)]])
  formula[[3]] <- Reduce(function(left, right) call("+", left, right), symbols, formula[[3]])
  control <- as_control(eval(arguments[["control"]], caller) %||% vgpr_control())
  if (is.numeric(control$keep)) abort("`keep` must give columns by name here, since the treatment joins them.")
  control$keep <- union(control$keep, names)
  control$max_selected <- control$max_selected + length(names)
  control$adjust <- control$adjust %||% TRUE
  if (control$adjust) control$treatment <- names[1]
  arguments[c("formula", "data", "X", "control")] <- list(formula, data, X, control)
  eval(as.call(c(vgpr_fit.formula, arguments)), caller)
}

#' @rdname vgpr_treatment
#' @export
print.vgpr_treatment <- function(x, ...) {
  overlap <- attr(x, "overlap")
  if (length(overlap)) {
    rows <- if (attr(x, "among") == "all") "all rows" else "the treated rows"
    response <- attr(x, "fit")$response
    cat("The average effect of `", attr(x, "treatment"), "` on `", response, "`, over ", rows, ":\n", sep = "")
  }
  print(as.data.frame(unclass(x), check.names = FALSE), digits = list(...)$digits %||% 3, row.names = FALSE)
  if (length(overlap)) {
    writeLines(paste0("Overlap for ", names(overlap), ": ", percent(overlap), " of those rows have counterparts."))
  }
  invisible(x)
}
