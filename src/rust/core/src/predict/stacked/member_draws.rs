//! One member's joint uncertainty about several rows: draws, and the covariance of weighted sums. A member is one
//! fitted process of a stack.
//!
//! Both come from the member's approximate posterior (anchor rows and blocks), even where its mean comes from an exact
//! solution or from neighbours. If a Gaussian response was warped by a function h, the process lives on the scale of
//! h(y). The delta method takes deviations back to the response's scale, by the factor 1 / h′ at each row's prediction.

use faer::{ColRef, Mat};

use super::member::{IndexedMember, Needed};
use crate::data::{Estimate, pick};
use crate::predict::inputs::Inputs;
use crate::predict::questions::WeightedSums;
use crate::refine::Posterior;
use crate::solvers::ModelRows;
use crate::support::random::Normals;
use crate::support::runtime::Result;

impl IndexedMember<'_> {
    /// Draws one latent function less its mean. Returns the draws, with a column for each, and each row's variance.
    ///
    /// With a `support` of fixed rows, each draw is one function whichever rows are asked for. The effects of new
    /// groups vary about that function, and are then left out of both the draws and the variances.
    pub fn deviations(
        &self,
        function: usize,
        inputs: &Inputs,
        support: Option<&Inputs>,
        normals: Normals,
    ) -> Result<(Mat<f64>, Vec<f64>)> {
        let Posterior { anchored, given, .. } = self.posterior()?;
        let is_one_function = support.is_some();
        let mut rows = self.model_rows(inputs);
        if is_one_function {
            self.drop_new_paths(inputs, &mut rows)?;
        }
        let support = support.map(|rows| self.model_rows(rows));
        let mut draws = self.narrowing(function).sqrt()
            * anchored.deviations(self.runtime, &given[function], &rows, support.as_ref(), normals)?;
        let mut beliefs = self.by_blocks(inputs)?.swap_remove(function);
        if is_one_function {
            let unseen = self.variances_of_new_groups(inputs)?;
            beliefs.iter_mut().zip(unseen).for_each(|(belief, unseen)| belief.variance -= unseen);
        } else {
            draws += anchored.unseen_deviations(&rows, normals);
        }
        let slopes = self.response_slopes(&beliefs);
        let variances =
            beliefs.iter().zip(&slopes).map(|(belief, slope)| belief.variance * slope * slope).collect();
        Ok((ColRef::from_slice(&slopes).as_diagonal() * draws, variances))
    }

    /// Returns the posterior covariance matrix of weighted sums of one latent function's values at the `inputs`.
    pub fn sum_covariance(&self, function: usize, inputs: &Inputs, sums: WeightedSums) -> Result<Mat<f64>> {
        let Posterior { anchored, given, .. } = self.posterior()?;
        let slopes = if self.member.process.warp.is_straight() {
            vec![1.0; inputs.len()]
        } else {
            self.response_slopes(&self.beliefs(inputs, None, Needed::Means)?[function])
        };
        let weights_of =
            |rows: &[u32]| ColRef::from_slice(&pick(&slopes, rows)).as_diagonal() * sums.weight_matrix(rows);
        let rows = self.model_rows(inputs);
        Ok(self.narrowing(function)
            * anchored.sum_covariance(self.runtime, &given[function], &rows, weights_of)?)
    }

    /// A field (a `gp()` term) may give each level of a grouping a sample path of its own. This takes the path away
    /// from each of the `rows` whose level no training row has.
    fn drop_new_paths(&self, inputs: &Inputs, rows: &mut ModelRows) -> Result<()> {
        let anchored = &self.posterior()?.anchored;
        for (field, coordinates) in inputs.fields.iter().zip(&mut rows.coordinates.fields) {
            let Some(grouping_number) = field.grouping else { continue };
            let Some(grouping) = inputs.groupings.get(grouping_number) else { continue };
            // The coordinate after the places' axes holds the number of a row's path, and zero stands for none.
            let path_axis = field.places.dim();
            for row in 0..inputs.len() {
                if anchored.is_unseen(grouping_number, grouping.codes[row]) {
                    coordinates.set(row, path_axis, 0.0);
                }
            }
        }
        Ok(())
    }

    /// Returns 1 / h′, the slope of the response in the process, at the mean of each of the `beliefs`.
    fn response_slopes(&self, beliefs: &[Estimate]) -> Vec<f64> {
        let warp = self.member.process.warp;
        beliefs.iter().map(|belief| warp.slope(warp.inverse(belief.value)).recip()).collect()
    }
}
