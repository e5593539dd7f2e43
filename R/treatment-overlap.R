# How well the arms of a study overlap: each row's chance of each treatment, given the covariates that predict it.

# A row has counterparts in another arm if its odds of that arm are at least this share of the whole study's.
least_relative_odds <- 0.05
least_overlap <- 0.75

# The `chances` of some rows, with their `arm`; and for each contrast, the share of the rows that have counterparts.
overlap_of_arms <- function(fit, arms, subgroups, among) {
  at <- probed(length(fit$y), 2000)
  # A rare arm must be among the rows.
  arm <- decode(arms$values(), arms$coding)
  at <- sort(union(at, unlist(lapply(split(seq_along(arm), arm), utils::head, 20))))
  arm <- arm[at]
  weights <- if (family_rules(fit)$weights_count_rows(fit)) fit$weights[at]
  usual <- prop.table(tapply(weights %||% rep(1, length(at)), arm, sum))
  chances <- chances_of_arms(arm, confounder_values(fit, arms, at), weights, fit$threads) %||%
    matrix(usual, length(at), length(usual), byrow = TRUE)
  # The treatment's own columns of the linear mean are those that it determines. No other candidate should.
  determiners <- Filter(function(own) arms$column %in% own, lapply(fit$adjustment, `[[`, "determiners"))
  is_determined <- length(setdiff(unlist(determiners), c(arms$column, subgroups$column))) > 0
  if (is_determined) chances <- outer(as.integer(arm), seq_len(nlevels(arm)), "==") + 0
  share_of <- function(level) {
    if (is_determined) return(0)
    odds <- (chances[, level] / usual[[level]]) / (chances[, 1] / usual[[1]])
    has_counterparts <- 1 / odds >= least_relative_odds & (among == "treated" | odds >= least_relative_odds)
    counts <- (weights %||% 1) * (among == "all" | as.integer(arm) == level) * rep(1, length(at))
    weighted.mean(has_counterparts, counts)
  }
  list(
    shares = setNames(vapply(seq_len(nlevels(arm))[-1], share_of, 1), contrast_names(arms)),
    chances = list(arm = arm, of_arms = unname(chances))
  )
}

# A data frame of the candidates that predict the treatment and that the fit keeps, at the `at`-th rows.
confounder_values <- function(fit, arms, at) {
  columns <- unlist(lapply(fit$adjustment, function(verdict) c(verdict$confounders, verdict$determiners)))
  columns <- setdiff(columns, arms$column)
  of <- function(table, described) {
    places <- which(described$columns %in% columns)
    lapply(places, function(j) {
      values <- table[at, j]
      if (is_factor_coding(described$codings[[j]])) factor(values) else values
    })
  }
  values <- c(of(training_table(fit), fit$description), of(fit$refined$stack$others, fit$refined$others))
  list2DF(setNames(values, sprintf("x%d", seq_along(values))))
}

# A matrix with a column for each level of the `arm`, from left-out predictions; NULL without `confounders`.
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
