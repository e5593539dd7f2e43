# The special terms strata() and cluster() of coxph(): finding them in a formula or in `X`, reading their groups from
# the data, and dropping the columns of `X` that the strata's baselines absorb. The special terms of other packages,
# such as mgcv's s(), are refused here with advice.
#
# A `side` is the right side of a formula, and a `scope` is the environment in which its names are looked up. A problem
# or a fit has the number of each row's group in `strata` and `clusters`. It describes those groupings in `stratified`
# and `clustered`, each with a `name`, the expressions of the grouping `factors`, their `scope`, and the `levels`. A
# `span` holds the censored times (see times-family.R).

# Whether `term` calls a special function with one of these `names`. A function that the user has defined under such a
# name is not special; one from a package, or one that is not defined at all, is.
is_special <- function(term, names, scope) {
  if (!is.call(term)) return(FALSE)
  if (is_call_to(term[[1]], "::")) return(as.character(term[[1]][[3]]) %in% names)
  if (!is_call_to(term, names)) return(FALSE)
  # An undefined name is treated like a primitive such as sum(), which has no environment.
  home <- environment(get0(as.character(term[[1]]), scope, "function") %||% sum)
  is.null(home) || isNamespace(home)
}

# Returns a list of the special calls with these `names` among the terms of `side`, including those in interactions.
specials_in <- function(side, names, scope) {
  if (is_special(side, names, scope)) return(list(side))
  if (!is_call_to(side, formula_operators)) return(list())
  parts <- if (is_call_to(side, c("+", "-")) && length(side) == 3) lapply(summands(side), `[[`, "side") else side[-1]
  do.call(c, lapply(Filter(is.call, as.list(parts)), specials_in, names, scope)) %||% list()
}

# Stops if `side` has a special term of another package that vgpr does not support, and says what to write instead.
# `argument` names the argument that `side` came from.
refuse_specials <- function(side, scope, argument = "formula") {
  refuse_structured_bars(side, scope, argument)
  smooth <- if (argument == "X") {
    "Make its variable a candidate in the formula, where each is fitted as a smooth function, or use splines::ns()."
  } else {
    "Every covariate is already fitted as a smooth function, so write its name alone."
  }
  grouped <- "Write a bar term in the formula, such as (1 | id)."
  remedies <- c(
    s = smooth, te = smooth, ti = smooth, pspline = smooth, frailty = grouped, frailty.gamma = grouped,
    frailty.gaussian = grouped, frailty.t = grouped, gp = "Add it to the formula by itself, as + gp(east, north).",
    ridge = "Make its variables candidates in the formula, whose effects are shrunk already.",
    tt = paste(
      "Split the rows with survival::survSplit(..., cut = 90, episode = \"period\"),",
      "and write X = ~ x:strata(period)."
    )
  )
  for (term in specials_in(side, names(remedies), scope)) {
    abort("`", argument, "` has the term `", deparse1(term), "`. ", remedies[[utils::tail(as.character(term[[1]]), 1)]])
  }
}

# Takes the terms strata() and cluster() out of `side`. Returns the remaining `side`, and lists of the expressions
# inside those terms as `strata` and `cluster`. Only `X` may have strata() in an interaction, where it becomes a factor.
split_strata <- function(side, scope, argument = "formula") {
  names <- c("strata", "cluster")
  if (length(specials_in(side, names, scope)) == 0) return(list(side = side))
  steps <- summands(side)
  is_special_step <- vapply(steps, function(step) is_special(step$side, names, scope), NA)
  intercept <- list(adds = TRUE, side = 1)
  rest <- sum_of(c(list(intercept), steps[!is_special_step]))
  crossed <- specials_in(rest, names, scope)
  if (length(specials_in(rest, "cluster", scope)) || (length(crossed) && argument != "X")) {
    abort(
      "`", argument, "` has `", deparse1(crossed[[1]]), "` within another term. Add it by itself. A coefficient for ",
      "each stratum belongs in the linear mean, as in X = ~ age:strata(centre)."
    )
  }
  terms <- c(remaining_terms(steps[is_special_step]), crossed)
  factors_of <- function(name) {
    unique(do.call(c, lapply(Filter(function(term) is_special(term, name, scope), terms), special_factors)))
  }
  list(side = strata_as_factors(rest, scope), strata = factors_of("strata"), cluster = factors_of("cluster"))
}

# Returns the grouping expressions in a call of strata() or cluster(), without the options that strata() takes.
special_factors <- function(term) {
  arguments <- as.list(term)[-1]
  if (!is.null(arguments$na.group) && !isFALSE(arguments$na.group)) {
    abort("`", deparse1(term), "` has `na.group`, which is not supported. Give the gaps a level with addNA().")
  }
  options <- which(names(arguments) %in% c("na.group", "shortlabel", "sep"))
  factors <- unname(arguments[!seq_along(arguments) %in% options])
  if (length(factors) == 0) abort("`", deparse1(term), "` is empty. Name a column in it.")
  factors
}

# Returns `side` with each strata(a) replaced by factor(a), and each strata(a, b) by interaction(a, b).
strata_as_factors <- function(side, scope) {
  if (is_special(side, "strata", scope)) {
    factors <- special_factors(side)
    return(as.call(c(if (length(factors) == 1) quote(factor) else quote(interaction), factors)))
  }
  if (length(specials_in(side, "strata", scope))) side[-1] <- lapply(as.list(side)[-1], strata_as_factors, scope)
  side
}

# Collects the special terms of `X` and of the main formula, whose `parts` come from split_strata(). Returns the
# grouping expressions `strata` and `cluster` of both, their `scope`, and `X` without those terms. The response `y` must
# be a censored time if there are any.
read_specials <- function(X, parts, scope, y) {
  in_mean <- list()
  if (inherits(X, "formula") && length(X) == 2) {
    own_scope <- environment(X) %||% globalenv()
    refuse_specials(X[[2]], own_scope, "X")
    in_mean <- split_strata(X[[2]], own_scope, "X")
    X[[2]] <- in_mean$side
    # One scope serves all the special terms. It is the main formula's, unless only `X` has such terms.
    if (length(c(parts$strata, parts$cluster)) == 0) scope <- own_scope
  }
  specials <- list(
    strata = unique(c(parts$strata, in_mean$strata)), cluster = unique(c(parts$cluster, in_mean$cluster))
  )
  if (!is_span(y) && length(unlist(specials))) {
    abort(
      if (length(specials$cluster)) "cluster()" else "strata()", " is for a `Surv` response. ",
      "Write a bar term, such as ",
      "(1 | id), or the name alone."
    )
  }
  if (length(specials$cluster) > 1) abort("There is more than one cluster() variable. Give the coarsest alone.")
  c(specials, list(X = X, scope = scope))
}

# Returns the names of the columns that a `.` in the formula leaves out, because they only label strata or clusters.
special_names <- function(specials) {
  c(vapply(Filter(is.name, specials$strata), as.character, ""), unlist(lapply(specials$cluster, all.vars)))
}

# Evaluates the grouping expressions `factors` in `data`, which has `n` rows. Returns the group `codes` of the `rows` in
# use, and the grouping's description as `terms`. The result is NULL if there are no factors.
read_grouping <- function(factors, data, scope, n, rows) {
  if (length(factors) == 0) return(NULL)
  columns <- bar_columns(factors, data, scope, n)
  if (is.list(data)) warn_of_rigid_terms(setNames(factors, names(columns)), columns, data, scope)
  name <- paste(names(columns), collapse = ":")
  groups <- read_groups(columns, name, rows)
  terms <- list(
    name = name, factors = factors, scope = trimmed_scope(factors, scope, colnames(data), n), levels = groups$levels,
    zones = groups$zones
  )
  list(codes = groups$codes, terms = terms)
}

# Warns of small strata if events are known only within intervals. Cox's partial likelihood eliminates the baselines,
# however many there are. The likelihood of intervals must estimate them, and many small ones inflate all effects.
warn_of_small_strata <- function(span, strata) {
  if (length(strata) && max(strata) > 1 && has_intervals(span) && length(strata) < 50 * max(strata)) {
    warn(
      "The strata have under 50 rows each on average, which exaggerates all effects where times are only known within ",
      "intervals. Merge them, or use a bar term such as (1 | centre)."
    )
  }
}

# Returns the grouping of any cluster() term as read_grouping() does, after checking that the model allows it. `given`
# has the model's `specials`, its random-effect terms `bars`, and its gp() terms `fields`.
read_clusters <- function(given, control, data, n, rows) {
  clusters <- read_grouping(given$specials$cluster, data, given$specials$scope, n, rows)
  if (is.null(clusters)) return(NULL)
  if (length(given$bars) + length(given$fields) + length(control$groups)) {
    abort("cluster() cannot go with bar terms, gp() or `groups`, which model how rows hang together. Give one of them.")
  }
  if (max(clusters$codes) < 2) abort("`cluster(", clusters$terms$name, ")` has one cluster only. Leave it out.")
  clusters
}

# Returns the clusters' `codes` as the `groups` that a fit keeps whole, or NULL if every cluster is a single row.
groups_of_clusters <- function(codes) if (anyDuplicated(codes)) codes

# Returns the labels of the `n` rows of `newdata` in the grouping that `terms` describes. `kind` is the name of the
# special term, for the error about a missing column.
new_labels <- function(terms, newdata, n, kind) {
  used <- lapply(terms$factors, all.vars)
  absent <- unlist(Filter(function(names) !any(names %in% (names(newdata) %||% colnames(newdata))), used))
  if (length(absent)) abort("`newdata` lacks the column ", listed(absent), " of ", kind, "(). Add it.")
  new_group_labels(terms, newdata, n)
}

# Returns the number of the stratum of each of the `n` rows of `newdata`, or NA where its label is missing.
new_strata <- function(stratified, newdata, n) {
  labels <- new_labels(stratified, newdata, n, "strata")
  unknown <- setdiff(labels, c(stratified$levels, NA))
  if (length(unknown)) {
    abort(
      "`newdata` has the stratum ", listed(unknown, "\""), " of `", stratified$name, "`, for which the fit has no ",
      "baseline. Use one of ", listed(stratified$levels, "\""), ", or fit again with its rows."
    )
  }
  match(labels, stratified$levels)
}

# Numbers the blocks of rows that share risk sets only with each other, and returns each row's block. A block is a
# stratum, or a part of one: a new block starts whenever all earlier rows have left before the next one enters.
risk_set_blocks <- function(span, strata) {
  by_entry <- order(strata, span[, "entry"])
  latest_exits <- ave(last_times(span)[by_entry], strata[by_entry], FUN = cummax)
  starts_stratum <- !duplicated(strata[by_entry])
  enters_after_all_exits <- span[by_entry, "entry"] >= c(-Inf, utils::head(latest_exits, -1))
  cumsum(starts_stratum | enters_after_all_exits)[order(by_entry)]
}

# `mean` is a linear mean: its `design`, and the `recipe` that builds the design for new data. This function adds
# `by_stratum` to the recipe, which holds each stratum's value of every variable of the model `frame` that is constant
# within strata. Those values cannot always be read back from the design, which may have lost their columns.
with_values_by_stratum <- function(mean, frame, strata) {
  firsts <- match(seq_len(max(strata)), strata)
  is_constant <- function(values) NCOL(values) == 1 && all(values == values[firsts][strata])
  mean$recipe$by_stratum <- lapply(Filter(is_constant, as.list(frame)), function(values) {
    if (is.factor(values)) as.character(values[firsts]) else unclass(values)[firsts]
  })
  mean
}

# Returns the linear `mean` without the columns whose effect cannot be told from the baselines, for which coxph() gives
# NA. The intercept stays, and `recipe$kept` records the remaining columns. A design that was given as a matrix, or that
# has no intercept, is refused instead.
without_absorbed <- function(mean, span, strata) {
  design <- mean$design
  blocks <- risk_set_blocks(span, strata %||% rep(1, nrow(span)))
  if (max(blocks) == 1) return(mean)
  # Only a column's variation within blocks informs its coefficient. Variation that is mere rounding is set to zero, and
  # a pivoted QR decomposition then finds the columns that are linearly independent within blocks.
  centred <- sweep(design, 2, colMeans(design))
  within <- centred - (rowsum(centred, blocks) / tabulate(blocks))[blocks, , drop = FALSE]
  within[, colSums(within^2) <= 1e-14 * colSums(centred^2)] <- 0
  parts <- qr(within)
  intercept <- utils::head(which(colSums(centred^2) == 0), 1)
  kept <- sort(c(intercept, parts$pivot[seq_len(parts$rank)]))
  if (length(kept) == ncol(design)) return(mean)
  absorbed <- listed(colnames(design)[setdiff(seq_len(ncol(design)), kept)])
  if (!is.list(mean$recipe) || length(intercept) == 0) {
    abort(
      "`X` has ", absorbed, ", which cannot be told from the baselines of the strata or periods. ",
      "Drop it, and keep an intercept."
    )
  }
  inform("Left ", absorbed, " out of `X`, since the baselines of the strata or periods take it up.")
  list(design = design[, kept, drop = FALSE], recipe = c(mean$recipe, list(kept = kept)))
}
