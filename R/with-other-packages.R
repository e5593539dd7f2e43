# A method for vip, and the hooks by which suggested packages learn of this one.

when_loaded <- function(package, action) {
  setHook(packageEvent(package, "onLoad"), action)
  if (isNamespaceLoaded(package)) action()
}

register_with_others <- function() {
  when_loaded("parsnip", register_with_parsnip)
  when_loaded("mlr3", register_with_mlr3)
  when_loaded("mlr3proba", register_with_mlr3proba)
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
