//! The baseline of a fit in saved format 3: the logarithm of the cumulative hazard is a broken line through a few knots.

use crate::support::interpolation::{Spline, broken_line};

#[derive(Debug, Clone)]
pub struct SmoothHazard {
    pub knots: Vec<f64>,
    pub heights: Vec<f64>,
    /// Whether the knots are logarithms of the time, or of the `earliest` if that is later.
    pub is_log: bool,
    pub earliest: f64,
}

impl SmoothHazard {
    pub(super) fn at(&self, time: f64) -> f64 {
        let place = match self.is_log {
            true if time < 0.0 => f64::NEG_INFINITY,
            true => time.max(self.earliest).ln(),
            false => time,
        };
        broken_line(&self.knots, &self.heights, place).exp()
    }

    pub(super) fn time_at(&self, hazard: f64) -> f64 {
        let place = broken_line(&self.heights, &self.knots, hazard.ln());
        if self.is_log { place.exp() } else { place }
    }

    /// For each η, the mean of the time or of the `horizon`, whichever is less. The event comes when the logarithm of
    /// the cumulative hazard reaches that of an exponential variable.
    pub(super) fn mean_times(&self, horizon: f64) -> Spline {
        let logs = (0..=340).map(|step| -14.0 + 0.05 * f64::from(step));
        let densities: Vec<(f64, f64)> = logs.map(|log| (log, (log - log.exp()).exp())).collect();
        let total: f64 = densities.iter().map(|node| node.1).sum();
        let links = (-self.heights[self.heights.len() - 1] - 12.0, -self.heights[0] + 12.0);
        Spline::new(links, 500, |link| {
            let share =
                |&(log, density): &(f64, f64)| density * self.time_at((log - link).exp()).min(horizon);
            densities.iter().map(share).sum::<f64>() / total
        })
    }
}
