# A random sample of a lazy table's rows.
#
# Engines differ in what their random numbers are, so each way of sampling is judged by the number of rows that it
# gives, and never fetches many more than were asked for.

# About `size` of the table's `total` rows, each with the same chance.
lazy_sample <- function(table, size, total) {
  if (size >= total) return(collected(table))
  engine <- engine_of(table)
  table <- asked(unsorted(table))
  if (engine == "arrow") return(asked(arrow_sample(table, size, total)))
  # Numbering the rows follows the seed, but would gather a distributed table on one machine.
  ways <- switch(engine,
    spark = list(drawn_by_spark), other = list(drawn_by_engine, drawn_by_number), list(drawn_by_number, drawn_by_engine)
  )
  # The number of rows is binomial, and leaves these bounds less than once in a billion samples.
  slack <- 6 * sqrt(size) + 10
  for (way in ways) {
    rows <- tryCatch(collected_up_to(asked(way(table, size / total)), ceiling(size + slack)), vgpr_error = identity)
    if (is.data.frame(rows) && nrow(rows) >= size - slack) return(rows)
  }
  if (inherits(rows, "error")) abort("`data` could not be sampled. Sample it in the database. ", conditionMessage(rows))
  abort(
    "`data` could not be sampled: asked for about ", big(size), " of its ", counted(total, "row"), ", the engine gave ",
    if (is.null(rows)) "far more" else big(nrow(rows)), ". Sample it in the database, or raise options(vgpr.memory)."
  )
}

drawn_by_engine <- function(table, share) dplyr::filter(table, !!call("<", quote(runif()), share))

drawn_by_spark <- function(table, share) {
  dplyr::filter(table, !!call("<", call("rand", sample.int(.Machine$integer.max, 1)), share))
}

# A row is drawn if a random cubic of its number is small modulo a prime. Any four rows are then drawn independently
# (Wegman and Carter 1981), and the products fit into 64 bits.
drawn_by_number <- function(table, share) {
  prime <- .Machine$integer.max
  # Some engines number rows only in a given order.
  order <- if (engine_of(table) == "other") "ORDER BY (SELECT 0)" else ""
  number <- sprintf("(ROW_NUMBER() OVER (%s) %% %d)", order, prime)
  horner <- function(text, coefficient) sprintf("((%s * %s + %d) %% %d)", text, number, coefficient, prime)
  coefficients <- sample.int(prime - 1, 4)
  cubic <- Reduce(horner, coefficients[-1], sprintf("%d", coefficients[1]))
  columns <- lazy_names(table)
  name <- utils::tail(make.unique(c(tolower(columns), "vgpr_draw"), "_"), 1)
  table <- dplyr::mutate(table, !!!setNames(list(dplyr::sql(cubic)), name))
  dplyr::select(dplyr::filter(table, !!call("<", as.name(name), as.integer(share * prime))), dplyr::all_of(columns))
}

# Arrow has no random numbers, so each of its batches is told which rows to give.
arrow_sample <- function(table, size, total) {
  wanted <- sort(sample.int(total, size, useHash = size <= total / 2))
  reader <- arrow_reader(table)
  on.exit(reader$Close())
  parts <- list()
  passed <- 0
  taken <- 0
  unreleased <- 0
  while (!is.null(batch <- reader$read_next_batch())) {
    ahead <- wanted[taken + seq_len(min(batch$num_rows, size - taken))] - passed
    own <- ahead[ahead <= batch$num_rows]
    # Indexing by no rows would give all of them, and a slice would hold on to the whole batch.
    if (length(own)) parts[[length(parts) + 1]] <- batch$Take(as.integer(own - 1))
    passed <- passed + batch$num_rows
    taken <- taken + length(own)
    # R cannot see how much memory a batch holds.
    unreleased <- unreleased + batch$num_rows * as.double(batch$num_columns)
    if (unreleased > 3e7) {
      gc(FALSE)
      unreleased <- 0
    }
  }
  if (passed != total) abort("`data` changed while it was read. Write it to files that stay as they are.")
  as.data.frame(do.call(arrow::Table$create, parts))
}
