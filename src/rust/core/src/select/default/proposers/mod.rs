//! The proposers, which choose the sets of candidates that the search tries.
//!
//! No one statistic sees every effect, so the search hears several proposers in turn, until some candidate passes its
//! test. A proposer need not be right, since a wrong proposal costs only a fit.
//!
//! | proposer | offers |
//! | --- | --- |
//! | `Clear` | the columns that the screen finds well beyond chance |
//! | `FineScale` | a column with signal of very short range, as in a fast cycle |
//! | `LineProposer` | the columns of a linear model, by forward selection |
//! | `Leading` | the screen's best columns together, however weak |
//! | `Singly` | the screen's columns near chance, one at a time |
//! | `ProductProposer` | a pair of columns that matter only through their product |

mod fine_scale;
mod lines;
mod products;
mod proposer;
mod ranked;

use fine_scale::FineScale;
use lines::LineProposer;
use products::ProductProposer;
use proposer::Proposer;
use ranked::{Clear, Leading, Singly};

/// The search hears the proposers in this order. Those that guess must come last, since on many rows the search stops
/// at the first of them.
pub(super) const PROPOSERS: [&dyn Proposer; 6] =
    [&Clear, &FineScale, &LineProposer, &Leading, &Singly, &ProductProposer];
