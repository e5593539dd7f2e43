#' Tuning for a fit or a path
#'
#' The defaults are meant for every problem. `NULL` takes the preset's value.
#'
#' @param preset `"default"` is the best procedure that we know. `"paper"` is the published
#'   algorithm with its published settings (Matern 5/2, `m = 100`) and nothing added: no further
#'   screens, final refit, refinements, treatment of outliers or copies, or calibration.
#' @param k Candidates added in a forward step: 5, or 3 in the paper. The default doubles it while
#'   the candidates all stay.
#' @param gamma The exponent of the bridge penalty \eqn{\lambda \sum_l (c_l + r_l^2)^\gamma}.
#' @param kappa The number of mini-batch iterations whose \eqn{r_l^2} add up to \eqn{c_l}; 0 is the
#'   classic bridge.
#' @param batch_size Rows' terms of the likelihood (summands) in each step of the penalised fits; `Inf` is the full
#'   likelihood. The paper has 128. The default takes full steps on a fixed set of summands.
#' @param max_iter The most steps in one run of the optimiser.
#' @param holdout Rows kept out of the selection to score the path: a share below 1, or row numbers.
#'   The paper holds out a quarter, at most 5,000. The default (and 0) holds out none, and scores
#'   each row by leaving it out of its own prediction.
#' @param min_improvement The path stops when new covariates lower the held-out error by less than
#'   this share. The paper has 0.01. The default stops on tests of each covariate instead.
#' @param ordering `"maxmin"`, `"random"`, or `"auto"`: maxmin up to 100,000 rows, but random in the
#'   default's search.
#' @param max_selected The most covariates to select; 100 by default.
#' @param keep Columns that are always in the model, by number or name.
#' @param start_parms Starting values in GpGp's order and scale: the variance, a range for every
#'   column of `locs`, and the nugget as a share of the variance.
#' @param fixed_parms Positions in `start_parms` that stay at their values.
#' @param groups A label for each row, or the name of a column of `data`, where rows come in groups
#'   (images of one patient, runs of one machine). A group stays on one side of every holdout, fold
#'   and half-sample, and has a random intercept, so a covariate that only identifies the group earns
#'   nothing. Every prediction is for a new group.
#' @param robust Whether to discount gross errors in a Gaussian `y`; see [vgpr_fit()]. The default does when
#'   it selects.
#' @param threads The number of threads; by default `getOption("vgpr.threads")`, or else all cores.
#' @param warp,additive,background,varying_noise,rotation,warp_response,trees The refinements of [vgpr_fit()]. `NULL`
#'   lets the data decide, and `TRUE` or `FALSE` forces. `NULL` is off under the paper's preset,
#'   `select = FALSE` and `fixed_parms`, and for the last three where the first four are all forbidden. Only a
#'   Gaussian response has varying noise or a warp, and by default no warp beside `X` or an offset.
#' @param adjust Whether to adjust the coefficients of `X` for the candidates that predict its columns; see
#'   [vgpr_fit()]. `NULL` is on, but off under the paper's preset, `select = FALSE` and `fixed_parms`.
#' @param noise `FALSE` says that a Gaussian response is an exact function of the candidates, as a simulator's is. The
#'   fit
#'   then passes through every run with an interval of no width, and selects at least one column; see
#'   `vignette("simulators")`. It has no trees, varying noise or discounted rows, and takes no weights, bar terms or
#'   `gp()`. Fixing the nugget at 1e-6 or less with `fixed_parms` has the same effect, unless `select = FALSE`.
#' @param ... Must be empty.
#' @return A list of class `vgpr_control`.
#' @examples
#' vgpr_control(preset = "paper", k = 5)
#' vgpr_fit(mpg ~ ., mtcars, control = vgpr_control(keep = "hp"))
#' @export
vgpr_control <- function(preset = c("default", "paper"), k = NULL, gamma = 0.25, kappa = 2, batch_size = NULL,
                         max_iter = 200, holdout = NULL, min_improvement = NULL,
                         ordering = c("auto", "maxmin", "random"), max_selected = 100, keep = NULL,
                         start_parms = NULL, fixed_parms = NULL, groups = NULL, robust = NULL, threads = NULL,
                         ..., warp = NULL, additive = NULL, background = NULL, varying_noise = NULL,
                         rotation = NULL, warp_response = NULL, trees = NULL, adjust = NULL, noise = TRUE) {
  check_no_dots(...)
  preset <- check_choice(preset, "preset", c("default", "paper"))
  paper <- preset == "paper"
  optional <- function(value, check, ...) if (!is.null(value)) check(value, ...)
  control <- list(
    preset = preset,
    k = check_count(k %||% if (paper) 3 else 5, "k"),
    gamma = check_between(gamma, "gamma", 0, 1, closed = c(FALSE, TRUE)),
    kappa = check_count(kappa, "kappa", least = 0),
    batch_size = optional(batch_size %||% if (paper) 128, check_count, "batch_size", infinite = TRUE),
    max_iter = check_count(max_iter, "max_iter"),
    holdout = optional(holdout, check_holdout),
    min_improvement = optional(
      min_improvement %||% if (paper) 0.01, check_between, "min_improvement", 0, 1, closed = c(TRUE, FALSE)
    ),
    ordering = check_choice(ordering, "ordering", c("auto", "maxmin", "random")),
    max_selected = check_count(max_selected, "max_selected", least = 0, infinite = TRUE),
    keep = if (length(keep)) check_keep(keep),
    start_parms = optional(start_parms, check_covparms, "start_parms"),
    fixed_parms = if (length(fixed_parms)) check_fixed(fixed_parms, start_parms),
    groups = optional(groups, check_labels, "groups"),
    robust = optional(robust, check_flag, "robust"),
    threads = optional(threads, check_count, "threads", infinite = TRUE),
    warp = optional(warp, check_flag, "warp"),
    additive = optional(additive, check_flag, "additive"),
    background = optional(background, check_flag, "background"),
    varying_noise = optional(varying_noise, check_flag, "varying_noise"),
    rotation = optional(rotation, check_flag, "rotation"),
    warp_response = optional(warp_response, check_flag, "warp_response"),
    trees = optional(trees, check_flag, "trees"),
    adjust = optional(adjust, check_flag, "adjust"),
    noise = check_flag(noise %||% TRUE, "noise")
  )
  structure(control, class = "vgpr_control")
}

#' @export
print.vgpr_control <- function(x, ...) {
  given <- Filter(Negate(is.null), unclass(x))
  cat(paste0(format(names(given)), "  ", vapply(given, listed, "", quote = "", most = 8)), sep = "\n")
  invisible(x)
}

# Validates again, since a list can be edited or written by hand.
# vgpr_treatment() adds the name of its `treatment`, and tests add a `budget`, which the core's `Budget` describes.
as_control <- function(control) {
  if (!is.list(control)) abort("`control` must come from vgpr_control(), not be ", described(control), ".")
  added <- which(names(control) %in% c("treatment", "budget"))
  checked <- do.call(vgpr_control, unclass(control)[setdiff(seq_along(control), added)])
  checked[names(control)[added]] <- unclass(control)[added]
  checked
}

is_share <- function(holdout) is_number(holdout) && holdout >= 0 && holdout < 1

check_holdout <- function(holdout) {
  if (!is_share(holdout) && (length(holdout) == 0 || !is_whole(holdout, 1, .Machine$integer.max))) {
    abort("`holdout` must be a share in [0, 1) or row numbers, not ", described(holdout), ".")
  }
  holdout
}

check_keep <- function(keep) {
  if (anyNA(keep) || !(is.character(keep) || is_whole(keep, 1, .Machine$integer.max))) {
    abort("`keep` must hold column numbers or names, not ", described(keep), ".")
  }
  unique(keep)
}

check_covparms <- function(covparms, name) {
  last <- length(covparms)
  valid <- is.numeric(covparms) && last >= 2 && !anyNA(covparms)
  if (!valid || !all(covparms[-last] > 0, covparms[last] >= 0, is.finite(covparms[c(1, last)]))) {
    abort(
      "`", name, "` must hold a positive variance, a positive range for each column and a nugget of ",
      "at least 0, in that order. Only a range may be infinite."
    )
  }
  as.double(covparms)
}

check_covparms_size <- function(covparms, name, d) {
  if (length(covparms) != d + 2) {
    abort(
      "`", name, "` has ", counted(length(covparms), "value"), " but needs ", d + 2,
      ": the variance, a range for each of the ", counted(d, "column"), " of `locs`, and the nugget."
    )
  }
}

check_fixed <- function(fixed_parms, start_parms) {
  if (is.null(start_parms)) abort("`fixed_parms` needs `start_parms`, which gives the values to fix.")
  check_indices(fixed_parms, "fixed_parms", length(start_parms), "position")
}

check_labels <- function(labels, name) {
  if (!is.atomic(labels) || length(labels) == 0 || anyNA(labels)) {
    abort("`", name, "` must be a vector with a label for each row and no missing value.")
  }
  if (inherits(labels, "integer64")) key_column(labels, name) else labels
}
