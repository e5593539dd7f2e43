//! The observations that a model is fitted to.

use crate::support::points::{Points, all_rows};

#[derive(Debug, Clone)]
pub struct Sample {
    /// Each observation's row of the covariates.
    pub rows: Vec<u32>,
    /// Each observation's response and then its design of the mean. The response is a least-squares
    /// residual of unit variance, so zero coefficients are right for a model without covariates.
    pub data: Points,
    /// Observations of one group never predict each other.
    pub groups: Option<Vec<u32>>,
}

impl Sample {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn subset(&self, observations: &[u32]) -> Self {
        let pick = |values: &Vec<u32>| observations.iter().map(|&at| values[at as usize]).collect();
        Self {
            rows: pick(&self.rows),
            data: self.data.select(observations),
            groups: self.groups.as_ref().map(pick),
        }
    }

    pub(crate) fn response(&self) -> Vec<f64> {
        (0..self.len()).map(|at| self.data.row(at)[0]).collect()
    }

    /// Gives one label to rows that share a rare response. They are probably one record repeated;
    /// conditioning one on another would drive the nugget to zero and reward covariates that are noise.
    pub(crate) fn repeat_labels(&self) -> Vec<u32> {
        let mut labels = all_rows(self.len());
        let mut entries: Vec<(u64, u32)> =
            labels.iter().map(|&row| (self.data.row(row as usize)[0].to_bits(), row)).collect();
        entries.sort_unstable();
        let most_repeats = (self.len() / 100).max(3);
        for tied in entries.chunk_by(|a, b| a.0 == b.0).filter(|tied| tied.len() <= most_repeats) {
            tied.iter().for_each(|entry| labels[entry.1 as usize] = tied[0].1);
        }
        labels
    }

    /// The response less its linear mean, over `scale`, as one column.
    pub(crate) fn residuals(&self, beta: &[f64], scale: f64) -> Points {
        let residual = |row: &[f64]| (row[0] - crate::support::stats::dot(&row[1..], beta)) / scale;
        Points::from_fn(self.len(), 1, |at, _| residual(self.data.row(at)))
    }
}
