//! The *support* of a joint draw that must be one function.
//!
//! Such a draw gives a row the same value whichever other rows are asked for with it. The solvers achieve that by
//! drawing the process at a fixed set of rows, the support, and kriging from there. The support therefore depends on
//! the training rows alone, and should reach wherever a user may ask.

use rand::SeedableRng;

use crate::support::points::Points;
use crate::support::random::{Random, shuffled};

/// A support has at most this many training rows, and as many again that are made of their shuffled columns.
pub(super) const SUPPORT_ROWS: usize = 600;

/// Returns the rows of the `table`, followed by a copy in which each column is shuffled on its own.
///
/// A contrast varies one column and holds the rest, so it asks for combinations that the data lack. The shuffled rows
/// reach such combinations. The seed is fixed, so that every call gives the same support.
pub(super) fn with_shuffled_copy(table: &Points) -> Points {
    let mut random = Random::seed_from_u64(0);
    let orders: Vec<Vec<u32>> = (0..table.dim()).map(|_| shuffled(table.len(), &mut random)).collect();
    let shuffled_value = |row: usize, column: usize| table.row(orders[column][row] as usize)[column];
    table.above(&Points::from_fn(table.len(), table.dim(), shuffled_value))
}
