//! Fits a stack's [`Sandwich`]: the variance that its members' posteriors miss for censored times, and for a yes/no
//! response with sampling weights or clusters.
//!
//! About the stack's fitted function, a model is formed that is linear in some *features*: the design, and a line and a
//! square in each chosen column. Its coefficients have the covariance V₀ if the baseline hazard is held fixed and the
//! rows are independent, as the members assume. Their true covariance V has the baseline profiled out and, with weights
//! or clusters, is the sandwich of Lin and Wei (1989) and Binder (1992). The stack gets the directions in which V
//! exceeds V₀. Without a process or random effects the linear model is the stack itself, which then gets V in place of
//! V₀.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::excess::{Excess, Units};
use super::references::BaselineReferences;
use super::{References, Sandwich};
use crate::data::{Estimate, Family, Outcomes, Replicates, Sample, noise_at};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::refine::result::adjustment::{Adjustment, BoundedScore, Feature, FeatureSum};
use crate::refine::result::estimates::Estimates;
use crate::refine::result::stack::Stack;
use crate::response::{Hazard, Likelihood, Profile, RiskSets};
use crate::support::dense::{SymmetricMatrix, intercept_of, times};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean, range, standard_deviation};

/// The prior variance of a curve's coefficient. It matters only for a column that the baseline can stand in for.
const CURVE_VARIANCE: f64 = 0.25;

/// At most this many features follow the design, since the cost grows with the cube of their number.
const MOST_CURVES: usize = 120;

/// A square is standardised as if its standard deviation were at least this.
const LEAST_SPREAD_OF_SQUARE: f64 = 0.01;

/// The tolerance to which the baseline hazard is refitted to the stack's function.
const BASELINE_TOLERANCE: f64 = 1e-7;

impl Stack {
    /// Gives the stack the sandwich that it needs, if any, and adds its variance to that of the coefficients in
    /// `estimates`. `sample` has the records that the posteriors condition on, and the first `own` columns of `table`
    /// are the chosen ones. `has_shares` says whether the sample's counts are sampling weights.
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
        let design = sample.design();
        if is_whole && outcomes.are_yes_or_no() && look_counted(outcomes, &design) {
            return Ok(());
        }
        let curves = self.curves(table, own);
        let model = FeatureModel {
            runtime,
            outcomes,
            design: &design,
            features: design.clone().beside(&curves.design(table)),
            links: estimates.fitted.iter().copied().map(Estimate::exactly).collect(),
            units: is_robust.then(|| self.units(sample)),
            is_whole,
        };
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
        match &self.likelihood.hazard {
            Some(hazard) => of_level = model.fit_to_times(hazard, &mut sandwich)?,
            None => sandwich.loadings = model.loadings_of_yes_or_no(&self.likelihood)?,
        }

        for (at, entry) in estimates.beta_covariances[0].iter_mut().enumerate() {
            let (a, b) = (at / design.dim(), at % design.dim());
            let of_members = if is_whole { 0.0 } else { *entry };
            *entry = of_members
                + dot(sandwich.loadings.row(a), sandwich.loadings.row(b))
                + of_level[a] * of_level[b];
        }
        self.sandwich = Some(sandwich);
        Ok(())
    }

    /// The independent units of the `sample`: its clusters, or else its single rows.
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

    /// The features that follow the design. Each of the first `columns` columns of the `table` gives a standardised
    /// line and square or, if it is a factor, an indicator of each level.
    fn curves(&self, table: &Points, columns: usize) -> Adjustment {
        let factors = || self.members.iter().flat_map(|member| &member.process.reading.factors);
        let of_column = |column: usize| -> Vec<FeatureSum> {
            let values = table.column(column);
            let levels = factors().find(|own| own.column == column).map(|own| own.levels);
            let has_bend = levels.is_none() && {
                let (low, high) = range(values.iter().copied());
                values.iter().any(|&value| low < value && value < high)
            };
            let standardized = |score: BoundedScore, power: usize| {
                let raised: Vec<f64> =
                    values.iter().map(|&value| Feature::raised(score.at(value), power)).collect();
                let scale = if power == 1 {
                    1.0
                } else {
                    standard_deviation(&raised).max(LEAST_SPREAD_OF_SQUARE).recip()
                };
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

/// The model that is linear in the features, about the stack's fitted function.
struct FeatureModel<'a> {
    runtime: &'a Runtime,
    outcomes: &'a Outcomes,
    design: &'a Points,
    /// The design's columns, followed by the curves.
    features: Points,
    /// The stack's fitted linear predictor at each record, taken as exact.
    links: Vec<Estimate>,
    /// The independent units, if the covariance is to be robust.
    units: Option<Units>,
    /// Whether the sandwich replaces the members' variance.
    is_whole: bool,
}

impl FeatureModel<'_> {
    fn prior_precision(&self, feature: usize) -> f64 {
        if feature < self.design.dim() { COEFFICIENT_VARIANCE.recip() } else { CURVE_VARIANCE.recip() }
    }

    /// Fills in the loadings and the references of a `sandwich` for censored times. Returns the loading of each of the
    /// design's coefficients on the error of the baseline's overall level.
    fn fit_to_times(&self, hazard: &Arc<Hazard>, sandwich: &mut Sandwich) -> Result<Vec<f64>> {
        let Self { runtime, outcomes, design, is_whole, .. } = *self;
        let prior = |feature: usize| self.prior_precision(feature);
        let hazard = hazard.settled(runtime, outcomes, &self.links, BASELINE_TOLERANCE)?;
        let sets = RiskSets::new(runtime, hazard, outcomes, &self.links)?;
        let profile = Profile::new(&sets, &self.features);
        let robust = self.units.as_ref().map(|units| (units, profile.scores(&sets)));
        let excess =
            Excess::new(&profile.given_baseline, &profile.information(prior), &prior, robust, is_whole)?;
        let references = BaselineReferences::new(&sets, &profile, &excess, self.units.as_ref(), is_whole);
        sandwich.levels = references.levels();
        references.add_marks(runtime, sandwich)?;

        // Let T be the loadings, ū the mean features and c the centre of the overall level. A row with the features u
        // then has the coordinates Tᵀ(u − ū) − c. The intercept's column is one, so these are linear in u once Tᵀū + c
        // is subtracted from the intercept's loadings. The other centres are then counted from c too.
        let intercept = intercept_of(design).unwrap_or_else(|| vec![0.0; design.dim()]);
        let (level, level_variance) = references.common_level();
        let centre = times(excess.loadings.transpose(), &profile.centre);
        let loading = |feature: usize, at: usize| {
            excess.loadings[(feature, at)] - intercept.get(feature).unwrap_or(&0.0) * (centre[at] + level[at])
        };
        sandwich.loadings = Points::from_fn(self.features.dim(), centre.len(), loading);
        for centres in [&mut sandwich.levels.centres, &mut sandwich.marks.centres] {
            *centres =
                Points::from_fn(centres.len(), level.len(), |row, at| centres.row(row)[at] - level[at]);
        }
        // The overall level's own variance goes to the intercept alone, since a row gets that of its stratum.
        Ok(intercept.iter().map(|part| part * level_variance.sqrt()).collect())
    }

    /// The loadings for a yes/no response, which has no baseline. A row's information and score are read from its
    /// pseudo-datum, the normal observation that stands in for its response.
    fn loadings_of_yes_or_no(&self, likelihood: &Likelihood) -> Result<Points> {
        let Self { runtime, outcomes, features, links, .. } = self;
        let prior = |feature: usize| self.prior_precision(feature);
        let sites = likelihood.sites(runtime, outcomes, &vec![links.clone()])?.swap_remove(0);
        let precisions: Vec<f64> =
            (0..links.len()).map(|row| outcomes.count(row) / sites[row].datum.variance).collect();
        let columns: Vec<Vec<f64>> = (0..features.dim()).map(|at| features.column(at)).collect();
        let score = |row: usize| precisions[row] * (sites[row].datum.value - links[row].value);
        let scores = columns
            .iter()
            .map(|own| own.iter().enumerate().map(|(row, value)| value * score(row)).collect())
            .collect();
        let held = SymmetricMatrix::of_products(&columns, &precisions);
        let information =
            SymmetricMatrix::from_fn(held.size(), |a, b| held[(a, b)] + f64::from(a == b) * prior(a));
        let robust = self.units.as_ref().zip(Some(scores));
        let Excess { loadings, .. } = Excess::new(&held, &information, &prior, robust, self.is_whole)?;
        Ok(Points::from_fn(loadings.nrows(), loadings.ncols(), |row, at| loadings[(row, at)]))
    }
}

/// Whether the weights of a logistic regression are plausibly counts of rows, as `glm` takes them, so that no sandwich
/// is needed. They are if their distinct values are 1, 2, 3, … without a gap. They also are if the data look like a
/// contingency table: no two rows share both design and response, and at least half of the distinct rows of the
/// `design` occur with both responses.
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
