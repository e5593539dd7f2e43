//! The sums behind the gradient and the Fisher information, at O(m²) a parameter.
//!
//! With K = LLᵀ, b = L⁻ᵀe_last and w = L⁻¹y, a parameter with derivative matrix Kⱼ has
//! vⱼ = L⁻¹Kⱼb. Writing z and tⱼ for the last entries of w and vⱼ, a summand has gradient
//! z·vⱼᵀw - tⱼ(z² + 1)/2 and information vⱼᵀvₖ - tⱼtₖ/2.

use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::batch::{Batch, batches};
use super::triangle::{PANEL, dot, negated_products, row_start, solve_panel};
use super::{LEVEL_GAP, Sums, Vecchia};
use crate::geometry::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Aligned, Elementwise, Pack};

impl Vecchia<'_> {
    /// The sums for the likelihood and its derivatives. A row of `data` holds the response and then
    /// the design of the mean.
    pub fn derivative_sums(&self, runtime: &Runtime, data: &Points) -> Result<Sums> {
        let work = |blocks| runtime.simd.run(DifferentiateSummands { vecchia: self, data, blocks });
        let mut total = Sums::new(data.dim(), self.points.dim() + 1);
        // In waves, so that the partial sums of millions of rows are never held at once.
        let wave = 1024 * self.chunk();
        for start in (0..self.blocks.len()).step_by(wave) {
            let shifted = |range: Range<usize>| work(start + range.start..start + range.end);
            for part in runtime.map_chunks(wave.min(self.blocks.len() - start), self.chunk(), shifted)? {
                total.add(&part);
            }
        }
        Ok(total)
    }
}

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
        let (dim, lanes) = (vecchia.points.dim(), S::F64_LANES);
        let mut sums = Sums::new(data.dim(), dim + 1);
        let mut batch = Batch::new::<S>(vecchia, data.dim(), true);
        let size = batch.size;
        // Kⱼb for each relevance and for the nugget, then the data; solved in place.
        let mut sides = Aligned::for_vectors::<S>(size * (dim + 1 + data.dim()).next_multiple_of(PANEL));
        let mut totals = Aligned::for_vectors::<S>(sums.values.len());
        for range in batches::<S>(blocks) {
            batch.load(simd, range.clone());
            batch.gather(simd, data, &mut sides[(dim + 1) * size * lanes..]);
            let vectors = sides.vectors_mut::<S>();
            relevance_products(simd, &batch, &mut vectors[..dim * size]);
            let by_noise = batch.innovation.vectors::<S>().iter().zip(batch.noise.vectors::<S>());
            for (side, (&b, &noise)) in vectors[dim * size..].iter_mut().zip(by_noise) {
                *side = simd.mul_f64s(b, noise);
            }
            for panel in vectors.chunks_exact_mut(PANEL * size) {
                solve_panel(simd, batch.factor.vectors::<S>(), panel, size);
            }
            if range.len() < lanes {
                for place in sides.chunks_exact_mut(lanes) {
                    place[range.len()..].fill(0.0);
                }
            }
            accumulate(simd, &sums, sides.vectors::<S>(), size, totals.vectors_mut::<S>());
            // Eight pivots of at least 1e-15 multiply without overflow, and need one logarithm.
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

/// Kⱼb for each coordinate j, where Kⱼ is the slope times the squared difference in it.
#[inline(always)]
fn relevance_products<S: Simd>(simd: S, batch: &Batch, products: &mut [S::f64s]) {
    let most = if S::REGISTER_COUNT >= 32 { 4 } else { 3 };
    let (correlation, size) = (batch.vecchia.correlation, batch.size);
    let mut axis = 0;
    while axis < correlation.squared_relevances.len() {
        let run = (axis..correlation.squared_relevances.len())
            .take(2 * most)
            .take_while(|next| !correlation.factors.contains(next))
            .count();
        // Five go as three and two, since a lone one shares nothing.
        let run = if run > most { run.div_ceil(2) } else { run };
        let (coordinates, products) =
            (&batch.coordinates.vectors::<S>()[axis * size..], &mut products[axis * size..]);
        match run {
            0 => products_of::<S, 1, true>(simd, batch, coordinates, products),
            1 => products_of::<S, 1, false>(simd, batch, coordinates, products),
            2 => products_of::<S, 2, false>(simd, batch, coordinates, products),
            3 => products_of::<S, 3, false>(simd, batch, coordinates, products),
            _ => products_of::<S, 4, false>(simd, batch, coordinates, products),
        }
        axis += run.max(1);
    }
}

/// [`relevance_products`] for `N` coordinates, which share each load of a slope.
#[inline(always)]
fn products_of<S: Simd, const N: usize, const FACTOR: bool>(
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
    let singles = if S::REGISTER_COUNT >= 32 { size % 2 } else { size };
    for row in 0..singles {
        add_rows::<S, N, FACTOR, 1>(simd, batch, row, inputs, &mut outputs);
    }
    for row in (singles..size).step_by(2) {
        add_rows::<S, N, FACTOR, 2>(simd, batch, row, inputs, &mut outputs);
    }
}

/// The part of [`products_of`] that comes from `ROWS` rows of the triangle, and from their mirror image.
#[inline(always)]
fn add_rows<S: Simd, const N: usize, const FACTOR: bool, const ROWS: usize>(
    simd: S,
    batch: &Batch,
    first: usize,
    inputs: [&[S::f64s]; N],
    outputs: &mut [&mut [S::f64s]; N],
) {
    let (b, slopes) = (&batch.innovation.vectors::<S>()[..first + ROWS], batch.slopes.vectors::<S>());
    let zero = Pack::<S, N>::splat(simd, 0.0);
    let (mut own, mut sums) = ([zero; ROWS], [zero; ROWS]);
    let mut rows = [slopes; ROWS];
    for r in 0..ROWS {
        own[r] = Pack::across(simd, &inputs, first + r);
        rows[r] = &slopes[row_start(first + r)..][..first];
    }
    // Cut to the loop's length, which spares it the checks of bounds.
    let earlier = inputs.map(|input| &input[..first]);
    let mut images = outputs.each_mut().map(|output| &mut output[..first]);
    for other in 0..first {
        let (theirs, mut mirrored) =
            (Pack::across(simd, &earlier, other), Pack::across(simd, &images, other));
        for r in 0..ROWS {
            let (squared, slope) = (squared_gap::<S, N, FACTOR>(own[r], theirs), rows[r][other]);
            sums[r] = squared.mul_add(Pack::repeat(simd, simd.mul_f64s(slope, b[other])), sums[r]);
            mirrored = squared.mul_add(Pack::repeat(simd, simd.mul_f64s(slope, b[first + r])), mirrored);
        }
        for (image, part) in images.iter_mut().zip(mirrored.parts) {
            image[other] = part;
        }
    }
    if ROWS == 2 {
        let slope = Pack::repeat(simd, slopes[row_start(first + 1) + first]);
        let between = squared_gap::<S, N, FACTOR>(own[0], own[ROWS - 1]) * slope;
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

#[inline(always)]
fn squared_gap<S: Simd, const N: usize, const FACTOR: bool>(a: Pack<S, N>, b: Pack<S, N>) -> Pack<S, N> {
    let squared = (a - b) * (a - b);
    if FACTOR { squared.min(a.constant(LEVEL_GAP)) } else { squared }
}

/// Adds a batch's terms to `totals`, which is laid out as `layout.values` is.
#[inline(always)]
fn accumulate<S: Simd>(simd: S, layout: &Sums, solved: &[S::f64s], size: usize, totals: &mut [S::f64s]) {
    let (v, w) = solved.split_at(layout.parameters * size);
    let w = &w[..layout.columns * size];
    let last = size - 1;
    for (a, w_a) in w.chunks_exact(size).enumerate() {
        for (b, w_b) in w.chunks_exact(size).enumerate() {
            let total = &mut totals[layout.gram(a, b)];
            *total = simd.mul_add_e_f64s(w_a[last], w_b[last], *total);
        }
    }
    for (j, v_j) in v.chunks_exact(size).enumerate() {
        let half_t = simd.mul_f64s(v_j[last], simd.splat_f64s(0.5));
        totals[layout.trace(j)] = simd.add_f64s(totals[layout.trace(j)], half_t);
        for (b, w_b) in w.chunks_exact(size).enumerate() {
            let inner = simd.negate_mul_add_e_f64s(half_t, w_b[last], dot(simd, v_j, w_b));
            for (a, w_a) in w.chunks_exact(size).enumerate() {
                let total = &mut totals[layout.score(j, a, b)];
                *total = simd.mul_add_e_f64s(w_a[last], inner, *total);
            }
        }
    }
    for first in (0..layout.parameters).step_by(PANEL) {
        for second in (0..=first).step_by(PANEL) {
            let products = negated_products(simd, &solved[first * size..], &solved[second * size..], size);
            for (j, products) in (first..layout.parameters).zip(products) {
                let half_t = simd.mul_f64s(v[j * size + last], simd.splat_f64s(0.5));
                for (k, product) in (second..j + 1).zip(products) {
                    let total = &mut totals[layout.information(j, k)];
                    *total = simd.sub_f64s(*total, simd.mul_add_e_f64s(half_t, v[k * size + last], product));
                }
            }
        }
    }
}
