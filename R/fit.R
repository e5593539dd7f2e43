# vgpr_fit(), the package's main function, and the top level of a fit.
#
# Each method reads its arguments into a "problem" (the checked data; see input-problem.R) and a "method" (the settings;
# see fit-task.R). The Rust core then selects covariates along a path of falling penalties (path.R) and "finishes" the
# best model: it fits the model that predicts, on the selected columns. new_fit() in fit-object.R turns the core's
# result into a `vgpr_fit`.

#' Select covariates and fit a Gaussian process
#'
#' Finds which candidate covariates affect a response, however nonlinearly, and fits a Gaussian process to those
#' covariates. The response may be a number, a class, a count or a censored time. If no candidate matters, the result is
#' a valid model without covariates. `vignette("method")` explains the method.
#'
#' @section Input:
#' The units and origins of the columns and of `y` do not affect the fit. Logical values, ordered factors, dates and
#' times are treated as numbers. An unordered factor or a text column is a single candidate, whose levels are all
#' equally far apart. Like any other candidate it has one *relevance*, which is the inverse of its range (length-scale)
#' in the kernel.
#'
#' A column that looks like an identifier, or like numbers that were read as text, causes an error or a warning. Columns
#' of class `integer64`, haven's labelled columns and columns with units are read as the values that they represent. A
#' column of any other class is converted by its `as.double()` method.
#'
#' A formula is interpreted by the rules of [terms()], but it only lists the candidates. Interactions need no terms,
#' because the kernel already covers them. `- 1` sets the linear mean to zero. Bar terms such as `(1 | school)` add
#' [random effects][vgpr_random], and [gp() terms][vgpr_gp] model the correlation of rows that are near in space or
#' time. A model with such terms or with `X` needs no candidate, as in `y ~ 1`. An sf object of points is treated as a
#' data frame whose geometry is two numeric columns.
#'
#' `data` may also be a lazy table of dbplyr or an Arrow dataset. `vignette("large-data")` explains how the rows of such
#' a table are used.
#'
#' @section Censored times and ordered classes:
#' A `survival::Surv()` response is fitted by proportional hazards, with `strata()` and `cluster()` as in `coxph()`; see
#' [censored times][vgpr_times].
#'
#' `family = "ordinal"` takes numbers, or a factor whose levels give the order of the classes. The probability of a
#' given class or a lower one is `plogis(fit$thresholds - link)`, where `link` is the linear predictor; `trees` below
#' describes an exception. The middle threshold is fixed at zero, so the thresholds of `MASS::polr()` correspond to
#' `thresholds` minus the intercept. A level that occurs in no row gets a small probability.
#'
#' @section Missing values:
#' With a formula, rows with missing values are handled by `na.action`. The matrix interface refuses missing values
#' unless it is given an `na.action`. With `na.pass`, both interfaces use a row in which only candidates are missing,
#' and such a row can also be predicted, with a wider interval. The fact that a value is missing may itself help to
#' predict the response. A factor gets an extra level for its missing values.
#'
#' @section Coefficients:
#' Each coefficient of `X` is adjusted for the candidates that predict its column, whether or not they are selected. The
#' candidates' prediction of the column enters the linear mean as a further term, which is not reported. A treatment's
#' coefficient therefore cannot absorb the effects of its confounders. `vgpr_control(adjust = FALSE)` turns the
#' adjustment off.
#'
#' If some candidates determine a column of `X`, as a date determines a trend, its coefficient cannot be adjusted for
#' those candidates. [summary.vgpr_fit()] reports which case applies to each coefficient. To let an effect vary from row
#' to row, use [vgpr_treatment()].
#'
#' A fit that adjusts any coefficient uses the refinement `varying_noise` only if you force it. Under a model of unequal
#' or long-tailed noise, a coefficient would estimate the effect in the rows with little noise, rather than the effect
#' on the mean of all rows.
#'
#' @section Refinements:
#' Covariates are selected under a single stationary process. The model that makes the predictions also has the
#' following parts, called refinements. Each shrinks away where the data do not need it, and [vgpr_control()] can force
#' or forbid each.
#' \describe{
#'   \item{`warp`}{Each selected numeric covariate gets an estimated monotone transformation, so you need not guess
#'     whether to take its logarithm.}
#'   \item{`additive`}{A further process along the covariates' axes gives each covariate a main effect of its own.}
#'   \item{`background`}{A further term captures what all the columns explain together, even if few or none of them pass
#'     a test alone. It also captures the effect of a column that narrowly missed selection and, below 1,000 rows, of
#'     the columns whose selection is in doubt. None of these columns enters `selected`. The fit stores at most 4
#'     million of their values.}
#'   \item{`varying_noise`}{The noise variance depends on the covariates and on the mean, and the noise may have heavy
#'     tails.}
#'   \item{`rotation`}{Sums of columns serve as further coordinates, for effects that do not run along one covariate's
#'     axis.}
#'   \item{`warp_response`}{A Gaussian response is transformed by an estimated power. Predictions are still the mean of
#'     `y` itself.}
#'   \item{`trees`}{Boosted trees capture thresholds and sharp rules. They get a share of the prediction only where they
#'     clearly lower its error, and they affect neither `selected` nor `betahat`. If ordered classes do not follow a
#'     single latent scale, the fit may also get trees that ignore the classes' order, unless it has an `X`, an offset
#'     or a grouping. The link, its terms and the importances then describe only the part of the probabilities that does
#'     follow the scale.}
#' }
#'
#' @section Replicates, copies and outliers:
#' Rows with the same values of the selected covariates are *replicates*, and their scatter helps to estimate the noise.
#' If such rows also share their response more often than chance allows, as in a bootstrap sample, they are taken for
#' *copies* of one observation. Copies count once as evidence about the noise, but each copy keeps its weight in the
#' mean. If the nugget is fixed, all rows count. For Poisson and negative binomial responses, k copies of a row act as
#' one row of weight k, and the dispersion is estimated from the weighted data, as in `MASS::glm.nb()`.
#'
#' Values in a long tail of `y` are not treated as outliers, because they are part of its mean. A response is discounted
#' as a gross error only if it stands apart from that tail, and neither its neighbours nor any candidate explains it. A
#' message reports such rows. `vgpr_control(robust = FALSE)` turns the discounting off.
#'
#' @section GpGp:
#' The fields `covparms` and `covfun_name` describe the plain stationary process on the chosen columns, without
#' refinements, in the form that the GpGp package uses. `GpGp::predictions(fit, locs_pred[, fit$selected], X_pred)`
#' predicts from that model if the family is Gaussian, the kernel is one of GpGp's five, and at least one covariate was
#' chosen, all of them numbers.
#' **GpGp crashes R on an empty model and on the squared exponential.** GpGp ignores weights, offsets, copies, outliers,
#' `gp()` terms and refinements, so it agrees with `predict()` only for a fit that has none of them.
#'
#' @section Limits:
#' A fit needs at least 2 rows and fewer than 2^31, a response that is not constant, and an `X` of full rank. The
#' response may have at most 50 classes, and an unordered factor among the candidates at most 200 levels. `m` may be at
#' most 1,000, and `select = FALSE` takes at most 500 columns. At most 100 covariates are selected unless you raise
#' `max_selected`.
#'
#' @param y The response. It may instead be a formula, possibly given as text, or a [vgpr_path()], in which case one
#'   model of the path is turned into a full fit.
#' @param locs The candidate covariates, with a row for each response. They may be a matrix, a data frame, a vector, a
#'   sparse matrix or a file-backed `bigmemory::big.matrix`, and are read in place, without a copy.
#' @param X The design matrix of a linear mean (the parametric part of the model), or a one-sided formula for it. `NULL`
#'   gives an intercept only.
#' @param covfun_name The kernel: `"exponential_scaledim"`, `"matern15_scaledim"`,
#'   `"matern25_scaledim"`, `"matern35_scaledim"` or `"matern45_scaledim"` as GpGp defines them,
#'   `"squared_exponential_scaledim"`, or `"auto"`, which compares the first five. With
#'   `fixed_parms` or the paper's preset, `"auto"` is Matern 5/2.
#' @param m The number of neighbours on which each row is conditioned in Vecchia's approximation to the likelihood.
#'   `NULL` lets each stage of the fit use as many as it needs.
#' @param lambda The penalty on the relevances. With `NULL`, the penalty is lowered step by step until the selection
#'   stops by itself. With a decreasing vector, every value is fitted, and the one with the best held-out score is
#'   chosen. A single value gives the fit at that penalty or, if `y` is a path, at the path's nearest penalty.
#' @param select Whether to select covariates. `FALSE` fits all the columns, as `GpGp::fit_model()` does. If one
#'   `lambda` is given too, all the columns are optimised together under that penalty, without forward selection.
#' @param control See [vgpr_control()].
#' @param silent Whether to hide the progress of long work.
#' @param formula,data A formula such as `y ~ .` or `log(y) ~ . - id`, and its data frame or lazy table.
#' @param subset,na.action As for [lm()]; see also the section on missing values.
#' @param family `"gaussian"`, `"binomial"`, `"multinomial"`, `"poisson"`, `"negbin"`, `"Gamma"`, `"tweedie"` or
#'   `"ordinal"`, or a [family()] with the logit or probit link for the binomial and the log link for counts and
#'   amounts. `NULL` chooses the Gaussian for numbers and logicals, and the binomial or multinomial for a factor or
#'   text. A binomial response may also be given as 0 and 1, as proportions with their trials in `weights`, or as
#'   `cbind(successes, failures)`.
#'
#'   Overdispersed Poisson counts are fitted as negative binomial, with a message. Overdispersion thus needs no family
#'   of its own, and `quasipoisson` and `quasibinomial` are read as `poisson` and `binomial`. The Tweedie family is for
#'   nonnegative amounts with exact zeros, such as insurance claims. Its power, and the dispersion of any family, are
#'   always estimated. If amounts have a longer tail than their family allows, the fitted function and its standard
#'   errors use Pearson's larger estimate of the dispersion, as in [summary.glm()].
#' @param weights,offset As for [lm()] and [glm()]. Both are looked up in `data` first. Any `offset()` term in `formula`
#'   or in `X` is added to `offset`. Rows of weight zero are left out, and their fitted values are `NA`.
#'
#'   For classes and counts, whole-number weights are frequencies: a row of weight k stands for k rows. Survey weights,
#'   in contrast, only say what share of the population a row represents. Weights are read as survey weights if any of
#'   them is not a whole number, or if rows with the same covariates never differ in their response although chance
#'   should make some differ. With survey weights, a binary response or a censored time gets robust standard errors,
#'   which do not depend on the scale of the weights. A logistic regression without candidates keeps the standard errors
#'   of `glm()` if its rows form a frequency table, or if its weights are 1, 2, 3 and so on.
#' @param random Bar terms and `gp()` terms for the matrix interface, as a one-sided formula such as `~ (1 | school)`.
#'   Their variables are looked up in `locs`, if it is a data frame, and then in the formula's environment.
#' @param path Another name for `y`.
#' @param ... Must be empty.
#' @return A list of class `vgpr_fit`, which can be saved with [saveRDS()]. Its main fields are:
#' \describe{
#'   \item{`selected`}{The indices of the selected columns in increasing order, named if the columns have names.}
#'   \item{`relevance`}{The inverse range of each candidate, in the candidate's own units. It is 0 for a candidate that
#'     was not selected.}
#'   \item{`covparms`}{The process variance, a range (length-scale) for each column of the field `locs`, and the nugget.
#'     The nugget is the noise variance divided by the process variance, and is 0 for classes and counts. An empty model
#'     has a negligible variance and a huge nugget, whose product is the noise variance.}
#'   \item{`covfun_name`, `loglik`, `y`, `X`}{The kernel, the log-likelihood, the response, and the design of the linear
#'     mean.}
#'   \item{`betahat`, `sebeta`, `betacov`}{The linear mean's coefficients, their standard errors and their covariance,
#'     in the model that predicts.}
#'   \item{`conv`}{Whether the parameters have converged in every model that contributes to the predictions. If not, a
#'     warning says so.}
#'   \item{`locs`}{The selected columns as a matrix. A factor has an indicator for each level, and a missing value is
#'     replaced by a stand-in.}
#'   \item{`lambda`, `path`}{The chosen penalty, and the [vgpr_path()] from which the model was taken.}
#'   \item{`m`, `m_pred`}{The numbers of neighbours for the likelihood and for prediction.}
#'   \item{`outliers`}{A data frame of the discounted rows, with the `value` that their neighbours predict.}
#'   \item{`copies`}{A data frame of each `row` that is a copy, with its `original`.}
#'   \item{`refinements`}{Whether each refinement was adopted.}
#'   \item{`family`}{The family, its link and any classes. In the multinomial family each class has a process of its
#'     own. The processes share their relevances, and `betahat` lists the coefficients class by class.}
#'   \item{`dispersion`}{One over theta for the negative binomial, one over the shape for the Gamma, the dispersion for
#'     the Tweedie, and otherwise 0.}
#'   \item{`power`}{The power of the mean in the Tweedie's variance function, between 1.05 and 1.99.}
#'   \item{`gp`}{The standard deviation and the ranges of any [gp() terms][vgpr_gp].}
#'   \item{`thresholds`}{The thresholds between ordered classes.}
#'   \item{`baseline`, `knots`}{The baseline hazard of [censored times][vgpr_times], and its knots.}
#' }
#' @seealso [predict.vgpr_fit()], [summary.vgpr_fit()], [autoplot.vgpr_fit()], [vgpr_effects()], [vgpr_test()],
#'   [vgpr_add()], [vgpr_fit-methods]
#' @examples
#' set.seed(1)
#' locs <- matrix(runif(200 * 100), 200)
#' y <- sin(6 * locs[, 7]) + 4 * (locs[, 42] - 0.5)^2 + rnorm(200, sd = 0.1)
#' fit <- vgpr_fit(y, locs)
#' fit$selected
#' predict(fit, locs[1:3, ], interval = "prediction")
#'
#' \donttest{
#' vgpr_fit(log(Ozone) ~ ., airquality)
#' }
#' @export
vgpr_fit <- function(y, ...) UseMethod("vgpr_fit", dispatched_on(y, ...))

#' @rdname vgpr_fit
#' @export
vgpr_fit.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL, select = TRUE,
                             control = vgpr_control(), silent = !interactive(), ...,
                             family = NULL, weights = NULL, offset = NULL, na.action = NULL, random = NULL) {
  with_call(watched(fit_problem, read_arguments(environment(), parent.frame()), silent), match.call(), "vgpr_fit")
}

#' @rdname vgpr_fit
#' @export
vgpr_fit.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                             select = TRUE, control = vgpr_control(), silent = !interactive(), subset = NULL,
                             na.action = getOption("na.action"), ...,
                             family = NULL, weights = NULL, offset = NULL) {
  fit <- if (is_lazy(data)) {
    if (isFALSE(as_control(control)$noise)) {
      abort("`noise = FALSE` needs every run, and a lazy table is sampled or summed up. Collect it first.")
    }
    fit_lazily(environment(), parent.frame(), silent)
  } else {
    watched(fit_problem, read_arguments(environment(), parent.frame()), silent)
  }
  with_call(fit, match.call(), "vgpr_fit")
}

#' @rdname vgpr_fit
#' @export
vgpr_fit.vgpr_path <- function(y, lambda = NULL, silent = !interactive(), ..., path = y) {
  check_no_dots(...)
  path <- usable_path(path)
  step <- path_steps(path, lambda)
  if (length(step) != 1) abort("`lambda` must be one penalty, not ", length(step), ".")
  engine <- watched_engine(path$method$control$threads, silent, environment())
  with_call(finish_step(path, step, engine), match.call(), "vgpr_fit")
}

# Fits a `problem` with the settings in `method`, on an `engine` (see engine.R). Returns a `vgpr_fit` that still lacks
# its call. At most one hint about dependent rows is given.
fit_problem <- function(problem, method, engine) {
  if (!method$select) return(fit_all_columns(problem, method, engine))
  path <- path_problem(problem, method, engine)
  fit <- finish_step(path, path$best, engine)
  has_hinted <- hint_at_runs(problem, fit$selected)
  if (!has_hinted) hint_at_dependence(problem, fit$selected)
  fit
}

# The fit for `select = FALSE`: all the candidates enter one model, and there is no path.
fit_all_columns <- function(problem, method, engine) {
  covariates <- problem$covariates
  lambda <- method$lambda
  if (length(lambda) > 1) abort("`lambda` must be NULL or one penalty when `select = FALSE`.")
  if (covariates$d > 500) {
    abort("`select = FALSE` fits at most 500 columns, not ", big(covariates$d), ". Select, or pass fewer.")
  }
  task <- new_task(problem, method)
  found <- unwrap(rs_fit_all(task, as.double(lambda), engine), covariates)
  found <- annotated_result(found, task, covariates)
  training <- training_data(problem, found$functions[[1]]$model$columns)
  fit <- new_fit(found, training, method, covariates$names, lambda %||% 0)
  if (method$calibrates) hint_at_runs(problem, fit$selected)
  fit
}

# Adds to `found`, the core's finished model for a `task`, what new_fit() needs and only R knows:
#
# * `units`, which convert the core's standardised results to the caller's units;
# * names for the `verdicts` on the adjustment of coefficients (see fit-adjustment.R);
# * `others`, a description of the unselected columns that the background refinement reads;
# * if all the `covariates` are at hand, the unselected columns that summaries show (`doubtful`), and the values of all
#   candidates for a later refit (`every_column`).
annotated_result <- function(found, task, covariates = NULL) {
  found$units <- task$units
  found$verdicts <- named_verdicts(found$verdicts, task)
  if (length(found$background_columns)) found$others <- describe_columns(covariates, found$background_columns)
  if (!is.null(covariates)) {
    found$doubtful <- doubtful_columns(found, covariates, task$rows)
    found$every_column <- every_column(covariates, task$rows)
  }
  found
}

# Returns the `vgpr_fit` for the model at position `step` of a `path`.
#
# The best step was finished while all the data were at hand, and the path holds that result. Any other step is finished
# here from the columns that the path has kept, and so can have no background.
finish_step <- function(path, step, engine) {
  training <- path$training
  in_model <- which(path$relevance[training$description$columns, step] > 0)
  training$description <- narrow_description(training$description, in_model)
  if (length(in_model) < ncol(training$table)) training$table <- training$table[, in_model, drop = FALSE]
  found <- path$finished
  if (!identical(found$step, step)) {
    source <- Map(as_source, column_list(training$table), training$description$codings)
    task <- new_task(training, path$method, source, training$description$columns)
    parameters <- step_parameters(path, step, task$units, seq_along(in_model))
    found <- annotated_result(unwrap(rs_finish(task, parameters, engine)), task)
    # The mark tells summary() that the coefficients were adjusted for this step's columns only.
    if (length(found$verdicts)) found$verdicts <- lapply(found$verdicts, c, is_of_step = TRUE)
    found$every_column <- path$finished$every_column
  }
  new_fit(found, training, path$method, rownames(path$relevance), path$lambda[step], path)
}

# The covariance parameters of one `step` of a `path`, converted to the core's `units`. `columns` are the positions of
# the step's covariates in the data that the core will be given.
step_parameters <- function(path, step, units, columns) {
  relevances <- path$relevance[, step]
  list(
    kernel = match(path$covfun_name[step], covfun_names), columns = columns, relevances = relevances[relevances > 0],
    variance = path$variance[step] / units$scale^2, nugget = path$nugget[step] / units$weight
  )
}
