#' Predict from a fit
#'
#' A prediction conditions on all the training rows, or on the `m` nearest where `m` is given or the fit found that
#' those serve better.
#'
#' @section Uncertainty:
#' Standard errors include the uncertainty of the linear mean but not that of the covariance
#' parameters or of the selection. Probabilities and mean counts are averages over the uncertain
#' process, so they are less extreme than the inverse link of `type = "link"`.
#'
#' A new response has one distribution, which gives its prediction intervals, quantiles, chances of exceeding a value,
#' draws and quantile residuals. A Gaussian fit learns that distribution's shape from its errors on left-out rows, at
#' each level of the prediction. It keeps any heap at the least or the greatest response, and goes no farther; nor does
#' the mean. Without a heap, a response that is never negative stays so, unless the fit has an `X` or an offset.
#' Confidence intervals are rescaled where the left-out errors are too large or too small. None of this is done under
#' the paper's preset, with `fixed_parms`, or for an exact fit (`m >= n - 1`).
#'
#' @section Why this prediction?:
#' `type = "terms"` gives Shapley values against the training rows, on the scale of the link: a matrix with a column for
#' each chosen covariate, each column of `X`, and any offset, grouping and background. A row and the attribute
#' `constant`, the average prediction, add up to the prediction. The linear parts are exact. The others average over as
#' many training rows as about a second allows, so they are closest for few rows at a time. `plot(fit, type = "terms")`
#' draws them, and `shapviz::shapviz(terms, X, baseline = attr(terms, "constant"))` takes them, given a column of `X`
#' for each.
#'
#' @section Away from the data:
#' A default fit follows a covariate a tenth of its range beyond the training values and then stays
#' level, and does not let the mean stray far beyond the responses that it saw. The interval goes on
#' widening. A trend that should continue belongs in `X`.
#'
#' @param object A [vgpr_fit()].
#' @param newdata All the candidate columns in their original order or, by name, at least the chosen
#'   ones. With only those, a fit that has a background predicts without it, and says so. If omitted,
#'   the training rows. A lazy table is predicted in its engine's order; [augment()][tidy.vgpr_fit] keeps
#'   each prediction beside its row.
#' @param X_pred The design of the linear mean at `newdata`, if `X` was given as a matrix.
#' @param m The number of neighbours, at most 2,000; `NULL` is the fit's choice.
#' @param se.fit Whether to return standard errors of the mean.
#' @param interval `"confidence"` is for the mean, `"prediction"` for a new number, count, amount or time.
#' @param level The intervals' coverage.
#' @param locs_pred Another name for `newdata`.
#' @param type
#' \describe{
#'   \item{`"response"`}{The mean: for two classes the probability of the second, and for more or ordered ones a matrix
#'     with a column for each. For a censored time, the mean time up to the last one in the data.}
#'   \item{`"link"`}{The linear predictor.}
#'   \item{`"class"`, `"prob"`}{The likeliest class, and a matrix of all classes' probabilities.}
#'   \item{`"cumulative"`}{For ordered classes, the probability of each or a lower one.}
#'   \item{`"quantile"`}{A matrix of a new number's, count's or amount's quantiles at `p`; or of the times by which
#'     the shares `p` of such rows have had their event.}
#'   \item{`"exceedance"`}{A matrix of the chances that a new number, count or amount lies above each `threshold`.}
#'   \item{`"survival"`}{A matrix of the probabilities of outliving the `times`; see [censored times][vgpr_times].}
#'   \item{`"risk"`}{The hazard relative to that at the training rows' mean linear predictor.}
#'   \item{`"terms"`}{Each covariate's contribution; see below.}
#' }
#' @param times,p,threshold For those types. The default `times` are quantiles of the events' times.
#' @param re.form For a fit with bar terms: `NULL` uses the effects of the groups that it saw, `NA` predicts for new
#'   groups, and a formula of bar terms uses only those.
#' @param allow.new.levels `FALSE` makes a group that the fit never saw an error, as it is in lme4.
#' @param population Whether to give the mean response over all groups, with a confidence interval for that mean. With
#'   `re.form = NA` the interval is instead for the mean of one new group.
#' @param random A data frame with the variables of the bar terms, if `newdata` lacks them.
#' @param weights The weights of the new rows, for a new response's distribution; 1 by default.
#'   Looked up in `newdata`.
#' @param offset The whole offset of the new rows, looked up in `newdata`. It is needed only if the fit's was
#'   given as numbers; a term such as `offset(log(exposure))` follows `newdata` by itself.
#' @param new_levels `"allow"` predicts a level that the fit never saw as an average over those it did.
#' @param na.action `na.pass` predicts rows with missing covariates, with wider intervals. That is the
#'   default if the fit was made with it; otherwise such rows get `NA`.
#' @param ... Must be empty.
#' @return As [predict.lm()]: a vector; with `interval`, a matrix with columns `fit`, `lwr` and
#'   `upr`; with `se.fit`, a list of that `fit`, `se.fit`, `df` and `residual.scale`. There is a row
#'   for each of `newdata`. With several classes or times each of these gains a dimension for those: the
#'   vector is a matrix, and the intervals an array of rows, classes and the three columns.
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
  watched <- watched_engine(object$threads, nrow(rows$table) < 1e5 || !interactive(), environment(), nrow(rows$table))
  needs_variances <- se.fit || interval != "none" || is_of_new_response(object, type)
  found <- forecast(object, rows, m, watched, if (needs_variances) "all" else "means")
  if (is_of_new_response(object, type)) return(predict_distribution(object, rows, found, p, threshold))
  if (type == "terms") return(predict_terms(object, rows, found))
  if (type == "response") warn_of_periods(object)
  quantity <- predicted_quantity(object, type, times, p)
  moments <- estimates(object, found, quantity)
  if (type %in% c("survival", "quantile")) {
    at <- checked_times(object, rows, found, quantity, moments$mean)
    if (needs_variances) {
      found <- with_baseline_doubt(object, rows, found, at)
      moments <- estimates(object, found, quantity)
    }
  }
  shaped <- function(values) shape_rows(values, object, rows, length(quantity$columns) > 0)
  if (type == "class") return(likeliest_class(object, shaped(moments$mean)))
  parts <- c(list(fit = moments$mean, se = sqrt(moments$variance)), switch(interval,
    confidence = confidence_bounds(object, found, moments$mean, level, quantity),
    prediction = prediction_bounds(object, found, level, rows$weights)
  ))
  if (type == "prob" && ncol(moments$mean) == 1) parts <- with_first_class(parts)
  parts <- lapply(parts, shaped)
  fit <- if (interval == "none") parts$fit else side_by_side(parts[c("fit", "lwr", "upr")])
  if (!se.fit) return(fit)
  list(fit = fit, se.fit = parts$se, df = Inf, residual.scale = interval_stretch(object) * sigma(object))
}

# The times that a survival curve or a quantile speaks of, with a warning if they lie beyond the follow-up.
checked_times <- function(fit, rows, found, quantity, means) {
  at <- times_of(quantity, found, means)
  what <- if (quantity$type == "survival") "One of the `times`" else "A quantile"
  warn_beyond_follow_up(at, follow_ups(fit)[rows$strata %||% 1], fit$family$tolerance, what)
  at
}

# A new response from the `population` belongs to a new group. A standard error is that of the population's mean.
is_of_new_group <- function(fit, population, re.form, se.fit, interval, type) {
  check_population(population, re.form)
  population && has_bars(fit) && !se.fit && (interval == "prediction" || is_of_new_response(fit, type))
}

check_population <- function(population, re.form) {
  if (check_flag(population, "population") && !is.null(re.form)) {
    abort("`population = TRUE` averages over all groups, and so takes no `re.form`. Give one of the two.")
  }
}

# A time's quantile is an estimate with an error of its own. That of a number holds the doubt already.
is_of_new_response <- function(fit, type) {
  type %in% c("quantile", "exceedance") && "exceedance" %in% family_rules(fit)$types
}

# The quantiles at `p`, or the chances of exceeding any `threshold`.
predict_distribution <- function(fit, rows, found, p, threshold) {
  found <- with_weights(found, rows$weights)
  values <- if (is.null(threshold)) {
    quantiles(fit, found, check_shares(p))
  } else {
    exceedances(fit, found, matrix(rep(threshold, each = nrow(found$mean)), ncol = length(threshold)))
  }
  shape_rows(`colnames<-`(values, threshold %||% p), fit, rows, stays_matrix = TRUE)
}

check_threshold <- function(threshold, type) {
  if (is.null(threshold) == (type == "exceedance")) {
    abort("`threshold` and `type = \"exceedance\"` go only with each other. Give both, or neither.")
  }
  if (!is.null(threshold) && !(is.numeric(threshold) && length(threshold) && all(is.finite(threshold)))) {
    abort("`threshold` must be finite numbers, not ", described(threshold), ".")
  }
}

side_by_side <- function(parts) {
  if (is.matrix(parts[[1]])) simplify2array(parts, except = NULL) else do.call(cbind, parts)
}

with_first_class <- function(parts) {
  first <- list(fit = 1 - parts$fit, se = parts$se, lwr = 1 - parts$upr, upr = 1 - parts$lwr)
  Map(cbind, first[names(parts)], parts)
}

# The first three come first, so that their abbreviations keep their meaning.
check_prediction_type <- function(fit, type, interval, se.fit, names_times) {
  first <- c("response", "link", "class")
  if (identical(type, first) || isTRUE(pmatch(type, first) > 0)) type <- check_choice(type, "type", first)
  rules <- family_rules(fit)
  offered <- c("response", "link", rules$types, "terms")
  known <- c(first, "prob", "cumulative", "survival", "quantile", "exceedance", "risk", "terms")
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

# See predict-queries.R. A risk is relative to that at the training rows' mean linear predictor.
predicted_quantity <- function(fit, type, times, p) {
  switch(type,
    link = ,
    cumulative = list(type = type),
    survival = survival_quantity(fit, check_times(times, fit)),
    quantile = list(type = type, p = check_shares(p), columns = p),
    risk = list(type = type, centre = mean(quick_means(fit, some_rows(chosen_rows(fit), probed(length(fit$y), 2000))))),
    mean_response
  )
}

# A matrix as predict() gives it: one column is a vector, unless it `stays_matrix`, and several are the classes.
shape_rows <- function(values, fit, rows, stays_matrix = FALSE) {
  if (!stays_matrix) values <- if (NCOL(values) == 1) as.vector(values) else `colnames<-`(values, fit$family$levels)
  padded(spread_rows(values, rows), if (isTRUE(rows$is_training)) fit)
}

likeliest_class <- function(fit, chances) {
  codes <- if (is.matrix(chances)) max.col(chances, "first") else 1 + (chances > 0.5)
  setNames(as_classes(fit, codes), rownames(as.matrix(chances)))
}
