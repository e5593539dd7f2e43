//! Proposes a column with signal of very short range, as in a fast cycle, which the screen averages away.
//!
//! Along such a column, the errors of adjacent rows are alike. The candidate enters at the range at which the kernel's
//! correlation halves where the errors' autocorrelation does.

use super::proposer::{CLEAR_MARGIN, Proposer};
use crate::data::pick;
use crate::select::default::autocorrelation::{autocorrelation, central_window};
use crate::select::default::candidate::Candidate;
use crate::select::default::screen::Screen;
use crate::select::default::stage::Stage;
use crate::support::runtime::Result;

/// A thread takes this many columns at a time.
const COLUMNS_PER_CHUNK: usize = 16;

/// Proposes the unchosen number along which the errors of the first latent function are most clearly autocorrelated.
pub(super) struct FineScale;

impl Proposer for FineScale {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let problem = stage.problem;
        let model = &screen.model;
        let order = stage.reading_order();
        let rows = pick(stage.rows(), &order);
        let errors = pick(&screen.errors[0], &order);
        let least_z = screen.chance_z + CLEAR_MARGIN;
        let test = |column: usize| {
            let values = problem.covariates.values(column, &rows);
            let window = central_window(&values);
            let found = autocorrelation(&pick(&values, &window), pick(&errors, &window), least_z)?;
            let standard_unit = problem.term(column, 0.0).unit;
            let relevance = model.kernel.half_distance() * standard_unit / found.half_distance;
            Some(Candidate { column, z: found.z, relevance, is_fine_scale: true })
        };
        let is_unchosen_number =
            |&column: &usize| problem.covariates.levels(column).is_none() && !model.has(column);
        let mut candidates: Vec<Candidate> =
            problem.runtime.flat_map_chunks(problem.covariates.width(), COLUMNS_PER_CHUNK, |columns| {
                columns.filter(is_unchosen_number).filter_map(test).collect()
            })?;
        candidates.sort_by(|a, b| b.z.total_cmp(&a.z));
        Ok(vec![candidates])
    }

    fn most_entering(&self, _stride: usize) -> usize {
        1
    }

    fn guesses(&self) -> bool {
        false
    }
}
