//! Who proposes candidates to the search, in the order in which they are heard. No one statistic sees every effect.

use super::fine_scale::FineScale;
use super::lines::LineProposer;
use super::products::ProductProposer;
use super::screen::Screen;
use super::stage::Stage;
use crate::model::{FAINT_SHARE, Model, Term, Warp};
use crate::support::runtime::Result;
use crate::support::stats::{dot, standardize};

pub(super) trait Proposer: Sync {
    /// Sets of candidates to try one after another, each with its best first.
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>>;

    /// How many of a set enter together, given the search's `stride`.
    fn most(&self, _stride: usize) -> usize {
        usize::MAX
    }

    /// Whether it proposes without clear evidence, which only few rows need and can afford.
    fn guesses(&self) -> bool {
        true
    }
}

pub(super) const PROPOSERS: [&dyn Proposer; 6] =
    [&Clear, &FineScale, &LineProposer, &Leading, &Singly, &ProductProposer];

/// A z-score this far above chance is clear.
pub(super) const CLEAR_MARGIN: f64 = 0.8;

/// Guesses that enter together start at this share of the full relevance, lest the fakes drown the rest.
pub(super) const GENTLE_SHARE: f64 = 0.1;

#[derive(Debug, Clone, Copy)]
pub(super) struct Candidate {
    pub column: usize,
    pub z: f64,
    /// A relevance, in standard units, that suits what was seen.
    pub relevance: f64,
    /// Whether its signal has a very short range, which a warp would distort.
    pub is_fine: bool,
}

impl Candidate {
    pub fn new(column: usize, z: f64, relevance: f64) -> Self {
        Self { column, z, relevance, is_fine: false }
    }

    /// The first `most` of the candidates that are no copy of a term. Of a column and its copies, the first is taken.
    pub fn distinct_terms(stage: &Stage, model: &Model, candidates: &[Self], most: usize) -> Vec<Term> {
        let shape = |column: usize| {
            let mut values = stage.problem.covariates.values(column, stage.rows());
            standardize(&mut values);
            values
        };
        let (mut shapes, mut distinct): (Vec<Vec<f64>>, Vec<Self>) =
            (model.columns().into_iter().map(shape).collect(), Vec::new());
        for candidate in candidates.iter().take(most.saturating_mul(2).saturating_add(model.terms.len() + 1))
        {
            let own = shape(candidate.column);
            match shapes.iter().position(|other| dot(&own, other).abs() > (1.0 - 1e-9) * own.len() as f64) {
                Some(at) => at
                    .checked_sub(model.terms.len())
                    .into_iter()
                    .for_each(|at| distinct[at].column = distinct[at].column.min(candidate.column)),
                None if distinct.len() < most => {
                    shapes.push(own);
                    distinct.push(*candidate);
                }
                None => {}
            }
        }
        distinct.iter().map(|candidate| candidate.term(stage)).collect()
    }

    /// A long tail would leave the other values too close together to show their effect, so it enters as a logarithm.
    fn term(&self, stage: &Stage) -> Term {
        let (problem, term) = (stage.problem, stage.problem.term(self.column, self.relevance));
        let may_warp = problem.settings.refinements.warp != Some(false) && problem.settings.start.is_none();
        let warp = (may_warp && !self.is_fine && term.levels.is_none())
            .then(|| Warp::of_long_tail(&problem.some_values(term.column)));
        Term { warp: warp.flatten(), ..term }
    }
}

/// The columns that the screen finds beyond chance. Where columns are few, a first model has them all.
struct Clear;

impl Proposer for Clear {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let is_clear = |candidate: &&Candidate| candidate.z > screen.chance + CLEAR_MARGIN;
        let (clear, others): (Vec<Candidate>, Vec<Candidate>) = screen.candidates.iter().partition(is_clear);
        let takes_all =
            screen.model.terms.is_empty() && screen.candidates.len() <= 2 * stage.problem.settings.k;
        let gently =
            |other: Candidate| Candidate { relevance: GENTLE_SHARE * screen.full_relevance, ..other };
        Ok(vec![clear.into_iter().chain(others.into_iter().filter(|_| takes_all).map(gently)).collect()])
    }

    fn most(&self, stride: usize) -> usize {
        2 * stride
    }

    fn guesses(&self) -> bool {
        false
    }
}

/// The leading columns, clear or not, together from a long range.
struct Leading;

impl Proposer for Leading {
    fn propose(&self, _: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let gently = |own: &Candidate| Candidate {
            relevance: own.relevance.min(GENTLE_SHARE * screen.full_relevance),
            ..*own
        };
        Ok(vec![screen.candidates.iter().map(gently).collect()])
    }

    fn most(&self, stride: usize) -> usize {
        stride + stride / 2
    }
}

/// Those near chance, one by one from a short range, since the screen sees only part of an interaction. Once a model
/// explains most of the response, only the first gets that.
struct Singly;

impl Proposer for Singly {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let count = if screen.unexplained > FAINT_SHARE { stage.problem.settings.k } else { 1 };
        let near = screen
            .candidates
            .iter()
            .take(count)
            .filter(|candidate| candidate.z > screen.chance - CLEAR_MARGIN);
        Ok(near
            .map(|own| vec![Candidate { relevance: own.relevance.max(screen.full_relevance), ..*own }])
            .collect())
    }
}
