//! Prediction from a row's nearest neighbours, where the rows are too many or too exact to solve for all at once.
//! The features give a trend, and the neighbours what it leaves. The neighbours' own random effects are in that trend
//! or in their covariance, and a prediction is that of the population.
//!
//! Only the index is kept for all the records. The rest is computed for those that some prediction needs.

use faer::Mat;

use super::posterior::Posterior;
use crate::data::{Estimate, Grouping, pick};
use crate::geometry::{Blocks, Index, NONE};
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

/// The records that one task reads, and the neighbours whose coordinates are held at once.
const READ_ROWS: usize = 1 << 11;
const HELD_ROWS: usize = 1 << 18;

/// More neighbours are taken while they remove this share of the squared error.
const WORTHWHILE: f64 = 0.01;

/// A target lies in a gap if its nearest neighbour is at this share of the farthest one's distance, or more.
const IN_GAP: f64 = 0.5;

/// It then gets so many neighbours from each of these ever sparser samples of the records.
const NEIGHBORS_IN_GAP: usize = 48;
const THINNINGS: [usize; 4] = [1, 4, 16, 128];

/// The rows on which numbers of neighbours are compared.
const COMPARED_ROWS: usize = CHECKED_ROWS / 6;

/// From the `posterior`'s beliefs about `left_out` rows. No number of rows removes the noise, and neighbours remove
/// only part of the rest.
pub(crate) fn may_gain_by_neighbors(posterior: &Posterior, left_out: &Beliefs) -> bool {
    let pairs = left_out.iter().flatten().zip(posterior.data.iter().flatten());
    let shares: Vec<f64> = pairs.map(|(own, datum)| own.variance / (own.variance + datum.variance)).collect();
    mean(&shares) > 2.0 * WORTHWHILE && posterior.anchored.space.dim() > 0
}

/// A process with all its records, whether pooled or not.
#[derive(Clone, Copy)]
pub(crate) struct Neighbors<'a> {
    pub runtime: &'a Runtime,
    pub process: &'a Process,
    pub posterior: &'a Posterior,
    /// Each record's observation, and its datum for each latent function.
    pub records: &'a [u32],
    pub data: &'a Beliefs,
    /// These three go by observation.
    pub design: &'a Points,
    pub groupings: &'a [Grouping],
    pub features: &'a (dyn Fn(&[u32]) -> Features + Sync),
}

impl Neighbors<'_> {
    pub fn index(&self) -> Result<Index> {
        let places = all_rows(self.records.len());
        let points =
            Points::by_runs(places.len(), self.posterior.anchored.space.dim().max(1), |first, run| {
                let dim = self.posterior.anchored.space.dim().max(1);
                for (places, out) in places[first..].chunks(READ_ROWS).zip(run.chunks_mut(READ_ROWS * dim)) {
                    if self.runtime.check().is_ok() {
                        out.copy_from_slice(self.points(&self.read(&places[..out.len() / dim])).values());
                    }
                }
            });
        self.runtime.check().map(|()| Index::of_all(points))
    }

    pub fn predict(&self, index: &Index, targets: &ModelRows, m: usize) -> Result<Beliefs> {
        self.with_trend(targets, &index.nearest(self.runtime, &self.points(&targets.coordinates), m)?)
    }

    /// As [`Self::predict`], with far neighbours too for the targets that lie in a gap. Their nearest rows are all on its
    /// edge, and say little of what lies across or behind it.
    pub fn predict_across_gaps(&self, index: &Index, targets: &ModelRows, m: usize) -> Result<Beliefs> {
        let points = self.points(&targets.coordinates);
        let blocks = index.nearest(self.runtime, &points, m)?;
        let distances = |rank: usize| -> Result<Vec<f64>> {
            let places: Vec<u32> = (0..targets.len()).map(|at| blocks.neighbors_of(at)[rank]).collect();
            let others = self.points(&self.coordinates(&places)?);
            let gaps = |at: usize| points.row(at).iter().zip(others.row(at)).map(|(a, b)| (a - b).powi(2));
            Ok((0..targets.len()).map(|at| gaps(at).sum::<f64>().sqrt()).collect())
        };
        let (nearest, farthest) = (distances(0)?, distances(blocks.m - 1)?);
        let (in_gaps, among): (Vec<u32>, Vec<u32>) =
            (0..targets.len() as u32).partition(|&at| nearest[at as usize] > IN_GAP * farthest[at as usize]);
        let mut beliefs = vec![vec![Estimate::default(); targets.len()]; self.data.len()];
        let across = index.at_several_densities(
            self.runtime,
            &points.select(&in_gaps),
            NEIGHBORS_IN_GAP,
            &THINNINGS,
        )?;
        for (blocks, rows) in [(blocks.subset(&among, m), among), (across, in_gaps)] {
            for (beliefs, found) in beliefs.iter_mut().zip(self.with_trend(&targets.select(&rows), &blocks)?)
            {
                rows.iter().zip(found).for_each(|(&row, belief)| beliefs[row as usize] = belief);
            }
        }
        Ok(beliefs)
    }

    /// At the records in these `places`, without them and their groups, whose effects keep their prior.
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

    /// The `wanted` number of neighbours, or the best if that beats the beliefs `by_blocks`, with its beliefs about the
    /// first records. Each of those is left out, with its one of any `groups`.
    pub fn best_count(
        &self,
        index: &Index,
        groups: Option<&[u32]>,
        by_blocks: &Beliefs,
        wanted: Option<usize>,
    ) -> Result<Option<(usize, Beliefs)>> {
        let places = all_rows(by_blocks[0].len().min(COMPARED_ROWS));
        let loss = |beliefs: &Beliefs| {
            let of = |function: usize, row: usize| {
                let datum = self.data[function][row];
                (datum.value - beliefs[function][row].value).powi(2)
                    / (datum.variance + by_blocks[function][row].variance)
            };
            (0..beliefs.len())
                .flat_map(|function| (0..places.len()).map(move |row| of(function, row)))
                .sum::<f64>()
        };
        let (mut least, mut best, mut last) = (loss(by_blocks), None, f64::INFINITY);
        for m in wanted.map_or([8, 4, 2, 1].map(|part| BLOCK_ROWS / part).to_vec(), |m| vec![m]) {
            let beliefs = self.leave_out(index, &places, groups, m)?;
            let own = loss(&beliefs);
            if wanted.is_some() || own < (1.0 - WORTHWHILE) * least {
                (least, best) = (own, Some((m, beliefs)));
            } else if own > (1.0 - 2.0 * WORTHWHILE) * last {
                break;
            }
            last = own;
        }
        Ok(best)
    }

    fn read(&self, places: &[u32]) -> Coordinates<f64> {
        let Anchored { rows: pooled, levels, .. } = &self.posterior.anchored;
        if pooled.groupings.is_empty() && places.iter().all(|&place| (place as usize) < pooled.len()) {
            return pooled.coordinates.select(places);
        }
        let mut features = (self.features)(&pick(self.records, places));
        levels.drop_shared(&mut features.groupings);
        self.process.coordinates(self.runtime, &features, &all_rows(places.len()))
    }

    fn rows(&self, places: &[u32]) -> Result<ModelRows> {
        let observations = pick(self.records, places);
        Ok(ModelRows {
            coordinates: self.coordinates(places)?,
            design: self.design.select(&observations),
            groupings: Grouping::subset(self.groupings, &observations),
        })
    }

    fn coordinates(&self, places: &[u32]) -> Result<Coordinates<f64>> {
        let mut all = self.read(&[]);
        let parts = self.runtime.map_chunks(places.len(), READ_ROWS, |range| self.read(&places[range]))?;
        parts.into_iter().for_each(|part| all.append(part));
        Ok(all)
    }

    fn points(&self, rows: &Coordinates<f64>) -> Points {
        let space = &self.posterior.anchored.space;
        if space.dim() == 0 { Points::from_fn(rows.len, 1, |_, _| 0.0) } else { space.points(rows) }
    }

    /// For each latent function.
    fn trends(&self, rows: &ModelRows) -> Result<Vec<Vec<f64>>> {
        let Posterior { anchored, given, .. } = self.posterior;
        given.iter().map(|given| anchored.trend(self.runtime, given, rows)).collect()
    }

    /// There is a block of neighbours for each of the `targets`, in their order.
    fn with_trend(&self, targets: &ModelRows, blocks: &Blocks) -> Result<Beliefs> {
        let mut targets = ModelRows { groupings: Vec::new(), ..targets.clone() };
        targets.coordinates.groups =
            Runs::zeros(targets.len(), self.posterior.anchored.rows.coordinates.groups.width);
        let mut found = Vec::new();
        for some in all_rows(targets.len()).chunks((HELD_ROWS / blocks.m.max(1)).max(1)) {
            found.extend(self.krige(&targets.coordinates.select(some), &blocks.subset(some, blocks.m))?);
        }
        let of = |(function, trend): (usize, Vec<f64>)| {
            let add = |(own, trend): (&Vec<Estimate>, f64)| Estimate {
                value: own[function].value + trend,
                ..own[function]
            };
            found.iter().zip(trend).map(add).collect()
        };
        Ok(self.trends(&targets)?.into_iter().enumerate().map(of).collect())
    }

    /// For each target and latent function, what the trend leaves.
    fn krige(&self, targets: &Coordinates<f64>, blocks: &Blocks) -> Result<Vec<Vec<Estimate>>> {
        let runtime = self.runtime;
        let covariance = self.process.covariance(&(self.features)(&[]));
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
                let white = root.solve(Mat::from_fn(rows.len(), 2, |at, side| {
                    if side == 0 { across[(at, 0)] } else { data[at].value - trend[rows[at] as usize] }
                }));
                let (own, data) = (white.col_as_slice(0), white.col_as_slice(1));
                Ok(Estimate { value: dot(own, data), variance: (variances[target] - dot(own, own)).max(0.0) })
            };
            self.data.iter().zip(&trends).map(of_function).collect()
        };
        runtime
            .flat_map_chunks(targets.len, 16, |range| range.map(of_target).collect())?
            .into_iter()
            .collect()
    }
}
