//! Which targets get a propensity, and for which candidates one cannot be adjusted.

use super::forward::{DETERMINED, Regression, regress};
use super::products::GramMatrix;
use super::rows::{Centred, Rows};
use super::screen::{Screened, screen};
use crate::model::Problem;
use crate::model::budget::POOLED_ROWS;
use crate::refine::learning::pool::Pool;
use crate::refine::result::adjustment::{Adjustment, Feature};
use crate::support::runtime::Result;
use crate::support::stats::{mean, quick_dot, range};

/// The screen reads about so many values, and at least so many rows.
const SCREENED_VALUES: usize = 10_000_000;
const LEAST_SCREENED_ROWS: usize = 2000;

/// The odds that a target's blocks must earn, for each target. Few fits of a randomised treatment reach them.
const LEAST_ODDS: f64 = 10.0;

/// A target is a function of a candidate if its steps, in that one's order, are under this share of its spread.
const SMALL_STEPS: f64 = 0.1;

/// A propensity with less than this share of its variance outside the columns before it adds nothing.
const LEAST_NEWS: f64 = 1e-3;

const ROWS_A_PROPENSITY: f64 = 10.0;

/// What became of one column of the linear mean.
#[derive(Debug, Clone, Default)]
pub struct Verdict {
    /// The candidates that predict it, and for which it is adjusted.
    pub confounders: Vec<usize>,
    /// Those that determine it. No data can tell its coefficient from their effects.
    pub determiners: Vec<usize>,
    /// Whether it has confounders, but the rows are too few for another propensity.
    pub lacks_rows: bool,
}

/// The adjustment reads the candidates by their numbers. There is a verdict for each target of the settings.
pub(crate) fn find_adjustment(problem: &Problem) -> Result<(Adjustment, Vec<Verdict>)> {
    let combinations = &problem.settings.adjusted;
    let mut verdicts = vec![Verdict::default(); combinations.len()];
    if verdicts.is_empty() || problem.covariates.width() == 0 {
        return Ok((Adjustment::default(), verdicts));
    }
    let pool = Pool::new(problem, problem.sample, true);
    let targets_at = |rows: &Rows| -> Vec<Centred> {
        combinations.iter().map(|combination| rows.centred(rows.target(combination))).collect()
    };
    let rows = Rows::new(problem, &pool, POOLED_ROWS / 2);
    let affordable =
        (SCREENED_VALUES / problem.covariates.width()).clamp(LEAST_SCREENED_ROWS, POOLED_ROWS / 2);
    let few_rows = Rows::new(problem, &pool, affordable);
    let screened = screen(&few_rows, &targets_at(&few_rows))?;

    // A target is regressed again without the candidates that determine it. The linear mean already speaks for what
    // those give it, so the other targets are regressed beside it.
    let (targets, least) = (targets_at(&rows), (LEAST_ODDS * verdicts.len() as f64).ln());
    let regressions = loop {
        let of_target = |at: usize| {
            let is_open =
                |own: &&Screened| !verdicts[at].determiners.contains(&own.block.highest.score.score.column);
            let open = screened.iter().filter(is_open).map(|own| (own.block, own.chances[at])).collect();
            let determined =
                (0..targets.len()).filter(|&other| other != at && !verdicts[other].determiners.is_empty());
            let beside: Vec<&Centred> = determined.map(|other| &targets[other]).collect();
            regress(&rows, &targets[at], &beside, open, least)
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
    Ok((without_repeats(&rows, regressions, &mut verdicts), verdicts))
}

fn columns_of(regression: &Regression) -> Vec<usize> {
    Adjustment { propensities: vec![regression.propensity.clone()], modifiers: Vec::new() }.columns()
}

/// The candidates of a `regression` of which its target is a function, if it is one.
fn determiners(rows: &Rows, combination: &[f64], regression: &Regression) -> Vec<usize> {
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

/// Whether `y` only rises or only falls with `x`, or moves little between neighbours in it (after Chatterjee 2021).
fn is_function(x: &[f64], y: &[f64]) -> bool {
    let spread_of = |values: &[f64]| {
        let centre = mean(values);
        mean(&values.iter().map(|value| (value - centre).abs()).collect::<Vec<f64>>())
    };
    let rounding = 1e-6 * spread_of(y);
    let mut pairs: Vec<(f64, f64)> = x.iter().copied().zip(y.iter().copied()).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    // The rows of a group repeat one pair, which is no evidence.
    pairs.dedup_by(|a, b| a.0 == b.0 && (a.1 - b.1).abs() <= rounding);
    let values: Vec<f64> = pairs.iter().map(|pair| pair.1).collect();
    let steps: Vec<f64> = values.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    let (least, most) = range(values.iter().copied());
    let is_monotone = steps.iter().sum::<f64>() <= most - least + rounding * steps.len() as f64;
    is_monotone || mean(&steps) < SMALL_STEPS * spread_of(&values)
}

/// The propensities that add something to the linear mean, as far as the rows allow.
fn without_repeats(
    rows: &Rows,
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
    // The design's columns have a mean square of one, so what centring leaves of an intercept is next to nothing.
    let mut products =
        GramMatrix::new(columns.len(), |a, b| quick_dot(&columns[a], &columns[b])).of_size(1.0);
    for at in 0..rows.design.dim() {
        products.take(at);
    }
    let room = (rows.size - rows.design.dim() as f64) / ROWS_A_PROPENSITY;
    let mut propensities = Vec::new();
    for (at, (verdict, regression)) in (rows.design.dim()..).zip(found) {
        let is_news = products.share_left(at) > LEAST_NEWS;
        verdict.confounders = columns_of(&regression);
        verdict.lacks_rows = is_news && propensities.len() as f64 >= room;
        if is_news && !verdict.lacks_rows {
            products.take(at);
            propensities.push(regression.propensity);
        }
    }
    Adjustment { propensities, modifiers: Vec::new() }
}
