#' Select covariates and fit a Gaussian process
#'
#' Finds which candidate covariates affect a number, a class, a count or a censored time, however nonlinearly,
#' and fits a Gaussian process to those. An empty model is a valid answer. `vignette("method")` says how.
#'
#' @section Input:
#' Units and origins of the columns and of `y` do not matter. Logical values, ordered factors,
#' dates and times count as numbers. An unordered factor or a text column is one candidate with one
#' relevance, all its levels equally far apart. A column that looks like an identifier, or like
#' numbers read as text, gets an error or a warning. Columns of class `integer64`, of haven's labelled
#' classes and with units are read as what they mean; one of another class goes through its `as.double()`.
#'
#' A formula means what [terms()] says, but only lists candidates, since the kernel already covers
#' interactions. `- 1` makes the mean zero. Bar terms such as `(1 | school)` are [random effects][vgpr_random], and
#' [gp() terms][vgpr_gp] are for rows that are near in space or time. With those or with `X` there need be no
#' candidate, as in `y ~ 1`. An sf object of points is a data frame whose geometry is two numbers.
#'
#' `data` may be a lazy table of dbplyr or an Arrow dataset. `vignette("large-data")` says how its rows are used.
#'
#' @section Censored times and ordered classes:
#' A `survival::Surv()` response is fitted by proportional hazards, with `strata()` and `cluster()` as in `coxph()`; see
#' [censored times][vgpr_times].
#'
#' `family = "ordinal"` takes a factor in the order of its levels, or numbers. The chance of a class or a lower one is
#' `plogis(fit$thresholds - link)`, but see `trees` below. The middle threshold is zero, so those of `MASS::polr()` are
#' `thresholds` less the intercept. A level that no row has gets a small chance.
#'
#' @section Missing values:
#' In a formula, rows with missing values follow `na.action`; the matrix interface refuses them unless
#' it is given one. With `na.pass`, in either, a row that lacks only candidates is used, and can be
#' predicted with a wider interval. That a value is missing may itself predict. A factor gets a level for
#' its gaps.
#'
#' @section Coefficients:
#' A coefficient of `X` is adjusted for the candidates that predict its column, selected or not, unless
#' `vgpr_control(adjust = FALSE)`. Their prediction of that column joins the linear mean out of sight, so that a
#' treatment cannot take up what its confounders explain. A column that candidates determine, such as a trend, cannot
#' be adjusted for those. [summary.vgpr_fit()] says which is the case, and [vgpr_treatment()] lets an effect vary.
#'
#' Such a fit has `varying_noise` only if that is forced. Uneven or long-tailed noise would make a coefficient the
#' effect on the quiet rows, and not on the mean of all.
#'
#' @section Refinements:
#' The selection works with one stationary process. The model that predicts has these parts too, which fade
#' where the data do not need them; [vgpr_control()] can force or forbid each.
#' \describe{
#'   \item{`warp`}{A monotone transformation of each chosen number, so that no logarithm need be guessed.}
#'   \item{`additive`}{A process along the axes, which gives each covariate a main effect of its own.}
#'   \item{`background`}{What all the columns explain together, though few or none pass a test of their
#'     own, or what a column adds that narrowly missed the selection. Below 1,000 rows it also reads the
#'     columns in doubt. None enters `selected`. The fit stores at most 4 million of their values.}
#'   \item{`varying_noise`}{Noise whose variance follows the covariates and the mean, and whose tails may be heavy.}
#'   \item{`rotation`}{Sums of columns as coordinates, for effects that run obliquely.}
#'   \item{`warp_response`}{A power of a Gaussian response. Predictions are still the mean of `y`.}
#'   \item{`trees`}{Boosted trees, for thresholds and sharp rules. They get a share of the prediction only where they
#'     plainly lower its error, and have no part in `selected` or `betahat`. Ordered classes that follow no single scale
#'     may also get trees that ignore their order, unless there is an `X`, an offset or a grouping. The link, its
#'     terms and the importances then describe only the part of the chances that does follow the scale.}
#' }
#'
#' @section Replicates, copies and outliers:
#' Rows with the same chosen covariates are replicates, and their scatter informs the noise. Rows that also
#' share their response more often than chance allows, as in a bootstrap sample, are copies of one record,
#' and count once as evidence of the noise, though each keeps its share of the mean. With a fixed nugget all rows count.
#' For Poisson and negative binomial responses, k copies of a row act as one row of weight k, and the dispersion is that
#' of the weighted data, as in `MASS::glm.nb()`.
#'
#' A long tail in `y` is part of its mean. Only responses that stand apart from that tail, and that neither
#' their neighbours nor any candidate explains, are discounted, with a message.
#' `vgpr_control(robust = FALSE)` turns this off.
#'
#' @section GpGp:
#' `covparms` and the fields beside it describe the plain stationary model of the chosen columns.
#' `GpGp::predictions(fit, locs_pred[, fit$selected], X_pred)` predicts from that model if the family is
#' Gaussian, the kernel is one of GpGp's five, and at least one covariate was chosen, all of them numbers.
#' **GpGp crashes R on an empty model and on the squared exponential.** It knows nothing of weights,
#' offsets, copies, outliers, `gp()` or refinements, so it agrees with `predict()` only without those.
#'
#' @section Limits:
#' At least 2 rows and fewer than 2^31; a response that is not constant; an `X` of full rank; at most 50
#' classes, and 200 levels in a factor; `m` at most 1,000; at most 500 columns with `select = FALSE`.
#' At most 100 covariates are selected unless `max_selected` is raised.
#'
#' @param y The response; or a formula, which may be text; or a [vgpr_path()], one model of which is finished.
#' @param locs The candidate covariates, a row for each response: a matrix, data frame or vector, a
#'   sparse matrix, or a file-backed `bigmemory::big.matrix`. It is read in place.
#' @param X The design of a linear mean, or a one-sided formula for it. `NULL` is an intercept.
#' @param covfun_name The kernel: `"exponential_scaledim"`, `"matern15_scaledim"`,
#'   `"matern25_scaledim"`, `"matern35_scaledim"` or `"matern45_scaledim"` as GpGp defines them,
#'   `"squared_exponential_scaledim"`, or `"auto"`, which compares the first five. With
#'   `fixed_parms` or the paper's preset, `"auto"` is Matern 5/2.
#' @param m The number of neighbours that each row conditions on. `NULL` lets each stage use what it
#'   needs.
#' @param lambda `NULL` walks the path and stops by itself. A decreasing vector is walked whole, and
#'   the best held-out score chosen. One value fits at that penalty, or at the nearest on a path.
#' @param select `FALSE` fits all the columns, as `GpGp::fit_model()` does. Given one `lambda` too,
#'   it optimises them all under that penalty, without forward steps.
#' @param control See [vgpr_control()].
#' @param silent Whether to hide the progress of long work.
#' @param formula,data A formula such as `y ~ .` or `log(y) ~ . - id`, and its data frame or lazy table.
#' @param subset,na.action As for [lm()]; see also the section on missing values.
#' @param family `"gaussian"`, `"binomial"`, `"multinomial"`, `"poisson"`, `"negbin"`, `"Gamma"`, `"tweedie"` or
#'   `"ordinal"`, or a [family()] with the logit or probit link for the binomial and the log link for counts and
#'   amounts. `NULL` is Gaussian for numbers and logicals, and binomial or multinomial for a factor or text. A binomial
#'   response may also be 0 and 1, proportions with their trials as `weights`, or `cbind(successes, failures)`. Poisson
#'   counts that vary too much are fitted as negative binomial ones, with a message; `quasipoisson` and `quasibinomial`
#'   are therefore the plain families. The Tweedie is for amounts with zeros, such as claims. Its power and every
#'   dispersion are always estimated. Where amounts have a longer tail than their family, the curve and its errors
#'   follow Pearson's larger dispersion, as in [summary.glm()].
#' @param weights,offset As for [lm()] and [glm()], and looked up in `data`; `offset()` in either formula adds
#'   to the offset. Rows of weight zero are left out, and their fitted values are `NA`. For classes and
#'   counts, whole weights stand for so many rows, as in a table of frequencies. Survey weights only say what share of
#'   the population a row has. Weights are read so if one is no whole number, or if rows with the same covariates never
#'   disagree, where chance would have them do so. A yes/no response and a time then have robust errors, which the
#'   weights' scale leaves alone. A logistic regression without candidates keeps the errors of `glm()` if its rows are a
#'   table, or its weights are 1, 2, 3 and so on.
#' @param random Bar terms and `gp()` terms as a one-sided formula, such as `~ (1 | school)`, whose variables are
#'   columns of a data frame `locs` or are found where it was written.
#' @param path Another name for `y`.
#' @param ... Must be empty.
#' @return A list of class `vgpr_fit`, which survives [saveRDS()]:
#' \describe{
#'   \item{`selected`}{The increasing indices of the chosen columns, named where those are.}
#'   \item{`relevance`}{Each candidate's inverse range in its own units; 0 where not chosen.}
#'   \item{`covparms`}{The variance, a range (length-scale) for each column of `locs` below, and the nugget
#'     as a share of the variance, which is 0 for classes and counts. An empty model has a negligible variance and a
#'     huge nugget, whose product is the noise variance.}
#'   \item{`covfun_name`, `loglik`, `y`, `X`}{The kernel, the log-likelihood, and the data.}
#'   \item{`betahat`, `sebeta`, `betacov`}{The linear mean's coefficients, their standard errors and
#'     their covariance, in the model that predicts.}
#'   \item{`conv`}{Whether the parameters of every fit that predicts have converged; a warning says so if not.}
#'   \item{`locs`}{The chosen columns as a matrix, with an indicator for each level of a factor, and a
#'     stand-in value in any gap.}
#'   \item{`lambda`, `path`}{The chosen penalty, and the path behind the fit.}
#'   \item{`m`, `m_pred`}{The numbers of neighbours for the likelihood and for prediction.}
#'   \item{`outliers`}{A data frame of the discounted rows, and the `value` that their neighbours predict.}
#'   \item{`copies`}{A data frame of each copied `row` and its `original`.}
#'   \item{`refinements`}{Whether each refinement was adopted.}
#'   \item{`family`, `dispersion`}{The family, its link and any classes; one over the negative binomial's theta
#'     or the Gamma's shape, the Tweedie's dispersion, and otherwise 0. Several classes have a process each, with the
#'     same relevances; `betahat` lists their coefficients in turn.}
#'   \item{`power`}{That of the mean in a Tweedie's variance, between 1.05 and 1.99.}
#'   \item{`gp`}{The size and the ranges of any [gp() terms][vgpr_gp].}
#'   \item{`thresholds`}{Those between ordered classes.}
#'   \item{`baseline`, `knots`}{For [censored times][vgpr_times].}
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

fit_problem <- function(problem, method, engine) {
  if (!method$select) return(fit_all_columns(problem, method, engine))
  path <- path_problem(problem, method, engine)
  fit <- finish_step(path, path$best, engine)
  if (!hint_at_runs(problem, fit$selected)) hint_at_dependence(problem, fit$selected)
  fit
}

fit_all_columns <- function(problem, method, engine) {
  covariates <- problem$covariates
  lambda <- method$lambda
  if (length(lambda) > 1) abort("`lambda` must be NULL or one penalty when `select = FALSE`.")
  if (covariates$d > 500) {
    abort("`select = FALSE` fits at most 500 columns, not ", big(covariates$d), ". Select, or pass fewer.")
  }
  task <- new_task(problem, method)
  found <- finished(unwrap(rs_fit_all(task, as.double(lambda), engine), covariates), task, covariates)
  training <- training_data(problem, found$functions[[1]]$model$columns)
  fit <- new_fit(found, training, method, covariates$names, lambda %||% 0)
  if (method$calibrates) hint_at_runs(problem, fit$selected)
  fit
}

# The core's fit, with its units, a description of the columns that its background reads, and those in doubt.
finished <- function(found, task, covariates = NULL) {
  found$units <- task$units
  found$verdicts <- named_verdicts(found$verdicts, task)
  if (length(found$background_columns)) found$others <- describe_columns(covariates, found$background_columns)
  if (!is.null(covariates)) found$doubtful <- doubtful_columns(found, covariates, task$rows)
  if (!is.null(covariates)) found$every_column <- every_column(covariates, task$rows)
  found
}

# The best step was finished while the data were at hand. Another has only its own columns, and no background.
finish_step <- function(path, step, engine) {
  training <- path$training
  at <- which(path$relevance[training$description$columns, step] > 0)
  training$description <- narrow_description(training$description, at)
  if (length(at) < ncol(training$table)) training$table <- training$table[, at, drop = FALSE]
  found <- path$finished
  if (!identical(found$step, step)) {
    source <- Map(as_source, column_list(training$table), training$description$codings)
    task <- new_task(training, path$method, source, training$description$columns)
    found <- finished(unwrap(rs_finish(task, step_parameters(path, step, task$units, seq_along(at)), engine)), task)
    if (length(found$verdicts)) found$verdicts <- lapply(found$verdicts, c, is_of_step = TRUE)
    found$every_column <- path$finished$every_column
  }
  new_fit(found, training, path$method, rownames(path$relevance), path$lambda[step], path)
}

# A step's model in the core's units; `columns` says where its covariates are.
step_parameters <- function(path, step, units, columns) {
  relevances <- path$relevance[, step]
  list(
    kernel = match(path$covfun_name[step], covfun_names), columns = columns, relevances = relevances[relevances > 0],
    variance = path$variance[step] / units$scale^2, nugget = path$nugget[step] / units$weight
  )
}
