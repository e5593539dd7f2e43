#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @importFrom generics augment
#' @export
generics::augment

#' A fit or a path as data frames
#'
#' @param x A [vgpr_fit()] or, for `tidy()`, a [vgpr_path()].
#' @param data The data that the model was fitted to; by default the response and the chosen columns.
#' @param newdata New rows to predict instead.
#' @param se_fit Whether to add `.se.fit`.
#' @param interval If not `"none"`, adds the bounds `.lower` and `.upper`.
#' @param ... For `augment()`, passed to [predict.vgpr_fit()]. Otherwise ignored.
#' @return A data frame. `tidy()` has a row for each chosen covariate (`term`, `column`, the
#'   relevance as `estimate`, `std.error`, and `importance` as in [summary.vgpr_fit()]), or for each
#'   penalty of a path. `glance()` has one row. `augment()` adds `.fitted` to the data, and `.resid`
#'   to the training data.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(mpg ~ ., mtcars)
#' tidy(fit)
#' glance(fit)
#' head(augment(fit, interval = "prediction"))
#' @export
tidy.vgpr_fit <- function(x, ...) {
  table <- covariate_table(x)
  names(table)[names(table) == "relevance"] <- "estimate"
  table[c("term", "column", "estimate", "std.error", "importance")]
}

#' @rdname tidy.vgpr_fit
#' @export
tidy.vgpr_path <- function(x, ...) {
  check_path(x)
  data.frame(
    lambda = x$lambda, selected = colSums(x$relevance > 0), score = x$score, variance = x$variance,
    nugget = x$nugget, best = seq_along(x$lambda) == x$best
  )
}

#' @rdname tidy.vgpr_fit
#' @export
glance.vgpr_fit <- function(x, ...) {
  data.frame(
    r.squared = x$loo$r_squared, rmse = x$loo$rmse, sigma = sigma(x), logLik = x$loglik, AIC = AIC(x), BIC = BIC(x),
    nobs = nobs(x), selected = length(x$selected), candidates = length(x$relevance), lambda = x$lambda,
    covfun_name = x$covfun_name, converged = x$conv
  )
}

#' @rdname tidy.vgpr_fit
#' @export
augment.vgpr_fit <- function(x, data = NULL, newdata = NULL, se_fit = FALSE,
                             interval = c("none", "confidence", "prediction"), ...) {
  # Rows that were dropped get no row here, so the predictions must not be padded.
  dropped <- x$na.action
  x["na.action"] <- list(NULL)
  found <- predict(x, newdata, se.fit = TRUE, interval = interval, ...)
  bounds <- unname(as.matrix(found$fit))
  result <- if (is.null(newdata)) augmented_rows(x, data, dropped) else as_frame(newdata)
  result$.fitted <- bounds[, 1]
  if (check_flag(se_fit, "se_fit")) result$.se.fit <- unname(found$se.fit)
  if (ncol(bounds) == 3) result[c(".lower", ".upper")] <- list(bounds[, 2], bounds[, 3])
  if (is.null(newdata)) result$.resid <- x$y - result$.fitted
  result
}

as_frame <- function(data) if (is.data.frame(data)) data else as.data.frame(as.matrix(data))

augmented_rows <- function(fit, data, dropped) {
  if (is.null(data)) {
    columns <- Map(decode, chosen_values(fit), fit$description$codings)
    return(list2DF(setNames(c(list(fit$y), columns), make.unique(c(fit$response, covariate_labels(fit))))))
  }
  data <- as_frame(data)
  if (length(dropped) && nrow(data) == nobs(fit) + length(dropped)) data <- data[-dropped, , drop = FALSE]
  check_size(nrow(data), "data", nobs(fit), "the fit has", "row")
  data
}

# Each chosen covariate's encoded values in the training rows.
chosen_values <- function(fit) {
  Map(function(span, coding) {
    if (is_factor_coding(coding)) max.col(fit$locs[, span, drop = FALSE], "first") else fit$locs[, span]
  }, coordinate_spans(fit), fit$description$codings)
}
