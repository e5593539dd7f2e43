//! Chooses how a fitted model predicts, from its leave-one-out errors.

use crate::Random;
use crate::geometry::all_rows;
use crate::model::Model;
use crate::problem::Likelihood;
use crate::runtime::Result;
use crate::sample::draw;
use crate::select::NEIGHBORS;
use crate::settings::Preset;
use crate::stats::mean_square;

/// Rows left out one at a time to compare numbers of neighbours, and to check the intervals.
const COMPARED_ROWS: usize = 1000;
const CHECKED_ROWS: usize = 4000;

/// The numbers of neighbours compared.
const SIZES: [usize; 3] = [59, 119, 239];

/// The next size must remove this share of the squared error.
const WORTHWHILE: f64 = 0.01;

#[derive(Debug, Clone, Default)]
pub struct Plan {
    /// The number of neighbours that a prediction conditions on.
    pub m: usize,
    /// K⁻¹(y - Xβ) on the correlation scale, where the mean is to come from all rows.
    pub weights: Option<Vec<f64>>,
    /// Observations predicted without themselves, their errors, and the variances that the model
    /// gives those on the correlation scale.
    pub checked: Vec<u32>,
    pub errors: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Plan {
    pub(crate) fn new(likelihood: &Likelihood, model: &Model, random: &mut Random) -> Result<Self> {
        let (settings, n) = (likelihood.settings, likelihood.sample.len());
        let m = match settings.m {
            Some(m) => m,
            None if settings.preset == Preset::Paper => NEIGHBORS,
            None if n <= 500 => SIZES[2],
            None => worthwhile_size(likelihood, model, &draw(n, COMPARED_ROWS, random))?,
        };
        let checked = draw(n, CHECKED_ROWS, random);
        let (errors, variances) = likelihood.errors(model, &likelihood.leave_out(model, n, &checked, m)?)?;
        // With n - 1 neighbours the likelihood is exact, and prediction should be too.
        Ok(Self { m: if m >= n - 1 { n } else { m }, weights: None, checked, errors, variances })
    }
}

fn worthwhile_size(likelihood: &Likelihood, model: &Model, rows: &[u32]) -> Result<usize> {
    let blocks = likelihood.leave_out(model, likelihood.sample.len(), rows, SIZES[SIZES.len() - 1])?;
    let error = |m| likelihood.errors(model, &blocks.subset(&all_rows(rows.len()), m)).map(|found| mean_square(&found.0));
    let mut last = error(SIZES[0] / 2)?;
    for m in SIZES {
        let next = error(m)?;
        crate::trace!("m {m} mse {last:.5} -> {next:.5}");
        if next > (1.0 - WORTHWHILE) * last {
            return Ok(m);
        }
        last = next;
    }
    Ok(SIZES[SIZES.len() - 1])
}
