#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' Results as data frames
#'
#' @param x A [vgpr_fit()]; for `tidy()`, also a [vgpr_path()]; for `tidy()` and `glance()`, also a [vgpr_cv()] or
#'   a [vgpr_stability()].
#' @param type `"relevance"` gives a row for each chosen covariate, and `"mean"` one for each term of the linear mean.
#'   `"ran_pars"` and `"ran_vals"` give the random effects' standard deviations and values, as broom.mixed does.
#' @param effects,parametric For `mice::pool()` and others that ask as of a mixed model: `effects = "fixed"` is
#'   `type = "mean"`, and `parametric` is ignored.
#' @param exponentiate Whether to turn the linear mean's coefficients into ratios of odds, rates or hazards.
#' @param conf.int,conf.level Whether to add `conf.low` and `conf.high`, as [confint.vgpr_fit()] gives them, and the
#'   coverage of those or of `augment()`'s intervals.
#' @param data The data that the model was fitted to; by default the response and the chosen columns.
#' @param newdata New rows to predict instead. A lazy table comes back as a data frame. As `data` it counts as new rows,
#'   unless it gives the fit's own rows in their order.
#' @param se_fit Whether to add `.se.fit`.
#' @param interval If not `"none"`, adds the bounds `.lower` and `.upper`.
#' @param type.predict,type.residuals The `type` of [predict.vgpr_fit()] and of [residuals.vgpr_fit()]. As for a
#'   `glm`, the defaults are the link and the deviance residuals, except that those of a Gaussian fit are plain ones.
#' @param ... For `augment()`, passed to [predict.vgpr_fit()]. Otherwise ignored, with a warning.
#' @return A data frame. `tidy()` of a fit has `term`, `column`, `estimate`, `std.error`, and `importance` and
#'   `direction` as in [summary.vgpr_fit()]. **Its `estimate` is the relevance, which has no sign and is no
#'   coefficient**; `direction` says which way the effect goes. `tidy()` has a row for each penalty of a path, each
#'   score of a cross-validation, or each candidate of a stability selection. `glance()` has one row, whose `rmse` and
#'   continuous ranked probability score `crps` are those of left-out rows. `augment()`
#'   adds `.fitted` to the data, and `.resid` where they hold the response; for several classes, `.fitted` is the
#'   likeliest and a `.fitted_` column holds each one's probability.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(mpg ~ ., mtcars)
#' tidy(fit)
#' glance(fit)
#' head(augment(fit, interval = "prediction"))
#' @export
tidy.vgpr_fit <- function(x, ..., type = "relevance", conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE,
                          effects = NULL, parametric = NULL) {
  warn_of_dots(...)
  if (!is.null(effects)) {
    type <- sub("fixed", "mean", check_choice(effects, "effects", c("fixed", "ran_pars", "ran_vals")))
  }
  if (identical(type, c("relevance", "mean")) || identical(type, "r")) type <- "relevance"
  type <- check_choice(type, "type", c("relevance", "mean", "ran_pars", "ran_vals"))
  if (check_flag(exponentiate, "exponentiate") && type != "mean") {
    warn("`exponentiate` is for the linear mean's coefficients, and has no effect here. Use `type = \"mean\"`.")
  }
  if (startsWith(type, "ran")) return(tidy_random(x, type))
  if (type == "mean") {
    table <- data.frame(
      term = as.character(names(x$betahat)), estimate = unname(x$betahat), std.error = unname(x$sebeta)
    )
    table[c("statistic", "p.value")] <- column_list(coefficient_table(usable_fit(x))[, 3:4, drop = FALSE])
    places <- seq_len(nrow(table))
  } else {
    table <- covariate_table(x)
    names(table)[names(table) == "relevance"] <- "estimate"
    table <- table[c("term", "column", "estimate", "std.error", "importance", "direction")]
    places <- match(table$column, x$selected)
  }
  scaled <- if (exponentiate && type == "mean") exp else identity
  table$estimate <- scaled(table$estimate)
  if (!check_flag(conf.int, "conf.int")) return(table)
  bounds <- scaled(unname(confint(x, level = check_between(conf.level, "conf.level", 0, 1), type = type)))
  cbind(table, conf.low = bounds[places, 1], conf.high = bounds[places, 2])
}

#' @rdname tidy.vgpr_fit
#' @export
tidy.vgpr_path <- function(x, ...) {
  warn_of_dots(...)
  x <- usable_path(x)
  data.frame(
    lambda = x$lambda, selected = colSums(x$relevance > 0), score = x$score, variance = x$variance,
    nugget = x$nugget, best = seq_along(x$lambda) == x$best
  )
}

#' @rdname tidy.vgpr_fit
#' @export
glance.vgpr_fit <- function(x, ...) {
  warn_of_dots(...)
  x <- usable_fit(x)
  table <- data.frame(
    r.squared = x$loo$r_squared, rmse = x$loo$rmse, sigma = sigma(x), logLik = x$loglik, AIC = AIC(x), BIC = BIC(x),
    nobs = nobs(x), selected = length(x$selected), candidates = length(x$relevance), lambda = x$lambda,
    covfun_name = x$covfun_name, converged = x$conv, family = family_name(x),
    mean.deviance = x$loo$deviance %||% x$loo$rmse^2, background = x$refined$background_gain %||% 0,
    crps = left_out_crps(x)
  )
  if (length(x$loo$concordance)) with_time_scores(table, x) else table
}

#' @rdname tidy.vgpr_fit
#' @export
augment.vgpr_fit <- function(x, data = NULL, newdata = NULL, se_fit = FALSE,
                             interval = c("none", "confidence", "prediction"), ..., conf.level = NULL,
                             type.predict = NULL, type.residuals = NULL) {
  fit <- usable_fit(x)
  if (is_lazy(newdata %||% data)) return(augment_lazily(fit, data, newdata, match.call(), parent.frame()))
  result <- if (is.null(newdata)) augmented_rows(fit, data) else as_frame(newdata, "newdata")
  # Rows that were dropped get no row here, so the predictions must not be padded.
  fit[c("na.action", "weightless")] <- list(NULL)
  interval <- check_choice(interval, "interval", c("none", "confidence", "prediction"))
  rules <- family_rules(fit)
  default_type <- if (rules$columns > 1 || interval == "prediction") "response" else "link"
  predicted <- function(..., level = conf.level %||% 0.95, type = type.predict %||% default_type) {
    if (type == "class") {
      return(list(fit = predict(fit, newdata, se.fit = se_fit, interval = interval, type = type, ...)))
    }
    predict(fit, newdata, se.fit = TRUE, interval = interval, level = level, type = type, ...)
  }
  found <- predicted(...)
  if (is.factor(found$fit)) {
    result$.fitted <- unname(found$fit)
  } else if (is.matrix(found$se.fit)) {
    values <- if (interval == "none") found$fit else matrix(found$fit[, , "fit"], nrow(result))
    is_cumulative <- identical(type.predict, "cumulative")
    if (rules$has_classes && !is_cumulative) result$.fitted <- unname(likeliest_class(fit, values))
    result[paste0(".fitted_", colnames(found$se.fit))] <- as.data.frame(unname(values))
  } else {
    bounds <- unname(as.matrix(found$fit))
    result$.fitted <- bounds[, 1]
    if (check_flag(se_fit, "se_fit")) result$.se.fit <- unname(found$se.fit)
    if (ncol(bounds) == 3) result[c(".lower", ".upper")] <- list(bounds[, 2], bounds[, 3])
  }
  with_residuals(result, fit, is.null(newdata), type.residuals)
}

# Rows that are not the `training` ones get residuals only if they hold a response that is simply subtracted.
with_residuals <- function(result, fit, training, type) {
  subtracts <- family_rules(fit)$residual_type == "response"
  response <- fit$formula[[2]]
  if (training) {
    result$.resid <- if (subtracts && is.null(type)) fit$y - result$.fitted else unname(residuals(fit, type))
  } else if (subtracts && length(response) && all(all.vars(response) %in% names(result))) {
    values <- evaluate_term(response, result, environment(fit$formula), "newdata")
    result$.resid <- as_response(values, fit$response) - result$.fitted
  }
  result
}

as_frame <- function(data, name) {
  if (is.data.frame(data)) data else as.data.frame(if (is.list(data)) data else as.matrix(as_dense(data, name)))
}

augmented_rows <- function(fit, data) {
  if (is.null(data)) return(`rownames<-`(model.frame(fit), NULL))
  data <- as_frame(data, "data")
  if (nrow(data) == nobs(fit) + length(fit$na.action) + length(fit$weightless)) {
    data <- data[padded_positions(fit), , drop = FALSE]
  }
  check_size(nrow(data), "data", nobs(fit), "the fit has", "row")
  data
}

#' @rdname tidy.vgpr_fit
#' @export
tidy.vgpr_cv <- function(x, ...) {
  warn_of_dots(...)
  data.frame(metric = names(x$se), estimate = unlist(x[names(x$se)], use.names = FALSE), std.error = unname(x$se))
}

#' @rdname tidy.vgpr_fit
#' @export
glance.vgpr_cv <- function(x, ...) {
  warn_of_dots(...)
  data.frame(
    x[names(x$se)], folds = length(x$selections), nobs = sum(complete.cases(x$predictions)), failures = nrow(x$failures)
  )
}

#' @rdname tidy.vgpr_fit
#' @export
tidy.vgpr_stability <- function(x, ...) {
  warn_of_dots(...)
  columns <- order(-x$probability)
  data.frame(
    term = column_names(names(x$probability)[columns], columns), column = columns,
    probability = unname(x$probability[columns]),
    selected = columns %in% x$selected
  )
}

#' @rdname tidy.vgpr_fit
#' @export
glance.vgpr_stability <- function(x, ...) {
  warn_of_dots(...)
  data.frame(
    selected = length(x$selected), candidates = length(x$probability), threshold = x$threshold,
    bound = min(x$bound, length(x$selected)), times = length(x$selections), failures = nrow(x$failures)
  )
}
