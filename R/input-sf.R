# Reads an sf object of points as a plain data frame, and keeps track of its coordinate reference system (`crs`, as
# well-known text). The object's layout is read directly, so the sf package need not be loaded.
#
# The coordinates can serve as candidates, or as the columns of a gp() term, which the code calls a "field" (see
# gp-terms.R).

# The names under which a gp() term may ask for the two coordinates.
coordinate_names <- list(
  c("X", "Y"), c("x", "y"), c("lon", "lat"), c("Lon", "Lat"), c("long", "lat"), c("longitude", "latitude"),
  c("Longitude", "Latitude"), c("east", "north"), c("easting", "northing")
)

# Returns an sf object `data` as a plain data frame, whose geometry column is a matrix with the columns X and Y. Any
# other `data` are returned unchanged.
#
# `wanted` names the variables that gp() terms use. If it has a pair of `coordinate_names` and the data have neither
# column, the coordinates are added under those names too. The result's attribute `points` has the `crs` and a named
# vector `axes`. That vector marks each column that holds coordinates: 0 for the matrix, 1 for X and 2 for Y.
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

# The names of the variables of those `fields` that were fitted to an sf object's coordinates.
point_variables <- function(fields) field_variables(Filter(function(field) field$has_points, fields))

# If any of the `fields` uses the coordinates in `data`, returns the names of all the columns that hold them, so that
# none of those becomes a candidate. Otherwise it returns NULL.
points_of_fields <- function(fields, data) {
  names <- names(attr(data, "points")$axes)
  if (any(field_variables(fields) %in% names)) names
}

# For each column of a `field`, its entry in the `axes` of plain_points(), or NA if it is not a bare coordinate.
point_axes <- function(field, data) {
  axes <- attr(data, "points")$axes
  as.integer(axes)[match(vapply(field$columns, deparse1, ""), names(axes))]
}

# Whether a `field` uses the coordinates in `data`, even within an expression.
reads_points <- function(field, data) any(field_variables(list(field)) %in% names(attr(data, "points")$axes))

# Records in a `field` whether it reads the coordinates in `data`, and their reference system. If all its columns are
# bare coordinates, they are put in the order X, Y. Only such a field can lie on the sphere by default.
with_points <- function(field, data) {
  axes <- point_axes(field, data)
  field$has_points <- reads_points(field, data)
  if (anyNA(axes)) field$sphere <- field$sphere %||% FALSE else field$columns <- field$columns[order(axes)]
  if (field$has_points) field$crs <- crs_of_points(data)
  field
}

# The reference system of `data` from plain_points(), or NULL if it is not known.
crs_of_points <- function(data) {
  crs <- attr(data, "points")$crs
  if (!anyNA(crs)) crs
}

# The reference system of `data` if its coordinates are among the candidates, which have these `names`; otherwise NULL.
crs_of_candidates <- function(names, data) {
  geometry <- names(attr(data, "points")$axes)[1]
  if (length(geometry) && paste0(geometry, "X") %in% names) crs_of_points(data)
}

# Whether a reference system has longitude and latitude, as opposed to projected coordinates.
is_geographic <- function(crs) any(grepl("^(BOUNDCRS\\[\\s*SOURCECRS\\[\\s*)?GEOGC", crs))

# The name of a reference system, which is the first quoted string in its well-known text.
crs_title <- function(crs) strsplit(crs, "\"", fixed = TRUE)[[1]][2]

# Stops if the points of `newdata` are in another reference system than `fitted`, the fit's. An unknown system passes.
# Two different texts can describe the same system, which is recognised only if sf is loaded.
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

# Stops if a `pair` of names such as lon and lat, which promise degrees, would be given projected coordinates.
check_degree_names <- function(pair, crs, argument) {
  if (length(crs) && !anyNA(crs) && !is_geographic(crs) && startsWith(tolower(pair[1]), "lon")) {
    abort(
      "`", argument, "` is projected to ", crs_title(crs), ", so its points have no ", listed(pair), ". ",
      "Write gp(geometry), or use sf::st_transform()."
    )
  }
}
