# The response's family: how the argument `family` is read, and the *rules* that tell the rest of the R code how to
# read, score and show each family. The likelihoods themselves are in the Rust core.
#
# family_rules() holds the default rules. family-numbers.R, family-classes.R and times-family.R hold each family's
# departures from them.

# The table of the supported pairs of family and link. The core knows a family by its row number, so the rows must be in
# the order of the core's `Family::ALL`.
families <- data.frame(
  family = c(
    "gaussian", "binomial", "binomial", "multinomial", "poisson", "negbin", "Gamma", "ordinal", "survival", "tweedie"
  ),
  link = c("identity", "logit", "probit", "softmax", "log", "log", "log", "logit", "cloglog", "log")
)

# Reads the argument `family`: a name, a family function, a family object, or NULL to let the response `y` decide.
# Returns a list of the names `family` and `link`. For classes, reading the response later adds their `levels`.
as_family <- function(family, y = NULL) {
  if (identical(family, "cox")) family <- "survival"
  if (is.null(family)) family <- default_family_name(y)
  if (is_span(y) != identical(family, "survival")) {
    abort("A `Surv` response and `family = \"survival\"` go only with each other. Give the response, and no `family`.")
  }
  # Calling Gamma() would give the inverse link, which is not supported. The name "Gamma" gives the log link.
  if (is.function(family)) {
    family <- if (identical(family, Gamma)) "Gamma" else tryCatch(family(), error = function(e) NA)
  }
  if (inherits(family, "family")) return(supported_family_of_object(family))
  if (is.character(family)) family <- usual_family_name(family)
  name <- check_choice(family, "family", unique(families$family))
  as.list(families[match(name, families$family), ])
}

# Returns the name of the family that suits the type of the response `y`. A span is a censored time (see
# times-family.R), and two columns are successes and failures.
default_family_name <- function(y) {
  if (is_span(y)) return("survival")
  if (is.factor(y) || is.character(y)) return(if (length(unique(y[!is.na(y)])) > 2) "multinomial" else "binomial")
  if (NCOL(y) == 2) "binomial" else "gaussian"
}

# Returns the row of `families`, as a list, that matches a `family` object such as binomial("probit").
supported_family_of_object <- function(family) {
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

# Translates other packages' names of a family into this package's, and returns any other `name` as it is. A fit allows
# for overdispersed counts and proportions anyway, so the quasi families become the plain ones.
usual_family_name <- function(name) {
  patterns <- c(
    Gamma = "^gamma$", negbin = "^negative binomial", poisson = "^quasipoisson$", binomial = "^quasibinomial$",
    tweedie = "^tweedie"
  )
  for (usual in names(patterns)) name[grepl(patterns[[usual]], name, ignore.case = TRUE)] <- usual
  name
}

# Returns the number by which the core knows a `family`, a result of as_family().
family_code <- function(family) which(families$family == family$family & families$link == family$link)

family_name <- function(object) object$family$family

is_gaussian <- function(object) family_name(object) == "gaussian"

# Returns the list of rules for the family of `object`, which is a fit, a problem or any list with an element `family`.
family_rules <- function(object) {
  rules <- c(default_reading_rules(), default_model_rules(), default_scoring_rules(), default_display_rules())
  own <- switch(family_name(object),
    gaussian = gaussian_rules(),
    poisson = c(count_rules(), report = report_dispersion),
    negbin = count_rules(negative_binomial),
    Gamma = gamma_rules(),
    tweedie = tweedie_rules(),
    binomial = binomial_rules(),
    multinomial = multinomial_rules(object),
    ordinal = ordinal_rules(object),
    survival = survival_rules()
  )
  replace(rules, names(own), own)
}

# These rules say how a response is read and checked.
default_reading_rules <- function() {
  list(
    # read(y, family, name, rows) returns a list with the `family` and the responses `y` of the `rows`, as numbers.
    read = read_numbers,
    # check(y, weights, name) stops if the responses leave nothing to learn.
    check = check_variety,
    # check_support() calls refuse(is_bad, wanted, remedy), which stops if any of the values is marked as bad.
    check_support = function(values, refuse) NULL,
    # `refusals` holds a message for each feature that the family does not take: an `offset`, random effects (`bars`),
    # a grouping with one row in every group (`single_rows`), or a linear mean with `no_intercept`.
    refusals = list(),
    # decode() turns the numbers that a fit stores back into responses as the caller gave them.
    decode = function(fit, y) y,
    # read_added(fit, added, y, rows) returns the rows `added` by vgpr_add() with their responses, coded as the fit's.
    read_added = read_added_numbers
  )
}

# These rules describe the model and what can be predicted from it.
default_model_rules <- function() {
  list(
    # The model has this many latent functions (linear predictors), and its mean response has this many columns.
    functions = 1L,
    columns = 1L,
    has_classes = FALSE,
    # weights_count_rows() is TRUE if a weight of w stands for w rows, and FALSE if it is the precision of one row.
    weights_count_rows = function(object) TRUE,
    # outcomes() returns what the core needs beside the responses. An element `y` replaces the responses.
    outcomes = function(problem) list(weights = problem$weights, offset = problem$offset),
    # `baseline_field` names the element of a fit that holds its thresholds or its baseline hazard, if it has either.
    baseline_field = NULL,
    # predict() takes these values of `type`, beside "response", "link" and "terms".
    types = c("quantile", "exceedance"),
    has_prediction_intervals = function(fit) TRUE,
    # residuals() has this default `type`, and the rule `residuals` computes them.
    residual_type = "deviance",
    residuals = mean_residuals,
    # deviances(fit, y, mu, weights) returns each row's deviance.
    deviances = glm_deviances,
    # The methods family() and sigma() return the values of the next two rules.
    stats_family = function(fit) poisson(),
    sigma = function(fit) 1
  )
}

# These rules say how predictions are scored, and how a covariate's importance is measured.
default_scoring_rules <- function() {
  list(
    # `score` scores the left-out training rows, and `losses` the rows of a fold of vgpr_cv(). `misfit` measures how
    # badly the fit predicts the rows of vgpr_add().
    score = deviance_score,
    losses = deviance_losses,
    misfit = quantile_misfit,
    # fold_classes() sorts the units of resampling, by their mean responses, into classes that are spread evenly over
    # the folds. NULL leaves the folds unbalanced.
    fold_classes = function(means) means > median(means),
    # An importance is a share of the variance of this `type` of prediction plus the variance that is unexplained.
    importance_type = "response",
    # unexplained_variance(fit, at, means, counts) returns the latter. `means` are the predictions, without any
    # offset, in the training rows numbered `at`. `counts` says how often each training row counts.
    unexplained_variance = unexplained_of_rates
  )
}

# These rules give the words of print() and summary(), and the titles of plots. A rule may return NULL to say nothing.
default_display_rules <- function() {
  list(
    # words() names the family in the heading, and score_words() describes a result of the rule `score`.
    words = function(fit) paste(fit$family[c("family", "link")], c(", ", " link"), sep = "", collapse = ""),
    score_words = function(fit, score) deviance_words("mean deviance", score$deviance, score),
    # The next two rules return a sentence on the dispersion and one on the noise.
    dispersion_words = function(fit) NULL,
    noise_words = function(fit) NULL,
    # print() names this loss when it says how much the unselected covariates help.
    loss_name = "prediction error",
    # summary() puts this title over the effects' directions. It is NULL if an effect has no one direction.
    direction_title = "Direction",
    # The next three are titles of axes: of a path's score, of the responses of vgpr_cv(), and of the residuals.
    path_score = "relative error",
    observed_title = "Response",
    error_title = "Quantile residual",
    # The next two rules name the mean and the linear predictor of a response that is called `name`.
    response_title = function(fit, name) name,
    link_title = function(fit, name) paste("the log mean of", name),
    # diagnostics(fit, rows, found, title) draws plot(type = "diagnostics").
    diagnostics = plot_errors,
    # report() gives any message that the caller should see when a fit is made.
    report = function(fit) NULL
  )
}

# Stops if the `family` cannot be used with a `feature`, which is the name of one of the rules' `refusals`.
check_family_takes <- function(family, feature) {
  reason <- family_rules(list(family = family))$refusals[[feature]]
  if (length(reason)) abort(reason)
}

# Returns a minimal `family` object, with only the two names, for a family that the package stats lacks.
bare_family <- function(fit) structure(fit$family[c("family", "link")], class = "family")
