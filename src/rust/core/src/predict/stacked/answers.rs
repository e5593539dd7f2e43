//! A stack's answers to the questions of [`IndexedModel`], put together from its parts.
//!
//! A stack is a weighted mean of fitted processes, its *members*. The error of its prediction has up to four parts,
//! which are taken to be independent:
//!
//! 1. each member's posterior error, times the root of its weight (`member.rs`);
//! 2. the members' disagreement (`blend.rs`);
//! 3. the doubt that boosted trees add (`with_trees.rs`);
//! 4. the *sandwich* estimate of what the posteriors miss, such as the error of a baseline hazard (`with_sandwich.rs`).
//!
//! Variances, draws and the covariances of sums are all built from these parts, so that they agree with each other.

use faer::Mat;

use super::blend::WeightedMember;
use super::indexed::Stacked;
use super::member::{IndexedMember, Needed};
use crate::data::{Estimate, Sample, pick};
use crate::predict::inputs::{Inputs, Others};
use crate::predict::questions::{
    Drawing, DrawnDeviations, Extended, IndexedModel, Request, Variances, WeightedSums,
};
use crate::predict::support_rows::{SUPPORT_ROWS, with_shuffled_copy};
use crate::refine::{Forecast, Member};
use crate::response::{Beliefs, TimeModel};
use crate::support::points::Points;
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square};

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
            let usual_m = if variances == Variances::Sampled { member.few_neighbors() } else { None };
            member.forecast(&inputs, m.or(usual_m), member.needed_for(variances))
        })?;
        let mut forecast = self.with_trees(runtime, &inputs, others, processes)?;
        self.add_sandwich(&inputs, &mut forecast);
        if others.are_absent() {
            let variance = self.variance_of_absent_adjustment();
            forecast.noise.iter_mut().for_each(|noise| *noise += variance);
        }
        self.with_unordered(runtime, &inputs, &[], forecast)
    }

    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let inputs = self.widened(inputs, &Others::Absent);
        let means = |member: &IndexedMember| member.forecast(&inputs, member.few_neighbors(), Needed::Means);
        let processes = self.blend(runtime, &Others::Absent, means)?;
        Ok(self.with_trees(runtime, &inputs, &Others::Absent, processes)?.means())
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        let places = pick(&self.record_places(), rows);
        let inputs = self.training_rows(rows);
        let processes = self.left_out_processes(runtime, &places, &inputs)?;
        let joined = self.left_out_with_trees(runtime, &places, &inputs, processes)?;
        self.with_unordered(runtime, &inputs, &places, joined)
    }

    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        Drawing { normals, is_one_function, .. }: Drawing,
    ) -> Result<DrawnDeviations> {
        let support = is_one_function.then(|| self.support_for(inputs));
        let inputs = self.widened(inputs, others);
        // The members take the first streams of random numbers, and these two come after them.
        let departure_normals = normals.stream(self.stack.members.len() as u64);
        let sandwich_normals = normals.stream(self.stack.members.len() as u64 + 1);

        let departures = self.departures(runtime, function, &inputs, others)?;
        let of_departures = &departures * departure_normals.matrix(departures.ncols());
        let mut total = DrawnDeviations {
            draws: Points::from_fn(inputs.len(), normals.draws, |row, draw| of_departures[(row, draw)]),
            variances: departures.row_iter().map(|row| row.squared_norm_l2()).collect(),
        };
        for (stream, WeightedMember { weight, member }) in (0..).zip(self.members_in_use(runtime, others)) {
            let (draws, variances) = member.deviations(
                self.process_function(function),
                &inputs,
                support.as_ref(),
                normals.stream(stream),
            )?;
            for (row, variance) in variances.iter().enumerate() {
                for (sum, draw) in total.draws.row_mut(row).iter_mut().zip(draws.row(row).iter()) {
                    *sum += weight.variance.sqrt() * draw;
                }
                total.variances[row] += weight.variance * variance;
            }
        }
        self.add_sandwich_draws(&inputs, sandwich_normals, &mut total);
        Ok(total)
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        sums: WeightedSums,
    ) -> Result<Mat<f64>> {
        let process_weights = self.weights_for_processes(runtime, function, inputs, others, sums.weights)?;
        let process_sums = WeightedSums { weights: &process_weights, ..sums };
        let process_function = self.process_function(function);
        let inputs = self.widened(inputs, others);

        let members = self.members_in_use(runtime, others);
        let of_posteriors = runtime.map_chunks(members.len(), 1, |chunk| {
            let WeightedMember { weight, member } = members[chunk.start];
            Ok(weight.variance * member.sum_covariance(process_function, &inputs, process_sums)?)
        })?;
        let of_posteriors = of_posteriors.into_iter().collect::<Result<Vec<Mat<f64>>>>()?;

        // Each member's departure, and each part of the trees' doubt, moves all the rows together. Added up within each
        // sum, they give a matrix D whose product DDᵀ is their covariance.
        let of_members = self.departures_of_members(runtime, process_function, &inputs, others)?;
        let of_trees = self.doubts_of_trees(runtime, function, &inputs, others)?;
        let mut departures = Mat::<f64>::zeros(of_posteriors[0].nrows(), of_members.ncols() + of_trees.len());
        for (row, &place) in sums.places.iter().enumerate() {
            let member_terms = of_members.row(row).iter().map(|departure| process_weights[row] * departure);
            let tree_terms = of_trees.iter().map(|doubts| sums.weights[row] * doubts[row]);
            for (sum, term) in
                departures.row_mut(place as usize).iter_mut().zip(member_terms.chain(tree_terms))
            {
                *sum += term;
            }
        }
        let covariance =
            of_posteriors.into_iter().fold(&departures * departures.transpose(), |total, part| total + part);
        Ok(self.with_sandwich_of_sums(&inputs, sums, covariance))
    }

    fn baseline_variances(
        &self,
        inputs: &Inputs,
        others: &Others,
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
        inputs: &Inputs,
        others: &Others,
        sample: &Sample,
    ) -> Result<Option<Extended>> {
        self.with_rows(runtime, inputs, others, sample).map(Some)
    }

    /// The residuals are the first member's. A row that another row stands for, or at which that member has no
    /// pseudo-datum, gets an infinite variance and so no weight.
    fn residuals(&self) -> Beliefs {
        let places = self.record_places();
        let no_datum = Estimate { value: 0.0, variance: f64::INFINITY };
        let at_training_rows = |of_records: Vec<Estimate>| {
            let at_row = |row: usize| {
                let place = places[row] as usize;
                let stands_for_record = self.stack.records[place] as usize == row;
                of_records.get(place).filter(|_| stands_for_record).copied().unwrap_or(no_datum)
            };
            (0..places.len()).map(at_row).collect()
        };
        self.residuals_of(&self.stack.members[0]).into_iter().map(at_training_rows).collect()
    }
}

impl Stacked {
    /// Returns the mean square of what the *adjustment* (the columns that the fit added to the linear mean) takes from
    /// the unchosen columns, on a sample of the training rows. A row that lacks those columns has this much more noise.
    fn variance_of_absent_adjustment(&self) -> f64 {
        let Some(adjustment) = &self.stack.adjustment else { return 0.0 };
        let rows = scattered(self.training.len(), SUPPORT_ROWS);
        let with_others = adjustment.design(&self.training_rows(&rows).table);
        let without = adjustment.design(&self.training.table.select(&rows));
        let of_member = |member: &Member| {
            let of_function = |beta: &Vec<f64>| {
                let of_adjustment = &beta[self.training.design.dim()..];
                let change = |row: usize| {
                    dot(with_others.row(row), of_adjustment) - dot(without.row(row), of_adjustment)
                };
                mean_square(&(0..rows.len()).map(change).collect::<Vec<f64>>())
            };
            member.weight_alone.mean * member.beta.iter().map(of_function).sum::<f64>()
                / member.beta.len() as f64
        };
        self.stack.members.iter().map(of_member).sum()
    }

    /// Returns the fixed rows that a draw goes through if it must be one function (see `support_rows.rs`). They have
    /// groupings only if the `drawn` rows have.
    fn support_for(&self, drawn: &Inputs) -> Inputs {
        let rows =
            self.training_rows(&pick(&self.stack.records, &scattered(self.stack.pooled, SUPPORT_ROWS)));
        let twice = rows.followed_by(&rows);
        let groupings = if drawn.groupings.is_empty() { Vec::new() } else { twice.groupings };
        Inputs { table: with_shuffled_copy(&rows.table), groupings, ..twice }
    }

    /// Returns the rows' `weights` in some sums, each times the factor that the stack puts on the processes' standard
    /// deviation at its row. Trees may cap that deviation, and the stack's widening scales it.
    fn weights_for_processes(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        weights: &[f64],
    ) -> Result<Vec<f64>> {
        let mut weights = weights.to_vec();
        let kept_shares = self.kept_shares_of_sd(runtime, function, inputs, others)?;
        weights.iter_mut().zip(kept_shares).for_each(|(weight, share)| *weight *= share);
        if !self.stack.widening.knots.is_empty() {
            let forecast =
                self.forecast(runtime, inputs, others, Request { m: None, variances: Variances::Sampled })?;
            for (weight, belief) in weights.iter_mut().zip(&forecast.beliefs[0]) {
                *weight *= self.stack.widening.at(belief.value).sqrt();
            }
        }
        Ok(weights)
    }

    /// Returns a matrix D with a row for each of the `inputs`, such that DDᵀ is the covariance that the members'
    /// disagreement and the trees add to one latent function.
    fn departures(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
    ) -> Result<Mat<f64>> {
        let mut departures =
            self.departures_of_members(runtime, self.process_function(function), inputs, others)?;
        for doubts in self.doubts_of_trees(runtime, function, inputs, others)? {
            departures.push_col(faer::ColRef::from_slice(&doubts));
        }
        Ok(departures)
    }
}
