//! Single and double precision behind one trait, for the work that can be done in either.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

use pulp::Simd;
use pulp::bytemuck::{Pod, cast_slice_mut};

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
    type Vector<S: Simd>: Pod;

    /// The bits of the significand, and the terms of the exponential's series that fill them.
    const DIGITS: u32;
    const SERIES_TERMS: usize;

    fn of(value: f64) -> Self;
    fn wide(self) -> f64;

    fn splat<S: Simd>(simd: S, value: Self) -> Self::Vector<S>;
    fn plus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn minus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn times<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn over<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn lesser<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn greater<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn fused<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>, c: Self::Vector<S>)
    -> Self::Vector<S>;
    fn root<S: Simd>(simd: S, a: Self::Vector<S>) -> Self::Vector<S>;
    fn size<S: Simd>(simd: S, a: Self::Vector<S>) -> Self::Vector<S>;
    fn total<S: Simd>(simd: S, a: Self::Vector<S>) -> Self;

    /// 2^-power for whole powers that leave the result a normal number.
    fn halved<S: Simd>(simd: S, power: Self::Vector<S>) -> Self::Vector<S>;
}

macro_rules! forward {
    ($($name:ident => $method:ident($($argument:ident),*)),*) => {$(
        #[inline(always)]
        fn $name<S: Simd>(simd: S, $($argument: Self::Vector<S>),*) -> Self::Vector<S> {
            simd.$method($($argument),*)
        }
    )*};
}

macro_rules! real {
    ($type:ty, $vector:ident, $terms:expr, $splat:ident, $total:ident, $($methods:tt)*) => {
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
            fn total<S: Simd>(simd: S, a: S::$vector) -> Self {
                simd.$total(a)
            }

            forward!($($methods)*);

            #[inline(always)]
            fn halved<S: Simd>(simd: S, power: S::$vector) -> S::$vector {
                // Adding 2^shift puts the biased exponent at the foot of each number's upper 32-bit word, from
                // where a 32-bit shift, the only kind on offer, moves it into place.
                let shift = (Self::MANTISSA_DIGITS - 1) % 32;
                let mut words = [Self::minus(simd, simd.$splat(((1 << shift) + Self::MAX_EXP - 1) as Self), power)];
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
    lesser => min_f64s(a, b), greater => max_f64s(a, b), fused => mul_add_e_f64s(a, b, c),
    root => sqrt_f64s(a), size => abs_f64s(a)
);

real!(
    f32, f32s, 8, splat_f32s, reduce_sum_f32s,
    plus => add_f32s(a, b), minus => sub_f32s(a, b), times => mul_f32s(a, b), over => div_f32s(a, b),
    lesser => min_f32s(a, b), greater => max_f32s(a, b), fused => mul_add_e_f32s(a, b, c),
    root => sqrt_f32s(a), size => abs_f32s(a)
);
