//! What a row says about the process.

mod outliers;

pub(crate) use outliers::pull_in;
