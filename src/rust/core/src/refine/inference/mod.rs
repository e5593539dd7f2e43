//! x

pub(super) mod finish;
pub(super) mod neighbors;
pub(super) mod posterior;
pub(super) mod propagation;
pub(super) mod scale;
pub(super) mod shape;
pub(super) mod shares;
pub(super) mod variances;
