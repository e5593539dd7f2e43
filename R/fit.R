#' Select covariates and fit a Gaussian process
#'
#' Finds which candidate covariates affect the response, however nonlinearly, and fits a Gaussian
#' process to those. An empty model is a valid answer, and predicts its linear mean.
#'
#' @section Input:
#' Units and origins of the columns and of `y` do not matter. Logical values, ordered factors,
#' dates and times count as numbers. An unordered factor or a text column is one candidate with one
#' relevance, all its levels equally far apart. A column that looks like an identifier, or like
#' numbers read as text, gets an error or a warning.
#'
#' A formula only lists candidates, since the kernel already covers interactions. `- 1` makes the
#' mean zero. Rows with missing values follow `na.action`; the matrix interface refuses them.
#'
#' @section Outliers:
#' A response far outside the bulk of `y` that its neighbours do not predict is pulled in towards
#' their prediction, for fitting and predicting. The fit lists such rows in `outliers` and keeps `y`
#' as given. `vgpr_control(robust = FALSE)` turns this off.
#'
#' @section Limits:
#' At least 2 rows and fewer than 2^31; a numeric response that is not constant; an `X` of full
#' rank; at most 200 levels in a factor; `m` at most 1,000; at most 500 columns with
#' `select = FALSE`. The kernel is stationary in the columns as given, so take the logarithm of a
#' covariate that acts on that scale.
#'
#' @param y The numeric response; or a formula; or a [vgpr_path()], one model of which is finished.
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
#'   it runs QCCD on them all under that penalty, without forward steps.
#' @param control See [vgpr_control()].
#' @param silent Whether to hide the progress of long work.
#' @param formula,data A formula such as `y ~ .` or `log(y) ~ . - id`, and its data frame.
#' @param subset,na.action As for [lm()].
#' @param path Another name for `y`.
#' @param ... Must be empty.
#' @return A list of class `vgpr_fit`, which survives [saveRDS()] and which `GpGp::predictions()`
#'   accepts:
#' \describe{
#'   \item{`selected`}{The increasing indices of the chosen columns, named where those are.}
#'   \item{`relevance`}{Each candidate's inverse range in its own units; 0 where not chosen.}
#'   \item{`covparms`}{The variance, a range for each column of `locs` below, and the nugget as a
#'     share of the variance. An empty model has a negligible variance and a huge nugget, whose
#'     product is the noise variance.}
#'   \item{`covfun_name`, `loglik`, `y`, `X`}{The kernel, the log-likelihood, and the data.}
#'   \item{`betahat`, `sebeta`, `betacov`}{The linear mean's coefficients, their standard errors and
#'     their covariance.}
#'   \item{`conv`}{Whether the last optimisation converged; a warning says so if not.}
#'   \item{`locs`}{The chosen columns as a matrix, with an indicator for each level of a factor.}
#'   \item{`lambda`, `path`}{The chosen penalty, and the path behind the fit.}
#'   \item{`m`, `m_pred`}{The numbers of neighbours for the likelihood and for prediction.}
#'   \item{`outliers`}{A data frame of the rows pulled in, and the `value` used for each.}
#' }
#' @seealso [predict.vgpr_fit()], [summary.vgpr_fit()], [autoplot.vgpr_fit()], [vgpr_fit-methods]
#' @examples
#' set.seed(1)
#' locs <- matrix(runif(200 * 100), 200)
#' y <- sin(6 * locs[, 7]) + 4 * (locs[, 42] - 0.5)^2 + rnorm(200, sd = 0.1)
#' fit <- vgpr_fit(y, locs)
#' fit$selected
#' predict(fit, locs[1:3, ], interval = "prediction")
#'
#' vgpr_fit(log(Ozone) ~ ., airquality)
#' @export
vgpr_fit <- function(y, ...) UseMethod("vgpr_fit", dispatched_on(y, ...))

#' @rdname vgpr_fit
#' @export
vgpr_fit.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL, select = TRUE,
                             control = vgpr_control(), silent = !interactive(), ...,
                             family = NULL, weights = NULL, offset = NULL, na.action = NULL) {
  with_call(watched(fit_problem, read_arguments(environment(), parent.frame()), silent), match.call(), "vgpr_fit")
}

#' @rdname vgpr_fit
#' @export
vgpr_fit.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                             select = TRUE, control = vgpr_control(), silent = !interactive(), subset = NULL,
                             na.action = getOption("na.action"), ...,
                             family = NULL, weights = NULL, offset = NULL) {
  with_call(watched(fit_problem, read_arguments(environment(), parent.frame()), silent), match.call(), "vgpr_fit")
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
  finish_step(path, path$best, engine)
}

fit_all_columns <- function(problem, method, engine) {
  covariates <- problem$covariates
  lambda <- method$lambda
  if (length(lambda) > 1) abort("`lambda` must be NULL or one penalty when `select = FALSE`.")
  if (covariates$d > 500) {
    abort("`select = FALSE` fits at most 500 columns, not ", big(covariates$d), ". Select, or pass fewer.")
  }
  task <- new_task(problem, method)
  found <- finished(rs_fit_all(task, as.double(lambda), engine), task, covariates)
  training <- training_data(problem, found$functions[[1]]$model$columns)
  new_fit(found, training, method, covariates$names, lambda %||% 0)
}

# The core's fit, with its units and a description of the columns that its background reads.
finished <- function(reply, task, covariates = NULL) {
  found <- unwrap(reply, covariates)
  found$units <- task$units
  if (length(found$background_columns)) found$others <- describe_columns(covariates, found$background_columns)
  found
}

# The best step was finished while the data were at hand. Another has only its own columns, and no background.
finish_step <- function(path, step, engine) {
  training <- path$training
  at <- which(path$relevance[training$description$columns, step] > 0)
  training$description <- narrow_description(training$description, at)
  training$values <- training$values[at]
  found <- path$finished
  if (!identical(found$step, step)) {
    source <- Map(as_source, training$values, training$description$codings)
    task <- new_task(training, path$method, source, training$description$columns)
    found <- finished(rs_finish(task, step_parameters(path, step, task$units, seq_along(at)), engine), task)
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
