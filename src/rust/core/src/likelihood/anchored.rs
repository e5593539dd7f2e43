//! A covariance on many rows, as a low-rank part through some *anchor* rows and the rest within blocks of near
//! rows (the partially independent conditional approximation). With one block it is exact.
//!
//! With features Φ for the anchors and the linear mean, of prior variances Λ, and D the blocks' remainders plus
//! the noise, K = D + ΦΛΦᵀ and K⁻¹ = D⁻¹ - D⁻¹Φ(Λ⁻¹ + ΦᵀD⁻¹Φ)⁻¹ΦᵀD⁻¹.

use faer::{Mat, MatRef};

use super::{Coordinates, Covariance, Runs};
use crate::data::{Estimate, pick};
use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, as_column, mirror, outer, pivoted_factor, product, times};
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean};

/// A prior this wide leaves the linear mean's coefficients free, yet finite where classes are separable.
pub(crate) const COEFFICIENT_VARIANCE: f64 = 1e4;

/// The share of a row's variance that is lost in rounding.
const ROUNDING: f64 = 1e-11;

pub(crate) struct Anchored {
    pub covariance: Covariance,
    anchors: Coordinates<f64>,
    root: Cholesky,
    blocks: Vec<Block>,
    len: usize,
    /// The columns of the linear mean, which are the last features.
    design: usize,
}

struct Block {
    rows: Vec<u32>,
    coordinates: Coordinates<f64>,
    features: Mat<f64>,
    /// The lower triangle of what the anchors leave.
    remainder: Mat<f64>,
}

/// The posterior, given a datum for each row.
pub(crate) struct Conditioned {
    /// For each block L with LLᵀ = D, and L⁻¹Φ.
    factors: Vec<(Cholesky, Mat<f64>)>,
    /// Of the coefficients' precision.
    inner: Cholesky,
    coefficients: Vec<f64>,
    /// K⁻¹y
    pub alpha: Vec<f64>,
    /// With the linear mean at its estimate.
    pub loglik: f64,
}

/// Some new rows, given one block. Their covariance is that of the remainder's `white` part and of the
/// coefficients' errors.
pub(crate) struct Kriged {
    pub beliefs: Vec<Estimate>,
    anchored: Mat<f64>,
    white: Mat<f64>,
    /// Times standard normals that all blocks share, its transpose gives the coefficients' share of a draw.
    pub shared: Mat<f64>,
}

impl Anchored {
    /// The anchors are at most `most` of the first rows, which should be in random order.
    pub fn new(
        runtime: &Runtime,
        covariance: Covariance,
        (rows, design): (&Coordinates<f64>, &Points),
        cells: &[Vec<u32>],
        most: usize,
    ) -> Result<Self> {
        let most = if cells.len() > 1 { most } else { 0 };
        // The rows of a group follow each other, so the first ones would show few groups.
        let some = if covariance.groups.is_empty() {
            all_rows(rows.len.min(2 * most))
        } else {
            scattered(rows.len, 2 * most)
        };
        let mut candidates = rows.select(&some);
        // An anchor is the function alone, without its row's random effects.
        candidates.groups = Runs::zeros(candidates.len, covariance.groups.iter().map(|size| 1 + size).sum());
        let mut among = covariance.among(runtime, &candidates);
        mirror(&mut among);
        let variances = covariance.variances(&candidates);
        let least = 1e3 * ROUNDING * mean(&variances);
        let (pivots, _) =
            pivoted_factor(variances, |column| among.col_as_slice(column).to_vec(), most, least);
        let anchors = candidates.select(&pivots);
        let root = Cholesky::jittered(runtime, || covariance.among(runtime, &anchors))?;
        let mut whole =
            Self { covariance, anchors, root, blocks: Vec::new(), len: rows.len, design: design.dim() };
        whole.blocks = runtime.map_chunks(cells.len(), 1, |at| {
            let (own, coordinates) = (&cells[at.start], rows.select(&cells[at.start]));
            let features = whole.features(runtime, &coordinates, &design.select(own)).transpose().to_owned();
            let mut remainder = whole.covariance.among(runtime, &coordinates);
            (0..own.len()).for_each(|row| remainder[(row, row)] *= 1.0 + ROUNDING);
            add_outer(remainder.as_mut(), features.subcols(0, pivots.len()), -1.0);
            Block { rows: own.clone(), coordinates, features, remainder }
        })?;
        Ok(whole)
    }

    /// A column for each row.
    fn features(&self, runtime: &Runtime, rows: &Coordinates<f64>, design: &Points) -> Mat<f64> {
        let mut features = self.root.solve(self.covariance.between(runtime, &self.anchors, rows));
        features
            .resize_with(self.width(), rows.len, |feature, row| design.row(row)[feature - self.anchors.len]);
        features
    }

    /// The number of features.
    pub fn width(&self) -> usize {
        self.anchors.len + self.design
    }

    pub fn is_exact(&self) -> bool {
        self.blocks.len() == 1
    }

    /// Each datum's variance is its noise.
    pub fn condition(&self, runtime: &Runtime, data: &[Estimate]) -> Result<Conditioned> {
        let (width, count) = (self.width(), self.blocks.len());
        let parts = runtime.map_chunks(count, count.div_ceil(8), |range| -> Result<_> {
            let (mut factors, mut gram) = (Vec::new(), Mat::zeros(width + 1, width + 1));
            for block in &self.blocks[range] {
                let data = pick(data, &block.rows);
                let root = Cholesky::jittered(runtime, || {
                    let mut matrix = block.remainder.clone();
                    data.iter().enumerate().for_each(|(row, datum)| matrix[(row, row)] += datum.variance);
                    matrix
                })?;
                let mut sides = block.features.clone();
                sides.resize_with(data.len(), width + 1, |row, _| data[row].value);
                let white = root.solve(sides);
                add_outer(gram.as_mut(), white.transpose(), 1.0);
                factors.push((root, white));
            }
            Ok((factors, gram))
        })?;
        let (mut factors, mut gram) = (Vec::new(), Mat::zeros(width + 1, width + 1));
        for part in parts {
            let part = part?;
            factors.extend(part.0);
            gram += part.1;
        }
        (0..width).for_each(|at| {
            gram[(at, at)] += if at < self.anchors.len { 1.0 } else { COEFFICIENT_VARIANCE.recip() }
        });
        let inner = Cholesky::new(gram.submatrix(0, 0, width, width))?;
        let coefficients = inner.divide(&(0..width).map(|at| gram[(width, at)]).collect::<Vec<f64>>());
        let anchored = &coefficients[..self.anchors.len];
        let (mut alpha, mut deviance) = (vec![0.0; self.len], dot(anchored, anchored));
        for (block, (root, white)) in self.blocks.iter().zip(&factors) {
            let residuals =
                white.subcols(width, 1) - product(white.subcols(0, width), as_column(&coefficients));
            deviance += residuals.squared_norm_l2() + root.log_determinant();
            block
                .rows
                .iter()
                .zip(root.solve_transposed(residuals).col_as_slice(0))
                .for_each(|(&row, &own)| alpha[row as usize] = own);
        }
        deviance += 2.0 * (0..self.anchors.len).map(|at| inner.pivot(at).ln()).sum::<f64>();
        let loglik = -0.5 * (deviance + self.len as f64 * std::f64::consts::TAU.ln());
        Ok(Conditioned { factors, inner, coefficients, alpha, loglik })
    }

    /// Lᵢₙₙₑᵣ⁻¹ΦᵀD⁻¹ for a block, whose squares the coefficients take from K⁻¹.
    fn absorbed(&self, given: &Conditioned, block: usize) -> Mat<f64> {
        let (root, white) = &given.factors[block];
        given
            .inner
            .solve(root.solve_transposed(white.subcols(0, self.width()).to_owned()).transpose().to_owned())
    }

    /// The diagonal of K⁻¹: one over the variance of each datum given the others.
    pub fn precisions(&self, runtime: &Runtime, given: &Conditioned) -> Result<Vec<f64>> {
        let parts = runtime.map_chunks(self.blocks.len(), 1, |at| -> Result<Vec<f64>> {
            let (own, absorbed) =
                (given.factors[at.start].0.inverse_diagonal(runtime)?, self.absorbed(given, at.start));
            let less = |(own, column): (&f64, faer::ColRef<f64>)| {
                (own - column.squared_norm_l2()).max(ROUNDING * own)
            };
            Ok(own.iter().zip(absorbed.col_iter()).map(less).collect())
        })?;
        let mut precisions = vec![0.0; self.len];
        for (block, part) in self.blocks.iter().zip(parts) {
            block.rows.iter().zip(part?).for_each(|(&row, own)| precisions[row as usize] = own);
        }
        Ok(precisions)
    }

    /// Each datum's error, with its variance, when the rows of its group in its block are left out together.
    pub fn errors_without_group(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        groups: &[u32],
    ) -> Result<Vec<Estimate>> {
        let parts = runtime.map_chunks(self.blocks.len(), 1, |at| -> Result<Vec<(u32, Estimate)>> {
            let rows = &self.blocks[at.start].rows;
            let mut precision = given.factors[at.start].0.inverse(rows.len());
            add_outer(precision.as_mut(), self.absorbed(given, at.start).transpose(), -1.0);
            let (mut places, mut found): (Vec<usize>, _) = ((0..rows.len()).collect(), Vec::new());
            places.sort_by_key(|&place| groups[rows[place] as usize]);
            for own in places.chunk_by(|&a, &b| groups[rows[a] as usize] == groups[rows[b] as usize]) {
                let root = Cholesky::new(
                    Mat::from_fn(own.len(), own.len(), |a, b| precision[(own[a], own[b])]).as_ref(),
                )?;
                let errors = root.divide(
                    &own.iter().map(|&place| given.alpha[rows[place] as usize]).collect::<Vec<f64>>(),
                );
                let each = own.iter().zip(errors).zip(root.inverse_diagonal(runtime)?);
                found.extend(
                    each.map(|((&place, value), variance)| (rows[place], Estimate { value, variance })),
                );
            }
            Ok(found)
        })?;
        let mut errors = vec![Estimate::default(); self.len];
        for part in parts {
            part?.into_iter().for_each(|(row, error)| errors[row as usize] = error);
        }
        Ok(errors)
    }

    /// K⁻¹ times each of the `sides`, were the linear mean known.
    pub(super) fn divide(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        sides: MatRef<f64>,
    ) -> Result<Mat<f64>> {
        let anchored = |block: usize| given.factors[block].1.subcols(0, self.anchors.len);
        let whitened = runtime.map_chunks(self.blocks.len(), 1, |at| {
            let rows = &self.blocks[at.start].rows;
            let own = Mat::from_fn(rows.len(), sides.ncols(), |row, side| sides[(rows[row] as usize, side)]);
            let white = given.factors[at.start].0.solve(own);
            (product(anchored(at.start).transpose(), white.as_ref()), white)
        })?;
        let pulls =
            whitened.iter().fold(Mat::zeros(self.anchors.len, sides.ncols()), |sum, part| sum + &part.0);
        let coefficients = given.inner.solve_transposed(given.inner.solve(pulls));
        let parts = runtime.map_chunks(self.blocks.len(), 1, |at| {
            let rest = &whitened[at.start].1 - product(anchored(at.start), coefficients.as_ref());
            given.factors[at.start].0.solve_transposed(rest)
        })?;
        let mut solved = Mat::zeros(self.len, sides.ncols());
        for (block, part) in self.blocks.iter().zip(parts) {
            for side in 0..sides.ncols() {
                block
                    .rows
                    .iter()
                    .zip(part.col_as_slice(side))
                    .for_each(|(&row, &own)| solved[(row as usize, side)] = own);
            }
        }
        Ok(solved)
    }

    /// The linear mean's coefficients.
    pub fn beta<'a>(&self, given: &'a Conditioned) -> &'a [f64] {
        &given.coefficients[self.anchors.len..]
    }

    pub fn beta_covariance(&self, given: &Conditioned) -> Vec<f64> {
        let mut covariance = given.inner.inverse(self.design);
        mirror(&mut covariance);
        covariance.col_iter().flat_map(|column| column.iter().copied()).collect()
    }

    /// The linear mean and the anchors' part of the posterior mean.
    pub fn trend(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        rows: &Coordinates<f64>,
        design: &Points,
    ) -> Result<Vec<f64>> {
        let weights =
            self.root.solve_transposed(as_column(&given.coefficients[..self.anchors.len]).to_owned());
        let sums = self.covariance.times(runtime, rows, &self.anchors, weights.as_ref())?;
        Ok((0..rows.len).map(|row| sums[(row, 0)] + dot(design.row(row), self.beta(given))).collect())
    }

    /// New rows that lie in one block, for each of several posteriors.
    pub fn krige(
        &self,
        runtime: &Runtime,
        given: &[Conditioned],
        block: usize,
        rows: &Coordinates<f64>,
        design: &Points,
    ) -> Vec<Kriged> {
        let (own, features) = (&self.blocks[block], self.features(runtime, rows, design));
        let anchored = features.subrows(0, self.anchors.len);
        let across = self.covariance.between(runtime, &own.coordinates, rows)
            - product(own.features.subcols(0, self.anchors.len), anchored);
        let variances = self.covariance.variances(rows);
        let of = |given: &Conditioned| {
            let (root, whitened) = &given.factors[block];
            let white = root.solve(across.clone());
            let shared = given
                .inner
                .solve(&features - product(whitened.subcols(0, self.width()).transpose(), white.as_ref()));
            let means = times(features.transpose(), &given.coefficients);
            let locals = times(across.transpose(), &pick(&given.alpha, &own.rows));
            let belief = |row: usize| {
                let left =
                    variances[row] - anchored.col(row).squared_norm_l2() - white.col(row).squared_norm_l2();
                Estimate {
                    value: means[row] + locals[row],
                    variance: left.max(0.0) + shared.col(row).squared_norm_l2(),
                }
            };
            Kriged {
                beliefs: (0..rows.len).map(belief).collect(),
                anchored: anchored.to_owned(),
                white,
                shared,
            }
        };
        given.iter().map(of).collect()
    }

    /// The covariance of some `kriged` rows with those at `places` among them, less the coefficients' share.
    pub fn local_covariance(
        &self,
        runtime: &Runtime,
        kriged: &Kriged,
        rows: &Coordinates<f64>,
        places: &[u32],
    ) -> Mat<f64> {
        let less = |matrix: Mat<f64>, part: &Mat<f64>| {
            let some = Mat::from_fn(part.nrows(), places.len(), |row, at| part[(row, places[at] as usize)]);
            matrix - product(part.transpose(), some.as_ref())
        };
        [&kriged.anchored, &kriged.white]
            .into_iter()
            .fold(self.covariance.between(runtime, rows, &rows.select(places)), less)
    }

    /// Likewise of sums of those rows, each with a column of `shares`.
    pub fn local_sums(
        &self,
        runtime: &Runtime,
        kriged: &Kriged,
        rows: &Coordinates<f64>,
        shares: MatRef<f64>,
    ) -> Result<Mat<f64>> {
        let prior = product(shares.transpose(), self.covariance.times(runtime, rows, rows, shares)?.as_ref());
        Ok([&kriged.anchored, &kriged.white]
            .into_iter()
            .fold(prior, |matrix, part| matrix - outer(product(part.as_ref(), shares).transpose())))
    }
}
