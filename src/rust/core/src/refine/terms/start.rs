//! Builds a new [`Process`]: gives it the blocks of parameters that its [`ProcessDesign`] calls for, and their starting
//! values.
//!
//! The search for covariates has already fitted a *stationary model*, with one relevance (inverse range) for each
//! chosen column. The joint kernel, the random effects, the fields and the noise start from that model's estimates. The
//! other terms start at their prior's centre, or with a variance that suits what the stationary model left unexplained.
//! The constants here are tuned choices, which decide only where the optimiser starts.

use super::features::{Factor, Number, Reading};
use super::fields::Fields;
use super::parameters::{Name, ProcessParameters};
use super::prior::{Prior, usual_background_scale};
use super::process::{Process, ProcessDesign};
use crate::data::{Grouping, Sample};
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Model, SHAPES};
use crate::response::ResponseWarp;
use crate::support::points::Points;
use crate::support::random::mixed;
use crate::support::stats::mean;

/// In the mean of the stationary model's relevances, each counts as at most this much.
const LARGEST_TYPICAL_RELEVANCE: f64 = 2.0;

/// With warps, a column of the stationary model starts with at least this share of that model's mean relevance.
const LEAST_RELEVANCE_SHARE: f64 = 0.05;

/// The columns that the stationary model lacks start, all together, like one column with this share of the mean
/// relevance.
const NEW_COLUMNS_SHARE: f64 = 0.7;

/// The logarithm of a scale starts no lower than this, even for a relevance of zero.
const LEAST_LOG_SCALE: f64 = -25.0;

/// A number's warp starts with the first weight on its main shape, and with the second on each other shape.
const MAIN_SHAPE_WEIGHT: f64 = 0.6;
const OTHER_SHAPE_WEIGHT: f64 = 0.1;

/// The rotation adds to at most this many coordinates.
const MOST_ROTATED: usize = 32;

/// If a factor has more than two levels, the rotation gets this many further coordinates for them to differ in.
const LEVEL_COORDINATES: usize = 2;

/// In the levels' further coordinates, the rotation starts as fixed noise in an interval of this width about zero.
const LEVEL_JITTER: f64 = 0.1;

/// The logarithm of the variance with which the extra noise of binomial proportions starts.
const LOG_OVERDISPERSION: f64 = -4.0;

impl Process {
    /// A process of this `design` on the columns of a `table`, for which `levels` has each factor's number of levels.
    /// It starts from the stationary `model` of the table's first columns.
    pub(crate) fn new(
        design: &ProcessDesign,
        (table, levels): (&Points, &[Option<usize>]),
        model: &Model,
        sample: &Sample,
    ) -> Self {
        let reading = Reading::new(&design.kernels, &design.background, table, levels, &sample.fields);
        let mut process = Self {
            reading,
            parameters: ProcessParameters::default(),
            kernel: model.kernel,
            warp: ResponseWarp::IDENTITY,
        };
        let noise = model.variance * model.nugget;
        // A term that the stationary model lacks starts with about as much variance as is left to explain.
        let unexplained = if sample.is_gaussian() { (10.0 * noise).min(0.5) } else { 1.0 };
        process.start_joint(design, model);
        process.start_product(design, unexplained);
        process.start_background(sample.len(), unexplained);
        process.start_groups_and_fields(model, sample);
        if sample.is_gaussian() {
            process.start_gaussian_response(design, model, sample, noise);
        } else if sample.outcomes.has_trials() {
            process.parameters[Name::Noise] = vec![LOG_OVERDISPERSION];
        }
        process
    }

    /// Gives the model a block of `len` values, each at the prior's centre.
    fn add_block(&mut self, name: Name, len: usize) {
        // The prior depends on the block's length, so the block must exist first.
        self.parameters[name] = vec![0.0; len];
        self.parameters[name] = vec![Prior::of(name, &self.parameters).centre; len];
    }

    fn start_joint(&mut self, design: &ProcessDesign, model: &Model) {
        let columns = self.reading.columns();
        if columns == 0 || !design.has_kernels {
            return;
        }
        self.start_scales(design, model);
        self.parameters[Name::JointVariance] =
            vec![if model.terms.is_empty() { -1.0 } else { model.variance.ln() }];
        if design.learns_smoothness {
            // The smoothness starts at that of the stationary model, but no rougher than Matérn 3/2.
            self.parameters[Name::Smoothness] = vec![(model.kernel as usize as f64).max(1.0)];
        }
        if design.parts.warp {
            self.start_warps(model);
        }
        if design.parts.rotation && columns > 1 {
            self.start_rotation();
        }
    }

    /// The joint kernel's scales start at the stationary `model`'s relevances, or at the prior's centre if it has none.
    fn start_scales(&mut self, design: &ProcessDesign, model: &Model) {
        self.add_block(Name::Scales, self.reading.columns());
        let has_warps = design.parts.warp;
        let term_of = |column: usize| model.terms.iter().find(|term| term.column == column);
        let of_number = |number: &Number| {
            // Without warps the stationary model is copied exactly, so its relevance is converted to the first shape's
            // unit.
            let unit = number.warp.spread * number.warp.norms[0];
            term_of(number.column)
                .map(|term| if has_warps { term.squared_relevance.sqrt() } else { term.relevance() * unit })
        };
        let of_factor = |factor: &Factor| term_of(factor.column).map(|term| term.squared_relevance.sqrt());
        let Reading { numbers, factors, .. } = &self.reading;
        let relevances: Vec<Option<f64>> =
            numbers.iter().map(of_number).chain(factors.iter().map(of_factor)).collect();

        let capped = relevances.iter().flatten().map(|relevance| relevance.min(LARGEST_TYPICAL_RELEVANCE));
        let typical = mean(&capped.collect::<Vec<f64>>());
        if typical > 0.0 {
            let least = if has_warps { LEAST_RELEVANCE_SHARE * typical } else { 0.0 };
            let new_columns = relevances.iter().filter(|relevance| relevance.is_none()).count();
            let of_new_column = NEW_COLUMNS_SHARE * typical / (new_columns as f64).sqrt();
            for (log_scale, relevance) in self.parameters[Name::Scales].iter_mut().zip(&relevances) {
                let relevance = relevance.map_or(of_new_column, |known| known.max(least));
                *log_scale = (relevance / model.kernel.half_distance()).ln().max(LEAST_LOG_SCALE);
            }
        }
    }

    /// A number's main shape is the straight one if the stationary `model` read it straight, and else the compressed
    /// one.
    fn start_warps(&mut self, model: &Model) {
        let weights = |number: &Number| {
            let term = model.terms.iter().find(|term| term.column == number.column);
            let main = usize::from(term.is_none_or(|term| term.warp.is_some()));
            (0..SHAPES).map(move |shape| if shape == main { MAIN_SHAPE_WEIGHT } else { OTHER_SHAPE_WEIGHT })
        };
        self.parameters[Name::Shapes] = self.reading.numbers.iter().flat_map(weights).collect();
    }

    /// The rotation starts at zero, except in the levels' further coordinates, where zero would have no gradient.
    fn start_rotation(&mut self) {
        let numbers = self.reading.numbers.len();
        let has_many_levels = self.reading.factors.iter().any(|factor| factor.levels > 2);
        let further = if has_many_levels { LEVEL_COORDINATES } else { 0 };
        let rank = (numbers + further).min(MOST_ROTATED);
        self.add_block(Name::Rotation, rank * (numbers + self.reading.levels()));
        for (at, value) in self.parameters[Name::Rotation].iter_mut().enumerate() {
            let coordinate = at % rank;
            if coordinate >= numbers {
                let uniform = mixed(at as u64 + 1) as f64 / u64::MAX as f64;
                *value = LEVEL_JITTER * (uniform - 0.5);
            }
        }
    }

    /// The product kernel has the joint kernel's columns, whose weights start small enough to give mostly main effects.
    fn start_product(&mut self, design: &ProcessDesign, unexplained: f64) {
        let numbers = self.reading.numbers.len();
        let columns = self.parameters[Name::Scales].len();
        if !design.parts.additive || columns == 0 {
            return;
        }
        // Without a rotation the product kernel starts large. The fits that are averaged then approach an effect from
        // both sides: one from the joint kernel, and one from the product.
        self.parameters[Name::ProductVariance] =
            vec![if design.parts.rotation { unexplained.ln() } else { 1.0 }];
        self.parameters[Name::AxisWeights] = vec![(2.0 / columns as f64).min(0.5).ln(); columns];
        self.add_block(Name::AxisScales, numbers);
        self.add_block(Name::AxisSmoothness, numbers);
        if design.parts.warp {
            self.add_block(Name::AxisShapes, numbers * SHAPES);
            self.add_block(Name::AxisSteps, self.reading.numbers.iter().map(Number::steps).sum());
        }
    }

    /// The background starts small beside kernels, and at the data's size where it stands alone.
    fn start_background(&mut self, rows: usize, unexplained: f64) {
        let scores = self.reading.background.len();
        if scores == 0 {
            return;
        }
        // The scores share one scale if they outnumber both the rows and half a block of rows.
        let scale_count = if scores > rows.max(BLOCK_ROWS / 2) { 1 } else { scores };
        self.parameters[Name::BackgroundScales] = vec![usual_background_scale(scores); scale_count];
        let size = if self.parameters.has(Name::Scales) { 0.2 * unexplained } else { 1.0 };
        self.parameters[Name::LinearVariance] = vec![(2.0 * size).ln()];
        self.parameters[Name::SmoothVariance] = vec![(0.5 * size).ln()];
    }

    /// The stationary `model` holds these variances as shares of its process's variance.
    fn start_groups_and_fields(&mut self, model: &Model, sample: &Sample) {
        let covariances: Vec<f64> = model.groups.iter().map(|share| share * model.variance).collect();
        self.parameters[Name::GroupFactors] = Grouping::factors(&sample.groupings, &covariances);
        for field in &model.fields {
            Fields::push(&mut self.parameters, &field.times(model.variance));
        }
    }

    /// Starts the noise, its tails and its effects, and the response's warp. The stationary `model` has this `noise`
    /// variance.
    fn start_gaussian_response(
        &mut self,
        design: &ProcessDesign,
        model: &Model,
        sample: &Sample,
        noise: f64,
    ) {
        // A background alone owes nothing to the stationary model, and its noise starts at a log variance of -1.
        let is_background_alone =
            !self.parameters.has(Name::Scales) && !design.background.is_empty() && model.fields.is_empty();
        let log_reduction = if is_background_alone { noise.ln() + 1.0 } else { 0.0 };
        self.parameters[Name::Noise] = vec![noise.ln() - log_reduction];
        self.add_block(Name::Tails, usize::from(design.has_tails));
        if design.parts.varying_noise {
            self.add_block(Name::NoiseEffects, 2 * self.reading.numbers.len() + self.reading.levels());
        }
        if design.parts.warp_response {
            let (power, log_shift) = ResponseWarp::start(&sample.response());
            self.parameters[Name::WarpPower] = vec![power];
            self.parameters[Name::WarpShift] = vec![log_shift];
        }
    }
}
