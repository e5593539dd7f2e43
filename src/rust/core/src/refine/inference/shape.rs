//! A step in the shape of a baseline hazard that allows for how the function will follow it.
//!
//! A covariate that changes over the risk sets, or from stratum to stratum, can nearly stand in for the baseline. Steps
//! in either alone then crawl. This is Newton's step for both, along the few directions that the function can mimic:
//! the means over the risk sets of the linear mean's columns, of the leading coordinates, and of the function itself.
//!
//! With those directions as equivalent changes Z of the linear predictors, the information about them is
//! D - ZᵀWZ + ZᵀK⁻¹Z. Here D is that with the function held, W has the rows' precisions, and K is the data's covariance.

use std::sync::Arc;

use faer::Mat;

use super::posterior::Posterior;
use crate::data::{Outcomes, pick};
use crate::refine::terms::observation::State;
use crate::response::{Profile, RiskSets};
use crate::support::dense::{Matrix, product, times};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

const MOST_COORDINATES: usize = 8;

/// This share of D is added to the information, so that a direction in which nothing is known stays where it is.
const DAMPING: f64 = 0.003;

/// No row's linear predictor moves by more than this.
const LONGEST: f64 = 1.0;

impl Posterior {
    /// Moves the `state`'s baseline, and its cavities at these `rows` with it. Gives the log-likelihood that this promises.
    pub(crate) fn reshape_hazard(
        &self,
        runtime: &Runtime,
        state: &mut State,
        outcomes: &Outcomes,
        rows: &[u32],
    ) -> Result<f64> {
        let Some(hazard) = state.likelihood.hazard.clone() else { return Ok(0.0) };
        let cavities = pick(&state.cavities[0], rows);
        let sets = RiskSets::new(runtime, hazard, &outcomes.subset(rows), &cavities)?;
        let (anchored, data) = (&self.anchored, &self.data[0]);
        let coordinates = anchored.space.points(&anchored.rows.coordinates);
        let count = coordinates.dim().min(MOST_COORDINATES);
        let feature =
            |row: usize, at: usize| if at < count { coordinates.row(row)[at] } else { cavities[row].value };
        let profile = Profile::new(
            &sets,
            &Points::from_fn(rows.len(), count + 1, feature).beside(&anchored.rows.design),
        );

        let equivalents: Vec<Vec<f64>> = profile.means.iter().map(|own| sets.equivalents(own)).collect();
        let sides = Mat::from_fn(rows.len(), equivalents.len(), |row, at| equivalents[at][row]);
        let solved = anchored.divide(runtime, &self.given[0], sides.as_ref())?.solved;
        let (mimicked, left) = (
            Matrix::of_products(&equivalents, &sets.precisions()),
            product(sides.transpose(), solved.as_ref()),
        );
        let information = Matrix::from_fn(equivalents.len(), |a, b| {
            let held = dot(&profile.couplings[a], &profile.means[b]);
            // The ridge silences the direction of an intercept, which is all rounding.
            (1.0 + DAMPING) * held - mimicked[(a, b)]
                + left[(a, b)]
                + f64::from(a == b) * (1e-8 * held + 1e-10)
        });
        let gradient = sets.gradient();
        let slopes: Vec<f64> = profile.means.iter().map(|own| dot(own, &gradient)).collect();
        let step = information.solve(&slopes);

        // The function takes up the part of Z that the posterior's mean would fit, were Z the data.
        let (whole, unfitted) = (times(sides.as_ref(), &step), times(solved.as_ref(), &step));
        let length = (LONGEST / whole.iter().fold(0.0, |longest: f64, own| longest.max(own.abs()))).min(1.0);
        let earlier = state.likelihood.clone();
        let of_piece = |piece: usize| {
            length * profile.means.iter().zip(&step).map(|(own, step)| own[piece] * step).sum::<f64>()
        };
        state.likelihood.hazard =
            Some(Arc::new(sets.shifted(&(0..gradient.len()).map(of_piece).collect::<Vec<f64>>())));
        let fall = state.likelihood.keep_level(&earlier);
        for (at, &row) in rows.iter().enumerate() {
            state.cavities[0][row as usize].value +=
                fall - length * (whole[at] - data[at].variance * unfitted[at]);
        }
        Ok(0.5 * dot(&slopes, &step))
    }
}
