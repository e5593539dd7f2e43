//! Prints the GFLOP/s of nothing but fused multiply-adds on two threads, for `bench/speed.R`.

use std::hint::black_box;
use std::time::Instant;

use pulp::{Arch, Simd, WithSimd};

const CHAINS: usize = 12;
const STEPS: usize = 20_000_000;

/// Gives the number of operations that it did.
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
        2 * CHAINS * STEPS * S::F64_LANES
    }
}

fn main() {
    let rate = |_| {
        let start = Instant::now();
        let (first, second) = rayon::join(|| Arch::new().dispatch(Chains), || Arch::new().dispatch(Chains));
        (first + second) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    println!("{}", (0..10).map(rate).fold(0.0, f64::max));
}
