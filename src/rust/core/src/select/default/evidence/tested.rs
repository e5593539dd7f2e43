//! A term of the search's model as its tests read it.
//!
//! A term that is correlated with the others shares their effects. So some tests use only the term's *own part*: the
//! residuals of its coordinate from a linear regression on the other terms' coordinates.

use faer::Mat;

use crate::geometry::Points;
use crate::model::Model;
use crate::select::default::clusters::Clusters;
use crate::select::default::stage::Stage;
use crate::support::dense::{SymmetricMatrix, outer};
use crate::support::stats::{center, dot, quick_dot};

/// An own part with no more than this share of the term's variance is rounding error, and is set to zero. The test in
/// bins would otherwise blow it up into a pattern.
const ROUNDING_SHARE: f64 = 1e-12;

/// One term, at each row of the stage.
pub(super) struct Tested<'a> {
    /// Its position in the model.
    pub term: usize,
    /// Its centred coordinate.
    pub values: Vec<f64>,
    /// Its own part. For a factor these are the codes of its levels, all of which count as its own.
    pub own_part: Vec<f64>,
    /// The own part's share of the coordinate's variance.
    pub own_share: f64,
    pub clusters: Clusters<'a>,
}

impl<'a> Tested<'a> {
    /// `points` has the coordinates of the `model`'s terms.
    pub fn new(stage: &'a Stage, model: &Model, points: &Points, term: usize) -> Self {
        let rows = stage.len();
        let values = centred_coordinate(points, rows, term);
        let clusters = Clusters::for_column(&stage.working.observed, &values);
        if model.terms[term].levels.is_some() {
            // A factor's coordinate is twice its code.
            let codes = (0..rows).map(|row| 0.5 * points.row(row)[term]).collect();
            return Self { term, values, own_part: codes, own_share: 1.0, clusters };
        }
        let own_part = residuals_beside_other_terms(model, points, term, &values);
        let own_share = dot(&own_part, &own_part) / dot(&values, &values);
        if own_share > ROUNDING_SHARE {
            Self { term, values, own_part, own_share, clusters }
        } else {
            Self { term, values, own_part: vec![0.0; rows], own_share: 0.0, clusters }
        }
    }
}

/// Returns a `term`'s coordinate at the first `rows` points, less its mean there.
fn centred_coordinate(points: &Points, rows: usize, term: usize) -> Vec<f64> {
    let mut values: Vec<f64> = (0..rows).map(|row| points.row(row)[term]).collect();
    center(&mut values);
    values
}

/// Regresses a `term`'s centred `values` on the other terms that are numbers or have two levels. Returns the residuals.
fn residuals_beside_other_terms(model: &Model, points: &Points, term: usize, values: &[f64]) -> Vec<f64> {
    let rows = values.len();
    let others: Vec<Vec<f64>> = (0..model.terms.len())
        .filter(|&other| other != term && model.terms[other].levels.is_none_or(|levels| levels == 2))
        .map(|other| centred_coordinate(points, rows, other))
        .collect();
    let products = outer(Mat::from_fn(rows, others.len(), |row, at| others[at][row]).transpose());
    let gram = SymmetricMatrix::from_fn(others.len(), |a, b| products[(a, b)]);
    let slopes = gram.solve(&others.iter().map(|other| quick_dot(other, values)).collect::<Vec<f64>>());
    let mut residuals = values.to_vec();
    for (other, slope) in others.iter().zip(slopes) {
        residuals.iter_mut().zip(other).for_each(|(residual, other)| *residual -= slope * other);
    }
    residuals
}
