//! Chooses, at the end of a fit, how many training rows a stationary model predicts from.
//!
//! More neighbours predict better but cost their cube, so the number is about doubled for as long as that lowers the
//! leave-one-out error. Small data are solved exactly. If the last doubling still gained much, the largest number of
//! neighbours competes with the mean of `global.rs`, which uses thousands of rows at once. The errors of the chosen way
//! are kept, and the fit calibrates its intervals on them.

use super::global::{self, GlobalMean};
use crate::data::noise_at;
use crate::geometry::{ConditioningSets, all_rows};
use crate::likelihood::{Cell, Dense};
use crate::model::budget::{EXACT_ROWS, checked_rows};
use crate::model::{MANY_TERMS, MOST_DENSE_ROWS, Model, NEGLIGIBLE_SHARE, Objective};
use crate::optimize::OrderedRows;
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::{mean, mean_square};

/// Numbers of neighbours are compared by leaving out this many rows, one at a time.
const COMPARED_ROWS: usize = 400;

/// These numbers of neighbours are compared. Together with the predicted row, each fills a whole number of the
/// factorisation's panels.
pub(super) const SIZES: [usize; 3] = [59, 119, 239];

/// One more doubling gives the most neighbours that a plan ever takes.
const MOST_NEIGHBORS: usize = 2 * SIZES[2] + 1;

/// The next size is taken if the model's variances promise that it removes this share of the squared error.
const EXPECTED_GAIN: f64 = 0.004;

/// The next size is also taken if the left-out rows show that it removes this share of the squared error.
const SEEN_GAIN: f64 = 0.02;

/// If the step to the last of the `SIZES` removes more than this share, both as promised and as seen, then
/// `MOST_NEIGHBORS` and the global mean are tried.
const GLOBAL_GAIN: f64 = 0.07;

/// How a stationary model will predict, and the leave-one-out errors that it makes that way.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    /// The number of neighbours that a prediction conditions on.
    pub m: usize,
    /// K⁻¹(y − Xβ) on the correlation scale, if the mean is to be the global one. Variances still come from `m`
    /// neighbours.
    pub weights: Option<Vec<f64>>,
    /// How many of the candidate rows given to [`Plan::new`] were checked, counted from the first and with repeats.
    pub count: usize,
    /// The observations that were left out, in increasing order.
    pub checked: Vec<u32>,
    /// The error at each checked observation.
    pub errors: Vec<f64>,
    /// The variance that `m` neighbours give each error, on the correlation scale.
    pub variances: Vec<f64>,
}

/// A number of neighbours to predict from.
struct NeighborCount {
    m: usize,
    /// Whether the step up to `m` gained so much that still more rows are worth trying.
    wants_more: bool,
}

impl NeighborCount {
    fn enough(m: usize) -> Self {
        Self { m, wants_more: false }
    }
}

/// The mean squared error of some left-out rows.
struct SquaredError {
    /// The value that the model's variances promise.
    expected: f64,
    /// The value that the rows show.
    seen: f64,
}

impl Plan {
    /// Makes the plan for a `model` on the `objective`'s sample. The `candidates` for checking are the points (distinct
    /// places) of a random sample of rows, in random order. The first ones are checked, and fewer of them where more
    /// neighbours make each check dearer.
    pub(crate) fn new(
        objective: &Objective,
        model: &Model,
        rows: &OrderedRows,
        candidates: &[u32],
        random: &mut Random,
    ) -> Result<Self> {
        let n = objective.sample.len();
        let may_be_exact = objective.sample.groups.is_none() && !model.terms.is_empty();
        let leave_out = |targets: &[u32], m| rows.leave_out(objective, model, targets, m);
        let NeighborCount { m, wants_more } = planned_size(objective, model, leave_out, random)?;
        if may_be_exact && m >= n - 1 {
            return Ok(Self { count: candidates.len(), ..Self::exact(objective, model)? });
        }
        let count = candidates.len().min(checked_rows(if wants_more { MOST_NEIGHBORS } else { m }));
        let mut checked = candidates[..count].to_vec();
        checked.sort_unstable();
        checked.dedup();
        let by_neighbors = |m: usize| -> Result<Self> {
            let (errors, variances) = objective.errors(model, &leave_out(&checked, m)?)?;
            // With n - 1 neighbours the likelihood is exact, and prediction should be too.
            Ok(Self {
                m: if m >= n - 1 { n } else { m },
                weights: None,
                count,
                checked: checked.clone(),
                errors,
                variances,
            })
        };
        if !wants_more {
            return by_neighbors(m);
        }
        let by_most_neighbors = by_neighbors(MOST_NEIGHBORS)?;
        // The global mean uses a random sample of the rows. That can beat the nearest rows only if it holds much of the
        // data, or if the covariates are so many that the nearest rows are hardly nearer than any others.
        let global_may_win = n <= 2 * MOST_DENSE_ROWS || model.terms.len() >= MANY_TERMS;
        if global_may_win && objective.sample.groups.is_none() {
            let GlobalMean { weights, errors } = global::solve(objective, model, &checked, random)?;
            if mean_square(&errors) < mean_square(&by_most_neighbors.errors) {
                return Ok(Self { weights: Some(weights), errors, ..by_neighbors(m)? });
            }
        }
        Ok(by_most_neighbors)
    }

    /// Makes the plan that conditions on all the rows. One dense factorisation gives every row's leave-one-out error.
    fn exact(objective: &Objective, model: &Model) -> Result<Self> {
        let checked = all_rows(objective.sample.len());
        let residuals = objective.sample.residuals(&model.beta, 1.0);
        let dense = Dense::new(
            objective.runtime,
            &model.correlation(),
            objective.points.clone(),
            objective.sample.noise.clone(),
            Vec::new(),
        )?;
        let left_out = dense.leave_one_out(objective.runtime, &checked, &residuals)?;
        let errors = left_out.errors(&checked, &residuals, &[1.0]);
        Ok(Self {
            m: checked.len(),
            weights: None,
            count: checked.len(),
            checked,
            errors,
            variances: left_out.variances,
        })
    }
}

/// Chooses the number of neighbours. The user's setting or a small number of rows may decide it, and otherwise
/// [`worthwhile_size`] does. `leave_out` finds a given number of neighbours for each of some left-out rows.
fn planned_size(
    objective: &Objective,
    model: &Model,
    leave_out: impl Fn(&[u32], usize) -> Result<ConditioningSets>,
    random: &mut Random,
) -> Result<NeighborCount> {
    let n = objective.sample.len();
    // The dense formulas leave out single rows, and so cannot check a fit that leaves out whole groups.
    let may_be_exact = objective.sample.groups.is_none();
    Ok(match objective.settings.m {
        Some(m) => NeighborCount::enough(m),
        None if n <= SIZES[2] || model.terms.is_empty() => NeighborCount::enough(SIZES[2]),
        None if may_be_exact && n <= EXACT_ROWS / 3 => NeighborCount::enough(n),
        None => {
            let compared = draw(n, COMPARED_ROWS, random);
            let size = worthwhile_size(objective, model, &leave_out(&compared, SIZES[2])?)?;
            let exact_is_cheaper = n <= EXACT_ROWS && size.m == SIZES[2];
            if may_be_exact && exact_is_cheaper { NeighborCount::enough(n) } else { size }
        }
    })
}

/// Steps through the `SIZES` until the next one gains too little, or the error is negligible. The `blocks` have some
/// left-out rows, each with the largest of those numbers of neighbours.
fn worthwhile_size(objective: &Objective, model: &Model, blocks: &ConditioningSets) -> Result<NeighborCount> {
    let mut last = squared_error(objective, model, blocks, SIZES[0])?;
    let mut wants_more = false;
    for sizes in SIZES.windows(2) {
        let next = squared_error(objective, model, blocks, sizes[1])?;
        let expected_gain = 1.0 - next.expected / last.expected;
        let seen_gain = 1.0 - next.seen / last.seen;
        if expected_gain < EXPECTED_GAIN && seen_gain < SEEN_GAIN {
            return Ok(NeighborCount::enough(sizes[0]));
        }
        if next.seen < NEGLIGIBLE_SHARE {
            return Ok(NeighborCount::enough(sizes[1]));
        }
        wants_more = expected_gain.min(seen_gain) > GLOBAL_GAIN && objective.sample.len() > MOST_NEIGHBORS;
        last = next;
    }
    Ok(NeighborCount { m: SIZES[2], wants_more })
}

/// Predicts each target of the `blocks` from its first `m` neighbours. A row with more than the usual noise counts for
/// that much less in the mean.
fn squared_error(
    objective: &Objective,
    model: &Model,
    blocks: &ConditioningSets,
    m: usize,
) -> Result<SquaredError> {
    let rows = &blocks.targets;
    let (errors, variances) = objective.errors(model, &blocks.subset(&all_rows(rows.len()), m))?;
    let weighted_mean = |values: &[f64], power: i32| {
        let term = |(value, &row): (&f64, &u32)| {
            value.powi(power) / noise_at(&objective.sample.noise, row as usize).max(1.0)
        };
        mean(&values.iter().zip(rows).map(term).collect::<Vec<f64>>())
    };
    Ok(SquaredError { expected: weighted_mean(&variances, 1), seen: weighted_mean(&errors, 2) })
}
