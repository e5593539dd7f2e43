//! Sets of columns that hide each other, so that each fails its own test however much they matter together.

use super::PARTNERS;
use crate::select::default::score_test::basis;
use crate::select::default::stage::Stage;
use crate::support::dense::Matrix;
use crate::support::runtime::Result;
use crate::support::stats::quick_dot;

/// Two columns of this squared correlation are near copies.
const NEAR_COPY: f64 = 0.8;

/// Other columns add up to a column if they leave less than this share of its variance. Those take part whose own
/// slope in that sum stands for more.
const UNEXPLAINED: f64 = 0.01;

/// For the `held` columns in turn: each with its near copies, or with the columns that add up to it, as a factor's
/// dummies do. `partners` has each column's, with their squared correlations.
pub(super) fn hiding_each_other(
    stage: &Stage,
    held: &[usize],
    partners: &[Vec<(usize, f64)>],
) -> Result<Vec<Vec<usize>>> {
    let closest = |&column: &usize| partners[column].iter().take(PARTNERS).map(|partner| partner.0);
    let mut columns: Vec<usize> = held.iter().flat_map(closest).chain(held.iter().copied()).collect();
    columns.sort_unstable();
    columns.dedup();
    let lines = Lines::new(stage, &columns);
    let mut sets: Vec<Vec<usize>> = Vec::new();
    for column in held {
        stage.problem.runtime.check()?;
        if sets.iter().flatten().any(|other| other == column) {
            continue;
        }
        let near = partners[*column].iter().filter(|partner| partner.1 >= NEAR_COPY);
        let mut others: Vec<usize> = near.map(|partner| partner.0).collect();
        if others.is_empty() {
            let beside: Vec<usize> = held.iter().copied().chain(closest(column)).collect();
            others = lines.adding_up_to(*column, &beside);
        }
        sets.extend((!others.is_empty()).then(|| [vec![*column], others].concat()));
    }
    Ok(sets)
}

/// The columns that have one line each, with the correlations of those lines.
struct Lines {
    columns: Vec<usize>,
    correlations: Matrix,
    rows: usize,
}

impl Lines {
    fn new(stage: &Stage, columns: &[usize]) -> Self {
        let rows = stage.len();
        let line = |&column: &usize| {
            <[Vec<f64>; 1]>::try_from(basis(stage, column, rows, 1)).ok().map(|[own]| (column, own))
        };
        let (columns, lines): (Vec<usize>, Vec<Vec<f64>>) = columns.iter().filter_map(line).unzip();
        let correlations = Matrix::from_fn(lines.len(), |a, b| quick_dot(&lines[a], &lines[b]) / rows as f64);
        Self { columns, correlations, rows }
    }

    /// Those of the columns `beside` it that add up to a `column`; none if they do not.
    fn adding_up_to(&self, column: usize, beside: &[usize]) -> Vec<usize> {
        let Ok(own) = self.columns.binary_search(&column) else { return Vec::new() };
        let others: Vec<usize> =
            (0..self.columns.len()).filter(|&at| at != own && beside.contains(&self.columns[at])).collect();
        let shared: Vec<f64> = others.iter().map(|&at| self.correlations[(own, at)]).collect();
        let slopes =
            Matrix::from_fn(others.len(), |a, b| self.correlations[(others[a], others[b])]).solve(&shared);
        // As many columns as rows add up to anything.
        if 1.0 - quick_dot(&slopes, &shared) > UNEXPLAINED || 2 * others.len() > self.rows {
            return Vec::new();
        }
        let taking_part = others.iter().zip(slopes).filter(|pair| pair.1.powi(2) > UNEXPLAINED);
        taking_part.map(|pair| self.columns[*pair.0]).collect()
    }
}
