# How well censored times are predicted: concordance, the Brier score, and Kaplan and Meier's estimate.

# The times at which the Brier score is taken: quantiles of the events.
scored_times <- function(fit) {
  ends <- fit$span[, "upper"]
  unique(quantile(ends[is.finite(ends)], seq(0.1, 0.8, 0.1), names = FALSE, type = 1))
}

horizon_words <- function(times) {
  ends <- plain_numbers(signif(range(times), 3), singly = TRUE)
  if (length(times) == 1) paste("at time", ends[1]) else paste("over times", ends[1], "to", ends[2])
}

# A step function of time, for the rows that `end` at their `times`. With `before`, it is the value just before.
kaplan_meier <- function(times, ends, entries = -Inf, weights = 1) {
  weights <- rep_len(weights, length(times))
  steps <- sort(unique(times[ends]))
  before <- function(values) {
    c(0, cumsum(weights[order(values)]))[findInterval(steps, sort(values), left.open = TRUE) + 1]
  }
  at_risk <- before(rep_len(entries, length(times))) - before(times)
  ended <- as.vector(rowsum(weights[ends], match(times[ends], steps)))
  alive <- c(1, cumprod(1 - ended / pmax(at_risk, ended)))
  function(at, before = FALSE) alive[findInterval(at, steps, left.open = before) + 1]
}

time_score <- function(fit, rows, link, weights, optimism, size) {
  link$strata <- fit$strata[rows]
  # Each row has helped to shape its stratum's baseline, which at any one time is one more parameter.
  optimism <- optimism + max(length(unique(fit$strata)) - 1, 0) / length(fit$y)
  means <- colSums(weights * time_losses(fit, link, fit$span[rows, , drop = FALSE], weights)) / sum(weights)
  brier <- means[["brier"]] * (1 + 2 * optimism)
  list(
    rmse = NA_real_, r_squared = 1 - brier / means[["null"]], deviance = 2 * (means[["log_loss"]] + optimism),
    brier = brier, concordance = means[["concordance"]], times = scored_times(fit)
  )
}

# For each row a `log_loss`, a `brier` score and a share of the `concordance`, whose weighted means are the scores, and
# the `null` Brier score of a model without covariates.
time_losses <- function(fit, found, span, weights = rep(1, nrow(span)), times = scored_times(fit),
                        tie = tie_width(found)) {
  alive <- chances_alive(fit, found, span, times_of(survival_quantity(fit, times), found))
  uncensored <- kaplan_meier(fit$y, fit$span[, "upper"] == Inf, fit$span[, "entry"], fit$weights %||% 1)
  is_alive <- outer(span[, "lower"], times, ">=") & outer(span[, "upper"], times, ">") &
    outer(span[, "entry"], times, "<")
  # A row whose state at a time is known stands for those like it that were censored by then.
  shares <- t(t(is_alive) / pmax(uncensored(times, TRUE), 0.01)) +
    outer(span[, "upper"], times, "<=") / pmax(uncensored(span[, "upper"], TRUE), 0.01)
  shares <- t(t(shares) / pmax(colSums(weights * shares) / sum(weights), 1e-300))
  rates <- colSums(weights * shares * is_alive) / sum(weights)
  cbind(
    log_loss = time_log_losses(fit, found, span), brier = rowMeans(shares * (is_alive - alive)^2),
    concordance = concordances(found, span, weights, tie), null = mean(rates * (1 - rates))
  )
}

# A baseline has no chance for a time that it has not seen. So an event is scored by the period that it fell in, where
# the periods hold a tenth of the fit's events each. No chance is taken for less than half a row's.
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

# Leaving a row out moves its own prediction by about its variance, so rows closer than that count as tied.
tie_width <- function(found) min(2 * median(found$variance), 0.5)

# Harrell's index plus each row's influence on it, from its pairs with at most a few hundred others. As in coxph(),
# only rows of one stratum are compared.
concordances <- function(found, span, weights, tie) {
  others <- probed(nrow(span), 400)
  precedes <- function(a, b) {
    outer(span[a, "upper"], span[b, "lower"], "<=") & outer(span[a, "upper"], span[b, "entry"], ">")
  }
  order <- precedes(TRUE, others) - t(precedes(others, TRUE))
  if (length(found$strata)) order <- order * outer(found$strata, found$strata[others], "==")
  gaps <- outer(drop(found$mean), found$mean[others], "-")
  pairs <- drop(product(abs(order), weights[others]))
  right <- drop(product(order * sign(gaps) * (abs(gaps) > tie), weights[others]))
  usual <- max(weighted.mean(pairs, weights), 1e-300)
  surplus <- weighted.mean(right, weights) / usual
  0.5 + surplus / 2 + (right - surplus * pairs) / usual
}

# For glance(). The horizon is the last of the times that the Brier score is averaged over.
with_time_scores <- function(table, fit) {
  cbind(table, fit$loo[c("concordance", "brier")], brier.horizon = max(fit$loo$times %||% scored_times(fit)))
}
