# plot(fit, type = "map"): the prediction over the two columns of a gp() term, in true proportions and with the data on
# it. The code calls a gp() term a *field*, and a row's values in the columns of such terms its *place*. `field$at`
# numbers the field's columns in the matrix `fit$places`.

# The map's grid has about this many cells.
map_cells <- 12000

# At most this many training rows are drawn as dots.
map_points <- 1500

# Draws the map of the first gp() term with two columns. Without `newdata`, a grid of typical rows is drawn as a raster.
# With it, each of its rows is drawn as a square. The arguments are those of autoplot().
plot_map <- function(fit, show, threshold, newdata) {
  field <- Find(function(field) length(field$at) == 2, fit$fields)
  if (is.null(field)) {
    abort("A map needs a term of two columns, such as gp(east, north). Add one, or use `type = \"surface\"`.")
  }
  if (is.null(show)) show <- if (is.null(threshold)) "mean" else "exceedance"
  show <- check_choice(show, "show", c("mean", "sd", "exceedance"))
  if ((show == "exceedance") != (length(threshold) == 1)) {
    abort("`threshold` must be one number for `show = \"exceedance\"`, and left out otherwise.")
  }
  seen <- fit$places[, field$at, drop = FALSE]
  # A degree of longitude shrinks with the cosine of the latitude.
  ratio <- if (field$sphere) 1 / max(cospi(mean(range(seen[, 2])) / 180), 0.1) else 1
  rows <- if (is.null(newdata)) {
    grid_rows(fit, field, map_grid(seen, ratio))
  } else {
    new_rows(fit, newdata, list(is_population = TRUE, keeps_gaps = fit$keeps_gaps))
  }
  values <- mapped_values(fit, rows, show, threshold)
  cells <- data.frame(x = rows$places[, field$at[1]], y = rows$places[, field$at[2]], value = as.vector(values))
  if (ncol(values) > 1) cells$class <- rep(in_order(fit$family$levels), each = nrow(values))
  points <- setNames(as.data.frame(unique(seen[spaced_rows(nrow(seen), map_points), , drop = FALSE])), c("x", "y"))
  surface <- if (is.null(newdata)) {
    ggplot2::geom_raster(ggplot2::aes(fill = .data$value))
  } else {
    ggplot2::geom_point(ggplot2::aes(colour = .data$value), shape = 15, size = min(150 / sqrt(nrow(values)), 4))
  }
  ggplot2::ggplot(cells, ggplot2::aes(.data$x, .data$y)) +
    surface +
    ggplot2::geom_point(
      data = points, shape = 21, fill = "white", colour = "black", stroke = 0.15, alpha = 0.7,
      size = min(max(20 / sqrt(nrow(points)), 0.9), 1.8)
    ) +
    (if (ncol(values) > 1) ggplot2::facet_wrap(~class)) +
    ggplot2::scale_fill_viridis_c(
      name = map_title(fit, show, threshold, is.null(newdata)), labels = plain_numbers,
      aesthetics = if (is.null(newdata)) "fill" else "colour"
    ) +
    ggplot2::coord_fixed(ratio) +
    ggplot2::labs(x = colnames(seen)[1], y = colnames(seen)[2], caption = map_caption(fit, is.null(newdata))) +
    plot_theme()
}

# Returns a two-column matrix of the centres of cells that cover the `places`. `ratio` is the drawn length of a unit of
# y over that of a unit of x. The cells are drawn about square, except that each side has 10 to 400 of them.
map_grid <- function(places, ratio) {
  sides <- apply(places, 2, function(values) diff(range(values))) * c(1, ratio)
  counts <- pmin(pmax(round(sides * sqrt(map_cells / prod(sides))), 10), 400)
  along <- function(k) seq(min(places[, k]), max(places[, k]), length.out = counts[k])
  as.matrix(expand.grid(along(1), along(2)))
}

# Returns the rows to predict: a typical row at each point of the `grid` over the columns of `field`.
grid_rows <- function(fit, field, grid) {
  places <- lapply(field$at, place_covariate, fit = fit)
  # A column of the field may also be a selected covariate, a variable of `X`, or a column of another field. It must
  # have the grid's values in all of them.
  covariates <- lapply(places, function(place) {
    selected <- match(place$label, covariate_labels(fit))
    if (is.na(selected)) place else selected_covariate(fit, selected)
  })
  values <- cbind(places[[1]]$encode(grid[, 1]), places[[2]]$encode(grid[, 2]))
  rows <- with_offset(population_rows(fit), if (shows_rates(fit)) 0)
  typical_rows_at(fit, rows, warn_of_held_twins(with_twins(covariates, fit)), values)
}

# Returns the matrix of what the map is to `show` at the `rows`, with a column for each class.
mapped_values <- function(fit, rows, show, threshold) {
  if (show == "exceedance") {
    # These are the checks of predict(), which refuse a family that has no exceedances.
    check_threshold(threshold, check_prediction_type(fit, "exceedance", "none", FALSE, FALSE))
    found <- with_weights(forecast(fit, rows), rows$weights)
    return(exceedances(fit, found, matrix(threshold, nrow(rows$table))))
  }
  moments <- estimates(fit, forecast(fit, rows, variances = if (show == "sd") "all" else "means"))
  if (show == "sd") sqrt(moments$variance) else moments$mean
}

# Returns the title of the colour scale. `is_grid` says that the rows are the map's own grid, and not `newdata`.
map_title <- function(fit, show, threshold, is_grid) {
  name <- sub(" per unit", "\nper unit", if (is_grid) plotted_title(fit) else response_title(fit), fixed = TRUE)
  switch(show,
    mean = name,
    sd = paste0("Standard error\nof ", name),
    exceedance = paste0("Chance that\n", shortened(fit$response, 20), " > ", plain_numbers(threshold))
  )
}

map_caption <- function(fit, is_grid) {
  holds_some <- is_grid && (length(fit$selected) > 0 || ncol(fit$X) > 1 || ncol(fit$places) > 2)
  paste0(
    "Dots are ", if (nobs(fit) > map_points) "some of ", "the data",
    if (holds_some) "; all else is held at a typical value"
  )
}
