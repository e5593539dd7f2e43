//! The Gaussian likelihood of a process and its derivatives, by two engines.
//!
//! The *Vecchia engine* predicts each row from a few earlier neighbours, and works on several rows at once, one in each
//! SIMD lane. The *dense engine* builds whole covariance matrices and factorises them. It serves exact likelihoods of
//! blocks of rows, and the later layers' posteriors.
//!
//! | part | files |
//! | --- | --- |
//! | shared | `kernel`, `correlation` (the stationary parameters), `conditional`, `sums` (the likelihood from sums) |
//! | Vecchia engine | `vecchia`, `batch`, `triangle`, `derivatives`, `screening` |
//! | dense covariances | `covariance`, `coordinates`, `covariance_matrix`, `covariance_gradient`, `panels` |
//! | `gp()` terms | `field`, `field_parameters` |
//! | dense likelihoods | `exact`, `dense_blocks` |
//!
//! The stationary likelihoods work on the *correlation scale*: the response has the covariance σ²K, where
//! K = R + nugget·I and R is a correlation matrix. The variance σ² enters only when the sums are assembled, so it can
//! be profiled out at no cost.

mod batch;
mod conditional;
mod coordinates;
mod correlation;
mod covariance;
mod covariance_gradient;
mod covariance_matrix;
mod dense_blocks;
mod derivatives;
mod exact;
mod field;
mod field_parameters;
mod kernel;
mod panels;
mod screening;
mod sums;
mod triangle;
mod vecchia;

#[cfg(test)]
mod tests;

pub use conditional::Conditionals;
pub(crate) use coordinates::{Coordinates, Runs};
pub use correlation::Correlation;
pub(crate) use covariance::{COEFFICIENT_VARIANCE, Covariance, ProductAxis, SINGLE_PRECISION_NOISE};
pub(crate) use covariance_gradient::{CovarianceGradient, Sensitivity};
pub(crate) use dense_blocks::{DenseBlocks, Rows};
pub(crate) use exact::{Cell, Dense};
pub use field_parameters::FieldParameters;
pub(crate) use field_parameters::{
    FIELD_SCALE, FIELD_STRETCH, FIELD_VARIANCE, LogPrior, NOISE_BESIDE_FIELDS,
};
pub use kernel::Kernel;
pub(crate) use kernel::{KernelShape, LEVEL_GAP};
pub(crate) use panels::StoredCovariance;
pub use screening::ColumnGradient;
pub(crate) use sums::ScatterShare;
pub use sums::{Evaluation, Sums};
pub use vecchia::Vecchia;
