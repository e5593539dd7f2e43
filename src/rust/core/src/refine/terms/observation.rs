//! The normal *datum*, a value with a noise variance, through which the process sees each row's response.
//!
//! The posterior of a Gaussian process has a closed form only for normal data. Expectation propagation therefore
//! replaces each response by the normal datum that would teach the same about the function, given the row's *cavity*:
//! the belief about the function at that row from all the other rows.
//!
//! - Classes, counts, amounts and times get such *pseudo-data* from their family's likelihood.
//! - A Gaussian response is its own datum, after its warp. If the noise has heavy tails, the datum's variance is
//!   widened where the row's left-out error shows that it comes from the tails.
//!
//! The data depend on the cavities, and the cavities on the data. So every stage of a fit keeps the latest cavities in
//! a [`State`], and moves them as it finds better ones.

use super::features::Features;
use super::parameters::Name;
use super::process::Process;
use crate::data::{Estimate, Family, Outcomes, Sample, noise_at, pick};
use crate::response::{Beliefs, Likelihood, cavity};
use crate::support::runtime::{Result, Runtime};

/// A cavity from a block of the rows moves the old one by at least this share of a full update, however vague it is.
const LEAST_TRUST: f64 = 0.3;

/// For any family but the Gaussian, a new cavity's mean is first brought to within `MOVE_LIMIT`, plus
/// `MOVE_LIMIT_IN_SDS` of the old standard deviations, of the old mean. That bounds the harm of one wild sweep.
const MOVE_LIMIT: f64 = 4.0;
const MOVE_LIMIT_IN_SDS: f64 = 2.0;

/// All that changes while one model is fitted.
#[derive(Clone)]
pub(crate) struct State {
    pub process: Process,
    /// The family, with its own parameters, such as a dispersion or thresholds.
    pub likelihood: Likelihood,
    /// The latest cavity of each row, for each latent function. For a Gaussian response the `value` is the row's error,
    /// its datum less the cavity's mean, because a change of the response's warp moves the error little.
    pub cavities: Beliefs,
}

/// How far an update moves the family's own parameters.
#[derive(Clone, Copy)]
pub(crate) enum FamilyUpdate {
    OneStep,
    ToConvergence,
}

/// Some rows of a sample, with all that is needed to form their data.
#[derive(Clone, Copy)]
pub(crate) struct Observed<'a> {
    /// What the process has read from all the sample's rows.
    pub features: &'a Features,
    pub sample: &'a Sample,
    /// The responses of all the sample's rows, with the number of rows that each is to count for. Those counts may
    /// differ from the sample's own.
    pub outcomes: &'a Outcomes,
    /// The rows that are meant.
    pub rows: &'a [u32],
}

impl Observed<'_> {
    /// The noise variance of each row, before any heavy tails widen it and before it is divided by the row's count.
    pub fn noise(&self, process: &Process) -> Vec<f64> {
        let noise = process.noise();
        self.rows
            .iter()
            .map(|&row| noise.at(self.features, row) * noise_at(&self.sample.noise, row as usize))
            .collect()
    }
}

impl State {
    /// The state whose cavities are these `beliefs` about the function at each of a `sample`'s rows, given the other
    /// rows.
    pub fn from_beliefs(process: Process, likelihood: Likelihood, sample: &Sample, beliefs: Beliefs) -> Self {
        let mut cavities = beliefs;
        if sample.is_gaussian() {
            for (cavity, y) in cavities[0].iter_mut().zip(sample.response()) {
                cavity.value = process.warp.at(y) - cavity.value;
            }
        }
        Self { process, likelihood, cavities }
    }

    pub fn is_gaussian(&self) -> bool {
        self.likelihood.family == Family::Gaussian
    }

    /// Whether the data depend on the cavities, as they do unless the noise is exactly normal.
    pub fn depends_on_cavities(&self) -> bool {
        !self.is_gaussian() || self.process.parameters.has(Name::Tails)
    }

    /// The datum of each `observed` row under the present cavities, for each latent function.
    pub fn data(&self, runtime: &Runtime, observed: Observed) -> Result<Beliefs> {
        let Observed { sample, outcomes, rows, .. } = observed;
        let noise = observed.noise(&self.process);
        if self.is_gaussian() {
            let datum = |(&row, core): (&u32, f64)| Estimate {
                value: self.process.warp.at(sample.data.row(row as usize)[0]),
                variance: self.process.tails().terms(self.cavities[0][row as usize], core).noise
                    / outcomes.count(row as usize),
            };
            return Ok(vec![rows.iter().zip(noise).map(datum).collect()]);
        }
        // Any noise lies between the process and the linear predictor. So it widens the cavity that the family sees,
        // and again the datum that the process sees.
        let widened = |mut all: Beliefs| {
            all.iter_mut()
                .flat_map(|of_function| of_function.iter_mut().zip(&noise))
                .for_each(|(belief, noise)| belief.variance += noise);
            all
        };
        let cavities = widened(self.cavities.iter().map(|of_function| pick(of_function, rows)).collect());
        Ok(widened(self.likelihood.pseudo_data(runtime, &outcomes.subset(rows), &cavities)?))
    }

    /// Fits the family's own parameters to the `outcomes` at some `rows`, under those rows' cavities. A baseline hazard
    /// keeps its level, which is the intercept's to find.
    pub(crate) fn renew_likelihood(
        &mut self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        rows: &[u32],
        update: FamilyUpdate,
    ) -> Result<()> {
        if !self.likelihood.has_parameters() {
            return Ok(());
        }
        let earlier = self.likelihood.clone();
        let outcomes = outcomes.subset(rows);
        let cavities = self.cavities.iter().map(|of_function| pick(of_function, rows)).collect();
        match update {
            FamilyUpdate::ToConvergence => {
                self.likelihood = self.likelihood.clone().settled(runtime, &outcomes, &cavities)?;
            }
            FamilyUpdate::OneStep => {
                self.likelihood.improve(runtime, &outcomes, &cavities)?;
            }
        }
        self.likelihood.keep_level(&earlier);
        Ok(())
    }

    /// One row's cavity, in the form in which [`Self::cavities`] holds it. With K the covariance of the data y, `alpha`
    /// is the row's entry of K⁻¹y, and `precision` is its diagonal entry of K⁻¹.
    ///
    /// A row may stand for `count` equal rows. A Gaussian response's cavity leaves out all of those, and any other's
    /// only one.
    pub(crate) fn cavity(&self, datum: Estimate, alpha: f64, precision: f64, count: f64) -> Estimate {
        let found = cavity(datum, alpha, precision, if self.is_gaussian() { 1.0 } else { count });
        if self.is_gaussian() { Estimate { value: datum.value - found.value, ..found } } else { found }
    }

    /// Moves the cavities of some `rows` towards those that were newly `found`, with damping. A new cavity that is not
    /// finite is ignored.
    ///
    /// `is_partial` says that the new cavities come from a block of the rows, and not from them all. A sparse block's
    /// cavities are vaguer than a dense block's, and then count less.
    pub(crate) fn follow(&mut self, rows: &[u32], found: &Beliefs, is_partial: bool) {
        let is_gaussian = self.is_gaussian();
        let full_share = if is_gaussian { 1.0 } else { self.likelihood.damping() };
        // An amount or a count can narrow a cavity by any factor, and what is left of the old cavity would hide the
        // dispersion. So a narrower cavity and the old one are weighed by their precisions.
        let weighs_precisions = self.likelihood.family.has_amounts() && !is_gaussian && !is_partial;
        for (cavities, found) in self.cavities.iter_mut().zip(found) {
            for (&row, new) in
                rows.iter().zip(found).filter(|(_, new)| (new.value + new.variance).is_finite())
            {
                let old = &mut cavities[row as usize];
                let trust = if is_partial {
                    (2.0 * old.variance / (old.variance + new.variance)).clamp(LEAST_TRUST, 1.0)
                } else {
                    1.0
                };
                let share = if weighs_precisions && new.variance < old.variance {
                    full_share * old.variance
                        / (full_share * old.variance + (1.0 - full_share) * new.variance)
                } else {
                    full_share
                };
                let reach = if is_gaussian {
                    f64::INFINITY
                } else {
                    MOVE_LIMIT + MOVE_LIMIT_IN_SDS * old.variance.sqrt()
                };
                let target =
                    Estimate { value: new.value.clamp(old.value - reach, old.value + reach), ..*new };
                *old = old.towards(target, share * trust);
            }
        }
    }
}
