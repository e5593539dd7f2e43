# The rules of the families whose response is a number: a measurement (Gaussian), a count (Poisson, negative binomial)
# or an amount (Gamma, Tweedie). Each *_rules() function returns only the rules that differ from the defaults, which
# family.R lists and explains.

gaussian_rules <- function() {
  list(
    # Whether the response varies is checked later, once the linear mean has been taken out of it.
    check = function(y, weights, name) NULL,
    weights_count_rows = function(object) FALSE,
    # The weights and the offset reach the core as part of the standardised data.
    outcomes = function(problem) list(),
    residual_type = "response",
    stats_family = function(fit) gaussian(),
    sigma = gaussian_sigma,
    score = gaussian_score,
    losses = number_losses,
    fold_classes = NULL,
    unexplained_variance = function(fit, at, means, counts) gaussian_variance(fit, at) - explained_variance(means),
    words = function(fit) NULL,
    loss_name = "squared error",
    path_score = "RMSE",
    error_title = "Standardised error",
    score_words = function(fit, score) {
      paste0("R-squared ", share_words(score), ", RMSE ", three_digits(score$rmse), ".")
    },
    link_title = function(fit, name) name,
    noise_words = function(fit) {
      if (isTRUE(fit$is_exact)) return("The response is taken to be without noise.")
      if (length(fit$random) == 0) paste0("Noise standard deviation: ", three_digits(sigma(fit)), ".")
    },
    refusals = list(single_rows = "its effect cannot be told from the noise")
  )
}

# Returns the variance of a Gaussian response less its offset, from the training rows `at`. If the rows are the cells of
# a lazy table, their responses are means, and the noise within the cells is added back.
gaussian_variance <- function(fit, at = representative_rows(fit, max(length(fit$y), population_size))) {
  within_cells <- if (is_fit_to_cells(fit)) sigma(fit)^2 * (1 - length(fit$y) / sum(fit$weights)) else 0
  var(fit$y[at] - (fit$offset[at] %||% 0)) + within_cells
}

# Returns the standard deviation of the noise in a row of unit weight. A refined fit stores its noise variance in the
# core's standardised units, and for a row of the mean weight.
gaussian_sigma <- function(fit) {
  if (is.null(fit$refined)) return(sqrt(noise_variance(fit)))
  fit$refined$units$scale * sqrt(fit$refined$units$weight * fit$refined$noise)
}

# Returns the rules of both families of counts, which differ in their `stats_family`. A count has the variance mu +
# dispersion * mu^2. A Poisson fit too gets a positive dispersion if its counts are overdispersed.
count_rules <- function(stats_family = function(fit) poisson()) {
  list(
    check_support = check_counts,
    check = function(y, weights, name) check_variety(y, weights, name, is_flat = all(y == 0)),
    stats_family = stats_family,
    words = function(fit) paste0(if (fit$dispersion > 0) "negative binomial" else "Poisson", ", log link"),
    dispersion_words = count_dispersion_words
  )
}

count_dispersion_words <- function(fit) {
  paste0(
    if (family_name(fit) == "poisson") "The counts vary more than Poisson counts would. ",
    "Negative binomial theta: ", three_digits(1 / fit$dispersion), "."
  )
}

# Tells the caller if a fit that was asked to be Poisson has become negative binomial.
report_dispersion <- function(fit) {
  if (fit$dispersion == 0) return()
  inform(
    "The counts vary more than Poisson counts would, so the fit allows for that ",
    "as `family = \"negbin\"` does (theta ", format(1 / fit$dispersion, digits = 3), "). Name that family to say so."
  )
}

# This is the rule `check_support` of counts, and also checks binomial successes and failures.
check_counts <- function(values, refuse) {
  refuse(
    values < 0 | abs(values - round(values)) > 1e-8, "whole counts that are not negative",
    "Correct it, or choose another `family`. For a rate, give the count, with offset(log(exposure)) in the formula."
  )
}

# Returns a `family` object with the variance and the deviance of the fit's negative binomial, whose theta is one over
# the dispersion. The log link comes from poisson().
negative_binomial <- function(fit) {
  size <- 1 / max(fit$dispersion %||% 1, 1e-12)
  utils::modifyList(poisson(), list(
    family = "negbin", theta = size, aic = NULL, simulate = NULL, variance = function(mu) mu + mu^2 / size,
    dev.resids = function(y, mu, wt) 2 * wt * (y * log(pmax(y, 1) / mu) - (y + size) * log1p((y - mu) / (mu + size)))
  ))
}

gamma_rules <- function() {
  list(
    check_support = function(values, refuse) {
      refuse(values < 0, "positive amounts")
      refuse(values == 0, "positive amounts", "For amounts with zeros, use `family = \"tweedie\"`.")
    },
    weights_count_rows = function(object) FALSE,
    stats_family = function(fit) Gamma("log"),
    sigma = function(fit) sqrt(fit$dispersion),
    # Only this family has the next rule, whose value replaces the log-likelihood of a fit with weights.
    weighted_loglik = weighted_gamma_loglik,
    dispersion_words = function(fit) paste0("Gamma shape: ", three_digits(1 / fit$dispersion), ".")
  )
}

tweedie_rules <- function() {
  list(
    check_support = function(values, refuse) refuse(values < 0, "amounts that are not negative"),
    weights_count_rows = function(object) FALSE,
    stats_family = tweedie_family,
    sigma = function(fit) sqrt(fit$dispersion),
    dispersion_words = function(fit) {
      paste0("Tweedie power ", three_digits(fit$power), ", dispersion ", three_digits(fit$dispersion), ".")
    }
  )
}

# Returns a `family` object with the variance mu^p and the deviance of the fit's Tweedie distribution, and a log link.
tweedie_family <- function(fit) {
  p <- fit$power
  half_deviance <- function(y, mu) y^(2 - p) / ((1 - p) * (2 - p)) - y * mu^(1 - p) / (1 - p) + mu^(2 - p) / (2 - p)
  utils::modifyList(poisson(), list(
    family = "tweedie", power = p, aic = NULL, simulate = NULL, variance = function(mu) mu^p,
    dev.resids = function(y, mu, wt) 2 * wt * half_deviance(y, mu)
  ))
}

# Returns the log-likelihood of a weighted Gamma fit under the convention of glm(). glm() treats the weights as
# precisions, as the core does, except in its log-likelihood, where they are frequencies and the shape is the sum of the
# weights over the deviance. So the responses' log-density under precisions is taken out of the core's value, and that
# under frequencies is put in.
weighted_gamma_loglik <- function(fit) {
  mu <- exp(drop(quick_means(fit, chosen_rows(fit))))
  weights <- fit$weights
  log_densities <- function(shape) dgamma(fit$y, shape, shape / mu, log = TRUE)
  shape <- sum(weights) / sum(glm_deviances(fit, fit$y, mu, weights))
  fit$loglik + sum(weights * log_densities(shape)) - sum(log_densities(weights / fit$dispersion))
}

# Returns the deviance of each response `y` about its mean `mu`, as glm() defines it.
glm_deviances <- function(fit, y, mu, weights = 1) {
  pmax(family_rules(fit)$stats_family(fit)$dev.resids(y, as.vector(mu), rep_len(weights, length(y))), 0)
}

# This is the default rule `unexplained_variance`, for a log link. Importances are computed without the offset, and so
# are effects on the rate. So the response is taken about what its exposure alone would give, and its variance is
# brought to the scale of a rate by dividing it by the mean squared exposure.
unexplained_of_rates <- function(fit, at, means, counts) {
  exposures <- exp(fit$offset %||% numeric(length(fit$y)))
  errors <- fit$y - exposures * sum(counts * fit$y) / sum(counts * exposures)
  sum(counts * errors^2) / sum(counts * exposures^2) - explained_variance(means)
}
