# Prepares the input of the Rust core.
#
# A "problem" is the checked data (see input-problem.R). A "method" is the list of choices that shape a fit, with the
# preset and all defaults resolved. A "task" joins the two in the form that the core reads, with the response
# standardised.

# The optional parts of the model that predicts; see "Refinements" in ?vgpr_fit.
refinement_names <- c("warp", "additive", "background", "varying_noise", "rotation", "warp_response", "trees")

# Returns the method for a `problem` and the user's arguments. This is the only place where the preset and the other
# choices become plain settings. Paths and fits save the method, so its names are part of the saved format.
new_method <- function(problem, covfun_name, m, lambda, control, select = TRUE) {
  covfun_name <- check_choice(covfun_name, "covfun_name", c("auto", covfun_names))
  n <- length(problem$y)
  check_flag(select, "select")
  is_default <- control$preset != "paper"
  preset <- if (is_default) {
    list(kernel = "auto", m = NULL, holdout = 0)
  } else {
    list(kernel = "matern25_scaledim", m = 100, holdout = min(0.25, 5000 / n))
  }
  is_fixed <- length(control$fixed_parms) > 0
  # Fixed parameters mean something only under a known kernel, so the kernel is then not chosen by the data.
  if (covfun_name == "auto") covfun_name <- if (is_fixed) "matern25_scaledim" else preset$kernel
  m <- check_neighbors(m %||% preset$m, n)
  check_suits_given_model(problem, is_published = !is_default, is_fixed)
  # A user who asks for the published method, for fixed parameters or for all the columns gets just that model. Only
  # otherwise is the package free to add to it.
  is_free <- is_default && select && !is_fixed
  # The problem already holds the groups.
  control["groups"] <- list(NULL)
  is_exact <- is_exact_response(problem, control, select)
  if (is_exact) control[c("robust", "trees", "varying_noise")] <- FALSE
  list(
    covfun_name = covfun_name, m = m, lambda = check_lambda(lambda), select = select, control = control,
    holdout = control$holdout %||% preset$holdout,
    # Whether gross outliers are discounted.
    robust = control$robust %||% (select && is_default),
    # Whether replicates are merged, and copied rows count once.
    merges = is_default,
    # Whether intervals are matched to the leave-one-out errors.
    calibrates = is_default && !is_fixed && !isTRUE(m >= n - 1),
    # Whether predictions far from the data are held near the range of the data.
    guards = is_free,
    # Whether bar terms and `groups` get random effects.
    has_effects = is_default && !is_fixed && !is_exact,
    # Whether the response has no noise; see fit-exact.R.
    is_exact = is_exact,
    refinements = wanted_refinements(control, problem, is_free),
    # Whether coefficients are adjusted for confounders; see fit-adjustment.R.
    adjusts = control$adjust %||% is_free,
    # The seed of the core's random numbers, which makes every later stage repeatable.
    seed = new_seed()
  )
}

# Stops if the problem has terms that the paper's preset (`is_published`) or fixed parameters (`is_fixed`) cannot take.
check_suits_given_model <- function(problem, is_published, is_fixed) {
  has_terms <- has_bars_or_gp(problem)
  lacks_candidates <- problem$covariates$d == 0
  if ((is_published && (has_terms || lacks_candidates)) || (is_fixed && has_terms)) {
    abort(
      "Bar terms, gp() terms, or a model without candidates, cannot go with the paper's preset or `fixed_parms`. ",
      "Leave that out."
    )
  }
}

# Returns a list with an entry for each refinement: TRUE forces it, FALSE forbids it, and NULL lets the data decide.
# Unless the package `is_free` to add to the model, every refinement that the user has not forced is forbidden.
wanted_refinements <- function(control, problem, is_free) {
  unless_given <- if (!is_free) FALSE
  wanted <- lapply(setNames(nm = refinement_names), function(name) control[[name]] %||% unless_given)
  # Forbidding these four is taken as a request for the plain model, and so turns the others off by default.
  is_plain <- all(vapply(wanted[c("warp", "additive", "background", "varying_noise")], isFALSE, NA))
  # Coefficients, offsets and effects are in the units of `y`, so by default such a response is not transformed.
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

# Draws a seed for the core from R's generator, so that set.seed() governs the core too.
new_seed <- function() floor(runif(1) * 2^32)

# Returns the result of standardize_response() for a problem, with two more entries. `weight` is the mean of the
# caller's weights, by which they are divided for the core. `noise` is each row's relative noise variance, or NULL
# without weights. Only a Gaussian response is standardised. For other families just the design is, and core_outcomes()
# passes the response.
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

# Returns the task for a fit of `problem` by `method`. `source` holds the candidates that the core may use (see
# input-covariates.R), and `columns` gives their numbers among the original candidates.
new_task <- function(problem, method, source = problem$covariates$source, columns = seq_len(problem$covariates$d)) {
  response <- core_response(problem)
  make_room(length(problem$y))
  settings <- core_settings(problem, method, columns, response)
  c(core_outcomes(problem), list(
    locs = source,
    columns = columns,
    rows = problem$rows %||% seq_along(problem$y),
    data = response$data,
    noise = response$noise,
    groups = whole_groups(problem),
    has_clusters = if (length(problem$clusters)) TRUE,
    keeps_gaps = problem$keeps_gaps,
    settings = settings,
    # If each row is the mean of a cell of a lazy table (see lazy-cells.R), its weight is the cell's count. The core
    # gets the cell's sum of squares over that count, and the degrees of freedom.
    cells = if (length(problem$cell_squares)) {
      rbind(problem$cell_squares / (problem$weights * response$scale^2), problem$weights - 1)
    },
    groupings = if (isTRUE(method$has_effects)) problem$bars,
    fields = core_fields(problem$fields, problem$places),
    units = response[c("scale", "offset", "transform", "weight")]
  ))
}

# Returns the list from which the core reads its `Settings`: the control, overlaid with the method's choices. `response`
# comes from core_response(). Entries that may be NULL are assigned with `[`, which keeps their names.
core_settings <- function(problem, method, columns, response) {
  settings <- unclass(method$control)
  settings[refinement_names] <- with_later_refinements(method$refinements)
  # The kernel "auto" matches no name, and the empty result lets the core choose.
  settings["kernel"] <- list(which(covfun_names == method$covfun_name))
  settings["m"] <- list(method$m)
  settings["keep"] <- list(problem[["keep"]])
  settings["start"] <- list(start_values(method$control, columns, response))
  # The model that predicts may depart from the selected columns, unless the user chose a penalty or a step of a path.
  settings["reselects"] <- list(method$guards && is.null(method$lambda) && !is.null(problem$covariates))
  settings[c("robust", "merges", "calibrates", "seed")] <- method[c("robust", "merges", "calibrates", "seed")]
  # A fit that is left uncalibrated has been asked for Vecchia's own numbers, so it keeps that approximation too.
  settings$chooses_approximation <- method$calibrates
  settings[c("is_exact", "proposed")] <- list(isTRUE(method$is_exact), as.integer(method$proposed))
  settings$adjusted <- if (isTRUE(method$adjusts)) adjusted_columns(problem$X, response)
  settings$treatment <- which(problem$covariates$names[columns] %in% method$control[["treatment"]])
  settings$predicts_new_groups <- !has_bars(problem) || !is.null(problem$groups)
  settings
}

# Returns the part of a task that describes the responses: `y`, the code of the `family`, and the number of latent
# `functions`. The family's rule `outcomes` adds entries, such as weights, and may replace these.
core_outcomes <- function(problem) {
  rules <- family_rules(problem)
  of_family <- rules$outcomes(problem)
  outcomes <- list(y = problem$y, family = family_code(problem$family), functions = rules$functions)
  replace(outcomes, names(of_family), of_family)
}

# Converts the control's `start_parms` for these candidate `columns` to the core's `units`, and says which of them are
# fixed. Returns NULL if there are none. A nugget that is to be estimated starts above zero.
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
