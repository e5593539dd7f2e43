//! Measures the processor's peak speed in double precision, and prints it in GFLOP/s. `bench/speed.R` states the speed
//! of the likelihood as a share of this peak.
//!
//! Two threads do nothing but fused multiply-adds on the widest vectors, and the best of ten runs counts.

use std::hint::black_box;
use std::time::Instant;

use pulp::{Arch, Simd, WithSimd};

/// Each thread updates this many independent vectors in turn, so that no instruction waits for the one before it.
const CHAINS: usize = 12;
/// Each vector is updated this many times in a run.
const STEPS: usize = 20_000_000;
const RUNS: usize = 10;

/// One thread's work in a run. Its result is the number of floating-point operations that it did.
struct Chains;

impl WithSimd for Chains {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        let mut sums = black_box([simd.splat_f64s(1.0); CHAINS]);
        let (factor, term) = black_box((simd.splat_f64s(0.999), simd.splat_f64s(0.001)));
        for _ in 0..STEPS {
            for sum in &mut sums {
                *sum = simd.mul_add_e_f64s(*sum, factor, term);
            }
        }
        black_box(sums);
        // A multiply-add counts as two operations in each lane.
        2 * CHAINS * STEPS * S::F64_LANES
    }
}

fn main() {
    let rate = |_| {
        let start = Instant::now();
        let (first, second) = rayon::join(|| Arch::new().dispatch(Chains), || Arch::new().dispatch(Chains));
        (first + second) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    println!("{}", (0..RUNS).map(rate).fold(0.0, f64::max));
}
