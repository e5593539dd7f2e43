//! The Cholesky factors of sparse matrices that share a pattern, through faer.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Conj, Mat, Par, Side};

use super::runtime::{Error, Result};

/// The most values of a factor: two gigabytes.
const MOST_VALUES: usize = 1 << 28;

pub(crate) struct Pattern {
    upper: SymbolicSparseColMat<usize>,
    symbolic: SymbolicCholesky<usize>,
}

pub(crate) struct SparseCholesky<'a> {
    symbolic: &'a SymbolicCholesky<usize>,
    values: Vec<f64>,
}

impl Pattern {
    /// The diagonal, and these `entries` of column and row above it, which may repeat.
    pub fn new(size: usize, mut entries: Vec<(u32, u32)>) -> Result<Self> {
        entries.extend((0..size as u32).map(|at| (at, at)));
        entries.sort_unstable();
        entries.dedup();
        let starts = (0..=size as u32).map(|column| entries.partition_point(|entry| entry.0 < column));
        let rows = entries.iter().map(|entry| entry.1 as usize).collect();
        let upper = SymbolicSparseColMat::new_checked(size, size, starts.collect(), None, rows);
        let by_supernodes = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            ..Default::default()
        };
        match factorize_symbolic_cholesky(upper.as_ref(), Side::Upper, SymmetricOrdering::Amd, by_supernodes)
        {
            Ok(symbolic) if symbolic.len_val() <= MOST_VALUES => Ok(Self { upper, symbolic }),
            _ => Err(Error::TooDense),
        }
    }

    /// The values of the identity matrix.
    pub fn identity(&self) -> Vec<f64> {
        let mut values = vec![0.0; self.upper.row_idx().len()];
        self.upper.col_ptr()[1..].iter().for_each(|end| values[end - 1] = 1.0);
        values
    }

    /// Where an entry stands among the values.
    pub fn place(&self, (column, row): (u32, u32)) -> usize {
        let range = self.upper.col_range(column as usize);
        range.start + self.upper.row_idx()[range].partition_point(|&other| other < row as usize)
    }

    pub fn factorize(&self, values: &[f64]) -> Result<SparseCholesky<'_>> {
        let symbolic = &self.symbolic;
        let mut root = SparseCholesky { symbolic, values: vec![0.0; symbolic.len_val()] };
        let mut room =
            MemBuffer::new(symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()));
        symbolic
            .factorize_numeric_llt(
                &mut root.values,
                SparseColMatRef::new(self.upper.as_ref(), values),
                Side::Upper,
                Default::default(),
                Par::Seq,
                MemStack::new(&mut room),
                Default::default(),
            )
            .map_err(|_| Error::NotPositiveDefinite)?;
        Ok(root)
    }
}

impl SparseCholesky<'_> {
    /// Of the matrix.
    pub fn log_determinant(&self) -> f64 {
        // faer has no supernodes for a diagonal matrix, whose factor is then its values.
        let SymbolicCholeskyRaw::Supernodal(symbolic) = self.symbolic.raw() else {
            return 2.0 * self.values.iter().map(|value| value.ln()).sum::<f64>();
        };
        let factor = SupernodalLltRef::new(symbolic, &self.values);
        let of_node = |node: usize| {
            let values = factor.supernode(node).val();
            (0..values.ncols()).map(|at| values[(at, at)].ln()).sum::<f64>()
        };
        2.0 * (0..symbolic.n_supernodes()).map(of_node).sum::<f64>()
    }

    /// The matrix's inverse times the `columns`.
    pub fn divide(&self, mut columns: Mat<f64>) -> Mat<f64> {
        let mut room = MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(columns.ncols(), Par::Seq));
        LltRef::new(self.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            columns.as_mut(),
            Par::Seq,
            MemStack::new(&mut room),
        );
        columns
    }
}
