//! The whole model that predicts, as the sum of its terms.
//!
//! The warped response, or the linear predictor, is a linear mean plus
//!
//! - a *joint* Matérn kernel in all its columns at once (`joint.rs`);
//! - a *product* of one kernel for each column (`product.rs`);
//! - a *background* of many weak columns (`background.rs`);
//! - random effects (`groups.rs`) and *fields*, which are processes in space or time (`fields.rs`);
//! - noise (`noise.rs`).
//!
//! A [`Process`] holds the parameters of all these, and asks each term in turn for its covariance, its coordinates and
//! its gradient. The few fits that are averaged are all processes, and differ only in their columns and in which terms
//! they have. `start.rs` builds a new one.

use super::background::Background;
use super::features::{Features, Reading};
use super::fields::Fields;
use super::groups::Groups;
use super::joint::Joint;
use super::noise::Noise;
use super::parameters::{Name, ProcessParameters};
use super::prior::Prior;
use super::product::Product;
use crate::data::{Field, Grouping};
use crate::likelihood::{Coordinates, Covariance, CovarianceGradient, FieldParameters, Kernel, Runs};
use crate::model::{LEAST_NUGGET, Refinements, SHAPES};
use crate::response::{ResponseWarp, Tails};
use crate::support::points::Points;
use crate::support::real::Real;
use crate::support::runtime::Runtime;

/// A column's warp is reported as in use if its curved shapes together have more than this share of the straight
/// shape's weight.
const NOTABLE_BEND: f64 = 0.1;

/// Varying noise is reported as in use if some effect on its log variance is larger than this.
const NOTABLE_NOISE_EFFECT: f64 = 0.2;

/// The rotation is reported as in use if one of its entries is larger than this.
const NOTABLE_ROTATION: f64 = 0.05;

/// The response's warp is reported as in use below this power. A power of one is a straight line.
const NOTABLE_POWER: f64 = 0.9;

/// One model with its parameters: the prior of the latent function, the noise, and the response's warp.
#[derive(Debug, Clone, PartialEq)]
pub struct Process {
    /// How the table's columns are read.
    pub reading: Reading,
    pub parameters: ProcessParameters,
    /// The joint kernel, unless its smoothness is a parameter.
    pub kernel: Kernel,
    /// The response's warp. Whoever moves its power or its shift among the parameters must renew it.
    pub warp: ResponseWarp,
}

/// Which terms a new [`Process`] is to have, and which of the table's columns they read.
#[derive(Debug, Clone, Default)]
pub(crate) struct ProcessDesign {
    /// The columns of the joint and the product kernel, and of the noise's effects.
    pub kernels: Vec<usize>,
    /// Whether there are those two kernels. If not, their columns serve only the noise.
    pub has_kernels: bool,
    /// The columns of the background.
    pub background: Vec<usize>,
    /// The optional parts, by their names in `vgpr_control()`.
    pub parts: Refinements<bool>,
    /// Whether a Gaussian response's noise has heavy tails.
    pub has_tails: bool,
    /// Whether the joint kernel's smoothness is a parameter.
    pub learns_smoothness: bool,
}

impl Process {
    /// Reads the rows of a `table`, which have these `groupings` and these places in the `fields`.
    pub(crate) fn features(&self, table: &Points, groupings: Vec<Grouping>, fields: Vec<Field>) -> Features {
        let reads_all_shapes = self.parameters.has(Name::Shapes) || self.parameters.has(Name::NoiseEffects);
        Features::new(&self.reading, reads_all_shapes, table, groupings, fields)
    }

    fn joint(&self) -> Joint<'_> {
        Joint::new(&self.reading, &self.parameters, self.kernel)
    }

    fn product(&self) -> Product<'_> {
        Product::new(&self.reading, &self.parameters)
    }

    fn background(&self) -> Background<'_> {
        Background { parameters: &self.parameters }
    }

    pub(crate) fn groups(&self) -> Groups<'_> {
        Groups { parameters: &self.parameters }
    }

    pub(crate) fn noise(&self) -> Noise<'_> {
        Noise { reading: &self.reading, parameters: &self.parameters }
    }

    /// The shape of the noise's tails, which is normal if the model has no parameter for them.
    pub(crate) fn tails(&self) -> Tails {
        Tails::new(self.parameters[Name::Tails].first().copied())
    }

    /// The covariance function of all the terms but the noise. It applies to rows in the form of [`Self::coordinates`].
    pub(crate) fn covariance(&self, features: &Features) -> Covariance {
        let mut covariance = Covariance::default();
        self.joint().describe(&mut covariance);
        self.product().describe(&mut covariance);
        self.background().describe(&mut covariance);
        self.groups().describe(features, &mut covariance);
        Fields(&self.parameters).describe(features, &mut covariance);
        covariance
    }

    /// Sets the noise to the least that keeps the covariance matrices positive definite, for responses that are known
    /// to be exact.
    pub(crate) fn silence_noise(&mut self, features: &Features) {
        let size = self.covariance(features).size().max(1.0);
        self.parameters[Name::Noise] = vec![(LEAST_NUGGET * size).ln()];
    }

    /// Takes the gradient `found` in the covariance of some `rows` to the parameters of the two kernels and the
    /// background, and adds it to the `gradient`.
    pub(crate) fn add_kernel_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        found: &CovarianceGradient<T>,
        gradient: &mut ProcessParameters,
    ) {
        self.joint().add_gradient(features, rows, found, gradient);
        self.product().add_gradient(features, rows, found, gradient);
        self.background().add_gradient(found, gradient);
    }

    /// The inputs of the two kernels and the fields at some `rows`. They suffice to say which rows are near, but not to
    /// compute a covariance.
    pub(crate) fn kernel_coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Coordinates<T> {
        let joint = self.joint().coordinates(features, rows);
        let axes = self.product().coordinates(features, rows);
        let codes = Runs::from_fn(rows.len(), features.codes.dim(), |at, factor| {
            features.codes.row(rows[at] as usize)[factor]
        });
        let fields = Fields(&self.parameters).coordinates(features, rows);
        Coordinates { joint, axes, codes, fields, ..Coordinates::new(rows.len()) }
    }

    /// All that the [`Self::covariance`] needs to know of some `rows`.
    pub(crate) fn coordinates<T: Real>(
        &self,
        runtime: &Runtime,
        features: &Features,
        rows: &[u32],
    ) -> Coordinates<T> {
        let kernels = self.kernel_coordinates(features, rows);
        Coordinates {
            axes: kernels.axes.with_exponentials(runtime),
            background: self.background().coordinates(features, rows),
            groups: self.groups().coordinates(features, rows),
            ..kernels
        }
    }

    /// The effective number of parameters: the sum of [`Prior::effective_parameters`] over all the blocks.
    pub(crate) fn effective_parameters(&self) -> f64 {
        Name::ALL
            .iter()
            .map(|&(name, _)| Prior::of(name, &self.parameters).effective_parameters(&self.parameters[name]))
            .sum()
    }

    /// The variance of all the random effects together at a typical row. It is the sum of the squares of their Cholesky
    /// factors' entries, since their designs are orthogonal and have unit mean squares.
    pub(crate) fn group_variance(&self) -> f64 {
        self.parameters[Name::GroupFactors].iter().map(|factor| factor * factor).sum()
    }

    /// The parameters of the `fields`, with their variances as shares of this `variance`.
    pub(crate) fn field_shares(&self, fields: &[Field], variance: f64) -> Vec<FieldParameters> {
        Fields(&self.parameters)
            .each(fields)
            .iter()
            .map(|(_, values)| values.times(variance.recip()))
            .collect()
    }

    /// For each of the `fields` that has a sample path for each level of a grouping: that grouping's number, and the
    /// field's variance.
    pub(crate) fn variances_by_level(&self, fields: &[Field]) -> Vec<(usize, f64)> {
        let each = Fields(&self.parameters).each(fields);
        each.iter().filter_map(|(field, values)| Some((field.grouping?, values.variance()))).collect()
    }

    /// The variance that a new group adds: that of the random effects, and that of the fields with a path for each
    /// level.
    pub(crate) fn variance_between_groups(&self, fields: &[Field]) -> f64 {
        self.group_variance()
            + self.variances_by_level(fields).iter().map(|(_, variance)| variance).sum::<f64>()
    }

    /// Whether the model reads any column after the table's first `count`. The columns that the selection chose come
    /// first.
    pub(crate) fn reads_beyond(&self, count: usize) -> bool {
        self.reading.table_columns().any(|column| column >= count)
    }

    /// The optional parts that a fit reports as in use, because they have not faded under their prior. The table's
    /// first `chosen_columns` are those that the selection chose.
    pub(crate) fn parts(&self, chosen_columns: usize) -> Refinements<bool> {
        let exceeds = |name: Name, size: f64| self.parameters[name].iter().any(|value| value.abs() > size);
        let is_bent = |weights: &[f64]| weights[1..].iter().sum::<f64>() > NOTABLE_BEND * weights[0];
        Refinements {
            warp: self.parameters[Name::Shapes].chunks_exact(SHAPES).any(is_bent),
            additive: self.parameters.has(Name::ProductVariance),
            background: self.reads_beyond(chosen_columns),
            varying_noise: exceeds(Name::NoiseEffects, NOTABLE_NOISE_EFFECT),
            rotation: exceeds(Name::Rotation, NOTABLE_ROTATION),
            warp_response: self.warp.power < NOTABLE_POWER,
        }
    }
}
