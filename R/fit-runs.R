# Notices rows that come in runs, as a simulator's curves do in long format. A row that is left out is then predicted
# from the rest of its run, and its small error says nothing about a new run.

# Fewer runs could be the levels of a factor.
fewest_runs <- 8
fewest_rows_of_run <- 3

# Whether it has said so. Runs show as two numbers that take a new value together, without being one number in two
# scales, while a chosen column varies within them. `chosen` are the numbers of some of the problem's candidates.
hint_at_runs <- function(problem, chosen) {
  covariates <- problem$covariates
  if (length(c(problem$groups, problem$bars, problem$fields, problem$cell_squares)) || length(chosen) < 2) return(FALSE)
  columns <- utils::head(union(chosen, seq_len(covariates$d)), 30)
  at <- problem$rows[probed(length(problem$y), 5000)]
  values <- column_list(read_columns(covariates, columns, at))
  codes <- lapply(values, function(own) match(own, unique(own)))
  counts <- vapply(codes, max, 1)
  is_number <- !vapply(columns, function(column) is_factor_coding(covariates$codings[[column]]), NA)
  inputs <- which(is_number & counts >= fewest_runs & counts <= length(at) / fewest_rows_of_run)
  for (first in intersect(inputs, seq_along(chosen))) {
    is_fixed <- vapply(codes, function(own) is_within(codes[[first]], own), NA)
    of_run <- function(j) rank(values[[j]][!duplicated(codes[[first]])])
    is_partner <- function(j) counts[j] > 0.8 * counts[first] && abs(cor(of_run(first), of_run(j))) < 0.95
    partner <- Find(is_partner, intersect(inputs, which(is_fixed)))
    if (length(partner) && !all(is_fixed[columns %in% chosen])) {
      names <- column_names(covariates$names[columns], columns)
      inform(
        "The rows seem to come in runs, within which ", listed(names[c(first, partner)]), " stay the same. The ",
        "intervals and the printed error hold for new rows of these runs, and are too narrow for a new run. For that, ",
        "give each row's run in vgpr_control(groups = ).", class = "vgpr_runs"
      )
      return(TRUE)
    }
  }
  FALSE
}
