# vgpr_cv(): cross-validation of the whole procedure, the selection included. This file makes the folds, predicts each
# from a fit to the other rows, and averages the losses into scores with standard errors.
#
# resample.R runs the fits, and defines the words problem, method, observation and unit. resample-blocks.R makes the
# folds in space and time.

#' Cross-validate the whole procedure
#'
#' Leaves out each fold in turn, selects covariates and fits on the other rows, and predicts the fold. The selection is
#' redone every time, so the scores have no selection bias. Random folds spread each class evenly, and keep duplicates
#' of a row in the same fold. The scores are weighted by `weights`.
#'
#' @inheritParams vgpr_stability
#' @inheritSection vgpr_stability Workers
#' @param y The response, a formula, or a [vgpr_fit()] whose call is to be cross-validated.
#' @param select As for [vgpr_fit()].
#' @param folds The number of random folds, or a fold label for each row.
#' @param leave_out How to form the folds of a model with a `gp()` term. The default, random `"rows"`, is too optimistic
#'   if the model is to predict far from its data. `"blocks"` cuts the term's locations into `folds` compact blocks.
#'   `"future"` cuts the later half of the term's times into `folds` periods, and predicts each period from the rows
#'   before it; the earlier half is then in no fold. If there are several `gp()` terms, `"blocks"` uses the one with the
#'   most columns, and `"future"` prefers one of a date or a time. The result names the term that was used in `along`.
#' @param level The coverage of the prediction intervals.
#' @param times For a censored response, the times over which the Brier score is averaged. By default they are the 10%
#'   to 80% quantiles of the event times.
#' @param x A `vgpr_cv`.
#' @return A list of class `vgpr_cv`:
#' \describe{
#'   \item{`predictions`, `intervals`}{Each row's prediction from the other folds, and its prediction interval.}
#'   \item{`rmse`, `crps`, `coverage`}{The root mean square error and the continuous ranked probability score, both in
#'     the units of `y`, and the proportion of responses that lie within their intervals.}
#'   \item{`deviance`}{For counts and amounts, the mean deviance. For the Tweedie family, each fold's deviance uses the
#'     power that was estimated without that fold.}
#'   \item{`log_loss`, `brier`, `accuracy`}{The scores for classes, which have no `intervals`.}
#'   \item{`concordance`}{For censored times, Harrell's concordance. Censored times also have a `brier` score, averaged
#'     over `times`, and a `log_loss`. For the log loss, time is cut into ten periods with equally many events, and an
#'     event is scored by the predicted probability of its period.}
#'   \item{`se`}{The standard errors of the scores. They take the rows, groups, blocks or periods as independent.}
#'   \item{`folds`, `selections`}{Each row's fold, and the columns that were selected without each fold.}
#'   \item{`failures`}{A data frame of the folds whose fit failed, with the columns `replicate` and `cause`. The rows of
#'     such a fold are predicted as `NA`.}
#' }
#' @examples
#' set.seed(1)
#' vgpr_cv(log(Ozone) ~ ., na.omit(airquality), folds = 4)
#' @export
vgpr_cv <- function(y, ...) UseMethod("vgpr_cv", dispatched_on(y, ...))

#' @rdname vgpr_cv
#' @export
vgpr_cv.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL, select = TRUE,
                            control = vgpr_control(), silent = !interactive(), ..., folds = 10, level = 0.95,
                            family = NULL, weights = NULL, offset = NULL, na.action = NULL, random = NULL,
                            leave_out = c("rows", "blocks", "future"), times = NULL) {
  cross_validate(read_arguments(environment(), parent.frame()), silent, folds, level, leave_out, times)
}

#' @rdname vgpr_cv
#' @export
vgpr_cv.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                            select = TRUE, control = vgpr_control(), silent = !interactive(), subset = NULL,
                            na.action = getOption("na.action"), ..., folds = 10, level = 0.95,
                            family = NULL, weights = NULL, offset = NULL,
                            leave_out = c("rows", "blocks", "future"), times = NULL) {
  cross_validate(read_arguments(environment(), parent.frame()), silent, folds, level, leave_out, times)
}

#' @rdname vgpr_cv
#' @export
vgpr_cv.vgpr_fit <- function(y, ...) {
  call <- y$call
  # A fit's call holds a placeholder in angle brackets where an argument was a large value instead of an expression.
  has_placeholder <- any(grepl("^`<", vapply(as.list(call), deparse1, "", backtick = TRUE)))
  if (!any(c("formula", "locs") %in% names(call)) || has_placeholder) {
    abort("`y` is a fit whose call does not name its data. Give vgpr_cv() the arguments of vgpr_fit() instead.")
  }
  call <- as.call(utils::modifyList(as.list(call), as.list(match.call(expand.dots = FALSE)$...)))
  if (length(y[["additions"]])) inform("The rows from vgpr_add() take no part, as the fit's call lacks them.")
  call[[1]] <- quote(vgpr::vgpr_cv)
  eval(call, parent.frame())
}

# Does the work of vgpr_cv(), and returns its result. `arguments` has the `problem` and the `method`.
cross_validate <- function(arguments, silent, folds, level, leave_out, times) {
  problem <- arguments$problem
  leave_out <- check_choice(leave_out, "leave_out", c("rows", "blocks", "future"))
  method <- c(arguments$method, list(level = check_between(level, "level", 0, 1), leave_out = leave_out))
  method$times <- brier_times(times, problem)
  units <- sampling_units(problem, method)
  if (leave_out == "rows") {
    folds <- fold_labels(folds, problem, units)
  } else {
    label_rows <- if (leave_out == "blocks") block_labels else period_labels
    folds <- label_rows(problem, check_count(folds, "folds", 2))
    # The errors within a block or a period are correlated, so the standard errors take each fold as one unit.
    units <- folds
  }
  # A radix sort orders the labels in the same way in every locale.
  fold_numbers <- match(folds, sort(unique(folds), method = "radix"))
  held_out <- unname(split(seq_along(folds), fold_numbers))
  found <- run_replicates(problem, held_out, predict_fold, method, silent)

  done <- setdiff(seq_along(held_out), found$failures$replicate)
  # Joins one part of the folds' results into a matrix in the order of the rows, with NA for a row that has none.
  gathered <- function(part) {
    values <- do.call(rbind, lapply(found$results[done], `[[`, part))
    structure(
      values[match(seq_along(folds), unlist(held_out[done])), , drop = FALSE],
      dimnames = list(problem$row_names, colnames(values))
    )
  }
  scores <- mean_scores(gathered("losses"), units, problem$weights %||% rep(1, length(folds)))
  predictions <- gathered("predictions")
  structure(
    c(
      list(
        predictions = padded(if (ncol(predictions) == 1) predictions[, 1] else predictions, problem),
        intervals = if (!family_rules(problem)$has_classes) padded(gathered("intervals"), problem)
      ),
      as.list(scores["estimate", ]),
      list(
        se = scores["se", ], level = level, leave_out = leave_out, times = method$times,
        along = if (leave_out != "rows") blocked_field(problem, leave_out)$label,
        folds = padded(folds, problem), y = padded(problem$y, problem),
        family = problem$family, response = problem$response, span = padded(problem$span, problem),
        selections = lapply(found$results, `[[`, "selected"), failures = found$failures
      )
    ),
    class = "vgpr_cv"
  )
}

# Returns the checked `times` of the Brier score, or their default. The result is NULL unless the response is censored.
brier_times <- function(times, problem) {
  if (!is_span(problem$span)) {
    if (!is.null(times)) abort("`times` is for the Brier score of a `Surv` response. Leave it out.")
    return(NULL)
  }
  if (is.null(times)) return(scored_times(problem))
  times <- check_times(times, problem)
  # The follow-up ends at the last time in each stratum.
  ends <- as.vector(tapply(last_times(problem$span), problem$strata %||% (0 * problem$y), max))
  warn_beyond_follow_up(rep(max(times), length(ends)), ends, problem$family$tolerance, "One of the `times`")
  times
}

# Returns each observation's fold. If `folds` is a number, the `units` are dealt out at random to that many folds.
# Otherwise `folds` has the user's label for each row of the data, and is checked against the units.
fold_labels <- function(folds, problem, units) {
  if (length(folds) == 1) {
    if (check_count(folds, "folds", least = 2) > max(units)) {
      abort("`folds` is ", big(folds), " but there are only ",
            counted(max(units), if (is.null(problem$groups)) "row" else "group"), ". Use fewer.")
    }
    shuffled <- shuffled_units(units, problem)
    # Units that are sorted by class must be dealt out in that order. For other units any permutation serves.
    turns <- if (is.null(family_rules(problem)$fold_classes)) shuffled else order(shuffled)
    unit_folds <- rep_len(seq_len(folds), max(units))[turns]
    return(unit_folds[units])
  }
  check_size(length(folds), "folds", problem$covariates$n)
  folds <- check_labels(folds[problem$rows], "folds")
  if (length(unique(folds)) < 2) abort("`folds` has one label only. Give at least 2.")
  splits_a_unit <- any(folds != folds[match(units, units)])
  if (splits_a_unit) {
    if (!is.null(problem$groups)) abort("`folds` splits a group of `groups`. Keep each in one fold.")
    warn("`folds` puts copies of one record into different folds, which flatters the scores. Keep them together.")
  }
  folds
}

# Fits without the observations `held_out`, and predicts them. Returns matrices of their `predictions`, `intervals` and
# `losses`, and the columns that were `selected`.
predict_fold <- function(problem, held_out, method, engine) {
  training <- subproblem(problem, training_observations(problem, held_out, method$leave_out))
  fit <- fit_problem(training, method, engine)
  rows <- held_out_rows(fit, problem, held_out, training$design_columns %||% seq_len(ncol(problem$X)))
  found <- forecast(fit, rows)
  rules <- family_rules(fit)
  mu <- `colnames<-`(estimates(fit, found)$mean, if (rules$columns > 1) fit$family$levels)
  bounds <- if (!rules$has_classes) {
    `colnames<-`(do.call(cbind, prediction_bounds(fit, found, method$level, rows$weights)), c("lwr", "upr"))
  }
  losses <- rules$losses(fit, found, c(observed_at(problem, held_out), list(times = method$times)), mu, bounds)
  list(predictions = mu, intervals = bounds, losses = losses, selected = fit$selected)
}

# Returns the observations `held_out` of the problem as the `rows` that a forecast takes (see predict-newdata.R).
# `design_columns` are the columns of `X` that the fit has, since a factor's rare level may be absent from its rows.
held_out_rows <- function(fit, problem, held_out, design_columns) {
  at <- problem$rows[held_out]
  table <- read_columns(problem$covariates, fit$selected, at)
  others <- fit$refined$others
  list(
    table = if (problem$keeps_gaps) table else check_finite(table, "locs"),
    X = problem$X[held_out, design_columns, drop = FALSE],
    offset = problem$offset[held_out], weights = problem$weights[held_out],
    bars = if (length(fit$bars)) bars_at(problem$bars, held_out), places = take_rows(problem$places, held_out),
    strata = problem$strata[held_out],
    others = if (!is.null(others)) list(source = problem$covariates$source, columns = others$columns, rows = at)
  )
}

# The next four functions are the families' `losses` rules (see family_rules()). Each takes a fold's forecast `found`,
# its `observed` responses, their predicted means `mu` and their prediction intervals `bounds`. It returns a matrix with
# a row for each response and a column for each score, whose mean over the rows is that score.

# The losses of classes. The Brier score of two classes counts only one of them, as is usual.
class_losses <- function(fit, found, observed, mu, bounds) {
  chances <- all_classes(mu)
  shares <- class_shares(observed$y, ncol(mu))
  cbind(
    log_loss = -rowSums(shares * log(pmax(chances, 1e-15))),
    brier = rowSums((shares - chances)^2) / (1 + (ncol(mu) == 1)),
    accuracy = shares[cbind(seq_len(nrow(mu)), max.col(chances, "first"))]
  )
}

# The losses of counts and amounts: the deviance, beside the columns of number_losses().
deviance_losses <- function(fit, found, observed, mu, bounds) {
  cbind(deviance = glm_deviances(fit, observed$y, mu), number_losses(fit, found, observed, mu, bounds))
}

# The losses of a number. The column `rmse` holds squared errors; mean_scores() takes the root of their mean.
number_losses <- function(fit, found, observed, mu, bounds) {
  y <- observed$y
  cbind(rmse = (y - drop(mu))^2, crps = ranked_scores(fit, found, observed), coverage = is_covered(y, bounds))
}

# The losses of censored times. A fold's rows are all predicted by one fit, so only linear predictors that are equal up
# to rounding count as tied in the concordance.
fold_time_losses <- function(fit, found, observed, mu, bounds) {
  all <- time_losses(fit, found, observed$span, observed$weights %||% rep(1, nrow(mu)), observed$times, tie = 1e-9)
  all[, colnames(all) != "null", drop = FALSE]
}

is_covered <- function(y, bounds) y >= bounds[, "lwr"] & y <= bounds[, "upr"]

# Averages the `losses` with these `weights`, over the rows that were predicted. Returns a matrix with the rows
# `estimate` and `se`, and a column for each score. The standard errors are cluster-robust, with the `units` as
# clusters.
mean_scores <- function(losses, units, weights) {
  is_done <- !is.na(losses[, 1])
  shares <- weights[is_done] / sum(weights[is_done])
  losses <- losses[is_done, , drop = FALSE]
  estimate <- colSums(shares * losses)
  totals <- rowsum(shares * sweep(losses, 2, estimate), units[is_done])
  scores <- rbind(estimate, se = sqrt(colSums(totals^2) * nrow(totals) / (nrow(totals) - 1)))
  # The mean square m and its standard error s become the root, sqrt(m) = m / sqrt(m), and the root's standard error,
  # which is s / (2 sqrt(m)) by the delta method.
  if ("rmse" %in% colnames(scores)) scores[, "rmse"] <- scores[, "rmse"] / sqrt(estimate[["rmse"]]) / c(1, 2)
  scores
}

# Returns the printed name of each score that the result `cv` has.
score_labels <- function(cv) {
  labels <- c(
    rmse = "RMSE", crps = "CRPS", deviance = "Mean deviance", log_loss = "Log loss", brier = "Brier score",
    accuracy = "Accuracy", concordance = "Concordance", coverage = paste0("Coverage of ", 100 * cv$level, "% intervals")
  )
  if (length(cv$times)) labels[["brier"]] <- paste(labels[["brier"]], horizon_words(cv$times))
  labels[names(cv$se)]
}

#' @rdname vgpr_cv
#' @export
print.vgpr_cv <- function(x, ...) {
  sizes <- range(lengths(x$selections[setdiff(seq_along(x$selections), x$failures$replicate)]))
  cat(
    length(x$selections), "-fold cross-validation of selection and fit",
    if (length(x$along)) paste(c(blocks = " in blocks of", future = " on the future of")[[x$leave_out]], x$along), ": ",
    counted(sum(complete.cases(x$predictions)), "row"),
    ", ", paste(unique(sizes), collapse = " to "), " covariates chosen\n\n",
    sep = ""
  )
  scores <- cbind(Estimate = unlist(x[names(x$se)]), `Std. Error` = x$se)
  rownames(scores) <- score_labels(x)
  print(noquote(formatC(scores, digits = 3, format = "fg")), right = TRUE)
  print_failures(x$failures)
  invisible(x)
}
