//! Vectors, threads and interrupts, dense algebra, random draws and small statistics.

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
