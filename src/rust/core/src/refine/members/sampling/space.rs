//! The models that the sampler moves among, and their prior.
//!
//! A column is in a model or out of it. One that is in has a line, a curve of its own in the product kernel, and a
//! relevance in the joint kernel. Each parameter is its prior's centre plus a standard normal coordinate times its
//! prior's standard deviation, so the prior of a [`Point`]'s coordinates is the standard normal.

use crate::model::{Refinements, SHAPES};
use crate::refine::terms::features::Features;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::process::Process;
use crate::response::ResponseWarp;
use crate::support::stats::normal_cdf;

/// Those of a column's line, its curve's weight and relevance, its joint relevance, and the shares of its warp's shapes.
pub(super) type ColumnCoordinates = [f64; 4 + SHAPES];

/// Those of the noise, the function's size, its joint part, its curves and its lines, and the response's power.
pub(super) type SharedCoordinates = [f64; 6];

/// The place of the noise among the shared coordinates.
pub(super) const NOISE: usize = 0;

#[derive(Debug, Clone)]
pub(super) struct Point {
    pub shared: SharedCoordinates,
    /// `None` for each candidate that is out.
    pub columns: Vec<Option<ColumnCoordinates>>,
}

impl Point {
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

// Variances are shares of the data's, and relevances are in a column's standard units.
const LOG_NOISE: Normal = Normal { centre: -1.5, sd: 3.0 };
/// A factor on all three parts of the function.
const LOG_SIZE: Normal = Normal { centre: 0.0, sd: 0.7 };

/// The lines' common variance, and each line's factor on its standard deviation.
const LOG_LINES: Normal = Normal { centre: -4.0, sd: 1.2 };
const LOG_LINE: Normal = Normal { centre: 0.0, sd: 0.4 };

/// The product kernel's variance, and each curve's weight and relevance in it.
const LOG_CURVES: Normal = Normal { centre: 1.2, sd: 1.0 };
const LOG_CURVE_WEIGHT: Normal = Normal { centre: -3.5, sd: 1.3 };
const LOG_CURVE_RELEVANCE: Normal = Normal { centre: 0.3, sd: 0.7 };

/// The joint kernel's variance, and each column's relevance in it.
const LOG_JOINT: Normal = Normal { centre: -3.0, sd: 2.0 };
const LOG_RELEVANCE: Normal = Normal { centre: -1.5, sd: 1.2 };

/// The shift of a response's warp.
const SHIFT: f64 = 0.4;

pub(super) struct ModelSpace {
    /// The table's column of each candidate.
    pub candidates: Vec<usize>,
    /// A process that reads all the candidates. It has the parameters that are not sampled, and no others.
    pub widest: Process,
    pub features: Features,
    pub parts: Refinements<bool>,
    /// The variance of the data through which the process sees the rows.
    pub unit: f64,
    /// For a Gaussian response, its warp unbent and the quantiles that stand for it.
    pub response: Option<(ResponseWarp, Vec<f64>)>,
    /// Whether that response is without noise.
    pub is_exact: bool,
}

impl ModelSpace {
    /// The coordinate at which the noise has this variance.
    pub fn noise_coordinate(&self, variance: f64) -> f64 {
        ((variance / self.unit).ln() - LOG_NOISE.centre) / LOG_NOISE.sd
    }

    /// The process at a `point`, with the rows as it reads them.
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
                parameters[Name::AxisSmoothness].push(1.0);
            }
            if self.parts.warp && is_number {
                let shares = shapes.map(f64::exp);
                parameters[Name::Shapes].extend(shares);
                parameters[Name::AxisShapes].extend(shares.iter().filter(|_| self.parts.additive));
            }
        }
        for score in &reading.background {
            parameters[Name::BackgroundScales]
                .push(LOG_LINE.at(coordinates_of(score.column).expect("it is in")[0]));
        }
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
            // Half of the prior is on the identity, and the rest is even between it and the logarithm.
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
