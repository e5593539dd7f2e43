//! A composite model's likelihood and posterior, given Gaussian data.
//!
//! With D the block-diagonal covariance of process and noise, features Φ of prior variances Λ and
//! K = D + ΦΛΦᵀ, the coefficients have covariance TTᵀ = (Λ⁻¹ + ΦᵀD⁻¹Φ)⁻¹, and K⁻¹ = D⁻¹ - VVᵀ for V = D⁻¹ΦT.
//! Writing α = K⁻¹y and uⱼ = Kⱼα, the gradient is ½(αᵀuⱼ - tr K⁻¹Kⱼ) and the average information ½uⱼᵀK⁻¹uₖ.
//! A background that the layout holds as kernels is part of D, and has no coefficients.

use std::ops::Range;

use faer::Mat;

use super::composite::{Composite, Group, Role};
use super::layout::Layout;
use super::slopes::{BlockState, process_terms};
use crate::data::Estimate;
use crate::likelihood::KernelRows;
use crate::response::COEFFICIENT_VARIANCE;
use crate::support::dense::{Matrix, Root, as_column, outer, product, product_with_upper, times};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

#[derive(Clone)]
pub(super) struct Posterior {
    /// With all coefficients integrated out.
    pub loglik: f64,
    /// What that loses by not knowing the design's coefficients, which a reported likelihood leaves out.
    pub of_design: f64,
    /// Those of the design, the main effects and the background.
    pub coefficients: Vec<f64>,
    /// T. It is upper triangular, so its first columns give the first coefficients' covariance were the
    /// others known.
    pub root: Mat<f64>,
    /// What the other rows say of the function at each row.
    pub cavities: Vec<Estimate>,
    /// The share of each row's error that the coefficients absorb.
    pub leverages: Vec<f64>,
    /// The mean variance that the background's coefficients add to a prediction.
    pub background_variance: f64,
    /// In the parameters themselves; empty unless asked for.
    pub gradient: Vec<f64>,
    pub information: Matrix,
}

/// A block, factorised.
struct Block {
    rows: Range<usize>,
    root: Root,
    /// L⁻¹(Φ, y)
    white: Mat<f64>,
    points: Points,
    slopes: Mat<f64>,
}

/// A block's part of the posterior.
struct Solved {
    cavities: Vec<Estimate>,
    leverages: Vec<f64>,
    background_variance: f64,
    /// αᵀuⱼ - tr K⁻¹Kⱼ for the parameters of process and noise.
    slopes: Vec<f64>,
    /// The same for the variances of the background's kernels.
    kernel_slopes: Vec<f64>,
    /// uⱼᵀD⁻¹uₖ and ΦᵀD⁻¹uⱼ for all parameters.
    products: [Mat<f64>; 2],
}

pub(super) struct Evaluator<'a> {
    pub runtime: &'a Runtime,
    pub layout: &'a Layout,
    pub composite: &'a Composite,
    /// Each row's datum, with its variance as a multiple of the composite's noise.
    pub data: &'a [Estimate],
}

impl Evaluator<'_> {
    pub fn posterior(&self, with_derivatives: bool) -> Result<Posterior> {
        let design = self.layout.sample.data.dim() - 1;
        let mut variances = vec![COEFFICIENT_VARIANCE; design];
        variances.extend(self.featured().iter().flat_map(|group| vec![group.variance; group.size]));
        let q = variances.len();
        let (blocks, gram) = self.factorize(q)?;
        let sds: Vec<f64> = variances.iter().map(|variance| variance.sqrt()).collect();
        let inner = Root::new(
            Mat::from_fn(q, q, |a, b| sds[a] * gram[(a, b)] * sds[b] + f64::from(a == b)).as_ref(),
        )?;
        let unscaled = inner.transposed_inverse();
        let root = Mat::from_fn(q, q, |a, b| sds[a] * unscaled[(a, b)]);
        let projected = times(root.transpose(), &gram.col_as_slice(q)[..q]);
        let coefficients = times(root.as_ref(), &projected);
        // Φᵀα
        let pulls: Vec<f64> =
            coefficients.iter().zip(&variances).map(|(beta, variance)| beta / variance).collect();
        let solved = self.runtime.map_chunks(blocks.len(), 1, |at| {
            self.solve(&blocks[at.start], &root, &coefficients, with_derivatives.then_some(&pulls))
        })?;
        let log_determinant =
            blocks.iter().map(|block| block.root.log_determinant()).sum::<f64>() + inner.log_determinant();
        let n = self.layout.len() as f64;
        let mut posterior = Posterior {
            loglik: -0.5
                * (n * std::f64::consts::TAU.ln() + log_determinant + gram[(q, q)]
                    - dot(&projected, &projected)),
            of_design: -(0..design).map(|at| unscaled[(at, at)].ln()).sum::<f64>(),
            cavities: solved.iter().flat_map(|part| part.cavities.iter().copied()).collect(),
            leverages: solved.iter().flat_map(|part| part.leverages.iter().copied()).collect(),
            background_variance: solved.iter().map(|part| part.background_variance).sum::<f64>() / n,
            gradient: Vec::new(),
            information: Matrix::default(),
            coefficients,
            root,
        };
        if with_derivatives {
            posterior.gradient = (0..solved[0].slopes.len())
                .map(|j| 0.5 * solved.iter().map(|part| part.slopes[j]).sum::<f64>())
                .collect();
            for group in self.group_columns() {
                let slope = |at: usize| {
                    pulls[at].powi(2) - (1.0 - unscaled.row(at).squared_norm_l2()) / variances[at]
                };
                posterior.gradient.push(0.5 * group.map(slope).sum::<f64>());
            }
            posterior.gradient.extend(solved[0].kernel_slopes.iter().map(|slope| 0.5 * slope));
            let total = |which: usize| {
                solved[1..]
                    .iter()
                    .fold(solved[0].products[which].clone(), |sum, part| sum + &part.products[which])
            };
            let (direct, absorbed) =
                (total(0), outer(product(total(1).transpose(), posterior.root.as_ref()).as_ref()));
            posterior.information =
                Matrix::from_fn(direct.nrows(), |j, k| 0.5 * (direct[(j, k)] - absorbed[(j, k)]));
        }
        Ok(posterior)
    }

    /// The background's groups, which are the last, if they come as kernels.
    fn kernels(&self) -> impl ExactSizeIterator<Item = (&Group, &Mat<f64>)> {
        self.composite.groups[self.featured().len()..].iter().zip(self.layout.kernels.iter())
    }

    /// The groups that come as features.
    fn featured(&self) -> &[Group] {
        let kernels = if self.composite.has(Role::Background) { self.layout.kernels.len() } else { 0 };
        &self.composite.groups[..self.composite.groups.len() - kernels]
    }

    fn group_columns(&self) -> impl Iterator<Item = Range<usize>> {
        self.featured().iter().scan(self.layout.sample.data.dim() - 1, |first, group| {
            *first += group.size;
            Some(*first - group.size..*first)
        })
    }

    /// The blocks, and (Φ, y)ᵀD⁻¹(Φ, y).
    fn factorize(&self, q: usize) -> Result<(Vec<Block>, Mat<f64>)> {
        let ranges = self.layout.blocks(!self.composite.model.terms.is_empty() || self.kernels().len() > 0);
        let parts = self.runtime.map_chunks(ranges.len(), ranges.len().div_ceil(8), |run| -> Result<_> {
            let blocks =
                ranges[run].iter().map(|rows| self.block(rows.clone(), q)).collect::<Result<Vec<Block>>>()?;
            let gram =
                blocks.iter().map(|block| outer(block.white.transpose())).reduce(|sum, part| sum + part);
            Ok((blocks, gram.expect("a run has a block")))
        })?;
        let (mut blocks, mut gram) = (Vec::new(), Mat::zeros(q + 1, q + 1));
        for part in parts {
            let part = part?;
            blocks.extend(part.0);
            gram += part.1;
        }
        Ok((blocks, gram))
    }

    fn block(&self, rows: Range<usize>, q: usize) -> Result<Block> {
        self.runtime.check()?;
        let (composite, layout) = (self.composite, self.layout);
        let table = layout.table.select(&rows.clone().map(|row| row as u32).collect::<Vec<u32>>());
        let points = composite.model.points_of(&table);
        let [mut covariance, mut slopes] =
            KernelRows::new(&composite.model.correlation(), &points).matrices(self.runtime, &points);
        let variance = if composite.model.terms.is_empty() { 0.0 } else { composite.model.variance };
        for (column, row) in rows.clone().enumerate() {
            let entries = covariance.col_as_slice_mut(column);
            for (entry, slope) in entries.iter_mut().zip(slopes.col_as_slice_mut(column)) {
                // At a tie the exponential kernel's slope is huge, and multiplies nothing but rounding error.
                *slope *= if *entry < 1.0 - 1e-9 { variance } else { 0.0 };
                *entry *= variance;
            }
            for (group, kernel) in self.kernels() {
                entries
                    .iter_mut()
                    .zip(kernel.col_as_slice(column))
                    .for_each(|(entry, own)| *entry += group.variance * own);
            }
            entries[column] += composite.noise * self.data[row].variance + 1e-11 * variance;
            if let Some(groups) = &layout.sample.groups {
                entries
                    .iter_mut()
                    .zip(&groups[rows.clone()])
                    .for_each(|(entry, &group)| *entry += composite.shared * f64::from(group == groups[row]));
            }
        }
        let (mut columns, mut values) = (Mat::zeros(rows.len(), q + 1), Vec::new());
        for (at, row) in rows.clone().enumerate() {
            values.clear();
            values.extend(&layout.sample.data.row(row)[1..]);
            composite
                .effects
                .iter()
                .for_each(|effect| effect.features(table.row(at)[effect.column], &mut values));
            values.iter().enumerate().for_each(|(column, &value)| columns[(at, column)] = value);
            columns[(at, q)] = self.data[row].value;
        }
        if let Some(features) = layout.background.as_ref().filter(|_| values.len() < q) {
            columns
                .as_mut()
                .subcols_mut(values.len(), features.ncols())
                .copy_from(features.subrows(rows.start, rows.len()));
        }
        let root = Root::new(covariance.as_ref())?;
        Ok(Block { white: root.solve(columns), rows, root, points, slopes })
    }

    fn solve(
        &self,
        block: &Block,
        root: &Mat<f64>,
        coefficients: &[f64],
        pulls: Option<&Vec<f64>>,
    ) -> Solved {
        let (n, q) = (block.rows.len(), coefficients.len());
        let features = block.white.subcols(0, q);
        let explained = times(features, coefficients);
        let white_residuals: Vec<f64> =
            block.white.col_as_slice(q).iter().zip(explained).map(|(y, fit)| y - fit).collect();
        let alpha =
            block.root.solve_transposed(as_column(&white_residuals).to_owned()).col_as_slice(0).to_vec();
        let (mut inverse, (absorbed, across)) = rayon::join(
            || block.root.inverse(),
            || {
                let white = product_with_upper(features, root.as_ref());
                (white.squared_norm_l2(), block.root.solve_transposed(white))
            },
        );
        let in_background = self
            .featured()
            .iter()
            .filter(|group| group.role == Role::Background)
            .map(|group| group.size)
            .sum::<usize>();
        let mut squares = [vec![0.0; n], vec![0.0; n]];
        for column in 0..q {
            let sums = &mut squares[usize::from(column >= q - in_background)];
            sums.iter_mut().zip(across.col_as_slice(column)).for_each(|(sum, value)| *sum += value * value);
        }
        let data = &self.data[block.rows.clone()];
        let noise: Vec<f64> = data.iter().map(|datum| self.composite.noise * datum.variance).collect();
        let leverages: Vec<f64> = (0..n)
            .map(|at| ((squares[0][at] + squares[1][at]) / inverse[(at, at)]).min(1.0 - 1e-9))
            .collect();
        let precisions: Vec<f64> = (0..n).map(|at| inverse[(at, at)] * (1.0 - leverages[at])).collect();
        let cavity = |at: usize| Estimate {
            value: data[at].value - alpha[at] / precisions[at],
            variance: (precisions[at].recip() - noise[at]).max(1e-12),
        };
        let mut solved = Solved {
            cavities: (0..n).map(cavity).collect(),
            background_variance: (0..n)
                .map(|at| precisions[at].recip() - (precisions[at] + squares[1][at]).recip())
                .sum(),
            leverages,
            slopes: Vec::new(),
            kernel_slopes: Vec::new(),
            products: [Mat::new(), Mat::new()],
        };
        let Some(pulls) = pulls else { return solved };
        inverse -= outer(across.as_ref());
        let trace =
            |kernel: &Mat<f64>| (0..n).map(|at| dot(kernel.col_as_slice(at), inverse.col_as_slice(at))).sum();
        let kernel_traces: Vec<f64> = self.kernels().map(|(_, kernel)| trace(kernel)).collect();
        let state = BlockState {
            rows: block.rows.clone(),
            points: &block.points,
            slopes: &block.slopes,
            alpha: &alpha,
            noise: &noise,
            precision: inverse,
        };
        let (mut pushes, mut traces) = process_terms(self.composite, self.layout, state);
        let (at, composite) = (traces.len() - 3, self.composite);
        let first_kernel = traces.len() + self.featured().len();
        pushes.resize_with(n, traces.len() + composite.groups.len(), |_, _| 0.0);
        // The process's variance scales what the other parts leave of D: each one's column, variance and trace.
        let mut others =
            vec![(at + 1, composite.noise, traces[at + 1]), (at + 2, composite.shared, traces[at + 2])];
        for ((j, (group, kernel)), &trace) in (first_kernel..).zip(self.kernels()).zip(&kernel_traces) {
            pushes.col_as_slice_mut(j).copy_from_slice(&times(kernel.as_ref(), &alpha));
            others.push((j, group.variance, trace));
        }
        let rest: f64 = others.iter().map(|(_, variance, trace)| variance * trace).sum();
        traces[at] = (n as f64 - absorbed - rest) / composite.model.variance;
        let mut white = block.root.solve(pushes);
        for (row, residual) in white_residuals.iter().enumerate() {
            let rest: f64 = others.iter().map(|&(j, variance, _)| variance * white[(row, j)]).sum();
            white[(row, at)] = (residual - rest) / composite.model.variance;
        }
        let slope = |(j, trace): (usize, &f64)| dot(white.col_as_slice(j), &white_residuals) - trace;
        solved.slopes = traces.iter().enumerate().map(slope).collect();
        solved.kernel_slopes = (first_kernel..).zip(&kernel_traces).map(slope).collect();
        for (j, group) in (traces.len()..).zip(self.group_columns()) {
            white
                .col_as_slice_mut(j)
                .copy_from_slice(&times(features.subcols(group.start, group.len()), &pulls[group]));
        }
        solved.products = [outer(white.transpose()), product(features.transpose(), white.as_ref())];
        solved
    }
}
