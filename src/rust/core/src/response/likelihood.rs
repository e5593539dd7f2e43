//! A family with its own parameters, and the pseudo-data through which a process sees its responses.
//!
//! Expectation propagation replaces each response by the normal datum that teaches the same, given its *cavity*:
//! what the other rows say. A row that stands for several is that many rows with one datum.

use std::sync::Arc;

use super::baseline::Baseline;
use super::family::{Density, Site};
use super::hazards::{Hazard, Survival};
use super::{binomial, counts, gamma, multinomial, ordinal, tweedie};
use crate::data::{Estimate, Family, Outcomes, noise_at};
use crate::model::budget::CHECKED_ROWS;
use crate::support::dense::Matrix;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean};

/// For each latent function, a belief about its value at each row.
pub type Beliefs = Vec<Vec<Estimate>>;

/// Poisson counts keep a dispersion only if it gains this much in log-likelihood.
const OVERDISPERSION_GAIN: f64 = 4.0;

/// The rounds in which an excess settles, and the variance of a standardised error's square for an exponential amount.
const EXCESS_ROUNDS: usize = 3;
const VARIANCE_OF_SQUARE: f64 = 8.0;

/// The prior variance of the logarithm of a baseline's rise, which keeps some chance for a class that a sample lacks.
const RISE_VARIANCE: f64 = 16.0;

/// The step of a finite difference in the parameters.
pub(super) const DIFFERENCE_STEP: f64 = 1e-4;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Likelihood {
    pub family: Family,
    /// The logarithm of any dispersion, which is the squared coefficient of variation beyond the family's own;
    /// or those of the rises between thresholds. A Tweedie has the logarithm of its dispersion, and then its power.
    pub parameters: Vec<f64>,
    /// The logarithm of the factor by which amounts vary more than their likeliest dispersion says, as they do under a
    /// long tail. The process sees them with that larger dispersion, as in a quasi-likelihood.
    pub excess: f64,
    /// The baseline of censored times. It is not saved, since added rows bring a grid of their own.
    pub hazard: Option<Arc<Hazard>>,
}

impl Likelihood {
    /// Poisson counts have a dispersion until they have shown that they need none.
    pub fn new(family: Family) -> Self {
        let parameters = match family {
            Family::Poisson | Family::NegativeBinomial | Family::Gamma => vec![-1.2],
            Family::Tweedie => vec![0.0, 1.5],
            _ => Vec::new(),
        };
        Self { family, parameters, excess: 0.0, hazard: None }
    }

    /// Where a fit of these responses starts.
    pub(crate) fn of(outcomes: &Outcomes) -> Self {
        let Outcomes { family, knots, .. } = *outcomes;
        let mut start = Self::new(family);
        if family == Family::Survival {
            start.hazard = Some(Arc::new(Hazard::start(outcomes.grid.clone())));
        } else if family == Family::Ordinal {
            start.parameters = vec![(4.0 / knots as f64).ln(); knots - 1];
        } else if family == Family::Tweedie {
            // The dispersion has units, and at this one the coefficient of variation is one.
            let amounts: Vec<f64> = (0..outcomes.y.len())
                .map(|row| outcomes.at(row))
                .map(|row| row.weight * row.y.sqrt())
                .collect();
            start.parameters[0] = mean(&amounts).max(f64::MIN_POSITIVE).ln();
        }
        start
    }

    /// Only counts can do without one.
    pub(crate) fn without_dispersion(self) -> Self {
        let has_counts = matches!(self.family, Family::Poisson | Family::NegativeBinomial);
        if has_counts { Self { parameters: Vec::new(), ..self } } else { self }
    }

    /// The distribution itself, without any excess.
    pub(super) fn proper(&self) -> Self {
        Self { excess: 0.0, ..self.clone() }
    }

    /// Gives counts that have lost their dispersion another chance of one.
    pub(crate) fn or_dispersed(self) -> Self {
        if self.has_parameters() { self } else { Self::new(self.family) }
    }

    pub(crate) fn has_parameters(&self) -> bool {
        !self.parameters.is_empty() || self.hazard.is_some()
    }

    pub fn dispersion(&self) -> f64 {
        self.parameters.first().filter(|_| !self.family.has_baseline()).map_or(0.0, |log| log.exp())
    }

    /// That of the mean in a Tweedie's variance.
    pub fn power(&self) -> Option<f64> {
        (self.family == Family::Tweedie).then(|| self.parameters[1])
    }

    /// The thresholds, or the logarithm of the cumulative hazard at each knot; empty if the family has neither.
    pub fn baseline(&self) -> Vec<f64> {
        match &self.hazard {
            Some(hazard) => hazard.log_cumulative(),
            None if self.family == Family::Ordinal => Baseline::new(&self.parameters).heights,
            None => Vec::new(),
        }
    }

    /// How widely those lie apart, as a logarithm; zero if there are none.
    pub(crate) fn log_scale(&self) -> f64 {
        match (&self.hazard, &self.baseline()[..]) {
            (Some(hazard), _) => hazard.spread().max(1e-6).ln(),
            (None, [first, .., last]) => (last - first).ln(),
            _ => 0.0,
        }
    }

    /// With those stretched by a factor.
    pub(crate) fn rescaled(&self, log_factor: f64) -> Self {
        Self {
            hazard: self.hazard.as_ref().map(|own| Arc::new(own.raised(log_factor.exp()))),
            ..self.moved(|_| log_factor)
        }
    }

    /// Gives a baseline hazard the level of an `earlier` one, and says by how much it fell. The level is the intercept's to
    /// find, and the fits of one table keep a common one, so that they can be compared under one baseline.
    pub(crate) fn keep_level(&mut self, earlier: &Self) -> f64 {
        let (Some(hazard), Some(earlier)) = (&mut self.hazard, &earlier.hazard) else { return 0.0 };
        let fall = hazard.level() - earlier.level();
        *hazard = Arc::new(hazard.shifted(|_| -fall));
        fall
    }

    pub(crate) fn moved(&self, step: impl Fn(usize) -> f64) -> Self {
        // A Tweedie's dispersion has units, and so no bounds.
        let moved = |(at, value): (usize, &f64)| match self.family {
            Family::Tweedie => value + step(at),
            _ => (value + step(at)).clamp(-20.0, 20.0),
        };
        let parameters = self.parameters.iter().enumerate().map(moved);
        Self { parameters: parameters.collect(), hazard: self.hazard.clone(), ..*self }
    }

    /// One class of a multinomial against the rest is a logit.
    pub(super) fn density(&self) -> Box<dyn Density> {
        match self.family {
            Family::Gaussian => unreachable!("a Gaussian response is its own pseudo-datum"),
            Family::Logit | Family::Multinomial => Box::new(binomial::Logit),
            Family::Probit => Box::new(binomial::Probit),
            Family::Poisson | Family::NegativeBinomial => {
                Box::new(counts::Counts { size: self.parameters.first().map(|log| (-log).exp()) })
            }
            Family::Ordinal => Box::new(ordinal::Ordinal(Baseline::new(&self.parameters))),
            Family::Survival => {
                Box::new(Survival(self.hazard.clone().expect("a fit of times has a baseline")))
            }
            Family::Gamma => Box::new(gamma::Gamma { shape: (-self.excess).exp() / self.dispersion() }),
            Family::Tweedie => Box::new(tweedie::Tweedie {
                dispersion: self.excess.exp() * self.dispersion(),
                power: self.parameters[1],
            }),
        }
    }

    /// For each latent function, the site of one of the rows that each row stands for.
    pub(crate) fn sites(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        cavities: &Beliefs,
    ) -> Result<Vec<Vec<Site>>> {
        let (density, functions) = (self.density(), cavities.len());
        let sites = runtime.flat_map_chunks(outcomes.y.len(), 256, |rows| match self.family {
            Family::Multinomial => rows
                .flat_map(|row| multinomial::sites(outcomes.y[row] as usize, &at_row(cavities, row)))
                .collect(),
            _ => rows
                .map(|row| Site::matching(density.as_ref(), density.read(outcomes.at(row)), cavities[0][row]))
                .collect(),
        })?;
        Ok(by_function(sites, functions))
    }

    pub(crate) fn pseudo_data(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        cavities: &Beliefs,
    ) -> Result<Beliefs> {
        let datum = |(row, site): (usize, &Site)| Estimate {
            variance: site.datum.variance / outcomes.count(row),
            ..site.datum
        };
        Ok(self
            .sites(runtime, outcomes, cavities)?
            .iter()
            .map(|sites| sites.iter().enumerate().map(datum).collect())
            .collect())
    }

    /// The log density of each row's response, or of one of those that it stands for.
    pub(crate) fn log_scores(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<Vec<f64>> {
        Ok(self.sites(runtime, outcomes, beliefs)?[0].iter().map(|site| site.log_score).collect())
    }

    /// The sum of those over all the rows, and the log prior of the parameters.
    pub(crate) fn log_posterior(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<f64> {
        Ok(self.with_prior(outcomes, self.log_scores(runtime, outcomes, beliefs)?))
    }

    fn with_prior(&self, outcomes: &Outcomes, scores: impl IntoIterator<Item = f64>) -> f64 {
        let total: f64 = scores.into_iter().enumerate().map(|(row, score)| outcomes.count(row) * score).sum();
        total - 0.5 * self.prior_precision() * dot(&self.parameters, &self.parameters)
    }

    fn prior_precision(&self) -> f64 {
        f64::from(self.family.has_baseline()) / RISE_VARIANCE
    }

    /// A step towards the parameters that score best under these beliefs, with the scores' outer product for
    /// the curvature. Gives the gain.
    pub(crate) fn improve(
        &mut self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<f64> {
        if let Some(hazard) = &mut self.hazard {
            let gain;
            (*hazard, gain) = hazard.renewed(runtime, outcomes, &beliefs[0])?;
            return Ok(gain);
        }
        if self.parameters.is_empty() {
            return Ok(0.0);
        }
        if self.excess != 0.0 {
            let mut proper = self.proper();
            let gain = proper.improve(runtime, outcomes, beliefs)?;
            self.parameters = proper.parameters;
            return Ok(gain);
        }
        let counts = outcomes.first_counts(outcomes.y.len());
        let (sites, size) = (self.sites(runtime, outcomes, beliefs)?.swap_remove(0), self.parameters.len());
        let posteriors: Vec<Estimate> =
            beliefs[0].iter().zip(&sites).map(|(belief, site)| belief.given(site.datum)).collect();
        let mut slopes = runtime.map_chunks(size + 1, 1, |moved| {
            self.moved(|at| DIFFERENCE_STEP * f64::from(at == moved.start))
                .expected_scores(outcomes, &posteriors)
        })?;
        let here = slopes.pop().expect("the last did not move");
        slopes
            .iter_mut()
            .flat_map(|own| own.iter_mut().zip(&here))
            .for_each(|(there, here)| *there = (*there - here) / DIFFERENCE_STEP);
        let weighted: Vec<Vec<f64>> = slopes
            .iter()
            .map(|own| own.iter().zip(&counts).map(|(slope, count)| slope * count).collect())
            .collect();
        let ridge = self.prior_precision();
        let gradient: Vec<f64> = weighted
            .iter()
            .zip(&self.parameters)
            .map(|(own, value)| own.iter().sum::<f64>() - ridge * value)
            .collect();
        let information =
            Matrix::from_fn(size, |a, b| dot(&weighted[a], &slopes[b]) + ridge * f64::from(a == b));
        let mut steps = information.solve(&gradient);
        if let Some(power) = self.power() {
            // The power keeps within its bounds, and the dispersion takes the best step beside that.
            steps[1] = (power + steps[1]).clamp(tweedie::POWERS.0, tweedie::POWERS.1) - power;
            steps[0] = (gradient[0] - information[(0, 1)] * steps[1]) / information[(0, 0)];
        }
        if self.family == Family::Gamma {
            steps[0] = steps[0]
                .max((gamma::least_dispersion(outcomes, &beliefs[0]).ln() - self.parameters[0]).min(0.0));
        }
        let longest = steps.iter().fold(0.0, |longest: f64, step| longest.max(step.abs()));
        let before = self.with_prior(outcomes, sites.iter().map(|site| site.log_score));
        for length in [1.0, 0.3, 0.1].map(|share| share * (2.5 / longest).min(1.0)) {
            let trial = self.moved(|at| length * steps[at]);
            let gain = trial.log_posterior(runtime, outcomes, beliefs)? - before;
            if gain > 0.0 {
                *self = trial;
                return Ok(gain);
            }
        }
        Ok(0.0)
    }

    /// Each row's mean log density under its posterior, by Gauss's rule of three points. It has the same slopes in the
    /// parameters as the row's log score.
    fn expected_scores(&self, outcomes: &Outcomes, posteriors: &[Estimate]) -> Vec<f64> {
        let density = self.density();
        let of = |(row, eta): (usize, &Estimate)| {
            let (row, reach) = (density.read(outcomes.at(row)), (3.0 * eta.variance).sqrt());
            let at = |step: f64| density.kernel(row, eta.value + row.offset + step);
            density.constant(row)
                + if reach > 0.0 { (4.0 * at(0.0) + at(-reach) + at(reach)) / 6.0 } else { at(0.0) }
        };
        posteriors.iter().enumerate().map(of).collect()
    }

    /// What the log-likelihood of the responses has beyond that of their pseudo-`data`, which were made for the
    /// `cavities` and for this `noise` on the scale of the link.
    pub(crate) fn beyond_data(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        (data, cavities): (&Beliefs, &Beliefs),
        noise: &[f64],
    ) -> Result<f64> {
        if self.family == Family::Gaussian {
            return Ok(0.0);
        }
        let log_normal =
            |gap: f64, variance: f64| -0.5 * ((std::f64::consts::TAU * variance).ln() + gap * gap / variance);
        let (mut total, mut noisy) = (0.0, cavities.clone());
        for (data, cavities) in data.iter().zip(&mut noisy) {
            for (row, (datum, cavity)) in data.iter().zip(cavities).enumerate() {
                let (count, own) = (outcomes.count(row), datum.variance * outcomes.count(row));
                total += count
                    * (log_normal(0.0, own) - log_normal(datum.value - cavity.value, own + cavity.variance))
                    - log_normal(0.0, datum.variance);
                cavity.variance += noise_at(noise, row);
            }
        }
        let scores = self.proper().log_scores(runtime, outcomes, &noisy)?;
        Ok(total + scores.iter().enumerate().map(|(row, score)| outcomes.count(row) * score).sum::<f64>())
    }

    /// The best parameters under these beliefs. Poisson counts lose a dispersion that they do not need.
    pub(crate) fn settled(
        mut self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<Self> {
        for _ in 0..20 {
            if self.improve(runtime, outcomes, beliefs)? < 0.01 {
                break;
            }
        }
        if self.family.is_gamma_or_tweedie() {
            self.excess = self.excess_under(runtime, outcomes, beliefs)?;
        }
        let plain = self.clone().without_dispersion();
        if self.family == Family::Poisson && self != plain {
            let (with, without) =
                (self.log_scores(runtime, outcomes, beliefs)?, plain.log_scores(runtime, outcomes, beliefs)?);
            if (0..with.len()).map(|row| outcomes.count(row) * (with[row] - without[row])).sum::<f64>()
                < OVERDISPERSION_GAIN * outcomes.design_effect()
            {
                return Ok(plain);
            }
        }
        Ok(self)
    }

    /// As [`Self::settled`], for the final `beliefs` about these `rows` of the `outcomes`. A dispersion needs only the
    /// first of them. A baseline hazard needs all, and takes only its level from fewer.
    pub(crate) fn concluded(
        self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        rows: &[u32],
        beliefs: &Beliefs,
    ) -> Result<Self> {
        match &self.hazard {
            None => self.settled(runtime, &outcomes.subset(&rows[..rows.len().min(CHECKED_ROWS)]), beliefs),
            Some(_) if rows.len() == outcomes.y.len() => {
                self.settled(runtime, &outcomes.subset(rows), beliefs)
            }
            Some(hazard) => Ok(Self {
                hazard: Some(hazard.relevelled(runtime, &outcomes.subset(rows), &beliefs[0])?),
                ..self
            }),
        }
    }

    /// Pearson's estimate: the one at which the rows' squared scores have the mean that their precisions promise. With any
    /// less, a rough process would gain by following single claims. One standard error is subtracted, so that chance
    /// alone seldom gives an excess.
    fn excess_under(&self, runtime: &Runtime, outcomes: &Outcomes, beliefs: &Beliefs) -> Result<f64> {
        let mut trial = self.clone();
        for _ in 0..EXCESS_ROUNDS {
            let (mut squares, mut expected) = (0.0, 0.0);
            for (row, (site, belief)) in
                trial.sites(runtime, outcomes, beliefs)?[0].iter().zip(&beliefs[0]).enumerate()
            {
                let precision = (site.datum.variance + belief.variance).recip();
                squares += outcomes.count(row) * ((site.datum.value - belief.value) * precision).powi(2);
                expected += outcomes.count(row) * precision;
            }
            trial.excess = (trial.excess + (squares / expected).ln()).max(0.0);
        }
        Ok((trial.excess - (VARIANCE_OF_SQUARE / outcomes.total_count()).sqrt()).max(0.0))
    }

    /// How far a sweep may move the cavities, since all rows move at once. Two classes would each move all the
    /// way to mend one contrast.
    pub(crate) fn damping(&self) -> f64 {
        if self.family == Family::Multinomial { 0.6 } else { 0.8 }
    }
}

/// What all else says about a row's function, from its `datum`, the entry of K⁻¹y and the diagonal one of K⁻¹.
/// Of the `count` rows that it stands for, only one is left out.
pub(crate) fn cavity(datum: Estimate, alpha: f64, precision: f64, count: f64) -> Estimate {
    let others = Estimate {
        value: datum.value - alpha / precision,
        variance: (precision.recip() - datum.variance).max(1e-12),
    };
    others.with_other_rows(datum, count)
}

/// The variance that, added to their own, makes some `errors` likeliest; by Fisher scoring from `start`.
pub(crate) fn likeliest_noise(errors: &[Estimate], start: f64) -> f64 {
    (0..10).fold(start, |noise, _| {
        let (mut slope, mut information) = (0.0, 0.0);
        for error in errors {
            let precision = (error.variance + noise).recip();
            slope += (precision * error.value).powi(2) - precision;
            information += precision * precision;
        }
        (noise + slope / information).max(0.1 * noise)
    })
}

fn at_row(beliefs: &Beliefs, row: usize) -> Vec<Estimate> {
    beliefs.iter().map(|function| function[row]).collect()
}

/// Turns values listed row by row into a list for each function.
fn by_function<T: Copy>(values: Vec<T>, functions: usize) -> Vec<Vec<T>> {
    (0..functions)
        .map(|function| values.iter().skip(function).step_by(functions).copied().collect())
        .collect()
}
