//! A response family together with the current values of its own parameters, as a fit carries them along.
//!
//! The family's own parameters are those that do not belong to the process: a dispersion, a Tweedie's power, or a
//! *baseline*, which means the thresholds of ordered classes or the baseline hazard of censored times. This file
//! starts, reads and moves those parameters, and builds the family's [`Density`] from them. `pseudo_data.rs` turns
//! responses into normal observations under that density, and `estimation.rs` fits the parameters.

use std::sync::Arc;

use super::density::Density;
use super::hazards::{Hazard, Survival};
use super::thresholds::Thresholds;
use super::{binomial, counts, gamma, ordinal, tweedie};
use crate::data::{Family, Outcomes};
use crate::support::stats::mean;

/// Counts and gamma amounts start at this logarithm of the dispersion, which is a dispersion of about 0.3.
const START_LOG_DISPERSION: f64 = -1.2;

/// A Tweedie's power starts midway between the Poisson's 1 and the gamma's 2.
const START_POWER: f64 = 1.5;

/// The thresholds of ordered classes start evenly spaced. The gap between two is this distance divided by the number of
/// thresholds.
const START_THRESHOLD_RANGE: f64 = 4.0;

/// The logarithm of a dispersion, or of a rise between thresholds, is kept within this distance of zero.
const MOST_LOG_PARAMETER: f64 = 20.0;

/// A baseline hazard's spread counts as at least this much, so that its logarithm is finite.
const LEAST_SPREAD: f64 = 1e-6;

/// Derivatives in the family's parameters are finite differences with this step.
pub(super) const DIFFERENCE_STEP: f64 = 1e-4;

/// A family and its own parameters.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Likelihood {
    pub family: Family,
    /// The parameters, by family. Families that are not listed have none.
    ///
    /// - Counts and gamma amounts have the logarithm of the dispersion, which is the squared coefficient of variation
    ///   (for counts, beyond the Poisson's). Counts without this parameter are plain Poisson counts.
    /// - A Tweedie has the logarithm of its dispersion, and then its power.
    /// - Ordered classes have the logarithms of the rises between successive thresholds.
    pub parameters: Vec<f64>,
    /// The logarithm of the factor by which gamma or Tweedie amounts vary more than their maximum-likelihood dispersion
    /// implies, as they do under a long tail. The process is fitted with the dispersion times that factor, as in a
    /// quasi-likelihood.
    pub excess: f64,
    /// The baseline hazard of censored times. It is not saved, since added rows bring a time grid of their own.
    pub hazard: Option<Arc<Hazard>>,
}

impl Likelihood {
    /// The family at starting values that do not depend on the data. Poisson counts also start with a dispersion, and
    /// lose it once they have shown that they need none.
    pub fn new(family: Family) -> Self {
        let parameters = match family {
            Family::Poisson | Family::NegativeBinomial | Family::Gamma => vec![START_LOG_DISPERSION],
            Family::Tweedie => vec![0.0, START_POWER],
            _ => Vec::new(),
        };
        Self { family, parameters, excess: 0.0, hazard: None }
    }

    /// The family of the `outcomes`, at the starting values for a fit to them.
    pub(crate) fn of(outcomes: &Outcomes) -> Self {
        let Outcomes { family, knots: thresholds, .. } = *outcomes;
        let mut start = Self::new(family);
        if family == Family::Survival {
            start.hazard = Some(Arc::new(Hazard::start(outcomes.grid.clone())));
        } else if family == Family::Ordinal {
            start.parameters = vec![(START_THRESHOLD_RANGE / thresholds as f64).ln(); thresholds - 1];
        } else if family == Family::Tweedie {
            // A Tweedie's dispersion has units, so its start must follow the data. At the power 1.5, the dispersion
            // weight · √μ gives a coefficient of variation of one.
            let dispersions: Vec<f64> = (0..outcomes.y.len())
                .map(|row| outcomes.at(row))
                .map(|row| row.weight * row.y.sqrt())
                .collect();
            start.parameters[0] = mean(&dispersions).max(f64::MIN_POSITIVE).ln();
        }
        start
    }

    /// Turns counts into plain Poisson counts. No other family can do without its dispersion, so the others are
    /// returned unchanged.
    pub(crate) fn without_dispersion(self) -> Self {
        let has_counts = matches!(self.family, Family::Poisson | Family::NegativeBinomial);
        if has_counts { Self { parameters: Vec::new(), ..self } } else { self }
    }

    /// The family's proper distribution, without the quasi-likelihood's factor on the dispersion.
    pub(super) fn without_excess(&self) -> Self {
        Self { excess: 0.0, ..self.clone() }
    }

    /// Gives counts that have lost their dispersion the starting one again, so that they can be tested anew.
    pub(crate) fn with_dispersion_restored(self) -> Self {
        if self.has_parameters() { self } else { Self::new(self.family) }
    }

    pub(crate) fn has_parameters(&self) -> bool {
        !self.parameters.is_empty() || self.hazard.is_some()
    }

    /// The dispersion without any excess, or zero if the family has none.
    pub fn dispersion(&self) -> f64 {
        self.parameters.first().filter(|_| !self.family.has_baseline()).map_or(0.0, |log| log.exp())
    }

    /// The power p in a Tweedie's variance, dispersion · μᵖ. Other families give `None`.
    pub fn power(&self) -> Option<f64> {
        (self.family == Family::Tweedie).then(|| self.parameters[1])
    }

    /// The thresholds of ordered classes, or the logarithm of the cumulative hazard at each knot of the time grid. The
    /// result is empty if the family has neither.
    pub fn baseline(&self) -> Vec<f64> {
        match &self.hazard {
            Some(hazard) => hazard.log_cumulative(),
            None if self.family == Family::Ordinal => Thresholds::new(&self.parameters).values,
            None => Vec::new(),
        }
    }

    /// The logarithm of the baseline's scale, which is the range of the thresholds or the standard deviation of the log
    /// cumulative hazard over the events. The result is zero if there is neither a hazard nor a second threshold.
    pub(crate) fn log_scale(&self) -> f64 {
        match (&self.hazard, &self.baseline()[..]) {
            (Some(hazard), _) => hazard.spread().max(LEAST_SPREAD).ln(),
            (None, [first, .., last]) => (last - first).ln(),
            _ => 0.0,
        }
    }

    /// Multiplies the thresholds, or the log cumulative hazard, by exp(`log_factor`). The family must have a baseline.
    pub(crate) fn rescaled(&self, log_factor: f64) -> Self {
        Self {
            hazard: self.hazard.as_ref().map(|hazard| Arc::new(hazard.raised(log_factor.exp()))),
            ..self.moved(|_| log_factor)
        }
    }

    /// Scales a baseline hazard back to the [`Hazard::level`] of an `earlier` likelihood, and returns the amount by
    /// which its logarithm fell. Other families are left alone and give zero.
    ///
    /// The overall level is left for the intercept to find. All fits of one table keep a common level, so that they can
    /// be compared under one baseline.
    pub(crate) fn keep_level(&mut self, earlier: &Self) -> f64 {
        let (Some(hazard), Some(earlier)) = (&mut self.hazard, &earlier.hazard) else { return 0.0 };
        let fall = hazard.level() - earlier.level();
        *hazard = Arc::new(hazard.shifted(|_| -fall));
        fall
    }

    /// Adds `step(i)` to the i-th parameter, within the parameter's bounds.
    pub(crate) fn moved(&self, step: impl Fn(usize) -> f64) -> Self {
        let moved = |(at, value): (usize, &f64)| match self.family {
            // A Tweedie's dispersion has units, so no fixed bounds would suit it.
            Family::Tweedie => value + step(at),
            _ => (value + step(at)).clamp(-MOST_LOG_PARAMETER, MOST_LOG_PARAMETER),
        };
        let parameters = self.parameters.iter().enumerate().map(moved);
        Self { parameters: parameters.collect(), hazard: self.hazard.clone(), ..*self }
    }

    /// The density of a response at the current parameters, with any excess. A multinomial has no density in a single
    /// linear predictor, and gets the logit of one class against the rest.
    pub(super) fn density(&self) -> Box<dyn Density> {
        match self.family {
            Family::Gaussian => unreachable!("a Gaussian response is its own pseudo-datum"),
            Family::Logit | Family::Multinomial => Box::new(binomial::Logit),
            Family::Probit => Box::new(binomial::Probit),
            Family::Poisson | Family::NegativeBinomial => {
                Box::new(counts::Counts { size: self.parameters.first().map(|log| (-log).exp()) })
            }
            Family::Ordinal => Box::new(ordinal::Ordinal { thresholds: Thresholds::new(&self.parameters) }),
            Family::Survival => {
                Box::new(Survival { hazard: self.hazard.clone().expect("a fit of times has a baseline") })
            }
            Family::Gamma => Box::new(gamma::Gamma { shape: (-self.excess).exp() / self.dispersion() }),
            Family::Tweedie => Box::new(tweedie::Tweedie {
                dispersion: self.excess.exp() * self.dispersion(),
                power: self.parameters[1],
            }),
        }
    }

    /// The share of the way to their new values that one sweep of expectation propagation moves the rows' beliefs. Full
    /// steps would overshoot, because all rows move at once. A multinomial is damped more, since only differences
    /// between classes matter, and each of two classes would correct their whole difference.
    pub(crate) fn damping(&self) -> f64 {
        if self.family == Family::Multinomial { 0.6 } else { 0.8 }
    }
}
