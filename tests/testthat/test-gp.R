# gp() terms. The reference is a dense process in base R, from the formula in ?vgpr_gp.

autoregression <- function(n, phi = 0.9) sqrt(1 - phi^2) * as.vector(arima.sim(list(ar = phi), n))

series_data <- function(n = 200, fakes = 3) {
  data <- data.frame(time = seq_len(n), a = runif(n), fake = replicate(fakes, autoregression(n)))
  transform(data, eta = sin(5 * data$a) + 0.8 * autoregression(n))
}

plane_data <- function(n) {
  data <- data.frame(east = runif(n, 0, 20), north = runif(n, 0, 10))
  transform(data, y = sin(data$east / 2) + cos(data$north) + rnorm(n, sd = 0.2))
}

# The covariance of a one-column field between two sets of times, in the response's units.
dense_field <- function(fit, a, b) {
  parameters <- fit$refined$stack$members[[1]]$process$parameters
  apart <- abs(outer(a, b, "-")) / fit$fields[[1]]$scale
  s <- exp(parameters$field_scales[2]) * apart
  rough <- exp(parameters$field_variances[1] - exp(parameters$field_scales[1]) * apart)
  fit$refined$units$scale^2 * (rough + exp(parameters$field_variances[2]) * (1 + s + s^2 / 3) * exp(-s))
}

test_that("predictions and coefficients are those of the dense posterior, by every solver", {
  set.seed(1)
  data <- data.frame(time = sort(runif(400, 0, 100)), dose = rnorm(400))
  data$y <- 0.5 * data$dose + autoregression(400, 0.97) + rnorm(400, sd = 0.3)
  new <- data.frame(time = c(10.5, 50, 104, 130), dose = c(0, 1, -1, 2))
  budgets <- list(exact = budget_of(400, 0, 0), iterative = budget_of(100, 60, 1e8), blocks = budget_of(100, 200, 0))
  for (solver in names(budgets)) {
    control <- vgpr_control(varying_noise = FALSE)
    control$budget <- budgets[[solver]]
    fit <- quiet_fit(y ~ gp(time), data, X = ~dose, control = control)
    noise <- fit$refined$units$scale^2 * exp(fit$refined$stack$members[[1]]$process$parameters$noise)
    precision <- solve(dense_field(fit, data$time, data$time) + diag(noise, 400))
    design <- cbind(1, data$dose)
    covariance <- solve(t(design) %*% precision %*% design)
    beta <- covariance %*% t(design) %*% precision %*% data$y
    across <- dense_field(fit, new$time, data$time)
    lever <- cbind(1, new$dose) - across %*% precision %*% design
    variances <- diag(dense_field(fit, new$time, new$time) - across %*% precision %*% t(across))
    errors <- sqrt(variances + diag(lever %*% covariance %*% t(lever)))
    found <- predict(fit, new, se.fit = TRUE)
    within <- if (solver == "exact") 0.005 else 0.15
    expect_near((found$fit - across %*% precision %*% data$y - lever %*% beta) / errors, 0, within)
    expect_near(found$se.fit / interval_stretch(fit) / errors, 1, within)
    expect_near((coef(fit) - beta) / sqrt(diag(covariance)), 0, within)
    expect_near(fit$sebeta / sqrt(diag(covariance)), 1, within)
  }
})

test_that("every family finds a curve beside correlated errors, and no series that only resembles them", {
  set.seed(1)
  data <- series_data(400)
  for (family in names(responses)) {
    data$y <- responses[[family]](data$eta)
    fit <- quiet_fit(y ~ . - eta + gp(time), data, family = family)
    expect_identical(names(fit$selected), "a", label = family)
    link <- as.matrix(predict(fit, type = "link"))
    expect_gt(abs(cor(link[, min(2, ncol(link))], data$eta)), 0.8, label = family)
  }
})

test_that("smooth columns are judged across the cells of a long series", {
  set.seed(1)
  smooth <- function() as.vector(scale(cumsum(cumsum(rnorm(2500)))))
  data <- data.frame(time = 1:2500, real = autoregression(2500), fake = replicate(12, smooth()))
  data$y <- 0.3 * data$real + smooth() + rnorm(2500)
  expect_identical(names(quiet_fit(y ~ . + gp(time), data)$selected), "real")
  tests <- vgpr_test(y ~ . + gp(time), data)
  expect_identical(tests$term[tests$p.value < 0.001], "real")
})

test_that("the units of a place, the order of the rows and the interface change nothing", {
  set.seed(1)
  data <- plane_data(150)
  predicted <- function(data, ...) predict(seeded(quiet_fit(y ~ gp(east, north), data)), ...)
  usual <- predicted(data, se.fit = TRUE)
  expect_equal(predicted(transform(data, east = 1000 * east + 5e5)), usual$fit, tolerance = 1e-4)
  expect_near((rev(predicted(data[150:1, ])) - usual$fit) / usual$se.fit, 0, 0.1)
  by_matrix <- seeded(quiet_fit(data$y, as.matrix(data[1:2]), random = ~ gp(east, north)))
  expect_length(by_matrix$selected, 0)
  expect_near((predict(by_matrix, as.matrix(data[1:2])) - usual$fit) / usual$se.fit, 0, 0.1)
})

test_that("a forecast carries a cycle on, returns to the trend, and grows less sure", {
  set.seed(1)
  data <- data.frame(day = as.Date("2020-01-01") + 0:499)
  truth <- function(day) 0.02 * as.numeric(day - data$day[1]) + sinpi(2 * as.numeric(day) / 7)
  data$y <- truth(data$day) + autoregression(500) + rnorm(500, sd = 0.2)
  fit <- quiet_fit(y ~ gp(day) + gp(day, period = as.difftime(1, units = "weeks")), data, X = ~day)
  ahead <- data.frame(day = max(data$day) + c(1, 8, 100:106))
  found <- predict(fit, ahead, se.fit = TRUE)
  expect_true(all(diff(found$se.fit[1:3]) > 0))
  gaps <- found$fit[-(1:2)] - truth(ahead$day[-(1:2)])
  expect_lt(sd(gaps), 0.15)
  expect_lt(abs(mean(gaps)), 1)
  expect_refusal(predict(fit, data.frame(day = as.POSIXct("2021-06-01"))), "day")
})

test_that("a single cycle and the sphere have no edge", {
  set.seed(1)
  hours <- transform(data.frame(hour = runif(150, 0, 24)), y = cospi(hour / 12) + rnorm(150, sd = 0.3))
  ends <- predict(quiet_fit(y ~ gp(hour, period = 24), hours), data.frame(hour = c(0, 24)))
  expect_equal(ends[[1]], ends[[2]])
  globe <- data.frame(lon = runif(300, -180, 180), lat = runif(300, -90, 90))
  globe$y <- cospi(globe$lat / 180) * sinpi(globe$lon / 180) + rnorm(300, sd = 0.1)
  fit <- quiet_fit(y ~ gp(lon, lat, sphere = TRUE), globe)
  found <- predict(fit, data.frame(lon = c(-180, 180, 0, 50, 90), lat = c(5, 5, 90, 90, 0)))
  expect_equal(unname(found[c(1, 3)]), unname(found[c(2, 4)]))
  expect_near(found[5], 1, 0.15)
  expect_identical(fit$gp$along, "km")
})

test_that("each subject has a curve, which a new subject and the population lack", {
  set.seed(1)
  data <- data.frame(id = gl(60, 20), week = 1:20)
  data$y <- c(replicate(60, autoregression(20))) + rnorm(1200, sd = 0.1)
  held <- data$week == 10
  fit <- quiet_fit(y ~ gp(week, by = id), data[!held, ])
  expect_lt(error_of(fit, data[held, ]), 0.45)
  new <- predict(fit, data.frame(id = "new", week = 10), interval = "prediction")
  expect_near(new, c(0, -2, 2), 0.4)
  expect_near(predict(fit, data[10, ], interval = "prediction", re.form = NA), new, 0.01)
  expect_lt(predict(fit, data[10, ], population = TRUE, se.fit = TRUE)$se.fit, 0.2)
  draws <- as.matrix(simulate(fit, 2000, newdata = data.frame(id = c("a", "a", "b"), week = c(5, 6, 5))))
  expect_near(cor(t(draws))[1, 2:3], c(0.9, 0), 0.12)
})

test_that("added rows, terms, effects and a saved fit keep the places", {
  set.seed(1)
  data <- transform(series_data(300, 1), y = eta + rnorm(300, sd = 0.2))
  first <- quiet_fit(y ~ a + gp(time), data[1:200, ])
  grown <- vgpr_add(first, data[seq(201, 299, 2), ])
  expect_lt(error_of(grown, data[seq(202, 298, 2), ]), 0.6 * error_of(first, data[seq(202, 298, 2), ]))
  terms <- predict(first, data[1:50, ], type = "terms")
  expect_identical(colnames(terms), c("a", "gp(time)"))
  expect_equal(rowSums(terms) + attr(terms, "constant"), predict(first, data[1:50, ]))
  expect_gt(cor(terms[, "gp(time)"], (data$eta - sin(5 * data$a))[1:50]), 0.9)
  for (type in c("partial", "ale", "slice")) {
    curve <- vgpr_effects(first, "a", type)
    expect_lt(sd(curve$fit - sin(5 * curve$value)), 0.15, label = type)
  }
  expect_identical(predict(unserialize(serialize(first, NULL)), data), predict(first, data))
  expect_identical(is.na(predict(first, data.frame(a = 0.5, time = c(3, NA)))), c(FALSE, TRUE), ignore_attr = TRUE)
  expect_output(print(first), "gp\\(time\\): sd.*among the data")
  expect_match(deparse1(formula(first)), "gp(time)", fixed = TRUE)
})

test_that("a prediction in a large gap is as good as the exact one", {
  set.seed(1)
  all <- plane_data(2500)
  all$y <- drop(rnorm(2500) %*% chol(exp(-as.matrix(dist(all[1:2])) / 8))) + rnorm(2500, sd = 0.1)
  is_gap <- abs(all$east - 10) < 2 & abs(all$north - 5) < 2.5
  fit <- quiet_fit(y ~ gp(east, north), all[!is_gap, ])
  exact <- predict(fit, all[is_gap, ], se.fit = TRUE)
  fit$refined$stack$members[[1]]$neighbors <- 16
  gap <- function(...) sqrt(mean(((predict(fit, all[is_gap, ], ...) - exact$fit) / exact$se.fit)^2))
  expect_lt(gap(), 0.5)
  expect_lt(gap(), 0.7 * gap(m = 16))
})

test_that("cross-validation can leave out blocks or the future", {
  set.seed(1)
  data <- transform(data.frame(time = 1:160), y = autoregression(160, 0.95) + rnorm(160, sd = 0.1))
  scored <- function(kind) vgpr_cv(y ~ gp(time), data, folds = 4, leave_out = kind)
  scores <- lapply(c("rows", "blocks", "future"), scored)
  expect_lt(1.5 * scores[[1]]$rmse, min(scores[[2]]$rmse, scores[[3]]$rmse))
  expect_equal(scores[[2]]$folds, rep(1:4, each = 40), ignore_attr = TRUE)
  expect_equal(scores[[3]]$folds, c(rep(NA, 80), rep(1:4, each = 20)), ignore_attr = TRUE)
  data$y[141:160] <- data$y[141:160] + 5
  later <- scored("future")
  expect_near((later$predictions - scores[[3]]$predictions)[81:160], 0, 0.05)
  expect_output(print(later), "on the future")
  expect_refusal(vgpr_cv(y ~ time, data, leave_out = "blocks"), "leave_out", "gp(")
})

test_that("a map has true proportions, and shows the mean, its error or a chance", {
  set.seed(1)
  fit <- quiet_fit(y ~ gp(east, north), plane_data(300))
  map <- function(...) ggplot2::autoplot(fit, type = "map", ...)
  cells <- map()$data
  expect_lt(sd(cells$value - sin(cells$x / 2) - cos(cells$y)), 0.2)
  expect_identical(map()$coordinates$ratio, 1)
  at <- data.frame(east = cells$x, north = cells$y)
  expect_equal(map(show = "sd")$data$value, predict(fit, at, se.fit = TRUE)$se.fit, ignore_attr = TRUE)
  expect_equal(map(threshold = 1)$data$value, predict(fit, at, type = "exceedance", threshold = 1), ignore_attr = TRUE)
  expect_no_error(ggplot2::ggplot_build(map(newdata = at[1:50, ])))
  expect_refusal(map(show = "exceedance"), "threshold")
})

test_that("an sf object of points is data, and degrees mean the sphere", {
  skip_unless_thorough("sf")
  set.seed(1)
  data <- plane_data(120)
  points <- sf::st_as_sf(data, coords = c("east", "north"), crs = 4326)
  on_sphere <- predict(seeded(quiet_fit(y ~ gp(east, north, sphere = TRUE), data)), data[1:5, ])
  for (formula in c(y ~ . + gp(geometry), y ~ . + gp(X, Y), y ~ gp(lat, lon))) {
    fit <- seeded(quiet_fit(formula, points))
    expect_equal(predict(fit, points[1:5, ]), on_sphere)
  }
  doubled <- sf::st_as_sf(data, coords = c("east", "north"), crs = 4326, remove = FALSE)
  expect_equal(predict(seeded(quiet_fit(y ~ . + gp(east, north), doubled)), data[1:5, ]), on_sphere)
  expect_refusal(predict(quiet_fit(y ~ gp(east, north), data), points), "lacks the column")
  projected <- sf::st_transform(points, 3857)
  expect_false(quiet_fit(y ~ gp(geometry), projected)$fields[[1]]$sphere)
  expect_refusal(predict(fit, projected), "st_transform")
  expect_refusal(vgpr_fit(y ~ gp(lon, lat), projected), "Write gp")
  for (formula in c(y ~ gp(geometry), y ~ gp(X / 1000, Y / 1000), y ~ .)) {
    fit <- quiet_fit(formula, projected)
    expect_length(predict(fit, projected[1:5, ]), 5)
    expect_refusal(predict(fit, points[1:5, ]), "st_transform")
  }
  fit <- quiet_fit(y ~ gp(geometry), projected)
  expect_refusal(predict(fit, points[1:5, ], random = points[1:5, ]), "st_transform")
  expect_refusal(vgpr_fit(y ~ gp(geometry), sf::st_buffer(projected, 10)), "not of points")
  expect_length(quiet_fit(y ~ ., points)$selected, 2)
})

test_that("a model without gp() says when its rows are dependent, but not when they are only sorted", {
  set.seed(1)
  walks <- data.frame(y = cumsum(rnorm(200)), walk = replicate(6, cumsum(rnorm(200))))
  expect_message(vgpr_fit(y ~ ., walks), "add gp\\(time\\)", class = "vgpr_dependence")
  with_walk <- vgpr_control(keep = "walk.1")
  hidden <- transform(cbind(walks, x = rnorm(200)), y = y + 5 * sd(y) * x)
  expect_message(vgpr_fit(y ~ ., hidden, control = with_walk), class = "vgpr_dependence")
  dated <- cbind(walks, day = as.Date("2020-01-01") + 1:200)[sample(200), ]
  expect_message(vgpr_test(y ~ ., dated, control = with_walk), "add gp\\(day\\)")
  mapped <- transform(plane_data(300), walk.1 = sin(east / 3 + north / 2))
  expect_message(vgpr_fit(y ~ ., mapped, control = with_walk), "add gp\\(east, north\\)")
  clustered <- transform(data.frame(g = gl(20, 10)), x = rnorm(20)[g] + rnorm(200, sd = 0.3))
  clustered$y <- clustered$x + rnorm(20)[clustered$g] + rnorm(200, sd = 0.3)
  expect_no_message(vgpr_fit(y ~ x + (1 | g), clustered), class = "vgpr_dependence")
  plain <- wave(300)
  grid <- transform(expand.grid(a = 1:20, b = 1:20), y = sin(a / 4) + b / 10 + rnorm(400, sd = 0.1))
  for (data in list(plain[order(plain$y), ], plain[order(plain$a), ], plain[order(plain$c > 0.5, plain$y), ], grid)) {
    expect_no_message(vgpr_fit(y ~ ., data), class = "vgpr_dependence")
  }
})

test_that("tests heed groups that are too long for a cell", {
  set.seed(1)
  series <- function() c(replicate(15, autoregression(150)))
  data <- data.frame(g = gl(15, 150), y = series(), x = replicate(20, series()))
  expect_lte(sum(suppressMessages(vgpr_test(y ~ . + (1 | g), data))$p.value < 0.05), 3)
})

test_that("a wrong gp() term is refused with a remedy", {
  data <- transform(seeded(plane_data(40)), id = gl(4, 10), flat = 1)
  refused <- function(formula, ..., control = vgpr_control()) {
    expect_refusal(vgpr_fit(formula, data, control = control), ...)
  }
  refused(y ~ gp(), "must name its columns")
  refused(y ~ gp(east, k = 3), "`k`")
  refused(y ~ gp(east, y), "has the response")
  refused(y ~ gp(id), "numbers, dates or times", "`by`")
  refused(y ~ gp(nowhere), "nowhere")
  refused(y ~ gp(east, flat), "constant column")
  refused(y ~ gp(east, period = -1), "positive number")
  refused(y ~ gp(east, north, period = 2), "one column")
  refused(y ~ gp(east, sphere = TRUE), "two columns")
  refused(y ~ gp(east, 20 * north, sphere = TRUE), "latitude beyond 90")
  suppressMessages(refused(y ~ gp(east):north, "by itself"))
  refused(y ~ north + gp(east), "`trees`", control = vgpr_control(trees = TRUE))
  refused(y ~ north + gp(east), "paper's preset", control = vgpr_control("paper"))
  expect_refusal(predict(quiet_fit(y ~ gp(east, north), data), data["east"]), "north")
})

test_that("a term reads new rows as it read the old, moves with its candidate, and can be removed", {
  set.seed(1)
  data <- transform(data.frame(time = 1:150, x = rnorm(150)), y = sin(time / 15) + x + rnorm(150, sd = 0.1))
  scaled <- quiet_fit(y ~ x + gp(scale(time)), data)
  expect_equal(predict(scaled, data[1:20, ]), predict(scaled, data)[1:20], ignore_attr = TRUE)
  expect_warning(vgpr_fit(y ~ gp(max(time) - time), data), "more than its own row")
  both <- quiet_fit(y ~ time + x + gp(time), data, control = vgpr_control(keep = "time"))
  expect_equal(vgpr_slopes(both), vgpr_slopes(both, data), tolerance = 1e-3)
  curve <- vgpr_effects(both, "time")
  expect_lt(sd(curve$fit - sin(curve$value / 15)), 0.06)
  expect_length(update(vgpr_fit(y ~ x + gp(time), data), . ~ . - gp(time))$fields, 0)
  skip_if_not_installed("units")
  data$km <- units::set_units(data$time, "km", mode = "standard")
  fit <- quiet_fit(y ~ x + gp(km), data)
  in_metres <- replace(data, "km", list(units::set_units(data$km, "m", mode = "standard")))
  expect_equal(predict(fit, in_metres), predict(fit, data))
})

test_that("beside gp() a gross error is discounted and a peak is not, and walks confound nothing", {
  set.seed(1)
  data <- transform(data.frame(time = 1:300, x = runif(300)), y = sin(time / 20) + 2 * x + rnorm(300, sd = 0.2))
  spoilt <- quiet_fit(y ~ x + gp(time), transform(data, y = replace(y, 150, 9999)))
  expect_identical(spoilt$outliers$row, 150L)
  expect_near(predict(spoilt, data[149, ]), data$y[149], 0.6)
  peaked <- transform(data, y = y + 60 * exp(-(time - 80)^2 / 3))
  expect_identical(nrow(quiet_fit(y ~ x + gp(time), peaked)$outliers), 0L)
  confounded <- replicate(16, {
    walks <- data.frame(time = 1:300, walk = replicate(5, cumsum(rnorm(300))))
    length(quiet_fit(walk.1 ~ . - walk.2 + gp(time), walks, X = ~walk.2)$adjustment[[1]]$confounders) > 0
  })
  expect_lte(mean(confounded), 0.4)
})

test_that("survey weights keep their scale in added rows, and draws their width in a forecast", {
  set.seed(1)
  data <- transform(data.frame(time = 1:200, w = runif(200, 0.005, 0.015)), y = rpois(200, exp(1 + sin(time / 10))))
  fit <- quiet_fit(y ~ gp(time), data[-200, ], family = "poisson", weights = w)
  errors <- function(fit) mean(predict(fit, data, se.fit = TRUE)$se.fit)
  expect_near(errors(vgpr_add(fit, data[200, ], weights = w)) / errors(fit), 1, 0.05)
  fit <- quiet_fit(y ~ gp(time), data.frame(time = 1:300, y = autoregression(300, 0.8)))
  ahead <- data.frame(time = c(305, 320, 3000))
  draws <- attr(get_predict.vgpr_fit(fit, ahead), "posterior_draws")
  expect_near(apply(draws, 1, sd) / predict(fit, ahead, se.fit = TRUE)$se.fit, 1, 0.12)
})

test_that("a time that is a candidate too carries its trend on past the last visit", {
  chicks <- as.data.frame(ChickWeight)
  for (last in c(10, 12, 14, 16)) {
    set.seed(1)
    fit <- quiet_fit(weight ~ Time + Diet + gp(Time, by = Chick), chicks[chicks$Time <= last, ])
    expect_true(all(diff(predict(fit, data.frame(Time = last + 0:2, Diet = "1"), population = TRUE)) > 0))
  }
})

test_that("a duration that is a candidate too moves its field in the field's own units", {
  set.seed(1)
  days <- data.frame(t = 1:200, y = sin(1:200 / 8) + rnorm(200, sd = 0.1))
  slopes <- function(data) c(vgpr_slopes(seeded(quiet_fit(y ~ t + gp(t), data, control = vgpr_control(keep = "t")))))
  expect_near(86400 * slopes(transform(days, t = as.difftime(t, units = "days"))), slopes(days), 0.005)
})

test_that("dependence is noticed where sites repeat", {
  set.seed(1)
  sites <- data.frame(lon = runif(150), lat = runif(150))
  root <- chol(exp(-as.matrix(dist(sites)) / 0.4))
  sites[c("x", "y")] <- crossprod(root, matrix(rnorm(300), 150))
  data <- transform(sites[sample(rep(1:150, 3)), ], y = y + rnorm(450, sd = 0.1))
  expect_message(vgpr_fit(y ~ ., data, control = vgpr_control(keep = "x")), "gp\\(lon", class = "vgpr_dependence")
})

test_that("jumps among near rows do not rescale the doubt far from all of them", {
  set.seed(1)
  data <- data.frame(t = 1:600, y = cumsum(rnorm(600, sd = ifelse(runif(600) < 0.05, 3, 0.1))))
  errors <- predict(quiet_fit(y ~ gp(t), data), data.frame(t = c(610, 660, 800, 5000)), se.fit = TRUE)$se.fit
  expect_true(all(diff(errors) > 0))
  expect_gt(errors[4], sd(data$y))
})

test_that("a map of more rows than one block holds has no seam in the gaps between them", {
  skip_unless_thorough()
  fit <- seeded(vgpr_fit(depth ~ gp(long, lat, sphere = TRUE), quakes))
  grid <- expand.grid(long = seq(166, 188, 0.02), lat = c(-13, -20, -30))
  expect_lt(max(abs(diff(matrix(predict(fit, grid), ncol = 3), differences = 2))), 15)
})
