//! Vector (SIMD) arithmetic for the inner loops: kernels, distances and Cholesky factors.
//!
//! One binary must run on any processor, so the [`InstructionSet`] is chosen at run time. A loop is written once,
//! generic over pulp's [`Simd`], in terms of [`Pack`], whose operators read like scalar code. Each number in a vector
//! is called a *lane*.
//!
//! Generic code is compiled for the chosen instructions only if it is inlined into pulp's dispatch. All such code is
//! therefore `#[inline(always)]`, and uses loops rather than closures, which the compiler might not inline.

use std::ops::{Add, Deref, DerefMut, Div, Mul, Sub};

use pulp::bytemuck::{cast_slice, cast_slice_mut};
use pulp::{Arch, Simd, WithSimd};

use super::real::Real;

/// The size of a cache line, in bytes and in doubles.
const LINE_BYTES: usize = 64;
const LINE_DOUBLES: usize = LINE_BYTES / size_of::<f64>();

/// A set of vector instructions that this processor has. The default is the one with the widest vectors.
#[derive(Debug, Clone, Copy)]
pub struct InstructionSet {
    pub name: &'static str,
    arch: Arch,
}

impl InstructionSet {
    /// Lists the instruction sets that this build can use on this processor, widest first. The last is always "scalar".
    pub fn available() -> Vec<Self> {
        let sets = [
            #[cfg(all(target_arch = "x86_64", feature = "avx512"))]
            ("avx512", pulp::x86::V4::try_new().map(Arch::V4)),
            #[cfg(target_arch = "x86_64")]
            ("avx2", pulp::x86::V3::try_new().map(Arch::V3)),
            #[cfg(target_arch = "aarch64")]
            ("neon", pulp::aarch64::Neon::try_new().map(Arch::Neon)),
            ("scalar", Some(Arch::Scalar)),
        ];
        sets.into_iter().filter_map(|(name, arch)| Some(Self { name, arch: arch? })).collect()
    }

    /// Runs the version of `op` that was compiled for this instruction set.
    #[inline]
    pub(crate) fn run<Op: WithSimd>(self, op: Op) -> Op::Output {
        self.arch.dispatch(op)
    }
}

impl Default for InstructionSet {
    fn default() -> Self {
        Self::available()[0]
    }
}

/// A buffer of doubles that starts on a cache line, so that no vector load straddles two lines. It dereferences to a
/// slice.
#[derive(Debug, Default)]
pub(crate) struct Aligned {
    /// The values, with one cache line of room to spare.
    storage: Vec<f64>,
    /// The index in `storage` of the first value.
    start: usize,
    len: usize,
}

impl Aligned {
    /// A buffer of `len` copies of `value`.
    pub fn filled(value: f64, len: usize) -> Self {
        let storage = vec![value; len + LINE_DOUBLES];
        let start = storage.as_ptr().align_offset(LINE_BYTES).min(LINE_DOUBLES);
        Self { storage, start, len }
    }

    /// Turns `storage` into an aligned buffer by shifting its values within their own allocation, and appends `padding`
    /// up to a length of `len`.
    pub fn extended(mut storage: Vec<f64>, padding: f64, len: usize) -> Self {
        let count = storage.len();
        storage.reserve_exact(len + LINE_DOUBLES - count);
        storage.resize(len + LINE_DOUBLES, padding);
        let start = storage.as_ptr().align_offset(LINE_BYTES).min(LINE_DOUBLES);
        storage.copy_within(..count, start);
        Self { storage, start, len }
    }

    /// A buffer of zeros that holds `count` vectors.
    pub fn for_vectors<S: Simd>(count: usize) -> Self {
        Self::filled(0.0, count * S::F64_LANES)
    }

    /// Views the buffer as vectors. Its length must be a multiple of the number of lanes.
    #[inline(always)]
    pub fn vectors<S: Simd>(&self) -> &[S::f64s] {
        cast_slice(self)
    }

    #[inline(always)]
    pub fn vectors_mut<S: Simd>(&mut self) -> &mut [S::f64s] {
        cast_slice_mut(self)
    }
}

impl Deref for Aligned {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        &self.storage[self.start..self.start + self.len]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.storage[self.start..self.start + self.len]
    }
}

/// `N` vectors that act as one wide vector of numbers of type `T`. An operation on a pack is `N` independent
/// instructions, which the processor overlaps instead of waiting for each result.
#[derive(Clone, Copy)]
pub(crate) struct Pack<S: Simd, const N: usize, T: Real = f64> {
    simd: S,
    pub parts: [T::Vector<S>; N],
}

// Defines the method `$name` of a pack, which applies `Real::$method` to each of the pack's vectors.
macro_rules! elementwise {
    ($name:ident, $method:ident $(, $other:ident)*) => {
        #[inline(always)]
        fn $name(mut self $(, $other: Self)*) -> Self {
            for i in 0..N {
                self.parts[i] = T::$method(self.simd, self.parts[i] $(, $other.parts[i])*);
            }
            self
        }
    };
}

// Implements an arithmetic operator for packs, lane by lane.
macro_rules! operator {
    ($trait:ident, $name:ident, $method:ident) => {
        impl<S: Simd, const N: usize, T: Real> $trait for Pack<S, N, T> {
            type Output = Self;
            elementwise!($name, $method, other);
        }
    };
}

operator!(Add, add, plus);
operator!(Sub, sub, minus);
operator!(Mul, mul, times);
operator!(Div, div, over);

/// The operations on a [`Pack`] that have no operator.
pub(crate) trait Elementwise: Sized {
    /// Computes `self * factor + term`, in one instruction where the processor has one.
    fn mul_add(self, factor: Self, term: Self) -> Self;
    fn max(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn sqrt(self) -> Self;
    fn abs(self) -> Self;
}

impl<S: Simd, const N: usize, T: Real> Elementwise for Pack<S, N, T> {
    elementwise!(mul_add, multiply_add, factor, term);
    elementwise!(max, maximum, other);
    elementwise!(min, minimum, other);
    elementwise!(sqrt, square_root);
    elementwise!(abs, absolute);
}

/// The Taylor coefficients 1 / k! of the exponential. The first omitted term is under 2e-16 on [-ln 2 / 2, ln 2 / 2].
const EXP_SERIES: [f64; 13] = {
    let mut series = [1.0; 13];
    let mut power = 1;
    while power < series.len() {
        series[power] = series[power - 1] / power as f64;
        power += 1;
    }
    series
};

impl<S: Simd, const N: usize> Pack<S, N> {
    /// A pack of `N` copies of one vector.
    #[inline(always)]
    pub fn repeat(simd: S, vector: S::f64s) -> Self {
        Self { simd, parts: [vector; N] }
    }

    /// A pack of the first `N` of the `vectors`.
    #[inline(always)]
    pub fn from_vectors(simd: S, vectors: &[S::f64s]) -> Self {
        let mut pack = Self::splat(simd, 0.0);
        pack.parts.copy_from_slice(&vectors[..N]);
        pack
    }

    /// A pack of one vector from each of the `lists`, all taken at the index `place`.
    #[inline(always)]
    pub fn across(simd: S, lists: &[impl AsRef<[S::f64s]>; N], place: usize) -> Self {
        let mut pack = Self::splat(simd, 0.0);
        for (part, list) in pack.parts.iter_mut().zip(lists) {
            *part = list.as_ref()[place];
        }
        pack
    }
}

impl<S: Simd, const N: usize, T: Real> Pack<S, N, T> {
    /// The number of lanes in the whole pack.
    pub const WIDTH: usize = N * size_of::<T::Vector<S>>() / size_of::<T>();

    /// A pack with `value` in every lane.
    #[inline(always)]
    pub fn splat(simd: S, value: T) -> Self {
        Self { simd, parts: [T::splat(simd, value); N] }
    }

    /// Reads the first [`Self::WIDTH`] of the `values`.
    #[inline(always)]
    pub fn load(simd: S, values: &[T]) -> Self {
        let mut pack = Self::splat(simd, T::default());
        pack.parts.copy_from_slice(cast_slice(&values[..Self::WIDTH]));
        pack
    }

    /// Overwrites the first [`Self::WIDTH`] of the `values`.
    #[inline(always)]
    pub fn store(self, values: &mut [T]) {
        values[..Self::WIDTH].copy_from_slice(cast_slice(&self.parts));
    }

    /// A pack of the same type as `self`, with `value` in every lane. The lanes of `self` are not read.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, T::of(value))
    }

    /// Adds up all the lanes.
    #[inline(always)]
    pub fn sum(self) -> f64 {
        let mut sum = self.parts[0];
        for &part in &self.parts[1..] {
            sum = T::plus(self.simd, sum, part);
        }
        T::sum_of_lanes(self.simd, sum).wide()
    }

    /// Evaluates a polynomial in each lane by Horner's rule. The `coefficients` start with the constant term.
    #[inline(always)]
    pub fn polynomial(self, coefficients: &[f64]) -> Self {
        let degree = coefficients.len() - 1;
        let mut value = self.constant(coefficients[degree]);
        for &coefficient in coefficients[..degree].iter().rev() {
            value = value.mul_add(self, self.constant(coefficient));
        }
        value
    }

    /// Computes exp(-x) for each lane x. The result must neither overflow nor be subnormal: nothing checks that.
    ///
    /// With k the whole number nearest to x / ln 2, exp(-x) = 2⁻ᵏ exp(r), where r = k ln 2 - x. Since |r| ≤ ln 2 / 2, a
    /// short Taylor series gives exp(r).
    #[inline(always)]
    pub fn exp_negative(self) -> Self {
        // These two add up to ln 2. The first has few binary digits, so its product with k is exact.
        const LN_2_HIGH: f64 = 355.0 / 512.0;
        const LN_2_LOW: f64 = -2.121_944_400_546_905_8e-4;
        // Numbers as large as `rounder` have no fractional bits, so adding and subtracting it rounds to a whole number.
        let rounder = self.constant((3u64 << (T::DIGITS - 2)) as f64);
        let k = self.mul_add(self.constant(std::f64::consts::LOG2_E), rounder) - rounder;
        let r = k.mul_add(self.constant(LN_2_HIGH), self.constant(0.0) - self);
        let r = k.mul_add(self.constant(LN_2_LOW), r);
        let mut scale = k;
        for part in &mut scale.parts {
            *part = T::power_of_half(self.simd, *part);
        }
        r.polynomial(&EXP_SERIES[..T::SERIES_TERMS]) * scale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Computes exp(-x) for one number x, through a pack.
    struct Exp<T>(T);

    impl<T: Real> WithSimd for Exp<T> {
        type Output = f64;

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> f64 {
            Pack::<S, 1, T>::splat(simd, self.0).exp_negative().sum() / Pack::<S, 1, T>::WIDTH as f64
        }
    }

    #[test]
    fn exp_matches_the_standard_library_on_every_instruction_set() {
        for set in InstructionSet::available() {
            for step in -20_000..=20_000 {
                let x = 700.0 * (f64::from(step) / 20_000.0).powi(3);
                assert!((set.run(Exp(x)) * x.exp() - 1.0).abs() < 2e-15, "{} at {x}", set.name);
                let x = (x / 10.0) as f32;
                assert!((set.run(Exp(x)) * f64::from(x).exp() - 1.0).abs() < 5e-7, "{} at {x}", set.name);
            }
        }
    }
}
