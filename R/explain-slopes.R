# vgpr_slopes(): the derivatives of the prediction in the selected numeric covariates, by central differences.

#' The prediction's derivatives
#'
#' Returns the slope of [predict.vgpr_fit()] in each selected numeric covariate. A slope is per unit of the covariate:
#' per day for a date, per second for a time, and per unit of the term for a term such as `log(a)`. For a covariate
#' with only two values, it is the slope of the line between the predictions at those two. Where a term of `X` jumps,
#' as `I(age >= 65)` does, the slope is that beside the jump.
#'
#' The prediction of a fit with boosted trees (see [vgpr_fit()]) moves in many small steps, and perhaps in some large
#' ones. Its slope is therefore taken across a window around the row. For evenly spread values the window is 2% to 10%
#' as wide as their range, and it is narrower if the response varies fast. So a step shows as a steep slope in the rows
#' near it, and counts in an average of slopes.
#'
#' @inheritParams vgpr_effects
#' @param newdata The rows at which to take the slopes, as for [predict.vgpr_fit()]. The default is the training rows.
#' @param type The scale of the prediction: that of the response, or that of the linear predictor.
#' @param ... `X_pred`, `offset`, `new_levels`, `na.action`, `re.form` or `random`, as for [predict.vgpr_fit()].
#' @return A matrix with a row for each row of `newdata`, and a named column for each selected covariate that is not
#'   categorical. For a response of several classes it is an array, whose last dimension is the class.
#' @examples
#' vgpr_slopes(vgpr_fit(dist ~ speed, cars), data.frame(speed = c(10, 20)))
#' @export
vgpr_slopes <- function(fit, newdata, type = c("response", "link"), ...) {
  fit <- usable_fit(fit)
  type <- check_choice(type, "type", c("response", "link"))
  newdata <- either_newdata(newdata, NULL)
  # rows_to_predict() looks up the arguments of predict() by name in the frame of this function. A `moved_design`
  # replaces the design of `X`.
  read_rows <- function(newdata, X_pred = NULL, offset = NULL, new_levels = "error", na.action = NULL, ...,
                        weights = NULL, re.form = NULL, random = NULL, moved_design = NULL) {
    check_no_dots(...)
    X_pred <- moved_design %||% X_pred
    if (is.null(newdata)) population_rows(fit) else rows_to_predict(fit, newdata, environment(), globalenv())
  }
  rows <- read_rows(newdata, ...)
  predicted <- function(rows) estimates(fit, forecast(fit, rows, variances = "means"), list(type = type))$mean
  table <- training_table(fit)
  numbers <- which(!vapply(fit$description$codings, has_categories, NA))
  covariates <- selected_covariates(fit)
  has_given_design <- "X_pred" %in% ...names() || identical(fit$mean_recipe, "given")
  slopes <- lapply(numbers, function(j) {
    covariate <- covariates[[j]]
    name <- covariate$label
    # A twin that the covariate cannot move (see explain-twins.R) follows `newdata`, unless the design came as a matrix.
    has_held_twin <- length(covariate$held) > 0
    is_column <- is.list(newdata) && is_plain_number(newdata[[name]]) && !(has_given_design && has_held_twin)
    if (!is_column) warn_of_held_twins(list(covariate))
    if (!is_column && name %in% offset_variables(fit)) {
      warn("`", name, "` also enters the offset, which is held fixed. For its whole slope, compare two predictions.")
    }
    # Returns the rows with the covariate moved from its values x to x + shift(x).
    moved <- function(shift) {
      set_by_covariate <- function() shifted(fit, rows, covariate, j, shift(rows$table[, j]))
      if (!is_column) return(set_by_covariate())
      # A column of `newdata` may also enter an offset or a random slope, so it is moved there and the rows are read
      # again. The covariate's own mover is better for `X`, since it copes with a step that leaves a term's domain.
      newdata[[name]] <- newdata[[name]] + shift(newdata[[name]])
      design <- if (isTRUE(covariate$moves_twin) && !has_held_twin) spread_rows(set_by_covariate()$X, rows)
      read_again <- suppressMessages(read_rows(newdata, ..., moved_design = design))
      if (any(read_again$complete != rows$complete)) {
        abort("`newdata` has a row that cannot be predicted once `", name, "` changes a little. Leave that row out.")
      }
      read_again
    }
    # Returns a list of the difference quotients between each two successive `shifts`. No row is moved past the `ends`.
    quotients <- function(shifts, ends = c(-Inf, Inf)) {
      bounded <- lapply(shifts, bounded_shift, ends = ends)
      predictions <- lapply(bounded, function(shift) predicted(moved(shift)))
      distances <- lapply(bounded, function(shift) shift(rows$table[, j]))
      quotient_up_to <- function(k) (predictions[[k]] - predictions[[k - 1]]) / (distances[[k]] - distances[[k - 1]])
      lapply(seq_along(shifts)[-1], quotient_up_to)
    }
    slope_with_suitable_step(fit, j, table[, j], quotients)
  })
  slope_array(fit, rows, slopes, unname(covariate_labels(fit)[numbers]), type)
}

# Returns a function that gives each of some values the shift `by`, shortened where it would take the value past the
# `ends`.
bounded_shift <- function(by, ends) {
  function(values) {
    room <- pmax(if (by > 0) ends[2] - values else values - ends[1], 0)
    sign(by) * pmin(abs(by), room, na.rm = TRUE)
  }
}

# Chooses the step for the `j`-th selected covariate, whose training `values` are given, and returns the slopes.
# `quotients(shifts, ends)` computes the difference quotients.
slope_with_suitable_step <- function(fit, j, values, quotients) {
  ends <- range(values, na.rm = TRUE)
  has_two_values <- all(values %in% c(ends, NA))
  if (has_two_values) return(quotients(c(-1, 1) * diff(ends), ends)[[1]])
  spread <- diff(quantile(unique(values), c(0.3, 0.7), na.rm = TRUE))
  length_scale <- 1 / fit$relevance[[fit$selected[j]]]
  if (isTRUE(fit$refinements["trees"])) {
    # The step is a tenth of the length-scale, kept between 1/40 and 1/8 of the spread. Trees are flat beyond the data,
    # so the window stops at the data's ends.
    step <- median(c(spread / 40, length_scale / 10, spread / 8))
    return(quotients(c(-step, step), ends)[[1]])
  }
  step <- 1e-4 * min(spread, length_scale)
  # The prediction can jump, at a threshold in `X` or where a row's nearest neighbours change, and a jump inflates the
  # quotient that spans it. So the slope is the median of three: just below the row, across it, and just above it.
  do.call(median_of_three, quotients(step * c(-1, -1 / 8, 1 / 8, 1)))
}

# Arranges the `slopes`, a list with a matrix for each covariate in `labels`, as the result of vgpr_slopes(). As in
# predict(), a row that could not be predicted gets NA.
slope_array <- function(fit, rows, slopes, labels, type) {
  shaped <- lapply(slopes, function(slope) as.matrix(shape_rows(slope, fit, rows)))
  columns <- family_rules(fit)[[if (type == "link") "functions" else "columns"]]
  # The template gives the sizes and names even if there is no numeric covariate.
  template <- as.matrix(shape_rows(matrix(0, nrow(rows$table), columns), fit, rows))
  covariates_last <- array(
    as.double(unlist(shaped)), c(dim(template), length(labels)), list(rownames(template), colnames(template), labels)
  )
  classes_last <- aperm(covariates_last, c(1, 3, 2))
  if (columns > 1) classes_last else array(classes_last, dim(classes_last)[1:2], dimnames(classes_last)[1:2])
}

# Returns the `rows` with `by` added to the `covariate`, which is the `j`-th selected one. It also moves in the
# background of a fit of saved format 2, which reads selected columns too.
shifted <- function(fit, rows, covariate, j, by) {
  rows <- covariate$set(rows, seq_len(nrow(rows$table)), rows$table[, j] + by)
  in_background <- match(fit$selected[j], fit$refined$others$columns)
  if (!is.null(rows$others) && !is.na(in_background)) {
    source <- column_list(read_columns(rows$others, rows$others$columns, rows$others$rows))
    source[[in_background]] <- source[[in_background]] + by
    rows$others <- given_others(source)
  }
  rows
}

# Returns the elementwise median of three matrices.
median_of_three <- function(first, second, third) pmax(pmin(first, second), pmin(pmax(first, second), third))
