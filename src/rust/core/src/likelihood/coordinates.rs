//! Rows as a covariance reads them, laid out for vectors.

use faer::Mat;
use pulp::{Simd, WithSimd};

use crate::data::Grouping;
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::simd::Pack;

/// Rows are stored in runs of this many, axis by axis within a run.
pub(crate) const RUN: usize = 32;

#[derive(Debug, Clone, Default)]
pub(crate) struct Runs<T> {
    pub width: usize,
    values: Vec<T>,
}

impl<T: Real> Runs<T> {
    pub fn zeros(len: usize, width: usize) -> Self {
        Self { width, values: vec![T::default(); len.next_multiple_of(RUN) * width] }
    }

    pub fn from_fn(len: usize, width: usize, value: impl Fn(usize, usize) -> f64) -> Self {
        let mut runs = Self::zeros(len, width);
        for row in 0..len {
            (0..width).for_each(|axis| runs.set(row, axis, value(row, axis)));
        }
        runs
    }

    /// [`Coordinates::groups`] at these rows, under these Cholesky `factors`.
    pub fn of_groups(groupings: &[Grouping], factors: &[f64], rows: &[u32]) -> Self {
        let mut runs =
            Self::zeros(rows.len(), groupings.iter().map(|grouping| 1 + grouping.design.dim()).sum());
        let mut axis = 0;
        for (grouping, factor) in Grouping::with_factors(groupings, factors) {
            let size = grouping.design.dim();
            for (at, &row) in rows.iter().enumerate() {
                runs.set(at, axis, f64::from(grouping.codes[row as usize]));
                (0..size).for_each(|column| {
                    runs.set(at, axis + 1 + column, grouping.loading(factor, row, column))
                });
            }
            axis += 1 + size;
        }
        runs
    }

    /// Completes [`Coordinates::axes`], given each z.
    pub fn with_exponentials(mut self, runtime: &Runtime) -> Self {
        runtime.simd.run(Exponentials(&mut self.values));
        self
    }

    fn select<U: Real>(&self, rows: &[u32]) -> Runs<U> {
        Runs::from_fn(rows.len(), self.width, |row, axis| self.at(rows[row] as usize, axis).wide())
    }

    #[inline(always)]
    pub fn set(&mut self, row: usize, axis: usize, value: f64) {
        self.values[(row / RUN * self.width + axis) * RUN + row % RUN] = T::of(value);
    }

    /// All axes of the run that holds `row`.
    #[inline(always)]
    pub fn run(&self, row: usize) -> &[T] {
        &self.values[row / RUN * self.width * RUN..][..self.width * RUN]
    }

    /// The values of one axis from `row` to the end of its run.
    #[inline(always)]
    pub fn starting_at(&self, row: usize, axis: usize) -> &[T] {
        &self.values[(row / RUN * self.width + axis) * RUN..][row % RUN..RUN]
    }

    #[inline(always)]
    pub fn at(&self, row: usize, axis: usize) -> T {
        self.starting_at(row, axis)[0]
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Coordinates<T: Real> {
    pub len: usize,
    /// The joint kernel's numbers, scaled and rotated.
    pub joint: Runs<T>,
    /// For each number of the product kernel: z, eᶻ and e⁻ᶻ.
    pub axes: Runs<T>,
    /// Whole numbers for the levels of factors, which both kernels read.
    pub codes: Runs<T>,
    /// The background's scaled columns.
    pub background: Mat<T>,
    /// For each random effect, a whole number for the group and then the row's loadings.
    pub groups: Runs<T>,
    /// For each field; see `FieldParameters::coordinates`.
    pub fields: Vec<Runs<f64>>,
}

impl<T: Real> Coordinates<T> {
    /// Without any axis.
    pub fn new(len: usize) -> Self {
        let (joint, axes, codes, groups, fields) = Default::default();
        Self { len, joint, axes, codes, background: Mat::zeros(len, 0), groups, fields }
    }

    /// Some of the rows, in any precision.
    pub fn select<U: Real>(&self, rows: &[u32]) -> Coordinates<U> {
        let background = |row: usize, column| U::of(self.background[(rows[row] as usize, column)].wide());
        Coordinates {
            len: rows.len(),
            joint: self.joint.select(rows),
            axes: self.axes.select(rows),
            codes: self.codes.select(rows),
            background: Mat::from_fn(rows.len(), self.background.ncols(), background),
            groups: self.groups.select(rows),
            fields: self.fields.iter().map(|own| own.select(rows)).collect(),
        }
    }

    /// Takes more rows after its own, which must fill whole runs.
    pub fn append(&mut self, other: Self) {
        assert!(self.len % RUN == 0);
        for (own, more) in [
            (&mut self.joint, other.joint),
            (&mut self.axes, other.axes),
            (&mut self.codes, other.codes),
            (&mut self.groups, other.groups),
        ] {
            own.values.extend(more.values);
        }
        self.fields.iter_mut().zip(other.fields).for_each(|(own, more)| own.values.extend(more.values));
        let first = self.len;
        self.len += other.len;
        self.background.reserve(self.len.next_power_of_two(), other.background.ncols());
        self.background.resize_with(self.len, other.background.ncols(), |row, column| {
            other.background[(row - first, column)]
        });
    }

    /// The length of vectors that go with these rows: theirs, padded to whole runs.
    pub fn padded_len(&self) -> usize {
        self.len.next_multiple_of(RUN)
    }

    /// The squared length of each row's background, padded.
    pub(super) fn background_norms(&self) -> Vec<T> {
        let mut norms = vec![T::default(); self.padded_len()];
        for column in 0..self.background.ncols() {
            let values = self.background.col_as_slice(column);
            norms.iter_mut().zip(values).for_each(|(norm, &value)| *norm += value * value);
        }
        norms
    }
}

struct Exponentials<'a, T>(&'a mut [T]);

impl<T: Real> WithSimd for Exponentials<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for axis in self.0.chunks_exact_mut(3 * RUN) {
            for row in (0..RUN).step_by(Pack::<S, 2, T>::WIDTH) {
                let down = Pack::<S, 2, T>::load(simd, &axis[row..]).exp_negative();
                (down.constant(1.0) / down).store(&mut axis[RUN + row..]);
                down.store(&mut axis[2 * RUN + row..]);
            }
        }
    }
}
