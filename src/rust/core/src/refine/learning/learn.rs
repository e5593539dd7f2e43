//! The loop that learns a process's parameters, for every family: Adam's steps on the exact likelihood of one or two
//! random blocks of rows at a time.
//!
//! A block holds the rows nearest to a random one, among a random subset of the rows. The subset's size lies anywhere
//! between that of a block and all the rows. So some blocks are dense and local, others are sparse and wide, and
//! together they show the function at every scale.
//!
//! Responses that are not normal enter through pseudo-data, which depend on each row's *cavity*: the belief about the
//! function there from the other rows. Every block also yields new cavities for its rows, so expectation propagation
//! runs along with the climb.

use rand::{Rng, SeedableRng};

use super::ascent::{Ascent, Steps};
use super::gradient::{BlockGradient, BlockLikelihood, DIFFERENCE_STEP};
use super::pool::Pool;
use crate::model::budget::CHECKED_ROWS;
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::{FamilyUpdate, Observed, State};
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::process::Process;
use crate::response::ResponseWarp;
use crate::solvers::Space;
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::runtime::{Error, Result, Runtime};
use crate::support::stats::mean;

/// The steps start at this share of each block of parameters' full step.
const RATE: f64 = 0.15;

/// A step averages the gradients of this many blocks, unless one block holds all the rows.
const BLOCKS_PER_STEP: usize = 2;

/// The family's own parameters move once in this many steps, for every `ROWS_PER_FAMILY_PERIOD` rows that they are
/// fitted to, so that their share of the time stays bounded.
const FAMILY_PERIOD: usize = 12;
const ROWS_PER_FAMILY_PERIOD: usize = 2 * CHECKED_ROWS;

/// A dispersion, or a set of thresholds, is fitted to at most this many rows. A baseline hazard needs all the rows.
const FAMILY_ROWS: usize = CHECKED_ROWS / 3;

/// The coordinates in which rows count as near are renewed once in this many steps.
const SPACE_PERIOD: usize = 24;

/// Two fits are compared on at most this many blocks.
const MOST_COMPARED_BLOCKS: usize = 12;

/// A block's random density is uniform up to this value, and then cut off at one. So one block in six is as dense as
/// the rows.
const DENSITY_RANGE: f64 = 1.2;

/// The rows and settings with which one model's parameters are learnt.
pub(crate) struct Learner<'a> {
    pub runtime: &'a Runtime,
    /// The distinct rows of the data, in random order.
    pub pool: &'a Pool,
    /// What the model has read from the pool's rows.
    pub features: &'a Features,
    /// The pool's rows that the parameters are learnt from.
    pub rows: &'a [u32],
    /// The linear mean's coefficients so far, for each latent function.
    pub beta: &'a [Vec<f64>],
    /// The parameters that do not move, each as a block's name and a place in that block.
    pub held: &'a [(Name, usize)],
    /// The most rows of a block.
    pub block_rows: usize,
    pub seed: u64,
}

/// How large a subset of the rows a block is drawn from.
#[derive(Clone, Copy)]
enum BlockDensity {
    /// The subset's size is random.
    Random,
    /// The subset is all the rows, so the block holds the nearest of them all.
    Full,
}

/// A block that a step has drawn, with what its likelihood says.
struct DrawnBlock {
    rows: Vec<u32>,
    found: BlockGradient,
}

impl DrawnBlock {
    fn is_finite(&self) -> bool {
        self.found.loglik.is_finite() && self.found.gradient.values().all(|slope| slope.is_finite())
    }
}

/// The Box-Cox warps of one response, among which a process's parameters choose.
struct WarpFamily {
    straight: ResponseWarp,
    /// The response's quantiles, whose mean and standard deviation every warp keeps.
    quantiles: Vec<f64>,
}

impl WarpFamily {
    fn new(responses: &[f64]) -> Self {
        let (straight, quantiles) = ResponseWarp::new(responses);
        Self { straight, quantiles }
    }

    /// The warp at the `parameters`, after these changes of its power and its log shift; `None` if no warp is learnt.
    fn at(&self, parameters: &ProcessParameters, by_power: f64, by_shift: f64) -> Option<ResponseWarp> {
        let power = parameters[Name::WarpPower].first()?;
        let log_shift = parameters[Name::WarpShift][0];
        Some(self.straight.bent(power + by_power, (log_shift + by_shift).exp(), &self.quantiles))
    }

    /// Brings the `process`'s warp into line with its parameters.
    fn renew(&self, process: &mut Process) {
        if let Some(warp) = self.at(&process.parameters, 0.0, 0.0) {
            process.warp = warp;
        }
    }

    /// The two warps that finite differences in the power and in the shift need.
    fn nudged(&self, parameters: &ProcessParameters) -> Option<[ResponseWarp; 2]> {
        Some([self.at(parameters, DIFFERENCE_STEP, 0.0)?, self.at(parameters, 0.0, DIFFERENCE_STEP)?])
    }
}

impl Learner<'_> {
    /// Moves the `state`'s parameters towards their posterior mode, and its cavities with them. Returns whether the
    /// parameters have converged within the allowed `steps`.
    pub fn learn(&self, state: &mut State, steps: Steps) -> Result<bool> {
        let most_family_rows = if state.likelihood.hazard.is_some() { usize::MAX } else { FAMILY_ROWS };
        let family_rows = &self.rows[..self.rows.len().min(most_family_rows)];
        let family_period = FAMILY_PERIOD * family_rows.len().div_ceil(ROWS_PER_FAMILY_PERIOD);
        let warps = WarpFamily::new(&self.pool.sample.response());

        let mut random = Random::seed_from_u64(self.seed);
        let mut ascent = Ascent::new(&state.process.parameters, steps, self.rows.len());
        let mut rate = RATE;
        let mut space = Points::default();
        let mut before_step = state.process.parameters.clone();
        for step in 0.. {
            if self.pool.is_exact && !self.held.contains(&(Name::Noise, 0)) {
                state.process.silence_noise(self.features);
            }
            if !ascent.goes_on() {
                break;
            }
            warps.renew(&mut state.process);
            if step % family_period == family_period - 1 {
                state.renew_likelihood(
                    self.runtime,
                    &self.pool.evidence,
                    family_rows,
                    FamilyUpdate::OneStep,
                )?;
            }
            if step % SPACE_PERIOD == 0 && self.has_partial_blocks() {
                space = self.space(state);
            }

            let step_seed = random.random::<u64>();
            let nudged = warps.nudged(&state.process.parameters);
            let Some(blocks) = self.draw_gradients(state, &space, nudged, step_seed)? else {
                // The last step led to a likelihood that cannot be computed. It is taken back, and later steps are
                // shorter.
                state.process.parameters = before_step.clone();
                rate *= 0.5;
                ascent.count_step();
                continue;
            };
            // The blocks' gradients are scaled up to all the rows, so that they have their due weight beside the prior.
            let to_all_rows = self.rows.len() as f64 / (self.block_size() * blocks.len()) as f64;
            let mut gradient = state.process.parameters.zeros();
            for DrawnBlock { rows, found } in &blocks {
                gradient.add(&found.gradient, to_all_rows);
                state.follow(rows, &found.cavities, self.has_partial_blocks());
            }
            before_step.clone_from(&state.process.parameters);
            ascent.step(&mut state.process.parameters, &gradient, rate, self.held);
        }
        warps.renew(&mut state.process);
        Ok(ascent.has_converged)
    }

    /// The log-likelihood per row that the Gaussian fit in `state` gains over a rival, which comes with its own
    /// features. Both are judged on a few blocks of rows that are near under `state`. The gain is infinite if either
    /// likelihood cannot be computed.
    ///
    /// If `are_dense` is true, each block holds the nearest of all the rows, as a prediction with little noise uses
    /// them.
    pub fn gain(
        &self,
        state: &State,
        (rival, rival_features): (&State, &Features),
        are_dense: bool,
    ) -> Result<f64> {
        let size = self.block_size();
        let space = self.space(state);
        let density = if are_dense { BlockDensity::Full } else { BlockDensity::Random };
        // The blocks together hold about twice as many rows as there are, up to the limit.
        let block_count = self.rows.len().div_ceil(size / 2 + 1).min(MOST_COMPARED_BLOCKS);
        let gains = self.runtime.map_chunks(block_count, 1, |at| -> Result<f64> {
            let mut random = Random::seed_from_u64(!self.seed ^ at.start as u64);
            let rows = self.draw_block(&space, density, &mut random);
            let loglik = |state: &State, features: &Features| {
                // The log-likelihood includes the warp's Jacobian only if nudged warps are given. Their gradient is not
                // used.
                let nudged = state.process.parameters.has(Name::WarpPower).then_some([state.process.warp; 2]);
                self.block(state, features, &rows, nudged).gradient().map(|block| block.loglik)
            };
            match (loglik(state, self.features), loglik(rival, rival_features)) {
                (Ok(own), Ok(of_rival)) => Ok((own - of_rival) / size as f64),
                _ => self.runtime.check().map(|()| f64::INFINITY),
            }
        })?;
        Ok(mean(&gains.into_iter().collect::<Result<Vec<f64>>>()?))
    }

    fn block_size(&self) -> usize {
        self.block_rows.min(self.rows.len())
    }

    /// Whether a block holds only some of the rows.
    fn has_partial_blocks(&self) -> bool {
        self.block_size() < self.rows.len()
    }

    /// Draws the blocks of one step, and finds their gradients in parallel. The result is `None` if a factorisation
    /// fails, or if any value is not finite.
    fn draw_gradients(
        &self,
        state: &State,
        space: &Points,
        nudged: Option<[ResponseWarp; 2]>,
        seed: u64,
    ) -> Result<Option<Vec<DrawnBlock>>> {
        let block_count = if self.has_partial_blocks() { BLOCKS_PER_STEP } else { 1 };
        let blocks = self.runtime.map_chunks(block_count, 1, |at| -> Result<DrawnBlock> {
            let mut random = Random::seed_from_u64(seed ^ at.start as u64);
            let rows = self.draw_block(space, BlockDensity::Random, &mut random);
            let found = self.block(state, self.features, &rows, nudged).gradient()?;
            Ok(DrawnBlock { rows, found })
        })?;
        match blocks.into_iter().collect::<Result<Vec<_>>>() {
            Ok(blocks) if blocks.iter().all(DrawnBlock::is_finite) => Ok(Some(blocks)),
            Err(Error::Interrupted) => Err(Error::Interrupted),
            _ => Ok(None),
        }
    }

    /// The likelihood of some `rows` of the pool, each of which counts for the independent rows that it stands for.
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

    /// The rows as points that are near if the present kernels make the rows alike. The rows of a group, which follow
    /// each other, all stand where the first one does, so that a block holds them together.
    fn space(&self, state: &State) -> Points {
        let coordinates = state.process.kernel_coordinates(self.features, self.rows);
        let mut space =
            Space::new(&state.process.covariance(self.features), &coordinates).points(&coordinates);
        if let Some(groups) = &self.pool.sample.groups {
            let group = |at: usize| groups[self.rows[at] as usize];
            for at in (1..self.rows.len()).filter(|&at| group(at) == group(at - 1)) {
                let before = space.row(at - 1).to_vec();
                space.row_mut(at).copy_from_slice(&before);
            }
        }
        space
    }

    /// Draws a subset of the rows, and returns the block of its rows that are nearest in the `space` to a random one of
    /// them.
    fn draw_block(&self, space: &Points, density: BlockDensity, random: &mut Random) -> Vec<u32> {
        if !self.has_partial_blocks() {
            return self.rows.to_vec();
        }
        let n = self.rows.len();
        let size = self.block_size();
        // The subset's size runs on a logarithmic scale from one block, at a density of zero, to all the rows, at one.
        let density = match density {
            BlockDensity::Full => 1.0,
            BlockDensity::Random => (random.random::<f64>() * DENSITY_RANGE).min(1.0),
        };
        let subset_size = (size as f64 * (n as f64 / size as f64).powf(density)) as usize;
        // The rows are in random order, so any run of them is a random subset. A run wraps round at the end.
        let first = random.random_range(0..n);
        let centre = space.row((first + random.random_range(0..subset_size)) % n);
        let squared_distance = |at: usize| {
            space.row((first + at) % n).iter().zip(centre).map(|(a, b)| (a - b) * (a - b)).sum::<f64>() as f32
        };
        // Floats that are not negative sort as their bits do.
        let mut nearest: Vec<(u32, u32)> =
            (0..subset_size.max(size)).map(|at| (squared_distance(at).to_bits(), at as u32)).collect();
        nearest.select_nth_unstable(size - 1);
        nearest[..size].iter().map(|&(_, at)| self.rows[(first + at as usize) % n]).collect()
    }
}
