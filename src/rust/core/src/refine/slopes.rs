//! The derivatives of a block's covariance in the relevances, the shapes' weights and the noise.
//!
//! A term's coordinate c is a weighted sum of shapes b, so a weight has Kⱼ = 2S ∘ (cᵢ - cₖ)(bᵢ - bₖ) for slopes
//! S. Multiplied out, all terms share two matrix products.

use std::ops::Range;

use faer::Mat;

use super::composite::Composite;
use super::layout::Layout;
use crate::likelihood::LEVEL_GAP;
use crate::model::SHAPES;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::stats::{center, dot};

pub(super) struct BlockState<'a> {
    pub rows: Range<usize>,
    pub points: &'a Points,
    /// The covariance's slopes in q².
    pub slopes: &'a Mat<f64>,
    pub alpha: &'a [f64],
    pub noise: &'a [f64],
    /// The block of K⁻¹.
    pub precision: Mat<f64>,
}

/// A numeric term's scaled coordinate and its shapes, centred against rounding.
struct Axis {
    coordinate: Vec<f64>,
    shapes: Vec<Vec<f64>>,
}

/// Kⱼα and tr(K⁻¹Kⱼ) for each parameter of the terms, then zeros in the place of the process's variance,
/// then the same for the noise and the shared variance.
pub(super) fn process_terms(composite: &Composite, layout: &Layout, mut block: BlockState) -> (Mat<f64>, Vec<f64>) {
    let (n, alpha) = (block.rows.len(), block.alpha);
    let mut last = vec![(vec![0.0; n], 0.0); 3];
    for at in 0..n {
        let multiple = block.noise[at] / composite.noise;
        last[1].0[at] = multiple * alpha[at];
        last[1].1 += multiple * block.precision[(at, at)];
    }
    if let Some(groups) = &layout.sample.groups {
        let groups: Vec<f64> = groups[block.rows.clone()].iter().map(|&group| f64::from(group)).collect();
        for (at, &own) in groups.iter().enumerate() {
            last[2].0[at] = sum_where(alpha, &groups, own, true);
            last[2].1 += sum_where(block.precision.col_as_slice(at), &groups, own, true);
        }
    }
    for column in 0..n {
        block.precision.col_as_slice_mut(column).iter_mut().zip(block.slopes.col_as_slice(column)).for_each(|(entry, slope)| *entry *= slope);
    }
    let axes: Vec<Option<Axis>> = (0..composite.model.terms.len()).map(|index| axis(composite, layout, &block, index)).collect();
    let times = |left: &[f64], right: &[f64]| left.iter().zip(right).map(|(a, b)| a * b).collect::<Vec<f64>>();
    let (mut pushed, mut traced) = (vec![alpha.to_vec()], vec![vec![1.0; n]]);
    for Axis { coordinate, shapes } in axes.iter().flatten() {
        let by_coordinate = times(coordinate, alpha);
        pushed.push(by_coordinate.clone());
        pushed.extend(shapes.iter().flat_map(|shape| [times(shape, alpha), times(shape, &by_coordinate)]));
        traced.push(coordinate.clone());
    }
    let matrix = |columns: &[Vec<f64>]| Mat::from_fn(n, columns.len(), |row, column| columns[column][row]);
    let pushed = product(block.slopes.as_ref(), matrix(&pushed).as_ref());
    let traced = product(block.precision.as_ref(), matrix(&traced).as_ref());
    let (mut found, mut next) = (Vec::new(), (1, 1));
    for (index, axis) in axes.iter().enumerate() {
        let Some(Axis { coordinate: c, shapes }) = axis else {
            found.push(factor_terms(&block, index, composite.model.terms[index].squared_relevance.sqrt()));
            continue;
        };
        for (shape, b) in shapes.iter().enumerate() {
            let [plain, by_c, by_b, by_both] = [0, next.0, next.0 + 1 + 2 * shape, next.0 + 2 + 2 * shape].map(|at| pushed.col_as_slice(at));
            let push = (0..n).map(|i| 2.0 * (c[i] * (b[i] * plain[i] - by_b[i]) - b[i] * by_c[i] + by_both[i])).collect();
            found.push((push, 4.0 * (dot(&times(c, b), traced.col_as_slice(0)) - dot(b, traced.col_as_slice(next.1)))));
        }
        next = (next.0 + 1 + 2 * shapes.len(), next.1 + 1);
    }
    let (pushes, traces): (Vec<Vec<f64>>, Vec<f64>) = found.into_iter().chain(last).unzip();
    (matrix(&pushes), traces)
}

/// `None` for a factor.
fn axis(composite: &Composite, layout: &Layout, block: &BlockState, index: usize) -> Option<Axis> {
    let term = &composite.model.terms[index];
    if term.levels.is_some() {
        return None;
    }
    let mut shapes = vec![block.points.column(index)];
    let mut coordinate: Vec<f64> = shapes[0].iter().map(|value| value * term.squared_relevance.sqrt()).collect();
    if let Some(warp) = &term.warp {
        let all: Vec<[f64; SHAPES]> = block.rows.clone().map(|row| warp.shapes(layout.table.row(row)[term.column])).collect();
        shapes = (0..SHAPES).map(|shape| all.iter().map(|row| row[shape]).collect()).collect();
    }
    shapes.iter_mut().chain([&mut coordinate]).for_each(|values| center(values));
    Some(Axis { coordinate, shapes })
}

/// The block's `precision` has been multiplied by its slopes.
fn factor_terms(block: &BlockState, index: usize, relevance: f64) -> (Vec<f64>, f64) {
    let (codes, size) = (block.points.column(index), 2.0 * LEVEL_GAP * relevance);
    let (mut weighted, mut push, mut trace) = (vec![0.0; codes.len()], Vec::new(), 0.0);
    for (at, &own) in codes.iter().enumerate() {
        weighted.iter_mut().zip(block.slopes.col_as_slice(at).iter().zip(block.alpha)).for_each(|(out, (slope, alpha))| *out = slope * alpha);
        push.push(size * sum_where(&weighted, &codes, own, false));
        trace += size * sum_where(block.precision.col_as_slice(at), &codes, own, false);
    }
    (push, trace)
}

/// The sum of the values whose code is `own`, or is not.
fn sum_where(values: &[f64], codes: &[f64], own: f64, is_same: bool) -> f64 {
    let mut sums = [0.0; 8];
    for (values, codes) in values.chunks(8).zip(codes.chunks(8)) {
        for ((sum, &value), &code) in sums.iter_mut().zip(values).zip(codes) {
            *sum += if (code == own) == is_same { value } else { 0.0 };
        }
    }
    sums.iter().sum()
}
