#' A p-value for every candidate
#'
#' Tests, for each candidate, that it says nothing about the mean of the response beyond what the other candidates
#' and `X` say. A candidate is a *discovery* if it passes Benjamini and Hochberg's rule at `fdr`. That is more lenient
#' than the `selected` of [vgpr_fit()], which allows hardly any false covariate.
#'
#' @section What is tested:
#' Each candidate is set against the left-out errors of a Gaussian process on the chosen covariates. If it was itself
#' chosen, that process is fitted again without it, so no candidate is tested in a model that holds it. Both the errors
#' and the candidate are first rid of the columns that matter and of the few that resemble the candidate most. The test
#' then looks for a line, a curve, a fine curve, and an interaction with the chosen covariates, and pays for looking at
#' all four. A factor is one candidate. For classes, counts and times, the mean is the linear predictor.
#'
#' Near-copies hide each other, so that neither says anything beyond the other. So do columns that sum to a constant,
#' such as all of a factor's dummies. Such columns are also tested together, and reported as a set of which at least one
#' matters.
#'
#' @section What is assumed:
#' The rows are independent, or the groups are if there are bar terms or `groups`. The noise may be uneven. The p-values
#' are approximate, and are too small only where both fits fail: where the process misses an effect of other columns,
#' and the candidate depends on those in a way that a few curves of them do not show. They tend to be too large with
#' few rows, and for a column that varies only between a few groups. Two columns that act only together are seen if the
#' selection finds them. At most 65,536 rows are used. A discovery is an association, not a cause.
#'
#' @inheritParams vgpr_fit
#' @param y The response, or a formula.
#' @param fdr The false-discovery rate: the expected share of the discoveries that say nothing.
#' @param x,object A `vgpr_test`.
#' @return A data frame of class `vgpr_test`, with a row for each candidate in their order: `term`; `statistic`, the
#'   size of a normal deviate with the same p-value; `p.value`; `q.value`, the least `fdr` at which it is a discovery;
#'   and `discovery`. Its attribute `sets` is a data frame of the `terms` that hide each other, as a list, with their
#'   joint `p.value`.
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
  # A set must pass as a further discovery would, and counts only if none of its columns does.
  is_hidden <- !vapply(found$sets, function(set) any(tests$discovery[set]), NA)
  shown <- is_hidden & exp(found$sets_log_p) <= fdr * (sum(tests$discovery) + 1) / covariates$d
  sets <- list2DF(list(
    terms = lapply(found$sets[shown], function(set) tests$term[sort(set)]), p.value = exp(found$sets_log_p[shown])
  ))
  structure(tests, fdr = fdr, sets = sets, class = c("vgpr_test", "data.frame"))
}

# A part of the table is a plain one.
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
  tests$verdict <- factor(verdicts[ifelse(tests$discovery, 1, 3 - is_in_set)], verdicts)
  count <- min(nrow(tests), 25)
  # Every rank has a line of its own at first, and the rest share a few lines, on a logarithmic scale.
  rank <- seq_len(nrow(tests))
  rest <- max(log(nrow(tests) / count), 1e-9)
  tests$place <- pmin(rank, count) + (rank > count) * (1 + min(6, nrow(tests) - count - 1) * log(rank / count) / rest)
  tests$size <- pmin(-log10(tests$p.value), 16)
  bar <- -log10(attr(object, "fdr") * max(sum(tests$discovery), 1) / nrow(tests))
  others <- if (nrow(tests) > count) paste(big(nrow(tests) - count), "others")
  ggplot2::ggplot(tests, ggplot2::aes(.data$size, .data$place, colour = .data$verdict)) +
    ggplot2::geom_vline(xintercept = bar, linetype = "dashed") +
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

#' @rdname vgpr_test
#' @export
plot.vgpr_test <- function(x, ...) plot.vgpr_fit(x, ...)
