# The partial dependence on two covariates, where there are data.

# A cell is drawn if a row lies within this share of the axes' ranges. Few rows reach farther, up to the second share,
# since they would otherwise leave holes all through the surface.
near_data <- c(0.06, 0.15)

# More labels than this cannot be read.
most_surface_levels <- 25

plot_surface <- function(fit, terms) {
  if (length(fit$selected) < 2) {
    abort("A surface needs two chosen covariates, and this fit has one. Use `type = \"effects\"`.")
  }
  pair <- if (is.null(terms)) unlist(interaction_table(fit)[1, 1:2]) else term_places(fit, terms)
  if (length(pair) != 2) abort("`terms` must name two chosen covariates for a surface, not ", length(pair), ".")
  rows <- with_offset(population_rows(fit), if (shows_rates(fit)) 0)
  is_alone <- differ_only_in(fit, 2)
  codings <- fit$description$codings[pair]
  sides <- Map(
    surface_side, asplit(rows$table[probed(length(fit$y), 2000), pair], 2), codings, if (is_alone) 70 else 36
  )
  cells <- expand.grid(x = seq_along(sides[[1]]$grid), y = seq_along(sides[[2]]$grid))
  gaps <- function(k) outer(sides[[k]]$at[cells[[k]]], sides[[k]]$points, "-") / sides[[k]]$reach
  cells <- cells[rowSums(gaps(1)^2 + gaps(2)^2 < 1, na.rm = TRUE) > 0, ]
  at <- if (is_alone) 1 else probed(length(fit$y), min(max(affordable_predictions(fit) / nrow(cells), 12), 300))
  cell <- rep(seq_len(nrow(cells)), each = length(at))
  moved <- with_values(
    rows, rep(at, nrow(cells)), pair, cbind(sides[[1]]$grid[cells$x], sides[[2]]$grid[cells$y])[cell, ]
  )
  means <- rowsum(averaged_responses(fit, moved), cell) / length(at)
  tiles <- data.frame(x = sides[[1]]$at[cells$x], y = sides[[2]]$at[cells$y], fit = as.vector(means))
  if (ncol(means) > 1) tiles$class <- rep(in_order(fit$family$levels), each = nrow(cells))
  points <- na.omit(
    data.frame(x = sides[[1]]$points + sides[[1]]$scatter, y = sides[[2]]$points + rev(sides[[2]]$scatter))
  )
  axis <- function(k, scale) {
    if (has_categories(codings[[k]])) {
      category_axis(scale, sides[[k]]$levels, k == 1)
    } else {
      covariate_axis(scale, codings[[k]], sides[[k]]$at)
    }
  }
  labels <- shortened(covariate_labels(fit)[pair], 40)
  ggplot2::ggplot(tiles, ggplot2::aes(.data$x, .data$y)) +
    ggplot2::geom_tile(
      ggplot2::aes(fill = .data$fit), width = sides[[1]]$width * 1.02, height = sides[[2]]$width * 1.02
    ) +
    ggplot2::geom_point(data = points, shape = 21, fill = "white", size = 0.7, stroke = 0.2, alpha = 0.6) +
    axis(1, ggplot2::scale_x_continuous) + axis(2, ggplot2::scale_y_continuous) +
    (if (ncol(means) > 1) ggplot2::facet_wrap(~class)) +
    ggplot2::scale_fill_viridis_c(labels = plain_numbers) +
    ggplot2::labs(
      x = labels[1], y = labels[2], fill = sub(" per unit", "\nper unit", plotted_title(fit), fixed = TRUE),
      caption = paste(
        c("Drawn near the data only; dots are rows", unique(c(sides[[1]]$note, sides[[2]]$note))), collapse = "; "
      )
    ) +
    plot_theme()
}

# One axis: the covariate's `grid`, where that stands `at`, the rows' `points`, and how far each of them reaches.
surface_side <- function(values, coding, count) {
  values <- as.vector(values)
  if (has_categories(coding)) {
    grid <- commonest(values, most_surface_levels)
    return(list(
      grid = grid, at = seq_along(grid), points = match(values, grid), reach = 0.5, width = 1,
      levels = paste(decode(grid, coding)), scatter = 0.3 * sin(seq_along(values) * 1e4),
      note = if (!all(values %in% c(grid, NA))) paste("the", most_surface_levels, "commonest levels")
    ))
  }
  # A long tail would squeeze the bulk into a corner.
  quartiles <- quantile(values, c(0.01, 0.99), names = FALSE, na.rm = TRUE)
  ends <- range(values, na.rm = TRUE)
  if (diff(quartiles) > 0) {
    ends <- pmin(pmax(ends, quartiles[1] - 0.25 * diff(quartiles)), quartiles[2] + 0.25 * diff(quartiles))
  }
  grid <- seq(ends[1], ends[2], length.out = count)
  points <- replace(values, which(values < ends[1] | values > ends[2]), NA)
  spacing <- diff(ends) / max(length(unique(values)) - 1, 1)
  share <- min(max(1.3 / sqrt(length(values)), near_data[1]), near_data[2])
  list(
    grid = grid, at = grid, points = points, reach = max(share * diff(ends), 0.6 * spacing),
    width = diff(grid[1:2]), scatter = 0
  )
}
