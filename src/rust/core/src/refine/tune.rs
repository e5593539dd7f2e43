//! Fits a composite model: Newton steps in the logarithms of its parameters and, for a family other than
//! the Gaussian, a sweep of expectation propagation beside each step.

use rayon::prelude::*;

use super::composite::{Composite, Role};
use super::layout::Layout;
use super::pace::{Pace, Stretcher};
use super::posterior::{Evaluator, Posterior};
use super::prior::Prior;
use crate::data::{Estimate, Family, Outcomes, noise_at, pick};
use crate::model::{Model, Problem};
use crate::response::{Beliefs, DISPERSION_ROWS, Glm, Site, improved_dispersion, sites};
use crate::support::random::spaced;
use crate::support::runtime::Result;
use crate::support::stats::{dot, mean};

/// A step counts as this many of the settings' iterations, since it costs as much.
const ITERATIONS_PER_STEP: usize = 6;

/// The most that a step changes a logarithm.
const REACH: f64 = 1.5;

/// A sweep moves the pseudo-data this share of the way; all rows move at once, and would overshoot.
const DAMPING: f64 = 0.8;

/// Two classes would each move all the way to mend one contrast.
const CLASS_DAMPING: f64 = 0.55;

/// The pseudo-data have settled when a sweep changes their pull by less than this mean square.
const SETTLED: f64 = 2e-4;

/// Poisson counts keep a dispersion only if it gains this much in log-likelihood.
const OVERDISPERSION_GAIN: f64 = 4.0;

/// A composite for each latent function, and the data that each is fitted to.
#[derive(Clone)]
pub(super) struct State {
    pub composites: Vec<Composite>,
    pub data: Beliefs,
    pub dispersion: f64,
}

#[derive(Clone)]
pub(super) struct Tuned {
    pub state: State,
    pub posteriors: Vec<Posterior>,
    /// The log marginal likelihood of the responses.
    pub evidence: f64,
    pub converged: bool,
}

impl State {
    /// From a plain `model` of the response or, for another family, of its working response.
    pub fn new(problem: &Problem, layout: &Layout, model: &Model) -> Result<Self> {
        let (sample, outcomes) = (&layout.sample, &layout.sample.outcomes);
        let noise = if sample.is_gaussian() { model.variance * model.nugget } else { 1.0 };
        let shared = if sample.groups.is_some() { 0.2 * noise } else { 0.0 };
        let composite = Composite {
            model: model.clone(),
            noise,
            shared,
            unit: 1.0,
            effects: Vec::new(),
            groups: Vec::new(),
        };
        let is_plain_poisson = outcomes.family == Family::Poisson && problem.settings.fixes_variance();
        let dispersion = if is_plain_poisson { 0.0 } else { outcomes.family.starting_dispersion() };
        Self { composites: vec![composite; outcomes.functions], data: Vec::new(), dispersion }
            .on(problem, layout)
    }

    /// The same models, with data for other rows.
    pub fn on(mut self, problem: &Problem, layout: &Layout) -> Result<Self> {
        let sample = &layout.sample;
        if sample.is_gaussian() {
            let datum =
                |row| Estimate { value: sample.data.row(row)[0], variance: noise_at(&sample.noise, row) };
            self.data = vec![(0..layout.len()).map(datum).collect()];
            return Ok(self);
        }
        let around_line = |(function, composite): (usize, &Composite)| {
            let variance =
                if composite.model.terms.is_empty() { 1e-6 } else { composite.model.variance.min(2.0) };
            let line = Glm::fit(&sample.outcomes.of_function(function), &sample.design(), self.dispersion);
            line.predictors.iter().map(|&value| Estimate { value, variance }).collect()
        };
        let beliefs = self.composites.iter().enumerate().map(around_line).collect();
        let sites = sites(problem.runtime, &sample.outcomes, self.dispersion, &beliefs)?;
        self.data = sites.iter().map(|sites| sites.iter().map(|site| site.datum).collect()).collect();
        Ok(self)
    }

    pub fn with(&self, change: impl Fn(&Composite) -> Composite) -> Self {
        Self { composites: self.composites.iter().map(change).collect(), ..self.clone() }
    }

    /// Multiplies the latent functions' variances, and takes the pseudo-data along.
    fn stretch(&mut self, factor: f64) {
        self.composites.iter_mut().for_each(|composite| composite.stretch(factor));
        for datum in self.data.iter_mut().flatten() {
            *datum = Estimate { value: datum.value * factor.sqrt(), variance: datum.variance * factor };
        }
    }

    pub fn posteriors(
        &self,
        problem: &Problem,
        layout: &Layout,
        with_derivatives: bool,
    ) -> Result<Vec<Posterior>> {
        let evaluate = |(composite, data): (&Composite, &Vec<Estimate>)| {
            Evaluator { runtime: problem.runtime, layout, composite, data }.posterior(with_derivatives)
        };
        self.composites.par_iter().zip(&self.data).map(evaluate).collect()
    }
}

impl Tuned {
    pub fn cavities(&self) -> Beliefs {
        self.posteriors.iter().map(|posterior| posterior.cavities.clone()).collect()
    }

    /// The first function's mean at each row, given that row too.
    pub fn fitted(&self) -> Vec<f64> {
        let fitted = |(datum, cavity): (&Estimate, &Estimate)| {
            let share = cavity.variance / (cavity.variance + self.state.composites[0].noise * datum.variance);
            cavity.value + share * (datum.value - cavity.value)
        };
        self.state.data[0].iter().zip(&self.posteriors[0].cavities).map(fitted).collect()
    }

    pub fn of_design(&self) -> f64 {
        self.posteriors.iter().map(|posterior| posterior.of_design).sum()
    }

    /// The effective number: a parameter counts by the share of its precision that the data give it.
    pub fn free_parameters(&self, problem: &Problem) -> f64 {
        let count = |(composite, posterior): (&Composite, &Posterior)| {
            let parameters = composite.parameters(problem.settings, problem.sample.is_gaussian());
            Prior::new(&parameters).determined(&parameters, posterior)
        };
        self.state
            .composites
            .iter()
            .zip(&self.posteriors)
            .filter(|pair| !pair.1.gradient.is_empty())
            .map(count)
            .sum()
    }

    pub fn has(&self, role: Role) -> bool {
        self.state.composites[0].has(role)
    }
}

/// Which of a state's parts move.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Moving {
    All,
    PseudoData,
}

pub(super) fn tune(problem: &Problem, layout: &Layout, mut state: State, moving: Moving) -> Result<Tuned> {
    let is_gaussian = layout.sample.is_gaussian();
    let parameters = |composite: &Composite| composite.parameters(problem.settings, is_gaussian);
    let mut priors: Vec<Prior> =
        state.composites.iter().map(|composite| Prior::new(&parameters(composite))).collect();
    let tolerance = (0.15 + 4e-4 * layout.len() as f64) * priors.len() as f64;
    let is_fixed = moving == Moving::PseudoData
        || parameters(&state.composites[0]).iter().all(|parameter| parameter.spread == 0.0);
    let (mut best, mut reach): (Option<(f64, Tuned)>, f64) = (None, REACH);
    let may_stretch = !is_fixed
        && matches!(layout.sample.outcomes.family, Family::Logit | Family::Probit)
        && !problem.settings.fixes_variance();
    let (mut history, mut stretcher) = (Vec::new(), Stretcher::new());
    let mut paces: Vec<Pace> = priors.iter().map(|prior| Pace::new(prior.len())).collect();
    for _ in 0..problem.settings.max_iter.div_ceil(ITERATIONS_PER_STEP) {
        let posteriors = state.posteriors(problem, layout, !is_fixed)?;
        let evidence = posteriors.iter().map(|posterior| posterior.loglik).sum();
        let mut now = Tuned { state, posteriors, evidence, converged: false };
        let (swept, change, fresh) = if is_gaussian {
            (now.state.clone(), 0.0, Vec::new())
        } else {
            sweep(problem, layout, &mut now)?
        };
        let (stretch, stretch_gain) = if may_stretch {
            stretcher.step(now.state.composites[0].unit, &now.posteriors[0].cavities, &fresh[0])
        } else {
            (1.0, 0.0)
        };
        let mut value = now.evidence
            + Stretcher::log_prior(now.state.composites[0].unit)
            + priors
                .iter()
                .zip(&now.state.composites)
                .map(|(prior, composite)| prior.log_density(&parameters(composite)))
                .sum::<f64>();
        if let Some((last_value, last)) =
            best.take().filter(|last| value.is_nan() || value < last.0 - tolerance * f64::from(!is_gaussian))
        {
            // New pseudo-data change the objective, so only a Gaussian step can be taken back.
            reach *= if is_gaussian { 0.35 } else { 0.6 };
            if is_gaussian {
                (value, now) = (last_value, last);
            }
        }
        let (mut promised, mut composites) = (stretch_gain, now.state.composites.clone());
        for ((composite, (prior, pace)), posterior) in composites
            .iter_mut()
            .zip(priors.iter().zip(&mut paces))
            .zip(&now.posteriors)
            .filter(|_| !is_fixed)
        {
            let (mut steps, mut gain) = prior.newton_step(&parameters(composite), posterior, reach);
            if !is_gaussian {
                gain *= pace.adjust(&mut steps, reach);
            }
            (*composite, promised) = (composite.moved(&steps), promised + gain);
        }
        let settled = if moving == Moving::All && is_fixed { 1e-3 * SETTLED } else { SETTLED };
        // Steps can go on promising what new pseudo-data then take back.
        history.push(value);
        let has_stalled = !is_fixed
            && !is_gaussian
            && matches!(history[..], [.., a, b, c] if (b - a).max(c - b).abs() < tolerance);
        // Nor does a step's promise include what the next pseudo-data will add.
        let is_climbing =
            !is_gaussian && !is_fixed && matches!(history[..], [.., a, b] if b - a > 4.0 * tolerance);
        now.converged = has_stalled || (promised < tolerance && change < settled && !is_climbing);
        state = State { composites, ..swept };
        state.stretch(stretch);
        priors.iter_mut().for_each(|prior| prior.stretch(stretch));
        let is_done = now.converged;
        best = Some((value, now));
        if is_done {
            break;
        }
    }
    Ok(best.expect("there was a step").1)
}

/// Makes `now`'s evidence that of the responses. Gives the state with new pseudo-data and dispersion,
/// how much those changed, and the sites that they moved towards.
fn sweep(problem: &Problem, layout: &Layout, now: &mut Tuned) -> Result<(State, f64, Vec<Vec<Site>>)> {
    let (outcomes, mut state) = (&layout.sample.outcomes, now.state.clone());
    let mut cavities = now.cavities();
    let is_line = state.composites.iter().all(|composite| {
        composite.model.terms.is_empty() && composite.groups.is_empty() && composite.shared == 0.0
    });
    let exact = sites(problem.runtime, outcomes, state.dispersion, &cavities)?;
    let mut fresh = exact.clone();
    if is_line {
        // With beliefs that are the fitted values themselves, the sweeps are those of `glm`.
        for (cavities, posterior) in cavities.iter_mut().zip(&now.posteriors) {
            let fitted = |row: usize| Estimate {
                value: dot(&layout.sample.data.row(row)[1..], &posterior.coefficients),
                variance: 1e-12,
            };
            *cavities = (0..layout.len()).map(fitted).collect();
        }
        fresh = sites(problem.runtime, outcomes, state.dispersion, &cavities)?;
        now.evidence = fresh[0].iter().map(|site| site.log_score).sum::<f64>() - now.of_design();
    } else {
        let pairs = cavities.iter().flatten().zip(state.data.iter().flatten());
        let log_normal = |(cavity, datum): (&Estimate, &Estimate)| {
            let variance = cavity.variance + datum.variance;
            -0.5 * ((std::f64::consts::TAU * variance).ln() + (datum.value - cavity.value).powi(2) / variance)
        };
        now.evidence +=
            exact[0].iter().map(|site| site.log_score).sum::<f64>() - pairs.map(log_normal).sum::<f64>();
    }
    let mut change = 0.0;
    let damping = if outcomes.functions > 1 {
        CLASS_DAMPING
    } else if is_line {
        1.0
    } else {
        DAMPING
    };
    for ((datum, site), cavity) in
        state.data.iter_mut().flatten().zip(fresh.iter().flatten()).zip(cavities.iter().flatten())
    {
        let pull = |datum: Estimate| (datum.value - cavity.value) / (datum.variance + cavity.variance);
        change +=
            (pull(*datum) - pull(site.datum)).powi(2) * cavity.variance.min(site.datum.variance).max(0.01);
        let (old, new) = ((1.0 - damping) / datum.variance, damping / site.datum.variance);
        *datum = Estimate {
            value: (old * datum.value + new * site.datum.value) / (old + new),
            variance: (old + new).recip(),
        };
    }
    let last = state.dispersion;
    if last > 0.0 || (outcomes.family == Family::Poisson && !problem.settings.fixes_variance()) {
        state.dispersion = next_dispersion(problem, outcomes, &cavities, last);
    }
    let drift = if state.dispersion == last {
        0.0
    } else {
        0.01 * ((state.dispersion - last) / state.dispersion.max(last)).powi(2)
    };
    Ok((state, change / layout.len() as f64 + drift, fresh))
}

fn next_dispersion(problem: &Problem, outcomes: &Outcomes, cavities: &Beliefs, dispersion: f64) -> f64 {
    let rows = spaced(cavities[0].len(), DISPERSION_ROWS);
    let (outcomes, cavities) = (outcomes.subset(&rows), vec![pick(&cavities[0], &rows)]);
    // An interrupt gives no number, and the next evaluation reports it.
    let loglik = |trial: f64| {
        sites(problem.runtime, &outcomes, trial, &cavities)
            .map_or(f64::NAN, |sites| sites[0].iter().map(|site| site.log_score).sum())
    };
    // Counts that had none get another chance, from a dispersion that adds a fifth to their variance.
    let next =
        improved_dispersion(if dispersion > 0.0 { dispersion } else { 0.2 / mean(&outcomes.y) }, loglik);
    // While it is still falling fast, a smaller one may yet beat the Poisson.
    let gain = || {
        loglik(next).max(if next < 0.5 * dispersion {
            loglik(next / 8.0).max(loglik(next / 64.0))
        } else {
            f64::MIN
        }) - loglik(0.0)
    };
    match outcomes.family {
        Family::Poisson if gain() < OVERDISPERSION_GAIN => 0.0,
        // The likelihood has no peak short of the Poisson's.
        Family::NegativeBinomial if next < dispersion && (loglik(next) - loglik(0.0)).abs() < 0.05 => {
            dispersion
        }
        _ => next,
    }
}
