//! Learns the parameters of the model in `terms/`, by stochastic gradient ascent to their posterior mode.
//!
//! The exact likelihood of n rows costs n³ operations. Each step therefore takes the exact gradient on one or two
//! random blocks of a few hundred near rows. `inference/` then holds the learnt kernels fixed, and finds the posterior
//! on all the rows.
//!
//! | file | what it holds |
//! | --- | --- |
//! | `pool` | the distinct rows that a model is fitted to, in random order, with their counts |
//! | `layout` | the covariates that stand in the model's table |
//! | `gradient` | the log-likelihood of one block, and its gradient in all the parameters |
//! | `adam` | one step of the optimiser, under the prior |
//! | `ascent` | the schedule of the steps, and the test of convergence |
//! | `learn` | the loop that draws the blocks and takes the steps |

mod adam;
pub(super) mod ascent;
pub(super) mod gradient;
pub(super) mod layout;
pub(super) mod learn;
pub(super) mod pool;
