//! The predictive distribution of a Gaussian response whose errors are taken to be normal.
//!
//! Two corrections apply to the plain normal distribution. If the fit has learnt a *warp*, an increasing transformation
//! of the response (`warp.rs`), then the errors are normal on the warped scale and skewed on the response's own. And
//! standard deviations are multiplied by a *stretch*, so that intervals cover the errors of left-out rows as often as
//! they should (`calibration.rs`). A fit that has learnt the whole shape of its errors uses `shaped.rs` instead.
//!
//! A row's forecast is already on the scale of the response: its one linear predictor is the mean response.

use super::calibration::{Calibration, USUAL_LEVEL};
use super::curve::{Curve, critical_value};
use super::distribution::Distribution;
use super::row_forecast::RowForecast;
use super::warp::ResponseWarp;
use crate::data::Estimate;
use crate::support::random::Random;
use crate::support::stats::normal_cdf;

/// The warp and the calibration of a Gaussian response. The type is both the distribution and the curve of its mean.
#[derive(Debug, Clone)]
pub struct Gaussian {
    pub warp: ResponseWarp,
    /// The unit of the warp's argument: a response y enters the warp as (y - the row's base) / unit.
    pub unit: f64,
    pub calibration: Calibration,
    /// Whether whole groups were left out for the calibration. If they were not, the calibration says nothing about the
    /// variance between groups.
    pub calibrates_groups: bool,
}

impl Gaussian {
    pub(super) fn unwarped(&self) -> Self {
        Self { warp: ResponseWarp::IDENTITY, ..self.clone() }
    }

    /// Multiplies a `variance` by the square of `stretch`. The part that is due to new groups is left as it is, unless
    /// the calibration covers groups.
    fn stretched(&self, row: &RowForecast, variance: f64, stretch: f64) -> f64 {
        let uncalibrated = if self.calibrates_groups { 0.0 } else { row.unseen };
        stretch * stretch * (variance - uncalibrated).max(0.0) + uncalibrated
    }

    /// The interval of deviations from the row's mean that have the given `variance`, with a stretch for each end. The
    /// mean of a skewed distribution can lie beyond its quantiles, so the interval is widened to hold the mean.
    fn interval_of_deviations(
        &self,
        row: &RowForecast,
        variance: f64,
        level: f64,
        (lower_stretch, upper_stretch): (f64, f64),
    ) -> (f64, f64) {
        let end = |sign: f64, stretch: f64| {
            let half_width = critical_value(level) * self.stretched(row, variance, stretch).sqrt();
            self.deviated(row, 0, sign * half_width, variance)
        };
        let mean = row.links[0].value;
        (end(-1.0, lower_stretch).min(mean), end(1.0, upper_stretch).max(mean))
    }
}

/// The variance of a new response before calibration: the uncertainty about its mean, plus its noise.
pub(super) fn predictive_variance(row: &RowForecast) -> f64 {
    row.links[0].variance + row.noise
}

impl Curve for Gaussian {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        links.to_vec()
    }

    fn over_noise(&self, links: &[f64], _: f64) -> Vec<f64> {
        links.to_vec()
    }

    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        vec![Estimate { variance: self.calibrated(row, row.links[0].variance), ..row.links[0] }]
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let stretch = self.calibration.stretch_at(level);
        vec![self.interval_of_deviations(row, row.links[0].variance, level, (stretch, stretch))]
    }
}

impl Distribution for Gaussian {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        normal_cdf(-self.normal_score(row, (y, y), 0.0))
    }

    /// The drawn linear predictor includes the noise, and so is the response already.
    fn draw(&self, _: &RowForecast, links: &[f64], _: &mut Random) -> f64 {
        links[0]
    }

    fn variance(&self, row: &RowForecast, _: Estimate) -> Option<f64> {
        Some(self.calibrated(row, predictive_variance(row)))
    }

    /// A `place` is a number of standard deviations from the mean.
    fn response_at(&self, row: &RowForecast, place: f64) -> f64 {
        let variance = predictive_variance(row);
        self.deviated(row, 0, place * variance.sqrt(), variance)
    }

    fn deviated(&self, row: &RowForecast, _: usize, deviation: f64, variance: f64) -> f64 {
        if self.warp.is_straight() {
            return row.links[0].value + deviation;
        }
        let mean = (row.links[0].value - row.base) / self.unit;
        row.base + self.unit * self.warp.deviate(mean, deviation / self.unit, variance / self.unit.powi(2))
    }

    fn calibrated(&self, row: &RowForecast, variance: f64) -> f64 {
        self.stretched(row, variance, self.calibration.stretch_at(USUAL_LEVEL))
    }

    fn stretch(&self, level: f64) -> f64 {
        self.calibration.stretch_at(level)
    }

    fn prediction_interval(&self, row: &RowForecast, level: f64) -> (f64, f64) {
        let stretches = self.calibration.end_stretches_at(level);
        self.interval_of_deviations(row, predictive_variance(row), level, stretches)
    }

    /// The score is the normal deviation that [`Self::deviated`] maps to `y`, in calibrated standard deviations.
    fn normal_score(&self, row: &RowForecast, (y, _): (f64, f64), _: f64) -> f64 {
        let variance = predictive_variance(row);
        let [mean, y] = [row.links[0].value, y].map(|value| (value - row.base) / self.unit);
        let deviation = if self.warp.is_straight() {
            y - mean
        } else {
            self.warp.deviation(mean, y, variance / self.unit.powi(2))
        };
        self.unit * deviation / self.calibrated(row, variance).sqrt()
    }
}
