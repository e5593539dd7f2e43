//! Trees on the scale of the link: what they are fitted to, and the shares that make the left-out rows likeliest.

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

/// The shares and the number of rounds are chosen on the left-out rows. This is Akaike's allowance for that.
const TUNED_ON_LEFT_OUT: f64 = 2.0;

/// The most of each. The processes keep a part, since only they follow a trend between and beyond the rows.
const MOST_REPLACED: f64 = 0.9;
const MOST_ADDED: f64 = 2.0;

/// Trees cannot extrapolate, and where they differ from the processes by more than a standard deviation of a Gaussian
/// response, that is the likely cause. A link has no such unit, and no limit.
const GAUSSIAN_REACH: f64 = 1.0;

/// Near precise rows the processes have next to no doubt, and the trees do not pass through those rows. A standard
/// deviation of half the trees' change keeps the processes' mean within a 95% interval.
const DOUBT_NEAR_PRECISE_ROWS: f64 = 0.5;

pub(super) struct OnLink<'a> {
    /// Its one fit is the forecast of the processes.
    stacking: &'a Stacking<'a>,
    pub linear_mean: CentredMean,
    /// The processes' function at the left-out rows.
    function: Points,
    targets: Targets,
    levels: Vec<f64>,
    /// The log-likelihood a row by which the choice of their columns flatters the trees.
    optimism: f64,
}

impl<'a> OnLink<'a> {
    /// The processes have the coefficients `beta`. Their forecast of the `population` leaves out any groups' effects.
    pub fn new(
        stacking: &'a Stacking,
        population: &Forecast,
        mut beta: Vec<Vec<f64>>,
        folds: Vec<u32>,
        optimism: f64,
    ) -> Self {
        let (sample, processes) = (stacking.sample, &stacking.fits[0].forecast);
        let design = sample.design();
        let centre = (0..design.dim()).map(|column| mean(&design.column(column))).collect();
        // Modifiers count as a part of the function, since only the left-out forecast has them without a row's own noise.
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

    /// A left-out forecast of the processes, with the trees.
    pub fn joined(&self, forecast: &Forecast, links: &Points, shares: &Shares) -> Forecast {
        let functions = Functions { of_processes: self.function.clone(), of_trees: links.clone() };
        let mut joined = forecast.head(links.len().min(forecast.noise.len()));
        shares.join(&functions, &mut joined);
        joined
    }

    /// The trees read the chosen columns, so their part is at least as flattered by that choice as the processes are.
    /// Their part also has the linear mean of all the rows, so each slope in that has seen the row's own response.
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

    /// The trees' mean over the rows that say most. About that level, a change of their scale needs no new intercept.
    fn pivots(&self, links: &Points) -> Result<Vec<f64>> {
        let data = self.stacking.data(&self.stacking.fits[0].forecast)?;
        let of_function = |function: usize| {
            let precision =
                |row: usize| self.stacking.sample.outcomes.count(row) / data[function][row].variance;
            let total: f64 = (0..links.len()).map(precision).sum();
            (0..links.len()).map(|row| precision(row) * links.row(row)[function]).sum::<f64>() / total
        };
        Ok((0..links.dim()).map(of_function).collect())
    }

    /// A Gaussian noise falls in proportion to the squared errors. The scatter within cells shows the noise itself.
    pub fn noise_left(&self, links: &Points, shares: &Shares) -> f64 {
        let (sample, before) = (self.stacking.sample, &self.stacking.fits[0].forecast);
        if !sample.is_gaussian() || !sample.cells.is_empty() {
            return 1.0;
        }
        let squares = |own: &Forecast| {
            let error = |row: usize| sample.data.row(row)[0] - own.beliefs[0][row].value;
            (0..links.len()).map(|row| self.targets.weights[row] * error(row).powi(2)).sum::<f64>()
        };
        (squares(&self.joined(before, links, shares)) / squares(before)).min(1.0)
    }

    /// A measurement or a count can fix its link to any precision. A class does so as far as its record has many rows.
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
        let (has_amounts, doubt) = (sample.outcomes.family.has_amounts(), self.doubt());
        // A variance that is in part that of coefficients or groups is no less for the trees.
        let caps_variance = !has_amounts && sample.is_function_alone();
        let shares = |[replaced, added]: [f64; 2]| Shares {
            replaced,
            // A few extreme amounts would decide the gap, so for those the stack is a weighted mean, and the prior
            // alone holds the second coordinate.
            added: if has_amounts { replaced } else { added },
            reach: if sample.is_gaussian() { GAUSSIAN_REACH } else { f64::INFINITY },
            pivots: pivots.clone(),
            noise: 1.0,
            doubt,
            caps_variance,
        };
        let size: f64 = self.stacking.evidence.first_counts(links.len()).iter().sum();
        let minus_log_posterior = |point: [f64; 2]| {
            let [loss, _] = self.stacking.losses_a_row(&self.losses(links, &shares(point))?);
            Ok(size * loss + 0.5 * ((point[1] - point[0]) / SPREAD_OF_GAP).powi(2))
        };
        Ok(shares(minimize_in_box(self.stacking.runtime, [MOST_REPLACED, MOST_ADDED], minus_log_posterior)?))
    }

    fn losses(&self, links: &Points, shares: &Shares) -> Result<Losses> {
        self.stacking.with_fits(vec![self.held_out(links, shares)]).losses_of(0)
    }
}
