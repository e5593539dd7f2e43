# A fit's beliefs about its linear predictors, from the core.
#
# `rows` (see predict-newdata.R) has a `table` of the chosen columns, the design `X`, an `offset`, `weights`, `bars`,
# `places`, `strata` and the `others`, which say where a background finds its columns. A forecast has matrices `mean`
# and `variance`, with a column for each latent function, the variance of each row's `noise` on that scale, and its
# `base`: the part of the mean that the core does not see. Of the variance, `unseen` is the prior of new groups. If some
# rows are `open`, it has the forecasts of their `donors` too.

# A value that the fit never saw missing is averaged over this many training values.
donor_count <- 12

# The `variances` may be wanted for "all" rows, only as far as the mean responses need them ("means"), or for an
# average over many rows ("sampled").
forecast <- function(fit, rows, m = NULL, engine = fit_engine(fit), variances = "all") {
  # Reading the rows may predict from another fit, which would free this one's index.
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
  found[c("open", "donors")] <- list(open, at_once(some_rows(rows, rep(open, donor_count))))
  pooled <- c("mean", "variance", "noise")
  replace(found, pooled, unwrap(rs_pooled(found))[pooled])
}

core_targets <- function(fit, rows) {
  c(core_inputs(fit, with_donors(fit, rows)), list(groupings = core_groupings(fit, rows)))
}

unfilled_gaps <- function(fit, table) {
  is.na(table) & rep(is.na(fit$refined$fills %||% rep(NA, ncol(table))), each = nrow(table))
}

# Fills each row's gaps from one training row. Repeats of a row get the donors in turn.
with_donors <- function(fit, rows) {
  gaps <- which(unfilled_gaps(fit, rows$table), arr.ind = TRUE)
  if (nrow(gaps) == 0) return(rows)
  table <- training_table(fit)
  turn <- ave(seq_len(nrow(rows$table)), rows$at %||% seq_len(nrow(rows$table)), FUN = seq_along)
  for (j in unique(gaps[, 2])) {
    quantiles <- sort(table[, j])[ceiling(nrow(table) * (seq_len(donor_count) - 0.5) / donor_count)]
    at <- gaps[gaps[, 2] == j, 1]
    # Each column steps through its quantiles at its own pace, so that columns do not rise together.
    rows$table[at, j] <- quantiles[(turn[at] * c(1, 5, 7, 11)[j %% 4 + 1] + donor_count / 2 + j) %% donor_count + 1]
  }
  rows
}

some_rows <- function(rows, at) {
  others <- rows$others
  if (!is.null(others)) others$rows <- others$rows[at]
  list(
    table = rows$table[at, , drop = FALSE], X = rows$X[at, , drop = FALSE], offset = rows$offset[at],
    weights = rows$weights[at], others = others, at = at, bars = if (length(rows$bars)) bars_at(rows$bars, at),
    places = take_rows(rows$places, at), strata = rows$strata[at]
  )
}

# The linear predictors alone, quickly, from the chosen columns.
quick_means <- function(fit, rows) {
  force(rows)
  means <- unwrap(rs_means(forecaster(fit), core_inputs(fit, with_donors(fit, rows)), fit_engine(fit)))
  shift <- if (has_format_3_effects(fit)) drop(rows$X %*% fit$random$shift) else 0
  in_own_units(fit, list(mean = means), rows)$mean + shift
}

# As forecast(), for training rows from the others. A copy is left out with the row that it repeats.
forecast_left_out <- function(fit, at = seq_along(fit$y)) {
  if (has_format_3_effects(fit)) return(forecast_at(fit$random$left_out, at))
  originals <- replace(seq_along(fit$y), fit$copies$row, fit$copies$original)[at]
  found <- unwrap(rs_leave_one_out(forecaster(fit), originals, fit_engine(fit)))
  if (is.null(fit$refined)) {
    found$mean <- found$mean + drop(product(fit$X[at, , drop = FALSE] - fit$X[originals, , drop = FALSE], fit$betahat))
  }
  in_own_units(fit, found, lapply(fit[c("X", "offset", "weights", "strata")], take_rows, at))
}

# A forecast's linear predictors, without those of any trees that treat ordered classes as unordered.
link_means <- function(fit, found) found$mean[, seq_len(family_rules(fit)$functions), drop = FALSE]

forecast_at <- function(found, rows) {
  lapply(found[intersect(c("mean", "variance", "noise", "base", "unseen", "strata"), names(found))], take_rows, rows)
}

fit_engine <- function(fit) engine(fit$threads)

# A refined model works in the core's units, and a plain one in the caller's.
core_units <- function(fit) fit$refined$units %||% list(scale = 1, offset = numeric(ncol(fit$X)), weight = 1)

core_inputs <- function(fit, rows) {
  units <- core_units(fit)
  list(
    table = rows$table, fields = core_fields(fit$fields, rows$places), strata = rows$strata,
    design = if (is.null(units$transform)) as_doubles(rows$X) else product(rows$X, units$transform / units$scale)
  )
}

# A term that is new at every row gets levels that the fit lacks. Rows without terms stand for the population, as all
# rows of a fit with only `groups` do; the variance between groups is then part of their noise.
core_groupings <- function(fit, rows) {
  if (!has_bars(fit) || has_format_3_effects(fit)) return(NULL)
  of <- function(bar, own) list(codes = bar$codes + bar$is_new * length(own$levels), design = bar_design(bar))
  if (length(rows$bars)) Map(of, rows$bars, fit$bars)
}

as_doubles <- function(x) if (is.double(x)) x else x + 0

in_own_units <- function(fit, found, rows) {
  units <- core_units(fit)
  base <- from_core(0, rows, units, seq_len(nrow(rows$X)))
  shared <- if (length(found$shared)) found$shared else 0
  of_weight <- if (is_gaussian(fit)) units$scale^2 * units$weight / (rows$weights %||% 1) else 1
  list(
    mean = found$mean * units$scale + base, variance = found$variance * units$scale^2, base = base,
    strata = rows$strata, unseen = if (length(found$unseen)) found$unseen * units$scale^2,
    noise = (found$noise - shared) * of_weight + shared * units$scale^2
  )
}

# That of a response of unit weight under the stationary model.
noise_variance <- function(fit) fit$covparms[[1]] * fit$covparms[[length(fit$covparms)]]

predicts_exactly <- function(fit) fit$m_pred >= length(fit$y)

# The indexes of the last fits used, the latest first. They live here so that a fit stays a plain list.
forecasters <- list2env(list(entries = list()), parent = emptyenv())

# So many fits keep their indexes, while those of the earlier ones hold no more than so many rows together.
most_forecasters <- 4
most_indexed_rows <- 250000

forecaster <- function(fit) {
  # identical() returns at once for fields that are the same objects in memory.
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

# Makes room for one more. R's collector does not know how much memory an index holds, and would leave it for long.
release_forecasters <- function() {
  entries <- forecasters$entries
  rows <- cumsum(vapply(entries, function(entry) as.double(length(entry$key$y)), 1))
  stays <- seq_along(entries) < most_forecasters & rows <= most_indexed_rows
  forecasters$entries <- entries[stays]
  for (entry in entries[!stays]) rs_release(entry$pointer)
}

new_forecaster <- function(fit) {
  check_training_rows(fit)
  make_room(length(fit$y))
  training <- c(core_inputs(fit, training_rows(fit)), list(groups = whole_groups(fit)))
  training$groupings <- fit$bars
  unwrap(rs_forecaster(fit$refined %||% stationary_model(fit), training, fit$guarded, fit_engine(fit)))
}

stationary_model <- function(fit) {
  response <- if (is.null(fit$offset)) fit$y else fit$y - fit$offset
  # The first format pulled outliers in, where later ones give them much noise.
  if (fit$version == 1) response[fit$outliers$row] <- fit$outliers$value
  codings <- fit$description$codings
  c(core_parameters(fit$covparms, fit$covfun_name), list(
    levels = coded_widths(codings) * vapply(codings, is_factor_coding, NA), beta = fit$betahat,
    covariance = fit$betacov,
    response = response, noise = fit$row_noise, m = fit$m_pred, global = fit$global$weights, merges = fit$merged
  ))
}

core_parameters <- function(covparms, covfun_name) {
  last <- length(covparms)
  list(
    kernel = match(covfun_name, covfun_names), columns = seq_len(last - 2),
    relevances = 1 / covparms[-c(1, last)], variance = covparms[[1]], nugget = covparms[[last]]
  )
}

# Each chosen covariate's encoded values in the training rows, with NA in its gaps.
training_table <- function(fit) {
  if (is.null(fit$gaps) && is.double(fit$locs) && !has_factors(fit$description$codings)) return(unname(fit$locs))
  widths <- coded_widths(fit$description$codings)
  table <- fit$locs[, cumsum(widths), drop = FALSE] + 0
  for (j in which(vapply(fit$description$codings, is_factor_coding, NA))) {
    table[, j] <- max.col(fit$locs[, sum(widths[seq_len(j - 1)]) + seq_len(widths[j]), drop = FALSE], "first")
  }
  for (j in seq_along(fit$gaps)) table[fit$gaps[[j]], j] <- NA
  unname(table)
}
