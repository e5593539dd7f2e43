//! One member's forecasts and draws.

use faer::Mat;

use super::{Indexed, Stacked};
use crate::data::{Estimate, Field, Grouping, pick};
use crate::geometry::Index;
use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::BLOCK_ROWS;
use crate::predict::guard::Bounds;
use crate::predict::inputs::{Inputs, WeightedSums};
use crate::refine::{Features, Forecast, Member, Name, Neighbors, Posterior};
use crate::response::Beliefs;
use crate::solvers::ModelRows;
use crate::support::points::{Points, all_rows};
use crate::support::random::{Normals, scattered};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, range};

/// The multiplications that sampled variances may take.
const SAMPLED_WORK: usize = 2_000_000_000;

/// What a forecast must compute. Means alone are quicker where they come from an exact solution.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Needed {
    Means,
    SomeVariances,
    Variances,
}

/// A member with its rows indexed.
#[derive(Clone, Copy)]
pub(super) struct IndexedMember<'a> {
    pub runtime: &'a Runtime,
    pub stacked: &'a Stacked,
    pub member: &'a Member,
    pub indexed: &'a Indexed,
}

impl IndexedMember<'_> {
    pub fn features(&self, rows: &Inputs) -> Features {
        self.member.process.features(&rows.table, rows.groupings.clone(), rows.fields.clone())
    }

    fn model_rows(&self, rows: &Inputs) -> ModelRows {
        self.member.process.model_rows(
            self.runtime,
            &self.features(rows),
            &all_rows(rows.len()),
            rows.design.clone(),
        )
    }

    pub fn posterior(&self) -> Result<&Posterior> {
        self.runtime.once(&self.indexed.posterior, || self.stacked.posterior(self.runtime, self.member))
    }

    /// Whether the mean response owes nothing to the variance.
    pub fn has_plain_mean(&self) -> bool {
        self.stacked.stack.is_gaussian() && self.member.process.warp.is_straight()
    }

    /// As many as serve for an average over many rows, if the member predicts from neighbours.
    pub fn few_neighbors(&self) -> Option<usize> {
        (self.member.neighbors > 0).then_some(self.member.neighbors.min(BLOCK_ROWS / 8))
    }

    fn bounds(&self) -> Result<&Vec<Bounds>> {
        let of = |(function, residuals): (usize, Vec<Estimate>)| {
            Ok(match &self.stacked.region {
                None => Bounds::NONE,
                // A field carries a trend on, and returns to the mean by itself.
                Some(_) if !self.stacked.training.fields.is_empty() => Bounds::NONE,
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
            Some(Posterior { anchored, .. }) => (&anchored.covariance, &anchored.rows.coordinates),
            None => {
                let (covariance, pooled) = runtime.once(&indexed.pooled, || {
                    let features =
                        self.features(&stacked.training_rows(&stacked.stack.records[..stacked.stack.pooled]));
                    let rows = all_rows(stacked.stack.pooled);
                    Ok((
                        Covariance { groups: Vec::new(), ..member.process.covariance(&features) },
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
            design: stacked.training_design(),
            groupings: &stacked.training.groupings,
            features: &|observations| self.features(&stacked.training_rows(observations)),
        };
        work(neighbors, runtime.once(&indexed.neighbors, || neighbors.index())?)
    }

    /// For each latent function, the weights of its mean.
    fn weights(&self) -> Result<Vec<&[f64]>> {
        Ok(match &self.member.solutions[..] {
            [] => self.posterior()?.given.iter().map(|given| &given.alpha[..]).collect(),
            solutions => solutions.iter().map(|own| &own.weights[..]).collect(),
        })
    }

    /// For each latent function, the posterior mean of the random effects at rows with these `groupings`.
    fn effects(&self, groupings: &[Grouping], count: usize) -> Result<Vec<Vec<f64>>> {
        let Self { runtime, stacked: Stacked { stack, training, .. }, member, indexed } = *self;
        if groupings.is_empty() {
            return Ok(vec![vec![0.0; count]; member.data.len()]);
        }
        let factors = &member.process.parameters[Name::GroupFactors];
        let levels = runtime.once(&indexed.effects, || {
            let pooled = Grouping::subset(&training.groupings, &stack.records[..stack.pooled]);
            let pooled = Grouping::loadings(&pooled, factors);
            Ok(self
                .weights()?
                .into_iter()
                .map(|own| pooled.iter().map(|one| one.totals(own)).collect())
                .collect())
        })?;
        let loadings = Grouping::loadings(groupings, factors);
        let at = |levels: &[Points], row| {
            loadings.iter().zip(levels).map(|(own, means)| own.effect(means, row)).sum()
        };
        Ok(levels.iter().map(|levels| (0..count).map(|row| at(levels, row)).collect()).collect())
    }

    fn narrowing(&self, function: usize) -> f64 {
        self.member.solutions.get(function).map_or(1.0, |own| own.narrowing)
    }

    /// From the anchored posterior, with the variances that an exact solution has shown to be right.
    pub fn by_blocks(&self, inputs: &Inputs) -> Result<Beliefs> {
        let (Posterior { anchored, given, .. }, rows) = (self.posterior()?, self.model_rows(inputs));
        let mut beliefs = anchored.beliefs(self.runtime, given, &rows)?;
        let unseen = anchored.unseen_variances(&rows.groupings);
        for (function, beliefs) in beliefs.iter_mut().enumerate() {
            let narrowing = self.narrowing(function);
            beliefs.iter_mut().for_each(|own| own.variance *= narrowing);
            beliefs.iter_mut().zip(&unseen).for_each(|(own, unseen)| own.variance += unseen);
        }
        Ok(beliefs)
    }

    /// The neighbours give the population's mean. The effects of any groups, and their variance, are the blocks'.
    fn by_neighbors(&self, inputs: &Inputs, m: Option<usize>) -> Result<Beliefs> {
        let (rows, planned) = (self.model_rows(inputs), self.member.neighbors);
        let mut beliefs = self.with_neighbors(|neighbors, index| match m {
            None if !inputs.fields.is_empty() => neighbors.predict_across_gaps(index, &rows, planned),
            _ => neighbors.predict(index, &rows, m.unwrap_or(planned)),
        })?;
        if !inputs.groupings.is_empty() {
            let effects = self.effects(&inputs.groupings, inputs.len())?.concat();
            for ((belief, effect), own) in
                beliefs.iter_mut().flatten().zip(effects).zip(self.by_blocks(inputs)?.concat())
            {
                *belief = Estimate { value: belief.value + effect, variance: own.variance };
            }
        }
        Ok(beliefs)
    }

    /// The blocks' beliefs at some of the rows, each of which stands for those about it in the list.
    fn sampled_by_blocks(&self, inputs: &Inputs) -> Result<Beliefs> {
        let stack = &self.stacked.stack;
        let work_of_row = stack.blocking.rows.min(stack.pooled).pow(2) * self.member.data.len();
        let sampled = scattered(inputs.len(), (SAMPLED_WORK / work_of_row).max(200));
        let spread = |found: Vec<Estimate>| {
            (0..inputs.len()).map(|row| found[row * found.len() / inputs.len()]).collect()
        };
        Ok(self.by_blocks(&inputs.select(&sampled))?.into_iter().map(spread).collect())
    }

    /// About the latent functions.
    fn beliefs(&self, inputs: &Inputs, m: Option<usize>, needed: Needed) -> Result<Beliefs> {
        let member = self.member;
        let m = m.filter(|&m| m < member.data[0].len() && !Field::rule_out_neighbors(&inputs.fields));
        if m.is_some() || member.neighbors > 0 {
            return self.by_neighbors(inputs, m);
        }
        if member.solutions.is_empty()
            && (needed == Needed::Variances || !self.posterior()?.anchored.is_exact())
        {
            return self.by_blocks(inputs);
        }
        let mut beliefs = match needed {
            Needed::Variances => self.by_blocks(inputs)?,
            Needed::SomeVariances => self.sampled_by_blocks(inputs)?,
            Needed::Means => vec![vec![Estimate::default(); inputs.len()]; member.data.len()],
        };
        let process = self.sums(&self.model_rows(inputs).coordinates, &self.weights()?)?;
        let effects = self.effects(&inputs.groupings, inputs.len())?;
        for (function, beliefs) in beliefs.iter_mut().enumerate() {
            for (row, belief) in beliefs.iter_mut().enumerate() {
                let linear = dot(inputs.design.row(row), &member.beta[function]);
                belief.value = process[(row, function)] + linear + effects[function][row];
            }
        }
        Ok(beliefs)
    }

    pub fn forecast(&self, inputs: &Inputs, m: Option<usize>, needed: Needed) -> Result<Forecast> {
        let forecast = |rows: &Inputs| {
            let mut beliefs = self.beliefs(rows, m, needed)?;
            let effects = self.effects(&rows.groupings, rows.len())?;
            for (function, (beliefs, bounds)) in beliefs.iter_mut().zip(self.bounds()?).enumerate() {
                for (row, belief) in beliefs.iter_mut().enumerate() {
                    let linear = dot(rows.design.row(row), &self.member.beta[function]);
                    *belief = bounds.hold(*belief, linear + effects[function][row]);
                }
            }
            let mut forecast = self.on_response_scale(rows, beliefs);
            if needed != Needed::Means && !rows.groupings.is_empty() {
                forecast.unseen = self.variances_of_new_groups(rows)?;
            }
            Ok(forecast)
        };
        match &self.stacked.region {
            Some(region) if needed == Needed::Variances => region.predict(inputs, forecast),
            Some(region) => forecast(&region.confine(inputs)),
            None => forecast(inputs),
        }
    }

    /// That of each row's effects and paths of fields, for the levels that no training row has.
    fn variances_of_new_groups(&self, rows: &Inputs) -> Result<Vec<f64>> {
        let anchored = &self.posterior()?.anchored;
        let mut variances = anchored.unseen_variances(&rows.groupings);
        for (grouping, variance) in self.member.process.variances_by_level(&rows.fields) {
            let each = variances.iter_mut().zip(&rows.groupings[grouping].codes);
            each.filter(|own| anchored.is_unseen(grouping, *own.1)).for_each(|own| *own.0 += variance);
        }
        Ok(variances)
    }

    /// Leaves the `rows` of levels that no training row has without a path of any field.
    fn drop_new_paths(&self, inputs: &Inputs, rows: &mut ModelRows) -> Result<()> {
        let anchored = &self.posterior()?.anchored;
        for (field, places) in inputs.fields.iter().zip(&mut rows.coordinates.fields) {
            let Some((at, grouping)) = field.grouping.and_then(|at| Some((at, inputs.groupings.get(at)?)))
            else {
                continue;
            };
            let new = (0..inputs.len()).filter(|&row| anchored.is_unseen(at, grouping.codes[row]));
            new.for_each(|row| places.set(row, field.places.dim(), 0.0));
        }
        Ok(())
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
        let Self { runtime, stacked: Stacked { stack, groups, training, .. }, member, indexed } = *self;
        let groups =
            groups.as_ref().filter(|_| stack.predicts_new_groups).map(|groups| pick(groups, &stack.records));
        let has_only_new_groups = match &groups {
            Some(_) => {
                training.groupings.iter().all(|own| self.stacked.groups.iter().all(|all| own.is_within(all)))
            }
            None => inputs.groupings.is_empty(),
        };
        let mut beliefs = if member.neighbors > 0 && has_only_new_groups {
            self.with_neighbors(|neighbors, index| {
                neighbors.leave_out(index, places, groups.as_deref(), member.neighbors)
            })?
        } else {
            let pooled = runtime.once(&indexed.left_out, || {
                let groups = groups.as_ref().map(|all| &all[..stack.pooled]);
                self.posterior()?.left_out(runtime, groups, &member.solutions)
            })?;
            // Records beyond the pool are not used.
            let unused = if stack.pooled < stack.records.len() {
                self.beliefs(inputs, None, Needed::Variances)?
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
        let mut forecast = self.on_response_scale(inputs, beliefs);
        if groups.is_some() {
            forecast.take_groups_as_new(&member.process, &inputs.fields);
        }
        Ok(forecast)
    }

    /// As [`Self::leave_one_out`], without the random effects. A stack with groups pools all its records.
    pub fn left_out_population(&self, places: &[u32], inputs: &Inputs) -> Result<Forecast> {
        let Self { runtime, stacked: Stacked { stack, groups, .. }, member, indexed } = *self;
        let effects = runtime.once(&indexed.left_out_effects, || {
            let groups = groups.as_ref().filter(|_| stack.predicts_new_groups);
            let groups = groups.map(|groups| pick(groups, &stack.records));
            self.posterior()?.left_out_effects(runtime, groups.as_deref(), &member.solutions)
        })?;
        let effects: Vec<Vec<f64>> = effects.iter().map(|own| pick(own, places)).collect();
        Ok(self.leave_one_out(places, inputs)?.without(&effects))
    }

    /// The slope of the response in the process, at each of these beliefs about it.
    fn stretches(&self, beliefs: &[Estimate]) -> Vec<f64> {
        let warp = self.member.process.warp;
        beliefs.iter().map(|belief| warp.slope(warp.inverse(belief.value)).recip()).collect()
    }

    /// Joint draws of one latent function less its mean, on the scale of the response, and their variances. With a
    /// `support` they are one function, which new groups vary about.
    pub fn deviations(
        &self,
        function: usize,
        inputs: &Inputs,
        support: Option<&Inputs>,
        normals: Normals,
    ) -> Result<(Mat<f64>, Vec<f64>)> {
        let (Posterior { anchored, given, .. }, mut rows) = (self.posterior()?, self.model_rows(inputs));
        if support.is_some() {
            self.drop_new_paths(inputs, &mut rows)?;
        }
        let narrowing = self.narrowing(function);
        let support = support.map(|rows| self.model_rows(rows));
        let mut draws = narrowing.sqrt()
            * anchored.deviations(self.runtime, &given[function], &rows, support.as_ref(), normals)?;
        let mut beliefs = self.by_blocks(inputs)?.swap_remove(function);
        if support.is_some() {
            let unseen = self.variances_of_new_groups(inputs)?;
            beliefs.iter_mut().zip(unseen).for_each(|(own, unseen)| own.variance -= unseen);
        } else {
            draws += anchored.unseen_deviations(&rows, normals);
        }
        let stretches = self.stretches(&beliefs);
        let variances =
            beliefs.iter().zip(&stretches).map(|(own, stretch)| own.variance * stretch * stretch).collect();
        Ok((faer::ColRef::from_slice(&stretches).as_diagonal() * draws, variances))
    }

    pub fn sum_covariance(&self, function: usize, inputs: &Inputs, sums: WeightedSums) -> Result<Mat<f64>> {
        let Posterior { anchored, given, .. } = self.posterior()?;
        let stretches = match self.member.process.warp.is_straight() {
            true => vec![1.0; inputs.len()],
            false => self.stretches(&self.beliefs(inputs, None, Needed::Means)?[function]),
        };
        let shares = |rows: &[u32]| {
            faer::ColRef::from_slice(&pick(&stretches, rows)).as_diagonal() * sums.shares(rows)
        };
        let rows = self.model_rows(inputs);
        Ok(self.narrowing(function)
            * anchored.sum_covariance(self.runtime, &given[function], &rows, shares)?)
    }
}
