//! The model's parameters, in named blocks.

use std::ops::{Index, IndexMut};

macro_rules! names {
    ($($(#[$doc:meta])* $name:ident = $text:literal),* $(,)?) => {
        /// Variances and scales are held as logarithms.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Name {
            $($(#[$doc])* $name),*
        }

        impl Name {
            /// Each with the text under which it is saved.
            pub const ALL: &[(Self, &str)] = &[$((Self::$name, $text)),*];
        }
    };
}

names! {
    JointVariance = "joint_variance",
    /// The place among the Matérn kernels, from zero for the exponential.
    Smoothness = "smoothness",
    /// One for each column.
    Scales = "scales",
    /// For each number, a weight for each of its shapes.
    Shapes = "shapes",
    /// For each number and each level, what it adds to the leading coordinates.
    Rotation = "rotation",
    ProductVariance = "product_variance",
    /// One for each column, as log odds.
    AxisWeights = "axis_weights",
    /// These two have one for each number.
    AxisScales = "axis_scales",
    AxisSmoothness = "axis_smoothness",
    AxisShapes = "axis_shapes",
    /// For each number, a rise between each of its knots and the next.
    AxisSteps = "axis_steps",
    LinearVariance = "linear_variance",
    SmoothVariance = "smooth_variance",
    BackgroundScales = "background_scales",
    /// For each random effect, the lower triangle of its covariance's Cholesky factor.
    GroupFactors = "group_factors",
    /// These two have one for the rough and one for the smooth part of each field.
    FieldVariances = "field_variances",
    FieldScales = "field_scales",
    /// One for each direction of each field that has several.
    FieldStretches = "field_stretches",
    Noise = "noise",
    /// On the noise's logarithm: a slope and a bend for each number, and one for each level.
    NoiseEffects = "noise_effects",
    /// The log odds of each next, wider component of the noise.
    Tails = "tails",
    WarpPower = "warp_power",
    WarpShift = "warp_shift",
}

impl Name {
    /// Those that tie the process to the responses, and are no part of its kernels.
    pub(crate) const OF_OBSERVATIONS: [Self; 6] =
        [Self::GroupFactors, Self::Noise, Self::NoiseEffects, Self::Tails, Self::WarpPower, Self::WarpShift];
}

/// A part that the model lacks has empty blocks.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ProcessParameters([Vec<f64>; Name::ALL.len()]);

impl ProcessParameters {
    pub(crate) fn has(&self, name: Name) -> bool {
        !self[name].is_empty()
    }

    /// The value of a block of one logarithm; zero if it is empty.
    pub(crate) fn positive(&self, name: Name) -> f64 {
        self[name].first().map_or(0.0, |log| log.exp())
    }

    /// Adds to a block of one number, if the model has it.
    pub(crate) fn add_to(&mut self, name: Name, term: f64) {
        self[name].iter_mut().for_each(|value| *value += term);
    }

    pub(crate) fn zeros(&self) -> Self {
        Self(self.0.each_ref().map(|block| vec![0.0; block.len()]))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &f64> {
        self.0.iter().flatten()
    }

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
