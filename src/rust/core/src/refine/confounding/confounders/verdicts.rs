//! The whole search for confounders, which a fit runs once, before its refinement.
//!
//! Each *target*, a column of the linear mean, is regressed on the candidate covariates, and its fitted value is its
//! *propensity*. A target that is a function of some candidates cannot be adjusted for those, since its propensity
//! would be the target itself. Such candidates are its *determiners*: they are reported, and the target is regressed
//! again without them. Finally, propensities that add nothing to the linear mean are dropped.

use super::forward::{DETERMINED, Regression, TestedSet, regress};
use super::gram::GramMatrix;
use super::rows::{Centred, TargetRows};
use super::screen::{Screened, screen};
use crate::model::Problem;
use crate::model::budget::POOLED_ROWS;
use crate::refine::learning::pool::Pool;
use crate::refine::result::adjustment::{Adjustment, Feature};
use crate::support::runtime::Result;
use crate::support::stats::{mean, quick_dot, range};

/// The screen reads about this many values of the candidates, so it takes fewer rows where the candidates are many.
const SCREENED_VALUES: usize = 10_000_000;

/// The screen takes at least this many rows, if the data have them.
const LEAST_SCREENED_ROWS: usize = 2000;

/// A target gets a propensity only if its forward selection earns more than the logarithm of these odds times the
/// number of targets. Few fits of a randomised treatment reach that.
const LEAST_ODDS: f64 = 10.0;

/// With the rows sorted by a candidate, a target is a function of that candidate if its mean step from row to row is
/// under this share of its mean absolute deviation.
const SMALL_STEPS: f64 = 0.1;

/// A propensity with less than this share of its variance outside the columns before it adds nothing.
const LEAST_NEW_SHARE: f64 = 1e-3;

/// The linear mean has room for one propensity for every this many rows beyond the number of its columns.
const ROWS_A_PROPENSITY: f64 = 10.0;

/// Values of a target that differ by less than this share of its mean absolute deviation count as equal.
const ROUNDING: f64 = 1e-6;

/// What became of one column of the linear mean.
#[derive(Debug, Clone, Default)]
pub struct Verdict {
    /// The candidates that predict the column, and for which it is adjusted.
    pub confounders: Vec<usize>,
    /// The candidates that determine the column. No data can tell its coefficient from their effects.
    pub determiners: Vec<usize>,
    /// Whether the column has confounders, but the rows are too few for another propensity.
    pub lacks_rows: bool,
}

/// Finds the propensities, and gives a verdict for each target that the settings name. The adjustment names the
/// candidates by their numbers in the problem.
pub(crate) fn find_adjustment(problem: &Problem) -> Result<(Adjustment, Vec<Verdict>)> {
    let combinations = &problem.settings.adjusted;
    let mut verdicts = vec![Verdict::default(); combinations.len()];
    if verdicts.is_empty() || problem.covariates.width() == 0 {
        return Ok((Adjustment::default(), verdicts));
    }
    let has_process = true;
    let pool = Pool::new(problem, problem.sample, has_process);
    let targets_at = |rows: &TargetRows| -> Vec<Centred> {
        combinations.iter().map(|combination| rows.centred(rows.target(combination))).collect()
    };
    let rows = TargetRows::new(problem, &pool, POOLED_ROWS / 2);
    let affordable =
        (SCREENED_VALUES / problem.covariates.width()).clamp(LEAST_SCREENED_ROWS, POOLED_ROWS / 2);
    let few_rows = TargetRows::new(problem, &pool, affordable);
    let screened = screen(&few_rows, &targets_at(&few_rows))?;

    let targets = targets_at(&rows);
    let least_earning = (LEAST_ODDS * verdicts.len() as f64).ln();
    // The regressions are repeated until they find no further determiner.
    let regressions = loop {
        let of_target = |at: usize| {
            let is_open =
                |own: &&Screened| !verdicts[at].determiners.contains(&own.set.highest.score.score.column);
            let tested = |own: &Screened| TestedSet { set: own.set, log_p_value: own.log_p_values[at] };
            let open = screened.iter().filter(is_open).map(tested).collect();
            // A determined target is a function of candidates that the linear mean already holds. So it is regressed
            // out of the other targets, whose propensities need not repeat it.
            let determined =
                (0..targets.len()).filter(|&other| other != at && !verdicts[other].determiners.is_empty());
            let beside: Vec<&Centred> = determined.map(|other| &targets[other]).collect();
            regress(&rows, &targets[at], &beside, open, least_earning)
        };
        let regressions = problem.runtime.map_chunks(targets.len(), 1, |at| of_target(at.start))?;
        let mut is_settled = true;
        for ((verdict, found), combination) in verdicts.iter_mut().zip(&regressions).zip(combinations) {
            let more: Vec<usize> =
                found.iter().flat_map(|own| determiners(&rows, combination, own)).collect();
            is_settled &= more.is_empty();
            verdict.determiners.extend(more);
        }
        if is_settled {
            break regressions;
        }
    };
    let adjustment = without_repeats(&rows, regressions, &mut verdicts);
    Ok((adjustment, verdicts))
}

/// The distinct candidates that a `regression` reads.
fn columns_of(regression: &Regression) -> Vec<usize> {
    Adjustment { propensities: vec![regression.propensity.clone()], modifiers: Vec::new() }.columns()
}

/// The candidates of a `regression` that determine its target; empty if the target is no function of them. The target
/// is this `combination` of the design's columns.
fn determiners(rows: &TargetRows, combination: &[f64], regression: &Regression) -> Vec<usize> {
    // A polynomial cannot follow a threshold or a cycle, so the leading candidate has a test of its own.
    let leading = regression.propensity.features[0].score.score.column;
    if is_function(&rows.values(leading), &rows.target(combination)) {
        vec![leading]
    } else if regression.share_left < DETERMINED {
        columns_of(regression)
    } else {
        Vec::new()
    }
}

/// Whether `y` is a function of `x`: with the rows sorted by `x`, it only rises or only falls, or it moves little from
/// one row to the next (after Chatterjee 2021).
fn is_function(x: &[f64], y: &[f64]) -> bool {
    let spread_of = |values: &[f64]| {
        let centre = mean(values);
        mean(&values.iter().map(|value| (value - centre).abs()).collect::<Vec<f64>>())
    };
    let rounding = ROUNDING * spread_of(y);
    let mut pairs: Vec<(f64, f64)> = x.iter().copied().zip(y.iter().copied()).collect();
    pairs.sort_by(|(x, _), (other_x, _)| x.total_cmp(other_x));
    // The rows of a group repeat one pair, which is no evidence.
    pairs.dedup_by(|(x, y), (kept_x, kept_y)| x == kept_x && (*y - *kept_y).abs() <= rounding);
    let values: Vec<f64> = pairs.iter().map(|&(_, y)| y).collect();
    let steps: Vec<f64> = values.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    let (least, most) = range(values.iter().copied());
    // The steps of a monotone sequence add up to its range.
    let is_monotone = steps.iter().sum::<f64>() <= most - least + rounding * steps.len() as f64;
    is_monotone || mean(&steps) < SMALL_STEPS * spread_of(&values)
}

/// Keeps each propensity that is not nearly a combination of the design and the earlier propensities, as far as the
/// rows allow. Also notes in the `verdicts` each target's confounders, and whether it lacked rows.
fn without_repeats(
    rows: &TargetRows,
    regressions: Vec<Option<Regression>>,
    verdicts: &mut [Verdict],
) -> Adjustment {
    let found: Vec<(&mut Verdict, Regression)> =
        verdicts.iter_mut().zip(regressions).filter_map(|(verdict, own)| Some((verdict, own?))).collect();
    if found.is_empty() {
        return Adjustment::default();
    }
    let values_of = |features: &[Feature], coefficients: &[f64]| {
        let mut sums = vec![0.0; rows.design.len()];
        for (feature, coefficient) in features.iter().zip(coefficients) {
            sums.iter_mut()
                .zip(rows.feature(feature).values)
                .for_each(|(sum, own)| *sum += coefficient * own);
        }
        sums
    };
    let given = (0..rows.design.dim()).map(|at| rows.centred(rows.design.column(at)).values);
    let added =
        found.iter().map(|(_, own)| values_of(&own.propensity.features, &own.propensity.coefficients));
    let columns: Vec<Vec<f64>> = given.chain(added).collect();
    // The design's columns have a mean square of one, so shares are measured against one. Centring leaves only rounding
    // errors of an intercept, which would look like a column if they were measured against their own size.
    let mut gram = GramMatrix::new(columns.len(), |a, b| quick_dot(&columns[a], &columns[b])).of_size(1.0);
    for at in 0..rows.design.dim() {
        gram.take(at);
    }
    let room = (rows.size - rows.design.dim() as f64) / ROWS_A_PROPENSITY;
    let mut propensities = Vec::new();
    for (at, (verdict, regression)) in (rows.design.dim()..).zip(found) {
        let is_new = gram.share_left(at) > LEAST_NEW_SHARE;
        verdict.confounders = columns_of(&regression);
        verdict.lacks_rows = is_new && propensities.len() as f64 >= room;
        if is_new && !verdict.lacks_rows {
            gram.take(at);
            propensities.push(regression.propensity);
        }
    }
    Adjustment { propensities, modifiers: Vec::new() }
}
