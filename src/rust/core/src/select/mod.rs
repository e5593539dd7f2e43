//! The penalised path: forward-backward selection at each of a falling sequence of penalties.
//!
//! `path` walks the penalties for any `procedure`. `paper` and `default` each hold one, whole.

mod default;
mod paper;
mod path;
mod procedure;
mod strata;
mod working;

#[cfg(test)]
mod tests;

pub use default::{Tests, test_candidates};
pub(crate) use default::{tuned, with_fields};
pub(crate) use path::path;
pub use path::{Path, Stop};
pub(crate) use procedure::{Procedure, Refitted};
pub use procedure::{Selection, Step};

use crate::model::Conventions;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Preset {
    /// The best that we know.
    Default,
    /// The published algorithm.
    Paper,
}

impl Preset {
    pub(crate) fn procedure(self) -> &'static dyn Procedure {
        match self {
            Self::Default => &default::ByEvidence,
            Self::Paper => &paper::AsPublished,
        }
    }

    pub fn conventions(self) -> Conventions {
        self.procedure().conventions()
    }
}
pub(crate) use strata::within_strata;
