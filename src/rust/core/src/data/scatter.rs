//! The variation of rows about their mean, which is all that is lost when rows with equal covariates are averaged.
//!
//! The Gaussian likelihood of such rows is the likelihood of their mean, times a factor that depends only on their
//! deviations from the mean and on the noise variance. Keeping the sums below therefore lets a fit work on the means
//! and still have the likelihood of all the rows.

/// The sufficient statistics of all rows' deviations from their own means.
///
/// For a noise variance τ², the deviations add `freedom` · ln τ² + `log_noise` to the likelihood's log determinant, and
/// `products` / τ² to its quadratic forms.
#[derive(Debug, Clone)]
pub struct Scatter {
    /// A square matrix over the response and the design's columns: the sums of products of the deviations, each divided
    /// by its row's relative noise variance.
    pub(crate) products: Vec<f64>,
    /// The degrees of freedom: the number of rows less the number of means.
    pub(crate) freedom: f64,
    /// The sum of the logarithms of the rows' relative noise variances, less the same sum for the means.
    pub(crate) log_noise: f64,
}

/// The variation of the response within one *cell*: a set of rows that a database has averaged into one observation.
#[derive(Debug, Clone, Copy)]
pub struct CellScatter {
    /// The rows' sum of squares about their mean, divided by their number. It is distributed as the variance of the
    /// mean times a chi-squared variable.
    pub squares: f64,
    /// The degrees of freedom of that chi-squared variable: the number of rows less one.
    pub freedom: f64,
}
