# Reads the groups and the designs of random effects from the data, when fitting and when predicting.
#
# A "bar term" such as (1 + x | g) is parsed in random-formula.R into its `name`, its grouping `factors` and the `side`
# that lists its effects. This file adds:
#
# * `scope` and `zones`: the environment in which to evaluate the factors, and their time zones;
# * `levels` and `codes`: the groups' labels, and each row's position among them;
# * `design`: the rows' design for the effects, with orthogonal columns of mean square one;
# * `recipe` and `transform`: how to build the raw design for new rows (see input-linear-mean.R), and the matrix by
#   which that is multiplied to give `design`;
# * `is_new`: whether every prediction is for a new group of this term, as it is for the control's `groups`.

# The names of the variables by which some `bars` group.
grouping_names <- function(bars) unique(unlist(lapply(bars, function(bar) lapply(bar$factors, all.vars))))

# The names of all the variables that some `bars` use, for their groups or their slopes.
bar_variables <- function(bars) unique(c(grouping_names(bars), unlist(lapply(bars, function(bar) all.vars(bar$side)))))

# Evaluates `expressions` in all `n` rows of `data` as identifiers of groups (see input-keys.R), and returns a named
# list. `argument` is the name of `data` in errors.
bar_columns <- function(expressions, data, scope, n, argument = "data") {
  names <- vapply(expressions, deparse1, "")
  evaluated <- function(expression, name) {
    values <- evaluate_key(expression, as_variables(data, expression), scope, argument)
    if (!is.atomic(values)) {
      abort("`", name, "` must be a column of `", argument, "`. Check the spelling.")
    }
    check_size(NROW(values), name, n, paste0("`", argument, "` has"))
    values
  }
  setNames(Map(evaluated, expressions, names), names)
}

# The grouping factors and the slopes' variables of all `bars`. A row with a missing value in any of them cannot be
# used.
needed_by_bars <- function(bars, data, scope, n) {
  slopes <- function(bar) as.list(attr(terms(as.formula(call("~", bar$side))), "variables"))[-1]
  expressions <- do.call(c, lapply(bars, function(bar) c(bar$factors, slopes(bar))))
  bar_columns(unique(expressions), data, scope, n)
}

# Completes the parsed `bars` from these `rows` of `data`, which has `n` rows in all.
read_bars <- function(bars, data, scope, n, rows, family) {
  if (length(bars)) check_family_takes(family, "bars")
  lapply(bars, function(bar) {
    groups <- read_groups(bar_columns(bar$factors, data, scope, n), bar$name, rows)
    check_group_count(bar$name, length(groups$levels), length(rows), family)
    formula <- if (!identical(bar$side, 1)) eval(call("~", bar$side), scope)
    slopes <- linear_design(formula, data, n, rows)
    check_slope_count(bar, ncol(slopes$design))
    # Only the orthogonal design is wanted, so the response is a dummy.
    orthogonal <- tryCatch(
      standardize_response(numeric(length(rows)), slopes$design, rescale = FALSE),
      vgpr_error = function(error) {
        abort("The slopes `", deparse1(bar$side), "` by `", bar$name, "` are constant or repeat each other. Drop one.")
      }
    )
    c(bar, list(
      scope = trimmed_scope(bar$factors, scope, colnames(data), n), recipe = slopes$recipe, levels = groups$levels,
      transform = `rownames<-`(orthogonal$transform, colnames(slopes$design)), is_new = FALSE,
      codes = groups$codes, design = orthogonal$data[, -1, drop = FALSE], zones = groups$zones
    ))
  })
}

# Stops if the grouping `name`, with `count` groups in `n` rows, has too few or too many groups to estimate a variance.
# Whether every group may be a single row depends on the `family`.
check_group_count <- function(name, count, n, family) {
  if (count < 2) abort("The grouping `", name, "` has one level only. Give at least 2, or leave its term out.")
  reason <- family_rules(list(family = family))$refusals$single_rows
  if (count == n && length(reason)) {
    abort("The grouping `", name, "` has one row in every group, so ", reason, ". Leave its term out.")
  }
}

# A term may have at most this many correlated effects. The covariance of k effects has k (k + 1) / 2 parameters, and
# the time to estimate them grows faster still.
most_effects <- 20

check_slope_count <- function(bar, count) {
  if (count > most_effects) {
    abort(
      "The term (", deparse1(bar$side), " | ", bar$name, ") gives each group ", count, " correlated effects, but at ",
      "most ", most_effects, " are supported. For a factor, write (1 | ", bar$name, ") + (1 | ", bar$name, ":factor); ",
      "for numbers, use || in place of |."
    )
  }
  if (count > most_effects / 2) inform("The ", count, " correlated effects of `", bar$name, "` may take minutes.")
}

# Whether the grouping `inner` is nested in `outer`: all rows with the same code in `inner` have the same code in
# `outer`.
is_within <- function(inner, outer) all(outer == outer[match(inner, inner)])

# Returns `bars` adapted to the control's `groups`, or NULL if there are neither. `groups` are codes, `labels` are the
# rows' original labels, and `name` is the name of their column, if any.
#
# Every prediction is for a new group, so each term that is nested in the groups is marked `is_new`. The groups also get
# a random intercept, unless some term already has exactly these groups.
with_groups_term <- function(bars, groups, labels, name) {
  if (is.null(groups)) return(if (length(bars)) bars)
  bars <- lapply(bars, function(bar) replace(bar, "is_new", is_within(bar$codes, groups)))
  if (any(vapply(bars, function(bar) bar$is_new && is_within(groups, bar$codes), NA))) return(bars)
  c(bars, list(list(
    name = name %||% "groups", recipe = "intercept", levels = unique(group_labels(list(labels))), is_new = TRUE,
    transform = matrix(1, dimnames = list("(Intercept)", NULL)), codes = groups, design = matrix(1, length(groups))
  )))
}

# Whether a fit or a problem has bar terms that the user wrote. The term that `groups` adds has no `factors`.
has_bars <- function(object) length(object$bars) > 0 && length(object$bars[[1]]$factors) > 0

# A grouping can be kept whole if its groups have at most this many rows on average.
largest_whole_group <- 128

# The core's search cuts the rows into blocks. This function returns the codes of the groups that it must not split, or
# NULL. Those are the control's `groups` or, failing that, the groups of the bar term with the largest mean group size
# up to `largest_whole_group`.
whole_groups <- function(object) {
  if (!is.null(object$groups) || !has_bars(object)) return(object$groups)
  mean_sizes <- vapply(object$bars, function(bar) length(bar$codes) / length(unique(bar$codes)), 1)
  fits <- mean_sizes <= largest_whole_group
  if (any(fits)) object$bars[[which.max(mean_sizes * fits)]]$codes
}

# Restricts `bars` to the rows at the positions `at`.
bars_at <- function(bars, at) {
  lapply(bars, function(bar) replace(bar, c("codes", "design"), list(bar$codes[at], bar$design[at, , drop = FALSE])))
}

# Marks in a fit's `bars` which effects a prediction conditions on. As in lme4, `re.form` is NULL for all effects, NA or
# ~0 for none, or a formula of the bar terms to keep.
with_re_form <- function(bars, re.form) {
  if (is.null(re.form) || length(bars) == 0) return(bars)
  is_none <- identical(re.form, NA) || (inherits(re.form, "formula") && is.numeric(re.form[[length(re.form)]]))
  if (!is_none && !inherits(re.form, "formula")) {
    abort("`re.form` must be NULL, NA, or a formula of the fit's bar terms, not ", described(re.form), ".")
  }
  wanted <- if (!is_none) read_random(re.form)$bars
  effects_of <- function(some, name) unlist(lapply(Filter(function(bar) bar$name == name, some), varying_effects))
  for (name in unique(vapply(wanted, `[[`, "", "name"))) {
    if (length(effects_of(bars, name)) == 0) {
      abort("`re.form` names ", listed(name), ", which is no grouping of the fit. Leave it out.")
    }
    unknown <- setdiff(effects_of(wanted, name), effects_of(bars, name))
    if (length(unknown)) {
      abort("`re.form` has ", listed(unknown), " vary by `", name, "`, which the fit does not. Leave it out.")
    }
  }
  lapply(bars, function(bar) with_effects_kept(bar, varying_effects(bar) %in% effects_of(wanted, bar$name)))
}

# The names of the effects that a term lets vary: "(Intercept)" if it has one, and the labels of its slopes.
varying_effects <- function(bar) {
  parsed <- terms(as.formula(call("~", bar$side %||% 1)))
  c(if (attr(parsed, "intercept")) "(Intercept)", attr(parsed, "term.labels"))
}

# Marks in a term which of its varying_effects() are `kept` in a prediction. A term with none kept is treated as new. A
# term with only some kept gets `dropped`, a flag for each column of its raw design.
with_effects_kept <- function(bar, kept) {
  if (all(kept) || !any(kept)) return(replace(bar, "is_new", bar$is_new || !any(kept)))
  effects <- varying_effects(bar)
  columns <- rownames(bar$transform)
  # A factor's columns are named by the factor and then a level. So a column belongs to the effect with the longest name
  # that starts the column's name.
  owners <- vapply(columns, function(column) which.max(nchar(effects) * startsWith(column, effects)), 1L)
  if (!all(startsWith(columns, effects[owners]))) {
    abort("`re.form` cannot split the term of `", bar$name, "`, whose slopes interact. Give all of it, or none.")
  }
  c(bar, list(dropped = !kept[owners]))
}

# Returns a term's orthogonal design. If some effects are `dropped`, the design is taken back to its raw columns, the
# dropped ones are set to zero, and the result is transformed again.
bar_design <- function(bar) {
  if (is.null(bar$dropped)) return(bar$design)
  product(bar$design, solve(bar$transform, (!bar$dropped) * bar$transform))
}

# Returns the fit's `bars` with their `codes` and `design` at the `n` rows of `newdata`.
#
# A label that the fit never saw is appended to the levels. Each row with a missing label is a new group of its own.
# `newdata` may lack the columns of a term that `is_new`, since no prediction uses that term's fitted effects.
new_bars <- function(bars, newdata, n) {
  if (!is.list(newdata)) newdata <- as_variables(newdata, as.call(c(quote(c), lapply(bar_variables(bars), as.name))))
  # Returns the variables of those `expressions` that use no column of `newdata`.
  absent <- function(expressions) {
    unlist(lapply(lapply(expressions, all.vars), function(used) if (!any(used %in% names(newdata))) used))
  }
  lapply(bars, function(bar) {
    if (!bar$is_new && length(absent(c(bar$factors, bar$side)))) {
      abort(
        "`newdata` lacks the column ", listed(absent(c(bar$factors, bar$side))), " of a bar term. Add it, give it in ",
        "`random`, or use `re.form = NA` to predict for new groups."
      )
    }
    has_labels <- length(bar$factors) > 0 && length(absent(bar$factors)) == 0
    labels <- if (has_labels) new_group_labels(bar, newdata, n) else rep(NA, n)
    is_unlabelled <- is.na(labels)
    bar$levels <- c(bar$levels, setdiff(labels, c(bar$levels, NA)))
    bar$codes <- replace(match(labels, bar$levels), is_unlabelled, length(bar$levels) + seq_len(sum(is_unlabelled)))
    bar$design <- if (length(absent(list(bar$side)))) {
      # The orthogonal columns have mean square one, so a row of ones has about the variance of a typical row.
      matrix(1, n, ncol(bar$transform))
    } else {
      product(new_design(bar$recipe, NULL, newdata, n, ncol(bar$transform)), bar$transform)
    }
    bar
  })
}

# Stops if new rows have groups that the fit never saw, unless such groups `are_allowed`. `bars` are the terms at the
# new rows, and `fitted` are the fit's own terms.
check_new_groups <- function(bars, fitted, are_allowed) {
  if (check_flag(are_allowed, "allow.new.levels")) return(invisible())
  for (k in seq_along(bars)) {
    unseen <- bars[[k]]$codes[bars[[k]]$codes > length(fitted[[k]]$levels)]
    if (length(unseen) && !bars[[k]]$is_new) {
      abort(
        "`newdata` has groups of `", bars[[k]]$name, "` that the fit never saw: ",
        listed(unique(bars[[k]]$levels[unseen]), "\""), ". Recode them, or use `allow.new.levels = TRUE`."
      )
    }
  }
}
