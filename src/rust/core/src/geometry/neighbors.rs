//! Finds a point's nearest neighbours among all of a fixed set of rows.
//!
//! A prediction from neighbours conditions each new point on its nearest training rows. A leave-one-out check does the
//! same for a training row, without that row and its group. The neighbours for Vecchia's likelihood, which must come
//! earlier in an order, are found by `ordered.rs`.

use super::conditioning_sets::{ConditioningSets, NONE};
use super::nearest::{Query, label, search};
use super::tree::KdTree;
use super::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

/// A search structure over a fixed set of rows. It holds its own copy of their coordinates.
pub struct Index {
    tree: KdTree,
    len: usize,
}

impl Index {
    /// Indexes the first `len` of `points`.
    pub fn new(points: &Points, len: usize) -> Self {
        Self { tree: KdTree::new(points, 0..len as u32), len }
    }

    /// Indexes all the `points`, and reuses their memory instead of copying them.
    pub(crate) fn of_all(points: Points) -> Self {
        Self { len: points.len(), tree: KdTree::in_place(points) }
    }

    /// Finds the `m` nearest indexed rows for each of the new `points`, or all the rows if there are fewer. The target
    /// of each block is the point's row in `points`.
    pub fn nearest(&self, runtime: &Runtime, points: &Points, m: usize) -> Result<ConditioningSets> {
        let m = m.min(self.len);
        let query = |row| Query { point: points.row(row), before: NONE, avoid: NONE };
        let neighbors = search(runtime, &self.tree, None, points.len(), m, query)?;
        Ok(ConditioningSets { m, targets: all_rows(points.len()), neighbors })
    }

    /// Finds neighbours both near and far, so that a point in a large hole in the data sees beyond the hole's edge.
    ///
    /// For each t in `thinnings`, a point gets its `m` nearest among the first 1 / t of the indexed rows. If the rows
    /// are in random order, those are a random sample, and a sparser sample reaches farther. A block has the union of
    /// the results, sorted by row and not by distance.
    pub(crate) fn at_several_densities(
        &self,
        runtime: &Runtime,
        points: &Points,
        m: usize,
        thinnings: &[usize],
    ) -> Result<ConditioningSets> {
        let among_first = |thinning: &usize| {
            let sample_size = (self.len / thinning) as u32;
            let query = |row| Query { point: points.row(row), before: sample_size, avoid: NONE };
            search(runtime, &self.tree, None, points.len(), m, query)
        };
        let samples = thinnings.iter().map(among_first).collect::<Result<Vec<Vec<u32>>>>()?;
        let of_point = |at: usize| {
            let mut union: Vec<u32> = samples.iter().flat_map(|all| &all[at * m..][..m]).copied().collect();
            union.sort_unstable();
            union.dedup();
            union.resize(m * samples.len(), NONE);
            union
        };
        let neighbors = (0..points.len()).flat_map(of_point).collect();
        Ok(ConditioningSets { m: m * samples.len(), targets: all_rows(points.len()), neighbors })
    }

    /// Finds the `m` nearest other rows for each of the indexed rows `targets`. Row i of `points` has the coordinates
    /// of `targets[i]`. With `groups`, which has an entry for each indexed row, the target's whole group is left out.
    pub fn leave_out(
        &self,
        runtime: &Runtime,
        points: &Points,
        groups: Option<&[u32]>,
        targets: &[u32],
        m: usize,
    ) -> Result<ConditioningSets> {
        let m = m.min(self.len);
        let query =
            |at: usize| Query { point: points.row(at), before: NONE, avoid: label(groups, targets[at]) };
        let neighbors = search(runtime, &self.tree, groups, targets.len(), m, query)?;
        Ok(ConditioningSets { m, targets: targets.to_vec(), neighbors })
    }
}
