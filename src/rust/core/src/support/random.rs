//! The random generator, and draws of rows.

use rand::RngExt;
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

/// As [`draw`], with chances in proportion to the `weights`.
pub(crate) fn draw_weighted(weights: &[f64], count: usize, random: &mut Random) -> Vec<u32> {
    let arrival = |weight: &f64| -(1.0 - random.random::<f64>()).ln() / weight;
    let mut arrivals: Vec<(f64, u32)> = weights.iter().map(arrival).zip(0..).collect();
    arrivals.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut drawn: Vec<u32> = arrivals.iter().take(count).map(|arrival| arrival.1).collect();
    drawn.sort_unstable();
    drawn
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_weighted_draw_follows_the_weights_and_repeats_no_row() {
        let mut random = Random::seed_from_u64(1);
        let heavy = (0..4000).filter(|_| draw_weighted(&[1.0, 6.0, 0.0, 1.0], 1, &mut random) == [1]).count();
        assert!((2900..3100).contains(&heavy), "{heavy}");
        assert_eq!(draw_weighted(&[1.0, 6.0, 0.0, 1.0], 3, &mut random), [0, 1, 3]);
    }
}
