# Lets fits and paths that earlier releases saved go on working. Formats 1, 2 and 3 are those of releases 0.1.0, 0.2.0
# and 0.3.0.
#
# Each time that an old object is used, it gains the fields that later formats added, with values that make it predict
# as it did. It keeps its `version`, so that the code can still tell where old behaviour is needed. The model that
# predicts is an `ensemble` in format 2, which the core reads in `predict/legacy`, and a `stack` from format 3 on.

# Returns a fit of an earlier format with the fields of the present one.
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

# Converts the censored times of a fit or a problem from format 3. In the present format, an event at a known time has a
# `span` whose `lower` and `upper` ends are equal.
#
# In format 3, the span of such an event reaches back to the previous observed time, and `y` is its upper end. A time
# that is censored on the left also has its upper end as `y`, and has no finite lower end. A row of that form is an
# event only if its time is the earliest of all.
with_known_events <- function(object) {
  if (!is_span(object$span)) return(object)
  span <- object$span
  is_earliest <- object$y == min(span[is.finite(span)])
  events <- which(object$y == span[, "upper"] & (is.finite(span[, "lower"]) | is_earliest))
  object$span[events, "lower"] <- object$y[events]
  object
}

# Sets the options that a `stack` has gained since format 3 to that format's behaviour. In format 3, a group that spans
# several blocks of rows has a separate effect in each, and the disagreement between the stack's models is no part of a
# variance.
with_later_blocking <- function(stack) {
  stack$blocking[c("few_levels", "shares_levels")] <- list(0, FALSE)
  stack$has_spread <- FALSE
  stack
}

# Returns a list with an entry for each of the present refinements: its value in `known`, which may be NULL, or FALSE if
# `known` has no such entry.
with_later_refinements <- function(known) {
  all_off <- as.list(setNames(logical(length(refinement_names)), refinement_names))
  utils::modifyList(all_off, as.list(known), keep.null = TRUE)
}

# Gives the `refined` model of format 2 two fields of later formats: `fills`, the stand-ins for missing values, and
# `noise`, the weighted mean of its members' noise variances.
with_ensemble_fields <- function(refined) {
  noise_of <- function(member) member$weight * prod(unlist(member$surfaces[[1]]$model[c("variance", "nugget")]))
  refined[c("fills", "noise")] <- list(refined$ensemble$fills, sum(vapply(refined$ensemble$members, noise_of, 1)))
  refined
}

# Returns a path of an earlier format with the fields of the present one. A path of format 1 holds no finished model,
# and its steps are finished without refinements. Later formats hold their best model as `finished`.
migrated_path <- function(path) {
  method <- path$method
  if (path$version == 1) {
    is_default <- identical(method$control$preset, "default")
    uses_all_rows <- isTRUE(method$m >= length(path$training$y) - 1)
    added <- list(
      m = method$m %||% if (!is_default) 100L,
      merges = is_default,
      calibrates = is_default && !length(method$control$fixed_parms) && !uses_all_rows,
      guards = FALSE
    )
    path$method[names(added)] <- added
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

# Earlier paths hold the columns of their `training` data as a list, `values`. This function replaces it by the matrix
# `table`.
with_table <- function(training) {
  columns <- training$values
  training$values <- NULL
  c(training, list(table = matrix(as.double(unlist(columns)), length(training$y), length(columns))))
}

# Release 0.3.0 multiplied the latent function and the thresholds of an ordinal fit by a final factor, which its paths
# did not save. This function estimates that factor again, and applies it to the path's finished model `found`.
#
# The factor maximises the leave-one-out likelihood of at most 2,000 rows, under a normal prior with sd 0.3 on its
# logarithm. It becomes the `scale` of the model's units.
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
    counts <- if (length(checks$counts)) checks$counts[at] else 1
    (log_factor / 0.3)^2 / 2 - sum(counts * log(pmax(chances, 1e-12)))
  }
  factor <- exp(optimize(loss, c(-0.5, 1.5), tol = 0.03)$minimum)
  found$units[c("scale", "transform")] <- list(factor, factor * found$units$transform)
  found$checks$variance <- factor^2 * checks$variance
  replace(found, "baseline", list(factor * found$baseline))
}

# Works as estimates() does, for a fit of an earlier format: returns the `mean` and `variance` of a `quantity` under the
# forecast `found`.
#
# Format 3 averaged class probabilities and survival curves over the linear predictor's normal distribution on a coarser
# grid than the core uses. That quadrature is repeated here, so that a saved fit gives the same numbers as before.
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
  result <- moments(found$variance)
  # `noise` is further variance of the linear predictor, such as that between groups. The mean of a curve averages over
  # it, but the variance of that mean leaves it out.
  if (any(found$noise > 0)) result["mean"] <- moments(found$variance + found$noise)["mean"]
  result
}

# Under a log link, a variance v of the linear predictor raises the mean response by the factor exp(v / 2). The earlier
# formats capped v at `most`, including any variance between groups in `noise`. This function returns the forecast
# `found` with that cap.
with_limited_variance <- function(fit, found, quantity, most = 2) {
  if (fit$family$link != "log" || quantity$type != "response") return(found)
  found$noise <- drop(pmin(found$variance + found$noise, most) - pmin(found$variance, most))
  found$variance <- pmin(found$variance, most)
  if (length(found$donors)) found$donors <- with_limited_variance(fit, found$donors, quantity)
  found
}
