# Forecasts: the posterior of a fit's linear predictor at some `rows` (see predict-newdata.R), from the Rust core. Every
# prediction, residual and effect starts from a forecast, which the code usually calls `found`.
#
# A forecast is a list, in the user's units, of:
# - `mean` and `variance`: matrices with a row for each row and a column for each linear predictor (the multinomial
#   family has one for each class);
# - `noise`: the variance that a new observation adds on the same scale;
# - `base`: the part of the mean that R takes out before the core fits, namely the offset and, for a Gaussian response,
#   the least-squares fit of `X`;
# - `unseen`: the part of the variance that is the prior variance of new groups' random effects;
# - `strata`: the rows' strata, for censored times;
# - `open` and `donors`, if a row lacks a covariate that was never missing in the training data. `open` has the numbers
#   of such rows. Each is predicted as a mixture of donors, which are copies of it with training values filled in, and
#   `donors` is the forecast of those copies.
#
# The core answers through a forecaster, its index of one fit. The last few forecasters are cached in this file.

# A row with a missing value that the fit cannot fill is averaged over this many donors.
donor_count <- 12

# Returns the forecast of the `rows`, from `m` neighbours or, for NULL, as the fit chose. Variances cost far more than
# means, so `variances` says how well they are needed:
# - "all": each row gets its own variance;
# - "means": the variances may be too small, as long as the mean responses stay the same;
# - "sampled": a row may get the variance of a row near it in the list, which serves for an average over many rows.
forecast <- function(fit, rows, m = NULL, engine = fit_engine(fit), variances = "all") {
  # Evaluating `rows` may predict from another fit, which could free this fit's forecaster if that were fetched first.
  force(rows)
  m <- as.integer(check_neighbors(m, length(fit$y), most = 2000))
  at_once <- function(rows) {
    reply <- rs_forecast(forecaster(fit), core_targets(fit, rows), rows$others %||% list(), m, variances, engine)
    found <- in_own_units(fit, unwrap(reply), rows)
    if (has_format_3_effects(fit)) with_format_3_effects(fit, found, rows) else found
  }
  found <- at_once(rows)
  open <- which(rowSums(unfilled_gaps(fit, rows$table)) > 0)
  if (length(open) == 0) return(found)
  # Each open row gets the mean and the variance of the mixture of its donors.
  donors <- at_once(some_rows(rows, rep(open, donor_count)))
  found[c("open", "donors")] <- list(open, donors)
  pooled <- c("mean", "variance", "noise")
  replace(found, pooled, unwrap(rs_pooled(found))[pooled])
}

# Returns the rows to predict as the core reads them, with their missing values filled and with their groups.
core_targets <- function(fit, rows) {
  c(core_inputs(fit, with_donors(fit, rows)), list(groupings = core_groupings(fit, rows)))
}

# Returns a logical matrix that marks the missing values of `table` for which the fit has no fill. A fit has a fill, a
# stand-in value that the core uses, only for a covariate that had missing values in the training data.
unfilled_gaps <- function(fit, table) {
  lacks_fill <- is.na(fit$refined$fills %||% rep(NA, ncol(table)))
  is.na(table) & rep(lacks_fill, each = nrow(table))
}

# Returns the `rows` with each unfilled missing value replaced by one of `donor_count` evenly spaced quantiles of its
# column in the training data. Repeats of a row, which have the same `rows$at`, get those quantiles in turn.
with_donors <- function(fit, rows) {
  gaps <- which(unfilled_gaps(fit, rows$table), arr.ind = TRUE)
  if (nrow(gaps) == 0) return(rows)
  table <- training_table(fit)
  turn <- ave(seq_len(nrow(rows$table)), rows$at %||% seq_len(nrow(rows$table)), FUN = seq_along)
  for (j in unique(gaps[, 2])) {
    quantiles <- sort(table[, j])[ceiling(nrow(table) * (seq_len(donor_count) - 0.5) / donor_count)]
    at <- gaps[gaps[, 2] == j, 1]
    # Columns step through their quantiles with different strides, so that they do not rise together. No stride shares
    # a factor with `donor_count`, so each visits every quantile.
    stride <- c(1, 5, 7, 11)[j %% 4 + 1]
    rows$table[at, j] <- quantiles[(turn[at] * stride + donor_count / 2 + j) %% donor_count + 1]
  }
  rows
}

# Returns the `rows` at the positions `at`, which may repeat. The result records `at`, and lacks `complete` and `names`.
some_rows <- function(rows, at) {
  others <- rows$others
  if (!is.null(others)) others$rows <- others$rows[at]
  list(
    table = rows$table[at, , drop = FALSE], X = rows$X[at, , drop = FALSE], offset = rows$offset[at],
    weights = rows$weights[at], others = others, at = at, bars = if (length(rows$bars)) bars_at(rows$bars, at),
    places = take_rows(rows$places, at), strata = rows$strata[at]
  )
}

# Returns only the matrix of posterior means of the linear predictors. It is quicker than forecast(), and uses neither
# the background's columns nor the rows' groups.
quick_means <- function(fit, rows) {
  force(rows)
  means <- unwrap(rs_means(forecaster(fit), core_inputs(fit, with_donors(fit, rows)), fit_engine(fit)))
  shift <- if (has_format_3_effects(fit)) drop(rows$X %*% fit$random$shift) else 0
  in_own_units(fit, list(mean = means), rows)$mean + shift
}

# Returns the forecast of the training rows `at`, each predicted without itself and, if the fit is meant to predict new
# groups, without the rest of its group. A copy, a row that duplicates another, is left out together with its original
# and gets the original's forecast.
forecast_left_out <- function(fit, at = seq_along(fit$y)) {
  if (has_format_3_effects(fit)) return(forecast_at(fit$random$left_out, at))
  originals <- replace(seq_along(fit$y), fit$copies$row, fit$copies$original)[at]
  found <- unwrap(rs_leave_one_out(forecaster(fit), originals, fit_engine(fit)))
  if (is.null(fit$refined)) {
    # A copy may differ from its original in `X`, and then keeps its own linear mean.
    found$mean <- found$mean + drop(product(fit$X[at, , drop = FALSE] - fit$X[originals, , drop = FALSE], fit$betahat))
  }
  in_own_units(fit, found, lapply(fit[c("X", "offset", "weights", "strata")], take_rows, at))
}

# Returns the posterior means of the family's linear predictors. A forecast of ordered classes may have further columns,
# from trees that treat the classes as unordered, and those are dropped.
link_means <- function(fit, found) found$mean[, seq_len(family_rules(fit)$functions), drop = FALSE]

# Returns a forecast at some of its row numbers, without any donors.
forecast_at <- function(found, rows) {
  lapply(found[intersect(c("mean", "variance", "noise", "base", "unseen", "strata"), names(found))], take_rows, rows)
}

fit_engine <- function(fit) engine(fit$threads)

# Returns how the core's values convert to the user's units (see from_core()). A refined model, the average of several
# fits in `fit$refined`, works on a standardised response and design. A plain stationary model needs no conversion.
core_units <- function(fit) fit$refined$units %||% list(scale = 1, offset = numeric(ncol(fit$X)), weight = 1)

# Returns the covariates, gp() coordinates, strata and design of the `rows`, as the core reads them.
core_inputs <- function(fit, rows) {
  units <- core_units(fit)
  list(
    table = rows$table, fields = core_fields(fit$fields, rows$places), strata = rows$strata,
    design = if (is.null(units$transform)) as_doubles(rows$X) else product(rows$X, units$transform / units$scale)
  )
}

# Returns, for each random-effect term, the group `codes` and the `design` of the `rows`. For a term whose groups all
# count as new, the codes are shifted beyond the fit's levels.
#
# The result is NULL for rows without terms, and for a fit with only `groups`. Such rows stand for the population, and
# the core then counts the variance between groups as part of their noise.
core_groupings <- function(fit, rows) {
  if (!has_bars(fit) || has_format_3_effects(fit)) return(NULL)
  of_term <- function(bar, fitted) {
    list(codes = bar$codes + bar$is_new * length(fitted$levels), design = bar_design(bar))
  }
  if (length(rows$bars)) Map(of_term, rows$bars, fit$bars)
}

# Converts to doubles but, unlike as.double(), keeps dimensions and names.
as_doubles <- function(x) if (is.double(x)) x else x + 0

# Converts the core's forecast `found` of the `rows` to the user's units, and adds the `base` to its mean.
in_own_units <- function(fit, found, rows) {
  units <- core_units(fit)
  base <- from_core(0, rows, units, seq_len(nrow(rows$X)))
  # A row's weight divides its Gaussian noise, except for the part that it shares with the rest of its group.
  shared <- if (length(found$shared)) found$shared else 0
  noise_scale <- if (is_gaussian(fit)) units$scale^2 * units$weight / (rows$weights %||% 1) else 1
  list(
    mean = found$mean * units$scale + base, variance = found$variance * units$scale^2, base = base,
    strata = rows$strata, unseen = if (length(found$unseen)) found$unseen * units$scale^2,
    noise = (found$noise - shared) * noise_scale + shared * units$scale^2
  )
}

# The noise variance of a response of unit weight under the stationary model: the process's variance times the nugget.
noise_variance <- function(fit) fit$covparms[[1]] * fit$covparms[[length(fit$covparms)]]

# Whether the fit conditions each prediction on all the training rows as its neighbours.
predicts_exactly <- function(fit) fit$m_pred >= length(fit$y)

# The cache of forecasters. Each entry has a `key` and an external `pointer`, and the latest used comes first. Pointers
# are kept here so that a fit stays a plain list, which can be saved and sent to other processes.
forecasters <- list2env(list(entries = list()), parent = emptyenv())

# The cache holds at most `most_forecasters` entries. When one is added, the earlier ones that stay may have at most
# `most_indexed_rows` training rows together.
most_forecasters <- 4
most_indexed_rows <- 250000

# Returns the pointer to the fit's forecaster, from the cache or newly built, and makes it the latest entry.
forecaster <- function(fit) {
  # The key is large but cheap to compare, as identical() returns at once for fields that are one object in memory.
  key <- unclass(fit)[c(
    "covparms", "betahat", "betacov", "covfun_name", "locs", "y", "X", "outliers", "groups", "global", "refined",
    "m_pred", "row_noise", "offset", "guarded", "version", "bars", "fields", "places", "strata"
  )]
  at <- Position(function(entry) identical(key, entry$key), forecasters$entries)
  if (is.na(at)) {
    release_forecasters()
    forecasters$entries <- c(list(list(key = key, pointer = new_forecaster(fit))), forecasters$entries)
  } else if (at > 1) {
    forecasters$entries <- c(forecasters$entries[at], forecasters$entries[-at])
  }
  forecasters$entries[[1]]$pointer
}

# Frees the oldest forecasters to make room for one more. R's garbage collector does not know how much memory the core
# holds for them, and would not free it soon.
release_forecasters <- function() {
  entries <- forecasters$entries
  rows <- cumsum(vapply(entries, function(entry) as.double(length(entry$key$y)), 1))
  stays <- seq_along(entries) < most_forecasters & rows <= most_indexed_rows
  forecasters$entries <- entries[stays]
  for (entry in entries[!stays]) rs_release(entry$pointer)
}

# Has the core build a forecaster from the fit's model and training rows, and returns the pointer to it.
new_forecaster <- function(fit) {
  check_training_rows(fit)
  make_room(length(fit$y))
  training <- c(core_inputs(fit, training_rows(fit)), list(groups = whole_groups(fit)))
  training$groupings <- fit$bars
  unwrap(rs_forecaster(fit$refined %||% stationary_model(fit), training, fit$guarded, fit_engine(fit)))
}

# Returns a plain fit's model, one stationary Gaussian process, as the core reads it.
stationary_model <- function(fit) {
  response <- if (is.null(fit$offset)) fit$y else fit$y - fit$offset
  # A fit saved in format 1 replaces its outliers' responses. Later formats give those rows a large noise instead.
  if (fit$version == 1) response[fit$outliers$row] <- fit$outliers$value
  codings <- fit$description$codings
  c(core_parameters(fit$covparms, fit$covfun_name), list(
    levels = coded_widths(codings) * vapply(codings, is_factor_coding, NA), beta = fit$betahat,
    covariance = fit$betacov,
    response = response, noise = fit$row_noise, m = fit$m_pred, global = fit$global$weights, merges = fit$merged
  ))
}

# Converts `covparms`, which has the variance, a range for each column and the nugget, to the core's parameters. A
# column's relevance is one over its range.
core_parameters <- function(covparms, covfun_name) {
  last <- length(covparms)
  list(
    kernel = match(covfun_name, covfun_names), columns = seq_len(last - 2),
    relevances = 1 / covparms[-c(1, last)], variance = covparms[[1]], nugget = covparms[[last]]
  )
}

# Returns the training rows' `table`: a column for each selected covariate, with NA for missing values. It is recovered
# from `fit$locs`, which has an indicator column for each level of a factor, and fills in place of missing values.
training_table <- function(fit) {
  if (is.null(fit$gaps) && is.double(fit$locs) && !has_factors(fit$description$codings)) return(unname(fit$locs))
  widths <- coded_widths(fit$description$codings)
  table <- fit$locs[, cumsum(widths), drop = FALSE] + 0
  for (j in which(vapply(fit$description$codings, is_factor_coding, NA))) {
    indicators <- sum(widths[seq_len(j - 1)]) + seq_len(widths[j])
    table[, j] <- max.col(fit$locs[, indicators, drop = FALSE], "first")
  }
  for (j in seq_along(fit$gaps)) table[fit$gaps[[j]], j] <- NA
  unname(table)
}
