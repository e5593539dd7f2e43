#' Cross-validate the whole procedure
#'
#' Selects and fits without each fold in turn, and predicts that fold. Since the selection is redone
#' every time, the scores are not flattered by it.
#'
#' @inheritParams vgpr_stability
#' @inheritSection vgpr_stability Workers
#' @param select As for [vgpr_fit()].
#' @param folds The number of random folds, or a fold label for each row.
#' @param level The coverage of the prediction intervals.
#' @param x A `vgpr_cv`.
#' @return A list of class `vgpr_cv`:
#' \describe{
#'   \item{`predictions`, `intervals`}{Each row's prediction from the other folds, and its bounds.}
#'   \item{`rmse`, `crps`, `coverage`}{The root mean square error and the continuous ranked
#'     probability score of a normal forecast, in the units of `y`; the share of rows within bounds.}
#'   \item{`se`}{Their standard errors, which take the rows, or the groups, as independent.}
#'   \item{`folds`, `selections`}{Each row's fold, and the columns chosen without each fold.}
#'   \item{`failures`}{A data frame of `replicate` and `cause`; a failed fold's rows are `NA`.}
#' }
#' @examples
#' set.seed(1)
#' vgpr_cv(log(Ozone) ~ ., na.omit(airquality), folds = 4)
#' @export
vgpr_cv <- function(y, ...) UseMethod("vgpr_cv", dispatched_on(y, ...))

#' @rdname vgpr_cv
#' @export
vgpr_cv.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL, select = TRUE,
                            control = vgpr_control(), silent = !interactive(), ..., folds = 10, level = 0.95) {
  check_no_dots(...)
  control <- as_control(control)
  problem <- matrix_problem(y, locs, X, control)
  cross_validate(problem, resampling_method(problem, covfun_name, m, lambda, control, select), silent, folds, level)
}

#' @rdname vgpr_cv
#' @export
vgpr_cv.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                            select = TRUE, control = vgpr_control(), silent = !interactive(), subset = NULL,
                            na.action = getOption("na.action"), ..., folds = 10, level = 0.95) {
  check_no_dots(...)
  control <- as_control(control)
  problem <- formula_problem(formula, data, X, control, substitute(subset), na.action)
  cross_validate(problem, resampling_method(problem, covfun_name, m, lambda, control, select), silent, folds, level)
}

cross_validate <- function(problem, method, silent, folds, level) {
  method$level <- check_between(level, "level", 0, 1)
  folds <- fold_labels(folds, problem)
  held_out <- unname(split(seq_along(folds), match(folds, sort(unique(folds), method = "radix"))))
  found <- run_replicates(problem, held_out, predict_fold, method, silent)

  forecasts <- matrix(NA_real_, length(folds), 4, dimnames = list(problem$row_names, c("fit", "lwr", "upr", "sd")))
  for (fold in setdiff(seq_along(held_out), found$failures$replicate)) {
    forecasts[held_out[[fold]], ] <- found$results[[fold]]$forecasts
  }
  scores <- score_forecasts(problem$y, forecasts, sampling_units(problem))
  forecasts <- napredict(problem$na.action, forecasts)
  structure(
    c(
      list(predictions = forecasts[, "fit"], intervals = forecasts[, c("lwr", "upr")]), as.list(scores["estimate", ]),
      list(
        se = scores["se", ], level = level, folds = napredict(problem$na.action, folds),
        selections = lapply(found$results, `[[`, "selected"), failures = found$failures
      )
    ),
    class = "vgpr_cv"
  )
}

fold_labels <- function(folds, problem) {
  units <- sampling_units(problem)
  if (length(folds) == 1) {
    if (check_count(folds, "folds", least = 2) > max(units)) {
      abort("`folds` is ", big(folds), " but there are only ",
            counted(max(units), if (is.null(problem$groups)) "row" else "group"), ". Use fewer.")
    }
    return(rep_len(seq_len(folds), max(units))[sample.int(max(units))][units])
  }
  check_size(length(folds), "folds", problem$covariates$n)
  folds <- check_labels(folds[problem$rows], "folds")
  if (length(unique(folds)) < 2) abort("`folds` has one label only. Give at least 2.")
  if (any(folds != folds[match(units, units)])) abort("`folds` splits a group of `groups`. Keep each in one fold.")
  folds
}

predict_fold <- function(problem, held_out, method, engine) {
  fit <- fit_problem(subproblem(problem, -held_out), method, engine)
  values <- read_columns(problem$covariates, fit$selected, problem$rows[held_out])
  locs <- coordinates(values, fit$description$codings, length(held_out))
  found <- krige(fit, check_finite(locs, "locs"), problem$X[held_out, , drop = FALSE])
  list(
    forecasts = cbind(interval_bounds(fit, found, "prediction", method$level), predictive_sd(fit, found)),
    selected = fit$selected
  )
}

score_forecasts <- function(y, forecasts, units) {
  error <- y - forecasts[, "fit"]
  z <- error / forecasts[, "sd"]
  losses <- cbind(
    rmse = error^2, crps = error * (2 * pnorm(z) - 1) + forecasts[, "sd"] * (2 * dnorm(z) - 1 / sqrt(pi)),
    coverage = y >= forecasts[, "lwr"] & y <= forecasts[, "upr"]
  )[!is.na(error), , drop = FALSE]
  estimate <- colMeans(losses)
  totals <- rowsum(sweep(losses, 2, estimate), units[!is.na(error)])
  scores <- rbind(estimate, se = sqrt(colSums(totals^2) * nrow(totals) / (nrow(totals) - 1)) / nrow(losses))
  # From the mean square to its root, by the delta method.
  scores[, "rmse"] <- scores[, "rmse"] / sqrt(estimate[["rmse"]]) / c(1, 2)
  scores
}

#' @rdname vgpr_cv
#' @export
print.vgpr_cv <- function(x, ...) {
  sizes <- range(lengths(x$selections[setdiff(seq_along(x$selections), x$failures$replicate)]))
  cat(
    length(x$selections), "-fold cross-validation of selection and fit: ", counted(sum(!is.na(x$predictions)), "row"),
    ", ", paste(unique(sizes), collapse = " to "), " covariates chosen\n\n",
    sep = ""
  )
  scores <- cbind(Estimate = c(x$rmse, x$crps, x$coverage), `Std. Error` = x$se)
  rownames(scores) <- c("RMSE", "CRPS", paste0("Coverage of ", 100 * x$level, "% intervals"))
  print(noquote(formatC(scores, digits = 3, format = "fg")), right = TRUE)
  print_failures(x$failures)
  invisible(x)
}
