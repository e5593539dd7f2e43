//! The background: what many columns explain together, though none would pass a test of its own.
//!
//! It is a linear function of them all, a gentle bend in each, and a smooth function that treats all alike.
//! The smooth one is a sum
//! of kernels on a few *anchor* rows, which are all of the data that a fit keeps.

mod encoding;
mod lasso;
mod screen;

pub use encoding::Encoding;
pub(super) use screen::{Screened, screen};

use faer::{Mat, MatRef};

use super::composite::{Composite, Group, Role};
use super::layout::Layout;
use super::refinement::Refinement;
use crate::data::{Covariates, noise_at, pick};
use crate::model::Problem;
use crate::support::dense::{Root, as_column, outer, product, times};
use crate::support::random::{draw_weighted, spaced};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{Bulk, mean};
use encoding::{bends, encode};

/// The most anchors, and the most of those times the rows, which bounds a step's work.
const MOST_ANCHORS: (usize, usize) = (500, 2_000_000);
const LEAST_ANCHORS: usize = 100;

/// The most values that the anchors store, and the most that are read from all rows.
const MOST_VALUES: (usize, usize) = (1_600_000, 100_000_000);
const MOST_COLUMNS: usize = 20_000;

/// Columns get bends of their own while there are at most this many in all.
const MOST_BENDS: usize = 360;

/// The kernel's argument between typical rows.
const TYPICAL_DISTANCE: f64 = 1.1;

const STARTING_VARIANCE: f64 = 0.1;

/// How the columns are read, and the anchors.
#[derive(Debug, Clone, Default)]
pub struct Background {
    pub encodings: Vec<Encoding>,
    /// The blended values, an anchor after another.
    pub anchors: Vec<f64>,
    /// Turns a distance into the kernel's argument.
    pub relevance: f64,
}

/// One latent function's background.
#[derive(Debug, Clone, Default)]
pub struct BackgroundEffect {
    /// A coefficient for each standard score, and one for each anchor.
    pub linear: Vec<f64>,
    pub smooth: Vec<f64>,
    /// One for each of the columns' bends, or none.
    pub bent: Vec<f64>,
    /// What its uncertainty adds to a prediction's variance, on average.
    pub variance: f64,
    /// Its value at each training row.
    pub fitted: Vec<f64>,
}

impl Background {
    fn width(&self) -> usize {
        self.encodings.iter().map(Encoding::width).sum()
    }

    fn anchors(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.anchors, self.width(), self.anchors.len() / self.width().max(1))
    }

    fn distances(&self, blends: &Mat<f64>) -> Mat<f64> {
        let (anchors, mut distances) = (self.anchors(), product(blends.as_ref(), self.anchors()));
        let mut own = vec![0.0; blends.nrows()];
        blends.col_iter().for_each(|column| {
            own.iter_mut().zip(column.iter()).for_each(|(sum, value)| *sum += value * value)
        });
        for anchor in 0..anchors.ncols() {
            let size = anchors.col(anchor).squared_norm_l2();
            distances
                .col_as_slice_mut(anchor)
                .iter_mut()
                .zip(&own)
                .for_each(|(entry, own)| *entry = (own + size - 2.0 * *entry).max(0.0).sqrt());
        }
        distances
    }

    /// The squared exponential, which few anchors represent best.
    fn correlations(&self, blends: &Mat<f64>) -> Mat<f64> {
        let mut matrix = self.distances(blends);
        for column in 0..matrix.ncols() {
            matrix
                .col_as_slice_mut(column)
                .iter_mut()
                .for_each(|entry| *entry = (-0.5 * (self.relevance * *entry).powi(2)).exp());
        }
        matrix
    }

    /// The columns that it reads, which it will from now on expect alone and in this order.
    pub(crate) fn narrow(&mut self) -> Vec<usize> {
        self.encodings
            .iter_mut()
            .enumerate()
            .map(|(at, encoding)| std::mem::replace(&mut encoding.column, at))
            .collect()
    }

    fn rows_at_once(&self) -> usize {
        (500_000 / self.width().max(1)).clamp(16, 256)
    }

    pub(crate) fn values(
        &self,
        runtime: &Runtime,
        effect: &BackgroundEffect,
        covariates: &Covariates,
        rows: &[u32],
    ) -> Result<Vec<f64>> {
        runtime.flat_map_chunks(rows.len(), self.rows_at_once(), |range| {
            let [scores, blends] = encode(&self.encodings, covariates, &rows[range.clone()]);
            let mut smooth = if effect.smooth.is_empty() {
                vec![0.0; blends.nrows()]
            } else {
                times(self.correlations(&blends).as_ref(), &effect.smooth)
            };
            if !effect.bent.is_empty() {
                let bent = times(bends(&self.encodings, covariates, &rows[range]).as_ref(), &effect.bent);
                smooth.iter_mut().zip(bent).for_each(|(sum, bent)| *sum += bent);
            }
            times(scores.as_ref(), &effect.linear)
                .iter()
                .zip(smooth)
                .map(|(linear, smooth)| linear + smooth)
                .collect()
        })
    }
}

/// A background, and the way between it and features of unit prior variance.
pub(super) struct Basis {
    pub background: Background,
    /// Takes standard scores to the linear features, where there are more scores than anchors.
    directions: Option<Mat<f64>>,
    /// Of the anchors' correlations.
    root: Root,
    /// The numbers of linear features, of smooth ones and of bends.
    sizes: [usize; 3],
}

impl Basis {
    /// On as many of the `columns` as the bounds allow; `None` if none of them varies.
    /// A row is the likelier to be an anchor the more `information` it holds.
    pub fn new(
        problem: &Problem,
        rows: &[u32],
        information: &[f64],
        columns: &[usize],
    ) -> Result<Option<Self>> {
        let count = (MOST_ANCHORS.1 / rows.len()).clamp(LEAST_ANCHORS, MOST_ANCHORS.0).min(rows.len());
        let columns = &columns[..columns.len().min(MOST_COLUMNS)];
        let mut encodings = problem.runtime.flat_map_chunks(columns.len(), 64, |range| {
            columns[range]
                .iter()
                .filter_map(|&column| Encoding::new(problem.covariates, column, rows))
                .collect()
        })?;
        let mut room = (MOST_VALUES.0 / count).min(MOST_VALUES.1 / rows.len()) as isize;
        encodings.retain(|encoding| {
            room -= encoding.width() as isize;
            room >= 0
        });
        if encodings.is_empty() {
            return Ok(None);
        }
        let [scores, blends] = encode(
            &encodings,
            problem.covariates,
            &pick(rows, &draw_weighted(information, count, &mut problem.random())),
        );
        let anchors = blends.row_iter().flat_map(|row| row.iter().copied()).collect();
        let mut background = Background { encodings, anchors, relevance: 1.0 };
        let distances = background.distances(&blends);
        let pairs: Vec<f64> = spaced(count * count, 4001)
            .iter()
            .map(|&at| distances[(at as usize / count, at as usize % count)])
            .collect();
        background.relevance = TYPICAL_DISTANCE / Bulk::of(&pairs).median.max(mean(&pairs)).max(1e-9);
        let steadied = |mut matrix: Mat<f64>| {
            (0..count).for_each(|at| matrix[(at, at)] = matrix[(at, at)] * (1.0 + 1e-7) + 1e-9);
            Root::new(matrix.as_ref())
        };
        let (width, root) = (scores.ncols(), steadied(background.correlations(&blends))?);
        let directions = if width > count.max(MOST_ANCHORS.0.min(rows.len())) {
            Some(steadied(outer(scores.as_ref()))?.solve(scores).transpose().to_owned())
        } else {
            None
        };
        let bent = Some(bends(&background.encodings, problem.covariates, &[]).ncols())
            .filter(|&bent| bent <= MOST_BENDS)
            .unwrap_or(0);
        Ok(Some(Self {
            sizes: [if directions.is_some() { count } else { width }, count, bent],
            background,
            directions,
            root,
        }))
    }

    /// Of the groups of features that share a variance.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.sizes.into_iter().filter(|&size| size > 0)
    }

    fn linear_unit(&self) -> f64 {
        (self.background.encodings.len().max(1) as f64).sqrt().recip()
    }

    pub fn features(&self, problem: &Problem, rows: &[u32]) -> Result<Mat<f64>> {
        let (background, [linear, smooth, bent]) = (&self.background, self.sizes);
        let parts = problem.runtime.map_chunks(rows.len(), background.rows_at_once(), |range| {
            let [scores, blends] = encode(&background.encodings, problem.covariates, &rows[range.clone()]);
            let lines = self
                .directions
                .as_ref()
                .map_or(scores.clone(), |directions| product(scores.as_ref(), directions.as_ref()));
            (
                range,
                lines * self.linear_unit(),
                self.root.solve(background.correlations(&blends).transpose().to_owned()),
            )
        })?;
        let mut features = Mat::zeros(rows.len(), linear + smooth + bent);
        if bent > 0 {
            features
                .as_mut()
                .subcols_mut(linear + smooth, bent)
                .copy_from(bends(&background.encodings, problem.covariates, rows) * self.linear_unit());
        }
        for (range, lines, curves) in parts {
            features.as_mut().submatrix_mut(range.start, 0, range.len(), linear).copy_from(&lines);
            features
                .as_mut()
                .submatrix_mut(range.start, linear, range.len(), smooth)
                .copy_from(curves.transpose());
        }
        Ok(features)
    }

    /// From the features' coefficients.
    pub fn effect(&self, features: &Mat<f64>, coefficients: &[f64], variance: f64) -> BackgroundEffect {
        let (lines, rest) = coefficients.split_at(self.sizes[0]);
        let (curves, bent) = rest.split_at(self.sizes[1]);
        let linear =
            self.directions.as_ref().map_or(lines.to_vec(), |directions| times(directions.as_ref(), lines));
        BackgroundEffect {
            linear: linear.iter().map(|coefficient| coefficient * self.linear_unit()).collect(),
            smooth: self.root.solve_transposed(as_column(curves).to_owned()).col_as_slice(0).to_vec(),
            bent: bent.iter().map(|coefficient| coefficient * self.linear_unit()).collect(),
            variance,
            fitted: times(features.as_ref(), coefficients),
        }
    }

    /// A sparse linear background of a Gaussian response, and each row's prediction without its fold.
    pub fn sparse(&self, problem: &Problem, layout: &Layout) -> Result<(BackgroundEffect, Vec<f64>)> {
        let [scores, _] = encode(&self.background.encodings, problem.covariates, &layout.sample.rows);
        let precisions: Vec<f64> =
            (0..layout.len()).map(|row| noise_at(&layout.sample.noise, row).recip()).collect();
        let found = lasso::fit(problem.runtime, scores.as_ref(), &layout.sample.response(), &precisions)?;
        let fitted = times(scores.as_ref(), &found.coefficients);
        Ok((
            BackgroundEffect { linear: found.coefficients, fitted, ..BackgroundEffect::default() },
            found.held_out,
        ))
    }
}

impl Refinement for Basis {
    fn role(&self) -> Role {
        Role::Background
    }

    fn propose(&self, _: &Layout, composite: &Composite, strength: f64) -> Composite {
        let variance = strength
            * composite.unit
            * if composite.model.terms.is_empty() { 1.0 } else { STARTING_VARIANCE };
        let mut proposal = composite.clone();
        proposal.groups.extend(self.sizes().map(|size| Group { size, variance, role: Role::Background }));
        proposal
    }
}
