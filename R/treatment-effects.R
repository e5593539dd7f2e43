# A treatment's effects as contrasts of one fit's predictions: their averages, and those of single rows.
# The `arms` are the treatment as a covariate (see explain-covariates.R).

contrast_names <- function(arms) paste(arms$coding$levels[-1], "-", arms$coding$levels[1])

# The `at`-th `rows` under the `arm`-th level, and then under the first.
under_both <- function(rows, at, arms, arm) arms$set(rows, c(at, at), rep(c(arm, 1), each = length(at)))

# A row for each of `at`, and a column for each of the mean response.
row_effects <- function(fit, rows, at, arms, arm) {
  means <- estimates(fit, forecast(fit, under_both(rows, at, arms, arm), variances = "means"))$mean
  means[seq_along(at), , drop = FALSE] - means[-seq_along(at), , drop = FALSE]
}

# The standard errors of some weighted `sums` of the `at`-th rows' effects, which are these `centres`. A `level` matters
# because intervals are matched to the left-out errors.
effect_errors <- function(fit, rows, at, arms, arm, sums, centres, level) {
  both <- list(rows = under_both(rows, at, arms, arm), group = rep(sums$group, 2), weights = c(1, -1) %x% sums$weights)
  bounds <- average_bands(fit, both, centres, level, contrasts = diag(nrow(centres)))
  (bounds$upr - bounds$lwr) / (2 * qnorm(0.5 + level / 2))
}

average_effects <- function(fit, arms, subgroups, among, level) {
  rows <- population_rows(fit)
  weights <- rows$weights %||% rep(1, length(fit$y))
  subgroup_of <- if (length(subgroups)) subgroups$values() else rep(1, length(fit$y))
  arm_of <- arms$values()
  one_average <- function(arm, subgroup) {
    members <- which(subgroup_of == subgroup & (among == "all" | arm_of == arm))
    shares <- function(at) weights[at] / sum(weights[at])
    many <- members[probed(length(members), 1e5)]
    estimate <- t(colSums(shares(many) * row_effects(fit, rows, many, arms, arm)))
    # The error of an average costs the square of its rows, and hardly depends on which of them are taken.
    few <- members[probed(length(members), band_rows(fit, Inf) / 2)]
    sums <- list(group = rep(1, length(few)), weights = shares(few))
    error <- effect_errors(fit, rows, few, arms, arm, sums, estimate, level)
    labels <- c(
      list(contrast = contrast_names(arms)[arm - 1]),
      if (length(subgroups)) setNames(list(decode(subgroup, subgroups$coding)), subgroups$label),
      if (ncol(estimate) > 1) list(class = in_order(fit$family$levels))
    )
    data.frame(labels, with_inference(drop(estimate), drop(error), level), check.names = FALSE)
  }
  cells <- expand.grid(subgroup = sort(unique(subgroup_of)), arm = seq_along(arms$coding$levels)[-1])
  `rownames<-`(do.call(rbind, Map(one_average, cells$arm, cells$subgroup)), NULL)
}

with_inference <- function(estimate, error, level) {
  reach <- qnorm(0.5 + level / 2) * error
  list(
    estimate = estimate, std.error = error, conf.low = estimate - reach, conf.high = estimate + reach,
    p.value = 2 * pnorm(-abs(estimate / error))
  )
}

treatment_fit <- function(object) {
  usable_fit(attr(object, "fit") %||% abort("`object` has lost its model. Give the whole result of vgpr_treatment()."))
}

#' @rdname vgpr_treatment
#' @export
predict.vgpr_treatment <- function(object, newdata, interval = c("none", "confidence"), level = 0.95, se.fit = FALSE,
                                   ...) {
  fit <- treatment_fit(object)
  interval <- check_choice(interval, "interval", c("none", "confidence"))
  check_between(level, "level", 0, 1)
  needs_errors <- check_flag(se.fit, "se.fit") || interval != "none"
  arms <- shown_covariates(fit, attr(object, "treatment"))[[1]]
  newdata <- either_newdata(newdata, NULL)
  if (!is.null(newdata)) newdata <- as_frame(if (is_lazy(newdata)) collected(newdata) else newdata, "newdata")
  if (!is.null(newdata)) newdata[[arms$label]] <- rep(arms$coding$levels[1], nrow(newdata))
  caller <- parent.frame()
  read <- function(offset = NULL, new_levels = "error", na.action = NULL, ..., X_pred = NULL, weights = NULL,
                   re.form = NULL, random = NULL) {
    check_no_dots(...)
    rows_to_predict(fit, newdata, environment(), caller, population = TRUE)
  }
  rows <- read(...)
  of_rows <- function(arm, at) {
    effects <- row_effects(fit, rows, at, arms, arm)
    sums <- list(group = seq_along(at), weights = rep(1, length(at)))
    list(fit = effects, se = if (needs_errors) effect_errors(fit, rows, at, arms, arm, sums, effects, level))
  }
  # The errors of a chunk of rows cost their square.
  chunks <- split(seq_len(nrow(rows$X)), seq_len(nrow(rows$X)) %/% if (needs_errors) 100 else Inf)
  found <- lapply(seq_along(arms$coding$levels)[-1], function(arm) lapply(chunks, of_rows, arm = arm))
  classes <- if (family_rules(fit)$columns > 1) paste0(": ", fit$family$levels) else ""
  labels <- paste0(rep(contrast_names(arms), each = length(classes)), classes)
  gathered <- function(part) {
    of_arm <- function(own) do.call(rbind, lapply(own, `[[`, part))
    values <- matrix(as.double(unlist(lapply(found, of_arm))), nrow(rows$X), length(labels))
    colnames(values) <- labels
    shape_rows(if (length(labels) > 1) values else drop(values), fit, rows, stays_matrix = TRUE)
  }
  effects <- gathered("fit")
  if (!needs_errors) return(effects)
  errors <- gathered("se")
  reach <- qnorm(0.5 + level / 2) * errors
  if (interval != "none") effects <- side_by_side(list(fit = effects, lwr = effects - reach, upr = effects + reach))
  if (se.fit) list(fit = effects, se.fit = errors, df = Inf, residual.scale = sigma(fit)) else effects
}
