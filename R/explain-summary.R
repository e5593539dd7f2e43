#' Summarise a fit
#'
#' Ranks the chosen covariates by importance, lists their strong interactions, and reports the error to
#' expect on new rows and why the selection stopped.
#'
#' A covariate's *importance* is its total Sobol index, as in [vgpr_sobol()]: the share of the response's variance that
#' would be lost if it alone were unknown, with the covariates taken as independent. It is comparable across
#' covariates, whatever their units. An interaction counts towards every covariate in it, so importances may add up to
#' more than one. Its `share` in the result is its part of their sum.
#'
#' A *relevance* is one over a covariate's length-scale: it says how fast the response varies, not how
#' much or which way. Its standard error takes the selection as given, and is no test; [vgpr_test()] gives those.
#' The *direction* is the way in which the response, the second class or the hazard moves as the covariate rises.
#'
#' An interaction's *strength* is the variance of what two covariates do only together, as a share of that
#' of `y` or, for classes and counts, of the linear predictor. Pairs among the seven most important are
#' listed from 0.02.
#'
#' Each coefficient of `X` has a 95% interval and a p-value, and under a logit or log link a ratio of odds, rates or
#' hazards. The summary says for which candidates it is adjusted. An intercept beside a process is not printed, and
#' has no p-value, since the process has a level of its own.
#'
#' The error on new rows comes from predicting each training row from the others. The parameters and the selection have
#' seen that row, and Akaike's and Watanabe's corrections allow for their luck.
#'
#' For censored times, each term of `X` and each chosen covariate's fitted effect is tested for a change with time, as
#' by `survival::cox.zph()`. Those that fail at 5%, after Holm's correction for their number, are named. The test takes
#' at most 20,000 rows, and is not made where an event is only known within an interval.
#'
#' With up to 12 candidates, those that were not selected are listed too, as doubtful. With more, an empty selection
#' lists the six that came nearest.
#'
#' @param object A [vgpr_fit()].
#' @param ... Must be empty.
#' @return A list of class `summary.vgpr_fit`: `covariates`, a data frame of `term`, `column`,
#'   `importance`, `relevance`, its `std.error`, the effect's `direction` and the `share`, most important first;
#'   `doubtful`, one of the `term`, `column` and `importance` of those in doubt; `interactions`, one of `first`,
#'   `second` and `strength`; `coefficients` of the linear mean; the noise's
#'   standard deviation `sigma`; `r.squared`, the share of the variance or deviance of new rows that the fit
#'   should explain; for classes, the `accuracy` and the area under the ROC curve, `auc`, on left-out rows; for
#'   times, `hazards`, with each `term`'s `statistic`, `df` and `p.value`, and whether it `changes`; and `stop_reason`.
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
  if (NROW(x$interactions)) {
    pairs <- utils::head(x$interactions, 5)
    cat("\nInteractions, with the share of the variance that the pair explains only together:\n")
    labels <- format(paste(pairs$first, "with", pairs$second))
    cat(paste0(labels, "  ", format(percent(pairs$strength, 1), justify = "right")), sep = "\n")
  }
  if (print_coefficients(x$fit, digits) && length(x$fit$adjustment)) print_lines(adjustment_words(x$fit))
  cat("\n")
  print_accuracy(x$fit, if (length(x$auc)) {
    paste0(
      "On left-out rows: accuracy ", percent(x$accuracy, 1), ", area under the ROC curve ", sprintf("%.3f", x$auc), "."
    )
  })
  if (length(x$hazards)) print_lines(hazard_words(x$hazards, x$fit))
  stretch <- interval_stretch(x$fit)
  if (abs(stretch - 1) > 0.005) {
    print_lines(paste0(
      "95% prediction intervals are ", percent(abs(stretch - 1)), if (stretch > 1) " wider" else " narrower",
      " than normal errors would make them, to match the errors on left-out rows."
    ))
  }
  if (!is.null(x$stop_reason) && nrow(x$covariates) < length(x$fit$relevance)) {
    print_lines(paste0("The selection stopped because ", x$stop_reason, "."))
  }
  invisible(x)
}

# The table of the selected and the doubtful covariates of a `summary`, with a note on how to read it.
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
      "Where the hazard increases with a covariate, events come sooner."
    },
    if (doubtful_count) "A doubtful covariate may matter, but has too little evidence to be selected."
  )
}

covariate_table <- function(fit) {
  fit <- usable_fit(fit)
  table <- data.frame(
    term = covariate_labels(fit), column = unname(fit$selected), importance = importance(fit),
    relevance = unname(fit$relevance[fit$selected]), std.error = fit$relevance_se, direction = effect_directions(fit)
  )
  table <- table[order(-table$importance), ]
  rownames(table) <- NULL
  table
}

doubtful_table <- function(fit) {
  covariates <- doubtful_covariates(fit)
  table <- data.frame(
    term = as.character(field_of(covariates, "label")), column = as.integer(field_of(covariates, "column")),
    importance = doubtful_importance(fit)
  )
  `rownames<-`(table[order(-table$importance), ], NULL)
}
