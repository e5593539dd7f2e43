# A method is the choices that shape a fit. A task joins it to a problem, in the form that the core reads.

# The seed makes all later stages repeatable.
new_method <- function(problem, covfun_name, m, lambda, control, select = TRUE) {
  covfun_name <- check_choice(covfun_name, "covfun_name", c("auto", covfun_names))
  paper <- control$preset == "paper"
  # Parameters mean something only under a known kernel.
  if (covfun_name == "auto" && (paper || length(control$fixed_parms))) covfun_name <- "matern25_scaledim"
  control["groups"] <- list(NULL)
  list(
    covfun_name = covfun_name, m = check_neighbors(m %||% if (paper) 100, length(problem$y)), lambda = check_lambda(lambda),
    select = check_flag(select, "select"), control = control, robust = control$robust %||% (select && !paper),
    seed = new_seed()
  )
}

new_seed <- function() floor(runif(1) * 2^32)

# What the core needs for a fit on `source`, which holds these `columns` of the original candidates.
new_task <- function(source, rows, response, groups, method, columns, keep = integer()) {
  settings <- unclass(method$control)
  settings[c("kernel", "m", "keep", "start", "robust", "seed")] <- list(
    which(covfun_names == method$covfun_name), method$m, keep,
    start_values(method$control, columns, response$scale), method$robust, method$seed
  )
  list(locs = source, rows = rows, data = response$data, groups = groups, settings = settings)
}

start_values <- function(control, columns, scale) {
  parms <- control$start_parms
  if (is.null(parms)) return(NULL)
  fixed <- seq_along(parms) %in% control$fixed_parms
  last <- length(parms)
  list(
    variance = parms[1] / scale^2, relevances = 1 / parms[columns + 1],
    nugget = if (fixed[last]) parms[last] else max(parms[last], 1e-10),
    fixed_variance = fixed[1], fixed_columns = which(fixed[columns + 1]), fixed_nugget = fixed[last]
  )
}
