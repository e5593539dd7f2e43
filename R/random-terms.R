# lme4's bar terms: how they are written, and their groups and designs in the data.
#
# A term has a `name`, the expressions of its grouping `factors` with their `scope`, the `recipe` of its design and
# that's `transform` to orthogonal columns; its `levels`; and, for the rows in use, their `codes` and `design`. One that
# `is_new` comes from `groups`, and every prediction is for a new level of it.

is_bar <- function(side) is_call_to(side, "(") && is_call_to(side[[2]], c("|", "||"))

# A formula's right `side` without its `bars`, and without its gp() terms, the `fields`.
split_bars <- function(side) {
  steps <- summands(side)
  is_own <- vapply(steps, function(step) is_bar(step$side) || is_gp(step$side), NA)
  if (!any(is_own)) return(list(side = side, bars = list(), fields = list()))
  joined <- function(left, step) call(if (step$adds) "+" else "-", left, step$side)
  terms <- remaining_terms(steps[is_own])
  bars <- do.call(c, lapply(Filter(is_bar, terms), function(term) expand_bar(term[[2]])))
  fields <- lapply(Filter(is_gp, terms), parse_gp)
  c(list(side = Reduce(joined, steps[!is_own], 1)), with_groupings_of_fields(as.list(bars), fields))
}

# The terms that some `steps` add, and do not remove again.
remaining_terms <- function(steps) {
  terms <- list()
  for (step in steps) {
    is_same <- vapply(terms, identical, NA, step$side)
    if (!step$adds && !any(is_same)) warn_of_unknown(deparse1(step$side))
    terms <- if (step$adds) c(terms, step$side) else terms[!is_same]
  }
  terms
}

# The `bars` and `fields` of the matrix interface.
read_random <- function(random) {
  if (is.null(random)) return(list(bars = list(), fields = list()))
  side <- if (inherits(random, "formula") && length(random) == 2) random[[2]]
  parts <- split_bars(if (is_call_to(side, c("|", "||"))) call("(", side) else side)
  if (!identical(parts$side, 1)) {
    abort(
      "`random` must be a one-sided formula of bar terms or gp() terms, such as ~ (1 | school), not ",
      described(random), "."
    )
  }
  parts[c("bars", "fields")]
}

# Nesting and `||` stand for several terms.
expand_bar <- function(bar) {
  refuse <- function() {
    abort(
      "The term `", deparse1(bar), "` is not supported. Write (1 | g), (1 + x | g), (x || g), (1 | a/b) or (1 | a:b), ",
      "and join several with +."
    )
  }
  crossing <- function(side) {
    if (is_call_to(side, "(")) return(crossing(side[[2]]))
    if (is_call_to(side, ":")) return(c(crossing(side[[2]]), crossing(side[[3]])))
    if (is_call_to(side, c(formula_operators, "|")) || !is.language(side)) refuse() else list(side)
  }
  nesting <- function(side) {
    if (!is_call_to(side, "/")) return(list(crossing(side)))
    outer <- nesting(side[[2]])
    c(list(c(crossing(side[[3]]), outer[[1]])), outer)
  }
  if (any(c(".", "|", "||", "offset") %in% c(all.names(bar[[2]]), all.names(bar[[3]])))) refuse()
  parsed <- tryCatch(terms(as.formula(call("~", bar[[2]]))), error = function(error) refuse())
  slopes <- lapply(attr(parsed, "term.labels"), function(label) call("+", 0, str2lang(label)))
  if (length(slopes) + attr(parsed, "intercept") == 0) refuse()
  sides <- if (is_call_to(bar, "||") || !length(slopes)) {
    c(list(1)[attr(parsed, "intercept")], slopes)
  } else {
    list(bar[[2]])
  }
  of_factors <- function(factors) {
    name <- paste(vapply(factors, deparse1, ""), collapse = ":")
    lapply(sides, function(side) list(name = name, factors = factors, side = side))
  }
  do.call(c, lapply(nesting(bar[[3]]), of_factors))
}

grouping_names <- function(bars) unique(unlist(lapply(bars, function(bar) lapply(bar$factors, all.vars))))

bar_variables <- function(bars) unique(c(grouping_names(bars), unlist(lapply(bars, function(bar) all.vars(bar$side)))))

# The values of some expressions for all `n` rows, by name.
bar_columns <- function(expressions, data, scope, n, argument = "data") {
  names <- vapply(expressions, deparse1, "")
  of <- function(expression, name) {
    values <- plain_column(evaluate_term(expression, as_variables(data, expression), scope, argument), name)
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

group_labels <- function(columns) {
  text <- lapply(columns, function(column) as.character(if (is.numeric(column)) as.double(column) else column))
  replace(do.call(paste, c(unname(text), sep = ":")), Reduce(`|`, lapply(columns, is.na)), NA)
}

read_bars <- function(bars, data, scope, n, rows, family) {
  if (length(bars)) check_family_takes(family, "bars")
  lapply(bars, function(bar) {
    columns <- lapply(bar_columns(bar$factors, data, scope, n), `[`, rows)
    labels <- group_labels(columns)
    if (anyNA(labels)) abort_not_finite(bar$name, rows[is.na(labels)][1])
    levels <- unique(labels[do.call(order, c(unname(columns), method = "radix"))])
    check_group_count(bar$name, length(levels), length(rows), family)
    slopes <- linear_design(if (!identical(bar$side, 1)) eval(call("~", bar$side), scope), data, n, rows)
    white <- tryCatch(standardize_response(numeric(length(rows)), slopes$design, FALSE), vgpr_error = function(error) {
      abort("The slopes `", deparse1(bar$side), "` by `", bar$name, "` are constant or repeat each other. Drop one.")
    })
    c(bar, list(
      scope = trimmed_scope(bar$factors, scope, colnames(data), n), recipe = slopes$recipe, levels = levels,
      transform = `rownames<-`(white$transform, colnames(slopes$design)), is_new = FALSE,
      codes = match(labels, levels), design = white$data[, -1, drop = FALSE]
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

is_within <- function(inner, outer) all(outer == outer[match(inner, inner)])

# `groups` has a random intercept, and the terms within its groups are always new.
with_groups_term <- function(bars, groups, labels, name) {
  if (is.null(groups)) return(if (length(bars)) bars)
  bars <- lapply(bars, function(bar) replace(bar, "is_new", is_within(bar$codes, groups)))
  if (any(vapply(bars, function(bar) bar$is_new && is_within(groups, bar$codes), NA))) return(bars)
  c(bars, list(list(
    name = name %||% "groups", recipe = "intercept", levels = group_labels(list(unique(labels))), is_new = TRUE,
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
    labels <- if (has_labels) group_labels(bar_columns(bar$factors, newdata, bar$scope, n, "newdata")) else rep(NA, n)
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
