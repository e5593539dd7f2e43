#' Censored times
#'
#' A `survival::Surv()` response may be censored on the right, on the left or in intervals, and have delayed entry.
#' [vgpr_fit()] fits it by proportional hazards: the linear predictor is the log hazard ratio. Without candidates, the
#' fit is that of `coxph()` with Efron's rule for ties. Readings below a detection limit are times censored on the left,
#' and may be negative.
#'
#' @section The baseline:
#' The cumulative hazard has a step at each time of an event, so it follows heaps and plateaus. Survival is one until
#' the first event, and so is conditional on the earliest entry. Times that differ only by rounding are one time. Where
#' events are only known within intervals, the hazard is constant between knots that follow the intervals' ends.
#'
#' Standard errors and intervals include the baseline's error. Beyond the last time of a stratum the data say nothing:
#' the hazard goes on at the rate at which its last fifth came, and `predict()` warns of `times` or quantiles there.
#' Draws and prediction intervals reach there without a warning. The mean time is that up to the last time in the data.
#'
#' `fit$baseline` is the logarithm of the cumulative hazard at a link of zero, for each row of `fit$knots`. Those have a
#' `stratum`, a `time`, and whether the hazard since the knot before `is_step`. Without candidates, intervals or
#' weights, `logLik()` is Cox's partial log-likelihood less the number of events.
#'
#' @section Strata and clusters:
#' These terms may stand in the formula or in `X`. A column that is named by itself in one of them leaves the `.`.
#' \describe{
#'   \item{`strata(centre)`}{A baseline for each level, which new rows must name. `X = ~ age:strata(centre)` gives each
#'     a coefficient too. A column of `X` that the baselines take up is left out, with a message. Strata may be as small
#'     as matched pairs, unless times are only known within intervals.}
#'   \item{`cluster(id)`}{Rows that are not independent. The model stays marginal, and its errors are robust. Clusters
#'     are kept whole in folds, and what they merely share is not selected. It goes with no bar term, `gp()` or
#'     `groups`. As with `coxph()`, a few clusters give errors that are too small. With candidates, `logLik()` is that
#'     of the model with an effect of each cluster, in which they are selected.}
#' }
#' For `frailty(id)` write `(1 | id)`, and for `pspline(x)` make `x` a candidate. Competing risks are not supported; fit
#' the hazard of each cause by itself, with the others censored.
#'
#' @section Sampling weights:
#' Weights such as those of a case-cohort study give the population's risks, with robust errors that their scale leaves
#' alone. Whole weights count rows instead, if so many could well share a time; `cluster()` makes their errors robust
#' too. Beside candidates or bar terms, a robust error is never below the model's own.
#'
#' @section Hazards that are not proportional:
#' [summary.vgpr_fit()] names the covariates whose effect changes with time, and `plot(fit, type = "hazards")` shows
#' how. Put a factor into `strata()`. For a number, split the rows with `survival::survSplit()` and give it a
#' coefficient for each period, as in the example. A row's prediction is then for its own period, given that this was
#' reached, and `plot(fit, type = "survival")` chains the periods.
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
