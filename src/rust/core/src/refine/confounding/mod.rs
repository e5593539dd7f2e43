//! x

pub(super) mod adjusted;
pub(super) mod confounders;
pub(super) mod modifiers;
