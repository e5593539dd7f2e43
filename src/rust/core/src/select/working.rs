//! The working response: a Gaussian sample that stands for a response of any family during a selection.
//!
//! A selection evaluates only Gaussian likelihoods, so other families are translated.
//!
//! - A Gaussian response is used as it is.
//! - A gamma response is replaced by its logarithm, once.
//! - Any other response is replaced by the *pseudo-data* of expectation propagation. A row's pseudo-datum is the normal
//!   observation that would teach the same about its linear predictor, given its *cavity*: the normal belief about that
//!   predictor from the other rows. Cavities depend on the model, so pseudo-data are renewed as the model changes.
//!
//! A large count fixes its linear predictor almost exactly, which leaves no room for what an incomplete model lacks. So
//! counts, Tweedie amounts and proportions of several trials get *latent noise*: normal noise on the scale of the link,
//! which takes up what the model leaves.

use crate::data::{Estimate, Family, Outcome, Outcomes, Sample, noise_at};
use crate::response::{Beliefs, Glm, Likelihood, Site, likeliest_noise};
use crate::support::dense::SymmetricMatrix;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The variance of the latent noise starts at this value.
const FIRST_LATENT_NOISE: f64 = 1.0;

/// At the start, the latent noise and the linear mean are estimated in turn this many times.
const LATENT_NOISE_ROUNDS: usize = 3;

/// A response with its Gaussian stand-in.
#[derive(Clone)]
pub(crate) struct Working {
    /// The Gaussian sample. It has all the rows for the first latent function, then all for the second, and so on.
    /// Only a multinomial response has several latent functions: one for each class.
    pub sample: Sample,
    /// The rows as they were observed.
    pub observed: Sample,
    /// The fitted linear mean that was subtracted from each pseudo-datum in `sample`.
    linear_means: Vec<f64>,
    /// The cavities that the pseudo-data were made for, without the latent noise.
    cavities: Beliefs,
    /// The variance of the latent noise; zero for a family without it.
    pub latent_noise: f64,
    likelihood: Likelihood,
}

impl Working {
    /// Makes the working response under the model that has only the linear mean.
    pub fn new(runtime: &Runtime, observed: Sample) -> Result<Self> {
        let outcomes = &observed.outcomes;
        let repeated_rows = all_rows(observed.len()).repeat(outcomes.functions);
        let mut working = Self {
            sample: Sample { outcomes: Outcomes::default(), ..observed.subset(&repeated_rows) },
            observed: observed.clone(),
            linear_means: Vec::new(),
            cavities: Vec::new(),
            latent_noise: 0.0,
            likelihood: Likelihood::of(outcomes).without_dispersion(),
        };
        if outcomes.family == Family::Gamma {
            let logarithm = |row: usize| Estimate {
                value: outcomes.y[row].ln() - outcomes.at(row).offset,
                variance: outcomes.at(row).weight.recip(),
            };
            working.set_response(&vec![(0..observed.len()).map(logarithm).collect()]);
        } else if working.has_pseudo_data() {
            working.start_from_glm(runtime)?;
        }
        Ok(working)
    }

    /// Makes the first pseudo-data. The cavities are the linear predictors of a generalised linear model.
    fn start_from_glm(&mut self, runtime: &Runtime) -> Result<()> {
        let design = self.observed.design();
        let glm = Glm::fit(runtime, &self.observed.outcomes, &design, self.likelihood.clone())?;
        self.cavities = glm.beliefs(&design, 0.0);
        self.likelihood = glm.likelihood;
        if self.has_latent_noise() {
            self.latent_noise = FIRST_LATENT_NOISE;
            for _ in 0..LATENT_NOISE_ROUNDS {
                self.renew_pseudo_data(runtime)?;
                for (cavity, &linear_mean) in self.cavities[0].iter_mut().zip(&self.linear_means) {
                    cavity.value = linear_mean;
                }
            }
        }
        self.renew_pseudo_data(runtime)
    }

    /// Returns the number of latent functions.
    pub fn functions(&self) -> usize {
        self.observed.outcomes.functions
    }

    /// Returns the part of the Gaussian sample that belongs to one latent function.
    pub fn of_function(&self, function: usize) -> Sample {
        let n = self.observed.len() as u32;
        let first = function as u32 * n;
        self.sample.subset(&(first..first + n).collect::<Vec<u32>>())
    }

    /// Whether the working response consists of pseudo-data, and so depends on the model.
    pub fn has_pseudo_data(&self) -> bool {
        !matches!(self.observed.outcomes.family, Family::Gaussian | Family::Gamma)
    }

    /// Whether the pseudo-data's variances are the noise itself, so that a fit may not rescale them.
    ///
    /// Latent noise makes their scale free, except for a Tweedie response, whose dispersion has already settled the
    /// noise. If a fit could rescale that noise again, a rough process could take its place.
    pub fn has_known_noise(&self) -> bool {
        self.has_pseudo_data() && (!self.has_latent_noise() || self.likelihood.family == Family::Tweedie)
    }

    fn has_latent_noise(&self) -> bool {
        let outcomes = &self.observed.outcomes;
        outcomes.has_trials()
            || matches!(outcomes.family, Family::Poisson | Family::NegativeBinomial | Family::Tweedie)
    }

    /// Returns the harmonic mean of the rows' noise variances.
    pub fn typical_noise(&self) -> f64 {
        let precisions = (0..self.sample.len()).map(|row| noise_at(&self.sample.noise, row).recip());
        self.sample.len() as f64 / precisions.sum::<f64>()
    }

    /// Takes one damped step of expectation propagation, and improves the family's own parameters on the way.
    /// `new_cavities` has a cavity for each row of the Gaussian sample, and so lacks the linear mean.
    pub fn update(&mut self, runtime: &Runtime, new_cavities: &[Estimate]) -> Result<()> {
        let damping = self.likelihood.damping();
        let cavities = self.cavities.iter_mut().flatten();
        for ((cavity, new), linear_mean) in cavities.zip(new_cavities).zip(&self.linear_means) {
            *cavity = cavity.towards(Estimate { value: new.value + linear_mean, ..*new }, damping);
        }
        let earlier = self.likelihood.clone();
        self.likelihood.improve(runtime, &self.observed.outcomes, &self.cavities)?;
        self.likelihood.keep_level(&earlier);
        self.renew_pseudo_data(runtime)
    }

    /// Computes the pseudo-data for the present cavities, and estimates any latent noise again.
    fn renew_pseudo_data(&mut self, runtime: &Runtime) -> Result<()> {
        let widened =
            |cavity: &Estimate| Estimate { variance: cavity.variance + self.latent_noise, ..*cavity };
        let cavities: Beliefs = self.cavities.iter().map(|own| own.iter().map(widened).collect()).collect();
        let sites = self.likelihood.sites(runtime, &self.observed.outcomes, &cavities)?;
        let pseudo_datum = |(row, (site, cavity)): (usize, (&Site, &Estimate))| match self.likelihood.power()
        {
            Some(tweedie_power) => self.with_expected_variance(row, site.datum, *cavity, tweedie_power),
            None => site.bounded(*cavity),
        };
        let mut pseudo_data: Beliefs = sites
            .iter()
            .zip(&cavities)
            .map(|(sites, cavities)| sites.iter().zip(cavities).enumerate().map(pseudo_datum).collect())
            .collect();
        if self.has_latent_noise() {
            self.latent_noise = self.likeliest_latent_noise(&pseudo_data[0]);
            for datum in &mut pseudo_data[0] {
                datum.variance += self.latent_noise;
            }
        }
        self.set_response(&pseudo_data);
        Ok(())
    }

    /// Estimates the variance of the latent noise from how far the `pseudo_data` lie from their cavities.
    fn likeliest_latent_noise(&self, pseudo_data: &[Estimate]) -> f64 {
        let error = |(datum, cavity): (&Estimate, &Estimate)| Estimate {
            value: datum.value - cavity.value,
            variance: datum.variance + cavity.variance,
        };
        let errors: Vec<Estimate> = pseudo_data.iter().zip(&self.cavities[0]).map(error).collect();
        likeliest_noise(&errors, self.latent_noise)
    }

    /// Gives a Tweedie pseudo-datum the variance φ μ^(power - 2) / weight that is expected at its `cavity`, as in
    /// iteratively reweighted least squares, and keeps its score. Otherwise the `datum` would be the more precise the
    /// larger the observed amount, and the tests would take that dependence for a pattern.
    fn with_expected_variance(&self, row: usize, datum: Estimate, cavity: Estimate, power: f64) -> Estimate {
        let Outcome { weight, offset, .. } = self.observed.outcomes.at(row);
        let variance =
            self.likelihood.dispersion() * ((power - 2.0) * (cavity.value + offset)).exp() / weight;
        let score = (datum.value - cavity.value) / (datum.variance + cavity.variance);
        Estimate { value: cavity.value + score * (variance + cavity.variance), variance }
    }

    /// Puts each latent function's `data` into the Gaussian sample, less their linear mean. The response of a sample
    /// must be a least-squares residual.
    fn set_response(&mut self, data: &Beliefs) {
        let design = self.observed.design();
        self.linear_means = data.iter().flat_map(|data| weighted_least_squares_fit(&design, data)).collect();
        self.sample.noise = data.iter().flatten().map(|datum| datum.variance).collect();
        for (row, (datum, linear_mean)) in data.iter().flatten().zip(&self.linear_means).enumerate() {
            self.sample.data.row_mut(row)[0] = datum.value - linear_mean;
        }
    }
}

/// Returns the fitted values X(XᵀWX)⁻¹XᵀWy, where X is the `design` and W has the precisions of the `data`.
fn weighted_least_squares_fit(design: &Points, data: &[Estimate]) -> Vec<f64> {
    let weighted_sum =
        |term: &dyn Fn(usize) -> f64| (0..data.len()).map(|row| term(row) / data[row].variance).sum::<f64>();
    let right_side: Vec<f64> =
        (0..design.dim()).map(|a| weighted_sum(&|row| design.row(row)[a] * data[row].value)).collect();
    let gram = SymmetricMatrix::from_fn(design.dim(), |a, b| {
        weighted_sum(&|row| design.row(row)[a] * design.row(row)[b])
    });
    let beta = gram.solve(&right_side);
    (0..data.len()).map(|row| dot(design.row(row), &beta)).collect()
}
