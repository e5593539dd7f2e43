//! Joint draws on the scale of the response, with the means and the spread of the predictions.

use rand::Rng;
use rand_distr::StandardNormal;

use super::predictive::Predictive;
use crate::data::Estimate;
use crate::response::{Distribution, Drawer, Quantity, RowForecast};
use crate::support::points::Points;
use crate::support::random::{Normals, Random};
use crate::support::runtime::Result;

/// What is drawn.
#[derive(Debug, Clone)]
pub enum Drawn {
    Responses,
    /// The regression function.
    Means,
    /// A quantity whose draws are centred on its estimate: each comes with its mirror image, so that their median is
    /// the prediction. Each is the estimate at a drawn function, and so an average over any new groups.
    About(Quantity),
}

/// One draw of a row, from its place and its standardised deviations.
type DrawOfRow<'a> = dyn Fn(usize, &RowForecast, &[f64], &mut Random) -> Vec<f64> + Sync + 'a;

/// The linear predictors that lie so many standard `deviations` from a row's means, with any noise of a new row.
fn drawn_links(
    distribution: &dyn Distribution,
    row: &RowForecast,
    deviations: &[f64],
    noise: f64,
    random: &mut Random,
) -> Vec<f64> {
    let of = |(function, (link, deviation)): (usize, (&Estimate, &f64))| {
        let variance = link.variance + noise;
        let stretch = (distribution.calibrated(row, variance) / variance.max(f64::MIN_POSITIVE)).sqrt();
        let deviation =
            deviation * link.variance.sqrt() + noise.sqrt() * random.sample::<f64, _>(StandardNormal);
        distribution.deviated(row, function, stretch * deviation, variance)
    };
    row.links.iter().zip(deviations).enumerate().map(of).collect()
}

/// The `row` with its beliefs moved to these `links`. They keep their variances unless they are now `known`.
fn moved(row: &RowForecast, links: Vec<f64>, is_known: bool) -> RowForecast {
    let left = |variance: f64| if is_known { 0.0 } else { variance };
    let links = links
        .into_iter()
        .zip(&row.links)
        .map(|(value, own)| Estimate { value, variance: left(own.variance) });
    RowForecast {
        links: links.collect(),
        unseen: left(row.unseen),
        donors: Vec::new(),
        baseline_variances: Vec::new(),
        ..*row
    }
}

impl Predictive<'_> {
    /// From the standardised `deviations` of each latent function, which have a column for each draw. The result runs
    /// through a row's columns, then the rows, then the draws.
    pub fn draws(&self, drawn: &Drawn, deviations: &[Points], seed: u64) -> Result<Vec<f64>> {
        let distribution = self.model.distribution();
        let rows: Vec<RowForecast> = (0..self.rows.len()).map(|row| self.rows.row(row)).collect();
        let normals = Normals { seed, draws: deviations[0].dim() };
        let each = |of_row: &DrawOfRow| {
            self.runtime.flat_map_chunks(normals.draws, 1, |draw| {
                let mut random = normals.stream(draw.start as u64).generator();
                let own =
                    |at: usize| deviations.iter().map(|all| all.row(at)[draw.start]).collect::<Vec<f64>>();
                rows.iter().enumerate().flat_map(|(at, row)| of_row(at, row, &own(at), &mut random)).collect()
            })
        };
        let values = |estimates: Vec<Estimate>| estimates.iter().map(|own| own.value).collect();
        // In each draw, a row that is a mixture takes one of its parts.
        let part = |row: &RowForecast, random: &mut Random| random.random_range(0..row.parts().len());
        match drawn {
            Drawn::Responses => {
                let drawers: Vec<Drawer> = rows.iter().map(|row| distribution.drawer(row)).collect();
                each(&|at, row, deviations, random| {
                    let part = &row.parts()[part(row, random)];
                    let links = drawn_links(distribution.as_ref(), part, deviations, part.noise, random);
                    vec![drawers[at](&links, random)]
                })
            }
            Drawn::Means => each(&|_, row, deviations, random| {
                let part = &row.parts()[part(row, random)];
                let links = drawn_links(distribution.as_ref(), part, deviations, 0.0, random);
                values(distribution.mean().estimate(&moved(part, links, true)))
            }),
            Drawn::About(quantity) => self.model.with_curve(quantity, |curve| {
                let side = |sign: f64| {
                    each(&|_, row, deviations, _| {
                        let link = |(function, (own, deviation)): (usize, (&Estimate, &f64))| {
                            let doubt = (own.variance - row.unseen).max(0.0);
                            let sd = distribution.stretch(0.95) * doubt.sqrt();
                            // At a variance of zero a warp keeps the median of the deviations, and not their mean.
                            distribution.deviated(row, function, sign * sd * deviation, 0.0)
                        };
                        let links = row.links.iter().zip(deviations).enumerate().map(link).collect();
                        values(curve.estimate(&moved(row, links, false)))
                    })
                };
                Ok([side(1.0)?, side(-1.0)?].concat())
            }),
        }
    }
}
