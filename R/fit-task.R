# A method is the choices that shape a fit. A task joins it to a problem, in the form that the core reads.

refinement_names <- c("warp", "additive", "background", "varying_noise", "rotation", "warp_response", "trees")

# The one place where the preset and the other choices become plain settings. The seed makes all later
# stages repeatable.
new_method <- function(problem, covfun_name, m, lambda, control, select = TRUE) {
  covfun_name <- check_choice(covfun_name, "covfun_name", c("auto", covfun_names))
  n <- length(problem$y)
  check_flag(select, "select")
  preset <- if (control$preset == "paper") {
    list(kernel = "matern25_scaledim", m = 100, holdout = min(0.25, 5000 / n), adds = FALSE)
  } else {
    list(kernel = "auto", m = NULL, holdout = 0, adds = TRUE)
  }
  is_fixed <- length(control$fixed_parms) > 0
  # Parameters mean something only under a known kernel.
  if (covfun_name == "auto") covfun_name <- if (is_fixed) "matern25_scaledim" else preset$kernel
  m <- check_neighbors(m %||% preset$m, n)
  check_suits_given_model(problem, !preset$adds, is_fixed)
  # Whoever asks for the published method, given parameters or all the columns gets just that.
  is_free <- preset$adds && select && !is_fixed
  control["groups"] <- list(NULL)
  is_exact <- is_exact_response(problem, control, select)
  if (is_exact) control[c("robust", "trees", "varying_noise")] <- FALSE
  list(
    covfun_name = covfun_name, m = m, lambda = check_lambda(lambda), select = select, control = control,
    holdout = control$holdout %||% preset$holdout, robust = control$robust %||% (select && preset$adds),
    merges = preset$adds, calibrates = preset$adds && !is_fixed && !isTRUE(m >= n - 1), guards = is_free,
    has_effects = preset$adds && !is_fixed && !is_exact, is_exact = is_exact,
    refinements = wanted_refinements(control, problem, is_free),
    adjusts = control$adjust %||% is_free, seed = new_seed()
  )
}

check_suits_given_model <- function(problem, is_published, is_fixed) {
  if ((has_bars_or_gp(problem) || problem$covariates$d == 0) && is_published || has_bars_or_gp(problem) && is_fixed) {
    abort(
      "Bar terms, gp() terms, or a model without candidates, cannot go with the paper's preset or `fixed_parms`. ",
      "Leave that out."
    )
  }
}

# `NULL` lets the data decide. A control that forbids the first four asks for the plain model.
wanted_refinements <- function(control, problem, is_free) {
  wanted <- lapply(setNames(nm = refinement_names), function(name) control[[name]] %||% if (!is_free) FALSE)
  is_plain <- all(vapply(wanted[1:4], isFALSE, NA))
  # Coefficients and offsets are in the units of `y`.
  has_own_mean <- !identical(problem$mean_recipe, "intercept") || !is.null(problem$offset) || has_bars_or_gp(problem)
  if (has_bars(problem) && isTRUE(wanted$warp_response)) {
    abort(
      "`warp_response` cannot be used with bar terms, whose effects are in the units of `y`. Transform `y` yourself."
    )
  }
  if (length(problem$fields)) {
    if (isTRUE(wanted$trees)) abort("`trees` cannot be used with gp() terms, which trees do not see. Leave it out.")
    wanted$trees <- FALSE
  }
  if (is_plain) wanted[c("rotation", "trees")] <- list(wanted$rotation %||% FALSE, wanted$trees %||% FALSE)
  if (is_plain || has_own_mean) wanted$warp_response <- wanted$warp_response %||% FALSE
  wanted
}

has_bars_or_gp <- function(object) has_bars(object) || length(object$fields) > 0

new_seed <- function() floor(runif(1) * 2^32)

# The response as the core takes it: see standardize_response(). The core's weights have a mean of one,
# which is `weight` in the caller's.
core_response <- function(problem) {
  if (!is_gaussian(problem)) {
    response <- standardize_response(numeric(length(problem$y)), problem$X, rescale = FALSE)
    return(c(response, list(weight = 1)))
  }
  weight <- mean(problem$weights %||% 1)
  weights <- if (!is.null(problem$weights)) problem$weights / weight
  response <- standardize_response(problem$y - (problem$offset %||% 0), problem$X, weights = weights)
  c(response, list(weight = weight, noise = if (!is.null(weights)) 1 / weights))
}

# What the core needs for a fit of `problem` on `source`, which holds these `columns` of the original candidates.
new_task <- function(problem, method, source = problem$covariates$source, columns = seq_len(problem$covariates$d)) {
  response <- core_response(problem)
  make_room(length(problem$y))
  settings <- unclass(method$control)
  refinements <- with_later_refinements(method$refinements)
  settings[c(refinement_names, "kernel", "m", "keep", "start", "reselects")] <- c(refinements, list(
    which(covfun_names == method$covfun_name), method$m, problem[["keep"]],
    start_values(method$control, columns, response),
    method$guards && is.null(method$lambda) && !is.null(problem$covariates)
  ))
  settings[c("robust", "merges", "calibrates", "seed")] <- method[c("robust", "merges", "calibrates", "seed")]
  settings[c("is_exact", "proposed")] <- list(isTRUE(method$is_exact), as.integer(method$proposed))
  settings$adjusted <- if (isTRUE(method$adjusts)) adjusted_columns(problem$X, response)
  settings$treatment <- which(problem$covariates$names[columns] %in% method$control[["treatment"]])
  settings$predicts_new_groups <- !has_bars(problem) || !is.null(problem$groups)
  c(core_outcomes(problem), list(
    locs = source, columns = columns,
    rows = problem$rows %||% seq_along(problem$y), data = response$data, noise = response$noise,
    groups = whole_groups(problem), has_clusters = if (length(problem$clusters)) TRUE,
    keeps_gaps = problem$keeps_gaps, settings = settings,
    cells = if (length(problem$cell_squares)) {
      rbind(problem$cell_squares / (problem$weights * response$scale^2), problem$weights - 1)
    },
    groupings = if (isTRUE(method$has_effects)) problem$bars, fields = core_fields(problem$fields, problem$places),
    units = response[c("scale", "offset", "transform", "weight")]
  ))
}

# The responses as the core's families read them.
core_outcomes <- function(problem) {
  rules <- family_rules(problem)
  own <- rules$outcomes(problem)
  replace(list(y = problem$y, family = family_code(problem$family), functions = rules$functions), names(own), own)
}

start_values <- function(control, columns, units) {
  parms <- control$start_parms
  if (is.null(parms)) return(NULL)
  fixed <- seq_along(parms) %in% control$fixed_parms
  last <- length(parms)
  list(
    variance = parms[1] / units$scale^2, relevances = 1 / parms[columns + 1],
    nugget = (if (fixed[last]) parms[last] else max(parms[last], 1e-10)) / units$weight,
    fixed_variance = fixed[1], fixed_columns = which(fixed[columns + 1]), fixed_nugget = fixed[last]
  )
}
