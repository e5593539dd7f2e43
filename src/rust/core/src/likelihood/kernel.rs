//! The kernels, which turn the scaled distance q between two rows into their correlation.
//!
//! A Matérn kernel of half-integer smoothness is P(q)·exp(-q) for a polynomial P. As in GpGp, q is not multiplied by
//! the root of twice the smoothness. The squared exponential kernel is exp(-q²). The exponential factor is called the
//! *decay* here, and what it decays in, q or q², its *argument*.
//!
//! A kernel's *slope* is its derivative in q², since q² is linear in the squared relevances that are optimised. For a
//! Matérn kernel the slope is -(P(q) - P′(q))·exp(-q) / 2q.
//!
//! The Vecchia engine evaluates a [`Kernel`]. The dense engine evaluates a [`KernelShape`], which may also lie between
//! two kernels.

use pulp::Simd;

use crate::support::real::Real;
use crate::support::simd::{Elementwise, Pack};

/// A correlation function. The variants are ordered from rough to smooth, and `Matern15` has the smoothness 1.5.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kernel {
    Exponential,
    Matern15,
    Matern25,
    Matern35,
    Matern45,
    SquaredExponential,
}

/// The squared distance between two different levels of a factor, which is that between their indicator vectors.
pub(crate) const LEVEL_GAP: f64 = 2.0;

/// The decay's argument is capped at this value. Products of smaller correlations would be subnormal numbers, which are
/// slow.
const FARTHEST: f64 = 120.0;

/// The exponential kernel's slope is infinite at q = 0, so slopes that divide by q take it to be at least this.
const CLOSEST: f64 = 1e-10;

impl Kernel {
    /// All the kernels, from the roughest to the smoothest.
    pub const ALL: [Self; 6] = [
        Self::Exponential,
        Self::Matern15,
        Self::Matern25,
        Self::Matern35,
        Self::Matern45,
        Self::SquaredExponential,
    ];

    /// The kernels that an automatic choice compares.
    pub(crate) const MATERN: &[Self] = Self::ALL.split_at(5).0;

    /// The distance q at which the correlation is one half.
    pub(crate) fn half_distance(self) -> f64 {
        match self {
            Self::Exponential => 0.693,
            Self::Matern15 => 1.678,
            Self::Matern25 => 2.330,
            Self::Matern35 => 2.845,
            Self::Matern45 => 3.283,
            Self::SquaredExponential => 0.833,
        }
    }

    /// The two polynomials in q that multiply the decay: first the correlation's, then the slope's. Each lists its
    /// constant term first. The exponential kernel's slope must also be divided by q.
    #[inline(always)]
    fn polynomials(self) -> (&'static [f64], &'static [f64]) {
        match self {
            Self::Exponential => (&[1.0], &[-0.5]),
            Self::Matern15 => (&[1.0, 1.0], &[-0.5]),
            Self::Matern25 => (&[1.0, 1.0, 1.0 / 3.0], &[-1.0 / 6.0, -1.0 / 6.0]),
            Self::Matern35 => (&[1.0, 1.0, 0.4, 1.0 / 15.0], &[-0.1, -0.1, -1.0 / 30.0]),
            Self::Matern45 => (
                &[1.0, 1.0, 3.0 / 7.0, 2.0 / 21.0, 1.0 / 105.0],
                &[-1.0 / 14.0, -1.0 / 14.0, -1.0 / 35.0, -1.0 / 210.0],
            ),
            Self::SquaredExponential => (&[1.0], &[-1.0]),
        }
    }

    /// The decay's argument at a `squared` distance: q² for the squared exponential kernel, and q for the others.
    #[inline(always)]
    pub(super) fn argument<S: Simd, const N: usize>(self, squared: Pack<S, N>) -> Pack<S, N> {
        if self == Self::SquaredExponential { squared } else { squared.sqrt() }
    }

    /// The correlation and its slope in q², given [`Self::argument`]. An unused slope costs nothing once this function
    /// is inlined.
    #[inline(always)]
    pub(super) fn at_argument<S: Simd, const N: usize>(self, q: Pack<S, N>) -> (Pack<S, N>, Pack<S, N>) {
        let q = q.min(q.constant(FARTHEST));
        let decay = q.exp_negative();
        let (value, slope) = self.polynomials();
        let mut slope = q.polynomial(slope) * decay;
        if self == Self::Exponential {
            slope = slope / q.max(q.constant(CLOSEST));
        }
        (q.polynomial(value) * decay, slope)
    }
}

/// One kernel, or a mixture of two Matérn kernels, written as a polynomial P times the decay. Mixtures let a fit learn
/// the smoothness as a continuous parameter.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct KernelShape {
    /// The coefficients of P, with the constant term first.
    pub coefficients: [f64; Self::POWERS],
    /// The coefficients of P - P′.
    slope_coefficients: [f64; Self::POWERS],
    is_squared_exponential: bool,
    half_distance: f64,
}

impl KernelShape {
    /// The number of coefficients of the smoothest Matérn kernel's polynomial.
    pub const POWERS: usize = Kernel::MATERN.len();

    /// The shape of a single kernel.
    pub fn of(kernel: Kernel) -> Self {
        Self::between([kernel; 2], 0.0)
    }

    /// The mixture (1 - `share`)·`kernels[0]` + `share`·`kernels[1]`.
    pub fn between(kernels: [Kernel; 2], share: f64) -> Self {
        let coefficient = |kernel: Kernel, power: usize| {
            let (polynomial, _) = kernel.polynomials();
            polynomial.get(power).copied().unwrap_or(0.0)
        };
        let mixed =
            |term: &dyn Fn(Kernel) -> f64| term(kernels[0]) + share * (term(kernels[1]) - term(kernels[0]));
        Self {
            coefficients: std::array::from_fn(|power| mixed(&|kernel| coefficient(kernel, power))),
            slope_coefficients: std::array::from_fn(|power| {
                mixed(&|kernel| {
                    coefficient(kernel, power) - (power + 1) as f64 * coefficient(kernel, power + 1)
                })
            }),
            is_squared_exponential: kernels[0] == Kernel::SquaredExponential,
            half_distance: mixed(&|kernel| kernel.half_distance().ln()).exp(),
        }
    }

    /// The distance at which the correlation is about one half. For a mixture it is the weighted geometric mean of the
    /// two kernels' distances.
    pub fn half_distance(&self) -> f64 {
        self.half_distance
    }

    /// The cap on the decay's argument in the precision `T`. Single precision reaches subnormal numbers sooner, so its
    /// cap is lower than [`FARTHEST`].
    #[inline(always)]
    pub(super) fn farthest<T: Real>() -> f64 {
        if T::DIGITS == f64::MANTISSA_DIGITS { FARTHEST } else { FARTHEST / 4.0 }
    }

    /// The decay's argument and the decay itself, at a `squared` distance.
    #[inline(always)]
    pub(super) fn decay<S: Simd, const N: usize, T: Real>(
        &self,
        squared: Pack<S, N, T>,
    ) -> (Pack<S, N, T>, Pack<S, N, T>) {
        let argument = if self.is_squared_exponential { squared } else { squared.sqrt() }
            .min(squared.constant(Self::farthest::<T>()));
        (argument, argument.exp_negative())
    }

    /// The correlation at a `squared` distance.
    #[inline(always)]
    pub(super) fn value<S: Simd, const N: usize, T: Real>(&self, squared: Pack<S, N, T>) -> Pack<S, N, T> {
        let (argument, decay) = self.decay(squared);
        argument.polynomial(&self.coefficients) * decay
    }

    /// The correlation's slope in q², from the two results of [`Self::decay`]. The slope is linear in `decay`, so a
    /// caller may fold a weight into that.
    #[inline(always)]
    pub(super) fn slope<S: Simd, const N: usize, T: Real>(
        &self,
        argument: Pack<S, N, T>,
        decay: Pack<S, N, T>,
    ) -> Pack<S, N, T> {
        if self.is_squared_exponential {
            return decay.constant(0.0) - decay;
        }
        let q = argument.max(argument.constant(CLOSEST));
        q.polynomial(&self.slope_coefficients) * decay / (q * q.constant(-2.0))
    }
}

/// The squared exponential kernel exp(-|a - b|²), from |a|², |b|² and the inner product aᵀb.
#[inline(always)]
pub(super) fn squared_exponential<S: Simd, T: Real>(
    norm_a: Pack<S, 2, T>,
    norm_b: Pack<S, 2, T>,
    inner: Pack<S, 2, T>,
) -> Pack<S, 2, T> {
    let squared = inner.mul_add(inner.constant(-2.0), norm_a + norm_b);
    squared.max(inner.constant(0.0)).min(inner.constant(KernelShape::farthest::<T>())).exp_negative()
}

/// Compares whole numbers, such as the codes of levels. The result is one where they differ and zero where they agree.
#[inline(always)]
pub(super) fn differs<S: Simd, T: Real>(a: Pack<S, 2, T>, b: Pack<S, 2, T>) -> Pack<S, 2, T> {
    (a - b).abs().min(a.constant(1.0))
}
