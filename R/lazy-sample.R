# Draws a random sample of a lazy table's rows inside the database (the "engine"), so that only the sample is fetched.
#
# Engines differ in what their random numbers are. So each way of sampling is judged by the number of rows that it
# gives, and the next way is tried if that number is implausible. No way fetches many more rows than were asked for.

# Returns a data frame of about `size` of the table's `total` rows. Every row has the same chance of being in it.
lazy_sample <- function(table, size, total) {
  if (size >= total) return(collected(table))
  engine <- engine_of(table)
  table <- asked(unsorted(table))
  if (engine == "arrow") return(asked(arrow_sample(table, size, total)))
  # drawn_by_number() is preferred, because set.seed() makes it repeatable. But numbering the rows would gather a
  # distributed table on one machine, so Spark never uses it, and an unknown engine only as a second choice.
  ways <- switch(engine,
    spark = list(drawn_by_spark),
    other = list(drawn_by_engine, drawn_by_number),
    list(drawn_by_number, drawn_by_engine)
  )
  # The number of rows drawn is about binomial with mean `size`, so `slack` is more than six standard deviations.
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

# Each drawn_by_*() function returns a query that keeps every row of `table` with probability `share`. This one uses the
# engine's own random numbers, which ignore R's seed.
drawn_by_engine <- function(table, share) dplyr::filter(table, !!call("<", quote(runif()), share))

# Spark's rand() takes a seed, which is drawn from R's generator.
drawn_by_spark <- function(table, share) {
  dplyr::filter(table, !!call("<", call("rand", sample.int(.Machine$integer.max, 1)), share))
}

# Samples by a hash of the row's number, and so needs no random numbers from the engine. The hash is a cubic with random
# coefficients, modulo the prime 2^31 - 1, and a row is kept if its hash is below `share` times that prime. Any four
# rows are then drawn independently (Wegman and Carter 1981), and all products fit into 64 bits.
drawn_by_number <- function(table, share) {
  prime <- .Machine$integer.max
  # Some engines number rows only in a given order.
  order <- if (engine_of(table) == "other") "ORDER BY (SELECT 0)" else ""
  number <- sprintf("(ROW_NUMBER() OVER (%s) %% %d)", order, prime)
  horner <- function(text, coefficient) sprintf("((%s * %s + %d) %% %d)", text, number, coefficient, prime)
  coefficients <- sample.int(prime - 1, 4)
  cubic <- Reduce(horner, coefficients[-1], sprintf("%d", coefficients[1]))
  columns <- lazy_names(table)
  # The hash needs a name that no column has, even in an engine that ignores case.
  name <- utils::tail(make.unique(c(tolower(columns), "vgpr_draw"), "_"), 1)
  table <- dplyr::mutate(table, !!!setNames(list(dplyr::sql(cubic)), name))
  dplyr::select(dplyr::filter(table, !!call("<", as.name(name), as.integer(share * prime))), dplyr::all_of(columns))
}

# Returns exactly `size` of the `total` rows of an Arrow table. Arrow has no random numbers, so R draws the row numbers,
# and takes those rows from each batch as the table streams past.
arrow_sample <- function(table, size, total) {
  wanted <- sort(sample.int(total, size, useHash = size <= total / 2))
  reader <- arrow_reader(table)
  on.exit(reader$Close())
  parts <- list()
  rows_passed <- 0
  rows_taken <- 0
  values_since_gc <- 0
  while (!is.null(batch <- reader$read_next_batch())) {
    # These are the next wanted rows, numbered from the start of this batch.
    ahead <- wanted[rows_taken + seq_len(min(batch$num_rows, size - rows_taken))] - rows_passed
    in_batch <- ahead[ahead <= batch$num_rows]
    # Take() copies the rows, whereas a slice would hold on to the whole batch. An empty index would give all rows.
    if (length(in_batch)) parts[[length(parts) + 1]] <- batch$Take(as.integer(in_batch - 1))
    rows_passed <- rows_passed + batch$num_rows
    rows_taken <- rows_taken + length(in_batch)
    # R cannot see how much memory a batch holds, and would not collect the old batches by itself.
    values_since_gc <- values_since_gc + batch$num_rows * as.double(batch$num_columns)
    if (values_since_gc > 3e7) {
      gc(FALSE)
      values_since_gc <- 0
    }
  }
  if (rows_passed != total) abort("`data` changed while it was read. Write it to files that stay as they are.")
  as.data.frame(do.call(arrow::Table$create, parts))
}
