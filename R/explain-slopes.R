#' The prediction's derivatives
#'
#' The slope of [predict.vgpr_fit()] in each chosen number, per unit of it: per day for a date, per second for a
#' time, and per unit of the term for one such as `log(a)`. A number with only two values has the slope of the
#' line between them.
#'
#' A fit with trees (see [vgpr_fit()]) moves in many small steps, and perhaps in some large ones. Its slope is the
#' change across a window around the row, which is 2% to 10% as wide as the range of evenly spread values, and narrower
#' where the response varies fast. So a step shows as a steep slope in the rows near it, and counts in an
#' average of slopes.
#'
#' @inheritParams vgpr_effects
#' @param newdata As for [predict.vgpr_fit()]; if omitted, the training rows.
#' @param type The scale of the prediction.
#' @param ... `X_pred`, `offset`, `new_levels`, `na.action`, `re.form` or `random`, as for [predict.vgpr_fit()].
#' @return A matrix with a row for each of `newdata` and a named column for each chosen covariate that is no
#'   category. With several classes it is an array, with the classes last.
#' @examples
#' vgpr_slopes(vgpr_fit(dist ~ speed, cars), data.frame(speed = c(10, 20)))
#' @export
vgpr_slopes <- function(fit, newdata, type = c("response", "link"), ...) {
  fit <- usable_fit(fit)
  type <- check_choice(type, "type", c("response", "link"))
  newdata <- either_newdata(newdata, NULL)
  read <- function(newdata, X_pred = NULL, offset = NULL, new_levels = "error", na.action = NULL, ..., weights = NULL,
                   re.form = NULL, random = NULL) {
    check_no_dots(...)
    if (is.null(newdata)) population_rows(fit) else rows_to_predict(fit, newdata, environment(), globalenv())
  }
  rows <- read(newdata, ...)
  predicted <- function(rows) estimates(fit, forecast(fit, rows, variances = "means"), list(type = type))$mean
  table <- training_table(fit)
  numbers <- which(!vapply(fit$description$codings, has_categories, NA))
  slopes <- lapply(numbers, function(j) {
    spread <- diff(quantile(unique(table[, j]), c(0.3, 0.7), TRUE))
    name <- covariate_labels(fit)[[j]]
    moved <- function(by) {
      # A plain column may also stand in `X` or in an offset.
      if (!is.list(newdata) || !is_plain_number(newdata[[name]])) return(shifted(fit, rows, j, by(rows$table[, j])))
      newdata[[name]] <- newdata[[name]] + by(newdata[[name]])
      suppressMessages(read(newdata, ...))
    }
    across <- function(step, ends = c(-Inf, Inf)) {
      up <- function(values) pmin(step, pmax(ends[2] - values, 0), na.rm = TRUE)
      down <- function(values) -pmin(step, pmax(values - ends[1], 0), na.rm = TRUE)
      (predicted(moved(up)) - predicted(moved(down))) / (up(rows$table[, j]) - down(rows$table[, j]))
    }
    ends <- range(table[, j], na.rm = TRUE)
    if (all(table[, j] %in% c(ends, NA))) return(across(diff(ends), ends))
    length_scale <- 1 / fit$relevance[[fit$selected[j]]]
    # Trees are flat beyond the data, so their window ends there.
    if (isTRUE(fit$refinements["trees"])) return(across(median(c(spread / 40, length_scale / 10, spread / 8)), ends))
    step <- 1e-4 * min(spread, length_scale)
    without_jumps(across(step), across(step / 8))
  })
  shaped <- lapply(slopes, function(slope) as.matrix(shape_rows(slope, fit, rows)))
  columns <- family_rules(fit)[[if (type == "link") "functions" else "columns"]]
  like <- as.matrix(shape_rows(matrix(0, nrow(rows$table), columns), fit, rows))
  all <- array(
    as.double(unlist(shaped)), c(dim(like), length(numbers)),
    list(rownames(like), colnames(like), unname(covariate_labels(fit)[numbers]))
  )
  all <- aperm(all, c(1, 3, 2))
  if (columns > 1) all else array(all, dim(all)[1:2], dimnames(all)[1:2])
}

# The rows with covariate `j` moved, also where a gp() term or a background of format 2 reads it.
shifted <- function(fit, rows, j, by) {
  rows$table[, j] <- rows$table[, j] + by
  rows <- with_covariate_as_place(rows, fit, covariate_labels(fit)[[j]], rows$table[, j])
  at <- match(fit$selected[j], fit$refined$others$columns)
  if (!is.null(rows$others) && !is.na(at)) {
    source <- column_list(read_columns(rows$others, rows$others$columns, rows$others$rows))
    source[[at]] <- source[[at]] + by
    rows$others <- given_others(source)
  }
  rows
}

# Where a step changes a row's neighbours the prediction jumps a little, which inflates that step's slope.
without_jumps <- function(wide, narrow) {
  ifelse(abs(wide - narrow) > 0.01 * abs(wide) & abs(narrow) < abs(wide), narrow, wide)
}
