# The R side of adjusting the linear mean's coefficients for confounding by the candidates.
#
# The core regresses each column of `X` on the candidates, and adds the prediction (a propensity) to the linear mean.
# For each column it returns a "verdict", which has:
#
# * `confounders`: the candidates that predict the column;
# * `determiners`: the candidates that determine it, so that no data can separate its coefficient from their effects;
# * `lacks_rows`: whether the rows were too few to adjust for the confounders.
#
# This file tells the core which columns to adjust, and puts the verdicts into words for summary().

# The core sees only an orthogonalised design (see standardize_response(), whose result is `response`). For each column
# of `X` that is not constant, this function returns the coefficients that rebuild the column from that design. It
# returns NULL if no column varies.
adjusted_columns <- function(X, response) {
  varies <- vapply(seq_len(ncol(X)), function(j) any(X[, j] != X[1, j]), NA)
  if (!any(varies)) return(NULL)
  combinations <- backsolve(response$transform / response$scale, diag(ncol(X)))
  setNames(column_list(combinations), colnames(X))[varies]
}

# Names the core's `verdicts` after the columns of `X`. The core numbers only the candidates that its `task` holds, so
# their numbers are converted to those among all the original candidates.
named_verdicts <- function(verdicts, task) {
  numbered <- function(verdict) {
    fields <- c("confounders", "determiners")
    replace(verdict, fields, lapply(verdict[fields], function(columns) task$columns[columns]))
  }
  if (length(verdicts)) setNames(lapply(verdicts, numbered), names(task$settings$adjusted))
}

# Returns sentences that say how far each coefficient is adjusted. Columns of `X` with the same verdict share a
# sentence.
adjustment_words <- function(fit) {
  words <- unlist(Map(verdict_words, fit$adjustment, names(fit$adjustment), MoreArgs = list(fit = fit)))
  sentence <- function(shared_words) {
    terms <- names(words)[words == shared_words]
    paste0(listed(terms), if (length(terms) > 1) " are " else " is ", shared_words, ".")
  }
  vapply(unique(words), sentence, "", USE.NAMES = FALSE)
}

# The words that follow "`name` is" for the `verdict` on the column `name` of `X`.
verdict_words <- function(verdict, name, fit) {
  if (isTRUE(verdict$is_of_step)) return("adjusted for no candidate outside this step of the path")
  candidates <- function(columns) listed(column_names(names(fit$relevance)[columns], columns))
  # A variable may be both in `X` and a candidate, and then determines its own indicators. That is not worth reporting,
  # since an indicator holds the whole effect of its category.
  is_indicator <- length(unique(fit$X[, name])) == 2
  if (is_indicator) {
    mean_variables <- if (is.list(fit$mean_recipe)) all.vars(fit$mean_recipe$terms)
    verdict$determiners <- setdiff(verdict$determiners, which(names(fit$relevance) %in% mean_variables))
  }
  on_determiners <- if (length(verdict$determiners)) {
    paste0("determined by ", candidates(verdict$determiners), ", and so cannot be adjusted for that")
  }
  on_confounders <- if (verdict$lacks_rows) {
    paste0("predicted by ", candidates(verdict$confounders), ", but the rows are too few to adjust for that")
  } else if (length(verdict$confounders)) {
    paste0("predicted by ", candidates(verdict$confounders), ", and the estimate is adjusted for that")
  } else if (length(verdict$determiners) == 0) {
    "not predicted by the candidates, so no adjustment is needed"
  }
  paste(c(on_determiners, on_confounders), collapse = "; ")
}
