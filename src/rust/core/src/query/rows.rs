//! The forecast of many rows, stored column by column as it arrives from R.
//!
//! A forecast is a normal belief about each row's linear predictors. The families work on one row at a time, so this
//! file gathers a row's entries into a [`RowForecast`], whose fields are documented in full.
//!
//! A row is *open* if it lacks a covariate that was never missing in the fit. Such a row is forecast several times,
//! each time with the gap filled by another value from the training rows. Those forecasts are its *donors*, and the
//! row's own forecast is their even mixture.

use crate::refine::Forecast;
use crate::response::{Curve, Links, RowForecast};
use crate::support::points::Points;

/// The forecast of some rows, in the caller's units and with their offsets. An empty list gives every row the default.
#[derive(Debug, Clone, Default)]
pub struct RowsForecast {
    pub forecast: Forecast,
    /// The part of each Gaussian mean that lies outside the response's warp. The default is zero.
    pub bases: Vec<f64>,
    /// The rows' prior weights, such as numbers of trials. The default is one.
    pub weights: Vec<f64>,
    /// For censored times, when each row came under observation. The default is minus infinity.
    pub entries: Vec<f64>,
    /// For censored times, each row's stratum. The default is the first.
    pub strata: Vec<u32>,
    /// For censored times, what the baseline's uncertainty adds to each row's variance at each time that is asked for.
    pub baseline_variances: Option<Points>,
    /// The indices of the open rows, in increasing order.
    pub open: Vec<u32>,
    /// The donors of the open rows: the first donor of every open row, then the second of every one, and so on.
    pub donors: Option<Box<RowsForecast>>,
}

impl RowsForecast {
    /// The number of rows.
    pub(super) fn len(&self) -> usize {
        self.forecast.beliefs[0].len()
    }

    /// The number of linear predictors of a row.
    pub(super) fn functions(&self) -> usize {
        self.forecast.beliefs.len()
    }

    /// Gathers the forecast of one row, with its donors if it is open.
    pub(super) fn row(&self, row: usize) -> RowForecast {
        let entry_or = |values: &[f64], default: f64| values.get(row).copied().unwrap_or(default);
        let stratum = self.strata.get(row).map_or(0, |&stratum| stratum as usize);
        let baseline_variances =
            self.baseline_variances.as_ref().map_or(Vec::new(), |variances| variances.row(row).to_vec());
        let donors = match (&self.donors, self.open.binary_search(&(row as u32))) {
            (Some(all_donors), Ok(rank_among_open)) => {
                let donor = |at| RowForecast {
                    stratum,
                    baseline_variances: baseline_variances.clone(),
                    ..all_donors.row(at)
                };
                (rank_among_open..all_donors.len()).step_by(self.open.len()).map(donor).collect()
            }
            _ => Vec::new(),
        };
        RowForecast {
            links: self.forecast.beliefs.iter().map(|beliefs| beliefs[row]).collect(),
            noise: entry_or(&self.forecast.noise, 0.0),
            unseen: entry_or(&self.forecast.unseen, 0.0),
            base: entry_or(&self.bases, 0.0),
            weight: entry_or(&self.weights, 1.0),
            entry: entry_or(&self.entries, f64::NEG_INFINITY),
            stratum,
            baseline_variances,
            donors,
        }
    }

    /// Gathers the forecast of every row.
    pub(super) fn all_rows(&self) -> Vec<RowForecast> {
        (0..self.len()).map(|row| self.row(row)).collect()
    }

    /// The forecast in which each open row has the mean and the variance of its donors' mixture, and their mean noise.
    pub fn pooled(mut self) -> Forecast {
        for at in self.open.clone().into_iter().map(|row| row as usize) {
            let row = self.row(at);
            for (beliefs, of_mixture) in self.forecast.beliefs.iter_mut().zip(Links.estimate(&row)) {
                beliefs[at] = of_mixture;
            }
            self.forecast.noise[at] =
                row.donors.iter().map(|donor| donor.noise).sum::<f64>() / row.donors.len() as f64;
        }
        self.forecast
    }
}
