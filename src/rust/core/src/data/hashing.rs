//! Hashes of rows, by which equal rows are found.
//!
//! Sorting rows by a hash of their values puts equal rows side by side, whatever the number of columns. Rows with equal
//! hashes are taken to be equal: among 64-bit hashes a collision is too rare to check for.

use crate::support::random::mixed;

/// A row with the hash of some of its values. These sort by hash, and then by row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HashedRow {
    pub hash: u64,
    pub row: u32,
}

impl HashedRow {
    pub fn index(&self) -> usize {
        self.row as usize
    }
}

/// Extends a `hash` by one more `value`. Adding zero turns -0 into +0, so that both hash alike.
pub(super) fn mix(hash: u64, value: f64) -> u64 {
    mixed(hash.rotate_left(23) ^ (value + 0.0).to_bits())
}

/// Cuts some `sorted` rows into runs with the same hash. The first of each run is its lowest row.
pub(super) fn equal_runs(sorted: &[HashedRow]) -> impl Iterator<Item = &[HashedRow]> {
    sorted.chunk_by(|a, b| a.hash == b.hash)
}
