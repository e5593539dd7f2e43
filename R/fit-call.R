# The call that an object remembers, and the argument that a generic dispatches on.

with_call <- function(object, call, name) {
  object$call <- light_call(call, name)
  object
}

# The call without the data that do.call() puts into it, or a formula's environment.
light_call <- function(call, name) {
  call[[1]] <- as.name(name)
  for (j in seq_along(call)[-1]) {
    if (inherits(call[[j]], "formula")) {
      call[[j]] <- as.call(as.list(call[[j]]))
    } else if (!is.language(call[[j]]) && (is.function(call[[j]]) || utils::object.size(call[[j]]) > 4000)) {
      call[[j]] <- as.name(paste0("<", class(call[[j]])[1], ">"))
    }
  }
  call
}

# What a generic dispatches on, when its first argument may also be named `formula` or `path`.
dispatched_on <- function(y, ...) {
  at <- which(...names() %in% c("formula", "path"))
  first <- if (!missing(y)) y else if (length(at)) ...elt(at[1])
  if (is_formula_text(first)) y ~ . else first
}
