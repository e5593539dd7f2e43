//! Variable selection: which of the candidate columns enter the Gaussian process.
//!
//! The result is a *path*: a model at each of a falling sequence of penalties λ on the columns' relevances (inverse
//! ranges). A fit then finishes one model of the path on all the rows.
//!
//! | module | holds |
//! | --- | --- |
//! | `path` | the loop over the penalties, and its stopping rules |
//! | `steps` | what a path returns |
//! | `procedure` | the traits through which the path and the final fit use a way of selecting |
//! | `paper`, `default` | the published procedure and the package's own, each whole |
//! | `rows`, `scorer` | the training rows, and the held-out error |
//! | `strata`, `working` | the strata of censored times, and the stand-in for a response that is not Gaussian |

mod default;
mod paper;
mod path;
mod procedure;
mod rows;
mod scorer;
mod steps;
mod strata;
mod working;

#[cfg(test)]
mod tests;

pub use default::{Tests, test_candidates};
pub(crate) use default::{tuned_start, with_settled_fields};
pub(crate) use path::path;
pub(crate) use procedure::{Procedure, Refitted, Thoroughness};
pub use steps::{Path, Selection, Step, Stop};
pub(crate) use strata::within_strata;

use crate::model::Conventions;

/// The caller's choice of a selection procedure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Preset {
    /// The package's own procedure, in which hypothesis tests decide which covariates stay.
    Default,
    /// The algorithm of Cao, Guinness, Genton and Katzfuss (2022).
    Paper,
}

impl Preset {
    pub(crate) fn procedure(self) -> &'static dyn Procedure {
        match self {
            Self::Default => &default::ByEvidence,
            Self::Paper => &paper::AsPublished,
        }
    }

    /// Returns the procedure's units for covariates and its starting values.
    pub fn conventions(self) -> Conventions {
        self.procedure().conventions()
    }
}
