//! What a row says about the process: Gaussian noise with its outliers, and a file for each other family.

mod binomial;
mod family;
mod gamma;
mod multinomial;
mod negative_binomial;
mod outliers;
mod poisson;
mod working;

#[cfg(test)]
mod tests;

pub(crate) use family::{Site, improved_dispersion};
pub use outliers::Outlier;
pub(crate) use outliers::{Discount, find_outliers};
pub(crate) use working::{COEFFICIENT_VARIANCE, DISPERSION_ROWS, Glm, in_own_family, working_sample};

use crate::data::{Estimate, Family, Outcomes};
use crate::support::runtime::{Result, Runtime};
use multinomial::Softmax;

/// For each latent function, a belief about its value at each row.
pub type Beliefs = Vec<Vec<Estimate>>;

fn at_row(beliefs: &Beliefs, row: usize) -> Vec<Estimate> {
    beliefs.iter().map(|function| function[row]).collect()
}

/// Turns values listed row by row into a list for each function.
fn by_function<T: Copy>(values: Vec<T>, functions: usize) -> Vec<Vec<T>> {
    (0..functions)
        .map(|function| values.iter().skip(function).step_by(functions).copied().collect())
        .collect()
}

/// For each latent function, each row's site given a belief that does not rest on that row.
pub(crate) fn sites(
    runtime: &Runtime,
    outcomes: &Outcomes,
    dispersion: f64,
    beliefs: &Beliefs,
) -> Result<Vec<Vec<Site>>> {
    let density = outcomes.family.density(dispersion);
    let softmax = (outcomes.family == Family::Multinomial).then(|| Softmax::new(beliefs.len()));
    let sites = runtime.flat_map_chunks(beliefs[0].len(), 256, |rows| match &softmax {
        Some(softmax) => {
            rows.flat_map(|row| softmax.sites(outcomes.at(row), &at_row(beliefs, row))).collect()
        }
        None => rows.map(|row| Site::matching(density.as_ref(), outcomes.at(row), beliefs[0][row])).collect(),
    })?;
    Ok(by_function(sites, beliefs.len()))
}

/// The mean response, or each class's chance, with its variance, given beliefs about the linear predictors.
pub fn response_moments(runtime: &Runtime, family: Family, beliefs: &Beliefs) -> Result<Beliefs> {
    if family == Family::Gaussian {
        return Ok(beliefs.clone());
    }
    let density = family.density(1.0);
    let softmax = (family == Family::Multinomial).then(|| Softmax::new(beliefs.len()));
    let moments = runtime.flat_map_chunks(beliefs[0].len(), 1024, |rows| match &softmax {
        Some(softmax) => rows.flat_map(|row| softmax.chances(&at_row(beliefs, row))).collect(),
        None => rows.map(|row| density.moments(beliefs[0][row])).collect(),
    })?;
    Ok(by_function(moments, beliefs.len()))
}
