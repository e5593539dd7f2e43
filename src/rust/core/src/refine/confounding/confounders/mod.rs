//! Finds the candidate covariates that predict the columns of the linear mean, and so may confound their coefficients.
//! Each of those columns is the *target* of a least-squares regression on a few *features*: lines, curves and products
//! of the candidates. The regression's fitted value is the target's *propensity*, which joins the linear mean.
//!
//! Least squares leaves a residual that is orthogonal to every feature taken. So whatever the response owes to those
//! features cannot pass into the coefficient, and a feature of noise costs only a little precision.
//!
//! | file | holds |
//! | --- | --- |
//! | `gram.rs` | least squares on a matrix of inner products |
//! | `rows.rs` | the weighted rows of the regressions, and the test of a feature on them |
//! | `screen.rs` | the test of each candidate alone against each target |
//! | `forward.rs` | the forward selection among the best of them, for one target |
//! | `verdicts.rs` | the whole search, and which propensities are kept |

mod gram;

mod rows;

mod screen;

mod forward;

mod verdicts;

pub(crate) use rows::TargetRows;
pub use verdicts::Verdict;
pub(crate) use verdicts::find_adjustment;
