//! What the search asks of a proposer of candidates, and the constants that several proposers share.

use crate::select::default::candidate::Candidate;
use crate::select::default::screen::Screen;
use crate::select::default::stage::Stage;
use crate::support::runtime::Result;

/// A z-score is *clear* if it is more than this far above the largest that irrelevant candidates reach by chance.
pub(super) const CLEAR_MARGIN: f64 = 0.8;

/// Guesses that enter together start at this share of the screen's full relevance. At a shorter range, the irrelevant
/// columns among them would drown the genuine ones.
pub(super) const GENTLE_SHARE: f64 = 0.1;

/// One way to choose candidates, given the screen of the present model.
pub(crate) trait Proposer: Sync {
    /// Returns sets of candidates to try one after another. Each set has its best candidate first, and may be empty.
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>>;

    /// Returns the most candidates of a set that enter together. The search's `stride` is the setting k, or more just
    /// after many candidates have stayed.
    fn most_entering(&self, _stride: usize) -> usize {
        usize::MAX
    }

    /// Whether the proposals lack clear evidence. Only a stage of few rows needs such guesses, and can afford them.
    fn guesses(&self) -> bool {
        true
    }
}
