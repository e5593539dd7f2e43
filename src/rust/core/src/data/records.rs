//! A list of distinct observations, each with the number of rows that it stands for.
//!
//! A *record* is a set of rows that agree in their covariates and their response, and that a fit treats as one
//! observation with a count. `repeats.rs` decides which rows those are.

use super::lists::pick;
use crate::support::points::all_rows;
use crate::support::random::{Random, shuffled};

/// The distinct records among some observations.
#[derive(Debug, Clone, Default)]
pub(crate) struct Records {
    /// For each record, the observation of the sample that represents it.
    pub observations: Vec<u32>,
    /// For each record, the number of rows that it stands for; empty if all are one.
    pub counts: Vec<f64>,
}

impl Records {
    /// Shuffles the first `count` records, and leaves the rest in place. Adjacent records at one point, which means
    /// with equal covariates, move together in runs of at most `longest`. `points` has the point of each observation of
    /// the sample.
    pub fn shuffle_runs(&mut self, count: usize, points: &[u32], longest: usize, random: &mut Random) {
        let all = all_rows(self.observations.len());
        let (first, rest) = all.split_at(count.min(all.len()));
        let point = |record: &u32| points[self.observations[*record as usize] as usize];
        let runs: Vec<&[u32]> = first
            .chunk_by(|a, b| point(a) == point(b))
            .flat_map(|at_point| at_point.chunks(longest))
            .collect();
        let shuffled_runs = pick(&runs, &shuffled(runs.len(), random));
        let order = [shuffled_runs.concat(), rest.to_vec()].concat();
        self.observations = pick(&self.observations, &order);
        self.counts = pick(&self.counts, &order);
    }
}
