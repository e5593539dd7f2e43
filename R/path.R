#' The path of models over a falling penalty
#'
#' Runs forward-backward selection at each of a decreasing sequence of penalties. [vgpr_fit()] does
#' this and then finishes the best model; call `vgpr_path()` to look at the others first.
#'
#' With the default preset a covariate joins the path only if the data support it, so even the
#' smallest penalty gives a sparse model. `preset = "paper"` leaves that to the penalty.
#'
#' @inheritParams vgpr_fit
#' @param y The response, or a formula.
#' @param lambda `NULL` starts where the model is empty, halves the penalty, and stops by itself. A
#'   decreasing vector is walked whole; one value is reached by halving. For `predict()` and
#'   `coef()`: the penalties wanted, each taken to the nearest on the path; `NULL` is the best one.
#' @return A list of class `vgpr_path`, which holds only those columns of `locs` that enter it:
#' \describe{
#'   \item{`lambda`}{The penalties.}
#'   \item{`relevance`}{A matrix with a row for each candidate and a column for each penalty.}
#'   \item{`variance`, `nugget`}{The process variance, and the noise as a share of it.}
#'   \item{`score`}{The root mean square error on held-out rows or, without any, on rows left out one at a
#'     time. It is in the units of `y`; for classes and counts, relative to that of the empty model.}
#'   \item{`best`}{The index of the chosen penalty.}
#'   \item{`stop_reason`}{Why the path ended, in words.}
#' }
#' `coef()` gives the relevances at `lambda`, and `predict()` the predictions of
#' `vgpr_fit(path, lambda)`; for several penalties, a column each. Only the best model can have a background,
#' since that needs all the columns.
#' @examples
#' set.seed(1)
#' path <- vgpr_path(depth ~ ., quakes[1:400, ])
#' path
#' coef(path)
#' vgpr_fit(path, lambda = path$lambda[2])
#' @export
vgpr_path <- function(y, ...) UseMethod("vgpr_path", dispatched_on(y, ...))

#' @rdname vgpr_path
#' @export
vgpr_path.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                              control = vgpr_control(), silent = !interactive(), ...,
                              family = NULL, weights = NULL, offset = NULL, na.action = NULL, random = NULL) {
  with_call(watched(path_problem, read_arguments(environment(), parent.frame()), silent), match.call(), "vgpr_path")
}

#' @rdname vgpr_path
#' @export
vgpr_path.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                              control = vgpr_control(), silent = !interactive(), subset = NULL,
                              na.action = getOption("na.action"), ...,
                              family = NULL, weights = NULL, offset = NULL) {
  with_call(watched(path_problem, read_arguments(environment(), parent.frame()), silent), match.call(), "vgpr_path")
}

stop_reasons <- c(
  NoEvidence = "the data support no further covariate",
  SmallImprovement = "new covariates improved the held-out error by less than min_improvement",
  MaxSelected = "the model reached max_selected covariates",
  LeastLambda = "the penalty became too small to matter",
  EndOfLambdas = "all the given penalties were walked"
)

check_lambda <- function(lambda, decreasing = TRUE) {
  if (is.null(lambda)) return(NULL)
  if (!is.numeric(lambda) || length(lambda) == 0 || !all(is.finite(lambda) & lambda >= 0)) {
    abort("`lambda` must be NULL or finite numbers of at least 0, not ", described(lambda), ".")
  }
  if (decreasing && any(diff(lambda) >= 0)) abort("`lambda` must be decreasing. Sort it, and drop repeats.")
  as.double(lambda)
}

# The core's models along the path and, if it `finishes`, its fit of the best.
walk_path <- function(problem, method, engine, task = new_task(problem, method), finishes = FALSE) {
  held_out <- held_out_observations(problem, method$holdout)
  lambdas <- approach(method$lambda, length(problem$y))
  unwrap(rs_path(task, held_out, lambdas, length(method$lambda) == 1, finishes, engine), problem$covariates)
}

# The objective is not convex, so a single penalty is reached by way of the larger ones.
approach <- function(lambda, n) {
  if (length(lambda) != 1) return(as.double(lambda))
  larger <- n / 2^(0:floor(log2(n)))
  c(larger[larger > 1.2 * lambda], lambda)
}

path_problem <- function(problem, method, engine) {
  task <- new_task(problem, method)
  walked <- walk_path(problem, method, engine, task, finishes = TRUE)
  covariates <- problem$covariates
  relevance <- matrix(0, covariates$d, length(walked$lambda), dimnames = list(covariates$names, NULL))
  for (step in seq_along(walked$models)) {
    relevance[walked$models[[step]]$columns, step] <- walked$models[[step]]$relevances
  }
  each <- function(field) vapply(walked$models, function(model) as.double(model[[field]]), 1)
  scale <- task$units$scale
  path <- structure(
    list(
      lambda = walked$lambda, relevance = relevance, variance = each("variance") * scale^2,
      nugget = each("nugget") * task$units$weight, score = walked$score * scale, best = walked$best,
      stop_reason = stop_reasons[[walked$stop]], covfun_name = covfun_names[each("kernel")],
      training = NULL, method = method, formula = problem$formula, version = format_version
    ),
    class = "vgpr_path"
  )
  path$finished <- c(finished(walked$finished, task, covariates), list(step = path$best))
  # Last, so that these copies and the core's are not held at once.
  path$training <- training_data(problem, which(rowSums(relevance) > 0))
  path
}

# The problem with only these columns, which it now owns.
training_data <- function(problem, columns) {
  columns <- unname(columns)
  kept <- problem[setdiff(names(problem), c("covariates", "rows", "keep"))]
  c(kept, list(
    description = describe_columns(problem$covariates, columns),
    table = read_columns(problem$covariates, columns, problem$rows, problem$covariates$names[columns])
  ))
}

held_out_observations <- function(problem, holdout) {
  n <- length(problem$y)
  groups <- problem$groups %||% seq_len(n)
  if (is_share(holdout)) {
    labels <- unique(groups)
    count <- min(max(round(holdout * length(labels)), holdout > 0), length(labels) - 1)
    held <- if (count > 0 && n > 2) labels[sample.int(length(labels), count)]
  } else {
    held <- groups[problem$rows %in% check_indices(holdout, "holdout", problem$covariates$n, "row")]
  }
  observations <- which(groups %in% held)
  if (n - length(observations) < 2) abort("`holdout` leaves fewer than 2 rows to fit. Hold out fewer.")
  observations
}
