//! All that the rows say about the function at the anchors, as a few pseudo-observations.
//!
//! The rows' likelihood for the features' coefficients c is that of z = Rc + ε, with ε standard normal and RᵀR the
//! rows' information. The anchors' values are u = Lc, where LLᵀ is their prior covariance. While the rows keep their
//! interpolation from the anchors, z has a likelihood under any other covariance of u, at a cost that does not grow
//! with the rows. These are the dual parameters of Adam, Chang, Khan and Solin (2021).

use faer::Mat;

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::dense::{as_column, outer, pivoted_factor, times};

/// A direction is dropped if the rows' information in it is under this share of the prior's.
const LEAST_INFORMATION: f64 = 1e-2;

/// z = `of_anchors` · u + `of_mean` · β + ε
pub(crate) struct AnchorSummary {
    pub values: Vec<f64>,
    pub of_anchors: Mat<f64>,
    pub of_mean: Mat<f64>,
}

impl Anchored {
    /// The random effects and the blocks' remainders are integrated out. There must be no fields.
    pub fn summary(&self, given: &Conditioned) -> AnchorSummary {
        let (anchors, coefficients) = (self.anchors.len, &given.coefficients[self.levels.features..]);
        let mut information = outer(given.corner.lower().as_ref());
        let pulls = times(information.as_ref(), coefficients);
        for at in 0..coefficients.len() {
            information[(at, at)] -= if at < anchors { 1.0 } else { COEFFICIENT_VARIANCE.recip() };
        }
        let diagonal = (0..coefficients.len()).map(|at| information[(at, at)]).collect();
        let column = |at: usize| information.col_as_slice(at).to_vec();
        let (pivots, root) = pivoted_factor(diagonal, column, coefficients.len(), LEAST_INFORMATION);
        // The pulls are Rᵀz, and the pivots' rows of Rᵀ are triangular.
        let triangle =
            Mat::from_fn(pivots.len(), pivots.len(), |row, column| root[(pivots[row] as usize, column)]);
        let mut values =
            as_column(&pivots.iter().map(|&at| pulls[at as usize]).collect::<Vec<f64>>()).to_owned();
        triangle.solve_lower_triangular_in_place(&mut values);
        let (of_anchors, of_mean) = root.as_ref().split_at_row(anchors);
        AnchorSummary {
            values: values.col_as_slice(0).to_vec(),
            of_anchors: self.anchors.sets[0]
                .root
                .solve_transposed(of_anchors.to_owned())
                .transpose()
                .to_owned(),
            of_mean: of_mean.transpose().to_owned(),
        }
    }
}
