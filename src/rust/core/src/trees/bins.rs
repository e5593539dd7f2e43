//! Each column gets at most 255 knots, and a row falls into the bin of its nearest one. A tree divides the bins.

use crate::support::points::Points;

/// The bin of a gap, and of a level that has no knot. Those of the knots follow in their order.
pub(super) const GAP: u8 = 0;

const MOST_KNOTS: usize = 255;

/// The knots of one column of a table.
#[derive(Debug, Clone, PartialEq)]
pub struct Knots {
    pub column: usize,
    pub is_factor: bool,
    /// In increasing order: some quantiles of a number, or the commonest levels of a factor.
    pub values: Vec<f64>,
}

/// Where a value lies: between the knots of two bins, at this share of the way to the upper one.
#[derive(Debug, Clone, Copy)]
pub(super) struct Between {
    pub lower: u8,
    pub upper: u8,
    pub share: f64,
}

/// Each row's bin in each column that has knots.
pub(super) struct Binned {
    bins: Vec<u8>,
    width: usize,
}

/// The bins that a split sends to its left, a bit each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct BinSet(pub [u32; 8]);

/// A value, and the number of rows that have it.
struct TiedValue {
    value: f64,
    rows: usize,
}

impl Knots {
    /// The `table` has NaN in its gaps.
    pub(crate) fn new(table: &Points, column: usize, is_factor: bool) -> Self {
        let mut values = table.column(column);
        values.retain(|value| !value.is_nan());
        values.sort_unstable_by(f64::total_cmp);
        let ties =
            values.chunk_by(|a, b| a == b).map(|tie| TiedValue { value: tie[0], rows: tie.len() }).collect();
        Self { column, is_factor, values: if is_factor { commonest(ties) } else { quantiles(ties) } }
    }

    /// With the bin of the gaps.
    pub(super) fn bins(&self) -> usize {
        self.values.len() + 1
    }

    pub(super) fn locate(&self, value: f64) -> Between {
        let only = |bin: usize| Between { lower: bin as u8, upper: bin as u8, share: 0.0 };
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

    fn nearest(&self, value: f64) -> u8 {
        // On an even grid a value may lie just midway, where its bin would depend on rounding and so on the units.
        const PAST_MIDWAY: f64 = 0.500_123;
        let Between { lower, upper, share } = self.locate(value);
        if share > PAST_MIDWAY { upper } else { lower }
    }
}

fn commonest(mut levels: Vec<TiedValue>) -> Vec<f64> {
    levels.sort_by_key(|level| std::cmp::Reverse(level.rows));
    let mut kept: Vec<f64> = levels.iter().take(MOST_KNOTS).map(|level| level.value).collect();
    kept.sort_unstable_by(f64::total_cmp);
    kept
}

/// All the values if they are few, and otherwise about equally many rows apart. A heap of equal values counts for no
/// more than one bin's rows, so that it leaves the other knots to the other rows.
fn quantiles(ties: Vec<TiedValue>) -> Vec<f64> {
    if ties.len() <= MOST_KNOTS {
        return ties.iter().map(|tie| tie.value).collect();
    }
    let rows: usize = ties.iter().map(|tie| tie.rows).sum();
    let weight = |tie: &TiedValue| tie.rows.min(rows.div_ceil(MOST_KNOTS));
    let total: usize = ties.iter().map(weight).sum();
    // The number of the ranks (k + ½) · total / MOST_KNOTS that lie within so much weight.
    let ranks_within = |weight: usize| (2 * weight * MOST_KNOTS + total) / (2 * total);
    let mut passed = 0;
    let holds_a_rank = |tie: &&TiedValue| {
        passed += weight(tie);
        ranks_within(passed) > ranks_within(passed - weight(tie))
    };
    ties.iter().filter(holds_a_rank).map(|tie| tie.value).collect()
}

impl Binned {
    pub fn new(knots: &[Knots], table: &Points) -> Self {
        let of_row = |row: usize| knots.iter().map(move |own| own.nearest(table.row(row)[own.column]));
        Self { bins: (0..table.len()).flat_map(of_row).collect(), width: knots.len() }
    }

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
