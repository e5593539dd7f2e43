//! The work that every summand starts with: gather its block, build the correlations, factorise.
//!
//! A batch holds one summand in each SIMD lane. The target is the last row of its block. A block
//! with too few neighbours is filled with rows that are correlated with nothing.

use std::ops::Range;

use pulp::Simd;
use pulp::bytemuck::{cast_slice, cast_slice_mut, pod_read_unaligned};

use super::triangle::{Pivots, factorize, row_start, solve_transposed};
use super::{LEVEL_GAP, Vecchia};
use crate::data::noise_at;
use crate::geometry::{NONE, Points};
use crate::support::simd::{Aligned, Elementwise, Pack};

/// No pivot is let fall below this, whatever the nugget.
pub(super) const LEAST_PIVOT: f64 = 1e-15;

pub(super) struct Batch<'a> {
    pub vecchia: &'a Vecchia<'a>,
    /// Rows of a block.
    pub size: usize,
    /// The data row at each place of the block, lane by lane.
    pub rows: Vec<u32>,
    /// The blocks' coordinates, an axis after another.
    pub coordinates: Aligned,
    /// The Cholesky factor L.
    pub factor: Aligned,
    /// The slopes of the correlations in q², if asked for.
    pub slopes: Aligned,
    /// b = L⁻ᵀ e_last: the target's standardised innovation is b · y.
    pub innovation: Aligned,
    /// The noise at each place, as a multiple of the nugget.
    pub noise: Aligned,
    pub least_pivot: f64,
    /// The coordinates with a positive relevance, and that relevance; the `numeric` ones first.
    axes: Vec<(usize, f64)>,
    numeric: usize,
    scaled: Aligned,
    /// What a filler's row holds.
    zeros: Vec<f64>,
}

impl<'a> Batch<'a> {
    pub fn new<S: Simd>(vecchia: &'a Vecchia<'a>, data_columns: usize, with_slopes: bool) -> Self {
        let size = vecchia.blocks.m + 1;
        let mut axes: Vec<(usize, f64)> = vecchia
            .correlation
            .squared_relevances
            .iter()
            .map(|r| r.sqrt())
            .enumerate()
            .filter(|axis| axis.1 > 0.0)
            .collect();
        axes.sort_by_key(|axis| vecchia.correlation.factors.contains(&axis.0));
        let numeric = axes.partition_point(|axis| !vecchia.correlation.factors.contains(&axis.0));
        // Entries are taken four at a time, and `correlate` reads a step ahead.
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
            numeric,
            coordinates: Aligned::for_vectors::<S>(size * vecchia.points.dim()),
            zeros: vec![0.0; vecchia.points.dim().max(data_columns)],
        }
    }

    /// Factorises these blocks, at most one for each lane.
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
        self.scale(simd);
        if S::REGISTER_COUNT >= 32 {
            self.measure::<S, 4>(simd)
        } else {
            self.measure::<S, 2>(simd)
        }
        if self.slopes.is_empty() {
            self.correlate::<S, false>(simd)
        } else {
            self.correlate::<S, true>(simd)
        }
        self.isolate_fillers::<S>();
        // No true pivot is under the least noise on the diagonal.
        let floor = (0.5 * self.add_noise(simd)).max(LEAST_PIVOT);
        let mut pivots = Pivots { floor: simd.splat_f64s(floor), least: simd.splat_f64s(self.least_pivot) };
        factorize(simd, self.factor.vectors_mut::<S>(), self.size, &mut pivots);
        self.least_pivot = simd.reduce_min_f64s(pivots.least);
        let innovation = self.innovation.vectors_mut::<S>();
        innovation.fill(simd.splat_f64s(0.0));
        innovation[self.size - 1] = simd.splat_f64s(1.0);
        solve_transposed(simd, self.factor.vectors::<S>(), innovation);
    }

    /// Copies the blocks' rows of `data` to `out`, a column after another; fillers get zeros.
    #[inline(always)]
    pub fn gather<S: Simd>(&self, simd: S, data: &Points, out: &mut [f64]) {
        gather(simd, &self.rows, &self.zeros, [data, data], out);
    }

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

    /// Lays out scaled coordinates in groups of four places, axis by axis within a group.
    #[inline(always)]
    fn scale<S: Simd>(&mut self, simd: S) {
        let scaled = self.scaled.vectors_mut::<S>();
        for (rank, &(axis, relevance)) in self.axes.iter().enumerate() {
            for (place, &values) in
                self.coordinates.vectors::<S>()[axis * self.size..][..self.size].iter().enumerate()
            {
                scaled[(place / 4 * self.axes.len() + rank) * 4 + place % 4] =
                    simd.mul_f64s(values, simd.splat_f64s(relevance));
            }
        }
    }

    /// Fills the triangle with squared distances, in tiles of `ROWS` rows by four columns.
    #[inline(always)]
    fn measure<S: Simd, const ROWS: usize>(&mut self, simd: S) {
        let matrix = self.factor.vectors_mut::<S>();
        let scaled = self.scaled.vectors::<S>();
        let stride = 4 * self.axes.len();
        for a in (0..self.size).step_by(ROWS) {
            let own = &scaled[a / 4 * stride..][..stride];
            // A tile on the diagonal overruns into the start of the next rows, so that comes last.
            for b in (0..a / 4 + 1).rev() {
                let mut sums = [Pack::<S, 4>::splat(simd, 0.0); ROWS];
                let (others, other_codes) = scaled[b * stride..][..stride].split_at(4 * self.numeric);
                for (own, others) in own.chunks_exact(4).zip(others.chunks_exact(4)) {
                    for (r, sum) in sums.iter_mut().enumerate() {
                        let gap = Pack::repeat(simd, own[(a + r) % 4]) - Pack::from_vectors(simd, others);
                        *sum = gap.mul_add(gap, *sum);
                    }
                }
                for (rank, others) in (self.numeric..).zip(other_codes.chunks_exact(4)) {
                    let most = sums[0].constant(LEVEL_GAP * self.axes[rank].1.powi(2));
                    for (r, sum) in sums.iter_mut().enumerate() {
                        let gap = Pack::repeat(simd, own[4 * rank + (a + r) % 4])
                            - Pack::from_vectors(simd, others);
                        *sum = *sum + (gap * gap).min(most);
                    }
                }
                for (r, sum) in sums.iter().enumerate() {
                    if a + r < self.size {
                        matrix[row_start(a + r) + 4 * b..][..4].copy_from_slice(&sum.parts);
                    }
                }
            }
        }
    }

    /// Turns squared distances into correlations, and into their slopes if those are wanted.
    #[inline(always)]
    fn correlate<S: Simd, const SLOPES: bool>(&mut self, simd: S) {
        let kernel = self.vecchia.correlation.kernel;
        let (matrix, slopes) = (self.factor.vectors_mut::<S>(), self.slopes.vectors_mut::<S>());
        // Square roots are taken a step ahead, so that their unit works beside the multipliers.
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

    /// Sets the diagonal, and returns the least noise that it can hold.
    #[inline(always)]
    fn add_noise<S: Simd>(&mut self, simd: S) -> f64 {
        let Vecchia { noise, target_noise, correlation, .. } = *self.vecchia;
        if !(noise.is_empty() && target_noise.is_empty()) {
            let first_target = self.rows.len() - S::F64_LANES;
            for (at, (entry, &row)) in self.noise.iter_mut().zip(&self.rows).enumerate() {
                *entry = noise_at(if at < first_target { noise } else { target_noise }, row as usize);
            }
        }
        let (matrix, nugget) = (self.factor.vectors_mut::<S>(), simd.splat_f64s(correlation.nugget));
        let mut least = simd.splat_f64s(f64::INFINITY);
        for (place, &multiple) in self.noise.vectors::<S>().iter().enumerate() {
            let noise = simd.mul_f64s(nugget, multiple);
            matrix[row_start(place) + place] = simd.add_f64s(simd.splat_f64s(1.0), noise);
            least = simd.min_f64s(least, noise);
        }
        simd.reduce_min_f64s(least)
    }

    #[inline(always)]
    fn isolate_fillers<S: Simd>(&mut self) {
        let lanes = S::F64_LANES;
        for (at, _) in self.rows.iter().enumerate().filter(|entry| *entry.1 == NONE) {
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

/// Copies `rows` to `out`, a column after another: neighbours from the first source, targets from
/// the second. Whole vectors are written at once, which is much faster than a lane at a time.
#[inline(always)]
fn gather<S: Simd>(simd: S, rows: &[u32], zeros: &[f64], sources: [&Points; 2], out: &mut [f64]) {
    const MOST_LANES: usize = 8;
    let (lanes, dim) = (S::F64_LANES, sources[0].dim());
    let (out, places) = (cast_slice_mut::<f64, S::f64s>(out), rows.len() / lanes);
    for (place, lane_rows) in rows.chunks_exact(lanes).enumerate() {
        let source = sources[usize::from((place + 1) * lanes == rows.len())];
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

/// Splits a range of blocks into batches.
#[inline(always)]
pub(super) fn batches<S: Simd>(blocks: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    blocks.clone().step_by(S::F64_LANES).map(move |start| start..blocks.end.min(start + S::F64_LANES))
}
