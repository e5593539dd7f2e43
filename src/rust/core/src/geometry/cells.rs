//! Cells of near rows, from cuts along the widest coordinate.

use super::{Points, all_rows};

#[derive(Debug, Clone, Copy)]
struct Cut {
    axis: usize,
    value: f64,
}

/// Every cell but the last is full, so that one more row changes little.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cells {
    /// Each cell's rows, in increasing order.
    pub members: Vec<Vec<u32>>,
    /// Between each cell and the next.
    cuts: Vec<Cut>,
}

impl Cells {
    /// Rows that vary by less than `least_variance` along every axis are cut as they come. The rows of a
    /// group stand where its first one does, and stay together if they fit into a cell.
    pub fn new(space: &Points, size: usize, least_variance: f64, groups: Option<&[u32]>) -> Self {
        let mut firsts = std::collections::BTreeMap::new();
        let first = |(row, group): (u32, &u32)| *firsts.entry(*group).or_insert(row);
        let leaders = groups.map_or(all_rows(space.len()), |groups| (0..).zip(groups).map(first).collect());
        let mut rows: Vec<(f64, u32, u32)> =
            leaders.into_iter().zip(0..).map(|(leader, row)| (0.0, leader, row)).collect();
        let mut cells = Self::default();
        let count = space.len().div_ceil(size);
        cells.bisect(&Bisection { space, size, least_variance }, &mut rows, count);
        cells
    }

    /// Each entry of `rows` holds room for a value, the row that leads its group, and the row.
    fn bisect(&mut self, how: &Bisection, rows: &mut [(f64, u32, u32)], count: usize) {
        if count <= 1 || rows.len() < count {
            let mut members: Vec<u32> = rows.iter().map(|row| row.2).collect();
            members.sort_unstable();
            self.members.push(members);
            for _ in 1..count {
                self.cuts.push(Cut { axis: 0, value: f64::INFINITY });
                self.members.push(Vec::new());
            }
            return;
        }
        let axis = how.widest(rows);
        rows.iter_mut().for_each(|row| row.0 = axis.map_or(0.0, |axis| how.space.row(row.1 as usize)[axis]));
        let wanted = (count / 2 * how.size).min(rows.len() - 1);
        let (lower, &mut (value, leader, _), upper) =
            rows.select_nth_unstable_by(wanted, |a, b| a.0.total_cmp(&b.0).then((a.1, a.2).cmp(&(b.1, b.2))));
        let below = lower.iter().map(|row| row.0).fold(f64::NEG_INFINITY, f64::max);
        let (mut middle, rest_of_group) = (wanted, 1 + upper.iter().filter(|row| row.1 == leader).count());
        if lower.iter().any(|row| row.1 == leader) && 2 * rest_of_group <= how.size {
            rows[wanted..].sort_by_key(|row| row.1 != leader);
            middle += rest_of_group;
        }
        let (left, right) = rows.split_at_mut(middle);
        self.bisect(how, left, count / 2);
        self.cuts.push(axis.map_or(Cut { axis: 0, value: f64::INFINITY }, |axis| Cut {
            axis,
            value: 0.5 * (below + value),
        }));
        self.bisect(how, right, count - count / 2);
    }

    /// The cell that a point falls into.
    pub fn locate(&self, point: &[f64]) -> usize {
        let (mut first, mut count) = (0, self.members.len());
        while count > 1 {
            let Cut { axis, value } = self.cuts[first + count / 2 - 1];
            let is_above = point.get(axis).is_some_and(|&own| own > value);
            (first, count) =
                if is_above { (first + count / 2, count - count / 2) } else { (first, count / 2) };
        }
        first
    }
}

struct Bisection<'a> {
    space: &'a Points,
    size: usize,
    least_variance: f64,
}

impl Bisection<'_> {
    fn widest(&self, rows: &[(f64, u32, u32)]) -> Option<usize> {
        let origin = self.space.row(rows[0].1 as usize);
        let mut sums = vec![(0.0, 0.0); origin.len()];
        for row in rows {
            for ((sums, value), origin) in sums.iter_mut().zip(self.space.row(row.1 as usize)).zip(origin) {
                *sums = (sums.0 + (value - origin), sums.1 + (value - origin).powi(2));
            }
        }
        let count = rows.len() as f64;
        // In single precision, so that rounding error does not choose among equals.
        let variance = |axis: usize| (sums[axis].1 / count - (sums[axis].0 / count).powi(2)) as f32;
        let widest = (0..sums.len()).max_by(|&a, &b| variance(a).total_cmp(&variance(b)));
        widest.filter(|&axis| f64::from(variance(axis)) > self.least_variance)
    }
}
