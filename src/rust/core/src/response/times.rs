//! A new time under proportional hazards: the chance of outliving t is exp(-exp(baseline(t) + η)).

use std::sync::OnceLock;

use rand::RngExt;

use super::curve::{Curve, RowForecast, normal_reach};
use super::distribution::Distribution;
use crate::data::Estimate;
use crate::support::interpolation::{Spline, broken_line};
use crate::support::random::Random;

/// The scale on which the baseline is linear between its knots.
#[derive(Debug, Clone, Default)]
pub struct TimeScale {
    pub knots: Vec<f64>,
    /// Whether that is the logarithm of the time, or of the `earliest` if that is later.
    pub is_log: bool,
    pub earliest: f64,
    /// The last time in the data.
    pub horizon: f64,
}

/// A training row's time, with its weight and the part of that which is an event.
#[derive(Debug, Clone, Copy)]
pub struct SeenTime {
    pub time: f64,
    pub weight: f64,
    pub events: f64,
}

pub(super) struct Times<'a> {
    scale: &'a TimeScale,
    /// The logarithm of the cumulative hazard at each knot, where η is zero.
    heights: &'a [f64],
    mean_times: OnceLock<Spline>,
}

impl<'a> Times<'a> {
    pub fn new(scale: &'a TimeScale, heights: &'a [f64]) -> Self {
        Self { scale, heights, mean_times: OnceLock::new() }
    }

    fn height_at(&self, time: f64) -> f64 {
        let place = match self.scale.is_log {
            true if time < 0.0 => f64::NEG_INFINITY,
            true => time.max(self.scale.earliest).ln(),
            false => time,
        };
        broken_line(&self.scale.knots, self.heights, place)
    }

    fn time_at(&self, height: f64) -> f64 {
        let place = broken_line(self.heights, &self.scale.knots, height);
        if self.scale.is_log { place.exp() } else { place }
    }

    /// For each η, the mean of the time or of the horizon, whichever is less. The event comes when baseline + η
    /// reaches the logarithm of an exponential variable.
    fn tabulated_means(&self) -> Spline {
        let logs = (0..=340).map(|step| -14.0 + 0.05 * f64::from(step));
        let densities: Vec<(f64, f64)> = logs.map(|log| (log, (log - log.exp()).exp())).collect();
        let total: f64 = densities.iter().map(|node| node.1).sum();
        let links = (-self.heights[self.heights.len() - 1] - 12.0, -self.heights[0] + 12.0);
        Spline::new(links, 500, |link| {
            let share =
                |&(log, density): &(f64, f64)| density * self.time_at(log - link).min(self.scale.horizon);
            densities.iter().map(share).sum::<f64>() / total
        })
    }
}

fn survival(link: f64, hazard: f64) -> f64 {
    (-link.clamp(-300.0, 300.0).exp() * hazard).exp()
}

impl Curve for Times<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![self.mean_times.get_or_init(|| self.tabulated_means()).at(links[0])]
    }
}

impl Distribution for Times<'_> {
    fn mean(&self) -> &dyn Curve {
        self
    }

    /// Given that the row was alive at its entry. Whoever enters at time zero was there from the start.
    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let before =
            if self.scale.is_log && row.entry <= 0.0 { 0.0 } else { self.height_at(row.entry).exp() };
        let hazard = (self.height_at(y).exp() - before).max(0.0);
        row.average(|link| survival(link, hazard))
    }

    fn draw(&self, _: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        self.time_at(random.sample::<f64, _>(rand_distr::Exp1).ln() - links[0])
    }

    fn response_at(&self, _: &RowForecast, place: f64) -> f64 {
        self.time_at(place)
    }
}

/// The chance of outliving each of some times.
pub(super) struct Outliving {
    /// At each time, the logarithm of the baseline's cumulative hazard, and its variance.
    heights: Vec<Estimate>,
}

impl Outliving {
    /// A height's variance is that of the logarithm of Nelson and Aalen's hazard among the `seen` times, in their
    /// order, beyond the share that the intercept has.
    pub fn new(model: &Times, times: &[f64], seen: &[SeenTime]) -> Self {
        let events: f64 = seen.iter().map(|row| row.events).sum();
        let mut at_risk: f64 = seen.iter().map(|row| row.weight).sum();
        let (mut hazard, mut variance) = (0.0, 0.0);
        let mut variances = Vec::new();
        for row in seen {
            if row.events > 0.0 {
                hazard += row.events / at_risk;
                variance += row.events / at_risk.powi(2);
                variances.push((row.time, (variance / hazard.powi(2) - events.recip()).max(0.0)));
            }
            at_risk -= row.weight;
        }
        let height = |&time: &f64| {
            let last = variances.partition_point(|event| event.0 <= time).max(1) - 1;
            Estimate {
                value: model.height_at(time),
                variance: variances.get(last).map_or(0.0, |event| event.1),
            }
        };
        Self { heights: times.iter().map(height).collect() }
    }
}

impl Curve for Outliving {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.heights.iter().map(|height| survival(links[0], height.value.exp())).collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let (link, normal) = (row.links[0], normal_reach(level));
        let of = |height: &Estimate| {
            let reach = normal * (link.variance + height.variance).sqrt();
            let at_time = Self { heights: vec![*height] };
            let end = |link: f64| at_time.over_noise(&[link], row.noise)[0];
            (end(link.value + reach), end(link.value - reach))
        };
        self.heights.iter().map(of).collect()
    }
}

/// The times by which some shares of such rows have had their event.
pub(super) struct TimeQuantiles<'a>(pub Times<'a>, pub &'a [f64]);

impl Curve for TimeQuantiles<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.1.iter().map(|share| self.0.time_at((-(-share).ln_1p()).ln() - links[0])).collect()
    }

    fn over_noise(&self, links: &[f64], noise: f64) -> Vec<f64> {
        let row = RowForecast {
            links: vec![Estimate::exactly(links[0])],
            noise,
            entry: f64::NEG_INFINITY,
            ..Default::default()
        };
        if noise > 0.0 { self.0.quantiles(&row, self.1) } else { self.at(links) }
    }

    /// The estimate is the quantile of a new time, and not the mean of the curve.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let variances = match row.noise > 0.0 {
            true => self.variances_over_noise(row),
            false => self.moments(&row.links, 0.0).iter().map(|own| own.variance).collect(),
        };
        let of = |(variance, &share): (f64, &f64)| Estimate {
            value: self.0.sought_quantile(row, share),
            variance,
        };
        variances.into_iter().zip(self.1).map(of).collect()
    }
}

/// The hazard relative to that at one linear predictor.
pub(super) struct RelativeRisk(pub f64);

impl Curve for RelativeRisk {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![(links[0] - self.0).exp()]
    }

    fn over_noise(&self, links: &[f64], _: f64) -> Vec<f64> {
        self.at(links)
    }

    /// As for a Cox model, the estimate is the curve at the mean linear predictor.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        vec![Estimate { value: self.at(&[row.links[0].value])[0], ..self.moments(&row.links, 0.0)[0] }]
    }
}
