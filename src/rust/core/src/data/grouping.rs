//! The groups that rows come in, and the covariates whose effects vary between those groups.

use super::pick;
use crate::support::points::Points;
use crate::support::stats::dot;

/// One random effect. Its covariance, or that's Cholesky factor, is listed as a lower triangle, row by row.
#[derive(Debug, Clone, Default)]
pub struct Grouping {
    /// Each row's group, counted from zero.
    pub codes: Vec<u32>,
    /// What the group's coefficients multiply at each row: one for an intercept.
    pub design: Points,
}

impl Grouping {
    pub(crate) fn subset(all: &[Self], rows: &[u32]) -> Vec<Self> {
        all.iter()
            .map(|own| Self { codes: pick(&own.codes, rows), design: own.design.select(rows) })
            .collect()
    }

    pub(crate) fn levels(&self) -> usize {
        self.codes.iter().max().map_or(0, |&last| last as usize + 1)
    }

    /// Each random effect, with the `factors` from its own on.
    pub(crate) fn with_factors<'a>(
        all: &'a [Self],
        factors: &'a [f64],
    ) -> impl Iterator<Item = (&'a Self, &'a [f64])> {
        all.iter().scan(0, move |first, own| {
            let start = std::mem::replace(first, *first + Self::place(own.design.dim(), 0));
            Some((own, &factors[start..]))
        })
    }

    /// Whether most of the variance of some centred `values` lies between the groups.
    pub(crate) fn explains(&self, values: &[f64]) -> bool {
        let mut totals = vec![(0.0, 0.0); self.levels()];
        for (&code, value) in self.codes.iter().zip(values) {
            totals[code as usize] = (totals[code as usize].0 + value, totals[code as usize].1 + 1.0);
        }
        let between: f64 = totals.iter().map(|(sum, count): &(f64, f64)| sum * sum / count.max(1.0)).sum();
        2.0 * between > dot(values, values)
    }

    /// Whether each level lies within one of the `groups`.
    pub(crate) fn is_within(&self, groups: &[u32]) -> bool {
        let mut outer = vec![None; self.levels()];
        self.codes
            .iter()
            .zip(groups)
            .all(|(&code, &group)| *outer[code as usize].get_or_insert(group) == group)
    }

    /// Of an entry in a lower triangle.
    pub(crate) fn place(row: usize, column: usize) -> usize {
        row * (row + 1) / 2 + column
    }

    /// The row and the column of each entry of each random effect's triangle, with that effect.
    pub(crate) fn entries(all: &[Self]) -> impl Iterator<Item = (&Self, usize, usize)> {
        all.iter().flat_map(|own| {
            (0..own.design.dim()).flat_map(move |row| (0..=row).map(move |column| (own, row, column)))
        })
    }

    /// A row's design times one column of the Cholesky `factor`.
    pub(crate) fn loading(&self, factor: &[f64], row: u32, column: usize) -> f64 {
        let design = self.design.row(row as usize);
        (column..design.len()).map(|entry| design[entry] * factor[Self::place(entry, column)]).sum()
    }

    /// The groupings with each design times its Cholesky factor, so that the levels' coefficients are standard normal.
    pub(crate) fn loadings(all: &[Self], factors: &[f64]) -> Vec<Self> {
        let of = |(own, factor): (&Self, &[f64])| Self {
            codes: own.codes.clone(),
            design: Points::from_fn(own.codes.len(), own.design.dim(), |row, column| {
                own.loading(factor, row as u32, column)
            }),
        };
        Self::with_factors(all, factors).map(of).collect()
    }

    /// For each level, the sum over its rows of their design times their `weights`.
    pub(crate) fn totals(&self, weights: &[f64]) -> Points {
        let mut totals = Points::from_fn(self.levels(), self.design.dim(), |_, _| 0.0);
        for (row, (&code, weight)) in self.codes.iter().zip(weights).enumerate() {
            let sums = totals.row_mut(code as usize).iter_mut();
            sums.zip(self.design.row(row)).for_each(|(sum, entry)| *sum += weight * entry);
        }
        totals
    }

    /// A row's design times its level's `coefficients`; zero for a level that has none.
    pub(crate) fn effect(&self, coefficients: &Points, row: usize) -> f64 {
        let code = self.codes[row] as usize;
        if code < coefficients.len() { dot(self.design.row(row), coefficients.row(code)) } else { 0.0 }
    }

    /// The Cholesky factors of these covariances.
    pub(crate) fn factors(all: &[Self], covariances: &[f64]) -> Vec<f64> {
        let mut factors = covariances.to_vec();
        for (at, (_, row, column)) in Self::entries(all).enumerate() {
            let (own, other) = (at - column, at - Self::place(row, column) + Self::place(column, 0));
            let rest = factors[at] - (0..column).map(|k| factors[own + k] * factors[other + k]).sum::<f64>();
            factors[at] = if row == column {
                rest.max(0.0).sqrt()
            } else {
                rest / factors[other + column].max(f64::MIN_POSITIVE)
            };
        }
        factors
    }

    /// The inverse of [`Self::factors`].
    pub(crate) fn covariances(all: &[Self], factors: &[f64]) -> Vec<f64> {
        let entry = |(at, (_, row, column)): (usize, (&Self, usize, usize))| {
            let (own, other) = (at - column, at - Self::place(row, column) + Self::place(column, 0));
            (0..=column).map(|k| factors[own + k] * factors[other + k]).sum()
        };
        Self::entries(all).enumerate().map(entry).collect()
    }

    /// Places among `rows`, group by group.
    pub(crate) fn members(&self, rows: &[u32]) -> Vec<Vec<usize>> {
        let mut places: Vec<usize> = (0..rows.len()).collect();
        let code = |&at: &usize| self.codes[rows[at] as usize];
        places.sort_by_key(code);
        places.chunk_by(|a, b| code(a) == code(b)).map(<[usize]>::to_vec).collect()
    }
}

/// The sum of the `values` in each of the `groups`, which count from zero.
pub(crate) fn sums_by_group(values: &[f64], groups: &[u32]) -> Vec<f64> {
    let mut sums = vec![0.0; groups.iter().max().map_or(0, |&last| last as usize + 1)];
    groups.iter().zip(values).for_each(|(&group, value)| sums[group as usize] += value);
    sums
}
