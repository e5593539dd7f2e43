//! How much work each stage may do. Sizes follow from it smoothly, so one more row changes little.

/// The rows of a block in the search, and in a step of the model's fit. A block costs their cube.
pub(crate) const BLOCK_ROWS: usize = 256;

/// Multiplications in one pass over the blocks of a posterior, which holds all of up to their cube root of rows
/// in one block.
const POSTERIOR_WORK: f64 = 6e8;

/// The most rows that a search, a fit or a posterior takes. Neighbours come from them all.
pub(crate) const POOLED_ROWS: usize = 1 << 16;

/// Up to so many rows, one dense factorisation is cheaper than a few hundred neighbours for each.
pub(crate) const EXACT_ROWS: usize = 2000;

/// The most bytes of a covariance matrix, or of several fits' indexes.
pub(crate) const MATRIX_BYTES: usize = 1 << 29;

/// The most values of unchosen columns that a fit keeps.
pub(crate) const KEPT_VALUES: usize = 4_000_000;

/// The rows whose errors are checked.
pub(crate) const CHECKED_ROWS: usize = 6000;

/// Errors may have a long tail, so as many rows are checked as these neighbours leave time for.
pub(crate) fn checked_rows(m: usize) -> usize {
    (400_000 / m.max(1)).clamp(CHECKED_ROWS / 6, CHECKED_ROWS)
}

#[derive(Debug, Clone, Copy)]
pub struct Blocking {
    pub rows: usize,
    pub anchors: usize,
}

impl Blocking {
    /// For a posterior on so many rows and latent functions, at this multiple of the usual work.
    pub(crate) fn new(rows: usize, functions: usize, effort: f64) -> Self {
        let work = effort * POSTERIOR_WORK / functions as f64;
        let anchors = (BLOCK_ROWS as f64 / (functions as f64).sqrt()) as usize;
        Self {
            rows: ((work / rows as f64).sqrt() as usize).max(BLOCK_ROWS / 3),
            anchors: anchors.max(BLOCK_ROWS / 4),
        }
    }
}
