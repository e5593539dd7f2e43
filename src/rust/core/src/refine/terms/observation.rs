//! How a process sees the rows: a normal datum for each, which follows what the other rows say of it.
//!
//! Classes and counts have pseudo-data. A Gaussian response is warped, and its noise is widened where its error
//! shows that it comes from the tails.

use super::features::Features;
use super::parameters::Name;
use super::process::Process;
use crate::data::{Estimate, Family, Outcomes, Sample, noise_at, pick};
use crate::response::{Beliefs, Likelihood, cavity};
use crate::support::runtime::{Result, Runtime};

/// A process with all that follows it.
#[derive(Clone)]
pub(crate) struct State {
    pub process: Process,
    pub likelihood: Likelihood,
    /// The latest belief about each row from the others. That about a Gaussian one is held as its error, which a
    /// change of the warp moves little.
    pub cavities: Beliefs,
}

/// Some rows of a sample, under these counts.
#[derive(Clone, Copy)]
pub(crate) struct Observed<'a> {
    pub features: &'a Features,
    pub sample: &'a Sample,
    pub outcomes: &'a Outcomes,
    pub rows: &'a [u32],
}

impl Observed<'_> {
    /// The variance of the core of each row's noise, were it alone.
    pub fn noise(&self, process: &Process) -> Vec<f64> {
        let noise = process.noise();
        self.rows
            .iter()
            .map(|&row| noise.at(self.features, row) * noise_at(&self.sample.noise, row as usize))
            .collect()
    }
}

impl State {
    /// From `beliefs` about each of a `sample`'s rows, given the other rows.
    pub fn from_beliefs(process: Process, likelihood: Likelihood, sample: &Sample, beliefs: Beliefs) -> Self {
        let mut cavities = beliefs;
        for (cavity, y) in cavities[0].iter_mut().zip(sample.response()).filter(|_| sample.is_gaussian()) {
            cavity.value = process.warp.at(y) - cavity.value;
        }
        Self { process, likelihood, cavities }
    }

    pub fn is_gaussian(&self) -> bool {
        self.likelihood.family == Family::Gaussian
    }

    /// Whether the data depend on the cavities.
    pub fn follows(&self) -> bool {
        !self.is_gaussian() || self.process.parameters.has(Name::Tails)
    }

    /// For each latent function, each row's datum with its noise.
    pub fn data(&self, runtime: &Runtime, observed: Observed) -> Result<Beliefs> {
        let (Observed { sample, outcomes, rows, .. }, noise) = (observed, observed.noise(&self.process));
        if self.is_gaussian() {
            let datum = |(&row, core): (&u32, f64)| Estimate {
                value: self.process.warp.at(sample.data.row(row as usize)[0]),
                variance: self.process.tails().terms(self.cavities[0][row as usize], core).noise
                    / outcomes.count(row as usize),
            };
            return Ok(vec![rows.iter().zip(noise).map(datum).collect()]);
        }
        let widened = |mut all: Beliefs| {
            all.iter_mut()
                .flat_map(|own| own.iter_mut().zip(&noise))
                .for_each(|(one, noise)| one.variance += noise);
            all
        };
        let cavities = widened(self.cavities.iter().map(|own| pick(own, rows)).collect());
        Ok(widened(self.likelihood.pseudo_data(runtime, &outcomes.subset(rows), &cavities)?))
    }

    /// Moves the family's own parameters by a step or, if they are to `settle`, all the way.
    pub(crate) fn renew_likelihood(
        &mut self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        rows: &[u32],
        settle: bool,
    ) -> Result<()> {
        if self.likelihood.has_parameters() {
            let earlier = self.likelihood.clone();
            let (outcomes, cavities) =
                (outcomes.subset(rows), self.cavities.iter().map(|own| pick(own, rows)).collect());
            match settle {
                true => self.likelihood = self.likelihood.clone().settled(runtime, &outcomes, &cavities)?,
                false => drop(self.likelihood.improve(runtime, &outcomes, &cavities)?),
            }
            self.likelihood.keep_level(&earlier);
        }
        Ok(())
    }

    /// From a row's datum, its entry of K⁻¹y and the diagonal one of K⁻¹.
    pub(crate) fn cavity(&self, datum: Estimate, alpha: f64, precision: f64, count: f64) -> Estimate {
        let found = cavity(datum, alpha, precision, if self.is_gaussian() { 1.0 } else { count });
        if self.is_gaussian() { Estimate { value: datum.value - found.value, ..found } } else { found }
    }

    /// Moves some rows' cavities towards those `found`. A sparse block's say less than a dense one's, and count less.
    pub(crate) fn follow(&mut self, rows: &[u32], found: &Beliefs, is_partial: bool) {
        let (damping, is_gaussian) = (self.likelihood.damping(), self.is_gaussian());
        let weighs_precisions = self.likelihood.family.has_amounts() && !is_gaussian && !is_partial;
        for (cavities, found) in self.cavities.iter_mut().zip(found) {
            for (&row, new) in
                rows.iter().zip(found).filter(|pair| (pair.1.value + pair.1.variance).is_finite())
            {
                let old = &mut cavities[row as usize];
                let share = if is_gaussian { 1.0 } else { damping };
                let trust = if is_partial {
                    (2.0 * old.variance / (old.variance + new.variance)).clamp(0.3, 1.0)
                } else {
                    1.0
                };
                // An amount can narrow a cavity by any factor, and what is left of the old one would hide the
                // dispersion. So the two are weighed by their precisions.
                let share = if weighs_precisions && new.variance < old.variance {
                    share * old.variance / (share * old.variance + (1.0 - share) * new.variance)
                } else {
                    share
                };
                let reach = if is_gaussian { f64::INFINITY } else { 4.0 + 2.0 * old.variance.sqrt() };
                *old = old.towards(
                    Estimate { value: new.value.clamp(old.value - reach, old.value + reach), ..*new },
                    share * trust,
                );
            }
        }
    }
}
