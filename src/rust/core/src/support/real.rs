//! The trait [`Real`], which lets one piece of code run in single or in double precision.
//!
//! A vector holds twice as many `f32` as `f64`, so work that can bear the rounding runs faster in single precision. The
//! pulp crate names each vector operation after its type (`add_f32s`, `add_f64s`), and this trait gives each pair one
//! name. Other code reaches the vector operations through the operators of `simd::Pack`.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

use pulp::Simd;
use pulp::bytemuck::{Pod, cast_slice_mut};

/// A floating-point type, `f32` or `f64`, with its operations on vectors.
pub(crate) trait Real:
    faer::traits::RealField
    + Pod
    + Default
    + PartialOrd
    + AddAssign
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    /// One register of these numbers, under the instruction set `S`.
    type Vector<S: Simd>: Pod;

    /// The number of bits in the significand.
    const DIGITS: u32;
    /// The number of terms of the exponential's Taylor series that this precision needs.
    const SERIES_TERMS: usize;

    /// Rounds a double to this precision.
    fn of(value: f64) -> Self;
    /// Converts to a double, exactly.
    fn wide(self) -> f64;

    /// Fills every lane of a vector with `value`.
    fn splat<S: Simd>(simd: S, value: Self) -> Self::Vector<S>;
    fn plus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn minus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn times<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn over<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn minimum<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn maximum<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    /// Computes a · b + c, with a fused instruction where the processor has one.
    fn multiply_add<S: Simd>(
        simd: S,
        a: Self::Vector<S>,
        b: Self::Vector<S>,
        c: Self::Vector<S>,
    ) -> Self::Vector<S>;
    fn square_root<S: Simd>(simd: S, a: Self::Vector<S>) -> Self::Vector<S>;
    fn absolute<S: Simd>(simd: S, a: Self::Vector<S>) -> Self::Vector<S>;
    fn sum_of_lanes<S: Simd>(simd: S, a: Self::Vector<S>) -> Self;

    /// Computes 2^-power in each lane. The powers must be whole, and the result must neither overflow nor be subnormal.
    fn power_of_half<S: Simd>(simd: S, power: Self::Vector<S>) -> Self::Vector<S>;
}

// Defines each method `$name` of `Real` as a call of pulp's `$method`.
macro_rules! forward {
    ($($name:ident => $method:ident($($argument:ident),*)),*) => {$(
        #[inline(always)]
        fn $name<S: Simd>(simd: S, $($argument: Self::Vector<S>),*) -> Self::Vector<S> {
            simd.$method($($argument),*)
        }
    )*};
}

// Implements `Real` for a type. The arguments are the type, pulp's name for its vector, `SERIES_TERMS`, and pulp's
// names for the operations.
macro_rules! real {
    ($type:ty, $vector:ident, $terms:expr, $splat:ident, $sum_of_lanes:ident, $($methods:tt)*) => {
        impl Real for $type {
            type Vector<S: Simd> = S::$vector;

            const DIGITS: u32 = <$type>::MANTISSA_DIGITS;
            const SERIES_TERMS: usize = $terms;

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn wide(self) -> f64 {
                self.into()
            }

            #[inline(always)]
            fn splat<S: Simd>(simd: S, value: Self) -> S::$vector {
                simd.$splat(value)
            }

            #[inline(always)]
            fn sum_of_lanes<S: Simd>(simd: S, a: S::$vector) -> Self {
                simd.$sum_of_lanes(a)
            }

            forward!($($methods)*);

            #[inline(always)]
            fn power_of_half<S: Simd>(simd: S, power: S::$vector) -> S::$vector {
                // The result is built from its bits: its significand is zero, and its biased exponent is MAX_EXP - 1
                // less the power. Adding 2^shift to that exponent puts it into the lowest bits of the number's top
                // 32-bit word. A shift of 32-bit words, the only kind that pulp offers, then moves it into the
                // exponent's field.
                let shift = (Self::MANTISSA_DIGITS - 1) % 32;
                let offset = ((1 << shift) + Self::MAX_EXP - 1) as Self;
                let mut words = [Self::minus(simd, simd.$splat(offset), power)];
                for word in cast_slice_mut::<_, S::u32s>(&mut words) {
                    *word = simd.wrapping_dyn_shl_u32s(*word, simd.splat_u32s(shift));
                }
                words[0]
            }
        }
    };
}

real!(
    f64, f64s, 13, splat_f64s, reduce_sum_f64s,
    plus => add_f64s(a, b), minus => sub_f64s(a, b), times => mul_f64s(a, b), over => div_f64s(a, b),
    minimum => min_f64s(a, b), maximum => max_f64s(a, b), multiply_add => mul_add_e_f64s(a, b, c),
    square_root => sqrt_f64s(a), absolute => abs_f64s(a)
);

real!(
    f32, f32s, 8, splat_f32s, reduce_sum_f32s,
    plus => add_f32s(a, b), minus => sub_f32s(a, b), times => mul_f32s(a, b), over => div_f32s(a, b),
    minimum => min_f32s(a, b), maximum => max_f32s(a, b), multiply_add => mul_add_e_f32s(a, b, c),
    square_root => sqrt_f32s(a), absolute => abs_f32s(a)
);
