//! Turns joint draws of the Gaussian process into draws on the scale of the response.
//!
//! The `predict` layer draws *standardised deviations*: for each row and linear predictor, a standard normal that is
//! correlated across the rows as the posterior says. This file scales each deviation by its row's calibrated standard
//! deviation, adds the row's mean, and passes the resulting linear predictors (*links*) through the family. The draws
//! thus have the same means and spreads as the predictions of single rows.

use rand::Rng;
use rand_distr::StandardNormal;

use super::predictive::Predictive;
use crate::data::Estimate;
use crate::response::{Distribution, Drawer, Quantity, RowForecast, USUAL_LEVEL};
use crate::support::points::Points;
use crate::support::random::{Normals, Random};
use crate::support::runtime::Result;

/// What is drawn.
#[derive(Debug, Clone)]
pub enum Drawn {
    /// New responses, noise included.
    Responses,
    /// The mean response, which is the regression function.
    Means,
    /// A quantity, with draws that are centred on its estimate. Each deviation is used a second time with the opposite
    /// sign, so that the draws' median is the prediction. A draw is the quantity's estimate at the drawn function, and
    /// so is still an average over the effects of any new groups.
    About(Quantity),
}

/// A function that makes one draw at one row, from the row's index, its forecast and its standardised deviations.
type DrawOfRow<'a> = dyn Fn(usize, &RowForecast, &[f64], &mut Random) -> Vec<f64> + Sync + 'a;

impl Predictive<'_> {
    /// Makes the draws. `deviations` has a table for each linear predictor, with a row for each forecast row and a
    /// column for each draw. Any further random numbers come from the `seed`.
    ///
    /// In the result, the quantity's columns vary fastest, then the rows, then the draws. [`Drawn::About`] gives twice
    /// as many draws, with the mirrored ones last.
    pub fn draws(&self, drawn: &Drawn, deviations: &[Points], seed: u64) -> Result<Vec<f64>> {
        let distribution = self.model.distribution();
        let distribution = distribution.as_ref();
        let rows = self.rows.all_rows();
        let each_draw = |draw_of_row: &DrawOfRow| self.each_draw(&rows, deviations, seed, draw_of_row);
        match drawn {
            Drawn::Responses => {
                let drawers: Vec<Drawer> = rows.iter().map(|row| distribution.drawer(row)).collect();
                each_draw(&|at, row, deviations, random| {
                    let part = random_part(row, random);
                    let links = drawn_links(distribution, part, deviations, part.noise, random);
                    vec![drawers[at](&links, random)]
                })
            }
            Drawn::Means => each_draw(&|_, row, deviations, random| {
                let part = random_part(row, random);
                let links = drawn_links(distribution, part, deviations, 0.0, random);
                values_of(&distribution.mean().estimate(&with_known_links(part, &links)))
            }),
            Drawn::About(quantity) => self.model.with_curve(quantity, |curve| {
                let with_sign = |sign: f64| {
                    each_draw(&|_, row, deviations, _| {
                        let links = centred_links(distribution, row, deviations, sign);
                        values_of(&curve.estimate(&with_moved_links(row, &links)))
                    })
                };
                Ok([with_sign(1.0)?, with_sign(-1.0)?].concat())
            }),
        }
    }

    /// Runs `draw_of_row` at every row of every draw. The draws run in parallel, and each has its own stream of random
    /// numbers, so that the result does not depend on the number of threads.
    fn each_draw(
        &self,
        rows: &[RowForecast],
        deviations: &[Points],
        seed: u64,
        draw_of_row: &DrawOfRow,
    ) -> Result<Vec<f64>> {
        let normals = Normals { seed, draws: deviations[0].dim() };
        self.runtime.flat_map_chunks(normals.draws, 1, |chunk| {
            let draw = chunk.start;
            let mut random = normals.stream(draw as u64).generator();
            let of_row = |(at, row): (usize, &RowForecast)| {
                let of_links: Vec<f64> = deviations.iter().map(|table| table.row(at)[draw]).collect();
                draw_of_row(at, row, &of_links, &mut random)
            };
            rows.iter().enumerate().flat_map(of_row).collect()
        })
    }
}

fn values_of(estimates: &[Estimate]) -> Vec<f64> {
    estimates.iter().map(|estimate| estimate.value).collect()
}

/// A row with a missing covariate is a mixture of several forecasts, and each draw takes one of them at random. Any
/// other row is its own only part.
fn random_part<'a>(row: &'a RowForecast, random: &mut Random) -> &'a RowForecast {
    &row.parts()[random.random_range(0..row.parts().len())]
}

/// The linear predictors that lie the standardised `deviations` from a row's means, plus independent normal noise of
/// the variance `noise`. The sum of the two is scaled to the calibrated variance.
fn drawn_links(
    distribution: &dyn Distribution,
    row: &RowForecast,
    deviations: &[f64],
    noise: f64,
    random: &mut Random,
) -> Vec<f64> {
    let of_link = |(function, (link, standardized)): (usize, (&Estimate, &f64))| {
        let variance = link.variance + noise;
        let stretch = (distribution.calibrated(row, variance) / variance.max(f64::MIN_POSITIVE)).sqrt();
        let standard_noise: f64 = random.sample(StandardNormal);
        let deviation = standardized * link.variance.sqrt() + noise.sqrt() * standard_noise;
        distribution.deviated(row, function, stretch * deviation, variance)
    };
    row.links.iter().zip(deviations).enumerate().map(of_link).collect()
}

/// The linear predictors for [`Drawn::About`]. They lie `sign` times the standardised `deviations` from a row's means,
/// and leave out the variance that is due to new groups.
fn centred_links(
    distribution: &dyn Distribution,
    row: &RowForecast,
    deviations: &[f64],
    sign: f64,
) -> Vec<f64> {
    let of_link = |(function, (link, standardized)): (usize, (&Estimate, &f64))| {
        let variance = (link.variance - row.unseen).max(0.0);
        let sd = distribution.stretch(USUAL_LEVEL) * variance.sqrt();
        // Given a variance of zero, a warp of the response keeps the median of the deviations instead of their mean.
        distribution.deviated(row, function, sign * sd * standardized, 0.0)
    };
    row.links.iter().zip(deviations).enumerate().map(of_link).collect()
}

/// The `row` with its linear predictors known to equal `links`. Only its noise is left to average over.
fn with_known_links(row: &RowForecast, links: &[f64]) -> RowForecast {
    let links = links.iter().copied().map(Estimate::exactly).collect();
    RowForecast { links, unseen: 0.0, donors: Vec::new(), baseline_variances: Vec::new(), ..*row }
}

/// The `row` with the means of its linear predictors moved to `links`, and their variances kept.
fn with_moved_links(row: &RowForecast, links: &[f64]) -> RowForecast {
    let links = links.iter().zip(&row.links).map(|(&value, belief)| Estimate { value, ..*belief }).collect();
    RowForecast { links, donors: Vec::new(), baseline_variances: Vec::new(), ..*row }
}
