//! Trees that move the linear predictor, or *link*: what they are fitted to, and the shares that make the left-out rows
//! likeliest.
//!
//! The trees learn the function of the covariates afresh, on the family's own loss, with the processes' linear mean and
//! random effects as offsets. If the processes give a row the function f and the trees give it t, its link moves by
//!
//! a (c − f) + b (t − c).
//!
//! The share a is *replaced*, the share b is *added*, and the *pivot* c is the trees' usual level. The shares minimise
//! the left-out loss, under a normal prior on b − a.

use super::search::Role;
use crate::data::{Family, noise_at};
use crate::refine::ensemble::stacking::{HeldOut, Losses, Stacking};
use crate::refine::result::forecast::Forecast;
use crate::refine::result::tree_members::{CentredMean, Functions, Shares};
use crate::support::points::Points;
use crate::support::quadratic::minimize_in_box;
use crate::support::runtime::Result;
use crate::support::stats::mean;
use crate::trees::Targets;

/// The prior standard deviation of the gap between the share that is added and the one that is replaced.
const SPREAD_OF_GAP: f64 = 0.25;

/// The shares and the number of rounds are chosen on the left-out rows. Akaike's allowance for that choice is this much
/// log-likelihood.
const TUNED_ON_LEFT_OUT: f64 = 2.0;

/// The largest share that is replaced. The processes keep a part, since only they follow a trend between and beyond the
/// rows.
const MOST_REPLACED: f64 = 0.9;

/// The largest share that is added. A share above one stretches trees that boosting has left too flat.
const MOST_ADDED: f64 = 2.0;

/// The trees move a Gaussian prediction by at most their added share of this many standard deviations of the response.
/// Trees cannot extrapolate, which is the likely cause of any larger difference from the processes. Other links have no
/// such unit, and no limit.
const GAUSSIAN_REACH: f64 = 1.0;

/// The trees add a standard deviation of up to this share of their change. Near precise rows the processes have next to
/// no variance, and the trees do not pass through those rows. One half keeps the processes' mean within two standard
/// deviations.
const DOUBT_NEAR_PRECISE_ROWS: f64 = 0.5;

/// The role of trees that move the link.
pub(super) struct OnLink<'a> {
    /// The left-out rows. Its only fit is the forecast of the processes.
    stacking: &'a Stacking<'a>,
    /// The processes' linear mean, which the trees leave alone.
    pub linear_mean: CentredMean,
    /// The processes' function f at the left-out rows.
    function: Points,
    targets: Targets,
    levels: Vec<f64>,
    /// The log-likelihood per row by which the choice of their columns flatters the trees.
    optimism: f64,
}

impl<'a> OnLink<'a> {
    /// The processes have the coefficients `beta`, and `population` is their left-out forecast without any random
    /// effects.
    pub fn new(
        stacking: &'a Stacking,
        population: &Forecast,
        mut beta: Vec<Vec<f64>>,
        folds: Vec<u32>,
        optimism: f64,
    ) -> Self {
        let sample = stacking.sample;
        let processes = &stacking.fits[0].forecast;
        let design = sample.design();
        let centre = (0..design.dim()).map(|column| mean(&design.column(column))).collect();
        // A treatment's products with the covariates, the design's last columns, count as a part of the function. Their
        // coefficients have fitted each row's own noise, and only the left-out forecast has them without it.
        beta.iter_mut().for_each(|own| own[sample.free_design(0).len()..].fill(0.0));
        let linear_mean = CentredMean { centre, beta };
        let function = linear_mean.removed_from(&population.head(processes.noise.len()), &design);
        // What a row's group adds to its left-out forecast is that group's effect, as learnt from the other rows.
        let offset = |row: usize, at: usize| {
            let of_group =
                processes.beliefs[at].get(row).map(|own| own.value - population.beliefs[at][row].value);
            linear_mean.at(design.row(row), at) + of_group.unwrap_or(0.0)
        };
        let targets = Targets {
            loss: stacking.likelihood.loss(sample),
            weights: (0..sample.len())
                .map(|row| sample.outcomes.count(row) / noise_at(&sample.noise, row))
                .collect(),
            offsets: Points::from_fn(sample.len(), function.dim(), offset),
            folds,
        };
        let levels = targets.best_levels((0..function.dim()).map(|at| mean(&function.column(at))).collect());
        Self { stacking, linear_mean, function, targets, levels, optimism }
    }

    /// A left-out `forecast` of the processes, moved by the trees.
    pub fn joined(&self, forecast: &Forecast, links: &Points, shares: &Shares) -> Forecast {
        let functions = Functions { of_processes: self.function.clone(), of_trees: links.clone() };
        let mut joined = forecast.head(links.len().min(forecast.noise.len()));
        shares.join(&functions, &mut joined);
        joined
    }

    /// The left-out forecast with the trees, and its optimism, which grows in three ways. The trees read the chosen
    /// columns, so their share is at least as flattered by that choice as the processes are. The shares and rounds were
    /// tuned on these rows. And the trees' share comes with the linear mean of all the rows, each of whose slopes has
    /// seen the row's own response.
    pub fn held_out(&self, links: &Points, shares: &Shares) -> HeldOut {
        let HeldOut { forecast, optimism } = &self.stacking.fits[0];
        let size: f64 = self.stacking.evidence.first_counts(links.len()).iter().sum();
        let slopes = self.stacking.sample.free_design(0).len().saturating_sub(1) * links.dim();
        HeldOut {
            forecast: self.joined(forecast, links, shares),
            optimism: optimism
                + shares.replaced * (self.optimism - optimism).max(0.0)
                + (TUNED_ON_LEFT_OUT + shares.replaced * slopes as f64) / size,
        }
    }

    /// The pivot of each latent function: the trees' mean, with each row weighted by its precision. About that level, a
    /// change of the trees' scale needs no new intercept.
    fn pivots(&self, links: &Points) -> Result<Vec<f64>> {
        let data = self.stacking.least_squares_data(&self.stacking.fits[0].forecast)?;
        let of_function = |function: usize| {
            let precision =
                |row: usize| self.stacking.sample.outcomes.count(row) / data[function][row].variance;
            let total: f64 = (0..links.len()).map(precision).sum();
            (0..links.len()).map(|row| precision(row) * links.row(row)[function]).sum::<f64>() / total
        };
        Ok((0..links.dim()).map(of_function).collect())
    }

    /// The factor on a Gaussian noise variance: the ratio of the squared errors with the trees to those without, and at
    /// most one. Where rows are the means of cells, the scatter within the cells shows the noise itself, which then
    /// stays.
    pub fn noise_left(&self, links: &Points, shares: &Shares) -> f64 {
        let sample = self.stacking.sample;
        let before = &self.stacking.fits[0].forecast;
        if !sample.is_gaussian() || !sample.cells.is_empty() {
            return 1.0;
        }
        let squares = |own: &Forecast| {
            let error = |row: usize| sample.data.row(row)[0] - own.beliefs[0][row].value;
            (0..links.len()).map(|row| self.targets.weights[row] * error(row).powi(2)).sum::<f64>()
        };
        (squares(&self.joined(before, links, shares)) / squares(before)).min(1.0)
    }

    /// The standard deviation that the trees add, as a share of their change. It is needed only where a row can be
    /// precise. A measurement or a count can fix its link to any precision, but a class can do so only where its record
    /// stands for many rows or trials.
    fn doubt(&self) -> f64 {
        let Stacking { sample, evidence, .. } = self.stacking;
        let trials = |row: usize| {
            if matches!(evidence.family, Family::Logit | Family::Probit) {
                noise_at(&evidence.weights, row)
            } else {
                1.0
            }
        };
        let rows: f64 = (0..sample.len()).map(|row| evidence.count(row) * trials(row)).sum();
        let precision =
            if evidence.family.has_amounts() { 1.0 } else { (1.0 - sample.len() as f64 / rows).max(0.0) };
        DOUBT_NEAR_PRECISE_ROWS * precision
    }
}

impl Role for OnLink<'_> {
    type Shares = Shares;

    fn targets(&self) -> &Targets {
        &self.targets
    }

    fn levels(&self) -> &[f64] {
        &self.levels
    }

    fn best_shares(&self, links: &Points) -> Result<Shares> {
        let sample = self.stacking.sample;
        let pivots = self.pivots(links)?;
        let has_amounts = sample.outcomes.family.has_amounts();
        let doubt = self.doubt();
        // Only classes and times get a cap on the variance, and only without coefficients or random effects, whose
        // variance the trees do not reduce.
        let caps_variance = !has_amounts && sample.is_function_alone();
        let shares = |[replaced, added]: [f64; 2]| Shares {
            replaced,
            // A few extreme measurements or counts would decide the gap between the shares. So for those the two are
            // equal, and the second coordinate, which only the prior then sees, follows the first.
            added: if has_amounts { replaced } else { added },
            reach: if sample.is_gaussian() { GAUSSIAN_REACH } else { f64::INFINITY },
            pivots: pivots.clone(),
            noise: 1.0,
            doubt,
            caps_variance,
        };
        let size: f64 = self.stacking.evidence.first_counts(links.len()).iter().sum();
        let minus_log_posterior = |[replaced, added]: [f64; 2]| {
            let [loss, _] = self.stacking.losses_a_row(&self.losses(links, &shares([replaced, added]))?);
            Ok(size * loss + 0.5 * ((added - replaced) / SPREAD_OF_GAP).powi(2))
        };
        Ok(shares(minimize_in_box(self.stacking.runtime, [MOST_REPLACED, MOST_ADDED], minus_log_posterior)?))
    }

    fn losses(&self, links: &Points, shares: &Shares) -> Result<Losses> {
        self.stacking.with_fits(vec![self.held_out(links, shares)]).losses_of(0)
    }
}
