# The hooks that register vgpr with parsnip, mlr3 and marginaleffects, and the variable importances for vip, caret and
# mlr3. Those packages are only suggested, so each may be loaded before vgpr, after it, or not at all.

# Calls `action` whenever the `package` is loaded, and at once if it is loaded already.
when_loaded <- function(package, action) {
  setHook(packageEvent(package, "onLoad"), action)
  if (isNamespaceLoaded(package)) action()
}

# Sets up the hooks. It is called when vgpr is loaded.
register_with_others <- function() {
  when_loaded("parsnip", register_with_parsnip)
  when_loaded("mlr3", register_with_mlr3)
  when_loaded("mlr3proba", register_with_mlr3proba)
  when_loaded("marginaleffects", function(...) {
    options(marginaleffects_model_classes = union(getOption("marginaleffects_model_classes"), "vgpr_fit"))
  })
}

# Returns a named vector of the importance of every candidate, with zero for those that were not selected.
all_importances <- function(fit) {
  warn_of_held_twins(selected_covariates(usable_fit(fit)))
  labels <- column_names(names(fit$relevance), seq_along(fit$relevance))
  setNames(replace(numeric(length(labels)), fit$selected, importance(fit)), labels)
}

#' @exportS3Method vip::vi_model
vi_model.vgpr_fit <- function(object, ...) {
  warn_of_held_twins(selected_covariates(usable_fit(object)))
  table <- tibble::tibble(Variable = unname(covariate_labels(object)), Importance = importance(object))
  structure(table, type = "total effect", class = c("vi", class(table)))
}
