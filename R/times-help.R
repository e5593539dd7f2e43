# The help page on censored times. Their code is in the other files named times-*.R.

#' Censored times
#'
#' A `survival::Surv()` response may be censored on the right, on the left or in intervals, and may have delayed entry.
#' [vgpr_fit()] fits it by proportional hazards, so the linear predictor is the log hazard ratio. Without candidate
#' covariates, the fit is that of `coxph()` with Efron's rule for ties. Readings below a detection limit can be given as
#' times that are censored on the left, and may be negative.
#'
#' @section The baseline:
#' The cumulative baseline hazard has a step at each event time, so it follows both heaps of events and periods without
#' any. The survival probability is one until the first event, and so is conditional on survival to the earliest entry.
#' Times that differ only by rounding count as tied. If events are known only within intervals, the hazard is constant
#' between knots, which are placed according to the ends of the intervals.
#'
#' Standard errors and intervals include the error of the estimated baseline. The data say nothing about the hazard
#' beyond the last time of a stratum. There the hazard is taken to be constant, at the mean rate at which the last fifth
#' of the cumulative hazard accrued. `predict()` warns if `times` or quantiles lie that late, but draws and prediction
#' intervals can reach there without a warning. The mean time is restricted to the last time in the data.
#'
#' `fit$baseline` is the logarithm of the cumulative hazard at a linear predictor of zero, for each row of `fit$knots`.
#' That data frame has the columns `stratum`, `time` and `is_step`, which says whether the hazard since the previous
#' knot comes as one step at that time. For a fit without candidates, intervals or weights, `logLik()` is Cox's partial
#' log-likelihood minus the number of events.
#'
#' @section Strata and clusters:
#' The terms `strata()` and `cluster()` may stand in the formula or in `X`. A `.` in the formula does not include a
#' column that is named by itself in one of them.
#' \describe{
#'   \item{`strata(centre)`}{Each level gets its own baseline, so new rows must say which level they belong to.
#'     `X = ~ age:strata(centre)` gives each level its own coefficient too. A column of `X` whose effect cannot be told
#'     from the baselines is left out, with a message. Strata may be as small as matched pairs, unless times are known
#'     only within intervals.}
#'   \item{`cluster(id)`}{The rows of a cluster need not be independent. The model stays marginal, and its standard
#'     errors are robust. Folds keep each cluster whole, and a covariate is not selected merely because the rows of a
#'     cluster share its value. `cluster()` cannot be combined with random effects, `gp()` or `groups`. As with
#'     `coxph()`, the standard errors are too small if there are only a few clusters. Candidates are selected in a model
#'     with a random effect for each cluster, and if there are candidates, `logLik()` refers to that model.}
#' }
#' In place of `frailty(id)` write `(1 | id)`, and in place of `pspline(x)` make `x` a candidate. Competing risks are
#' not supported; fit the hazard of each cause by itself, with the other causes censored.
#'
#' @section Sampling weights:
#' With sampling weights, such as those of a case-cohort study, the fit estimates the risks in the population. Its
#' standard errors are then robust, and do not depend on the scale of the weights. Weights that are whole numbers are
#' instead taken as counts of identical rows, provided that so many rows could plausibly share a time; add `cluster()`
#' to get robust errors for such weights too. In a model with candidates or random effects, a robust standard error is
#' never below the model-based one.
#'
#' @section Hazards that are not proportional:
#' [summary.vgpr_fit()] names the covariates whose effect changes with time, and `plot(fit, type = "hazards")` shows how
#' it changes. If such a covariate is a factor, put it into `strata()`. If it is a number, split the rows into periods
#' with `survival::survSplit()` and give the covariate a coefficient for each period, as in the example. A row's
#' prediction then refers to its own period, given survival to the start of that period.
#' `plot(fit, type = "survival")` chains the periods into one curve.
#'
#' @seealso [predict.vgpr_fit()], [residuals.vgpr_fit()], [vgpr_cv()]
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' library(survival)
#' fit <- vgpr_fit(Surv(time, status) ~ strata(celltype), veteran, X = ~ trt + karno)
#' summary(fit)
#' plot(fit, type = "hazards")
#'
#' split <- survSplit(Surv(time, status) ~ ., veteran, cut = 60, episode = "period")
#' by_period <- ~ trt + karno:strata(period)
#' confint(vgpr_fit(Surv(tstart, time, status) ~ strata(celltype), split, X = by_period))
#' @name vgpr_times
NULL
