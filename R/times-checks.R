# Diagnostics for censored times: martingale and Schoenfeld residuals, and the test of proportional hazards that
# summary() reports and plot(type = "hazards") draws.
#
# The test is the score test of Grambsch and Therneau (1994), which asks whether a coefficient changes with time. A
# selected covariate has no coefficient, so its fitted main effect is tested as a column whose coefficient is 1. A link
# is a linear predictor, and a `span` holds the censored times (see times-family.R).

# The test uses at most this many rows.
hazard_check_rows <- 20000
# A term is reported as changing with time if its p-value, after Holm's adjustment, is at most this level.
hazard_check_level <- 0.05

# Has the core compute residuals and tests on the training rows `at`, whose linear predictors are `links`.
# - `features` is a matrix of columns for which to compute Schoenfeld residuals.
# - `terms` gives the number of the term of each of the first features, which are tested. The others are adjusted for.
# - `sizes` says how many training rows each row stands for, if the rows are a sample with unequal probabilities.
# Returns the `martingale` residual of each row; the `schoenfeld` residuals of each event at a known time, and their
# `scaled` form as changes of the tested coefficients; and a chi-squared statistic for each term in `statistics`.
hazard_checks <- function(fit, at, links, features = matrix(0, length(at), 0), terms = integer(), sizes = 1) {
  rows <- c(observed_at(fit, at), list(strata = fit$strata[at], stratified = fit$stratified, family = fit$family))
  is_sampled <- any(sizes != 1)
  if (is_sampled) rows$weights <- sizes * (rows$weights %||% 1)
  stack <- fit$refined$stack
  originals <- replace(seq_along(fit$y), fit$copies$row, fit$copies$original)
  units <- (fit$clusters %||% originals)[at]
  # The fitted model has `counts` only if the weights count identical rows. Other weights are sampling weights.
  are_counts <- length(stack$counts) > 0
  # Given `groups` of rows that are independent of each other, the core's test uses a sandwich variance.
  is_robust <- isTRUE(stack$sandwich$is_robust) || (is_sampled && !are_counts)
  task <- c(core_outcomes(rows), list(
    links = drop(links), features = features, terms = terms, shares = if (!are_counts) TRUE,
    groups = if (is_robust) match(units, unique(units))
  ))
  unwrap(rs_hazard_checks(task, fit_engine(fit)))
}

# Returns the fitted linear predictors of the training rows `at`, as a matrix of one column.
fitted_links <- function(fit, at) forecast(fit, some_rows(training_rows(fit), at), variances = "sampled")$mean

# Returns the residuals of this `type` for censored times. As in a Cox model, the martingale residual is the event
# indicator minus the row's cumulative hazard, and the other types derive from it. For an event within an interval, the
# residual is averaged over the interval. The risk sets need every row, so the forecast `found` and the `observed`
# responses must be those of all the training rows.
time_residuals <- function(fit, found, observed, type) {
  martingale <- hazard_checks(fit, seq_along(fit$y), found$mean)$martingale
  has_end <- is.finite(observed$span[, "upper"])
  hazard <- pmax(has_end - martingale, 1e-12)
  switch(type,
    deviance = sign(martingale) * sqrt(pmax(-2 * (martingale + has_end * log(hazard)), 0)),
    pearson = ,
    standardized = martingale / sqrt(hazard),
    martingale
  )
}

# Stops unless the fit is of censored times whose events all have known times. `what` is the subject of the message.
check_known_times <- function(fit, what) {
  if (!is_span(fit$span)) abort(what, " needs a fit of a `Surv` response. Choose another `type`.")
  if (has_intervals(fit$span)) {
    abort(what, " needs the times of the events, and some of these are only known within an interval.")
  }
}

# Returns the numbers of the columns of `X` that are not constant.
varying_columns <- function(X) which(vapply(column_list(X), function(column) any(column != column[1]), NA))

# Returns the Schoenfeld residuals. They have a row for each event, ordered by stratum and time, and a column for each
# varying column of `X` and each column of `fit$locs`, which holds the selected covariates.
schoenfeld_residuals <- function(fit) {
  check_known_times(fit, "`type = \"schoenfeld\"`")
  at <- seq_along(fit$y)
  locs <- fit$locs
  colnames(locs) <- colnames(locs) %||% if (ncol(locs) == length(fit$selected)) covariate_labels(fit)
  features <- cbind(fit$X[, varying_columns(fit$X), drop = FALSE], locs + 0)
  if (anyNA(training_table(fit))) inform("The gaps of chosen covariates count as their stand-in values in `fit$locs`.")
  events <- which(is_known_event(fit$span))
  found <- hazard_checks(fit, at, fitted_links(fit, at), unname(features))$schoenfeld
  dimnames(found) <- list(fit$y[events], colnames(features))
  found[order(fit$strata[events] %||% (0 * events), fit$y[events]), , drop = FALSE]
}

# Returns a matrix of each selected covariate's main effect on the link, at the training rows `at`. The main effect is a
# partial dependence curve, averaged over 24 training rows and interpolated on a grid.
main_effects <- function(fit, at) {
  rows <- chosen_rows(fit)
  others <- spaced_rows(length(fit$y), 24)
  of_covariate <- function(j) {
    values <- rows$table[at, j]
    grid <- effect_grid(rows$table[, j], fit$description$codings[[j]], 20)
    points <- c(grid, if (anyNA(values)) NA)
    moved <- with_values(rows, rep(others, each = length(points)), j, points)
    curve <- rowMeans(matrix(quick_means(fit, moved), length(points)))
    effect <- if (length(grid) > 1) approx(grid, curve[seq_along(grid)], values, rule = 2)$y else curve[1] + 0 * values
    replace(effect, is.na(values), curve[length(points)])
  }
  matrix(vapply(seq_along(fit$selected), of_covariate, numeric(length(at))), length(at))
}

# Returns, for each column of `X`, the label of the formula term that it belongs to.
terms_of_design <- function(fit) {
  recipe <- fit$mean_recipe
  if (!is.list(recipe)) return(colnames(fit$X))
  c("(Intercept)", attr(recipe$terms, "term.labels"))[1 + terms_of_columns(recipe)]
}

# Tests whether each term of `X`, and the fitted effect of each selected covariate, keeps its size over time. Returns
# NULL if there is nothing to test, or if events are known only within intervals. Otherwise it returns a list of:
# - `table`: the test of each term, with a column `changes` that says whether the test rejects;
# - `term`, `is_effect` and `coefficients`: for each tested column, its term's label, whether it is a covariate's main
#   effect, and its fitted coefficient;
# - `events`: the numbers of the training rows whose events were used;
# - `estimates`: for each event and tested column, the coefficient plus the scaled Schoenfeld residual, which is a noisy
#   estimate of the coefficient at that event's time.
hazard_changes <- function(fit) {
  columns <- varying_columns(fit$X)
  if (!is_span(fit$span) || has_intervals(fit$span) || length(columns) + length(fit$selected) == 0) return(NULL)
  sample <- rows_for_hazard_check(fit)
  at <- sample$at
  labels <- c(terms_of_design(fit)[columns], unname(covariate_labels(fit)))
  is_effect <- seq_along(labels) > length(columns)
  # If a selected covariate is a term of `X` too, only its linear term is tested.
  is_tested <- !is_effect | !labels %in% labels[!is_effect]
  links <- fitted_links(fit, at)
  features <- cbind(fit$X[at, columns, drop = FALSE], main_effects(fit, at))
  # The core takes the tested columns first, and only adjusts for the rest. With selected covariates, the whole linear
  # predictor is one more such column, which adjusts for the scale of the fitted function.
  features <- cbind(features[, order(!is_tested), drop = FALSE], if (any(is_effect)) links - (fit$offset[at] %||% 0))
  terms <- in_order(labels[is_tested])
  found <- hazard_checks(fit, at, links, unname(features), as.integer(terms), sample$sizes)

  df <- tabulate(terms)
  p <- pchisq(found$statistics, df, lower.tail = FALSE)
  table <- data.frame(term = levels(terms), statistic = found$statistics, df = df, p.value = p)
  table$changes <- p.adjust(p, "holm") <= hazard_check_level & !is.na(p)
  coefficients <- c(fit$betahat[columns], rep(1, length(fit$selected)))[is_tested]
  estimates <- sweep(found$scaled, 2, coefficients, "+")
  colnames(estimates) <- c(colnames(fit$X)[columns], covariate_labels(fit))[is_tested]
  list(
    table = table, term = as.character(terms), is_effect = is_effect[is_tested], coefficients = coefficients,
    estimates = estimates, events = at[is_known_event(fit$span)[at]]
  )
}

# Returns the training rows `at` that the test uses, and the `sizes`: how many rows each stands for, relative to an
# event. If there are more than `hazard_check_rows` rows, a fixed sample of them is taken.
rows_for_hazard_check <- function(fit) {
  n <- length(fit$y)
  if (n <= hazard_check_rows) return(list(at = seq_len(n), sizes = 1))
  if (length(fit$stratified$levels) > 100) {
    # Many strata are sampled whole, since a few rows from each would leave almost no risk sets.
    by_shuffled_stratum <- order(scrambled(max(fit$strata))[fit$strata])
    return(list(at = sort(by_shuffled_stratum[seq_len(hazard_check_rows)]), sizes = 1))
  }
  # Events and censored rows each get up to half of the sample, so that rare events are all taken.
  kinds <- split(scrambled(n), is_known_event(fit$span)[scrambled(n)])
  taken <- lapply(kinds, utils::head, hazard_check_rows / length(kinds))
  sizes <- lengths(kinds) / lengths(taken)
  list(at = unlist(taken, use.names = FALSE), sizes = rep(unname(sizes / sizes[["TRUE"]]), lengths(taken)))
}

# Returns summary()'s sentences on the `table` of tests from hazard_changes(), or NULL if no test could be made.
hazard_words <- function(table, fit) {
  if (NROW(table) == 0 || all(is.na(table$p.value))) return(NULL)
  if (!any(table$changes)) return("A test of proportional hazards finds no effect that changes with time.")
  changing <- table[table$changes, ]
  changing <- changing[order(changing$p.value), ]
  # A p-value reads "= 0.012" or, if it is tiny, starts with "<".
  p <- sub("^([^<])", "= \\1", vapply(changing$p.value, format.pval, "", digits = 2, eps = 1e-4))
  cut <- signif(median(fit$y[is_known_event(fit$span)]), 2)
  paste0(
    "The hazards are not proportional for ", toString(paste0(changing$term, " (p ", sub("< ?", "< ", p), ")")),
    ": the effect changes with time, as plot(fit, type = \"hazards\") shows. Put a factor into strata(). ",
    "For a number, split the rows with survival::survSplit(..., cut = ", cut, ", episode = \"period\"), ",
    "and fit those with X = ~ ", changing$term[1], ":strata(period)."
  )
}
