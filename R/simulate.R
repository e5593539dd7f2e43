#' Joint posterior draws
#'
#' Draws new responses, or the regression function itself, jointly at the rows of `newdata`. Each
#' row conditions on its `m` nearest training rows and its `m` nearest earlier new rows, so the
#' draws are exact when `m` is at least the number of each. Their mean and spread are those of
#' [predict.vgpr_fit()].
#'
#' @inheritParams predict.vgpr_fit
#' @param nsim The number of draws.
#' @param seed As for [simulate()]: if given, it is used for these draws and the generator's state
#'   is then put back.
#' @param noise `TRUE` draws responses, noise included; `FALSE` draws the regression function.
#' @return A data frame with a row for each of `newdata` and a column for each draw, and the
#'   attribute `"seed"`.
#' @examples
#' fit <- vgpr_fit(dist ~ speed, cars)
#' grid <- data.frame(speed = 4:25)
#' draws <- simulate(fit, nsim = 20, seed = 1, newdata = grid, noise = FALSE)
#' matplot(grid$speed, draws, type = "l", xlab = "speed", ylab = "dist")
#' @export
simulate.vgpr_fit <- function(object, nsim = 1, seed = NULL, newdata, X_pred = NULL, m = NULL, noise = TRUE, ...,
                              locs_pred = NULL) {
  check_no_dots(...)
  check_fit(object)
  check_count(nsim, "nsim")
  check_flag(noise, "noise")
  check_neighbors(m, length(object$y))
  newdata <- either_newdata(newdata, locs_pred)
  rows <- if (is.null(newdata)) training_rows(object) else new_rows(object, newdata, X_pred)

  if (!exists(".Random.seed", globalenv())) runif(1)
  state <- get(".Random.seed", globalenv())
  if (!is.null(seed)) {
    check_count(seed, "seed", least = -.Machine$integer.max)
    on.exit(assign(".Random.seed", state, globalenv()))
    set.seed(seed)
  }
  draws <- spread_rows(draw_jointly(object, rows, nsim, m, noise), rows)
  colnames(draws) <- paste0("sim_", seq_len(nsim))
  if (is.null(newdata)) draws <- napredict(object$na.action, draws)
  structure(as.data.frame(draws), seed = if (is.null(seed)) state else structure(seed, kind = as.list(RNGkind())))
}

draw_jointly <- function(fit, rows, nsim, m, noise) {
  found <- krige(fit, rows$locs, rows$X, m)
  normals <- function(count) matrix(rnorm(count * nsim), count, nsim)
  # Exact prediction shares one factorisation among its rows, but each draw's row has its own.
  own <- if (predicts_exactly(fit)) max(239, fit$m + 1) else max(fit$m_pred, 60)
  neighbors <- as.integer(min(m %||% own, 1000))
  deviations <- unwrap(
    rs_deviations(predictor(fit), rows$locs, normals(nrow(rows$locs)), neighbors, noise, engine(fit$threads))
  )
  if (length(fit$betahat)) {
    errors <- sqrt(diag(fit$betacov))
    parts <- eigen(fit$betacov / tcrossprod(errors), symmetric = TRUE)
    coefficients <- errors * parts$vectors %*% (sqrt(pmax(parts$values, 0)) * normals(length(errors)))
    deviations <- deviations + found$leverage %*% coefficients
  }
  found$mean + interval_stretch(fit) * deviations
}
