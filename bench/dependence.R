# The figures for gp() terms in docs/accuracy.md:  Rscript bench/dependence.R [audit satellite forecasts visits]
# VGPR_HEATON names a checkout of the repository finnlindgren/heatoncomparison. For the audit, VGPR_FAMILIES,
# VGPR_ERRORS and VGPR_ROWS choose the cells, and VGPR_DRAWS their draws (20).

source("bench/common.R")

quiet_fit <- function(...) suppressMessages(vgpr_fit(...))
chosen <- function(variable, all) strsplit(Sys.getenv(variable, toString(all)), ", *")[[1]]

# Each kind of dependence gives `n` places, its gp() term, and a function that draws a standardised column there.
series <- function(draw) {
  function(n) list(places = data.frame(time = seq_len(n)), term = "gp(time)", draw = function() draw(n))
}
error_kinds <- list(
  ar = series(function(n) sqrt(1 - 0.9^2) * as.vector(arima.sim(list(ar = 0.9), n))),
  walk = series(function(n) as.vector(scale(cumsum(rnorm(n))))),
  field = function(n) {
    places <- data.frame(east = runif(n), north = runif(n))
    root <- chol(exp(-as.matrix(dist(places)) / 0.2))
    list(places = places, term = "gp(east, north)", draw = function() drop(rnorm(n) %*% root))
  }
)

families <- list(
  gaussian = list(draw = function(eta) rnorm(length(eta), eta, 0.5), mean = identity),
  binomial = list(draw = function(eta) rbinom(length(eta), 1, plogis(eta)), mean = plogis),
  poisson = list(draw = function(eta) rpois(length(eta), exp(eta)), mean = exp)
)

# The errors, a regressor with a known effect, and six fakes are all dependent in the same way.
audit_draw <- function(name, kind, n) {
  dependent <- error_kinds[[kind]](n)
  data <- data.frame(dependent$places, a = runif(n), dose = dependent$draw(), fake = replicate(6, dependent$draw()))
  eta <- sin(5 * data$a) + 0.5 * data$dose + 0.8 * dependent$draw()
  data$y <- families[[name]]$draw(eta)
  formula <- as.formula(paste("y ~ . - dose +", dependent$term))
  fit <- quiet_fit(formula, data, X = ~dose, family = name)
  tests <- suppressMessages(vgpr_test(formula, data, X = ~dose, family = name))
  at <- sample(n, 80)
  band <- predict(fit, data[at, ], interval = "confidence")
  truth <- families[[name]]$mean(eta[at])
  link <- function(value) mean(predict(fit, replace(data[at, ], "dose", value), type = "link"))
  error <- fit$sebeta[["dose"]]
  c(
    covers = mean(band[, "lwr"] <= truth & truth <= band[, "upr"]), squared_z = ((coef(fit)[["dose"]] - 0.5) / error)^2,
    gap = abs(link(1) - link(0) - coef(fit)[["dose"]]) / error, fake = any(grepl("fake", names(fit$selected))),
    rejected = mean(tests$p.value[grepl("fake", tests$term)] < 0.05), found = "a" %in% names(fit$selected)
  )
}

audit <- function() {
  print_header(
    "errors", "family", "rows", "95% intervals cover", "coefficient's z, RMS", "its gap to predict(), in SE",
    "a fake is selected", "fakes' p under 0.05", "the curve is selected", "seconds a draw"
  )
  draws <- as.integer(Sys.getenv("VGPR_DRAWS", 20))
  cells <- expand.grid(
    name = chosen("VGPR_FAMILIES", names(families)), kind = chosen("VGPR_ERRORS", names(error_kinds)),
    n = as.integer(chosen("VGPR_ROWS", c(100, 600))), stringsAsFactors = FALSE
  )
  for (cell in split(cells, seq_len(nrow(cells)))) {
    set.seed(1)
    time <- seconds(found <- rowMeans(replicate(draws, audit_draw(cell$name, cell$kind, cell$n))))
    found[["squared_z"]] <- sqrt(found[["squared_z"]])
    print_row(cell$kind, cell$name, cell$n, sprintf("%.2f", found), round(time / draws, 1))
  }
}

satellite <- function() {
  file <- file.path(Sys.getenv("VGPR_HEATON"), "Data", "AllSatelliteTemps.RData")
  if (!file.exists(file)) return(cat("(VGPR_HEATON names no checkout, so the satellite figures are missing.)\n"))
  all <- get(load(file))
  train <- all[!is.na(all$MaskTemp), ]
  test <- all[is.na(all$MaskTemp) & !is.na(all$TrueTemp), ]
  y <- test$TrueTemp
  report <- function(name, code) {
    set.seed(as.integer(Sys.getenv("VGPR_SEED", 1)))
    time <- seconds(found <- cbind(code, NA, NA))
    missed <- pmax(found[, 2] - y, y - found[, 3], 0)
    scores <- c(sqrt(mean((found[, 1] - y)^2)), mean(found[, 3] - found[, 2] + 40 * missed), mean(missed == 0))
    print_row(name, sprintf("%.3f", scores), round(time, 1))
  }
  intervals <- function(...) predict(quiet_fit(..., data = train), test, interval = "prediction")
  print_header("fit", "RMSE", "interval score", "95% intervals cover", "seconds")
  report("gp(Lon, Lat)", intervals(MaskTemp ~ gp(Lon, Lat)))
  report("Lon + Lat", intervals(MaskTemp ~ Lon + Lat))
  report("select = FALSE", intervals(MaskTemp ~ Lon + Lat, select = FALSE))
  if (!installed("GpGp")) return()
  report("GpGp", {
    locs <- lapply(list(train, test), function(rows) as.matrix(rows[c("Lon", "Lat")]))
    fit <- GpGp::fit_model(train$MaskTemp, locs[[1]], covfun_name = "exponential_isotropic", silent = TRUE)
    GpGp::predictions(fit, locs[[2]], matrix(1, length(y)))
  })
}

# The last two years of each series, and the two years from each of five earlier starts a year apart.
forecasts <- function() {
  all <- list(
    co2 = co2, nottem = nottem, "log AirPassengers" = log(AirPassengers), "log UKgas" = log(UKgas),
    "log UKDriverDeaths" = log(UKDriverDeaths)
  )
  from <- function(back, series) {
    period <- frequency(series)
    data <- data.frame(y = c(series), time = seq_along(series))
    known <- seq_len(nrow(data) - (2 + back) * period)
    ahead <- data[length(known) + seq_len(2 * period), ]
    airline <- predict(arima(ts(data$y[known], frequency = period), c(0, 1, 1), c(0, 1, 1)), nrow(ahead))$pred
    set.seed(1)
    fit <- quiet_fit(y ~ gp(time) + gp(time, period = period), data[known, ], X = ~time)
    found <- predict(fit, ahead, interval = "prediction")
    c(mean((found[, 1] - ahead$y)^2), mean((airline - ahead$y)^2), mean(found[, 2] < ahead$y & ahead$y < found[, 3]))
  }
  scores <- function(found) sprintf("%.2f", c(sqrt(found[1] / found[2]), found[3]))
  print_header("series", "RMSE over the airline model's", "95% intervals cover", "both over six starts", "")
  for (name in names(all)) {
    found <- sapply(0:5, from, all[[name]])
    print_row(name, scores(found[, 1]), scores(rowMeans(found)))
  }
}

# Each chick's next weighing, from all that were made before it.
visits <- function() {
  data <- as.data.frame(ChickWeight)
  print_header("day", "mean error", "RMSE", "95% intervals cover")
  for (day in c(seq(8, 20, 2), 21)) {
    set.seed(1)
    fit <- quiet_fit(weight ~ Time + Diet + gp(Time, by = Chick), data[data$Time < day, ])
    ahead <- data[data$Time == day, ]
    found <- predict(fit, ahead, interval = "prediction")
    y <- ahead$weight
    errors <- y - found[, 1]
    print_row(day, sprintf("%.2f", c(mean(errors), sqrt(mean(errors^2)), mean(found[, 2] < y & y < found[, 3]))))
  }
}

run_parts(list(audit = audit, satellite = satellite, forecasts = forecasts, visits = visits))
