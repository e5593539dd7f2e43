//! The gradient in the squared relevance of every candidate column, as matrix products.
//!
//! With S the slopes, a = L⁻ᵀ(w with its last entry zeroed) and the notation of `derivatives`, let
//! M = ½ S ∘ ((z² - 1)bbᵀ + z(abᵀ + baᵀ)). The gradient for a column with values x in the block is
//! 2xᵀ(diag(M·1) - M)x, so one matrix per summand serves all columns.

use std::ops::Range;

use faer::{MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::Vecchia;
use super::batch::{Batch, batches};
use super::triangle::{PANEL, row_start, solve_panel, solve_transposed};
use crate::data::Covariates;
use crate::geometry::{NONE, Points};
use crate::support::dense::multiply;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::Aligned;

/// Columns that one task multiplies.
const COLUMNS: usize = 64;

/// Entries of the summands' matrices that are held at once.
const HELD_ENTRIES: usize = 1 << 22;

/// A column's gradient, in the column's own units.
#[derive(Debug, Clone, Copy, Default)]
pub struct ColumnGradient {
    pub sum: f64,
    pub sum_of_squares: f64,
}

impl ColumnGradient {
    pub(crate) fn add(&mut self, other: Self) {
        (self.sum, self.sum_of_squares) = (self.sum + other.sum, self.sum_of_squares + other.sum_of_squares);
    }

    /// The sum of the summands' gradients over the root of the sum of their squares.
    pub fn z(&self) -> f64 {
        if self.sum_of_squares > 0.0 { self.sum / self.sum_of_squares.sqrt() } else { 0.0 }
    }
}

impl Vecchia<'_> {
    /// `residuals` are the response less its mean, over the process's standard deviation, in one
    /// column. `rows` gives each point's row of `covariates`.
    pub fn screen(
        &self,
        runtime: &Runtime,
        residuals: &Points,
        covariates: &Covariates,
        rows: &[u32],
    ) -> Result<Vec<ColumnGradient>> {
        let size = self.blocks.m + 1;
        let mut gradients = vec![ColumnGradient::default(); covariates.width()];
        let wave = (HELD_ENTRIES / (size * size)).max(8);
        for start in (0..self.blocks.len()).step_by(wave) {
            let blocks = start..self.blocks.len().min(start + wave);
            let matrices = runtime.flat_map_chunks(blocks.len(), self.chunk(), |range| {
                let blocks = start + range.start..start + range.end;
                runtime.simd.run(Laplacians { vecchia: self, residuals, blocks })
            })?;
            let (used, places) = self.rows_in(blocks, rows);
            let parts = runtime.flat_map_chunks(covariates.width(), COLUMNS, |columns| {
                let factors: Vec<Option<usize>> =
                    columns.clone().map(|column| covariates.levels(column)).collect();
                let panel = gather_panel(covariates, columns, &used);
                runtime.simd.run(Forms {
                    panel: &panel,
                    factors: &factors,
                    places: &places,
                    matrices: &matrices,
                    size,
                })
            })?;
            gradients.iter_mut().zip(parts).for_each(|(gradient, part)| gradient.add(part));
        }
        Ok(gradients)
    }

    /// The increasing covariate rows that the blocks use, and where each place of each block is in them.
    fn rows_in(&self, blocks: Range<usize>, rows: &[u32]) -> (Vec<u32>, Vec<usize>) {
        let mut members = Vec::new();
        for block in blocks {
            let target = self.blocks.targets[block];
            let points = self.blocks.neighbors_of(block).iter().rev().chain([&target]);
            members.extend(points.map(|&point| rows[if point == NONE { target } else { point } as usize]));
        }
        let mut used = members.clone();
        used.sort_unstable();
        used.dedup();
        let places = members.iter().map(|row| used.partition_point(|other| other < row)).collect();
        (used, places)
    }
}

/// These rows and columns, row by row, padded to [`COLUMNS`].
fn gather_panel(covariates: &Covariates, columns: Range<usize>, rows: &[u32]) -> Vec<f64> {
    let mut panel = vec![0.0; rows.len() * COLUMNS];
    let mut values = Vec::new();
    for (offset, column) in columns.enumerate() {
        covariates.read(column, rows, &mut values);
        panel.chunks_exact_mut(COLUMNS).zip(&values).for_each(|(row, &value)| row[offset] = value);
    }
    panel
}

/// Sums each block's quadratic form in each column of a panel.
struct Forms<'a> {
    panel: &'a [f64],
    /// The number of levels of each column that holds a factor's codes.
    factors: &'a [Option<usize>],
    places: &'a [usize],
    matrices: &'a [f64],
    size: usize,
}

impl WithSimd for Forms<'_> {
    type Output = Vec<ColumnGradient>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> Self::Output {
        let Self { panel, factors, places, matrices, size } = self;
        let mut gradients = vec![ColumnGradient::default(); factors.len()];
        // The forms ignore a shift, so values are taken from the target's, whose own row drops out.
        let (m, mut codes) = (size - 1, vec![0.0; 2 * size]);
        let (mut values, mut products) =
            (Aligned::filled(0.0, m * COLUMNS), Aligned::filled(0.0, m * COLUMNS));
        for (places, matrix) in places.chunks_exact(size).zip(matrices.chunks_exact(size * size)) {
            let origin = &panel[places[m] * COLUMNS..][..COLUMNS];
            for (out, place) in values.chunks_exact_mut(COLUMNS).zip(places) {
                let row = &panel[place * COLUMNS..][..COLUMNS];
                for column in 0..COLUMNS {
                    out[column] = row[column] - origin[column];
                }
            }
            multiply(
                MatMut::from_column_major_slice_mut(&mut products, COLUMNS, m),
                MatRef::from_column_major_slice(&values, COLUMNS, m),
                MatRef::from_column_major_slice(matrix, size, size).submatrix(0, 0, m, m),
            );
            let mut forms = [0.0; COLUMNS];
            for (values, products) in values.chunks_exact(COLUMNS).zip(products.chunks_exact(COLUMNS)) {
                for column in 0..COLUMNS {
                    forms[column] += values[column] * products[column];
                }
            }
            for (column, gradient) in gradients.iter_mut().enumerate() {
                let form = match factors[column] {
                    None => forms[column],
                    // Both indicators differ just where the codes do.
                    Some(2) => 2.0 * forms[column],
                    Some(_) => indicator_forms(&panel[column..], places, matrix, &mut codes),
                };
                gradient.sum += form;
                gradient.sum_of_squares += form * form;
            }
        }
        gradients
    }
}

/// The quadratic forms in the indicators of a factor's levels, summed.
#[inline(always)]
fn indicator_forms(panel: &[f64], places: &[usize], matrix: &[f64], codes: &mut [f64]) -> f64 {
    let (codes, sums) = codes.split_at_mut(places.len());
    codes.iter_mut().zip(places).for_each(|(code, place)| *code = panel[place * COLUMNS]);
    sums.fill(0.0);
    for (row, own) in matrix.chunks_exact(places.len()).zip(&*codes) {
        for ((sum, &entry), code) in sums.iter_mut().zip(row).zip(&*codes) {
            *sum -= if code == own { 0.0 } else { entry };
        }
    }
    sums.iter().sum()
}

/// The matrix 2(diag(M·1) - M) of each block.
struct Laplacians<'a> {
    vecchia: &'a Vecchia<'a>,
    residuals: &'a Points,
    blocks: Range<usize>,
}

impl WithSimd for Laplacians<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let mut batch = Batch::new::<S>(self.vecchia, 1, true);
        let (size, lanes) = (batch.size, S::F64_LANES);
        let mut sides = Aligned::for_vectors::<S>(PANEL * size);
        let mut matrices = vec![0.0; self.blocks.len() * size * size];
        let mut unfilled = matrices.chunks_exact_mut(size * size);
        for range in batches::<S>(self.blocks) {
            batch.load(simd, range.clone());
            batch.gather(simd, self.residuals, &mut sides);
            let vectors = sides.vectors_mut::<S>();
            solve_panel(simd, batch.factor.vectors::<S>(), vectors, size);
            let z = [std::mem::replace(&mut vectors[size - 1], simd.splat_f64s(0.0))];
            solve_transposed(simd, batch.factor.vectors::<S>(), &mut vectors[..size]);
            for (lane, matrix) in unfilled.by_ref().take(range.len()).enumerate() {
                let z = pulp::bytemuck::cast_slice::<_, f64>(&z)[lane];
                let (a, b) = (&sides[lane..], &batch.innovation[lane..]);
                for i in 0..size {
                    let (a_i, b_i) = (a[i * lanes], b[i * lanes]);
                    for j in 0..i {
                        let outer = ((z * z - 1.0) * b_i + z * a_i) * b[j * lanes] + z * b_i * a[j * lanes];
                        let entry = batch.slopes[(row_start(i) + j) * lanes + lane] * outer;
                        matrix[i * size + j] = -entry;
                        matrix[j * size + i] = -entry;
                        matrix[i * size + i] += entry;
                        matrix[j * size + j] += entry;
                    }
                }
            }
        }
        matrices
    }
}
