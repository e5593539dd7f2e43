//! What a family must provide to be fitted: the log density of one response as a function of its linear predictor.
//!
//! Expectation propagation (`site.rs`), the starting GLM and the boosted trees all work through this trait. The log
//! density is split as log p(y | η) = `log_kernel` + `log_constant`, because an integral over η evaluates the first
//! part many times, while the second part is needed once and may be costly.

use crate::data::Outcome;
use crate::trees::Derivatives;

/// The density of a response given the linear predictor η, offset included. The density must be log-concave in η.
pub(crate) trait Density: Sync {
    /// Converts an observed row to the form that the other methods expect. A family overrides this method to do once
    /// the work that does not depend on η, such as looking up the row's thresholds.
    fn prepare(&self, row: Outcome) -> Outcome {
        row
    }

    /// The terms of the log density that depend on η.
    fn log_kernel(&self, row: Outcome, eta: f64) -> f64;

    /// The terms of the log density that do not depend on η. They may depend on the family's own parameters.
    fn log_constant(&self, row: Outcome) -> f64;

    /// The first derivative of the log density in η (the slope), and minus its second derivative (the curvature).
    fn derivatives(&self, row: Outcome, eta: f64) -> Derivatives;

    /// The whole log density, log p(y | η).
    fn log_density(&self, row: Outcome, eta: f64) -> f64 {
        self.log_kernel(row, eta) + self.log_constant(row)
    }
}
