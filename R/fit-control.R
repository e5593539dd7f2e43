# vgpr_control(), which collects the tuning choices of a fit, and the checks of its arguments. Checks that need the data
# are made later, and new_method() in fit-task.R turns a control into the settings that the core reads.

#' Tuning for a fit or a path
#'
#' The defaults are meant to suit every problem. An argument that is `NULL` takes its value from the preset. Below, "the
#' paper" is Cao, Guinness, Genton and Katzfuss (2022), whose algorithm `vignette("method")` compares with the default.
#'
#' @param preset `"default"` is the best procedure that we know. `"paper"` is the published algorithm with its published
#'   settings (Matern 5/2, `m = 100`). It has none of the default's additions: the further screens of candidates, the
#'   final refit, the refinements, the treatment of outliers and copies, and the calibration of intervals.
#' @param k The number of candidates that a step of forward selection adds: 5 by default, and 3 in the paper. The
#'   default preset doubles the number for as long as all the added candidates stay in the model.
#' @param gamma The exponent of the bridge penalty \eqn{\lambda \sum_l (c_l + r_l^2)^\gamma}, where \eqn{r_l} is the
#'   relevance (inverse range) of covariate \eqn{l}.
#' @param kappa The number of mini-batch iterations over which \eqn{r_l^2} is summed to give \eqn{c_l} in that penalty.
#'   0 gives the classic bridge penalty.
#' @param batch_size Vecchia's log-likelihood is a sum with one term for each row. This is the number of terms that each
#'   step of a penalised fit uses, and `Inf` uses them all. The paper has 128. The default preset takes full
#'   optimisation steps on a fixed set of terms.
#' @param max_iter The largest number of steps in one run of the optimiser.
#' @param holdout The rows that are kept out of the selection and used to score the models on the path, as a share below
#'   1 or as row numbers. The paper holds out a quarter of the rows, but at most 5,000. The default preset, like a value
#'   of 0, holds out none and scores the models by leave-one-out prediction.
#' @param min_improvement The path stops when new covariates lower the held-out error by less than this share. The paper
#'   has 0.01. The default preset instead tests each covariate, and stops when none passes.
#' @param ordering The order of the rows in Vecchia's approximation: `"maxmin"` (see [vgpr_order()]), `"random"` or
#'   `"auto"`. `"auto"` uses maxmin for up to 100,000 rows, except that the default preset searches for covariates in a
#'   random order.
#' @param max_selected The largest number of covariates to select; 100 by default.
#' @param keep The numbers or names of columns that must always be in the model.
#' @param start_parms Starting values in GpGp's order and scale: the process variance, a range for every column of
#'   `locs`, and the nugget, which is the noise variance divided by the process variance.
#' @param fixed_parms The positions in `start_parms` of the parameters that are held at their starting values.
#' @param groups For rows that come in groups, such as the images of one patient or the runs of one machine: a label for
#'   each row, or the name of a column of `data`. A group is never split by a holdout, a fold or a half-sample. Each
#'   group has a random intercept, so a covariate that only identifies the group gains nothing. The paper's preset,
#'   `fixed_parms` and `noise = FALSE` leave that intercept out. Every prediction is for a new group.
#' @param robust Whether to discount gross errors in a Gaussian `y`; see [vgpr_fit()]. The default preset discounts them
#'   unless `select = FALSE`.
#' @param threads The number of threads. The default is `getOption("vgpr.threads")` or, if that is not set, all cores.
#' @param warp,additive,background,varying_noise,rotation,warp_response,trees The refinements that [vgpr_fit()]
#'   describes. `TRUE` forces a refinement, `FALSE` forbids it, and `NULL` lets the data decide. However, `NULL` means
#'   `FALSE` under the paper's preset, with `select = FALSE` and with `fixed_parms`. It also means `FALSE` for
#'   `rotation`, `warp_response` and `trees` if the other four are all forbidden. `varying_noise` and `warp_response`
#'   apply only to a Gaussian response, and by default the response is not warped in a model with `X` or an offset.
#' @param adjust Whether to adjust the coefficients of `X` for the candidates that predict its columns; see
#'   [vgpr_fit()]. `NULL` means `TRUE`, except under the paper's preset, with `select = FALSE` and with `fixed_parms`.
#' @param noise `FALSE` declares that a Gaussian response is an exact function of the candidates, as the output of a
#'   deterministic simulator is; see `vignette("simulators")`. The fit then passes through every observed run, with an
#'   interval of zero width there, and selects at least one column. It has no trees, varying noise or discounted rows,
#'   and cannot take weights, bar terms or `gp()` terms. Fixing the nugget at 1e-6 or less with `fixed_parms` has the
#'   same effect, unless `select = FALSE` or another choice conflicts with `noise = FALSE`.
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
  # NULL stays NULL, and any other value must pass `check`.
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

# Returns `control` after checking it again, since a user can edit the list or write it by hand.
#
# Two entries that are no arguments of vgpr_control() pass unchecked. vgpr_treatment() adds `treatment`, the name of the
# treatment's column, and tests add `budget`, which overrides the sizes in the core's `Budget`.
as_control <- function(control) {
  if (!is.list(control)) abort("`control` must come from vgpr_control(), not be ", described(control), ".")
  added <- which(names(control) %in% c("treatment", "budget"))
  checked <- do.call(vgpr_control, unclass(control)[setdiff(seq_along(control), added)])
  checked[names(control)[added]] <- unclass(control)[added]
  checked
}

# Whether `holdout` is a share of the rows, as opposed to row numbers.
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

# Checks covariance parameters in GpGp's order (variance, ranges, nugget), and returns them as doubles. `name` is the
# argument to blame. An infinite range is allowed, and takes its column out of the model.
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

# Stops unless `covparms` has the right length for `d` columns.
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

# Checks a vector of group labels and returns it, with any very long integers as a factor (see key_column()).
check_labels <- function(labels, name) {
  if (!is.atomic(labels) || length(labels) == 0 || anyNA(labels)) {
    abort("`", name, "` must be a vector with a label for each row and no missing value.")
  }
  if (inherits(labels, "integer64")) key_column(labels, name) else labels
}
