//! The correlation functions, as functions of the squared scaled distance q².

use pulp::Simd;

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

    /// The correlation and its slope in q². An unused slope costs nothing once this is inlined.
    #[inline(always)]
    pub(crate) fn evaluate<S: Simd, const N: usize>(self, squared: Pack<S, N>) -> (Pack<S, N>, Pack<S, N>) {
        self.at_argument(self.argument(squared))
    }

    /// The first half of [`Self::evaluate`]: what the correlation decays in.
    #[inline(always)]
    pub(super) fn argument<S: Simd, const N: usize>(self, squared: Pack<S, N>) -> Pack<S, N> {
        if self == Self::SquaredExponential { squared } else { squared.sqrt() }
    }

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
