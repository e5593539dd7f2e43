//! Run-time choice of instruction set, and arithmetic on vectors that reads like scalar code.
//!
//! Code generic over [`Simd`] gets its target features by being inlined into the dispatch, so all
//! of it is `#[inline(always)]` and uses loops rather than closures.

use std::ops::{Add, Deref, DerefMut, Div, Mul, Sub};

use pulp::bytemuck::{cast_slice, cast_slice_mut};
use pulp::{Arch, Simd, WithSimd};

use super::real::Real;

/// An instruction set that this processor has. The default is the widest.
#[derive(Debug, Clone, Copy)]
pub struct InstructionSet {
    pub name: &'static str,
    arch: Arch,
}

impl InstructionSet {
    /// All that this build can use on this processor, widest first.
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

/// A buffer that starts on a cache line, so that no vector load straddles two.
#[derive(Debug, Default)]
pub(crate) struct Aligned {
    storage: Vec<f64>,
    start: usize,
    len: usize,
}

impl Aligned {
    pub fn filled(value: f64, len: usize) -> Self {
        let storage = vec![value; len + 8];
        let start = storage.as_ptr().align_offset(64).min(8);
        Self { storage, start, len }
    }

    /// The values in their own memory, followed by `padding` up to `len`.
    pub fn extended(mut storage: Vec<f64>, padding: f64, len: usize) -> Self {
        let count = storage.len();
        storage.reserve_exact(len + 8 - count);
        storage.resize(len + 8, padding);
        let start = storage.as_ptr().align_offset(64).min(8);
        storage.copy_within(..count, start);
        Self { storage, start, len }
    }

    /// Zeros for `count` vectors.
    pub fn for_vectors<S: Simd>(count: usize) -> Self {
        Self::filled(0.0, count * S::F64_LANES)
    }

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

/// `N` vectors treated as one. Their chains of instructions are independent, which hides latency.
#[derive(Clone, Copy)]
pub(crate) struct Pack<S: Simd, const N: usize, T: Real = f64> {
    simd: S,
    pub parts: [T::Vector<S>; N],
}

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
    /// `self * factor + term`
    fn mul_add(self, factor: Self, term: Self) -> Self;
    fn max(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn sqrt(self) -> Self;
    fn abs(self) -> Self;
}

impl<S: Simd, const N: usize, T: Real> Elementwise for Pack<S, N, T> {
    elementwise!(mul_add, fused, factor, term);
    elementwise!(max, greater, other);
    elementwise!(min, lesser, other);
    elementwise!(sqrt, root);
    elementwise!(abs, size);
}

/// Taylor coefficients of exp; the next term is under 2e-16 on [-ln 2 / 2, ln 2 / 2].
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
    #[inline(always)]
    pub fn repeat(simd: S, vector: S::f64s) -> Self {
        Self { simd, parts: [vector; N] }
    }

    #[inline(always)]
    pub fn from_vectors(simd: S, vectors: &[S::f64s]) -> Self {
        let mut pack = Self::splat(simd, 0.0);
        pack.parts.copy_from_slice(&vectors[..N]);
        pack
    }

    /// The vector at one place of each of the `lists`.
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
    pub const WIDTH: usize = N * size_of::<T::Vector<S>>() / size_of::<T>();

    #[inline(always)]
    pub fn splat(simd: S, value: T) -> Self {
        Self { simd, parts: [T::splat(simd, value); N] }
    }

    #[inline(always)]
    pub fn load(simd: S, values: &[T]) -> Self {
        let mut pack = Self::splat(simd, T::default());
        pack.parts.copy_from_slice(cast_slice(&values[..Self::WIDTH]));
        pack
    }

    #[inline(always)]
    pub fn store(self, values: &mut [T]) {
        values[..Self::WIDTH].copy_from_slice(cast_slice(&self.parts));
    }

    /// A constant of this pack's shape.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, T::of(value))
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        let mut sum = self.parts[0];
        for &part in &self.parts[1..] {
            sum = T::plus(self.simd, sum, part);
        }
        T::total(self.simd, sum).wide()
    }

    /// The polynomial with these coefficients, constant first.
    #[inline(always)]
    pub fn polynomial(self, coefficients: &[f64]) -> Self {
        let degree = coefficients.len() - 1;
        let mut value = self.constant(coefficients[degree]);
        for &coefficient in coefficients[..degree].iter().rev() {
            value = value.mul_add(self, self.constant(coefficient));
        }
        value
    }

    /// exp(-self), where that is a normal number.
    #[inline(always)]
    pub fn exp_negative(self) -> Self {
        // ln 2 in two parts; the first has few digits, so its product with `power` is exact.
        let (high, low) = (355.0 / 512.0, -2.121_944_400_546_905_8e-4);
        let rounder = self.constant((3u64 << (T::DIGITS - 2)) as f64);
        let mut power = self.mul_add(self.constant(std::f64::consts::LOG2_E), rounder) - rounder;
        let rest = power.mul_add(self.constant(high), self.constant(0.0) - self);
        let rest = power.mul_add(self.constant(low), rest);
        for part in &mut power.parts {
            *part = T::halved(self.simd, *part);
        }
        rest.polynomial(&EXP_SERIES[..T::SERIES_TERMS]) * power
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
