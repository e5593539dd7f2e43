//! One member's forecasts and draws.

use faer::Mat;

use super::{Indexed, Stacked};
use crate::data::{Estimate, pick};
use crate::geometry::Index;
use crate::likelihood::{Coordinates, Kriged};
use crate::model::budget::{BLOCK_ROWS, EXACT_ROWS};
use crate::predict::guard::Bounds;
use crate::predict::inputs::{Inputs, Sums};
use crate::refine::{Features, Forecast, Member, Neighbors, Posterior};
use crate::response::Beliefs;
use crate::support::dense::{as_column, outer, pivoted_factor, product};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, range};

/// A draw leaves out detail of less than this share of a row's variance, and so has slopes however rough the process.
const FINEST_DETAIL: f64 = 0.01;

/// A member with its rows indexed.
#[derive(Clone, Copy)]
pub(super) struct IndexedMember<'a> {
    pub runtime: &'a Runtime,
    pub stacked: &'a Stacked,
    pub member: &'a Member,
    pub indexed: &'a Indexed,
}

/// Those of some rows that lie in one block.
struct Located {
    places: Vec<u32>,
    coordinates: Coordinates<f64>,
    kriged: Vec<Kriged>,
}

impl IndexedMember<'_> {
    pub fn features(&self, rows: &Inputs) -> Features {
        self.member.process.features(&rows.table, rows.groupings.clone())
    }

    fn coordinates(&self, rows: &Inputs) -> Coordinates<f64> {
        self.member.process.coordinates(self.runtime, &self.features(rows), &all_rows(rows.len()))
    }

    pub fn posterior(&self) -> Result<&Posterior> {
        self.runtime.once(&self.indexed.posterior, || self.stacked.posterior(self.runtime, self.member))
    }

    /// Whether the mean response comes from an exact solution, and owes nothing to the variance.
    pub fn has_plain_mean(&self) -> bool {
        self.stacked.stack.is_gaussian()
            && self.member.process.warp.is_straight()
            && !self.member.solutions.is_empty()
    }

    fn bounds(&self) -> Result<&Vec<Bounds>> {
        let of = |(function, residuals): (usize, Vec<Estimate>)| {
            Ok(match &self.stacked.region {
                None => Bounds::NONE,
                Some(_) if self.stacked.stack.is_gaussian() => Bounds::of_data(&residuals),
                Some(_) => {
                    let pulls = residuals.iter().zip(&self.posterior()?.given[function].alpha);
                    Bounds::new(range(pulls.map(|(datum, alpha)| datum.value - datum.variance * alpha)))
                }
            })
        };
        self.runtime.once(&self.indexed.bounds, || {
            self.stacked.residuals_of(self.member).into_iter().enumerate().map(of).collect()
        })
    }

    /// The covariances of some `rows` with the pooled ones, times the weights of each latent function.
    fn sums(&self, rows: &Coordinates<f64>, weights: &[&[f64]]) -> Result<Mat<f64>> {
        let Self { runtime, stacked, member, indexed } = *self;
        let (covariance, pooled) = match indexed.posterior.get() {
            Some(Posterior { partition, .. }) => (&partition.anchored.covariance, &partition.coordinates),
            None => {
                let (covariance, pooled) = runtime.once(&indexed.pooled, || {
                    let features =
                        self.features(&stacked.training_rows(&stacked.stack.records[..stacked.stack.pooled]));
                    let rows = all_rows(stacked.stack.pooled);
                    Ok((
                        member.process.covariance(&features),
                        member.process.coordinates(runtime, &features, &rows),
                    ))
                })?;
                (covariance, pooled)
            }
        };
        let weights = Mat::from_fn(pooled.len, weights.len(), |row, function| weights[function][row]);
        covariance.times(runtime, rows, pooled, weights.as_ref())
    }

    fn with_neighbors(&self, work: impl FnOnce(Neighbors, &Index) -> Result<Beliefs>) -> Result<Beliefs> {
        let Self { runtime, stacked, member, indexed } = *self;
        let neighbors = Neighbors {
            runtime,
            process: &member.process,
            posterior: self.posterior()?,
            records: &stacked.stack.records[..member.data[0].len()],
            data: &member.data,
            design: &stacked.training.design,
            features: &|observations| self.features(&stacked.training_rows(observations)),
        };
        work(neighbors, runtime.once(&indexed.neighbors, || neighbors.index())?)
    }

    /// Runs `work` on the rows of each block, at most `most` at a time, for some of the latent `functions`.
    fn by_block<T: Send>(
        &self,
        (rows, design): (&Coordinates<f64>, &Points),
        functions: std::ops::Range<usize>,
        most: usize,
        work: impl Fn(Located) -> T + Sync,
    ) -> Result<Vec<T>> {
        let Posterior { partition, given, .. } = self.posterior()?;
        let (points, mut places) = (partition.space.points(rows), all_rows(rows.len));
        let blocks: Vec<usize> = (0..rows.len).map(|row| partition.cells.locate(points.row(row))).collect();
        places.sort_by_key(|&row| blocks[row as usize]);
        let parts: Vec<&[u32]> = places
            .chunk_by(|&a, &b| blocks[a as usize] == blocks[b as usize])
            .flat_map(|own| own.chunks(most))
            .collect();
        self.runtime.map_chunks(parts.len(), 1, |at| {
            let (places, coordinates) = (parts[at.start].to_vec(), rows.select(parts[at.start]));
            let kriged = partition.anchored.krige(
                self.runtime,
                &given[functions.clone()],
                blocks[places[0] as usize],
                &coordinates,
                &design.select(&places),
            );
            work(Located { places, coordinates, kriged })
        })
    }

    /// About the process, on its own scale. Means alone are quicker where they come from an exact solution.
    pub fn beliefs(&self, inputs: &Inputs, m: Option<usize>, needs_variances: bool) -> Result<Beliefs> {
        let (member, rows) = (self.member, self.coordinates(inputs));
        if let Some(m) =
            m.filter(|&m| m < member.data[0].len()).or((member.neighbors > 0).then_some(member.neighbors))
        {
            return self
                .with_neighbors(|neighbors, index| neighbors.predict(index, &rows, &inputs.design, m));
        }
        let mut beliefs = vec![vec![Estimate::default(); rows.len]; member.data.len()];
        let is_summed = !member.solutions.is_empty()
            || (!needs_variances && self.posterior()?.partition.anchored.is_exact());
        if needs_variances || !is_summed {
            let found = self.by_block((&rows, &inputs.design), 0..member.data.len(), BLOCK_ROWS, |own| {
                (own.places, own.kriged.into_iter().map(|one| one.beliefs).collect::<Beliefs>())
            })?;
            for (places, found) in found {
                for (beliefs, found) in beliefs.iter_mut().zip(found) {
                    places.iter().zip(found).for_each(|(&row, belief)| beliefs[row as usize] = belief);
                }
            }
        }
        if is_summed {
            let weights: Vec<&[f64]> = if member.solutions.is_empty() {
                self.posterior()?.given.iter().map(|given| &given.alpha[..]).collect()
            } else {
                member.solutions.iter().map(|own| &own.weights[..]).collect()
            };
            let sums = self.sums(&rows, &weights)?;
            for (function, beliefs) in beliefs.iter_mut().enumerate() {
                let narrowing = member.solutions.get(function).map_or(1.0, |own| own.narrowing);
                for (row, belief) in beliefs.iter_mut().enumerate() {
                    let value = sums[(row, function)] + dot(inputs.design.row(row), &member.beta[function]);
                    *belief = Estimate { value, variance: narrowing * belief.variance };
                }
            }
        }
        Ok(beliefs)
    }

    pub fn forecast(&self, inputs: &Inputs, m: Option<usize>, needs_variances: bool) -> Result<Forecast> {
        let forecast = |rows: &Inputs| {
            let mut beliefs = self.beliefs(rows, m, needs_variances)?;
            for ((beliefs, bounds), beta) in beliefs.iter_mut().zip(self.bounds()?).zip(&self.member.beta) {
                beliefs.iter_mut().enumerate().for_each(|(row, belief)| {
                    *belief = bounds.hold(*belief, dot(rows.design.row(row), beta))
                });
            }
            Ok(self.on_response_scale(rows, beliefs))
        };
        match &self.stacked.region {
            Some(region) if needs_variances => region.predict(inputs, forecast),
            Some(region) => forecast(&region.confine(inputs)),
            None => forecast(inputs),
        }
    }

    fn on_response_scale(&self, inputs: &Inputs, beliefs: Beliefs) -> Forecast {
        let Member { scaling, process, .. } = self.member;
        scaling.forecast(
            process,
            self.stacked.stack.likelihood.family,
            (&self.features(inputs), &all_rows(inputs.len())),
            beliefs,
        )
    }

    /// At the records in these `places`, whose `inputs` are given.
    pub fn leave_one_out(&self, places: &[u32], inputs: &Inputs) -> Result<Forecast> {
        let Self { runtime, stacked: Stacked { stack, groups, .. }, member, indexed } = *self;
        let groups =
            groups.as_ref().filter(|_| stack.predicts_new_groups).map(|groups| pick(groups, &stack.records));
        let mut beliefs = if member.neighbors > 0 {
            self.with_neighbors(|neighbors, index| {
                neighbors.leave_out(index, places, groups.as_deref(), member.neighbors)
            })?
        } else {
            let pooled = runtime.once(&indexed.left_out, || {
                self.posterior()?.left_out(runtime, groups.as_deref(), &member.solutions)
            })?;
            // Records beyond the pool are not used.
            let unused = if stack.pooled < stack.records.len() {
                self.beliefs(inputs, None, true)?
            } else {
                Vec::new()
            };
            let of = |function: usize| {
                (0..places.len())
                    .map(|at| {
                        *pooled[function].get(places[at] as usize).unwrap_or_else(|| &unused[function][at])
                    })
                    .collect()
            };
            (0..pooled.len()).map(of).collect()
        };
        for (beliefs, data) in beliefs.iter_mut().zip(&member.data).filter(|_| !stack.counts.is_empty()) {
            for (belief, &place) in
                beliefs.iter_mut().zip(places).filter(|pair| (*pair.1 as usize) < data.len())
            {
                *belief = belief.with_other_rows(data[place as usize], stack.counts[place as usize]);
            }
        }
        Ok(self.on_response_scale(inputs, member.scaling.of_population(beliefs)))
    }

    /// The slope of the response in the process, at each of these beliefs about it.
    fn stretches(&self, beliefs: &[Estimate]) -> Vec<f64> {
        let warp = self.member.process.warp;
        beliefs.iter().map(|belief| warp.slope(warp.inverse(belief.value)).recip()).collect()
    }

    /// Adds `weight` of a variance to the `draws`. The `normals` have a row for each row, and then for each feature.
    pub fn add_deviations(
        &self,
        function: usize,
        inputs: &Inputs,
        (weight, normals): (f64, faer::MatRef<f64>),
        (draws, variances): &mut (Points, Vec<f64>),
    ) -> Result<()> {
        let (anchored, count) = (&self.posterior()?.partition.anchored, inputs.len());
        let parts = self.by_block(
            (&self.coordinates(inputs), &inputs.design),
            function..function + 1,
            count.max(1),
            |own| {
                let (kriged, len) = (&own.kriged[0], own.places.len());
                let sds: Vec<f64> =
                    kriged.beliefs.iter().map(|belief| belief.variance.sqrt().max(1e-150)).collect();
                let shares = (0..len)
                    .map(|row| 1.0 - kriged.shared.col(row).squared_norm_l2() / sds[row].powi(2))
                    .collect();
                let column = |pivot: usize| {
                    let found =
                        anchored.local_covariance(self.runtime, kriged, &own.coordinates, &[pivot as u32]);
                    (0..len).map(|row| found[(row, 0)] / (sds[row] * sds[pivot])).collect()
                };
                let (pivots, factor) = pivoted_factor(shares, column, EXACT_ROWS / 2, FINEST_DETAIL);
                let local = Mat::from_fn(pivots.len(), normals.ncols(), |at, draw| {
                    normals[(own.places[pivots[at] as usize] as usize, draw)]
                });
                let local = faer::Col::from_fn(len, |row| sds[row]).as_diagonal()
                    * product(factor.as_ref(), local.as_ref());
                (
                    local + product(kriged.shared.transpose(), normals.subrows(count, anchored.width())),
                    self.stretches(&kriged.beliefs),
                    sds,
                    own.places,
                )
            },
        )?;
        for (found, stretches, sds, places) in parts {
            for (at, &row) in places.iter().enumerate() {
                let scale = weight.sqrt() * stretches[at];
                draws
                    .row_mut(row as usize)
                    .iter_mut()
                    .zip(found.row(at).iter())
                    .for_each(|(draw, own)| *draw += scale * own);
                variances[row as usize] += (scale * sds[at]).powi(2);
            }
        }
        Ok(())
    }

    pub fn sum_covariance(&self, function: usize, inputs: &Inputs, sums: Sums) -> Result<Mat<f64>> {
        let anchored = &self.posterior()?.partition.anchored;
        let parts = self.by_block(
            (&self.coordinates(inputs), &inputs.design),
            function..function + 1,
            inputs.len().max(1),
            |own| -> Result<_> {
                let shares = as_column(&self.stretches(&own.kriged[0].beliefs)).col(0).as_diagonal()
                    * sums.shares(&own.places);
                Ok((
                    anchored.local_sums(self.runtime, &own.kriged[0], &own.coordinates, shares.as_ref())?,
                    product(own.kriged[0].shared.as_ref(), shares.as_ref()),
                ))
            },
        )?;
        let total = parts.into_iter().reduce(|total, part| {
            total.and_then(|total| part.map(|part| (total.0 + part.0, total.1 + part.1)))
        });
        Ok(total.transpose()?.map_or(Mat::new(), |(local, shared)| local + outer(shared.transpose())))
    }
}
