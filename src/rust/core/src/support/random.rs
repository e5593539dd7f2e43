//! The random generator, and draws of rows.

use rand::seq::SliceRandom;

use super::points::all_rows;

/// A generator whose stream is the same on every platform.
pub(crate) type Random = rand::rngs::Xoshiro256PlusPlus;

/// A random permutation of `0..len`.
pub(crate) fn shuffled(len: usize, random: &mut Random) -> Vec<u32> {
    let mut order = all_rows(len);
    order.shuffle(random);
    order
}

/// At most `count` of `0..len`, drawn uniformly without replacement, in increasing order.
pub(crate) fn draw(len: usize, count: usize, random: &mut Random) -> Vec<u32> {
    if count >= len {
        return all_rows(len);
    }
    let mut drawn: Vec<u32> =
        rand::seq::index::sample(random, len, count).iter().map(|at| at as u32).collect();
    drawn.sort_unstable();
    drawn
}

/// At most `count` of `0..len`, evenly spaced.
pub(crate) fn spaced(len: usize, count: usize) -> Vec<u32> {
    let count = count.min(len);
    (0..count).map(|at| (at * len / count) as u32).collect()
}
