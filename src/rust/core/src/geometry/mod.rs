//! Exact maximin order and nearest neighbours. Ties go to the lower index throughout.

mod cells;
mod maximin;
mod nearest;
mod neighbors;
mod tree;

#[cfg(test)]
mod tests;

pub(crate) use crate::support::points::{Points, all_rows};
pub(crate) use cells::Cells;
pub use maximin::maximin_order;
pub(crate) use neighbors::MANY_ROWS;
pub use neighbors::{Blocks, Index, NONE, OrderedIndex};
