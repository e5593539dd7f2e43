//! What a computation shares with its caller: the instruction set, a stop flag and progress.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use rayon::prelude::*;

use crate::support::simd::InstructionSet;

/// Why a computation gave no result.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("interrupted")]
    Interrupted,
    /// Indices count from zero, in the caller's matrix.
    #[error("missing or infinite value in row {row}, column {column}")]
    NotFinite { row: usize, column: usize },
    #[error("the values of column {column} are too large to square")]
    TooLarge { column: usize },
    #[error("a covariance matrix is not positive definite")]
    NotPositiveDefinite,
    #[error("the random effects' sparse factor is too large")]
    TooDense,
}

pub type Result<T> = std::result::Result<T, Error>;

/// How far a long computation has come.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub stage: &'static str,
    pub selected: usize,
    /// The rows predicted so far.
    pub rows: usize,
}

/// Shared by the workers and the thread that watches them. Work runs on the current rayon pool.
#[derive(Debug, Default)]
pub struct Runtime {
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

    pub fn progress(&self) -> Progress {
        self.progress.lock().map(|progress| *progress).unwrap_or_default()
    }

    pub(crate) fn report(&self, stage: &'static str, selected: usize) {
        if let Ok(mut progress) = self.progress.lock() {
            *progress = Progress { stage, selected, rows: 0 };
        }
    }

    pub(crate) fn report_rows(&self, rows: usize) {
        if let Ok(mut progress) = self.progress.lock() {
            progress.rows = rows;
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.stop.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// The value in `cell`, which is made on first use. No lock is held meanwhile, since the work may be shared out.
    pub(crate) fn once<'a, T>(
        &self,
        cell: &'a OnceLock<T>,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<&'a T> {
        match cell.get() {
            Some(value) => Ok(value),
            None => self.check().and_then(|()| make()).map(|value| cell.get_or_init(|| value)),
        }
    }

    /// Maps chunks of `0..len` in parallel. The chunks do not depend on the number of threads and
    /// the results keep their order, so sums over them are the same at any thread count.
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

    /// [`Self::map_chunks`] for work that gives a list per chunk; joins the lists.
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
