//! Measures the variance and the mean of a Gaussian fit's noise from its left-out errors.
//!
//! The noise is a mixture of normals, whose narrowest component is its *core*. A fit gives little weight to rows in the
//! wider components, so the core understates the noise's variance, and under skewed noise the fitted function misses
//! the mean. A [`Scaling`] mends both.

use crate::data::{Estimate, noise_at};
use crate::refine::result::stack::Scaling;
use crate::refine::terms::observation::Observed;
use crate::refine::terms::process::Process;
use crate::response::likeliest_noise;

/// `data` has the warped response of each `observed` row, and `left_out` what the other rows say of it. The result's
/// `shared` is zero.
pub(super) fn measure_scaling(
    process: &Process,
    observed: Observed,
    data: &[Estimate],
    left_out: &[Estimate],
) -> Scaling {
    Scaling {
        spread: variance_in_cores(process, observed, data, left_out),
        mean: mean_in_cores(process, observed, data, left_out),
        ..Scaling::NONE
    }
}

/// The multiple of the core's variance, at least one, that makes the left-out errors likeliest.
fn variance_in_cores(process: &Process, observed: Observed, data: &[Estimate], left_out: &[Estimate]) -> f64 {
    let cores = observed.noise(process);
    let standardized = |((datum, belief), core): ((&Estimate, &Estimate), &f64)| Estimate {
        value: (datum.value - belief.value) / core.sqrt(),
        variance: 1.0 + belief.variance / core,
    };
    let errors: Vec<Estimate> = data.iter().zip(left_out).zip(&cores).map(standardized).collect();
    1.0 + likeliest_noise(&errors, 1.0)
}

/// The shift, in the core's standard deviations, that makes the weighted residuals sum to zero on the response's scale.
fn mean_in_cores(process: &Process, observed: Observed, data: &[Estimate], left_out: &[Estimate]) -> f64 {
    let Observed { features, sample, outcomes, rows } = observed;
    let fitted = vec![left_out.iter().zip(data).map(|(belief, datum)| belief.given(*datum)).collect()];
    let forecast = Scaling::NONE.forecast(process, outcomes.family, (features, rows), fitted);
    let mut residuals = 0.0;
    let mut deviations = 0.0;
    for ((&row, belief), noise) in rows.iter().zip(&forecast.beliefs[0]).zip(&forecast.noise) {
        let weight = outcomes.count(row as usize) / noise_at(&sample.noise, row as usize);
        residuals += weight * (sample.data.row(row as usize)[0] - belief.value);
        deviations += weight * noise.sqrt();
    }
    residuals / deviations
}
