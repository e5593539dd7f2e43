# Trims the environment that a fit keeps for evaluating its terms in new data.
#
# A formula that is written inside a function refers to that function's whole environment, which saveRDS() would save
# with the fit, data and all. A fit therefore keeps only the local objects that its terms use.

# Returns an environment with just the local functions and constants of `scope` that the expressions in `terms` use. Its
# parent is the top-level environment above `scope`, which is returned itself if nothing local is used.
#
# The names in `data_names` are columns of the data, and are not looked up. An object with `n` rows is taken for a
# variable of the training data and is not kept either, since new data must supply it. The environments of local
# functions are trimmed in turn, and `depth` counts the levels of that recursion.
trimmed_scope <- function(terms, scope, data_names, n, depth = 0) {
  top <- topenv(scope)
  used <- setdiff(unlist(lapply(terms, all.names)), c(data_names, "", "..."))
  value_of <- function(name) tryCatch(get0(name, scope), error = function(error) NULL)
  values <- lapply(setNames(nm = as.character(used)), value_of)
  is_local <- function(name) !identical(values[[name]], get0(name, top)) && NROW(values[[name]]) != n
  local <- values[Filter(is_local, names(values))]
  if (length(local) == 0) return(top)
  trimmed <- list2env(local, parent = top)
  for (name in names(Filter(function(value) typeof(value) == "closure", local))) {
    helper <- local[[name]]
    home <- environment(helper)
    if (identical(home, topenv(home))) next
    parts <- c(list(body(helper)), Filter(is.language, as.list(formals(helper))))
    helper <- utils::removeSource(helper)
    environment(helper) <- if (depth < 4) {
      # No object has -1 rows, so a function keeps all the local objects that it uses.
      trimmed_scope(parts, home, names(formals(helper)), n = -1, depth + 1)
    } else {
      # Functions that call each other would recurse for ever. At this depth they find each other in `trimmed`.
      trimmed
    }
    trimmed[[name]] <- helper
  }
  trimmed
}
