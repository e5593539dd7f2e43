#' Joint posterior draws
#'
#' Draws new responses, or the regression function itself, jointly at the rows of `newdata`. Their mean and
#' spread are those of [predict.vgpr_fit()]. Under the plain model each row conditions on its `m` nearest training rows
#' and its `m` nearest earlier new rows, so the draws are exact when `m` is at least the number of each.
#'
#' @inheritParams predict.vgpr_fit
#' @param nsim The number of draws.
#' @param seed As for [simulate()]: if given, it is used for these draws and the generator's state
#'   is then put back.
#' @param noise `TRUE` draws responses, noise included; `FALSE` draws their mean, the regression function.
#' @return A data frame with a row for each of `newdata` and a column for each draw, and the
#'   attribute `"seed"`. Classes are drawn as factors, unless they were given as numbers; a draw of several
#'   classes' probabilities is a matrix. Times are drawn without censoring.
#' @examples
#' fit <- vgpr_fit(dist ~ speed, cars)
#' grid <- data.frame(speed = 4:25)
#' draws <- simulate(fit, nsim = 20, seed = 1, newdata = grid, noise = FALSE)
#' matplot(grid$speed, draws, type = "l", xlab = "speed", ylab = "dist")
#' @export
simulate.vgpr_fit <- function(object, nsim = 1, seed = NULL, newdata, X_pred = NULL, m = NULL, noise = TRUE, ...,
                              locs_pred = NULL, weights = NULL, offset = NULL, new_levels = c("error", "allow"),
                              na.action = NULL, re.form = NULL, random = NULL) {
  check_no_dots(...)
  object <- usable_fit(object)
  check_count(nsim, "nsim")
  check_flag(noise, "noise")
  check_neighbors(m, length(object$y))
  newdata <- either_newdata(newdata, locs_pred)
  rows <- rows_to_predict(object, newdata, environment(), parent.frame())

  if (!exists(".Random.seed", globalenv())) runif(1)
  state <- get(".Random.seed", globalenv())
  if (!is.null(seed)) {
    check_count(seed, "seed", least = -.Machine$integer.max)
    on.exit(assign(".Random.seed", state, globalenv()))
    set.seed(seed)
  }
  warn_of_periods(object)
  draws <- drawn_columns(object, rows, nsim, m, noise)
  names(draws) <- paste0("sim_", seq_len(nsim))
  labels <- rownames(as.matrix(draws[[1]])) %||% .set_row_names(NROW(draws[[1]]))
  draws <- structure(
    lapply(draws, function(draw) if (is.matrix(draw)) draw else unname(draw)), class = "data.frame", row.names = labels
  )
  structure(draws, seed = if (is.null(seed)) state else structure(seed, kind = as.list(RNGkind())))
}

# A list of draws, each shaped as predict() shapes its rows.
drawn_columns <- function(fit, rows, nsim, m, noise) {
  decode <- family_rules(fit)$decode
  # A factor is drawn as one trial, whatever its weight.
  found <- with_weights(forecast(fit, rows, m), if (!is.factor(decode(fit, 1))) rows$weights)
  draws <- joint_draws(fit, rows, found, list(of = if (noise) "responses" else "means"), nsim, m)
  lapply(seq_len(nsim), function(draw) {
    values <- shape_rows(t(matrix(draws[, , draw], nrow(draws))), fit, rows)
    if (noise) setNames(decode(fit, values), names(values)) else values
  })
}
