//! x

pub(super) mod race;
pub(super) mod refined;
pub(super) mod refiner;
pub(super) mod stacking;
pub(super) mod trees;
