#' A model for tidymodels
#'
#' A parsnip specification whose one engine, `"vgpr"`, is [vgpr_fit()]. It predicts numbers with their quantiles and
#' with confidence and prediction intervals, classes with probabilities and their confidence intervals, or censored
#' times with their quantiles and survival probabilities, which take `interval = "confidence"`.
#' A formula may have bar terms and offsets. It takes case weights; a prediction interval or a quantile is then for a
#' row of average weight.
#' Factors need no dummy variables. Further arguments of `vgpr_fit()`, such as `family` or `control`, go to
#' `parsnip::set_engine()`.
#'
#' @param mode `"regression"`, `"classification"` or `"censored regression"`. `"quantile regression"` is set with
#'   `parsnip::set_mode()`, which takes its levels.
#' @param max_selected The most covariates to select, as in [vgpr_control()]; it can be tuned.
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

# vgpr_fit() takes `max_selected` within `control`.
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

register_with_parsnip <- function(...) {
  model <- "vgpr_parsnip"
  if (model %in% parsnip::get_from_env("models")) return(invisible())
  parsnip::set_new_model(model)
  encoding <- list(
    predictor_indicators = "none", compute_intercept = FALSE, remove_intercept = FALSE, allow_sparse_x = FALSE
  )
  modes <- c("regression", "classification", "censored regression")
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
  predicts <- function(mode, type, post, arguments = list()) {
    arguments <- c(list(object = quote(object$fit), newdata = quote(new_data), new_levels = "allow"), arguments)
    parsnip::set_pred(
      model, mode, "vgpr", type, list(pre = NULL, post = post, func = c(fun = "predict"), args = arguments)
    )
  }
  predicts("regression", "numeric", function(found, object) unname(found))
  bounds <- list(interval = "confidence", level = quote(level), se.fit = quote(std_error))
  predicts("regression", "conf_int", as_parsnip_bounds, bounds)
  usual <- quote(mean(c(object$fit$weights, if (is.null(object$fit$weights)) 1)))
  predicts("regression", "pred_int", as_parsnip_bounds, c(replace(bounds, "interval", "prediction"), weights = usual))
  for (mode in if (length(modes) > 3) setdiff(modes, "classification")) {
    asked <- list(type = "quantile", p = quote(object$spec$quantile_levels), weights = usual)
    predicts(mode, "quantile", getExportedValue("parsnip", "matrix_to_quantile_pred"), asked)
  }
  predicts("classification", "class", function(found, object) factor(unname(found), object$lvl), list(type = "class"))
  predicts("classification", "prob", function(found, object) class_chances(found, object$fit, object$lvl))
  predicts("classification", "conf_int", as_parsnip_bounds, bounds)
  predicts(modes[3], "time", function(found, object) unname(found))
  # These need arguments of predict() that parsnip hides from a `post` function, so do.call() calls one of our own.
  computes <- function(type, what, arguments) {
    method <- list(pre = NULL, post = NULL, func = c(fun = "do.call"), args = list(what = what, args = arguments))
    parsnip::set_pred(model, modes[3], "vgpr", type, method)
  }
  computes("linear_pred", parsnip_link, quote(list(object$fit, new_data, list(...)$increasing)))
  computes("survival", parsnip_curves, quote(list(object$fit, new_data, eval_time, interval, level)))
  for (mode in modes) predicts(mode, "raw", NULL)
}

# By default parsnip's linear predictor rises with the time, and so falls with the hazard.
parsnip_link <- function(fit, newdata, increasing) {
  link <- unname(predict(fit, newdata, type = "link", new_levels = "allow"))
  if (check_flag(increasing %||% TRUE, "increasing")) -link else link
}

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
  end <- function(own, other) {
    chances <- if (is.matrix(found)) cbind(1 - found[, other], found[, own]) else matrix(found[, , own], nrow(found))
    class_chances(chances, object$fit, object$lvl)
  }
  bounds <- cbind(end("lwr", "upr"), end("upr", "lwr"))
  tibble::as_tibble(setNames(
    bounds, paste0(".pred_", rep(c("lower_", "upper_"), each = length(object$lvl)), object$lvl)
  ))
}

# A data frame with a column for each of `levels`; one that the fit never saw has no chance.
class_chances <- function(found, fit, levels = fit$family$levels) {
  chances <- all_classes(found)
  all <- matrix(0, nrow(chances), length(levels), dimnames = list(NULL, levels))
  all[, match(fit$family$levels, levels)] <- chances
  as.data.frame(all)
}
