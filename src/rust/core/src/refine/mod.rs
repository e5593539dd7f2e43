//! From the plain model of the chosen columns to the one that predicts.
//!
//! Each refinement is proposed, fitted and judged; `tune` fits them all, under any family.

mod additive;
mod background;
mod composite;
mod ensemble;
mod folds;
mod layout;
mod pace;
mod posterior;
mod prior;
mod records;
mod refinement;
mod rivals;
mod slopes;
mod steps;
mod tune;
mod varying_noise;
mod warps;

#[cfg(test)]
mod tests;

pub use additive::MainEffect;
pub use background::{Background, BackgroundEffect, Encoding};
pub use ensemble::{Ensemble, Member, Surface};
pub(crate) use records::Records;
pub(crate) use steps::{Latent, Refined, refine};
pub use varying_noise::Spread;
pub(crate) use varying_noise::Squares;

use crate::data::noise_at;
use crate::model::Problem;
use crate::response::{Beliefs, sites};
use crate::support::runtime::Result;
use layout::Layout;

/// Each row's loss under beliefs that do not rest on it: its weighted squared error, or minus its log score.
fn losses(problem: &Problem, layout: &Layout, dispersion: f64, beliefs: &Beliefs) -> Result<Vec<f64>> {
    let sample = &layout.sample;
    if sample.is_gaussian() {
        let loss = |row: usize| {
            (sample.data.row(row)[0] - beliefs[0][row].value).powi(2) / noise_at(&layout.given_noise, row)
        };
        return Ok((0..sample.len()).map(loss).collect());
    }
    Ok(sites(problem.runtime, &sample.outcomes, dispersion, beliefs)?[0]
        .iter()
        .map(|site| -site.log_score)
        .collect())
}
