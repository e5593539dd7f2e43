# The rivals that bench/league.R fits itself, to numbers or classes: CatBoost and LightGBM through bench/boosters.py,
# ranger, the Lasso and ridge. Each predicts means, or a matrix with a column of chances for each class.

forest <- function(split) {
  threads <- getOption("vgpr.threads")
  ranger::ranger(y ~ ., split$train, probability = is.factor(split$train$y), num.threads = threads, verbose = FALSE)
}

boosted <- function(split) {
  files <- tempfile(c("train", "test"))
  # Levels are marked, so that those that look like numbers stay categories, in their order.
  marked <- function(column) if (is.factor(column)) sprintf("level%05d", as.integer(column)) else column
  for (k in 1:2) utils::write.csv(lapply(split[[k]], marked), files[k], row.names = FALSE)
  lines <- python("bench/boosters.py", files)
  if (length(lines) == 0) {
    cat("(CatBoost or LightGBM is not installed, so their figures are missing.)\n")
    return(list())
  }
  found <- utils::read.csv(text = lines, check.names = FALSE)
  lapply(split.default(found, names(found)), as.matrix)
}

# The path of several classes takes minutes, so those have no linear rival.
penalised <- function(split, family) {
  if (family == "multinomial") return(list())
  both <- rbind(split$train, split$test)[names(split$train) != "y"]
  x <- model.matrix(~ ., Filter(function(column) length(unique(column)) > 1, both))
  train <- seq_len(nrow(split$train))
  lapply(c(lasso = 1, ridge = 0), function(alpha) {
    fit <- glmnet::cv.glmnet(x[train, ], split$train$y, family = family, alpha = alpha)
    found <- predict(fit, x[-train, ], s = "lambda.min", type = "response")
    if (family == "binomial") cbind(1 - found, found) else found
  })
}

rival_scores <- function(case) {
  predictions <- lapply(case$splits, function(split) {
    set.seed(1)
    c(boosted(split), ranger = list(predict(forest(split), split$test)$predictions), penalised(split, case$family))
  })
  # Two classes are scored by the chance of the second.
  scored <- function(found) if (case$family == "binomial") found[, 2] else found
  score <- function(rival) cases$table_score(case, lapply(predictions, function(own) scored(own[[rival]])))
  vapply(names(predictions[[1]]), score, 1)
}
