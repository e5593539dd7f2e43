# Gives a hint if the rows seem to come in runs, as when a simulator's output curves are stored in long format.
#
# A row that is left out is then predicted from the rest of its own run. Its small error says nothing about a new run,
# so the printed error and the intervals are too optimistic unless the user names the runs in `groups`.

# A column can be an input of runs only if it has at least this many distinct values. One with fewer could be a factor.
fewest_runs <- 8

# The runs must have at least this many rows on average.
fewest_rows_of_run <- 3

# Gives the hint if it applies, and returns whether it did. `chosen` are the numbers of the selected candidates.
#
# The sign of runs is a pair of numeric columns that take new values together, while some selected column varies within
# those stretches. The first of the pair must be selected. At most 30 columns and 5,000 rows are examined.
hint_at_runs <- function(problem, chosen) {
  covariates <- problem$covariates
  has_own_structure <- length(c(problem$groups, problem$bars, problem$fields, problem$cell_squares)) > 0
  if (has_own_structure || length(chosen) < 2) return(FALSE)
  # The selected columns come first. Below, a column is known by its position in `columns`.
  columns <- utils::head(union(chosen, seq_len(covariates$d)), 30)
  rows <- problem$rows[spaced_rows(length(problem$y), 5000)]
  values <- column_list(read_columns(covariates, columns, rows))
  codes <- lapply(values, function(column) match(column, unique(column)))
  distinct <- vapply(codes, max, 1)
  is_numeric <- !vapply(columns, function(column) is_factor_coding(covariates$codings[[column]]), NA)
  inputs <- which(is_numeric & distinct >= fewest_runs & distinct <= length(rows) / fewest_rows_of_run)
  for (first in intersect(inputs, seq_along(chosen))) {
    # Each distinct value of the column `first` is tried as one run.
    runs <- codes[[first]]
    is_constant_in_runs <- vapply(codes, function(column) is_within(runs, column), NA)
    ranks_by_run <- function(j) rank(values[[j]][!duplicated(runs)])
    # A partner has a new value in nearly every run, and is not just the first column on another scale.
    is_partner <- function(j) {
      distinct[j] > 0.8 * distinct[first] && abs(cor(ranks_by_run(first), ranks_by_run(j))) < 0.95
    }
    partner <- Find(is_partner, intersect(inputs, which(is_constant_in_runs)))
    if (length(partner) && !all(is_constant_in_runs[columns %in% chosen])) {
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
