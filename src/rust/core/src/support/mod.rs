//! The lowest layer of the core: numerical tools that know nothing of Gaussian processes.
//!
//! - `runtime` has the errors, interrupts, progress reports and reproducible parallel loops.
//! - `real` and `simd` let one piece of code run in either precision, on any set of vector instructions.
//! - `points` is the row-major table in which data travel.
//! - `dense`, `cholesky` and `bands` are dense linear algebra.
//! - `stats`, `special` and `random` are summaries, distribution functions and random draws.
//! - `interpolation` and `quadratic` interpolate, find a root, and minimise a function of two variables.

mod bands;
pub mod cholesky;
pub mod dense;
pub mod interpolation;
pub mod points;
pub mod quadratic;
pub mod random;
pub mod real;
pub mod runtime;
pub mod simd;
pub mod special;
pub mod stats;

#[cfg(test)]
pub mod testing;
