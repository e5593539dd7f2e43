# The overlap check of vgpr_treatment(), with its warnings and its plot. An effect can be estimated only for rows that
# could have had either treatment, and is extrapolated for the others.
#
# A second fit estimates each row's propensity scores: its probability of each arm (level of the treatment), given the
# candidates that predict the treatment. The main fit names those candidates in `fit$adjustment`, for each column of its
# linear mean, as `confounders` that predict the column and `determiners` that determine it. `arms` and `subgroups` are
# the covariate objects of the treatment and of any `by` column (see explain-covariates.R).

# A row has counterparts in another arm if its odds of that arm are at least this share of the odds in the whole study.
least_relative_odds <- 0.05
# The user is warned if a smaller share of the rows than this has counterparts.
least_overlap <- 0.75

# Measures the overlap on about 2,000 rows at most. Returns, for each contrast, the `shares` of the rows that have
# counterparts, among all rows or among the treated as `among` says. It also returns the `chances` for the plot: each
# row's `arm`, and the matrix `of_arms` of its propensity scores.
overlap_of_arms <- function(fit, arms, subgroups, among) {
  at <- spaced_rows(length(fit$y), 2000)
  # The first 20 rows of every arm join the sample, so that it cannot miss a rare arm.
  arm <- decode(arms$values(), arms$coding)
  at <- sort(union(at, unlist(lapply(split(seq_along(arm), arm), utils::head, 20))))
  arm <- arm[at]
  weights <- if (family_rules(fit)$weights_count_rows(fit)) fit$weights[at]
  overall <- prop.table(tapply(weights %||% rep(1, length(at)), arm, sum))
  chances <- chances_of_arms(arm, confounder_values(fit, arms, at), weights, fit$threads) %||%
    matrix(overall, length(at), length(overall), byrow = TRUE)
  # The treatment's columns in the linear mean are recognised by having the treatment among their determiners. If a
  # candidate other than the subgroups determines such a column too, no row could have had another treatment.
  determiners <- Filter(function(own) arms$column %in% own, lapply(fit$adjustment, `[[`, "determiners"))
  is_determined <- length(setdiff(unlist(determiners), c(arms$column, subgroups$column))) > 0
  if (is_determined) chances <- outer(as.integer(arm), seq_len(nlevels(arm)), "==") + 0
  share_of <- function(level) {
    if (is_determined) return(0)
    # These are each row's odds of this arm against the first, relative to the odds in the whole study. The effect on
    # the treated needs counterparts only in the first arm.
    odds <- (chances[, level] / overall[[level]]) / (chances[, 1] / overall[[1]])
    has_counterparts <- 1 / odds >= least_relative_odds & (among == "treated" | odds >= least_relative_odds)
    counts <- (weights %||% 1) * (among == "all" | as.integer(arm) == level) * rep(1, length(at))
    weighted.mean(has_counterparts, counts)
  }
  list(
    shares = setNames(vapply(seq_len(nlevels(arm))[-1], share_of, 1), contrast_names(arms)),
    chances = list(arm = arm, of_arms = unname(chances))
  )
}

# Returns a data frame of the candidates that predict the treatment, at the training rows `at`. It has only those whose
# values the fit holds, which are the selected covariates and the columns of the background.
confounder_values <- function(fit, arms, at) {
  columns <- unlist(lapply(fit$adjustment, function(verdict) c(verdict$confounders, verdict$determiners)))
  columns <- setdiff(columns, arms$column)
  confounders_in <- function(table, described) {
    places <- which(described$columns %in% columns)
    lapply(places, function(j) {
      values <- table[at, j]
      if (is_factor_coding(described$codings[[j]])) factor(values) else values
    })
  }
  values <- c(
    confounders_in(training_table(fit), fit$description),
    confounders_in(fit$refined$stack$others, fit$refined$others)
  )
  list2DF(setNames(values, sprintf("x%d", seq_along(values))))
}

# Fits the factor `arm` on the data frame of `confounders`, and returns each row's leave-one-out propensity scores, with
# a column for each arm. The first 12 confounders are kept without a test. The result is NULL if there are none.
chances_of_arms <- function(arm, confounders, weights, threads) {
  if (length(confounders) == 0) return(NULL)
  control <- vgpr_control(
    keep = seq_len(min(length(confounders), 12)), warp = FALSE, additive = FALSE, varying_noise = FALSE,
    rotation = FALSE, trees = FALSE, threads = threads
  )
  model <- suppressMessages(vgpr_fit(arm, confounders, control = control, weights = weights, na.action = na.pass))
  all_classes(estimates(model, forecast_left_out(model))$mean)
}

warn_of_little_overlap <- function(shares) {
  worst <- which.min(shares)
  if (shares[worst] < least_overlap) {
    warn(
      "The arms hardly overlap: for ", names(shares)[worst], ", only ", percent(shares[worst]), " of the rows have ",
      "counterparts in the other arm, and the effect on the rest is extrapolated. See plot(), and consider ",
      "leaving out the rows that could have had only one treatment."
    )
  }
}

# Warns if the fit had too few rows to adjust some column of its linear mean for the confounders.
warn_of_too_few_rows <- function(fit) {
  if (any(field_of(fit$adjustment, "lacks_rows"))) {
    warn("The rows are too few to adjust for all that predicts the treatment. Use fewer arms or subgroups.")
  }
}

#' @rdname vgpr_treatment
#' @export
autoplot.vgpr_treatment <- function(object, ...) {
  check_no_dots(...)
  treatment_fit(object)
  chances <- attr(object, "chances")
  levels <- levels(chances$arm)
  of_contrast <- function(level) {
    rows <- as.integer(chances$arm) %in% c(1, level)
    data.frame(
      contrast = paste("Chance of", levels[level], "rather than", levels[1]), arm = chances$arm[rows],
      chance = chances$of_arms[rows, level] / rowSums(chances$of_arms[rows, c(1, level), drop = FALSE])
    )
  }
  ggplot2::ggplot(do.call(rbind, lapply(seq_along(levels)[-1], of_contrast))) +
    ggplot2::geom_histogram(
      ggplot2::aes(.data$chance, fill = .data$arm), breaks = 0:25 / 25, position = "identity", alpha = 0.55
    ) +
    ggplot2::facet_wrap(~contrast, strip.position = "bottom") +
    (if (length(levels) <= length(plot_colours)) ggplot2::scale_fill_manual(values = plot_colours)) +
    ggplot2::labs(
      x = NULL, y = "Rows", fill = shortened(attr(object, "treatment")),
      caption = "Where only one arm has rows, the effect is extrapolated"
    ) +
    plot_theme()
}

#' @rdname vgpr_treatment
#' @export
plot.vgpr_treatment <- function(x, ...) plot.vgpr_fit(x, ...)
