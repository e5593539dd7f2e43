# vgpr_path(), the selection stage of a fit. The core lowers a penalty on the relevances step by step, and selects
# covariates at each penalty. This file chooses the held-out rows and the penalties, calls the core, and stores its
# models in the caller's units. finish_step() in fit.R turns one step of a path into a fit.

#' The path of models over a falling penalty
#'
#' Selects covariates at each of a decreasing sequence of penalties on their relevances (inverse ranges). At each
#' penalty, candidates are added in forward steps and may be dropped again. [vgpr_fit()] computes this path and then
#' turns its best model into a full fit. Call `vgpr_path()` to look at the other models first.
#'
#' With the default preset, a covariate joins the path only if it passes a test, so even the smallest penalty gives a
#' sparse model. With `preset = "paper"`, the penalty alone decides which covariates stay.
#'
#' @inheritParams vgpr_fit
#' @param y The response, or a formula.
#' @param lambda The penalties. With `NULL`, the path starts at a penalty that leaves the model empty, halves it
#'   repeatedly, and stops by itself. With a decreasing vector, every value is fitted. A single value is approached by
#'   halving from a large penalty. In `predict()` and `coef()`, `lambda` gives the penalties wanted. Each is replaced by
#'   the nearest penalty on the path, and `NULL` takes the best one.
#' @return A list of class `vgpr_path`. It stores the columns of `locs` that some model uses, and all the columns only
#' if they have at most 250,000 values. Its main fields are:
#' \describe{
#'   \item{`lambda`}{The penalties.}
#'   \item{`relevance`}{A matrix with a row for each candidate and a column for each penalty.}
#'   \item{`variance`, `nugget`}{The process variance, and the noise as a share of it.}
#'   \item{`score`}{The root mean square error on the held-out rows or, if there are none, of leave-one-out predictions.
#'     It is in the units of `y`. For any family but the Gaussian, the default preset instead gives it relative to the
#'     error of the empty model.}
#'   \item{`best`}{The index of the chosen penalty.}
#'   \item{`stop_reason`}{Why the path ended, in words.}
#' }
#' `coef()` returns the relevances at `lambda`, and `predict()` returns the predictions of `vgpr_fit(path, lambda)`.
#' With several penalties, both return a column for each; predictions that are not a numeric vector come as a list. Only
#' the best model can have the `background` refinement, because that needs all the columns.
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

# The words for each variant of the core's `Stop`.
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

# Runs the core's selection, and returns its models along the path, in its own units. With `finishes = TRUE` the result
# also has `finished`, the full fit of the best model. If the user gave a single penalty, its model counts as the best.
walk_path <- function(problem, method, engine, task = new_task(problem, method), finishes = FALSE) {
  held_out <- held_out_observations(problem, method$holdout)
  lambdas <- penalties_to_walk(method$lambda, length(problem$y))
  wants_last <- length(method$lambda) == 1
  unwrap(rs_path(task, held_out, lambdas, wants_last, finishes, engine), problem$covariates)
}

# The penalties for the core to visit with `n` rows; an empty vector lets the core choose. The objective is not convex,
# so a single `lambda` is approached through n, n / 2, n / 4 and so on, as far as those are clearly larger.
penalties_to_walk <- function(lambda, n) {
  if (length(lambda) != 1) return(as.double(lambda))
  larger <- n / 2^(0:floor(log2(n)))
  c(larger[larger > 1.2 * lambda], lambda)
}

# Returns the `vgpr_path` of a `problem` (see input-problem.R) under a `method` (see fit-task.R).
path_problem <- function(problem, method, engine) {
  task <- new_task(problem, method)
  walked <- walk_path(problem, method, engine, task, finishes = TRUE)
  covariates <- problem$covariates
  relevance <- matrix(0, covariates$d, length(walked$lambda), dimnames = list(covariates$names, NULL))
  for (step in seq_along(walked$models)) {
    relevance[walked$models[[step]]$columns, step] <- walked$models[[step]]$relevances
  }
  by_step <- function(field) vapply(walked$models, function(model) as.double(model[[field]]), 1)
  scale <- task$units$scale
  path <- structure(
    list(
      lambda = walked$lambda, relevance = relevance, variance = by_step("variance") * scale^2,
      nugget = by_step("nugget") * task$units$weight, score = walked$score * scale, best = walked$best,
      stop_reason = stop_reasons[[walked$stop]], covfun_name = covfun_names[by_step("kernel")],
      training = NULL, method = method, formula = problem$formula, version = format_version
    ),
    class = "vgpr_path"
  )
  path$finished <- c(annotated_result(walked$finished, task, covariates), list(step = path$best))
  # The columns are copied last, so that these copies and the core's own are never in memory together.
  path$training <- training_data(problem, which(rowSums(relevance) > 0))
  path
}

# Returns what a path or a fit stores of its `problem`. A problem only refers to the user's candidates. The result
# instead has a `table` with a copy of these `columns` at the rows in use, and their `description`.
training_data <- function(problem, columns) {
  columns <- unname(columns)
  kept <- problem[setdiff(names(problem), c("covariates", "rows", "keep"))]
  c(kept, list(
    description = describe_columns(problem$covariates, columns),
    table = read_columns(problem$covariates, columns, problem$rows, problem$covariates$names[columns])
  ))
}

# Returns the positions, among the problem's rows, of the rows that are held out to score the path. `holdout` is a
# share, or row numbers in the data as given. Any `groups` are held out whole, and a share is then a share of the
# groups.
held_out_observations <- function(problem, holdout) {
  n <- length(problem$y)
  groups <- problem$groups %||% seq_len(n)
  if (is_share(holdout)) {
    labels <- unique(groups)
    # A positive share holds out at least one group, and no share holds out all.
    count <- min(max(round(holdout * length(labels)), holdout > 0), length(labels) - 1)
    held <- if (count > 0 && n > 2) labels[sample.int(length(labels), count)]
  } else {
    held <- groups[problem$rows %in% check_indices(holdout, "holdout", problem$covariates$n, "row")]
  }
  observations <- which(groups %in% held)
  if (n - length(observations) < 2) abort("`holdout` leaves fewer than 2 rows to fit. Hold out fewer.")
  observations
}
