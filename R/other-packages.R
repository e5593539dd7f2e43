# Methods for vip and marginaleffects, and the hooks by which suggested packages learn of this one.

when_loaded <- function(package, action) {
  setHook(packageEvent(package, "onLoad"), action)
  if (isNamespaceLoaded(package)) action()
}

register_with_others <- function() {
  when_loaded("parsnip", register_with_parsnip)
  when_loaded("mlr3", register_with_mlr3)
  when_loaded("marginaleffects", function(...) {
    options(marginaleffects_model_classes = union(getOption("marginaleffects_model_classes"), "vgpr_fit"))
  })
}

# Named, and zero for a candidate that was not chosen.
all_importances <- function(fit) {
  labels <- column_names(names(fit$relevance), seq_along(fit$relevance))
  setNames(replace(numeric(length(labels)), fit$selected, importance(fit)), labels)
}

#' @exportS3Method vip::vi_model
vi_model.vgpr_fit <- function(object, ...) {
  table <- tibble::tibble(Variable = unname(covariate_labels(object)), Importance = importance(object))
  structure(table, type = "total effect", class = c("vi", class(table)))
}

#' @exportS3Method marginaleffects::get_predict
get_predict.vgpr_fit <- function(model, newdata = NULL, type = "response", ...) {
  found <- predict(
    model, if (!is.null(newdata)) as.data.frame(newdata), type = if (identical(type, "link")) "link" else "response"
  )
  result <- data.frame(rowid = newdata[["rowid"]] %||% seq_len(NROW(found)), estimate = as.vector(found))
  if (is.matrix(found)) result$group <- rep(colnames(found), each = nrow(found))
  result
}

# Its delta method would see only the linear mean, and miss nearly all the uncertainty. So it gets none.
#' @exportS3Method marginaleffects::get_vcov
get_vcov.vgpr_fit <- function(model, vcov = NULL, ...) {
  if (!is.null(vcov) && !is.logical(vcov)) {
    abort(
      "`vcov` cannot describe a Gaussian process's uncertainty. Use vgpr_effects(), or simulate() with `noise = FALSE`."
    )
  }
  NULL
}

#' @exportS3Method marginaleffects::get_coef
get_coef.vgpr_fit <- function(model, ...) coef(model)

#' @exportS3Method marginaleffects::set_coef
set_coef.vgpr_fit <- function(model, coefs, ...) {
  abort(
    "The linear mean's coefficients do not carry a Gaussian process's uncertainty. ",
    "Use `vcov = FALSE`, or vgpr_effects()."
  )
}
