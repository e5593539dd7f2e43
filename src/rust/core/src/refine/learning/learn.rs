//! The one loop that fits a process, for every family: Adam's steps on the exact likelihood of a few blocks at a
//! time, whose rows renew their pseudo-data as they pass.
//!
//! A block holds the rows nearest to a random one, among a random part of the rows whose size lies between a block
//! and them all. So the blocks show the function at every scale.

use rand::{Rng, SeedableRng};

use super::ascent::{Ascent, Steps};
use super::gradient::{BlockGradient, BlockLikelihood, DIFFERENCE_STEP};
use super::pool::Pool;
use crate::model::budget::CHECKED_ROWS;
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::Name;
use crate::response::ResponseWarp;
use crate::solvers::Space;
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::runtime::{Error, Result, Runtime};
use crate::support::stats::mean;

/// The share of their full pace at which the steps start.
const RATE: f64 = 0.15;

/// Nearness, and the family's own parameters, are renewed after this many steps.
const EPOCH: usize = 12;

pub(crate) struct Learner<'a> {
    pub runtime: &'a Runtime,
    pub pool: &'a Pool,
    pub features: &'a Features,
    /// The pool's rows that it learns from.
    pub rows: &'a [u32],
    pub beta: &'a [Vec<f64>],
    /// Parameters that stay where they are.
    pub held: &'a [(Name, usize)],
    pub block_rows: usize,
    pub seed: u64,
}

impl Learner<'_> {
    /// Says whether the parameters have converged.
    pub fn learn(&self, state: &mut State, steps: Steps) -> Result<bool> {
        let (size, mut random) = (self.block_rows.min(self.rows.len()), Random::seed_from_u64(self.seed));
        let blocks_at_once = if size == self.rows.len() { 1 } else { 2 };
        let (straight, quantiles) = ResponseWarp::new(&self.pool.sample.response());
        let bent = |state: &State, by_power: f64, by_shift: f64| {
            let (power, shift) = (
                state.process.parameters[Name::WarpPower].first()?,
                state.process.parameters[Name::WarpShift][0],
            );
            Some(straight.bent(power + by_power, (shift + by_shift).exp(), &quantiles))
        };
        let mut ascent = Ascent::new(&state.process.parameters, steps, self.rows.len());
        // A dispersion needs few rows. A baseline hazard needs all, and among many is renewed less often.
        let most = if state.likelihood.hazard.is_some() { usize::MAX } else { CHECKED_ROWS / 3 };
        let of_family = &self.rows[..self.rows.len().min(most)];
        let renewal = EPOCH * of_family.len().div_ceil(2 * CHECKED_ROWS);
        let mut rate = RATE;
        let mut space = Points::default();
        let mut last = state.process.parameters.clone();
        for step in 0.. {
            if self.pool.is_exact && !self.held.contains(&(Name::Noise, 0)) {
                state.process.silence_noise(self.features);
            }
            if !ascent.goes_on() {
                break;
            }
            state.process.warp = bent(state, 0.0, 0.0).unwrap_or(state.process.warp);
            if step % renewal == renewal - 1 {
                state.renew_likelihood(self.runtime, &self.pool.evidence, of_family, false)?;
            }
            if step % (2 * EPOCH) == 0 && size < self.rows.len() {
                space = self.space(state);
            }
            let (seed, nudged) = (
                random.random::<u64>(),
                bent(state, DIFFERENCE_STEP, 0.0).zip(bent(state, 0.0, DIFFERENCE_STEP)).map(Into::into),
            );
            let gradients =
                self.runtime.map_chunks(blocks_at_once, 1, |at| -> Result<(Vec<u32>, BlockGradient)> {
                    let rows = self.draw_block(
                        &space,
                        size,
                        false,
                        &mut Random::seed_from_u64(seed ^ at.start as u64),
                    );
                    let block = self.block(state, self.features, &rows, nudged).gradient()?;
                    Ok((rows, block))
                })?;
            let is_sound = |block: &BlockGradient| {
                block.loglik.is_finite() && block.gradient.values().all(|slope| slope.is_finite())
            };
            let gradients = match gradients.into_iter().collect::<Result<Vec<_>>>() {
                Ok(gradients) if gradients.iter().all(|own| is_sound(&own.1)) => gradients,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                // The last step led to no number, and is taken back.
                _ => {
                    (state.process.parameters, rate) = (last.clone(), 0.5 * rate);
                    ascent.count_step();
                    continue;
                }
            };
            let mut gradient = state.process.parameters.zeros();
            for (rows, block) in &gradients {
                gradient.add(&block.gradient, self.rows.len() as f64 / (size * blocks_at_once) as f64);
                state.follow(rows, &block.cavities, size < self.rows.len());
            }
            last.clone_from(&state.process.parameters);
            ascent.step(&mut state.process.parameters, &gradient, rate, self.held);
        }
        state.process.warp = bent(state, 0.0, 0.0).unwrap_or(state.process.warp);
        Ok(ascent.has_converged)
    }

    /// What one Gaussian fit gains over another in log-likelihood a row, on a few of its own blocks. If they
    /// `are_dense`, each holds the nearest of all the rows, as a prediction with little noise does.
    pub fn gain(
        &self,
        state: &State,
        (other, features): (&State, &Features),
        are_dense: bool,
    ) -> Result<f64> {
        let (size, space) = (self.block_rows.min(self.rows.len()), self.space(state));
        let gains = self.runtime.map_chunks(
            self.rows.len().div_ceil(size / 2 + 1).min(EPOCH),
            1,
            |at| -> Result<f64> {
                let rows = self.draw_block(
                    &space,
                    size,
                    are_dense,
                    &mut Random::seed_from_u64(!self.seed ^ at.start as u64),
                );
                let loglik = |state: &State, features: &Features| {
                    let nudged =
                        state.process.parameters.has(Name::WarpPower).then_some([state.process.warp; 2]);
                    self.block(state, features, &rows, nudged).gradient().map(|block| block.loglik)
                };
                match (loglik(state, self.features), loglik(other, features)) {
                    (Ok(own), Ok(others)) => Ok((own - others) / size as f64),
                    _ => self.runtime.check().map(|()| f64::INFINITY),
                }
            },
        )?;
        Ok(mean(&gains.into_iter().collect::<Result<Vec<f64>>>()?))
    }

    fn block<'b>(
        &'b self,
        state: &'b State,
        features: &'b Features,
        rows: &'b [u32],
        nudged: Option<[ResponseWarp; 2]>,
    ) -> BlockLikelihood<'b> {
        let Pool { sample, evidence, are_heaped, .. } = self.pool;
        let observed = Observed { features, sample, outcomes: evidence, rows };
        BlockLikelihood { runtime: self.runtime, state, observed, beta: self.beta, nudged, are_heaped }
    }

    /// The rows of a group stand where its first one does, so that a block holds them together.
    fn space(&self, state: &State) -> Points {
        let coordinates = state.process.kernel_coordinates(self.features, self.rows);
        let mut space =
            Space::new(&state.process.covariance(self.features), &coordinates).points(&coordinates);
        if let Some(groups) = &self.pool.sample.groups {
            for at in (1..self.rows.len())
                .filter(|&at| groups[self.rows[at] as usize] == groups[self.rows[at - 1] as usize])
            {
                let before = space.row(at - 1).to_vec();
                space.row_mut(at).copy_from_slice(&before);
            }
        }
        space
    }

    fn draw_block(&self, space: &Points, size: usize, is_dense: bool, random: &mut Random) -> Vec<u32> {
        let n = self.rows.len();
        if size == n {
            return self.rows.to_vec();
        }
        let density = if is_dense { 1.0 } else { (random.random::<f64>() * 1.2).min(1.0) };
        let part = (size as f64 * (n as f64 / size as f64).powf(density)) as usize;
        let first = random.random_range(0..n);
        let centre = space.row((first + random.random_range(0..part)) % n);
        let distance = |at: usize| {
            space.row((first + at) % n).iter().zip(centre).map(|(a, b)| (a - b) * (a - b)).sum::<f64>() as f32
        };
        let mut nearest: Vec<(u32, u32)> =
            (0..part.max(size)).map(|at| (distance(at).to_bits(), at as u32)).collect();
        nearest.select_nth_unstable(size - 1);
        nearest[..size].iter().map(|near| self.rows[(first + near.1 as usize) % n]).collect()
    }
}
