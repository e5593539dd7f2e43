//! The posterior of one model of `terms/` on all its rows, once `learning/` has fitted its kernels on small blocks.
//!
//! The `solvers` layer gives the normal posterior for one normal datum at each row. This folder adds what depends on
//! the family and on the parameters. Expectation propagation finds the data that stand in for other responses, and the
//! parameters that need all the rows are fitted along the way.
//!
//! | file | what it holds |
//! | --- | --- |
//! | `posterior` | the posterior for given data, and its predictions of left-out rows and groups |
//! | `propagation` | the loop of expectation propagation, which also takes the next three kinds of step |
//! | `variances` | a step in the random effects' covariances and the noise |
//! | `scale` | a step in the common scale of the function and of thresholds or a baseline hazard |
//! | `shape` | a step in the shape of a baseline hazard |
//! | `shares` | propagation under weights that are no counts of independent rows |
//! | `finish` | the last steps of the kernels' parameters, on a summary of all the rows |
//! | `neighbors` | prediction from nearest neighbours, where the posterior's blocks are too coarse |

pub(super) mod finish;
pub(super) mod neighbors;
pub(super) mod posterior;
pub(super) mod propagation;
mod scale;
mod shape;
mod shares;
mod variances;
