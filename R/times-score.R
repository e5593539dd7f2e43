# Scores for predictions of censored times: Harrell's concordance, the Brier score and a log loss. A fit computes them
# on rows that it leaves out one at a time, and vgpr_cv() computes them on its folds.
#
# `found` is a forecast of the scored rows (see predict-forecast.R), and `span` holds their times (see times-family.R).

# Returns the default times of the Brier score, which are the 10% to 80% quantiles of the event times.
scored_times <- function(fit) {
  ends <- fit$span[, "upper"]
  unique(quantile(ends[is.finite(ends)], seq(0.1, 0.8, 0.1), names = FALSE, type = 1))
}

# Describes the `times` of a Brier score in print, as "at time 5" or "over times 2 to 9".
horizon_words <- function(times) {
  ends <- plain_numbers(signif(range(times), 3), singly = TRUE)
  if (length(times) == 1) paste("at time", ends[1]) else paste("over times", ends[1], "to", ends[2])
}

# The Kaplan-Meier estimator. Each row is at risk from its value of `entries` to its value of `times`, and the logical
# `ends` says whether it then has an event. Returns the survival curve as a function of the times `at`. With
# `before = TRUE` that function gives the value just before each time.
kaplan_meier <- function(times, ends, entries = -Inf, weights = 1) {
  weights <- rep_len(weights, length(times))
  steps <- sort(unique(times[ends]))
  # Returns, for each step, the total weight of the rows whose value lies strictly before it.
  weight_before <- function(values) {
    c(0, cumsum(weights[order(values)]))[findInterval(steps, sort(values), left.open = TRUE) + 1]
  }
  at_risk <- weight_before(rep_len(entries, length(times))) - weight_before(times)
  ended <- as.vector(rowsum(weights[ends], match(times[ends], steps)))
  alive <- c(1, cumprod(1 - ended / pmax(at_risk, ended)))
  function(at, before = FALSE) alive[findInterval(at, steps, left.open = before) + 1]
}

# Returns the scores that a fit reports, from the forecast `link` of its left-out training `rows`, which have these
# `weights`. The selection and the parameters have seen those rows, so the losses are raised by the `optimism`, the
# amount by which the log loss of a new row is expected to be larger. This family does not use `size`.
time_score <- function(fit, rows, link, weights, optimism, size) {
  link$strata <- fit$strata[rows]
  # Each row has also helped to estimate its stratum's baseline. At any one time, each stratum beyond the first is one
  # more parameter.
  optimism <- optimism + max(length(unique(fit$strata)) - 1, 0) / length(fit$y)
  means <- colSums(weights * time_losses(fit, link, fit$span[rows, , drop = FALSE], weights)) / sum(weights)
  brier <- means[["brier"]] * (1 + 2 * optimism)
  list(
    rmse = NA_real_, r_squared = 1 - brier / means[["null"]], deviance = 2 * (means[["log_loss"]] + optimism),
    brier = brier, concordance = means[["concordance"]], times = scored_times(fit)
  )
}

# Returns a matrix with a row for each scored row, whose weighted column means are the scores: `log_loss`, `brier`
# (averaged over the `times`), `concordance`, and `null`, the Brier score of a model without covariates. Linear
# predictors that differ by at most `tie` count as tied in the concordance.
time_losses <- function(fit, found, span, weights = rep(1, nrow(span)), times = scored_times(fit),
                        tie = tie_width(found)) {
  predicted <- chances_alive(fit, found, span, times_of(survival_quantity(fit, times), found))
  is_alive <- outer(span[, "lower"], times, ">=") & outer(span[, "upper"], times, ">") &
    outer(span[, "entry"], times, "<")
  has_ended <- outer(span[, "upper"], times, "<=")
  # The Brier score uses inverse probability of censoring weights: a row whose state at a time is known also stands for
  # similar rows that were censored by then. The probability of being uncensored is taken as at least 0.01, and the
  # weights at each time are scaled to a mean of one.
  uncensored <- kaplan_meier(fit$y, fit$span[, "upper"] == Inf, fit$span[, "entry"], fit$weights %||% 1)
  shares <- t(t(is_alive) / pmax(uncensored(times, before = TRUE), 0.01)) +
    has_ended / pmax(uncensored(span[, "upper"], before = TRUE), 0.01)
  shares <- t(t(shares) / pmax(colSums(weights * shares) / sum(weights), 1e-300))
  rates <- colSums(weights * shares * is_alive) / sum(weights)
  cbind(
    log_loss = time_log_losses(fit, found, span), brier = rowMeans(shares * (is_alive - predicted)^2),
    concordance = concordances(found, span, weights, tie), null = mean(rates * (1 - rates))
  )
}

# Returns minus the log of the predicted probability of each row's outcome. A baseline of steps gives no probability to
# an event time that it has not seen, so an event is scored by the period in which it fell. Each period holds a tenth of
# the fit's events. A probability counts as at least 0.5 / n, for n training rows.
time_log_losses <- function(fit, found, span) {
  ends <- fit$span[, "upper"]
  finite <- ends[is.finite(ends)]
  cuts <- c(-Inf, unique(quantile(finite, 1:9 / 10, names = FALSE, type = 1)), max(finite))
  is_known <- is_known_event(span)
  period <- findInterval(span[is_known, "upper"], cuts, left.open = TRUE)
  span[is_known, -1] <- cbind(cuts[period], c(cuts, Inf)[period + 1])
  alive <- chances_alive(fit, found, span, span[, -1, drop = FALSE])
  -log(pmax(alive[, 1] - alive[, 2], 0.5 / length(fit$y)))
}

# Returns the distance within which left-out linear predictors count as tied. Leaving a row out moves its prediction
# away from its own response by about its posterior variance, so smaller differences would rank the rows wrongly.
tie_width <- function(found) min(2 * median(found$variance), 0.5)

# Returns, for each row, Harrell's concordance index plus the row's influence on it. The weighted mean of these values
# is the index, and their spread gives its standard error. Each row is compared with at most 400 others and, as in
# coxph(), only within its stratum. Linear predictors that differ by at most `tie` count as tied.
concordances <- function(found, span, weights, tie) {
  others <- spaced_rows(nrow(span), 400)
  # Whether each of the rows `a` is known to have had its event while each of the rows `b` was at risk.
  precedes <- function(a, b) {
    outer(span[a, "upper"], span[b, "lower"], "<=") & outer(span[a, "upper"], span[b, "entry"], ">")
  }
  # An entry is 1 if the row's event came first, -1 if the other's did, and 0 if the pair cannot be ordered.
  observed_order <- precedes(TRUE, others) - t(precedes(others, TRUE))
  if (length(found$strata)) observed_order <- observed_order * outer(found$strata, found$strata[others], "==")
  gaps <- outer(drop(found$mean), found$mean[others], "-")
  # For each row, these are the weight of its comparable pairs, and of its concordant minus its discordant pairs.
  comparable <- drop(product(abs(observed_order), weights[others]))
  net_concordant <- drop(product(observed_order * sign(gaps) * (abs(gaps) > tie), weights[others]))
  mean_comparable <- max(weighted.mean(comparable, weights), 1e-300)
  somers_d <- weighted.mean(net_concordant, weights) / mean_comparable
  0.5 + somers_d / 2 + (net_concordant - somers_d * comparable) / mean_comparable
}

# Adds the concordance and the Brier score to glance()'s `table`. `brier.horizon` is the last of the times over which
# the Brier score is averaged.
with_time_scores <- function(table, fit) {
  cbind(table, fit$loo[c("concordance", "brier")], brier.horizon = max(fit$loo$times %||% scored_times(fit)))
}
