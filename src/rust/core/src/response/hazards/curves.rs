//! The fitted baseline hazard of each stratum as a function of time, in the form that prediction needs.
//!
//! The cumulative hazard Λ(t) is known at some *knots*. In the *piece* of time up to a knot, Λ either rises linearly,
//! or stays level and then takes a *step* at the knot. The data say nothing beyond the last knot, so Λ continues there
//! at a constant rate. This file evaluates Λ and its inverse. It also tabulates the restricted mean survival time, the
//! mean of the time or of a *horizon*, whichever is less. For a linear predictor η, that is ∫ exp(-Λ(t) exp(η)) dt up
//! to the horizon.

use std::sync::OnceLock;

use super::smooth::SmoothHazard;
use crate::support::interpolation::Spline;

/// Beyond its last knot, a stratum continues at the mean rate at which this last share of its hazard accrued.
const LAST_SHARE: f64 = 0.2;

/// The integral for a mean time merges successive level pieces whose cumulative hazards lie within this factor.
/// Together with [`LINK_SPACING`], this gives a mean time a relative error of about 1e-5.
const MERGED_RATIO: f64 = 1.02;

/// Mean times are tabulated at linear predictors that lie about this far apart.
const LINK_SPACING: f64 = 0.1;

/// The table runs from where an event by the end has a chance of about exp(-`LINK_MARGIN`), to where the first hazard
/// alone has grown to exp(`LINK_MARGIN`). The mean time hardly changes beyond that range.
const LINK_MARGIN: f64 = 14.0;

/// A stratum's total hazard counts as at least this much, so that its logarithm is finite even without events.
const LEAST_TOTAL: f64 = 1e-100;

/// The cumulative hazard of one stratum at a linear predictor of zero. Each list has an entry for each knot.
#[derive(Debug, Clone)]
pub struct CumulativeHazard {
    /// The knots' times, in increasing order. The first is the origin of time.
    pub times: Vec<f64>,
    /// The cumulative hazard at each knot, with any step there. The first is zero.
    pub totals: Vec<f64>,
    /// Whether the hazard since the previous knot is a step at this knot, and not spread evenly.
    pub is_step: Vec<bool>,
}

#[derive(Debug, Clone)]
enum HazardShape {
    /// A hazard with a free value in each piece, and its constant rate beyond the last knot.
    Free { hazard: CumulativeHazard, later_rate: f64 },
    /// The hazard of a fit in saved format 3.
    Smooth(SmoothHazard),
}

/// The baseline of one stratum.
#[derive(Debug, Clone)]
pub(crate) struct Stratum {
    shape: HazardShape,
    horizon: f64,
    /// The restricted mean time as a function of the linear predictor. It is tabulated when it is first needed.
    mean_times: OnceLock<Spline>,
}

/// The baselines of all the strata, in the order of the strata. The list is empty for any other family.
#[derive(Debug, Clone, Default)]
pub struct TimeModel(pub(crate) Vec<Stratum>);

impl TimeModel {
    /// The model with the given `hazards`, whose mean times are restricted to the `horizon`. A stratum that gives no
    /// rate for the time beyond its last knot gets the mean rate of all the strata.
    pub fn new(hazards: Vec<CumulativeHazard>, horizon: f64) -> Self {
        let total_hazard: f64 = hazards.iter().map(CumulativeHazard::last_total).sum();
        let total_time: f64 = hazards.iter().map(|hazard| hazard.last_time() - hazard.times[0]).sum();
        let mean_rate = total_hazard / total_time;
        let default_rate = if mean_rate.is_finite() && mean_rate > 0.0 { mean_rate } else { 1.0 };
        let stratum = |hazard: CumulativeHazard| {
            let later_rate = hazard.last_rate().unwrap_or(default_rate);
            Stratum::new(HazardShape::Free { hazard, later_rate }, horizon)
        };
        Self(hazards.into_iter().map(stratum).collect())
    }

    /// The model of a fit in saved format 3, which has a single stratum.
    pub fn smooth(hazard: SmoothHazard, horizon: f64) -> Self {
        Self(vec![Stratum::new(HazardShape::Smooth(hazard), horizon)])
    }

    pub(super) fn stratum(&self, index: usize) -> &Stratum {
        &self.0[index]
    }
}

/// A stretch of time over which the cumulative hazard is level or linear.
struct HazardSegment {
    length: f64,
    /// The cumulative hazard at the segment's start.
    before: f64,
    /// The hazard that accrues evenly within the segment.
    within: f64,
}

impl HazardSegment {
    /// The integral over the segment of the chance of survival, for a row with the relative `risk`.
    fn expected_time(&self, risk: f64) -> f64 {
        let Self { length, before, within } = *self;
        let mean_survival = if within > 0.0 { -(-risk * within).exp_m1() / (risk * within) } else { 1.0 };
        length * (-risk * before).exp() * mean_survival
    }
}

impl CumulativeHazard {
    fn last_time(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    fn last_total(&self) -> f64 {
        self.totals[self.totals.len() - 1]
    }

    /// The mean rate over the knots that hold the [`LAST_SHARE`] of the hazard, if that rate is positive and finite.
    fn last_rate(&self) -> Option<f64> {
        let total = self.last_total();
        let first = self.totals.partition_point(|&so_far| so_far <= (1.0 - LAST_SHARE) * total) - 1;
        let rate = (total - self.totals[first]) / (self.last_time() - self.times[first]);
        (rate.is_finite() && rate > 0.0).then_some(rate)
    }

    /// The cumulative hazard at a `time`, given the number of knots that count as `reached` by then. The caller thus
    /// decides whether a step at that very time is included.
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

    /// The first time at which the cumulative hazard reaches a `total`.
    fn time_at(&self, total: f64, later_rate: f64) -> f64 {
        let Self { times, totals, is_step } = self;
        let next = totals.partition_point(|&so_far| so_far < total.max(f64::MIN_POSITIVE));
        let previous_time = times[next - 1];
        let remaining = total - totals[next - 1];
        match is_step.get(next) {
            None => previous_time + remaining / later_rate,
            Some(true) => times[next],
            Some(false) => {
                previous_time + (times[next] - previous_time) * remaining / (totals[next] - totals[next - 1])
            }
        }
    }

    /// Cuts the time up to the `horizon` into segments. There may be a step for every event, so successive level pieces
    /// of nearly equal height are merged into one segment at their mean height.
    fn segments(&self, later_rate: f64, horizon: f64) -> Vec<HazardSegment> {
        let mut segments: Vec<HazardSegment> = Vec::new();
        // This is the height of the last segment's first piece. If that segment is not level, NaN prevents any merger.
        let mut first_height = f64::NAN;
        for knot in (1..self.times.len()).take_while(|&knot| self.times[knot - 1] < horizon) {
            let end = self.times[knot].min(horizon);
            let length = end - self.times[knot - 1];
            let before = self.totals[knot - 1];
            let within = self.at(end, knot, later_rate) - before;
            let is_level = within == 0.0;
            match segments.last_mut() {
                Some(last) if is_level && before <= MERGED_RATIO * first_height && length > 0.0 => {
                    last.length += length;
                    last.before += (before - last.before) * length / last.length;
                }
                _ => {
                    segments.push(HazardSegment { length, before, within });
                    first_height = if is_level { before } else { f64::NAN };
                }
            }
        }
        if horizon > self.last_time() {
            let length = horizon - self.last_time();
            segments.push(HazardSegment { length, before: self.last_total(), within: later_rate * length });
        }
        segments
    }

    /// Tabulates the restricted mean time as a function of the linear predictor.
    fn mean_times(&self, later_rate: f64, horizon: f64) -> Spline {
        let segments = self.segments(later_rate, horizon);
        let most_hazard =
            self.at(horizon.max(self.last_time()), self.times.len(), later_rate).max(LEAST_TOTAL);
        let least_hazard = self.totals.iter().copied().find(|&total| total > 0.0).unwrap_or(most_hazard);
        let (first_link, last_link) = (-most_hazard.ln() - LINK_MARGIN, -least_hazard.ln() + LINK_MARGIN);
        let count = ((last_link - first_link) / LINK_SPACING) as usize;
        Spline::new((first_link, last_link), count, |link| {
            let risk = link.exp();
            self.times[0] + segments.iter().map(|segment| segment.expected_time(risk)).sum::<f64>()
        })
    }
}

impl Stratum {
    fn new(shape: HazardShape, horizon: f64) -> Self {
        Self { shape, horizon, mean_times: OnceLock::new() }
    }

    /// The cumulative hazard at a `time`, with any step at that time.
    pub(crate) fn at(&self, time: f64) -> f64 {
        match &self.shape {
            HazardShape::Free { hazard, later_rate } => {
                hazard.at(time, hazard.times.partition_point(|&knot| knot <= time), *later_rate)
            }
            HazardShape::Smooth(hazard) => hazard.at(time),
        }
    }

    /// The cumulative hazard just before a `time`, without any step at that time.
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
        match &self.shape {
            HazardShape::Free { hazard, later_rate } => hazard.time_at(total, *later_rate),
            HazardShape::Smooth(hazard) => hazard.time_at(total),
        }
    }

    /// The restricted mean time of a row with the linear predictor `link`.
    pub(super) fn mean_time(&self, link: f64) -> f64 {
        let tabulate = || match &self.shape {
            HazardShape::Free { hazard, later_rate } => hazard.mean_times(*later_rate, self.horizon),
            HazardShape::Smooth(hazard) => hazard.mean_times(self.horizon),
        };
        self.mean_times.get_or_init(tabulate).at(link)
    }
}
