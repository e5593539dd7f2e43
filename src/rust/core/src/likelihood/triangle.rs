//! Cholesky factors and triangular solves on packed lower triangles, with one matrix in each SIMD lane.
//!
//! The Vecchia likelihood factorises very many small matrices K = LLᵀ of one size. So the vectors run across matrices:
//! each entry is a vector that holds the same entry of several matrices, and the algorithms are the scalar ones. They
//! work on tiles of 4 × 4 entries, which stay in registers.
//!
//! A triangle is stored row by row, and row `i` starts at `row_start(i)`. A factor holds the *reciprocals* of its
//! diagonal, so that a solve multiplies where it would divide.

#![expect(clippy::needless_range_loop, reason = "tiles of registers are indexed by row and column")]

use pulp::Simd;

/// The number of rows and columns of a tile. A *panel* is this many rows, or right-hand sides, that are solved
/// together.
pub(super) const PANEL: usize = 4;

/// A square of entries that is meant to stay in registers.
type FactorTile<S> = [[<S as Simd>::f64s; PANEL]; PANEL];

/// The index of a row's first entry, which is also the number of entries in a triangle of `row` rows.
#[inline(always)]
pub(super) const fn row_start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// Subtracts from `tile[a][b]` the inner product of the first `len` entries of `left[a]` and `right[b]`.
#[inline(always)]
fn subtract_products<S: Simd>(
    simd: S,
    tile: &mut FactorTile<S>,
    left: [&[S::f64s]; PANEL],
    right: [&[S::f64s]; PANEL],
    len: usize,
) {
    let left = [&left[0][..len], &left[1][..len], &left[2][..len], &left[3][..len]];
    let right = [&right[0][..len], &right[1][..len], &right[2][..len], &right[3][..len]];
    if S::REGISTER_COUNT >= 32 {
        subtract_columns::<S, 0, PANEL>(simd, tile, left, right, len);
    } else {
        // With fewer registers the tile is done in halves, since its sixteen sums would leave none for the operands.
        subtract_columns::<S, 0, 2>(simd, tile, left, right, len);
        subtract_columns::<S, 2, PANEL>(simd, tile, left, right, len);
    }
}

/// Does the work of [`subtract_products`] for the tile's columns `FROM..TO`.
#[inline(always)]
fn subtract_columns<S: Simd, const FROM: usize, const TO: usize>(
    simd: S,
    tile: &mut FactorTile<S>,
    left: [&[S::f64s]; PANEL],
    right: [&[S::f64s]; PANEL],
    len: usize,
) {
    for t in 0..len {
        for a in 0..PANEL {
            for b in FROM..TO {
                tile[a][b] = simd.negate_mul_add_e_f64s(left[a][t], right[b][t], tile[a][b]);
            }
        }
    }
}

/// Replaces the first `len` entries x of each of the `rows` by L⁻¹x. This plain forward substitution serves the few
/// entries that do not fill a tile.
#[inline(always)]
fn solve_head<S: Simd, const N: usize>(
    simd: S,
    factor: &[S::f64s],
    rows: &mut [&mut [S::f64s]; N],
    len: usize,
) {
    for j in 0..len {
        let above = &factor[row_start(j)..][..j + 1];
        for row in rows.iter_mut() {
            let mut value = row[j];
            for t in 0..j {
                value = simd.negate_mul_add_e_f64s(row[t], above[t], value);
            }
            row[j] = simd.mul_f64s(value, above[j]);
        }
    }
}

/// Finishes the forward substitution in column `B` of a tile. `above` is the matching row of L, from the tile's first
/// column on. `B` is a constant so that the loops unroll and the tile stays in registers.
#[inline(always)]
fn solve_column<S: Simd, const B: usize>(simd: S, tile: &mut FactorTile<S>, above: &[S::f64s]) {
    let above = &above[..B + 1];
    for row in tile {
        for t in 0..B {
            row[B] = simd.negate_mul_add_e_f64s(row[t], above[t], row[B]);
        }
        row[B] = simd.mul_f64s(row[B], above[B]);
    }
}

/// Replaces the first `len` entries x of each of four rows by L⁻¹x, a tile at a time.
#[inline(always)]
fn solve_rows<S: Simd>(simd: S, factor: &[S::f64s], rows: &mut [&mut [S::f64s]; PANEL], len: usize) {
    solve_head(simd, factor, rows, len % PANEL);
    for j in (len % PANEL..len).step_by(PANEL) {
        let above = [
            &factor[row_start(j)..][..j + 1],
            &factor[row_start(j + 1)..][..j + 2],
            &factor[row_start(j + 2)..][..j + 3],
            &factor[row_start(j + 3)..][..j + 4],
        ];
        let mut tile = [[simd.splat_f64s(0.0); PANEL]; PANEL];
        for a in 0..PANEL {
            tile[a].copy_from_slice(&rows[a][j..j + PANEL]);
        }
        subtract_products(simd, &mut tile, [rows[0], rows[1], rows[2], rows[3]], above, j);
        solve_column::<S, 0>(simd, &mut tile, &above[0][j..]);
        solve_column::<S, 1>(simd, &mut tile, &above[1][j..]);
        solve_column::<S, 2>(simd, &mut tile, &above[2][j..]);
        solve_column::<S, 3>(simd, &mut tile, &above[3][j..]);
        for a in 0..PANEL {
            rows[a][j..j + PANEL].copy_from_slice(&tile[a]);
        }
    }
}

/// Replaces each of four right-hand sides x by L⁻¹x. They lie one after another in `panel`, with `size` entries each.
#[inline(always)]
pub(super) fn solve_panel<S: Simd>(simd: S, factor: &[S::f64s], panel: &mut [S::f64s], size: usize) {
    let (front, back) = panel.split_at_mut(2 * size);
    let (a, b) = front.split_at_mut(size);
    let (c, d) = back.split_at_mut(size);
    solve_rows(simd, factor, &mut [a, b, c, d], size);
}

/// The tile of -leftₐᵀright_b, where `left` and `right` each start with four lists of `size` entries.
#[inline(always)]
pub(super) fn negated_products<S: Simd>(
    simd: S,
    left: &[S::f64s],
    right: &[S::f64s],
    size: usize,
) -> FactorTile<S> {
    let mut tile = [[simd.splat_f64s(0.0); PANEL]; PANEL];
    let left = [left, &left[size..], &left[2 * size..], &left[3 * size..]];
    let right = [right, &right[size..], &right[2 * size..], &right[3 * size..]];
    subtract_products(simd, &mut tile, left, right, size);
    tile
}

/// Keeps the pivots of a factorisation positive, and records the least. A pivot is the square of a diagonal entry of L.
pub(super) struct Pivots<S: Simd> {
    /// Smaller pivots are raised to this value, so that a singular block gives finite numbers.
    pub floor: S::f64s,
    /// The least pivot that was met, before it was raised.
    pub least: S::f64s,
}

impl<S: Simd> Pivots<S> {
    /// Records a pivot, and returns the reciprocal diagonal entry 1 / √max(pivot, floor).
    #[inline(always)]
    fn inverse_root(&mut self, simd: S, pivot: S::f64s) -> S::f64s {
        self.least = simd.min_f64s(self.least, pivot);
        simd.div_f64s(simd.splat_f64s(1.0), simd.sqrt_f64s(simd.max_f64s(pivot, self.floor)))
    }
}

/// Overwrites a triangle of `size` rows by its Cholesky factor. Four rows at a time are solved against the factor above
/// them, and then their tile on the diagonal is factorised.
#[inline(always)]
pub(super) fn factorize<S: Simd>(simd: S, matrix: &mut [S::f64s], size: usize, pivots: &mut Pivots<S>) {
    // The rows that do not fill a panel are taken one by one. They go first, because the first rows are the shortest.
    for i in 0..size % PANEL {
        let (factor, row) = matrix.split_at_mut(row_start(i));
        solve_head(simd, factor, &mut [row], i);
        let mut pivot = row[i];
        for t in 0..i {
            pivot = simd.negate_mul_add_e_f64s(row[t], row[t], pivot);
        }
        row[i] = pivots.inverse_root(simd, pivot);
    }
    for i in (size % PANEL..size).step_by(PANEL) {
        let (factor, rest) = matrix.split_at_mut(row_start(i));
        let (first, rest) = rest.split_at_mut(i + 1);
        let (second, rest) = rest.split_at_mut(i + 2);
        let (third, rest) = rest.split_at_mut(i + 3);
        let mut rows = [first, second, third, &mut rest[..i + 4]];
        solve_rows(simd, factor, &mut rows, i);

        let mut tile = [[simd.splat_f64s(0.0); PANEL]; PANEL];
        let solved: [&[S::f64s]; PANEL] = [rows[0], rows[1], rows[2], rows[3]];
        subtract_products(simd, &mut tile, solved, solved, i);
        factorize_row::<S, 0>(simd, &mut tile, &mut rows[0][i..], pivots);
        factorize_row::<S, 1>(simd, &mut tile, &mut rows[1][i..], pivots);
        factorize_row::<S, 2>(simd, &mut tile, &mut rows[2][i..], pivots);
        factorize_row::<S, 3>(simd, &mut tile, &mut rows[3][i..], pivots);
    }
}

/// Factorises row `A` of a tile on the diagonal, and writes it to `entries`. On entry, `entries` holds the matrix's
/// values, and the tile's row holds minus the products of the factor's earlier columns.
#[inline(always)]
fn factorize_row<S: Simd, const A: usize>(
    simd: S,
    tile: &mut FactorTile<S>,
    entries: &mut [S::f64s],
    pivots: &mut Pivots<S>,
) {
    let entries = &mut entries[..A + 1];
    for b in 0..A + 1 {
        tile[A][b] = simd.add_f64s(tile[A][b], entries[b]);
    }
    for t in 0..A {
        tile[A][t] = simd.mul_f64s(tile[A][t], tile[t][t]);
        for b in 1..A + 1 {
            if b > t {
                tile[A][b] = simd.negate_mul_add_e_f64s(tile[A][t], tile[b][t], tile[A][b]);
            }
        }
    }
    tile[A][A] = pivots.inverse_root(simd, tile[A][A]);
    entries.copy_from_slice(&tile[A][..A + 1]);
}

/// Replaces `vector` by L⁻ᵀ·`vector`, by back substitution.
#[inline(always)]
pub(super) fn solve_transposed<S: Simd>(simd: S, factor: &[S::f64s], vector: &mut [S::f64s]) {
    for i in (0..vector.len()).rev() {
        let row = &factor[row_start(i)..][..i + 1];
        let value = simd.mul_f64s(vector[i], row[i]);
        vector[i] = value;
        for (entry, &coefficient) in vector[..i].iter_mut().zip(row) {
            *entry = simd.negate_mul_add_e_f64s(value, coefficient, *entry);
        }
    }
}

/// The inner product in each lane. Four separate sums keep each multiplication from waiting for the last.
#[inline(always)]
pub(super) fn dot<S: Simd>(simd: S, left: &[S::f64s], right: &[S::f64s]) -> S::f64s {
    let mut sums = [simd.splat_f64s(0.0); 4];
    let (left, right) = (left.chunks_exact(4), right[..left.len()].chunks_exact(4));
    for (&a, &b) in left.remainder().iter().zip(right.remainder()) {
        sums[0] = simd.mul_add_e_f64s(a, b, sums[0]);
    }
    for (a, b) in left.zip(right) {
        for i in 0..4 {
            sums[i] = simd.mul_add_e_f64s(a[i], b[i], sums[i]);
        }
    }
    simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]))
}
