//! The gradient of one block's exact log-likelihood in all of a process's parameters.

use faer::Mat;

use crate::data::Estimate;
use crate::likelihood::{Covariance, SINGLE_PRECISION_NOISE, Sensitivity};
use crate::refine::terms::fields::Fields;
use crate::refine::terms::groups::Groups;
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::response::{Beliefs, ResponseWarp};
use crate::support::cholesky::Cholesky;
use crate::support::dense::add_outer;
use crate::support::real::Real;
use crate::support::runtime::{Error, Result, Runtime};
use crate::support::stats::{Bulk, dot, mean_square};

/// What a block says of the parameters, and of each of its rows.
pub(crate) struct BlockGradient {
    pub gradient: ProcessParameters,
    pub loglik: f64,
    pub cavities: Beliefs,
}

pub(crate) struct BlockLikelihood<'a> {
    pub runtime: &'a Runtime,
    pub state: &'a State,
    pub observed: Observed<'a>,
    /// The linear mean so far, from which each block's own may differ; see [`variance_of_mean`].
    pub beta: &'a [Vec<f64>],
    /// The response's warp, with its power and its shift each a little more.
    pub nudged: Option<[ResponseWarp; 2]>,
    /// For each of the sample's rows, or for none.
    pub are_heaped: &'a [bool],
}

/// The step of a finite difference in the warp's parameters.
pub(crate) const DIFFERENCE_STEP: f64 = -1e-5;

/// The variance that a response in a heap is given, as a share of the other rows' squared errors.
const SCATTER_IN_HEAP: f64 = 1e-4;

/// The variance of a block's coefficients about the linear mean so far is one. A field of long range leaves them in far
/// more doubt, and only a wide prior gives the restricted likelihood, which does not understate such a field.
const VARIANCE_BESIDE_FIELDS: f64 = 100.0;

fn variance_of_mean(covariance: &Covariance) -> f64 {
    if covariance.fields.is_empty() { 1.0 } else { VARIANCE_BESIDE_FIELDS }
}

impl BlockLikelihood<'_> {
    /// In single precision where the noise allows it.
    pub fn gradient(&self) -> Result<BlockGradient> {
        let data = self.state.data(self.runtime, self.observed)?;
        let covariance = self.state.process.covariance(self.observed.features);
        let noise = Bulk::of(&data[0].iter().map(|datum| datum.variance).collect::<Vec<f64>>()).median;
        if noise > SINGLE_PRECISION_NOISE * (variance_of_mean(&covariance) + covariance.size()) {
            match self.in_precision::<f32>(&data) {
                Err(Error::NotPositiveDefinite) => {}
                outcome => return outcome,
            }
        }
        self.in_precision::<f64>(&data)
    }

    pub fn in_precision<T: Real>(&self, data: &Beliefs) -> Result<BlockGradient> {
        let Self { runtime, state, observed: Observed { features, sample, outcomes, rows }, .. } = *self;
        let process = &state.process;
        let (covariance, coordinates) =
            (process.covariance(features), process.coordinates::<T>(runtime, features, rows));
        let (mut matrix, parts) = covariance.with_parts(runtime, &coordinates);
        let width = sample.free_design(0).len();
        let design = Mat::from_fn(rows.len(), width, |at, column| {
            T::of(sample.free_design(rows[at] as usize)[column])
        });
        add_outer(matrix.as_mut(), design.as_ref(), variance_of_mean(&covariance));
        // What rounding takes from the diagonal.
        let floor = 0.5f64.powi(T::DIGITS as i32 - 6);
        let mut block =
            BlockGradient { gradient: process.parameters.zeros(), loglik: 0.0, cavities: Vec::new() };
        let mut sensitivity = Sensitivity::zeros(rows.len());
        for (function, data) in data.iter().enumerate() {
            let mut noisy = if function + 1 < self.beta.len() {
                matrix.clone()
            } else {
                std::mem::replace(&mut matrix, Mat::new())
            };
            data.iter().enumerate().for_each(|(at, datum)| {
                noisy[(at, at)] = T::of(noisy[(at, at)].wide() * (1.0 + floor) + datum.variance)
            });
            let root = Cholesky::exactly(runtime, noisy)?;
            let residual = |(datum, &row): (&Estimate, &u32)| {
                datum.value - dot(sample.free_design(row as usize), &self.beta[function][..width])
            };
            let residuals: Vec<f64> = data.iter().zip(rows).map(residual).collect();
            let (alpha, precision) = (root.divide(&residuals), root.inverse(rows.len()));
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
        Groups(&process.parameters).add_gradient(features, rows, &sensitivity, &mut block.gradient);
        Fields::add_gradient(runtime, (&covariance, &coordinates), &sensitivity, &mut block.gradient);
        Ok(block)
    }

    /// A Gaussian row's noise is judged by its error's density under the tails, and by the scatter of any cell behind it.
    ///
    /// Equal responses in a heap would let the noise vanish there, and the likelihood grow without bound. So each is taken to
    /// scatter a little.
    fn add_noise<T: Real>(&self, sensitivity: &Sensitivity<T>, block: &mut BlockGradient) {
        let (process, Observed { features, sample, rows, .. }) = (&self.state.process, self.observed);
        let is_heaped = |at: usize| self.are_heaped.get(rows[at] as usize) == Some(&true);
        let others = (0..rows.len()).filter(|&at| !is_heaped(at));
        let errors: Vec<f64> = others.map(|at| block.cavities[0][at].value).collect();
        let in_heap = if errors.is_empty() { 0.0 } else { SCATTER_IN_HEAP * mean_square(&errors) };
        for (at, core) in self.observed.noise(process).into_iter().enumerate().filter(|entry| entry.1 > 0.0) {
            let slope = if self.state.is_gaussian() {
                let terms = process.tails().terms(block.cavities[0][at], core);
                block.gradient.add_to(Name::Tails, terms.by_tails);
                let cell = sample.cells.get(rows[at] as usize);
                let of_heap = if is_heaped(at) { 0.5 * in_heap / core } else { 0.0 };
                terms.by_noise + of_heap + cell.map_or(0.0, |cell| 0.5 * (cell.squares / core - cell.freedom))
            } else {
                core * sensitivity.at(at, at)
            };
            process.noise().add_gradient(features, rows[at], slope, &mut block.gradient);
        }
    }

    /// The density of the responses is that of the warped ones times the warp's slopes.
    fn add_warp(&self, alpha: &[f64], block: &mut BlockGradient) {
        let Some(nudged) = self.nudged else { return };
        let warp = self.state.process.warp;
        for (&row, alpha) in self.observed.rows.iter().zip(alpha) {
            let y = self.observed.sample.data.row(row as usize)[0];
            let (value, slope) = (warp.at(y), warp.slope(y));
            block.loglik += slope.ln();
            for (name, other) in [Name::WarpPower, Name::WarpShift].into_iter().zip(nudged) {
                block.gradient.add_to(
                    name,
                    ((other.slope(y) / slope).ln() - alpha * (other.at(y) - value)) / DIFFERENCE_STEP,
                );
            }
        }
    }
}
