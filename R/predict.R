# predict() for a fit: the checks of its arguments, and the shapes of its results.
#
# A prediction has three steps. predict-newdata.R reads the new data into `rows`. predict-forecast.R gets their
# forecast, which is the posterior mean and variance of the linear predictor at each row. predict-queries.R turns the
# forecast into estimates and intervals on the scale of the response.

#' Predict from a fit
#'
#' Predicts the mean response, the linear predictor or the distribution of a new response, with standard errors and
#' intervals. A prediction conditions on all the training rows. It conditions only on the `m` nearest rows if `m` is
#' given, or if the fit found that the nearest rows predict better.
#'
#' @section Uncertainty:
#' Standard errors include the uncertainty of the Gaussian process and of the linear mean. Below 1,000 rows, a default
#' fit also averages over models drawn from the posterior, so its standard errors allow for the uncertainty of the
#' selection and of the covariance parameters. A larger fit, or one with `gp()` terms, takes the selection and those
#' parameters as known. Probabilities and mean counts are averages over the posterior of the linear predictor, so they
#' differ from the inverse link of `type = "link"`: probabilities are less extreme, and mean counts are larger.
#'
#' Prediction intervals, quantiles, probabilities of exceeding a value, draws and quantile residuals all come from the
#' same predictive distribution of a new response. A Gaussian fit does not assume that this distribution is normal, and
#' makes these adjustments:
#' * It learns the distribution's shape, at each level of the prediction, from its errors in predicting training rows
#'   that were left out.
#' * If the responses are heaped at their least or greatest value, as spending is at zero, the distribution keeps that
#'   point mass. Neither the distribution nor the predicted mean goes beyond it.
#' * Without such a heap, a response that is never negative in the data is not predicted to be negative, unless the fit
#'   has an `X` or an offset.
#' * Confidence intervals are rescaled if the left-out errors are larger or smaller than the model expects.
#'
#' None of these adjustments is made under `vgpr_control(preset = "paper")`, with `fixed_parms`, or for a fit by the
#' exact likelihood (`m >= n - 1`).
#'
#' @section Why this prediction?:
#' `type = "terms"` splits each prediction, on the scale of the link, into Shapley values that compare the row with the
#' training rows. The result is a matrix with a column for each selected covariate, each column of `X` that varies, and
#' any offset, grouping and background. (The background is the joint effect of candidates that were not selected.) Any
#' `gp()` terms share one more column. The attribute `constant` is the average prediction, and a row's sum plus that
#' constant is the row's prediction.
#'
#' The values of the linear parts are exact. The other values are averages over as many training rows as about a second
#' of computing allows, so they are most accurate if you ask for few rows at a time. `plot(fit, type = "terms")` draws
#' the values. `shapviz::shapviz(terms, X, baseline = attr(terms, "constant"))` takes them too, if its `X` has a column
#' for each term.
#'
#' @section Away from the data:
#' A default fit follows a covariate beyond the training values for a tenth of the distance from their least to their
#' greatest, and is constant from there on. It also keeps the predicted mean from straying far beyond the training
#' responses. The intervals go on widening with the distance from the data. To extrapolate a trend, put its variable
#' into `X`.
#'
#' @param object A [vgpr_fit()].
#' @param newdata The rows to predict; by default the training rows. Give all the candidate columns in their original
#'   order, or named columns that include the selected ones. If the fit has a background (an effect of unselected
#'   candidates) and `newdata` lacks its columns, the prediction leaves the background out, with a message. The rows of
#'   a lazy table are predicted in the order in which its engine returns them; [augment()][tidy.vgpr_fit] keeps each
#'   prediction beside its row.
#' @param X_pred The design of the linear mean at `newdata`, if `X` was given as a matrix.
#' @param m The number of nearest training rows to condition on, at most 2,000. `NULL` leaves the choice to the fit.
#' @param se.fit Whether to return standard errors of the mean.
#' @param interval `"confidence"` gives an interval for the mean, and `"prediction"` an interval for a new measurement,
#'   count, amount or time.
#' @param level The coverage of the intervals.
#' @param locs_pred Another name for `newdata`.
#' @param type What to predict.
#' \describe{
#'   \item{`"response"`}{The mean response. For two classes it is the probability of the second class. For more classes,
#'     or ordered ones, it is a matrix of probabilities with a column for each class. For a censored time it is the
#'     mean time, restricted to the last time in the data.}
#'   \item{`"link"`}{The linear predictor.}
#'   \item{`"class"`, `"prob"`}{The likeliest class, and a matrix of all classes' probabilities.}
#'   \item{`"cumulative"`}{For ordered classes, the probability of each class or a lower one.}
#'   \item{`"quantile"`}{A matrix of the quantiles at `p` of a new measurement, count or amount. For a censored time,
#'     these are the times by which the event has happened with the probabilities `p`.}
#'   \item{`"exceedance"`}{A matrix of the probabilities that a new measurement, count or amount lies above each
#'     `threshold`.}
#'   \item{`"survival"`}{A matrix of the probabilities of surviving beyond the `times`; see
#'     [censored times][vgpr_times].}
#'   \item{`"risk"`}{The hazard ratio against a row whose linear predictor is the mean of the training rows'.}
#'   \item{`"terms"`}{Each covariate's contribution to the linear predictor; see below.}
#' }
#' @param times,p,threshold The times for `type = "survival"`, the probabilities for `"quantile"`, and the values for
#'   `"exceedance"`. The default `times` are quantiles of the event times.
#' @param re.form For a fit with random effects (bar terms such as `(1 | school)`), the effects to condition on. `NULL`
#'   uses the estimated effects of the groups in the training data, `NA` predicts for new groups, and a formula of bar
#'   terms uses only the effects that it names.
#' @param allow.new.levels If `FALSE`, a group that is not in the training data is an error, as it is in lme4.
#' @param population Whether to average the mean response over the distribution of the random effects. A confidence
#'   interval is then for that population mean, whereas with `re.form = NA` it is for the mean of one new group.
#' @param random A data frame with the variables of the bar terms, if `newdata` lacks them.
#' @param weights The weights of the new rows, on which the distribution of a new response depends. They are looked up
#'   in `newdata`, and are 1 by default. Without `newdata`, the default is the training rows' own weights.
#' @param offset The whole offset of the new rows, looked up in `newdata`. It is needed only if the fit's offset was
#'   given as numbers. A term such as `offset(log(exposure))` is evaluated in `newdata` automatically.
#' @param new_levels What to do with a factor's level that is not in the training data. `"error"` stops, and `"allow"`
#'   averages the prediction over the levels that are in the training data.
#' @param na.action `na.pass` predicts rows with missing covariates, and gives them wider intervals. It is the default
#'   if the fit was made with `na.pass`; otherwise such rows get `NA`.
#' @param ... Must be empty.
#' @return As for [predict.lm()], the result is a vector with a value for each row of `newdata`. With `interval` it is a
#'   matrix with the columns `fit`, `lwr` and `upr`. With `se.fit` it is a list of `fit` (that vector or matrix),
#'   `se.fit`, `df` and `residual.scale`. Several classes or times add a dimension: the vector becomes a matrix, and the
#'   intervals become an array of rows, classes or times, and the three columns.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(depth ~ lat + long, quakes[6:405, ])
#' cbind(depth = quakes$depth[1:5], predict(fit, quakes[1:5, ], interval = "prediction"))
#' @export
predict.vgpr_fit <- function(object, newdata, X_pred = NULL, m = NULL, se.fit = FALSE,
                             interval = c("none", "confidence", "prediction"), level = 0.95, ...,
                             locs_pred = NULL, type = "response", weights = NULL, offset = NULL,
                             new_levels = c("error", "allow"), na.action = NULL, times = NULL, p = 0.5, re.form = NULL,
                             random = NULL, population = FALSE, threshold = NULL, allow.new.levels = TRUE) {
  check_no_dots(...)
  object <- usable_fit(object)
  check_flag(se.fit, "se.fit")
  check_between(level, "level", 0, 1)
  interval <- check_choice(interval, "interval", c("none", "confidence", "prediction"))
  type <- check_prediction_type(object, type, interval, se.fit, !is.null(times) || !missing(p))
  check_threshold(threshold, type)
  newdata <- either_newdata(newdata, locs_pred)
  if (is_lazy(newdata)) return(predict_lazily(object, newdata, match.call(), parent.frame()))
  if (is_of_new_group(object, population, re.form, se.fit, interval, type)) {
    re.form <- NA
    population <- FALSE
  }
  rows <- rows_to_predict(object, newdata, environment(), parent.frame(), population)
  check_new_groups(rows$bars, object$bars, allow.new.levels)

  hides_progress <- nrow(rows$table) < 1e5 || !interactive()
  watched <- watched_engine(object$threads, hides_progress, environment(), nrow(rows$table))
  needs_variances <- se.fit || interval != "none" || is_of_new_response(object, type)
  found <- forecast(object, rows, m, watched, if (needs_variances) "all" else "means")
  if (is_of_new_response(object, type)) return(predict_distribution(object, rows, found, p, threshold))
  if (type == "terms") return(predict_terms(object, rows, found))

  if (type == "response") warn_of_periods(object)
  quantity <- predicted_quantity(object, type, times, p)
  moments <- estimates(object, found, quantity)
  if (type %in% c("survival", "quantile")) {
    # The baseline hazard's error depends on the time, and a quantile's time is known only once it is estimated.
    answer_times <- checked_times(object, rows, found, quantity, moments$mean)
    if (needs_variances) {
      found <- with_baseline_doubt(object, rows, found, answer_times)
      moments <- estimates(object, found, quantity)
    }
  }

  shaped <- function(values) shape_rows(values, object, rows, stays_matrix = length(quantity$columns) > 0)
  if (type == "class") return(likeliest_class(object, shaped(moments$mean)))
  bounds <- switch(interval,
    confidence = confidence_bounds(object, found, moments$mean, level, quantity),
    prediction = prediction_bounds(object, found, level, rows$weights)
  )
  parts <- c(list(fit = moments$mean, se = sqrt(moments$variance)), bounds)
  if (type == "prob" && ncol(moments$mean) == 1) parts <- with_first_class(parts)
  parts <- lapply(parts, shaped)
  fit <- if (interval == "none") parts$fit else side_by_side(parts[c("fit", "lwr", "upr")])
  if (!se.fit) return(fit)
  list(fit = fit, se.fit = parts$se, df = Inf, residual.scale = interval_stretch(object) * sigma(object))
}

# Returns the time to which each predicted survival probability or quantile refers, in a matrix shaped like the
# estimates `means`. Warns if a time lies beyond the follow-up of its row's stratum.
checked_times <- function(fit, rows, found, quantity, means) {
  at <- times_of(quantity, found, means)
  what <- if (quantity$type == "survival") "One of the `times`" else "A quantile"
  warn_beyond_follow_up(at, follow_ups(fit)[rows$strata %||% 1], fit$family$tolerance, what)
  at
}

# Whether a prediction with `population = TRUE` must be made as one for a new group (`re.form = NA`). A new response
# from the population belongs to a new group, so this holds for its intervals, quantiles and exceedances. It does not
# hold with `se.fit`, which asks for the standard error of the population's mean.
is_of_new_group <- function(fit, population, re.form, se.fit, interval, type) {
  check_population(population, re.form)
  population && has_bars(fit) && !se.fit && (interval == "prediction" || is_of_new_response(fit, type))
}

check_population <- function(population, re.form) {
  if (check_flag(population, "population") && !is.null(re.form)) {
    abort("`population = TRUE` averages over all groups, and so takes no `re.form`. Give one of the two.")
  }
}

# Whether this `type` of prediction describes the distribution of a new measurement, count or amount. That distribution
# includes the posterior uncertainty already, so its quantiles have no standard error. A censored time's quantile, by
# contrast, is an estimate with a standard error of its own.
is_of_new_response <- function(fit, type) {
  type %in% c("quantile", "exceedance") && "exceedance" %in% family_rules(fit)$types
}

# Returns predict()'s matrix for the distribution of a new response, given the forecast `found` of the `rows`: the
# probabilities of exceeding each `threshold` or, if that is NULL, the quantiles at `p`.
predict_distribution <- function(fit, rows, found, p, threshold) {
  found <- with_weights(found, rows$weights)
  values <- if (is.null(threshold)) {
    quantiles(fit, found, check_shares(p))
  } else {
    row_thresholds <- matrix(rep(threshold, each = nrow(found$mean)), ncol = length(threshold))
    exceedances(fit, found, row_thresholds)
  }
  colnames(values) <- threshold %||% p
  shape_rows(values, fit, rows, stays_matrix = TRUE)
}

check_threshold <- function(threshold, type) {
  if (is.null(threshold) == (type == "exceedance")) {
    abort("`threshold` and `type = \"exceedance\"` go only with each other. Give both, or neither.")
  }
  if (!is.null(threshold) && !(is.numeric(threshold) && length(threshold) && all(is.finite(threshold)))) {
    abort("`threshold` must be finite numbers, not ", described(threshold), ".")
  }
}

# Binds a named list of vectors into a matrix, or of matrices into an array whose last dimension has those names.
side_by_side <- function(parts) {
  if (is.matrix(parts[[1]])) simplify2array(parts, except = NULL) else do.call(cbind, parts)
}

# The core gives the probability of only the second of two classes. This function puts a column for the first class in
# front of each of the `parts`, which are `fit`, `se` and perhaps `lwr` and `upr`.
with_first_class <- function(parts) {
  first <- list(fit = 1 - parts$fit, se = parts$se, lwr = 1 - parts$upr, upr = 1 - parts$lwr)
  Map(cbind, first[names(parts)], parts)
}

# Returns the full name of `type`, after checking that the fit's family offers it and that it suits `interval` and
# `se.fit`. `names_times` says whether the caller gave `times` or `p`.
check_prediction_type <- function(fit, type, interval, se.fit, names_times) {
  # An abbreviation is matched against these three types first, so that "r" means "response" in spite of "risk".
  basic <- c("response", "link", "class")
  if (identical(type, basic) || isTRUE(pmatch(type, basic) > 0)) type <- check_choice(type, "type", basic)
  rules <- family_rules(fit)
  offered <- c("response", "link", rules$types, "terms")
  known <- c(basic, "prob", "cumulative", "survival", "quantile", "exceedance", "risk", "terms")
  type <- check_choice(type, "type", known)
  if (!type %in% offered) {
    abort("`type = \"", type, "\"` is not for a ", family_name(fit), " fit. Use one of ", listed(offered, "\"", 9), ".")
  }
  if (names_times && !type %in% c("survival", "quantile")) {
    abort("`times` and `p` are for `type = \"survival\"` and \"quantile\". Name that type, or leave them out.")
  }
  if ((type %in% c("class", "terms") || is_of_new_response(fit, type)) && (se.fit || interval != "none")) {
    abort("`type = \"", type, "\"` has no standard error or `interval`. Use `type = \"response\"` for those.")
  }
  is_response <- type == "response" || is_gaussian(fit)
  if (interval == "prediction" && !(is_response && rules$has_prediction_intervals(fit))) {
    abort(
      "`interval = \"prediction\"` is for numbers, counts, amounts and times on their own scale. Use \"confidence\"."
    )
  }
  type
}

# Returns the `quantity` (see predict-queries.R) that these arguments of predict() ask for.
predicted_quantity <- function(fit, type, times, p) {
  switch(type,
    link = ,
    cumulative = list(type = type),
    survival = survival_quantity(fit, check_times(times, fit)),
    quantile = list(type = type, p = check_shares(p), columns = p),
    risk = list(type = type, centre = risk_reference_link(fit)),
    mean_response
  )
}

# The linear predictor at which the relative risk is 1: the mean over at most 2,000 evenly spaced training rows.
risk_reference_link <- function(fit) {
  sampled <- some_rows(chosen_rows(fit), spaced_rows(length(fit$y), 2000))
  mean(quick_means(fit, sampled))
}

# Gives `values`, which has a row for each of the `rows` that could be predicted, the shape of predict()'s result. Rows
# that could not be predicted get NA. One column becomes a vector and several are named by the classes, unless
# `stays_matrix` is TRUE, which leaves the columns as they are.
shape_rows <- function(values, fit, rows, stays_matrix = FALSE) {
  if (!stays_matrix) values <- if (NCOL(values) == 1) as.vector(values) else `colnames<-`(values, fit$family$levels)
  padded(spread_rows(values, rows), if (isTRUE(rows$is_training)) fit)
}

# Returns a factor of each row's likeliest class. `chances` is a matrix with a column for each class, or a vector of the
# probabilities of the second of two.
likeliest_class <- function(fit, chances) {
  codes <- if (is.matrix(chances)) max.col(chances, "first") else 1 + (chances > 0.5)
  setNames(as_classes(fit, codes), rownames(as.matrix(chances)))
}
