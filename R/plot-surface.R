# plot(fit, type = "surface"): the partial dependence on two selected covariates, as coloured tiles. Only the cells near
# training rows are drawn, since the prediction elsewhere would be an extrapolation.

# A cell is drawn if a row lies within a certain share of the axes' ranges. The share is 1.3 / sqrt(rows), kept between
# these limits. It is larger for few rows, which would otherwise leave holes all through the surface.
near_data <- c(0.06, 0.15)

# An axis shows at most this many categories, since more labels cannot be read.
most_surface_levels <- 25

# Draws the surface of the two covariates that `terms` names or, for NULL, of the pair that interacts most.
plot_surface <- function(fit, terms) {
  if (length(fit$selected) < 2) {
    abort("A surface needs two chosen covariates, and this fit has one. Use `type = \"effects\"`.")
  }
  pair <- if (is.null(terms)) unlist(interaction_table(fit)[1, c("first", "second")]) else term_places(fit, terms)
  if (length(pair) != 2) abort("`terms` must name two chosen covariates for a surface, not ", length(pair), ".")
  rows <- with_offset(population_rows(fit), if (shows_rates(fit)) 0)
  # If nothing but the pair moves the prediction, a cell takes one prediction, and a finer grid is affordable.
  is_alone <- differ_only_in(fit, 2)
  codings <- fit$description$codings[pair]
  seen <- rows$table[spaced_rows(length(fit$y), 2000), pair]
  sides <- Map(surface_side, asplit(seen, 2), codings, if (is_alone) 70 else 36)
  x_side <- sides[[1]]
  y_side <- sides[[2]]
  cells <- surface_cells_near_data(x_side, y_side)
  means <- surface_cell_means(fit, rows, pair, cbind(x_side$grid[cells$x], y_side$grid[cells$y]), is_alone)
  tiles <- data.frame(x = x_side$at[cells$x], y = y_side$at[cells$y], fit = as.vector(means))
  if (ncol(means) > 1) tiles$class <- rep(in_order(fit$family$levels), each = nrow(cells))
  # Both sides have the same jitter. One is reversed, so that the dots of a cell do not lie on its diagonal.
  points <- na.omit(data.frame(x = x_side$points + x_side$scatter, y = y_side$points + rev(y_side$scatter)))
  axis <- function(k, scale) {
    if (has_categories(codings[[k]])) {
      category_axis(scale, sides[[k]]$levels, may_turn = k == 1)
    } else {
      covariate_axis(scale, codings[[k]], sides[[k]]$at)
    }
  }
  notes <- unique(c(x_side$note, y_side$note))
  labels <- shortened(covariate_labels(fit)[pair], 40)
  ggplot2::ggplot(tiles, ggplot2::aes(.data$x, .data$y)) +
    # The tiles overlap slightly, so that no seams show between them.
    ggplot2::geom_tile(ggplot2::aes(fill = .data$fit), width = x_side$width * 1.02, height = y_side$width * 1.02) +
    ggplot2::geom_point(data = points, shape = 21, fill = "white", size = 0.7, stroke = 0.2, alpha = 0.6) +
    axis(1, ggplot2::scale_x_continuous) + axis(2, ggplot2::scale_y_continuous) +
    (if (ncol(means) > 1) ggplot2::facet_wrap(~class)) +
    ggplot2::scale_fill_viridis_c(labels = plain_numbers) +
    ggplot2::labs(
      x = labels[1], y = labels[2], fill = sub(" per unit", "\nper unit", plotted_title(fit), fixed = TRUE),
      caption = paste(c("Drawn near the data only; dots are rows", notes), collapse = "; ")
    ) +
    plot_theme()
}

# Returns a data frame of the cells to draw, as positions `x` and `y` in the grids of the two results of surface_side().
# A cell is kept if some row lies in the ellipse about it whose half-axes are the sides' `reach`.
surface_cells_near_data <- function(x_side, y_side) {
  cells <- expand.grid(x = seq_along(x_side$grid), y = seq_along(y_side$grid))
  scaled_gaps <- function(side, positions) outer(side$at[positions], side$points, "-") / side$reach
  is_near <- scaled_gaps(x_side, cells$x)^2 + scaled_gaps(y_side, cells$y)^2 < 1
  cells[rowSums(is_near, na.rm = TRUE) > 0, ]
}

# Returns the partial dependence, with a row for each cell and a column for each class. `values` has each cell's values
# of the selected covariates at the positions `pair`. A cell is averaged over as many of the `rows` as are affordable,
# from 12 to 300. One row is enough if `is_alone` says that the rows differ in nothing else.
surface_cell_means <- function(fit, rows, pair, values, is_alone) {
  cell_count <- nrow(values)
  most <- if (is_alone) 1 else min(max(affordable_predictions(fit) / cell_count, 12), 300)
  sample <- weighted_sample(length(fit$y), rows$weights, most)
  at <- sample$at
  cell <- rep(seq_len(cell_count), each = length(at))
  covariates <- warn_of_held_twins(selected_covariates(fit)[pair])
  moved <- covariates[[1]]$set(rows, rep(at, cell_count), values[cell, 1])
  moved <- covariates[[2]]$set(moved, seq_along(cell), values[cell, 2])
  rowsum(rep(sample$shares, cell_count) * averaged_responses(fit, moved), cell)
}

# Lays out one axis for a covariate that has the encoded `values` in some training rows. A number gets `count` cells.
# Returns a list of
#
#   grid, at       Each cell's encoded value, and its position on the axis.
#   width          The width of a cell on the axis.
#   points         Each row's position on the axis, or NA if the axis leaves the row out.
#   scatter        The jitter that is added to the rows' dots.
#   reach          How far along the axis a row counts as near.
#   levels, note   For categories, their labels, and a remark for the caption if some are left out.
surface_side <- function(values, coding, count) {
  values <- as.vector(values)
  if (has_categories(coding)) {
    grid <- commonest(values, most_surface_levels)
    return(list(
      grid = grid, at = seq_along(grid), points = match(values, grid), reach = 0.5, width = 1,
      levels = paste(decode(grid, coding)), scatter = 0.3 * fixed_jitter(length(values)),
      note = if (!all(values %in% c(grid, NA))) paste("the", most_surface_levels, "commonest levels")
    ))
  }
  # A long tail would squeeze the bulk into a corner. So the axis goes at most a quarter of the width of the central 98%
  # beyond that interval.
  central <- quantile(values, c(0.01, 0.99), names = FALSE, na.rm = TRUE)
  ends <- range(values, na.rm = TRUE)
  if (diff(central) > 0) ends <- pmin(pmax(ends, central[1] - 0.25 * diff(central)), central[2] + 0.25 * diff(central))
  grid <- seq(ends[1], ends[2], length.out = count)
  points <- replace(values, which(values < ends[1] | values > ends[2]), NA)
  spacing <- diff(ends) / max(length(unique(values)) - 1, 1)
  share <- min(max(1.3 / sqrt(length(values)), near_data[1]), near_data[2])
  # A row reaches past half the mean spacing of the distinct values, so that evenly spaced values leave no stripes.
  list(
    grid = grid, at = grid, points = points, reach = max(share * diff(ends), 0.6 * spacing),
    width = diff(grid[1:2]), scatter = 0
  )
}
