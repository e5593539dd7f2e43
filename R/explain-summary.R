# summary() of a fit and its printed form. The other explain-*.R files compute the parts: importances, directions,
# interactions and coefficients. methods-print.R has the sentences that summary() shares with print().

#' Summarise a fit
#'
#' Ranks the selected covariates by importance and lists their strong interactions. The summary also reports the error
#' to expect on new rows, and why the selection stopped.
#'
#' A covariate's *importance* is its total Sobol index, as in [vgpr_sobol()]. That is the share of the response's
#' variance that could no longer be explained if this covariate alone were unknown, with the covariates taken as
#' independent. Importances are comparable across covariates, whatever their units. An interaction counts towards every
#' covariate in it, so importances may add up to more than one. The column `share` of the result divides each
#' importance by the sum of them all.
#'
#' A covariate's *relevance* is one over its length-scale. It says how fast the response varies with the covariate, but
#' not how much or which way. Its standard error takes the selection as given, and must not be used for a test;
#' [vgpr_test()] gives tests. The *direction* says which way the response moves as the covariate rises. For two classes
#' it refers to the probability of the second, and for censored times to the hazard.
#'
#' An interaction's *strength* is the variance of what two covariates do only together. It is given as a share of the
#' variance of `y` for a Gaussian fit, and of the linear predictor for any other family. A pair is listed if both
#' covariates are among the seven most important and its strength is at least 0.02.
#'
#' Each coefficient of the linear mean `X` has a 95% interval and a p-value. Under a logit or log link, and for censored
#' times, it is also shown as a ratio of odds, rates, means or hazards. The summary says for which candidates the
#' coefficients are adjusted. A Gaussian process has a level of its own, so an intercept beside one is not printed and
#' has no p-value.
#'
#' The error on new rows is estimated by predicting each training row from the others. The parameters and the selection
#' have still seen that row, which makes the error look too small. The reported error is raised to allow for this, by
#' corrections like those of AIC and WAIC.
#'
#' For censored times, the summary checks that the hazards are proportional. Each term of `X` and each selected
#' covariate's fitted effect is tested for a change with time, as by `survival::cox.zph()`. The terms that fail at 5%,
#' after Holm's correction for their number, are named. The test uses at most 20,000 rows, and is not made if an event
#' is only known to lie within an interval.
#'
#' If there are at most 12 candidates, those that were not selected are listed too, as *doubtful*. If there are more and
#' none was selected, the six that came nearest are listed.
#'
#' @param object A [vgpr_fit()].
#' @param ... Must be empty.
#' @return A list of class `summary.vgpr_fit`, with these elements:
#' \describe{
#'   \item{`covariates`}{A data frame of the selected covariates, the most important first. It has the `term`, its
#'     `column`, `importance` and `relevance`, the relevance's `std.error`, the effect's `direction`, and the `share`.}
#'   \item{`doubtful`}{A data frame of the `term`, `column` and `importance` of the doubtful covariates.}
#'   \item{`interactions`}{A data frame of each pair's covariates, `first` and `second`, and its `strength`.}
#'   \item{`coefficients`}{The table of the linear mean's coefficients.}
#'   \item{`sigma`}{The standard deviation of the noise.}
#'   \item{`r.squared`}{The share of the variance or deviance of new rows that the fit should explain. For censored
#'     times, it is the share by which the Brier score falls below that of a model without covariates.}
#'   \item{`accuracy`, `auc`}{For classes, the accuracy and the area under the ROC curve on left-out rows.}
#'   \item{`hazards`}{For censored times, the test of each `term`: its `statistic`, `df` and `p.value`, and whether the
#'     effect `changes` with time.}
#'   \item{`stop_reason`}{Why the selection stopped.}
#' }
#' @examples
#' set.seed(1)
#' summary(vgpr_fit(depth ~ ., quakes[1:400, ]))
#' @export
summary.vgpr_fit <- function(object, ...) {
  check_no_dots(...)
  object <- usable_fit(object)
  covariates <- covariate_table(object)
  pairs <- interaction_table(object, match(covariates$column, object$selected))
  pairs <- pairs[which(pairs$strength >= strong_interaction), ]
  labels <- unname(covariate_labels(object))
  covariates$share <- covariates$importance / max(sum(covariates$importance), 1e-300)
  scores <- if (family_rules(object)$has_classes) class_scores(object)
  structure(
    list(
      covariates = covariates, doubtful = doubtful_table(object),
      interactions = data.frame(first = labels[pairs$first], second = labels[pairs$second], strength = pairs$strength),
      coefficients = coefficient_table(object),
      sigma = sigma(object), r.squared = object$loo$r_squared, stop_reason = object$path$stop_reason, fit = object,
      accuracy = scores[["accuracy"]], auc = scores[["auc"]], hazards = hazard_changes(object)$table,
      direction_title = family_rules(object)$direction_title
    ),
    class = "summary.vgpr_fit"
  )
}

#' @export
print.summary.vgpr_fit <- function(x, digits = 3, ...) {
  x$fit <- usable_fit(x$fit)
  print_heading(x$fit)
  if (nrow(x$covariates) + NROW(x$doubtful)) print_covariates(x)
  if (NROW(x$interactions)) print_strongest_interactions(x$interactions, x$fit)
  has_coefficients <- print_coefficients(x$fit, digits)
  if (has_coefficients && length(x$fit$adjustment)) print_lines(adjustment_words(x$fit))
  cat("\n")
  class_score_words <- if (length(x$auc)) {
    paste0(
      "On left-out rows: accuracy ", percent(x$accuracy, 1), ", area under the ROC curve ", sprintf("%.3f", x$auc), "."
    )
  }
  print_accuracy(x$fit, more = class_score_words)
  if (length(x$hazards)) print_lines(hazard_words(x$hazards, x$fit))
  print_interval_stretch(x$fit)
  if (!is.null(x$stop_reason) && nrow(x$covariates) < length(x$fit$relevance)) {
    print_lines(paste0("The selection stopped because ", x$stop_reason, "."))
  }
  invisible(x)
}

# Prints the first five rows of a summary's table of `interactions`.
print_strongest_interactions <- function(interactions, fit) {
  pairs <- utils::head(interactions, 5)
  whose <- if (is_gaussian(fit)) "the response's variance" else "the linear predictor's variance, which has no noise"
  cat("\n")
  print_lines(paste0("Interactions, as shares of ", whose, ":"))
  labels <- format(paste(pairs$first, "with", pairs$second))
  cat(paste0(labels, "  ", format(percent(pairs$strength, 1), justify = "right")), sep = "\n")
}

# Says how much the left-out errors have widened or narrowed the intervals, unless that is under half a percent.
print_interval_stretch <- function(fit) {
  stretch <- interval_stretch(fit)
  if (abs(stretch - 1) > 0.005) {
    print_lines(paste0(
      "95% intervals are scaled by ", format(stretch, digits = 3), ", since the errors on left-out rows are ",
      if (stretch > 1) "larger" else "smaller", " than the model expects."
    ))
  }
}

# Prints the table of the selected and the doubtful covariates of a `summary`, with a note on how to read it.
print_covariates <- function(summary) {
  selected <- summary$covariates
  doubtful_count <- NROW(summary$doubtful)
  importances <- c(selected$importance, summary$doubtful$importance)
  table <- matrix(percent(importances, 1), dimnames = list(c(selected$term, summary$doubtful$term), "Importance"))
  has_directions <- !all(is.na(selected$direction))
  if (has_directions) {
    directions <- c(replace(selected$direction, is.na(selected$direction), ""), rep("", doubtful_count))
    table <- cbind(table, directions)
    colnames(table)[2] <- summary$direction_title %||% "Direction"
  }
  if (doubtful_count) table <- cbind(table, Status = rep(c("selected", "doubtful"), c(nrow(selected), doubtful_count)))
  cat("\nCovariates:\n")
  print(table, quote = FALSE, right = TRUE)
  is_on_link <- family_rules(summary$fit)$importance_type == "link"
  print_lines(
    paste0(
      "Importance is the share of the ", if (is_on_link) "latent response's" else "response's",
      " variance that a covariate explains, interactions included.",
      if (sum(importances) > 1) " An interaction counts for each of its covariates, so the sum can pass 100%."
    ),
    if (has_directions && identical(summary$direction_title, "Hazard")) {
      "The direction is that of the hazard: where it increases, events come sooner."
    },
    if (doubtful_count) "A doubtful covariate may matter, but has too little evidence to be selected."
  )
}

# Returns the data frame of the selected covariates, the most important first, for summary() and tidy().
covariate_table <- function(fit) {
  fit <- usable_fit(fit)
  warn_of_held_twins(selected_covariates(fit))
  table <- data.frame(
    term = covariate_labels(fit), column = unname(fit$selected), importance = importance(fit),
    relevance = unname(fit$relevance[fit$selected]), std.error = fit$relevance_se, direction = effect_directions(fit)
  )
  table <- table[order(-table$importance), ]
  rownames(table) <- NULL
  table
}

# Returns the data frame of the doubtful covariates (see explain-covariates.R), the most important first.
doubtful_table <- function(fit) {
  covariates <- warn_of_held_twins(with_twins(doubtful_covariates(fit), fit))
  table <- data.frame(
    term = as.character(field_of(covariates, "label")), column = as.integer(field_of(covariates, "column")),
    importance = doubtful_importance(fit)
  )
  table <- table[order(-table$importance), ]
  rownames(table) <- NULL
  table
}
