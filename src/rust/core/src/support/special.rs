//! The gamma and beta distribution functions, which are the regularised incomplete gamma and beta functions.
//!
//! The response families use them for the chance that a count, a proportion or an amount exceeds a given value. Both
//! come from continued fractions (NIST Digital Library of Mathematical Functions, 8.9.2 and 8.17.22).

use libm::lgamma;

use super::stats::normal_cdf;

/// Above this shape, the cube root of a gamma variable is normal to six digits (Wilson and Hilferty), and that
/// approximation replaces the exact sums.
const NORMAL_SHAPE: f64 = 1e4;

/// A series or a continued fraction is cut off after this many terms, even if it has not converged.
const MOST_TERMS: u32 = 20_000;

/// Evaluates 1 / (b₀ + a₁ / (b₁ + a₂ / (b₂ + …))) by Lentz's method. `first` is b₀, and `term(k)` gives aₖ and bₖ.
fn continued_fraction(first: f64, term: impl Fn(f64) -> (f64, f64)) -> f64 {
    /// This number replaces a divisor of zero.
    const TINY: f64 = 1e-300;
    /// The fraction has converged once a term changes it by less than this share.
    const TOLERANCE: f64 = 1e-14;
    let nonzero = |value: f64| if value.abs() < TINY { TINY } else { value };
    let mut value = nonzero(first);
    // If the fraction up to term k is Aₖ / Bₖ, the two ratios are Aₖ / Aₖ₋₁ and Bₖ₋₁ / Bₖ.
    let mut numerator_ratio = value;
    let mut denominator_ratio = 0.0;
    for (a, b) in (1..MOST_TERMS).map(|k| term(k.into())) {
        numerator_ratio = nonzero(b + a / numerator_ratio);
        denominator_ratio = nonzero(b + a * denominator_ratio).recip();
        let change = numerator_ratio * denominator_ratio;
        value *= change;
        if (change - 1.0).abs() < TOLERANCE {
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
    let prefactor = (shape * x.ln() - x - lgamma(shape)).exp();
    if x > shape + 1.0 {
        let term = |k: f64| (k * (shape - k), x + 1.0 - shape + 2.0 * k);
        let upper_tail = prefactor * continued_fraction(x + 1.0 - shape, term);
        return 1.0 - upper_tail;
    }
    // For smaller x the power series Σ xᵏ / (shape (shape + 1) … (shape + k)) converges sooner than the fraction.
    let terms = (0..MOST_TERMS).scan(x.recip(), |term, k| {
        *term *= x / (shape + f64::from(k));
        Some(*term)
    });
    // The first term is 1 / shape, and the sum ends where a term is lost in rounding beside the first.
    prefactor * terms.take_while(|&term| term * shape > 1e-17).sum::<f64>()
}

/// The chance that a beta variable of shapes `a` and `b` is at most `x`.
pub(crate) fn beta_cdf(a: f64, b: f64, x: f64) -> f64 {
    if x <= 0.0 || x >= 1.0 {
        return f64::from(x > 0.0);
    }
    let prefactor = (a * x.ln() + b * (-x).ln_1p() + lgamma(a + b) - lgamma(a) - lgamma(b)).exp();
    let lower_tail = |a: f64, b: f64, x: f64| {
        let term = |k: f64| {
            let half = (k / 2.0).floor();
            let numerator = if k == 2.0 * half { half * (b - half) } else { -(a + half) * (a + b + half) };
            (numerator * x / ((a + k - 1.0) * (a + k)), 1.0)
        };
        prefactor / a * continued_fraction(1.0, term)
    };
    // The fraction converges fast only below about the mean. Above it, 1 - x is a beta variable with the shapes
    // swapped.
    if x < (a + 1.0) / (a + b + 2.0) { lower_tail(a, b, x) } else { 1.0 - lower_tail(b, a, 1.0 - x) }
}
