//! How much evidence a covariate needs to stay in the search's model.
//!
//! Each of three tests has an error rate, which is divided among the d candidates. The tests of a shape and of the
//! likelihood ratio have a strict rate. The test of a line has a lenient rate in a small study, so that the three rates
//! add up to the classical 0.05 there.
//!
//! All tests are put on one scale. Evidence is measured as a gain in log-likelihood, where a normal deviate z is worth
//! z² / 2, and a p-value that is e times smaller is worth one unit more. A test's *margin* is its evidence as a
//! multiple of what the first covariate needs, so that a margin above one passes.

use crate::select::default::stage::Stage;
use crate::support::stats::normal_quantile;

/// The tests of a shape and of the likelihood ratio each have this error rate, and the test of a line has at least it.
const STRICT_RATE: f64 = 0.0025;

/// The test of a line has this error rate in a small study.
const CLASSICAL_RATE: f64 = 0.05 - 2.0 * STRICT_RATE;

/// A study is small up to these numbers of candidates and rows. Someone who names a few candidates has reason to
/// believe in each, so beyond that the line's rate falls in inverse proportion to their number. It also falls as one
/// over the square root of the rows, as the evidence in a given p-value does (Jeffreys 1939). Fewer candidates thus
/// make up for more rows.
const SMALL_STUDY_CANDIDATES: f64 = 10.0;
const SMALL_STUDY_ROWS: f64 = 200.0;

/// The thresholds of the tests on one stage of the search.
#[derive(Debug, Clone, Copy)]
pub(crate) struct EvidenceNeeded {
    /// The gain in log-likelihood that the first covariate needs at the strict rate.
    pub gain: f64,
    /// The p-value that the first covariate's line needs.
    line_level: f64,
    candidates: f64,
}

impl EvidenceNeeded {
    pub fn new(stage: &Stage) -> Self {
        let candidates = stage.problem.covariates.width() as f64;
        let factor_of_rows = (stage.len() as f64 / SMALL_STUDY_ROWS).max(1.0).sqrt();
        let size_of_study = (factor_of_rows * candidates / SMALL_STUDY_CANDIDATES).max(1.0);
        let line_level = (CLASSICAL_RATE / size_of_study).max(STRICT_RATE) / candidates;
        Self { gain: 0.5 * normal_quantile(STRICT_RATE / candidates).powi(2), line_level, candidates }
    }

    /// Returns the gain in log-likelihood at which the first covariate's line passes its two-sided test.
    pub fn gain_of_line(&self) -> f64 {
        0.5 * normal_quantile(0.5 * self.line_level).powi(2)
    }

    /// Returns the margin of a line whose p-value has the logarithm `log_p`.
    pub fn margin_of_line(&self, log_p: f64) -> f64 {
        1.0 + (self.line_level.ln() - log_p) / self.gain
    }

    /// Returns the gain that a p-value with the logarithm `log_p` is worth in a test at the strict rate.
    pub fn gain_of_p_value(&self, log_p: f64) -> f64 {
        self.gain + (STRICT_RATE / self.candidates).ln() - log_p
    }

    /// Returns the margin that a covariate needs after `kept` others have passed. With k of d candidates kept, Holm's
    /// rule lets a p-value be d / (d - k) times as large, which lowers the needed gain by the logarithm of that factor.
    pub fn margin_after(&self, kept: usize) -> f64 {
        1.0 + (1.0 - kept as f64 / self.candidates).ln() / self.gain
    }
}
