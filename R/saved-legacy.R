# Fits and paths of earlier formats gain the later fields, set so that they predict as they did. They keep their
# `version`. The core reads the refined models of format 2 in `predict/legacy`.

migrated_fit <- function(fit) {
  if (fit$version == 1) {
    added <- list(
      family = as_family("gaussian"), dispersion = 0, loglik_share = 1, guarded = FALSE, merged = FALSE,
      keeps_gaps = FALSE
    )
    fit[names(added)] <- added
  }
  fit$refinements <- unlist(with_later_refinements(fit$refinements))
  if (!is.null(fit$refined$ensemble)) fit$refined <- with_ensemble_fields(fit$refined)
  if (!is.null(fit$refined$stack)) fit$refined$stack <- with_later_blocking(fit$refined$stack)
  with_known_events(fit)
}

# In format 3, the span of an event reaches back to the time seen before it, and `y` is its end. So is the `y` of a time
# that is censored on the left, which is an event only if no time was seen before.
with_known_events <- function(object) {
  if (!is_span(object$span)) return(object)
  span <- object$span
  events <- which(object$y == span[, "upper"] & (is.finite(span[, "lower"]) | object$y == min(span[is.finite(span)])))
  object$span[events, "lower"] <- object$y[events]
  object
}

# In format 3, each block gives a group an effect of its own, and the members' disagreement is no part of a variance.
with_later_blocking <- function(stack) {
  stack$blocking[c("few_levels", "shares_levels")] <- list(0, FALSE)
  stack$has_spread <- FALSE
  stack
}

with_later_refinements <- function(known) {
  utils::modifyList(as.list(setNames(logical(length(refinement_names)), refinement_names)), as.list(known), TRUE)
}

with_ensemble_fields <- function(refined) {
  noise_of <- function(member) member$weight * prod(unlist(member$surfaces[[1]]$model[c("variance", "nugget")]))
  refined[c("fills", "noise")] <- list(refined$ensemble$fills, sum(vapply(refined$ensemble$members, noise_of, 1)))
  refined
}

# A path of the first format is finished without refinements. One of the second holds its best model, finished.
migrated_path <- function(path) {
  method <- path$method
  if (path$version == 1) {
    is_default <- identical(method$control$preset, "default")
    is_exact <- isTRUE(method$m >= length(path$training$y) - 1)
    path$method[c("m", "merges", "calibrates", "guards")] <- list(
      method$m %||% if (!is_default) 100L, is_default, is_default && !length(method$control$fixed_parms) && !is_exact,
      FALSE
    )
    path$training[c("family", "keeps_gaps")] <- list(as_family("gaussian"), FALSE)
  }
  path$training <- with_known_events(path$training)
  path$method$refinements <- with_later_refinements(method$refinements)
  if (!is.null(path$finished$stack) && is.null(path$finished$stack$blocking$shares_levels)) {
    path$finished$stack <- with_later_blocking(path$finished$stack)
    if (family_name(path$training) == "ordinal") path$finished <- with_format_3_scale(path$finished, path$training)
  }
  if (path$version == 2 && !is.null(path$finished)) {
    path$finished$adopted <- with_later_refinements(path$finished$adopted)
    path$finished$m_pred <- as.integer(path$finished$ensemble$members[[1]]$surfaces[[1]]$m %||% path$finished$m_pred)
  }
  path
}

# Earlier paths hold their columns as a list of `values`.
with_table <- function(training) {
  columns <- training$values
  training$values <- NULL
  c(training, list(table = matrix(as.double(unlist(columns)), length(training$y), length(columns))))
}

# A path of format 3 holds its best model of ordered classes without the final scale. The left-out rows give that
# factor, which becomes the unit of the core's result.
with_format_3_scale <- function(found, training) {
  if (length(found$functions[[1]]$model$columns) == 0 || length(training$offset) || length(training$bars)) return(found)
  checks <- found$checks
  at <- seq_len(min(length(checks$rows), 2000))
  y <- training$y[checks$rows[at]]
  loss <- function(log_factor) {
    factor <- exp(log_factor)
    model <- list(
      family = family_code(training$family), dispersion = 0, baseline = factor * found$baseline, is_log = FALSE,
      unit = 1, calibrates_groups = FALSE
    )
    links <- list(mean = matrix(factor * checks$mean[at]), variance = matrix(factor^2 * checks$variance[at]))
    chances <- unwrap(rs_estimates(model, links, mean_response, engine()))$mean[cbind(at, y)]
    (log_factor / 0.3)^2 / 2 - sum((if (length(checks$counts)) checks$counts[at] else 1) * log(pmax(chances, 1e-12)))
  }
  factor <- exp(optimize(loss, c(-0.5, 1.5), tol = 0.03)$minimum)
  found$units[c("scale", "transform")] <- list(factor, factor * found$units$transform)
  found$checks$variance <- factor^2 * checks$variance
  replace(found, "baseline", list(factor * found$baseline))
}

# Format 3 averaged the curves of ordered classes and of times over fewer points, which shows in the fifth digit.
earlier_estimates <- function(fit, found, quantity) {
  is_curve <- length(family_rules(fit)$baseline_field) && quantity$type %in% c("response", "cumulative", "survival")
  if (!is_curve || length(found$open)) {
    return(query(rs_estimates, fit, with_limited_variance(fit, found, quantity), quantity))
  }
  curve <- function(link) query(rs_estimates, fit, list(mean = link, variance = 0 * link), quantity)$mean
  moments <- function(variance) {
    nodes <- seq(-4.5, 4.5, length.out = 2 * min(ceiling(4 + 3 * sqrt(max(variance, 0))), 40) + 1)
    values <- lapply(nodes, function(node) curve(found$mean + node * sqrt(variance)))
    average <- function(all) Reduce(`+`, Map(`*`, all, dnorm(nodes) / sum(dnorm(nodes))))
    mean <- average(values)
    list(mean = mean, variance = average(lapply(values, function(own) (own - mean)^2)))
  }
  certain <- moments(found$variance)
  if (any(found$noise > 0)) replace(certain, "mean", moments(found$variance + found$noise)["mean"]) else certain
}

# Under a log link, the earlier formats let no more variance than this raise a mean, not even that between groups.
with_limited_variance <- function(fit, found, quantity, most = 2) {
  if (fit$family$link != "log" || quantity$type != "response") return(found)
  found$noise <- drop(pmin(found$variance + found$noise, most) - pmin(found$variance, most))
  found$variance <- pmin(found$variance, most)
  if (length(found$donors)) found$donors <- with_limited_variance(fit, found$donors, quantity)
  found
}
