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
use crate::support::stats::{center, dot, sorted_sample};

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

enum Axis {
    /// A number's scaled coordinate and its shapes, centred against rounding.
    Number { coordinate: Vec<f64>, shapes: Vec<Vec<f64>> },
    /// Each row's level, counted among those in the block, and their number.
    Factor { levels: Vec<usize>, count: usize },
}

/// Kⱼα and tr(K⁻¹Kⱼ) for each parameter of the terms, then zeros in the place of the process's variance,
/// then the same for the noise and the shared variance.
pub(super) fn process_terms(
    composite: &Composite,
    layout: &Layout,
    mut block: BlockState,
) -> (Mat<f64>, Vec<f64>) {
    let (n, alpha) = (block.rows.len(), block.alpha);
    let mut last = vec![(vec![0.0; n], 0.0); 3];
    for (at, weight) in alpha.iter().enumerate() {
        let multiple = block.noise[at] / composite.noise;
        last[1].0[at] = multiple * weight;
        last[1].1 += multiple * block.precision[(at, at)];
    }
    if let Some(groups) = &layout.sample.groups {
        let groups = &groups[block.rows.clone()];
        for at in 0..n {
            for other in (0..n).filter(|&other| groups[other] == groups[at]) {
                last[2].0[at] += alpha[other];
                last[2].1 += block.precision[(other, at)];
            }
        }
    }
    for column in 0..n {
        block
            .precision
            .col_as_slice_mut(column)
            .iter_mut()
            .zip(block.slopes.col_as_slice(column))
            .for_each(|(entry, slope)| *entry *= slope);
    }
    let axes: Vec<Axis> =
        (0..composite.model.terms.len()).map(|index| Axis::new(composite, layout, &block, index)).collect();
    let (mut pushed, mut traced) = (vec![alpha.to_vec()], vec![vec![1.0; n]]);
    let starts: Vec<(usize, usize)> =
        axes.iter().map(|axis| axis.add_columns(alpha, &mut pushed, &mut traced)).collect();
    let matrix = |columns: &[Vec<f64>]| Mat::from_fn(n, columns.len(), |row, column| columns[column][row]);
    let pushed = product(block.slopes.as_ref(), matrix(&pushed).as_ref());
    let traced = product(block.precision.as_ref(), matrix(&traced).as_ref());
    let mut found = Vec::new();
    for ((axis, (in_pushed, in_traced)), term) in axes.iter().zip(starts).zip(&composite.model.terms) {
        match axis {
            Axis::Number { coordinate: c, shapes } => {
                found.extend(shapes.iter().enumerate().map(|(shape, b)| {
                    let [plain, by_c, by_b, by_both] =
                        [0, in_pushed, in_pushed + 1 + 2 * shape, in_pushed + 2 + 2 * shape]
                            .map(|at| pushed.col_as_slice(at));
                    let push = (0..n)
                        .map(|i| 2.0 * (c[i] * (b[i] * plain[i] - by_b[i]) - b[i] * by_c[i] + by_both[i]))
                        .collect();
                    (
                        push,
                        4.0 * (dot(&times(c, b), traced.col_as_slice(0))
                            - dot(b, traced.col_as_slice(in_traced))),
                    )
                }))
            }
            Axis::Factor { levels, .. } => {
                let size = 2.0 * LEVEL_GAP * term.squared_relevance.sqrt();
                let of_others = |sums: &Mat<f64>, first: usize, i: usize| {
                    size * (sums[(i, 0)] - sums[(i, first + levels[i])])
                };
                found.push((
                    (0..n).map(|i| of_others(&pushed, in_pushed, i)).collect(),
                    (0..n).map(|i| of_others(&traced, in_traced, i)).sum(),
                ));
            }
        }
    }
    let (pushes, traces): (Vec<Vec<f64>>, Vec<f64>) = found.into_iter().chain(last).unzip();
    (matrix(&pushes), traces)
}

impl Axis {
    fn new(composite: &Composite, layout: &Layout, block: &BlockState, index: usize) -> Self {
        let (term, values) = (&composite.model.terms[index], block.points.column(index));
        if term.levels.is_some() {
            let mut codes = sorted_sample(&values, usize::MAX);
            codes.dedup();
            return Self::Factor {
                levels: values.iter().map(|value| codes.partition_point(|code| code < value)).collect(),
                count: codes.len(),
            };
        }
        let mut coordinate: Vec<f64> =
            values.iter().map(|value| value * term.squared_relevance.sqrt()).collect();
        let mut shapes = vec![values];
        if let Some(warp) = &term.warp {
            let all: Vec<[f64; SHAPES]> =
                block.rows.clone().map(|row| warp.shapes(layout.table.row(row)[term.column])).collect();
            shapes = (0..SHAPES).map(|shape| all.iter().map(|row| row[shape]).collect()).collect();
        }
        shapes.iter_mut().chain([&mut coordinate]).for_each(|values| center(values));
        Self::Number { coordinate, shapes }
    }

    /// Adds the columns that the slopes, and the slopes times K⁻¹, are to multiply; gives where those start.
    fn add_columns(
        &self,
        alpha: &[f64],
        pushed: &mut Vec<Vec<f64>>,
        traced: &mut Vec<Vec<f64>>,
    ) -> (usize, usize) {
        let starts = (pushed.len(), traced.len());
        match self {
            Self::Number { coordinate, shapes } => {
                let by_coordinate = times(coordinate, alpha);
                pushed.push(by_coordinate.clone());
                pushed.extend(
                    shapes.iter().flat_map(|shape| [times(shape, alpha), times(shape, &by_coordinate)]),
                );
                traced.push(coordinate.clone());
            }
            Self::Factor { levels, count } => {
                for level in 0..*count {
                    let indicator: Vec<f64> = levels.iter().map(|&own| f64::from(own == level)).collect();
                    pushed.push(times(&indicator, alpha));
                    traced.push(indicator);
                }
            }
        }
        starts
    }
}

fn times(left: &[f64], right: &[f64]) -> Vec<f64> {
    left.iter().zip(right).map(|(a, b)| a * b).collect()
}
