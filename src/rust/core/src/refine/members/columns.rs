//! Decides which of the columns that the selection did not choose are offered to the wider fits and to the sampler of
//! models. Many weak columns can matter together though none passes a test of its own.
//!
//! `association.rs` tests each column against the response, and against what the chosen columns leave of it. The
//! *discoveries* are the columns that stand out singly, by Benjamini and Hochberg's rule. A set of columns *shows* an
//! effect if its total statistic lies far above that of shuffled rows. If the columns other than the discoveries are
//! many and look like noise, only the discoveries are taken. Otherwise all are taken, provided that they are few or
//! promising.

use super::association::{Against, Association, associations, z_of_total};
use super::designs::KERNEL_COLUMNS;
use super::trial::Trial;
use crate::data::Sample;
use crate::model::Problem;
use crate::model::budget::{CHECKED_ROWS, KEPT_VALUES};
use crate::refine::learning::pool::Pool;
use crate::support::dense::SymmetricMatrix;
use crate::support::runtime::Result;
use crate::support::stats::{discoveries, quick_dot, standard_deviation};

/// A set of columns shows an effect if its total statistic is this many standard deviations above the shuffles' mean.
const BEYOND_NOISE: f64 = 3.0;

/// Single columns are discovered at this false discovery rate.
const DISCOVERY_RATE: f64 = 0.1;

/// Up to this many columns cost a fit little, even if they are noise.
pub(crate) const FEW_COLUMNS: usize = 12;

/// The columns other than the discoveries count as useful, without showing an effect, if there are at most this many of
/// them for each discovery.
const OTHERS_A_DISCOVERY: usize = 3;

/// The chosen columns may hide others if their choice could have gained this much log-likelihood per row by luck.
const LARGE_SELECTION_BIAS: f64 = 0.03;

/// A column lies in the linear mean if its regression on the design leaves less than this share of its variance.
const LEAST_SHARE_LEFT: f64 = 1e-6;

/// The unchosen columns that the fits may read.
#[derive(Default)]
pub(crate) struct UnchosenColumns {
    /// The columns, with the strongest first.
    pub columns: Vec<usize>,
    /// The strongest few of all the unchosen columns, whether or not any model reads them.
    pub leading: Vec<usize>,
    /// Whether the tests found evidence that the unchosen columns matter.
    pub are_promising: bool,
    /// The wider fits read this many of the first `columns`. The rest are only for the sampler.
    pub fitted: usize,
    /// The log-likelihood that picking them among many could have gained by luck.
    pub selection_bias: f64,
}

/// The design of the linear mean at the first rows of a sample, with the inner products of its columns.
struct LinearMean<'a> {
    rows: &'a [u32],
    columns: Vec<Vec<f64>>,
    products: SymmetricMatrix,
}

impl<'a> LinearMean<'a> {
    /// Takes only the `problem`'s own columns, and not those that an adjustment for confounders has appended.
    fn new(problem: &Problem, sample: &'a Sample) -> Self {
        let rows = &sample.rows[..sample.len().min(CHECKED_ROWS)];
        let column = |at: usize| (0..rows.len()).map(|row| sample.data.row(row)[at]).collect();
        let columns: Vec<Vec<f64>> = (1..problem.sample.data.dim()).map(column).collect();
        let products = SymmetricMatrix::from_fn(columns.len(), |a, b| quick_dot(&columns[a], &columns[b]));
        Self { rows, columns, products }
    }

    /// Whether a candidate is a combination of the linear mean's columns. A fit must not read such a column: the data
    /// cannot tell the process's linear effect of it from the linear mean's, so the coefficient would inherit that
    /// effect's whole prior variance.
    fn holds(&self, problem: &Problem, column: usize) -> bool {
        if self.columns.len() < 2 {
            return false;
        }
        // The sines of a factor's codes are an arbitrary function of its levels. A design that spans them almost surely
        // spans all the factor's indicators.
        let is_factor = problem.covariates.levels(column).is_some();
        let mut values = problem.covariates.values(column, self.rows);
        values.iter_mut().filter(|_| is_factor).for_each(|code| *code = code.sin());
        let sums: Vec<f64> = self.columns.iter().map(|own| quick_dot(own, &values)).collect();
        let left = quick_dot(&values, &values) - quick_dot(&sums, &self.products.solve(&sums));
        left < LEAST_SHARE_LEFT * values.len() as f64 * standard_deviation(&values).powi(2)
    }
}

/// The columns that vary, and are neither `chosen` nor a part of the linear mean.
pub(crate) fn open_columns(problem: &Problem, sample: &Sample, chosen: &[usize]) -> Result<Vec<usize>> {
    let linear_mean = LinearMean::new(problem, sample);
    let is_open = |&column: &usize| {
        problem.spreads[column] > 0.0 && !chosen.contains(&column) && !linear_mean.holds(problem, column)
    };
    problem.runtime.flat_map_chunks(problem.covariates.width(), 32, |range| range.filter(is_open).collect())
}

/// Picks the unchosen columns, given the `plain` fit of the `chosen` ones. `selection_bias` is the log-likelihood that
/// the choice of those could have gained by luck. At least `sampled` columns are taken for the sampler, as far as there
/// are any and memory allows. The settings may forbid unchosen columns, or force them.
pub(crate) fn unchosen_columns(
    problem: &Problem,
    pool: &Pool,
    chosen: &[usize],
    plain: &Trial,
    selection_bias: f64,
    sampled: usize,
) -> Result<UnchosenColumns> {
    let wanted = problem.settings.refinements.background;
    if wanted == Some(false) && !chosen.is_empty() {
        return Ok(UnchosenColumns::default());
    }
    let may_hide =
        wanted == Some(true) || selection_bias > LARGE_SELECTION_BIAS * pool.size() || chosen.is_empty();
    let found = by_evidence(problem, pool, chosen, plain, may_hide, sampled)?;
    if wanted == Some(false) {
        return Ok(UnchosenColumns { leading: found.leading, ..UnchosenColumns::default() });
    }
    if wanted.is_none() || found.fitted > 0 {
        return Ok(found);
    }
    // Unchosen columns are forced and none stands out, so as many are taken as memory allows, in the caller's order.
    let columns = (0..problem.covariates.width()).filter(|column| !chosen.contains(column));
    let columns: Vec<usize> = columns.take(KEPT_VALUES / pool.records.observations.len()).collect();
    Ok(UnchosenColumns { fitted: columns.len(), columns, ..found })
}

/// Picks the unchosen columns by their tests. `may_hide` says that the `chosen` columns may have taken up the effects
/// of others by luck, which would leave no trace of those in the residuals.
fn by_evidence(
    problem: &Problem,
    pool: &Pool,
    chosen: &[usize],
    plain: &Trial,
    may_hide: bool,
    sampled: usize,
) -> Result<UnchosenColumns> {
    let open = open_columns(problem, &pool.sample, chosen)?;
    let tests = associations(problem, pool, plain, &open)?;
    let mut order: Vec<usize> = (0..open.len()).collect();
    order.sort_by(|&a, &b| (tests[a].p_value as f32).total_cmp(&(tests[b].p_value as f32)));
    let ranked: Vec<usize> = order.iter().map(|&place| open[place]).collect();
    let tests: Vec<&Association> = order.iter().map(|&place| &tests[place]).collect();

    let discoveries = discoveries(tests.iter().map(|test| test.p_value), DISCOVERY_RATE);
    let are_promising = are_promising(&tests, discoveries, may_hide);
    let count = count_to_fit(&tests, discoveries, are_promising);
    let columns = affordable(problem, pool, &ranked[..count.max(sampled).min(ranked.len())]);
    let fitted = count.min(columns.len());

    // Picking k columns among p can gain about k ln(p / k) by luck. Nothing is picked if the kernels read them all.
    let picked = fitted.min(KERNEL_COLUMNS).min(discoveries.max(1));
    let selection_bias = if fitted < ranked.len() || fitted > KERNEL_COLUMNS {
        picked as f64 * (ranked.len() as f64 / picked.max(1) as f64).ln()
    } else {
        0.0
    };
    let leading = ranked.iter().copied().take(FEW_COLUMNS).collect();
    Ok(UnchosenColumns { columns, leading, are_promising, fitted, selection_bias })
}

fn show_effect(tests: &[&Association], against: Against) -> bool {
    z_of_total(tests, against) > BEYOND_NOISE
}

/// Whether all the columns, or several discoveries, show an effect on the residuals. An effect on the response counts
/// only if the chosen columns `may_hide` others, or if the columns are not very many. The `tests` are ranked.
fn are_promising(tests: &[&Association], discoveries: usize, may_hide: bool) -> bool {
    let are_not_many = tests.len() <= 2 * KERNEL_COLUMNS;
    show_effect(tests, Against::Residuals)
        || (discoveries > 1 && show_effect(&tests[..discoveries], Against::Residuals))
        || ((may_hide || are_not_many) && show_effect(tests, Against::Response))
}

/// How many of the columns with these ranked `tests` the wider fits should read: all, only the discoveries, or none.
fn count_to_fit(tests: &[&Association], discoveries: usize, are_promising: bool) -> usize {
    let rest = &tests[discoveries..];
    let is_rest_useful = rest.len() <= FEW_COLUMNS.max(OTHERS_A_DISCOVERY * discoveries)
        || show_effect(rest, Against::Residuals)
        || show_effect(rest, Against::Response);
    let is_worth_trying = are_promising || tests.len() <= FEW_COLUMNS;
    if is_rest_useful {
        if is_worth_trying { tests.len() } else { 0 }
    } else if is_worth_trying || discoveries > 1 {
        discoveries
    } else {
        0
    }
}

/// The first of the `ranked` columns, as many as a fit may keep in memory. A factor counts as two columns.
fn affordable(problem: &Problem, pool: &Pool, ranked: &[usize]) -> Vec<usize> {
    let mut room = KEPT_VALUES / pool.records.observations.len();
    let mut columns = Vec::new();
    for &column in ranked {
        let size = problem.covariates.levels(column).unwrap_or(1).min(2);
        if size > room {
            break;
        }
        room -= size;
        columns.push(column);
    }
    columns
}
