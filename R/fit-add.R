#' Condition a fit on more rows
#'
#' Adds rows to a fit, as emulation and Bayesian optimisation need. Without `refit`, each of the
#' averaged fits keeps its covariates, its covariance parameters and the variances of any random effects. So
#' `VarCorr()` moves only with their weights, and a column that the first rows left in doubt gains only a part of the
#' effect that the new ones show. Trees learn nothing from the new rows, and keep as much of their share as they
#' still earn. Refit once the rows have doubled, or at every run of a small experiment.
#'
#' Predictions, the linear mean, the groups' effects, any thresholds or baseline, and the weights of the averaged fits
#' use all the rows. The printed error and the path remain those of the first rows. So does `loglik`, scaled up to all
#' the rows, and so does the linear mean of a large plain fit that gains under a tenth of its rows. Thousands of rows
#' without `X` or groups may keep their intercept and weights until they have grown by 2%. With `groups`,
#' each added row is a new group.
#'
#' A warning says when the fit predicted the new rows so much worse than it expected to that it should be fitted
#' again. A refined fit that release 0.2.0 saved must be fitted again first. One with groups that release 0.3.0 saved
#' has its variances estimated again.
#'
#' `refit = TRUE` selects and tunes again on all the rows, and tries the fit's own columns first. A fit keeps its
#' candidates for that while they have at most 250,000 values. Of a larger table only the chosen ones take part, and a
#' message says so.
#'
#' A fit also keeps each `newdata` whole, so that `update()` can add it again and refit, unless the data have changed.
#' [vgpr_cv()] goes by a fit's call, and so
#' sees only its first rows.
#'
#' @inheritParams predict.vgpr_fit
#' @param fit A [vgpr_fit()].
#' @param newdata The new rows, with the columns that the fit uses. If a background's columns are absent, they count as
#'   missing in these rows, and a message says so.
#' @param y Their responses, unless the fit's formula finds those in `newdata`.
#' @param weights,offset Those of the new rows, looked up in `newdata`.
#' @param refit Whether to select and tune again. That needs no `newdata`.
#' @return A `vgpr_fit` on the old and the new rows.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(dist ~ speed, cars[c(TRUE, FALSE), ])
#' more <- vgpr_add(fit, cars[c(FALSE, TRUE), ])
#' nobs(more)
#' @export
vgpr_add <- function(fit, newdata, y = NULL, ..., X_pred = NULL, weights = NULL, offset = NULL, random = NULL,
                     refit = FALSE) {
  check_no_dots(...)
  fit <- usable_fit(fit)
  if (!is.null(fit$refined$ensemble)) abort("`fit` was refined by release 0.2.0, and takes no more rows. Fit it again.")
  check_flag(refit, "refit")
  if (missing(newdata) || is.null(newdata)) {
    return(if (refit) refitted(fit, fit) else abort("`newdata` is needed. Give the rows to add."))
  }
  if (is_lazy(newdata)) newdata <- collected(newdata)
  frame <- environment()
  caller <- parent.frame()
  addition <- list(
    newdata = newdata, y = y, X_pred = X_pred, random = random,
    weights = value_in_rows("weights", frame, newdata, caller), offset = value_in_rows("offset", frame, newdata, caller)
  )
  add_rows(fit, addition, refit)
}

# An `addition` has the values of vgpr_add()'s arguments. The fit keeps it for update().
add_rows <- function(fit, addition, refit, warns = TRUE) {
  newdata <- addition$newdata
  given <- c(addition[c("X_pred", "offset", "weights", "random")], list(keeps_gaps = fit$keeps_gaps, bars = fit$bars))
  rows <- suppressMessages(new_rows(fit, newdata, given), "vgpr_no_background")
  n <- length(rows$complete)
  clusters <- if (length(fit$clusters)) new_labels(fit$clustered, newdata, n, "cluster")
  added <- added_rows(fit, rows, added_response(fit, newdata, addition[["y"]], n), clusters)
  if (length(added$y) == 0 && !refit) return(fit)
  grown <- if (length(added$y)) with_rows(fit, added) else fit
  grown$every_column <- with_every_column(fit, newdata, n, added$used)
  if (isTRUE(fit$is_exact)) check_added_runs(grown)
  grown <- if (refit) refitted(grown, fit) else conditioned(grown, fit, added, warns)
  grown$additions <- c(fit$additions, list(replace(addition, "rows_before", count_given_rows(fit))))
  grown
}

# The `grown` fit with the posterior on all its rows, at the parameters of `fit`.
conditioned <- function(grown, fit, added, warns) {
  if (length(fit$refined$others) && is.null(added$others)) {
    inform("`newdata` lacks usable columns for the fit's background, so those count as missing in the new rows.")
    if (any(unlist(lapply(fit$adjustment, `[[`, "confounders")) %in% fit$refined$others$columns)) {
      warn("Without those columns the new rows cannot be adjusted, and may bias the coefficients. Add the columns.")
    }
    added$others <- given_others(rep(list(rep(NA_real_, length(added$y))), length(fit$refined$others$columns)))
  }
  if (warns) warn_of_misfit(fit, added)
  grown <- if (is.null(fit$refined)) with_plain_posterior(grown, fit) else with_posterior_of(grown, fit, added)
  support <- fit$loo$shape$support
  if (any(added$y < support[1] | added$y > support[2])) {
    rows <- setdiff(probed(length(grown$y), 6000), grown$outliers$row)
    grown$loo$shape <- error_shape(grown, rows, forecast_left_out(grown, rows))
  }
  if (warns) warn_of_missed_runs(grown)
  grown
}

added_response <- function(fit, newdata, y, n) {
  response <- fit$response_term %||% fit$formula[[2]]
  if (is.null(y) && !(length(response) && any(all.vars(response) %in% colnames(newdata)))) {
    abort("`y` is needed, because `newdata` does not hold the response. Give a response for each new row.")
  }
  y <- y %||% evaluate_term(response, as_variables(newdata, response), environment(fit$formula), "newdata")
  y <- plain_response(y, fit$response)
  check_size(NROW(y), "y", n, "`newdata` has")
  if (is_span(fit$span) != is_span(y)) abort("`y` must be a `Surv` object if, and only if, the fit's response was one.")
  y
}

# The complete `rows`, with their responses as the fit codes them, and the labels of any `clusters`.
added_rows <- function(fit, rows, y, clusters) {
  is_usable <- rows$complete & complete.cases(y, clusters)
  if (!all(is_usable)) inform("Dropped ", counted(sum(!is_usable), "new row"), " with missing values.")
  added <- some_rows(rows, which(is_usable[rows$complete]))
  added$used <- which(is_usable)
  added$names <- rows$names[is_usable]
  added$clusters <- clusters[is_usable]
  if (any(unfilled_gaps(fit, added$table))) {
    abort("`newdata` has a gap in a chosen column that had none when fitting. Drop that row, or fit again.")
  }
  family_rules(fit)$read_added(fit, added, y, which(is_usable))
}

warn_of_misfit <- function(fit, added) {
  misfit <- family_rules(fit)$misfit(fit, forecast(fit, added), added)
  if (sum(misfit$excess) > 4 * sqrt(misfit$variance) + 12 && mean(misfit$excess) > misfit$tolerated) {
    warn(
      "The new rows lie much farther from their predictions than the fit expected. Fit again on all the rows, as ",
      "vgpr_add(fit, refit = TRUE) does with the result."
    )
  }
}

# A misfit has each row's loss in `excess` of its mean under the fit, the `variance` of their sum, and the mean excess
# that is `tolerated` however sure it is.
quantile_misfit <- function(fit, found, added, tolerated = 1) {
  list(excess = normal_scores(fit, found, added)^2 - 1, variance = 2 * length(added$y), tolerated = tolerated)
}

class_misfit <- function(fit, found, added) {
  mu <- estimates(fit, found)$mean
  chances <- pmax(all_classes(mu), 1e-12)
  expected <- -2 * rowSums(chances * log(chances))
  list(
    excess = family_rules(fit)$deviances(fit, added$y, mu) - expected,
    variance = sum(4 * rowSums(chances * log(chances)^2) - expected^2), tolerated = 0.3
  )
}

# The fit with the rows in its fields, though not yet in its posterior.
with_rows <- function(fit, added) {
  n <- length(fit$y)
  count <- length(added$y)
  both <- function(old, new, default) {
    if (length(old) || any(new != default)) c(old %||% rep(default, n), new %||% rep(default, count))
  }
  changes <- list(
    y = c(fit$y, added$y), X = rbind(fit$X, unname(added$X)), span = rbind(fit$span, added$span),
    locs = rbind(fit$locs, coordinates(with_fills(added$table, fit$refined$fills), fit$description$codings)),
    places = rbind(fit$places, added$places), strata = c(fit$strata, added$strata),
    weights = both(fit$weights, added$weights, 1), offset = both(fit$offset, added$offset, 0),
    row_noise = if (is_gaussian(fit)) both(fit$row_noise, if (length(added$weights)) 1 / added$weights, 1),
    row_names = if (length(fit$row_names)) c(fit$row_names, added$names %||% as.character(n + seq_len(count))),
    gaps = if (length(fit$gaps)) Map(function(old, new) c(old, n + new), fit$gaps, gap_rows(added$table)),
    groups = if (length(fit$groups)) c(fit$groups, max(fit$groups) + seq_len(count)),
    bars = if (length(fit$bars)) Map(with_levels, fit$bars, added$bars),
    loglik = fit$loglik * (n + count) / n, loglik_share = fit$loglik_share * n / (n + count), global = NULL
  )
  fit[names(changes)] <- changes
  if (length(fit$clusters)) {
    fit$clustered$levels <- union(fit$clustered$levels, added$clusters)
    fit$clusters <- c(fit$clusters, match(added$clusters, fit$clustered$levels))
    fit["groups"] <- list(groups_of_clusters(fit$clusters))
  }
  fit
}

with_levels <- function(old, new) {
  unnamed <- setdiff(seq_len(max(new$codes)), seq_along(new$levels))
  levels <- c(new$levels, sprintf("(added %d)", unnamed))
  replace(old, c("levels", "codes", "design"), list(levels, c(old$codes, new$codes), rbind(old$design, new$design)))
}

# A few rows beside many change neither the linear mean nor the best way to predict.
with_plain_posterior <- function(grown, fit) {
  n <- length(grown$y)
  if (length(fit$y) > max(4000, 0.9 * n) && is.null(fit$global)) return(grown)
  whole <- refitted_as_fixed(grown, fit)
  for (field in c("betahat", "sebeta", "betacov", "loglik", "loglik_share", "m", "m_pred")) {
    grown[[field]][] <- whole[[field]]
  }
  rows <- padded_positions(whole)
  if (!is.null(whole$refined) && length(rows) == n) {
    # The rows have become too many and too noisy for neighbours, or some are copies, so a stack predicts from now on.
    taken <- c("refined", "version", "copies", "row_noise")
    grown[taken] <- whole[taken]
    grown$refined$of <- fingerprint(grown)
  } else if (!is.null(whole$global)) {
    grown$global <- list(weights = replace(numeric(n), rows, whole$global$weights), of = fingerprint(grown))
  }
  grown
}

# A new fit of the `grown` one's rows and chosen columns, at its parameters.
refitted_as_fixed <- function(grown, fit) {
  codings <- fit$description$codings
  widths <- coded_widths(codings)
  parms <- fit$covparms[c(1, 1 + cumsum(widths), length(fit$covparms))]
  control <- vgpr_control(
    if (fit$merged) "default" else "paper", start_parms = parms, fixed_parms = seq_along(parms),
    groups = grown$groups, threads = fit$threads
  )
  locs <- training_table(grown)
  if (has_factors(codings)) {
    locs <- as.data.frame(locs)
    for (j in which(vapply(codings, is_factor_coding, NA))) {
      locs[[j]] <- factor(locs[[j]], seq_len(widths[j]), sprintf("level %03d", seq_len(widths[j])))
    }
  }
  m <- if (!is.null(fit$call$m) && fit$m > 0) min(if (fit$m >= length(fit$y) - 1) length(grown$y) else fit$m, 1000)
  weights <- if (length(grown$row_noise)) 1 / grown$row_noise
  given <- list(family = "gaussian", weights = weights, offset = list(value = grown$offset))
  problem <- matrix_problem(grown$y, locs, grown$X, control, NULL, given)
  method <- new_method(problem, fit$covfun_name, m, NULL, control, FALSE)
  # The core looks for a better solver than neighbours only in a fit that it calibrates.
  method$calibrates <- fit$merged && is.null(m) && length(problem$y) == length(grown$y)
  suppressMessages(fit_problem(problem, method, fit_engine(fit)), "vgpr_runs")
}

# The `grown` fit with the posterior on all its rows, which are those of `fit` and then the `added` ones.
with_posterior_of <- function(grown, fit, added) {
  added <- added %||% some_rows(training_rows(fit), integer())
  units <- fit$refined$units
  rows <- seq_along(grown$y)
  task <- c(core_outcomes(grown), list(
    rows = rows, data = cbind(0, core_inputs(fit, grown)$design), groups = whole_groups(grown), groupings = grown$bars,
    fields = core_fields(grown$fields, grown$places), has_clusters = if (length(grown$clusters)) TRUE
  ))
  if (is_gaussian(fit)) {
    task$data[, 1] <- (grown$y - from_core(0, grown, units, rows)) / units$scale
    task$noise <- rep_len(units$weight * grown$row_noise %||% (1 / (grown$weights %||% 1)), length(rows))
  }
  inputs <- c(core_inputs(fit, added), list(groupings = added$bars))
  found <- unwrap(rs_extend(forecaster(fit), inputs, added$others %||% list(), task, fit_engine(fit)))
  grown$refined$stack <- found$stack
  grown$dispersion <- found$dispersion
  grown$power <- found$power
  # A few rows beside many leave the intercept as it is.
  if (length(found$estimates$beta)) {
    coefficients <- coefficient_fields(found$estimates$beta, found$estimates$beta_covariances, grown, units)
    grown[names(coefficients)] <- coefficients
  }
  rules <- family_rules(fit)
  for (field in rules$baseline_field) grown[[field]] <- setNames(units$scale * found$baseline, rules$baseline_names)
  grown$knots <- if (length(found$knots)) list2DF(found$knots)
  grown$refined$of <- fingerprint(grown)
  grown$version <- format_version
  with_random_effects(grown, found$estimates)
}
