//! Finds the clusters of dependent rows that a test of one column must allow for.
//!
//! A sample can tie its rows together in two ways. Its *groups* are sets of rows that never predict each other, and
//! that the search keeps within one block of its likelihood. Its *groupings* are the factors of its random effects. A
//! column that varies mostly between the levels of such a factor has about as many independent values as there are
//! levels, so a test that counted rows would find it significant far too often.

use crate::data::{Grouping, Sample};

/// The clusterings of the rows for the test of one column. The default stands for independent rows.
#[derive(Default)]
pub(crate) struct Clusters<'a> {
    /// For each clustering, the cluster of each row.
    pub codes: Vec<&'a [u32]>,
    /// Whether only the clusters' sums are valid evidence, and no test on single rows is.
    pub needs_cluster_sums: bool,
}

impl<'a> Clusters<'a> {
    /// Returns the clusterings for a column with these centred `values`: the sample's groups, and each other grouping
    /// that the column varies mostly between.
    pub fn for_column(sample: &'a Sample, values: &[f64]) -> Self {
        let Sample { groups, groupings, .. } = sample;
        let other_groupings = groupings
            .iter()
            .filter(|grouping| Some(&grouping.codes) != groups.as_ref() && grouping.explains(values));
        let codes = groups.iter().chain(other_groupings.map(|grouping| &grouping.codes));
        Self {
            codes: codes.map(Vec::as_slice).collect(),
            needs_cluster_sums: coarsest_grouping(sample, values).is_some() || has_unmodelled_groups(sample),
        }
    }

    /// As [`Self::for_column`], but falls back on the finest grouping if that finds no clustering.
    ///
    /// This case arises where the levels have too many rows to serve as the sample's groups. A model with their random
    /// intercepts still takes the errors within a level for independent, and a p-value must not rely on that.
    pub fn for_p_value(sample: &'a Sample, values: &[f64]) -> Self {
        let mut clusters = Self::for_column(sample, values);
        if clusters.codes.is_empty() {
            let finest = sample.groupings.iter().max_by_key(|grouping| grouping.levels());
            clusters.codes.extend(finest.map(|grouping| grouping.codes.as_slice()));
        }
        clusters
    }
}

/// Returns the grouping with the fewest levels that a column with these centred `values` varies mostly between.
pub(super) fn coarsest_grouping<'a>(sample: &'a Sample, values: &[f64]) -> Option<&'a Grouping> {
    sample
        .groupings
        .iter()
        .filter(|grouping| grouping.explains(values))
        .min_by_key(|grouping| grouping.levels())
}

/// Whether the sample has groups but no random effects, so that the model knows nothing of the dependence in a group.
pub(super) fn has_unmodelled_groups(sample: &Sample) -> bool {
    sample.groups.is_some() && sample.groupings.is_empty()
}
