//! Run-time choice of instruction set, and arithmetic on vectors that reads like scalar code.
//!
//! Code generic over [`Simd`] gets its target features by being inlined into the dispatch, so all
//! of it is `#[inline(always)]` and uses loops rather than closures.

use std::ops::{Add, Deref, DerefMut, Div, Mul, Sub};

use pulp::bytemuck::{cast_slice, cast_slice_mut};
use pulp::{Arch, Simd, WithSimd};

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
pub(crate) struct Pack<S: Simd, const N: usize> {
    simd: S,
    pub parts: [S::f64s; N],
}

macro_rules! elementwise {
    ($name:ident, $method:ident $(, $other:ident)*) => {
        #[inline(always)]
        fn $name(mut self $(, $other: Self)*) -> Self {
            for i in 0..N {
                self.parts[i] = self.simd.$method(self.parts[i] $(, $other.parts[i])*);
            }
            self
        }
    };
}

impl<S: Simd, const N: usize> Add for Pack<S, N> {
    type Output = Self;
    elementwise!(add, add_f64s, other);
}

impl<S: Simd, const N: usize> Sub for Pack<S, N> {
    type Output = Self;
    elementwise!(sub, sub_f64s, other);
}

impl<S: Simd, const N: usize> Mul for Pack<S, N> {
    type Output = Self;
    elementwise!(mul, mul_f64s, other);
}

impl<S: Simd, const N: usize> Div for Pack<S, N> {
    type Output = Self;
    elementwise!(div, div_f64s, other);
}

/// The operations on a [`Pack`] that have no operator.
pub(crate) trait Elementwise: Sized {
    /// `self * factor + term`
    fn mul_add(self, factor: Self, term: Self) -> Self;
    fn max(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn sqrt(self) -> Self;
}

impl<S: Simd, const N: usize> Elementwise for Pack<S, N> {
    elementwise!(mul_add, mul_add_e_f64s, factor, term);
    elementwise!(max, max_f64s, other);
    elementwise!(min, min_f64s, other);
    elementwise!(sqrt, sqrt_f64s);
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
    pub const WIDTH: usize = N * S::F64_LANES;

    #[inline(always)]
    pub fn splat(simd: S, value: f64) -> Self {
        Self::repeat(simd, simd.splat_f64s(value))
    }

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

    #[inline(always)]
    pub fn load(simd: S, values: &[f64]) -> Self {
        Self::from_vectors(simd, cast_slice(&values[..Self::WIDTH]))
    }

    #[inline(always)]
    pub fn store(self, values: &mut [f64]) {
        values[..Self::WIDTH].copy_from_slice(cast_slice(&self.parts));
    }

    /// A constant of this pack's shape.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, value)
    }

    #[inline(always)]
    pub fn sum(self) -> f64 {
        let mut sum = self.parts[0];
        for &part in &self.parts[1..] {
            sum = self.simd.add_f64s(sum, part);
        }
        self.simd.reduce_sum_f64s(sum)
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

    /// exp(-self) for self in [0, 700].
    #[inline(always)]
    pub fn exp_negative(self) -> Self {
        const ROUNDER: f64 = (3u64 << 51) as f64;
        // ln 2 in two parts; the first has trailing zeros, so its product with `power` is exact.
        const LN_2_HIGH: f64 = f64::from_bits(0x3FE6_2E42_FEE0_0000);
        const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
        let simd = self.simd;
        let rounder = self.constant(ROUNDER);
        let power = self.mul_add(self.constant(std::f64::consts::LOG2_E), rounder) - rounder;
        let rest = power.mul_add(self.constant(LN_2_HIGH), self.constant(0.0) - self);
        let rest = power.mul_add(self.constant(LN_2_LOW), rest);
        // Adding 2^20 puts the biased exponent of 2^-power at the foot of each upper 32-bit word,
        // from where a 32-bit shift, the only kind on offer, moves it into place.
        let mut scale = self.constant(f64::from((1 << 20) + 1023)) - power;
        for words in cast_slice_mut::<_, S::u32s>(&mut scale.parts) {
            *words = simd.wrapping_dyn_shl_u32s(*words, simd.splat_u32s(20));
        }
        rest.polynomial(&EXP_SERIES) * scale
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Exp(f64);

    impl WithSimd for Exp {
        type Output = f64;

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> f64 {
            simd.reduce_max_f64s(Pack::<S, 1>::splat(simd, self.0).exp_negative().parts[0])
        }
    }

    #[test]
    fn exp_matches_the_standard_library_on_every_instruction_set() {
        for set in InstructionSet::available() {
            for step in 0..=20_000 {
                let x = 700.0 * (f64::from(step) / 20_000.0).powi(3);
                assert!((set.run(Exp(x)) * x.exp() - 1.0).abs() < 2e-15, "{} at {x}", set.name);
            }
        }
    }
}
