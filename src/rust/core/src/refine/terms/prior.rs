//! The prior on the model's parameters, which is the same for every family and every fit. It makes a term that the data
//! do not need fade away.
//!
//! The prior is hierarchical within each block of parameters. A value is the block's *common* value plus a normal
//! deviation of its own, and the common value is normal about a fixed centre. So the columns borrow strength from each
//! other. The numbers suit data in standard units, and are on the scale on which each block is held: for most, a
//! logarithm.
//!
//! The same table holds each block's bounds and step size, which the optimiser needs.

use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{FIELD_SCALE, FIELD_STRETCH, FIELD_VARIANCE, LogPrior, NOISE_BESIDE_FIELDS};
use crate::model::SHAPES;

/// The prior of one block of parameters, with the block's bounds and step size.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Prior {
    /// The mean of every value.
    pub centre: f64,
    /// The standard deviation of the common value; zero holds it at the centre.
    pub common_sd: f64,
    /// The standard deviation of a value about the common value.
    pub own_sd: f64,
    /// The number of common values. Values that lie this far apart in the block are of one *kind*, and share one.
    pub kinds: usize,
    /// The least and the greatest value.
    pub bounds: (f64, f64),
    /// The length of a full step of the optimiser.
    pub pace: f64,
}

impl Prior {
    /// The prior of a logarithm, with wide bounds and no common value.
    fn of_logarithm(centre: f64, own_sd: f64) -> Self {
        Self { centre, common_sd: 0.0, own_sd, kinds: 1, bounds: (-30.0, 15.0), pace: 1.0 }
    }

    /// The prior of a value between zero and one.
    fn of_fraction(centre: f64, own_sd: f64) -> Self {
        Self { bounds: (0.0, 1.0), pace: 0.3, ..Self::of_logarithm(centre, own_sd) }
    }

    /// The prior of a coefficient that is shrunk towards zero. A narrow prior gets short steps.
    fn of_coefficient(own_sd: f64) -> Self {
        Self { pace: own_sd.min(1.0), ..Self::of_logarithm(0.0, own_sd) }
    }

    /// The prior of the block with this `name`. It depends on which blocks the `parameters` have and on their lengths,
    /// but not on their values.
    pub fn of(name: Name, parameters: &ProcessParameters) -> Self {
        let of_field = |prior: LogPrior| Self::of_logarithm(prior.centre, prior.spread);
        // Scales that fall with the root of the number of columns keep the typical distance between two rows the same.
        let per_column = (parameters[Name::Scales].len().max(1) as f64).sqrt().recip();
        let len = parameters[name].len();
        match name {
            Name::JointVariance | Name::ProductVariance | Name::SmoothVariance => {
                Self::of_logarithm(0.0, 2.5)
            }
            Name::LinearVariance => Self::of_logarithm(0.0, 4.0),
            Name::Smoothness => Self { bounds: (0.0, 4.0), ..Self::of_logarithm(1.5, 1.5) },
            Name::Scales => Self { common_sd: 2.0, ..Self::of_logarithm((0.5 * per_column).ln(), 1.2) },
            Name::Shapes | Name::AxisShapes => {
                Self { common_sd: 0.5, kinds: SHAPES, ..Self::of_fraction(0.2, 0.3) }
            }
            Name::Rotation => Self::of_coefficient(0.6 * per_column),
            Name::AxisWeights => {
                Self { common_sd: 2.0, bounds: (-12.0, 4.0), ..Self::of_logarithm(-1.5, 1.5) }
            }
            Name::AxisScales => Self { common_sd: 1.0, ..Self::of_logarithm(-0.5, 1.0) },
            Name::AxisSmoothness => Self { common_sd: 0.5, ..Self::of_fraction(0.5, 0.3) },
            Name::AxisSteps => Self { common_sd: 1.0, pace: 1.5, ..Self::of_logarithm(-4.5, 1.5) },
            Name::BackgroundScales if len == 1 => Self::of_logarithm(-3.0, 4.0),
            Name::BackgroundScales => {
                Self { common_sd: 1.0, ..Self::of_logarithm(usual_background_scale(len), 0.7) }
            }
            Name::GroupFactors => Self { pace: 0.3, ..Self::of_coefficient(3.0) },
            Name::FieldVariances => of_field(FIELD_VARIANCE),
            Name::FieldScales => of_field(FIELD_SCALE),
            Name::FieldStretches => of_field(FIELD_STRETCH),
            Name::Noise if parameters.has(Name::FieldVariances) => of_field(NOISE_BESIDE_FIELDS),
            Name::Noise => Self::of_logarithm(-2.0, 4.0),
            Name::NoiseEffects => Self::of_coefficient(0.8 * (len as f64).powf(-0.25)),
            Name::Tails => Self { bounds: (-10.0, -1.0), pace: 1.5, ..Self::of_logarithm(-4.0, 1.5) },
            Name::WarpPower => Self::of_fraction(1.0, 0.5),
            Name::WarpShift => Self { bounds: (-8.0, 3.0), ..Self::of_logarithm(-1.0, 2.0) },
        }
    }

    /// The logarithm of the marginal density of one `value`, up to a constant.
    pub fn log_density(&self, value: f64) -> f64 {
        -0.5 * (value - self.centre).powi(2) / (self.common_sd.powi(2) + self.own_sd.powi(2))
    }

    /// The posterior mode of the common value, given all the `values` of one kind.
    pub fn common_of(&self, values: impl Iterator<Item = f64>) -> f64 {
        let (count, sum) =
            values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value - self.centre));
        self.centre + sum * self.common_sd.powi(2) / (count * self.common_sd.powi(2) + self.own_sd.powi(2))
    }

    /// The effective number of parameters among a block's `values`. A value that the data have not determined stays at
    /// the common value, and one that they have has a squared standard score of about one. So each value counts by that
    /// square, up to one.
    pub fn effective_parameters(&self, values: &[f64]) -> f64 {
        let of_kind = |kind: usize| {
            let of_one_kind = values.iter().skip(kind).step_by(self.kinds).copied();
            let common = self.common_of(of_one_kind.clone());
            of_one_kind.map(|value| ((value - common) / self.own_sd).powi(2).min(1.0)).sum::<f64>()
        };
        (0..self.kinds).map(of_kind).sum()
    }
}

/// The logarithm of the usual scale of each of the background's `scores`. Two rows differ by a squared distance of
/// about 2 in each standard score, so at this scale their whole squared distance is about 1/e.
pub(super) fn usual_background_scale(scores: usize) -> f64 {
    -0.5 * (2.0 * scores as f64).ln() - 0.5
}
