//! [`ConditioningSets`], the result of a search for neighbours.
//!
//! A *block* is one target row together with its conditioning set: the few near rows from which the target is
//! predicted. Vecchia's log-likelihood has one term for each block.

/// This index stands for no row. It pads lists of rows, and sorts after every real row.
pub const NONE: u32 = u32::MAX;

/// Target rows, each with up to `m` neighbours to condition on.
#[derive(Debug, Clone, Default)]
pub struct ConditioningSets {
    /// The number of neighbours that each block has room for.
    pub m: usize,
    /// The target row of each block.
    pub targets: Vec<u32>,
    /// The neighbours, `m` for each block in turn. They come nearest first unless the search says otherwise, and a
    /// block with fewer is padded with [`NONE`].
    pub neighbors: Vec<u32>,
}

impl ConditioningSets {
    pub fn len(&self) -> usize {
        self.targets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    /// The `m` neighbours of one block, with any padding.
    #[inline]
    pub fn neighbors_of(&self, block: usize) -> &[u32] {
        &self.neighbors[block * self.m..][..self.m]
    }

    /// Copies the given `blocks`, and keeps at most the first `m` neighbours of each.
    pub(crate) fn subset(&self, blocks: &[u32], m: usize) -> Self {
        let m = m.min(self.m);
        Self {
            m,
            targets: blocks.iter().map(|&block| self.targets[block as usize]).collect(),
            neighbors: blocks
                .iter()
                .flat_map(|&block| &self.neighbors_of(block as usize)[..m])
                .copied()
                .collect(),
        }
    }
}
