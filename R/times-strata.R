# coxph()'s terms strata() and cluster(), in a formula or in `X`: how they are written, and their groups in the data.
#
# A problem has each row's code in `strata` and `clusters`. Their descriptions, `stratified` and `clustered`, have the
# expressions of the `factors`, their `scope`, and the `levels`.

# Whether an expression calls one of these `names` as another package defines it, and not a function of the caller's
# own.
is_special <- function(term, names, scope) {
  if (!is.call(term)) return(FALSE)
  if (is_call_to(term[[1]], "::")) return(as.character(term[[1]][[3]]) %in% names)
  if (!is_call_to(term, names)) return(FALSE)
  home <- environment(get0(as.character(term[[1]]), scope, "function") %||% sum)
  is.null(home) || isNamespace(home)
}

# The calls of these `names` among a right `side`'s terms and their interactions.
specials_in <- function(side, names, scope) {
  if (is_special(side, names, scope)) return(list(side))
  if (!is_call_to(side, formula_operators)) return(list())
  parts <- if (is_call_to(side, c("+", "-")) && length(side) == 3) lapply(summands(side), `[[`, "side") else side[-1]
  do.call(c, lapply(Filter(is.call, as.list(parts)), specials_in, names, scope)) %||% list()
}

# Terms that other packages' formulas give a meaning of their own.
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

# A right `side` without its terms strata() and cluster(), and the expressions within those.
split_strata <- function(side, scope, argument = "formula") {
  names <- c("strata", "cluster")
  if (length(specials_in(side, names, scope)) == 0) return(list(side = side))
  steps <- summands(side)
  is_own <- vapply(steps, function(step) is_special(step$side, names, scope), NA)
  rest <- Reduce(function(left, step) call(if (step$adds) "+" else "-", left, step$side), steps[!is_own], 1)
  crossed <- specials_in(rest, names, scope)
  if (length(specials_in(rest, "cluster", scope)) || (length(crossed) && argument != "X")) {
    abort(
      "`", argument, "` has `", deparse1(crossed[[1]]), "` within another term. Add it by itself. A coefficient for ",
      "each stratum belongs in the linear mean, as in X = ~ age:strata(centre)."
    )
  }
  terms <- c(remaining_terms(steps[is_own]), crossed)
  factors_of <- function(name) {
    unique(do.call(c, lapply(Filter(function(term) is_special(term, name, scope), terms), special_factors)))
  }
  list(side = strata_as_factors(rest, scope), strata = factors_of("strata"), cluster = factors_of("cluster"))
}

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

# In an interaction, strata are a factor.
strata_as_factors <- function(side, scope) {
  if (is_special(side, "strata", scope)) {
    factors <- special_factors(side)
    return(as.call(c(if (length(factors) == 1) quote(factor) else quote(interaction), factors)))
  }
  if (length(specials_in(side, "strata", scope))) side[-1] <- lapply(as.list(side)[-1], strata_as_factors, scope)
  side
}

# `X` without those terms, and the `factors` of the strata and of the clusters that it and the formula's `parts` have.
read_specials <- function(X, parts, scope, y) {
  in_mean <- list()
  if (inherits(X, "formula") && length(X) == 2) {
    own_scope <- environment(X) %||% globalenv()
    refuse_specials(X[[2]], own_scope, "X")
    in_mean <- split_strata(X[[2]], own_scope, "X")
    X[[2]] <- in_mean$side
    # One scope serves all the terms, and it is the main formula's if that has any.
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

# The columns that are no candidates of a `.`, since they only name strata or clusters.
special_names <- function(specials) {
  c(vapply(Filter(is.name, specials$strata), as.character, ""), unlist(lapply(specials$cluster, all.vars)))
}

# The `codes` of the `rows` and the description of the `terms`; NULL without `factors`.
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

# A partial likelihood is rid of the baselines, however many. That of intervals is not, and they then inflate all
# effects.
warn_of_small_strata <- function(span, strata) {
  if (length(strata) && max(strata) > 1 && has_intervals(span) && length(strata) < 50 * max(strata)) {
    warn(
      "The strata have under 50 rows each on average, which exaggerates all effects where times are only known within ",
      "intervals. Merge them, or use a bar term such as (1 | centre)."
    )
  }
}

read_clusters <- function(given, control, data, n, rows) {
  clusters <- read_grouping(given$specials$cluster, data, given$specials$scope, n, rows)
  if (is.null(clusters)) return(NULL)
  if (length(given$bars) + length(given$fields) + length(control$groups)) {
    abort("cluster() cannot go with bar terms, gp() or `groups`, which model how rows hang together. Give one of them.")
  }
  if (max(clusters$codes) < 2) abort("`cluster(", clusters$terms$name, ")` has one cluster only. Leave it out.")
  clusters
}

# Clusters are kept whole as `groups` are, unless each is one row.
groups_of_clusters <- function(codes) if (anyDuplicated(codes)) codes

new_labels <- function(terms, newdata, n, kind) {
  used <- lapply(terms$factors, all.vars)
  absent <- unlist(Filter(function(names) !any(names %in% (names(newdata) %||% colnames(newdata))), used))
  if (length(absent)) abort("`newdata` lacks the column ", listed(absent), " of ", kind, "(). Add it.")
  new_group_labels(terms, newdata, n)
}

# The strata of `n` new rows, with NA for a gap.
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

# The sets of rows that share risk sets only with each other: the strata, and within them any periods that no row spans.
risk_set_blocks <- function(span, strata) {
  exits <- last_times(span)
  order <- order(strata, span[, "entry"])
  latest <- ave(exits[order], strata[order], FUN = cummax)
  is_first <- !duplicated(strata[order]) | span[order, "entry"] >= c(-Inf, utils::head(latest, -1))
  cumsum(is_first)[order(order)]
}

# A linear `mean` whose recipe has, `by_stratum`, the values of the variables of `X` that are constant within strata.
# The design may not show them.
with_values_by_stratum <- function(mean, frame, strata) {
  firsts <- match(seq_len(max(strata)), strata)
  is_constant <- function(values) NCOL(values) == 1 && all(values == values[firsts][strata])
  mean$recipe$by_stratum <- lapply(Filter(is_constant, as.list(frame)), function(values) {
    if (is.factor(values)) as.character(values[firsts]) else unclass(values)[firsts]
  })
  mean
}

# A linear `mean` without the columns that the baselines take up, for which coxph() gives NA.
without_absorbed <- function(mean, span, strata) {
  design <- mean$design
  blocks <- risk_set_blocks(span, strata %||% rep(1, nrow(span)))
  if (max(blocks) == 1) return(mean)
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
