//! Remedies for steps on pseudo-data, which hold still while the parameters move.

use crate::data::Estimate;
use crate::response::Site;
use crate::support::stats::dot;

/// Pseudo-data lag behind the parameters, and make the steps too short or too long. A parameter that keeps
/// its direction takes ever longer ones, and one that swings takes shorter ones.
pub(super) struct Pace {
    factors: Vec<f64>,
    last: Vec<f64>,
}

impl Pace {
    const GROWTH: f64 = 1.5;
    const RANGE: (f64, f64) = (0.1, 4.0);

    pub fn new(count: usize) -> Self {
        Self { factors: vec![1.0; count], last: vec![0.0; count] }
    }

    /// Gives the factor by which the steps grew as a whole.
    pub fn adjust(&mut self, steps: &mut [f64], reach: f64) -> f64 {
        let before = dot(steps, steps);
        for ((step, factor), last) in steps.iter_mut().zip(&mut self.factors).zip(&mut self.last) {
            // A step that has shrunk to under a third is converging by itself.
            *factor = if step.abs() <= 0.3 * last.abs() || *last == 0.0 {
                factor.min(1.0)
            } else if *step * *last > 0.0 {
                (*factor * Self::GROWTH).min(Self::RANGE.1)
            } else {
                (0.5 * factor.min(1.0)).max(Self::RANGE.0)
            };
            *last = *step;
            *step = (*step * *factor).clamp(-reach, reach);
        }
        if before > 0.0 { (dot(steps, steps) / before).sqrt() } else { 1.0 }
    }
}

/// Finds the common unit of the variances. Pseudo-data pin that down, though two classes hardly do: where
/// they are nearly separable the evidence rises through two orders of magnitude. Stretching the pseudo-data too
/// changes only the rows' scores under their cavities, so those give the step.
///
/// More classes get no such step. Their sites ignore that the functions are correlated, and a larger unit
/// predicts new rows worse than the cavities promise.
pub(super) struct Stretcher {
    reach: f64,
    last: f64,
}

impl Stretcher {
    /// The prior standard deviation of the unit's logarithm, whose mean is zero.
    const SPREAD: f64 = 3.0;

    pub fn new() -> Self {
        Self { reach: 1.0, last: 0.0 }
    }

    pub fn log_prior(unit: f64) -> f64 {
        -0.5 * (unit.ln() / Self::SPREAD).powi(2)
    }

    /// The factor for the `unit`, and the gain that it promises.
    pub fn step(&mut self, unit: f64, cavities: &[Estimate], sites: &[Site]) -> (f64, f64) {
        let slope_at = |(cavity, Site { datum, .. }): (&Estimate, &Site)| {
            let precision = (datum.variance + cavity.variance).recip();
            let pull = (datum.value - cavity.value) * precision;
            0.5 * (cavity.value * pull + cavity.variance * (pull * pull - precision))
        };
        let slopes: Vec<f64> = cavities.iter().zip(sites).map(slope_at).collect();
        let (of_rows, precision) = (slopes.iter().sum::<f64>(), Self::SPREAD.powi(-2));
        let slope = of_rows - precision * unit.ln();
        // The scores level off as the unit grows, and there curve as fast as they rise.
        let curvature = dot(&slopes, &slopes) + of_rows.abs() + precision;
        if slope * self.last < 0.0 {
            self.reach = 0.5 * self.reach.min(self.last.abs().max(0.5));
        }
        self.last = (slope / curvature).clamp(-self.reach, self.reach);
        (self.last.exp(), self.last * (slope - 0.5 * curvature * self.last))
    }
}
