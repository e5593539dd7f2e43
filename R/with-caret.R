# The interface to caret, which takes a custom model as a list of functions with fixed names and arguments.

#' A model definition for caret
#'
#' Lets `caret::train()` compare vgpr with other models, for regression and classification. The one tuning parameter is
#' `covfun_name`. Its default grid has only `"auto"`, since [vgpr_fit()] needs no tuning. The `weights` of `train()` go
#' to `vgpr_fit()`, and so do further arguments such as `control` or `family`.
#'
#' If the rows are in groups, it is best to give `groups` in [vgpr_control()] as the name of a column of `x`. caret's
#' own resampling does not know of those groups, so also pass `caret::groupKFold()` to `trainControl()`.
#'
#' @return A list for the `method` argument of `caret::train()`.
#' @examples
#' method <- vgpr_caret()
#' method$grid()
#' \donttest{
#' if (requireNamespace("caret", quietly = TRUE)) {
#'   caret::train(mpg ~ ., mtcars, method = method, trControl = caret::trainControl("cv", 3))
#' }
#' }
#' @export
vgpr_caret <- function() {
  list(
    label = "Gaussian Process with Variable Selection",
    library = "vgpr",
    type = c("Regression", "Classification"),
    parameters = data.frame(parameter = "covfun_name", class = "character", label = "Kernel"),
    grid = function(x, y, len = NULL, search = "grid") data.frame(covfun_name = "auto"),
    fit = function(x, y, wts, param, lev, last, classProbs, ...) {
      defaults <- list(covfun_name = as.character(param$covfun_name), silent = TRUE, na.action = na.pass)
      arguments <- utils::modifyList(defaults, list(...))
      groups <- arguments$control$groups
      if (is.character(groups) && length(groups) == 1) {
        if (!groups %in% colnames(x)) {
          abort("`groups` names `", groups, "`, which is no column of train()'s `x`. Add it there.")
        }
        arguments$control$groups <- x[, groups, drop = TRUE]
        x <- x[, colnames(x) != groups, drop = FALSE]
      } else if (length(groups) && !last) {
        # Every fit but the last is on a resample, so the groups' labels must be cut down to its rows.
        arguments$control$groups <- groups[resampled_rows(x, length(groups))]
      }
      do.call(vgpr_fit, c(list(quote(y), quote(x), weights = quote(wts)), arguments))
    },
    predict = function(modelFit, newdata, submodels = NULL) {
      predict(
        modelFit, newdata,
        type = if (is.factor(modelFit$obsLevels) || is.character(modelFit$obsLevels)) "class" else "response",
        new_levels = "allow"
      )
    },
    prob = function(modelFit, newdata, submodels = NULL) {
      class_chances(predict(modelFit, newdata, new_levels = "allow"), modelFit, as.character(modelFit$obsLevels))
    },
    levels = function(x) x$obsLevels,
    predictors = function(x, ...) covariate_labels(x),
    varImp = function(object, ...) data.frame(Overall = all_importances(object)),
    sort = function(x) x,
    tags = c("Gaussian Process", "Kernel Method", "Implicit Feature Selection")
  )
}

# Returns which of the `n` original rows the resample `x` holds. caret reveals that only through the row names, which
# may have an "X" in front, and a suffix such as ".1" if the row is repeated.
resampled_rows <- function(x, n) {
  rows <- suppressWarnings(as.integer(sub("^X?([0-9]+)([.][0-9]+)?$", "\\1", rownames(x))))
  if (length(rows) != nrow(x) || !is_whole(rows, 1, n)) {
    abort(
      "`groups` cannot follow caret's resamples unless the rows are named by number. ",
      "Give it as the name of a column of `x`."
    )
  }
  rows
}
