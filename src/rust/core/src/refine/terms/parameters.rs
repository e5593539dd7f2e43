//! The parameters of the model that predicts, as one list of numbers for each named *block*.
//!
//! A model that lacks a term has empty blocks for it. So one optimiser, one prior and one saved layout serve every
//! model. The gradient of a log-likelihood has the same type as the parameters.
//!
//! A *number* is a numeric column of the kernels. A block with a value for each column holds the numbers' values first,
//! and then the factors'.

use std::ops::{Index, IndexMut};

/// Declares [`Name`] and the list of all its variants together, so that the two cannot differ.
macro_rules! names {
    ($($(#[$doc:meta])* $name:ident = $text:literal),* $(,)?) => {
        /// The name of a block of parameters. Variances and scales are held as logarithms.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Name {
            $($(#[$doc])* $name),*
        }

        impl Name {
            /// Every name, with the text under which its block is saved.
            pub const ALL: &[(Self, &str)] = &[$((Self::$name, $text)),*];
        }
    };
}

names! {
    /// The variance of the joint kernel.
    JointVariance = "joint_variance",
    /// The joint kernel's place among the Matérn kernels, from 0 for smoothness 1/2 to 4 for smoothness 9/2.
    Smoothness = "smoothness",
    /// The joint kernel's scale, or inverse range, for each column.
    Scales = "scales",
    /// The joint kernel's warps: for each number, a weight for each of its shapes.
    Shapes = "shapes",
    /// For each number and each level, what it adds to the joint kernel's leading coordinates.
    Rotation = "rotation",
    /// The variance of the product kernel.
    ProductVariance = "product_variance",
    /// Each column's weight in the product kernel, as log odds.
    AxisWeights = "axis_weights",
    /// The product kernel's scale for each number.
    AxisScales = "axis_scales",
    /// The product kernel's smoothness for each number, from zero to one.
    AxisSmoothness = "axis_smoothness",
    /// The product kernel's warps: for each number, a weight for each of its shapes.
    AxisShapes = "axis_shapes",
    /// For each number, the logarithm of its warp's further rise between each knot and the next.
    AxisSteps = "axis_steps",
    /// The variance of the background's linear part.
    LinearVariance = "linear_variance",
    /// The variance of the background's smooth part.
    SmoothVariance = "smooth_variance",
    /// A scale for each of the background's scores, or one for them all.
    BackgroundScales = "background_scales",
    /// For each random effect, the lower triangle of its covariance's Cholesky factor.
    GroupFactors = "group_factors",
    /// For each field (a `gp()` term), the variance of its rough part and that of its smooth part.
    FieldVariances = "field_variances",
    /// For each field, the scale of its rough part and that of its smooth part.
    FieldScales = "field_scales",
    /// For each field with several directions, the logarithm of the stretch along each, and along a plane's diagonal.
    FieldStretches = "field_stretches",
    /// The variance of the noise, before the columns' effects and without heavy tails.
    Noise = "noise",
    /// The effects on the noise's log variance: a trend and a bend for each number, and then one for each level.
    NoiseEffects = "noise_effects",
    /// The weight of each next, wider normal component of the noise as a share of the last one's, as log odds.
    Tails = "tails",
    /// The Box-Cox power of the response's warp.
    WarpPower = "warp_power",
    /// The logarithm of the shift that is applied before that power.
    WarpShift = "warp_shift",
}

impl Name {
    /// The blocks that tie the process to the responses, and are no part of its kernels.
    pub(crate) const OF_OBSERVATIONS: [Self; 6] =
        [Self::GroupFactors, Self::Noise, Self::NoiseEffects, Self::Tails, Self::WarpPower, Self::WarpShift];
}

/// A list of values for each [`Name`], by which it is indexed.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ProcessParameters([Vec<f64>; Name::ALL.len()]);

impl ProcessParameters {
    /// Whether the model has this block.
    pub(crate) fn has(&self, name: Name) -> bool {
        !self[name].is_empty()
    }

    /// The exponential of a block that holds one logarithm, such as a variance; zero if the block is empty.
    pub(crate) fn positive(&self, name: Name) -> f64 {
        self[name].first().map_or(0.0, |log| log.exp())
    }

    /// Adds a `term` to every value of a block. It does nothing if the model lacks the block.
    pub(crate) fn add_to(&mut self, name: Name, term: f64) {
        self[name].iter_mut().for_each(|value| *value += term);
    }

    /// Blocks of the same lengths, filled with zeros.
    pub(crate) fn zeros(&self) -> Self {
        Self(self.0.each_ref().map(|block| vec![0.0; block.len()]))
    }

    /// The values of all the blocks, in the order of their names.
    pub(crate) fn values(&self) -> impl Iterator<Item = &f64> {
        self.0.iter().flatten()
    }

    /// Adds a `factor` times some `other` parameters, whose blocks must have the same lengths.
    pub(crate) fn add(&mut self, other: &Self, factor: f64) {
        self.0.iter_mut().flatten().zip(other.values()).for_each(|(own, other)| *own += factor * other);
    }
}

impl Index<Name> for ProcessParameters {
    type Output = Vec<f64>;

    fn index(&self, name: Name) -> &Vec<f64> {
        &self.0[name as usize]
    }
}

impl IndexMut<Name> for ProcessParameters {
    fn index_mut(&mut self, name: Name) -> &mut Vec<f64> {
        &mut self.0[name as usize]
    }
}
