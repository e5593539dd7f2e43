//! Carries a forecast from the scale of the linear predictors to the scale of a quantity that the user asks for.
//!
//! A *curve* is a function of a row's linear predictors, or *links*: the mean response, the classes' chances, the
//! chances of surviving some times. It has one or more *columns*, such as one for each class. A forecast gives a normal
//! *belief* about each link, and this file turns those beliefs into the curve's estimate, variance and interval.
//!
//! Two kinds of variance must be kept apart. The belief's own variance is uncertainty, and sets the width of a
//! confidence interval. A row's `noise` is real variation of new observations about the link: the curve is averaged
//! over the noise, and an interval is for that average.

use super::row_forecast::{RowForecast, normal_nodes};
use crate::data::Estimate;
use crate::support::stats::{normal_quantile, range};

/// Under a log link the mean is exp(m + v / 2), which would explode where the uncertainty v is large, far from the
/// data. The uncertainty therefore counts only up to this variance.
const MOST_LOG_VARIANCE: f64 = 2.0;

/// [`Curve::moments`] uses at least this many nodes on each side of the mean.
const LEAST_MOMENT_NODES: i32 = 12;

/// The half-width of a standard normal's central interval of this `level`: 1.96 for 0.95.
pub(super) fn critical_value(level: f64) -> f64 {
    -normal_quantile(0.5 - 0.5 * level)
}

/// A function of a row's linear predictors. Each method but `peaks` and `band` returns one entry for each column.
///
/// The default methods integrate numerically over a single linear predictor. A curve of several overrides them.
pub(crate) trait Curve: Sync {
    /// The curve at known linear predictors.
    fn at(&self, links: &[f64]) -> Vec<f64>;

    /// The curve's mean and variance over normal linear predictors. Of their variance, `real_variance` is true
    /// variation between groups and rows, and the rest is uncertainty. Only [`Exponential`] treats the two differently.
    fn moments(&self, links: &[Estimate], _real_variance: f64) -> Vec<Estimate> {
        // Summing deviations from the curve at the mean keeps a small variance from being lost in rounding.
        let centres = self.at(&[links[0].value]);
        let mut sums = vec![(0.0, 0.0); centres.len()];
        for (link, weight) in normal_nodes(links[0], LEAST_MOMENT_NODES) {
            let values = self.at(&[link]);
            for ((first, second), (value, centre)) in sums.iter_mut().zip(values.iter().zip(&centres)) {
                *first += weight * (value - centre);
                *second += weight * (value - centre).powi(2);
            }
        }
        let of_column = |(centre, (first, second)): (&f64, (f64, f64))| Estimate {
            value: centre + first,
            variance: (second - first * first).max(0.0),
        };
        centres.iter().zip(sums).map(of_column).collect()
    }

    /// The curve's mean over new observations whose linear predictors vary about `links` with the variance `noise`.
    fn over_noise(&self, links: &[f64], noise: f64) -> Vec<f64> {
        if noise == 0.0 {
            return self.at(links);
        }
        let links: Vec<Estimate> = links.iter().map(|&value| Estimate { value, variance: noise }).collect();
        self.moments(&links, noise).iter().map(|column| column.value).collect()
    }

    /// The variance of [`Self::over_noise`] under the `row`'s belief. The three-point Gauss-Hermite rule puts the
    /// weight 1/6 on each of the points √3 standard deviations from the mean.
    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        let Estimate { value, variance } = row.links[0];
        let [below, centre, above] = [-1.0, 0.0, 1.0]
            .map(|side| self.over_noise(&[value + side * (3.0 * variance).sqrt()], row.noise));
        let of_column = |column: usize| {
            let (down, up) = (below[column] - centre[column], above[column] - centre[column]);
            (down * down + up * up) / 6.0 - ((down + up) / 6.0).powi(2)
        };
        (0..centre.len()).map(of_column).collect()
    }

    /// The prediction at a `row` with its squared standard error: the posterior mean and variance of the curve's mean
    /// over new observations.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let of_part = |part: &RowForecast| {
            let mut estimates = self.moments(&part.noisy_links(), part.unseen + part.noise);
            // The noise belongs in the mean, but is no part of the uncertainty about that mean.
            if part.noise > 0.0 {
                for (estimate, variance) in estimates.iter_mut().zip(self.variances_over_noise(part)) {
                    estimate.variance = variance;
                }
            }
            estimates
        };
        mixture_moments(&row.parts().iter().map(of_part).collect::<Vec<_>>())
    }

    /// The mean and variance of the curve's value at one new observation of the `row`. Unlike [`Self::estimate`], the
    /// variance includes the noise of the linear predictor, such as the effect of a new group.
    fn at_new_observation(&self, row: &RowForecast) -> Vec<Estimate> {
        let of_part = |part: &RowForecast| self.moments(&part.noisy_links(), part.unseen + part.noise);
        mixture_moments(&row.parts().iter().map(of_part).collect::<Vec<_>>())
    }

    /// The linear predictors at which some column turns from rising to falling. A monotone curve has none.
    fn peaks(&self) -> Vec<f64> {
        Vec::new()
    }

    /// The confidence interval at a `row`, as its lower and upper end: the range of the curve over the linear
    /// predictor's own interval. The row's donors are not consulted.
    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let (lower, upper) = Links.interval(row, level)[0];
        // A column takes its extremes at the ends of the interval, or at a peak inside it.
        let inner_peaks = self.peaks().into_iter().filter(|peak| (lower..upper).contains(peak));
        let extremes: Vec<Vec<f64>> =
            inner_peaks.chain([lower, upper]).map(|link| self.over_noise(&[link], row.noise)).collect();
        (0..extremes[0].len()).map(|column| range(extremes.iter().map(|values| values[column]))).collect()
    }

    /// The confidence interval for an average of the curve over many rows, from the posterior mean of that `average`
    /// and its delta-method standard `error`.
    ///
    /// The default interval is symmetric. A curve with bounds instead treats the average as the curve at one normal
    /// linear predictor, and the error as that predictor's standard deviation times the curve's mean slope.
    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        (average - critical_value(level) * error, average + critical_value(level) * error)
    }
}

/// The mean and the variance of each column in an even mixture, given the columns of each of its `parts`.
fn mixture_moments(parts: &[Vec<Estimate>]) -> Vec<Estimate> {
    let mean_over_parts = |term: &dyn Fn(&[Estimate]) -> f64| {
        parts.iter().map(|part| term(part)).sum::<f64>() / parts.len() as f64
    };
    let of_column = |column: usize| {
        let value = mean_over_parts(&|part| part[column].value);
        let variance = mean_over_parts(&|part| part[column].variance + (part[column].value - value).powi(2));
        Estimate { value, variance }
    };
    (0..parts[0].len()).map(of_column).collect()
}

/// The identity curve, whose columns are the linear predictors themselves.
pub(crate) struct Links;

impl Curve for Links {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        links.to_vec()
    }

    fn moments(&self, links: &[Estimate], _: f64) -> Vec<Estimate> {
        links.to_vec()
    }

    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        row.links.iter().map(|link| link.variance).collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        row.links.iter().map(|link| self.band(link.value, link.variance.sqrt(), level)).collect()
    }
}

/// The mean exp(η) under a log link. It is log-normal under a normal belief, so its moments have closed forms.
pub(crate) struct Exponential;

impl Curve for Exponential {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![links[0].exp()]
    }

    fn moments(&self, links: &[Estimate], real_variance: f64) -> Vec<Estimate> {
        let variance = links[0].variance.min(MOST_LOG_VARIANCE + real_variance);
        let value = (links[0].value + 0.5 * variance).exp();
        vec![Estimate { value, variance: value * value * variance.exp_m1() }]
    }

    /// Averaging over the noise multiplies the curve by exp(noise / 2), and so its variance by exp(noise).
    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        vec![self.moments(&row.links, row.unseen)[0].variance * row.noise.exp()]
    }

    /// The interval is that of a log-normal variable with the mean `average`, widened if need be to hold that mean.
    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        let log_sd = error / average;
        let median = average * (-0.5 * log_sd.powi(2).min(MOST_LOG_VARIANCE)).exp();
        let factor = (critical_value(level) * log_sd).exp();
        (median / factor, (median * factor).max(average))
    }
}
