//! Finds the candidates that predict the columns of the linear mean, and so may confound their coefficients. Each of
//! those columns is a *target* of a least-squares regression on a few candidates' lines, curves and products.
//!
//! Least squares leaves a residual that is orthogonal to every feature taken. So whatever the response owes to those
//! features cannot pass into the coefficient, and a feature of noise costs only a little precision.
//!
//! The modules below are in the order of their use: each uses only those before it.

mod products;

mod rows;

mod screen;

mod forward;

mod verdicts;

pub(crate) use rows::Rows;
pub use verdicts::Verdict;
pub(crate) use verdicts::find_adjustment;
