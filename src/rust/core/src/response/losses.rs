//! Each family's negative log-likelihood, as the loss on which boosted trees are grown.
//!
//! The trees know no family. They see a [`Loss`], which gives a row's loss at its linear predictors (its `links`), and
//! the derivatives of the row's log-likelihood, which is minus that loss.

use super::density::Density;
use super::likelihood::Likelihood;
use crate::data::{Family, Outcome, Outcomes, Sample};
use crate::trees::{Derivatives, Loss};

/// Trees fit a Gaussian response, which has been scaled to unit variance, as if its noise had this precision. A yes/no
/// response at even odds has the same curvature, so the trees' penalty shrinks a leaf about equally in both cases.
const GAUSSIAN_PRECISION: f64 = 0.25;

/// The squared error of a Gaussian response.
struct SquaredErrorLoss {
    responses: Vec<f64>,
}

/// The negative log density of a family with one linear predictor.
struct DensityLoss {
    density: Box<dyn Density>,
    /// The rows, after [`Density::prepare`].
    rows: Vec<Outcome>,
}

/// The multinomial log loss, in which the classes' chances are the softmax of one linear predictor each.
pub(crate) struct MultinomialLoss {
    /// Each row's class, counted from zero.
    classes: Vec<usize>,
}

impl MultinomialLoss {
    /// The loss that treats ordered classes as if they had no order.
    pub fn of_ordered(outcomes: &Outcomes) -> Self {
        // A span's lower end is the index of the threshold below the class, or minus infinity for the first class.
        Self {
            classes: outcomes.spans.iter().map(|&[_, lower, _]| (lower + 1.0).max(0.0) as usize).collect(),
        }
    }
}

impl Likelihood {
    /// The loss of the `sample`'s rows, with the family's own parameters held at their current values.
    pub(crate) fn loss(&self, sample: &Sample) -> Box<dyn Loss> {
        let outcomes = &sample.outcomes;
        match self.family {
            Family::Gaussian => Box::new(SquaredErrorLoss { responses: sample.response() }),
            Family::Multinomial => {
                Box::new(MultinomialLoss { classes: outcomes.y.iter().map(|&y| y as usize).collect() })
            }
            _ => {
                let density = self.density();
                let rows = (0..sample.len()).map(|row| density.prepare(outcomes.at(row))).collect();
                Box::new(DensityLoss { density, rows })
            }
        }
    }
}

impl Loss for SquaredErrorLoss {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        0.5 * GAUSSIAN_PRECISION * (self.responses[row] - links[0]).powi(2)
    }

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        out[0] = Derivatives {
            slope: GAUSSIAN_PRECISION * (self.responses[row] - links[0]),
            curvature: GAUSSIAN_PRECISION,
        };
    }
}

impl Loss for DensityLoss {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        let row = self.rows[row];
        -self.density.log_kernel(row, links[0] + row.offset) - self.density.log_constant(row)
    }

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        let row = self.rows[row];
        out[0] = self.density.derivatives(row, links[0] + row.offset);
    }
}

impl Loss for MultinomialLoss {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        links.iter().map(|link| (link - links[self.classes[row]]).exp()).sum::<f64>().ln()
    }

    /// The curvatures are the diagonal of the multinomial information matrix.
    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        // The slopes first hold the unnormalised chances, which saves an allocation.
        let largest = links.iter().copied().fold(f64::MIN, f64::max);
        out.iter_mut().zip(links).for_each(|(of_class, link)| of_class.slope = (link - largest).exp());
        let total: f64 = out.iter().map(|of_class| of_class.slope).sum();
        for (class, of_class) in out.iter_mut().enumerate() {
            let chance = of_class.slope / total;
            *of_class = Derivatives {
                slope: f64::from(class == self.classes[row]) - chance,
                curvature: chance * (1.0 - chance),
            };
        }
    }
}
