# Conditions a fit on added rows while its covariance parameters stay as they are. This is what vgpr_add() does without
# `refit`.
#
# Throughout, `fit` is the old fit, `added` holds the new rows, and `grown` is `fit` with those rows appended to its
# data (see fit-add.R). A "plain" fit is one stationary Gaussian process, which predicts from the fields that it shares
# with a fit of the GpGp package, such as `covparms`. Any other fit has `refined`, which holds the core's "stack": the
# weighted average of models that makes the predictions.

# Returns `grown` with the posterior given all its rows. `warns` says whether to warn of badly predicted rows.
conditioned <- function(grown, fit, added, warns) {
  if (length(fit$refined$others) && is.null(added$others)) added$others <- missing_background(fit, length(added$y))
  if (warns) warn_of_misfit(fit, added)
  grown <- if (is.null(fit$refined)) with_plain_posterior(grown, fit) else with_posterior_of(grown, fit, added)
  # The fit has learnt a range of possible responses, the `support`. If an added response lies outside it, the
  # distribution of the errors is learnt again.
  support <- fit$loo$shape$support
  if (any(added$y < support[1] | added$y > support[2])) {
    rows <- setdiff(spaced_rows(length(grown$y), 6000), grown$outliers$row)
    grown$loo$shape <- error_shape(grown, rows, forecast_left_out(grown, rows))
  }
  if (warns) warn_of_missed_runs(grown)
  grown
}

# The background refinement reads some unselected columns, the `others`. For `count` new rows that lack those columns,
# this function tells the user and returns the columns with all values missing.
missing_background <- function(fit, count) {
  inform("`newdata` lacks usable columns for the fit's background, so those count as missing in the new rows.")
  columns <- fit$refined$others$columns
  confounders <- unlist(lapply(fit$adjustment, `[[`, "confounders"))
  if (any(confounders %in% columns)) {
    warn("Without those columns the new rows cannot be adjusted, and may bias the coefficients. Add the columns.")
  }
  given_others(rep(list(rep(NA_real_, count)), length(columns)))
}

# Updates a plain fit. Such a fit predicts from its stored rows, so only the linear mean and the way of predicting (from
# neighbours, from all rows, or by a stack) can be out of date.
with_plain_posterior <- function(grown, fit) {
  n <- length(grown$y)
  # A few rows added to many hardly change the linear mean or the best way of predicting. But a fit that predicts from
  # all rows has kriging weights in `global`, and those must be solved for again in any case.
  adds_few_rows <- length(fit$y) > max(4000, 0.9 * n)
  if (adds_few_rows && is.null(fit$global)) return(grown)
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

# Returns a new fit to the rows and selected columns of `grown`, with all covariance parameters fixed at those of `fit`.
refitted_as_fixed <- function(grown, fit) {
  codings <- fit$description$codings
  # `covparms` repeats a factor's range for each level, while `start_parms` takes one range for each column.
  parms <- fit$covparms[c(1, 1 + cumsum(coded_widths(codings)), length(fit$covparms))]
  control <- vgpr_control(
    if (fit$merged) "default" else "paper", start_parms = parms, fixed_parms = seq_along(parms),
    groups = grown$groups, threads = fit$threads
  )
  locs <- with_factors_restored(training_table(grown), codings)
  m <- requested_neighbors(fit, length(grown$y))
  weights <- if (length(grown$row_noise)) 1 / grown$row_noise
  given <- list(family = "gaussian", weights = weights, offset = list(value = grown$offset))
  problem <- matrix_problem(grown$y, locs, grown$X, control, NULL, given)
  method <- new_method(problem, fit$covfun_name, m, NULL, control, select = FALSE)
  # The core looks for a better solver than neighbours only in a calibrated fit (`chooses_approximation` in fit-task.R).
  method$calibrates <- fit$merged && is.null(m) && length(problem$y) == length(grown$y)
  suppressMessages(fit_problem(problem, method, fit_engine(fit)), "vgpr_runs")
}

# Turns the level codes in a `table` of encoded columns back into factors, so that a new fit treats them as categories.
# The made-up labels keep the order of the codes.
with_factors_restored <- function(table, codings) {
  if (!has_factors(codings)) return(table)
  widths <- coded_widths(codings)
  frame <- as.data.frame(table)
  for (j in which(vapply(codings, is_factor_coding, NA))) {
    frame[[j]] <- factor(frame[[j]], seq_len(widths[j]), sprintf("level %03d", seq_len(widths[j])))
  }
  frame
}

# The `m` to use once `fit` has grown to `n` rows, or NULL if the user left `m` to the package. A fit that conditioned
# each row on all the others goes on doing so, up to the limit of 1,000 neighbours.
requested_neighbors <- function(fit, n) {
  if (is.null(fit$call$m) || fit$m <= 0) return(NULL)
  used_all_rows <- fit$m >= length(fit$y) - 1
  min(if (used_all_rows) n else fit$m, 1000)
}

# Describes all the rows of `grown` to the core, as new_task() does for a new fit, but in the units of the old `fit`.
# The first column of `data` is a Gaussian response in those units, and the other columns are the linear mean's design.
extension_task <- function(grown, fit) {
  units <- fit$refined$units
  rows <- seq_along(grown$y)
  task <- c(core_outcomes(grown), list(
    rows = rows, data = cbind(0, core_inputs(fit, grown)$design), groups = whole_groups(grown), groupings = grown$bars,
    fields = core_fields(grown$fields, grown$places), has_clusters = if (length(grown$clusters)) TRUE
  ))
  if (is_gaussian(fit)) {
    task$data[, 1] <- (grown$y - from_core(0, grown, units, rows)) / units$scale
    relative_noise <- grown$row_noise %||% (1 / (grown$weights %||% 1))
    task$noise <- rep_len(units$weight * relative_noise, length(rows))
  }
  task
}

# Updates a fit that has a stack: returns `grown` with the posterior given the rows of `fit` and then the `added` rows.
# With `added = NULL` the posterior is computed again on the old rows.
with_posterior_of <- function(grown, fit, added) {
  added <- added %||% some_rows(training_rows(fit), integer())
  units <- fit$refined$units
  task <- extension_task(grown, fit)
  inputs <- c(core_inputs(fit, added), list(groupings = added$bars))
  found <- unwrap(rs_extend(forecaster(fit), inputs, added$others %||% list(), task, fit_engine(fit)))
  grown$refined$stack <- found$stack
  grown$dispersion <- found$dispersion
  grown$power <- found$power
  # The core returns no coefficients if the added rows are too few to move the intercept.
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
