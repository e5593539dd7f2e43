//! x

pub(super) mod columns;
pub(super) mod completion;
pub(super) mod designs;
pub(super) mod plain;
pub(super) mod sampling;
pub(super) mod trial;
