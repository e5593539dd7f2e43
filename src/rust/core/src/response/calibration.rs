//! Checks a Gaussian fit's intervals against its leave-one-out errors, and reshapes them where they are off.

use std::sync::LazyLock;

use super::curve::normal_reach;
use crate::data::Estimate;
use crate::support::interpolation::broken_line;
use crate::support::random::mixed;
use crate::support::stats::quantile;

/// The coverages at which intervals are matched.
const LEVELS: [f64; 5] = [0.5, 0.8, 0.9, 0.95, 0.99];
const USUAL: usize = 3;

/// Quantiles need this many errors. With fewer, only the errors' overall size is matched.
const LEAST_ROWS: usize = 100;

/// Without noise a few large errors set that size, and it would say little about the others.
const LEAST_EXACT_ROWS: usize = 40;

/// So many standard errors of a coverage are put down to chance: of a shortfall at 95%, of an excess there, and of either
/// at any level. Too narrow an interval does more harm than too wide a one, so a shortfall needs less proof.
const TOLERATED_SHORTFALL: f64 = 1.0;
const TOLERATED_EXCESS: f64 = 2.0;
const TOLERATED_ANYWHERE: f64 = 3.0;

/// Errors are skewed if the signs of the largest tenth are this many standard errors from balance.
const PLAINLY_SKEWED: f64 = 3.0;

/// At each level, the factors on the model's own reach.
#[derive(Debug, Clone)]
pub struct Calibration {
    pub stretch: Vec<f64>,
    /// For the two ends of a prediction interval, where they differ.
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl Default for Calibration {
    fn default() -> Self {
        Self { stretch: vec![1.0; LEVELS.len()], lower: Vec::new(), upper: Vec::new() }
    }
}

/// Among the rows of one point, left-out `predictions` differ only by the response that was left out, and would give its
/// error away. So before errors are sorted by prediction, each is moved uniformly within its own variance.
pub(crate) fn blurred_predictions(predictions: impl Iterator<Item = Estimate>) -> Vec<f64> {
    let blurred = |(row, prediction): (usize, Estimate)| {
        let uniform = mixed(row as u64 + 1) as f64 / u64::MAX as f64 - 0.5;
        prediction.value + uniform * (12.0 * prediction.variance).sqrt()
    };
    predictions.enumerate().map(blurred).collect()
}

/// The factor at any `level`. An interval's reach is linear in the normal one between the matched levels.
fn interpolated(factors: &[f64], level: f64) -> f64 {
    static REACHES: LazyLock<[f64; 5]> = LazyLock::new(|| LEVELS.map(normal_reach));
    if let Some(at) = LEVELS.iter().position(|&own| own == level.clamp(LEVELS[0], LEVELS[LEVELS.len() - 1])) {
        return factors[at];
    }
    let stretched: Vec<f64> = REACHES.iter().zip(factors).map(|(reach, factor)| reach * factor).collect();
    broken_line(&*REACHES, &stretched, normal_reach(level)) / normal_reach(level)
}

impl Calibration {
    /// The factor on standard deviations for an interval of this `level`.
    pub(super) fn stretch_at(&self, level: f64) -> f64 {
        interpolated(&self.stretch, level)
    }

    /// Those for the lower and the upper end of a prediction interval.
    pub(super) fn ends_at(&self, level: f64) -> (f64, f64) {
        let of = |end: &[f64]| interpolated(if end.is_empty() { &self.stretch } else { end }, level);
        (of(&self.lower), of(&self.upper))
    }

    /// Of the same shape, but with 95% intervals at least this `share` as wide as the model's own.
    pub(crate) fn no_narrower_than(mut self, share: f64) -> Self {
        let narrowing = (self.stretch[USUAL] / share).clamp(f64::MIN_POSITIVE, 1.0);
        let factors = self.stretch.iter_mut().chain(&mut self.lower).chain(&mut self.upper);
        factors.for_each(|factor| *factor /= narrowing);
        self
    }

    pub(crate) fn of(mut errors: Vec<f64>, is_exact: bool) -> Self {
        let n = errors.len() as f64;
        let mut found = Self::default();
        if errors.len() < if is_exact { LEAST_EXACT_ROWS } else { LEAST_ROWS } {
            let square = errors.iter().map(|error| error * error).sum::<f64>() / n;
            if square > 1.0 + (2.0 / n).sqrt() {
                found.stretch.fill(square.sqrt());
            }
            return found;
        }
        errors.sort_unstable_by(|a, b| a.abs().total_cmp(&b.abs()));
        let sizes: Vec<f64> = errors.iter().map(|error| error.abs()).collect();
        let reaches = LEVELS.map(normal_reach);
        let deviate = |at: usize| {
            (sizes.partition_point(|&size| size <= reaches[at]) as f64 / n - LEVELS[at])
                / (LEVELS[at] * (1.0 - LEVELS[at]) / n).sqrt()
        };
        // As in James and Stein's rule, the factors move from one by what chance cannot explain.
        let beyond = |deviate: f64, tolerated: f64| 1.0 - (tolerated / deviate.max(tolerated)).powi(2);
        let at_usual =
            beyond(-deviate(USUAL), TOLERATED_SHORTFALL).max(beyond(deviate(USUAL), TOLERATED_EXCESS));
        let trust = (0..LEVELS.len())
            .map(|at| beyond(deviate(at).abs(), TOLERATED_ANYWHERE))
            .fold(at_usual, f64::max);
        let factors = |reach: &dyn Fn(f64) -> f64| {
            LEVELS.iter().zip(reaches).map(|(&level, normal)| reach(level).max(0.0) / normal).collect()
        };
        let whole: Vec<f64> = factors(&|level| quantile(&sizes, level));
        found.stretch = whole.iter().map(|factor| 1.0 + trust * (factor - 1.0)).collect();
        let largest = &errors[errors.len() - errors.len() / 10..];
        if largest.iter().map(|error| error.signum()).sum::<f64>().abs()
            > PLAINLY_SKEWED * (largest.len() as f64).sqrt()
        {
            errors.sort_unstable_by(f64::total_cmp);
            found.lower = factors(&|level| -quantile(&errors, 0.5 - 0.5 * level));
            found.upper = factors(&|level| quantile(&errors, 0.5 + 0.5 * level));
        }
        found
    }
}
