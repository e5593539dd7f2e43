# coef(), predict() and print() of a vgpr_path. A path holds one model, called a *step*, for each of a falling sequence
# of penalties `lambda`. Its element `best` numbers the step that the selection chose.

# Returns the number of the step that is nearest to each `lambda` on the log scale. NULL gives the chosen step.
path_steps <- function(path, lambda) {
  if (is.null(check_lambda(lambda, decreasing = FALSE))) return(path$best)
  # The tiny constant keeps the logarithm of a penalty of zero finite.
  logarithm <- function(x) log(x + .Machine$double.xmin)
  vapply(lambda, function(one) which.min(abs(logarithm(path$lambda) - logarithm(one))), 1L)
}

#' @rdname vgpr_path
#' @param object A `vgpr_path`.
#' @export
coef.vgpr_path <- function(object, lambda = NULL, ...) {
  check_no_dots(...)
  object$relevance[, path_steps(usable_path(object), lambda)]
}

#' @rdname vgpr_path
#' @param newdata The rows to predict, as for [predict.vgpr_fit()]. The further arguments of `predict()` are passed on
#'   to that method.
#' @export
predict.vgpr_path <- function(object, newdata, lambda = NULL, ...) {
  object <- usable_path(object)
  given <- if (!missing(newdata)) newdata
  predictions <- lapply(path_steps(object, lambda), function(step) {
    predict(finish_step(object, step, engine(object$method$control$threads)), given, ...)
  })
  if (length(predictions) == 1) return(predictions[[1]])
  is_numbers <- function(one) is_plain_vector(one) && !is.factor(one)
  if (all(vapply(predictions, is_numbers, NA))) do.call(cbind, predictions) else predictions
}

#' @export
print.vgpr_path <- function(x, ...) {
  cat("Gaussian-process selection path: ", counted(length(x$training$y), "row"), ", ",
      counted(nrow(x$relevance), "candidate"), "\n\n", sep = "")
  steps <- tidy(x)
  steps$lambda <- formatC(steps$lambda, digits = 4, format = "fg")
  steps$chosen <- ifelse(steps$best, "<-", "")
  print(steps[c("lambda", "selected", "score", "chosen")], digits = 4, row.names = FALSE)
  print_lines("", paste0("Stopped because ", x$stop_reason, "."), why_chosen(x))
  invisible(x)
}

# Returns a sentence that explains why the chosen model does not have the lowest score, or NULL if none is needed.
why_chosen <- function(path) {
  is_chosen_by_tests <- path$method$control$preset != "paper" && is.null(path$method$lambda)
  if (path$score[path$best] > min(path$score) && is_chosen_by_tests) {
    "The score is only a rough error. The chosen model is the one in which every covariate passed a test."
  }
}
