//! A Metropolis chain over which columns are in a model, and over its parameters.
//!
//! The number of columns has a beta-binomial(1, 1) prior, which pays for the number of candidates by itself (Scott and
//! Berger 2010). A column enters with coordinates drawn from their prior. Coordinates move by preconditioned
//! Crank-Nicolson steps, u' = √(1 - r²)u + rz for a reach r, which keep that prior.
//! So only the likelihood and the prior of the
//! number of columns decide a move.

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

/// The share of the moves that are in a shared coordinate.
const SHARED_MOVES: f64 = 0.25;

/// The share of the moves of a column that is in which offer to take it out.
const REMOVALS: f64 = 0.4;

/// A candidate's share of the moves is in proportion to one over this plus its rank.
const EVEN_RANKS: f64 = 8.0;

/// Pseudo-data follow the chain after so many moves.
const MOVES_BETWEEN_RENEWALS: usize = 24;

/// What the chains of one fit have in common.
pub(super) struct Target<'a> {
    pub runtime: &'a Runtime,
    pub pool: &'a Pool,
    pub space: &'a ModelSpace,
    /// An estimate of the linear mean, about which its coefficients are integrated out.
    pub beta: &'a [Vec<f64>],
    /// So many of the first candidates stay in.
    pub kept: usize,
    /// The number of columns that could be in or out, whether or not the space has them.
    pub open: usize,
}

pub(super) struct Chain<'a> {
    target: &'a Target<'a>,
    random: Random,
    pub point: Point,
    pub state: State,
    /// Empty for a Gaussian response, whose data follow the point.
    pseudo_data: Beliefs,
    current: Evaluated,
    moves: usize,
}

/// A model with its covariance factorised.
struct Evaluated {
    process: Process,
    features: Features,
    loglik: f64,
    /// For each latent function, the data with their factor and K⁻¹ times their residuals.
    solved: Vec<(Vec<Estimate>, Cholesky, Vec<f64>)>,
}

impl Target<'_> {
    fn evaluate(&self, point: &Point, pseudo_data: &Beliefs) -> Result<Evaluated> {
        let Self { runtime, pool, space, .. } = *self;
        let (process, features) = space.model(point);
        let rows = pool.rows();
        let (mut data, mut loglik) = (pseudo_data.clone(), 0.0);
        if pool.sample.is_gaussian() {
            let observed =
                Observed { features: &features, sample: &pool.sample, outcomes: &pool.evidence, rows: &rows };
            let (responses, cores) = (pool.sample.response(), observed.noise(&process));
            let datum = |row: usize| Estimate {
                value: process.warp.at(responses[row]),
                variance: cores[row] / pool.evidence.count(row),
            };
            data = vec![(0..rows.len()).map(datum).collect()];
            if !process.warp.is_straight() {
                loglik += responses.iter().map(|&y| process.warp.slope(y).ln()).sum::<f64>();
            }
            for (cell, core) in pool.sample.cells.iter().zip(cores) {
                loglik -= 0.5 * (cell.squares / core + cell.freedom * core.ln());
            }
        }

        let design = |row: usize| pool.sample.free_design(row);
        let mut prior =
            process.covariance(&features).among(runtime, &process.coordinates(runtime, &features, &rows));
        let loadings =
            Mat::from_fn(rows.len(), design(0).len(), |row, at| space.unit.sqrt() * design(row)[at]);
        add_outer(prior.as_mut(), loadings.as_ref(), 1.0);
        let mut solved = Vec::new();
        for (data, beta) in data.into_iter().zip(self.beta) {
            let is_last = solved.len() + 1 == self.beta.len();
            let mut noisy = if is_last { std::mem::replace(&mut prior, Mat::new()) } else { prior.clone() };
            data.iter().enumerate().for_each(|(row, datum)| noisy[(row, row)] += datum.variance);
            let root = Cholesky::exactly(runtime, noisy)?;
            let residuals: Vec<f64> = (0..rows.len())
                .map(|row| data[row].value - dot(design(row), &beta[..loadings.ncols()]))
                .collect();
            let alpha = root.divide(&residuals);
            loglik -= 0.5 * (root.log_determinant() + dot(&alpha, &residuals));
            solved.push((data, root, alpha));
        }
        Ok(Evaluated { process, features, loglik, solved })
    }
}

impl<'a> Chain<'a> {
    /// The `state` has the family's own parameters, which stay, and the first cavities.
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

    /// The current model, as a fit may go on from it.
    pub fn model(&self) -> (State, Features) {
        (State { process: self.current.process.clone(), ..self.state.clone() }, self.current.features.clone())
    }

    /// The current model's posterior mean at each row, for one latent function after another.
    pub fn fitted(&self) -> Vec<f64> {
        let warp = self.current.process.warp;
        let rows = self.current.solved.iter().flat_map(|(data, _, alpha)| data.iter().zip(alpha));
        rows.map(|(datum, alpha)| warp.inverse(datum.value - datum.variance * alpha)).collect()
    }

    pub fn advance(&mut self, moves: usize) -> Result<()> {
        for _ in 0..moves {
            self.moves += 1;
            if !self.state.is_gaussian() && self.moves % MOVES_BETWEEN_RENEWALS == 0 {
                self.renew_pseudo_data()?;
            }
            let (proposal, log_odds) = self.propose();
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
        for (data, root, alpha) in &self.current.solved {
            let precisions = root.inverse_diagonal(runtime)?;
            let of = |row: usize| {
                self.state.cavity(data[row], alpha[row], precisions[row], pool.evidence.count(row))
            };
            cavities.push((0..data.len()).map(of).collect());
        }
        self.state.follow(&pool.rows(), &cavities, false);
        self.pseudo_data = Self::pseudo_data(self.target, &self.state, &self.target.space.features)?;
        self.current = self.target.evaluate(&self.point, &self.pseudo_data)?;
        Ok(())
    }

    /// A new point, and the logarithm of its prior odds times the odds of proposing the way back. Every proposal takes
    /// the same random numbers, so that chains on nearly the same data stay together.
    fn propose(&mut self) -> (Point, f64) {
        let Target { kept, open, pool, .. } = *self.target;
        let [kind, place, removal, length]: [f64; 4] = self.random.random();
        let normals = std::array::from_fn(|_| self.random.sample::<f64, _>(StandardNormal));
        let step = |value: &mut f64, normal: f64, reach: f64| {
            *value = (1.0 - reach * reach).sqrt() * *value + reach * normal
        };
        let reach = 0.15 + 0.75 * length;
        let mut point = self.point.clone();

        if kind < SHARED_MOVES {
            let at = (place * point.shared.len() as f64) as usize;
            // The rows determine the noise's logarithm to within √(2 / n).
            let reach = if at == NOISE { reach * (4.0 / pool.len() as f64).sqrt() } else { reach };
            step(&mut point.shared[at], normals[0], reach);
            return (point, 0.0);
        }
        let count = point.columns.len() as f64;
        let at = (EVEN_RANKS * ((1.0 + count / EVEN_RANKS).powf(place) - 1.0)) as usize;
        let size = self.point.size() - kept;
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
