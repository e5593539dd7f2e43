//! Fits a stack's boosted trees. They learn the sharp rules that no fixed kernel can, and they serve only the
//! prediction: the selection, the coefficients and the random effects stay those of the processes.
//! `result/tree_members.rs` holds the fitted trees.
//!
//! | file | holds |
//! | --- | --- |
//! | `search.rs` | the growing of a forest in folds, and the test of whether it earns a share |
//! | `on_link.rs` | trees that move the linear predictor, for every family |
//! | `unordered.rs` | further trees for ordered classes that follow no single scale |
//! | `adoption.rs` | the entry point, which runs the search for both kinds and updates the fit |

mod search;

mod on_link;

mod unordered;

mod adoption;

pub(crate) use adoption::TreeTrial;
pub(crate) use unordered::best_unordered_share;
