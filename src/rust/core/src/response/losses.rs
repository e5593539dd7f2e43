//! Each family's log-likelihood as a loss for trees.

use super::family::Density;
use super::likelihood::Likelihood;
use crate::data::{Family, Outcome, Outcomes, Sample};
use crate::trees::{Derivatives, Loss};

/// A Gaussian response has unit variance, and its trees are fitted as if its noise had this precision. It is a logit's at
/// even odds, so a leaf is shrunk about alike in both.
const GAUSSIAN_PRECISION: f64 = 0.25;

struct Squares(Vec<f64>);

struct OfDensity {
    density: Box<dyn Density>,
    rows: Vec<Outcome>,
}

/// Each row's class, counted from zero.
pub(crate) struct OfClasses(Vec<usize>);

impl OfClasses {
    /// A class's span starts at the threshold below it, and the first class has none.
    pub fn of_ordered(outcomes: &Outcomes) -> Self {
        Self(outcomes.spans.iter().map(|&[_, lower, _]| (lower + 1.0).max(0.0) as usize).collect())
    }
}

impl Likelihood {
    pub(crate) fn loss(&self, sample: &Sample) -> Box<dyn Loss> {
        let outcomes = &sample.outcomes;
        match self.family {
            Family::Gaussian => Box::new(Squares(sample.response())),
            Family::Multinomial => Box::new(OfClasses(outcomes.y.iter().map(|&y| y as usize).collect())),
            _ => {
                let density = self.density();
                let rows = (0..sample.len()).map(|row| density.read(outcomes.at(row))).collect();
                Box::new(OfDensity { density, rows })
            }
        }
    }
}

impl Loss for Squares {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        0.5 * GAUSSIAN_PRECISION * (self.0[row] - links[0]).powi(2)
    }

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        out[0] = Derivatives {
            slope: GAUSSIAN_PRECISION * (self.0[row] - links[0]),
            curvature: GAUSSIAN_PRECISION,
        };
    }
}

impl Loss for OfDensity {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        let row = self.rows[row];
        -self.density.kernel(row, links[0] + row.offset) - self.density.constant(row)
    }

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        let row = self.rows[row];
        let (slope, curvature) = self.density.slopes(row, links[0] + row.offset);
        out[0] = Derivatives { slope, curvature };
    }
}

impl Loss for OfClasses {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        links.iter().map(|link| (link - links[self.0[row]]).exp()).sum::<f64>().ln()
    }

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        let largest = links.iter().copied().fold(f64::MIN, f64::max);
        out.iter_mut().zip(links).for_each(|(own, link)| own.slope = (link - largest).exp());
        let total: f64 = out.iter().map(|own| own.slope).sum();
        for (class, own) in out.iter_mut().enumerate() {
            let chance = own.slope / total;
            *own = Derivatives {
                slope: f64::from(class == self.0[row]) - chance,
                curvature: chance * (1.0 - chance),
            };
        }
    }
}
