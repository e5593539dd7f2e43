//! Builds the *stack*, the weighted average of models that predicts. It decides which models are fitted, weighs them by
//! their errors on rows that they did not see, and lets boosted trees compete for a share. Start reading at
//! `refiner.rs`.
//!
//! | file | holds |
//! | --- | --- |
//! | `stacking.rs` | the losses of left-out forecasts, and the test of one average against another |
//! | `weights.rs` | the weights that make an average's loss least |
//! | `race.rs` | an early test on some of the rows, which drops a hopeless fit |
//! | `contenders.rs` | the fitting of the richer models that compete with the plain one |
//! | `blend.rs` | the weighted fits, and the share of the models that were drawn by the sampler |
//! | `weighing.rs` | the rule by which richer fits get weight only if they plainly gain |
//! | `refined.rs` | what the refinement returns |
//! | `assembly.rs` | the making of that result from the weighted fits |
//! | `trees/` | the boosted trees |
//! | `refiner.rs` | all those steps, in order |

mod assembly;
mod blend;
mod contenders;
mod race;
pub(super) mod refined;
pub(super) mod refiner;
pub(super) mod stacking;
pub(super) mod trees;
mod weighing;
mod weights;
