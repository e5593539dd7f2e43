//! The screen, which ranks the unchosen columns by what each could add to the search's present model.
//!
//! No one statistic sees every effect, so three rankings are merged. Each gives a column a z-score.
//!
//! | statistic | sees |
//! | --- | --- |
//! | the means of the scores in bins of the column | a main effect of any shape |
//! | the likelihood's gradient in its squared relevance | a locally linear effect, alone or with chosen columns |
//! | the means of the errors' sizes in the same bins | a column that acts only together with another |
//!
//! A row's *score* is the slope of the log-likelihood in that row's mean, and serves as its residual. Beside a *field*
//! (the process of a `gp()` term) a score test takes the gradient's place. The screen only ranks; the proposers choose.

use super::bins::{Binning, Dependence, clipped, size_ranks};
use super::candidate::Candidate;
use super::clusters::Clusters;
use super::score_test::{CURVE_FEATURES, Nuisance, Scores, Whitening, basis};
use super::stage::{FIRST_ROWS, Stage};
use crate::data::pick;
use crate::geometry::{OrderedIndex, all_rows};
use crate::likelihood::{ColumnGradient, Vecchia};
use crate::model::{Model, Objective};
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::{normal_quantile, standardize};

/// Each ranking contributes at most this many columns.
pub(super) const RANKED_COLUMNS: usize = 2000;

/// The gradient comes from Vecchia's likelihood with this many neighbours.
const GRADIENT_NEIGHBORS: usize = 24;

/// The gradient sums over a tenth of the rows, but over at least this many. Several latent functions each get fewer.
const LEAST_GRADIENT_SUMMANDS: usize = 2 * FIRST_ROWS / 5;

/// An oscillating effect is invisible from a long range. So a candidate's relevance grows with the number of bins that
/// showed its effect, by these shares of the full relevance for each bin, up to `MOST_COUNTED_BINS`.
const RELEVANCE_PER_BIN_OF_MEANS: f64 = 0.2;
const RELEVANCE_PER_BIN_OF_SIZES: f64 = 0.3;
const MOST_COUNTED_BINS: usize = 16;

/// A thread takes this many columns at a time.
const COLUMNS_PER_CHUNK: usize = 16;

/// The ranked candidates at one model, with the residuals that the proposers read.
pub(crate) struct Screen {
    pub model: Model,
    /// The best by each statistic, then the second best by each, and so on; no column twice.
    pub candidates: Vec<Candidate>,
    /// The z-score that the best of the candidates reaches by chance.
    pub chance_z: f64,
    /// The share of the response's variance that the model leaves.
    pub unexplained: f64,
    /// The relevance, in standard units, at which a new covariate would account for about that much variance.
    pub full_relevance: f64,
    /// For each latent function, the rows' scores, clipped and standardised.
    pub scores: Vec<Vec<f64>>,
    /// For each latent function, the rows' prediction errors, clipped and standardised.
    pub errors: Vec<Vec<f64>>,
}

/// A candidate for every column, from each of the two statistics in bins.
struct BinnedCandidates {
    by_means: Vec<Candidate>,
    by_sizes: Vec<Candidate>,
}

impl Screen {
    pub fn new(stage: &Stage, model: &Model, random: &mut Random) -> Result<Self> {
        let objective = stage.objective(model);
        let summands = stage.summands_with(&objective, model)?;
        let unexplained = objective.unexplained_share(summands.loglik() / stage.sample.len() as f64);
        let clipped_by_function = |values: &[f64]| values.chunks_exact(stage.len()).map(clipped).collect();
        let mut screen = Self {
            model: model.clone(),
            candidates: Vec::new(),
            chance_z: stage.chance_z(),
            unexplained,
            full_relevance: (3.0 * unexplained.sqrt()).min(1.0),
            scores: clipped_by_function(&summands.scores),
            errors: clipped_by_function(&summands.innovations),
        };
        let BinnedCandidates { by_means, mut by_sizes } = screen.by_bins(stage)?;
        // The gradient knows of no fields, and the bins overlook a column that is as smooth as a field.
        let by_slope = if stage.has_fields() {
            screen.by_score_test(stage, &summands.scores)?
        } else {
            by_gradient(stage, &objective, model, random)?
        };
        // The size of a pseudo-datum's error follows the fitted function, and so says nothing about other columns. On a
        // large stage, a strong effect on the sizes would already have shown in fewer rows.
        if (stage.working.has_pseudo_data() && !model.terms.is_empty()) || stage.is_large() {
            by_sizes.clear();
        }
        let rankings = [by_means, by_slope, by_sizes].map(|candidates| ranked(stage, model, candidates));
        screen.candidates = interleaved(&rankings, stage.problem.covariates.width());
        Ok(screen)
    }

    /// Tests how the scores, and the errors' sizes, depend on the bins of each column. With several latent functions, a
    /// column gets its largest z-score in any of them.
    fn by_bins(&self, stage: &Stage) -> Result<BinnedCandidates> {
        let runtime = stage.problem.runtime;
        let covariates = stage.problem.covariates;
        let order = stage.reading_order();
        let rows = pick(stage.rows(), &order);
        // Each row has its score and the rank of its error's size side by side, so that one pass tallies both.
        let paired = |(scores, errors): (&Vec<f64>, &Vec<f64>)| {
            let scores = self.detrended(stage, scores.clone());
            let sizes = self.detrended(stage, size_ranks(errors));
            order.iter().map(|&at| [scores[at as usize], sizes[at as usize]]).collect()
        };
        let responses: Vec<Vec<[f64; 2]>> = self.scores.iter().zip(&self.errors).map(paired).collect();
        let dependences = runtime.flat_map_chunks(covariates.width(), COLUMNS_PER_CHUNK, |columns| {
            let mut values = Vec::new();
            let test = |column| {
                covariates.read(column, &rows, &mut values);
                strongest_dependences(&values, covariates.levels(column), &responses)
            };
            columns.map(test).collect()
        })?;
        let candidate = |column: usize, Dependence { z, resolution }, relevance_per_bin: f64| {
            let bins = resolution.min(MOST_COUNTED_BINS) as f64;
            Candidate::new(column, z, self.full_relevance * relevance_per_bin * bins)
        };
        let (by_means, by_sizes) = dependences
            .into_iter()
            .enumerate()
            .map(|(column, [of_means, of_sizes])| {
                let by_means = candidate(column, of_means, RELEVANCE_PER_BIN_OF_MEANS);
                let by_sizes = candidate(column, of_sizes, RELEVANCE_PER_BIN_OF_SIZES);
                (by_means, by_sizes)
            })
            .unzip();
        Ok(BinnedCandidates { by_means, by_sizes })
    }

    /// Standardises the `response` after two sweeps of backfitting on the bins of the model's covariates. Its
    /// dependence on those covariates would otherwise show in every column that is correlated with them. With few rows
    /// the backfitting would remove signal too, and is skipped.
    fn detrended(&self, stage: &Stage, mut response: Vec<f64>) -> Vec<f64> {
        let has_enough_rows = 2 * stage.len() >= FIRST_ROWS;
        if has_enough_rows {
            for term in self.model.terms.iter().chain(&self.model.terms) {
                let values = stage.problem.covariates.values(term.column, stage.rows());
                Binning::new(&values, term.levels).subtract_means(&values, &mut response);
            }
        }
        standardize(&mut response);
        response
    }

    /// Gives each column the z-score of a score test of its line and, where the cost allows, of a gentle curve. The
    /// rows are whitened for the fields, and the lines of the model's covariates are held fixed.
    fn by_score_test(&self, stage: &Stage, scores: &[f64]) -> Result<Vec<Candidate>> {
        let width = stage.problem.covariates.width();
        let whitening = Whitening::new(stage, &self.model)?;
        let nuisance = Nuisance::of_columns(stage, &whitening, &self.model.columns(), 1);
        let root = nuisance.root_of_all()?;
        let scores = nuisance.residuals(&root, whitening.scores(&stage.split_by_function(scores)).as_ref());
        let independent = Clusters::default();
        let affords_curves = width * stage.len() <= RANKED_COLUMNS * FIRST_ROWS / CURVE_FEATURES;
        let feature_count = if affords_curves { CURVE_FEATURES } else { 1 };
        let relevance = 2.0 * RELEVANCE_PER_BIN_OF_MEANS * self.full_relevance;
        stage.problem.runtime.flat_map_chunks(width, COLUMNS_PER_CHUNK, |columns| {
            let bases: Vec<_> =
                columns.clone().map(|column| basis(stage, column, stage.len(), feature_count)).collect();
            let all_features = nuisance.residuals(&root, whitening.features(&bases.concat()).as_ref());
            let mut first_feature = 0;
            let candidate = |(column, basis): (usize, &Vec<Vec<f64>>)| {
                let features = all_features.subcols(first_feature, basis.len());
                first_feature += basis.len();
                let log_p_values = |function: usize| {
                    let values = scores.col_as_slice(function);
                    Scores { values, free_share: 1.0, clusters: &independent }.nested_tests(features)
                };
                let least_log_p = (0..scores.ncols()).flat_map(log_p_values).fold(0.0, f64::min);
                let z = -normal_quantile(least_log_p.exp().clamp(1e-300, 0.5));
                Candidate::new(column, z, relevance)
            };
            columns.zip(&bases).map(candidate).collect()
        })
    }
}

/// Returns the strongest dependence of each of two responses on a column's `values`, in any latent function.
fn strongest_dependences(
    values: &[f64],
    levels: Option<usize>,
    responses: &[Vec<[f64; 2]>],
) -> [Dependence; 2] {
    let binning = Binning::new(values, levels);
    let mut strongest = [Dependence::default(); 2];
    for of_function in responses {
        let tally = binning.tally(values, of_function);
        for (strongest, sums) in strongest.iter_mut().zip(&tally.sums) {
            // The responses have unit variance, so the variance of a bin's sum is its count.
            let found = binning.dependence(sums, &tally.counts);
            *strongest = std::cmp::max_by(*strongest, found, |a, b| a.z.total_cmp(&b.z));
        }
    }
    strongest
}

/// Gives each column the z-score of the gradient of Vecchia's log-likelihood in its squared relevance, on a random part
/// of the summands. The gradient suggests no range, so the relevance is zero. An empty model gets no candidates.
fn by_gradient(
    stage: &Stage,
    objective: &Objective,
    model: &Model,
    random: &mut Random,
) -> Result<Vec<Candidate>> {
    if model.terms.is_empty() {
        return Ok(Vec::new());
    }
    let problem = stage.problem;
    let n = stage.len();
    let functions = stage.working.functions();
    let points = objective.points.select(&all_rows(n));
    let index = OrderedIndex::new(model.space(&points), None, stage.working.observed.groups.as_deref());
    let residuals = stage.sample.residuals(&model.beta, model.variance.sqrt());
    let correlation = model.correlation();
    let summands = (n / 10).max(LEAST_GRADIENT_SUMMANDS) / functions.isqrt();
    let mut totals = vec![ColumnGradient::default(); problem.covariates.width()];
    for function in 0..functions {
        let positions = draw(n, summands, random);
        let blocks = index.blocks(problem.runtime, &positions, GRADIENT_NEIGHBORS)?;
        let own_rows: Vec<u32> = (function * n..(function + 1) * n).map(|row| row as u32).collect();
        let noise = pick(&stage.sample.noise, &own_rows);
        let vecchia = Vecchia::new(&correlation, &points, &blocks).with_noise(&noise);
        let gradients = vecchia.screen(
            problem.runtime,
            &residuals.select(&own_rows),
            problem.covariates,
            stage.rows(),
        )?;
        totals.iter_mut().zip(gradients).for_each(|(total, gradient)| total.add(gradient));
    }
    Ok(totals.iter().enumerate().map(|(column, total)| Candidate::new(column, total.z(), 0.0)).collect())
}

/// Drops the `candidates` that are constant or already in the `model`, and sorts the rest by decreasing z-score.
fn ranked(stage: &Stage, model: &Model, mut candidates: Vec<Candidate>) -> Vec<Candidate> {
    candidates
        .retain(|candidate| stage.problem.spreads[candidate.column] > 0.0 && !model.has(candidate.column));
    // The z-scores are rounded, so that copies of a column tie whatever their units, and the first copy comes first.
    candidates.sort_by_key(|candidate| (-candidate.z * 1e6).round() as i64);
    candidates
}

/// Takes the best of each ranking, then the second best of each, and so on. A column that turns up again keeps its
/// first place, with the z-score and the relevance from the ranking in which its z-score is largest.
fn interleaved(rankings: &[Vec<Candidate>], width: usize) -> Vec<Candidate> {
    let mut merged: Vec<Candidate> = Vec::new();
    let mut place_of_column = vec![usize::MAX; width];
    for rank in 0..RANKED_COLUMNS {
        for &candidate in rankings.iter().filter_map(|ranking| ranking.get(rank)) {
            match merged.get_mut(place_of_column[candidate.column]) {
                Some(known) if candidate.z > known.z => *known = candidate,
                Some(_) => {}
                None => {
                    place_of_column[candidate.column] = merged.len();
                    merged.push(candidate);
                }
            }
        }
    }
    merged
}
