//! The likelihood of a sample as a function of a model.

use crate::data::{Estimate, Sample, Scatter, noise_at};
use crate::geometry::{Blocks, Index, OrderedIndex, Points, maximin_order};
use crate::likelihood::{Conditionals, Correlation, DenseBlocks, Evaluation, Rows, Sums, Vecchia};
use crate::model::{Model, Ordering, Settings};
use crate::support::random::{Random, draw, shuffled};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// Above this many rows an automatic ordering is random.
const MOST_FOR_MAXIMIN: usize = 100_000;

/// From this many covariates on, near rows may be too far to serve.
pub(crate) const MANY_TERMS: usize = 16;

/// A model is faint if it leaves this share of the response's variance.
pub(crate) const FAINT_SHARE: f64 = 0.6;

/// The most rows in one dense factorisation, which takes rows³/3 operations and 8·rows² bytes.
pub(crate) const MOST_DENSE_ROWS: usize = 6500;

/// What each summand conditions on.
#[derive(Clone)]
pub(crate) enum Conditioning {
    Neighbors(Blocks),
    Dense(DenseBlocks),
}

impl Conditioning {
    pub fn targets(&self) -> &[u32] {
        match self {
            Self::Neighbors(blocks) => &blocks.targets,
            Self::Dense(cells) => &cells.rows,
        }
    }

    /// About `count` of the summands, with at most `m` neighbours each.
    pub fn thinned(&self, count: usize, m: usize, random: &mut Random) -> Self {
        match self {
            Self::Neighbors(blocks) => Self::Neighbors(blocks.subset(&draw(blocks.len(), count, random), m)),
            Self::Dense(cells) => Self::Dense(cells.thinned(count, random)),
        }
    }
}

/// The likelihood of a sample under models with one set of terms.
#[derive(Clone)]
pub(crate) struct Objective<'a> {
    pub runtime: &'a Runtime,
    pub settings: &'a Settings,
    pub sample: &'a Sample,
    pub points: Points,
    pub scale: Scale,
}

/// Where a model's variance comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scale {
    Profiled,
    Held,
    /// The noise is known, so the variance is one over the nugget.
    OfNoise,
}

/// Each summand's share of the log-likelihood, and its standardised prediction error.
#[derive(Clone)]
pub(crate) struct Summands {
    pub log_scores: Vec<f64>,
    pub innovations: Vec<f64>,
    /// The slope of the log-likelihood in each row's mean.
    pub scores: Vec<f64>,
}

impl Summands {
    pub fn loglik(&self) -> f64 {
        self.log_scores.iter().sum()
    }
}

impl Objective<'_> {
    /// Orders the rows as the settings ask.
    pub fn ordered(&self, model: &Model, random: &mut Random) -> Result<OrderedIndex> {
        let (n, groups) = (self.points.len(), self.sample.groups.as_deref());
        let order = match self.settings.ordering {
            Ordering::Random => shuffled(n, random),
            Ordering::Auto if n > MOST_FOR_MAXIMIN => shuffled(n, random),
            _ => maximin_order(self.runtime, &model.space(&self.points))?,
        };
        Ok(OrderedIndex::of_ordered(model.space_in_order(&self.points, Some(&order)), Some(order), groups))
    }

    /// The typical share of the response's variance left at this log-likelihood per row.
    pub fn unexplained_share(&self, loglik: f64) -> f64 {
        let Sample { data, noise, .. } = self.sample;
        let squares = (0..data.len()).map(|row| data.row(row)[0].powi(2) / noise_at(noise, row)).sum::<f64>();
        let log_noise = noise.iter().map(|noise| noise.ln()).sum::<f64>() / data.len() as f64;
        (-2.0 * loglik - 1.0 - log_noise).exp() / std::f64::consts::TAU / (squares / data.len() as f64)
    }

    /// Whether few neighbours may fail `model`, since it has many dimensions or leaves most of the
    /// variance unexplained. `loglik` is its log-likelihood per row.
    pub fn may_need_cells(&self, model: &Model, loglik: f64) -> bool {
        let is_free = self.settings.m.is_none() && self.sample.groups.is_none() && !model.terms.is_empty();
        is_free && (model.terms.len() >= MANY_TERMS || self.unexplained_share(loglik) > FAINT_SHARE)
    }

    /// Blocks for `targets` from the first `known` rows, without the target and its group.
    pub fn leave_out(&self, model: &Model, known: usize, targets: &[u32], m: usize) -> Result<Blocks> {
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

    /// The prediction errors of the targets, and their variances on the correlation scale.
    pub fn errors(&self, model: &Model, blocks: &Blocks) -> Result<(Vec<f64>, Vec<f64>)> {
        let residuals = self.sample.residuals(&model.beta, 1.0);
        let means = self.vecchia(&model.correlation(), blocks).conditional_means(self.runtime, &residuals)?;
        Ok((means.errors(&blocks.targets, &residuals, &[1.0]), means.variances))
    }

    pub fn vecchia<'a>(&'a self, correlation: &'a Correlation, blocks: &'a Blocks) -> Vecchia<'a> {
        Vecchia::new(correlation, &self.points, blocks).with_noise(&self.sample.noise)
    }

    /// The replicates' scatter, and the share of it that goes with these summands.
    fn scatter(&self, conditioning: &Conditioning) -> Option<(&Scatter, f64)> {
        let share = conditioning.targets().len() as f64 / self.sample.len() as f64;
        self.sample.scatter.as_ref().map(|scatter| (scatter, share))
    }

    /// The number of rows behind these summands.
    pub fn rows_in(&self, conditioning: &Conditioning) -> f64 {
        conditioning.targets().len() as f64
            + self.scatter(conditioning).map_or(0.0, |(scatter, share)| share * scatter.freedom)
    }

    /// The variance at which to evaluate `model`: none where it is profiled out.
    pub fn variance(&self, model: &Model) -> Option<f64> {
        match self.scale {
            Scale::Profiled => None,
            Scale::Held => Some(model.variance),
            Scale::OfNoise => Some(model.nugget.recip()),
        }
    }

    fn rows(&self) -> Rows<'_> {
        let Sample { noise, groupings, fields, .. } = self.sample;
        Rows { points: &self.points, noise, groupings, fields }
    }

    fn conditional_means(&self, model: &Model, conditioning: &Conditioning) -> Result<Conditionals> {
        let (data, correlation) = (&self.sample.data, model.correlation());
        match conditioning {
            Conditioning::Neighbors(blocks) => {
                self.vecchia(&correlation, blocks).conditional_means(self.runtime, data)
            }
            Conditioning::Dense(cells) => {
                Ok(cells.conditional_means(self.runtime, &correlation, self.rows(), data)?.0)
            }
        }
    }

    /// Without derivatives.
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

    /// Row by row, given cells that hold all rows.
    pub fn summands(&self, model: &Model, cells: &DenseBlocks) -> Result<Summands> {
        let (means, solved) =
            cells.conditional_means(self.runtime, &model.correlation(), self.rows(), &self.sample.data)?;
        Ok(self.summands_of(model, &cells.rows, &means, &solved))
    }

    /// From the conditional `means` of the data at all `rows`, and K⁻¹ times the data there.
    pub fn summands_of(
        &self,
        model: &Model,
        rows: &[u32],
        means: &Conditionals,
        solved: &Points,
    ) -> Summands {
        let data = &self.sample.data;
        let whole = Sums::of_conditionals(means, rows, data).evaluate(self.variance(model));
        let (zeros, contrast) = (vec![0.0; data.len()], whole.contrast());
        let mut summands = Summands { log_scores: zeros.clone(), innovations: zeros.clone(), scores: zeros };
        for (at, (&row, error)) in rows.iter().zip(means.errors(rows, data, &contrast)).enumerate() {
            let (row, variance) = (row as usize, means.variances[at] * whole.variance);
            summands.innovations[row] = error / variance.sqrt();
            summands.scores[row] = dot(solved.row(at), &contrast) / whole.variance;
            summands.log_scores[row] =
                -0.5 * ((std::f64::consts::TAU * variance).ln() + error * error / variance);
        }
        summands
    }

    /// What the other rows of its cell say of each row's function.
    pub fn cavities(&self, model: &Model, cells: &DenseBlocks) -> Result<Vec<Estimate>> {
        let residuals = self.sample.residuals(&model.beta, 1.0);
        let found = cells.leave_one_out(self.runtime, &model.correlation(), self.rows(), &residuals)?;
        let mut cavities = vec![Estimate::default(); residuals.len()];
        for (at, (&row, error)) in
            cells.rows.iter().zip(found.errors(&cells.rows, &residuals, &[1.0])).enumerate()
        {
            let own = found.variances[at] - model.nugget * noise_at(&self.sample.noise, row as usize);
            cavities[row as usize] = Estimate {
                value: self.sample.data.row(row as usize)[0] - error,
                variance: model.variance * own.max(0.0),
            };
        }
        Ok(cavities)
    }

    /// With derivatives in the variance, each term's squared relevance, the nugget, the random effects and the fields.
    pub fn derivatives(
        &self,
        model: &Model,
        conditioning: &Conditioning,
        variance: Option<f64>,
    ) -> Result<Evaluation> {
        let (data, correlation) = (&self.sample.data, model.correlation());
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
