# print() of a fit, and the sentences that it shares with summary(). They are written for someone who has not read the
# manual. A function named *_words() returns text, or NULL if it has nothing to say, and prints nothing.

#' @rdname vgpr_fit-methods
#' @export
print.vgpr_fit <- function(x, ...) {
  fit <- usable_fit(x)
  print_heading(fit)
  if (length(x$selected)) {
    commas <- c(rep(",", length(x$selected) - 1), "")
    cat("Selected:", paste0(covariate_labels(x), commas), fill = TRUE)
  }
  has_coefficients <- print_coefficients(fit, digits = 3)
  if (has_coefficients) cat("\n")
  print_accuracy(fit)
  invisible(x)
}

# Prints each string as a paragraph that is wrapped to the console's width, with a hanging indent.
print_lines <- function(...) cat(strwrap(c(...), getOption("width"), exdent = 2), sep = "\n")

# Prints the response, its family, the number of rows, and how many of the candidates were selected.
print_heading <- function(fit) {
  # A table in a database may have been summed up in cells, and `y` then has one entry for each cell.
  rows <- if (isTRUE(fit$table$in_cells)) fit$table$used else length(fit$y)
  print_lines(
    paste0(
      "Gaussian-process fit of ", fit$response, family_words(fit), ": ", counted(rows, "row"), ", ",
      length(fit$selected), " of ", counted(length(fit$relevance), "covariate")
    ),
    if (length(fit$selected) == 0 && length(fit$relevance) > 0) empty_selection_words(fit)
  )
}

# Explains an empty selection. The candidates may still enter the predictions through boosted trees, or through the
# background, which refinement_words() reports.
empty_selection_words <- function(fit) {
  too_weak <- "No covariate was selected, since none has enough evidence on its own."
  if (isTRUE(fit$refinements["trees"])) return(paste(too_weak, "Predictions still use them, through boosted trees."))
  if (fit$refinements[["background"]]) return(too_weak)
  paste0("No covariate was selected, so the model is its linear mean", if (length(fit$fields)) " and gp()", ".")
}

# Returns the family and link in brackets, or "" for a Gaussian fit.
family_words <- function(fit) {
  words <- family_rules(fit)$words(fit)
  if (length(words)) paste0(" (", words, ")") else ""
}

# Formats a number to three significant digits, with commas between thousands and seldom a power of ten.
three_digits <- function(value) format(value, digits = 3, big.mark = ",", scientific = 4)

# Prints all that follows the coefficients: the random effects, the parts of the model, the expected error, the
# dispersion, and notes on the rows and on convergence. `more` holds any sentences to put after the expected error.
print_accuracy <- function(fit, more = NULL) {
  if (length(fit$random)) {
    sizes <- vapply(fit$bars, function(bar) length(unique(bar$codes)), 1)
    print_lines(paste0("Random effects, for ", toString(unique(paste(big(sizes), "levels of", bar_names(fit)))), ":"))
    print(VarCorr(fit))
  }
  print_lines(
    field_words(fit), refinement_words(fit), error_words(fit), more,
    if (fit$dispersion > 0) family_rules(fit)$dispersion_words(fit),
    row_words(fit), if (!fit$conv) "The fit did not converge."
  )
}

# Lists the refinements, the optional parts of the model, that the fit has adopted.
refinement_words <- function(fit) {
  parts <- c(
    warp = "transformed covariates", additive = "a separate curve for each covariate",
    varying_noise = "a noise variance that changes with the covariates",
    rotation = "linear combinations of covariates", warp_response = "a transformed response",
    trees = "sharp rules (from boosted trees)"
  )
  adopted <- parts[names(parts) %in% names(which(fit$refinements))]
  c(
    if (length(adopted)) paste0("The model allows for ", sub(", ([^,]*)$", " and \\1", toString(adopted)), "."),
    if (fit$refinements[["background"]]) background_words(fit)
  )
}

# Says how many unselected covariates the predictions use, and how much they lower the loss.
background_words <- function(fit) {
  unselected <- length(setdiff(fit$refined$others$columns, fit$selected))
  gain <- fit$refined$background_gain
  paste0(
    "Predictions use ", counted(unselected, "unselected column"), " with shrunken effects (the background), which ",
    "lowers the ", family_rules(fit)$loss_name, " by ", if (gain < 0.005) "under 1%" else percent(gain), "."
  )
}

# Gives the size of the noise, and the error to expect, with the kind of new rows that the error holds for. A fit of
# saved format 1 has only a plain leave-one-out error.
error_words <- function(fit) {
  lead <- if (fit$version == 1) {
    "Leave-one-out"
  } else if (length(fit$loo$new_groups)) {
    "Expected on new rows of the same groups"
  } else if (length(fit$groups)) {
    "Expected in new groups"
  } else {
    "Expected on new rows"
  }
  if (length(fit$fields)) lead <- paste(lead, "among the data, not in a gap or a forecast")
  score_words <- family_rules(fit)$score_words
  c(
    family_rules(fit)$noise_words(fit),
    paste0(lead, ": ", score_words(fit, fit$loo)),
    if (length(fit$loo$new_groups)) paste("Expected in new groups:", score_words(fit, fit$loo$new_groups))
  )
}

# Formats the share of the variance or deviance that a `score` says is explained, with three decimals.
share_words <- function(score) format(round(score$r_squared, 3), nsmall = 3)

# Describes a `score` by a loss, which has a `name` and a `value`, and by the share of the deviance explained.
deviance_words <- function(name, value, score) {
  paste0(name, " ", three_digits(value), ", share of deviance explained ", share_words(score), ".")
}

# Returns a note for each way in which rows were summed up, sampled, dropped, merged or given less weight.
row_words <- function(fit) {
  c(
    if (isTRUE(fit$table$in_cells)) paste0("(The rows were summed up in ", counted(length(fit$y), "cell"), ".)"),
    if (isFALSE(fit$table$in_cells) && fit$table$used < fit$table$rows) {
      paste0("(The table has ", counted(fit$table$rows, "row"), ".)")
    },
    if (length(fit$na.action)) paste0("(", naprint(fit$na.action), ")"),
    if (NROW(fit$copies)) {
      paste0("(", counted(nrow(fit$copies), "exact duplicate"), " of other rows, not counted as new data; see $copies)")
    },
    if (nrow(fit$outliers)) paste0("(", counted(nrow(fit$outliers), "outlier"), " given less weight; see $outliers)")
  )
}
