# simulate() for a fit: joint draws from the posterior, in the data frame that stats::simulate() promises. The draws
# themselves come from joint_draws() in predict-queries.R.

#' Joint posterior draws
#'
#' Draws new responses, or the regression function itself, jointly at the rows of `newdata`. The draws have the mean and
#' the spread that [predict.vgpr_fit()] reports. If the fit is a plain stationary Gaussian process, each row is drawn
#' given its `m` nearest training rows and its `m` nearest new rows among those drawn before it. The draws are then
#' exact if `m` is at least the number of training rows and at least the number of new rows.
#'
#' @inheritParams predict.vgpr_fit
#' @param nsim The number of draws.
#' @param seed As for [simulate()]: if a seed is given, it is used for these draws, and the state of the random number
#'   generator is restored afterwards.
#' @param noise `TRUE` draws responses, noise included; `FALSE` draws their mean, the regression function.
#' @return A data frame with a row for each row of `newdata`, a column for each draw, and the attribute `"seed"`.
#'   Classes are drawn as factors, unless they were given as numbers. A draw of the probabilities of several classes is
#'   a matrix. Times are drawn without censoring.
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

  # The generator has no state to record until it has been used once.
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
  columns <- lapply(draws, function(draw) if (is.matrix(draw)) draw else unname(draw))
  # data.frame() would split a draw that is a matrix into several columns.
  draws <- structure(columns, class = "data.frame", row.names = labels)
  structure(draws, seed = if (is.null(seed)) state else structure(seed, kind = as.list(RNGkind())))
}

# Returns a list of `nsim` draws at the `rows`, each shaped as a result of predict(). They are draws of responses, coded
# as the user gave them, if `noise` is TRUE, and otherwise of the mean response.
drawn_columns <- function(fit, rows, nsim, m, noise) {
  decode <- family_rules(fit)$decode
  # A response that is a factor is drawn as one trial, whatever its weight.
  is_factor_response <- is.factor(decode(fit, 1))
  found <- with_weights(forecast(fit, rows, m), if (!is_factor_response) rows$weights)
  draws <- joint_draws(fit, rows, found, list(of = if (noise) "responses" else "means"), nsim, m)
  lapply(seq_len(nsim), function(draw) {
    values <- shape_rows(t(matrix(draws[, , draw], nrow(draws))), fit, rows)
    if (noise) setNames(decode(fit, values), names(values)) else values
  })
}
