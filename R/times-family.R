# The family of censored times: how a `Surv` response is read and passed to the core, and what its predictions need.
#
# The model has proportional hazards. The probability of surviving beyond time t is exp(-exp(baseline(t) + link)), where
# the link is the linear predictor and the baseline is the log cumulative hazard of the row's stratum. A fit holds the
# `baseline` at its `knots`.
#
# The responses are held as a `span`, a matrix with three columns. `entry` is the time at which a row came under
# observation, or -Inf. The event lies between `lower` and `upper`. These two are equal if its time is known; `upper` is
# Inf for censoring on the right, and `lower` is -Inf for censoring on the left.

# Returns the rules in which censored times depart from the defaults. family_rules() explains each entry.
survival_rules <- function() {
  list(
    read = read_times, check = function(y, weights, name) NULL, read_added = read_added_times, outcomes = time_spans,
    refusals = intercept_refusal("survival"), baseline_field = "baseline", types = c("survival", "quantile", "risk"),
    residuals = time_residuals, stats_family = bare_family, score = time_score, losses = fold_time_losses,
    misfit = time_misfit, importance_type = "link", direction_title = "Hazard",
    # The log cumulative baseline hazard at a row's event is minus its link plus an extreme-value error of this
    # variance.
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

# Whether any event is known only to lie within an interval, which includes censoring on the left.
has_intervals <- function(span) any(is.finite(span[, "upper"]) & !is_known_event(span))

# Converts a `Surv` object to a span. Any other response `y` is read as a plain column. `name` labels it in errors.
plain_response <- function(y, name) {
  if (!inherits(y, "Surv")) return(plain_column(y, name))
  type <- sub("^m", "", attr(y, "type"))
  kinds <- attr(y, "states")
  if (length(kinds) > 1) abort_competing_risks(name, kinds)
  y <- unclass(y)
  time <- y[, 1 + (type == "counting")]
  # Every type gets the status codes of Surv(type = "interval"): 0 is censored on the right, 1 is an event, 2 is
  # censored on the left, and 3 is an event between two times.
  status <- if (type == "left") 2 - y[, "status"] else y[, "status"]
  upper <- ifelse(status == 0, Inf, ifelse(status == 3, y[, 2], time))
  cbind(entry = if (type == "counting") y[, 1] else -Inf, lower = ifelse(status == 2, -Inf, time), upper = upper)
}

# Stops because the response has several `kinds` of event. The message shows a response for the first kind alone. That
# example is made from the user's own response, whose text is `name`, if that is a call of Surv().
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

# Converts a span back to a `Surv` object, of the simplest type that can hold it.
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

# Reads these `rows` of the span `y` for a fit. Returns their `span`, one number `y` for each row, and the `family` with
# three more entries: the `tolerance` for ties, `is_log` (whether no time is negative), and the last time, `horizon`.
read_times <- function(y, family, name, rows) {
  span <- checked_spans(y, name, rows)
  has_end <- is.finite(span[, "upper"])
  if (!any(has_end) || all(span[, "lower"] == -Inf)) {
    abort("The response `", name, "` has no events: every time is censored. Check how its status is coded.")
  }
  times <- span[, -1][is.finite(span[, -1])]
  # Times that differ by no more than the tolerance are tied. Its first term follows the spread of the times, and its
  # second their size, so that it covers rounding errors whatever their unit and origin.
  family$tolerance <- 1e-8 * median(unique(times) - min(times)) + 1e-13 * median(abs(times))
  span <- with_ties(span, family$tolerance)
  if (max(times) - min(times) <= family$tolerance && all(has_end)) {
    abort("The response `", name, "` has one value only, so nothing is left to model. Check it.")
  }
  family[c("is_log", "horizon")] <- list(all(times >= 0), max(span[, -1][is.finite(span[, -1])]))
  list(y = span_times(span), span = span, family = family)
}

# Returns these `rows` of the span `y`. Stops if a row has a missing value, or has no finite bound on its time.
checked_spans <- function(y, name, rows) {
  span <- unname(y[rows, , drop = FALSE])
  has_gap <- is.na(rowSums(span > 0))
  lower <- span[, 2]
  upper <- span[, 3]
  is_bad <- has_gap | lower == Inf | upper == -Inf | (lower == -Inf & upper == Inf)
  if (any(is_bad)) abort_not_finite(name, rows[is_bad][1])
  `colnames<-`(span, span_columns)
}

# Returns one number for each row: the time of its event or its censoring, or the middle of its interval.
span_times <- function(span) rowMeans(replace(span, is.infinite(span), NA)[, -1, drop = FALSE], na.rm = TRUE)

# Returns the time at which each row leaves the study: the upper end of its event, or else the time of its censoring.
last_times <- function(span) ifelse(is.finite(span[, "upper"]), span[, "upper"], span[, "lower"])

# Makes nearly equal times equal. In each run of sorted times whose gaps are at most `tolerance`, all become the first.
with_ties <- function(span, tolerance) {
  is_time <- is.finite(span)
  times <- sort(unique(span[is_time]))
  firsts <- times[c(TRUE, diff(times) > tolerance)]
  replace(span, is_time, firsts[findInterval(span[is_time], firsts)])
}

# Reads these `rows` of the span `y` for vgpr_add(), and returns the `added` rows with their `y` and `span`.
read_added_times <- function(fit, added, y, rows) {
  span <- checked_spans(y, fit$response, rows)
  c(added, list(y = span_times(span), span = span))
}

# Returns the responses of a problem as the core takes them. Ties are formed again, since rows from vgpr_add() may tie
# with earlier ones.
time_spans <- function(problem) {
  # The core ranks candidate columns by their relation to `y`. So `y` is a rough martingale residual: the event
  # indicator minus a cumulative hazard, which is estimated from the rank of the row's time within its stratum.
  has_end <- is.finite(problem$span[, "upper"])
  share <- function(times) (rank(times) - 0.5) / length(times)
  shares_before <- if (length(problem$strata)) ave(problem$y, problem$strata, FUN = share) else share(problem$y)
  exposure <- -log1p(-shares_before)
  list(
    spans = t(with_ties(problem$span, problem$family$tolerance %||% 0)), y = has_end - exposure * mean(has_end),
    strata = problem$strata, stratum_count = max(length(problem$stratified$levels), 1), weights = problem$weights,
    offset = problem$offset
  )
}

# Returns each row's probability of surviving beyond the times in its row of the matrix `times`, given that it survived
# until its entry. `found` is the rows' forecast (see predict-forecast.R).
chances_alive <- function(fit, found, span, times) exceedances(fit, c(found, list(entries = span[, "entry"])), times)

# Returns the `quantity` (see predict-queries.R) for the probabilities of surviving beyond the `times`. A time that lies
# below a knot only by rounding is moved up to the knot, so that it includes the step of the hazard there.
survival_quantity <- function(fit, times) {
  knots <- c(-Inf, sort(fit$knots$time))
  reached <- knots[findInterval(times + (fit$family$tolerance %||% 0), knots)]
  list(type = "survival", times = pmax(times, reached), columns = times)
}

# Returns a matrix of the time to which each estimate of a `quantity` refers, with a row for each row of the forecast
# `found`. For survival probabilities these are the quantity's `times`. Quantiles are times themselves, so for them the
# result is the `estimates`.
times_of <- function(quantity, found, estimates) {
  if (quantity$type == "quantile") return(estimates)
  matrix(quantity$times, nrow(found$mean), length(quantity$times), byrow = TRUE)
}

# Returns the forecast `found` of the `rows`, with the variance that the estimated baseline adds to the log cumulative
# hazard at each entry of the matrix `times`.
with_baseline_doubt <- function(fit, rows, found, times) {
  found$baseline_variances <- unwrap(rs_baseline_variances(
    forecaster(fit), response_model(fit), core_targets(fit, rows), rows$others %||% list(), unname(times),
    fit_engine(fit)
  ))
  found
}

# Returns the time at which the follow-up of each stratum ends.
follow_ups <- function(fit) {
  if (is.null(fit$knots)) fit$family$horizon else fit$knots$time[!duplicated(fit$knots$stratum, fromLast = TRUE)]
}

# Returns the earliest entry time in each stratum.
first_entries <- function(fit) {
  strata <- factor(fit$strata %||% rep(1, length(fit$y)), seq_along(follow_ups(fit)))
  vapply(split(fit$span[, "entry"], strata), function(entries) min(entries, Inf), 1, USE.NAMES = FALSE)
}

# Whether some stratum begins when another ends, as the periods made by survival::survSplit() do.
has_periods <- function(fit) length(fit$strata) > 0 && any(first_entries(fit) %in% follow_ups(fit))

# Warns if the strata are periods. A row's hazard then holds for one period only, but mean times and draws need all.
warn_of_periods <- function(fit) {
  if (has_periods(fit)) {
    warn(
      "The strata are periods of time, so a row's mean time or draw takes its own period's hazard for all times, and ",
      "describes no subject. Use the coefficients, or plot(fit, type = \"survival\"), which chains the periods."
    )
  }
}

# Measures how badly the forecast `found` predicts the `added` rows of vgpr_add(), as quantile_misfit() does. The
# baseline gives no probability to an event before its first step. So each squared quantile residual is capped at about
# the largest that a sample of the stratum's size would show.
time_misfit <- function(fit, found, added) {
  sizes <- if (length(fit$strata)) tabulate(fit$strata, max(fit$strata, added$strata))[added$strata] else length(fit$y)
  squares <- pmin(normal_scores(fit, found, added)^2, qnorm(0.5 / (sizes + 1))^2)
  list(excess = squares - 1, variance = 2 * length(added$y), tolerated = 1)
}

# Warns if one of the `times` lies beyond the end of its follow-up by more than the `tolerance`. `ends` has a value for
# each row of `times`, or one for all. `what` is the subject of the warning's sentence.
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

# Checks the argument `times` of predict() or vgpr_cv(), and returns it as doubles. NULL gives the default times.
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
