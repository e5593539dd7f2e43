//! The sums behind the gradient and the Fisher information of the Vecchia likelihood, at O(m²) a parameter.
//!
//! A summand is the log density of one row given its m neighbours. Let K = LLᵀ be the correlation matrix of those rows
//! with the predicted row last, and let b = L⁻ᵀe_last and w = L⁻¹y. A parameter j with the derivative matrix Kⱼ has
//! vⱼ = L⁻¹Kⱼb. Write z and tⱼ for the last entries of w and vⱼ. At unit variance the summand then has
//!
//! ```text
//! gradientⱼ     = z·vⱼᵀw - tⱼ(z² + 1)/2
//! informationⱼₖ = vⱼᵀvₖ - tⱼtₖ/2
//! ```
//!
//! Kⱼ is never stored. For a squared relevance, its entries are the kernel's slope in the squared distance times the
//! squared difference in that coordinate. For the nugget it is diagonal, and holds the rows' multiples of the nugget.
//!
//! The mean and the variance are not known yet, so w is computed for each column of the data, and [`Sums`] combines the
//! columns afterwards.

use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::batch::{Batch, batches};
use super::triangle::{PANEL, dot, negated_products, row_start, solve_panel};
use super::{LEVEL_GAP, Sums, Vecchia};
use crate::geometry::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Aligned, Elementwise, Pack};

/// Parallel tasks run in waves of this many, so that the partial sums of millions of rows are never held at once.
const TASKS_PER_WAVE: usize = 1024;

impl Vecchia<'_> {
    /// The sums for the likelihood and its derivatives in each squared relevance and the nugget. A row of `data` holds
    /// the response and then the design of the mean.
    pub fn derivative_sums(&self, runtime: &Runtime, data: &Points) -> Result<Sums> {
        let work = |blocks| runtime.simd.run(DifferentiateSummands { vecchia: self, data, blocks });
        let mut total = Sums::new(data.dim(), self.points.dim() + 1);
        let wave = TASKS_PER_WAVE * self.blocks_per_task();
        for start in (0..self.blocks.len()).step_by(wave) {
            let shifted = |range: Range<usize>| work(start + range.start..start + range.end);
            for part in
                runtime.map_chunks(wave.min(self.blocks.len() - start), self.blocks_per_task(), shifted)?
            {
                total.add(&part);
            }
        }
        Ok(total)
    }
}

/// The SIMD task behind [`Vecchia::derivative_sums`], for one range of blocks.
struct DifferentiateSummands<'a> {
    vecchia: &'a Vecchia<'a>,
    data: &'a Points,
    blocks: Range<usize>,
}

impl WithSimd for DifferentiateSummands<'_> {
    type Output = Sums;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Sums {
        let Self { vecchia, data, blocks } = self;
        let dim = vecchia.points.dim();
        let lanes = S::F64_LANES;
        let mut sums = Sums::new(data.dim(), dim + 1);
        let with_slopes = true;
        let mut batch = Batch::new::<S>(vecchia, data.dim(), with_slopes);
        let size = batch.size;
        // The right-hand sides are Kⱼb for each relevance and for the nugget, and then the data's columns. Solving them
        // in place gives the vⱼ and the w.
        let mut sides = Aligned::for_vectors::<S>(size * (dim + 1 + data.dim()).next_multiple_of(PANEL));
        let mut totals = Aligned::for_vectors::<S>(sums.values.len());
        for range in batches::<S>(blocks) {
            batch.load(simd, range.clone());
            batch.gather(simd, data, &mut sides[(dim + 1) * size * lanes..]);
            let vectors = sides.vectors_mut::<S>();
            relevance_products(simd, &batch, &mut vectors[..dim * size]);
            let nugget_factors = batch.innovation.vectors::<S>().iter().zip(batch.noise.vectors::<S>());
            for (side, (&b, &noise)) in vectors[dim * size..].iter_mut().zip(nugget_factors) {
                *side = simd.mul_f64s(b, noise);
            }
            for panel in vectors.chunks_exact_mut(PANEL * size) {
                solve_panel(simd, batch.factor.vectors::<S>(), panel, size);
            }
            // Spare lanes repeat the last block, which must not be counted twice.
            if range.len() < lanes {
                for place in sides.chunks_exact_mut(lanes) {
                    place[range.len()..].fill(0.0);
                }
            }
            accumulate(simd, &sums, sides.vectors::<S>(), size, totals.vectors_mut::<S>());
            // The last entry of b is one over the root of the last pivot. Pivots are at least 1e-15, so the product of
            // eight such entries cannot overflow, and one logarithm serves the whole batch.
            sums.log_determinant -=
                2.0 * batch.innovation[(size - 1) * lanes..][..range.len()].iter().product::<f64>().ln();
            sums.count += range.len() as f64;
        }
        for (sum, total) in sums.values.iter_mut().zip(totals.chunks_exact(lanes)) {
            *sum = total.iter().sum();
        }
        sums.least_pivot = batch.least_pivot;
        sums
    }
}

/// Writes Kⱼb for each squared relevance j to `products`, one after another.
///
/// Consecutive numeric coordinates are handled in groups, as large as the registers allow. A factor is handled alone.
#[inline(always)]
fn relevance_products<S: Simd>(simd: S, batch: &Batch, products: &mut [S::f64s]) {
    let largest_group = if S::REGISTER_COUNT >= 32 { 4 } else { 3 };
    let correlation = batch.vecchia.correlation;
    let size = batch.size;
    let mut axis = 0;
    while axis < correlation.squared_relevances.len() {
        let numeric_ahead = (axis..correlation.squared_relevances.len())
            .take(2 * largest_group)
            .take_while(|next| !correlation.factors.contains(next))
            .count();
        // Two groups are made about equal, such as three and two, since a lone coordinate shares no loads.
        let group = if numeric_ahead > largest_group { numeric_ahead.div_ceil(2) } else { numeric_ahead };
        let coordinates = &batch.coordinates.vectors::<S>()[axis * size..];
        let products = &mut products[axis * size..];
        match group {
            // No numeric coordinate lies ahead, so this one is a factor.
            0 => group_products::<S, 1, true>(simd, batch, coordinates, products),
            1 => group_products::<S, 1, false>(simd, batch, coordinates, products),
            2 => group_products::<S, 2, false>(simd, batch, coordinates, products),
            3 => group_products::<S, 3, false>(simd, batch, coordinates, products),
            _ => group_products::<S, 4, false>(simd, batch, coordinates, products),
        }
        axis += group.max(1);
    }
}

/// Computes Kⱼb for `N` consecutive coordinates, which share each load of a slope.
#[inline(always)]
fn group_products<S: Simd, const N: usize, const IS_FACTOR: bool>(
    simd: S,
    batch: &Batch,
    coordinates: &[S::f64s],
    products: &mut [S::f64s],
) {
    let size = batch.size;
    let mut rest = products;
    let mut outputs: [&mut [S::f64s]; N] = std::array::from_fn(|_| {
        let (output, tail) = std::mem::take(&mut rest).split_at_mut(size);
        rest = tail;
        output
    });
    let inputs: [&[S::f64s]; N] = std::array::from_fn(|j| &coordinates[j * size..][..size]);
    // Two rows at a time halve the loads and stores, where the registers allow it.
    let single_rows = if S::REGISTER_COUNT >= 32 { size % 2 } else { size };
    for row in 0..single_rows {
        add_rows::<S, N, IS_FACTOR, 1>(simd, batch, row, inputs, &mut outputs);
    }
    for row in (single_rows..size).step_by(2) {
        add_rows::<S, N, IS_FACTOR, 2>(simd, batch, row, inputs, &mut outputs);
    }
}

/// Adds the terms of Kⱼb that come from `ROWS` rows of the lower triangle, starting at row `first`.
///
/// Kⱼ is symmetric, so each entry counts twice: for the output of its own row, and mirrored for the output of its
/// column. The rows' own outputs are overwritten, so the rows must be taken in increasing order.
#[inline(always)]
fn add_rows<S: Simd, const N: usize, const IS_FACTOR: bool, const ROWS: usize>(
    simd: S,
    batch: &Batch,
    first: usize,
    inputs: [&[S::f64s]; N],
    outputs: &mut [&mut [S::f64s]; N],
) {
    let b = &batch.innovation.vectors::<S>()[..first + ROWS];
    let slopes = batch.slopes.vectors::<S>();
    let zero = Pack::<S, N>::splat(simd, 0.0);
    let mut at_rows = [zero; ROWS];
    let mut sums = [zero; ROWS];
    let mut rows = [slopes; ROWS];
    for r in 0..ROWS {
        at_rows[r] = Pack::across(simd, &inputs, first + r);
        rows[r] = &slopes[row_start(first + r)..][..first];
    }
    // The slices are cut to the loop's length, which lets the compiler drop the bounds checks.
    let earlier = inputs.map(|input| &input[..first]);
    let mut earlier_outputs = outputs.each_mut().map(|output| &mut output[..first]);
    for other in 0..first {
        let at_other = Pack::across(simd, &earlier, other);
        let mut mirrored = Pack::across(simd, &earlier_outputs, other);
        for r in 0..ROWS {
            let squared = squared_gap::<S, N, IS_FACTOR>(at_rows[r], at_other);
            let slope = rows[r][other];
            sums[r] = squared.mul_add(Pack::repeat(simd, simd.mul_f64s(slope, b[other])), sums[r]);
            mirrored = squared.mul_add(Pack::repeat(simd, simd.mul_f64s(slope, b[first + r])), mirrored);
        }
        for (earlier_output, part) in earlier_outputs.iter_mut().zip(mirrored.parts) {
            earlier_output[other] = part;
        }
    }
    // The loop above leaves out the entry between the two rows themselves.
    if ROWS == 2 {
        let slope = Pack::repeat(simd, slopes[row_start(first + 1) + first]);
        let between = squared_gap::<S, N, IS_FACTOR>(at_rows[0], at_rows[ROWS - 1]) * slope;
        for r in 0..ROWS {
            sums[r] = between.mul_add(Pack::repeat(simd, b[first + 1 - r]), sums[r]);
        }
    }
    for (r, sum) in sums.into_iter().enumerate() {
        for (output, part) in outputs.iter_mut().zip(sum.parts) {
            output[first + r] = part;
        }
    }
}

/// The squared difference in a coordinate. For a factor's codes it is capped at [`LEVEL_GAP`].
#[inline(always)]
fn squared_gap<S: Simd, const N: usize, const IS_FACTOR: bool>(a: Pack<S, N>, b: Pack<S, N>) -> Pack<S, N> {
    let squared = (a - b) * (a - b);
    if IS_FACTOR { squared.min(a.constant(LEVEL_GAP)) } else { squared }
}

/// Adds a batch's terms to `totals`, which has a vector for each entry of `layout.values`. `solved` holds vⱼ for each
/// parameter and then w for each column of the data, with `size` entries each.
#[inline(always)]
fn accumulate<S: Simd>(simd: S, layout: &Sums, solved: &[S::f64s], size: usize, totals: &mut [S::f64s]) {
    let (v, w) = solved.split_at(layout.parameters * size);
    let w = &w[..layout.columns * size];
    let last = size - 1;
    // The Gram matrix gains z_a·z_b for each pair of the data's columns.
    for (a, w_a) in w.chunks_exact(size).enumerate() {
        for (b, w_b) in w.chunks_exact(size).enumerate() {
            let total = &mut totals[layout.gram_index(a, b)];
            *total = simd.mul_add_e_f64s(w_a[last], w_b[last], *total);
        }
    }
    // Each parameter's trace gains tⱼ/2, and its score matrix gains z_a·(vⱼᵀw_b - tⱼz_b/2).
    for (j, v_j) in v.chunks_exact(size).enumerate() {
        let half_t = simd.mul_f64s(v_j[last], simd.splat_f64s(0.5));
        totals[layout.trace_index(j)] = simd.add_f64s(totals[layout.trace_index(j)], half_t);
        for (b, w_b) in w.chunks_exact(size).enumerate() {
            let inner = simd.negate_mul_add_e_f64s(half_t, w_b[last], dot(simd, v_j, w_b));
            for (a, w_a) in w.chunks_exact(size).enumerate() {
                let total = &mut totals[layout.score_index(j, a, b)];
                *total = simd.mul_add_e_f64s(w_a[last], inner, *total);
            }
        }
    }
    // The lower triangle of the information gains vⱼᵀvₖ - tⱼtₖ/2, a tile of inner products at a time.
    for first in (0..layout.parameters).step_by(PANEL) {
        for second in (0..=first).step_by(PANEL) {
            let products = negated_products(simd, &solved[first * size..], &solved[second * size..], size);
            for (j, products) in (first..layout.parameters).zip(products) {
                let half_t = simd.mul_f64s(v[j * size + last], simd.splat_f64s(0.5));
                for (k, product) in (second..j + 1).zip(products) {
                    let total = &mut totals[layout.information_index(j, k)];
                    *total = simd.sub_f64s(*total, simd.mul_add_e_f64s(half_t, v[k * size + last], product));
                }
            }
        }
    }
}
