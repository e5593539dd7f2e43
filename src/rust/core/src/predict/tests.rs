//! Tests a stationary model's forecasts against the textbook formulas of kriging, the guard far from the data, and the
//! calibration of intervals.

use proptest::prelude::*;
use rand::SeedableRng;

use super::{Forecaster, Inputs, Kriging, Others, Request, Variances, stationary_model};
use crate::likelihood::Kernel;
use crate::model::Parameters;
use crate::response::Calibration;
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::runtime::Runtime;
use crate::support::testing::{assert_close, cases, normal, solve, wave};

const VARIANCE: f64 = 1.5;
const NUGGET: f64 = 0.1;

/// Makes rows with one covariate and no linear mean.
fn inputs(x: &[f64]) -> Inputs {
    Inputs {
        strata: Vec::new(),
        table: Points::from_fn(x.len(), 1, |row, _| x[row]),
        design: Points::from_fn(x.len(), 0, |_, _| 0.0),
        groupings: Vec::new(),
        fields: Vec::new(),
    }
}

/// Makes a forecaster with an exponential kernel of range one half, which conditions on all the rows.
fn forecaster(x: &[f64], y: &[f64], noise: &[f64], is_guarded: bool) -> Forecaster {
    let parameters = Parameters {
        kernel: Kernel::Exponential,
        columns: vec![0],
        relevances: vec![2.0],
        variance: VARIANCE,
        nugget: NUGGET,
    };
    let model = stationary_model(&parameters, &inputs(x).table, &[0], Vec::new());
    let kriging = Kriging {
        model,
        covariance: Vec::new(),
        response: y.to_vec(),
        noise: noise.to_vec(),
        m: x.len(),
        global: Vec::new(),
        grain: Some(0.0),
    };
    Forecaster::stationary(kriging, inputs(x), None, is_guarded)
}

/// Returns the mean kᵀK⁻¹y and the variance σ²(1 − kᵀK⁻¹k) of the same process `at` one point, by a dense solve.
fn kriged(x: &[f64], y: &[f64], noise: &[f64], at: f64) -> [f64; 2] {
    let correlation = |a: f64, b: f64| (-2.0 * (a - b).abs()).exp();
    let across: Vec<f64> = x.iter().map(|&x| correlation(x, at)).collect();
    let weights = solve(|a, b| correlation(x[a], x[b]) + f64::from(a == b) * NUGGET * noise[a], &across).0;
    let weighted = |values: &[f64]| weights.iter().zip(values).map(|(a, b)| a * b).sum::<f64>();
    [weighted(y), VARIANCE * (1.0 - weighted(&across))]
}

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn replicates_of_uneven_noise_predict_and_leave_out_as_plain_kriging_does(seed: u64, at in -0.5..1.5f64, row in 0..30usize) {
        let (columns, mut y) = wave(seed, 30, 2, 0.3);
        let mut x: Vec<f64> = columns[0].iter().map(|x| (12.0 * x).round() / 12.0).collect();
        let mut noise: Vec<f64> = columns[1].iter().map(|x| 0.2 + 4.0 * x).collect();
        let model = forecaster(&x, &y, &noise, false);
        let runtime = Runtime::default();
        // The rounded rows lie at no more than 13 distinct points.
        for m in [None, Some(13)] {
            let request = Request { m, variances: Variances::All };
            let found = model.forecast(&runtime, &inputs(&[at]), &Others::Absent, request).unwrap().beliefs[0][0];
            assert_close(&[found.value, found.variance], &kriged(&x, &y, &noise, at), 1e-9);
        }
        let found = model.leave_one_out(&runtime, &[row as u32]).unwrap().beliefs[0][0];
        let at = x.remove(row);
        y.remove(row);
        noise.remove(row);
        assert_close(&[found.value, found.variance], &kriged(&x, &y, &noise, at), 1e-9);
    }

    #[test]
    fn far_away_a_guarded_mean_stays_level_and_its_variance_grows(seed: u64, far in 3.0..1e6f64) {
        let (columns, y) = wave(seed, 30, 2, 0.3);
        let guarded = forecaster(&columns[0], &y, &[], true);
        let request = Request { m: None, variances: Variances::All };
        let forecast = guarded.forecast(&Runtime::default(), &inputs(&[1.2, far]), &Others::Absent, request).unwrap();
        let found = &forecast.beliefs[0];
        prop_assert!(found[0].value == found[1].value && found[1].variance > found[0].variance);
    }

    #[test]
    fn calibration_finds_the_scale_and_the_skew(seed: u64, scale in 1.3..3.0f64) {
        let mut random = Random::seed_from_u64(seed);
        let normals: Vec<f64> = (0..40_000).map(|_| normal(&mut random)).collect();
        assert_close(&Calibration::of(normals.iter().map(|z| scale * z).collect(), false).stretch, &[scale; 5], 0.06);
        // A standard log-normal variable has a mean of 1.65. The calibration's level 3 is a coverage of 95%.
        let skewed = Calibration::of(normals.iter().map(|z| z.exp() - 1.65).collect(), false);
        assert_close(&[skewed.lower[3] * 1.96, skewed.upper[3] * 1.96], &[1.65 - (-1.96f64).exp(), 1.96f64.exp() - 1.65], 0.15);
    }
}
