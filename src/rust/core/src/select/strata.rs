//! Makes a selection allow for the strata of censored times.
//!
//! Each stratum has its own baseline hazard, and the baselines absorb every difference between strata. A selection
//! holds the baselines fixed. Its tests would therefore count the part of a column that varies between strata as
//! evidence of no effect, and miss a column that is correlated with the strata. So the selection is told about them.

use crate::data::Sample;
use crate::model::Problem;
use crate::support::points::Points;

/// Up to this many strata get indicator columns in the linear mean.
const MOST_STRATA_WITH_INDICATORS: usize = 50;

/// Runs the `search` on a version of the `problem` that knows the strata.
///
/// A few strata become indicators in the linear mean. Many become the sample's groups, unless it has groups already; a
/// test then takes its variance from the groups' sums of scores.
pub(crate) fn within_strata<T>(problem: &Problem, search: impl FnOnce(&Problem) -> T) -> T {
    let Sample { outcomes, data, groups, .. } = problem.sample;
    let count = outcomes.grid.strata();
    if count < 2 {
        return search(problem);
    }
    let strata = outcomes.strata();
    let sample = if count <= MOST_STRATA_WITH_INDICATORS {
        let indicators = Points::from_fn(strata.len(), count - 1, |row, stratum| {
            f64::from(strata[row] as usize == stratum)
        });
        Sample { data: data.clone().beside(&indicators), ..problem.sample.clone() }
    } else {
        Sample { groups: groups.clone().or(Some(strata)), ..problem.sample.clone() }
    };
    search(&Problem { sample: &sample, ..*problem })
}
