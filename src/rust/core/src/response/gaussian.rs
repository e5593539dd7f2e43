//! A new Gaussian response. Its errors are normal on the scale of any warp, and stretched to match those of left-out rows.

use super::calibration::Calibration;
use super::curve::{Curve, RowForecast, normal_reach};
use super::distribution::Distribution;
use super::warp::ResponseWarp;
use crate::data::Estimate;
use crate::support::random::Random;
use crate::support::stats::normal_cdf;

/// The level whose stretch serves for standard errors and draws.
pub(super) const USUAL_LEVEL: f64 = 0.95;

#[derive(Debug, Clone)]
pub struct Gaussian {
    pub warp: ResponseWarp,
    /// The unit in which the warp reads a response.
    pub unit: f64,
    pub calibration: Calibration,
    /// Unless whole groups were left out, the calibration says nothing of the variance between groups.
    pub calibrates_groups: bool,
}

impl Gaussian {
    pub(super) fn unwarped(&self) -> Self {
        Self { warp: ResponseWarp::IDENTITY, ..self.clone() }
    }

    fn stretched(&self, row: &RowForecast, variance: f64, stretch: f64) -> f64 {
        let spared = if self.calibrates_groups { 0.0 } else { row.unseen };
        stretch * stretch * (variance - spared).max(0.0) + spared
    }

    /// The interval of deviations that have this `variance`, with a stretch for each end. The mean of a skewed
    /// distribution can lie beyond its quantiles, and the interval is widened to hold it.
    fn around(&self, row: &RowForecast, variance: f64, level: f64, stretches: (f64, f64)) -> (f64, f64) {
        let end = |sign: f64, stretch: f64| {
            let reach = normal_reach(level) * self.stretched(row, variance, stretch).sqrt();
            self.deviated(row, 0, sign * reach, variance)
        };
        (end(-1.0, stretches.0).min(row.links[0].value), end(1.0, stretches.1).max(row.links[0].value))
    }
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
        vec![self.around(row, row.links[0].variance, level, (stretch, stretch))]
    }
}

impl Distribution for Gaussian {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        normal_cdf(-self.normal_score(row, (y, y), 0.0))
    }

    /// The noise is part of the drawn linear predictor.
    fn draw(&self, _: &RowForecast, links: &[f64], _: &mut Random) -> f64 {
        links[0]
    }

    fn variance(&self, row: &RowForecast, _: Estimate) -> Option<f64> {
        Some(self.calibrated(row, row.links[0].variance + row.noise))
    }

    fn response_at(&self, row: &RowForecast, place: f64) -> f64 {
        let variance = row.links[0].variance + row.noise;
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
        self.around(row, row.links[0].variance + row.noise, level, self.calibration.ends_at(level))
    }

    fn normal_score(&self, row: &RowForecast, (y, _): (f64, f64), _: f64) -> f64 {
        let variance = row.links[0].variance + row.noise;
        let [mean, y] = [row.links[0].value, y].map(|value| (value - row.base) / self.unit);
        let deviation = if self.warp.is_straight() {
            y - mean
        } else {
            self.warp.deviation(mean, y, variance / self.unit.powi(2))
        };
        self.unit * deviation / self.calibrated(row, variance).sqrt()
    }
}
