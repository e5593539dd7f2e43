# The methods that the paper compares with. Each takes a problem (see problems.R).

# Loaded here, so that loading is not timed.
for (package in c("glmnet", "mgcv", "rpart")) requireNamespace(package, quietly = TRUE)

cutoff <- 1e-7

validation_split <- function(problem) {
  split_problem(problem$y, problem$locs, seq_len(min(length(problem$y) / 4, 5000)), problem$genuine)
}

# The penalty is chosen on held-out rows, as VGPR's is.
lasso <- function(problem) {
  inner <- validation_split(problem)
  path <- glmnet::glmnet(inner$locs, inner$y)
  best <- path$lambda[which.min(colMeans((predict(path, inner$locs_test) - inner$y_test)^2))]
  list(predicted = drop(predict(path, problem$locs_test, best)), selected = which(coef(path, best)[-1] != 0))
}

tree <- function(problem) {
  fit <- rpart::rpart(y ~ ., data.frame(y = problem$y, unname(problem$locs)), xval = 0, maxsurrogate = 0)
  used <- setdiff(fit$frame$var, "<leaf>")
  list(predicted = predict(fit, data.frame(unname(problem$locs_test))), selected = as.integer(sub("X", "", used)))
}

# A sparse additive model: mgcv with selection, on the 20 columns whose own cubics fit best.
additive <- function(problem) {
  misfit <- apply(problem$locs, 2, function(x) sum(.lm.fit(outer(scale(x)[, 1], 0:3, "^"), problem$y)$residuals^2))
  columns <- utils::head(order(misfit), sized(20, 4))
  frame <- function(locs) data.frame(unname(locs[, columns]))
  formula <- reformulate(sprintf("s(X%d, bs = 'cr', k = 6)", seq_along(columns)), "y")
  fit <- mgcv::bam(formula, data = cbind(y = problem$y, frame(problem$locs)), select = TRUE, discrete = TRUE)
  freedom <- vapply(fit$smooth, function(smooth) sum(fit$edf[smooth$first.para:smooth$last.para]), 1)
  list(predicted = as.vector(predict(fit, frame(problem$locs_test))), selected = columns[freedom > 0.5])
}

python <- Sys.getenv("VGPR_PYTHON", "python3")

has_gpytorch <- function() {
  nzchar(Sys.which(python)) && system2(python, c("-c", shQuote("import gpytorch")), stderr = FALSE) == 0
}

# It selects nothing, so every column counts as selected. `cap` ends the Python process too.
kiss <- function(problem, cap) {
  exchange <- tempfile()
  dir.create(exchange)
  on.exit(unlink(exchange, recursive = TRUE))
  writeBin(problem$y, file.path(exchange, "y"))
  writeBin(as.vector(rbind(problem$locs, problem$locs_test)), file.path(exchange, "locs"))
  arguments <- c(shQuote(c(file.path(folder, "kiss-gp.py"), exchange)), dim(problem$locs), sized(30, 2))
  if (system2(python, arguments, timeout = cap + 1) != 0) stop("kiss-gp.py failed.")
  list(
    predicted = readBin(file.path(exchange, "predicted"), "double", length(problem$y_test)),
    selected = seq_len(ncol(problem$locs))
  )
}

# The next three work on theta = log(variance, squared relevances, nugget).
starting_theta <- function(d) log(c(0.25, rep(0.01, d), 4e-4))

as_covparms <- function(theta) exp(theta * c(1, rep(-0.5, length(theta) - 2), 1))

squared_relevances <- function(theta) exp(theta[-c(1, length(theta))])

bridge <- function(theta, lambda) c(0, lambda * squared_relevances(theta)^0.25, 0)

predict_from <- function(theta, problem) {
  squared <- squared_relevances(theta)
  # Beyond the 500 largest, which a fit can hold, the relevances are negligible.
  columns <- utils::head(order(-squared), min(max(sum(squared > cutoff), 1), 500))
  covparms <- as_covparms(theta)[c(1, columns + 1, length(theta))]
  fit <- given_parameters(problem$y, problem$locs[, columns, drop = FALSE], covparms)
  list(predicted = predict(fit, problem$locs_test[, columns, drop = FALSE]), selected = which(squared > cutoff))
}

# One step of Fisher scoring on the log parameters, with order and neighbours found anew.
fisher_step <- function(theta, y, locs, lambda) {
  scaled <- scale_columns(locs, sqrt(squared_relevances(theta)))
  order <- vgpr_order(scaled)
  blocks <- vgpr_neighbors(scaled[order, ], neighbors)
  at <- function(theta, ...) vgpr_loglik(as_covparms(theta), "matern25_scaledim", y[order], locs[order, ], blocks, ...)
  here <- at(theta, derivatives = TRUE)
  chain <- as_covparms(theta) * c(1, rep(-0.5, ncol(locs)), 1)
  step <- solve(
    here$info * tcrossprod(chain) + diag(1e-3, length(theta)), here$grad * chain - 0.25 * bridge(theta, lambda)
  )
  step <- pmin(pmax(step, -2), 2)
  for (length in 2^-(0:5)) {
    trial <- pmax(theta + length * step, -23)
    if (at(trial)$loglik - sum(bridge(trial, lambda)) > here$loglik - sum(bridge(theta, lambda))) return(trial)
  }
  theta
}

fisher <- function(problem) {
  theta <- starting_theta(ncol(problem$locs))
  for (iteration in seq_len(sized(100, 3))) {
    last <- theta
    theta <- fisher_step(theta, problem$y, problem$locs, 0)
    if (max(abs(exp(theta) - exp(last))) < 1e-4 * max(exp(theta))) break
  }
  predict_from(theta, problem)
}

squared_error <- function(predicted, problem) mean((predicted - problem$y_test)^2)

# Adds the covariate whose Vecchia fit predicts held-out rows best, while that gains 1%.
forward <- function(problem) {
  predict_with <- function(columns, problem) {
    fit <- suppressWarnings(vgpr_fit(
      problem$y, problem$locs[, columns, drop = FALSE], covfun_name = "matern25_scaledim", m = min(neighbors, 30),
      select = FALSE, control = vgpr_control(max_iter = sized(100, 2))
    ))
    predict(fit, problem$locs_test[, columns, drop = FALSE])
  }
  inner <- validation_split(problem)
  selected <- integer()
  least <- Inf
  while (length(selected) < min(ncol(problem$locs), sized(Inf, 2))) {
    candidates <- setdiff(seq_len(ncol(problem$locs)), selected)
    errors <- vapply(candidates, function(column) squared_error(predict_with(c(selected, column), inner), inner), 1)
    if (min(errors) > 0.99^2 * least) break
    least <- min(errors)
    selected <- c(selected, candidates[which.min(errors)])
  }
  list(predicted = predict_with(selected, problem), selected = selected)
}

# The exact negative log-likelihood with the bridge penalty, or its gradient.
exact_objective <- function(theta, y, locs, lambda, gradient = FALSE) {
  theta <- pmin(pmax(theta, -23), 10)
  q <- distances(scale_columns(locs, sqrt(squared_relevances(theta))))
  variance <- exp(theta[1])
  noise <- variance * exp(theta[length(theta)])
  root <- chol(variance * matern(q) + diag(noise, length(y)))
  white <- backsolve(root, y, transpose = TRUE)
  if (!gradient) return(sum(log(diag(root))) + sum(white^2) / 2 + sum(bridge(theta, lambda)))
  spread <- (chol2inv(root) - tcrossprod(backsolve(root, white))) / 2
  weights <- spread * variance * matern_slope(q)
  by_relevance <- 2 * colSums(locs * (rowSums(weights) * locs - weights %*% locs)) * squared_relevances(theta)
  c((length(y) - sum(white^2)) / 2, by_relevance, noise * sum(diag(spread))) + 0.25 * bridge(theta, lambda)
}

# Penalised exact GP regression: conjugate gradients from random starts, the penalty chosen on held-out rows.
exact_penalized <- function(problem) {
  inner <- validation_split(problem)
  best_at <- function(lambda) {
    fits <- lapply(seq_len(sized(3, 1)), function(start) {
      theta <- starting_theta(ncol(inner$locs)) + rnorm(ncol(inner$locs) + 2)
      optim(theta, exact_objective, function(...) exact_objective(..., gradient = TRUE),
            y = inner$y, locs = inner$locs, lambda = lambda, method = "CG", control = list(maxit = sized(100, 3)))
    })
    pmin(pmax(fits[[which.min(vapply(fits, `[[`, 1, "value"))]]$par, -23), 10)
  }
  thetas <- lapply(sized(4^(3:0), 4), best_at)
  errors <- vapply(thetas, function(theta) squared_error(predict_from(theta, inner)$predicted, inner), 1)
  predict_from(thetas[[which.min(errors)]], problem)
}
