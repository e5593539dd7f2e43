//! A term as its tests read it.

use faer::Mat;

use crate::geometry::Points;
use crate::model::Model;
use crate::select::default::score_test::Clusters;
use crate::select::default::stage::Stage;
use crate::support::dense::{Matrix, outer};
use crate::support::stats::{center, dot, quick_dot};

pub(super) struct Tested<'a> {
    /// Its place in the model.
    pub term: usize,
    /// Its centred coordinate at each row, the part of that which the other terms leave, and that part's share.
    pub values: Vec<f64>,
    pub own: Vec<f64>,
    pub own_share: f64,
    pub clusters: Clusters<'a>,
}

impl<'a> Tested<'a> {
    pub fn new(stage: &'a Stage, model: &Model, points: &Points, term: usize) -> Self {
        let (own, own_share) = own_part(model, points, stage.len(), term);
        let mut values = points.column(term)[..stage.len()].to_vec();
        center(&mut values);
        Self { term, clusters: stage.clusters(&values), values, own, own_share }
    }
}

/// At the first `count` points: a term's residuals from a linear regression on the other numbers, and their share of
/// its variance. All of a factor's codes are its own.
fn own_part(model: &Model, points: &Points, count: usize, term: usize) -> (Vec<f64>, f64) {
    let centred = |axis: usize| {
        let mut values: Vec<f64> = (0..count).map(|row| points.row(row)[axis]).collect();
        center(&mut values);
        values
    };
    if model.terms[term].levels.is_some() {
        return ((0..count).map(|row| 0.5 * points.row(row)[term]).collect(), 1.0);
    }
    let others = (0..model.terms.len())
        .filter(|&other| other != term && model.terms[other].levels.is_none_or(|levels| levels == 2));
    let (others, mut own): (Vec<Vec<f64>>, _) = (others.map(centred).collect(), centred(term));
    let total = dot(&own, &own);
    let products = outer(Mat::from_fn(count, others.len(), |row, at| others[at][row]).transpose());
    let gram = Matrix::from_fn(others.len(), |a, b| products[(a, b)]);
    let slopes = gram.solve(&others.iter().map(|other| quick_dot(other, &own)).collect::<Vec<f64>>());
    for (other, slope) in others.iter().zip(slopes) {
        own.iter_mut().zip(other).for_each(|(value, other)| *value -= slope * other);
    }
    let share = dot(&own, &own) / total;
    // Less is rounding error, which the bins would blow up into a pattern.
    if share > 1e-12 { (own, share) } else { (vec![0.0; count], 0.0) }
}
