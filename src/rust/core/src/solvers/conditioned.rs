//! The anchored model given a datum for each row, by Woodbury's identity.
//!
//! With K = D + ΦSΦᵀ, the features' coefficients have the precision C = S⁻¹ + ΦᵀD⁻¹Φ, and
//! K⁻¹ = D⁻¹ - D⁻¹ΦC⁻¹ΦᵀD⁻¹.

use std::borrow::Cow;

use faer::{Mat, MatRef};

use super::anchored::{Anchored, ROUNDING};
use crate::data::Estimate;
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{Matrix, add_outer, as_column, intercept_of, mirror, outer, product};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

pub(crate) struct Conditioned {
    /// The variance of each datum.
    pub(super) noise: Vec<f64>,
    /// Empty unless the blocks are kept.
    kept: Vec<Factored>,
    /// L, with LLᵀ = C.
    pub(super) inner: Cholesky,
    /// The columns of L⁻¹ for the shared levels, and the corner of L for the other features. A block touches few
    /// levels, so these two spare it a solve with all of L.
    pub(super) level_columns: Mat<f64>,
    pub(super) corner: Cholesky,
    /// The posterior means of the features' coefficients.
    pub(super) coefficients: Vec<f64>,
    /// K⁻¹y
    pub alpha: Vec<f64>,
    /// The log-likelihood, with the linear mean at its estimate.
    pub loglik: f64,
}

/// One block of D.
#[derive(Clone)]
pub(super) struct Factored {
    /// R, with RRᵀ the block.
    pub root: Cholesky,
    /// The features of shared levels that the block's rows load on.
    touched: Vec<usize>,
    /// R⁻¹Φ, for the touched features and then those of the anchors and the linear mean.
    white: Mat<f64>,
}

/// K⁻¹ times some sides.
pub(crate) struct Divided {
    pub solved: Mat<f64>,
    /// The linear mean's coefficients, were each side the data.
    pub beta: Mat<f64>,
}

impl Factored {
    /// The feature that each column of `white` stands for, where so many belong to shared `levels`.
    fn features(&self, levels: usize) -> Vec<usize> {
        let others = self.white.ncols() - self.touched.len();
        self.touched.iter().copied().chain(levels..levels + others).collect()
    }

    /// Adds the block's share of ΦᵀD⁻¹Φ to the lower triangle of `gram`.
    fn add_gram(&self, levels: usize, gram: &mut Mat<f64>) {
        let (of_levels, others) = self.white.as_ref().split_at_col(self.touched.len());
        add_outer(
            gram.submatrix_mut(levels, levels, others.ncols(), others.ncols()),
            others.transpose(),
            1.0,
        );
        let products = product(self.white.transpose(), of_levels);
        let features = self.features(levels);
        for (column, &level) in self.touched.iter().enumerate() {
            (column..features.len()).for_each(|row| gram[(features[row], level)] += products[(row, column)]);
        }
    }

    /// R⁻¹Φ times the `coefficients` of all the features.
    pub fn explained(&self, levels: usize, coefficients: MatRef<f64>) -> Mat<f64> {
        let features = self.features(levels);
        let own = Mat::from_fn(features.len(), coefficients.ncols(), |row, side| {
            coefficients[(features[row], side)]
        });
        product(self.white.as_ref(), own.as_ref())
    }

    /// Adds the block's share of ΦᵀD⁻¹ · sides to the `pulls`, given R⁻¹ · sides.
    pub fn add_pulls(&self, levels: usize, white_sides: MatRef<f64>, pulls: &mut Mat<f64>) {
        let own = product(self.white.transpose(), white_sides);
        for (row, feature) in self.features(levels).into_iter().enumerate() {
            (0..own.ncols()).for_each(|side| pulls[(feature, side)] += own[(row, side)]);
        }
    }
}

impl Conditioned {
    /// L⁻¹ times some `columns`, whose rows are a block's `touched` features and then those that are no levels.
    fn whiten(&self, touched: &[usize], columns: MatRef<f64>) -> Mat<f64> {
        let (of_levels, others) = columns.split_at_row(touched.len());
        let solved = self.corner.solve(others.to_owned());
        let (width, levels) = self.level_columns.shape();
        if levels == 0 {
            return solved;
        }
        let some = Mat::from_fn(width, touched.len(), |row, at| self.level_columns[(row, touched[at])]);
        let mut whole = product(some.as_ref(), of_levels);
        let mut lower = whole.subrows_mut(levels, width - levels);
        lower += solved;
        whole
    }

    /// L⁻¹(φ - ΦᵀD⁻¹c) for some quantities, whose squares are the variances that they owe to the coefficients. Here c
    /// is their covariance with a `block`'s rows, given as R⁻¹c, and φ their `features` of anchors and linear mean.
    pub(super) fn shared_errors(
        &self,
        block: &Factored,
        white_across: MatRef<f64>,
        features: Option<MatRef<f64>>,
    ) -> Mat<f64> {
        let mut columns = -product(block.white.transpose(), white_across);
        if let Some(features) = features {
            let mut others = columns.subrows_mut(block.touched.len(), features.nrows());
            others += features;
        }
        self.whiten(&block.touched, columns.as_ref())
    }

    /// L⁻¹ΦᵀD⁻¹ for a `block`, whose squares the coefficients take from K⁻¹.
    pub(super) fn absorbed(&self, block: &Factored) -> Mat<f64> {
        self.whiten(&block.touched, block.root.solve_transposed(block.white.clone()).transpose())
    }
}

impl Anchored {
    /// Each datum's variance is its noise.
    pub fn condition(&self, runtime: &Runtime, data: &[Estimate]) -> Result<Conditioned> {
        let (width, levels) = (self.width(), self.levels.features);
        let noise: Vec<f64> = data.iter().map(|datum| datum.variance).collect();
        let values: Vec<f64> = data.iter().map(|datum| datum.value).collect();
        // Each task sums into a matrix of its own, so a wide one allows few tasks.
        let tasks = if levels > 1000 { 2 } else { 8 };
        let parts = runtime.map_chunks(self.block_count(), self.block_count().div_ceil(tasks), |blocks| {
            let mut sums = NormalEquations::zeros(width);
            for at in blocks {
                let block = self.factorize(runtime, &noise, at)?;
                block.add_gram(levels, &mut sums.gram);
                block.add_pulls(
                    levels,
                    self.white_sides(&block, at, as_column(&values)).as_ref(),
                    &mut sums.pulls,
                );
                sums.log_determinant += block.root.log_determinant();
                sums.kept.extend(self.keeps_blocks().then_some(block));
            }
            Ok(sums)
        })?;
        let NormalEquations { mut gram, pulls, log_determinant, kept } = parts
            .into_iter()
            .try_fold(NormalEquations::zeros(width), |sums, part: Result<_>| Ok(sums.with(part?)))?;
        let first_of_mean = self.first_of_mean();
        (0..width).for_each(|at| {
            gram[(at, at)] += if at < first_of_mean { 1.0 } else { COEFFICIENT_VARIANCE.recip() }
        });
        let inner = Cholesky::jittered(runtime, || gram.clone())?;
        drop(gram);
        let mut given = Conditioned {
            coefficients: inner.divide(pulls.col_as_slice(0)),
            level_columns: inner.inverse_columns(runtime, levels)?,
            corner: inner.corner(levels),
            alpha: Vec::new(),
            loglik: 0.0,
            inner,
            noise,
            kept,
        };
        let alpha = self.unexplained(runtime, &given, as_column(&values), as_column(&given.coefficients))?;
        let random = &given.coefficients[..first_of_mean];
        let of_features = 2.0 * (0..first_of_mean).map(|at| given.inner.pivot(at).ln()).sum::<f64>();
        let deviance = alpha.squares + dot(random, random) + log_determinant + of_features;
        given.loglik = -0.5 * (deviance + data.len() as f64 * std::f64::consts::TAU.ln());
        given.alpha = alpha.solved.col_as_slice(0).to_vec();
        Ok(given)
    }

    fn factorize(&self, runtime: &Runtime, noise: &[f64], at: usize) -> Result<Factored> {
        let (members, block) = (&self.cells.members[at], self.block(runtime, at));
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
        Ok(Factored { white: root.solve(features), root, touched })
    }

    pub(super) fn factored<'a>(
        &self,
        runtime: &Runtime,
        given: &'a Conditioned,
        at: usize,
    ) -> Result<Cow<'a, Factored>> {
        match given.kept.get(at) {
            Some(block) => Ok(Cow::Borrowed(block)),
            None => self.factorize(runtime, &given.noise, at).map(Cow::Owned),
        }
    }

    /// Runs `work` on each block of D, with its number.
    pub(super) fn each_block<T: Send>(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        work: impl Fn(usize, &Factored) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let of = |at: usize| work(at, &*self.factored(runtime, given, at)?);
        runtime.map_chunks(self.block_count(), 1, |at| of(at.start))?.into_iter().collect()
    }

    /// R⁻¹ times a block's rows of the `sides`.
    fn white_sides(&self, block: &Factored, at: usize, sides: MatRef<f64>) -> Mat<f64> {
        let members = &self.cells.members[at];
        block.root.solve(Mat::from_fn(members.len(), sides.ncols(), |row, side| {
            sides[(members[row] as usize, side)]
        }))
    }

    /// D⁻¹(sides - Φ · coefficients)
    fn unexplained(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        sides: MatRef<f64>,
        coefficients: MatRef<f64>,
    ) -> Result<Unexplained> {
        let parts = self.each_block(runtime, given, |at, block| {
            let residuals =
                self.white_sides(block, at, sides) - block.explained(self.levels.features, coefficients);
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
        let zeros = || Mat::zeros(self.width(), sides.ncols());
        let parts = runtime.map_chunks(self.block_count(), self.block_count().div_ceil(8), |blocks| {
            let mut pulls = zeros();
            for at in blocks {
                let block = self.factored(runtime, given, at)?;
                block.add_pulls(
                    self.levels.features,
                    self.white_sides(&block, at, sides).as_ref(),
                    &mut pulls,
                );
            }
            Ok(pulls)
        })?;
        let pulls = parts.into_iter().try_fold(zeros(), |sum, part: Result<Mat<f64>>| Ok(sum + part?))?;
        let coefficients = given.inner.solve_transposed(given.inner.solve(pulls));
        Ok(Divided {
            solved: self.unexplained(runtime, given, sides, coefficients.as_ref())?.solved,
            beta: coefficients.subrows(self.first_of_mean(), self.rows.design.dim()).to_owned(),
        })
    }

    /// The diagonal of K⁻¹: one over the variance of each datum given the others.
    pub fn precisions(&self, runtime: &Runtime, given: &Conditioned) -> Result<Vec<f64>> {
        let parts = self.each_block(runtime, given, |_, block| {
            let absorbed = given.absorbed(block);
            let less = |(own, column): (f64, faer::ColRef<f64>)| {
                (own - column.squared_norm_l2()).max(ROUNDING * own)
            };
            Ok(block
                .root
                .inverse_diagonal(runtime)?
                .into_iter()
                .zip(absorbed.col_iter())
                .map(less)
                .collect::<Vec<_>>())
        })?;
        let mut precisions = vec![0.0; self.rows.len()];
        for (members, part) in self.cells.members.iter().zip(parts) {
            members.iter().zip(part).for_each(|(&row, own)| precisions[row as usize] = own);
        }
        Ok(precisions)
    }

    /// The linear mean's coefficients.
    pub fn beta<'a>(&self, given: &'a Conditioned) -> &'a [f64] {
        &given.coefficients[self.first_of_mean()..]
    }

    /// The coefficients that make the linear mean one at every row, if it has an intercept in any form.
    pub fn intercept(&self) -> Option<Vec<f64>> {
        intercept_of(&self.rows.design)
    }

    /// No data tell an intercept from the process's constant term, so the two are reported as their sum. Its variance is
    /// the intercept's less the intercept's given the sum, which only their priors decide.
    pub fn beta_covariance(&self, given: &Conditioned) -> Vec<f64> {
        let mut covariance = given.inner.inverse(self.rows.design.dim());
        mirror(&mut covariance);
        let constant = self.covariance.constant();
        if let Some(ones) = (constant > 0.0).then(|| self.intercept()).flatten() {
            let given_sum = 1.0 / (1.0 / constant + dot(&ones, &ones) / COEFFICIENT_VARIANCE);
            // Anchors can miss some of the constant, and the result must stay a covariance matrix.
            let precision = dot(&ones, &Matrix::from_fn(ones.len(), |a, b| covariance[(a, b)]).solve(&ones));
            if given_sum * precision < 1.0 {
                covariance -= given_sum * outer(as_column(&ones));
            }
        }
        covariance.col_iter().flat_map(|column| column.iter().copied()).collect()
    }
}

/// What some blocks add to the normal equations of the coefficients.
struct NormalEquations {
    /// ΦᵀD⁻¹Φ and ΦᵀD⁻¹y
    gram: Mat<f64>,
    pulls: Mat<f64>,
    /// That of D.
    log_determinant: f64,
    kept: Vec<Factored>,
}

impl NormalEquations {
    fn zeros(width: usize) -> Self {
        Self {
            gram: Mat::zeros(width, width),
            pulls: Mat::zeros(width, 1),
            log_determinant: 0.0,
            kept: Vec::new(),
        }
    }

    fn with(mut self, other: Self) -> Self {
        self.gram += other.gram;
        self.pulls += other.pulls;
        self.log_determinant += other.log_determinant;
        self.kept.extend(other.kept);
        self
    }
}

/// D⁻¹r and rᵀD⁻¹r, for some residuals r.
struct Unexplained {
    solved: Mat<f64>,
    squares: f64,
}
