//! Ranks the unchosen columns by three statistics: bins of the residuals, the likelihood's gradient, and bins of
//! the residuals' sizes.

use super::bins::{Binning, Dependence, clipped, size_ranks};
use super::proposers::Candidate;
use super::score_test::{CURVE, Clusters, Nuisance, Scores, Whitening, basis};
use super::search::FIRST_ROWS;
use super::stage::Stage;
use crate::data::pick;
use crate::geometry::{OrderedIndex, all_rows};
use crate::likelihood::{ColumnGradient, Vecchia};
use crate::model::{Model, Objective};
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::{normal_quantile, standardize};

/// The most columns that are ranked.
pub(super) const RANKED_COLUMNS: usize = 2000;

const GRADIENT_NEIGHBORS: usize = 24;

/// A candidate starts with about a range to each wiggle that the bins saw, in the residuals or in their
/// sizes, since an oscillating effect is invisible from a long range.
const RELEVANCE_PER_BIN: [f64; 2] = [0.2, 0.3];

pub(super) struct Screen {
    pub model: Model,
    /// The best by each statistic, then the second best by each, and so on; no column twice.
    pub candidates: Vec<Candidate>,
    /// The z-score that the best of the candidates reaches by chance.
    pub chance: f64,
    /// The share of the response's variance that the model leaves.
    pub unexplained: f64,
    /// The relevance, in standard units, at which a new covariate stirs up about as much variance as that.
    pub full_relevance: f64,
    /// For each latent function, the slope of the log-likelihood in each row's mean, and each row's error.
    pub scores: Vec<Vec<f64>>,
    pub errors: Vec<Vec<f64>>,
}

impl Screen {
    pub fn new(stage: &Stage, model: &Model, random: &mut Random) -> Result<Self> {
        let (problem, objective) = (stage.problem, stage.objective(model));
        let summands = stage.summands(&objective, model)?;
        let unexplained = objective.unexplained_share(summands.loglik() / stage.sample.len() as f64);
        let each = |values: &[f64]| values.chunks_exact(stage.len()).map(clipped).collect();
        let mut screen = Self {
            model: model.clone(),
            candidates: Vec::new(),
            chance: stage.chance(),
            unexplained,
            full_relevance: (3.0 * unexplained.sqrt()).min(1.0),
            scores: each(&summands.scores),
            errors: each(&summands.innovations),
        };
        let [by_means, by_sizes] = screen.binned(stage)?;
        // The gradient knows of no fields, and the bins overlook a column that is as smooth as those are.
        let second = match stage.has_fields() {
            true => screen.beside_fields(stage, &summands.scores)?,
            false => gradients(stage, &objective, model, random)?,
        };
        let mut rankings = [by_means, second, by_sizes];
        // Only the Gaussian noise has a size of its own, and a strong effect on it has shown in fewer rows.
        if stage.working.follows_model() && !model.terms.is_empty() || stage.len() > 2 * FIRST_ROWS {
            rankings[2].clear();
        }
        for ranking in &mut rankings {
            ranking
                .retain(|candidate| problem.spreads[candidate.column] > 0.0 && !model.has(candidate.column));
            // Rounded, so that copies of a column tie whatever their units, and the first comes first.
            ranking.sort_by_key(|candidate| (-candidate.z * 1e6).round() as i64);
        }
        let mut places = vec![usize::MAX; problem.covariates.width()];
        for &candidate in
            (0..RANKED_COLUMNS).flat_map(|rank| rankings.iter().filter_map(move |ranking| ranking.get(rank)))
        {
            match screen.candidates.get_mut(places[candidate.column]) {
                Some(known) if candidate.z > known.z => *known = candidate,
                Some(_) => {}
                None => {
                    places[candidate.column] = screen.candidates.len();
                    screen.candidates.push(candidate);
                }
            }
        }
        Ok(screen)
    }

    /// Each column by the score test of its line and, where the cost allows, of a gentle curve.
    fn beside_fields(&self, stage: &Stage, scores: &[f64]) -> Result<Vec<Candidate>> {
        let (width, whitening) = (stage.problem.covariates.width(), Whitening::new(stage, &self.model)?);
        let nuisance = Nuisance::of_columns(stage, &whitening, &self.model.columns(), 1);
        let (root, clusters) = (nuisance.root(|_| true)?, Clusters::default());
        let scores: Vec<Vec<f64>> = scores.chunks_exact(stage.len()).map(<[f64]>::to_vec).collect();
        let scores = nuisance.residuals(&root, whitening.scores(&scores).as_ref());
        let count = if width * stage.len() <= RANKED_COLUMNS * FIRST_ROWS / CURVE { CURVE } else { 1 };
        stage.problem.runtime.flat_map_chunks(width, 16, |columns| {
            let each: Vec<_> =
                columns.clone().map(|column| basis(stage, column, stage.len(), count)).collect();
            let all = nuisance.residuals(&root, whitening.features(&each.concat()).as_ref());
            let mut first = 0;
            let candidate = |(column, own): (usize, &Vec<Vec<f64>>)| {
                let features = all.subcols(first, own.len());
                first += own.len();
                let tests = |function: usize| {
                    let values = scores.col_as_slice(function);
                    Scores { values, freedom: 1.0, clusters: &clusters }.nested_tests(features)
                };
                let log_chance = (0..scores.ncols()).flat_map(tests).fold(0.0, f64::min);
                let z = -normal_quantile(log_chance.exp().clamp(1e-300, 0.5));
                Candidate::new(column, z, 2.0 * RELEVANCE_PER_BIN[0] * self.full_relevance)
            };
            columns.zip(&each).map(candidate).collect()
        })
    }

    /// `response` without its dependence on the model's own covariates, which would otherwise show
    /// in every column that is correlated with those. With few rows that would remove signal too.
    fn detrended(&self, stage: &Stage, mut response: Vec<f64>) -> Vec<f64> {
        for term in self.model.terms.iter().chain(&self.model.terms).filter(|_| 2 * stage.len() >= FIRST_ROWS)
        {
            let values = stage.problem.covariates.values(term.column, stage.rows());
            let binning = Binning::new(&values, term.levels);
            let tally =
                binning.tally(&values, &response.iter().map(|&value| [value, 0.0]).collect::<Vec<_>>());
            for (response, bin) in response.iter_mut().zip(values.iter().map(|&value| binning.bin(value))) {
                *response -= tally.sums[0][bin] / tally.counts[bin];
            }
        }
        standardize(&mut response);
        response
    }

    /// Each column by how the scores depend on it, and by how the errors' sizes do; for several latent functions,
    /// the most that any does.
    fn binned(&self, stage: &Stage) -> Result<[Vec<Candidate>; 2]> {
        let covariates = stage.problem.covariates;
        // In the covariates' own order, so that each column is read from front to back.
        let mut order = all_rows(stage.len());
        order.sort_unstable_by_key(|&at| stage.rows()[at as usize]);
        let paired = |(scores, errors): (&Vec<f64>, &Vec<f64>)| {
            let [means, sizes] = [scores.clone(), size_ranks(errors)].map(|own| self.detrended(stage, own));
            order.iter().map(|&at| [means[at as usize], sizes[at as usize]]).collect()
        };
        let (rows, responses): (_, Vec<Vec<[f64; 2]>>) =
            (pick(stage.rows(), &order), self.scores.iter().zip(&self.errors).map(paired).collect());
        let found = stage.problem.runtime.flat_map_chunks(covariates.width(), 16, |columns| {
            let mut values = Vec::new();
            let test = |column| {
                covariates.read(column, &rows, &mut values);
                let (binning, mut best) =
                    (Binning::new(&values, covariates.levels(column)), [Dependence::default(); 2]);
                for tally in responses.iter().map(|responses| binning.tally(&values, responses)) {
                    for (best, sums) in best.iter_mut().zip(&tally.sums) {
                        *best = std::cmp::max_by(*best, binning.dependence(sums, &tally.counts), |a, b| {
                            a.z.total_cmp(&b.z)
                        });
                    }
                }
                best
            };
            columns.map(test).collect()
        })?;
        Ok([0, 1].map(|which| {
            let candidate = |(column, found): (usize, &[Dependence; 2])| {
                let Dependence { z, resolution } = found[which];
                Candidate::new(
                    column,
                    z,
                    self.full_relevance * RELEVANCE_PER_BIN[which] * resolution.min(16) as f64,
                )
            };
            found.iter().enumerate().map(candidate).collect()
        }))
    }
}

/// Each column by the slope of Vecchia's likelihood in its squared relevance, on a part of the summands.
fn gradients(
    stage: &Stage,
    objective: &Objective,
    model: &Model,
    random: &mut Random,
) -> Result<Vec<Candidate>> {
    if model.terms.is_empty() {
        return Ok(Vec::new());
    }
    let (problem, functions, points) =
        (stage.problem, stage.working.functions(), objective.points.select(&all_rows(stage.len())));
    let index = OrderedIndex::new(model.space(&points), None, stage.working.given.groups.as_deref());
    let (residuals, correlation) =
        (stage.sample.residuals(&model.beta, model.variance.sqrt()), model.correlation());
    let mut totals = vec![ColumnGradient::default(); problem.covariates.width()];
    for function in 0..functions {
        let positions =
            draw(stage.len(), (stage.len() / 10).max(2 * FIRST_ROWS / 5) / functions.isqrt(), random);
        let blocks = index.blocks(problem.runtime, &positions, GRADIENT_NEIGHBORS)?;
        let own: Vec<u32> =
            (function * stage.len()..(function + 1) * stage.len()).map(|row| row as u32).collect();
        let noise = pick(&stage.sample.noise, &own);
        let vecchia = Vecchia::new(&correlation, &points, &blocks).with_noise(&noise);
        let found =
            vecchia.screen(problem.runtime, &residuals.select(&own), problem.covariates, stage.rows())?;
        totals.iter_mut().zip(found).for_each(|(total, part)| total.add(part));
    }
    Ok(totals.iter().enumerate().map(|(column, found)| Candidate::new(column, found.z(), 0.0)).collect())
}
