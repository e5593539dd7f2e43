//! The four kinds of fit that a stack may average, and the *design* of each: its columns, and the parts of the model
//! that it has.
//!
//! The kinds differ on purpose. A likelihood with uneven noise heeds the rows that are easy to predict. That pays where
//! the noise is really uneven, and costs where it is the function that is hard in places. So the wide fit takes the
//! response as it is, with even noise, while the chosen and the linear fit may transform the response and model its
//! noise.

use crate::model::{Refinements, Settings};
use crate::refine::terms::process::ProcessDesign;

/// The wide fit's kernels take at most this many columns beside the chosen ones. Its background takes all.
pub(crate) const KERNEL_COLUMNS: usize = 64;

/// The noise of the linear fit may vary with at most this many of the table's first columns.
const NOISE_COLUMNS_OF_LINEAR: usize = 12;

/// The plain and the linear fit take this share of the usual gradient steps.
const SHARE_OF_STEPS: f64 = 0.4;

/// A kind of fit. The *background* is a ridge regression and a smooth process on many weak columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The stationary process of the chosen columns.
    Plain,
    /// The chosen columns, with every part of the model but the rotation.
    Chosen,
    /// The chosen and some unchosen columns, with every part of the function, but with even noise and an untransformed
    /// response.
    Wide,
    /// The background alone, on the chosen and the unchosen columns alike. It owes nothing to the selection.
    Linear,
}

impl Kind {
    /// Whether the fit reads the unchosen columns, if any are offered.
    pub fn is_wide(self) -> bool {
        matches!(self, Self::Wide | Self::Linear)
    }

    /// The gradient steps of one round. The kinds with few parameters need fewer than the `usual` number.
    pub fn steps(self, usual: usize) -> usize {
        if matches!(self, Self::Plain | Self::Linear) {
            (usual as f64 * SHARE_OF_STEPS) as usize
        } else {
            usual
        }
    }

    /// The design for a table of `width` columns, of which the first `own` are the chosen ones. The settings may forbid
    /// a part, or force one on a richer kind that would lack it.
    pub fn design(self, settings: &Settings, is_gaussian: bool, own: usize, width: usize) -> ProcessDesign {
        let forced = settings.refinements.map(|part| part == Some(true));
        let mut allowed = settings.refinements.map(|part| part != Some(false));
        // Coefficients that are read as effects need even noise. Under uneven noise a coefficient would be the effect
        // on the quiet rows, and under long tails the effect on the mode.
        allowed.varying_noise &= forced.varying_noise || settings.adjusted.is_empty();
        let with_allowed_parts = |kernel_columns: usize, background_columns: usize| {
            // On the chosen columns alone, the background is allowed only together with the additive part.
            let has_background = allowed.background && (allowed.additive || background_columns > own);
            ProcessDesign {
                kernels: (0..kernel_columns).collect(),
                background: if has_background { (0..background_columns).collect() } else { Vec::new() },
                parts: allowed,
                has_kernels: true,
                has_tails: settings.robust && allowed.varying_noise,
                learns_smoothness: settings.kernel.is_none(),
            }
        };
        match self {
            Self::Plain => {
                ProcessDesign { kernels: (0..own).collect(), has_kernels: true, ..ProcessDesign::default() }
            }
            Self::Chosen => ProcessDesign {
                parts: Refinements { rotation: forced.rotation, ..allowed },
                ..with_allowed_parts(own, own)
            },
            Self::Wide => ProcessDesign {
                parts: Refinements {
                    varying_noise: forced.varying_noise,
                    warp_response: forced.warp_response,
                    ..allowed
                },
                has_tails: false,
                ..with_allowed_parts(width.min(own + KERNEL_COLUMNS), width)
            },
            Self::Linear => {
                // Without kernels, the kernels' columns serve only the noise.
                let has_varying_noise = is_gaussian && allowed.varying_noise;
                let noise_columns = if has_varying_noise { width.min(NOISE_COLUMNS_OF_LINEAR) } else { 0 };
                ProcessDesign { has_kernels: false, ..with_allowed_parts(noise_columns, width) }
            }
        }
    }
}
