# What a fit reports of its random effects: ranef(), fixef() and VarCorr(), with results shaped as lme4's are.
#
# A `bar` is one random-effect term, such as (1 + week | pupil); random-terms.R lists its entries. The core fits a term
# on an orthogonal design, which is the user's design times `bar$transform`. The term's `effects`, in
# `fit$random$effects`, are on that orthogonal design. They are the `covariance` of a group's effects, a row of
# posterior `means` for each group, and a row of `marginal` for each group, which is its flattened posterior covariance
# matrix given the linear mean.

#' @importFrom nlme ranef
#' @export
nlme::ranef

#' @importFrom nlme fixef
#' @export
nlme::fixef

#' @importFrom nlme VarCorr
#' @export
nlme::VarCorr

#' Rows in groups: random effects
#'
#' A formula of [vgpr_fit()] takes random effects in lme4's notation, called bar terms: `(1 | school)`,
#' `(1 + week | pupil)`, `(week || pupil)`, `(1 | school/pupil)` and `(1 | a:b)`. They may be nested or crossed, and
#' every family but the multinomial takes them. In the matrix interface, give the terms in the argument `random`.
#'
#' A `.` in the formula does not include the grouping columns. Those columns may be of any class, and a label names the
#' same group whether it is stored as a number, a string or a factor. A term has at most 20 correlated effects.
#' Covariance structures such as `diag()` and `ar1()` are not supported.
#'
#' The selection tests a covariate against the variation at the level at which the covariate varies, so a covariate
#' gains nothing by merely telling the groups apart. After the selection, the random effects, the Gaussian process and
#' the linear mean have one joint posterior, given all the rows. The variances are estimated by restricted maximum
#' likelihood for a Gaussian response, and otherwise by maximum likelihood. Without candidate covariates, as in
#' `y ~ 1 + (1 | g)` with any fixed effects in `X`, the model is the one that lme4 fits. For classes and counts the
#' estimated effects are posterior means, whereas lme4 gives modes. As in lme4, their standard deviations `condsd` take
#' the linear mean as known.
#'
#' A group can depart from the population only in the ways that its bar terms allow. If each group follows a curve of
#' its own, as in growth data, use a term such as `(poly(time, 3) | id)`. If such groups get only a random intercept, a
#' column that merely tells them apart is sometimes selected, and the printed errors are then too small.
#'
#' [predict.vgpr_fit()] uses the estimated effects of the groups in the training data. A row whose group is new or
#' missing gets the population's prediction with a wider interval, and `re.form = NA` treats every row in that way.
#' Effect curves describe the population. [vgpr_cv()] leaves out single rows, unless `vgpr_control(groups = )` names
#' groups to keep whole; every prediction is then for a new group of that kind.
#'
#' @param object,x A [vgpr_fit()] with bar terms or `groups`; or, for `as.data.frame()`, a result of `ranef()` or
#'   `VarCorr()`.
#' @param condVar Whether each data frame of effects has the posterior covariances of its groups in the attribute
#'   `postVar`, as in lme4.
#' @param drop Whether a data frame with a single column becomes a named vector, as in lme4.
#' @param whichel The names of the groupings to return, as in lme4; by default all.
#' @param sigma Not used.
#' @param ... Must be empty, except for `as.data.frame()`, which ignores it.
#' @return `ranef()` gives a list with a data frame of effects for each grouping. `as.data.frame()` turns that list into
#'   one table with the columns `grpvar`, `term`, `grp`, `condval` and the standard deviation `condsd`.
#'
#'   `VarCorr()` gives a list of covariance matrices. `as.data.frame()` turns that list into a table with the columns
#'   `grp`, `var1`, `var2`, `vcov` and `sdcor`.
#'
#'   `fixef()` is the same as `coef()`.
#' @seealso `plot(fit, type = "random")` draws the effects.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(height ~ age + (1 | Seed), Loblolly)
#' VarCorr(fit)
#' head(as.data.frame(ranef(fit)))
#' predict(fit, data.frame(age = 15, Seed = c("329", "another")), interval = "prediction")
#' @name vgpr_random
NULL

# Returns the fit, ready for use, after checking that it has random effects.
grouped_fit <- function(fit) {
  fit <- usable_fit(fit)
  if (is.null(fit$random)) abort("This fit has no random effects. Add a term such as (1 | group) to its formula.")
  fit
}

# For each row of the term `bar`, returns the row of `effects$means` that holds its group, or NA for a new group.
seen_levels <- function(bar, effects) replace(bar$codes, bar$is_new | bar$codes > nrow(effects$means), NA)

# Returns what the term `bar` adds to the linear predictor at each of its rows. A new group adds 0.
effect_means <- function(bar, effects) {
  seen <- seen_levels(bar, effects)
  ifelse(is.na(seen), 0, rowSums(bar_design(bar) * effects$means[seen, , drop = FALSE]))
}

bar_names <- function(fit) vapply(fit$bars, `[[`, "", "name")

#' @rdname vgpr_random
#' @export
fixef.vgpr_fit <- function(object, ...) coef(object, ...)

#' @rdname vgpr_random
#' @export
ranef.vgpr_fit <- function(object, ..., condVar = TRUE, drop = FALSE, whichel = NULL) {
  check_no_dots(...)
  check_flag(condVar, "condVar")
  fit <- grouped_fit(object)
  terms <- split(Map(effects_of_term, fit$bars, fit$random$effects), in_order(bar_names(fit)))
  if (!all(whichel %in% names(terms))) abort("`whichel` must name some of the groupings ", listed(names(terms)), ".")
  # The terms of one grouping, such as the two that (x || g) stands for, share a data frame.
  of_grouping <- function(terms) {
    joined <- function(part) do.call(cbind, lapply(terms, `[[`, part))
    covariances <- lapply(terms, `[[`, "covariances")
    if (length(terms) == 1) covariances <- covariances[[1]]
    structure(as.data.frame(joined("values")), condsd = joined("sds"), postVar = if (condVar) covariances)
  }
  groupings <- lapply(terms[names(terms) %in% (whichel %||% names(terms))], of_grouping)
  if (!check_flag(drop, "drop")) return(structure(groupings, class = "vgpr_ranef"))
  lapply(groupings, function(effects) {
    if (ncol(effects) > 1) return(effects)
    structure(effects[[1]], names = rownames(effects), postVar = as.vector(attr(effects, "postVar")))
  })
}

# Converts a term's `effects` to the user's design. Returns the posterior means `values` and standard deviations `sds`,
# each with a row for each group, and an array of `covariances` whose last dimension is the groups. The standard
# deviations come from the covariances, so ranef() needs those even with `condVar = FALSE`.
effects_of_term <- function(bar, effects) {
  size <- nrow(bar$transform)
  labels <- list(bar$levels[seq_len(nrow(effects$means))], rownames(bar$transform))
  # A row of `marginal` is vec(V), a group's covariance on the orthogonal design. With the transform T, the covariance
  # on the user's design is T V T', and vec(T V T') = kronecker(T, T) vec(V).
  covariances <- effects$marginal %*% t(kronecker(bar$transform, bar$transform))
  diagonal <- seq(1, size^2, by = size + 1)
  variances <- covariances[, diagonal, drop = FALSE]
  list(
    values = `dimnames<-`(effects$means %*% t(bar$transform), labels),
    sds = `dimnames<-`(sqrt(pmax(variances, 0)), labels),
    covariances = array(t(covariances), c(size, size, nrow(covariances)))
  )
}

#' @rdname vgpr_random
#' @export
as.data.frame.vgpr_ranef <- function(x, ...) {
  of_grouping <- function(name, effects) {
    data.frame(
      grpvar = name, term = rep(names(effects), each = nrow(effects)), grp = rownames(effects),
      condval = unlist(effects, use.names = FALSE), condsd = as.vector(attr(effects, "condsd"))
    )
  }
  do.call(rbind, unname(Map(of_grouping, names(x), x)))
}

#' @export
print.vgpr_ranef <- function(x, ...) {
  print(unclass(x), ...)
  invisible(x)
}

#' @rdname vgpr_random
#' @export
VarCorr.vgpr_fit <- function(x, sigma = 1, ...) {
  check_no_dots(...)
  fit <- grouped_fit(x)
  of_term <- function(bar, effects) {
    covariance <- bar$transform %*% effects$covariance %*% t(bar$transform)
    sds <- sqrt(diag(covariance))
    structure(covariance, stddev = sds, correlation = covariance / pmax(tcrossprod(sds), 1e-300))
  }
  structure(
    setNames(Map(of_term, fit$bars, fit$random$effects), make.unique(bar_names(fit))),
    sc = if (is_gaussian(fit)) within_sd(fit), class = "vgpr_varcorr"
  )
}

# Returns the standard deviation of a Gaussian response's noise within a group. sigma() is larger for a fit that
# predicts only for new groups, since it then includes the variance between groups.
within_sd <- function(fit) fit$random$within_sd %||% sigma(fit)

#' @rdname vgpr_random
#' @export
as.data.frame.vgpr_varcorr <- function(x, ...) {
  # A term has a row for each variance, and then a row for each pair of its effects.
  of_term <- function(name, covariance) {
    pairs <- which(lower.tri(covariance), arr.ind = TRUE)
    terms <- rownames(covariance)
    data.frame(
      grp = name, var1 = c(terms, terms[pairs[, 2]]), var2 = c(rep(NA_character_, length(terms)), terms[pairs[, 1]]),
      vcov = unname(c(diag(covariance), covariance[pairs])),
      sdcor = unname(c(attr(covariance, "stddev"), attr(covariance, "correlation")[pairs]))
    )
  }
  sd <- attr(x, "sc")
  noise <- if (length(sd)) data.frame(grp = "Residual", var1 = NA, var2 = NA, vcov = sd^2, sdcor = sd)
  rbind(do.call(rbind, unname(Map(of_term, names(x), x))), noise)
}

#' @export
print.vgpr_varcorr <- function(x, digits = 3, ...) {
  table <- as.data.frame(x)
  is_sd <- is.na(table$var2)
  term <- ifelse(is_sd, replace(table$var1, is.na(table$var1), ""), paste(table$var1, "with", table$var2))
  shown <- data.frame(
    Group = ifelse(duplicated(table$grp), "", table$grp), Effect = term,
    Estimate = paste(ifelse(is_sd, "sd", "correlation"), vapply(table$sdcor, format, "", digits = digits))
  )
  print(shown, row.names = FALSE, right = FALSE)
  invisible(x)
}

# Returns tidy()'s table of the random effects, with broom.mixed's names. It holds the groups' effects if `type` is
# "ran_vals", and otherwise the standard deviations and correlations.
tidy_random <- function(fit, type) {
  if (type == "ran_vals") {
    effects <- as.data.frame(ranef(fit))[c("grpvar", "grp", "term", "condval", "condsd")]
    return(setNames(effects, c("group", "level", "term", "estimate", "std.error")))
  }
  table <- as.data.frame(VarCorr(fit))
  first <- replace(table$var1, is.na(table$var1), "Observation")
  term <- ifelse(is.na(table$var2), paste0("sd__", first), paste0("cor__", first, ".", table$var2))
  data.frame(group = table$grp, term = term, estimate = table$sdcor)
}
