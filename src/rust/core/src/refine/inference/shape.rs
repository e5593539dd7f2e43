//! A step, within expectation propagation, in the shape of a baseline hazard. It allows for how the function will
//! follow.
//!
//! A covariate that changes over the risk sets, or from stratum to stratum, can nearly stand in for the baseline. Steps
//! in the baseline alone, and in the function alone, then crawl. This is Newton's step for both together, along the few
//! directions of the log baseline that the function can mimic. Those directions are the means, over each risk set, of
//! the leading coordinates of the kernels, of the function itself, and of the linear mean's columns.
//!
//! Each direction is equivalent to some change of the rows' linear predictors, a column of Z. With the function
//! integrated out, the information about the directions is
//!
//! D - ZᵀWZ + ZᵀK⁻¹Z.
//!
//! Here D is the information with the function held fixed, the diagonal W has the rows' precisions, and K is the
//! covariance of the rows' pseudo-data.

use std::sync::Arc;

use faer::Mat;

use super::posterior::Posterior;
use crate::data::{Estimate, Outcomes, pick};
use crate::refine::terms::observation::State;
use crate::response::{Profile, RiskSets};
use crate::support::dense::{SymmetricMatrix, product, times};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// At most this many of the kernels' leading coordinates give a direction.
const MOST_COORDINATES: usize = 8;

/// This share of D is added to the information, so that a direction in which nothing is known stays where it is.
const DAMPING: f64 = 0.003;

/// The information's diagonal is raised by the first share of D's, and by the second amount. This ridge silences the
/// direction of an intercept, which is all rounding error.
const RELATIVE_RIDGE: f64 = 1e-8;
const ABSOLUTE_RIDGE: f64 = 1e-10;

/// The step is shortened so that it is equivalent to at most this change in any row's linear predictor.
const LONGEST_STEP: f64 = 1.0;

impl Posterior {
    /// Moves the `state`'s baseline hazard, and shifts the cavities (the left-out beliefs) of the posterior's `rows` as
    /// the function will follow. Returns the log-likelihood that the whole Newton step promises, which is zero for a
    /// family without a hazard.
    pub(super) fn reshape_hazard(
        &self,
        runtime: &Runtime,
        state: &mut State,
        outcomes: &Outcomes,
        rows: &[u32],
    ) -> Result<f64> {
        let Some(hazard) = state.likelihood.hazard.clone() else { return Ok(0.0) };
        let cavities = pick(&state.cavities[0], rows);
        let risk_sets = RiskSets::new(runtime, hazard, &outcomes.subset(rows), &cavities)?;
        let profile = Profile::new(&risk_sets, &self.mimicking_columns(&cavities));
        let directions = &profile.means;

        // The `equivalents` are the columns of Z, `changes` is Z as a matrix, and `solved` is K⁻¹Z.
        let equivalents: Vec<Vec<f64>> =
            directions.iter().map(|direction| risk_sets.equivalents(direction)).collect();
        let changes = Mat::from_fn(rows.len(), equivalents.len(), |row, at| equivalents[at][row]);
        let solved = self.anchored.divide(runtime, &self.given[0], changes.as_ref())?.solved;
        // The information's second and third terms are ZᵀWZ and ZᵀK⁻¹Z.
        let through_rows = SymmetricMatrix::of_products(&equivalents, &risk_sets.precisions());
        let beside_function = product(changes.transpose(), solved.as_ref());
        let information = SymmetricMatrix::from_fn(equivalents.len(), |a, b| {
            let function_held = dot(&profile.couplings[a], &directions[b]);
            let ridge = f64::from(a == b) * (RELATIVE_RIDGE * function_held + ABSOLUTE_RIDGE);
            (1.0 + DAMPING) * function_held - through_rows[(a, b)] + beside_function[(a, b)] + ridge
        });
        let gradient = risk_sets.gradient();
        let slopes: Vec<f64> = directions.iter().map(|direction| dot(direction, &gradient)).collect();
        let step = information.solve(&slopes);

        let row_changes = times(changes.as_ref(), &step);
        let largest_change = row_changes.iter().fold(0.0, |largest: f64, change| largest.max(change.abs()));
        let length = (LONGEST_STEP / largest_change).min(1.0);
        let of_piece = |piece: usize| {
            length
                * directions.iter().zip(&step).map(|(direction, step)| direction[piece] * step).sum::<f64>()
        };
        let earlier = state.likelihood.clone();
        state.likelihood.hazard =
            Some(Arc::new(risk_sets.shifted(&(0..gradient.len()).map(of_piece).collect::<Vec<f64>>())));
        let level_fall = state.likelihood.keep_level(&earlier);

        // The function offsets as much of the rows' changes as the posterior's mean would fit, if they were the data.
        // It also takes over the level that the baseline has given up.
        let solved_changes = times(solved.as_ref(), &step);
        for (at, &row) in rows.iter().enumerate() {
            let fitted = row_changes[at] - self.data[0][at].variance * solved_changes[at];
            state.cavities[0][row as usize].value += level_fall - length * fitted;
        }
        Ok(0.5 * dot(&slopes, &step))
    }

    /// The columns whose means over the risk sets give the directions: the leading coordinates, the function as its
    /// `cavities` have it, and the linear mean's design.
    fn mimicking_columns(&self, cavities: &[Estimate]) -> Points {
        let rows = &self.anchored.rows;
        let coordinates = self.anchored.space.points(&rows.coordinates);
        let count = coordinates.dim().min(MOST_COORDINATES);
        let entry =
            |row: usize, at: usize| if at < count { coordinates.row(row)[at] } else { cavities[row].value };
        Points::from_fn(cavities.len(), count + 1, entry).beside(&rows.design)
    }
}
