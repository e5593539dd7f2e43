set.seed(1)
data <- data.frame(
  a = runif(250), b = runif(250), kind = sample(c("north", "south", "west"), 250, TRUE), flag = runif(250) > 0.5
)
truth <- with(data, sin(5 * a) + 4 * (a - 0.5) * b + (kind == "west") + flag)
data$y <- truth + rnorm(250, sd = 0.1)
fits <- list(
  gaussian = vgpr_fit(y ~ ., data), binomial = vgpr_fit(factor(y > 1.2) ~ ., data),
  poisson = vgpr_fit(rpois(250, exp(truth)) ~ a + b + kind + flag, data, family = "poisson"),
  multinomial = vgpr_fit(cut(y, 3, c("low", "mid", "high")) ~ ., data)
)
at <- function(fit, term, value, rows = TRUE) {
  colMeans(as.matrix(predict(fit, replace(data, term, value)[rows, , drop = FALSE])))
}

test_that("partial dependence, slices and slopes are what predict() gives", {
  for (fit in fits) {
    found <- vgpr_effects(fit, "a")
    expect_near(found$fit, as.vector(do.call(rbind, lapply(unique(found$value), at, fit = fit, term = "a"))), 1e-4)
    expect_true(all(found$lwr < found$fit & found$fit < found$upr))
    found <- vgpr_effects(fit, "flag")
    expect_identical(list(unique(found$level), unique(found$value)), list(c("FALSE", "TRUE"), NA_real_))
    expect_near(found$fit, as.vector(rbind(at(fit, "flag", FALSE), at(fit, "flag", TRUE))), 1e-4)
    slopes <- (predict(fit, transform(data, a = a + 1e-5)) - predict(fit, transform(data, a = a - 1e-5))) / 2e-5
    found <- vgpr_slopes(fit, data)
    expect_equal(if (is.matrix(found)) found[, "a"] else found[, "a", ], slopes, tolerance = 1e-3)
  }
  fit <- fits$gaussian
  expect_identical(colnames(vgpr_slopes(fit, data[1, ])), c("a", "b"))
  found <- vgpr_effects(fit, "a", "slice", level = 0.8)
  typical <- data.frame(
    a = found$value, b = sort(data$b)[125], kind = names(which.max(table(data$kind))), flag = sort(data$flag)[125]
  )
  expect_equal(as.matrix(found[4:6]), predict(fit, typical, interval = "confidence", level = 0.8), ignore_attr = TRUE)
  expect_refusal(vgpr_effects(fit, "y"), "`terms`", "`y`")
})

test_that("accumulated local effects add up the changes among the rows of each step", {
  found <- vgpr_effects(fits$gaussian, "a", "ale")
  step <- findInterval(data$a, found$value, all.inside = TRUE, left.open = TRUE)
  change <- function(k) {
    at(fits$gaussian, "a", found$value[k + 1], step == k) - at(fits$gaussian, "a", found$value[k], step == k)
  }
  expect_equal(diff(found$fit), vapply(seq_len(nrow(found) - 1), change, 1))
  expect_near(mean(approx(found$value, found$fit, data$a, rule = 2)$y), 0, 0.02)
})

test_that("a band is a dense GP's for the average, and covers the truth near its level", {
  locs <- unname(as.matrix(data[1:60, 1:2]))
  fit <- fixed_fit(data$y[1:60], locs, c(1, 0.3, 0.5, 0.4))
  found <- vgpr_effects(fit, 1)
  dense <- dense_gp(fit$covparms, fit$covfun_name, fit$y, locs)
  sds <- vapply(found$value, function(a) sqrt(mean(dense$posterior(cbind(a, locs[, 2]))$covariance)), 1)
  expect_equal(found$upr - found$fit, qnorm(0.975) * sds, tolerance = 1e-5)
  skip_unless_thorough()
  covered <- replicate(25, {
    found <- vgpr_effects(
      vgpr_fit(sin(5 * data$a) + data$a * data$b + rnorm(250, sd = 0.2), data[1:2], select = FALSE), "a"
    )
    true <- sin(5 * found$value) + found$value * mean(data$b)
    mean(found$lwr < true & true < found$upr)
  })
  expect_near(mean(covered), 0.95, 0.04)
})

test_that("the pair that interacts is listed and drawn, on axes in its own units", {
  fit <- fits$gaussian
  pairs <- summary(fit)$interactions
  expect_identical(list(pairs$first, pairs$second), list("a", "b"))
  expect_near(pairs$strength, 1 / 9 / var(data$y), 0.04)
  expect_identical(autoplot(fit, "surface")$labels[c("x", "y")], list(x = "a", y = "b"), ignore_attr = TRUE)
  layered <- ggplot2::ggplot_build(autoplot(fit, terms = c("a", "kind")) + ggplot2::geom_vline(xintercept = 0.9))
  expect_near(layered$layout$panel_params[[1]]$x.range, c(0, 1), 0.06)
  expect_identical(as.character(layered$layout$panel_params[[2]]$x$get_labels()), c("north", "south", "west"))
  withr::local_pdf(NULL)
  for (fit in fits[-1]) {
    for (type in c("effects", "ale", "surface", "importance", "path", "diagnostics")) {
      expect_s3_class(expect_silent(plot(fit, type)), "ggplot")
    }
  }
})

test_that("a strong column of two values shares the other covariates' curves, and has the slope between its values", {
  set.seed(1)
  data <- data.frame(uniform(1500, 2), z = rbinom(1500, 1, 0.5))
  truth <- with(data, 2 * z + sin(5 * x1) * x2)
  data$y <- truth + rnorm(1500, sd = 0.3)
  for (rows in list(data, transform(data, z = 1 - z))) {
    fit <- vgpr_fit(y ~ ., rows)
    expect_lt(fit$relevance[["z"]], 10)
    expect_lt(sd(predict(fit, rows) - truth), 0.05)
    expect_near(abs(mean(vgpr_slopes(fit)[, "z"])), 2, 0.05)
  }
})

test_that("the band of a fit's only covariate is about its confidence interval, also where the link is in doubt", {
  set.seed(1)
  a <- runif(300)
  rare <- list(binomial = rbinom(300, 1, plogis(25 * (a - 0.5))), poisson = rpois(300, exp(14 * a - 11)))
  for (family in names(rare)) {
    fit <- vgpr_fit(rare[[family]], data.frame(a), family = family)
    band <- vgpr_effects(fit)
    interval <- predict(fit, data.frame(a = band$value), interval = "confidence")
    expect_near(log((band$upr - band$lwr) / (interval[, "upr"] - interval[, "lwr"])), 0, 0.5)
  }
})

test_that("accumulated local effects and surfaces average over the rows by their weights", {
  data$count <- ifelse(data$b > 0.5, 9, 1)
  data$y <- seeded(with(data, 4 * a * b + flag * (a + 1) + rnorm(250, sd = 0.1)))
  fit <- seeded(vgpr_fit(y ~ a + b + flag, data, weights = count))
  found <- vgpr_effects(fit, "a", "ale")
  slope <- with(data, weighted.mean(4 * b + flag, count))
  expect_near(diff(range(found$fit)) / diff(range(found$value)), slope, 0.15)
  expect_near(weighted.mean(approx(found$value, found$fit, data$a, rule = 2)$y, data$count), 0, 0.02)
  tiles <- autoplot(fit, "surface", terms = c("a", "flag"))$data
  expect_near(coef(lm(fit ~ x, tiles[tiles$y == 1, ]))[["x"]], 4 * weighted.mean(data$b, data$count), 0.15)
})

test_that("an exposure does not hide the interaction in a count", {
  data$exposure <- seeded(exp(rnorm(250, 3, 2)))
  link <- with(data, 0.7 * a + 0.7 * b + 3 * (a - 0.5) * (b - 0.5))
  data$y <- seeded(rpois(250, data$exposure * exp(link)))
  fit <- seeded(vgpr_fit(y ~ a + b + offset(log(exposure)), data, family = "poisson"))
  expect_near(summary(fit)$interactions$strength, 9 / 144 / var(link), 0.1)
  # The counts are large, so the two covariates explain nearly all that the exposure does not.
  expect_gt(sum(summary(fit)$covariates$importance), 0.95)
})

test_that("a table of counts has the importances, interactions and slices of its rows", {
  table <- expand.grid(a = 0:3, b = 0:3, y = 0:1)
  chance <- with(table, plogis(-1 + 0.8 * a + 0.5 * b - 6 * (a == 3 & b == 3)))
  size <- with(table, ifelse(a == 0, 150, 20) * ifelse(b == 0, 4, 1))
  table$count <- ceiling(size * ifelse(table$y == 1, chance, 1 - chance))
  both <- vgpr_control(keep = c("a", "b"))
  of_table <- seeded(vgpr_fit(y ~ a + b, table, family = "binomial", weights = count, control = both))
  of_rows <- seeded(vgpr_fit(y ~ a + b, table[rep(1:32, table$count), ], family = "binomial", control = both))
  expect_near(interaction_table(of_table)$strength, interaction_table(of_rows)$strength, 0.05)
  expect_near(importance(of_table), importance(of_rows), 0.01)
  expect_near(vgpr_effects(of_table, "a", "slice")$fit, vgpr_effects(of_rows, "a", "slice")$fit, 0.02)
})
