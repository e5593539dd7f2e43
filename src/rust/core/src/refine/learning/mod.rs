//! x

pub(super) mod ascent;
pub(super) mod gradient;
pub(super) mod learn;
pub(super) mod pool;
