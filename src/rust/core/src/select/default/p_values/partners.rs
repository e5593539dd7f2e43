//! The columns that could stand in for each candidate.

use faer::Mat;

use crate::data::Grouping;
use crate::model::budget::BLOCK_ROWS;
use crate::select::default::score_test::basis;
use crate::select::default::stage::Stage;
use crate::support::dense::product;
use crate::support::runtime::Result;

/// Dependence is sought between each column's line, bend and wave, and the other's.
const SHAPES: usize = 3;

/// A correlation of so many standard errors is no chance.
const PLAIN: f64 = 4.0;

/// For each column, those of the `pool` that it depends on with their squared correlations, the closest first.
pub(super) fn partners(stage: &Stage, pool: &[usize]) -> Result<Vec<Vec<(usize, f64)>>> {
    let rows = stage.len().min(4 * BLOCK_ROWS);
    let shapes = |columns: &[usize]| {
        let own: Vec<Vec<Vec<f64>>> =
            columns.iter().map(|&column| basis(stage, column, rows, SHAPES)).collect();
        let entry =
            |row: usize, at: usize| own[at / SHAPES].get(at % SHAPES).map_or(0.0, |own| own[row] as f32);
        Mat::from_fn(rows, SHAPES * columns.len(), entry)
    };
    let pooled = shapes(pool);
    stage.problem.runtime.flat_map_chunks(stage.problem.covariates.width(), 64, |columns| {
        let sums = product(pooled.transpose(), shapes(&columns.clone().collect::<Vec<usize>>()).as_ref());
        let of = |(at, column): (usize, usize)| {
            let square = |other: usize| {
                let pairs = (0..SHAPES * SHAPES)
                    .map(|pair| sums[(SHAPES * other + pair / SHAPES, SHAPES * at + pair % SHAPES)]);
                pairs.map(|sum| (f64::from(sum) / rows as f64).powi(2)).fold(0.0, f64::max)
            };
            let mut found: Vec<(usize, f64)> =
                pool.iter().enumerate().map(|(other, &own)| (own, square(other))).collect();
            let units = independent_units(stage, column, rows) as f64;
            found.retain(|&(other, square)| other != column && square > (PLAIN * PLAIN / units).min(0.5));
            found.sort_by(|a, b| b.1.total_cmp(&a.1));
            found.truncate(BLOCK_ROWS / 4);
            found
        };
        columns.enumerate().map(of).collect()
    })
}

/// Among the first `rows`: the groups, for a column that varies between those.
fn independent_units(stage: &Stage, column: usize, rows: usize) -> usize {
    let is_level = |grouping: &&Grouping| {
        basis(stage, column, stage.len(), 1).first().is_some_and(|own| grouping.explains(own))
    };
    stage.working.given.groupings.iter().filter(is_level).map(Grouping::levels).fold(rows, usize::min)
}
