# Censored times: the chance of outliving t is exp(-exp(baseline(t) + link)).
#
# A response is a `span`: a matrix of each row's `entry`, and of the `lower` and `upper` ends of its time, which are
# equal for an event whose time is known. A fit has the `baseline` at its `knots`.

survival_rules <- function() {
  list(
    read = read_times, check = function(y, weights, name) NULL, read_added = read_added_times, outcomes = time_spans,
    refusals = intercept_refusal("survival"), baseline_field = "baseline", types = c("survival", "quantile", "risk"),
    residuals = time_residuals, stats_family = bare_family, score = time_score, losses = fold_time_losses,
    misfit = time_misfit, importance_type = "link", direction_title = "Hazard",
    unexplained_variance = function(...) pi^2 / 6,
    words = function(fit) {
      toString(c(
        "proportional hazards", counted(sum(is.finite(fit$span[, "upper"])), "event"),
        if (length(fit$stratified$levels) > 1) paste(big(length(fit$stratified$levels)), "strata"),
        if (length(fit$clusters)) counted(max(fit$clusters), "cluster")
      ))
    },
    score_words = function(fit, score) {
      paste0(
        "concordance ", sprintf("%.3f", score$concordance), ", Brier score ", three_digits(score$brier), " ",
        horizon_words(score$times %||% scored_times(fit)), "."
      )
    },
    observed_title = "Time of the event or of censoring", link_title = function(fit, name) "the log hazard",
    response_title = function(fit, name) paste("Mean time, up to", plain_numbers(signif(fit$family$horizon, 3))),
    diagnostics = plot_time_calibration
  )
}

span_columns <- c("entry", "lower", "upper")

is_span <- function(y) is.matrix(y) && identical(colnames(y), span_columns)

is_known_event <- function(span) span[, "lower"] == span[, "upper"]

has_intervals <- function(span) any(is.finite(span[, "upper"]) & !is_known_event(span))

# A `Surv` object as a span. Any other response is read as a column.
plain_response <- function(y, name) {
  if (!inherits(y, "Surv")) return(plain_column(y, name))
  type <- sub("^m", "", attr(y, "type"))
  kinds <- attr(y, "states")
  if (length(kinds) > 1) abort_competing_risks(name, kinds)
  y <- unclass(y)
  time <- y[, 1 + (type == "counting")]
  # As for intervals: censored on the right, an event, censored on the left, or between two times.
  status <- if (type == "left") 2 - y[, "status"] else y[, "status"]
  upper <- ifelse(status == 0, Inf, ifelse(status == 3, y[, 2], time))
  cbind(entry = if (type == "counting") y[, 1] else -Inf, lower = ifelse(status == 2, -Inf, time), upper = upper)
}

# The error shows the caller's own response for the first cause, where that is a call of Surv().
abort_competing_risks <- function(name, kinds) {
  term <- tryCatch(str2lang(name), error = function(error) NULL)
  if (!is.call(term) || !deparse1(term[[1]]) %in% c("Surv", "survival::Surv")) term <- quote(Surv(time, status))
  term <- term[!seq_along(term) %in% which(names(term) %in% c("type", "origin"))]
  status <- c(which(names(term) == "event"), length(term))[1]
  term[[status]] <- call("==", term[[status]], kinds[1])
  abort(
    "The response `", name, "` has several kinds of event, and competing risks are not supported. Fit the ",
    "cause-specific hazard of each by itself, with the others censored, as in ", deparse1(term), "."
  )
}

# A span as the `Surv` object that it could have come from.
as_surv <- function(span) {
  has_end <- is.finite(span[, "upper"])
  time <- ifelse(span[, "lower"] == -Inf, span[, "upper"], span[, "lower"])
  surv <- function(type, ...) structure(cbind(...), type = type, class = "Surv")
  if (has_intervals(span)) {
    status <- ifelse(span[, "lower"] == -Inf, 2, has_end + 2 * (has_end & !is_known_event(span)))
    surv("interval", time1 = time, time2 = ifelse(status == 3, span[, "upper"], 1), status = status)
  } else if (any(is.finite(span[, "entry"]))) {
    surv("counting", start = span[, "entry"], stop = time, status = as.double(has_end))
  } else {
    surv("right", time = time, status = as.double(has_end))
  }
}

read_times <- function(y, family, name, rows) {
  span <- checked_spans(y, name, rows)
  has_end <- is.finite(span[, "upper"])
  if (!any(has_end) || all(span[, "lower"] == -Inf)) {
    abort("The response `", name, "` has no events: every time is censored. Check how its status is coded.")
  }
  times <- span[, -1][is.finite(span[, -1])]
  # Times that differ by less than this are one time, whatever their unit and origin.
  family$tolerance <- 1e-8 * median(unique(times) - min(times)) + 1e-13 * median(abs(times))
  span <- with_ties(span, family$tolerance)
  if (max(times) - min(times) <= family$tolerance && all(has_end)) {
    abort("The response `", name, "` has one value only, so nothing is left to model. Check it.")
  }
  family[c("is_log", "horizon")] <- list(all(times >= 0), max(span[, -1][is.finite(span[, -1])]))
  list(y = span_times(span), span = span, family = family)
}

checked_spans <- function(y, name, rows) {
  span <- unname(y[rows, , drop = FALSE])
  is_bad <- is.na(rowSums(span > 0)) | span[, 2] == Inf | span[, 3] == -Inf | (span[, 2] == -Inf & span[, 3] == Inf)
  if (any(is_bad)) abort_not_finite(name, rows[is_bad][1])
  `colnames<-`(span, span_columns)
}

# One number for each: its time, or the middle of its interval.
span_times <- function(span) rowMeans(replace(span, is.infinite(span), NA)[, -1, drop = FALSE], na.rm = TRUE)

last_times <- function(span) ifelse(is.finite(span[, "upper"]), span[, "upper"], span[, "lower"])

# Each run of times within the `tolerance` of each other becomes the first of them.
with_ties <- function(span, tolerance) {
  is_time <- is.finite(span)
  times <- sort(unique(span[is_time]))
  firsts <- times[c(TRUE, diff(times) > tolerance)]
  replace(span, is_time, firsts[findInterval(span[is_time], firsts)])
}

read_added_times <- function(fit, added, y, rows) {
  span <- checked_spans(y, fit$response, rows)
  c(added, list(y = span_times(span), span = span))
}

# The responses as the core takes them. Added rows may tie with the earlier ones.
time_spans <- function(problem) {
  # The core ranks columns by `y`: the event, less about the hazard that the row was exposed to.
  has_end <- is.finite(problem$span[, "upper"])
  share <- function(times) (rank(times) - 0.5) / length(times)
  exposure <- -log1p(-if (length(problem$strata)) ave(problem$y, problem$strata, FUN = share) else share(problem$y))
  list(
    spans = t(with_ties(problem$span, problem$family$tolerance %||% 0)), y = has_end - exposure * mean(has_end),
    strata = problem$strata, stratum_count = max(length(problem$stratified$levels), 1), weights = problem$weights,
    offset = problem$offset
  )
}

# Each row's chance of outliving its row of `times`, given its entry.
chances_alive <- function(fit, found, span, times) exceedances(fit, c(found, list(entries = span[, "entry"])), times)

# The chances of outliving some `times`, each of which reaches the events that it differs from by rounding.
survival_quantity <- function(fit, times) {
  knots <- c(-Inf, sort(fit$knots$time))
  reached <- knots[findInterval(times + (fit$family$tolerance %||% 0), knots)]
  list(type = "survival", times = pmax(times, reached), columns = times)
}

# A matrix with the time of each row and column of a `quantity`, whose estimates are needed only for quantiles.
times_of <- function(quantity, found, estimates) {
  if (quantity$type == "quantile") return(estimates)
  matrix(quantity$times, nrow(found$mean), length(quantity$times), byrow = TRUE)
}

# The forecast of some `rows`, with the doubt about the baseline at their `times`.
with_baseline_doubt <- function(fit, rows, found, times) {
  found$baseline_variances <- unwrap(rs_baseline_variances(
    forecaster(fit), response_model(fit), core_targets(fit, rows), rows$others %||% list(), unname(times),
    fit_engine(fit)
  ))
  found
}

# The last time seen in each stratum.
follow_ups <- function(fit) {
  if (is.null(fit$knots)) fit$family$horizon else fit$knots$time[!duplicated(fit$knots$stratum, fromLast = TRUE)]
}

# The first entry into each stratum.
first_entries <- function(fit) {
  strata <- factor(fit$strata %||% rep(1, length(fit$y)), seq_along(follow_ups(fit)))
  vapply(split(fit$span[, "entry"], strata), function(entries) min(entries, Inf), 1, USE.NAMES = FALSE)
}

# Whether strata follow each other in time, as the periods of survSplit() do.
has_periods <- function(fit) length(fit$strata) > 0 && any(first_entries(fit) %in% follow_ups(fit))

# A row of such a fit has a curve for one period only.
warn_of_periods <- function(fit) {
  if (has_periods(fit)) {
    warn(
      "The strata are periods of time, so a row's mean time or draw takes its own period's hazard for all times, and ",
      "describes no subject. Use the coefficients, or plot(fit, type = \"survival\"), which chains the periods."
    )
  }
}

# No event can be more surprising than its stratum has rows to show, though a baseline gives none before its first step.
time_misfit <- function(fit, found, added) {
  sizes <- if (length(fit$strata)) tabulate(fit$strata, max(fit$strata, added$strata))[added$strata] else length(fit$y)
  squares <- pmin(normal_scores(fit, found, added)^2, qnorm(0.5 / (sizes + 1))^2)
  list(excess = squares - 1, variance = 2 * length(added$y), tolerated = 1)
}

# `times` has a row for each of the `ends` of follow-up.
warn_beyond_follow_up <- function(times, ends, tolerance, what) {
  is_beyond <- times > ends + (tolerance %||% 0)
  if (!any(is_beyond)) return(invisible())
  at <- which(is_beyond)[1]
  warn(
    what, " (", three_digits(times[at]), ") lies beyond the follow-up, which ends at ",
    three_digits(rep_len(ends, length(times))[at]), if (length(unique(ends)) > 1) " in that row's stratum",
    ". The data say nothing there, and the hazard is taken to go on as it last did."
  )
}

# The arguments of predict() and vgpr_cv() that only times have.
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
