# The methods of tidy(), glance() and augment(), the generics of broom, for fits, paths and the results of resampling.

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
#' `tidy()` gives a row for each part of a result, `glance()` gives one row for the whole, and `augment()` adds a fit's
#' predictions to the data.
#'
#' @param x A [vgpr_fit()]. `tidy()` also takes a [vgpr_path()]. `tidy()` and `glance()` also take a [vgpr_cv()] or a
#'   [vgpr_stability()].
#' @param type `"relevance"` gives a row for each selected covariate, and `"mean"` a row for each coefficient of the
#'   linear mean. `"ran_pars"` and `"ran_vals"` give the random effects' standard deviations and values, as broom.mixed
#'   does.
#' @param effects,parametric These serve `mice::pool()` and other functions that call `tidy()` as they would for a mixed
#'   model. `effects = "fixed"` means `type = "mean"`, and `parametric` is ignored.
#' @param exponentiate Whether to turn the linear mean's coefficients into ratios of odds, rates or hazards.
#' @param conf.int Whether to add the columns `conf.low` and `conf.high`, as [confint.vgpr_fit()] gives them.
#' @param conf.level The coverage of the intervals of `tidy()` or of `augment()`.
#' @param data The data that the model was fitted to. The default is the response and the selected columns.
#' @param newdata New rows to predict in place of `data`. A lazy table, such as one in a database, comes back as a data
#'   frame. A lazy table that is given as `data` counts as new rows, unless it holds the fit's own rows in their order.
#' @param se_fit Whether to add the standard errors of the predictions, as `.se.fit`.
#' @param interval The kind of interval. Unless it is `"none"`, the bounds are added as `.lower` and `.upper`.
#' @param type.predict,type.residuals The `type` of [predict.vgpr_fit()] and of [residuals.vgpr_fit()]. As for a
#'   `glm`, the defaults are the linear predictor and the deviance residuals. With several classes or a prediction
#'   interval, the default prediction is instead on the scale of the response. A Gaussian fit gives the response minus
#'   the prediction as its residual.
#' @param ... `augment()` passes these to [predict.vgpr_fit()]. The other functions ignore them, with a warning.
#' @return A data frame.
#'
#'   By default, `tidy()` of a fit has the columns `term`, `column`, `estimate` and `std.error`, and the `importance`
#'   and `direction` of [summary.vgpr_fit()]. **Its `estimate` is the relevance, which has no sign and is not a
#'   coefficient**; `direction` says which way the effect goes. For other results, `tidy()` has a row for each penalty
#'   of a path, each score of a cross-validation, or each candidate of a stability selection.
#'
#'   `glance()` has one row. For a fit, its `rmse` and its continuous ranked probability score, `crps`, are those of
#'   left-out rows.
#'
#'   `augment()` adds `.fitted` to the data, and adds `.resid` for the training rows. New rows get `.resid` only if the
#'   fit is Gaussian, was made with a formula, and finds its response in them. For several classes, `.fitted` is the
#'   likeliest class, and each class's probability is in a column whose name starts with `.fitted_`.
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
  # Two values that check_choice() would refuse mean "relevance": the whole vector c("relevance", "mean"), and "r",
  # which could also abbreviate "ran_pars" or "ran_vals".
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
    tests <- coefficient_table(usable_fit(x))[, c("z value", "Pr(>|z|)"), drop = FALSE]
    table[c("statistic", "p.value")] <- column_list(tests)
    rows_in_confint <- seq_len(nrow(table))
  } else {
    table <- covariate_table(x)
    names(table)[names(table) == "relevance"] <- "estimate"
    table <- table[c("term", "column", "estimate", "std.error", "importance", "direction")]
    rows_in_confint <- match(table$column, x$selected)
  }
  scaled <- if (exponentiate && type == "mean") exp else identity
  table$estimate <- scaled(table$estimate)
  if (!check_flag(conf.int, "conf.int")) return(table)
  bounds <- scaled(unname(confint(x, level = check_between(conf.level, "conf.level", 0, 1), type = type)))
  cbind(table, conf.low = bounds[rows_in_confint, 1], conf.high = bounds[rows_in_confint, 2])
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
  # A `level` or a `type` among the dots is matched here, and overrides `conf.level` or `type.predict`.
  predicted <- function(..., level = conf.level %||% 0.95, type = type.predict %||% default_type) {
    if (type == "class") {
      return(list(fit = predict(fit, newdata, se.fit = se_fit, interval = interval, type = type, ...)))
    }
    predict(fit, newdata, se.fit = TRUE, interval = interval, level = level, type = type, ...)
  }
  found <- predicted(...)
  result <- with_fitted_columns(result, fit, found, interval, se_fit, identical(type.predict, "cumulative"))
  with_residuals(result, fit, training = is.null(newdata), type = type.residuals)
}

# Returns the data frame `result` with the columns that augment() makes of `found`, a list as predict(se.fit = TRUE)
# returns. `found$fit` holds either classes, or a column for each class or time, or one prediction for each row.
# `is_cumulative` says that the columns are cumulative probabilities, which name no likeliest class.
with_fitted_columns <- function(result, fit, found, interval, se_fit, is_cumulative) {
  if (is.factor(found$fit)) {
    result$.fitted <- unname(found$fit)
  } else if (is.matrix(found$se.fit)) {
    values <- if (interval == "none") found$fit else matrix(found$fit[, , "fit"], nrow(result))
    if (family_rules(fit)$has_classes && !is_cumulative) result$.fitted <- unname(likeliest_class(fit, values))
    result[paste0(".fitted_", colnames(found$se.fit))] <- as.data.frame(unname(values))
  } else {
    fit_and_bounds <- unname(as.matrix(found$fit))
    result$.fitted <- fit_and_bounds[, 1]
    if (check_flag(se_fit, "se_fit")) result$.se.fit <- unname(found$se.fit)
    if (ncol(fit_and_bounds) == 3) result[c(".lower", ".upper")] <- list(fit_and_bounds[, 2], fit_and_bounds[, 3])
  }
  result
}

# Returns the data frame `result` with the column `.resid`. `training` says whether its rows are the training rows,
# whose residuals are of the given `type`. New rows get residuals only if they hold the response, and if the family's
# usual residual is the response minus the prediction.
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

# Converts a list or any kind of matrix to a data frame. `name` is the argument that an error names.
as_frame <- function(data, name) {
  if (is.data.frame(data)) data else as.data.frame(if (is.list(data)) data else as.matrix(as_dense(data, name)))
}

# Returns the data frame that augment() adds to for the training rows: `data`, or the model frame if that is NULL. If
# `data` still has the rows that the fit dropped, for missing values or a weight of zero, they are removed.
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
