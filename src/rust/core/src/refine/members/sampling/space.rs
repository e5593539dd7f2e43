//! The models that the sampler moves among, and their prior.
//!
//! A column is in a model or out of it. A column that is in has three effects: a line, a curve of its own in the
//! *product* kernel, which runs along the axes, and a relevance in the *joint* kernel, which is a Matérn kernel in all
//! the columns. A number is also *warped*, by a mixture of a few increasing shapes.
//!
//! Each parameter is held as a *coordinate*: its value is its prior's centre, plus the coordinate times its prior's
//! standard deviation. So the prior of a [`Point`]'s coordinates is the standard normal.

use crate::model::{Refinements, SHAPES};
use crate::refine::terms::features::Features;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::process::Process;
use crate::response::ResponseWarp;
use crate::support::stats::normal_cdf;

/// The coordinates of one column: its line's scale, its curve's weight and relevance, its relevance in the joint
/// kernel, and the logarithms of the weights of its warp's shapes.
pub(super) type ColumnCoordinates = [f64; 4 + SHAPES];

/// The coordinates that belong to no column: the noise, the size of the whole function, the variances of the joint
/// kernel, of the curves and of the lines, and the power of the response.
pub(super) type SharedCoordinates = [f64; 6];

/// The place of the noise among the shared coordinates.
pub(super) const NOISE: usize = 0;

/// One model.
#[derive(Debug, Clone)]
pub(super) struct Point {
    pub shared: SharedCoordinates,
    /// The coordinates of each candidate; `None` for one that is out.
    pub columns: Vec<Option<ColumnCoordinates>>,
}

impl Point {
    /// The number of columns in the model.
    pub fn size(&self) -> usize {
        self.columns.iter().flatten().count()
    }
}

/// A normal prior.
#[derive(Clone, Copy)]
struct Normal {
    centre: f64,
    sd: f64,
}

impl Normal {
    fn at(self, coordinate: f64) -> f64 {
        self.centre + self.sd * coordinate
    }
}

// The priors below are those of logarithms. Variances are shares of the data's variance, and relevances are in a
// column's standard units.

/// The prior of a Gaussian noise's variance.
const LOG_NOISE: Normal = Normal { centre: -1.5, sd: 3.0 };

/// The prior of a common factor on the variances of the lines, the curves and the joint kernel.
const LOG_SIZE: Normal = Normal { centre: 0.0, sd: 0.7 };

/// The prior of the lines' common variance.
const LOG_LINES: Normal = Normal { centre: -4.0, sd: 1.2 };

/// The prior of the factor on one line's standard deviation.
const LOG_LINE: Normal = Normal { centre: 0.0, sd: 0.4 };

/// The prior of the product kernel's variance.
const LOG_CURVES: Normal = Normal { centre: 1.2, sd: 1.0 };

/// The prior of one curve's weight in the product kernel, as log odds.
const LOG_CURVE_WEIGHT: Normal = Normal { centre: -3.5, sd: 1.3 };

/// The prior of one curve's relevance in the product kernel.
const LOG_CURVE_RELEVANCE: Normal = Normal { centre: 0.3, sd: 0.7 };

/// The prior of the joint kernel's variance.
const LOG_JOINT: Normal = Normal { centre: -3.0, sd: 2.0 };

/// The prior of one column's relevance in the joint kernel.
const LOG_RELEVANCE: Normal = Normal { centre: -1.5, sd: 1.2 };

/// The shift of a response before it is raised to a power. It is not sampled.
const SHIFT: f64 = 0.4;

/// The smoothness of each curve in the product kernel. It is not sampled.
const CURVE_SMOOTHNESS: f64 = 1.0;

/// All that is needed to turn a [`Point`] into a model.
pub(super) struct ModelSpace {
    /// The table's column of each candidate.
    pub candidates: Vec<usize>,
    /// A process that reads all the candidates. It has the parameters that are not sampled, and no others.
    pub widest: Process,
    /// The rows as `widest` reads them.
    pub features: Features,
    /// The parts of the model that the settings allow.
    pub parts: Refinements<bool>,
    /// The variance of the normal data through which the process sees the rows. It is the unit of the prior variances.
    pub unit: f64,
    /// For a Gaussian response, its warp before any bending, and the quantiles whose mean and spread a bent warp keeps.
    pub response: Option<(ResponseWarp, Vec<f64>)>,
    /// Whether the response is without noise.
    pub is_exact: bool,
}

impl ModelSpace {
    /// The coordinate at which the noise has this variance.
    pub fn noise_coordinate(&self, variance: f64) -> f64 {
        ((variance / self.unit).ln() - LOG_NOISE.centre) / LOG_NOISE.sd
    }

    /// The process at a `point`, and the rows as that process reads them.
    pub fn model(&self, point: &Point) -> (Process, Features) {
        let coordinates_of = |column: usize| {
            self.candidates.iter().position(|&own| own == column).and_then(|at| point.columns[at])
        };
        let is_in = |column: usize| coordinates_of(column).is_some();
        let reading = self.widest.reading.of_columns(is_in);
        let features = self.features.of_columns(&self.widest.reading, is_in);

        let [noise, size, joint, product, linear, power] = point.shared;
        let log_unit = self.unit.ln() + LOG_SIZE.at(size);
        let mut parameters: ProcessParameters = self.widest.parameters.clone();
        let numbers = reading.numbers.iter().map(|number| (number.column, true));
        for (column, is_number) in numbers.chain(reading.factors.iter().map(|factor| (factor.column, false)))
        {
            let [_, weight, curve_scale, relevance, shapes @ ..] = coordinates_of(column).expect("it is in");
            parameters[Name::Scales].push(LOG_RELEVANCE.at(relevance));
            if self.parts.additive {
                parameters[Name::AxisWeights].push(LOG_CURVE_WEIGHT.at(weight));
            }
            if self.parts.additive && is_number {
                parameters[Name::AxisScales].push(LOG_CURVE_RELEVANCE.at(curve_scale));
                parameters[Name::AxisSmoothness].push(CURVE_SMOOTHNESS);
            }
            if self.parts.warp && is_number {
                let shares = shapes.map(f64::exp);
                parameters[Name::Shapes].extend(shares);
                parameters[Name::AxisShapes].extend(shares.iter().filter(|_| self.parts.additive));
            }
        }
        for score in &reading.background {
            let [line, ..] = coordinates_of(score.column).expect("it is in");
            parameters[Name::BackgroundScales].push(LOG_LINE.at(line));
        }
        // A part of the function gets a variance only if it has columns.
        let mut set_if_used = |variance: Name, columns: Name, log: f64| {
            if parameters.has(columns) {
                parameters[variance] = vec![log_unit + log];
            }
        };
        set_if_used(Name::JointVariance, Name::Scales, LOG_JOINT.at(joint));
        set_if_used(Name::ProductVariance, Name::AxisWeights, LOG_CURVES.at(product));
        set_if_used(Name::LinearVariance, Name::BackgroundScales, LOG_LINES.at(linear));

        let mut warp = ResponseWarp::IDENTITY;
        if let Some((straight, quantiles)) = &self.response {
            parameters[Name::Noise] = vec![self.unit.ln() + LOG_NOISE.at(noise)];
            // Half of the prior is on the identity. The other half is uniform between the powers zero, which is the
            // logarithm, and one.
            let power = 2.0 * normal_cdf(power);
            if self.parts.warp_response && power < 1.0 {
                warp = straight.bent(power, SHIFT, quantiles);
            }
        }
        let mut process = Process { reading, parameters, kernel: self.widest.kernel, warp };
        if self.is_exact {
            process.silence_noise(&features);
        }
        (process, features)
    }
}
