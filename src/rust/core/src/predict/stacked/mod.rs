//! Prediction from a stack: the weighted mean of its members' forecasts.

mod append;
mod extend;
mod growth;
mod member;
mod older_trees;
mod with_sandwich;
mod with_trees;

use std::sync::{Arc, OnceLock};

use faer::Mat;

use super::guard::{Bounds, Region};
use super::inputs::{
    Drawing, Extended, IndexedModel, Inputs, Others, Request, SUPPORT_ROWS, Variances, WeightedSums,
    with_shuffled_copy,
};
use crate::data::{Estimate, Field, Sample, pick};
use crate::geometry::Index;
use crate::likelihood::{Coordinates, Covariance};
use crate::refine::{Adjustment, Forecast, Member, Posterior, Stack, Weight};
use crate::response::{Beliefs, TimeModel};
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square};
use member::{IndexedMember, Needed};

pub(super) struct Stacked {
    stack: Stack,
    training: Arc<Inputs>,
    /// The training rows' design with the stack's adjustment, if it has one.
    adjusted_design: Option<Points>,
    groups: Option<Vec<u32>>,
    /// None where predictions are not guarded.
    region: Option<Region>,
    /// For each member.
    indexed: Vec<Indexed>,
}

/// Each part is built when first needed.
#[derive(Default)]
struct Indexed {
    posterior: OnceLock<Posterior>,
    /// Those of the pooled rows, for means that need no posterior.
    pooled: OnceLock<(Covariance, Coordinates<f64>)>,
    /// For each latent function.
    bounds: OnceLock<Vec<Bounds>>,
    neighbors: OnceLock<Index>,
    left_out: OnceLock<Beliefs>,
    left_out_effects: OnceLock<Vec<Vec<f64>>>,
    /// For each latent function and grouping, the levels' standardised effects.
    effects: OnceLock<Vec<Vec<Points>>>,
}

impl Stacked {
    pub fn new(stack: Stack, training: Arc<Inputs>, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let is_factor =
            |column: usize| stack.members.iter().any(|member| member.process.reading.is_factor(column));
        let others = || Region::new(&stack.others, |at| is_factor(training.table.dim() + at));
        // A time or a coordinate that a field reads too is meant to be followed beyond the data.
        let is_place =
            |column: usize| Field::any_runs_along(&training.fields, &training.table.column(column));
        let is_free = |column: usize| is_factor(column) || is_place(column);
        let region = is_guarded.then(|| Region::new(&training.table, is_free).beside(others()));
        let adjusted = |adjustment: &Adjustment| {
            training.design.clone().beside(&adjustment.design(&training.table.clone().beside(&stack.others)))
        };
        Self {
            adjusted_design: stack.adjustment.as_ref().map(adjusted),
            indexed: stack.members.iter().map(|_| Indexed::default()).collect(),
            stack,
            training,
            groups,
            region,
        }
    }

    fn training_design(&self) -> &Points {
        self.adjusted_design.as_ref().unwrap_or(&self.training.design)
    }

    /// With the other columns in their table, and any adjustment in their design.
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
        let table = inputs.table.clone().beside(&more);
        let added = self.stack.adjustment.as_ref().map(|own| own.design(&table)).unwrap_or_default();
        Inputs {
            table,
            design: inputs.design.clone().beside(&added),
            groupings: inputs.groupings.clone(),
            fields: inputs.fields.clone(),
            strata: inputs.strata.clone(),
        }
    }

    fn training_rows(&self, rows: &[u32]) -> Inputs {
        self.widened(&self.training.select(rows), &Others::Training(rows.to_vec()))
    }

    /// The variance of what the adjustment takes from the other columns. It is noise to a row that lacks them.
    fn variance_of_absent_adjustment(&self) -> f64 {
        let Some(adjustment) = &self.stack.adjustment else { return 0.0 };
        let rows = scattered(self.training.len(), SUPPORT_ROWS);
        let with_others = adjustment.design(&self.training_rows(&rows).table);
        let without = adjustment.design(&self.training.table.select(&rows));
        let of_member = |member: &Member| {
            let square = |beta: &Vec<f64>| {
                let beta = &beta[self.training.design.dim()..];
                let gap = |row: usize| dot(with_others.row(row), beta) - dot(without.row(row), beta);
                mean_square(&(0..rows.len()).map(gap).collect::<Vec<f64>>())
            };
            member.weight_alone.mean * member.beta.iter().map(square).sum::<f64>() / member.beta.len() as f64
        };
        self.stack.members.iter().map(of_member).sum()
    }

    /// The rows that a draw of one function goes through.
    fn support(&self, has_groups: bool) -> Inputs {
        let rows =
            self.training_rows(&pick(&self.stack.records, &scattered(self.stack.pooled, SUPPORT_ROWS)));
        let twice = rows.followed_by(&rows);
        let groupings = if has_groups { twice.groupings } else { Vec::new() };
        Inputs { table: with_shuffled_copy(&rows.table), groupings, ..twice }
    }

    /// The members in use, with their weights.
    fn members<'a>(&'a self, runtime: &'a Runtime, others: &Others) -> Vec<(Weight, IndexedMember<'a>)> {
        let weighted = |(at, member): (usize, &Member)| {
            let weight = if matches!(others, Others::Absent) { member.weight_alone } else { member.weight };
            weight.counts().then(|| (weight, self.member(runtime, at)))
        };
        self.stack.members.iter().enumerate().filter_map(weighted).collect()
    }

    fn member<'a>(&'a self, runtime: &'a Runtime, at: usize) -> IndexedMember<'a> {
        IndexedMember { runtime, stacked: self, member: &self.stack.members[at], indexed: &self.indexed[at] }
    }

    fn posterior(&self, runtime: &Runtime, member: &Member) -> Result<Posterior> {
        let (stack, pooled) = (&self.stack, &self.stack.records[..self.stack.pooled]);
        let (rows, groups) =
            (self.training_rows(pooled), self.groups.as_ref().map(|groups| pick(groups, pooled)));
        let features = member.process.features(&rows.table, rows.groupings, rows.fields);
        let places = all_rows(pooled.len());
        let anchored = member.process.anchored(
            runtime,
            &features,
            &places,
            rows.design,
            groups.as_deref(),
            stack.blocking,
        )?;
        Posterior::given(
            runtime,
            anchored,
            member.data.iter().map(|data| data[..pooled.len()].to_vec()).collect(),
        )
    }

    /// Each record's datum less the linear mean.
    fn residuals_of(&self, member: &Member) -> Beliefs {
        let of = |(function, data): (usize, &Vec<Estimate>)| {
            let residual = |(datum, &row): (&Estimate, &u32)| Estimate {
                value: datum.value - dot(self.training_design().row(row as usize), &member.beta[function]),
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

    /// The outer product of this matrix is the covariance that the members and the trees add by their disagreement.
    fn departures(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
    ) -> Result<Mat<f64>> {
        let mut departures = self.departures_of_members(runtime, self.lender(function), inputs, others)?;
        for doubts in self.doubts_of_trees(runtime, function, (inputs, others))? {
            departures.push_col(faer::ColRef::from_slice(&doubts));
        }
        Ok(departures)
    }

    /// A row for each of the `inputs` and a column for each member in use: how far the member's mean lies from the
    /// stack's, times the root of its weight.
    fn departures_of_members(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
    ) -> Result<Mat<f64>> {
        let members = self.members(runtime, others);
        if !self.stack.has_spread || members.len() == 1 {
            return Ok(Mat::zeros(inputs.len(), 0));
        }
        let mean_of = |member: &IndexedMember| {
            Ok(member.forecast(inputs, member.few_neighbors(), Needed::Means)?.means().swap_remove(function))
        };
        let means = runtime.map_chunks(members.len(), 1, |at| mean_of(&members[at.start].1))?;
        let means = means.into_iter().collect::<Result<Vec<Vec<f64>>>>()?;
        let centre =
            |row: usize| members.iter().zip(&means).map(|(member, own)| member.0.mean * own[row]).sum();
        let centres: Vec<f64> = (0..inputs.len()).map(centre).collect();
        Ok(Mat::from_fn(inputs.len(), members.len(), |row, at| {
            members[at].0.mean.sqrt() * (means[at][row] - centres[row])
        }))
    }

    /// At the records in these `places`, whose `inputs` are given.
    fn left_out_processes(&self, runtime: &Runtime, places: &[u32], inputs: &Inputs) -> Result<Forecast> {
        self.blend(runtime, &Others::Training(Vec::new()), |member| member.leave_one_out(places, inputs))
    }

    fn blend(
        &self,
        runtime: &Runtime,
        others: &Others,
        forecast: impl Fn(&IndexedMember) -> Result<Forecast> + Sync,
    ) -> Result<Forecast> {
        let members = self.members(runtime, others);
        let parts = runtime
            .map_chunks(members.len(), 1, |at| Ok((members[at.start].0, forecast(&members[at.start].1)?)))?;
        let parts = parts.into_iter().collect::<Result<Vec<_>>>()?;
        let parts = parts.iter().map(|part| (part.0, &part.1));
        let mut blend = if self.stack.has_spread { Forecast::blend(parts) } else { Forecast::average(parts) };
        self.stack.widening.apply(&mut blend, self.stack.predicts_new_groups);
        Ok(blend)
    }
}

impl IndexedModel for Stacked {
    fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        Request { m, variances }: Request,
    ) -> Result<Forecast> {
        let inputs = self.widened(inputs, others);
        let processes = self.blend(runtime, others, |member| {
            let needed = match variances {
                Variances::Sampled if member.has_plain_mean() => Needed::Means,
                // Without a solution the blocks give the mean, which then has the same bits with or without a variance.
                Variances::ForMeans if member.has_plain_mean() && !member.member.solutions.is_empty() => {
                    Needed::Means
                }
                Variances::Sampled => Needed::SomeVariances,
                _ => Needed::Variances,
            };
            member.forecast(
                &inputs,
                m.or(member.few_neighbors().filter(|_| variances == Variances::Sampled)),
                needed,
            )
        })?;
        let mut forecast = self.with_trees(runtime, (&inputs, others), processes)?;
        self.add_sandwich(&inputs, &mut forecast);
        if matches!(others, Others::Absent) {
            let variance = self.variance_of_absent_adjustment();
            forecast.noise.iter_mut().for_each(|noise| *noise += variance);
        }
        self.with_unordered(runtime, &inputs, &[], forecast)
    }

    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let inputs = self.widened(inputs, &Others::Absent);
        let of = |member: &IndexedMember| member.forecast(&inputs, member.few_neighbors(), Needed::Means);
        let processes = self.blend(runtime, &Others::Absent, of)?;
        Ok(self.with_trees(runtime, (&inputs, &Others::Absent), processes)?.means())
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        let (places, inputs) = (pick(&self.places(), rows), self.training_rows(rows));
        let processes = self.left_out_processes(runtime, &places, &inputs)?;
        let joined = self.left_out_with_trees(runtime, &places, &inputs, processes)?;
        self.with_unordered(runtime, &inputs, &places, joined)
    }

    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        Drawing { normals, is_one_function, .. }: Drawing,
    ) -> Result<(Points, Vec<f64>)> {
        let support = is_one_function.then(|| self.support(!inputs.groupings.is_empty()));
        let inputs = self.widened(inputs, others);
        let departures = self.departures(runtime, function, &inputs, others)?;
        let of_spread =
            &departures * normals.stream(self.stack.members.len() as u64).matrix(departures.ncols());
        let mut draws = Points::from_fn(inputs.len(), normals.draws, |row, draw| of_spread[(row, draw)]);
        let mut variances: Vec<f64> = departures.row_iter().map(|row| row.squared_norm_l2()).collect();
        for (at, (weight, member)) in (0..).zip(self.members(runtime, others)) {
            let (own, own_variances) =
                member.deviations(self.lender(function), &inputs, support.as_ref(), normals.stream(at))?;
            for row in 0..inputs.len() {
                let pairs = draws.row_mut(row).iter_mut().zip(own.row(row).iter());
                pairs.for_each(|(sum, draw)| *sum += weight.variance.sqrt() * draw);
                variances[row] += weight.variance * own_variances[row];
            }
        }
        self.add_sandwich_draws(
            &inputs,
            normals.stream(self.stack.members.len() as u64 + 1),
            &mut draws,
            &mut variances,
        );
        Ok((draws, variances))
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        sums: WeightedSums,
    ) -> Result<Mat<f64>> {
        let mut weights = sums.weights.to_vec();
        let borrowed = self.borrowed_parts(runtime, function, (inputs, others))?;
        weights.iter_mut().zip(borrowed).for_each(|(weight, part)| *weight *= part);
        if !self.stack.widening.knots.is_empty() {
            let found =
                self.forecast(runtime, inputs, others, Request { m: None, variances: Variances::Sampled })?;
            for (weight, belief) in weights.iter_mut().zip(&found.beliefs[0]) {
                *weight *= self.stack.widening.at(belief.value).sqrt();
            }
        }
        let inputs = self.widened(inputs, others);
        let of_processes = WeightedSums { weights: &weights, ..sums };
        let members = self.members(runtime, others);
        let parts = runtime.map_chunks(members.len(), 1, |at| {
            let (weight, member) = members[at.start];
            Ok(weight.variance * member.sum_covariance(self.lender(function), &inputs, of_processes)?)
        })?;
        let parts = parts.into_iter().collect::<Result<Vec<Mat<f64>>>>()?;
        let of_members = self.departures_of_members(runtime, self.lender(function), &inputs, others)?;
        let of_trees = self.doubts_of_trees(runtime, function, (&inputs, others))?;
        let mut departures = Mat::<f64>::zeros(parts[0].nrows(), of_members.ncols() + of_trees.len());
        for (row, &place) in sums.places.iter().enumerate() {
            let members = of_members.row(row).iter().map(|own| weights[row] * own);
            let terms = members.chain(of_trees.iter().map(|own| sums.weights[row] * own[row]));
            departures.row_mut(place as usize).iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        }
        let covariance =
            parts.into_iter().fold(&departures * departures.transpose(), |total, part| total + part);
        Ok(self.with_sandwich_of_sums(&inputs, sums, covariance))
    }

    fn baseline_variances(
        &self,
        (inputs, others): (&Inputs, &Others),
        model: &TimeModel,
        times: &Points,
    ) -> Points {
        match self.sandwich_errors(&self.widened(inputs, others)) {
            Some((sandwich, errors)) => sandwich.baseline_variances(&errors, model, times),
            None => Points::from_fn(times.len(), times.dim(), |_, _| 0.0),
        }
    }

    fn extended(
        &self,
        runtime: &Runtime,
        (inputs, others): (&Inputs, &Others),
        sample: &Sample,
    ) -> Result<Option<Extended>> {
        self.with_rows(runtime, inputs, others, sample).map(Some)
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
