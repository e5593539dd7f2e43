//! Rows in the form that the dense engine's covariance reads, laid out for SIMD vectors.
//!
//! A covariance is a sum of parts (see `covariance`), and each part has coordinates of its own. They are scaled and
//! transformed once for each row, so that little work is left for each pair of rows. Most are stored in *runs*: [`RUN`]
//! consecutive rows, axis by axis, so that one vector load reads one axis of several rows.

use faer::Mat;
use pulp::{Simd, WithSimd};

use crate::data::Grouping;
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::simd::Pack;

/// The number of rows in a run. It is a multiple of the width of every pack of vectors that reads a run.
pub(crate) const RUN: usize = 32;

/// A table stored in runs of [`RUN`] rows, axis by axis within a run. The last run is padded to its full length.
#[derive(Debug, Clone, Default)]
pub(crate) struct Runs<T> {
    /// The number of axes.
    pub width: usize,
    values: Vec<T>,
}

impl<T: Real> Runs<T> {
    pub fn zeros(len: usize, width: usize) -> Self {
        Self { width, values: vec![T::default(); len.next_multiple_of(RUN) * width] }
    }

    /// A table of `len` rows whose entries are `value(row, axis)`.
    pub fn from_fn(len: usize, width: usize, value: impl Fn(usize, usize) -> f64) -> Self {
        let mut runs = Self::zeros(len, width);
        for row in 0..len {
            (0..width).for_each(|axis| runs.set(row, axis, value(row, axis)));
        }
        runs
    }

    /// Builds [`Coordinates::groups`] for `rows`. `factors` holds the Cholesky factor of each random effect's
    /// covariance. A row's *loadings* are its design times that factor, so two rows of one group covary by the inner
    /// product of their loadings.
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

    /// Completes [`Coordinates::axes`]. The first of every three axes must hold z, and the other two receive eᶻ and
    /// e⁻ᶻ.
    pub fn with_exponentials(mut self, runtime: &Runtime) -> Self {
        runtime.simd.run(Exponentials(&mut self.values));
        self
    }

    /// Copies some of the rows, in any precision.
    fn select<U: Real>(&self, rows: &[u32]) -> Runs<U> {
        Runs::from_fn(rows.len(), self.width, |row, axis| self.at(rows[row] as usize, axis).wide())
    }

    #[inline(always)]
    pub fn set(&mut self, row: usize, axis: usize, value: f64) {
        self.values[(row / RUN * self.width + axis) * RUN + row % RUN] = T::of(value);
    }

    /// The whole run that holds `row`: [`RUN`] values of the first axis, then as many of the second, and so on.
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

/// The coordinates of some rows for each part of a covariance. A part that is absent has no axes.
#[derive(Debug, Clone)]
pub(crate) struct Coordinates<T: Real> {
    /// The number of rows.
    pub len: usize,
    /// The joint kernel's numeric coordinates, already scaled and rotated.
    pub joint: Runs<T>,
    /// Three axes for each numeric coordinate z of the product kernel: z, eᶻ and e⁻ᶻ.
    pub axes: Runs<T>,
    /// A whole number for the level of each factor. The joint kernel and the product kernel both read these.
    pub codes: Runs<T>,
    /// The scaled columns of the background, which is the part for many columns that each matter a little.
    pub background: Mat<T>,
    /// For each random effect, a whole number for the row's group and then the row's loadings.
    pub groups: Runs<T>,
    /// The places of each field, which is the process of a `gp()` term; see `FieldParameters::coordinates`.
    pub fields: Vec<Runs<f64>>,
}

impl<T: Real> Coordinates<T> {
    /// Coordinates for `len` rows, without any axis yet.
    pub fn new(len: usize) -> Self {
        Self {
            len,
            joint: Runs::default(),
            axes: Runs::default(),
            codes: Runs::default(),
            background: Mat::zeros(len, 0),
            groups: Runs::default(),
            fields: Vec::new(),
        }
    }

    /// Copies some of the rows, in any precision.
    pub fn select<U: Real>(&self, rows: &[u32]) -> Coordinates<U> {
        let background = |row: usize, column| U::of(self.background[(rows[row] as usize, column)].wide());
        Coordinates {
            len: rows.len(),
            joint: self.joint.select(rows),
            axes: self.axes.select(rows),
            codes: self.codes.select(rows),
            background: Mat::from_fn(rows.len(), self.background.ncols(), background),
            groups: self.groups.select(rows),
            fields: self.fields.iter().map(|places| places.select(rows)).collect(),
        }
    }

    /// Appends the rows of `other`. The present rows must fill whole runs.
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

    /// The number of rows, rounded up to whole runs. Vectors and matrix columns that go with the rows have this length.
    pub fn padded_len(&self) -> usize {
        self.len.next_multiple_of(RUN)
    }

    /// The squared length of each row's background coordinates, padded with zeros to whole runs.
    pub(super) fn background_norms(&self) -> Vec<T> {
        let mut norms = vec![T::default(); self.padded_len()];
        for column in 0..self.background.ncols() {
            let values = self.background.col_as_slice(column);
            norms.iter_mut().zip(values).for_each(|(norm, &value)| *norm += value * value);
        }
        norms
    }
}

/// The SIMD task behind [`Runs::with_exponentials`].
struct Exponentials<'a, T>(&'a mut [T]);

impl<T: Real> WithSimd for Exponentials<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(values) = self;
        for axis in values.chunks_exact_mut(3 * RUN) {
            for row in (0..RUN).step_by(Pack::<S, 2, T>::WIDTH) {
                let exp_minus_z = Pack::<S, 2, T>::load(simd, &axis[row..]).exp_negative();
                (exp_minus_z.constant(1.0) / exp_minus_z).store(&mut axis[RUN + row..]);
                exp_minus_z.store(&mut axis[2 * RUN + row..]);
            }
        }
    }
}
