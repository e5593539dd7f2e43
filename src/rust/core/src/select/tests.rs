//! Properties of the default procedure's path, on simulated data in which only the first two columns matter.

use proptest::prelude::*;

use super::{Path, Preset, path};
use crate::model::testing::Owned;
use crate::support::testing::{cases, wave};

/// Walks the default procedure's path, with its own penalties and no held-out rows.
fn default_path(owned: &Owned) -> Path {
    owned.with(|problem| path(problem, Preset::Default.procedure(), &[], None).unwrap())
}

proptest! {
    #![proptest_config(cases(6))]

    #[test]
    fn a_path_starts_empty_and_ends_with_the_genuine_columns_wherever_they_stand(seed: u64, turn in 0..18usize) {
        let mut owned = Owned::new(wave(seed, 200, 20, 0.2));
        owned.columns.rotate_right(turn);
        let found = default_path(&owned);
        prop_assert!(found.steps[0].model.terms.is_empty());
        prop_assert!(found.steps.windows(2).all(|pair| pair[1].lambda < pair[0].lambda));
        prop_assert_eq!(found.steps[found.best].model.columns(), [turn, turn + 1]);
    }

    #[test]
    fn noise_selects_nothing_but_what_must_be_kept(seed: u64, kept in 0..18usize) {
        let mut owned = Owned::new(wave(seed, 200, 20, 0.2));
        owned.columns.drain(..2);
        owned.settings.keep = vec![kept];
        prop_assert!(default_path(&owned).steps.iter().all(|step| step.model.columns() == [kept]));
    }
}
