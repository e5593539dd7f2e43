//! The Gaussian sample through which a selection sees a response of any family, and which follows its model.
//!
//! Classes and counts are replaced by their pseudo-data, one latent function after another. Where a row says much,
//! as a large count does, what the model leaves of it is taken for normal noise on the scale of the link.

use crate::data::{Estimate, Family, Outcome, Outcomes, Sample, noise_at};
use crate::response::{Beliefs, Glm, Likelihood, Site, likeliest_noise};
use crate::support::dense::Matrix;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

#[derive(Clone)]
pub(super) struct Working {
    pub sample: Sample,
    /// The rows as they were observed.
    pub given: Sample,
    /// What was taken from the pseudo-data to centre them, and the beliefs that they were made for.
    lines: Vec<f64>,
    cavities: Beliefs,
    /// The variance of that normal noise.
    pub latent_noise: f64,
    likelihood: Likelihood,
}

impl Working {
    /// As the model without covariates sees it.
    pub fn new(runtime: &Runtime, given: Sample) -> Result<Self> {
        let (n, outcomes) = (given.len(), &given.outcomes);
        let sample =
            Sample { outcomes: Outcomes::default(), ..given.subset(&all_rows(n).repeat(outcomes.functions)) };
        let mut working = Self {
            sample,
            lines: Vec::new(),
            cavities: Vec::new(),
            latent_noise: 0.0,
            given: given.clone(),
            likelihood: Likelihood::of(outcomes).without_dispersion(),
        };
        if outcomes.family == Family::Gamma {
            let datum = |row: usize| Estimate {
                value: outcomes.y[row].ln() - outcomes.at(row).offset,
                variance: outcomes.at(row).weight.recip(),
            };
            working.set(&vec![(0..n).map(datum).collect()]);
        } else if working.follows_model() {
            let glm = Glm::fit(runtime, outcomes, &given.design(), working.likelihood.clone())?;
            (working.cavities, working.likelihood) = (glm.beliefs(&given.design(), 0.0), glm.likelihood);
            working.latent_noise = f64::from(working.has_latent_noise());
            for _ in 0..if working.has_latent_noise() { 3 } else { 0 } {
                working.renew_data(runtime)?;
                working.cavities[0]
                    .iter_mut()
                    .zip(&working.lines)
                    .for_each(|(cavity, line)| cavity.value = *line);
            }
            working.renew_data(runtime)?;
        }
        Ok(working)
    }

    pub fn functions(&self) -> usize {
        self.given.outcomes.functions
    }

    /// The part for one latent function.
    pub fn of_function(&self, function: usize) -> Sample {
        let n = self.given.len() as u32;
        self.sample.subset(&(function as u32 * n..(function as u32 + 1) * n).collect::<Vec<u32>>())
    }

    pub fn follows_model(&self) -> bool {
        !matches!(self.given.outcomes.family, Family::Gaussian | Family::Gamma)
    }

    /// A Tweedie's dispersion has settled its noise. Were that free again, a rough process could take its place.
    pub fn has_known_noise(&self) -> bool {
        self.follows_model() && (!self.has_latent_noise() || self.likelihood.family == Family::Tweedie)
    }

    fn has_latent_noise(&self) -> bool {
        self.given.outcomes.has_trials()
            || matches!(
                self.given.outcomes.family,
                Family::Poisson | Family::NegativeBinomial | Family::Tweedie
            )
    }

    /// `found` says what the other rows say of each of the sample's.
    pub fn follow(&mut self, runtime: &Runtime, found: &[Estimate]) -> Result<()> {
        let damping = self.likelihood.damping();
        for ((cavity, found), line) in self.cavities.iter_mut().flatten().zip(found).zip(&self.lines) {
            *cavity = cavity.towards(Estimate { value: found.value + line, ..*found }, damping);
        }
        let earlier = self.likelihood.clone();
        self.likelihood.improve(runtime, &self.given.outcomes, &self.cavities)?;
        self.likelihood.keep_level(&earlier);
        self.renew_data(runtime)
    }

    fn renew_data(&mut self, runtime: &Runtime) -> Result<()> {
        let noisy = |cavity: &Estimate| Estimate { variance: cavity.variance + self.latent_noise, ..*cavity };
        let cavities: Beliefs = self.cavities.iter().map(|own| own.iter().map(noisy).collect()).collect();
        let sites = self.likelihood.sites(runtime, &self.given.outcomes, &cavities)?;
        let datum = |(row, (site, cavity)): (usize, (&Site, &Estimate))| match self.likelihood.power() {
            Some(power) => self.with_expected_variance(row, site.datum, *cavity, power),
            None => site.bounded(*cavity),
        };
        let mut data: Beliefs = sites
            .iter()
            .zip(&cavities)
            .map(|(sites, cavities)| sites.iter().zip(cavities).enumerate().map(datum).collect())
            .collect();
        if self.has_latent_noise() {
            let error = |(datum, cavity): (&Estimate, &Estimate)| Estimate {
                value: datum.value - cavity.value,
                variance: datum.variance + cavity.variance,
            };
            self.latent_noise = likeliest_noise(
                &data[0].iter().zip(&self.cavities[0]).map(error).collect::<Vec<_>>(),
                self.latent_noise,
            );
            data[0].iter_mut().for_each(|datum| datum.variance += self.latent_noise);
        }
        self.set(&data);
        Ok(())
    }

    /// A Tweedie's `datum` is the more precise the larger its amount, and tests would take that for a pattern. So it keeps
    /// its score but gets the variance that is expected at the `cavity`, as in iteratively reweighted least squares.
    fn with_expected_variance(&self, row: usize, datum: Estimate, cavity: Estimate, power: f64) -> Estimate {
        let Outcome { weight, offset, .. } = self.given.outcomes.at(row);
        let variance =
            self.likelihood.dispersion() * ((power - 2.0) * (cavity.value + offset)).exp() / weight;
        let score = (datum.value - cavity.value) / (datum.variance + cavity.variance);
        Estimate { value: cavity.value + score * (variance + cavity.variance), variance }
    }

    /// Each function's data, less their line by weighted least squares.
    fn set(&mut self, data: &Beliefs) {
        let design = self.given.design();
        self.lines = data.iter().flat_map(|data| line(&design, data)).collect();
        self.sample.noise = data.iter().flatten().map(|datum| datum.variance).collect();
        for (row, (datum, line)) in data.iter().flatten().zip(&self.lines).enumerate() {
            self.sample.data.row_mut(row)[0] = datum.value - line;
        }
    }

    /// The harmonic mean of the rows' noise.
    pub fn typical_noise(&self) -> f64 {
        self.sample.len() as f64
            / (0..self.sample.len()).map(|row| noise_at(&self.sample.noise, row).recip()).sum::<f64>()
    }
}

fn line(design: &Points, data: &[Estimate]) -> Vec<f64> {
    let total =
        |term: &dyn Fn(usize) -> f64| (0..data.len()).map(|row| term(row) / data[row].variance).sum::<f64>();
    let sums: Vec<f64> =
        (0..design.dim()).map(|a| total(&|row| design.row(row)[a] * data[row].value)).collect();
    let beta = Matrix::from_fn(design.dim(), |a, b| total(&|row| design.row(row)[a] * design.row(row)[b]))
        .solve(&sums);
    (0..data.len()).map(|row| dot(design.row(row), &beta)).collect()
}
