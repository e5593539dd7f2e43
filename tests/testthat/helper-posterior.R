# The posterior of a plain fit's saved parameters, by matrix algebra in base R.
#
# The rows' latent values are a Matérn process, a linear mean with a wide prior, and random effects. Each row is seen
# through a normal datum: its response, or the site that expectation propagation found for it.

# The parts of the prior covariance of two sets of rows, in the caller's units. `groupings` are the bars' columns.
reference_prior <- function(fit, groupings) {
  process <- fit$refined$stack$members[[1]]$process
  units <- fit$refined$units
  kernel <- process$kernel + 1
  half_distance <- c(0.693, 1.678, 2.330, 2.845, 3.283, 0.833)[kernel]
  spreads <- vapply(process$reading$numbers, function(number) number$warp$spread * number$warp$norms[1], 1)
  ranges <- spreads / (half_distance * exp(process$parameters$scales))
  of_process <- function(a, b) {
    correlation <- dense_correlation(as.matrix(a[names(fit$selected)]), as.matrix(b[names(fit$selected)]), ranges,
                                     covfun_names[kernel])
    units$scale^2 * exp(process$parameters$joint_variance) * correlation
  }
  of_bar <- function(covariance, grouping) {
    design <- function(rows) cbind(1, rows$z)[, seq_len(nrow(covariance)), drop = FALSE]
    function(a, b) outer(a[[grouping]], b[[grouping]], "==") * (design(a) %*% covariance %*% t(design(b)))
  }
  list(process = of_process, bars = if (length(groupings)) Map(of_bar, VarCorr(fit), groupings))
}

# For latent function `k`: the data, and functions that answer each question.
reference_posterior <- function(fit, data, groupings, k = 1) {
  prior <- reference_prior(fit, groupings)
  units <- fit$refined$units
  design <- function(rows) cbind(1, rows$z)[, seq_len(ncol(fit$X)), drop = FALSE]
  base <- function(rows) drop(design(rows) %*% units$offset) + if (length(fit$offset)) rows$o else 0
  covariance <- function(a, b, bars = prior$bars) Reduce(`+`, lapply(bars, function(of) of(a, b)), prior$process(a, b))
  # The sites are saved in the order of the records, as pairs of a value and a variance.
  sites <- matrix(fit$refined$stack$members[[1]]$data[[k]], 2)[, order(fit$refined$stack$records)]
  values <- units$scale * sites[1, ]
  noise <- units$scale^2 * sites[2, ]
  inverse <- chol2inv(chol(covariance(data, data) + diag(noise)))
  divided <- inverse %*% design(data)
  of_beta <- solve(crossprod(design(data), divided) + solve(1e4 * tcrossprod(units$transform)))
  beta <- drop(of_beta %*% crossprod(divided, values))
  precision <- inverse - divided %*% of_beta %*% t(divided)
  weights <- drop(precision %*% values)
  # By universal kriging, from the covariances `across` the rows and the data, and among the rows.
  given <- function(rows, across, among) {
    leverage <- design(rows) - across %*% divided
    list(
      mean = base(rows) + drop(design(rows) %*% beta + across %*% weights),
      covariance = among - across %*% inverse %*% t(across) + leverage %*% of_beta %*% t(leverage)
    )
  }
  left_out <- function(rows) {
    variance <- solve(precision[rows, rows])
    cbind(mean = values[rows] - drop(variance %*% weights[rows]), variance = diag(variance) - noise[rows])
  }
  list(
    values = values + base(data), noise = noise, beta = list(mean = units$offset + beta, covariance = of_beta),
    # The rows keep the effects of the bars that they have `seen`, and the others' are new.
    at = function(rows, seen = prior$bars) given(rows, covariance(rows, data, seen), covariance(rows, rows)),
    population = function(rows) given(rows, covariance(rows, data, NULL), covariance(rows, rows, NULL)),
    # The first bar's effects on these rows. As in lme4, their variance takes the linear mean as known.
    effects = function(rows) {
      across <- prior$bars[[1]](rows, data)
      list(mean = drop(across %*% weights), covariance = prior$bars[[1]](rows, rows) - across %*% inverse %*% t(across))
    },
    left_out = function(groups = seq_len(nrow(data))) {
      found <- do.call(rbind, lapply(split(seq_along(groups), groups), left_out))[order(order(groups)), ]
      list(mean = found[, "mean"] + base(data), variance = found[, "variance"])
    }
  )
}

# The log density of row `i`'s response at some linear predictors, up to a constant.
reference_density <- function(fit, i, eta) {
  y <- fit$y[i]
  shape <- (fit$weights[i] %||% 1) / fit$dispersion
  ends <- c(-Inf, fit$thresholds, Inf)
  switch(fit$family$family,
    binomial = dbinom(y, 1, plogis(eta), log = TRUE),
    Gamma = dgamma(y, shape, shape / exp(eta), log = TRUE),
    ordinal = log(plogis(ends[y + 1] - eta) - plogis(ends[y] - eta)),
    survival = is.finite(fit$span[i, "upper"]) * eta - hazard_met(fit, i) * exp(eta),
    dnbinom(y, 1 / fit$dispersion, mu = exp(eta), log = TRUE)
  )
}

# The baseline's hazard that row `i` survived. By Efron's rule, a tied event meets only a part of its own step.
hazard_met <- function(fit, i) {
  totals <- exp(fit$baseline[findInterval(fit$y[i], fit$knots$time) - 0:1])
  if (fit$span[i, "upper"] == Inf) return(totals[1])
  tied <- sum(fit$span[, "upper"] == fit$y[i])
  gone <- (seq_len(tied) - 1) / tied
  totals[2] - diff(totals) * weighted.mean(1 - gone, 1 / (sum(fit$y >= fit$y[i]) - gone * tied))
}

# The weight that counts as one row, where weights are shares.
unit_weight <- function(fit, weights) {
  if (!family_name(fit) %in% c("binomial", "survival")) return(mean(weights))
  events <- if (is_span(fit$span)) is.finite(fit$span[, "upper"]) else fit$y
  rate <- weighted.mean(events, weights)
  weighted.mean(weights, weights * if (is_span(fit$span)) pmax(events, rate^2) else (events - rate)^2)
}

# The dense posterior holds a baseline fixed and takes rows for independent. The tests of sandwiches have other
# references.
without_sandwich <- function(fit) {
  fit$refined$stack$sandwich <- NULL
  fit
}
