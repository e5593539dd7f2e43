//! Exact maximin order and nearest neighbours. Ties go to the lower index throughout.

mod maximin;
mod nearest;
mod neighbors;
mod tree;

#[cfg(test)]
mod tests;

pub(crate) use crate::support::points::{Points, all_rows};
pub use maximin::maximin_order;
pub(crate) use neighbors::MANY_ROWS;
pub use neighbors::{Blocks, Index, NONE, OrderedIndex};
