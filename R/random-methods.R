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
#' A formula of [vgpr_fit()] takes lme4's bar terms: `(1 | school)`, `(1 + week | pupil)`, `(week || pupil)`,
#' `(1 | school/pupil)` and `(1 | a:b)`, nested or crossed, for every family but the multinomial. The grouping columns
#' leave the `.`, and may be of any class; a key is the same group as a number, a text or a factor. In the matrix
#' interface the terms go into `random`. A term has at most 20 correlated effects, and structures such as `diag()` and
#' `ar1()` are not supported.
#'
#' The selection judges a covariate against the variation at its own level, so one that only tells the groups apart
#' earns nothing. The effects, the process and the linear mean then have one joint posterior, on all the rows. The
#' variances are estimated by restricted maximum likelihood for a Gaussian response, and otherwise by maximum
#' likelihood. Without covariates, as in `y ~ 1 + (1 | g)` with any fixed effects in `X`, the model is lme4's. For
#' classes and counts the effects are posterior means, where lme4 gives modes. As in lme4, their `condsd` takes the
#' linear mean as known.
#'
#' A group departs from the population only as its bar terms say. Where each bends in a way of its own, as growth curves
#' do, a term like `(poly(time, 3) | id)` follows that. With only an intercept for such groups, a column that merely
#' tells them apart is still selected now and then, and the printed errors are then too small.
#'
#' [predict.vgpr_fit()] uses the effects of the levels that the fit saw. A new or missing level gets the population's
#' prediction with a wider interval, and `re.form = NA` gives that for all. Effect curves are the population's.
#' [vgpr_cv()] leaves out rows, unless `vgpr_control(groups = )` names groups to keep whole; then every prediction is
#' for a new one of those.
#'
#' @param object,x A [vgpr_fit()] with bar terms or `groups`; or, for `as.data.frame()`, a result of these functions.
#' @param condVar,drop,whichel As in lme4: whether each data frame has its levels' covariances in the attribute
#'   `postVar`; whether one with a single column becomes a named vector; and the groupings wanted, by default all.
#' @param sigma Not used.
#' @param ... Must be empty, except for `as.data.frame()`, which ignores it.
#' @return `ranef()` gives a list with a data frame of effects for each grouping; its `as.data.frame()` has `grpvar`,
#'   `term`, `grp`, `condval` and the standard deviation `condsd`. `VarCorr()` gives a list of covariance matrices; its
#'   `as.data.frame()` has `grp`, `var1`, `var2`, `vcov` and `sdcor`. `fixef()` is `coef()`.
#' @seealso `plot(fit, type = "random")` draws the effects.
#' @examples
#' set.seed(1)
#' fit <- vgpr_fit(height ~ age + (1 | Seed), Loblolly)
#' VarCorr(fit)
#' head(as.data.frame(ranef(fit)))
#' predict(fit, data.frame(age = 15, Seed = c("329", "another")), interval = "prediction")
#' @name vgpr_random
NULL

grouped_fit <- function(fit) {
  fit <- usable_fit(fit)
  if (is.null(fit$random)) abort("This fit has no random effects. Add a term such as (1 | group) to its formula.")
  fit
}

# Each row's level among the `effects`; NA where it is new.
seen_levels <- function(bar, effects) replace(bar$codes, bar$is_new | bar$codes > nrow(effects$means), NA)

# What one term adds to the prediction at each of its rows.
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

# A term's effects on its own design: their posterior means, `sds`, and an array of each level's `covariances`.
effects_of_term <- function(bar, effects) {
  size <- nrow(bar$transform)
  labels <- list(bar$levels[seq_len(nrow(effects$means))], rownames(bar$transform))
  # A row of `marginal` is vec(V) on the orthogonal design, and vec(T V T') = (T x T) vec(V).
  covariances <- effects$marginal %*% t(kronecker(bar$transform, bar$transform))
  variances <- covariances[, seq(1, size^2, by = size + 1), drop = FALSE]
  list(
    values = `dimnames<-`(effects$means %*% t(bar$transform), labels),
    sds = `dimnames<-`(sqrt(pmax(variances, 0)), labels),
    covariances = array(t(covariances), c(size, size, nrow(covariances)))
  )
}

#' @rdname vgpr_random
#' @export
as.data.frame.vgpr_ranef <- function(x, ...) {
  of <- function(name, effects) {
    data.frame(
      grpvar = name, term = rep(names(effects), each = nrow(effects)), grp = rownames(effects),
      condval = unlist(effects, use.names = FALSE), condsd = as.vector(attr(effects, "condsd"))
    )
  }
  do.call(rbind, unname(Map(of, names(x), x)))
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

# Where every prediction is for a new group, sigma() includes what a group's rows share.
within_sd <- function(fit) fit$random$within_sd %||% sigma(fit)

#' @rdname vgpr_random
#' @export
as.data.frame.vgpr_varcorr <- function(x, ...) {
  of <- function(name, covariance) {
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
  rbind(do.call(rbind, unname(Map(of, names(x), x))), noise)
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

# As broom.mixed has them.
tidy_random <- function(fit, type) {
  if (type == "ran_vals") {
    return(setNames(as.data.frame(ranef(fit))[c(1, 3, 2, 4, 5)], c("group", "level", "term", "estimate", "std.error")))
  }
  table <- as.data.frame(VarCorr(fit))
  first <- replace(table$var1, is.na(table$var1), "Observation")
  term <- ifelse(is.na(table$var2), paste0("sd__", first), paste0("cor__", first, ".", table$var2))
  data.frame(group = table$grp, term = term, estimate = table$sdcor)
}
