//! The definition of the model that predicts: its terms, their parameters, and the prior on those.
//!
//! The warped response, or the linear predictor, is the sum of a linear mean, a joint kernel, a product kernel, a
//! background, random effects, fields and noise. Nothing is fitted here: `learning/` moves the parameters, and
//! `inference/` finds the posterior.
//!
//! | file | what it holds |
//! | --- | --- |
//! | `parameters` | all the parameters, in named blocks |
//! | `prior` | the prior of each block, with its bounds and step size |
//! | `features` | what is read from the table's columns before any parameter acts |
//! | `mixture` | the learnt warp of a numeric column |
//! | `joint` | the Matérn kernel in all the columns at once |
//! | `product` | the product of one kernel for each column |
//! | `background` | a linear and a smooth function of many weak columns |
//! | `groups` | the random effects |
//! | `fields` | the processes of `gp()` terms, in space or time |
//! | `noise` | the noise's variance as a function of the columns |
//! | `process` | the whole model, which puts the terms together |
//! | `start` | the blocks that a new model has, and their starting values |
//! | `observation` | the normal datum through which the model sees each row's response |
//!
//! The file of each covariance term has three methods. `describe` writes the term's variances and shape into a
//! `Covariance`, and `coordinates` computes its inputs at some rows. From those two the `likelihood` layer builds
//! matrices, and differentiates the log-likelihood. `add_gradient` then takes that gradient back to the term's
//! parameters, by the chain rule.

mod background;
pub(super) mod features;
pub(super) mod fields;
pub(super) mod groups;
mod joint;
mod mixture;
mod noise;
pub(super) mod observation;
pub(super) mod parameters;
pub(super) mod prior;
pub(super) mod process;
mod product;
mod start;
