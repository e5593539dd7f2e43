# The coefficients of the linear mean, with their tests and intervals, as summary() and tidy() give them.

# A matrix with a row for each. The level of a process is arbitrary, so an intercept beside one has no p-value.
coefficient_table <- function(fit) {
  z <- fit$betahat / fit$sebeta
  cbind(
    Estimate = fit$betahat, `Std. Error` = fit$sebeta, `z value` = z,
    `Pr(>|z|)` = replace(2 * pnorm(-abs(z)), is_level_of_process(fit), NA), confint(fit)
  )
}

# For each coefficient, whether it is an intercept beside a function of the candidates or a baseline hazard.
is_level_of_process <- function(fit) {
  has_function <- length(fit$selected) > 0 || !is.null(fit$refined$others) || is_span(fit$span)
  is_constant <- vapply(column_list(fit$X), function(column) all(column == column[1]), NA)
  rep(has_function & is_constant, family_rules(fit)$functions)
}

# What the exponential of a coefficient is; NULL if it has no plain meaning.
ratio_name <- function(fit) {
  switch(family_name(fit),
    binomial = ,
    ordinal = if (fit$family$link == "logit") "Odds ratio",
    poisson = ,
    negbin = "Rate ratio",
    tweedie = ,
    Gamma = "Ratio of means",
    survival = "Hazard ratio"
  )
}

# Prints the coefficients that mean something, and says invisibly whether there were any.
print_coefficients <- function(fit, digits) {
  table <- coefficient_table(fit)[!is_level_of_process(fit), , drop = FALSE]
  if (nrow(table) == 0) return(invisible(FALSE))
  ratio <- ratio_name(fit)
  values <- table[, c(1, 2, 5, 6), drop = FALSE]
  if (length(ratio)) {
    values <- cbind(table[, 1:2, drop = FALSE], exp(table[, c(1, 5, 6), drop = FALSE]))
    colnames(values)[3] <- ratio
  }
  shown <- lapply(column_list(values), format, digits = digits)
  shown <- cbind(do.call(cbind, shown), format.pval(table[, "Pr(>|z|)"], 2, eps = 1e-4))
  dimnames(shown) <- list(rownames(table), c(colnames(values), "p-value"))
  cat("\nCoefficients of the linear mean:\n")
  print(shown, quote = FALSE, right = TRUE)
  invisible(TRUE)
}
