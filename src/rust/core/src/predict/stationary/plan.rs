//! Chooses how a fitted model predicts, from its leave-one-out errors.

use super::global;
use crate::data::noise_at;
use crate::geometry::{Blocks, all_rows};
use crate::likelihood::{Cell, Dense};
use crate::model::budget::{EXACT_ROWS, checked_rows};
use crate::model::{MANY_TERMS, MOST_DENSE_ROWS, Model, NEGLIGIBLE_SHARE, Objective};
use crate::optimize::OrderedRows;
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::{mean, mean_square};

/// Rows left out one at a time to compare numbers of neighbours.
const COMPARED_ROWS: usize = 400;

/// The numbers of neighbours compared. With the target, each fills the factorisation's panels.
pub(super) const SIZES: [usize; 3] = [59, 119, 239];
const MOST_NEIGHBORS: usize = 2 * SIZES[2] + 1;

/// More neighbours are taken if the model expects them to remove the first share of the squared
/// error, or if they are seen to remove the second. If the largest size still gains the
/// third, a global solve competes with the most neighbours.
const EXPECTED_GAIN: f64 = 0.004;
const SEEN_GAIN: f64 = 0.02;
const GLOBAL_GAIN: f64 = 0.07;

#[derive(Debug, Clone, Default)]
pub struct Plan {
    /// The number of neighbours that a prediction conditions on.
    pub m: usize,
    /// K⁻¹(y - Xβ) on the correlation scale, where the mean is to come from all rows.
    pub weights: Option<Vec<f64>>,
    /// How many of the candidates were checked.
    pub count: usize,
    /// Observations predicted without themselves, their errors, and the variances that `m`
    /// neighbours give those on the correlation scale.
    pub checked: Vec<u32>,
    pub errors: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Plan {
    /// `candidates` are the points of a random sample of rows, in random order. The first ones are checked.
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
        let (m, wants_more) = planned_size(objective, model, leave_out, random)?;
        if may_be_exact && m >= n - 1 {
            return Ok(Self { count: candidates.len(), ..Self::exact(objective, model)? });
        }
        let count = candidates.len().min(checked_rows(if wants_more { MOST_NEIGHBORS } else { m }));
        let mut checked = candidates[..count].to_vec();
        checked.sort_unstable();
        checked.dedup();
        let local = |m: usize| -> Result<Self> {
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
            return local(m);
        }
        let most = local(MOST_NEIGHBORS)?;
        // A sample of many rows can beat the nearest ones only where those are hardly nearer.
        let has_a_chance = n <= 2 * MOST_DENSE_ROWS || model.terms.len() >= MANY_TERMS;
        if has_a_chance && objective.sample.groups.is_none() {
            let (weights, errors) = global::solve(objective, model, &checked, random)?;
            if mean_square(&errors) < mean_square(&most.errors) {
                return Ok(Self { weights: Some(weights), errors, ..local(m)? });
            }
        }
        Ok(most)
    }

    fn exact(objective: &Objective, model: &Model) -> Result<Self> {
        let (checked, residuals) =
            (all_rows(objective.sample.len()), objective.sample.residuals(&model.beta, 1.0));
        let dense = Dense::new(
            objective.runtime,
            &model.correlation(),
            objective.points.clone(),
            objective.sample.noise.clone(),
            Vec::new(),
        )?;
        let found = dense.leave_one_out(objective.runtime, &checked, &residuals)?;
        let errors = found.errors(&checked, &residuals, &[1.0]);
        Ok(Self {
            m: checked.len(),
            weights: None,
            count: checked.len(),
            checked,
            errors,
            variances: found.variances,
        })
    }
}

/// As [`worthwhile_size`], unless the settings or the number of rows decide.
fn planned_size(
    objective: &Objective,
    model: &Model,
    leave_out: impl Fn(&[u32], usize) -> Result<Blocks>,
    random: &mut Random,
) -> Result<(usize, bool)> {
    let (n, may_be_exact) = (objective.sample.len(), objective.sample.groups.is_none());
    Ok(match objective.settings.m {
        Some(m) => (m, false),
        None if n <= SIZES[2] || model.terms.is_empty() => (SIZES[2], false),
        None if may_be_exact && n <= EXACT_ROWS / 3 => (n, false),
        None => {
            match worthwhile_size(objective, model, &leave_out(&draw(n, COMPARED_ROWS, random), SIZES[2])?)? {
                (m, _) if may_be_exact && n <= EXACT_ROWS && m == SIZES[2] => (n, false),
                found => found,
            }
        }
    })
}

/// The number of neighbours to use, and whether even the most still gained much.
fn worthwhile_size(objective: &Objective, model: &Model, blocks: &Blocks) -> Result<(usize, bool)> {
    let rows = &blocks.targets;
    let errors = |m| -> Result<(f64, f64)> {
        let (errors, variances) = objective.errors(model, &blocks.subset(&all_rows(rows.len()), m))?;
        let weighted = |values: &[f64], power: i32| {
            mean(
                &values
                    .iter()
                    .zip(rows)
                    .map(|(value, &row)| {
                        value.powi(power) / noise_at(&objective.sample.noise, row as usize).max(1.0)
                    })
                    .collect::<Vec<f64>>(),
            )
        };
        Ok((weighted(&variances, 1), weighted(&errors, 2)))
    };
    let mut last = errors(SIZES[0])?;
    let mut wants_more = false;
    for sizes in SIZES.windows(2) {
        let next = errors(sizes[1])?;
        let (expected, seen) = (1.0 - next.0 / last.0, 1.0 - next.1 / last.1);
        if expected < EXPECTED_GAIN && seen < SEEN_GAIN {
            return Ok((sizes[0], false));
        }
        if next.1 < NEGLIGIBLE_SHARE {
            return Ok((sizes[1], false));
        }
        (last, wants_more) =
            (next, expected.min(seen) > GLOBAL_GAIN && objective.sample.len() > MOST_NEIGHBORS);
    }
    Ok((SIZES[2], wants_more))
}
