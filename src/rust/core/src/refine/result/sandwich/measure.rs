//! Measures a stack's [`Sandwich`], in a model that is linear in some features about the stack's fitted function.
//!
//! That model has the covariance V₀ where the baseline is held and the rows are independent, as in the members'
//! posteriors. Its true covariance V has the baseline profiled out and, with weights or clusters, is the sandwich of
//! Lin and Wei (1989) and Binder (1992). The stack gets the directions in which V exceeds V₀. Without a process or
//! random effects the linear model is the stack itself, which then gets V in place of V₀.

use std::collections::BTreeSet;

use super::excess::{Excess, Units};
use super::references::OfTimes;
use super::{References, Sandwich};
use crate::data::{Estimate, Family, Outcomes, Replicates, Sample, noise_at};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::refine::result::adjustment::{Adjustment, BoundedScore, Feature, FeatureSum};
use crate::refine::result::estimates::Estimates;
use crate::refine::result::stack::Stack;
use crate::response::{Profile, RiskSets};
use crate::support::dense::{Matrix, intercept_of, times};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean, range, standard_deviation};

/// The prior variance of a curve's coefficient. It matters only for a column that the baseline can stand in for.
const CURVE_VARIANCE: f64 = 0.25;
const MOST_CURVES: usize = 120;

impl Stack {
    /// Gives it the sandwich that its pooled `sample` needs, if any, and adds that to the `estimates`. The first `own`
    /// columns of the `table` are the chosen ones. The sample's counts are sampling weights if it `has_shares`.
    pub(crate) fn fit_sandwich(
        &mut self,
        runtime: &Runtime,
        sample: &Sample,
        has_shares: bool,
        (table, own): (&Points, usize),
        estimates: &mut Estimates,
    ) -> Result<()> {
        let outcomes = &sample.outcomes;
        let is_robust = sample.has_clusters || (has_shares && !outcomes.counts.is_empty());
        self.sandwich = None;
        if !(outcomes.family == Family::Survival || (is_robust && outcomes.are_yes_or_no())) {
            return Ok(());
        }
        let is_whole = !sample.has_effects() && self.members.iter().all(|own| !own.process.reads_beyond(0));
        let (curves, design) = (self.curves(table, own), sample.design());
        let features = design.clone().beside(&curves.design(table));
        let prior =
            |at: usize| if at < design.dim() { COEFFICIENT_VARIANCE.recip() } else { CURVE_VARIANCE.recip() };
        let links: Vec<Estimate> = estimates.fitted.iter().copied().map(Estimate::exactly).collect();
        if is_whole && outcomes.are_yes_or_no() && look_counted(outcomes, &design) {
            return Ok(());
        }
        let clusters = is_robust.then(|| self.units(sample));
        let mut sandwich = Sandwich {
            curves,
            loadings: Points::default(),
            is_whole,
            is_robust,
            levels: References::default(),
            marks: References::default(),
            mark_strata: Vec::new(),
            mark_times: Vec::new(),
        };

        let mut of_level = vec![0.0; design.dim()];
        if let Some(hazard) = &self.likelihood.hazard {
            let sets =
                RiskSets::new(runtime, hazard.settled(runtime, outcomes, &links, 1e-7)?, outcomes, &links)?;
            let profile = Profile::new(&sets, &features);
            let robust = clusters.as_ref().map(|clusters| (clusters, profile.scores(&sets)));
            let excess =
                Excess::new(&profile.given_baseline, &profile.information(prior), &prior, robust, is_whole)?;
            let of_times = OfTimes::new(&sets, &profile, &excess, clusters.as_ref(), is_whole);
            sandwich.levels = of_times.levels();
            of_times.add_marks(runtime, &mut sandwich)?;
            // With loadings T and a common centre c, a row has the coordinates Tᵀ(u - ū) - c. Its intercept's column is one,
            // so that is linear in u if Tᵀū + c is taken from the intercept's loadings. The other centres are then counted
            // from c too. The common level's own variance is the intercept's alone, since a row has that of its stratum.
            let ones = intercept_of(&design).unwrap_or_else(|| of_level.clone());
            let (level, variance) = of_times.common_level();
            let centre = times(excess.loadings.transpose(), &profile.centre);
            let entry = |feature: usize, at: usize| {
                excess.loadings[(feature, at)] - ones.get(feature).unwrap_or(&0.0) * (centre[at] + level[at])
            };
            sandwich.loadings = Points::from_fn(features.dim(), centre.len(), entry);
            for centres in [&mut sandwich.levels.centres, &mut sandwich.marks.centres] {
                *centres =
                    Points::from_fn(centres.len(), level.len(), |row, at| centres.row(row)[at] - level[at]);
            }
            of_level = ones.iter().map(|one| one * variance.sqrt()).collect();
        } else {
            let sites = self.likelihood.sites(runtime, outcomes, &vec![links.clone()])?.swap_remove(0);
            let precisions: Vec<f64> =
                (0..links.len()).map(|row| outcomes.count(row) / sites[row].datum.variance).collect();
            let columns: Vec<Vec<f64>> = (0..features.dim()).map(|at| features.column(at)).collect();
            let score = |row: usize| precisions[row] * (sites[row].datum.value - links[row].value);
            let scores = columns
                .iter()
                .map(|own| own.iter().enumerate().map(|(row, value)| value * score(row)).collect())
                .collect();
            let held = Matrix::of_products(&columns, &precisions);
            let information =
                Matrix::from_fn(held.size(), |a, b| held[(a, b)] + f64::from(a == b) * prior(a));
            let Excess { loadings, .. } =
                Excess::new(&held, &information, &prior, clusters.as_ref().zip(Some(scores)), is_whole)?;
            sandwich.loadings =
                Points::from_fn(loadings.nrows(), loadings.ncols(), |row, at| loadings[(row, at)]);
        }

        for (at, entry) in estimates.beta_covariances[0].iter_mut().enumerate() {
            let (a, b) = (at / design.dim(), at % design.dim());
            *entry = if is_whole { 0.0 } else { *entry }
                + dot(sandwich.loadings.row(a), sandwich.loadings.row(b))
                + of_level[a] * of_level[b];
        }
        self.sandwich = Some(sandwich);
        Ok(())
    }

    fn units(&self, sample: &Sample) -> Units {
        match sample.groups.clone().filter(|_| sample.has_clusters) {
            Some(codes) => Units { codes, scales: vec![1.0; sample.len()] },
            None => {
                // Single rows that are clusters are never merged, so their counts are weights.
                let rows = |at: usize| if sample.has_clusters { 1.0 } else { noise_at(&self.counts, at) };
                Units {
                    codes: all_rows(sample.len()),
                    scales: (0..sample.len()).map(|at| rows(at).sqrt().recip()).collect(),
                }
            }
        }
    }

    /// A standardised line and square in each of the `table`'s first so many `columns`, or an indicator of each level.
    fn curves(&self, table: &Points, columns: usize) -> Adjustment {
        let factors = || self.members.iter().flat_map(|member| &member.process.reading.factors);
        let of_column = |column: usize| -> Vec<FeatureSum> {
            let (values, levels) =
                (table.column(column), factors().find(|own| own.column == column).map(|own| own.levels));
            let has_bend = levels.is_none() && {
                let (low, high) = range(values.iter().copied());
                values.iter().any(|&value| low < value && value < high)
            };
            let standardized = |score: BoundedScore, power: usize| {
                let raised: Vec<f64> =
                    values.iter().map(|&value| Feature::raised(score.at(value), power)).collect();
                let scale = if power == 1 { 1.0 } else { standard_deviation(&raised).max(0.01).recip() };
                FeatureSum {
                    features: vec![Feature { score, power, partner: None }],
                    centres: vec![mean(&raised)],
                    coefficients: vec![scale],
                }
            };
            let scores = BoundedScore::all(column, &values, levels).into_iter();
            scores
                .flat_map(|score| (1..=1 + usize::from(has_bend)).map(move |power| (score, power)))
                .map(|(score, power)| standardized(score, power))
                .collect()
        };
        Adjustment {
            propensities: (0..columns).flat_map(of_column).take(MOST_CURVES).collect(),
            modifiers: Vec::new(),
        }
    }
}

/// Whether the weights of a logistic regression are plausibly counts, as `glm` takes them. Those run from one to the
/// largest without a gap; or they belong to a table, which has a row for each response at most points of its `design`.
fn look_counted(outcomes: &Outcomes, design: &Points) -> bool {
    let mut counts = outcomes.counts.clone();
    counts.sort_unstable_by(f64::total_cmp);
    counts.dedup();
    let is_table = |Replicates { first_rows, point_of, .. }: Replicates| {
        let cells: BTreeSet<(u32, bool)> =
            point_of.iter().zip(&outcomes.y).map(|(&point, &y)| (point, y > 0.0)).collect();
        cells.len() == design.len() && 2 * cells.len() >= 3 * first_rows.len()
    };
    (1..).zip(&counts).all(|(whole, &count)| count == f64::from(whole))
        || Replicates::of(design, None).is_some_and(is_table)
}
