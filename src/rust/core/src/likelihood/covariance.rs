//! The covariance function of the dense engine, which is the sum of up to five parts.
//!
//! - The *joint kernel* is a stationary kernel of the distance in all its coordinates together.
//! - The *product kernel* is ∏ⱼ (1 - wⱼ + wⱼkⱼ) over its coordinates. For a number, kⱼ = (1 + cⱼ|Δz|)exp(-|Δz|). For a
//!   factor, kⱼ is one for equal levels and zero otherwise. Small weights wⱼ give main effects, and large ones give
//!   interactions of every order.
//! - The *background* serves many columns that each matter a little. It is a linear kernel plus a squared exponential
//!   one.
//! - A *random effect* gives two rows of one group the inner product of their loadings.
//! - A *field* is the process of a `gp()` term; see `field`.
//!
//! The stationary model uses the joint kernel, random effects and fields, and the model that predicts may use all five.
//! Ranges are not stored here, except the fields', because the rows' [`Coordinates`] are already scaled. This file
//! holds the parameters and the variances. `covariance_matrix` builds matrices, and `covariance_gradient`
//! differentiates.

use super::coordinates::Coordinates;
use super::field::FieldKernel;
use super::kernel::KernelShape;
use crate::support::real::Real;

/// The prior variance of each coefficient of the linear mean. It is wide enough to leave the coefficients free, yet
/// keeps them finite where classes are separable.
pub(crate) const COEFFICIENT_VARIANCE: f64 = 1e4;

/// The predicting model's gradient and conjugate gradients use single precision where the noise, or the variance of the
/// left-out errors, exceeds this share of the prior variance. `dense_blocks` has a stricter limit of its own.
pub(crate) const SINGLE_PRECISION_NOISE: f64 = 1e-4;

/// The parameters of one numeric coordinate of the product kernel.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ProductAxis {
    /// The weight wⱼ. At zero the coordinate has no effect.
    pub weight: f64,
    /// The coefficient cⱼ. Zero gives a function as rough as a random walk, and one gives a differentiable function.
    pub smoothness: f64,
}

/// The parameters of a covariance function. A part of variance zero is left out of every computation.
#[derive(Debug, Clone, Default)]
pub(crate) struct Covariance {
    /// The joint kernel's variance.
    pub joint: f64,
    /// The joint kernel's correlation function.
    pub shape: KernelShape,
    /// For each factor, the joint kernel's squared distance between two different levels.
    pub level_gaps: Vec<f64>,
    /// The product kernel's variance.
    pub product: f64,
    /// The product kernel's parameters for each numeric coordinate.
    pub axes: Vec<ProductAxis>,
    /// The product kernel's weight wⱼ for each factor.
    pub level_weights: Vec<f64>,
    /// The multiplier of the background's linear kernel, which is the inner product of two rows.
    pub linear: f64,
    /// The variance of the background's squared exponential kernel, exp(-distance²).
    pub smooth: f64,
    /// The number of loadings of each random effect.
    pub groups: Vec<usize>,
    pub fields: Vec<FieldKernel>,
}

impl Covariance {
    /// Whether there is no process at all. Random effects do not count as one.
    pub fn is_zero(&self) -> bool {
        self.size() == 0.0
    }

    /// The variance of a row whose background coordinates have unit length, without the random effects.
    pub fn size(&self) -> f64 {
        let of_fields: f64 = self.fields.iter().map(FieldKernel::variance).sum();
        self.joint + self.product + self.linear + self.smooth + of_fields
    }

    /// The covariance of the field with the index `place` alone. The other fields stay in the list with variance zero,
    /// so the result reads the same coordinates.
    pub fn field_alone(&self, place: usize) -> Self {
        let kept_or_silenced =
            |(at, field): (usize, &FieldKernel)| if at == place { field.clone() } else { field.left_out() };
        Self { fields: self.fields.iter().enumerate().map(kept_or_silenced).collect(), ..Self::default() }
    }

    /// The variance of the product kernel's constant term, which all rows share: its variance times ∏ⱼ (1 - wⱼ).
    pub fn constant(&self) -> f64 {
        let weights = self.axes.iter().map(|axis| &axis.weight).chain(&self.level_weights);
        self.product * weights.map(|weight| 1.0 - weight).product::<f64>()
    }

    /// Each row's prior variance, which is the diagonal of the covariance matrix.
    pub fn variances<T: Real>(&self, rows: &Coordinates<T>) -> Vec<f64> {
        let norms = rows.background_norms();
        let stationary = self.joint + self.product + self.smooth;
        let variance = |row: usize| {
            stationary
                + self.linear * norms[row].wide()
                + self.variance_of_groups(rows, row)
                + self.variance_of_fields(rows, row)
        };
        (0..rows.len).map(variance).collect()
    }

    /// The random effects' variance at one row, which is the sum of its squared loadings.
    fn variance_of_groups<T: Real>(&self, rows: &Coordinates<T>, row: usize) -> f64 {
        // Each random effect has one axis for the group's code, and then one for each loading.
        let mut axes = 0..;
        let loading_axes = |&count: &usize| axes.by_ref().take(1 + count).skip(1).collect::<Vec<usize>>();
        self.groups.iter().flat_map(loading_axes).map(|axis| rows.groups.at(row, axis).wide().powi(2)).sum()
    }

    /// The fields' variance at one row. A field adds nothing where the row lies on none of its sample paths.
    fn variance_of_fields<T: Real>(&self, rows: &Coordinates<T>, row: usize) -> f64 {
        let fields = self.fields.iter().zip(&rows.fields);
        fields.map(|(field, places)| field.variance() * f64::from(field.path(places, row) > 0.0)).sum()
    }
}
