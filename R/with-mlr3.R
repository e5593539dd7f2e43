# The interface to mlr3: learners for regression, classification and, with mlr3proba, censored times.
#
# mlr3 is only a suggested package, so the learners' R6 classes are built when a learner is asked for. The hooks in
# with-other-packages.R register the learners when mlr3 is loaded.

#' Learners for mlr3
#'
#' Once both vgpr and mlr3 are loaded, the learners `mlr3::lrn("regr.vgpr")` and `mlr3::lrn("classif.vgpr")` fit
#' [vgpr_fit()]. If mlr3proba is loaded too, `mlr3::lrn("surv.vgpr")` fits censored times.
#'
#' The learners take weights and missing values. They predict standard errors, quantiles or probabilities, and have the
#' methods `$importance()` and `$selected_features()`. The standard error is the predictive standard deviation of a new
#' response of average weight. The selected features include the columns of a background (the joint effect of candidates
#' that were not selected), since the prediction uses them.
#'
#' The learners' parameters are `covfun_name`, `m` and `family` of `vgpr_fit()`, and these arguments of
#' [vgpr_control()]: `max_selected`, `robust`, `threads`, and the switches `warp`, `additive`, `background`,
#' `varying_noise`, `rotation`, `warp_response` and `trees`. As mlr3 expects, a learner uses one thread unless
#' `mlr3::set_threads()` gives it more.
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

# R CMD check cannot see that these names are defined for the R6 classes below.
utils::globalVariables(c("self", "super", "private", "parent"))

register_with_mlr3 <- function(...) {
  mlr3::mlr_learners$add("regr.vgpr", function() mlr3_learner("regr")$new())
  mlr3::mlr_learners$add("classif.vgpr", function() mlr3_learner("classif")$new())
}

# Returns the R6 class of the learner of this `type`, which is "regr", "classif" or "surv". R6 replaces the environment
# of the methods, so they read the type from `private$type`.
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
    # R6 evaluates `inherit` later, in `parent_env`, which therefore holds the name of the parent class.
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

# Returns the paradox parameter set of the learner of this `type`.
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

# Fits a `task` with its `weights`. Each of the parameters' `values` goes to vgpr_control() if that has such an
# argument, and otherwise to vgpr_fit().
mlr3_train <- function(task, values, weights) {
  is_control <- names(values) %in% names(formals(vgpr_control))
  locs <- as.data.frame(task$data(cols = task$feature_names))
  given <- list(
    control = do.call(vgpr_control, values[is_control]), silent = TRUE, na.action = na.pass, weights = weights
  )
  do.call(vgpr_fit, c(list(task$truth(), locs), values[!is_control], given))
}

# Reads `newdata` into the `rows` of a forecast (see predict-newdata.R). A learner must predict every row, so new levels
# and missing values are allowed. Each row gets the average weight of the training rows.
mlr3_rows_to_predict <- function(fit, newdata) {
  new_rows(fit, newdata, list(allows_new = TRUE, keeps_gaps = TRUE, weights = mean(fit$weights %||% 1)))
}

# Predicts the rows of a `task`, and returns the list that mlr3 expects for the learner's predict type `type`.
mlr3_predict <- function(fit, task, type) {
  newdata <- as.data.frame(task$data(cols = task$feature_names))
  rules <- family_rules(fit)
  if ("survival" %in% rules$types) return(mlr3_predict_times(fit, newdata))
  if (!rules$has_classes) {
    rows <- mlr3_rows_to_predict(fit, newdata)
    found <- forecast(fit, rows)
    se <- if (type == "se") predictive_sd(fit, found, precision_weights(fit, rows$weights))
    return(list(response = as.vector(estimates(fit, found)$mean), se = as.vector(se)))
  }
  if (type == "response") {
    return(list(response = as.character(predict(fit, newdata, type = "class", new_levels = "allow"))))
  }
  list(prob = as.matrix(class_chances(predict(fit, newdata, new_levels = "allow"), fit, task$class_names)))
}

# Predicts the quantiles at the probabilities `levels`. `response` is the one whose quantile mlr3 reports as the point
# prediction.
mlr3_predict_quantiles <- function(fit, task, levels, response) {
  if (is.null(levels) || is.null(response)) abort("Quantiles need the learner's `quantiles` and `quantile_response`.")
  newdata <- as.data.frame(task$data(cols = task$feature_names))
  rows <- mlr3_rows_to_predict(fit, newdata)
  values <- quantiles(fit, with_weights(forecast(fit, rows), rows$weights), check_shares(levels))
  list(quantiles = structure(values, probs = levels, response = response))
}

register_with_mlr3proba <- function(...) mlr3::mlr_learners$add("surv.vgpr", function() mlr3_learner("surv")$new())

# Returns mlr3proba's prediction of censored times: survival curves at up to 200 of the fit's event times, and the
# linear predictor, which also ranks the rows by risk.
mlr3_predict_times <- function(fit, newdata) {
  predicted <- function(...) predict(fit, newdata, new_levels = "allow", ...)
  events <- sort(unique(fit$span[is.finite(fit$span[, "upper"]), "upper"]))
  times <- events[spaced_rows(length(events), 200)]
  link <- unname(predicted(type = "link"))
  curves <- predicted(type = "survival", times = times)
  getExportedValue("mlr3proba", "surv_return")(times = times, surv = unname(curves), crank = link, lp = link)
}
