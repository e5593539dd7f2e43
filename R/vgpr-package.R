#' vgpr: Gaussian-process regression with variable selection
#'
#' [vgpr_fit()] finds which candidate covariates matter and fits a Gaussian process to them;
#' [predict.vgpr_fit()] predicts with intervals. [vgpr_test()], [vgpr_stability()] and [vgpr_cv()] say
#' how sure the selection is and how well the whole procedure predicts.
#'
#' @section The model:
#' \eqn{y = X\beta + f(x) + \epsilon}, where \eqn{f} is a Gaussian process with covariance
#' \eqn{\sigma^2 k(q)} and \eqn{q^2 = \sum_l r_l^2 (x_l - x'_l)^2}. For classes and counts,
#' \eqn{X\beta + f(x)} is the linear predictor, as in [glm()]. `vignette("method")` explains the rest.
#'
#' @section Glossary:
#' \describe{
#'   \item{range}{A covariate's length-scale: roughly, how far it must move before the response
#'     changes course. It is not its maximum less its minimum.}
#'   \item{relevance}{\eqn{r_l}, one over the range. Zero drops the covariate.}
#'   \item{nugget}{The variance of the noise \eqn{\epsilon} as a share of \eqn{\sigma^2}.}
#'   \item{neighbours, `m`}{The Vecchia approximation lets each row depend on only its `m` nearest
#'     earlier rows, with distances scaled by the relevances.}
#'   \item{summand}{One row's term of that log-likelihood.}
#'   \item{path}{The models at a falling sequence of penalties \eqn{\lambda}.}
#'   \item{refinement}{A part that is added to the model where the data call for it: warps, main
#'     effects, a rotation, a background, varying noise or trees. See [vgpr_fit()].}
#' }
#'
#' @section Options:
#' \describe{
#'   \item{`vgpr.threads`}{The number of threads, at most the number of cores, which is the default.
#'     It never changes a result.}
#'   \item{`vgpr.memory`}{The bytes that a fit to a lazy table may take, by default a gigabyte.}
#'   \item{`vgpr.simd`}{Forces the instruction set of the package's own kernels and neighbour search:
#'     `"avx512"`, `"avx2"`, `"neon"` or `"scalar"`. The default is the widest that the processor has,
#'     which dense matrix algebra uses in any case. It changes results by rounding error.}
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

# In the order of the core's `Kernel::ALL`.
covfun_names <- paste0(
  c("exponential", "matern15", "matern25", "matern35", "matern45", "squared_exponential"),
  "_scaledim"
)
