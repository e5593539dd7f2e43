//! A fitted baseline as a function of time, for each stratum.

use std::sync::OnceLock;

use super::smooth::SmoothHazard;
use crate::support::interpolation::Spline;

/// Beyond its follow-up, a stratum goes on at the mean rate at which this last share of its hazard came.
const LAST_SHARE: f64 = 0.2;

/// A mean time takes the pieces together whose cumulative hazards lie within this factor, and is tabulated at linear
/// predictors this far apart. Its relative error is then about 1e-5.
const ALIKE: f64 = 1.02;
const LINKS_APART: f64 = 0.1;

/// That of one stratum, at a linear predictor of zero.
#[derive(Debug, Clone)]
pub struct CumulativeHazard {
    /// For each knot: its time, the hazard so far, and whether its piece's hazard is a step at that time.
    pub times: Vec<f64>,
    pub totals: Vec<f64>,
    pub is_step: Vec<bool>,
}

#[derive(Debug, Clone)]
enum HazardShape {
    Free { hazard: CumulativeHazard, later_rate: f64 },
    Smooth(SmoothHazard),
}

/// One stratum's baseline, with the table of its mean times once that is needed.
#[derive(Debug, Clone)]
pub(crate) struct Stratum {
    shape: HazardShape,
    horizon: f64,
    mean_times: OnceLock<Spline>,
}

/// The baselines of all the strata.
#[derive(Debug, Clone, Default)]
pub struct TimeModel(pub(crate) Vec<Stratum>);

impl TimeModel {
    /// Mean times are those up to the `horizon`. A stratum with no rate of its own beyond its follow-up gets the mean
    /// rate of all.
    pub fn new(hazards: Vec<CumulativeHazard>, horizon: f64) -> Self {
        let total = |of: fn(&CumulativeHazard) -> f64| hazards.iter().map(of).sum::<f64>();
        let usual = total(|own| own.end().1) / total(|own| own.end().0 - own.times[0]);
        let usual = if usual.is_finite() && usual > 0.0 { usual } else { 1.0 };
        let of = |hazard: CumulativeHazard| HazardShape::Free {
            later_rate: hazard.last_rate().unwrap_or(usual),
            hazard,
        };
        Self(
            hazards
                .into_iter()
                .map(|own| Stratum { shape: of(own), horizon, mean_times: OnceLock::new() })
                .collect(),
        )
    }

    pub fn smooth(hazard: SmoothHazard, horizon: f64) -> Self {
        Self(vec![Stratum { shape: HazardShape::Smooth(hazard), horizon, mean_times: OnceLock::new() }])
    }
}

impl CumulativeHazard {
    fn end(&self) -> (f64, f64) {
        (self.times[self.times.len() - 1], self.totals[self.totals.len() - 1])
    }

    fn last_rate(&self) -> Option<f64> {
        let (end, total) = self.end();
        let first = self.totals.partition_point(|&own| own <= (1.0 - LAST_SHARE) * total) - 1;
        Some((total - self.totals[first]) / (end - self.times[first]))
            .filter(|rate| rate.is_finite() && *rate > 0.0)
    }

    /// At a `time` that has `reached` so many knots.
    fn at(&self, time: f64, reached: usize, later_rate: f64) -> f64 {
        let Some(last) = reached.checked_sub(1) else { return 0.0 };
        let rate = match self.is_step.get(reached) {
            None => later_rate,
            Some(true) => return self.totals[last],
            Some(false) => {
                (self.totals[reached] - self.totals[last]) / (self.times[reached] - self.times[last])
            }
        };
        self.totals[last] + rate * (time - self.times[last])
    }

    /// The time axis up to the `horizon`, as stretches with their length, the hazard before them and that within them.
    fn stretches(&self, later_rate: f64, horizon: f64) -> Vec<[f64; 3]> {
        let (mut stretches, mut first) = (Vec::<[f64; 3]>::new(), f64::NAN);
        for knot in (1..self.times.len()).take_while(|&knot| self.times[knot - 1] < horizon) {
            let (end, before) = (self.times[knot].min(horizon), self.totals[knot - 1]);
            let (length, within) = (end - self.times[knot - 1], self.at(end, knot, later_rate) - before);
            match stretches.last_mut() {
                Some([total, level, _]) if within == 0.0 && before <= ALIKE * first && length > 0.0 => {
                    *total += length;
                    *level += (before - *level) * length / *total;
                }
                _ => {
                    stretches.push([length, before, within]);
                    first = if within == 0.0 { before } else { f64::NAN };
                }
            }
        }
        let (end, total) = self.end();
        stretches.extend((horizon > end).then_some([horizon - end, total, later_rate * (horizon - end)]));
        stretches
    }

    /// For each η, the integral of the chance of no event yet.
    fn mean_times(&self, later_rate: f64, horizon: f64) -> Spline {
        let stretches = self.stretches(later_rate, horizon);
        let most = self.at(horizon.max(self.end().0), self.times.len(), later_rate).max(1e-100);
        let least = self.totals.iter().copied().find(|&total| total > 0.0).unwrap_or(most);
        let links = (-most.ln() - 14.0, -least.ln() + 14.0);
        Spline::new(links, ((links.1 - links.0) / LINKS_APART) as usize, |link| {
            let risk = link.exp();
            let area = |&[length, before, within]: &[f64; 3]| {
                let share = if within > 0.0 { -(-risk * within).exp_m1() / (risk * within) } else { 1.0 };
                length * (-risk * before).exp() * share
            };
            self.times[0] + stretches.iter().map(area).sum::<f64>()
        })
    }
}

impl Stratum {
    /// The cumulative hazard at a `time`, with any step at that time.
    pub(crate) fn at(&self, time: f64) -> f64 {
        match &self.shape {
            HazardShape::Free { hazard, later_rate } => {
                hazard.at(time, hazard.times.partition_point(|&knot| knot <= time), *later_rate)
            }
            HazardShape::Smooth(hazard) => hazard.at(time),
        }
    }

    /// The same without that step.
    pub(super) fn before(&self, time: f64) -> f64 {
        match &self.shape {
            HazardShape::Free { hazard, later_rate } => {
                hazard.at(time, hazard.times.partition_point(|&knot| knot < time), *later_rate)
            }
            HazardShape::Smooth(hazard) => hazard.at(time),
        }
    }

    /// The first time at which the cumulative hazard reaches a `total`.
    pub(super) fn time_at(&self, total: f64) -> f64 {
        let (hazard, later_rate) = match &self.shape {
            HazardShape::Free { hazard, later_rate } => (hazard, later_rate),
            HazardShape::Smooth(hazard) => return hazard.time_at(total),
        };
        let CumulativeHazard { times, totals, is_step } = hazard;
        let next = totals.partition_point(|&own| own < total.max(f64::MIN_POSITIVE));
        let (since, gained) = (times[next - 1], total - totals[next - 1]);
        match is_step.get(next) {
            None => since + gained / later_rate,
            Some(true) => times[next],
            Some(false) => since + (times[next] - since) * gained / (totals[next] - totals[next - 1]),
        }
    }

    /// The mean of the time or of the horizon, whichever is less.
    pub(super) fn mean_time(&self, link: f64) -> f64 {
        let tabulated = || match &self.shape {
            HazardShape::Free { hazard, later_rate } => hazard.mean_times(*later_rate, self.horizon),
            HazardShape::Smooth(hazard) => hazard.mean_times(self.horizon),
        };
        self.mean_times.get_or_init(tabulated).at(link)
    }
}
