//! The few fits of the one model that are averaged.
//!
//! A likelihood with uneven noise heeds the rows that are easy to predict. That pays where the noise is uneven, and
//! costs where the function is. So the wide fit takes the response as it is, and the others shape it.

use crate::model::{Refinements, Settings};
use crate::refine::terms::process::Design;

/// The most columns that the wide fit's kernels take beside the chosen ones.
pub(crate) const KERNEL_COLUMNS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The stationary process of the chosen columns.
    Plain,
    /// All parts but the rotation, on the chosen columns.
    Chosen,
    /// The parts of the function, on a wider set.
    Wide,
    /// The background alone, which owes nothing to the selection.
    Linear,
}

impl Kind {
    /// Whether it reads the unchosen columns, where any are fitted.
    pub fn is_wide(self) -> bool {
        matches!(self, Self::Wide | Self::Linear)
    }

    /// Few parameters need few of the `usual` steps.
    pub fn steps(self, usual: usize) -> usize {
        if matches!(self, Self::Plain | Self::Linear) { (usual as f64 * 0.4) as usize } else { usual }
    }

    /// For a table of so many columns, of which the first are its `own`.
    pub fn design(self, settings: &Settings, is_gaussian: bool, own: usize, width: usize) -> Design {
        let forced = settings.refinements.map(|part| part == Some(true));
        let mut allowed = settings.refinements.map(|part| part != Some(false));
        // Under uneven noise a coefficient would be the effect on the quiet rows, and under long tails that on the mode.
        allowed.varying_noise &= forced.varying_noise || settings.adjusted.is_empty();
        let shaped = |kernels: usize, background: usize| Design {
            kernels: (0..kernels).collect(),
            background: (0..if allowed.background && (allowed.additive || background > own) {
                background
            } else {
                0
            })
                .collect(),
            parts: allowed,
            has_kernels: true,
            has_tails: settings.robust && allowed.varying_noise,
            learns_smoothness: settings.kernel.is_none(),
        };
        match self {
            Self::Plain => Design { kernels: (0..own).collect(), has_kernels: true, ..Design::default() },
            Self::Chosen => {
                Design { parts: Refinements { rotation: forced.rotation, ..allowed }, ..shaped(own, own) }
            }
            Self::Wide => Design {
                parts: Refinements {
                    varying_noise: forced.varying_noise,
                    warp_response: forced.warp_response,
                    ..allowed
                },
                has_tails: false,
                ..shaped(width.min(own + KERNEL_COLUMNS), width)
            },
            Self::Linear => Design {
                has_kernels: false,
                ..shaped(if is_gaussian && allowed.varying_noise { width.min(12) } else { 0 }, width)
            },
        }
    }
}
