# What a saved fit keeps of the environment that its formula was written in.

# An environment with only the local functions and constants that `terms` use. Those functions are
# trimmed likewise.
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
    # Functions that call each other end here, and find each other in this environment.
    environment(helper) <- if (depth < 4) trimmed_scope(parts, home, names(formals(helper)), -1, depth + 1) else trimmed
    trimmed[[name]] <- helper
  }
  trimmed
}
