# Censored times: the chance of outliving t is exp(-exp(baseline(t) + link)).
#
# A response is a `span`: a matrix of each row's `entry`, and of the `lower` and `upper` ends of its time. The family
# holds the baseline's `knots`, on the scale that on_time_scale() gives.

has_times <- function(object) object$family$family == "survival"

span_columns <- c("entry", "lower", "upper")

is_span <- function(y) is.matrix(y) && identical(colnames(y), span_columns)

# A `Surv` object as a span, in which an event has equal ends. Any other response is read as a column.
plain_response <- function(y, name) {
  if (!inherits(y, "Surv")) return(plain_column(y, name))
  type <- attr(y, "type")
  if (!type %in% c("right", "left", "interval", "counting")) {
    abort(
      "The response `", name, "` has several kinds of event, and competing risks are not supported. ",
      "Fit each cause by itself, with the others censored, as in Surv(time, status == \"relapse\")."
    )
  }
  y <- unclass(y)
  time <- y[, 1 + (type == "counting")]
  # As for intervals: censored on the right, an event, censored on the left, or between two times.
  status <- if (type == "left") 2 - y[, "status"] else y[, "status"]
  upper <- ifelse(status == 0, Inf, ifelse(status == 3, y[, 2], time))
  cbind(entry = if (type == "counting") y[, 1] else -Inf, lower = ifelse(status == 2, -Inf, time), upper = upper)
}

read_times <- function(y, family, name, rows) {
  span <- unname(y[rows, , drop = FALSE])
  is_bad <- is.na(rowSums(span > 0)) | span[, 2] == Inf | span[, 3] == -Inf | (span[, 2] == -Inf & span[, 3] == Inf)
  if (any(is_bad)) abort_not_finite(name, rows[is_bad][1])
  colnames(span) <- span_columns
  list(
    y = rowMeans(replace(span, is.infinite(span), NA)[, -1, drop = FALSE], na.rm = TRUE),
    span = with_short_events(span),
    family = if (is.null(family$knots)) with_knots(family, span, name) else family
  )
}

# An event happened after the last time seen before it.
with_short_events <- function(span, seen = span) {
  times <- c(-Inf, sort(unique(seen[is.finite(seen)])))
  is_event <- span[, "lower"] == span[, "upper"]
  span[is_event, "lower"] <- times[match(span[is_event, "upper"], times) - 1]
  span
}

with_knots <- function(family, span, name) {
  has_end <- is.finite(span[, "upper"])
  if (!any(has_end) || all(span[, "lower"] == -Inf)) {
    abort("The response `", name, "` has no events: every time is censored. Check how its status is coded.")
  }
  times <- span[, -1][is.finite(span[, -1])]
  if (all(times == times[1]) && all(has_end)) {
    abort("The response `", name, "` has one value only, so nothing is left to model. Check it.")
  }
  # Readings that can be negative keep their scale. An event at time zero came before all the others.
  family$is_log <- all(times >= 0) && any(times > 0)
  family$earliest <- if (family$is_log && any(span[, "upper"] == 0)) min(times[times > 0]) / 2 else 0
  family$horizon <- max(times)
  ends <- on_time_scale(family, span[has_end, -1])
  count <- min(max(round(1.5 * sum(has_end)^(1 / 3)), 3), 12)
  knots <- unique(quantile(ends[is.finite(ends)], seq(0, 1, length.out = count), names = FALSE, type = 1))
  family$knots <- if (length(knots) > 1) knots else knots + 0:1
  family
}

on_time_scale <- function(family, times) {
  if (family$is_log) times[] <- log(ifelse(times < 0, 0, pmax(times, family$earliest)))
  times
}

time_spans <- function(problem) {
  family <- problem$family
  span <- problem$span
  # Whoever enters at time zero was there from the start.
  if (family$is_log) span[span[, "entry"] <= 0, "entry"] <- -Inf
  places <- along_line(family$knots, seq_along(family$knots) - 1, on_time_scale(family, span))
  # The core ranks columns by `y`: the event, less about the hazard that the row was exposed to.
  has_end <- is.finite(span[, "upper"])
  exposure <- -log1p(-(rank(problem$y) - 0.5) / length(problem$y))
  list(spans = t(places), knots = length(family$knots), y = has_end - exposure * mean(has_end))
}

baseline_at <- function(fit, times) along_line(fit$family$knots, fit$baseline, on_time_scale(fit$family, times))

time_at <- function(fit, heights) {
  times <- along_line(fit$baseline, fit$family$knots, heights)
  if (fit$family$is_log) exp(times) else times
}

survival_curve <- function(fit, times) {
  heights <- setNames(baseline_at(fit, times), times)
  curve <- function(link) exp(-exp(link + outer(numeric(NROW(link)), heights, "+")))
  structure(curve, own_variances = function() baseline_variances(fit, times))
}

# That of the logarithm of Nelson and Aalen's hazard at these times, beyond the share that the intercept has.
baseline_variances <- function(fit, times) {
  order <- order(fit$y)
  weights <- (fit$weights %||% rep(1, length(order)))[order]
  at_risk <- rev(cumsum(rev(weights)))
  events <- weights * is.finite(fit$span[order, "upper"])
  reached <- pmax(findInterval(times, fit$y[order]), match(TRUE, events > 0))
  pmax(cumsum(events / at_risk^2)[reached] / cumsum(events / at_risk)[reached]^2 - 1 / sum(events), 0)
}

quantile_curve <- function(fit, p) function(link) time_at(fit, outer(-link, setNames(log(-log1p(-p)), p), "+"))

# The mean of the time or of the last one seen, whichever is less.
mean_time_curve <- function(fit) {
  links <- seq(-max(fit$baseline) - 12, -min(fit$baseline) + 12, length.out = 500)
  noise <- seq(-14, 3, 0.05)
  shares <- exp(noise - exp(noise))
  means <- drop(product(pmin(time_at(fit, outer(-links, noise, "+")), fit$family$horizon), shares / sum(shares)))
  smooth <- splinefun(links, means, "natural")
  function(link) matrix(smooth(pmin(pmax(link, links[1]), links[length(links)])))
}

# The quantiles `p` of new times, over the uncertain process. Only its spread changes their shape.
time_quantiles <- function(fit, found, p) {
  sds <- sqrt(drop(found$variance) + found$noise)
  grid <- seq(0, max(sds, 0.1), length.out = 24)
  of_share <- function(share) {
    low <- -40 - 10 * grid
    high <- 4 + 10 * grid
    for (halving in 1:30) {
      middle <- (low + high) / 2
      is_reached <- curve_moments(function(link) matrix(-expm1(-exp(link))), middle, grid^2)$mean >= share
      high[is_reached] <- middle[is_reached]
      low[!is_reached] <- middle[!is_reached]
    }
    time_at(fit, splinefun(grid, high)(sds) - drop(found$mean))
  }
  matrix(vapply(p, of_share, sds), length(sds), length(p), dimnames = list(NULL, p))
}

# Each row's chance of outliving the two ends of its span, given its entry.
span_chances <- function(fit, found, span) {
  hazards <- exp(baseline_at(fit, span))
  hazards[span[, "entry"] <= 0 & fit$family$is_log, "entry"] <- 0
  curve <- function(link) exp(-exp(pmin(link, 300)) * (hazards[, -1, drop = FALSE] - hazards[, 1]))
  curve_moments(curve, found$mean, found$variance + found$noise)$mean
}

# As for a Cox model, a residual is the event less the hazard that the row was exposed to.
time_residuals <- function(fit, found, span, type) {
  alive <- span_chances(fit, found, span)
  if (type == "quantile") {
    return(-qnorm(pmin(pmax(alive[, 2] + runif(nrow(span)) * (alive[, 1] - alive[, 2]), 1e-12), 1 - 1e-12)))
  }
  has_end <- is.finite(span[, "upper"])
  hazard <- pmax(-log(pmax(ifelse(has_end, rowMeans(alive), alive[, 1]), 1e-300)), 1e-12)
  martingale <- has_end - hazard
  switch(type,
    deviance = sign(martingale) * sqrt(pmax(-2 * (martingale + has_end * log(hazard)), 0)),
    pearson = ,
    standardized = martingale / sqrt(hazard),
    martingale
  )
}

# The arguments of predict() that only times have.
check_times <- function(times, fit) {
  if (is.null(times)) return(scored_times(fit))
  times <- plain_column(times, "times")
  if (!is.numeric(times) || length(times) == 0 || anyNA(times)) {
    abort("`times` must be numbers in the units of the response, without missing values, not ", described(times), ".")
  }
  as.double(times)
}

check_shares <- function(p) {
  if (!is.numeric(p) || length(p) == 0 || !isTRUE(all(p > 0 & p < 1))) {
    abort("`p` must be probabilities between 0 and 1, not ", described(p), ".")
  }
  p
}
