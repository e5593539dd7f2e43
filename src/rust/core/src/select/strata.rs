//! How a search sees the strata of censored times.
//!
//! The baselines take up all that differs between strata. A search holds them fixed, so its tests would count that part
//! of a column as evidence of no effect, and miss a column that goes with the strata.

use crate::data::Sample;
use crate::model::Problem;
use crate::support::points::Points;

/// The most strata that get a column each.
const MOST_COLUMNS: usize = 50;

/// Runs a `search` on the `problem`, in which a few strata have levels in the linear mean. Many are taken for groups,
/// whose sums of scores give a test its variance.
pub(crate) fn within_strata<T>(problem: &Problem, search: impl FnOnce(&Problem) -> T) -> T {
    let Sample { outcomes, data, groups, .. } = problem.sample;
    let count = outcomes.grid.strata();
    if count < 2 {
        return search(problem);
    }
    let strata = outcomes.strata();
    let sample = if count <= MOST_COLUMNS {
        let indicators = Points::from_fn(strata.len(), count - 1, |row, stratum| {
            f64::from(strata[row] as usize == stratum)
        });
        Sample { data: data.clone().beside(&indicators), ..problem.sample.clone() }
    } else {
        Sample { groups: groups.clone().or(Some(strata)), ..problem.sample.clone() }
    };
    search(&Problem { sample: &sample, ..*problem })
}
