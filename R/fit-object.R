# Builds a vgpr_fit from the core's result.

new_fit <- function(found, training, response, method, candidates, lambda, path = NULL) {
  model <- found$model
  chosen <- training$description
  scale <- response$scale
  relevance <- setNames(numeric(chosen$d), candidates)
  relevance[chosen$columns] <- model$relevances
  coefficients <- colnames(training$X)
  size <- length(model$beta)
  betacov <- response$transform %*% inverse(matrix(found$evaluation$beta_information, size)) %*% t(response$transform)
  dimnames(betacov) <- list(coefficients, coefficients)
  pulled <- training$y[found$outliers] + (found$pulled - response$data[found$outliers, 1]) * scale
  fixed <- c(1, chosen$columns + 1, chosen$d + 2) %in% method$control$fixed_parms
  if (!found$converged) {
    warn("The fit did not converge in ", counted(method$control$max_iter, "iteration"),
         ". Raise `max_iter` in vgpr_control().")
  }
  fit <- list(
    selected = setNames(chosen$columns, chosen$names), relevance = relevance,
    covparms = c(model$variance * scale^2, rep(1 / model$relevances, coded_widths(chosen$codings)), model$nugget),
    covfun_name = covfun_names[model$kernel],
    betahat = setNames(response$offset + drop(response$transform %*% model$beta), coefficients),
    sebeta = setNames(sqrt(diag(betacov)), coefficients), betacov = betacov,
    loglik = found$evaluation$loglik - length(training$y) * log(scale), conv = found$converged,
    y = training$y, X = training$X,
    locs = coordinates(training$values, chosen$codings, length(training$y), chosen$names),
    lambda = lambda, path = path, m = found$m, m_pred = found$m_pred,
    outliers = data.frame(row = found$outliers, value = pulled),
    relevance_se = relevance_errors(model, found$evaluation$information, fixed),
    df = size + if (length(chosen$columns)) sum(!fixed) else 1,
    description = chosen, mean_recipe = training$mean_recipe, response = training$response,
    formula = training$formula, na.action = training$na.action, row_names = training$row_names,
    groups = training$groups, threads = method$control$threads, version = format_version
  )
  fit$loo <- check_intervals(fit, found$checked, found$errors * scale, found$variances, method)
  fit["global"] <- list(if (length(found$weights)) list(weights = found$weights * scale, of = fingerprint(fit)))
  structure(fit, class = "vgpr_fit")
}

# The inverse of an information matrix, however its parameters are scaled. A direction without
# information gets a huge variance rather than an error.
inverse <- function(information) {
  if (length(information) == 0) return(information)
  scales <- tcrossprod(1 / sqrt(pmax(diag(information), 1e-300)))
  parts <- eigen(information * scales, symmetric = TRUE)
  parts$vectors %*% (t(parts$vectors) / pmax(parts$values, 1e-14)) * scales
}

# By the delta method from the information in the squared relevances.
relevance_errors <- function(model, information, fixed) {
  variances <- rep(NA_real_, length(fixed))
  variances[!fixed] <- diag(inverse(matrix(information, length(fixed))[!fixed, !fixed, drop = FALSE]))
  sqrt(variances[1 + seq_along(model$relevances)]) / (2 * model$relevances * model$squared_units)
}
