//! Calibrates the intervals of a Gaussian fit against its leave-one-out errors.
//!
//! At the end of a fit, each checked row's error is divided by its predictive standard deviation. If the model is
//! right, those standardised errors are standard normal. Where they are not, an interval's half-width is multiplied by
//! a *stretch*: the errors' empirical quantile over the normal quantile. There is a stretch for each of five coverage
//! levels. Like a James-Stein estimate, the stretches move away from one only as far as chance cannot explain the
//! errors' coverage. Plainly skewed errors also give each end of a prediction interval a stretch of its own.

use std::sync::LazyLock;

use super::curve::critical_value;
use crate::data::Estimate;
use crate::support::interpolation::broken_line;
use crate::support::random::mixed;
use crate::support::stats::quantile;

/// Intervals are matched to the errors at these coverage levels.
const LEVELS: [f64; 5] = [0.5, 0.8, 0.9, 0.95, 0.99];

/// The stretch at this level also serves for standard errors and draws, which have no level of their own.
pub(crate) const USUAL_LEVEL: f64 = LEVELS[USUAL_INDEX];
const USUAL_INDEX: usize = 3;

/// Quantiles are matched only with at least this many errors. With fewer, only the errors' mean square is matched.
const LEAST_ROWS: usize = 100;

/// A response without noise matches quantiles from this smaller number on. A few large errors set its mean square,
/// which would say little about the other errors.
const LEAST_EXACT_ROWS: usize = 40;

/// Coverage may fall short of 95% by this many standard errors before the intervals change. An interval that is too
/// narrow does more harm than one that is too wide, so a shortfall needs less proof than an excess.
const TOLERATED_SHORTFALL: f64 = 1.0;

/// Coverage may exceed 95% by this many standard errors before the intervals change.
const TOLERATED_EXCESS: f64 = 2.0;

/// At any level, coverage may be off in either direction by this many standard errors before the intervals change.
const TOLERATED_ANYWHERE: f64 = 3.0;

/// The errors count as skewed if the signs of their largest tenth are more than this many standard errors from balance.
const PLAINLY_SKEWED: f64 = 3.0;

/// The factors on the half-widths of the model's own intervals, with an entry for each of the five coverage levels.
#[derive(Debug, Clone)]
pub struct Calibration {
    /// The factors for both ends of an interval.
    pub stretch: Vec<f64>,
    /// The factors for the lower end of a prediction interval. They are empty unless the errors are skewed.
    pub lower: Vec<f64>,
    /// The factors for the upper end of a prediction interval. They are empty unless the errors are skewed.
    pub upper: Vec<f64>,
}

impl Default for Calibration {
    fn default() -> Self {
        Self { stretch: vec![1.0; LEVELS.len()], lower: Vec::new(), upper: Vec::new() }
    }
}

impl Calibration {
    /// Calibrates against some standardised leave-one-out `errors`. `is_exact` says that the response has no noise.
    pub(crate) fn of(mut errors: Vec<f64>, is_exact: bool) -> Self {
        let least_rows = if is_exact { LEAST_EXACT_ROWS } else { LEAST_ROWS };
        if errors.len() < least_rows {
            return Self::by_mean_square(&errors);
        }
        errors.sort_unstable_by(|a, b| a.abs().total_cmp(&b.abs()));
        let sizes: Vec<f64> = errors.iter().map(|error| error.abs()).collect();
        let trust = trust_in_quantiles(&sizes);
        let empirical = stretches_to(|level| quantile(&sizes, level));
        let stretch = empirical.iter().map(|factor| 1.0 + trust * (factor - 1.0)).collect();

        let largest_tenth = &errors[errors.len() - errors.len() / 10..];
        let imbalance = largest_tenth.iter().map(|error| error.signum()).sum::<f64>().abs();
        if imbalance > PLAINLY_SKEWED * (largest_tenth.len() as f64).sqrt() {
            errors.sort_unstable_by(f64::total_cmp);
            let lower = stretches_to(|level| -quantile(&errors, 0.5 - 0.5 * level));
            let upper = stretches_to(|level| quantile(&errors, 0.5 + 0.5 * level));
            return Self { stretch, lower, upper };
        }
        Self { stretch, lower: Vec::new(), upper: Vec::new() }
    }

    /// Widens every interval by the root mean square of a few `errors`, if their mean square exceeds one by more than
    /// its standard error √(2 / n). Few errors never narrow an interval.
    fn by_mean_square(errors: &[f64]) -> Self {
        let n = errors.len() as f64;
        let mean_square = errors.iter().map(|error| error * error).sum::<f64>() / n;
        let mut calibration = Self::default();
        if mean_square > 1.0 + (2.0 / n).sqrt() {
            calibration.stretch.fill(mean_square.sqrt());
        }
        calibration
    }

    /// Scales all factors up alike, if need be, until 95% intervals are at least `share` times as wide as the model's
    /// own.
    pub(crate) fn no_narrower_than(mut self, share: f64) -> Self {
        let narrowing = (self.stretch[USUAL_INDEX] / share).clamp(f64::MIN_POSITIVE, 1.0);
        let factors = self.stretch.iter_mut().chain(&mut self.lower).chain(&mut self.upper);
        factors.for_each(|factor| *factor /= narrowing);
        self
    }

    /// The factor on standard deviations for a symmetric interval of any `level`.
    pub(super) fn stretch_at(&self, level: f64) -> f64 {
        interpolated(&self.stretch, level)
    }

    /// The factors for the lower and the upper end of a prediction interval of any `level`.
    pub(super) fn end_stretches_at(&self, level: f64) -> (f64, f64) {
        let of_end =
            |factors: &[f64]| interpolated(if factors.is_empty() { &self.stretch } else { factors }, level);
        (of_end(&self.lower), of_end(&self.upper))
    }
}

/// At each of the [`LEVELS`], the factor that turns the normal half-width into the `half_width` of that level.
fn stretches_to(half_width: impl Fn(f64) -> f64) -> Vec<f64> {
    LEVELS.iter().map(|&level| half_width(level).max(0.0) / critical_value(level)).collect()
}

/// The share of the way from one to the empirical stretches that the calibration goes, given the sorted absolute
/// `sizes` of the errors. A coverage that is off by z standard errors, of which t are tolerated, earns the share
/// 1 - (t / z)². The largest share over all the checks counts.
fn trust_in_quantiles(sizes: &[f64]) -> f64 {
    let n = sizes.len() as f64;
    let coverage_z = |level: f64| {
        let half_width = critical_value(level);
        let coverage = sizes.partition_point(|&size| size <= half_width) as f64 / n;
        (coverage - level) / (level * (1.0 - level) / n).sqrt()
    };
    let earned = |z: f64, tolerated: f64| 1.0 - (tolerated / z.max(tolerated)).powi(2);
    let usual_z = coverage_z(USUAL_LEVEL);
    let at_usual_level = earned(-usual_z, TOLERATED_SHORTFALL).max(earned(usual_z, TOLERATED_EXCESS));
    LEVELS
        .iter()
        .map(|&level| earned(coverage_z(level).abs(), TOLERATED_ANYWHERE))
        .fold(at_usual_level, f64::max)
}

/// The factor at any `level`, from the `factors` at the [`LEVELS`]. Between those levels the calibrated half-width is
/// linear in the normal half-width, and beyond them the nearest level's factor holds.
fn interpolated(factors: &[f64], level: f64) -> f64 {
    static CRITICAL_VALUES: LazyLock<[f64; 5]> = LazyLock::new(|| LEVELS.map(critical_value));
    let clamped = level.clamp(LEVELS[0], LEVELS[LEVELS.len() - 1]);
    if let Some(at) = LEVELS.iter().position(|&matched| matched == clamped) {
        return factors[at];
    }
    let half_widths: Vec<f64> =
        CRITICAL_VALUES.iter().zip(factors).map(|(normal, factor)| normal * factor).collect();
    broken_line(&*CRITICAL_VALUES, &half_widths, critical_value(level)) / critical_value(level)
}

/// Adds to each leave-one-out prediction a fixed pseudo-random uniform jitter, whose variance is the prediction's own.
///
/// Errors are often sorted by their predictions, to see how they vary with the mean. But among rows with the same
/// covariates, the predictions differ only through the response that was left out, so their order would give the errors
/// away. The jitter hides those differences.
pub(crate) fn blurred_predictions(predictions: impl Iterator<Item = Estimate>) -> Vec<f64> {
    let blurred = |(row, prediction): (usize, Estimate)| {
        // A uniform variable of unit width has the variance 1/12.
        let uniform = mixed(row as u64 + 1) as f64 / u64::MAX as f64 - 0.5;
        prediction.value + uniform * (12.0 * prediction.variance).sqrt()
    };
    predictions.enumerate().map(blurred).collect()
}
