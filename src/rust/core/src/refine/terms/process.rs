//! The one model: a joint kernel, a product kernel, a background, random effects, fields and noise, over warped columns
//! and a warped response. The fits that are averaged differ only in their columns and in the parts that they have.

use super::background::Background;
use super::features::{Factor, Features, Number, Reading};
use super::fields::Fields;
use super::groups::Groups;
use super::joint::Joint;
use super::noise::Noise;
use super::parameters::{Name, ProcessParameters};
use super::prior::Prior;
use super::product::Product;
use crate::data::{Field, Grouping, Sample};
use crate::likelihood::{Coordinates, Covariance, CovarianceGradient, FieldParameters, Kernel, Runs};
use crate::model::budget::BLOCK_ROWS;
use crate::model::{LEAST_NUGGET, Model, Refinements, SHAPES};
use crate::response::{ResponseWarp, Tails};
use crate::support::points::Points;
use crate::support::random::mixed;
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::stats::mean;

/// The rotation adds to at most this many coordinates.
const ROTATED: usize = 32;

#[derive(Debug, Clone, PartialEq)]
pub struct Process {
    pub reading: Reading,
    pub parameters: ProcessParameters,
    /// The joint kernel, unless its smoothness is a parameter.
    pub kernel: Kernel,
    /// As the parameters have it.
    pub warp: ResponseWarp,
}

/// A fit's columns of the table, and its parts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Design {
    /// The columns of the kernels, if it has those, and of the noise.
    pub kernels: Vec<usize>,
    pub has_kernels: bool,
    pub background: Vec<usize>,
    pub parts: Refinements<bool>,
    pub has_tails: bool,
    pub learns_smoothness: bool,
}

impl Process {
    /// It starts where the stationary `model` of the table's first columns stands.
    pub(crate) fn new(
        design: &Design,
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
        process.start_joint(design, model);
        process.start_others(design, model, sample);
        process
    }

    /// Gives the model a block, at its prior's centre.
    fn add(&mut self, name: Name, len: usize) {
        self.parameters[name] = vec![0.0; len];
        self.parameters[name] = vec![Prior::of(name, &self.parameters).centre; len];
    }

    fn start_joint(&mut self, design: &Design, model: &Model) {
        let (numbers, columns) = (self.reading.numbers.len(), self.reading.columns());
        if columns == 0 || !design.has_kernels {
            return;
        }
        self.add(Name::Scales, columns);
        let is_plain = !design.parts.warp;
        let term_of = |column: usize| model.terms.iter().find(|term| term.column == column);
        let of_number = |number: &Number| {
            let unit = number.warp.spread * number.warp.norms[0];
            term_of(number.column)
                .map(|term| if is_plain { term.relevance() * unit } else { term.squared_relevance.sqrt() })
        };
        let of_factor = |factor: &Factor| term_of(factor.column).map(|term| term.squared_relevance.sqrt());
        let known: Vec<Option<f64>> = self
            .reading
            .numbers
            .iter()
            .map(of_number)
            .chain(self.reading.factors.iter().map(of_factor))
            .collect();
        let typical = mean(&known.iter().flatten().map(|relevance| relevance.min(2.0)).collect::<Vec<f64>>());
        let (least, unknown) =
            (if is_plain { 0.0 } else { 0.05 * typical }, known.iter().filter(|own| own.is_none()).count());
        for (scale, known) in self.parameters[Name::Scales].iter_mut().zip(&known).filter(|_| typical > 0.0) {
            let relevance = known.map_or(0.7 * typical / (unknown as f64).sqrt(), |own| own.max(least));
            *scale = (relevance / model.kernel.half_distance()).ln().max(-25.0);
        }
        self.parameters[Name::JointVariance] =
            vec![if model.terms.is_empty() { -1.0 } else { model.variance.ln() }];
        if design.learns_smoothness {
            self.parameters[Name::Smoothness] = vec![(model.kernel as usize as f64).max(1.0)];
        }
        if design.parts.warp {
            let shapes = |number: &Number| {
                let main = usize::from(term_of(number.column).is_none_or(|term| term.warp.is_some()));
                (0..SHAPES).map(move |shape| if shape == main { 0.6 } else { 0.1 })
            };
            self.parameters[Name::Shapes] = self.reading.numbers.iter().flat_map(shapes).collect();
        }
        if design.parts.rotation && columns > 1 {
            // Levels need coordinates to differ in, which start from small, fixed noise.
            let spare = if self.reading.factors.iter().any(|factor| factor.levels > 2) { 2 } else { 0 };
            let rank = (numbers + spare).min(ROTATED);
            self.add(Name::Rotation, rank * (numbers + self.reading.levels()));
            for (at, value) in self.parameters[Name::Rotation]
                .iter_mut()
                .enumerate()
                .filter(|entry| entry.0 % rank >= numbers)
            {
                *value = 0.1 * (mixed(at as u64 + 1) as f64 / u64::MAX as f64 - 0.5);
            }
        }
    }

    fn start_others(&mut self, design: &Design, model: &Model, sample: &Sample) {
        let (numbers, columns) = (self.reading.numbers.len(), self.parameters[Name::Scales].len());
        let noise = model.variance * model.nugget;
        // A new part starts with about as much variance as is left to explain.
        let left = if sample.is_gaussian() { (10.0 * noise).min(0.5) } else { 1.0 };
        if design.parts.additive && columns > 0 {
            // Without a rotation the product kernel starts large, so that the fits come at an effect from both sides.
            self.parameters[Name::ProductVariance] =
                vec![if design.parts.rotation { left.ln() } else { 1.0 }];
            self.parameters[Name::AxisWeights] = vec![(2.0 / columns as f64).min(0.5).ln(); columns];
            self.add(Name::AxisScales, numbers);
            self.add(Name::AxisSmoothness, numbers);
            if design.parts.warp {
                self.add(Name::AxisShapes, numbers * SHAPES);
                self.add(Name::AxisSteps, self.reading.numbers.iter().map(Number::steps).sum());
            }
        }
        if !self.reading.background.is_empty() {
            // More columns than rows share one scale.
            let width = self.reading.background.len();
            self.add(
                Name::BackgroundScales,
                if width > sample.len().max(BLOCK_ROWS / 2) { 1 } else { width },
            );
            self.parameters[Name::BackgroundScales].fill(-0.5 * (2.0 * width as f64).ln() - 0.5);
            let share = if columns > 0 { 0.2 * left } else { 1.0 };
            (self.parameters[Name::LinearVariance], self.parameters[Name::SmoothVariance]) =
                (vec![(2.0 * share).ln()], vec![(0.5 * share).ln()]);
        }
        let covariances: Vec<f64> = model.groups.iter().map(|share| share * model.variance).collect();
        self.parameters[Name::GroupFactors] = Grouping::factors(&sample.groupings, &covariances);
        model
            .fields
            .iter()
            .for_each(|field| Fields::push(&mut self.parameters, &field.times(model.variance)));
        if sample.is_gaussian() {
            self.parameters[Name::Noise] = vec![
                noise.ln()
                    - if columns == 0 && !design.background.is_empty() && model.fields.is_empty() {
                        noise.ln() + 1.0
                    } else {
                        0.0
                    },
            ];
            self.add(Name::Tails, usize::from(design.has_tails));
            self.add(
                Name::NoiseEffects,
                if design.parts.varying_noise { 2 * numbers + self.reading.levels() } else { 0 },
            );
            if design.parts.warp_response {
                let (power, log_shift) = ResponseWarp::start(&sample.response());
                self.parameters[Name::WarpPower] = vec![power];
                self.parameters[Name::WarpShift] = vec![log_shift];
            }
        } else if sample.outcomes.has_trials() {
            self.parameters[Name::Noise] = vec![-4.0];
        }
    }

    pub(crate) fn features(&self, table: &Points, groupings: Vec<Grouping>, fields: Vec<Field>) -> Features {
        Features::new(
            &self.reading,
            self.parameters.has(Name::Shapes) || self.parameters.has(Name::NoiseEffects),
            table,
            groupings,
            fields,
        )
    }

    pub(crate) fn joint(&self) -> Joint<'_> {
        Joint::new(&self.reading, &self.parameters, self.kernel)
    }

    pub(crate) fn product(&self) -> Product<'_> {
        Product::new(&self.reading, &self.parameters)
    }

    pub(crate) fn noise(&self) -> Noise<'_> {
        Noise { reading: &self.reading, parameters: &self.parameters }
    }

    pub(crate) fn tails(&self) -> Tails {
        Tails::new(self.parameters[Name::Tails].first().copied())
    }

    pub(crate) fn covariance(&self, features: &Features) -> Covariance {
        let mut covariance = Covariance::default();
        self.joint().describe(&mut covariance);
        self.product().describe(&mut covariance);
        Background(&self.parameters).describe(&mut covariance);
        Groups(&self.parameters).describe(features, &mut covariance);
        Fields(&self.parameters).describe(features, &mut covariance);
        covariance
    }

    /// Leaves it only as much noise as keeps its covariance matrices positive definite.
    pub(crate) fn silence_noise(&mut self, features: &Features) {
        let size = self.covariance(features).size().max(1.0);
        self.parameters[Name::Noise] = vec![(LEAST_NUGGET * size).ln()];
    }

    /// Takes a gradient in the covariance at some `rows` to the parameters of the kernels and the background.
    pub(crate) fn add_kernel_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        found: &CovarianceGradient<T>,
        gradient: &mut ProcessParameters,
    ) {
        self.joint().add_gradient(features, rows, found, gradient);
        self.product().add_gradient(features, rows, found, gradient);
        Background(&self.parameters).add_gradient(found, gradient);
    }

    /// Those of the two kernels and the fields, as yet without exponentials.
    pub(crate) fn kernel_coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Coordinates<T> {
        let (joint, axes) =
            (self.joint().coordinates(features, rows), self.product().coordinates(features, rows));
        let codes = Runs::from_fn(rows.len(), features.codes.dim(), |at, factor| {
            features.codes.row(rows[at] as usize)[factor]
        });
        let fields = Fields(&self.parameters).coordinates(features, rows);
        Coordinates { joint, axes, codes, fields, ..Coordinates::new(rows.len()) }
    }

    pub(crate) fn coordinates<T: Real>(
        &self,
        runtime: &Runtime,
        features: &Features,
        rows: &[u32],
    ) -> Coordinates<T> {
        let kernels = self.kernel_coordinates(features, rows);
        Coordinates {
            axes: kernels.axes.with_exponentials(runtime),
            background: Background(&self.parameters).coordinates(features, rows),
            groups: Groups(&self.parameters).coordinates(features, rows),
            ..kernels
        }
    }

    /// The effective number of parameters, which under the prior is the sum of their squared standard scores.
    pub(crate) fn freedom(&self) -> f64 {
        Name::ALL
            .iter()
            .map(|&(name, _)| Prior::of(name, &self.parameters).freedom(&self.parameters[name]))
            .sum()
    }

    /// That of all the random effects at a typical row, since their designs are orthogonal and have unit mean squares.
    pub(crate) fn group_variance(&self) -> f64 {
        self.parameters[Name::GroupFactors].iter().map(|factor| factor * factor).sum()
    }

    /// The parameters of the `fields`, with their variances as shares of this `variance`.
    pub(crate) fn field_shares(&self, fields: &[Field], variance: f64) -> Vec<FieldParameters> {
        Fields(&self.parameters).each(fields).iter().map(|own| own.1.times(variance.recip())).collect()
    }

    /// The variance of each of the `fields` that has a path for each level, with the number of its grouping.
    pub(crate) fn variances_by_level(&self, fields: &[Field]) -> Vec<(usize, f64)> {
        let each = Fields(&self.parameters).each(fields);
        each.iter().filter_map(|(field, own)| Some((field.grouping?, own.variance()))).collect()
    }

    /// That of the random effects and of those paths together.
    pub(crate) fn variance_between_groups(&self, fields: &[Field]) -> f64 {
        self.group_variance() + self.variances_by_level(fields).iter().map(|own| own.1).sum::<f64>()
    }

    /// Whether it reads a column of the table beyond the first `own`.
    pub(crate) fn reads_beyond(&self, own: usize) -> bool {
        self.reading.table_columns().any(|column| column >= own)
    }

    /// The parts that have not faded under their prior.
    pub(crate) fn parts(&self, own: usize) -> Refinements<bool> {
        let exceeds = |name: Name, size: f64| self.parameters[name].iter().any(|value| value.abs() > size);
        let is_bent = |weights: &[f64]| weights[1..].iter().sum::<f64>() > 0.1 * weights[0];
        Refinements {
            warp: self.parameters[Name::Shapes].chunks_exact(SHAPES).any(is_bent),
            additive: self.parameters.has(Name::ProductVariance),
            background: self.reads_beyond(own),
            varying_noise: exceeds(Name::NoiseEffects, 0.2),
            rotation: exceeds(Name::Rotation, 0.05),
            warp_response: self.warp.power < 0.9,
        }
    }
}
