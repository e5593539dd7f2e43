# vgpr_add(), which adds rows to a fit. This file reads the new rows and appends them to the fit's data.
#
# The fit with the longer data, but still with its old posterior, is called `grown`. It is then either conditioned on
# all its rows at the old parameters (fit-condition.R) or fitted again (fit-refit.R). fit-misfit.R warns if the old fit
# predicted the new rows badly.

#' Condition a fit on more rows
#'
#' Adds rows to a fit, as emulation and Bayesian optimisation need. By default the fit is only conditioned on the new
#' rows, which is faster than fitting again. Use `refit = TRUE` once the number of rows has doubled, or after every run
#' of a small experiment.
#'
#' A fit's prediction is a weighted average of several models. Without `refit`, each of these models keeps its
#' covariates, its covariance parameters and the variances of any random effects. `VarCorr()` therefore changes only
#' because the models' weights do. If the first rows left it in doubt whether a column matters, that column gains only
#' part of the effect that the new rows show. Any boosted trees are not refitted, and keep only as much of their weight
#' in the average as their errors still justify.
#'
#' The predictions, the linear mean, the groups' effects, any thresholds or baseline hazard, and the weights of the
#' averaged models use all the rows, with two exceptions. A fit of over 4,000 rows without refinements may keep its
#' linear mean if the new rows are under a tenth of all rows. A fit of thousands of rows without `X` or groups may keep
#' its intercept and its models' weights until the rows have grown by 2%. The printed error and the path still describe
#' the first rows. `loglik` is also that of the first rows, scaled up to the new number of rows. If the fit has
#' `groups`, each added row is a new group.
#'
#' If the fit predicted the new rows much worse than its own uncertainty allows, a warning advises fitting again. A fit
#' with refinements that was saved by release 0.2.0 must be fitted again before it can take rows. A fit with groups that
#' was saved by release 0.3.0 has its variances estimated again.
#'
#' `refit = TRUE` selects the covariates and estimates the parameters again on all the rows, and tries the fit's own
#' columns first. For this purpose a fit stores all its candidates, provided that they have at most 250,000 values. With
#' a larger table only the selected columns take part in the refit, and a message says so.
#'
#' A fit also stores each `newdata` whole. `update()` can therefore add those rows again and refit, unless the update
#' changes the data. [vgpr_cv()] re-evaluates the fit's call, and so uses only the first rows.
#'
#' @inheritParams predict.vgpr_fit
#' @param fit A [vgpr_fit()].
#' @param newdata The new rows, with the columns that the fit uses. If it lacks the unselected columns that the
#'   `background` refinement reads, they count as missing in the new rows, and a message says so.
#' @param y The responses of the new rows. They are not needed if the fit's formula finds them in `newdata`.
#' @param weights,offset The weights and the offset of the new rows, which are looked up in `newdata` first.
#' @param refit Whether to select the covariates and estimate the parameters again. `newdata` may then be left out.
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
    if (!refit) abort("`newdata` is needed. Give the rows to add.")
    return(refitted(fit, fit))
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

# Returns `fit` with further rows. `addition` is a list of the values of vgpr_add()'s arguments, and is stored in the
# result so that update() can add the rows again. `warns = FALSE` drops the warnings about badly predicted rows.
add_rows <- function(fit, addition, refit, warns = TRUE) {
  newdata <- addition$newdata
  given <- c(addition[c("X_pred", "offset", "weights", "random")], list(keeps_gaps = fit$keeps_gaps, bars = fit$bars))
  # The message about a missing background is worded for predictions. conditioned() gives its own.
  rows <- suppressMessages(new_rows(fit, newdata, given), "vgpr_no_background")
  n <- length(rows$complete)
  clusters <- if (length(fit$clusters)) new_labels(fit$clustered, newdata, n, "cluster")
  added <- added_rows(fit, rows, added_response(fit, newdata, addition[["y"]], n), clusters)
  if (length(added$y) == 0 && !refit) return(fit)
  grown <- if (length(added$y)) with_rows(fit, added) else fit
  grown$every_column <- with_every_column(fit, newdata, n, added$used)
  if (isTRUE(fit$is_exact)) check_added_runs(grown)
  grown <- if (refit) refitted(grown, fit) else conditioned(grown, fit, added, warns)
  addition$rows_before <- count_given_rows(fit)
  grown$additions <- c(fit$additions, list(addition))
  grown
}

# Returns the responses of the `n` rows of `newdata`: `y` if it is given, and otherwise the left side of the fit's
# formula, evaluated in `newdata`.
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

# Returns the new rows that have no missing value, in the form of new_rows() and with their responses coded as the fit
# codes them. `rows` comes from new_rows(), and holds only the rows with complete covariates. `y` and the labels of any
# `clusters` cover all the rows of `newdata`. In the result, `used` numbers the rows of `newdata` that remain.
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

# Returns `fit` with the `added` rows appended to every field that has a value for each row. The posterior is not
# updated, except that `global`, the kriging weights of the old rows (see global_weights()), is dropped.
with_rows <- function(fit, added) {
  n <- length(fit$y)
  count <- length(added$y)
  # Joins the values of an optional field, which stays NULL for as long as all rows have the `default`.
  joined <- function(old, new, default) {
    if (length(old) || any(new != default)) c(old %||% rep(default, n), new %||% rep(default, count))
  }
  changes <- list(
    y = c(fit$y, added$y),
    X = rbind(fit$X, unname(added$X)),
    span = rbind(fit$span, added$span),
    locs = rbind(fit$locs, coordinates(with_fills(added$table, fit$refined$fills), fit$description$codings)),
    places = rbind(fit$places, added$places),
    strata = c(fit$strata, added$strata),
    weights = joined(fit$weights, added$weights, 1),
    offset = joined(fit$offset, added$offset, 0),
    row_noise = if (is_gaussian(fit)) joined(fit$row_noise, if (length(added$weights)) 1 / added$weights, 1),
    row_names = if (length(fit$row_names)) c(fit$row_names, added$names %||% as.character(n + seq_len(count))),
    gaps = if (length(fit$gaps)) Map(function(old, new) c(old, n + new), fit$gaps, gap_rows(added$table)),
    groups = if (length(fit$groups)) c(fit$groups, max(fit$groups) + seq_len(count)),
    bars = if (length(fit$bars)) Map(appended_bar, fit$bars, added$bars),
    # The log-likelihood is extrapolated to all the rows, and `loglik_share` is the share of rows that it rests on.
    loglik = fit$loglik * (n + count) / n,
    loglik_share = fit$loglik_share * n / (n + count),
    global = NULL
  )
  fit[names(changes)] <- changes
  if (length(fit$clusters)) {
    fit$clustered$levels <- union(fit$clustered$levels, added$clusters)
    fit$clusters <- c(fit$clusters, match(added$clusters, fit$clustered$levels))
    fit["groups"] <- list(groups_of_clusters(fit$clusters))
  }
  fit
}

# Joins a bar term at the fit's rows (`old`) and the same term at the added rows (`new`; see new_bars()). An added row
# without a label is a group of its own, and gets a made-up label here.
appended_bar <- function(old, new) {
  unnamed <- setdiff(seq_len(max(new$codes)), seq_along(new$levels))
  levels <- c(new$levels, sprintf("(added %d)", unnamed))
  replace(old, c("levels", "codes", "design"), list(levels, c(old$codes, new$codes), rbind(old$design, new$design)))
}
