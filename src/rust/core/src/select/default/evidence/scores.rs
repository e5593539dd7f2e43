//! Two tests of whether the scores of the model without a term depend on that term. They pool all the cells, and so see
//! a faint main effect.

use faer::Mat;

use super::tested::Tested;
use super::{Evidence, FullModel, STRICT_RATE};
use crate::geometry::all_rows;
use crate::model::Summands;
use crate::select::default::bins::{Binning, clipped, is_heaped};
use crate::select::default::score_test::{CURVE, Scores, basis};
use crate::support::cholesky::Cholesky;
use crate::support::runtime::Result;

/// The scores of the model without a term, beside the features of the other terms.
///
/// Each cell shrinks the other terms' function on its own, so the scores of all the cells keep a little of that function.
/// A column that merely resembles it would show in them, unless both are first rid of those features.
pub(super) struct Beside<'a> {
    full: &'a FullModel<'a>,
    column: usize,
    root: Cholesky,
    /// Whitened, with a column for each latent function.
    scores: Mat<f64>,
}

impl<'a> Beside<'a> {
    pub fn new(full: &'a FullModel, tested: &Tested, rest: &Summands) -> Result<Self> {
        let column = full.model.terms[tested.term].column;
        let root = full.nuisance.root(|at| full.nuisance.owners[at] != Some(column))?;
        let scores: Vec<Vec<f64>> =
            rest.scores.chunks_exact(tested.values.len()).map(<[f64]>::to_vec).collect();
        let scores = full.nuisance.residuals(&root, full.whitening.scores(&scores).as_ref());
        Ok(Self { full, column, root, scores })
    }
}

impl Evidence<'_> {
    /// The logarithm of the p-value of the term's line and further features, `count` in all, or of a factor's means.
    pub(super) fn chance(&self, beside: &Beside, tested: &Tested, count: usize) -> f64 {
        let (Beside { full, column, root, scores }, rows) = (beside, self.stage.len());
        let features = full.whitening.features(&basis(self.stage, *column, rows, count));
        let features = full.nuisance.residuals(root, features.as_ref());
        let spent = full.nuisance.owners.iter().filter(|&&owner| owner != Some(*column)).count();
        let of_function = |function: usize| {
            let freedom = 1.0 - spent as f64 / rows as f64;
            let scores =
                Scores { values: scores.col_as_slice(function), freedom, clusters: &tested.clusters };
            scores.nested_tests(features.as_ref()).last().copied().unwrap_or(0.0)
        };
        (0..scores.ncols()).map(of_function).fold(0.0, f64::min) + (scores.ncols() as f64).ln()
    }

    /// The evidence for a main effect of any shape, as the gain in log-likelihood that has the same chance.
    pub(super) fn gain_of_shape(&self, beside: &Beside, tested: &Tested) -> f64 {
        let Beside { full, scores, .. } = beside;
        let levels = full.model.terms[tested.term].levels;
        // Among rows that tie in a column, its own part is a function of the other terms alone, and so would its bins be.
        // Beside a field, the scores within a bin are not independent.
        if levels.is_none() && is_heaped(&tested.values) || self.stage.has_fields() {
            let candidates = self.stage.problem.covariates.width() as f64;
            return self.needed + (STRICT_RATE / candidates).ln() - self.chance(beside, tested, 2 * CURVE);
        }
        // Whitening them as features undoes their whitening as scores.
        let scores: Vec<Vec<f64>> = (0..scores.ncols()).map(|at| scores.col_as_slice(at).to_vec()).collect();
        self.gain_in_bins(tested, levels, &full.whitening.features(&scores))
    }

    /// The score test in bins of what is the term's `own`, as the gain that has the same chance. If its `values` vary
    /// mostly between some groups, those take the place of the rows.
    fn gain_in_bins(
        &self,
        Tested { values, own, .. }: &Tested,
        levels: Option<usize>,
        scores: &Mat<f64>,
    ) -> f64 {
        let (given, rows) = (&self.stage.working.given, all_rows(own.len()));
        if given.groups.is_some() && given.groupings.is_empty() {
            return 0.0;
        }
        let units = self.stage.grouping_of(values).map(|grouping| grouping.members(&rows));
        let own: Vec<f64> =
            units.as_ref().map_or(own.to_vec(), |units| units.iter().map(|unit| own[unit[0]]).collect());
        // A group's scores sum to about zero, so each says a little more than its square shows.
        let spent =
            given.groupings.iter().map(|own| own.members(&rows).len()).max().filter(|_| units.is_none());
        let freedom = (1.0 - spent.unwrap_or(0) as f64 / rows.len() as f64).max(0.5);
        let binning = Binning::new(&own, levels);
        let gain_of = |scores: &[f64]| {
            let totals = |units: &Vec<Vec<usize>>| {
                units.iter().map(|unit| unit.iter().map(|&row| scores[row]).sum()).collect()
            };
            let scores = clipped(&units.as_ref().map_or(scores.to_vec(), totals));
            let tally =
                binning.tally(&own, &scores.iter().map(|&score| [score, score * score]).collect::<Vec<_>>());
            // A bin's own squares guard against uneven noise, and its count against skewed noise.
            let variances: Vec<f64> = tally.sums[1]
                .iter()
                .zip(&tally.counts)
                .map(|(squares, count)| squares.max(*count) / freedom)
                .collect();
            0.5 * binning.dependence(&tally.sums[0], &variances).z.powi(2)
        };
        let tests = (binning.shapes() * self.stage.working.functions()) as f64;
        (0..scores.ncols()).map(|at| gain_of(scores.col_as_slice(at))).fold(0.0, f64::max) - tests.ln()
    }
}
