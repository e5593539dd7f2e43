//! Cuts the rows into *cells* of near rows, all of about one size.
//!
//! The selection and the posterior both treat such cells as independent blocks, which loses least if each is compact.
//! The rows are cut in two along the axis on which they vary most, and each side is cut again, as in a k-d tree. The
//! cuts are kept, so that a new point can be given to the cell that it falls into.

use std::collections::BTreeMap;

use super::{Points, all_rows};

/// A plane that divides the space. A point is on its upper side if its coordinate on `axis` exceeds `value`.
#[derive(Debug, Clone, Copy)]
struct Cut {
    axis: usize,
    value: f64,
}

impl Cut {
    /// This cut stands between cells that no plane divides. It sends every point to its lower side.
    const ALL_BELOW: Self = Self { axis: 0, value: f64::INFINITY };
}

/// A partition of the rows into cells. Every cell but the last is full, except as groups shift the cuts, so that one
/// more row changes the partition little.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cells {
    /// Each cell's rows, in increasing order. A cell may be empty.
    pub members: Vec<Vec<u32>>,
    /// Cut i lies between the cells i and i + 1.
    cuts: Vec<Cut>,
}

/// A row on its way into a cell.
#[derive(Clone, Copy)]
struct CellEntry {
    /// The leader's coordinate on the axis of the present cut.
    coordinate: f64,
    /// The first row of this row's group, or the row itself if there are no groups.
    leader: u32,
    row: u32,
}

/// What stays the same through all the cuts: the arguments of [`Cells::new`].
struct Bisection<'a> {
    space: &'a Points,
    size: usize,
    least_variance: f64,
}

impl Cells {
    /// Cuts the rows of `space` into cells of about `size` rows.
    ///
    /// Rows whose variance is at most `least_variance` along every axis are cut in the order of their indices. With
    /// `groups`, every row is placed where the first row of its group lies, and a cut moves by up to half a cell to
    /// keep a group whole.
    pub fn new(space: &Points, size: usize, least_variance: f64, groups: Option<&[u32]>) -> Self {
        let leaders = groups.map_or_else(|| all_rows(space.len()), first_rows_of_groups);
        let mut entries: Vec<CellEntry> = leaders
            .into_iter()
            .zip(0..)
            .map(|(leader, row)| CellEntry { coordinate: 0.0, leader, row })
            .collect();
        let mut cells = Self::default();
        let count = space.len().div_ceil(size);
        cells.bisect(&Bisection { space, size, least_variance }, &mut entries, count);
        cells
    }

    /// Divides the `entries` among `count` new cells, and appends those cells and the cuts between them.
    fn bisect(&mut self, bisection: &Bisection, entries: &mut [CellEntry], count: usize) {
        if count <= 1 || entries.len() < count {
            let mut members: Vec<u32> = entries.iter().map(|entry| entry.row).collect();
            members.sort_unstable();
            self.members.push(members);
            // `locate` relies on the number of cells, so those that get no rows are still listed.
            for _ in 1..count {
                self.cuts.push(Cut::ALL_BELOW);
                self.members.push(Vec::new());
            }
            return;
        }
        let lower_cells = count / 2;
        let (cut, lower_len) = bisection.split(entries, lower_cells);
        let (lower, upper) = entries.split_at_mut(lower_len);
        self.bisect(bisection, lower, lower_cells);
        self.cuts.push(cut);
        self.bisect(bisection, upper, count - lower_cells);
    }

    /// Finds the cell that a point falls into, by following the cuts in the order in which they were made.
    pub fn locate(&self, point: &[f64]) -> usize {
        // The point lies in one of the `count` cells from `first` on.
        let mut first = 0;
        let mut count = self.members.len();
        while count > 1 {
            let lower_cells = count / 2;
            let Cut { axis, value } = self.cuts[first + lower_cells - 1];
            if point.get(axis).is_some_and(|&coordinate| coordinate > value) {
                first += lower_cells;
                count -= lower_cells;
            } else {
                count = lower_cells;
            }
        }
        first
    }
}

/// For each row, the first row that has the same group.
fn first_rows_of_groups(groups: &[u32]) -> Vec<u32> {
    let mut firsts = BTreeMap::new();
    (0..).zip(groups).map(|(row, &group)| *firsts.entry(group).or_insert(row)).collect()
}

impl Bisection<'_> {
    /// Moves enough of the `entries` to fill `lower_cells` cells to the front: those that are lowest on the widest
    /// axis. Returns the cut, and the number of entries on its lower side.
    fn split(&self, entries: &mut [CellEntry], lower_cells: usize) -> (Cut, usize) {
        let axis = self.widest_axis(entries);
        for entry in entries.iter_mut() {
            entry.coordinate = axis.map_or(0.0, |axis| self.space.row(entry.leader as usize)[axis]);
        }
        let mut lower_len = (lower_cells * self.size).min(entries.len() - 1);
        let (lower, &mut first_above, upper) = entries.select_nth_unstable_by(lower_len, |a, b| {
            a.coordinate.total_cmp(&b.coordinate).then((a.leader, a.row).cmp(&(b.leader, b.row)))
        });
        let highest_below = lower.iter().map(|entry| entry.coordinate).fold(f64::NEG_INFINITY, f64::max);
        let midway = 0.5 * (highest_below + first_above.coordinate);

        // If the cut runs through a group, the rest of that group joins the lower side, unless it exceeds half a cell.
        let is_in_group = |entry: &CellEntry| entry.leader == first_above.leader;
        let rest_of_group = 1 + upper.iter().filter(|entry| is_in_group(entry)).count();
        if lower.iter().any(is_in_group) && 2 * rest_of_group <= self.size {
            entries[lower_len..].sort_by_key(|entry| !is_in_group(entry));
            lower_len += rest_of_group;
        }
        (axis.map_or(Cut::ALL_BELOW, |axis| Cut { axis, value: midway }), lower_len)
    }

    /// The axis along which the entries have the largest variance, unless that is at most `least_variance`.
    fn widest_axis(&self, entries: &[CellEntry]) -> Option<usize> {
        // The sums are taken about one of the points, so that a large mean costs no digits.
        let origin = self.space.row(entries[0].leader as usize);
        let mut moments = vec![(0.0, 0.0); origin.len()];
        for entry in entries {
            let point = self.space.row(entry.leader as usize);
            for (((sum, squares), value), origin) in moments.iter_mut().zip(point).zip(origin) {
                *sum += value - origin;
                *squares += (value - origin).powi(2);
            }
        }
        let count = entries.len() as f64;
        // Variances are compared in single precision, so that rounding error does not choose among equal ones.
        let variance = |axis: usize| {
            let (sum, squares): (f64, f64) = moments[axis];
            (squares / count - (sum / count).powi(2)) as f32
        };
        let widest = (0..moments.len()).max_by(|&a, &b| variance(a).total_cmp(&variance(b)));
        widest.filter(|&axis| f64::from(variance(axis)) > self.least_variance)
    }
}
