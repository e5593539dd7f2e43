//! Random effects on all the rows, by sparse algebra, given the process as an offset.
//!
//! A Gaussian response is fitted by restricted maximum likelihood. Any other has pseudo-data that follow the effects,
//! and is fitted by maximum likelihood.

mod system;

#[cfg(test)]
mod tests;

use faer::Mat;

use crate::data::{Estimate, Grouping, Sample, noise_at};
use crate::response::{Likelihood, cavity};
use crate::support::cholesky::Cholesky;
use crate::support::dense::{outer, product, times};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{Bulk, range};
use system::{Solved, System};

const MOST_STEPS: usize = 60;

/// The step of the finite differences; a gain in log-likelihood, or a move of the predictors, that is less ends a fit.
const SMALL: f64 = 1e-3;

/// What a mixed model is fitted to. The `sample`'s noise is each row's variance, of the response if it is Gaussian and
/// else on the scale of the link.
pub struct MixedProblem<'a> {
    pub sample: &'a Sample,
    pub likelihood: &'a Likelihood,
    /// The lower triangles of the covariances. Unless they and the noise `are_known`, the fit starts there.
    pub covariances: Vec<f64>,
    pub are_known: bool,
}

pub struct MixedFit {
    /// For each grouping.
    pub effects: Vec<Effects>,
    pub beta: Vec<f64>,
    pub beta_covariance: Vec<f64>,
    /// The factor on a Gaussian response's noise.
    pub scale: f64,
    pub loglik: f64,
    /// Each row's normal datum, and what the other rows say of its linear mean and effects.
    pub data: Vec<Estimate>,
    pub left_out: Vec<Estimate>,
}

/// All but the first have a row for each level.
pub struct Effects {
    pub covariance: Points,
    pub means: Points,
    /// The covariances given the other groupings' effects, and not given those.
    pub conditional: Points,
    pub marginal: Points,
}

impl MixedProblem<'_> {
    pub fn fit(&self, runtime: &Runtime) -> Result<MixedFit> {
        let (sample, design) = (self.sample, self.sample.design());
        let system = System::new(&sample.groupings, &design)?;
        let unit = if sample.is_gaussian() { Bulk::of(&sample.noise).median.sqrt() } else { 0.5 };
        // On this scale the likelihood is about as curved for a small standard deviation as for a large one.
        let factors = |place: &[f64]| place.iter().map(|own| unit * own.sinh()).collect::<Vec<f64>>();
        // At a variance of zero the slope is zero too, so no fit starts there.
        let start = |((_, row, column), factor): ((_, usize, usize), f64)| {
            let own = (factor / unit).asinh();
            if self.are_known {
                own
            } else if row == column {
                own.max(0.25)
            } else {
                0.0
            }
        };
        let given = Grouping::factors(&sample.groupings, &self.covariances);
        let mut place: Vec<f64> = Grouping::entries(&sample.groupings).zip(given).map(start).collect();
        let mut left_out = vec![Estimate { value: 0.0, variance: unit }; sample.len()];
        for step in 1.. {
            let data = self.data(runtime, &left_out)?;
            let criterion = |place: &[f64]| {
                system
                    .solve(&factors(place), &data)
                    .map_or(f64::NAN, |own| self.loglik(&own, sample.is_gaussian()))
            };
            let gain = if self.are_known { 0.0 } else { climb(runtime, &mut place, criterion)? };
            let solved = system.solve(&factors(&place), &data)?;
            let (conditional, variances) = system.given_the_rest(&solved, &data);
            let mut moved: f64 = 0.0;
            for (row, (old, datum)) in left_out.iter_mut().zip(&data).enumerate() {
                let alpha = (datum.value - system.mean(&solved, row)) / datum.variance;
                let new = cavity(
                    *datum,
                    alpha,
                    (datum.variance + variances[row]).recip(),
                    sample.outcomes.count(row),
                );
                // An exponential mean would overshoot.
                let share =
                    if sample.is_gaussian() { 1.0 } else { (2.0 / (new.value - old.value).abs()).min(0.9) };
                moved = moved.max((1.0 - share) * (new.value - old.value).abs());
                *old = old.towards(new, share);
            }
            if (gain < SMALL * (1.0 + 0.01 * sample.len() as f64) && moved < SMALL) || step == MOST_STEPS {
                let scale = self.scale(&solved);
                let roots = factors(&place).iter().map(|factor| factor * scale.sqrt()).collect::<Vec<f64>>();
                let parts = system
                    .by_level(&solved)
                    .into_iter()
                    .zip(conditional)
                    .zip(system.marginal(runtime, &solved)?);
                let effects = Grouping::with_factors(&sample.groupings, &roots).zip(parts);
                let scaled = |all: &[Estimate]| {
                    all.iter().map(|own| Estimate { variance: scale * own.variance, ..*own }).collect()
                };
                return Ok(MixedFit {
                    effects: effects
                        .map(|((_, root), ((means, given), all))| {
                            Effects::new(root, scale, means, [given, all])
                        })
                        .collect(),
                    beta_covariance: solved
                        .beta_information
                        .inverse()
                        .iter()
                        .map(|entry| scale * entry)
                        .collect(),
                    loglik: self.loglik(&solved, false)
                        + self.likelihood.beyond_data(
                            runtime,
                            &sample.outcomes,
                            (&vec![data.clone()], &vec![left_out.clone()]),
                            &sample.noise,
                        )?,
                    data: scaled(&data),
                    left_out: scaled(&left_out),
                    beta: solved.beta,
                    scale,
                });
            }
        }
        unreachable!("the last step returns")
    }

    fn data(&self, runtime: &Runtime, cavities: &[Estimate]) -> Result<Vec<Estimate>> {
        let sample = self.sample;
        let noisy = |(row, own): (usize, &Estimate)| Estimate {
            variance: own.variance + noise_at(&sample.noise, row),
            ..*own
        };
        let data = if sample.is_gaussian() {
            sample.response().into_iter().map(Estimate::exactly).collect()
        } else {
            let cavities = vec![cavities.iter().enumerate().map(noisy).collect()];
            self.likelihood.pseudo_data(runtime, &sample.outcomes, &cavities)?.swap_remove(0)
        };
        Ok(data.iter().enumerate().map(noisy).collect())
    }

    fn freedom(&self) -> f64 {
        ((self.sample.len() + 1).saturating_sub(self.sample.data.dim())).max(1) as f64
    }

    fn scale(&self, solved: &Solved) -> f64 {
        if self.sample.is_gaussian() && !self.are_known { solved.squares / self.freedom() } else { 1.0 }
    }

    /// Of the normal data.
    fn loglik(&self, solved: &Solved, is_restricted: bool) -> f64 {
        let ([of_data, of_mean], scale) = (solved.log_determinants, self.scale(solved));
        let (freedom, of_mean) =
            if is_restricted { (self.freedom(), of_mean) } else { (self.sample.len() as f64, 0.0) };
        -0.5 * (of_data + of_mean + freedom * (std::f64::consts::TAU * scale).ln() + solved.squares / scale)
    }
}

impl Effects {
    /// From units of the prior, whose Cholesky factor is `root`. The `means` are for noise without its `scale`.
    fn new(root: &[f64], scale: f64, mut means: Points, covariances: [Points; 2]) -> Self {
        let size = means.dim();
        let root = Mat::from_fn(size, size, |a, b| if b <= a { root[Grouping::place(a, b)] } else { 0.0 });
        for level in 0..means.len() {
            let own = times(root.as_ref(), means.row(level));
            means.row_mut(level).iter_mut().zip(own).for_each(|(mean, own)| *mean = own / scale.sqrt());
        }
        let [conditional, marginal] = covariances.map(|mut blocks| {
            for level in 0..blocks.len() {
                let block = faer::MatRef::from_row_major_slice(blocks.row(level), size, size);
                let own = product(product(root.as_ref(), block).as_ref(), root.transpose());
                blocks
                    .row_mut(level)
                    .iter_mut()
                    .enumerate()
                    .for_each(|(at, entry)| *entry = own[(at / size, at % size)]);
            }
            blocks
        });
        let covariance = outer(root.as_ref());
        Self {
            covariance: Points::from_fn(size, size, |a, b| covariance[(a, b)]),
            means,
            conditional,
            marginal,
        }
    }
}

/// One step of Newton's method by finite differences, damped until it gains. Gives the gain.
fn climb(runtime: &Runtime, place: &mut Vec<f64>, criterion: impl Fn(&[f64]) -> f64 + Sync) -> Result<f64> {
    let size = place.len();
    let at =
        |step: &dyn Fn(usize) -> f64| -> Vec<f64> { (0..size).map(|own| place[own] + step(own)).collect() };
    // Along one axis both ways, and along two; the last is no step.
    let values = runtime.map_chunks(size * (size + 1) + 1, 1, |index| {
        let (a, b) = (index.start / size, index.start % size);
        let step = |own: usize| match a {
            _ if a < size => f64::from(own == a || own == b),
            _ => -f64::from(a == size && own == b),
        };
        if a < b { f64::NAN } else { criterion(&at(&|own| SMALL * step(own))) }
    })?;
    let (value, here) = (|a: usize, b: usize| values[a.max(b) * size + a.min(b)], values[size * (size + 1)]);
    let slopes: Vec<f64> = (0..size).map(|a| (value(a, a) - value(size, a)) / (2.0 * SMALL)).collect();
    let curvature = |a: usize, b: usize| match a == b {
        true => (2.0 * here - value(a, a) - value(size, a)) / SMALL.powi(2),
        false => (value(a, a) + value(b, b) - value(a, b) - here) / SMALL.powi(2),
    };
    let largest = range((0..size).map(|a| curvature(a, a).abs() + slopes[a].abs())).1;
    for ridge in [0.0, 0.01, 0.1, 0.5, 2.0, 10.0, 100.0] {
        let damped = Mat::from_fn(size, size, |a, b| curvature(a, b) + f64::from(a == b) * ridge * largest);
        let Ok(steps) = Cholesky::new(damped.as_ref()).map(|root| root.divide(&slopes)) else { continue };
        let longest = range(steps.iter().map(|step| step.abs())).1.max(1.0);
        let next = at(&|own| steps[own] / longest);
        let gain = criterion(&next) - here;
        if gain > -SMALL.powi(2) {
            *place = next;
            // Where the likelihood is not concave, a small gain does not mean that little is left.
            return Ok(if ridge > 0.0 && gain > SMALL.powi(2) { f64::MAX } else { gain });
        }
        runtime.check()?;
    }
    Ok(0.0)
}
