# The coefficients of the linear mean `X`, with their Wald tests and intervals, as print(), summary() and tidy() give
# them.

# Returns a matrix with a row for each coefficient. Its columns are the estimate, the standard error, the z value, the
# p-value and the two ends of the 95% interval. A Gaussian process can absorb any constant, so an intercept beside one
# is arbitrary and gets NA for its p-value.
coefficient_table <- function(fit) {
  z <- fit$betahat / fit$sebeta
  cbind(
    Estimate = fit$betahat, `Std. Error` = fit$sebeta, `z value` = z,
    `Pr(>|z|)` = replace(2 * pnorm(-abs(z)), is_level_of_process(fit), NA), confint(fit)
  )
}

# Returns, for each coefficient, whether it is an intercept beside a function of the candidates, a gp() term that all
# the rows share, or a baseline hazard. A multinomial fit has one set of coefficients for each class.
is_level_of_process <- function(fit) {
  shared_fields <- Filter(function(field) is.null(field$grouping), fit$fields)
  has_function <- length(fit$selected) + length(shared_fields) > 0 || !is.null(fit$refined$others) || is_span(fit$span)
  is_constant <- vapply(column_list(fit$X), function(column) all(column == column[1]), NA)
  rep(has_function & is_constant, family_rules(fit)$functions)
}

# Returns the name of exp(coefficient) under the fit's family and link, or NULL if exp(coefficient) has no plain
# meaning.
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

# Prints the table of coefficients, without any arbitrary intercept, and returns invisibly whether anything was printed.
# Where exp(coefficient) is a ratio, the ratio gets a column and the interval is for the ratio.
print_coefficients <- function(fit, digits) {
  table <- coefficient_table(fit)[!is_level_of_process(fit), , drop = FALSE]
  if (nrow(table) == 0) return(invisible(FALSE))
  ratio <- ratio_name(fit)
  estimate_and_error <- table[, 1:2, drop = FALSE]
  bounds <- table[, 5:6, drop = FALSE]
  values <- cbind(estimate_and_error, bounds)
  if (length(ratio)) {
    values <- cbind(estimate_and_error, exp(table[, "Estimate", drop = FALSE]), exp(bounds))
    colnames(values)[3] <- ratio
  }
  formatted <- lapply(column_list(values), format, digits = digits)
  shown <- cbind(do.call(cbind, formatted), format.pval(table[, "Pr(>|z|)"], 2, eps = 1e-4))
  dimnames(shown) <- list(rownames(table), c(colnames(values), "p-value"))
  cat("\nCoefficients of the linear mean:\n")
  print(shown, quote = FALSE, right = TRUE)
  invisible(TRUE)
}
