# The interface to parsnip, the model layer of tidymodels: a model specification, its registration, and the functions
# that convert the results of predict() to parsnip's tables.
#
# parsnip stores quoted calls, and evaluates them when it fits or predicts. In those calls and in the converters,
# `object` is parsnip's fitted model, `object$fit` is the vgpr fit inside it, and `object$lvl` has the classes.

#' A model for tidymodels
#'
#' A parsnip specification whose only engine, `"vgpr"`, is [vgpr_fit()]. It predicts:
#' * numbers, with their quantiles, confidence intervals and prediction intervals;
#' * classes, with their probabilities and confidence intervals for those;
#' * censored times, with their quantiles and survival probabilities. For intervals around the survival probabilities,
#'   give `interval = "confidence"`.
#'
#' A formula may have random effects (bar terms) and offsets, and factors need no dummy variables. The model takes case
#' weights; a prediction interval or a quantile is then for a row of average weight. Give further arguments of
#' `vgpr_fit()`, such as `family` or `control`, to `parsnip::set_engine()`.
#'
#' @param mode `"regression"`, `"classification"` or `"censored regression"`. For `"quantile regression"`, use
#'   `parsnip::set_mode()`, which also takes the levels of the quantiles.
#' @param max_selected The largest number of covariates to select, as in [vgpr_control()]. It can be tuned.
#' @param engine `"vgpr"`.
#' @return A parsnip `model_spec`.
#' @examples
#' \donttest{
#' if (requireNamespace("parsnip", quietly = TRUE)) {
#'   fitted <- parsnip::fit(vgpr_parsnip("regression"), mpg ~ ., mtcars)
#'   predict(fitted, mtcars[1:3, ], type = "pred_int")
#' }
#' }
#' @export
vgpr_parsnip <- function(mode = "unknown", max_selected = NULL, engine = "vgpr") {
  if (!requireNamespace("parsnip", quietly = TRUE)) abort("vgpr_parsnip() needs the package parsnip. Install it.")
  parsnip::new_model_spec(
    "vgpr_parsnip", args = list(max_selected = rlang::enquo(max_selected)), eng_args = NULL, mode = mode,
    user_specified_mode = !missing(mode), method = NULL, engine = engine, user_specified_engine = TRUE
  )
}

#' @export
update.vgpr_parsnip <- function(object, parameters = NULL, max_selected = NULL, fresh = FALSE, ...) {
  arguments <- list(max_selected = rlang::enquo(max_selected))
  parsnip::update_spec(object, parameters, arguments, fresh, "vgpr_parsnip", ...)
}

# parsnip would pass `max_selected` as an argument of vgpr_fit(), so this method moves it into `control`.
#' @exportS3Method parsnip::translate
translate.vgpr_parsnip <- function(x, engine = x$engine, ...) {
  x <- parsnip::translate.default(x, engine, ...)
  arguments <- x$method$fit$args
  if (!is.null(arguments$max_selected)) {
    control <- arguments$control %||% quote(vgpr::vgpr_control())
    x$method$fit$args$control <- call("replace", control, "max_selected", arguments$max_selected)
    x$method$fit$args$max_selected <- NULL
  }
  x
}

#' @importFrom generics required_pkgs
#' @export
required_pkgs.vgpr_parsnip <- function(x, infra = TRUE, ...) c(if (infra) "parsnip", "vgpr")

# Registers the model with parsnip, unless that is done already: its modes, how each is fitted, and how it predicts.
register_with_parsnip <- function(...) {
  model <- "vgpr_parsnip"
  if (model %in% parsnip::get_from_env("models")) return(invisible())
  parsnip::set_new_model(model)
  encoding <- list(
    predictor_indicators = "none", compute_intercept = FALSE, remove_intercept = FALSE, allow_sparse_x = FALSE
  )
  modes <- c("regression", "classification", "censored regression")
  # Older versions of parsnip have no quantile regression.
  if (exists("matrix_to_quantile_pred", asNamespace("parsnip"))) modes <- c(modes, "quantile regression")
  for (mode in modes) {
    parsnip::set_model_mode(model, mode)
    parsnip::set_model_engine(model, mode, "vgpr")
    parsnip::set_dependency(model, "vgpr", "vgpr", mode)
    parsnip::set_encoding(model, mode, "vgpr", encoding)
    parsnip::set_fit(model, mode, "vgpr", list(
      interface = "formula", protect = c("formula", "data", "weights"), func = c(pkg = "vgpr", fun = "vgpr_fit"),
      defaults = list(silent = TRUE)
    ))
  }
  tuning <- list(pkg = "dials", fun = "num_terms", range = c(1L, 20L))
  parsnip::set_model_arg(model, "vgpr", "max_selected", "max_selected", tuning, has_submodel = FALSE)
  register_parsnip_predictions(model, modes)
}

# Registers each type of prediction for the `modes` of parsnip's `model`.
register_parsnip_predictions <- function(model, modes) {
  # Registers a type that calls predict() with further `arguments`, and converts the result by `post(result, object)`.
  predicts <- function(mode, type, post, arguments = list()) {
    arguments <- c(list(object = quote(object$fit), newdata = quote(new_data), new_levels = "allow"), arguments)
    parsnip::set_pred(
      model, mode, "vgpr", type, list(pre = NULL, post = post, func = c(fun = "predict"), args = arguments)
    )
  }
  predicts("regression", "numeric", function(found, object) unname(found))
  bounds <- list(interval = "confidence", level = quote(level), se.fit = quote(std_error))
  predicts("regression", "conf_int", as_parsnip_bounds, bounds)
  mean_weight <- quote(mean(c(object$fit$weights, if (is.null(object$fit$weights)) 1)))
  new_response_bounds <- c(replace(bounds, "interval", "prediction"), weights = mean_weight)
  predicts("regression", "pred_int", as_parsnip_bounds, new_response_bounds)
  quantile_modes <- if ("quantile regression" %in% modes) setdiff(modes, "classification")
  for (mode in quantile_modes) {
    asked <- list(type = "quantile", p = quote(object$spec$quantile_levels), weights = mean_weight)
    predicts(mode, "quantile", getExportedValue("parsnip", "matrix_to_quantile_pred"), asked)
  }
  predicts("classification", "class", function(found, object) factor(unname(found), object$lvl), list(type = "class"))
  predicts("classification", "prob", function(found, object) class_chances(found, object$fit, object$lvl))
  predicts("classification", "conf_int", as_parsnip_bounds, bounds)
  predicts("censored regression", "time", function(found, object) unname(found))
  # The next two types need arguments that parsnip does not pass to a `post` function. So parsnip is told to call
  # do.call(), which hands the quoted `arguments` to this package's function `what`.
  computes <- function(type, what, arguments) {
    method <- list(pre = NULL, post = NULL, func = c(fun = "do.call"), args = list(what = what, args = arguments))
    parsnip::set_pred(model, "censored regression", "vgpr", type, method)
  }
  computes("linear_pred", parsnip_link, quote(list(object$fit, new_data, list(...)$increasing)))
  computes("survival", parsnip_curves, quote(list(object$fit, new_data, eval_time, interval, level)))
  for (mode in modes) predicts(mode, "raw", NULL)
}

# Returns the linear predictor of censored times. By default parsnip wants one that is `increasing` in the survival
# time, which is minus the log hazard ratio.
parsnip_link <- function(fit, newdata, increasing) {
  link <- unname(predict(fit, newdata, type = "link", new_levels = "allow"))
  if (check_flag(increasing %||% TRUE, "increasing")) -link else link
}

# Returns parsnip's table of survival curves. Its list column `.pred` has a table for each row of `newdata`, with the
# survival probability at each of the `times` and the bounds of any `interval`.
parsnip_curves <- function(fit, newdata, times, interval, level) {
  found <- predict(
    fit, newdata, type = "survival", times = times, interval = interval, level = level, new_levels = "allow"
  )
  columns <- if (is.matrix(found)) ".pred_survival" else c(".pred_survival", ".pred_lower", ".pred_upper")
  dim(found) <- c(nrow(found), length(times), length(columns))
  of_row <- function(row) {
    values <- matrix(found[row, , ], length(times), dimnames = list(NULL, columns))
    tibble::as_tibble(cbind(.eval_time = times, values))
  }
  tibble::tibble(.pred = lapply(seq_len(nrow(found)), of_row))
}

# Converts `found`, a result of predict() with intervals, to parsnip's table of bounds. With `se.fit` that result is a
# list, and the table gets the standard errors too. Classes get their columns once for each class.
as_parsnip_bounds <- function(found, object) {
  if (is.list(found)) {
    bounds <- as_parsnip_bounds(found$fit, object)
    if (!is.matrix(found$se.fit)) return(tibble::add_column(bounds, .std_error = unname(found$se.fit)))
    errors <- class_chances(found$se.fit, object$fit, object$lvl)
    return(tibble::add_column(bounds, setNames(errors, paste0(".std_error_", object$lvl))))
  }
  if (is.null(object$lvl)) {
    return(tibble::tibble(.pred_lower = unname(found[, "lwr"]), .pred_upper = unname(found[, "upr"])))
  }
  # Returns one end of every class's interval. With two classes, `found` is about the second, and the first class's end
  # is one minus the opposite end.
  end <- function(own, other) {
    chances <- if (is.matrix(found)) cbind(1 - found[, other], found[, own]) else matrix(found[, , own], nrow(found))
    class_chances(chances, object$fit, object$lvl)
  }
  bounds <- cbind(end("lwr", "upr"), end("upr", "lwr"))
  tibble::as_tibble(setNames(
    bounds, paste0(".pred_", rep(c("lower_", "upper_"), each = length(object$lvl)), object$lvl)
  ))
}

# Converts predict()'s class probabilities `found` to a data frame with a column for each of the `levels`. A level that
# was not in the training data gets a probability of zero.
class_chances <- function(found, fit, levels = fit$family$levels) {
  chances <- all_classes(found)
  all <- matrix(0, nrow(chances), length(levels), dimnames = list(NULL, levels))
  all[, match(fit$family$levels, levels)] <- chances
  as.data.frame(all)
}
