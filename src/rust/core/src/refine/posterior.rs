//! A process's posterior on the pooled rows, with its pseudo-data settled.

use std::sync::OnceLock;

use faer::Mat;

use super::features::Features;
use super::observation::{Observed, State};
use super::process::Process;
use super::space::Space;
use crate::data::{Estimate, Outcomes, Replicates, Sample, pick};
use crate::geometry::Cells;
use crate::likelihood::{Anchored, Conditioned, Coordinates, System, solve_exactly};
use crate::model::budget::{Blocking, MATRIX_BYTES};
use crate::response::Beliefs;
use crate::support::points::Points;
use crate::support::random::mixed;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The pseudo-data have settled when a sweep promises less than this log-likelihood a row.
const SETTLED: f64 = 2e-4;

/// A process on some rows, cut into blocks.
pub(crate) struct Partition {
    pub anchored: Anchored,
    pub coordinates: Coordinates<f64>,
    pub space: Space,
    pub cells: Cells,
}

impl Partition {
    /// `sample` has the design and the groups of the `rows`.
    pub fn new(
        runtime: &Runtime,
        process: &Process,
        (features, rows): (&Features, &[u32]),
        (design, groups): (&Points, Option<&[u32]>),
        blocking: Blocking,
    ) -> Result<Self> {
        let (covariance, coordinates) =
            (process.covariance(features), process.coordinates(runtime, features, rows));
        let space = Space::new(&covariance, &coordinates);
        let cells = Cells::new(&space.points(&coordinates), blocking.rows, 0.0, groups);
        let anchored =
            Anchored::new(runtime, covariance, (&coordinates, design), &cells.members, blocking.anchors)?;
        Ok(Self { anchored, coordinates, space, cells })
    }
}

pub(crate) struct Posterior {
    pub partition: Partition,
    /// These three are for each latent function.
    pub data: Beliefs,
    pub given: Vec<Conditioned>,
    precisions: OnceLock<Vec<Vec<f64>>>,
    pub has_settled: bool,
}

/// The weights of the exact mean, and the factor by which the blocks overstate the variances.
#[derive(Debug, Clone)]
pub struct Solution {
    pub weights: Vec<f64>,
    pub narrowing: f64,
}

impl Posterior {
    /// By at most so many `sweeps` of expectation propagation, which move the state's cavities. The family's own
    /// parameters follow the `evidence`.
    pub(super) fn new(
        runtime: &Runtime,
        state: &mut State,
        (observed, evidence): (Observed, &Outcomes),
        blocking: Blocking,
        sweeps: usize,
    ) -> Result<Self> {
        let Sample { data: columns, groups, .. } = observed.sample.subset(observed.rows);
        let design =
            Points::from_fn(columns.len(), columns.dim() - 1, |row, column| columns.row(row)[1 + column]);
        let partition = Partition::new(
            runtime,
            &state.process,
            (observed.features, observed.rows),
            (&design, groups.as_deref()),
            blocking,
        )?;
        let replicates = (state.is_gaussian() && state.follows())
            .then(|| Replicates::of(&partition.space.points(&partition.coordinates), None))
            .flatten();
        let renewed = |state: &State| -> Result<Beliefs> {
            let mut data = state.data(runtime, observed)?;
            replicates.iter().for_each(|replicates| {
                share_tails(replicates, &mut data[0], &observed.noise(&state.process), observed)
            });
            Ok(data)
        };
        let mut posterior = Self::given(runtime, partition, renewed(state)?)?;
        for sweep in 1..=sweeps {
            let precisions = posterior.precisions(runtime)?;
            let cavities = posterior.each(precisions, |datum, alpha, precision, at| {
                state.cavity(datum, alpha, precision, observed.outcomes.count(observed.rows[at] as usize))
            });
            state.follow(observed.rows, &cavities, false);
            state.renew_likelihood(runtime, evidence, observed.rows, sweep > 1)?;
            let data = if state.follows() { renewed(state)? } else { posterior.data.clone() };
            let promise = posterior.promise(precisions, &data);
            posterior.has_settled =
                promise < SETTLED * (observed.rows.len() as f64 / 1000.0).min(1.0).powi(2);
            if posterior.has_settled || sweep == sweeps {
                break;
            }
            posterior = Self::given(runtime, posterior.partition, data)?;
        }
        Ok(posterior)
    }

    pub fn given(runtime: &Runtime, partition: Partition, data: Beliefs) -> Result<Self> {
        let given =
            runtime.map_chunks(data.len(), 1, |at| partition.anchored.condition(runtime, &data[at.start]))?;
        Ok(Self {
            given: given.into_iter().collect::<Result<_>>()?,
            partition,
            data,
            precisions: OnceLock::new(),
            has_settled: false,
        })
    }

    fn precisions(&self, runtime: &Runtime) -> Result<&Vec<Vec<f64>>> {
        let of = |function: usize| self.partition.anchored.precisions(runtime, &self.given[function]);
        runtime.once(&self.precisions, || {
            runtime.map_chunks(self.given.len(), 1, |at| of(at.start))?.into_iter().collect()
        })
    }

    /// From each row's datum, its entries of K⁻¹y and of K⁻¹, and its place.
    fn each(&self, precisions: &[Vec<f64>], of: impl Fn(Estimate, f64, f64, usize) -> Estimate) -> Beliefs {
        let own = |function: usize| {
            (0..self.data[function].len())
                .map(|at| {
                    of(self.data[function][at], self.given[function].alpha[at], precisions[function][at], at)
                })
                .collect()
        };
        (0..self.data.len()).map(own).collect()
    }

    /// About what new `data` would gain a row: the squared change in each row's pull, times what it moves.
    fn promise(&self, precisions: &[Vec<f64>], data: &Beliefs) -> f64 {
        let before = self.each(precisions, |datum, alpha, precision, _| Estimate {
            value: datum.value - alpha / precision,
            variance: (precision.recip() - datum.variance).max(0.0),
        });
        let change = |((old, new), others): ((&Estimate, &Estimate), &Estimate)| {
            let (old, new) = (others.given(*old), others.given(*new));
            (new.value - old.value).powi(2) / (new.variance + old.variance).max(f64::MIN_POSITIVE)
        };
        self.data
            .iter()
            .flatten()
            .zip(data.iter().flatten())
            .zip(before.iter().flatten())
            .map(change)
            .sum::<f64>()
            / data[0].len() as f64
    }

    /// What all the other records say of each; or all the other groups, if there are `groups`.
    pub fn left_out(
        &self,
        runtime: &Runtime,
        groups: Option<&[u32]>,
        solutions: &[Solution],
    ) -> Result<Beliefs> {
        let of_function = |(function, data): (usize, &Vec<Estimate>)| -> Result<Vec<Estimate>> {
            let (given, precisions) = (&self.given[function], &self.precisions(runtime)?[function]);
            let errors: Vec<Estimate> = match (groups, solutions.get(function)) {
                (Some(groups), _) => self.partition.anchored.errors_without_group(runtime, given, groups)?,
                (None, solution) => {
                    let error = |at: usize| {
                        let variance = data[at].variance
                            + solution.map_or(1.0, |own| own.narrowing)
                                * (precisions[at].recip() - data[at].variance);
                        Estimate {
                            value: solution.map_or(&given.alpha, |own| &own.weights)[at] * variance,
                            variance,
                        }
                    };
                    (0..data.len()).map(error).collect()
                }
            };
            let belief = |(datum, error): (&Estimate, Estimate)| Estimate {
                value: datum.value - error.value,
                variance: (error.variance - datum.variance).max(0.0),
            };
            Ok(data.iter().zip(errors).map(belief).collect())
        };
        self.data.iter().enumerate().map(of_function).collect()
    }

    /// For each latent function, unless that costs too much.
    ///
    /// The blocks overstate each row's variance v given the others. With noise D, Σ D / (D + v) is the trace of DK⁻¹,
    /// which one random side measures for the exact matrix against the approximate one.
    pub fn solve(&self, runtime: &Runtime, design: &Points) -> Result<Vec<Solution>> {
        let Partition { anchored, coordinates, .. } = &self.partition;
        let precisions = self.precisions(runtime)?;
        let noises: Vec<Vec<f64>> =
            self.data.iter().map(|data| data.iter().map(|datum| datum.variance).collect()).collect();
        let system = |(function, given): (usize, &'_ Conditioned)| {
            let side = |row: usize, side: usize| match side {
                0 => self.data[function][row].value - dot(design.row(row), anchored.beta(given)),
                _ => noises[function][row].sqrt() * if mixed(row as u64 + 1) >> 63 == 0 { 1.0 } else { -1.0 },
            };
            System {
                given: &self.given[function],
                noise: &noises[function],
                precisions: &precisions[function],
                sides: Mat::from_fn(design.len(), 2, side),
            }
        };
        let systems: Vec<System> = self.given.iter().enumerate().map(system).collect();
        let solution = |(system, [exact, approximate]): (&System, [Mat<f64>; 2])| {
            let trace = |factor: f64| {
                system
                    .noise
                    .iter()
                    .zip(system.precisions)
                    .map(|(noise, precision)| noise / (noise + factor * (precision.recip() - noise)))
                    .sum::<f64>()
            };
            let probe = system.sides.col_as_slice(1);
            let wanted =
                trace(1.0) + dot(probe, exact.col_as_slice(1)) - dot(probe, approximate.col_as_slice(1));
            let factors = (0..100).map(|step| 0.97f64.powi(step));
            let narrowing = factors
                .min_by(|&a, &b| (trace(a) - wanted).abs().total_cmp(&(trace(b) - wanted).abs()))
                .unwrap_or(1.0);
            Solution { weights: exact.col_as_slice(0).to_vec(), narrowing }
        };
        let found = solve_exactly(runtime, anchored, coordinates, &systems, MATRIX_BYTES)?;
        Ok(systems.iter().zip(found.unwrap_or_default()).map(solution).collect())
    }
}

/// Rows at one point widen their noise alike, so that the point is predicted by their mean and not by their mode.
fn share_tails(replicates: &Replicates, data: &mut [Estimate], cores: &[f64], observed: Observed) {
    let counts = pick(&observed.outcomes.counts, observed.rows);
    let plain = |at: usize| cores[at] / counts.get(at).unwrap_or(&1.0);
    let mut sums = vec![(0.0, 0.0); replicates.first_rows.len()];
    for (at, &point) in replicates.point_of.iter().enumerate() {
        let sums = &mut sums[point as usize];
        *sums = (sums.0 + data[at].variance / plain(at).powi(2), sums.1 + plain(at).recip());
    }
    for (at, &point) in replicates.point_of.iter().enumerate() {
        data[at].variance = plain(at) * sums[point as usize].0 / sums[point as usize].1;
    }
}
