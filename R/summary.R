#' Summarise a fit
#'
#' Ranks the chosen covariates by importance, and reports the noise, the leave-one-out accuracy and
#' why the selection stopped.
#'
#' A covariate's *importance* is its total effect: half the mean squared change in the prediction
#' when its value is replaced by another row's, as a share of the variance of `y`, over at most 400
#' training rows. It is comparable across covariates, whatever their units. Interactions count
#' towards every covariate in them, and correlated covariates are moved to where the data are thin,
#' so the importances need not add up to R-squared. A *relevance* says how fast the response
#' varies, not how much; its standard error takes the selection as given.
#'
#' @param object A [vgpr_fit()].
#' @param ... Must be empty.
#' @return A list of class `summary.vgpr_fit`: `covariates`, a data frame of `term`, `column`,
#'   `importance`, `relevance` and `std.error`, most important first; `coefficients` of the linear
#'   mean; the noise's standard deviation `sigma`; the leave-one-out `r.squared`, from at most 2,000
#'   rows; and `stop_reason`.
#' @examples
#' set.seed(1)
#' summary(vgpr_fit(depth ~ ., quakes))
#' @export
summary.vgpr_fit <- function(object, ...) {
  check_no_dots(...)
  object <- usable_fit(object)
  structure(
    list(
      covariates = covariate_table(object),
      coefficients = cbind(Estimate = object$betahat, `Std. Error` = object$sebeta),
      sigma = sigma(object), r.squared = object$loo$r_squared, stop_reason = object$path$stop_reason, fit = object
    ),
    class = "summary.vgpr_fit"
  )
}

#' @export
print.summary.vgpr_fit <- function(x, digits = 3, ...) {
  print_heading(x$fit)
  if (nrow(x$covariates)) {
    each <- function(values) vapply(values, format, "", digits = digits)
    table <- with(x$covariates, cbind(
      Importance = formatC(importance, digits = 3, format = "f"), Relevance = each(relevance),
      `Std. Error` = each(std.error)
    ))
    rownames(table) <- x$covariates$term
    cat("\nCovariates, by importance (total effect as a share of the response's variance):\n")
    print(table, quote = FALSE, right = TRUE)
  }
  if (nrow(x$coefficients)) {
    cat("\nLinear mean:\n")
    print(x$coefficients, digits = digits)
  }
  cat("\n")
  print_accuracy(x$fit)
  stretch <- interval_stretch(x$fit)
  if (abs(stretch - 1) > 0.005) {
    cat("95% intervals are scaled by ", format(stretch, digits = 3), " to match the leave-one-out errors.\n", sep = "")
  }
  if (!is.null(x$stop_reason)) cat("The path stopped because ", x$stop_reason, ".\n", sep = "")
  invisible(x)
}

covariate_table <- function(fit) {
  table <- data.frame(
    term = covariate_labels(fit), column = unname(fit$selected), importance = importance(fit),
    relevance = unname(fit$relevance[fit$selected]), std.error = fit$relevance_se
  )
  table <- table[order(-table$importance), ]
  rownames(table) <- NULL
  table
}

importance <- function(fit) {
  fit <- usable_fit(fit)
  rows <- probed(length(fit$y), 400)
  squares <- unwrap(rs_importance(forecaster(fit), rows, rows[scrambled(length(rows))], fit_engine(fit)))
  if (latent_count(fit) > 1) return(squares / (1 - sum((table(fit$y) / length(fit$y))^2)))
  # The core knows no offset, so a count's effects are those on its rate.
  rate <- if (fit$family$link == "log") mean(exp(2 * (fit$offset %||% 0))) else 1
  squares * core_units(fit)$scale^2 * rate / var(fit$y - if (is_gaussian(fit)) fit$offset %||% 0 else 0)
}
