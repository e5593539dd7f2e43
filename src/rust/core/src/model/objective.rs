//! The Gaussian likelihood of a sample as a function of a stationary [`Model`]. The optimisers maximise it, and the
//! selection compares models by it.
//!
//! The log-likelihood is a sum of *summands*, each of which is the log density of one row given some earlier rows. A
//! [`Conditioning`] says which rows those are: the row's nearest neighbours, as in Vecchia's approximation, or all the
//! earlier rows of its *cell*, which is a block of rows with an exact likelihood. This file sends each kind to its
//! engine in `likelihood`, and adds the likelihood of any replicates that were merged into their mean.

use crate::data::{Estimate, Sample, noise_at};
use crate::geometry::{ConditioningSets, Index, OrderedIndex, Points, maximin_order};
use crate::likelihood::{
    Conditionals, Correlation, DenseBlocks, Evaluation, Rows, ScatterShare, Sums, Vecchia,
};
use crate::model::{Model, Ordering, Settings};
use crate::support::random::{Random, draw, shuffled};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The automatic ordering is maximin up to this many rows, and random beyond.
const MOST_FOR_MAXIMIN: usize = 100_000;

/// With this many covariates or more, even a row's nearest neighbours may be too far away to predict it well.
pub(crate) const MANY_TERMS: usize = 16;

/// A model's signal counts as faint if the model leaves more than this share of the response's variance unexplained.
pub(crate) const FAINT_SHARE: f64 = 0.6;

/// The most rows in one dense factorisation, which takes rows³/3 operations and 8·rows² bytes.
pub(crate) const MOST_DENSE_ROWS: usize = 6500;

/// A set of summands, with the rows that each one conditions on.
#[derive(Clone)]
pub(crate) enum Conditioning {
    /// Each row conditions on its nearest earlier rows.
    Neighbors(ConditioningSets),
    /// Each row conditions on all the earlier rows of its cell.
    Dense(DenseBlocks),
}

impl Conditioning {
    /// The rows whose densities are summed.
    pub fn targets(&self) -> &[u32] {
        match self {
            Self::Neighbors(blocks) => &blocks.targets,
            Self::Dense(cells) => &cells.rows,
        }
    }

    /// Draws about `count` of the summands at random. Those with neighbours keep at most `m`, and cells stay whole.
    pub fn thinned(&self, count: usize, m: usize, random: &mut Random) -> Self {
        match self {
            Self::Neighbors(blocks) => Self::Neighbors(blocks.subset(&draw(blocks.len(), count, random), m)),
            Self::Dense(cells) => Self::Dense(cells.thinned(count, random)),
        }
    }
}

/// The likelihood of a sample under models that have one set of terms and differ in their parameters.
#[derive(Clone)]
pub(crate) struct Objective<'a> {
    pub runtime: &'a Runtime,
    pub settings: &'a Settings,
    pub sample: &'a Sample,
    /// Each row's coordinate for each term, before it is multiplied by the relevance.
    pub points: Points,
    pub scale: VarianceRule,
    /// Whether an optimiser must leave the nugget as it is.
    pub holds_nugget: bool,
}

/// How the process's variance is set when a model is evaluated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum VarianceRule {
    /// The variance takes its likeliest value, given the other parameters.
    Profiled,
    /// The variance stays at the model's own value.
    Held,
    /// Each row's noise variance is known. The variance times the nugget must then be one, so the variance is one over
    /// the nugget.
    OfNoise,
}

/// The likelihood row by row. Each list is in the order of the sample's rows.
#[derive(Clone)]
pub(crate) struct Summands {
    /// Each row's log density given the earlier rows.
    pub log_scores: Vec<f64>,
    /// Each row's error when it is predicted from the earlier rows, over that error's standard deviation.
    pub innovations: Vec<f64>,
    /// The derivative of the whole log-likelihood in each row's mean.
    pub scores: Vec<f64>,
}

impl Summands {
    pub fn loglik(&self) -> f64 {
        self.log_scores.iter().sum()
    }
}

impl Objective<'_> {
    /// Orders the rows as the settings ask, and indexes them for finding earlier neighbours. Distances are scaled by
    /// the relevances of `model`. A maximin order takes next the row that is farthest from all those already taken.
    pub fn ordered(&self, model: &Model, random: &mut Random) -> Result<OrderedIndex> {
        let n = self.points.len();
        let groups = self.sample.groups.as_deref();
        let order = match self.settings.ordering {
            Ordering::Random => shuffled(n, random),
            Ordering::Auto if n > MOST_FOR_MAXIMIN => shuffled(n, random),
            _ => maximin_order(self.runtime, &model.space(&self.points))?,
        };
        Ok(OrderedIndex::of_ordered(model.space_in_order(&self.points, Some(&order)), Some(order), groups))
    }

    /// The share of the response's variance that a model typically leaves unexplained, from its `loglik` per row.
    ///
    /// Independent errors of variance v·noiseᵢ have the mean log density -½(log 2πv + mean log noise + 1). The result
    /// is the v at which that equals `loglik`, over the response's weighted mean square.
    pub fn unexplained_share(&self, loglik: f64) -> f64 {
        let Sample { data, noise, .. } = self.sample;
        let squares = (0..data.len()).map(|row| data.row(row)[0].powi(2) / noise_at(noise, row)).sum::<f64>();
        let mean_log_noise = noise.iter().map(|noise| noise.ln()).sum::<f64>() / data.len() as f64;
        let error_variance = (-2.0 * loglik - 1.0 - mean_log_noise).exp() / std::f64::consts::TAU;
        error_variance / (squares / data.len() as f64)
    }

    /// Whether large cells may fit `model` better than a few neighbours do, because it has many covariates or a faint
    /// signal. `loglik` is its log-likelihood per row.
    ///
    /// Cells are not an option if the caller has set the number of neighbours, or if rows of one group must not predict
    /// each other.
    pub fn may_need_cells(&self, model: &Model, loglik: f64) -> bool {
        let allows_cells =
            self.settings.m.is_none() && self.sample.groups.is_none() && !model.terms.is_empty();
        allows_cells && (model.terms.len() >= MANY_TERMS || self.unexplained_share(loglik) > FAINT_SHARE)
    }

    /// Finds `m` neighbours for each of the `targets` among the first `known` rows, leaving out the target itself and
    /// the rest of its group. A model without terms gets no neighbours.
    pub fn leave_out(
        &self,
        model: &Model,
        known: usize,
        targets: &[u32],
        m: usize,
    ) -> Result<ConditioningSets> {
        let space = model.space(&self.points);
        let m = if model.terms.is_empty() { 0 } else { m };
        Index::new(&space, known).leave_out(
            self.runtime,
            &space.select(targets),
            self.sample.groups.as_deref(),
            targets,
            m,
        )
    }

    /// Predicts the target of each block from its neighbours. Returns the prediction errors, and then their variances
    /// as shares of the process's variance.
    pub fn errors(&self, model: &Model, blocks: &ConditioningSets) -> Result<(Vec<f64>, Vec<f64>)> {
        let residuals = self.sample.residuals(&model.beta, 1.0);
        let means = self.vecchia(&model.correlation(), blocks).conditional_means(self.runtime, &residuals)?;
        Ok((means.errors(&blocks.targets, &residuals, &[1.0]), means.variances))
    }

    /// The Vecchia summands of `blocks`, with the sample's points and noise.
    pub fn vecchia<'a>(&'a self, correlation: &'a Correlation, blocks: &'a ConditioningSets) -> Vecchia<'a> {
        Vecchia::new(correlation, &self.points, blocks).with_noise(&self.sample.noise)
    }

    /// The scatter of merged replicates about their means, if there is any. A subset of the summands counts a share of
    /// it in proportion to its size.
    fn scatter(&self, conditioning: &Conditioning) -> Option<ScatterShare<'_>> {
        let share = conditioning.targets().len() as f64 / self.sample.len() as f64;
        self.sample.scatter.as_ref().map(|scatter| ScatterShare { scatter, share })
    }

    /// The number of original rows that the summands stand for, counting the replicates that were merged.
    pub fn rows_in(&self, conditioning: &Conditioning) -> f64 {
        conditioning.targets().len() as f64
            + self
                .scatter(conditioning)
                .map_or(0.0, |ScatterShare { scatter, share }| share * scatter.freedom)
    }

    /// The variance at which `model` is to be evaluated, or `None` if the variance is profiled out.
    pub fn variance(&self, model: &Model) -> Option<f64> {
        match self.scale {
            VarianceRule::Profiled => None,
            VarianceRule::Held => Some(model.variance),
            VarianceRule::OfNoise => Some(model.nugget.recip()),
        }
    }

    /// What the cells' covariances need to know of the sample's rows.
    fn rows(&self) -> Rows<'_> {
        let Sample { noise, groupings, fields, .. } = self.sample;
        Rows { points: &self.points, noise, groupings, fields }
    }

    /// Predicts each column of the data at each summand's row, from the rows that it conditions on.
    fn conditional_means(&self, model: &Model, conditioning: &Conditioning) -> Result<Conditionals> {
        let data = &self.sample.data;
        let correlation = model.correlation();
        match conditioning {
            Conditioning::Neighbors(blocks) => {
                self.vecchia(&correlation, blocks).conditional_means(self.runtime, data)
            }
            Conditioning::Dense(cells) => {
                Ok(cells.conditional_means(self.runtime, &correlation, self.rows(), data)?.conditionals)
            }
        }
    }

    /// The log-likelihood with the mean profiled out, without derivatives in the correlation's parameters. If no
    /// `variance` is given, it takes the likeliest.
    pub fn value(
        &self,
        model: &Model,
        conditioning: &Conditioning,
        variance: Option<f64>,
    ) -> Result<Evaluation> {
        let means = self.conditional_means(model, conditioning)?;
        let sums = Sums::of_conditionals(&means, conditioning.targets(), &self.sample.data);
        Ok(sums.with_scatter(self.scatter(conditioning), model.nugget).evaluate(variance))
    }

    /// The likelihood row by row. The `cells` must hold all the rows.
    pub fn summands(&self, model: &Model, cells: &DenseBlocks) -> Result<Summands> {
        let found =
            cells.conditional_means(self.runtime, &model.correlation(), self.rows(), &self.sample.data)?;
        Ok(self.summands_of(model, &cells.rows, &found.conditionals, &found.solved))
    }

    /// The likelihood row by row, from a factorisation that the caller has made. `rows` lists all the rows. In the same
    /// order, `means` holds their conditional distributions, and `solved` holds K⁻¹ times the data, where K is the
    /// correlation matrix with the noise.
    pub fn summands_of(
        &self,
        model: &Model,
        rows: &[u32],
        means: &Conditionals,
        solved: &Points,
    ) -> Summands {
        let data = &self.sample.data;
        let whole = Sums::of_conditionals(means, rows, data).evaluate(self.variance(model));
        let contrast = whole.contrast();
        let zeros = vec![0.0; data.len()];
        let mut summands = Summands { log_scores: zeros.clone(), innovations: zeros.clone(), scores: zeros };
        for (at, (&row, error)) in rows.iter().zip(means.errors(rows, data, &contrast)).enumerate() {
            let row = row as usize;
            let variance = means.variances[at] * whole.variance;
            summands.innovations[row] = error / variance.sqrt();
            summands.scores[row] = dot(solved.row(at), &contrast) / whole.variance;
            summands.log_scores[row] =
                -0.5 * ((std::f64::consts::TAU * variance).ln() + error * error / variance);
        }
        summands
    }

    /// Each row's *cavity*: the mean and variance of its noise-free function value, linear mean included, given the
    /// other rows of its cell.
    pub fn cavities(&self, model: &Model, cells: &DenseBlocks) -> Result<Vec<Estimate>> {
        let residuals = self.sample.residuals(&model.beta, 1.0);
        let found = cells.leave_one_out(self.runtime, &model.correlation(), self.rows(), &residuals)?;
        let mut cavities = vec![Estimate::default(); residuals.len()];
        for (at, (&row, error)) in
            cells.rows.iter().zip(found.errors(&cells.rows, &residuals, &[1.0])).enumerate()
        {
            // The left-out variance includes the row's own noise, which is no part of the function.
            let function_variance =
                found.variances[at] - model.nugget * noise_at(&self.sample.noise, row as usize);
            cavities[row as usize] = Estimate {
                value: self.sample.data.row(row as usize)[0] - error,
                variance: model.variance * function_variance.max(0.0),
            };
        }
        Ok(cavities)
    }

    /// As [`Self::value`], with the gradient and the information. The parameters are the variance, each term's squared
    /// relevance and the nugget. Cells add those of the random effects and of the fields (the `gp()` terms).
    pub fn derivatives(
        &self,
        model: &Model,
        conditioning: &Conditioning,
        variance: Option<f64>,
    ) -> Result<Evaluation> {
        let data = &self.sample.data;
        let correlation = model.correlation();
        match conditioning {
            Conditioning::Neighbors(blocks) => Ok(self
                .vecchia(&correlation, blocks)
                .derivative_sums(self.runtime, data)?
                .with_scatter(self.scatter(conditioning), model.nugget)
                .evaluate(variance)),
            Conditioning::Dense(cells) => {
                let residuals = self.sample.residuals(&model.beta, 1.0);
                cells.evaluate(
                    self.runtime,
                    &correlation,
                    self.rows(),
                    (data, &residuals),
                    self.scatter(conditioning),
                    variance,
                )
            }
        }
    }
}
