# Predicts from fits with random effects that were saved in format 3 (release 0.3.0), as that release did.
#
# Such a fit estimated its random effects after the process, and not in one joint posterior. The core therefore
# forecasts only the population's function, and this file adds the effects. The fit's field `random` has:
#
# * `effects`: for each bar term, the effects' prior `covariance`, and each level's posterior `means` and `conditional`
#   covariance;
# * `shift`: a correction to the coefficients of the linear mean;
# * `scale`: a factor on the noise variance;
# * `left_out`: the leave-one-out forecast of each training row.
#
# vgpr_add() brings such a fit into the present format.

has_format_3_effects <- function(fit) length(fit$random$shift) > 0

# Adds the random effects to `found`, the core's forecast of some `rows` (see predict-forecast.R). The result's
# `of_groups` is the part of its variance that comes from the effects. If the rows have no `bars`, the forecast is for
# the population, and the variance between groups is added to the noise.
with_format_3_effects <- function(fit, found, rows) {
  shift <- drop(product(rows$X, fit$random$shift))
  found[c("mean", "base")] <- list(found$mean + shift, found$base + shift)
  found$noise <- found$noise * fit$random$scale
  if (is.null(rows$bars)) {
    found$noise <- found$noise + sum(unlist(lapply(fit$random$effects, function(one) diag(one$covariance))))
    return(found)
  }
  found$of_groups <- 0
  for (k in seq_along(rows$bars)) {
    design <- bar_design(rows$bars[[k]])
    size <- ncol(design)
    effects <- fit$random$effects[[k]]
    seen <- seen_levels(rows$bars[[k]], effects)
    # A row z of the design has the variance z' S z under a covariance S. `products` holds z z' for each row, flattened.
    products <- design[, rep(seq_len(size), size), drop = FALSE] *
      design[, rep(seq_len(size), each = size), drop = FALSE]
    prior <- drop(product(products, as.vector(effects$covariance)))
    variance <- ifelse(is.na(seen), prior, rowSums(products * effects$conditional[seen, , drop = FALSE]))
    # The population's variance includes the uncertainty in the mean of all groups' effects. That does not apply to a
    # group whose own rows were seen, so it is taken off as far as the group's effect is known.
    shared <- (1 - (variance / pmax(prior, 1e-300))^2) * prior / nrow(effects$means)
    found$mean <- found$mean + effect_means(rows$bars[[k]], effects)
    found$variance <- pmax(found$variance - shared, 0)
    found$of_groups <- found$of_groups + variance
  }
  replace(found, "variance", list(found$variance + found$of_groups))
}

# Adds draws of the random effects to `deviations`, the standardised draws of the process at the rows of the forecast
# `found`. The sum is standardised again, by the forecast's whole variance.
with_format_3_draws <- function(fit, deviations, found, bars) {
  variance <- pmax(drop(found$variance), 1e-300)
  of_process <- sqrt(pmax(variance - found$of_groups, 0)) * deviations
  (of_process + format_3_effect_draws(fit, bars, ncol(deviations))) / sqrt(variance)
}

# Returns `nsim` draws, a column each, of how the summed random effects deviate from their means at the rows of `bars`.
# The rows of a group share their draw. A new group draws from the prior, and a seen group from its posterior.
format_3_effect_draws <- function(fit, bars, nsim) {
  of_term <- function(bar, effects) {
    design <- bar_design(bar)
    size <- ncol(design)
    seen <- seen_levels(bar, effects)
    draws <- matrix(0, length(seen), nsim)
    for (rows in split(seq_along(seen), bar$codes)) {
      level <- seen[rows[1]]
      covariance <- if (is.na(level)) effects$covariance else matrix(effects$conditional[level, ], size)
      root <- if (size == 1) sqrt(covariance) else with(eigen(covariance, TRUE), t(t(vectors) * sqrt(pmax(values, 0))))
      draws[rows, ] <- design[rows, , drop = FALSE] %*% root %*% matrix(rnorm(size * nsim), size)
    }
    draws
  }
  Reduce(`+`, Map(of_term, bars, fit$random$effects))
}

# Returns the group labels of the `n` rows of `newdata` as format 3 wrote them, so that they match the saved levels of a
# grouping `term`. Unlike group_labels(), that format kept 15 digits of each number, and did not quote the parts that it
# joined.
format_3_labels <- function(term, newdata, n) {
  columns <- lapply(term$factors, function(factor) {
    column <- evaluate_term(factor, as_variables(newdata, factor), term$scope, "newdata", keys = character())
    check_size(NROW(column), term$name, n, "`newdata` has")
    plain_column(column, term$name)
  })
  text <- lapply(columns, function(column) as.character(if (is.numeric(column)) as.double(column) else column))
  replace(do.call(paste, c(text, sep = ":")), Reduce(`|`, lapply(columns, is.na)), NA)
}
