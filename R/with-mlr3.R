#' Learners for mlr3
#'
#' Once both packages are loaded, `mlr3::lrn("regr.vgpr")` and `mlr3::lrn("classif.vgpr")` fit [vgpr_fit()];
#' with mlr3proba, so does `mlr3::lrn("surv.vgpr")`.
#' They take weights and missing values, predict standard errors, quantiles or probabilities, and have the methods
#' `$importance()` and `$selected_features()`. Their parameters are `covfun_name`, `m` and `family`, and those
#' of [vgpr_control()] named `max_selected`, `robust`, `threads`, and the
#' refinements. The standard error is that of a new response of average weight. The selected features include those of a
#' background, since the prediction uses them. As mlr3 expects, a learner uses one thread until `mlr3::set_threads()`.
#'
#' @name vgpr_mlr3
#' @examples
#' \donttest{
#' if (requireNamespace("mlr3", quietly = TRUE)) {
#'   learner <- mlr3::lrn("regr.vgpr")$train(mlr3::tsk("mtcars"))
#'   learner$selected_features()
#' }
#' }
NULL

utils::globalVariables(c("self", "super", "private", "parent"))

register_with_mlr3 <- function(...) {
  mlr3::mlr_learners$add("regr.vgpr", function() mlr3_learner("regr")$new())
  mlr3::mlr_learners$add("classif.vgpr", function() mlr3_learner("classif")$new())
}

mlr3_learner <- function(type) {
  kind <- c(regr = "LearnerRegr", classif = "LearnerClassif", surv = "LearnerSurv")[[type]]
  initialize <- function() {
    known_types <- names(mlr3::mlr_reflections$learner_predict_types$regr)
    super$initialize(
      id = paste0(private$type, ".vgpr"), param_set = mlr3_parameters(private$type), packages = "vgpr",
      feature_types = c("logical", "integer", "numeric", "factor", "ordered", "character", "Date", "POSIXct"),
      predict_types = switch(
        private$type, regr = intersect(c("response", "se", "quantiles"), known_types), classif = c("response", "prob"),
        c("crank", "lp", "distr")
      ),
      properties = c(
        "weights", "missings", "importance", "selected_features",
        if (private$type == "classif") c("twoclass", "multiclass")
      ),
      label = "Gaussian Process with Variable Selection", man = "vgpr::vgpr_mlr3"
    )
  }
  R6::R6Class(
    paste0(kind, "Vgpr"),
    inherit = getExportedValue(if (parent == "LearnerSurv") "mlr3proba" else "mlr3", parent),
    parent_env = list2env(list(parent = kind), parent = topenv()),
    public = list(
      initialize = initialize,
      importance = function() sort(all_importances(mlr3_model(self)), decreasing = TRUE),
      selected_features = function() {
        as.character(union(names(mlr3_model(self)$selected), self$model$refined$others$names))
      }
    ),
    private = list(
      type = type,
      .train = function(task) mlr3_train(task, self$param_set$get_values(tags = "train"), private$.get_weights(task)),
      .predict = function(task) {
        if (self$predict_type != "quantiles") return(mlr3_predict(self$model, task, self$predict_type))
        mlr3_predict_quantiles(self$model, task, self$quantiles, self$quantile_response)
      }
    )
  )
}

mlr3_parameters <- function(type) {
  flags <- lapply(
    setNames(nm = c("robust", refinement_names)), function(name) paradox::p_lgl(tags = c("train", "control"))
  )
  do.call(paradox::ps, c(flags, list(
    covfun_name = paradox::p_fct(c("auto", covfun_names), default = "auto", tags = "train"),
    m = paradox::p_int(1, 1000, tags = "train"),
    max_selected = paradox::p_int(0, default = 100, tags = c("train", "control")),
    threads = paradox::p_int(1, init = 1L, tags = c("train", "control", "threads")),
    family = paradox::p_fct(
      switch(
        type, regr = c("gaussian", "poisson", "negbin", "Gamma", "tweedie"),
        classif = c("binomial", "multinomial", "ordinal"), "survival"
      ),
      tags = "train"
    )
  )))
}

mlr3_model <- function(learner) {
  if (is.null(learner$model)) abort("No model stored. Train the learner first.")
  learner$model
}

mlr3_train <- function(task, values, weights) {
  is_control <- names(values) %in% names(formals(vgpr_control))
  locs <- as.data.frame(task$data(cols = task$feature_names))
  given <- list(
    control = do.call(vgpr_control, values[is_control]), silent = TRUE, na.action = na.pass, weights = weights
  )
  do.call(vgpr_fit, c(list(task$truth(), locs), values[!is_control], given))
}

mlr3_predict <- function(fit, task, type) {
  newdata <- as.data.frame(task$data(cols = task$feature_names))
  rules <- family_rules(fit)
  if ("survival" %in% rules$types) return(mlr3_predict_times(fit, newdata))
  if (!rules$has_classes) {
    rows <- new_rows(fit, newdata, list(allows_new = TRUE, keeps_gaps = TRUE, weights = mean(fit$weights %||% 1)))
    found <- forecast(fit, rows)
    se <- if (type == "se") predictive_sd(fit, found, if (!rules$weights_count_rows(fit)) rows$weights)
    return(list(response = as.vector(estimates(fit, found)$mean), se = as.vector(se)))
  }
  if (type == "response") {
    return(list(response = as.character(predict(fit, newdata, type = "class", new_levels = "allow"))))
  }
  list(prob = as.matrix(class_chances(predict(fit, newdata, new_levels = "allow"), fit, task$class_names)))
}

mlr3_predict_quantiles <- function(fit, task, levels, response) {
  if (is.null(levels) || is.null(response)) abort("Quantiles need the learner's `quantiles` and `quantile_response`.")
  newdata <- as.data.frame(task$data(cols = task$feature_names))
  rows <- new_rows(fit, newdata, list(allows_new = TRUE, keeps_gaps = TRUE, weights = mean(fit$weights %||% 1)))
  values <- quantiles(fit, with_weights(forecast(fit, rows), rows$weights), check_shares(levels))
  list(quantiles = structure(values, probs = levels, response = response))
}

register_with_mlr3proba <- function(...) mlr3::mlr_learners$add("surv.vgpr", function() mlr3_learner("surv")$new())

mlr3_predict_times <- function(fit, newdata) {
  predicted <- function(...) predict(fit, newdata, new_levels = "allow", ...)
  events <- sort(unique(fit$span[is.finite(fit$span[, "upper"]), "upper"]))
  times <- events[probed(length(events), 200)]
  link <- unname(predicted(type = "link"))
  curves <- predicted(type = "survival", times = times)
  getExportedValue("mlr3proba", "surv_return")(times = times, surv = unname(curves), crank = link, lp = link)
}
