# Fits with bar terms in format 3, whose random effects were solved after the process and stand beside it.
#
# Their `random` has, for each term, the `effects` with their `conditional` covariances; a `shift` of the linear mean
# and a `scale` of the noise; and each row's forecast `left_out`. Added rows bring such a fit into the present format.

has_format_3_effects <- function(fit) length(fit$random$shift) > 0

# Adds the effects to the population's forecast. Without `bars` the groups vary about that like noise.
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
    products <- design[, rep(seq_len(size), size), drop = FALSE] *
      design[, rep(seq_len(size), each = size), drop = FALSE]
    prior <- drop(product(products, as.vector(effects$covariance)))
    variance <- ifelse(is.na(seen), prior, rowSums(products * effects$conditional[seen, , drop = FALSE]))
    # That all groups could have been higher or lower is no doubt about a group that was seen.
    shared <- (1 - (variance / pmax(prior, 1e-300))^2) * prior / nrow(effects$means)
    found$mean <- found$mean + effect_means(rows$bars[[k]], effects)
    found$variance <- pmax(found$variance - shared, 0)
    found$of_groups <- found$of_groups + variance
  }
  replace(found, "variance", list(found$variance + found$of_groups))
}

# The process's standardised `deviations`, with those of the effects.
with_format_3_draws <- function(fit, deviations, found, bars) {
  variance <- pmax(drop(found$variance), 1e-300)
  of_process <- sqrt(pmax(variance - found$of_groups, 0)) * deviations
  (of_process + format_3_effect_draws(fit, bars, ncol(deviations))) / sqrt(variance)
}

# Draws of the terms' deviations from their means, a column each. The rows of a group share theirs.
format_3_effect_draws <- function(fit, bars, nsim) {
  of_term <- function(bar, effects) {
    design <- bar_design(bar)
    size <- ncol(design)
    seen <- seen_levels(bar, effects)
    draws <- matrix(0, length(seen), nsim)
    for (rows in split(seq_along(seen), bar$codes)) {
      own <- if (is.na(seen[rows[1]])) effects$covariance else matrix(effects$conditional[seen[rows[1]], ], size)
      root <- if (size == 1) sqrt(own) else with(eigen(own, TRUE), t(t(vectors) * sqrt(pmax(values, 0))))
      draws[rows, ] <- design[rows, , drop = FALSE] %*% root %*% matrix(rnorm(size * nsim), size)
    }
    draws
  }
  Reduce(`+`, Map(of_term, bars, fit$random$effects))
}

# The labels of a grouping `term` that was saved with 15 digits of each number, and with its parts unquoted.
format_3_labels <- function(term, newdata, n) {
  columns <- lapply(term$factors, function(factor) {
    column <- evaluate_term(factor, as_variables(newdata, factor), term$scope, "newdata", keys = character())
    check_size(NROW(column), term$name, n, "`newdata` has")
    plain_column(column, term$name)
  })
  text <- lapply(columns, function(column) as.character(if (is.numeric(column)) as.double(column) else column))
  replace(do.call(paste, c(text, sep = ":")), Reduce(`|`, lapply(columns, is.na)), NA)
}
