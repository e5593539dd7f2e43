# The response's family: how it is named, and what the R side must know of each.

# In the order of the core's `Family::ALL`.
families <- data.frame(
  family = c(
    "gaussian", "binomial", "binomial", "multinomial", "poisson", "negbin", "Gamma", "ordinal", "survival", "tweedie"
  ),
  link = c("identity", "logit", "probit", "softmax", "log", "log", "log", "logit", "cloglog", "log")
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
    if (is.character(family)) family <- usual_family_name(family)
    return(as.list(families[match(check_choice(family, "family", unique(families$family)), families$family), ]))
  }
  given <- unclass(family)[c("family", "link")]
  name <- usual_family_name(given$family)
  at <- which(families$family == name & families$link == given$link)
  if (length(at) == 0) {
    abort(
      "`family` is ", given$family, " with the ", given$link, " link, which is not supported. Use one of ",
      listed(paste0(families$family, " (", families$link, ")"), "", nrow(families)), "."
    )
  }
  as.list(families[at, ])
}

# Counts and proportions that vary too much are allowed for anyway, so the quasi families are the plain ones.
usual_family_name <- function(name) {
  patterns <- c(
    Gamma = "^gamma$", negbin = "^negative binomial", poisson = "^quasipoisson$", binomial = "^quasibinomial$",
    tweedie = "^tweedie"
  )
  for (usual in names(patterns)) name[grepl(patterns[[usual]], name, ignore.case = TRUE)] <- usual
  name
}

family_code <- function(family) which(families$family == family$family & families$link == family$link)

family_name <- function(object) object$family$family

is_gaussian <- function(object) family_name(object) == "gaussian"

# How the family of a fit or a problem is read, scored and shown. Each family's file says where it departs from this.
family_rules <- function(object) {
  rules <- list(
    # `read` gives the responses as numbers, and `check` says whether those leave anything to learn. A family may
    # refuse an `offset`, `bars`, groups of `single_rows`, or a linear mean with `no_intercept`, and gives its reason.
    read = read_numbers, check = check_variety, check_support = function(values, refuse) NULL, refusals = list(),
    # The number of latent functions, and of columns of the mean response.
    functions = 1L, columns = 1L,
    # Whether the responses are classes, and whether a weight stands for so many rows and not for the precision of one.
    has_classes = FALSE, weights_count_rows = function(object) TRUE,
    # The responses as the caller gave them, and those of added rows as the fit has them.
    decode = function(fit, y) y, read_added = read_added_numbers,
    # What the core needs beside the responses, and the field that holds a baseline.
    outcomes = function(problem) list(weights = problem$weights, offset = problem$offset),
    baseline_field = NULL,
    # The values of `type` that predict() takes beside the usual ones, and the usual one of residuals().
    types = c("quantile", "exceedance"), has_prediction_intervals = function(fit) TRUE,
    residual_type = "deviance",
    residuals = mean_residuals, deviances = glm_deviances, stats_family = function(fit) poisson(),
    sigma = function(fit) 1,
    dispersion_words = function(fit) NULL,
    # Scores of left-out rows, of a fold's rows, and of added rows; and the classes that folds spread evenly.
    score = deviance_score, losses = deviance_losses, misfit = quantile_misfit,
    fold_classes = function(means) means > median(means),
    # A covariate's importance is its effect on this `type` of prediction, as a share of that prediction's variance
    # and the `unexplained_variance`. The prediction has `explained` so much at the training rows `at`.
    importance_type = "response", unexplained_variance = unexplained_of_rates,
    # What summary() calls the way in which the link moves with a covariate; NULL if it has no one way.
    direction_title = "Direction",
    words = function(fit) paste(fit$family[c("family", "link")], c(", ", " link"), sep = "", collapse = ""),
    score_words = function(fit, score) deviance_words("mean deviance", score$deviance, score),
    loss_name = "prediction error", path_score = "relative error", observed_title = "Response", error_title = "Quantile residual",
    response_title = function(fit, name) name, link_title = function(fit, name) paste("the log mean of", name),
    diagnostics = plot_errors,
    # What a new fit tells the caller, and what print() says of its noise.
    report = function(fit) NULL, noise_words = function(fit) NULL
  )
  own <- switch(family_name(object),
    gaussian = gaussian_rules(), poisson = c(count_rules(), report = report_dispersion),
    negbin = count_rules(negative_binomial),
    Gamma = gamma_rules(), tweedie = tweedie_rules(), binomial = binomial_rules(),
    multinomial = multinomial_rules(object),
    ordinal = ordinal_rules(object), survival = survival_rules()
  )
  replace(rules, names(own), own)
}

# Stops if the family gives a reason against some `feature`.
check_family_takes <- function(family, feature) {
  reason <- family_rules(list(family = family))$refusals[[feature]]
  if (length(reason)) abort(reason)
}

# The `family` object of a family that stats lacks.
bare_family <- function(fit) structure(fit$family[c("family", "link")], class = "family")
