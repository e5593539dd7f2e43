# An sf object of points as a plain data frame. Its layout is read directly, so that sf need not be loaded.

# The names under which a gp() term may ask for the two coordinates.
coordinate_names <- list(
  c("X", "Y"), c("x", "y"), c("lon", "lat"), c("Lon", "Lat"), c("long", "lat"), c("longitude", "latitude"),
  c("Longitude", "Latitude"), c("east", "north"), c("easting", "northing")
)

# The geometry becomes a matrix of two columns. A pair of coordinates among the `wanted` names is added too, unless the
# data have either. The attribute `points` has the `crs`, and the `axes` of all the columns that hold coordinates: 1 and
# 2 for the first and the second, and 0 for the matrix.
plain_points <- function(data, wanted = NULL, argument = "data") {
  geometries <- if (is.data.frame(data)) names(data)[vapply(data, inherits, NA, "sfc")]
  if (length(geometries) == 0) return(data)
  name <- c(intersect(attr(data, "sf_column"), geometries), geometries)[1]
  geometry <- .subset2(data, name)
  if (length(geometry) && !inherits(geometry, "sfc_POINT")) {
    abort("`", argument, "` is an sf object, but not of points. Take sf::st_centroid() of it.")
  }
  xy <- t(vapply(unclass(geometry), function(point) unclass(point)[1:2], c(X = 0, Y = 0)))
  columns <- replace(.subset(data, TRUE), name, list(xy))
  pairs <- Filter(function(pair) all(pair %in% wanted) && !any(pair %in% names(columns)), coordinate_names)
  crs <- attr(geometry, "crs")$wkt
  for (pair in pairs) {
    check_degree_names(pair, crs, argument)
    columns[pair] <- list(xy[, 1], xy[, 2])
  }
  axis_of <- function(column) match(TRUE, c(identical(column, xy[, 1]), identical(column, xy[, 2])))
  axes <- na.omit(vapply(columns[intersect(wanted, names(columns))], axis_of, 1L))
  structure(
    columns, class = "data.frame", row.names = .row_names_info(data, 0L),
    points = list(axes = c(setNames(0L, name), axes), crs = crs)
  )
}

# Those of the `fields` that were fitted to an sf object's coordinates.
point_variables <- function(fields) field_variables(Filter(function(field) field$has_points, fields))

# The names of the columns of points in `data`, if some of the `fields` use them.
points_of_fields <- function(fields, data) {
  names <- names(attr(data, "points")$axes)
  if (any(field_variables(fields) %in% names)) names
}

# The axis of the points that each of a `field`'s columns is; NA for any other column.
point_axes <- function(field, data) {
  axes <- attr(data, "points")$axes
  as.integer(axes)[match(vapply(field$columns, deparse1, ""), names(axes))]
}

reads_points <- function(field, data) any(field_variables(list(field)) %in% names(attr(data, "points")$axes))

# A `field` that reads coordinates gets their system. If it reads only those, and as they are, it gets their order too,
# and may lie on the sphere by default.
with_points <- function(field, data) {
  axes <- point_axes(field, data)
  field$has_points <- reads_points(field, data)
  if (anyNA(axes)) field$sphere <- field$sphere %||% FALSE else field$columns <- field$columns[order(axes)]
  if (field$has_points) field$crs <- crs_of_points(data)
  field
}

# NULL where it is not known.
crs_of_points <- function(data) {
  crs <- attr(data, "points")$crs
  if (!anyNA(crs)) crs
}

# The same, if the geometry's two columns are among the candidates, which have these `names`.
crs_of_candidates <- function(names, data) {
  geometry <- names(attr(data, "points")$axes)[1]
  if (length(geometry) && paste0(geometry, "X") %in% names) crs_of_points(data)
}

is_geographic <- function(crs) any(grepl("^(BOUNDCRS\\[\\s*SOURCECRS\\[\\s*)?GEOGC", crs))

crs_title <- function(crs) strsplit(crs, "\"", fixed = TRUE)[[1]][2]

# `fitted` is the system that a fit had, if it is known.
check_same_crs <- function(fitted, newdata) {
  crs <- crs_of_points(newdata)
  if (length(crs) == 0 || length(fitted) == 0 || identical(crs, fitted)) return()
  is_same <- if (isNamespaceLoaded("sf")) sf::st_crs(crs) == sf::st_crs(fitted) else FALSE
  if (!is_same) {
    abort(
      "`newdata` is in the coordinate system ", crs_title(crs), ", but the fit's was ", crs_title(fitted), ". ",
      "Use sf::st_transform()."
    )
  }
}

# A `pair` of names that promises degrees must not hold projected coordinates.
check_degree_names <- function(pair, crs, argument) {
  if (length(crs) && !anyNA(crs) && !is_geographic(crs) && startsWith(tolower(pair[1]), "lon")) {
    abort(
      "`", argument, "` is projected to ", crs_title(crs), ", so its points have no ", listed(pair), ". ",
      "Write gp(geometry), or use sf::st_transform()."
    )
  }
}
