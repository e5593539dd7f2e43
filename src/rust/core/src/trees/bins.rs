//! Turns each column into at most 256 bins, so that boosted trees can search for splits on small histograms instead of
//! on sorted rows.
//!
//! A column gets at most 255 *knots*: some of its own values, each of which stands for one bin. A training row falls
//! into the bin of its nearest knot. Bin zero is for *gaps*, which are missing values. A split of a tree is then a set
//! of bins that go left.

use crate::support::points::Points;

/// The bin of a missing value, and of a factor's level that has no knot. Knot k, counted from zero, has the bin k + 1.
pub(super) const GAP: u8 = 0;

/// With this many knots and the bin of the gaps, a bin's number fits into a byte.
const MOST_KNOTS: usize = 255;

/// The knots of one column of a table.
#[derive(Debug, Clone, PartialEq)]
pub struct Knots {
    /// The column's index in the table.
    pub column: usize,
    /// Whether the values are codes of unordered levels.
    pub is_factor: bool,
    /// The knots in increasing order: some quantiles of a number, or the commonest levels of a factor.
    pub values: Vec<f64>,
}

/// The position of a value between the knots of two adjacent bins. Both bins are the same for a value that is at a
/// knot, beyond the outer knots, or missing.
#[derive(Debug, Clone, Copy)]
pub(super) struct Between {
    pub lower: u8,
    pub upper: u8,
    /// How far the value lies from the lower knot towards the upper one, from zero to one.
    pub share: f64,
}

/// The training table as bins: a byte for each row and each column that has knots, stored row by row.
pub(super) struct Binned {
    bins: Vec<u8>,
    width: usize,
}

/// A set of bins, such as those that a split sends to its left. Bin b is bit b % 32 of word b / 32.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct BinSet(pub [u32; 8]);

/// A value, and the number of rows that have it.
struct TiedValue {
    value: f64,
    rows: usize,
}

impl Knots {
    /// Chooses the knots of one `column` of a `table`, which has NaN in its gaps.
    pub(crate) fn new(table: &Points, column: usize, is_factor: bool) -> Self {
        let mut values = table.column(column);
        values.retain(|value| !value.is_nan());
        values.sort_unstable_by(f64::total_cmp);
        let ties =
            values.chunk_by(|a, b| a == b).map(|tie| TiedValue { value: tie[0], rows: tie.len() }).collect();
        Self { column, is_factor, values: if is_factor { commonest(ties) } else { quantiles(ties) } }
    }

    /// The number of bins, including the bin of the gaps.
    pub(super) fn bins(&self) -> usize {
        self.values.len() + 1
    }

    /// Finds the bins on either side of a `value`. A number beyond the outer knots belongs to the outer bin.
    pub(super) fn locate(&self, value: f64) -> Between {
        let only = |bin: usize| Between { lower: bin as u8, upper: bin as u8, share: 0.0 };
        // With `below` knots under the value, the nearest of those has the bin `below`, and the next knot the bin
        // `below + 1`.
        let below = self.values.partition_point(|&knot| knot < value);
        match self.values.get(below) {
            Some(&knot) if knot == value => only(below + 1),
            _ if self.is_factor || value.is_nan() => only(GAP.into()),
            None => only(below),
            Some(_) if below == 0 => only(1),
            Some(knot) => {
                let last = self.values[below - 1];
                Between { lower: below as u8, upper: below as u8 + 1, share: (value - last) / (knot - last) }
            }
        }
    }

    /// The bin of the knot that is nearest to a `value`.
    fn nearest(&self, value: f64) -> u8 {
        // On an even grid a value may lie exactly midway between two knots, where rounding error, and so the column's
        // units, would choose its bin. The border is therefore a little past the middle.
        const PAST_MIDWAY: f64 = 0.500_123;
        let Between { lower, upper, share } = self.locate(value);
        if share > PAST_MIDWAY { upper } else { lower }
    }
}

/// The knots of a factor: the codes of its commonest levels, in increasing order.
fn commonest(mut levels: Vec<TiedValue>) -> Vec<f64> {
    levels.sort_by_key(|level| std::cmp::Reverse(level.rows));
    let mut kept: Vec<f64> = levels.iter().take(MOST_KNOTS).map(|level| level.value).collect();
    kept.sort_unstable_by(f64::total_cmp);
    kept
}

/// The knots of a number, from its distinct values in increasing order.
///
/// If the values are few, all are knots. Otherwise the knots are about equally many rows apart. A value that very many
/// rows share weighs no more than one bin's rows, so that it leaves the other knots to the other rows.
fn quantiles(ties: Vec<TiedValue>) -> Vec<f64> {
    if ties.len() <= MOST_KNOTS {
        return ties.iter().map(|tie| tie.value).collect();
    }
    let rows: usize = ties.iter().map(|tie| tie.rows).sum();
    let weight = |tie: &TiedValue| tie.rows.min(rows.div_ceil(MOST_KNOTS));
    let total: usize = ties.iter().map(weight).sum();
    // The knots belong at the cumulative weights (k + ½) · total / MOST_KNOTS. This closure counts how many of those
    // ranks a cumulative weight has reached.
    let ranks_within = |weight: usize| (2 * weight * MOST_KNOTS + total) / (2 * total);
    let mut knots = Vec::new();
    let mut passed = 0;
    for tie in &ties {
        let ranks_before = ranks_within(passed);
        passed += weight(tie);
        if ranks_within(passed) > ranks_before {
            knots.push(tie.value);
        }
    }
    knots
}

impl Binned {
    pub fn new(knots: &[Knots], table: &Points) -> Self {
        let of_row = |row: usize| knots.iter().map(move |knots| knots.nearest(table.row(row)[knots.column]));
        Self { bins: (0..table.len()).flat_map(of_row).collect(), width: knots.len() }
    }

    /// One row's bins, in the order of the list of knots that they were made from.
    #[inline(always)]
    pub fn row(&self, row: u32) -> &[u8] {
        &self.bins[row as usize * self.width..][..self.width]
    }
}

impl BinSet {
    #[inline(always)]
    pub(super) fn contains(&self, bin: u8) -> bool {
        (self.0[usize::from(bin / 32)] >> (bin % 32)) & 1 == 1
    }
}

impl FromIterator<u8> for BinSet {
    fn from_iter<I: IntoIterator<Item = u8>>(bins: I) -> Self {
        let mut set = Self::default();
        bins.into_iter().for_each(|bin| set.0[usize::from(bin / 32)] |= 1 << (bin % 32));
        set
    }
}
