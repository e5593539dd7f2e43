//! x

pub(super) mod adjustment;
pub(super) mod estimates;
pub(super) mod forecast;
pub(super) mod sandwich;
pub(super) mod stack;
pub(super) mod tree_members;
pub(super) mod widening;
