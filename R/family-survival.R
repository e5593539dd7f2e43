# Censored times: the chance of outliving t is exp(-exp(baseline(t) + link)).
#
# A response is a `span`: a matrix of each row's `entry`, and of the `lower` and `upper` ends of its time. The family
# holds the baseline's `knots`, on the scale that on_time_scale() gives.

survival_rules <- function() {
  list(
    read = read_times, check = function(y, weights, name) NULL, read_added = read_added_times, outcomes = time_spans,
    refusals = intercept_refusal("survival"), baseline_field = "baseline", types = c("survival", "quantile", "risk"),
    residuals = time_residuals, stats_family = bare_family, score = time_score, losses = fold_time_losses,
    # A higher risk is a shorter time.
    importance_type = "link", direction = -1,
    total_variance = function(fit, rows) var(drop(quick_means(fit, rows))) + pi^2 / 6,
    words = function(fit) paste("proportional hazards,", counted(sum(is.finite(fit$span[, "upper"])), "event")),
    score_words = function(fit, score) {
      paste0("concordance ", sprintf("%.3f", score$concordance), ", Brier score ", three_digits(score$brier), ".")
    },
    observed_title = "Time of the event or of censoring", link_title = function(fit, name) "the log hazard",
    response_title = function(fit, name) paste("Mean time, up to", plain_numbers(signif(fit$family$horizon, 3))),
    diagnostics = plot_time_calibration
  )
}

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

read_added_times <- function(fit, added, y, rows) {
  added <- read_added_numbers(fit, added, y, rows)
  c(added, list(span = with_short_events(y[rows, , drop = FALSE], c(fit$span, y[rows, ]))))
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

# The broken line through `x` and `y`, which goes on straight beyond them.
along_line <- function(x, y, at) {
  piece <- findInterval(at, x, all.inside = TRUE)
  at[] <- y[piece] + (at - x[piece]) * (diff(y) / diff(x))[piece]
  at
}

# Each row's span among the knots, as the core takes it.
time_spans <- function(problem) {
  family <- problem$family
  span <- problem$span
  # Whoever enters at time zero was there from the start.
  if (family$is_log) span[span[, "entry"] <= 0, "entry"] <- -Inf
  places <- along_line(family$knots, seq_along(family$knots) - 1, on_time_scale(family, span))
  # The core ranks columns by `y`: the event, less about the hazard that the row was exposed to.
  has_end <- is.finite(span[, "upper"])
  exposure <- -log1p(-(rank(problem$y) - 0.5) / length(problem$y))
  list(
    spans = t(places), knots = length(family$knots), y = has_end - exposure * mean(has_end), weights = problem$weights,
    offset = problem$offset
  )
}

# What the core needs to predict the chances of outliving some `times`.
survival_quantity <- function(fit, times) {
  weights <- fit$weights %||% rep(1, length(fit$y))
  # Copies and survey weights say what share a row has, and add nothing to the evidence of the distinct records.
  stack <- fit$refined$stack
  if (length(stack$records) && length(stack$counts) == 0) weights <- weights * length(stack$records) / sum(weights)
  seen <- rbind(fit$y, weights, weights * is.finite(fit$span[, "upper"]))[, order(fit$y)]
  list(type = "survival", times = times, seen = seen, columns = times)
}

# Each row's chance of outliving its row of `times`, given its entry.
chances_alive <- function(fit, found, span, times = span[, -1, drop = FALSE]) {
  exceedances(fit, c(found, list(entries = span[, "entry"])), times)
}

# As for a Cox model, a residual is the event less the hazard that the row was exposed to.
time_residuals <- function(fit, found, observed, type) {
  span <- observed$span
  alive <- chances_alive(fit, found, span)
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
