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
  draws <- lapply(draw_jointly(object, rows, nsim, m, noise), as_draw, object, rows, noise)
  names(draws) <- paste0("sim_", seq_len(nsim))
  labels <- rownames(as.matrix(draws[[1]])) %||% .set_row_names(NROW(draws[[1]]))
  draws <- structure(
    lapply(draws, function(draw) if (is.matrix(draw)) draw else unname(draw)), class = "data.frame", row.names = labels
  )
  structure(draws, seed = if (is.null(seed)) state else structure(seed, kind = as.list(RNGkind())))
}

# From a draw of the linear predictors, a column each, and the variance of the noise that it leaves out.
as_draw <- function(link, fit, rows, noise) {
  if (noise && has_times(fit)) return(shape_rows(time_at(fit, log(rexp(length(link))) - drop(link)), fit, rows))
  mu <- response_moments(fit, list(mean = link, variance = 0 * link, noise = attr(link, "noise")))$mean
  if (!noise || is_gaussian(fit)) return(shape_rows(mu, fit, rows))
  is_factor <- has_classes(fit) && (response_count(fit) > 1 || !identical(fit$family$levels, c("0", "1")))
  y <- distribution(fit, mu, if (is_factor) 1 else rows$weights %||% 1)$draw()
  y <- padded(spread_rows(y, rows), if (isTRUE(rows$is_training)) fit)
  if (is_factor) setNames(as_classes(fit, y + (response_count(fit) == 1)), names(y)) else y
}

# A list of draws of the linear predictors; with `noise`, of Gaussian responses.
draw_jointly <- function(fit, rows, nsim, m, noise) {
  found <- forecast(fit, rows, m)
  count <- nrow(rows$table)
  # Exact prediction shares one factorisation among its rows, but each draw's row has its own.
  neighbors <- m %||% if (predicts_exactly(fit)) max(239, fit$m + 1) else max(fit$m_pred, 60)
  # In each draw, a row with gaps takes one of its donors.
  donors <- seq_along(found$open) + length(found$open) * (sample.int(donor_count, length(found$open) * nsim, TRUE) - 1)
  by_draw <- function(field, k) {
    values <- matrix(as.matrix(found[[field]])[, k], count, nsim)
    if (length(donors)) values[found$open, ] <- as.matrix(found$donors[[field]])[donors, k]
    values
  }
  draws <- lapply(seq_len(latent_count(fit)), function(k) {
    joint <- deviations(fit, rows, k, nsim, neighbors)
    variance <- by_draw("variance", k)
    own <- noise * by_draw("noise", 1)
    moves <- joint$draws * sqrt(pmax(variance - (found$of_groups %||% 0), 0) / pmax(joint$variance, 1e-300)) +
      sqrt(own) * rnorm(count * nsim)
    if (length(found$of_groups)) moves <- moves + format_3_effect_draws(fit, rows$bars, nsim)
    centre <- list(mean = by_draw("mean", k), base = found$base)
    stretch <- calibrated_sd(fit, found, variance + own) / sqrt(pmax(variance + own, 1e-300))
    deviate(fit, centre, stretch * moves, variance + own)
  })
  lapply(seq_len(nsim), function(draw) {
    structure(do.call(cbind, lapply(draws, function(all) all[, draw])), noise = if (!noise) found$noise)
  })
}

# Joint `draws` of latent function `k` about its mean, and their `variance`.
deviations <- function(fit, rows, k, nsim, m) {
  inputs <- c(core_inputs(fit, with_donors(fit, rows)), list(groupings = core_groupings(fit, rows)))
  draws <- list(seed = new_seed(), count = nsim)
  others <- rows$others %||% list()
  found <- unwrap(rs_deviations(forecaster(fit), k, inputs, others, draws, as.integer(min(m, 1000)), fit_engine(fit)))
  scale <- core_units(fit)$scale
  list(draws = found$draws * scale, variance = found$variance * scale^2)
}
