//! Reproducible randomness: the generator, streams of normal draws, samples of rows, and a hash.
//!
//! Everything random in a fit follows from the user's seed. Parallel tasks get streams of their own, so that no result
//! depends on the order in which threads run.

use faer::Mat;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::points::all_rows;

/// The core's random number generator. A seed gives the same stream on every platform.
pub(crate) type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// A recipe for the standard normal variables behind some simulated draws. It holds no state: every use of the same
/// recipe gives the same numbers, so independent parts of a model each take their own `stream`.
#[derive(Debug, Clone, Copy)]
pub struct Normals {
    pub seed: u64,
    /// The number of draws to simulate.
    pub draws: usize,
}

impl Normals {
    /// Derives a recipe for each `label`, independent of this recipe and of those of other labels.
    pub(crate) fn stream(self, label: u64) -> Self {
        Self { seed: mixed(mixed(self.seed ^ 0x5DEE_CE66).wrapping_add(label + 1)), ..self }
    }

    /// A generator at the start of this recipe's stream.
    pub(crate) fn generator(self) -> Random {
        Random::seed_from_u64(self.seed)
    }

    /// A matrix of independent standard normal variables, with this number of `rows` and a column for each draw.
    pub(crate) fn matrix(self, rows: usize) -> Mat<f64> {
        let mut random = self.generator();
        let mut normals = Mat::zeros(rows, self.draws);
        for draw in 0..self.draws {
            normals.col_as_slice_mut(draw).fill_with(|| random.sample(rand_distr::StandardNormal));
        }
        normals
    }
}

/// A random permutation of `0..len`.
pub(crate) fn shuffled(len: usize, random: &mut Random) -> Vec<u32> {
    let mut order = all_rows(len);
    order.shuffle(random);
    order
}

/// Draws `count` of the indices `0..len` uniformly without replacement, and returns them in increasing order. If there
/// are no more than `count`, all are returned and the generator is not used.
pub(crate) fn draw(len: usize, count: usize, random: &mut Random) -> Vec<u32> {
    if count >= len {
        return all_rows(len);
    }
    let mut drawn: Vec<u32> =
        rand::seq::index::sample(random, len, count).iter().map(|at| at as u32).collect();
    drawn.sort_unstable();
    drawn
}

/// Takes at most `count` of the indices `0..len`, evenly spread and in increasing order, without a generator.
///
/// The indices are cut into `count` equal stretches, and a hash picks one from each. Taking every k-th index instead
/// could fall in step with a period in the rows, such as the days of a week.
pub(crate) fn scattered(len: usize, count: usize) -> Vec<u32> {
    let count = count.min(len);
    let place = |at: usize| {
        let (first, end) = (at * len / count, (at + 1) * len / count);
        first + (mixed(at as u64 + 1) % (end - first) as u64) as usize
    };
    (0..count).map(|at| place(at) as u32).collect()
}

/// Hashes an integer, so that near inputs give unrelated outputs. Seeds of streams and hashes of rows are built on
/// this.
pub(crate) fn mixed(bits: u64) -> u64 {
    let once = bits.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (once ^ (once >> 32)).wrapping_mul(0xD6E8_FEB8_6659_FD93) ^ (once >> 29)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_rows_are_distinct_and_meet_every_phase_of_a_period() {
        let rows = scattered(2560, 256);
        assert!(rows.is_sorted_by(|a, b| a < b) && rows[255] < 2560);
        assert!((0..10).all(|phase| rows.iter().filter(|&&row| row % 10 == phase).count() > 10));
        assert_eq!(scattered(3, 5), [0, 1, 2]);
    }
}
