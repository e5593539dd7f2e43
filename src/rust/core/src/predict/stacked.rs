//! Prediction from a stack: the weighted mean of its members' forecasts.

use std::sync::{Arc, OnceLock};

use faer::Mat;

use super::guard::{Bounds, Region};
use super::inputs::{Inputs, Others, Source, Sums};
use crate::data::{Estimate, Grouping, pick};
use crate::likelihood::{Coordinates, Kriged};
use crate::model::budget::{EXACT_ROWS, POOLED_ROWS};
use crate::refine::{Features, Forecast, Member, Neighbors, Partition, Posterior, Stack, Weight};
use crate::response::Beliefs;
use crate::support::dense::{as_column, outer, pivoted_factor, product};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, range};

/// A draw leaves out detail of less than this share of a row's variance, and so has slopes however rough the process.
const FINEST_DETAIL: f64 = 0.01;

pub(super) struct Stacked {
    stack: Stack,
    training: Arc<Inputs>,
    groups: Option<Vec<u32>>,
    /// None where predictions are not guarded.
    region: Option<Region>,
    /// For each member, built when first needed.
    indexed: Vec<OnceLock<Indexed>>,
}

struct Indexed {
    posterior: Posterior,
    /// For each latent function.
    bounds: Vec<Bounds>,
    neighbors: OnceLock<Neighbors>,
    left_out: OnceLock<Beliefs>,
}

impl Stacked {
    pub fn new(stack: Stack, training: Arc<Inputs>, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let is_factor =
            |column: usize| stack.members.iter().any(|member| member.process.reading.is_factor(column));
        let others = || Region::new(&stack.others, |at| is_factor(training.table.dim() + at));
        let region = is_guarded.then(|| Region::new(&training.table, is_factor).beside(others()));
        Self {
            indexed: stack.members.iter().map(|_| OnceLock::new()).collect(),
            stack,
            training,
            groups,
            region,
        }
    }

    /// With the other columns in their table. Rows without groups get the population's prediction.
    fn widened(&self, inputs: &Inputs, others: &Others) -> Inputs {
        let mut more = match others {
            Others::Training(rows) if self.stack.others.dim() > 0 => self.stack.others.select(rows),
            Others::Given(covariates, rows) => {
                covariates.table(&(0..self.stack.others.dim()).collect::<Vec<usize>>(), rows)
            }
            _ => Points::default(),
        };
        for row in 0..more.len() {
            more.row_mut(row)
                .iter_mut()
                .zip(&self.stack.other_fills)
                .filter(|pair| !pair.0.is_finite())
                .for_each(|(value, fill)| *value = *fill);
        }
        let none = |own: &Grouping| Grouping {
            codes: vec![0; inputs.len()],
            design: Points::from_fn(inputs.len(), own.design.dim(), |_, _| 0.0),
        };
        let groupings = if inputs.groupings.is_empty() {
            self.training.groupings.iter().map(none).collect()
        } else {
            inputs.groupings.clone()
        };
        Inputs { table: inputs.table.clone().beside(&more), design: inputs.design.clone(), groupings }
    }

    fn training_rows(&self, rows: &[u32]) -> Inputs {
        self.widened(&self.training.select(rows), &Others::Training(rows.to_vec()))
    }

    /// The members in use, with their weights.
    fn members<'a>(&'a self, runtime: &'a Runtime, others: &Others) -> Result<Vec<(Weight, Ready<'a>)>> {
        let weight = |member: &Member| {
            if matches!(others, Others::Absent) { member.weight_alone } else { member.weight }
        };
        let used: Vec<usize> =
            (0..self.indexed.len()).filter(|&at| weight(&self.stack.members[at]).counts()).collect();
        let ready = |at: usize| {
            let member = &self.stack.members[at];
            Ok((
                weight(member),
                Ready {
                    runtime,
                    stacked: self,
                    member,
                    indexed: runtime.once(&self.indexed[at], || self.index(runtime, member))?,
                },
            ))
        };
        runtime.map_chunks(used.len(), 1, |at| ready(used[at.start]))?.into_iter().collect()
    }

    fn index(&self, runtime: &Runtime, member: &Member) -> Result<Indexed> {
        let (stack, pooled) = (&self.stack, &self.stack.records[..self.stack.pooled]);
        let (rows, groups) =
            (self.training_rows(pooled), self.groups.as_ref().map(|groups| pick(groups, pooled)));
        let features = member.process.features(&rows.table, rows.groupings);
        let partition = Partition::new(
            runtime,
            &member.process,
            (&features, &all_rows(pooled.len())),
            (&rows.design, groups.as_deref()),
            stack.blocking,
        )?;
        let posterior = Posterior::given(
            runtime,
            partition,
            member.data.iter().map(|data| data[..pooled.len()].to_vec()).collect(),
        )?;
        let bounds = |(function, residuals): (usize, Vec<Estimate>)| match &self.region {
            None => Bounds::NONE,
            Some(_) if stack.is_gaussian() => Bounds::of_data(&residuals),
            Some(_) => Bounds::new(range(
                residuals
                    .iter()
                    .zip(&posterior.given[function].alpha)
                    .map(|(datum, alpha)| datum.value - datum.variance * alpha),
            )),
        };
        let bounds = self.residuals_of(member).into_iter().enumerate().map(bounds).collect();
        Ok(Indexed { posterior, bounds, neighbors: OnceLock::new(), left_out: OnceLock::new() })
    }

    /// Each record's datum less the linear mean.
    fn residuals_of(&self, member: &Member) -> Beliefs {
        let of = |(function, data): (usize, &Vec<Estimate>)| {
            let residual = |(datum, &row): (&Estimate, &u32)| Estimate {
                value: datum.value - dot(self.training.design.row(row as usize), &member.beta[function]),
                ..*datum
            };
            data.iter().zip(&self.stack.records).map(residual).collect()
        };
        member.data.iter().enumerate().map(of).collect()
    }

    /// The place of each observation's record.
    fn places(&self) -> Vec<u32> {
        let first = |row: usize| self.stack.firsts.get(row).map_or(row, |&first| first as usize);
        let mut places = vec![0; self.training.len()];
        (0..).zip(&self.stack.records).for_each(|(place, &row)| places[first(row as usize)] = place);
        (0..places.len()).map(|row| places[first(row)]).collect()
    }

    fn blend(
        &self,
        runtime: &Runtime,
        others: &Others,
        forecast: impl Fn(&Ready) -> Result<Forecast>,
    ) -> Result<Forecast> {
        let parts = self
            .members(runtime, others)?
            .iter()
            .map(|(weight, ready)| Ok((*weight, forecast(ready)?)))
            .collect::<Result<Vec<_>>>()?;
        let mut blend = Forecast::blend(parts.iter().map(|part| (part.0, &part.1)));
        self.stack.widening.apply(&mut blend);
        Ok(blend)
    }
}

/// A member with its rows indexed.
#[derive(Clone, Copy)]
struct Ready<'a> {
    runtime: &'a Runtime,
    stacked: &'a Stacked,
    member: &'a Member,
    indexed: &'a Indexed,
}

/// Those of some rows that lie in one block.
struct Located {
    places: Vec<u32>,
    coordinates: Coordinates<f64>,
    kriged: Vec<Kriged>,
}

impl Ready<'_> {
    fn features(&self, rows: &Inputs) -> Features {
        self.member.process.features(&rows.table, rows.groupings.clone())
    }

    fn coordinates(&self, rows: &Inputs) -> Coordinates<f64> {
        self.member.process.coordinates(self.runtime, &self.features(rows), &all_rows(rows.len()))
    }

    fn neighbors(&self) -> Result<&Neighbors> {
        self.runtime.once(&self.indexed.neighbors, || {
            let (Posterior { partition, given, .. }, records) =
                (&self.indexed.posterior, &self.stacked.stack.records[..self.member.data[0].len()]);
            let mut coordinates = partition.coordinates.clone();
            records
                .chunks(POOLED_ROWS)
                .skip(1)
                .for_each(|part| coordinates.append(self.coordinates(&self.stacked.training_rows(part))));
            Neighbors::new(
                self.runtime,
                (partition, given),
                coordinates,
                &self.stacked.training.design.select(records),
                &self.member.data,
            )
        })
    }

    /// Runs `work` on the rows of each block, at most `most` at a time, for some of the latent `functions`.
    fn by_block<T: Send>(
        &self,
        (rows, design): (&Coordinates<f64>, &Points),
        functions: std::ops::Range<usize>,
        most: usize,
        work: impl Fn(Located) -> T + Sync,
    ) -> Result<Vec<T>> {
        let Posterior { partition, given, .. } = &self.indexed.posterior;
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
    fn beliefs(&self, inputs: &Inputs, m: Option<usize>, needs_variances: bool) -> Result<Beliefs> {
        let (Self { runtime, member, indexed: Indexed { posterior, .. }, .. }, rows) =
            (*self, self.coordinates(inputs));
        let Posterior { partition, given, .. } = posterior;
        if let Some(m) =
            m.filter(|&m| m < member.data[0].len()).or((member.neighbors > 0).then_some(member.neighbors))
        {
            return self.neighbors()?.predict(runtime, (partition, given), (&rows, &inputs.design), m);
        }
        let mut beliefs = vec![vec![Estimate::default(); rows.len]; given.len()];
        let is_summed =
            if partition.anchored.is_exact() { !needs_variances } else { !member.solutions.is_empty() };
        if needs_variances || !is_summed {
            let found = self.by_block(
                (&rows, &inputs.design),
                0..given.len(),
                crate::model::budget::BLOCK_ROWS,
                |own| (own.places, own.kriged.into_iter().map(|one| one.beliefs).collect::<Beliefs>()),
            )?;
            for (places, found) in found {
                for (beliefs, found) in beliefs.iter_mut().zip(found) {
                    places.iter().zip(found).for_each(|(&row, belief)| beliefs[row as usize] = belief);
                }
            }
        }
        if is_summed {
            let weights = Mat::from_fn(partition.coordinates.len, given.len(), |row, function| {
                member.solutions.get(function).map_or(&given[function].alpha, |own| &own.weights)[row]
            });
            let sums = partition.anchored.covariance.times(
                runtime,
                &rows,
                &partition.coordinates,
                weights.as_ref(),
            )?;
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

    fn forecast(&self, inputs: &Inputs, m: Option<usize>, needs_variances: bool) -> Result<Forecast> {
        let forecast = |rows: &Inputs| {
            let mut beliefs = self.beliefs(rows, m, needs_variances)?;
            for ((beliefs, bounds), beta) in
                beliefs.iter_mut().zip(&self.indexed.bounds).zip(&self.member.beta)
            {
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
    fn leave_one_out(&self, places: &[u32], inputs: &Inputs) -> Result<Forecast> {
        let Self { runtime, stacked: Stacked { stack, groups, .. }, member, indexed } = *self;
        let groups =
            groups.as_ref().filter(|_| stack.predicts_new_groups).map(|groups| pick(groups, &stack.records));
        let mut beliefs = if member.neighbors > 0 {
            self.neighbors()?.leave_out(
                runtime,
                &indexed.posterior.partition,
                (places, &member.data),
                groups.as_deref(),
                member.neighbors,
            )?
        } else {
            let pooled = runtime.once(&indexed.left_out, || {
                indexed.posterior.left_out(runtime, groups.as_deref(), &member.solutions)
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
    fn add_deviations(
        &self,
        function: usize,
        inputs: &Inputs,
        (weight, normals): (f64, faer::MatRef<f64>),
        (draws, variances): &mut (Points, Vec<f64>),
    ) -> Result<()> {
        let (anchored, count) = (&self.indexed.posterior.partition.anchored, inputs.len());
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

    fn sum_covariance(&self, function: usize, inputs: &Inputs, sums: Sums) -> Result<Mat<f64>> {
        let anchored = &self.indexed.posterior.partition.anchored;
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

impl Source for Stacked {
    fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        m: Option<usize>,
    ) -> Result<Forecast> {
        let inputs = self.widened(inputs, others);
        self.blend(runtime, others, |ready| ready.forecast(&inputs, m, true))
    }

    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let inputs = self.widened(inputs, &Others::Absent);
        let quick = |member: &Member| {
            (member.neighbors > 0).then_some(member.neighbors.min(crate::model::budget::BLOCK_ROWS / 8))
        };
        Ok(self
            .blend(runtime, &Others::Absent, |ready| ready.forecast(&inputs, quick(ready.member), false))?
            .means())
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        let (places, inputs) = (pick(&self.places(), rows), self.training_rows(rows));
        self.blend(runtime, &Others::Training(Vec::new()), |ready| ready.leave_one_out(&places, &inputs))
    }

    fn normals(&self, rows: usize) -> usize {
        self.stack.members.len() * (rows + self.stack.blocking.anchors + self.training.design.dim())
    }

    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        normals: &Points,
        _: usize,
    ) -> Result<(Points, Vec<f64>)> {
        let (inputs, normals) = (self.widened(inputs, others), normals.to_matrix());
        let (mut found, each) = (
            (Points::from_fn(inputs.len(), normals.ncols(), |_, _| 0.0), vec![0.0; inputs.len()]),
            normals.nrows() / self.stack.members.len(),
        );
        for (at, (weight, ready)) in self.members(runtime, others)?.into_iter().enumerate() {
            ready.add_deviations(
                function,
                &inputs,
                (weight.variance, normals.subrows(at * each, each)),
                &mut found,
            )?;
        }
        Ok(found)
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        sums: Sums,
    ) -> Result<Mat<f64>> {
        let members = self.members(runtime, &Others::Absent)?;
        let heaviest = members
            .iter()
            .max_by(|a, b| a.0.mean.total_cmp(&b.0.mean))
            .expect("some member reads the chosen columns alone");
        heaviest.1.sum_covariance(function, &self.widened(inputs, &Others::Absent), sums)
    }

    fn residuals(&self) -> Beliefs {
        let (places, absent) = (self.places(), Estimate { value: 0.0, variance: f64::INFINITY });
        let of = |residuals: Vec<Estimate>| {
            let is_record = |row: usize| self.stack.records[places[row] as usize] as usize == row;
            (0..places.len())
                .map(|row| {
                    residuals.get(places[row] as usize).filter(|_| is_record(row)).copied().unwrap_or(absent)
                })
                .collect()
        };
        self.residuals_of(&self.stack.members[0]).into_iter().map(of).collect()
    }
}
