#' What each covariate does to the prediction
#'
#' `vgpr_effects()` gives the curves that `plot()` draws.
#'
#' Effects are on the scale of the response, and come from the model of the chosen columns, without a
#' background. That of a censored time is the mean time up to the last one in the data. Random effects are averaged
#' over. Each row keeps its own linear mean `X` and offset. A number is followed over its central 98%.
#' With many rows or covariates the averages are over an even sample of the rows. Bands are pointwise, are for
#' the average itself, and take the selection and the covariance parameters as given.
#'
#' @param fit A [vgpr_fit()].
#' @param terms Names or column numbers of chosen covariates; `NULL` is all of them, the most important first.
#' @param type
#' \describe{
#'   \item{`"partial"`}{Partial dependence: the mean prediction if every training row had this value.}
#'   \item{`"ale"`}{Accumulated local effects, centred at zero: the changes in the prediction from one value to
#'     the next, among the rows that lie there, added up. It stays near the data where covariates are correlated.}
#'   \item{`"slice"`}{The prediction with the others at their median or commonest level, where there may be no data.}
#' }
#' @param level The coverage of the bands.
#' @return A data frame of `term`, its numeric `value` or, for categories, its `level`, and `fit`, `lwr` and
#'   `upr`. With several classes it has a `class` too.
#' @seealso [vgpr_slopes()], [autoplot.vgpr_fit()]
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(log(Ozone) ~ ., na.omit(airquality))
#' head(vgpr_effects(fit, "Temp"))
#' @export
vgpr_effects <- function(fit, terms = NULL, type = c("partial", "ale", "slice"), level = 0.95) {
  fit <- usable_fit(fit)
  type <- check_choice(type, "type", c("partial", "ale", "slice"))
  check_between(level, "level", 0, 1)
  places <- term_places(fit, terms)
  rows <- chosen_rows(fit)
  budget <- affordable_predictions(fit) / max(length(places), 1)
  curve_of <- switch(type, partial = partial_curve, ale = accumulated_curve, slice = slice_curve)
  curves <- lapply(places, function(j) {
    coding <- fit$description$codings[[j]]
    grid <- effect_grid(rows$table[, j], coding, if (type == "slice") 60 else 25)
    curve <- curve_of(fit, rows, j, grid, level, budget)
    is_category <- has_categories(coding)
    data.frame(
      term = covariate_labels(fit)[[j]], value = if (is_category) NA_real_ else grid,
      level = if (is_category) paste(decode(grid, coding)) else NA_character_, lapply(curve, as.vector)
    )
  })
  none <- data.frame(term = "", value = 0, level = "", fit = 0, lwr = 0, upr = 0)[0, ]
  effects <- do.call(rbind, c(list(none), curves))
  if (response_count(fit) > 1) {
    classes <- lapply(curves, function(curve) rep(fit$family$levels, each = nrow(curve) / response_count(fit)))
    effects$class <- factor(unlist(classes), fit$family$levels)
  }
  effects
}

has_categories <- function(coding) !is.null(coding$levels) || isTRUE(coding$is_logical)

# The places of `terms` among the chosen covariates.
term_places <- function(fit, terms) {
  if (is.null(terms)) return(order(-importance(fit)))
  places <- if (is.numeric(terms)) match(terms, fit$selected) else match(terms, covariate_labels(fit))
  if (length(places) == 0 || anyNA(places)) {
    abort(
      "`terms` must name chosen covariates",
      if (anyNA(places)) paste0(", which ", listed(terms[is.na(places)]), " is not"),
      ". Use some of ", listed(covariate_labels(fit), most = 10), "."
    )
  }
  unique(places)
}

# The training rows, for the population's model of the chosen columns alone.
chosen_rows <- function(fit) replace(training_rows(fit), c("others", "bars"), list(NULL))

# About as many quick predictions as half a second allows.
affordable_predictions <- function(fit) {
  points <- if (fit$m_pred > 500 || !is.null(fit$global)) min(length(fit$y), 6500) else min(2 * fit$m_pred^2, 2500)
  2e8 / max(points, 200) / (1 + length(fit$selected) / 6) / latent_count(fit) / if (is_gaussian(fit)) 1 else 2
}

effect_grid <- function(values, coding, count) {
  distinct <- sort(unique(values))
  if (has_categories(coding) || length(distinct) <= 12) return(distinct)
  ends <- quantile(values, c(0.01, 0.99), names = FALSE, na.rm = TRUE)
  if (ends[1] == ends[2]) ends <- range(distinct)
  # Half by value and half by rank, so that neither a long tail nor the bulk is drawn coarsely.
  inside <- distinct[distinct > ends[1] & distinct < ends[2]]
  knots <- c(ends[1], inside[probed(length(inside), 200)], ends[2])
  ranks <- ecdf(values)(knots)
  along <- (knots - ends[1]) / diff(ends) + (ranks - ranks[1])
  unique(approx(along, knots, seq(0, max(along), length.out = count))$y)
}

# These rows, with covariate `j` at `values`.
with_values <- function(rows, at, j, values) {
  moved <- some_rows(rows, at)
  moved$table[, j] <- values
  moved
}

# Mean responses, a column for each class. Beyond a few hundred training rows, the variances that
# a link or a warp needs come from some of the `rows`, and stand for those near them in the list.
quick_responses <- function(fit, rows) {
  means <- quick_means(fit, rows)
  if (is_gaussian(fit) && !is_warped(fit)) return(means)
  count <- nrow(means)
  some <- probed(count, max(50, 2e9 / latent_count(fit) / min(length(fit$y), 2500)^2 / length(fit$selected)))
  found <- forecast(fit, some_rows(rows, some))
  spread <- function(values) values[findInterval(seq_len(count), some), , drop = FALSE]
  if (is_gaussian(fit)) return(means + spread(found$mean - means[some, ]))
  response_moments(fit, list(mean = means, variance = spread(found$variance + found$noise)))$mean
}

is_warped <- function(fit) any(vapply(fit$refined$stack$members, function(member) member$process$warp$power != 1, NA))

partial_curve <- function(fit, rows, j, grid, level, budget) {
  n <- if (ncol(rows$table) == 1 && ncol(rows$X) <= 1 && is.null(rows$offset)) 1 else length(fit$y)
  averaged <- function(at) {
    weights <- rows$weights[at] %||% rep(1, length(at))
    list(
      rows = with_values(rows, rep(at, length(grid)), j, rep(grid, each = length(at))),
      group = rep(seq_along(grid), each = length(at)), weights = rep(weights / sum(weights), length(grid))
    )
  }
  at <- probed(n, min(max(budget / length(grid), 20), 2000))
  all <- averaged(at)
  curve <- rowsum(all$weights * quick_responses(fit, all$rows), all$group)
  if (length(at) < n && is_gaussian(fit) && length(grid) > 1) {
    # The sample's level is off by chance; what the other covariates add on average is known from all rows.
    own <- approx(grid, curve, rows$table[, j], rule = 2)$y
    rest <- function(values, at) weighted.mean(values - own[at], rows$weights[at] %||% rep(1, length(at)), na.rm = TRUE)
    usual <- replace(fit$y, fit$outliers$row, fit$outliers$value)
    curve <- curve + rest(usual, seq_len(n)) - rest(drop(quick_responses(fit, some_rows(rows, at))), at)
  }
  covariances <- sum_covariances(fit, averaged(probed(n, band_rows(fit, budget) / length(grid))))
  response_band(fit, curve, sqrt(pmax(vapply(covariances, diag, numeric(length(grid))), 0)), level)
}

band_rows <- function(fit, budget) min(max(budget / 6, 400), 4000) / sqrt(latent_count(fit))

accumulated_curve <- function(fit, rows, j, grid, level, budget) {
  if (length(grid) == 1) return(list(fit = numeric(response_count(fit)), lwr = 0, upr = 0))
  values <- rows$table[, j]
  step <- pmin(pmax(findInterval(values, grid, left.open = TRUE), 1), length(grid) - 1)
  changes <- function(most) {
    # Every step gets rows of its own, or those nearest to it.
    members <- lapply(seq_along(grid[-1]), function(k) {
      own <- which(step == k)
      if (length(own)) own[probed(length(own), max(most / length(grid), 3))] else which.min(abs(values - grid[k]))
    })
    group <- rep(seq_along(members), lengths(members))
    list(
      rows = with_values(rows, rep(unlist(members), 2), j, grid[c(group + 1, group)]), group = rep(group, 2),
      weights = c(1, -1)[rep(1:2, each = length(group))] / lengths(members)[group]
    )
  }
  accumulate <- outer(seq_along(grid), seq_along(grid[-1]), ">")
  shares <- tabulate(step, length(grid) - 1) / sum(!is.na(step))
  if (has_categories(fit$description$codings[[j]])) {
    shares <- tabulate(match(values, grid), length(grid)) / sum(!is.na(values))
  } else {
    shares <- (c(shares, 0) + c(0, shares)) / 2
  }
  centred <- sweep(accumulate, 2, colSums(shares * accumulate))
  all <- changes(budget / 2)
  curve <- centred %*% rowsum(all$weights * quick_responses(fit, all$rows), all$group)
  variances <- lapply(
    sum_covariances(fit, changes(band_rows(fit, budget) / 2)), function(own) rowSums(centred %*% own * centred)
  )
  reach <- normal_reach(fit, level) * sqrt(pmax(do.call(cbind, variances), 0))
  list(fit = curve, lwr = curve - reach, upr = curve + reach)
}

slice_curve <- function(fit, rows, j, grid, level, budget) {
  typical <- function(k) {
    values <- rows$table[, k]
    if (is_factor_coding(fit$description$codings[[k]])) {
      which.max(tabulate(values))
    } else {
      quantile(values, 0.5, TRUE, type = 1)
    }
  }
  repeated <- function(row) matrix(row, length(grid), length(row), byrow = TRUE)
  slice <- list(table = repeated(vapply(seq_len(ncol(rows$table)), typical, 1)), X = repeated(colMeans(rows$X)))
  slice$table[, j] <- grid
  slice$offset <- rep(mean(rows$offset %||% 0), length(grid))
  found <- forecast(fit, slice)
  c(list(fit = response_moments(fit, found)$mean), interval_bounds(fit, found, "confidence", level))
}

# For each column of the response, the covariance of the sums of `weights` times the mean response at `rows`
# within each `group`, by the delta method.
sum_covariances <- function(fit, sums) {
  inputs <- core_inputs(fit, with_donors(fit, sums$rows))
  of_link <- function(k, slopes) {
    reply <- rs_sum_covariance(
      forecaster(fit), k, inputs, as.integer(sums$group), sums$weights * slopes, fit_engine(fit)
    )
    matrix(unwrap(reply), max(sums$group)) * core_units(fit)$scale^2
  }
  if (is_gaussian(fit)) return(list(of_link(1L, 1)))
  link <- quick_means(fit, sums$rows)
  if (has_baseline(fit)) {
    curve <- response_curve(fit)
    return(lapply(asplit((curve(drop(link) + 1e-3) - curve(drop(link) - 1e-3)) / 2e-3, 2), of_link, k = 1L))
  }
  if (ncol(link) == 1) return(list(of_link(1L, stats_family(fit)$mu.eta(drop(link)))))
  chances <- response_moments(fit, list(mean = link, variance = 0 * link))$mean
  lapply(seq_len(ncol(link)), function(class) {
    # A class competes mostly with a few others.
    rivals <- utils::head(order(-colSums(chances[, class] * chances) - 1e9 * (seq_len(ncol(link)) == class)), 3)
    Reduce(`+`, lapply(rivals, function(k) of_link(k, chances[, class] * ((k == class) - chances[, k]))))
  })
}

normal_reach <- function(fit, level) qnorm((1 + level) / 2) * interval_stretch(fit, level)

# Symmetric on the scale of the link, so that it stays within what a mean can be.
response_band <- function(fit, curve, errors, level) {
  family <- if (response_count(fit) > 1) binomial() else if (has_times(fit)) gaussian() else stats_family(fit)
  centre <- family$linkfun(as.vector(if (has_classes(fit)) pmin(pmax(curve, 1e-12), 1 - 1e-12) else curve))
  reach <- normal_reach(fit, level) * as.vector(errors) / family$mu.eta(centre)
  list(fit = curve, lwr = family$linkinv(centre - reach), upr = family$linkinv(centre + reach))
}
