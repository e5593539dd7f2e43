# The groups and designs of bar terms (see random-formula.R) in the data.
#
# A term has a `name`, the expressions of its grouping `factors` with their `scope`, the `recipe` of its design and
# that's `transform` to orthogonal columns; its `levels`; and, for the rows in use, their `codes` and `design`. One that
# `is_new` comes from `groups`, and every prediction is for a new level of it.

grouping_names <- function(bars) unique(unlist(lapply(bars, function(bar) lapply(bar$factors, all.vars))))

bar_variables <- function(bars) unique(c(grouping_names(bars), unlist(lapply(bars, function(bar) all.vars(bar$side)))))

# The values of some expressions for all `n` rows, by name.
bar_columns <- function(expressions, data, scope, n, argument = "data") {
  names <- vapply(expressions, deparse1, "")
  of <- function(expression, name) {
    values <- evaluate_key(expression, as_variables(data, expression), scope, argument)
    if (!is.atomic(values)) {
      abort("`", name, "` must be a column of `", argument, "`. Check the spelling.")
    }
    check_size(NROW(values), name, n, paste0("`", argument, "` has"))
    values
  }
  setNames(Map(of, expressions, names), names)
}

# Those without which a row cannot be used.
needed_by_bars <- function(bars, data, scope, n) {
  slopes <- function(bar) as.list(attr(terms(as.formula(call("~", bar$side))), "variables"))[-1]
  bar_columns(unique(do.call(c, lapply(bars, function(bar) c(bar$factors, slopes(bar))))), data, scope, n)
}

read_bars <- function(bars, data, scope, n, rows, family) {
  if (length(bars)) check_family_takes(family, "bars")
  lapply(bars, function(bar) {
    groups <- read_groups(bar_columns(bar$factors, data, scope, n), bar$name, rows)
    check_group_count(bar$name, length(groups$levels), length(rows), family)
    slopes <- linear_design(if (!identical(bar$side, 1)) eval(call("~", bar$side), scope), data, n, rows)
    check_slope_count(bar, ncol(slopes$design))
    white <- tryCatch(standardize_response(numeric(length(rows)), slopes$design, FALSE), vgpr_error = function(error) {
      abort("The slopes `", deparse1(bar$side), "` by `", bar$name, "` are constant or repeat each other. Drop one.")
    })
    c(bar, list(
      scope = trimmed_scope(bar$factors, scope, colnames(data), n), recipe = slopes$recipe, levels = groups$levels,
      transform = `rownames<-`(white$transform, colnames(slopes$design)), is_new = FALSE,
      codes = groups$codes, design = white$data[, -1, drop = FALSE], zones = groups$zones
    ))
  })
}

check_group_count <- function(name, count, n, family) {
  if (count < 2) abort("The grouping `", name, "` has one level only. Give at least 2, or leave its term out.")
  reason <- family_rules(list(family = family))$refusals$single_rows
  if (count == n && length(reason)) {
    abort("The grouping `", name, "` has one row in every group, so ", reason, ". Leave its term out.")
  }
}

# The covariance of k effects has k (k + 1) / 2 parameters, and the time to learn them grows faster still.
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

is_within <- function(inner, outer) all(outer == outer[match(inner, inner)])

# `groups` has a random intercept, and the terms within its groups are always new.
with_groups_term <- function(bars, groups, labels, name) {
  if (is.null(groups)) return(if (length(bars)) bars)
  bars <- lapply(bars, function(bar) replace(bar, "is_new", is_within(bar$codes, groups)))
  if (any(vapply(bars, function(bar) bar$is_new && is_within(groups, bar$codes), NA))) return(bars)
  c(bars, list(list(
    name = name %||% "groups", recipe = "intercept", levels = unique(group_labels(list(labels))), is_new = TRUE,
    transform = matrix(1, dimnames = list("(Intercept)", NULL)), codes = groups, design = matrix(1, length(groups))
  )))
}

# Whether the formula had bar terms, and not only `groups`.
has_bars <- function(object) length(object$bars) > 0 && length(object$bars[[1]]$factors) > 0

# The groups that the search's blocks keep whole: the largest that fit into one.
whole_groups <- function(object) {
  if (!is.null(object$groups) || !has_bars(object)) return(object$groups)
  sizes <- vapply(object$bars, function(bar) length(bar$codes) / length(unique(bar$codes)), 1)
  if (any(sizes <= 128)) object$bars[[which.max(sizes * (sizes <= 128))]]$codes
}

bars_at <- function(bars, at) {
  lapply(bars, function(bar) replace(bar, c("codes", "design"), list(bar$codes[at], bar$design[at, , drop = FALSE])))
}

# Which terms a prediction conditions on.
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

# The intercept and the slopes that a term lets vary.
varying_effects <- function(bar) {
  parsed <- terms(as.formula(call("~", bar$side %||% 1)))
  c(if (attr(parsed, "intercept")) "(Intercept)", attr(parsed, "term.labels"))
}

# A term with none of its effects `kept` is new. One with some has the columns of the others `dropped`.
with_effects_kept <- function(bar, kept) {
  if (all(kept) || !any(kept)) return(replace(bar, "is_new", bar$is_new || !any(kept)))
  # A factor's columns have its name and then a level.
  effects <- varying_effects(bar)
  owner <- function(column) which.max(nchar(effects) * startsWith(column, effects))
  columns <- rownames(bar$transform)
  if (!all(startsWith(columns, effects[vapply(columns, owner, 1L)]))) {
    abort("`re.form` cannot split the term of `", bar$name, "`, whose slopes interact. Give all of it, or none.")
  }
  c(bar, list(dropped = !kept[vapply(columns, owner, 1L)]))
}

# A term's orthogonal design, without any effects that were dropped.
bar_design <- function(bar) {
  if (is.null(bar$dropped)) return(bar$design)
  product(bar$design, solve(bar$transform, (!bar$dropped) * bar$transform))
}

# The terms at `n` new rows. A new label gets a code beyond the levels, and a missing one a code of its own. A term
# that is new anyway needs no columns.
new_bars <- function(bars, newdata, n) {
  if (!is.list(newdata)) newdata <- as_variables(newdata, as.call(c(quote(c), lapply(bar_variables(bars), as.name))))
  lapply(bars, function(bar) {
    absent <- function(expressions) {
      unlist(lapply(lapply(expressions, all.vars), function(used) if (!any(used %in% names(newdata))) used))
    }
    if (!bar$is_new && length(absent(c(bar$factors, bar$side)))) {
      abort(
        "`newdata` lacks the column ", listed(absent(c(bar$factors, bar$side))), " of a bar term. Add it, give it in ",
        "`random`, or use `re.form = NA` to predict for new groups."
      )
    }
    has_labels <- length(bar$factors) > 0 && length(absent(bar$factors)) == 0
    labels <- if (has_labels) new_group_labels(bar, newdata, n) else rep(NA, n)
    bar$levels <- c(bar$levels, setdiff(labels, c(bar$levels, NA)))
    bar$codes <- replace(match(labels, bar$levels), is.na(labels), length(bar$levels) + seq_len(sum(is.na(labels))))
    # Orthogonal columns of ones have about the variance of a typical row.
    bar$design <- if (length(absent(list(bar$side)))) {
      matrix(1, n, ncol(bar$transform))
    } else {
      product(new_design(bar$recipe, NULL, newdata, n, ncol(bar$transform)), bar$transform)
    }
    bar
  })
}

# `bars` are the terms at some new rows, and `fitted` those of the fit.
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
