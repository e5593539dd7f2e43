#' Predict from a fit
#'
#' A prediction conditions on the `m` nearest training rows; with few rows, on all of them. Where the
#' fit found that no affordable `m` is enough, the mean comes from a dense solve, unless `m` is given.
#'
#' @section Uncertainty:
#' Standard errors include the uncertainty of the linear mean but not that of the covariance
#' parameters or of the selection. Probabilities and mean counts are averages over the uncertain
#' process, so they are less extreme than the inverse link of `type = "link"`.
#'
#' A Gaussian fit checks its intervals against its errors on left-out rows. Where they cover too much
#' or too little they are rescaled, and where the errors are plainly skewed a prediction interval is
#' asymmetric. Neither is done under the paper's preset, with `fixed_parms`, or for an exact fit
#' (`m >= n - 1`).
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
#'   the training rows. A lazy table is read in chunks, in its engine's order.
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
#'   \item{`"survival"`, `"quantile"`}{A matrix of the probabilities of outliving the `times`, or of the times by which
#'     the shares `p` of such rows have had their event.}
#'   \item{`"risk"`}{The hazard relative to that at the training rows' mean linear predictor.}
#'   \item{`"terms"`}{Each covariate's contribution; see below.}
#' }
#' @param times,p For a censored time. The default `times` are quantiles of the events' times.
#' @param re.form For a fit with bar terms: `NULL` uses the effects of the groups that it saw, `NA` predicts for new
#'   groups, and a formula of bar terms uses only those.
#' @param random A data frame with the variables of the bar terms, if `newdata` lacks them.
#' @param weights The weights of the new rows, for prediction intervals; 1 by default. Looked up in `newdata`.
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
                             random = NULL) {
  check_no_dots(...)
  object <- usable_fit(object)
  check_flag(se.fit, "se.fit")
  check_between(level, "level", 0, 1)
  interval <- check_choice(interval, "interval", c("none", "confidence", "prediction"))
  type <- check_prediction_type(object, type, interval, se.fit, !is.null(times) || !missing(p))
  newdata <- either_newdata(newdata, locs_pred)
  if (is_lazy(newdata)) return(predict_lazily(object, newdata, match.call(), parent.frame()))
  rows <- rows_to_predict(object, newdata, environment(), parent.frame())
  watched <- watched_engine(object$threads, nrow(rows$table) < 1e5 || !interactive(), environment(), nrow(rows$table))
  found <- forecast(object, rows, m, watched, se.fit || interval != "none")
  if (type == "terms") return(predict_terms(object, rows, found))
  curve <- prediction_curve(object, type, times, p)
  moments <- if (type == "link") found else response_moments(object, found, curve)
  if (type == "quantile") moments$mean <- time_quantiles(object, found, p)
  if (type == "risk") moments$mean <- curve(drop(found$mean))
  shaped <- function(values) shape_rows(values, object, rows, type %in% c("survival", "quantile"))
  if (type == "class") return(likeliest_class(object, shaped(moments$mean)))
  parts <- list(fit = moments$mean, se = calibrated_sd(object, found, moments$variance))
  if (interval != "none") {
    parts <- c(parts, interval_bounds(object, found, interval, level, type, rows$weights, curve, moments$mean))
  }
  if (type == "prob" && ncol(moments$mean) == 1) parts <- with_first_class(parts)
  parts <- lapply(parts, shaped)
  fit <- if (interval == "none") parts$fit else side_by_side(parts[c("fit", "lwr", "upr")])
  if (!se.fit) return(fit)
  list(fit = fit, se.fit = parts$se, df = Inf, residual.scale = interval_stretch(object) * sigma(object))
}

side_by_side <- function(parts) {
  if (is.matrix(parts[[1]])) simplify2array(parts, except = NULL) else do.call(cbind, parts)
}

with_first_class <- function(parts) {
  first <- list(fit = 1 - parts$fit, se = parts$se, lwr = 1 - parts$upr, upr = 1 - parts$lwr)
  Map(cbind, first[names(parts)], parts)
}

# The first three come first, so that their abbreviations keep their meaning.
check_prediction_type <- function(fit, type, interval, se.fit, has_times) {
  first <- c("response", "link", "class")
  if (identical(type, first) || isTRUE(pmatch(type, first) > 0)) type <- check_choice(type, "type", first)
  offered <- c(
    response = TRUE, link = TRUE, class = has_classes(fit), prob = has_classes(fit), cumulative = is_ordinal(fit),
    survival = has_times(fit), quantile = has_times(fit), risk = has_times(fit), terms = TRUE
  )
  type <- check_choice(type, "type", names(offered))
  if (!offered[[type]]) {
    abort(
      "`type = \"", type, "\"` is not for a ", fit$family$family, " fit. Use one of ",
      listed(names(which(offered)), "\"", 9), "."
    )
  }
  if (has_times && !type %in% c("survival", "quantile")) {
    abort("`times` and `p` are for `type = \"survival\"` and \"quantile\". Name that type, or leave them out.")
  }
  if (type %in% c("class", "terms") && (se.fit || interval != "none")) {
    abort("`type = \"", type, "\"` has no standard error or `interval`. Use `type = \"response\"` for those.")
  }
  has_trials <- fit$family$family == "binomial" && !is.null(fit$weights)
  if (interval == "prediction" && !is_gaussian(fit) && (type != "response" || (has_classes(fit) && !has_trials))) {
    abort(
      "`interval = \"prediction\"` is for numbers, counts, amounts and times on their own scale. Use \"confidence\"."
    )
  }
  type
}

# See family-baseline.R.
prediction_curve <- function(fit, type, times, p) {
  if (!has_baseline(fit) || type == "link") return(NULL)
  switch(type,
    cumulative = cumulative_curve(fit),
    survival = survival_curve(fit, check_times(times, fit)),
    quantile = quantile_curve(fit, check_shares(p)),
    risk = {
      usual <- mean(quick_means(fit, some_rows(chosen_rows(fit), probed(length(fit$y), 2000))))
      function(link) matrix(exp(link - usual))
    },
    response_curve(fit)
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

as_classes <- function(fit, codes) factor(fit$family$levels[codes], fit$family$levels, ordered = is_ordinal(fit))

# The bounds `lwr` and `upr`, each shaped like the `centre`.
interval_bounds <- function(fit, found, interval, level, type = "response", weights = NULL,
                            curve = prediction_curve(fit, type),
                            centre = (if (type == "link") found else response_moments(fit, found, curve))$mean) {
  is_new <- interval == "prediction"
  if (is_new && has_times(fit)) {
    return(lapply(c(lwr = 1 - level, upr = 1 + level) / 2, time_quantiles, fit = fit, found = found))
  }
  if (!is.null(curve)) return(curve_bounds(curve, found, level, centre))
  if (is_new && !is_gaussian(fit)) {
    return(lapply(c(lwr = 1 - level, upr = 1 + level) / 2, response_quantile, fit, found, weights %||% 1))
  }
  variance <- found$variance + if (is_new) found$noise else 0
  bound <- function(sign, end) {
    stretch <- interval_stretch(fit, level, if (is_new) end else "stretch")
    reach <- qnorm((1 + level) / 2) * calibrated_sd(fit, found, variance, stretch)
    if (is_gaussian(fit)) deviate(fit, found, sign * reach, variance) else found$mean + sign * reach
  }
  bounds <- list(lwr = bound(-1, "lower"), upr = bound(1, "upper"))
  if (!is_gaussian(fit) && type != "link") {
    bounds <- if (latent_count(fit) > 1) class_bounds(fit, found, level) else lapply(bounds, stats_family(fit)$linkinv)
  }
  if (!is.null(found$open) && !is_gaussian(fit)) {
    # A mixture reaches no farther than its parts.
    parts <- interval_bounds(fit, found$donors, interval, level, type)
    outermost <- function(end, pick) Reduce(pick, split.data.frame(parts[[end]], gl(donor_count, length(found$open))))
    bounds$lwr[found$open, ] <- pmax(bounds$lwr[found$open, ], outermost("lwr", pmin))
    bounds$upr[found$open, ] <- pmin(bounds$upr[found$open, ], outermost("upr", pmax))
  }
  # The mean of a skewed distribution can lie beyond its quantiles.
  list(lwr = pmin(bounds$lwr, centre), upr = pmax(bounds$upr, centre))
}

class_bounds <- function(fit, found, level) {
  shares <- c(lwr = 1 - level, upr = 1 + level) / 2
  setNames(unwrap(rs_class_quantiles(found$mean, found$variance, shares, fit_engine(fit))), names(shares))
}

# The distribution function of new responses, averaged over the process.
predictive_cdf <- function(fit, found, weights) {
  nodes <- seq(-4, 4, length.out = 33)
  sds <- sqrt(drop(found$variance) + found$noise)
  own <- distribution(fit, stats_family(fit)$linkinv(pmin(drop(found$mean) + outer(sds, nodes), 700)), weights)
  shares <- dnorm(nodes) / sum(dnorm(nodes))
  of_donors <- function(values) rep(rep_len(values, length(sds))[found$open], donor_count)
  donors <- if (!is.null(found$open)) predictive_cdf(fit, found$donors, of_donors(weights))
  at <- function(y) {
    reached <- drop(matrix(own$cdf(y), ncol = length(nodes)) %*% shares)
    if (is.null(donors)) reached else replace(reached, found$open, over_donors(donors$at(of_donors(y))))
  }
  list(at = at, step = own$step)
}

# The least response at which that function reaches `share`, by bisection on a logarithmic scale.
response_quantile <- function(share, fit, found, weights) {
  if (nrow(found$mean) == 0) return(found$mean)
  cdf <- predictive_cdf(fit, found, weights)
  is_discrete <- all(cdf$step > 0)
  value <- function(at) if (is_discrete) floor(exp(at)) * cdf$step else exp(at)
  reach <- 5 * sqrt(drop(found$variance) + found$noise) + 10
  low <- if (is_discrete) -1 + 0 * reach else drop(found$mean) - 4 * reach
  high <- if (has_classes(fit)) {
    -log(cdf$step) + 0.5 * cdf$step + 0 * reach
  } else {
    pmin(pmax(drop(found$mean), if (is_discrete) 0 else -Inf) + reach, 600)
  }
  for (halving in 1:26) {
    is_narrow <- is_discrete && all(value(high) - value(low) <= cdf$step * 1.5)
    if (is_narrow && all(cdf$at(value(low)) < share | value(high) == 0)) break
    middle <- (low + high) / 2
    is_reached <- cdf$at(value(middle)) >= share
    high[is_reached] <- middle[is_reached]
    low[!is_reached] <- middle[!is_reached]
  }
  as.matrix(value(high))
}
