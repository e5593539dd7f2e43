//! The work that every Vecchia summand starts with: gather its block, build the correlation matrix K, and factorise
//! K = LLᵀ.
//!
//! A summand is the conditional density of one row, the *target*, given its m neighbours. Together they form a *block*
//! of m + 1 *places*, with the target in the last place. A block with fewer neighbours is completed by *fillers*, which
//! are correlated with nothing and so do not change the target's distribution.
//!
//! A *batch* holds one summand in each SIMD lane. Every buffer is a list of vectors with one number for each lane, so
//! the code reads like scalar code on a single block. Matrices are packed lower triangles, as `triangle` describes.

use std::ops::Range;

use pulp::Simd;
use pulp::bytemuck::{cast_slice, cast_slice_mut, pod_read_unaligned};

use super::kernel::LEVEL_GAP;
use super::triangle::{Pivots, factorize, row_start, solve_transposed};
use super::vecchia::{MOST_LANES, Vecchia};
use crate::data::noise_at;
use crate::geometry::{NONE, Points};
use crate::support::simd::{Aligned, Elementwise, Pack};

/// A Cholesky pivot, which is a conditional variance, is raised to at least this value, whatever the nugget.
pub(super) const LEAST_PIVOT: f64 = 1e-15;

/// A coordinate that counts in the distance.
#[derive(Clone, Copy)]
struct RelevantAxis {
    /// The coordinate's number among those of the points.
    axis: usize,
    relevance: f64,
}

/// The buffers for one summand in each lane. [`Batch::load`] fills them anew for each set of blocks.
pub(super) struct Batch<'a> {
    pub vecchia: &'a Vecchia<'a>,
    /// The number of places in a block, m + 1.
    pub size: usize,
    /// The row at each place of each lane, at `place * lanes + lane`. A filler has [`NONE`].
    pub rows: Vec<u32>,
    /// The blocks' unscaled coordinates, at vector `axis * size + place`.
    pub coordinates: Aligned,
    /// The Cholesky factor L. During a load it holds the squared distances and then K.
    pub factor: Aligned,
    /// The derivative of each correlation in the squared distance q². It is empty if slopes were not asked for.
    pub slopes: Aligned,
    /// b = L⁻ᵀe_last. The target's standardised prediction error, or innovation, is bᵀy.
    pub innovation: Aligned,
    /// The noise variance at each place, as a multiple of the nugget.
    pub noise: Aligned,
    /// The least pivot of all the blocks loaded so far, before any was raised.
    pub least_pivot: f64,
    /// The coordinates with a positive relevance: the numeric ones first, and then the factors.
    axes: Vec<RelevantAxis>,
    numeric_axes: usize,
    /// The coordinates times their relevances, in the layout of [`Batch::scale_coordinates`].
    scaled: Aligned,
    /// The coordinates and data of a filler.
    zeros: Vec<f64>,
}

impl<'a> Batch<'a> {
    /// Allocates the buffers. `data_columns` is the width of the widest table that [`Self::gather`] will be given.
    pub fn new<S: Simd>(vecchia: &'a Vecchia<'a>, data_columns: usize, with_slopes: bool) -> Self {
        let size = vecchia.blocks.m + 1;
        let mut axes: Vec<RelevantAxis> = vecchia
            .correlation
            .squared_relevances
            .iter()
            .enumerate()
            .map(|(axis, squared)| RelevantAxis { axis, relevance: squared.sqrt() })
            .filter(|relevant| relevant.relevance > 0.0)
            .collect();
        let is_factor = |relevant: &RelevantAxis| vecchia.correlation.factors.contains(&relevant.axis);
        axes.sort_by_key(is_factor);
        let numeric_axes = axes.partition_point(|relevant| !is_factor(relevant));
        // `correlate` takes the entries four at a time, and reads four ahead.
        let entries = row_start(size).next_multiple_of(4) + 4;
        Self {
            vecchia,
            size,
            rows: vec![NONE; size * S::F64_LANES],
            factor: Aligned::for_vectors::<S>(entries),
            slopes: Aligned::for_vectors::<S>(if with_slopes { entries } else { 0 }),
            innovation: Aligned::for_vectors::<S>(size),
            noise: Aligned::filled(1.0, size * S::F64_LANES),
            least_pivot: f64::INFINITY,
            scaled: Aligned::for_vectors::<S>(size.next_multiple_of(4) * axes.len()),
            axes,
            numeric_axes,
            coordinates: Aligned::for_vectors::<S>(size * vecchia.points.dim()),
            zeros: vec![0.0; vecchia.points.dim().max(data_columns)],
        }
    }

    /// Builds and factorises the matrices of `blocks`, of which there is at most one for each lane, and solves for the
    /// innovation's weights b.
    #[inline(always)]
    pub fn load<S: Simd>(&mut self, simd: S, blocks: Range<usize>) {
        self.place_rows::<S>(blocks);
        gather(
            simd,
            &self.rows,
            &self.zeros,
            [self.vecchia.points, self.vecchia.targets],
            &mut self.coordinates,
        );
        self.scale_coordinates(simd);
        if S::REGISTER_COUNT >= 32 {
            self.fill_squared_distances::<S, 4>(simd)
        } else {
            self.fill_squared_distances::<S, 2>(simd)
        }
        if self.slopes.is_empty() {
            self.correlate::<S, false>(simd)
        } else {
            self.correlate::<S, true>(simd)
        }
        self.isolate_fillers::<S>();
        // A conditional variance is at least the row's noise, so a pivot under half of the least noise is rounding
        // error.
        let least_noise = self.set_diagonal(simd);
        let floor = (0.5 * least_noise).max(LEAST_PIVOT);
        let mut pivots = Pivots { floor: simd.splat_f64s(floor), least: simd.splat_f64s(self.least_pivot) };
        factorize(simd, self.factor.vectors_mut::<S>(), self.size, &mut pivots);
        self.least_pivot = simd.reduce_min_f64s(pivots.least);
        let innovation = self.innovation.vectors_mut::<S>();
        innovation.fill(simd.splat_f64s(0.0));
        innovation[self.size - 1] = simd.splat_f64s(1.0);
        solve_transposed(simd, self.factor.vectors::<S>(), innovation);
    }

    /// Copies the loaded blocks' rows of `data` to `out`, at vector `column * size + place`. Fillers get zeros.
    #[inline(always)]
    pub fn gather<S: Simd>(&self, simd: S, data: &Points, out: &mut [f64]) {
        gather(simd, &self.rows, &self.zeros, [data, data], out);
    }

    /// Assigns a block to each lane. Its neighbours take the first places, in reverse order, and its target the last.
    #[inline(always)]
    fn place_rows<S: Simd>(&mut self, blocks: Range<usize>) {
        let lanes = S::F64_LANES;
        for lane in 0..lanes {
            // Spare lanes repeat the last block.
            let block = (blocks.start + lane).min(blocks.end - 1);
            for (place, &row) in self.vecchia.blocks.neighbors_of(block).iter().rev().enumerate() {
                self.rows[place * lanes + lane] = row;
            }
            self.rows[(self.size - 1) * lanes + lane] = self.vecchia.blocks.targets[block];
        }
    }

    /// Multiplies the coordinates by their relevances. The results are stored in groups of four places, axis by axis
    /// within a group, which is the order in which a tile of distances reads them.
    #[inline(always)]
    fn scale_coordinates<S: Simd>(&mut self, simd: S) {
        let scaled = self.scaled.vectors_mut::<S>();
        for (rank, &RelevantAxis { axis, relevance }) in self.axes.iter().enumerate() {
            for (place, &values) in
                self.coordinates.vectors::<S>()[axis * self.size..][..self.size].iter().enumerate()
            {
                scaled[(place / 4 * self.axes.len() + rank) * 4 + place % 4] =
                    simd.mul_f64s(values, simd.splat_f64s(relevance));
            }
        }
    }

    /// Fills the triangle with the squared distances q², in tiles of `ROWS` rows by four columns that stay in
    /// registers.
    #[inline(always)]
    fn fill_squared_distances<S: Simd, const ROWS: usize>(&mut self, simd: S) {
        let matrix = self.factor.vectors_mut::<S>();
        let scaled = self.scaled.vectors::<S>();
        let stride = 4 * self.axes.len();
        for top in (0..self.size).step_by(ROWS) {
            let row_group = &scaled[top / 4 * stride..][..stride];
            // The tile on the diagonal overruns into the start of the following rows. So the tiles go from right to
            // left, and the leftmost one overwrites the overrun.
            for group in (0..top / 4 + 1).rev() {
                let mut sums = [Pack::<S, 4>::splat(simd, 0.0); ROWS];
                let (column_numbers, column_codes) =
                    scaled[group * stride..][..stride].split_at(4 * self.numeric_axes);
                for (rows, columns) in row_group.chunks_exact(4).zip(column_numbers.chunks_exact(4)) {
                    for (r, sum) in sums.iter_mut().enumerate() {
                        let gap = Pack::repeat(simd, rows[(top + r) % 4]) - Pack::from_vectors(simd, columns);
                        *sum = gap.mul_add(gap, *sum);
                    }
                }
                // The cap puts any two different levels of a factor equally far apart.
                for (rank, columns) in (self.numeric_axes..).zip(column_codes.chunks_exact(4)) {
                    let cap = sums[0].constant(LEVEL_GAP * self.axes[rank].relevance.powi(2));
                    for (r, sum) in sums.iter_mut().enumerate() {
                        let gap = Pack::repeat(simd, row_group[4 * rank + (top + r) % 4])
                            - Pack::from_vectors(simd, columns);
                        *sum = *sum + (gap * gap).min(cap);
                    }
                }
                for (r, sum) in sums.iter().enumerate() {
                    if top + r < self.size {
                        matrix[row_start(top + r) + 4 * group..][..4].copy_from_slice(&sum.parts);
                    }
                }
            }
        }
    }

    /// Turns the squared distances into correlations. If `SLOPES` is true, it also stores their slopes.
    #[inline(always)]
    fn correlate<S: Simd, const SLOPES: bool>(&mut self, simd: S) {
        let kernel = self.vecchia.correlation.kernel;
        let matrix = self.factor.vectors_mut::<S>();
        let slopes = self.slopes.vectors_mut::<S>();
        // Square roots are taken one step ahead, so that the processor works on them during the multiplications.
        let mut next = kernel.argument(Pack::<S, 4>::from_vectors(simd, matrix));
        for at in (0..matrix.len() - 4).step_by(4) {
            let argument =
                std::mem::replace(&mut next, kernel.argument(Pack::from_vectors(simd, &matrix[at + 4..])));
            let (values, slope) = kernel.at_argument(argument);
            matrix[at..][..4].copy_from_slice(&values.parts);
            if SLOPES {
                slopes[at..][..4].copy_from_slice(&slope.parts);
            }
        }
    }

    /// Sets each diagonal entry to one plus its row's noise variance, and returns the least of those variances.
    #[inline(always)]
    fn set_diagonal<S: Simd>(&mut self, simd: S) -> f64 {
        let Vecchia { noise, target_noise, correlation, .. } = *self.vecchia;
        if !(noise.is_empty() && target_noise.is_empty()) {
            let first_target = self.rows.len() - S::F64_LANES;
            for (at, (entry, &row)) in self.noise.iter_mut().zip(&self.rows).enumerate() {
                *entry = noise_at(if at < first_target { noise } else { target_noise }, row as usize);
            }
        }
        let matrix = self.factor.vectors_mut::<S>();
        let nugget = simd.splat_f64s(correlation.nugget);
        let mut least = simd.splat_f64s(f64::INFINITY);
        for (place, &multiple) in self.noise.vectors::<S>().iter().enumerate() {
            let noise = simd.mul_f64s(nugget, multiple);
            matrix[row_start(place) + place] = simd.add_f64s(simd.splat_f64s(1.0), noise);
            least = simd.min_f64s(least, noise);
        }
        simd.reduce_min_f64s(least)
    }

    /// Sets every correlation and slope between a filler and another place to zero.
    #[inline(always)]
    fn isolate_fillers<S: Simd>(&mut self) {
        let lanes = S::F64_LANES;
        for (at, _) in self.rows.iter().enumerate().filter(|&(_, &row)| row == NONE) {
            let (place, lane) = (at / lanes, at % lanes);
            for other in (0..self.size).filter(|&other| other != place) {
                let entry = (row_start(place.max(other)) + place.min(other)) * lanes + lane;
                self.factor[entry] = 0.0;
                if let Some(slope) = self.slopes.get_mut(entry) {
                    *slope = 0.0;
                }
            }
        }
    }
}

/// Copies the values of `rows` to `out`, at vector `column * places + place`. Neighbours are read from `sources[0]` and
/// targets from `sources[1]`. Whole vectors are written at once, which is much faster than a lane at a time.
#[inline(always)]
fn gather<S: Simd>(simd: S, rows: &[u32], zeros: &[f64], sources: [&Points; 2], out: &mut [f64]) {
    let lanes = S::F64_LANES;
    let dim = sources[0].dim();
    let places = rows.len() / lanes;
    let out = cast_slice_mut::<f64, S::f64s>(out);
    for (place, lane_rows) in rows.chunks_exact(lanes).enumerate() {
        let is_target = (place + 1) * lanes == rows.len();
        let source = sources[usize::from(is_target)];
        let mut points = [&zeros[..dim]; MOST_LANES];
        for (point, &row) in points.iter_mut().zip(lane_rows) {
            if row != NONE {
                *point = source.row(row as usize);
            }
        }
        for column in 0..dim {
            let mut vector = [0.0; MOST_LANES];
            for (value, point) in vector[..lanes].iter_mut().zip(points) {
                *value = point[column];
            }
            // Adding zero makes the compiler build the vector instead of storing it lane by lane.
            let vector =
                simd.add_f64s(pod_read_unaligned(cast_slice(&vector[..lanes])), simd.splat_f64s(0.0));
            out[column * places + place] = vector;
        }
    }
}

/// Splits a range of blocks into batches of one block for each lane. The last batch may be shorter.
#[inline(always)]
pub(super) fn batches<S: Simd>(blocks: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    blocks.clone().step_by(S::F64_LANES).map(move |start| start..blocks.end.min(start + S::F64_LANES))
}
