//! The fitting of a stack's boosted trees. They learn the sharp rules that no fixed kernel can, and they serve only the
//! prediction: the selection, the coefficients and the random effects stay the processes'.
//!
//! The modules below are in the order of their use: each uses only those before it.

mod search;

mod on_link;

mod unordered;

mod adoption;

pub(crate) use adoption::TreeTrial;
pub(crate) use unordered::best_unordered_share;
