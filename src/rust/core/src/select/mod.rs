//! The penalised path: forward-backward selection at each of a falling sequence of penalties.
//!
//! `path` walks the penalties. `published` is the paper's step at each. `supported` is the default's,
//! whose `search` proposes through `screen` and keeps what `evidence` supports.

mod bins;
mod evidence;
mod path;
mod products;
mod published;
mod screen;
mod search;
mod stage;
mod supported;

pub use path::{Path, Step, Stop};
pub(crate) use published::{ENTERING_RELEVANCE, NEIGHBORS};
