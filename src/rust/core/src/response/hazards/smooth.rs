//! The baseline hazard of a fit that was saved in format 3, which is kept so that such fits can still predict.
//!
//! In that format the log cumulative hazard is a broken line through a few knots, in time or in the logarithm of time.
//! The line continues straight beyond the outer knots. Later formats have the step functions of `curves.rs`.

use crate::support::interpolation::{Spline, broken_line};

/// Mean times are integrated over the logarithm of a standard exponential variable, on a grid that starts at
/// `FIRST_LOG` and takes `LOG_STEPS` steps of `LOG_STEP`. The grid thus runs from -14 to 3.
const FIRST_LOG: f64 = -14.0;
const LOG_STEP: f64 = 0.05;
const LOG_STEPS: i32 = 340;

/// The table of mean times has this many linear predictors.
const TABULATED_LINKS: usize = 500;

/// The table reaches this far beyond the linear predictors that give an outer knot a cumulative hazard of one.
const LINK_MARGIN: f64 = 12.0;

/// A cumulative baseline hazard whose logarithm is a broken line.
#[derive(Debug, Clone)]
pub struct SmoothHazard {
    /// The knots, in increasing order.
    pub knots: Vec<f64>,
    /// The log cumulative hazard at each knot.
    pub heights: Vec<f64>,
    /// Whether the knots are logarithms of times.
    pub is_log: bool,
    /// If they are, any time from zero up to this one is read as this one.
    pub earliest: f64,
}

impl SmoothHazard {
    /// The cumulative hazard at a `time`.
    pub(super) fn at(&self, time: f64) -> f64 {
        let place = match self.is_log {
            true if time < 0.0 => f64::NEG_INFINITY,
            true => time.max(self.earliest).ln(),
            false => time,
        };
        broken_line(&self.knots, &self.heights, place).exp()
    }

    /// The time at which the cumulative hazard reaches `hazard`.
    pub(super) fn time_at(&self, hazard: f64) -> f64 {
        let place = broken_line(&self.heights, &self.knots, hazard.ln());
        if self.is_log { place.exp() } else { place }
    }

    /// Tabulates the restricted mean time E min(T, `horizon`) as a function of the linear predictor η.
    ///
    /// The event comes when the baseline's cumulative hazard reaches E exp(-η), for a standard exponential variable E.
    /// The mean is an integral over u = log E, which has the density exp(u - eᵘ).
    pub(super) fn mean_times(&self, horizon: f64) -> Spline {
        let logs = (0..=LOG_STEPS).map(|step| FIRST_LOG + LOG_STEP * f64::from(step));
        let nodes: Vec<(f64, f64)> = logs.map(|log| (log, (log - log.exp()).exp())).collect();
        let total: f64 = nodes.iter().map(|(_, density)| density).sum();
        let link_range =
            (-self.heights[self.heights.len() - 1] - LINK_MARGIN, -self.heights[0] + LINK_MARGIN);
        Spline::new(link_range, TABULATED_LINKS, |link| {
            let term = |&(log, density): &(f64, f64)| density * self.time_at((log - link).exp()).min(horizon);
            nodes.iter().map(term).sum::<f64>() / total
        })
    }
}
