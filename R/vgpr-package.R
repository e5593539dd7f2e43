# The package's own help page (?vgpr), its imports, and the names of the kernels.

#' vgpr: Gaussian-process regression with variable selection
#'
#' [vgpr_fit()] finds which candidate covariates matter and fits a Gaussian process to them. [predict.vgpr_fit()]
#' predicts from the fit, with intervals. [vgpr_test()] and [vgpr_stability()] say how sure the selection is, and
#' [vgpr_cv()] says how well the whole procedure predicts.
#'
#' @section The model:
#' The model is \eqn{y = X\beta + f(x) + \epsilon}: a linear mean, a smooth function of the covariates, and noise. The
#' function \eqn{f} is a Gaussian process. Its values at two rows \eqn{x} and \eqn{x'} have the covariance
#' \eqn{\sigma^2 k(q)}, where the kernel \eqn{k} falls with the scaled distance \eqn{q}, and
#' \eqn{q^2 = \sum_l r_l^2 (x_l - x'_l)^2}. For classes and counts, \eqn{X\beta + f(x)} is the linear predictor, as in
#' [glm()]. `vignette("method")` explains the rest.
#'
#' @section Glossary:
#' \describe{
#'   \item{range}{A covariate's length-scale: roughly, how far it must move before the response
#'     changes course. It is not the covariate's maximum less its minimum.}
#'   \item{relevance}{\eqn{r_l}, which is one over the range. A relevance of zero drops the covariate.}
#'   \item{nugget}{The variance of the noise \eqn{\epsilon} as a share of \eqn{\sigma^2}.}
#'   \item{neighbours, `m`}{The Vecchia approximation of the likelihood puts the rows in an order, and conditions each
#'     on only its `m` nearest earlier rows, its neighbours. Distances are scaled by the relevances.}
#'   \item{summand}{One row's term of the Vecchia log-likelihood.}
#'   \item{path}{The sequence of models that is fitted as the penalty \eqn{\lambda} on the relevances falls.}
#'   \item{refinement}{A part that is added to the model where the data call for it: transformations (warps), main
#'     effects, linear combinations of covariates (a rotation), shrunken effects of unselected covariates (a
#'     background), a noise variance that varies, or boosted trees. See [vgpr_fit()].}
#' }
#'
#' @section Options:
#' \describe{
#'   \item{`vgpr.threads`}{The number of threads. The default, and the most that is used, is the number of cores. The
#'     number of threads never changes a result.}
#'   \item{`vgpr.memory`}{The number of bytes for the rows that a fit reads from a lazy table, such as one in a
#'     database. The default is a gigabyte. The model itself takes more; see `vignette("large-data")`.}
#'   \item{`vgpr.simd`}{The instruction set of the package's own kernels and neighbour search: `"avx512"`, `"avx2"`,
#'     `"neon"` or `"scalar"`. The default is the widest set that the processor has. Dense matrix algebra uses the
#'     widest in any case. The choice changes results only by rounding error.}
#' }
#'
#' @references Cao, J., Guinness, J., Genton, M. G. and Katzfuss, M. (2022). Scalable
#'   Gaussian-process regression and variable selection using Vecchia approximations. *Journal of
#'   Machine Learning Research*, 23.
#' @useDynLib vgpr, .registration = TRUE
#' @import stats
#' @importFrom ggplot2 .data
#' @keywords internal
"_PACKAGE"

# These are the kernels that `covfun_name` can name. The core knows a kernel by its position, so they must be in the
# order of the core's `Kernel::ALL`.
covfun_names <- paste0(
  c("exponential", "matern15", "matern25", "matern35", "matern45", "squared_exponential"),
  "_scaledim"
)
