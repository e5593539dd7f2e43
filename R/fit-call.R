# Helpers for the exported generics: the call that a result stores for update() and print(), and the choice of the
# argument on which a generic dispatches.

# An argument's value is left out of a stored call if it takes more bytes than this.
most_bytes_in_call <- 4000

# Stores a method's `call` in `object`, as a call to the generic called `name`.
with_call <- function(object, call, name) {
  object$call <- light_call(call, name)
  object
}

# Returns `call` as a call to `name` that is cheap to save and to print. do.call() puts the arguments' values into a
# call, and not their names. A large value or a function is therefore replaced by a placeholder such as `<data.frame>`,
# and a formula loses its environment.
light_call <- function(call, name) {
  call[[1]] <- as.name(name)
  is_heavy <- function(value) is.function(value) || utils::object.size(value) > most_bytes_in_call
  for (j in seq_along(call)[-1]) {
    if (inherits(call[[j]], "formula")) {
      call[[j]] <- as.call(as.list(call[[j]]))
    } else if (!is.language(call[[j]]) && is_heavy(call[[j]])) {
      call[[j]] <- as.name(paste0("<", class(call[[j]])[1], ">"))
    }
  }
  call
}

# Returns the object on which a generic such as vgpr_fit(y, ...) dispatches. The first argument may also be passed as
# `formula` or `path`, and then arrives in the dots. For a formula given as text, a dummy formula selects the method.
dispatched_on <- function(y, ...) {
  at <- which(...names() %in% c("formula", "path"))
  first <- if (!missing(y)) y else if (length(at)) ...elt(at[1])
  if (is_formula_text(first)) y ~ . else first
}
