# vgpr_stability(): stability selection on complementary pairs of half-samples (Meinshausen and Buehlmann 2010; Shah and
# Samworth 2013), with its printed summary and its plot.
#
# resample.R runs the selections, and defines the words problem, method, observation and unit.

#' Stability selection
#'
#' Splits the rows at random into two halves, many times, and repeats the selection on each half. The result says how
#' often each covariate is selected.
#'
#' With \eqn{q} covariates chosen on average out of \eqn{d}, the expected number of irrelevant ones
#' with a probability of at least the threshold \eqn{\pi} is at most \eqn{q^2 / ((2\pi - 1) d)}
#' (Meinshausen and Buehlmann 2010; Shah and Samworth 2013). The bound assumes that the rows, or the
#' groups, are independent; that all irrelevant covariates are equally likely to be chosen; and that
#' the selection is no worse than guessing. A covariate that is correlated with a relevant one
#' breaks the second assumption.
#'
#' @section Workers:
#' The fits run on the [future::plan()] in force: local processes, other hosts or a scheduler. The same seed gives the
#' same result under every plan, provided that the machines have the same instruction set. The number of threads of each
#' worker is its machine's cores divided by the number of workers. It is at least one, and at most the `threads` of
#' [vgpr_control()].
#'
#' A subsample is sent as a set of row numbers, so a worker holds only one copy of `locs`. If `locs` is a file-backed
#' matrix, a worker gets only the file's path, which must be valid on the worker's machine. A fit that fails is reported
#' and left out.
#'
#' @inheritParams vgpr_fit
#' @param y The response, or a formula.
#' @param times The number of half-samples. They come in pairs, so an odd number is rounded up.
#' @param threshold A covariate counts as selected if its probability of selection is at least this number, which must
#'   be above one half.
#' @param x,object A `vgpr_stability`.
#' @return A list of class `vgpr_stability`:
#' \describe{
#'   \item{`probability`}{The proportion of the half-samples on which each covariate was selected.}
#'   \item{`selected`}{The indices of the covariates whose probability reaches `threshold`.}
#'   \item{`bound`, `assumptions`}{The bound on the expected number of irrelevant covariates among those, and the
#'     assumptions under which it holds.}
#'   \item{`selections`}{The covariates that were selected on each half-sample.}
#'   \item{`failures`}{A data frame of the fits that failed, with the columns `replicate` and `cause`.}
#' }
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

# Does the work of vgpr_stability(), and returns its result. `arguments` has the `problem` and the `method`.
stability <- function(arguments, silent, times, threshold) {
  problem <- arguments$problem
  pairs <- ceiling(check_count(times, "times") / 2)
  check_between(threshold, "threshold", 0.5, 1, closed = c(FALSE, TRUE))
  # Without `groups`, the halves keep whole the groups of a random-effect term, if whole_groups() finds a suitable one.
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

# Splits the `units` at random into two halves, and returns a list of the observations in each. If the number of units
# is odd, one is in neither half.
complementary_halves <- function(units, problem) {
  shuffled <- shuffled_units(units, problem)
  half <- seq_len(max(units) %/% 2)
  # Units that are sorted by class go to the two halves in turn, so that each half gets its share of every class.
  is_sorted <- !is.null(family_rules(problem)$fold_classes)
  halves <- if (is_sorted) list(2 * half - 1, 2 * half) else list(half, length(half) + half)
  lapply(halves, function(places) which(units %in% shuffled[places]))
}

# Runs the selection on these `observations`, without the final fit, and returns the numbers of the selected columns.
select_on <- function(problem, observations, method, engine) {
  walked <- walk_path(subproblem(problem, observations), method, engine)
  sort(walked$models[[walked$best]]$columns)
}

# Returns a data frame of the `term` and `probability` of the covariates to show, the most often selected first. It has
# up to `most` rows, or more if more covariates reach the threshold. A covariate that was never selected is left out.
most_stable <- function(stability, most) {
  probability <- stability$probability
  count <- min(max(most, length(stability$selected)), sum(probability > 0))
  top <- utils::head(order(-probability), count)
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
    bound_sentence <- if (x$bound < length(x$selected)) {
      paste0(
        "Expected number of false selections: at most ", format(x$bound, digits = 2), ", assuming ", x$assumptions, "."
      )
    } else {
      "There are too few candidates to bound the number of false selections."
    }
    cat("", strwrap(bound_sentence), sep = "\n")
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
