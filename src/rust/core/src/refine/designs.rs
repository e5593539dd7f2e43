//! The few fits of the one model that are averaged.

use super::process::Design;
use crate::knob;
use crate::model::{Refinements, Settings};

/// The most columns that the wide fit's kernels take beside the chosen ones.
pub(super) const KERNEL_COLUMNS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The stationary process of the chosen columns.
    Plain,
    /// All parts, on the chosen columns.
    Chosen,
    /// All parts, on a wider set.
    Wide,
    /// The background alone, which owes nothing to the selection.
    Linear,
}

impl Kind {
    /// For a table of so many columns, of which the first are its `own`.
    pub fn design(self, settings: &Settings, own: usize, width: usize) -> Design {
        let wanted = settings.refinements;
        let may = |part: Option<bool>| part != Some(false);
        let parts = Refinements {
            warp: may(wanted.warp),
            additive: may(wanted.additive),
            background: may(wanted.background),
            varying_noise: may(wanted.varying_noise),
            rotation: may(wanted.rotation),
            warp_response: may(wanted.warp_response),
        };
        let full = |kernels: usize, background: usize| Design {
            kernels: (0..kernels).collect(),
            background: (0..if parts.background { background } else { 0 }).collect(),
            parts,
            has_tails: settings.robust,
            learns_smoothness: settings.kernel.is_none(),
        };
        let on = |name: &str, default: f64| knob(name, default) > 0.0;
        match self {
            Self::Plain => Design { kernels: (0..own).collect(), ..Design::default() },
            Self::Chosen => Design {
                parts: Refinements { rotation: parts.rotation && on("CROT", 1.0), varying_noise: parts.varying_noise && on("CVAR", 1.0), warp_response: parts.warp_response && on("CWARP", 1.0), ..parts },
                has_tails: settings.robust && on("CTAIL", 1.0),
                ..full(own, if on("CBG", 1.0) { own } else { 0 })
            },
            Self::Wide => Design {
                parts: Refinements { rotation: parts.rotation && on("WROT", 1.0), varying_noise: parts.varying_noise && on("WVAR", 1.0), warp_response: parts.warp_response && on("WWARP", 1.0), ..parts },
                has_tails: settings.robust && on("WTAIL", 1.0),
                ..full(width.min(own + knob("KC", KERNEL_COLUMNS as f64) as usize), width)
            },
            Self::Linear => Design { parts: Refinements { warp_response: parts.warp_response && on("LWARP", 1.0), ..parts }, has_tails: settings.robust && on("LTAIL", 1.0), ..full(0, width) },
        }
    }
}
