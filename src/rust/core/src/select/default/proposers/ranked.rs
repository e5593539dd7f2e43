//! Three proposers that take their candidates straight from the screen's ranking of the unchosen columns.
//!
//! They differ in how much evidence they ask for, how many columns they offer at once, and at what relevance (inverse
//! range) those enter. The screen's *full* relevance is the one at which a new covariate would account for about all
//! the variance that the model leaves.

use super::proposer::{CLEAR_MARGIN, GENTLE_SHARE, Proposer};
use crate::model::FAINT_SHARE;
use crate::select::default::candidate::Candidate;
use crate::select::default::screen::Screen;
use crate::select::default::stage::Stage;
use crate::support::runtime::Result;

/// Proposes the columns whose z-scores are clearly beyond chance. If the model is empty and the candidates are few, the
/// others enter too, at a long range.
pub(super) struct Clear;

impl Proposer for Clear {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let is_clear = |candidate: &&Candidate| candidate.z > screen.chance_z + CLEAR_MARGIN;
        let (mut proposed, others): (Vec<Candidate>, Vec<Candidate>) =
            screen.candidates.iter().partition(is_clear);
        let are_few = screen.candidates.len() <= 2 * stage.problem.settings.k;
        if screen.model.terms.is_empty() && are_few {
            let relevance = GENTLE_SHARE * screen.full_relevance;
            proposed.extend(others.into_iter().map(|other| Candidate { relevance, ..other }));
        }
        Ok(vec![proposed])
    }

    fn most_entering(&self, stride: usize) -> usize {
        2 * stride
    }

    fn guesses(&self) -> bool {
        false
    }
}

/// Proposes the leading columns together, whether or not they are beyond chance, at a long range.
pub(super) struct Leading;

impl Proposer for Leading {
    fn propose(&self, _: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let at_long_range = |candidate: &Candidate| Candidate {
            relevance: candidate.relevance.min(GENTLE_SHARE * screen.full_relevance),
            ..*candidate
        };
        Ok(vec![screen.candidates.iter().map(at_long_range).collect()])
    }

    fn most_entering(&self, stride: usize) -> usize {
        stride + stride / 2
    }
}

/// Proposes the leading columns whose z-scores are near chance or above, one at a time and at a short range. The screen
/// sees only part of an interaction, so such a column may still matter much. While the model explains little, the first
/// k columns get this trial, and later only the first.
pub(super) struct Singly;

impl Proposer for Singly {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let count = if screen.unexplained > FAINT_SHARE { stage.problem.settings.k } else { 1 };
        let is_near_chance = |candidate: &&Candidate| candidate.z > screen.chance_z - CLEAR_MARGIN;
        let alone_at_short_range = |candidate: &Candidate| {
            vec![Candidate { relevance: candidate.relevance.max(screen.full_relevance), ..*candidate }]
        };
        Ok(screen.candidates.iter().take(count).filter(is_near_chance).map(alone_at_short_range).collect())
    }
}
