//! Orders points, finds their nearest neighbours, and cuts them into cells of near points.
//!
//! Vecchia's approximation puts the rows in an order, and conditions each on its nearest earlier rows. `maximin` finds
//! that order, `ordered` finds those neighbours, and `conditioning_sets` holds them. `neighbors` finds the nearest of
//! all rows, for predictions. Both searches run `nearest` on the k-d tree of `tree`. `cells` serves the approximations
//! that treat blocks of near rows as independent.
//!
//! Distances are Euclidean, so callers scale the coordinates first. The order and the neighbours are exact, and their
//! ties go to the lower index.

mod cells;
mod conditioning_sets;
mod maximin;
mod nearest;
mod neighbors;
mod ordered;
mod tree;

#[cfg(test)]
mod tests;

pub(crate) use crate::support::points::{Points, all_rows};
pub(crate) use cells::Cells;
pub use conditioning_sets::{ConditioningSets, NONE};
pub use maximin::maximin_order;
pub use neighbors::Index;
pub(crate) use ordered::MANY_ROWS;
pub use ordered::OrderedIndex;
