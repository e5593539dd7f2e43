//! The link between a running computation and its caller, and the parallel loops that all layers use.
//!
//! A fit runs on worker threads while the caller's thread (R's) watches. Both hold one [`Runtime`], through which the
//! caller asks for a stop and reads the progress. The loops cut their work into chunks that do not depend on the number
//! of threads, so that any number of threads gives the same bits.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use rayon::prelude::*;

use crate::support::simd::InstructionSet;

/// Why a computation gave no result.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    /// The caller asked for a stop, through [`Runtime::interrupt`].
    #[error("interrupted")]
    Interrupted,
    /// A covariate has an unusable value. The row and the column count from zero, in the caller's matrix.
    #[error("missing or infinite value in row {row}, column {column}")]
    NotFinite { row: usize, column: usize },
    /// A covariate's values are finite, but their variance overflows.
    #[error("the values of column {column} are too large to square")]
    TooLarge { column: usize },
    /// A Cholesky factorisation failed.
    #[error("a covariance matrix is not positive definite")]
    NotPositiveDefinite,
    /// Crossed random effects tie more coefficients together than the solver can afford to factorise.
    #[error("the random effects' sparse factor is too large")]
    TooDense,
}

/// The result of any computation of the core that can fail or be interrupted.
pub type Result<T> = std::result::Result<T, Error>;

/// How far a long computation has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    /// The name of the present step, as the user sees it.
    pub stage: &'static str,
    /// The number of covariates selected so far.
    pub selected: usize,
    /// The number of rows predicted so far.
    pub rows: usize,
}

/// The state that the workers share with the thread that watches them. A runtime owns no threads: its loops run on the
/// current rayon pool.
#[derive(Debug, Default)]
pub struct Runtime {
    /// The vector instructions that the computation uses.
    pub simd: InstructionSet,
    stop: AtomicBool,
    progress: Mutex<Progress>,
}

impl Runtime {
    pub fn new(simd: InstructionSet) -> Self {
        Self { simd, ..Self::default() }
    }

    /// Makes running work return [`Error::Interrupted`] at its next chunk.
    pub fn interrupt(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    /// The latest report of the workers.
    pub fn progress(&self) -> Progress {
        self.progress.lock().map(|progress| *progress).unwrap_or_default()
    }

    /// Announces a new `stage` with the number of `selected` covariates, and resets the count of predicted rows.
    pub(crate) fn report(&self, stage: &'static str, selected: usize) {
        if let Ok(mut progress) = self.progress.lock() {
            *progress = Progress { stage, selected, rows: 0 };
        }
    }

    /// Announces how many rows have been predicted in all.
    pub(crate) fn report_rows(&self, rows: usize) {
        if let Ok(mut progress) = self.progress.lock() {
            progress.rows = rows;
        }
    }

    /// Fails with [`Error::Interrupted`] if the caller has asked for a stop. Long loops call this regularly.
    pub(crate) fn check(&self) -> Result<()> {
        if self.stop.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Returns the value in `cell`, and calls `make` to compute it on first use.
    ///
    /// No lock is held while `make` runs, because `make` may itself hand work to the pool's threads. Two threads may
    /// therefore both compute the value, and the first to finish is kept.
    pub(crate) fn once<'a, T>(
        &self,
        cell: &'a OnceLock<T>,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<&'a T> {
        if let Some(value) = cell.get() {
            return Ok(value);
        }
        self.check()?;
        let value = make()?;
        Ok(cell.get_or_init(|| value))
    }

    /// Cuts `0..len` into ranges of `chunk` indices, and runs `work` on them in parallel. Each range first checks for
    /// an interrupt. The ranges do not depend on the number of threads and the results keep their order, so a sum over
    /// the results is the same at any thread count.
    pub(crate) fn map_chunks<T: Send>(
        &self,
        len: usize,
        chunk: usize,
        work: impl Fn(Range<usize>) -> T + Sync,
    ) -> Result<Vec<T>> {
        (0..len.div_ceil(chunk))
            .into_par_iter()
            .with_max_len(1)
            .map(|index| self.check().map(|()| work(index * chunk..len.min((index + 1) * chunk))))
            .collect()
    }

    /// Runs [`Self::map_chunks`] on `work` that returns a list for each range, and joins the lists in order.
    pub(crate) fn flat_map_chunks<T: Send>(
        &self,
        len: usize,
        chunk: usize,
        work: impl Fn(Range<usize>) -> Vec<T> + Sync,
    ) -> Result<Vec<T>> {
        let parts = self.map_chunks(len, chunk, work)?;
        let mut joined = Vec::with_capacity(parts.iter().map(Vec::len).sum());
        parts.into_iter().for_each(|part| joined.extend(part));
        Ok(joined)
    }
}
