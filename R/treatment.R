#' The effect of a treatment that may differ from row to row
#'
#' Estimates what a treatment does to the mean response: on average, in subgroups, and for each row. The response may
#' depend on the covariates in any smooth way, and so may the effect.
#'
#' One [vgpr_fit()] has the treatment among its covariates and in its linear mean, where it is adjusted for the
#' candidates that predict it. A row's effect is its prediction under one level less that under the first level, on the
#' scale of the response: a difference of means, of chances or of mean times. Random effects are averaged over. Each
#' subgroup has a coefficient of its own, so its estimate is not drawn towards the others'.
#'
#' @section What is assumed:
#' The result is an effect of the treatment, and not a mere association, only if
#' * everything that influences both the treatment and the response is among the covariates;
#' * no covariate is itself changed by the treatment;
#' * a row's treatment does not touch other rows' responses; and
#' * every kind of row could have had either treatment.
#'
#' The data can speak only to the last. Its *overlap* is the share of the rows whose odds of the other treatment are at
#' least a twentieth of those in the whole study. For the rest, the effect is extrapolated. `plot()` shows each row's
#' chances, and an overlap under 75% gets a warning. The intervals are for the average over the rows of `data`, and not
#' over a population that those were drawn from. A row's interval also allows for slopes of the effect that were too
#' slight for the study to show, in the selected covariates and, if there are no more than about 60, in all. So it is
#' wider than the average's even where the effect looks constant. `vgpr_control(adjust = FALSE)` turns that off too. If
#' `newdata` lacks covariates, the effect is the average over all that were not selected.
#'
#' @param formula,data As for [vgpr_fit()]. The covariates should be those that were known before the treatment.
#' @param treatment The name of a column of `data` with two or more values. Its first level or least value is the one
#'   that the others are compared with.
#' @param among Whether to average over `"all"` rows, or over those `"treated"` with the level in question.
#' @param by The name of a column of `data` whose values are the subgroups.
#' @param level The coverage of the intervals.
#' @param ... For `vgpr_treatment()`, further arguments of [vgpr_fit()]; any `X` must be a formula. For `predict()`,
#'   `offset`, `new_levels` and `na.action` as in [predict.vgpr_fit()].
#' @param object,x A result of `vgpr_treatment()`.
#' @param newdata Rows with the covariates; by default those that were fitted.
#' @param interval Whether to add a confidence interval for each row's effect.
#' @param se.fit Whether to add their standard errors.
#' @return A data frame of class `vgpr_treatment`, with a row for each level against the first in each subgroup:
#'   `contrast`, any `by` column, `estimate`, `std.error`, `conf.low`, `conf.high` and `p.value`. With several classes
#'   of response it has a `class` too. Its attribute `fit` is the model, and `overlap` has that of each contrast.
#'
#'   `predict()` gives the rows' effects in the shapes of [predict.vgpr_fit()], with a column for each contrast if there
#'   are several.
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
  fit <- fit_with_treatment(match.call(expand.dots = FALSE)$..., parent.frame(), formula, data, c(treatment, by))
  if (!is.null(fit$mean_recipe$by_stratum[[treatment]])) {
    abort("`treatment` is constant within the strata, whose baselines take up its effect. Take it out of strata().")
  }
  warn_of_periods(fit)
  if (!all(c(treatment, by) %in% field_of(mean_covariates(fit), "label"))) {
    abort("`X` has a function of the treatment or of `by`, or an interaction without its main effects. Leave that out.")
  }
  arms <- shown_covariates(fit, treatment)[[1]]
  subgroups <- if (!is.null(by)) shown_covariates(fit, by)[[1]]
  table <- average_effects(fit, arms, subgroups, among, level)
  overlap <- overlap_of_arms(fit, arms, subgroups, among)
  warn_of_little_overlap(overlap$shares)
  warn_of_too_few_rows(fit)
  structure(
    table, class = c("vgpr_treatment", "data.frame"), fit = fit, treatment = treatment, among = among,
    overlap = overlap$shares, chances = overlap$chances
  )
}

# The column that the `argument` names, as a factor.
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

# The treatment and any subgroups have these `names`. They join the covariates that are kept and, crossed, the linear
# mean. The caller's further `arguments` stay unevaluated, since some are looked up in `data`.
fit_with_treatment <- function(arguments, caller, formula, data, names) {
  if (length(arguments) && !all(nzchar(names(arguments) %||% ""))) abort("The arguments in `...` must be named.")
  arguments <- as.list(arguments)
  X <- eval(arguments[["X"]], caller) %||% eval(quote(~1), environment(formula) %||% caller)
  if (!inherits(X, "formula")) abort("`X` must be a one-sided formula here, such as ~ age.")
  symbols <- lapply(names, as.name)
  X[[length(X)]] <- call("+", Reduce(function(left, right) call("*", left, right), symbols), X[[length(X)]])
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
