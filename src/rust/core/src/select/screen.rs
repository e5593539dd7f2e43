//! Ranks the unselected covariates by three screens: the likelihood's gradient, and bins of the
//! residuals and of their sizes.

use super::bins::{Binning, Dependence, dependence, size_ranks, tamed};
use super::products::{MOST_COLUMNS, best_pair};
use super::stage::{Fitted, Stage};
use crate::Random;
use crate::likelihood::Vecchia;
use crate::model::{Model, Term};
use crate::runtime::Result;
use crate::sample::draw;
use crate::stats::{dot, standardize};

/// The gradient screen takes this share of the summands, but no fewer than the count.
const GRADIENT_SUMMANDS: (f64, usize) = (0.1, 1000);
const GRADIENT_NEIGHBORS: usize = 24;

#[derive(Debug, Clone, Copy)]
pub(super) struct Candidate {
    pub column: usize,
    pub z: f64,
    /// A relevance, in standard units, that suits what the screen saw.
    pub relevance: f64,
    /// Whether it was the residuals' size that depended on the column.
    pub by_size: bool,
}

pub(super) struct Screen {
    /// The best of each screen, then the second best of each, and so on; no column twice.
    pub candidates: Vec<Candidate>,
    /// The share of the response's variance that the model leaves.
    pub unexplained: f64,
    /// The relevance, in standard units, of a bold start.
    pub boldness: f64,
    residuals: Vec<f64>,
}

impl Stage<'_> {
    pub fn screen(&self, fitted: &Fitted, random: &mut Random) -> Result<Screen> {
        let (problem, model) = (self.problem, &fitted.model);
        let likelihood = self.likelihood(model);
        let summands = likelihood.summands(model, &fitted.conditioning)?;
        let unexplained = likelihood.unexplained_share(summands.loglik() / self.sample.len() as f64);
        let innovations = summands.innovations;
        // A new covariate should stir up about as much variance as is left to explain, not more.
        let boldness = (3.0 * unexplained.sqrt()).min(1.0);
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
                    relevance: boldness * if which == 0 { 0.2 } else { 0.3 } * resolution.min(16) as f64,
                    by_size: which == 1,
                }
            };
            binned.iter().enumerate().map(candidate).collect()
        };
        let mut rankings = vec![by_bins(0), by_bins(1)];
        if !model.terms.is_empty() {
            let count = ((GRADIENT_SUMMANDS.0 * self.sample.len() as f64) as usize).max(GRADIENT_SUMMANDS.1);
            let positions = draw(self.sample.len(), count, random);
            let blocks = self.index(&likelihood, model)?.blocks(
                problem.runtime,
                &positions,
                GRADIENT_NEIGHBORS.min(self.m),
            )?;
            let gradients = Vecchia::new(&model.correlation(), &likelihood.points, &blocks).screen(
                problem.runtime,
                &self.sample.residuals(&model.beta, model.variance.sqrt()),
                problem.covariates,
                &self.sample.rows,
            )?;
            let ranking = gradients.iter().enumerate().map(|(column, found)| Candidate {
                column,
                z: found.z(),
                relevance: 0.0,
                by_size: false,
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
        let covariates = self.problem.covariates;
        for term in model.terms.iter().chain(&model.terms).filter(|_| self.sample.len() >= 1000) {
            let values = covariates.values(term.column, &self.sample.rows);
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
        let covariates = self.problem.covariates;
        // In the covariates' own order, so that each column is read from front to back.
        let mut entries: Vec<(u32, [f64; 2])> =
            self.sample.rows.iter().enumerate().map(|(at, &row)| (row, [first[at], second[at]])).collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        let (rows, responses): (Vec<u32>, Vec<[f64; 2]>) = entries.into_iter().unzip();
        self.problem.runtime.flat_map_chunks(covariates.width(), 16, |columns| {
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
        let pair = best_pair(self.problem, &columns, &self.sample.rows, &screen.residuals)?;
        let new = pair.into_iter().flatten().filter(|&column| !fitted.model.has(column));
        Ok(new
            .map(|column| Candidate {
                column,
                z: f64::INFINITY,
                relevance: 0.5 * screen.boldness,
                by_size: false,
            })
            .collect())
    }

    /// The first `most` of the candidates that are no copy of a term or of an earlier candidate.
    pub fn distinct_terms(&self, fitted: &Fitted, candidates: &[Candidate], most: usize) -> Vec<Term> {
        let shape = |column: usize| {
            let mut values = self.problem.covariates.values(column, &self.sample.rows);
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
        distinct.map(|candidate| self.problem.term(candidate.column, candidate.relevance)).collect()
    }
}
