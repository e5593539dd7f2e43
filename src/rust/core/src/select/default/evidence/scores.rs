//! Two score tests of a term of the search's model: one of a line in it, and one of a main effect of any shape.
//!
//! A row's *score* is the slope of the log-likelihood in that row's mean. Both tests ask whether the scores of the
//! model without the term depend on the term. They pool all the likelihood's cells, and so see a faint main effect.
//!
//! Each cell shrinks the other terms' function on its own, so the pooled scores keep a little of that function. A
//! column that merely resembles it would show in them. The scores are therefore first regressed on features of the
//! other terms, and so are the tested features.

use faer::Mat;

use super::full_model::FullModel;
use super::needed::EvidenceNeeded;
use super::tested::Tested;
use crate::geometry::all_rows;
use crate::model::{Summands, Term};
use crate::select::default::bins::{Binning, clipped, is_heaped};
use crate::select::default::clusters::{coarsest_grouping, has_unmodelled_groups};
use crate::select::default::score_test::{CURVE_FEATURES, Scores, basis};
use crate::support::cholesky::Cholesky;
use crate::support::runtime::Result;

/// Random intercepts count as leaving at least this share of the rows' degrees of freedom.
const LEAST_FREE_SHARE: f64 = 0.5;

/// What the two score tests of one term share. Each returns a *margin*: its evidence as a multiple of what is needed.
pub(super) struct TermScoreTests<'a> {
    full: &'a FullModel<'a>,
    tested: &'a Tested<'a>,
    term: &'a Term,
    needed: EvidenceNeeded,
    /// The Cholesky factor for regressions on the linear mean and the other terms' features.
    root: Cholesky,
    /// The residuals of the whitened scores from that regression, with a column for each latent function.
    scores: Mat<f64>,
}

impl<'a> TermScoreTests<'a> {
    /// `reduced` has the scores of the model without the `tested` term.
    pub fn new(
        full: &'a FullModel,
        tested: &'a Tested,
        reduced: &Summands,
        needed: EvidenceNeeded,
    ) -> Result<Self> {
        let FullModel { stage, model, whitening, nuisance, .. } = full;
        let term = &model.terms[tested.term];
        let root = nuisance.root(|feature| nuisance.owners[feature] != Some(term.column))?;
        let whitened = whitening.scores(&stage.split_by_function(&reduced.scores));
        let scores = nuisance.residuals(&root, whitened.as_ref());
        Ok(Self { full, tested, term, needed, root, scores })
    }

    /// Tests a line in a number, or the means of a factor's levels.
    pub fn margin_of_line(&self) -> f64 {
        self.needed.margin_of_line(self.log_p_value(1))
    }

    /// Tests a main effect of any shape: in bins where those are valid, and otherwise by a smooth curve.
    pub fn margin_of_shape(&self) -> f64 {
        // Among rows that tie in a column, its own part is a function of the other terms alone, and so its bins would
        // be too. Beside a field (a `gp()` term), the scores within a bin are not independent.
        let has_many_ties = self.term.levels.is_none() && is_heaped(&self.tested.values);
        let gain = if has_many_ties || self.full.stage.has_fields() {
            self.needed.gain_of_p_value(self.log_p_value(2 * CURVE_FEATURES))
        } else {
            self.gain_in_bins()
        };
        gain / self.needed.gain
    }

    /// Returns the logarithm of the p-value of the term's first `count` features together, or of a factor's means.
    /// Several latent functions give their least p-value, with Bonferroni's correction.
    fn log_p_value(&self, count: usize) -> f64 {
        let FullModel { stage, whitening, nuisance, .. } = self.full;
        let column = self.term.column;
        let features = whitening.features(&basis(stage, column, stage.len(), count));
        let features = nuisance.residuals(&self.root, features.as_ref());
        let held_features = nuisance.owners.iter().filter(|&&owner| owner != Some(column)).count();
        let free_share = 1.0 - held_features as f64 / stage.len() as f64;
        let of_function = |function: usize| {
            let values = self.scores.col_as_slice(function);
            let scores = Scores { values, free_share, clusters: &self.tested.clusters };
            scores.nested_tests(features.as_ref()).last().copied().unwrap_or(0.0)
        };
        let functions = self.scores.ncols();
        (0..functions).map(of_function).fold(0.0, f64::min) + (functions as f64).ln()
    }

    /// Tests the scores in bins of the term's own part, which is what the other terms leave of it. Returns the gain in
    /// log-likelihood z² / 2 of the best test, less the logarithm of the number of tests.
    ///
    /// If the term varies mostly between the levels of a random effect, those levels take the place of the rows.
    fn gain_in_bins(&self) -> f64 {
        let Tested { values, own_part, .. } = self.tested;
        let working = &self.full.stage.working;
        let sample = &working.observed;
        if has_unmodelled_groups(sample) {
            return 0.0;
        }
        let rows = all_rows(own_part.len());
        let rows_by_level = coarsest_grouping(sample, values).map(|grouping| grouping.members(&rows));
        let binned_values: Vec<f64> = match &rows_by_level {
            Some(levels) => levels.iter().map(|members| own_part[members[0]]).collect(),
            None => own_part.clone(),
        };
        // Under a random intercept a level's scores sum to about zero. Each level thus uses up a degree of freedom, and
        // the squared scores understate the variance.
        let spent_freedom = match rows_by_level {
            Some(_) => 0,
            None => sample.groupings.iter().map(|grouping| grouping.members(&rows).len()).max().unwrap_or(0),
        };
        let free_share = (1.0 - spent_freedom as f64 / rows.len() as f64).max(LEAST_FREE_SHARE);
        let binning = Binning::new(&binned_values, self.term.levels);

        let scores = self.unwhitened_scores();
        let gain_of_function = |function: usize| {
            let scores = scores.col_as_slice(function);
            let level_sum = |members: &Vec<usize>| members.iter().map(|&row| scores[row]).sum();
            let scores = match &rows_by_level {
                Some(levels) => clipped(&levels.iter().map(level_sum).collect::<Vec<f64>>()),
                None => clipped(scores),
            };
            0.5 * robust_z_in_bins(&binning, &binned_values, &scores, free_share).powi(2)
        };
        let test_count = (binning.test_count() * working.functions()) as f64;
        (0..scores.ncols()).map(gain_of_function).fold(0.0, f64::max) - test_count.ln()
    }

    /// Returns the scores on the rows' own scale. Whitening them as features undoes their whitening as scores, though
    /// only approximately if there are several random intercepts, or one whose rows differ in precision.
    fn unwhitened_scores(&self) -> Mat<f64> {
        let columns: Vec<Vec<f64>> =
            (0..self.scores.ncols()).map(|function| self.scores.col_as_slice(function).to_vec()).collect();
        self.full.whitening.features(&columns)
    }
}

/// Returns the largest z-score of the tests of standardised `scores` in bins of the `values`. The variance of a bin's
/// sum is the larger of its sum of squares, which guards against uneven noise, and its count, which guards against
/// skewed noise. It is divided by the `free_share` of the degrees of freedom.
fn robust_z_in_bins(binning: &Binning, values: &[f64], scores: &[f64], free_share: f64) -> f64 {
    let with_squares: Vec<[f64; 2]> = scores.iter().map(|&score| [score, score * score]).collect();
    let tally = binning.tally(values, &with_squares);
    let [sums, squares] = &tally.sums;
    let variances: Vec<f64> =
        squares.iter().zip(&tally.counts).map(|(squares, count)| squares.max(*count) / free_share).collect();
    binning.dependence(sums, &variances).z
}
