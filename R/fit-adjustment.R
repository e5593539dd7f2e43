# The adjustment of the linear mean's coefficients for the candidates: what the core is asked, and what it answers.

# The columns of `X` that vary, each as a combination of the columns of the core's orthogonal design.
adjusted_columns <- function(X, response) {
  varies <- vapply(seq_len(ncol(X)), function(j) any(X[, j] != X[1, j]), NA)
  if (!any(varies)) return(NULL)
  combinations <- backsolve(response$transform / response$scale, diag(ncol(X)))
  setNames(column_list(combinations), colnames(X))[varies]
}

# The core's `verdicts`, by the name of each column of `X`, and with the numbers of the original candidates.
named_verdicts <- function(verdicts, task) {
  numbered <- function(verdict) {
    fields <- c("confounders", "determiners")
    replace(verdict, fields, lapply(verdict[fields], function(columns) task$columns[columns]))
  }
  if (length(verdicts)) setNames(lapply(verdicts, numbered), names(task$settings$adjusted))
}

# Sentences on how far each coefficient is adjusted. Columns of `X` with the same verdict share one.
adjustment_words <- function(fit) {
  candidates <- function(columns) listed(column_names(names(fit$relevance)[columns], columns))
  in_mean <- which(names(fit$relevance) %in% if (is.list(fit$mean_recipe)) all.vars(fit$mean_recipe$terms))
  words_of <- function(verdict, name) {
    if (isTRUE(verdict$is_of_step)) return("adjusted for no candidate outside this step of the path")
    # An indicator holds the whole effect of a category, which may well be a candidate too.
    if (length(unique(fit$X[, name])) == 2) verdict$determiners <- setdiff(verdict$determiners, in_mean)
    paste(collapse = "; ", c(
      if (length(verdict$determiners)) {
        paste0("determined by ", candidates(verdict$determiners), ", and so cannot be adjusted for that")
      },
      if (verdict$lacks_rows) {
        paste0("predicted by ", candidates(verdict$confounders), ", but the rows are too few to adjust for that")
      } else if (length(verdict$confounders)) {
        paste0("predicted by ", candidates(verdict$confounders), ", and adjusted for that")
      } else if (length(verdict$determiners) == 0) {
        "not predicted by the candidates, and so in need of no adjustment"
      }
    ))
  }
  words <- unlist(Map(words_of, fit$adjustment, names(fit$adjustment)))
  sentence <- function(own) {
    terms <- names(words)[words == own]
    paste0(listed(terms), if (length(terms) > 1) " are " else " is ", own, ".")
  }
  vapply(unique(words), sentence, "", USE.NAMES = FALSE)
}
