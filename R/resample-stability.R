#' Stability selection
#'
#' Repeats the selection on complementary halves of the rows, and reports how often each covariate
#' is chosen.
#'
#' With \eqn{q} covariates chosen on average out of \eqn{d}, the expected number of irrelevant ones
#' with a probability of at least the threshold \eqn{\pi} is at most \eqn{q^2 / ((2\pi - 1) d)}
#' (Meinshausen and Buehlmann 2010; Shah and Samworth 2013). The bound assumes that the rows, or the
#' groups, are independent; that all irrelevant covariates are equally likely to be chosen; and that
#' the selection is no worse than guessing. A covariate that is correlated with a relevant one
#' breaks the second assumption.
#'
#' @section Workers:
#' The fits run on the [future::plan()] in force: local processes, other hosts or a scheduler. The
#' same seed gives the same result under every plan, on machines of one instruction set. Each worker
#' uses its machine's cores divided by the number of workers as threads, and at least one. A
#' subsample is a set of row numbers, so a worker holds `locs` once; of a file-backed matrix it gets
#' only the location, which must be valid on its machine. A fit that fails is reported and left out.
#'
#' @inheritParams vgpr_fit
#' @param y The response, or a formula.
#' @param times The number of half-samples. They come in pairs, so an odd number is rounded up.
#' @param threshold The probability, above one half, from which a covariate counts as selected.
#' @param x,object A `vgpr_stability`.
#' @return A list of class `vgpr_stability`: the `probability` of each covariate; the indices
#'   `selected` at `threshold`; the `bound` on the expected number of false ones among those, and
#'   its `assumptions`; the `selections` on each half-sample; and `failures`, a data frame of
#'   `replicate` and `cause`.
#' @examples
#' set.seed(1)
#' stability <- vgpr_stability(log(Ozone) ~ ., na.omit(airquality), times = 6)
#' stability
#' plot(stability)
#' @export
vgpr_stability <- function(y, ...) UseMethod("vgpr_stability", dispatched_on(y, ...))

#' @rdname vgpr_stability
#' @export
vgpr_stability.default <- function(y, locs, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                                   control = vgpr_control(), silent = !interactive(), ..., times = 50,
                                   threshold = 0.75,
                                   family = NULL, weights = NULL, offset = NULL, na.action = NULL, random = NULL) {
  stability(read_arguments(environment(), parent.frame()), silent, times, threshold)
}

#' @rdname vgpr_stability
#' @export
vgpr_stability.formula <- function(formula, data = NULL, X = NULL, covfun_name = "auto", m = NULL, lambda = NULL,
                                   control = vgpr_control(), silent = !interactive(), subset = NULL,
                                   na.action = getOption("na.action"), ..., times = 50, threshold = 0.75,
                                   family = NULL, weights = NULL, offset = NULL) {
  stability(read_arguments(environment(), parent.frame()), silent, times, threshold)
}

stability <- function(arguments, silent, times, threshold) {
  problem <- arguments$problem
  pairs <- ceiling(check_count(times, "times") / 2)
  check_between(threshold, "threshold", 0.5, 1, closed = c(FALSE, TRUE))
  problem["groups"] <- list(whole_groups(problem))
  units <- sampling_units(problem, arguments$method)
  halves <- do.call(c, lapply(seq_len(pairs), function(pair) complementary_halves(units, problem)))
  found <- run_replicates(problem, halves, select_on, arguments$method, silent)

  selections <- Filter(Negate(is.null), found$results)
  d <- problem$covariates$d
  probability <- setNames(tabulate(unlist(selections), d) / length(selections), problem$covariates$names)
  structure(
    list(
      probability = probability, selected = which(probability >= threshold), threshold = threshold,
      bound = mean(lengths(selections))^2 / ((2 * threshold - 1) * d),
      assumptions = paste(
        "independent", if (is.null(problem$groups)) "rows," else "groups,",
        "irrelevant covariates that are all equally likely to be chosen, and a selection no worse than guessing"
      ),
      selections = selections, failures = found$failures
    ),
    class = "vgpr_stability"
  )
}

complementary_halves <- function(units, problem) {
  shuffled <- shuffled_units(units, problem)
  half <- seq_len(max(units) %/% 2)
  # Units that are sorted by class are dealt out in turn.
  is_sorted <- !is.null(family_rules(problem)$fold_classes)
  halves <- if (is_sorted) list(2 * half - 1, 2 * half) else list(half, length(half) + half)
  lapply(halves, function(places) which(units %in% shuffled[places]))
}

select_on <- function(problem, observations, method, engine) {
  walked <- walk_path(subproblem(problem, observations), method, engine)
  sort(walked$models[[walked$best]]$columns)
}

# The covariates that were ever chosen, the most often first.
most_stable <- function(stability, most) {
  probability <- stability$probability
  top <- utils::head(order(-probability), min(max(most, length(stability$selected)), sum(probability > 0)))
  data.frame(term = column_names(names(probability)[top], top), probability = unname(probability[top]))
}

#' @rdname vgpr_stability
#' @export
print.vgpr_stability <- function(x, ...) {
  cat(
    "Stability selection on ", counted(length(x$selections), "half-sample"), ": ", length(x$selected), " of ",
    counted(length(x$probability), "covariate"), " at probability ", x$threshold, " or more\n\n",
    sep = ""
  )
  top <- most_stable(x, 15)
  if (nrow(top)) print(top, digits = 2, row.names = FALSE) else cat("No covariate was ever chosen.\n")
  if (length(x$selected)) {
    cat("", strwrap(if (x$bound < length(x$selected)) {
      paste0(
        "Expected number of false selections: at most ", format(x$bound, digits = 2), ", assuming ", x$assumptions, "."
      )
    } else {
      "There are too few candidates to bound the number of false selections."
    }), sep = "\n")
  }
  print_failures(x$failures)
  invisible(x)
}

#' @rdname vgpr_stability
#' @export
autoplot.vgpr_stability <- function(object, ...) {
  check_no_dots(...)
  top <- most_stable(object, 30)
  plot_ranking(top$term, top$probability, "Probability of selection (dashed: the threshold)") +
    ggplot2::geom_vline(xintercept = object$threshold, linetype = "dashed") +
    ggplot2::expand_limits(x = c(0, 1))
}

#' @rdname vgpr_stability
#' @export
plot.vgpr_stability <- function(x, ...) plot.vgpr_fit(x, ...)
