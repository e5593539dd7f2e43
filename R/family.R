# The response's family: how it is named, how its responses are read, and its distribution.

# In the order of the core's `Family::ALL`.
families <- data.frame(
  family = c("gaussian", "binomial", "binomial", "multinomial", "poisson", "negbin", "Gamma", "ordinal", "survival"),
  link = c("identity", "logit", "probit", "softmax", "log", "log", "log", "logit", "cloglog")
)

# A list of `family`, `link` and, for classes, their `levels`.
as_family <- function(family, y = NULL) {
  if (identical(family, "cox")) family <- "survival"
  if (is_span(y) != identical(family %||% if (is_span(y)) "survival", "survival")) {
    abort("A `Surv` response and `family = \"survival\"` go only with each other. Give the response, and no `family`.")
  }
  if (is_span(y)) family <- "survival"
  if (is.null(family)) {
    family <- if (is.factor(y) || is.character(y)) "classes" else if (NCOL(y) == 2) "binomial" else "gaussian"
    if (family == "classes") family <- if (length(unique(y[!is.na(y)])) > 2) "multinomial" else "binomial"
  }
  # As a function, Gamma would bring its inverse link.
  if (is.function(family)) {
    family <- if (identical(family, Gamma)) "Gamma" else tryCatch(family(), error = function(e) NA)
  }
  if (!inherits(family, "family")) {
    if (identical(family, "gamma")) family <- "Gamma"
    return(as.list(families[match(check_choice(family, "family", unique(families$family)), families$family), ]))
  }
  name <- sub("^Negative Binomial.*", "negbin", family$family, ignore.case = TRUE)
  at <- which(families$family == name & families$link == family$link)
  if (length(at) == 0) {
    abort(
      "`family` is ", family$family, " with the ", family$link, " link, which is not supported. Use one of ",
      listed(paste0(families$family, " (", families$link, ")"), "", 9), "."
    )
  }
  as.list(families[at, ])
}

family_code <- function(family) which(families$family == family$family & families$link == family$link)

is_gaussian <- function(object) object$family$family == "gaussian"

has_classes <- function(object) object$family$family %in% c("binomial", "multinomial", "ordinal")

# Whether each row is a proportion of several trials.
has_trials <- function(object) object$family$family == "binomial" && any(object$y > 0 & object$y < 1)

# Whether a weight stands for so many rows, and not for the precision of one.
weights_count_rows <- function(object) !object$family$family %in% c("gaussian", "Gamma") && !has_trials(object)

latent_count <- function(object) if (object$family$family == "multinomial") length(object$family$levels) else 1L

# The columns of the mean response.
response_count <- function(object) if (is_ordinal(object)) length(object$family$levels) else latent_count(object)

# The responses in use as numbers `y`, with their `trials` or `span` and the `family`, which gains its levels. A class
# is its number among those, and a binomial response a proportion.
read_response <- function(y, family, name, rows) {
  if (is_span(y)) return(read_times(y, family, name, rows))
  if (is.factor(y) || is.character(y) || family$family %in% c("multinomial", "ordinal")) {
    return(read_classes(y, family, name, rows))
  }
  is_counts <- family$family == "binomial" && NCOL(y) == 2 && is.numeric(y)
  values <- if (is_counts) y[rows, , drop = FALSE] else as_response(y, name)[rows]
  gaps <- rows[!is.finite(if (is_counts) rowSums(values) else values)]
  if (length(gaps)) abort_not_finite(name, gaps[1])
  refuse <- function(is_bad, wanted, remedy = "Correct it, or choose another `family`.") {
    at <- which(is_bad)[1]
    if (is.na(at)) return()
    abort(
      "The response `", name, "` has ", format(values[at]), " in row ", rows[(at - 1) %% length(rows) + 1],
      ", but the ", family$family, " family needs ", wanted, ". ", remedy
    )
  }
  check_support(values, family, is_counts, refuse)
  if (family$family == "binomial") family$levels <- if (is.logical(y)) c("FALSE", "TRUE") else c("0", "1")
  trials <- if (is_counts) unname(rowSums(values))
  list(y = if (is_counts) unname(values[, 1]) / pmax(trials, 1) else values, trials = trials, family = family)
}

check_support <- function(values, family, is_counts, refuse) {
  if (is_counts || family$family %in% c("poisson", "negbin")) {
    refuse(
      values < 0 | abs(values - round(values)) > 1e-8, "whole counts that are not negative",
      "Correct it, or choose another `family`. For a rate, give the count, with offset(log(exposure)) in the formula."
    )
  } else if (family$family == "binomial") {
    refuse(values < 0 | values > 1, "0 or 1, proportions with `weights`, or cbind(successes, failures)")
  } else if (family$family == "Gamma") {
    refuse(values <= 0, "positive amounts")
  }
}

as_response <- function(y, name) {
  y <- plain_column(if (is.data.frame(y) && ncol(y) == 1) y[[1]] else y, name)
  if (!(is.numeric(y) || is.logical(y) || inherits(y, "difftime")) || NROW(y) != length(y)) {
    abort("The response `", name, "` must be one numeric column, not ", described(y), ".")
  }
  as.double(y)
}

read_classes <- function(y, family, name, rows) {
  if (NCOL(y) != 1) abort("The response `", name, "` must be one column of classes, not ", described(y), ".")
  if (anyNA(y[rows])) abort_not_finite(name, rows[is.na(y[rows])][1])
  levels <- if (is.character(y)) sort(unique(enc2utf8(y[rows])), method = "radix") else levels(factor(y[rows]))
  if (family$family == "ordinal") levels <- ordered_levels(if (is.factor(y)) y else y[rows], name)
  if (is.character(y) && looks_numeric(levels)) {
    abort(
      "The response `", name, "` is a character vector that looks like numbers (", listed(levels, "\"", 3),
      "). Convert it with as.numeric(), or with factor() if classes are meant."
    )
  }
  wanted <- if (length(levels) > 2) c("multinomial", "ordinal") else c("binomial", "multinomial", "ordinal")
  if (length(levels) < 2) {
    abort("The response `", name, "` has one class only, ", listed(levels, "\""), ". Give at least 2.")
  }
  if (!family$family %in% wanted) {
    abort(
      "The response `", name, "` is a factor or text with ", length(levels), " classes, which the ", family$family,
      " family cannot take. Use `family = \"", wanted[1], "\"`, or convert it if it holds numbers."
    )
  }
  if (length(levels) > most_classes || length(unique(y[rows])) > max(length(rows) / 2, 2)) {
    abort(
      "The response `", name, "` has ", big(length(levels)), " classes in ", counted(length(rows), "row"),
      ". Merge them into at most ", most_classes, ", or convert it if it holds numbers."
    )
  }
  y <- match(as.character(y[rows]), levels) - (family$family == "binomial")
  list(y = as.double(y), family = c(family, list(levels = levels)))
}

most_classes <- 50

# Whether the responses leave anything to learn. That of a Gaussian one is judged with its linear mean.
check_responses <- function(y, weights, family, name) {
  if (family$family == "binomial") {
    successes <- y * (weights %||% 1)
    if (any(y > 0 & y < 1 & abs(successes - round(successes)) > 1e-3)) {
      warn(
        "The response `", name, "` has proportions that are no whole number of successes. Give the trials as `weights`."
      )
    }
  }
  is_flat <- if (family$family %in% c("poisson", "negbin")) all(y == 0) else all(y == y[1])
  if (!family$family %in% c("gaussian", "survival") && is_flat) {
    kind <- if (has_classes(list(family = family))) "one class only" else "one value only"
    abort("The response `", name, "` has ", kind, ", so nothing is left to model. Check it.")
  }
}

# For responses of mean `mu` and these weights: their distribution function, draws, and variance. A binomial's
# weights are its trials, and a multinomial's `mu` has a column for each class.
distribution <- function(fit, mu, weights) {
  size <- 1 / max(fit$dispersion, 1e-12)
  trials <- pmax(round(weights), 1)
  switch(fit$family$family,
    binomial = list(
      cdf = function(y) pbinom(round(y * trials), trials, mu), step = 1 / trials,
      draw = function() rbinom(length(mu), trials, mu) / trials, variance = mu * (1 - mu) / weights
    ),
    ordinal = ,
    multinomial = list(
      draw = function() 1 + rowSums(t(apply(mu, 1, cumsum))[, -ncol(mu), drop = FALSE] < runif(nrow(mu)))
    ),
    Gamma = list(
      cdf = function(y) pgamma(y, size * weights, size * weights / mu), step = 0,
      draw = function() rgamma(length(mu), size * weights, size * weights / mu), variance = mu^2 / (size * weights)
    ),
    list(
      cdf = function(y) if (fit$dispersion > 0) pnbinom(y, size, mu = mu) else ppois(y, mu), step = 1,
      draw = function() if (fit$dispersion > 0) rnbinom(length(mu), size, mu = mu) else rpois(length(mu), mu),
      variance = (mu + fit$dispersion * mu^2) / weights
    )
  )
}

# Each row's deviance, as glm() has it.
row_deviances <- function(fit, y, mu, weights = 1) {
  if (response_count(fit) > 1) return(-2 * weights * log(pmax(mu[cbind(seq_along(y), y)], 1e-300)))
  if (fit$family$family == "binomial") mu <- pmin(pmax(mu, 1e-15), 1 - 1e-15)
  pmax(stats_family(fit)$dev.resids(y, as.vector(mu), rep_len(weights, length(y))), 0)
}

stats_family <- function(fit) {
  name <- fit$family$family
  if (name == "multinomial" || has_baseline(fit)) return(structure(fit$family[c("family", "link")], class = "family"))
  family <- switch(name, gaussian = gaussian(), binomial = binomial(fit$family$link), Gamma = Gamma("log"), poisson())
  if (name != "negbin") return(family)
  size <- 1 / max(fit$dispersion %||% 1, 1e-12)
  family$family <- "negbin"
  family$theta <- size
  family$aic <- family$simulate <- NULL
  family$variance <- function(mu) mu + mu^2 / size
  family$dev.resids <- function(y, mu, wt) {
    2 * wt * (y * log(pmax(y, 1) / mu) - (y + size) * log1p((y - mu) / (mu + size)))
  }
  family
}

# glm() takes a Gamma's weights for frequencies in its log-likelihood, though for precisions in all else.
weighted_gamma_loglik <- function(fit) {
  mu <- exp(drop(quick_means(fit, chosen_rows(fit))))
  weights <- fit$weights
  density <- function(shape) dgamma(fit$y, shape, shape / mu, log = TRUE)
  shape <- sum(weights) / sum(row_deviances(fit, fit$y, mu, weights))
  fit$loglik + sum(weights * density(shape)) - sum(density(weights / fit$dispersion))
}
