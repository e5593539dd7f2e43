# What can be done with a path.

# The steps of a path nearest to `lambda` on the log scale.
path_steps <- function(path, lambda) {
  if (is.null(check_lambda(lambda, decreasing = FALSE))) return(path$best)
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
#' @param newdata As for [predict.vgpr_fit()], which also gets the other arguments of `predict()`.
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

# For a chosen model whose score is not the lowest.
why_chosen <- function(path) {
  if (path$score[path$best] > min(path$score) && path$method$control$preset != "paper" && is.null(path$method$lambda)) {
    "The score is only a rough error. The chosen model is the one in which every covariate passed a test."
  }
}
