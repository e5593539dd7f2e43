//! The regularised incomplete gamma and beta functions, by their continued fractions (DLMF 8.9.2 and 8.17.22).

use libm::lgamma;

use super::stats::normal_cdf;

/// From this shape on, the cube root of a gamma variable is normal to six digits (Wilson and Hilferty).
const NORMAL_SHAPE: f64 = 1e4;

const MOST_TERMS: u32 = 20_000;

/// 1 / (b₀ + a₁ / (b₁ + a₂ / (b₂ + …))) by Lentz's method, where `term(k)` gives aₖ and bₖ.
fn continued_fraction(first: f64, term: impl Fn(f64) -> (f64, f64)) -> f64 {
    let nonzero = |value: f64| if value.abs() < 1e-300 { 1e-300 } else { value };
    let (mut value, mut above, mut below) = (nonzero(first), nonzero(first), 0.0);
    for (a, b) in (1..MOST_TERMS).map(|k| term(k.into())) {
        (above, below) = (nonzero(b + a / above), nonzero(b + a * below).recip());
        value *= above * below;
        if (above * below - 1.0).abs() < 1e-14 {
            break;
        }
    }
    value.recip()
}

/// The chance that a gamma variable of this `shape` and unit scale is at most `x`.
pub(crate) fn gamma_cdf(shape: f64, x: f64) -> f64 {
    if x <= 0.0 || x.is_infinite() {
        return f64::from(x > 0.0);
    }
    if shape > NORMAL_SHAPE {
        return normal_cdf(((x / shape).cbrt() - 1.0 + (9.0 * shape).recip()) * (9.0 * shape).sqrt());
    }
    let front = (shape * x.ln() - x - lgamma(shape)).exp();
    if x > shape + 1.0 {
        return 1.0
            - front * continued_fraction(x + 1.0 - shape, |k| (k * (shape - k), x + 1.0 - shape + 2.0 * k));
    }
    // Below the mode the power series converges sooner.
    let terms = (0..MOST_TERMS).scan(x.recip(), |term, k| {
        *term *= x / (shape + f64::from(k));
        Some(*term)
    });
    front * terms.take_while(|&term| term * shape > 1e-17).sum::<f64>()
}

/// The chance that a beta variable of shapes `a` and `b` is at most `x`.
pub(crate) fn beta_cdf(a: f64, b: f64, x: f64) -> f64 {
    if x <= 0.0 || x >= 1.0 {
        return f64::from(x > 0.0);
    }
    let front = (a * x.ln() + b * (-x).ln_1p() + lgamma(a + b) - lgamma(a) - lgamma(b)).exp();
    let tail = |a: f64, b: f64, x: f64| {
        let term = |k: f64| {
            let half = (k / 2.0).floor();
            let above = if k == 2.0 * half { half * (b - half) } else { -(a + half) * (a + b + half) };
            (above * x / ((a + k - 1.0) * (a + k)), 1.0)
        };
        front / a * continued_fraction(1.0, term)
    };
    if x < (a + 1.0) / (a + b + 2.0) { tail(a, b, x) } else { 1.0 - tail(b, a, 1.0 - x) }
}
