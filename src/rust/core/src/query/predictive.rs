//! Estimates, intervals, chances and residuals of single rows.

use crate::data::Estimate;
use crate::refine::Forecast;
use crate::response::{Beliefs, Curve, ErrorShape, Links, Quantity, ResponseModel, RowForecast};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::range;

/// Its multiples spread most evenly over the unit interval.
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// The forecast of some rows, in the caller's units and with their offsets. An empty field has its usual value at
/// every row; [`RowForecast`] says what each means.
#[derive(Debug, Clone, Default)]
pub struct RowsForecast {
    pub forecast: Forecast,
    pub bases: Vec<f64>,
    pub weights: Vec<f64>,
    pub entries: Vec<f64>,
    pub strata: Vec<u32>,
    pub baseline_variances: Option<Points>,
    /// The rows that are mixtures, in increasing order, and their donors: the first of each, then the second, and so on.
    pub open: Vec<u32>,
    pub donors: Option<Box<RowsForecast>>,
}

impl RowsForecast {
    pub(super) fn len(&self) -> usize {
        self.forecast.beliefs[0].len()
    }

    pub(super) fn row(&self, row: usize) -> RowForecast {
        let at = |values: &[f64], usual: f64| values.get(row).copied().unwrap_or(usual);
        let stratum = self.strata.get(row).map_or(0, |&own| own as usize);
        let baseline_variances =
            self.baseline_variances.as_ref().map_or(Vec::new(), |all| all.row(row).to_vec());
        let donors = match (&self.donors, self.open.binary_search(&(row as u32))) {
            (Some(all), Ok(first)) => {
                let donor = |at| RowForecast {
                    stratum,
                    baseline_variances: baseline_variances.clone(),
                    ..all.row(at)
                };
                (first..all.len()).step_by(self.open.len()).map(donor).collect()
            }
            _ => Vec::new(),
        };
        RowForecast {
            links: self.forecast.beliefs.iter().map(|beliefs| beliefs[row]).collect(),
            noise: at(&self.forecast.noise, 0.0),
            unseen: at(&self.forecast.unseen, 0.0),
            base: at(&self.bases, 0.0),
            weight: at(&self.weights, 1.0),
            entry: at(&self.entries, f64::NEG_INFINITY),
            stratum,
            baseline_variances,
            donors,
        }
    }

    /// Gives each row that is a mixture the mean and the variance of its donors, and their mean noise.
    pub fn pooled(mut self) -> Forecast {
        for at in self.open.clone().into_iter().map(|row| row as usize) {
            let row = self.row(at);
            self.forecast.beliefs.iter_mut().zip(Links.estimate(&row)).for_each(|(all, own)| all[at] = own);
            self.forecast.noise[at] =
                row.donors.iter().map(|donor| donor.noise).sum::<f64>() / row.donors.len() as f64;
        }
        self.forecast
    }
}

/// The lower and the upper ends of some intervals, in rows and columns.
pub struct Intervals {
    pub lower: Points,
    pub upper: Points,
}

impl Intervals {
    /// From the `ends`, row by row.
    pub(super) fn new(ends: &[(f64, f64)], rows: usize, columns: usize) -> Self {
        Self {
            lower: Points::from_fn(rows, columns, |row, column| ends[row * columns + column].0),
            upper: Points::from_fn(rows, columns, |row, column| ends[row * columns + column].1),
        }
    }
}

/// The predictive distributions of some rows.
#[derive(Clone, Copy)]
pub struct Predictive<'a> {
    pub runtime: &'a Runtime,
    pub model: &'a ResponseModel,
    pub rows: &'a RowsForecast,
}

impl Predictive<'_> {
    /// What `answer` gives for each row, one after another.
    pub(super) fn each_row<T: Send>(
        &self,
        answer: impl Fn(usize, &RowForecast) -> Vec<T> + Sync,
    ) -> Result<Vec<T>> {
        let of_chunk =
            |rows: std::ops::Range<usize>| rows.flat_map(|at| answer(at, &self.rows.row(at))).collect();
        self.runtime.flat_map_chunks(self.rows.len(), 64, of_chunk)
    }

    pub(super) fn columns(&self, curve: &dyn Curve) -> usize {
        curve.at(&vec![0.0; self.rows.forecast.beliefs.len()]).len()
    }

    /// For each column of a `quantity`, its estimate at each row with the variance of that.
    pub fn estimates(&self, quantity: &Quantity) -> Result<Beliefs> {
        self.model.with_curve(quantity, |curve| {
            let (all, columns) = (self.each_row(|_, row| curve.estimate(row))?, self.columns(curve));
            Ok((0..columns)
                .map(|column| all.iter().skip(column).step_by(columns).copied().collect())
                .collect())
        })
    }

    /// The mean of a skewed distribution can lie beyond its quantiles, so each interval is widened to hold its estimate
    /// among the `centres`.
    pub fn confidence_intervals(
        &self,
        quantity: &Quantity,
        level: f64,
        centres: &Points,
    ) -> Result<Intervals> {
        let of_row = |curve: &dyn Curve, at: usize, row: &RowForecast| {
            let of_donors: Vec<Vec<(f64, f64)>> =
                row.donors.iter().map(|donor| curve.interval(donor, level)).collect();
            let of_column = |(column, (mut lower, mut upper)): (usize, (f64, f64))| {
                if !of_donors.is_empty() {
                    // A mixture reaches no farther than its parts.
                    let (least, most) =
                        range(of_donors.iter().flat_map(|own| [own[column].0, own[column].1]));
                    (lower, upper) = (lower.max(least), upper.min(most));
                }
                (lower.min(centres.row(at)[column]), upper.max(centres.row(at)[column]))
            };
            curve.interval(row, level).into_iter().enumerate().map(of_column).collect()
        };
        let ends =
            self.model.with_curve(quantity, |curve| self.each_row(|at, row| of_row(curve, at, row)))?;
        Ok(Intervals::new(&ends, self.rows.len(), centres.dim()))
    }

    pub fn prediction_intervals(&self, level: f64) -> Result<Intervals> {
        let distribution = self.model.distribution();
        let ends = self.each_row(|_, row| vec![distribution.prediction_interval(row, level)])?;
        Ok(Intervals::new(&ends, self.rows.len(), 1))
    }

    /// The variance of a new response, or of each class's indicator; NaN for a censored time.
    pub fn response_variances(&self) -> Result<Points> {
        let distribution = self.model.distribution();
        let all = self.each_row(|_, row| {
            let of = |mean: Estimate| distribution.variance(row, mean).unwrap_or(f64::NAN);
            distribution.mean().estimate(row).into_iter().map(of).collect()
        })?;
        let columns = self.columns(distribution.mean());
        Ok(Points::from_fn(self.rows.len(), columns, |row, column| all[row * columns + column]))
    }

    /// The chance that a new response exceeds each of its row's `values`.
    pub fn exceedances(&self, values: &Points) -> Result<Points> {
        let distribution = self.model.distribution();
        let all = self
            .each_row(|at, row| values.row(at).iter().map(|&y| distribution.exceedance(row, y)).collect())?;
        Ok(Points::from_fn(values.len(), values.dim(), |row, column| all[row * values.dim() + column]))
    }

    /// A new response's quantiles, with a column for each of the `shares`.
    pub fn quantiles(&self, shares: &[f64]) -> Result<Points> {
        let distribution = self.model.distribution();
        let all = self.each_row(|_, row| distribution.quantiles(row, shares))?;
        Ok(Points::from_fn(self.rows.len(), shares.len(), |row, column| all[row * shares.len() + column]))
    }

    /// The continuous ranked probability score of each of the `responses`, which is twice the mean pinball loss over
    /// even shares. Each row has its own place between those, so that the mean over rows has no bias. The shares come in
    /// so many `pairs` about one half, or the score of a huge response would follow that place.
    pub fn ranked_scores(&self, responses: &[f64], pairs: usize) -> Result<Vec<f64>> {
        let distribution = self.model.distribution();
        self.each_row(|at, row| {
            let place = (0.5 + at as f64 * GOLDEN_RATIO).fract().clamp(1e-6, 1.0 - 1e-6);
            let lower = (0..pairs).map(|step| 0.5 * (step as f64 + place) / pairs as f64);
            let shares: Vec<f64> = lower.flat_map(|share| [share, 1.0 - share]).collect();
            let pinball = |(share, quantile): (&f64, f64)| {
                (responses[at] - quantile) * (share - f64::from(responses[at] < quantile))
            };
            let losses = shares.iter().zip(distribution.quantiles(row, &shares)).map(pinball);
            vec![losses.sum::<f64>() / pairs as f64]
        })
    }

    /// The shape of the errors of these left-out rows; see [`ErrorShape`] for the arguments.
    pub fn error_shape(&self, responses: &[f64], all: &[f64], keeps_sign: bool, optimism: f64) -> ErrorShape {
        let rows: Vec<RowForecast> = (0..self.rows.len()).map(|row| self.rows.row(row)).collect();
        ErrorShape::new(&rows, responses, all, keeps_sign, self.model.distribution().stretch(0.95), optimism)
    }

    /// The quantile residuals of responses that lie between the two `ends` of their rows, with a uniform number each.
    pub fn normal_scores(&self, ends: &Points, uniforms: &[f64]) -> Result<Vec<f64>> {
        let distribution = self.model.distribution();
        self.each_row(|at, row| {
            vec![distribution.normal_score(row, (ends.row(at)[0], ends.row(at)[1]), uniforms[at])]
        })
    }
}
