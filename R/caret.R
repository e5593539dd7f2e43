#' A model definition for caret
#'
#' Lets `caret::train()` compare vgpr with other models. Its one tuning parameter is `covfun_name`;
#' the default grid has only `"auto"`, since [vgpr_fit()] needs no tuning. Further arguments of
#' `train()`, such as `control`, go to `vgpr_fit()`.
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
    type = "Regression",
    parameters = data.frame(parameter = "covfun_name", class = "character", label = "Kernel"),
    grid = function(x, y, len = NULL, search = "grid") data.frame(covfun_name = "auto"),
    fit = function(x, y, wts, param, lev, last, classProbs, ...) {
      if (!is.null(wts)) abort("vgpr does not take case weights. Leave out `weights`.")
      arguments <- utils::modifyList(list(covfun_name = as.character(param$covfun_name), silent = TRUE), list(...))
      do.call(vgpr_fit, c(list(quote(y), quote(x)), arguments))
    },
    predict = function(modelFit, newdata, submodels = NULL) predict(modelFit, newdata),
    prob = NULL,
    predictors = function(x, ...) covariate_labels(x),
    varImp = function(object, ...) {
      overall <- replace(numeric(length(object$relevance)), object$selected, importance(object))
      data.frame(Overall = overall, row.names = names(object$relevance))
    },
    sort = function(x) x,
    tags = c("Gaussian Process", "Kernel Method", "Implicit Feature Selection")
  )
}
