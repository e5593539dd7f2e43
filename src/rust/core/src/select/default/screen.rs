//! Ranks the unselected covariates by three screens: the likelihood's gradient, and bins of the
//! residuals and of their sizes.

use super::bins::{Binning, Dependence, dependence, size_ranks, tamed};
use super::products::{MOST_COLUMNS, best_pair};
use super::subsample::Subsample;
use crate::model::{Model, Term, Warp};
use crate::optimize::Fitted;
use crate::support::random::Random;
use crate::support::random::draw;
use crate::support::runtime::Result;
use crate::support::stats::{dot, standardize};

/// The gradient screen takes this share of the summands, but no fewer than the count.
const GRADIENT_SUMMANDS: (f64, usize) = (0.1, 1000);
const GRADIENT_NEIGHBORS: usize = 24;

/// A bold start has this relevance per unit of unexplained standard deviation, and at most one.
const BOLDNESS: f64 = 3.0;

/// A candidate starts with about a range to each wiggle that the bins saw, in the residuals or in their
/// sizes, since an oscillating effect is invisible from a long range.
const RELEVANCE_PER_BIN: [f64; 2] = [0.2, 0.3];
const MOST_STARTING_BINS: usize = 16;

/// A product is a smooth surface, so its pair starts at this share of a bold relevance.
const PAIR_RELEVANCE: f64 = 0.5;

/// With fewer rows, taking out bin means would remove signal too.
const ROWS_TO_DETREND: usize = 1000;

#[derive(Debug, Clone, Copy)]
pub(super) struct Candidate {
    pub column: usize,
    pub z: f64,
    /// A relevance, in standard units, that suits what the screen saw.
    pub relevance: f64,
    /// Whether it was the residuals' size that depended on the column.
    pub by_size: bool,
    /// Whether its signal has a very short range, which a warp would distort.
    pub is_fine: bool,
}

pub(super) struct Screen {
    /// The best of each screen, then the second best of each, and so on; no column twice.
    pub candidates: Vec<Candidate>,
    /// The share of the response's variance that the model leaves.
    pub unexplained: f64,
    /// The relevance, in standard units, of a bold start.
    pub boldness: f64,
    pub residuals: Vec<f64>,
}

/// The forward step's view of the candidates, on a subsample.
pub(super) struct Screener<'a>(pub &'a Subsample<'a>);

impl Screener<'_> {
    pub fn screen(&self, fitted: &Fitted, random: &mut Random) -> Result<Screen> {
        let (problem, model) = (self.0.problem, &fitted.model);
        let objective = self.0.objective(model);
        let summands = objective.summands(model, &fitted.conditioning)?;
        let unexplained = objective.unexplained_share(summands.loglik() / self.0.sample.len() as f64);
        let innovations = summands.innovations;
        // A new covariate should stir up about as much variance as is left to explain, not more.
        let boldness = (BOLDNESS * unexplained.sqrt()).min(1.0);
        let residuals = tamed(&innovations);
        let binned = self.binned(
            &self.unexplained(model, residuals.clone()),
            &self.unexplained(model, size_ranks(&innovations)),
        )?;
        let by_bins = |which: usize| -> Vec<Candidate> {
            let candidate = |(column, found): (usize, &[Dependence; 2])| {
                let Dependence { z, resolution } = found[which];
                Candidate {
                    column,
                    z,
                    relevance: boldness
                        * RELEVANCE_PER_BIN[which]
                        * resolution.min(MOST_STARTING_BINS) as f64,
                    by_size: which == 1,
                    is_fine: false,
                }
            };
            binned.iter().enumerate().map(candidate).collect()
        };
        let mut rankings = vec![by_bins(0), by_bins(1)];
        if !model.terms.is_empty() {
            let count =
                ((GRADIENT_SUMMANDS.0 * self.0.sample.len() as f64) as usize).max(GRADIENT_SUMMANDS.1);
            let positions = draw(self.0.sample.len(), count, random);
            let blocks = self.0.index(&objective, model)?.blocks(
                problem.runtime,
                &positions,
                GRADIENT_NEIGHBORS.min(self.0.m),
            )?;
            let gradients = objective.vecchia(&model.correlation(), &blocks).screen(
                problem.runtime,
                &self.0.sample.residuals(&model.beta, model.variance.sqrt()),
                problem.covariates,
                &self.0.sample.rows,
            )?;
            let ranking = gradients.iter().enumerate().map(|(column, found)| Candidate {
                column,
                z: found.z(),
                relevance: 0.0,
                by_size: false,
                is_fine: false,
            });
            rankings.insert(1, ranking.collect());
        }
        for ranking in &mut rankings {
            ranking
                .retain(|candidate| problem.spreads[candidate.column] > 0.0 && !model.has(candidate.column));
            // Rounded, so that copies of a column tie whatever their units, and the first comes first.
            ranking.sort_by_key(|candidate| (-candidate.z * 1e6).round() as i64);
            ranking.truncate(MOST_COLUMNS);
        }
        let merged =
            (0..rankings[0].len()).flat_map(|rank| rankings.iter().map(move |ranking| ranking[rank]));
        let mut places = vec![usize::MAX; problem.covariates.width()];
        let mut candidates: Vec<Candidate> = Vec::new();
        for candidate in merged {
            match candidates.get_mut(places[candidate.column]) {
                Some(known) if candidate.z > known.z => *known = candidate,
                Some(_) => {}
                None => {
                    places[candidate.column] = candidates.len();
                    candidates.push(candidate);
                }
            }
        }
        Ok(Screen { candidates, unexplained, boldness, residuals })
    }

    /// `response` without its dependence on the model's own covariates, which would otherwise show
    /// in every column that is correlated with those.
    fn unexplained(&self, model: &Model, mut response: Vec<f64>) -> Vec<f64> {
        let covariates = self.0.problem.covariates;
        for term in model.terms.iter().chain(&model.terms).filter(|_| self.0.sample.len() >= ROWS_TO_DETREND)
        {
            let values = covariates.values(term.column, &self.0.sample.rows);
            let binning = Binning::new(&values, term.levels.is_some());
            let tally =
                binning.tally(&values, &response.iter().map(|&value| [value, 0.0]).collect::<Vec<_>>());
            for (response, bin) in response.iter_mut().zip(values.iter().map(|&value| binning.bin(value))) {
                *response -= tally.sums[0][bin] / tally.counts[bin];
            }
        }
        standardize(&mut response);
        response
    }

    /// How two standardised responses depend on each column.
    fn binned(&self, first: &[f64], second: &[f64]) -> Result<Vec<[Dependence; 2]>> {
        let covariates = self.0.problem.covariates;
        // In the covariates' own order, so that each column is read from front to back.
        let mut entries: Vec<(u32, [f64; 2])> =
            self.0.sample.rows.iter().enumerate().map(|(at, &row)| (row, [first[at], second[at]])).collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        let (rows, responses): (Vec<u32>, Vec<[f64; 2]>) = entries.into_iter().unzip();
        self.0.problem.runtime.flat_map_chunks(covariates.width(), 16, |columns| {
            let mut values = Vec::new();
            let test = |column| {
                covariates.read(column, &rows, &mut values);
                let tally =
                    Binning::new(&values, covariates.levels(column).is_some()).tally(&values, &responses);
                tally.sums.map(|sums| dependence(&sums, &tally.counts))
            };
            columns.map(test).collect()
        })
    }

    /// A pair of columns whose product the residuals follow, without those already selected.
    pub fn interacting(&self, fitted: &Fitted, screen: &Screen) -> Result<Vec<Candidate>> {
        let ranked = screen.candidates.iter().map(|candidate| candidate.column);
        let columns: Vec<usize> =
            fitted.model.columns().into_iter().chain(ranked).take(MOST_COLUMNS).collect();
        let pair = best_pair(self.0.problem, &columns, &self.0.sample.rows, &screen.residuals)?;
        let new = pair.into_iter().flatten().filter(|&column| !fitted.model.has(column));
        Ok(new
            .map(|column| Candidate {
                column,
                z: f64::INFINITY,
                relevance: PAIR_RELEVANCE * screen.boldness,
                by_size: false,
                is_fine: false,
            })
            .collect())
    }

    /// The first `most` of the candidates that are no copy of a term or of an earlier candidate.
    pub fn distinct_terms(&self, fitted: &Fitted, candidates: &[Candidate], most: usize) -> Vec<Term> {
        let shape = |column: usize| {
            let mut values = self.0.problem.covariates.values(column, &self.0.sample.rows);
            standardize(&mut values);
            values
        };
        let mut shapes: Vec<Vec<f64>> = fitted.model.columns().into_iter().map(shape).collect();
        let is_new = |candidate: &&Candidate| {
            let own = shape(candidate.column);
            let is_new = shapes.iter().all(|other| dot(&own, other).abs() < (1.0 - 1e-9) * own.len() as f64);
            shapes.extend(is_new.then_some(own));
            is_new
        };
        let distinct = candidates.iter().filter(is_new).take(most);
        distinct.map(|candidate| self.term(candidate)).collect()
    }

    /// A long tail would leave the other values too close together to show their effect, so it is tamed.
    fn term(&self, candidate: &Candidate) -> Term {
        let problem = self.0.problem;
        let term = problem.term(candidate.column, candidate.relevance);
        let may_warp = problem.settings.refinements.warp != Some(false) && problem.settings.start.is_none();
        let warp = (may_warp && !candidate.is_fine && term.levels.is_none())
            .then(|| Warp::taming(&problem.some_values(term.column)));
        Term { warp: warp.flatten(), ..term }
    }
}
