//! A Metropolis chain over which columns are in a model, and over the model's parameters.
//!
//! The number of columns has a beta-binomial(1, 1) prior, which allows for the number of candidates by itself (Scott
//! and Berger 2010). Each parameter is held as a *coordinate* u with a standard normal prior, and a column enters with
//! coordinates drawn from that prior. Coordinates move by preconditioned Crank-Nicolson steps, u′ = √(1 − r²) u + r z,
//! for a *reach* r and a standard normal z. Such steps leave the prior unchanged, so only the likelihood and the prior
//! of the number of columns decide a move.
//!
//! The likelihood is the exact one of a Gaussian process. A response that is not Gaussian enters through *pseudo-data*,
//! normal observations that stand in for it. They are renewed now and then from each row's *cavity*, which is what the
//! other rows say of it.

use faer::Mat;
use rand::Rng;
use rand_distr::StandardNormal;

use super::space::{ModelSpace, NOISE, Point};
use crate::data::Estimate;
use crate::refine::learning::pool::Pool;
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::process::Process;
use crate::response::Beliefs;
use crate::support::cholesky::Cholesky;
use crate::support::dense::add_outer;
use crate::support::random::Random;
use crate::support::runtime::{Error, Result, Runtime};
use crate::support::stats::dot;

/// This share of the moves changes a coordinate that belongs to no single column.
const SHARED_MOVES: f64 = 0.25;

/// Of the moves that fall on a column in the model, this share proposes to take it out.
const REMOVALS: f64 = 0.4;

/// A candidate's share of the moves is proportional to 1 / (`EVEN_RANKS` + its rank), so the leading ones get most.
const EVEN_RANKS: f64 = 8.0;

/// A step's reach is drawn uniformly from a range that starts at this value.
const LEAST_REACH: f64 = 0.15;

/// The width of the range of a step's reach.
const RANGE_OF_REACH: f64 = 0.75;

/// The pseudo-data are renewed once in this many moves.
const MOVES_BETWEEN_RENEWALS: usize = 24;

/// The posterior that all the chains of one fit sample.
pub(super) struct Target<'a> {
    pub runtime: &'a Runtime,
    pub pool: &'a Pool,
    pub space: &'a ModelSpace,
    /// An estimate of the linear mean's coefficients. They are integrated out under a normal prior about it.
    pub beta: &'a [Vec<f64>],
    /// This many of the first candidates are in every model.
    pub kept: usize,
    /// The number of columns that could be in or out, whether or not the space has them.
    pub open: usize,
}

/// One chain, at its current model.
pub(super) struct Chain<'a> {
    target: &'a Target<'a>,
    random: Random,
    pub point: Point,
    /// The family's own parameters, which stay fixed, and the cavities.
    pub state: State,
    /// Empty for a Gaussian response, whose data are computed from each point's warp and noise.
    pseudo_data: Beliefs,
    current: Evaluated,
    /// The number of moves so far.
    moves: usize,
}

/// A model with its likelihood.
struct Evaluated {
    process: Process,
    features: Features,
    /// The log-likelihood, up to a constant.
    loglik: f64,
    /// The solution for each latent function.
    solved: Vec<SolvedFunction>,
}

/// One latent function's data, whose covariance with the noise is K.
struct SolvedFunction {
    data: Vec<Estimate>,
    /// The Cholesky factor of K.
    root: Cholesky,
    /// K⁻¹ times the data's residuals from the linear mean.
    alpha: Vec<f64>,
}

impl Target<'_> {
    /// The data of a Gaussian response under a `process`, which are its warped values with their noise. Also returns
    /// the terms of the log-likelihood that the density of those data lacks: the warp's Jacobian and, where rows are
    /// the means of cells, the scatter within the cells.
    fn gaussian_data(&self, process: &Process, features: &Features, rows: &[u32]) -> (Beliefs, f64) {
        let pool = self.pool;
        let observed = Observed { features, sample: &pool.sample, outcomes: &pool.evidence, rows };
        let responses = pool.sample.response();
        let noises = observed.noise(process);
        let datum = |row: usize| Estimate {
            value: process.warp.at(responses[row]),
            variance: noises[row] / pool.evidence.count(row),
        };
        let data = vec![(0..rows.len()).map(datum).collect()];
        let mut loglik = 0.0;
        if !process.warp.is_straight() {
            loglik += responses.iter().map(|&y| process.warp.slope(y).ln()).sum::<f64>();
        }
        for (cell, noise) in pool.sample.cells.iter().zip(noises) {
            loglik -= 0.5 * (cell.squares / noise + cell.freedom * noise.ln());
        }
        (data, loglik)
    }

    /// Builds the model at a `point`, and computes its log-likelihood −½ (ln |K| + rᵀK⁻¹r) for the residuals r.
    fn evaluate(&self, point: &Point, pseudo_data: &Beliefs) -> Result<Evaluated> {
        let Self { runtime, pool, space, .. } = *self;
        let (process, features) = space.model(point);
        let rows = pool.rows();
        let (data, mut loglik) = if pool.sample.is_gaussian() {
            self.gaussian_data(&process, &features, &rows)
        } else {
            (pseudo_data.clone(), 0.0)
        };

        let design = |row: usize| pool.sample.free_design(row);
        let mut prior =
            process.covariance(&features).among(runtime, &process.coordinates(runtime, &features, &rows));
        // Integrating the coefficients out adds unit · XXᵀ to the covariance.
        let loadings =
            Mat::from_fn(rows.len(), design(0).len(), |row, at| space.unit.sqrt() * design(row)[at]);
        add_outer(prior.as_mut(), loadings.as_ref(), 1.0);
        let mut solved = Vec::new();
        for (data, beta) in data.into_iter().zip(self.beta) {
            // The last latent function takes the matrix itself, which saves a copy.
            let is_last = solved.len() + 1 == self.beta.len();
            let mut noisy = if is_last { std::mem::replace(&mut prior, Mat::new()) } else { prior.clone() };
            data.iter().enumerate().for_each(|(row, datum)| noisy[(row, row)] += datum.variance);
            let root = Cholesky::exactly(runtime, noisy)?;
            let residuals: Vec<f64> = (0..rows.len())
                .map(|row| data[row].value - dot(design(row), &beta[..loadings.ncols()]))
                .collect();
            let alpha = root.divide(&residuals);
            loglik -= 0.5 * (root.log_determinant() + dot(&alpha, &residuals));
            solved.push(SolvedFunction { data, root, alpha });
        }
        Ok(Evaluated { process, features, loglik, solved })
    }
}

impl<'a> Chain<'a> {
    /// Starts a chain at a `point`, with the family's parameters and the first cavities of a `state`.
    pub fn new(target: &'a Target, point: Point, state: State, random: Random) -> Result<Self> {
        let pseudo_data = Self::pseudo_data(target, &state, &target.space.features)?;
        let current = target.evaluate(&point, &pseudo_data)?;
        Ok(Self { target, random, point, state, pseudo_data, current, moves: 0 })
    }

    fn pseudo_data(target: &Target, state: &State, features: &Features) -> Result<Beliefs> {
        let Target { runtime, pool, .. } = *target;
        let observed =
            Observed { features, sample: &pool.sample, outcomes: &pool.evidence, rows: &pool.rows() };
        if state.is_gaussian() { Ok(Vec::new()) } else { state.data(runtime, observed) }
    }

    /// The current model, from which a posterior can be built.
    pub fn model(&self) -> (State, Features) {
        (State { process: self.current.process.clone(), ..self.state.clone() }, self.current.features.clone())
    }

    /// The current model's posterior mean at each row, with any warp undone, for one latent function after another.
    pub fn fitted(&self) -> Vec<f64> {
        let warp = self.current.process.warp;
        let rows = self.current.solved.iter().flat_map(|solved| solved.data.iter().zip(&solved.alpha));
        rows.map(|(datum, alpha)| warp.inverse(datum.value - datum.variance * alpha)).collect()
    }

    /// Makes this many Metropolis `moves`. A proposal whose covariance cannot be factorised is rejected.
    pub fn advance(&mut self, moves: usize) -> Result<()> {
        for _ in 0..moves {
            self.moves += 1;
            if !self.state.is_gaussian() && self.moves % MOVES_BETWEEN_RENEWALS == 0 {
                self.renew_pseudo_data()?;
            }
            let (proposal, log_odds) = self.propose();
            // The proposal is accepted if ln U < its log-likelihood − the current one + log_odds, for a uniform U.
            let needed = self.current.loglik - log_odds + self.random.random::<f64>().ln();
            match self.target.evaluate(&proposal, &self.pseudo_data) {
                Ok(found) if found.loglik > needed => (self.point, self.current) = (proposal, found),
                Ok(_) | Err(Error::NotPositiveDefinite) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// One sweep of expectation propagation at the current model. Near that model, the likelihood of its pseudo-data
    /// changes as that of the responses does.
    fn renew_pseudo_data(&mut self) -> Result<()> {
        let Target { runtime, pool, .. } = *self.target;
        let mut cavities = Vec::new();
        for SolvedFunction { data, root, alpha } in &self.current.solved {
            let precisions = root.inverse_diagonal(runtime)?;
            let of = |row: usize| {
                self.state.cavity(data[row], alpha[row], precisions[row], pool.evidence.count(row))
            };
            cavities.push((0..data.len()).map(of).collect());
        }
        let is_partial = false;
        self.state.follow(&pool.rows(), &cavities, is_partial);
        self.pseudo_data = Self::pseudo_data(self.target, &self.state, &self.target.space.features)?;
        self.current = self.target.evaluate(&self.point, &self.pseudo_data)?;
        Ok(())
    }

    /// A new point, and the logarithm of the acceptance ratio without the likelihood: the prior odds of the new point,
    /// times the odds of proposing the way back. Every proposal takes the same count of random numbers, so that chains
    /// on nearly the same data stay together.
    fn propose(&mut self) -> (Point, f64) {
        let Target { kept, open, pool, .. } = *self.target;
        let [kind_of_move, place, removal, length]: [f64; 4] = self.random.random();
        let normals = std::array::from_fn(|_| self.random.sample::<f64, _>(StandardNormal));
        let step = |value: &mut f64, normal: f64, reach: f64| {
            *value = (1.0 - reach * reach).sqrt() * *value + reach * normal
        };
        let reach = LEAST_REACH + RANGE_OF_REACH * length;
        let mut point = self.point.clone();

        if kind_of_move < SHARED_MOVES {
            let at = (place * point.shared.len() as f64) as usize;
            // The rows determine the noise's logarithm to within √(2 / n), so its steps shrink with n.
            let reach = if at == NOISE { reach * (4.0 / pool.len() as f64).sqrt() } else { reach };
            step(&mut point.shared[at], normals[0], reach);
            return (point, 0.0);
        }
        let count = point.columns.len() as f64;
        // This inverts the distribution function of the density 1 / (EVEN_RANKS + rank).
        let at = (EVEN_RANKS * ((1.0 + count / EVEN_RANKS).powf(place) - 1.0)) as usize;
        let size = self.point.size() - kept;
        // One more column multiplies the prior by (size + 1) / (open − size). An entry is always proposed for a column
        // that is out, and the way back only with the chance REMOVALS.
        let log_odds_of_entry = |size: usize| (REMOVALS * (size + 1) as f64 / (open - size) as f64).ln();
        let (column, log_odds) = match point.columns[at] {
            None => (Some(normals), log_odds_of_entry(size)),
            Some(_) if at >= kept && removal < REMOVALS => (None, -log_odds_of_entry(size - 1)),
            Some(mut coordinates) => {
                coordinates.iter_mut().zip(normals).for_each(|(value, normal)| step(value, normal, reach));
                (Some(coordinates), 0.0)
            }
        };
        point.columns[at] = column;
        (point, log_odds)
    }
}
