# The random effects on all the rows, given the fitted process, and what they add to its forecasts.
#
# `fit$random` has the core's `effects` for each of `fit$bars`, on its orthogonal design; a `shift` of the linear mean
# and a `scale` of the noise, which correct what blocks of rows gave; and each row's forecast `left_out`.

# The covariances `start` from the process's own. A fit that knows its effects keeps their variances.
with_random_effects <- function(fit, start = NULL, optimism = 0) {
  known <- fit$random
  fit["random"] <- list(NULL)
  found <- forecast(fit, replace(training_rows(fit), "bars", list(NULL)))
  is_line <- length(fit$selected) == 0 && !fit$refinements[["background"]]
  design <- standardize_response(numeric(length(fit$y)), fit$X, rescale = FALSE)
  noise <- mixed_noise(fit, found, is_line)
  mixed <- unwrap(rs_mixed(mixed_task(fit, found, design, noise * (known$scale %||% 1), start, known), fit_engine(fit)))
  fit$random <- list(effects = mixed$effects, shift = drop(product(design$transform, mixed$beta)), scale = 1)
  if (!has_bars(fit)) {
    fit$random[c("shift", "scale")] <- list(NULL, mixed$scale * (known$scale %||% 1))
    fit$random$within_sd <- sqrt(fit$random$scale * median(noise * (fit$weights %||% 1)))
    return(fit)
  }

  without_row <- if (is_line) 0 else doubt_of_process(fit, found, mixed)
  leverage <- without_row / (without_row + drop(mixed$data$variance + mixed$left_out$variance))
  if (is_gaussian(fit)) {
    fit$random$scale <- known$scale %||% (mixed$scale + mean(leverage))
    fit$refined$noise <- fit$random$scale * mean((if (is_line) noise else found$noise) * (fit$weights %||% 1)) /
      (fit$refined$units$scale^2 * fit$refined$units$weight)
  }
  pull <- (mixed$data$mean - mixed$left_out$mean) / (mixed$data$variance + mixed$left_out$variance)
  found$mean <- found$mean - pull * without_row
  fit$random$left_out <- list(
    mean = found$mean + mixed$left_out$mean, variance = mixed$left_out$variance + without_row,
    noise = found$noise * fit$random$scale, base = found$base
  )
  fit <- with_mixed_mean(fit, mixed, design$transform, is_line, known)
  if (is.null(known)) with_group_scores(fit, found, optimism) else fit
}

# The variance that the process adds to each row's prediction from the others. Two overstatements bound it: what it is
# unsure of beyond the level that the groups share, and what its blocks are unsure of beyond the effects.
doubt_of_process <- function(fit, found, mixed) {
  own <- pmax(drop(found$variance) - effects_at(fit, fit$bars)$shared, 0)
  leverage <- pmin(own / drop(mixed$data$variance), 0.9)
  doubt <- drop(mixed$data$variance) * leverage / (1 - leverage)
  # The second costs a posterior, which a small leverage is not worth.
  at <- which(leverage > 0.05)
  if (length(at) == 0) return(doubt)
  replace(doubt, at, pmin(doubt[at], pmax(blocks_left_out(fit, at)$variance - mixed$left_out$variance[at], 0)))
}

# Without a process the rows are taken as they are, as lme4 takes them.
mixed_noise <- function(fit, found, is_line) {
  weights <- fit$weights %||% rep(1, length(fit$y))
  if (!is_gaussian(fit)) return(found$noise * has_bars(fit))
  even <- mean(found$noise * weights) / weights
  if (is_line) return(even)
  # The effects are part of the mean, so they heed an uneven noise only as far as the fits in the mean do.
  is_uneven <- function(member) length(member$process$parameters$noise_effects) > 0
  share <- sum(vapply(Filter(is_uneven, fit$refined$stack$members), function(member) member$weight$mean, 1))
  (share * found$noise + (1 - share) * even) * pmin((fit$row_noise %||% (1 / weights)) * weights, 1e6)
}

mixed_task <- function(fit, found, design, noise, start, known) {
  design$data[, 1] <- if (is_gaussian(fit)) fit$y - found$mean else 0
  responses <- core_outcomes(replace(fit, "offset", list(drop(found$mean))))
  if (weights_are_shares(fit)) responses$weights <- fit$weights / mean(fit$weights)
  triangle <- function(one) one$covariance[upper.tri(one$covariance, diag = TRUE)]
  c(responses, list(
    rows = seq_along(fit$y), data = design$data, noise = noise, groupings = fit$bars,
    likelihood = fit$refined$stack$likelihood, are_known = !is.null(known),
    covariances = start %||% unlist(lapply(known$effects, triangle))
  ))
}

# Blocks miss what crossed groups share, so a coefficient's error is never less than it is given the process.
with_mixed_mean <- function(fit, mixed, transform, is_line, known) {
  covariance <- transform %*% matrix(mixed$beta_covariance, ncol(fit$X)) %*% t(transform)
  if (is_line) {
    fit$betahat <- fit$betahat + fit$random$shift - (known$shift %||% 0)
    fit[c("loglik", "loglik_share")] <- list(mixed$loglik, 1)
  } else {
    covariance <- fit$betacov * tcrossprod(pmax(sqrt(diag(covariance)) / fit$sebeta, 1))
  }
  fit$betacov[] <- covariance
  fit$sebeta[] <- sqrt(diag(covariance))
  fit$refined$of <- fingerprint(fit)
  fit
}

# `found` is the population's forecast of each row without itself.
with_group_scores <- function(fit, found, optimism) {
  rows <- probed(length(fit$y), 6000)
  optimism <- max(optimism, (fit$df - ncol(fit$X)) / length(fit$y))
  score <- function(link) left_out_score(fit, rows, forecast_at(link, rows), NULL, optimism)
  found$mean <- found$mean + drop(product(fit$X, fit$random$shift))
  are_new <- vapply(fit$bars, `[[`, NA, "is_new")
  for_new <- score(with_effects(fit, found, with_re_form(fit$bars, if (!any(are_new)) NA)))
  scores <- if (any(are_new)) for_new else c(score(fit$random$left_out), list(new_groups = for_new))
  fit$loo[names(scores)] <- scores
  fit
}

forecast_at <- function(found, rows) lapply(found[c("mean", "variance", "noise", "base")], take_rows, rows)

# The terms' `mean` and `variance` at some rows, and the variance that the process has only because all groups could
# have been higher or lower, which is no doubt about a group that was seen.
effects_at <- function(fit, bars) {
  sums <- list(mean = 0, variance = 0, shared = 0)
  for (k in seq_along(bars)) {
    design <- bars[[k]]$design
    size <- ncol(design)
    effects <- fit$random$effects[[k]]
    seen <- seen_levels(bars[[k]], effects)
    products <- design[, rep(seq_len(size), size), drop = FALSE] *
      design[, rep(seq_len(size), each = size), drop = FALSE]
    prior <- drop(product(products, as.vector(effects$covariance)))
    variance <- ifelse(is.na(seen), prior, rowSums(products * effects$conditional[seen, , drop = FALSE]))
    sums$mean <- sums$mean + ifelse(is.na(seen), 0, rowSums(design * effects$means[seen, , drop = FALSE]))
    sums$variance <- sums$variance + variance
    sums$shared <- sums$shared + (1 - (variance / pmax(prior, 1e-300))^2) * prior / nrow(effects$means)
  }
  sums
}

seen_levels <- function(bar, effects) replace(bar$codes, bar$is_new | bar$codes > nrow(effects$means), NA)

# Rows without `bars` stand for the population, about whose mean the groups vary like noise.
with_effects <- function(fit, found, bars) {
  if (is.null(fit$random) || !has_bars(fit)) return(found)
  found$noise <- found$noise * fit$random$scale
  if (is.null(bars)) {
    found$noise <- found$noise + sum(unlist(lapply(fit$random$effects, function(one) diag(one$covariance))))
    return(found)
  }
  effects <- effects_at(fit, bars)
  found$mean <- found$mean + effects$mean
  found$variance <- pmax(found$variance - effects$shared, 0) + effects$variance
  found$of_groups <- effects$variance
  found
}

# Draws of the terms' deviations from their means, a column each. The rows of a group share theirs.
draw_effects <- function(fit, bars, nsim) {
  of_term <- function(bar, effects) {
    size <- ncol(bar$design)
    seen <- seen_levels(bar, effects)
    draws <- matrix(0, length(seen), nsim)
    for (rows in split(seq_along(seen), bar$codes)) {
      own <- if (is.na(seen[rows[1]])) effects$covariance else matrix(effects$conditional[seen[rows[1]], ], size)
      root <- if (size == 1) sqrt(own) else with(eigen(own, TRUE), t(t(vectors) * sqrt(pmax(values, 0))))
      draws[rows, ] <- bar$design[rows, , drop = FALSE] %*% root %*% matrix(rnorm(size * nsim), size)
    }
    draws
  }
  Reduce(`+`, Map(of_term, bars, fit$random$effects))
}
