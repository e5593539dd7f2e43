//! The gradient of the Vecchia likelihood in the squared relevance of every candidate column, by matrix products.
//!
//! A selection ranks the unchosen columns by this gradient, which shows what each would add on entering the model.
//! There may be thousands of columns, so the work that does not depend on the column is done once for each summand,
//! which is one row's density given its neighbours.
//!
//! Let K = LLᵀ be the correlation matrix of a summand's rows with the predicted row last, and S the matrix of the
//! kernel's slopes in the squared distance. Let b = L⁻ᵀe_last and w = L⁻¹y. Write z for the last entry of w, and
//! a = L⁻ᵀ(w with its last entry zeroed). For a column with the values x at those rows,
//!
//! ```text
//! M        = ½ S ∘ ((z² - 1)bbᵀ + z(abᵀ + baᵀ))
//! gradient = Σᵢⱼ Mᵢⱼ(xᵢ - xⱼ)² = xᵀΛx,   where Λ = 2(diag(M·1) - M).
//! ```
//!
//! Λ is the *Laplacian* of a graph with the weights 2M. One such matrix for each summand serves all the columns.

use std::ops::Range;

use faer::{MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::batch::{Batch, batches};
use super::triangle::{PANEL, row_start, solve_panel, solve_transposed};
use super::vecchia::{MOST_LANES, Vecchia};
use crate::data::Covariates;
use crate::geometry::{NONE, Points};
use crate::support::dense::multiply;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::Aligned;

/// The number of candidate columns that one parallel task multiplies.
const COLUMNS: usize = 64;

/// The summands are taken in waves whose Laplacians have about this many entries in all, which bounds the memory.
const HELD_ENTRIES: usize = 1 << 22;

/// The gradient in one column's squared relevance, in the column's own units.
#[derive(Debug, Clone, Copy, Default)]
pub struct ColumnGradient {
    /// The sum of the summands' gradients.
    pub sum: f64,
    /// The sum of their squares, which estimates the variance of `sum` if the column has no effect.
    pub sum_of_squares: f64,
}

impl ColumnGradient {
    pub(crate) fn add(&mut self, other: Self) {
        self.sum += other.sum;
        self.sum_of_squares += other.sum_of_squares;
    }

    /// The gradient's z-score: the sum of the summands' gradients over the root of the sum of their squares.
    pub fn z(&self) -> f64 {
        if self.sum_of_squares > 0.0 { self.sum / self.sum_of_squares.sqrt() } else { 0.0 }
    }
}

impl Vecchia<'_> {
    /// The gradient for each column of `covariates`.
    ///
    /// `residuals` has one column: the response less its mean, over the process's standard deviation. `rows` gives each
    /// point's row of `covariates`.
    pub fn screen(
        &self,
        runtime: &Runtime,
        residuals: &Points,
        covariates: &Covariates,
        rows: &[u32],
    ) -> Result<Vec<ColumnGradient>> {
        let size = self.blocks.m + 1;
        let mut gradients = vec![ColumnGradient::default(); covariates.width()];
        let wave = (HELD_ENTRIES / (size * size)).max(MOST_LANES);
        for start in (0..self.blocks.len()).step_by(wave) {
            let blocks = start..self.blocks.len().min(start + wave);
            let laplacians = runtime.flat_map_chunks(blocks.len(), self.blocks_per_task(), |range| {
                let blocks = start + range.start..start + range.end;
                runtime.simd.run(Laplacians { vecchia: self, residuals, blocks })
            })?;
            let (used, places) = self.rows_used_by(blocks, rows);
            let parts = runtime.flat_map_chunks(covariates.width(), COLUMNS, |columns| {
                let level_counts: Vec<Option<usize>> =
                    columns.clone().map(|column| covariates.levels(column)).collect();
                let panel = gather_panel(covariates, columns, &used);
                runtime.simd.run(QuadraticForms {
                    panel: &panel,
                    level_counts: &level_counts,
                    places: &places,
                    laplacians: &laplacians,
                    size,
                })
            })?;
            gradients.iter_mut().zip(parts).for_each(|(gradient, part)| gradient.add(part));
        }
        Ok(gradients)
    }

    /// Returns the distinct rows of the covariates that `blocks` use, in increasing order, and then the index into that
    /// list for each place of each block. A missing neighbour takes the target's row, which is harmless since its
    /// entries of the Laplacian are zero.
    fn rows_used_by(&self, blocks: Range<usize>, rows: &[u32]) -> (Vec<u32>, Vec<usize>) {
        let mut block_rows = Vec::new();
        for block in blocks {
            let target = self.blocks.targets[block];
            let points = self.blocks.neighbors_of(block).iter().rev().chain([&target]);
            block_rows.extend(points.map(|&point| rows[if point == NONE { target } else { point } as usize]));
        }
        let mut used = block_rows.clone();
        used.sort_unstable();
        used.dedup();
        let places = block_rows.iter().map(|row| used.partition_point(|other| other < row)).collect();
        (used, places)
    }
}

/// Reads a *panel*: the values of some columns at `rows`, stored row by row and padded to [`COLUMNS`] columns.
fn gather_panel(covariates: &Covariates, columns: Range<usize>, rows: &[u32]) -> Vec<f64> {
    let mut panel = vec![0.0; rows.len() * COLUMNS];
    let mut values = Vec::new();
    for (offset, column) in columns.enumerate() {
        covariates.read(column, rows, &mut values);
        panel.chunks_exact_mut(COLUMNS).zip(&values).for_each(|(row, &value)| row[offset] = value);
    }
    panel
}

/// The SIMD task that sums xᵀΛx over the blocks, for each column x of a panel.
struct QuadraticForms<'a> {
    panel: &'a [f64],
    /// For each column, its number of levels if it holds a factor's codes.
    level_counts: &'a [Option<usize>],
    /// The panel's row at each place of each block.
    places: &'a [usize],
    /// Each block's Λ, of `size` rows and columns.
    laplacians: &'a [f64],
    size: usize,
}

impl WithSimd for QuadraticForms<'_> {
    type Output = Vec<ColumnGradient>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> Self::Output {
        let Self { panel, level_counts, places, laplacians, size } = self;
        let mut gradients = vec![ColumnGradient::default(); level_counts.len()];
        let m = size - 1;
        let mut scratch = vec![0.0; 2 * size];
        let mut values = Aligned::filled(0.0, m * COLUMNS);
        let mut products = Aligned::filled(0.0, m * COLUMNS);
        for (places, matrix) in places.chunks_exact(size).zip(laplacians.chunks_exact(size * size)) {
            // Adding a constant to x does not change xᵀΛx. So the target's value is subtracted, which keeps the numbers
            // small and makes the target's row and column of Λ drop out.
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
                let form = match level_counts[column] {
                    None => forms[column],
                    // A factor with two levels has two indicators, and each differs between rows just as the codes do.
                    Some(2) => 2.0 * forms[column],
                    Some(_) => indicator_forms(&panel[column..], places, matrix, &mut scratch),
                };
                gradient.sum += form;
                gradient.sum_of_squares += form * form;
            }
        }
        gradients
    }
}

/// The sum of xᵀΛx over the indicators x of a factor's levels. That equals minus the sum of the entries of Λ between
/// rows of different levels. `panel` starts at the factor's column, and `scratch` has room for two numbers a place.
#[inline(always)]
fn indicator_forms(panel: &[f64], places: &[usize], matrix: &[f64], scratch: &mut [f64]) -> f64 {
    let (codes, sums) = scratch.split_at_mut(places.len());
    codes.iter_mut().zip(places).for_each(|(code, place)| *code = panel[place * COLUMNS]);
    sums.fill(0.0);
    for (row, row_code) in matrix.chunks_exact(places.len()).zip(&*codes) {
        for ((sum, &entry), code) in sums.iter_mut().zip(row).zip(&*codes) {
            *sum -= if code == row_code { 0.0 } else { entry };
        }
    }
    sums.iter().sum()
}

/// The SIMD task that builds the matrix Λ of each block in a range. It returns them in full, one after another.
struct Laplacians<'a> {
    vecchia: &'a Vecchia<'a>,
    residuals: &'a Points,
    blocks: Range<usize>,
}

impl WithSimd for Laplacians<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let with_slopes = true;
        let mut batch = Batch::new::<S>(self.vecchia, 1, with_slopes);
        let size = batch.size;
        let lanes = S::F64_LANES;
        let mut sides = Aligned::for_vectors::<S>(PANEL * size);
        let mut laplacians = vec![0.0; self.blocks.len() * size * size];
        let mut unfilled_laplacians = laplacians.chunks_exact_mut(size * size);
        for range in batches::<S>(self.blocks) {
            batch.load(simd, range.clone());
            // The first right-hand side goes from y to w, and then to a. The rest of the panel stays zero.
            batch.gather(simd, self.residuals, &mut sides);
            let vectors = sides.vectors_mut::<S>();
            solve_panel(simd, batch.factor.vectors::<S>(), vectors, size);
            let z = [vectors[size - 1]];
            vectors[size - 1] = simd.splat_f64s(0.0);
            solve_transposed(simd, batch.factor.vectors::<S>(), &mut vectors[..size]);
            for (lane, matrix) in unfilled_laplacians.by_ref().take(range.len()).enumerate() {
                let z = pulp::bytemuck::cast_slice::<_, f64>(&z)[lane];
                let (a, b) = (&sides[lane..], &batch.innovation[lane..]);
                for i in 0..size {
                    let (a_i, b_i) = (a[i * lanes], b[i * lanes]);
                    for j in 0..i {
                        let outer = ((z * z - 1.0) * b_i + z * a_i) * b[j * lanes] + z * b_i * a[j * lanes];
                        // This entry is 2Mᵢⱼ.
                        let entry = batch.slopes[(row_start(i) + j) * lanes + lane] * outer;
                        matrix[i * size + j] = -entry;
                        matrix[j * size + i] = -entry;
                        matrix[i * size + i] += entry;
                        matrix[j * size + j] += entry;
                    }
                }
            }
        }
        laplacians
    }
}
