//! The design of a random effect, such as `(1 + x | school)`, and the algebra of its small covariance matrix.
//!
//! A grouping puts each row into one *level* g, and adds zᵀb_g to its linear predictor, where z is the row's design.
//! The levels' coefficients b_g are independent, and normal with mean zero and covariance Σ = LLᵀ.
//!
//! Σ and its Cholesky factor L are each *packed*: listed as a lower triangle, row by row. With several random effects
//! the triangles follow each other in one list. The functions that take `all` the groupings work on such a list.

use super::lists::pick;
use crate::support::points::Points;
use crate::support::stats::dot;

/// The levels and the design of one random effect. Its covariance is a parameter of the model, and is not kept here.
#[derive(Debug, Clone, Default)]
pub struct Grouping {
    /// Each row's level, counted from zero.
    pub codes: Vec<u32>,
    /// Each row's z, which multiplies its level's coefficients. A random intercept has a column of ones.
    pub design: Points,
}

impl Grouping {
    /// Restricts every grouping to the given `rows`. The levels keep their codes.
    pub(crate) fn subset(all: &[Self], rows: &[u32]) -> Vec<Self> {
        all.iter()
            .map(|own| Self { codes: pick(&own.codes, rows), design: own.design.select(rows) })
            .collect()
    }

    /// One more than the highest code. In a subset of the rows, some of these levels may have no row.
    pub(crate) fn levels(&self) -> usize {
        self.codes.iter().max().map_or(0, |&last| last as usize + 1)
    }

    /// Pairs each grouping with its packed factor. A slice starts at the grouping's own triangle, and runs on to the
    /// end of all the `factors`.
    pub(crate) fn with_factors<'a>(
        all: &'a [Self],
        factors: &'a [f64],
    ) -> impl Iterator<Item = (&'a Self, &'a [f64])> {
        all.iter().scan(0, move |next_start, grouping| {
            let start = *next_start;
            let triangle_len = Self::place(grouping.design.dim(), 0);
            *next_start += triangle_len;
            Some((grouping, &factors[start..]))
        })
    }

    /// Whether more than half of the sum of squares of some centred `values`, one for each row, lies between the
    /// levels.
    pub(crate) fn explains(&self, values: &[f64]) -> bool {
        let mut sums = vec![0.0; self.levels()];
        let mut counts = vec![0f64; sums.len()];
        for (&code, value) in self.codes.iter().zip(values) {
            sums[code as usize] += value;
            counts[code as usize] += 1.0;
        }
        let between: f64 = sums.iter().zip(&counts).map(|(sum, count)| sum * sum / count.max(1.0)).sum();
        2.0 * between > dot(values, values)
    }

    /// Whether this grouping is nested in the rows' `groups`: all the rows of a level belong to one group.
    pub(crate) fn is_within(&self, groups: &[u32]) -> bool {
        let mut group_of_level = vec![None; self.levels()];
        for (&code, &group) in self.codes.iter().zip(groups) {
            let first_group = *group_of_level[code as usize].get_or_insert(group);
            if first_group != group {
                return false;
            }
        }
        true
    }

    /// The index of the entry (`row`, `column`) in a packed lower triangle.
    pub(crate) fn place(row: usize, column: usize) -> usize {
        row * (row + 1) / 2 + column
    }

    /// Walks through the packed triangles of all the groupings, and gives each entry's grouping, row and column.
    pub(crate) fn entries(all: &[Self]) -> impl Iterator<Item = (&Self, usize, usize)> {
        all.iter().flat_map(|own| {
            (0..own.design.dim()).flat_map(move |row| (0..=row).map(move |column| (own, row, column)))
        })
    }

    /// One entry of zᵀL, for the design z of the data's `row` and this grouping's packed `factor` L. The entry is
    /// called a *loading*: it multiplies one of the level's standardised coefficients L⁻¹b.
    pub(crate) fn loading(&self, factor: &[f64], row: u32, column: usize) -> f64 {
        let design = self.design.row(row as usize);
        (column..design.len()).map(|entry| design[entry] * factor[Self::place(entry, column)]).sum()
    }

    /// The same groupings with each design z replaced by its loadings zᵀL, so that the levels' coefficients are
    /// independent standard normal variables.
    pub(crate) fn loadings(all: &[Self], factors: &[f64]) -> Vec<Self> {
        let standardized = |(own, factor): (&Self, &[f64])| Self {
            codes: own.codes.clone(),
            design: Points::from_fn(own.codes.len(), own.design.dim(), |row, column| {
                own.loading(factor, row as u32, column)
            }),
        };
        Self::with_factors(all, factors).map(standardized).collect()
    }

    /// Computes Zᵀw: for each level, the sum of its rows' designs, each multiplied by the row's entry of `weights`.
    pub(crate) fn totals(&self, weights: &[f64]) -> Points {
        let mut totals = Points::from_fn(self.levels(), self.design.dim(), |_, _| 0.0);
        for (row, (&code, weight)) in self.codes.iter().zip(weights).enumerate() {
            let sums = totals.row_mut(code as usize).iter_mut();
            sums.zip(self.design.row(row)).for_each(|(sum, entry)| *sum += weight * entry);
        }
        totals
    }

    /// The random effect zᵀb of one row, where `coefficients` has a row b for each level. A level beyond that table,
    /// such as a new one, has an effect of zero.
    pub(crate) fn effect(&self, coefficients: &Points, row: usize) -> f64 {
        let code = self.codes[row] as usize;
        if code < coefficients.len() { dot(self.design.row(row), coefficients.row(code)) } else { 0.0 }
    }

    /// Turns packed covariances Σ into their packed Cholesky factors L. A pivot that is negative counts as zero, so a
    /// singular covariance is allowed.
    pub(crate) fn factors(all: &[Self], covariances: &[f64]) -> Vec<f64> {
        let mut factors = covariances.to_vec();
        for (at, (_, row, column)) in Self::entries(all).enumerate() {
            let [own, other] = Self::row_starts(at, row, column);
            let rest = factors[at] - (0..column).map(|k| factors[own + k] * factors[other + k]).sum::<f64>();
            factors[at] = if row == column {
                rest.max(0.0).sqrt()
            } else {
                rest / factors[other + column].max(f64::MIN_POSITIVE)
            };
        }
        factors
    }

    /// Turns packed Cholesky factors L into the packed covariances LLᵀ, which undoes [`Self::factors`].
    pub(crate) fn covariances(all: &[Self], factors: &[f64]) -> Vec<f64> {
        let entry = |(at, (_, row, column)): (usize, (&Self, usize, usize))| {
            let [own, other] = Self::row_starts(at, row, column);
            (0..=column).map(|k| factors[own + k] * factors[other + k]).sum()
        };
        Self::entries(all).enumerate().map(entry).collect()
    }

    /// For the entry (`row`, `column`) that has the index `at` in a list of packed triangles, finds the indices at
    /// which the rows `row` and `column` of its triangle start. That entry of LLᵀ is the inner product of those rows of
    /// L.
    fn row_starts(at: usize, row: usize, column: usize) -> [usize; 2] {
        let triangle_start = at - Self::place(row, column);
        [triangle_start + Self::place(row, 0), triangle_start + Self::place(column, 0)]
    }

    /// Sorts some `rows` by level. Each level that occurs gets one list, of indices into `rows`.
    pub(crate) fn members(&self, rows: &[u32]) -> Vec<Vec<usize>> {
        let mut places: Vec<usize> = (0..rows.len()).collect();
        let code = |&at: &usize| self.codes[rows[at] as usize];
        places.sort_by_key(code);
        places.chunk_by(|a, b| code(a) == code(b)).map(<[usize]>::to_vec).collect()
    }
}
