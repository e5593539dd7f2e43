//! Prediction from each target's nearest neighbours, where the rows are too many, or their noise too small, for the
//! posterior's blocks to serve.
//!
//! The low-rank part of the posterior gives a *trend*: the linear mean, the function's broad shape, and the random
//! effects that blocks share. What the trend leaves is kriged from the m nearest *records* (distinct training rows).
//! With K their covariance including the noise, k their covariances with the target, and r their data less the trend,
//! the prediction is trend + kᵀK⁻¹r, with the variance k₀ - kᵀK⁻¹k.
//!
//! The neighbours' own random effects are in the trend or in K. A target has none, so its prediction is that of the
//! population.
//!
//! Neighbours come from all the records, and not only from the first, *pooled* ones that the posterior was fitted to.
//! Only the search index is kept for them all. The rest is computed for the records that some prediction needs. A
//! *place* is a record's position in the list of records.

use faer::Mat;

use super::posterior::Posterior;
use crate::data::{Estimate, Grouping, pick};
use crate::geometry::{ConditioningSets, Index, NONE};
use crate::likelihood::{Coordinates, Runs};
use crate::model::budget::{BLOCK_ROWS, CHECKED_ROWS};
use crate::refine::terms::features::Features;
use crate::refine::terms::process::Process;
use crate::response::Beliefs;
use crate::solvers::{Anchored, ModelRows};
use crate::support::cholesky::Cholesky;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean};

/// One parallel task computes the coordinates of this many records.
const READ_ROWS: usize = 1 << 11;

/// Targets are kriged in batches that have at most this many neighbours in all, which bounds the memory.
const HELD_ROWS: usize = 1 << 18;

/// One parallel task kriges this many targets.
const TARGETS_PER_TASK: usize = 16;

/// A number of neighbours is worthwhile if it removes this share of the least squared error so far.
const WORTHWHILE: f64 = 0.01;

/// These numbers of neighbours are tried in turn.
const TRIED_COUNTS: [usize; 4] = [BLOCK_ROWS / 8, BLOCK_ROWS / 4, BLOCK_ROWS / 2, BLOCK_ROWS];

/// A target lies in a gap if its nearest neighbour is at more than this share of the farthest neighbour's distance.
const IN_GAP: f64 = 0.5;

/// A target in a gap gets `NEIGHBORS_IN_GAP` neighbours from each of several ever sparser samples of the records. Each
/// of the `THINNINGS` is a sample of one record in so many.
const NEIGHBORS_IN_GAP: usize = 48;
const THINNINGS: [usize; 4] = [1, 4, 16, 128];

/// The numbers of neighbours are compared on at most this many rows.
const COMPARED_ROWS: usize = CHECKED_ROWS / 6;

/// Whether neighbours are worth trying, given the `posterior`'s beliefs about `left_out` rows. No number of neighbours
/// removes the noise, and they remove only a part of the function's variance. So that variance must be a large enough
/// share of the left-out errors.
pub(crate) fn may_gain_by_neighbors(posterior: &Posterior, left_out: &Beliefs) -> bool {
    let pairs = left_out.iter().flatten().zip(posterior.data.iter().flatten());
    let shares: Vec<f64> =
        pairs.map(|(belief, datum)| belief.variance / (belief.variance + datum.variance)).collect();
    mean(&shares) > 2.0 * WORTHWHILE && posterior.anchored.space.dim() > 0
}

/// A fitted process with all its records, whether pooled or not.
#[derive(Clone, Copy)]
pub(crate) struct Neighbors<'a> {
    pub runtime: &'a Runtime,
    pub process: &'a Process,
    /// The posterior on the pooled records, which gives the trend and says which rows are near.
    pub posterior: &'a Posterior,
    /// The observation that stands for each record.
    pub records: &'a [u32],
    /// Each record's normal datum, for each latent function.
    pub data: &'a Beliefs,
    /// The linear mean's design, with a row for each observation.
    pub design: &'a Points,
    /// The random effects, with a row for each observation.
    pub groupings: &'a [Grouping],
    /// Reads the features of any observations.
    pub features: &'a (dyn Fn(&[u32]) -> Features + Sync),
}

impl Neighbors<'_> {
    /// Builds the search index of all the records.
    pub fn index(&self) -> Result<Index> {
        let places = all_rows(self.records.len());
        let dim = self.posterior.anchored.space.dim().max(1);
        let points = Points::by_runs(places.len(), dim, |first, run| {
            for (places, out) in places[first..].chunks(READ_ROWS).zip(run.chunks_mut(READ_ROWS * dim)) {
                // After an interrupt the rest is skipped, and the check below reports it.
                if self.runtime.check().is_ok() {
                    out.copy_from_slice(self.points(&self.read(&places[..out.len() / dim])).values());
                }
            }
        });
        self.runtime.check().map(|()| Index::of_all(points))
    }

    /// The mean and variance of each latent function at the `targets`, from the `m` nearest records of each.
    pub fn predict(&self, index: &Index, targets: &ModelRows, m: usize) -> Result<Beliefs> {
        self.with_trend(targets, &index.nearest(self.runtime, &self.points(&targets.coordinates), m)?)
    }

    /// As [`Self::predict`], but the targets that lie in a gap of the data get far neighbours too. Their nearest
    /// records all lie on the gap's edge, and say little of what lies across or behind it.
    pub fn predict_across_gaps(&self, index: &Index, targets: &ModelRows, m: usize) -> Result<Beliefs> {
        let points = self.points(&targets.coordinates);
        let blocks = index.nearest(self.runtime, &points, m)?;
        let distances_to_rank = |rank: usize| -> Result<Vec<f64>> {
            let places: Vec<u32> = (0..targets.len()).map(|at| blocks.neighbors_of(at)[rank]).collect();
            let others = self.points(&self.coordinates(&places)?);
            let squares = |at: usize| points.row(at).iter().zip(others.row(at)).map(|(a, b)| (a - b).powi(2));
            Ok((0..targets.len()).map(|at| squares(at).sum::<f64>().sqrt()).collect())
        };
        let nearest = distances_to_rank(0)?;
        let farthest = distances_to_rank(blocks.m - 1)?;
        let (in_gaps, among_records): (Vec<u32>, Vec<u32>) =
            (0..targets.len() as u32).partition(|&at| nearest[at as usize] > IN_GAP * farthest[at as usize]);
        let mut beliefs = vec![vec![Estimate::default(); targets.len()]; self.data.len()];
        let across = index.at_several_densities(
            self.runtime,
            &points.select(&in_gaps),
            NEIGHBORS_IN_GAP,
            &THINNINGS,
        )?;
        for (blocks, rows) in [(blocks.subset(&among_records, m), among_records), (across, in_gaps)] {
            for (beliefs, found) in beliefs.iter_mut().zip(self.with_trend(&targets.select(&rows), &blocks)?)
            {
                rows.iter().zip(found).for_each(|(&row, belief)| beliefs[row as usize] = belief);
            }
        }
        Ok(beliefs)
    }

    /// Predicts the records at these `places`, each from `m` neighbours that exclude the record itself and the rest of
    /// its group, if there are `groups`. The record's random effects keep their prior, which adds their variance.
    pub fn leave_out(
        &self,
        index: &Index,
        places: &[u32],
        groups: Option<&[u32]>,
        m: usize,
    ) -> Result<Beliefs> {
        let targets = self.rows(places)?;
        let blocks = index.leave_out(self.runtime, &self.points(&targets.coordinates), groups, places, m)?;
        let mut beliefs = self.with_trend(&targets, &blocks)?;
        beliefs.iter_mut().flatten().for_each(|belief| belief.variance += self.process.group_variance());
        Ok(beliefs)
    }

    /// Chooses the number of neighbours, and returns it with its left-out beliefs about the first records. A record is
    /// left out with its group, if there are `groups`.
    ///
    /// A `wanted` number is taken as it is. Otherwise ever more neighbours are tried, and the result is `None` unless
    /// some number beats the posterior's own left-out beliefs, `by_blocks`.
    pub fn best_count(
        &self,
        index: &Index,
        groups: Option<&[u32]>,
        by_blocks: &Beliefs,
        wanted: Option<usize>,
    ) -> Result<Option<(usize, Beliefs)>> {
        let places = all_rows(by_blocks[0].len().min(COMPARED_ROWS));
        // Every candidate's errors are standardised by the same variances, those of the blocks.
        let loss_of = |beliefs: &Beliefs| {
            let squared_error = |function: usize, row: usize| {
                let datum = self.data[function][row];
                (datum.value - beliefs[function][row].value).powi(2)
                    / (datum.variance + by_blocks[function][row].variance)
            };
            (0..beliefs.len())
                .flat_map(|function| (0..places.len()).map(move |row| squared_error(function, row)))
                .sum::<f64>()
        };
        let mut best = None;
        let mut least_loss = loss_of(by_blocks);
        let mut previous_loss = f64::INFINITY;
        for m in wanted.map_or(TRIED_COUNTS.to_vec(), |m| vec![m]) {
            let beliefs = self.leave_out(index, &places, groups, m)?;
            let loss = loss_of(&beliefs);
            if wanted.is_some() || loss < (1.0 - WORTHWHILE) * least_loss {
                least_loss = loss;
                best = Some((m, beliefs));
            } else if loss > (1.0 - 2.0 * WORTHWHILE) * previous_loss {
                // The last doubling gained little, so a further one is unlikely to win.
                break;
            }
            previous_loss = loss;
        }
        Ok(best)
    }

    /// The kernels' inputs at the records in these `places`. They are taken from the posterior if it has them and there
    /// are no random effects. The effects of shared levels are in the trend, and so are dropped here.
    fn read(&self, places: &[u32]) -> Coordinates<f64> {
        let Anchored { rows: pooled, levels, .. } = &self.posterior.anchored;
        if pooled.groupings.is_empty() && places.iter().all(|&place| (place as usize) < pooled.len()) {
            return pooled.coordinates.select(places);
        }
        let mut features = (self.features)(&pick(self.records, places));
        levels.drop_shared(&mut features.groupings);
        self.process.coordinates(self.runtime, &features, &all_rows(places.len()))
    }

    /// The records in these `places`, with their design and groupings.
    fn rows(&self, places: &[u32]) -> Result<ModelRows> {
        let observations = pick(self.records, places);
        Ok(ModelRows {
            coordinates: self.coordinates(places)?,
            design: self.design.select(&observations),
            groupings: Grouping::subset(self.groupings, &observations),
        })
    }

    /// [`Self::read`] in parallel, for many records.
    fn coordinates(&self, places: &[u32]) -> Result<Coordinates<f64>> {
        let mut all = self.read(&[]);
        let parts = self.runtime.map_chunks(places.len(), READ_ROWS, |range| self.read(&places[range]))?;
        parts.into_iter().for_each(|part| all.append(part));
        Ok(all)
    }

    /// The `rows` in the space in which neighbours are sought. An index needs at least one axis, so a space without any
    /// gets a constant.
    fn points(&self, rows: &Coordinates<f64>) -> Points {
        let space = &self.posterior.anchored.space;
        if space.dim() == 0 { Points::from_fn(rows.len, 1, |_, _| 0.0) } else { space.points(rows) }
    }

    /// The trend at some `rows`, for each latent function.
    fn trends(&self, rows: &ModelRows) -> Result<Vec<Vec<f64>>> {
        let Posterior { anchored, given, .. } = self.posterior;
        given.iter().map(|given| anchored.trend(self.runtime, given, rows)).collect()
    }

    /// The predictions at the `targets`: the trend plus the kriged remainder. The `blocks` list each target's
    /// neighbours, in the targets' order.
    fn with_trend(&self, targets: &ModelRows, blocks: &ConditioningSets) -> Result<Beliefs> {
        // A prediction is that of the population, so the targets lose their random effects.
        let mut targets = ModelRows { groupings: Vec::new(), ..targets.clone() };
        targets.coordinates.groups =
            Runs::zeros(targets.len(), self.posterior.anchored.rows.coordinates.groups.width);
        let mut remainders = Vec::new();
        for batch in all_rows(targets.len()).chunks((HELD_ROWS / blocks.m.max(1)).max(1)) {
            remainders
                .extend(self.krige(&targets.coordinates.select(batch), &blocks.subset(batch, blocks.m))?);
        }
        let of_function = |(function, trend): (usize, Vec<f64>)| {
            let add = |(remainder, trend): (&Vec<Estimate>, f64)| Estimate {
                value: remainder[function].value + trend,
                ..remainder[function]
            };
            remainders.iter().zip(trend).map(add).collect()
        };
        Ok(self.trends(&targets)?.into_iter().enumerate().map(of_function).collect())
    }

    /// Kriges what the trend leaves. The result has a list for each target, with an entry for each latent function.
    fn krige(&self, targets: &Coordinates<f64>, blocks: &ConditioningSets) -> Result<Vec<Vec<Estimate>>> {
        let runtime = self.runtime;
        let covariance = self.process.covariance(&(self.features)(&[]));
        // Near targets have many neighbours in common, so each record that is used is read only once.
        let mut used: Vec<u32> = blocks.neighbors.iter().copied().filter(|&place| place != NONE).collect();
        used.sort_unstable();
        used.dedup();
        let neighbors = self.rows(&used)?;
        let trends = self.trends(&neighbors)?;
        let variances = covariance.variances(targets);
        let of_target = |target: usize| -> Result<Vec<Estimate>> {
            let among_used = |place: &u32| used.binary_search(place).ok().map(|at| at as u32);
            let rows: Vec<u32> = blocks.neighbors_of(target).iter().filter_map(among_used).collect();
            let near = neighbors.coordinates.select::<f64>(&rows);
            let among = covariance.among(runtime, &near);
            let across = covariance.between(runtime, &near, &targets.select(&[target as u32]));
            let of_function = |(data, trend): (&Vec<Estimate>, &Vec<f64>)| {
                let data = pick(data, &pick(&used, &rows));
                let root = Cholesky::jittered(runtime, || {
                    let mut matrix = among.clone();
                    data.iter().enumerate().for_each(|(at, datum)| matrix[(at, at)] += datum.variance);
                    matrix
                })?;
                // With LLᵀ = K, the two columns are L⁻¹k and L⁻¹r.
                let whitened = root.solve(Mat::from_fn(rows.len(), 2, |at, side| {
                    if side == 0 { across[(at, 0)] } else { data[at].value - trend[rows[at] as usize] }
                }));
                let covariances = whitened.col_as_slice(0);
                let residuals = whitened.col_as_slice(1);
                let variance = (variances[target] - dot(covariances, covariances)).max(0.0);
                Ok(Estimate { value: dot(covariances, residuals), variance })
            };
            self.data.iter().zip(&trends).map(of_function).collect()
        };
        runtime
            .flat_map_chunks(targets.len, TARGETS_PER_TASK, |range| range.map(of_target).collect())?
            .into_iter()
            .collect()
    }
}
