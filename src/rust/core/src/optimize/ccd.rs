//! Constrained coordinate descent on a quadratic.

use crate::support::dense::Matrix;
use crate::support::stats::dot;

/// The step within `bounds` that minimises gᵀδ + ½δᵀHδ. Each bound must admit zero.
pub(crate) fn minimize(gradient: &[f64], hessian: &Matrix, bounds: &[(f64, f64)]) -> Vec<f64> {
    minimize_to(gradient, hessian, bounds, 1e-12)
}

/// Until a sweep moves the step by this share of its size, in squares.
pub(crate) fn minimize_to(
    gradient: &[f64],
    hessian: &Matrix,
    bounds: &[(f64, f64)],
    tolerance: f64,
) -> Vec<f64> {
    let size = gradient.len();
    let mut step = vec![0.0; size];
    for _ in 0..(100_000_000 / (size * size).max(1)).clamp(10, 3000) {
        let (mut moved, mut total) = (0.0, 0.0);
        for j in 0..size {
            let curvature = hessian[(j, j)];
            if curvature > 0.0 && curvature.is_finite() {
                let free = step[j] - (gradient[j] + dot(hessian.row(j), &step)) / curvature;
                let bounded = free.max(bounds[j].0).min(bounds[j].1);
                moved += curvature * (bounded - step[j]).powi(2);
                total += curvature * bounded * bounded;
                step[j] = bounded;
            }
        }
        if moved <= tolerance * total {
            break;
        }
    }
    step
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_step_meets_the_optimality_conditions() {
        let mut random = crate::support::random::Random::seed_from_u64(1);
        let mut bounds_met = 0;
        for size in 1..12 {
            let mut draw =
                |len: usize| (0..len).map(|_| random.random_range(-1.0..1.0)).collect::<Vec<f64>>();
            let roots: Vec<Vec<f64>> = (0..size).map(|_| draw(2 * size)).collect();
            let (hessian, gradient) = (Matrix::from_fn(size, |i, j| dot(&roots[i], &roots[j])), draw(size));
            let step = minimize(&gradient, &hessian, &vec![(-0.1, f64::INFINITY); size]);
            for j in 0..size {
                let slope = gradient[j] + dot(hessian.row(j), &step);
                assert!(step[j] >= -0.1 && slope > -1e-4 && (step[j] == -0.1 || slope < 1e-4));
                bounds_met += usize::from(step[j] == -0.1);
            }
        }
        assert!(bounds_met > 0);
    }
}
