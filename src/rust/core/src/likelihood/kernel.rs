//! The correlation functions, as functions of the squared scaled distance q².

use pulp::Simd;

use crate::support::real::Real;
use crate::support::simd::{Elementwise, Pack};

/// Ordered by smoothness.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kernel {
    Exponential,
    Matern15,
    Matern25,
    Matern35,
    Matern45,
    SquaredExponential,
}

/// Correlations are cut off at exp(-FARTHEST), before products of them turn subnormal and slow.
const FARTHEST: f64 = 120.0;

/// The exponential kernel's slope is infinite at q = 0, so it is taken no closer than this.
const CLOSEST: f64 = 1e-10;

impl Kernel {
    /// From the roughest to the smoothest.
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
        [0.693, 1.678, 2.330, 2.845, 3.283, 0.833][self as usize]
    }

    /// The polynomials in q that multiply the decay in the correlation and in its slope.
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

    /// What the correlation decays in.
    #[inline(always)]
    pub(super) fn argument<S: Simd, const N: usize>(self, squared: Pack<S, N>) -> Pack<S, N> {
        if self == Self::SquaredExponential { squared } else { squared.sqrt() }
    }

    /// The correlation and its slope in q². An unused slope costs nothing once this is inlined.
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

/// One of the kernels, or a mixture of two Matérn ones: a polynomial in the distance, times its decay.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Shape {
    pub coefficients: [f64; Self::POWERS],
    /// The polynomial less its derivative.
    falls: [f64; Self::POWERS],
    is_squared: bool,
    half_distance: f64,
}

impl Shape {
    pub const POWERS: usize = Kernel::MATERN.len();

    pub fn of(kernel: Kernel) -> Self {
        Self::between([kernel; 2], 0.0)
    }

    /// This `share` of the way from one kernel to another.
    pub fn between(kernels: [Kernel; 2], share: f64) -> Self {
        let of = |kernel: Kernel, power: usize| kernel.polynomials().0.get(power).copied().unwrap_or(0.0);
        let mixed =
            |term: &dyn Fn(Kernel) -> f64| term(kernels[0]) + share * (term(kernels[1]) - term(kernels[0]));
        Self {
            coefficients: std::array::from_fn(|power| mixed(&|kernel| of(kernel, power))),
            falls: std::array::from_fn(|power| {
                mixed(&|kernel| of(kernel, power) - (power + 1) as f64 * of(kernel, power + 1))
            }),
            is_squared: kernels[0] == Kernel::SquaredExponential,
            half_distance: mixed(&|kernel| kernel.half_distance().ln()).exp(),
        }
    }

    /// About the distance at which the correlation is one half.
    pub fn half_distance(&self) -> f64 {
        self.half_distance
    }

    /// [`FARTHEST`] in this precision, whose exponents have less room.
    #[inline(always)]
    pub(super) fn farthest<T: Real>() -> f64 {
        if T::DIGITS == f64::MANTISSA_DIGITS { FARTHEST } else { FARTHEST / 4.0 }
    }

    /// The argument of the decay, and the decay.
    #[inline(always)]
    pub(super) fn decay<S: Simd, const N: usize, T: Real>(
        &self,
        squared: Pack<S, N, T>,
    ) -> (Pack<S, N, T>, Pack<S, N, T>) {
        let argument = if self.is_squared { squared } else { squared.sqrt() }
            .min(squared.constant(Self::farthest::<T>()));
        (argument, argument.exp_negative())
    }

    #[inline(always)]
    pub(super) fn value<S: Simd, const N: usize, T: Real>(&self, squared: Pack<S, N, T>) -> Pack<S, N, T> {
        let (argument, decay) = self.decay(squared);
        argument.polynomial(&self.coefficients) * decay
    }

    /// In q², from what [`Self::decay`] gave.
    #[inline(always)]
    pub(super) fn slope<S: Simd, const N: usize, T: Real>(
        &self,
        argument: Pack<S, N, T>,
        decay: Pack<S, N, T>,
    ) -> Pack<S, N, T> {
        if self.is_squared {
            return decay.constant(0.0) - decay;
        }
        let q = argument.max(argument.constant(CLOSEST));
        q.polynomial(&self.falls) * decay / (q * q.constant(-2.0))
    }
}
