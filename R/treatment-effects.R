# The effects of vgpr_treatment(), for single rows and on average. A row's effect is its predicted mean response under
# one level of the treatment, minus its predicted mean response under the first level. Standard errors come from the
# joint posterior of both predictions, by the delta method.
#
# Throughout, `arms` is the treatment's covariate object (see explain-covariates.R), and `arm` is the number of the
# level that is compared with the first. `rows` are rows to predict (see predict-newdata.R), and `at` numbers some of
# them.

# Returns a label such as "b - a" for each level but the first.
contrast_names <- function(arms) paste(arms$coding$levels[-1], "-", arms$coding$levels[1])

# Returns the rows `at` twice: first with the treatment set to the level `arm`, and then with it set to the first level.
under_both <- function(rows, at, arms, arm) arms$set(rows, c(at, at), rep(c(arm, 1), each = length(at)))

# Returns the effects of the rows `at`, as a matrix with a column for each column of the mean response.
row_effects <- function(fit, rows, at, arms, arm) {
  means <- estimates(fit, forecast(fit, under_both(rows, at, arms, arm), variances = "means"))$mean
  means[seq_along(at), , drop = FALSE] - means[-seq_along(at), , drop = FALSE]
}

# Returns the standard errors of weighted sums of the effects of the rows `at`. `sums` has the rows' `weights`, and in
# `group` the number of the sum that each row enters. `centres` holds the estimates, with a row for each sum.
#
# Each error is read from the width of an interval at this `level`. The level matters, because intervals are calibrated
# against the errors on left-out rows at several levels.
effect_errors <- function(fit, rows, at, arms, arm, sums, centres, level) {
  both <- list(rows = under_both(rows, at, arms, arm), group = rep(sums$group, 2), weights = c(1, -1) %x% sums$weights)
  bounds <- average_bands(fit, both, centres, level, contrasts = diag(nrow(centres)))
  (bounds$upr - bounds$lwr) / (2 * qnorm(0.5 + level / 2))
}

# Returns the table of vgpr_treatment(), with the average effect of each arm in each subgroup. `subgroups` is the
# covariate object of the `by` column, or NULL. `among` and `level` are the user's arguments.
average_effects <- function(fit, arms, subgroups, among, level) {
  rows <- population_rows(fit)
  weights <- rows$weights %||% rep(1, length(fit$y))
  subgroup_of <- if (length(subgroups)) subgroups$values() else rep(1, length(fit$y))
  arm_of <- arms$values()
  one_average <- function(arm, subgroup) {
    members <- which(subgroup_of == subgroup & (among == "all" | arm_of == arm))
    shares <- function(at) weights[at] / sum(weights[at])
    estimate_rows <- members[spaced_rows(length(members), 1e5)]
    estimate <- t(colSums(shares(estimate_rows) * row_effects(fit, rows, estimate_rows, arms, arm)))
    # The standard error uses fewer rows. Its cost grows as their square, and it hardly depends on which are taken.
    error_rows <- members[spaced_rows(length(members), band_rows(fit, Inf) / 2)]
    sums <- list(group = rep(1, length(error_rows)), weights = shares(error_rows))
    error <- effect_errors(fit, rows, error_rows, arms, arm, sums, estimate, level)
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

# Returns the columns of a tidy table for these estimates and standard errors, with Wald intervals and p-values.
with_inference <- function(estimate, error, level) {
  reach <- qnorm(0.5 + level / 2) * error
  list(
    estimate = estimate, std.error = error, conf.low = estimate - reach, conf.high = estimate + reach,
    p.value = 2 * pnorm(-abs(estimate / error))
  )
}

# Returns the fitted model inside a result of vgpr_treatment(), ready for use.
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
  if (!is.null(newdata)) {
    newdata <- as_frame(if (is_lazy(newdata)) collected(newdata) else newdata, "newdata")
    # The rows cannot be read without a treatment, though row_effects() replaces its value.
    newdata[[arms$label]] <- rep(arms$coding$levels[1], nrow(newdata))
  }
  caller <- parent.frame()
  # rows_to_predict() reads predict()'s arguments from a function's frame, so this function gives `...` such a frame.
  read <- function(offset = NULL, new_levels = "error", na.action = NULL, ..., X_pred = NULL, weights = NULL,
                   re.form = NULL, random = NULL) {
    check_no_dots(...)
    rows_to_predict(fit, newdata, environment(), caller, population = TRUE)
  }
  rows <- read(...)

  # Returns the effects `fit` of the rows `at` and, if they are needed, their standard errors `se`.
  of_rows <- function(arm, at) {
    effects <- row_effects(fit, rows, at, arms, arm)
    sums <- list(group = seq_along(at), weights = rep(1, length(at)))
    list(fit = effects, se = if (needs_errors) effect_errors(fit, rows, at, arms, arm, sums, effects, level))
  }
  # The cost of standard errors grows as the square of the rows in one call, so they are computed 100 rows at a time.
  chunks <- split(seq_len(nrow(rows$X)), seq_len(nrow(rows$X)) %/% if (needs_errors) 100 else Inf)
  found <- lapply(seq_along(arms$coding$levels)[-1], function(arm) lapply(chunks, of_rows, arm = arm))
  classes <- if (family_rules(fit)$columns > 1) paste0(": ", fit$family$levels) else ""
  labels <- paste0(rep(contrast_names(arms), each = length(classes)), classes)
  # Joins the `fit` or the `se` of all arms and chunks into the shape of predict()'s result.
  gathered <- function(part) {
    of_arm <- function(arm_chunks) do.call(rbind, lapply(arm_chunks, `[[`, part))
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
