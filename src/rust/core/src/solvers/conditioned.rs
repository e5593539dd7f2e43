//! Conditions the approximate prior of `anchored.rs` on a normal datum for each row, by Woodbury's identity.
//!
//! The data y have the covariance K = D + ΦSΦᵀ, where D is block diagonal and includes the noise, Φ holds the features,
//! and S the prior variances of the features' coefficients. Given y, those coefficients have the precision
//! C = S⁻¹ + ΦᵀD⁻¹Φ and the mean C⁻¹ΦᵀD⁻¹y. Then
//!
//! K⁻¹ = D⁻¹ - D⁻¹ΦC⁻¹ΦᵀD⁻¹, and |K| = |D| |S| |C|.
//!
//! So only the blocks of D and the matrix C are ever factorised. Predictions, draws and left-out errors all start from
//! the [`Conditioned`] that holds those factors. Below, RRᵀ is one block of D, LLᵀ = C, and *sides* are the right-hand
//! sides of a linear system, a column each.

use std::borrow::Cow;

use faer::{Mat, MatRef};

use super::anchored::{Anchored, ROUNDING};
use super::factored::FactoredBlock;
use crate::data::Estimate;
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{as_column, product};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A sum over the blocks is cut into at most this many parallel tasks.
const SUMMING_TASKS: usize = 8;

/// Each task sums into a matrix as large as C. To save memory, there are only `FEW_SUMMING_TASKS` where more than
/// `MANY_LEVEL_FEATURES` features stand for levels of random effects.
const FEW_SUMMING_TASKS: usize = 2;
const MANY_LEVEL_FEATURES: usize = 1000;

/// The posterior of one latent function. It has a meaning only beside the [`Anchored`] prior that made it.
pub(crate) struct Conditioned {
    /// The variance of each datum.
    pub(super) noise: Vec<f64>,
    /// The factorised blocks of D. The list is empty unless the prior caches its blocks too.
    cached_blocks: Vec<FactoredBlock>,
    /// L, with LLᵀ = C.
    pub(super) precision_root: Cholesky,
    /// The columns of L⁻¹ for the shared levels. A block touches few levels, so these columns and the `corner` spare it
    /// a solve with all of L.
    pub(super) level_columns: Mat<f64>,
    /// The lower right corner of L, for the anchors and the linear mean.
    pub(super) corner: Cholesky,
    /// The posterior means of the features' coefficients.
    pub(super) coefficients: Vec<f64>,
    /// α = K⁻¹y
    pub alpha: Vec<f64>,
    /// The log-likelihood, with the linear mean at its estimate.
    pub loglik: f64,
}

/// The solution of a linear system in K, with a column for each side.
pub(crate) struct Divided {
    /// K⁻¹ times the sides.
    pub solved: Mat<f64>,
    /// The coefficients that the linear mean would have if each side were the data.
    pub beta: Mat<f64>,
}

impl Conditioned {
    /// L⁻¹ times some `columns`. Their rows are a block's `touched` features of levels, and then the features of the
    /// anchors and the linear mean. The rows of all other levels are taken as zero.
    fn solve_root(&self, touched: &[usize], columns: MatRef<f64>) -> Mat<f64> {
        let (of_levels, others) = columns.split_at_row(touched.len());
        let solved = self.corner.solve(others.to_owned());
        let (feature_count, level_features) = self.level_columns.shape();
        if level_features == 0 {
            return solved;
        }
        let touched_columns =
            Mat::from_fn(feature_count, touched.len(), |row, at| self.level_columns[(row, touched[at])]);
        let mut whole = product(touched_columns.as_ref(), of_levels);
        let mut lower = whole.subrows_mut(level_features, feature_count - level_features);
        lower += solved;
        whole
    }

    /// L⁻¹(φ - ΦᵀD⁻¹c), with a column for each of some unknown quantities, such as the function at new rows. A column's
    /// sum of squares is the posterior variance that the quantity owes to the uncertainty of the features'
    /// coefficients.
    ///
    /// Here c is the quantity's covariance with the `block`'s rows given those coefficients, and the
    /// `whitened_covariances` are R⁻¹c. The vector φ holds the quantity's own `features` of the anchors and the linear
    /// mean, or zeros if none are given.
    pub(super) fn shared_loadings(
        &self,
        block: &FactoredBlock,
        whitened_covariances: MatRef<f64>,
        features: Option<MatRef<f64>>,
    ) -> Mat<f64> {
        let mut columns = -product(block.whitened_features.transpose(), whitened_covariances);
        if let Some(features) = features {
            let mut others = columns.subrows_mut(block.touched.len(), features.nrows());
            others += features;
        }
        self.solve_root(&block.touched, columns.as_ref())
    }

    /// A = L⁻¹ΦᵀD⁻¹, with a column for each of the `block`'s rows. AᵀA is the part of D⁻¹ that the features absorb,
    /// since K⁻¹ = D⁻¹ - AᵀA.
    pub(super) fn absorbed(&self, block: &FactoredBlock) -> Mat<f64> {
        self.solve_root(
            &block.touched,
            block.root.solve_transposed(block.whitened_features.clone()).transpose(),
        )
    }
}

impl Anchored {
    /// The posterior given one datum for each row. A datum's variance is the row's noise.
    pub fn condition(&self, runtime: &Runtime, data: &[Estimate]) -> Result<Conditioned> {
        let level_features = self.levels.feature_count;
        let first_mean_feature = self.first_mean_feature();
        let noise: Vec<f64> = data.iter().map(|datum| datum.variance).collect();
        let values: Vec<f64> = data.iter().map(|datum| datum.value).collect();

        let NormalEquations { gram: mut precision, projections, log_determinant, cached_blocks } =
            self.normal_equations(runtime, &noise, &values)?;
        for at in 0..self.feature_count() {
            let prior_precision = if at < first_mean_feature { 1.0 } else { COEFFICIENT_VARIANCE.recip() };
            precision[(at, at)] += prior_precision;
        }
        let precision_root = Cholesky::jittered(runtime, || precision.clone())?;
        drop(precision);
        let mut given = Conditioned {
            coefficients: precision_root.divide(projections.col_as_slice(0)),
            level_columns: precision_root.inverse_columns(runtime, level_features)?,
            corner: precision_root.corner(level_features),
            alpha: Vec::new(),
            loglik: 0.0,
            precision_root,
            noise,
            cached_blocks,
        };

        // The log-likelihood integrates out the coefficients of the levels and the anchors, but not those of the linear
        // mean. So only the former add a penalty, and a part of the determinant of C.
        let residuals =
            self.unexplained(runtime, &given, as_column(&values), as_column(&given.coefficients))?;
        let integrated = &given.coefficients[..first_mean_feature];
        let features_log_determinant =
            2.0 * (0..first_mean_feature).map(|at| given.precision_root.pivot(at).ln()).sum::<f64>();
        let deviance =
            residuals.squares + dot(integrated, integrated) + log_determinant + features_log_determinant;
        given.loglik = -0.5 * (deviance + data.len() as f64 * std::f64::consts::TAU.ln());
        given.alpha = residuals.solved.col_as_slice(0).to_vec();
        Ok(given)
    }

    /// Factorises every block with this `noise`, and sums the blocks' terms of the normal equations for the data's
    /// `values`.
    fn normal_equations(&self, runtime: &Runtime, noise: &[f64], values: &[f64]) -> Result<NormalEquations> {
        let level_features = self.levels.feature_count;
        let zeros = || NormalEquations::zeros(self.feature_count());
        let tasks = if level_features > MANY_LEVEL_FEATURES { FEW_SUMMING_TASKS } else { SUMMING_TASKS };
        let parts = runtime.map_chunks(self.block_count(), self.block_count().div_ceil(tasks), |blocks| {
            let mut sums = zeros();
            for at in blocks {
                let block = self.factorize(runtime, noise, at)?;
                block.add_gram(level_features, &mut sums.gram);
                let whitened_values = self.whitened_sides(&block, at, as_column(values));
                block.add_projections(level_features, whitened_values.as_ref(), &mut sums.projections);
                sums.log_determinant += block.root.log_determinant();
                if self.caches_blocks() {
                    sums.cached_blocks.push(block);
                }
            }
            Ok(sums)
        })?;
        parts.into_iter().try_fold(zeros(), |sums, part: Result<_>| Ok(sums.plus(part?)))
    }

    /// Builds and factorises the block of D numbered `at`: the process's remainder, the block's own levels, and the
    /// `noise`.
    fn factorize(&self, runtime: &Runtime, noise: &[f64], at: usize) -> Result<FactoredBlock> {
        let members = &self.cells.members[at];
        let block = self.block(runtime, at);
        let root = Cholesky::jittered(runtime, || {
            let mut matrix = block.remainder.clone();
            self.levels.add_within(members, &mut matrix);
            members
                .iter()
                .enumerate()
                .for_each(|(place, &row)| matrix[(place, place)] += noise[row as usize]);
            matrix
        })?;
        let (touched, mut features) = self.levels.features_of(members);
        features.resize_with(members.len(), touched.len() + block.features.ncols(), |row, column| {
            block.features[(row, column - touched.len())]
        });
        Ok(FactoredBlock { whitened_features: root.solve(features), root, touched })
    }

    /// The factorised block numbered `at`, from the cache or computed anew.
    pub(super) fn factored<'a>(
        &self,
        runtime: &Runtime,
        given: &'a Conditioned,
        at: usize,
    ) -> Result<Cow<'a, FactoredBlock>> {
        match given.cached_blocks.get(at) {
            Some(block) => Ok(Cow::Borrowed(block)),
            None => self.factorize(runtime, &given.noise, at).map(Cow::Owned),
        }
    }

    /// Runs `work` in parallel on the number and the factors of each block, and gives the results in the blocks' order.
    pub(super) fn each_block<T: Send>(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        work: impl Fn(usize, &FactoredBlock) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let of_block = |at: usize| work(at, &*self.factored(runtime, given, at)?);
        runtime.map_chunks(self.block_count(), 1, |at| of_block(at.start))?.into_iter().collect()
    }

    /// R⁻¹ times the rows of the `sides` that belong to the `block`, which is numbered `at`.
    fn whitened_sides(&self, block: &FactoredBlock, at: usize, sides: MatRef<f64>) -> Mat<f64> {
        let members = &self.cells.members[at];
        block.root.solve(Mat::from_fn(members.len(), sides.ncols(), |row, side| {
            sides[(members[row] as usize, side)]
        }))
    }

    /// Solves in D for the residuals r = sides - Φ · coefficients. If the `coefficients` are the posterior means for
    /// those sides, then D⁻¹r = K⁻¹ · sides.
    fn unexplained(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        sides: MatRef<f64>,
        coefficients: MatRef<f64>,
    ) -> Result<Unexplained> {
        let parts = self.each_block(runtime, given, |at, block| {
            let residuals = self.whitened_sides(block, at, sides)
                - block.features_times(self.levels.feature_count, coefficients);
            Ok(Unexplained {
                squares: residuals.squared_norm_l2(),
                solved: block.root.solve_transposed(residuals),
            })
        })?;
        let mut whole = Unexplained { solved: Mat::zeros(sides.nrows(), sides.ncols()), squares: 0.0 };
        for (members, part) in self.cells.members.iter().zip(parts) {
            whole.squares += part.squares;
            for side in 0..sides.ncols() {
                let values = members.iter().zip(part.solved.col_as_slice(side));
                values.for_each(|(&row, &value)| whole.solved[(row as usize, side)] = value);
            }
        }
        Ok(whole)
    }

    /// K⁻¹ times each of the `sides`.
    pub fn divide(&self, runtime: &Runtime, given: &Conditioned, sides: MatRef<f64>) -> Result<Divided> {
        let zeros = || Mat::zeros(self.feature_count(), sides.ncols());
        let parts =
            runtime.map_chunks(self.block_count(), self.block_count().div_ceil(SUMMING_TASKS), |blocks| {
                let mut projections = zeros();
                for at in blocks {
                    let block = self.factored(runtime, given, at)?;
                    block.add_projections(
                        self.levels.feature_count,
                        self.whitened_sides(&block, at, sides).as_ref(),
                        &mut projections,
                    );
                }
                Ok(projections)
            })?;
        let projections =
            parts.into_iter().try_fold(zeros(), |sum, part: Result<Mat<f64>>| Ok(sum + part?))?;
        let coefficients = given.precision_root.solve_transposed(given.precision_root.solve(projections));
        Ok(Divided {
            solved: self.unexplained(runtime, given, sides, coefficients.as_ref())?.solved,
            beta: coefficients.subrows(self.first_mean_feature(), self.rows.design.dim()).to_owned(),
        })
    }

    /// The diagonal of K⁻¹: one over the variance of each datum given the others.
    pub fn precisions(&self, runtime: &Runtime, given: &Conditioned) -> Result<Vec<f64>> {
        let parts = self.each_block(runtime, given, |_, block| {
            let absorbed = given.absorbed(block);
            // The floor keeps a precision positive where the subtraction cancels.
            let less_absorbed = |(within_block, column): (f64, faer::ColRef<f64>)| {
                (within_block - column.squared_norm_l2()).max(ROUNDING * within_block)
            };
            let diagonal = block.root.inverse_diagonal(runtime)?;
            Ok(diagonal.into_iter().zip(absorbed.col_iter()).map(less_absorbed).collect::<Vec<_>>())
        })?;
        let mut precisions = vec![0.0; self.rows.len()];
        for (members, part) in self.cells.members.iter().zip(parts) {
            members.iter().zip(part).for_each(|(&row, precision)| precisions[row as usize] = precision);
        }
        Ok(precisions)
    }
}

/// The sums over some blocks from which the features' coefficients are estimated.
struct NormalEquations {
    /// The lower triangle of ΦᵀD⁻¹Φ.
    gram: Mat<f64>,
    /// ΦᵀD⁻¹y
    projections: Mat<f64>,
    /// log |D|
    log_determinant: f64,
    cached_blocks: Vec<FactoredBlock>,
}

impl NormalEquations {
    fn zeros(feature_count: usize) -> Self {
        Self {
            gram: Mat::zeros(feature_count, feature_count),
            projections: Mat::zeros(feature_count, 1),
            log_determinant: 0.0,
            cached_blocks: Vec::new(),
        }
    }

    fn plus(mut self, other: Self) -> Self {
        self.gram += other.gram;
        self.projections += other.projections;
        self.log_determinant += other.log_determinant;
        self.cached_blocks.extend(other.cached_blocks);
        self
    }
}

/// The solve in D for the residuals r = sides - Φ · coefficients.
struct Unexplained {
    /// D⁻¹r
    solved: Mat<f64>,
    /// rᵀD⁻¹r, summed over the sides.
    squares: f64,
}
