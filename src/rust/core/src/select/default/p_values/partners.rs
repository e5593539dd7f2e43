//! Finds each column's *partners*: the columns that it depends on so much that they could stand in for it.
//!
//! A column that merely resembles an important one would seem significant, unless its test holds that partner fixed.
//! The dependence need not be linear. Each column gets three features (a line and two cosines of its rank), and the
//! dependence of two columns is the largest squared correlation between a feature of one and a feature of the other.

use faer::Mat;

use crate::data::Grouping;
use crate::model::budget::BLOCK_ROWS;
use crate::select::default::score_test::basis;
use crate::select::default::stage::Stage;
use crate::support::dense::product;
use crate::support::runtime::Result;

/// A test holds at most this many of a column's closest partners fixed.
pub(super) const HELD_PARTNERS: usize = 4;

/// A column's list has at most this many partners.
const LISTED_PARTNERS: usize = BLOCK_ROWS / 4;

/// Each column is represented by this many features, on at most this many rows.
const FEATURES: usize = 3;
const MOST_ROWS: usize = 4 * BLOCK_ROWS;

/// A partner's correlation must exceed this many standard errors.
const LEAST_Z: f64 = 4.0;

/// A squared correlation above this value makes a partner, however few the rows are.
const ALWAYS_PARTNER: f64 = 0.5;

/// A thread takes this many columns at a time.
const COLUMNS_PER_CHUNK: usize = 64;

/// A column that another depends on.
#[derive(Debug, Clone, Copy)]
pub(super) struct Partner {
    pub column: usize,
    pub squared_correlation: f64,
}

/// Returns, for each column, its partners among the `possible` columns, the closest first.
pub(super) fn find_partners(stage: &Stage, possible: &[usize]) -> Result<Vec<Vec<Partner>>> {
    let rows = stage.len().min(MOST_ROWS);
    let of_possible = feature_matrix(stage, possible, rows);
    stage.problem.runtime.flat_map_chunks(stage.problem.covariates.width(), COLUMNS_PER_CHUNK, |columns| {
        let of_chunk = feature_matrix(stage, &columns.clone().collect::<Vec<usize>>(), rows);
        let sums = product(of_possible.transpose(), of_chunk.as_ref());
        let partners_of = |(at, column): (usize, usize)| {
            let squared_correlation = |other: usize| {
                let of_pairs = (0..FEATURES * FEATURES)
                    .map(|pair| sums[(FEATURES * other + pair / FEATURES, FEATURES * at + pair % FEATURES)]);
                of_pairs.map(|sum| (f64::from(sum) / rows as f64).powi(2)).fold(0.0, f64::max)
            };
            let least =
                (LEAST_Z * LEAST_Z / independent_units(stage, column, rows) as f64).min(ALWAYS_PARTNER);
            let mut partners: Vec<Partner> = (0..possible.len())
                .map(|other| Partner {
                    column: possible[other],
                    squared_correlation: squared_correlation(other),
                })
                .filter(|partner| partner.column != column && partner.squared_correlation > least)
                .collect();
            partners.sort_by(|a, b| b.squared_correlation.total_cmp(&a.squared_correlation));
            partners.truncate(LISTED_PARTNERS);
            partners
        };
        columns.enumerate().map(partners_of).collect()
    })
}

/// Returns [`FEATURES`] standardised features of each of the `columns` side by side, at the stage's first `rows`. Zeros
/// fill the places of a column that has fewer features.
fn feature_matrix(stage: &Stage, columns: &[usize], rows: usize) -> Mat<f32> {
    let bases: Vec<Vec<Vec<f64>>> =
        columns.iter().map(|&column| basis(stage, column, rows, FEATURES)).collect();
    let entry = |row: usize, at: usize| {
        bases[at / FEATURES].get(at % FEATURES).map_or(0.0, |feature| feature[row] as f32)
    };
    Mat::from_fn(rows, FEATURES * columns.len(), entry)
}

/// Returns the number of independent values of a `column`, which sets the standard error of its correlations. It is the
/// number of `rows`, or the number of levels of a random effect that the column varies mostly between, if that is less.
fn independent_units(stage: &Stage, column: usize, rows: usize) -> usize {
    let explains_column = |grouping: &&Grouping| {
        basis(stage, column, stage.len(), 1).first().is_some_and(|line| grouping.explains(line))
    };
    stage
        .working
        .observed
        .groupings
        .iter()
        .filter(explains_column)
        .map(Grouping::levels)
        .fold(rows, usize::min)
}
