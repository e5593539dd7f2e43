//! The one prior on all parameters.
//!
//! A block's values are a common value plus deviations, both normal. The data are in standard units.

use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{FIELD_SCALE, FIELD_STRETCH, FIELD_VARIANCE, LogPrior, NOISE_BESIDE_FIELDS};
use crate::model::SHAPES;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Prior {
    pub centre: f64,
    /// The standard deviation of the common value; zero holds it at the centre.
    pub common: f64,
    pub spread: f64,
    /// Values this far apart in the block share a common value.
    pub kinds: usize,
    pub range: (f64, f64),
    /// The length of a full step.
    pub pace: f64,
}

impl Prior {
    pub fn of(name: Name, parameters: &ProcessParameters) -> Self {
        let log = |centre, common, spread| Self {
            centre,
            common,
            spread,
            kinds: 1,
            range: (-30.0, 15.0),
            pace: 1.0,
        };
        let share =
            |centre, common, spread| Self { range: (0.0, 1.0), pace: 0.3, ..log(centre, common, spread) };
        let small = |spread: f64| Self { pace: spread.min(1.0), ..log(0.0, 0.0, spread) };
        let of_field = |prior: LogPrior| log(prior.centre, 0.0, prior.spread);
        let per_column = (parameters[Name::Scales].len().max(1) as f64).sqrt().recip();
        match name {
            Name::JointVariance | Name::ProductVariance | Name::SmoothVariance => log(0.0, 0.0, 2.5),
            Name::LinearVariance => log(0.0, 0.0, 4.0),
            Name::Smoothness => Self { range: (0.0, 4.0), ..log(1.5, 0.0, 1.5) },
            Name::Scales => log((0.5 * per_column).ln(), 2.0, 1.2),
            Name::Shapes | Name::AxisShapes => Self { kinds: SHAPES, ..share(0.2, 0.5, 0.3) },
            Name::Rotation => small(0.6 * per_column),
            Name::AxisWeights => Self { range: (-12.0, 4.0), ..log(-1.5, 2.0, 1.5) },
            Name::AxisScales => log(-0.5, 1.0, 1.0),
            Name::AxisSmoothness => share(0.5, 0.5, 0.3),
            Name::AxisSteps => Self { pace: 1.5, ..log(-4.5, 1.0, 1.5) },
            Name::BackgroundScales if parameters[name].len() == 1 => log(-3.0, 0.0, 4.0),
            Name::BackgroundScales => log(-0.5 * (2.0 * parameters[name].len() as f64).ln() - 0.5, 1.0, 0.7),
            Name::GroupFactors => Self { pace: 0.3, ..small(3.0) },
            Name::FieldVariances => of_field(FIELD_VARIANCE),
            Name::FieldScales => of_field(FIELD_SCALE),
            Name::FieldStretches => of_field(FIELD_STRETCH),
            Name::Noise if parameters.has(Name::FieldVariances) => of_field(NOISE_BESIDE_FIELDS),
            Name::Noise => log(-2.0, 0.0, 4.0),
            Name::NoiseEffects => small(0.8 * (parameters[name].len() as f64).powf(-0.25)),
            Name::Tails => Self { range: (-10.0, -1.0), pace: 1.5, ..log(-4.0, 0.0, 1.5) },
            Name::WarpPower => share(1.0, 0.0, 0.5),
            Name::WarpShift => Self { range: (-8.0, 3.0), ..log(-1.0, 0.0, 2.0) },
        }
    }

    /// Of a block of one `value`, up to a constant.
    pub fn log_density(&self, value: f64) -> f64 {
        -0.5 * (value - self.centre).powi(2) / (self.common.powi(2) + self.spread.powi(2))
    }

    /// The likeliest common value behind some `values` of one kind.
    pub fn common_of(&self, values: impl Iterator<Item = f64>) -> f64 {
        let (count, sum) =
            values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value - self.centre));
        self.centre + sum * self.common.powi(2) / (count * self.common.powi(2) + self.spread.powi(2))
    }

    /// How many of a block's `values` the data have determined: in the mean, their squared standard scores.
    pub fn freedom(&self, values: &[f64]) -> f64 {
        let of_kind = |kind: usize| {
            let own = values.iter().skip(kind).step_by(self.kinds).copied();
            let common = self.common_of(own.clone());
            own.map(|value| ((value - common) / self.spread).powi(2).min(1.0)).sum::<f64>()
        };
        (0..self.kinds).map(of_kind).sum()
    }
}
