//! The exact log-likelihood of one block of a few hundred rows, and its gradient in all of a process's parameters. Each
//! step of the learning loop is made from one or two such gradients.
//!
//! Every row has a normal datum: its warped response, or the pseudo-datum that stands in for a response of another
//! family. Let r be the data less the linear mean so far, K their covariance with the noise, and α = K⁻¹r. The
//! log-likelihood is -½ (log |K| + rᵀα), up to a constant. Its gradient in the entries of K, the *sensitivity*, is ½
//! (ααᵀ - K⁻¹). Each term of the model takes the sensitivity on to its own parameters.
//!
//! The same factorisation gives each row's *cavity*, the belief about the function there from the block's other rows.
//! The loop renews the pseudo-data from the cavities.

use faer::Mat;

use crate::data::Estimate;
use crate::likelihood::{Covariance, SINGLE_PRECISION_NOISE, Sensitivity};
use crate::refine::terms::fields::Fields;
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::response::{Beliefs, ResponseWarp};
use crate::support::cholesky::Cholesky;
use crate::support::dense::add_outer;
use crate::support::real::Real;
use crate::support::runtime::{Error, Result, Runtime};
use crate::support::stats::{Bulk, dot, mean_square};

/// What one block says of the parameters, and of each of its rows.
pub(crate) struct BlockGradient {
    pub gradient: ProcessParameters,
    /// The log-likelihood of the data, without its constant term.
    pub loglik: f64,
    /// Each row's cavity, for each latent function.
    pub cavities: Beliefs,
}

/// The likelihood of a block of `observed` rows under the model in a `state`.
pub(crate) struct BlockLikelihood<'a> {
    pub runtime: &'a Runtime,
    pub state: &'a State,
    pub observed: Observed<'a>,
    /// The linear mean's coefficients so far, for each latent function. The block's own coefficients may differ from
    /// these; see [`coefficient_variance`].
    pub beta: &'a [Vec<f64>],
    /// The response's warp with [`DIFFERENCE_STEP`] added to its power, and with it added to its log shift. It is
    /// `None` if the warp is not learnt.
    pub nudged: Option<[ResponseWarp; 2]>,
    /// Whether each of the sample's responses lies in a *heap*, a least or greatest value that many rows share. It may
    /// be empty.
    pub are_heaped: &'a [bool],
}

/// The step of a finite difference in the warp's parameters.
pub(crate) const DIFFERENCE_STEP: f64 = -1e-5;

/// A response in a heap is taken to scatter with this share of the other rows' mean squared error.
const SCATTER_IN_HEAP: f64 = 1e-4;

/// Beside a field (a `gp()` term), a block's coefficients have this prior variance. A field of long range leaves them
/// in far more doubt than usual, and only a wide prior gives the restricted likelihood, which does not understate such
/// a field.
const VARIANCE_BESIDE_FIELDS: f64 = 100.0;

/// Rounding is taken to spoil this many of the last bits of a variance. The diagonal is raised by that much.
const SPOILT_BITS: i32 = 6;

/// The prior variance of a block's coefficients about the linear mean so far. The coefficients are integrated out.
fn coefficient_variance(covariance: &Covariance) -> f64 {
    if covariance.fields.is_empty() { 1.0 } else { VARIANCE_BESIDE_FIELDS }
}

impl BlockLikelihood<'_> {
    /// The block's gradient. It is computed in single precision where the noise is large enough for that, and in double
    /// precision otherwise or if the factorisation fails.
    pub(super) fn gradient(&self) -> Result<BlockGradient> {
        let data = self.state.data(self.runtime, self.observed)?;
        let covariance = self.state.process.covariance(self.observed.features);
        let noise = Bulk::of(&data[0].iter().map(|datum| datum.variance).collect::<Vec<f64>>()).median;
        if noise > SINGLE_PRECISION_NOISE * (coefficient_variance(&covariance) + covariance.size()) {
            match self.in_precision::<f32>(&data) {
                Err(Error::NotPositiveDefinite) => {}
                outcome => return outcome,
            }
        }
        self.in_precision::<f64>(&data)
    }

    /// The gradient for these `data`, with all the matrices in the precision `T`. The latent functions are independent
    /// and share the parameters, so their terms add up.
    pub fn in_precision<T: Real>(&self, data: &Beliefs) -> Result<BlockGradient> {
        let Self { runtime, state, observed: Observed { features, sample, outcomes, rows }, .. } = *self;
        let process = &state.process;
        let covariance = process.covariance(features);
        let coordinates = process.coordinates::<T>(runtime, features, rows);
        let (mut matrix, parts) = covariance.with_parts(runtime, &coordinates);
        let width = sample.free_design(0).len();
        let design = Mat::from_fn(rows.len(), width, |at, column| {
            T::of(sample.free_design(rows[at] as usize)[column])
        });
        add_outer(matrix.as_mut(), design.as_ref(), coefficient_variance(&covariance));
        let rounding = 0.5f64.powi(T::DIGITS as i32 - SPOILT_BITS);
        let mut block =
            BlockGradient { gradient: process.parameters.zeros(), loglik: 0.0, cavities: Vec::new() };
        let mut sensitivity = Sensitivity::zeros(rows.len());
        for (function, data) in data.iter().enumerate() {
            // The last latent function takes the matrix itself, which saves a copy.
            let mut noisy = if function + 1 < self.beta.len() {
                matrix.clone()
            } else {
                std::mem::replace(&mut matrix, Mat::new())
            };
            data.iter().enumerate().for_each(|(at, datum)| {
                noisy[(at, at)] = T::of(noisy[(at, at)].wide() * (1.0 + rounding) + datum.variance)
            });
            let root = Cholesky::exactly(runtime, noisy)?;
            let residual = |(datum, &row): (&Estimate, &u32)| {
                datum.value - dot(sample.free_design(row as usize), &self.beta[function][..width])
            };
            let residuals: Vec<f64> = data.iter().zip(rows).map(residual).collect();
            let alpha = root.divide(&residuals);
            let precision = root.inverse(rows.len());
            sensitivity.add(&alpha, &precision);
            block.loglik -= 0.5 * (root.log_determinant() + dot(&alpha, &residuals));
            let cavity = |at: usize| {
                state.cavity(
                    data[at],
                    alpha[at],
                    precision[(at, at)].wide(),
                    outcomes.count(rows[at] as usize),
                )
            };
            block.cavities.push((0..rows.len()).map(cavity).collect());
            self.add_warp(&alpha, &mut block);
        }

        self.add_noise(&sensitivity, &mut block);
        let found = covariance.gradient(runtime, (&coordinates, parts), &sensitivity);
        process.add_kernel_gradient(features, rows, &found, &mut block.gradient);
        process.groups().add_gradient(features, rows, &sensitivity, &mut block.gradient);
        Fields::add_gradient(runtime, &covariance, &coordinates, &sensitivity, &mut block.gradient);
        Ok(block)
    }

    /// Adds the gradient in the noise's parameters.
    ///
    /// For a Gaussian response, a row's noise is judged by the density of its left-out error, under the noise's tails.
    /// If the row is the mean of a cell of rows, their scatter counts too. Equal responses in a heap would let the
    /// noise vanish there, and the likelihood grow without bound, so each of them is taken to scatter a little.
    ///
    /// For any other family the noise is one more term on the diagonal of K.
    fn add_noise<T: Real>(&self, sensitivity: &Sensitivity<T>, block: &mut BlockGradient) {
        let process = &self.state.process;
        let Observed { features, sample, rows, .. } = self.observed;
        let is_heaped = |at: usize| self.are_heaped.get(rows[at] as usize) == Some(&true);
        let outside_heaps = (0..rows.len()).filter(|&at| !is_heaped(at));
        // A Gaussian row's cavity is held as its error.
        let errors: Vec<f64> = outside_heaps.map(|at| block.cavities[0][at].value).collect();
        let heap_scatter = if errors.is_empty() { 0.0 } else { SCATTER_IN_HEAP * mean_square(&errors) };
        for (at, noise) in
            self.observed.noise(process).into_iter().enumerate().filter(|&(_, noise)| noise > 0.0)
        {
            let by_log_noise = if self.state.is_gaussian() {
                let terms = process.tails().terms(block.cavities[0][at], noise);
                block.gradient.add_to(Name::Tails, terms.by_tails);
                let of_heap = if is_heaped(at) { 0.5 * heap_scatter / noise } else { 0.0 };
                let cell = sample.cells.get(rows[at] as usize);
                let of_cell = cell.map_or(0.0, |cell| 0.5 * (cell.squares / noise - cell.freedom));
                terms.by_noise + of_heap + of_cell
            } else {
                noise * sensitivity.at(at, at)
            };
            process.noise().add_gradient(features, rows[at], by_log_noise, &mut block.gradient);
        }
    }

    /// Adds the Jacobian of the response's warp h to the log-likelihood, and the gradient in the warp's parameters by
    /// finite differences. A change of the warp changes a row's term by Δ log h'(y) - α Δh(y).
    fn add_warp(&self, alpha: &[f64], block: &mut BlockGradient) {
        let Some(nudged) = self.nudged else { return };
        let warp = self.state.process.warp;
        for (&row, alpha) in self.observed.rows.iter().zip(alpha) {
            let y = self.observed.sample.data.row(row as usize)[0];
            let (value, slope) = (warp.at(y), warp.slope(y));
            block.loglik += slope.ln();
            for (name, other) in [Name::WarpPower, Name::WarpShift].into_iter().zip(nudged) {
                let change = (other.slope(y) / slope).ln() - alpha * (other.at(y) - value);
                block.gradient.add_to(name, change / DIFFERENCE_STEP);
            }
        }
    }
}
