# vgpr_test() and the methods of its result. The Rust core computes each candidate's p-value (select/default/p_values).
# This file applies the false-discovery rule to them, and prints and plots the table.

#' A p-value for every candidate
#'
#' Tests, for each candidate, the hypothesis that it says nothing about the mean of the response beyond what the other
#' candidates and `X` say. A candidate is a *discovery* if it passes Benjamini and Hochberg's rule at the
#' false-discovery rate `fdr`. That rule is more lenient than the selection of [vgpr_fit()], which allows hardly any
#' false covariate.
#'
#' @section What is tested:
#' A Gaussian process is fitted to the selected covariates, and each row is predicted from the others. A candidate is
#' tested for an association with the errors of those predictions. If the candidate was itself selected, the process is
#' first fitted again without it, so no candidate is tested in a model that holds it.
#'
#' Both the errors and the candidate are adjusted for the columns that matter, and for the few columns that resemble the
#' candidate most. The test then looks for four kinds of effect: a line, a curve, a curve with fine detail, and an
#' interaction with the selected covariates. The p-value is corrected for trying all four. A factor is one candidate.
#' For classes, counts and times, the hypothesis is about the linear predictor.
#'
#' Two columns that are nearly copies hide each other, since neither says anything beyond the other. So do columns that
#' sum to a constant, such as all of a factor's dummies. Such columns are also tested together, and are reported as a
#' set of which at least one member matters.
#'
#' @section What is assumed:
#' The rows must be independent. If there are random effects (bar terms) or `groups`, the groups must be independent
#' instead. The variance of the noise may differ between rows.
#'
#' The p-values are approximate. They are too small only if two things go wrong at once: the process misses an effect of
#' other columns, and the candidate depends on those columns in a way that a few curves of them do not capture. They
#' tend to be too large with few rows, and for a column that varies only between a few groups.
#'
#' Two columns that act only together are detected if the selection finds them. At most 65,536 rows are used. A
#' discovery is an association, not a cause.
#'
#' @inheritParams vgpr_fit
#' @param y The response, or a formula.
#' @param fdr The false-discovery rate: the expected share of the discoveries that in truth say nothing.
#' @param x,object A `vgpr_test`.
#' @return A data frame of class `vgpr_test`, with a row for each candidate in the order given, and these columns:
#' \describe{
#'   \item{`term`}{The candidate's name.}
#'   \item{`statistic`}{The absolute z value that would have the same two-sided p-value.}
#'   \item{`p.value`}{The p-value, not adjusted for the number of candidates.}
#'   \item{`q.value`}{The least `fdr` at which the candidate is a discovery.}
#'   \item{`discovery`}{Whether the candidate is a discovery at the given `fdr`.}
#' }
#' The attribute `sets` is a data frame with a row for each set of candidates that hide each other. Its list column
#' `terms` names the members, and `p.value` is their joint p-value.
#' @examples
#' set.seed(1)
#' tests <- vgpr_test(log(Ozone) ~ ., na.omit(airquality))
#' tests
#' plot(tests)
#' @export
vgpr_test <- function(y, ...) UseMethod("vgpr_test", dispatched_on(y, ...))

#' @rdname vgpr_test
#' @export
vgpr_test.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, control = vgpr_control(),
                              silent = !interactive(), ..., fdr = 0.1,
                              family = NULL, weights = NULL, offset = NULL, na.action = NULL, random = NULL) {
  test_candidates(read_arguments(environment(), parent.frame()), silent, fdr)
}

#' @rdname vgpr_test
#' @export
vgpr_test.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, control = vgpr_control(),
                              silent = !interactive(), subset = NULL, na.action = getOption("na.action"), ...,
                              fdr = 0.1, family = NULL, weights = NULL, offset = NULL) {
  test_candidates(read_arguments(environment(), parent.frame()), silent, fdr)
}

# Runs the tests on `arguments`, a result of read_arguments(), and returns the vgpr_test.
test_candidates <- function(arguments, silent, fdr) {
  check_between(fdr, "fdr", 0, 1)
  covariates <- arguments$problem$covariates
  if (arguments$method$control$preset != "default") {
    abort("`control` has the paper's preset, which has no tests. Use the default one.")
  }
  if (covariates$d == 0) abort("`", covariates$argument, "` has no candidate to test. Give at least one column.")
  test <- function(problem, method, engine) unwrap(rs_test(new_task(problem, method), engine), covariates)
  found <- watched(test, arguments, silent)
  tests <- data.frame(
    term = unname(column_names(covariates$names, seq_len(covariates$d))),
    statistic = abs(qnorm(found$log_p - log(2), log.p = TRUE)), p.value = exp(found$log_p)
  )
  tests$q.value <- p.adjust(tests$p.value, "BH")
  tests$discovery <- tests$q.value <= fdr
  hint_at_dependence(arguments$problem, union(found$selected, which(tests$discovery)))
  sets <- sets_that_hide_discoveries(found, tests, fdr)
  structure(tests, fdr = fdr, sets = sets, class = c("vgpr_test", "data.frame"))
}

# Returns the attribute `sets` of a vgpr_test. `found` is the core's result, which lists the `sets` of columns that hide
# each other, with their joint log p-values. A set is reported if none of its members is a discovery in `tests`, and if
# the set passes the threshold that Benjamini and Hochberg's rule would put on one more discovery.
sets_that_hide_discoveries <- function(found, tests, fdr) {
  has_discovery <- vapply(found$sets, function(set) any(tests$discovery[set]), NA)
  p_values <- exp(found$sets_log_p)
  shown <- !has_discovery & p_values <= fdr * (sum(tests$discovery) + 1) / nrow(tests)
  list2DF(list(terms = lapply(found$sets[shown], function(set) tests$term[sort(set)]), p.value = p_values[shown]))
}

# A subset is a plain data frame, since the discoveries and the sets hold only for the whole table.
#' @export
`[.vgpr_test` <- function(x, ...) tidy(x)[...]

#' @rdname vgpr_test
#' @export
tidy.vgpr_test <- function(x, ...) {
  warn_of_dots(...)
  list2DF(lapply(x, identity))
}

#' @rdname vgpr_test
#' @export
print.vgpr_test <- function(x, ...) {
  found <- sum(x$discovery)
  sets <- attr(x, "sets")
  # The table shows the discoveries and the next three candidates, in 10 to 50 rows.
  top <- utils::head(x[order(-x$statistic), ], min(max(found + 3, 10), 50))
  cat(
    "Does each candidate say anything beyond the others? ", found, " of ", big(nrow(x)),
    if (found == 1) " does" else " do",
    ",\nat a false-discovery rate of ", attr(x, "fdr"), ".\n\n", sep = ""
  )
  shown <- function(p) vapply(p, format.pval, "", digits = 2, eps = 1e-16)
  print(
    data.frame(
      term = top$term, p.value = shown(top$p.value), q.value = shown(top$q.value),
      discovery = ifelse(top$discovery, "yes", "")
    ),
    row.names = FALSE
  )
  if (nrow(top) < nrow(x)) cat("and ", big(nrow(x) - nrow(top)), " more; tidy() gives all.\n", sep = "")
  if (NROW(sets)) {
    cat("\nNear-copies that hide each other; at least one in each set matters:\n")
    cat(
      paste0("  ", vapply(sets$terms, listed, "", quote = "", most = 8), " (p ", shown(sets$p.value), ")\n"), sep = ""
    )
  }
  invisible(x)
}

#' @rdname vgpr_test
#' @export
autoplot.vgpr_test <- function(object, ...) {
  check_no_dots(...)
  tests <- tidy(object)[order(-object$statistic), ]
  verdicts <- c("Discovery", "In a set that matters", "No discovery")
  is_in_set <- tests$term %in% unlist(attr(object, "sets")$terms)
  tests$verdict <- factor(verdicts[ifelse(tests$discovery, 1, ifelse(is_in_set, 2, 3))], verdicts)
  count <- min(nrow(tests), 25)
  tests$place <- places_of_ranked_tests(nrow(tests), count)
  tests$size <- pmin(-log10(tests$p.value), 16)
  threshold <- -log10(attr(object, "fdr") * max(sum(tests$discovery), 1) / nrow(tests))
  others <- if (nrow(tests) > count) paste(big(nrow(tests) - count), "others")
  ggplot2::ggplot(tests, ggplot2::aes(.data$size, .data$place, colour = .data$verdict)) +
    ggplot2::geom_vline(xintercept = threshold, linetype = "dashed") +
    ggplot2::geom_point() +
    ggplot2::scale_y_reverse(
      breaks = c(seq_len(count), if (length(others)) mean(range(tests$place[-seq_len(count)]))),
      labels = c(shortened(tests$term[seq_len(count)], 34), others)
    ) +
    ggplot2::scale_colour_manual(
      values = setNames(c(plot_colours[1:2], "grey60"), verdicts), name = NULL, limits = force
    ) +
    ggplot2::labs(
      x = "-log10 of the p-value, drawn up to 16", y = NULL,
      caption = paste("Dashed: a false-discovery rate of", attr(object, "fdr"))
    ) +
    plot_theme()
}

# Returns the vertical position of each of `total` ranked candidates. The first `labelled` have a line each. The rest
# share the height of at most seven lines, on a logarithmic scale of their ranks.
places_of_ranked_tests <- function(total, labelled) {
  rank <- seq_len(total)
  log_span <- max(log(total / labelled), 1e-9)
  beyond_labelled <- 1 + min(6, total - labelled - 1) * log(rank / labelled) / log_span
  pmin(rank, labelled) + (rank > labelled) * beyond_labelled
}

#' @rdname vgpr_test
#' @export
plot.vgpr_test <- function(x, ...) plot.vgpr_fit(x, ...)
