//! x

pub(super) mod background;
pub(super) mod features;
pub(super) mod fields;
pub(super) mod groups;
pub(super) mod joint;
pub(super) mod noise;
pub(super) mod observation;
pub(super) mod parameters;
pub(super) mod prior;
pub(super) mod process;
pub(super) mod product;
