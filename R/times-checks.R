# The residuals of censored times, and whether their hazards are proportional.

# The check takes at most so many rows, and names the terms at this chance of naming any in error.
hazard_check_rows <- 20000
hazard_check_level <- 0.05

# The core's checks of the training rows `at`, whose linear predictors are the `links`. `terms` numbers the first of the
# `features`. Each row may stand for a larger `size` of the training rows.
hazard_checks <- function(fit, at, links, features = matrix(0, length(at), 0), terms = integer(), sizes = 1) {
  rows <- c(observed_at(fit, at), list(strata = fit$strata[at], stratified = fit$stratified, family = fit$family))
  is_sampled <- any(sizes != 1)
  if (is_sampled) rows$weights <- sizes * (rows$weights %||% 1)
  stack <- fit$refined$stack
  originals <- replace(seq_along(fit$y), fit$copies$row, fit$copies$original)
  units <- (fit$clusters %||% originals)[at]
  # A stack keeps its weights as `counts` only where they count rows.
  are_counts <- length(stack$counts) > 0
  task <- c(core_outcomes(rows), list(
    links = drop(links), features = features, terms = terms, shares = if (!are_counts) TRUE,
    groups = if (isTRUE(stack$sandwich$is_robust) || (is_sampled && !are_counts)) match(units, unique(units))
  ))
  unwrap(rs_hazard_checks(task, fit_engine(fit)))
}

fitted_links <- function(fit, at) forecast(fit, some_rows(training_rows(fit), at), variances = "sampled")$mean

# As for a Cox model, a residual is the event less the hazard that the row was exposed to. An event in an interval has
# the mean of that over the interval. The risk sets need all the training rows, so those are what is `found` and
# `observed`.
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

check_known_times <- function(fit, what) {
  if (!is_span(fit$span)) abort(what, " needs a fit of a `Surv` response. Choose another `type`.")
  if (has_intervals(fit$span)) {
    abort(what, " needs the times of the events, and some of these are only known within an interval.")
  }
}

varying_columns <- function(X) which(vapply(column_list(X), function(column) any(column != column[1]), NA))

# A row for each event, in the order of strata and times, and a column for each of `X` and of the chosen covariates.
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

# The main effect of each chosen covariate on the link, at the training rows `at`.
main_effects <- function(fit, at) {
  rows <- chosen_rows(fit)
  others <- probed(length(fit$y), 24)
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

# The label of the term that each column of `X` belongs to.
terms_of_design <- function(fit) {
  recipe <- fit$mean_recipe
  if (!is.list(recipe)) return(colnames(fit$X))
  c("(Intercept)", attr(recipe$terms, "term.labels"))[1 + terms_of_columns(recipe)]
}

# Whether each term of `X`, and the fitted effect of each chosen covariate, keeps its size over time. Gives a `table` of
# the tests. For each tested column it gives its `term` and whether it `is_effect`, and for each of the `events` its
# `estimates` of the coefficients then. NULL if there is nothing to test.
hazard_changes <- function(fit) {
  columns <- varying_columns(fit$X)
  if (!is_span(fit$span) || has_intervals(fit$span) || length(columns) + length(fit$selected) == 0) return(NULL)
  sample <- rows_for_hazard_check(fit)
  at <- sample$at
  labels <- c(terms_of_design(fit)[columns], unname(covariate_labels(fit)))
  is_effect <- seq_along(labels) > length(columns)
  # Of a covariate that is in `X` too, only the line is tested.
  is_tested <- !is_effect | !labels %in% labels[!is_effect]
  links <- fitted_links(fit, at)
  features <- cbind(fit$X[at, columns, drop = FALSE], main_effects(fit, at))
  # The core takes the tested columns first. It merely allows for the others, and for the scale of the whole function.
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

# The rows `at`, and the `sizes` that they stand for. Rare events are all taken, beside a sample of the other rows.
# Small strata are taken whole, since a few rows of each would say nothing.
rows_for_hazard_check <- function(fit) {
  n <- length(fit$y)
  if (n <= hazard_check_rows) return(list(at = seq_len(n), sizes = 1))
  if (length(fit$stratified$levels) > 100) {
    return(list(at = sort(order(scrambled(max(fit$strata))[fit$strata])[seq_len(hazard_check_rows)]), sizes = 1))
  }
  kinds <- split(scrambled(n), is_known_event(fit$span)[scrambled(n)])
  taken <- lapply(kinds, utils::head, hazard_check_rows / length(kinds))
  sizes <- lengths(kinds) / lengths(taken)
  list(at = unlist(taken, use.names = FALSE), sizes = rep(unname(sizes / sizes[["TRUE"]]), lengths(taken)))
}

# What summary() says of the tests in its `table`.
hazard_words <- function(table, fit) {
  if (NROW(table) == 0 || all(is.na(table$p.value))) return(NULL)
  if (!any(table$changes)) return("A test of proportional hazards finds no effect that changes with time.")
  changing <- table[table$changes, ]
  changing <- changing[order(changing$p.value), ]
  p <- sub("^([^<])", "= \\1", vapply(changing$p.value, format.pval, "", digits = 2, eps = 1e-4))
  cut <- signif(median(fit$y[is_known_event(fit$span)]), 2)
  paste0(
    "The hazards are not proportional for ", toString(paste0(changing$term, " (p ", sub("< ?", "< ", p), ")")),
    ": the effect changes with time, as plot(fit, type = \"hazards\") shows. Put a factor into strata(). ",
    "For a number, split the rows with survival::survSplit(..., cut = ", cut, ", episode = \"period\"), ",
    "and fit those with X = ~ ", changing$term[1], ":strata(period)."
  )
}
