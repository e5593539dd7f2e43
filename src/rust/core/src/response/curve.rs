//! Functions of a row's linear predictors, such as its mean response, and what a forecast says of them.

use crate::data::Estimate;
use crate::support::stats::{normal_cdf, normal_quantile, range};

/// Integrals over a normal linear predictor reach so many standard deviations to each side.
const REACH: f64 = 6.0;

/// Under a log link the mean grows with half the variance of the process, and far from the data it would explode.
const MOST_LOG_VARIANCE: f64 = 2.0;

/// The forecast of one row, in the caller's units and with its offset.
#[derive(Debug, Clone, Default)]
pub(crate) struct RowForecast {
    /// The belief about each linear predictor; for a Gaussian response, about its mean.
    pub links: Vec<Estimate>,
    /// The variance that a new row adds to that, and the part of a belief's variance that is the prior of new groups.
    pub noise: f64,
    pub unseen: f64,
    /// The part of a Gaussian mean that lies outside any warp.
    pub base: f64,
    pub weight: f64,
    /// When a row with a time came under observation, and its stratum.
    pub entry: f64,
    pub stratum: usize,
    /// For each column that is asked for, by how much the variance of the log cumulative hazard at its time exceeds that
    /// of the link; empty for zeros.
    pub baseline_variances: Vec<f64>,
    /// A row with a gap that the fit never saw is an even mixture of these, and has their mean and variance.
    pub donors: Vec<RowForecast>,
}

impl RowForecast {
    /// The rows whose mixture this is.
    pub fn parts(&self) -> &[Self] {
        if self.donors.is_empty() { std::slice::from_ref(self) } else { &self.donors }
    }

    /// The beliefs about the linear predictors of a new response.
    pub fn noisy_links(&self) -> Vec<Estimate> {
        self.links.iter().map(|link| Estimate { variance: link.variance + self.noise, ..*link }).collect()
    }

    /// The mean of a function of a new response's one linear predictor.
    pub fn average(&self, of: impl Fn(f64) -> f64) -> f64 {
        self.over_parts(|link| nodes(link, 16).map(|(link, share)| share * of(link)).sum())
    }

    /// The same for a chance that rises from zero to one about as a normal distribution function of this mean and
    /// variance does. The points would miss a steep rise, so they take only the difference from that function.
    pub fn average_chance(&self, chance: impl Fn(f64) -> f64, rise: Estimate) -> f64 {
        let normal =
            |link: Estimate| normal_cdf((link.value - rise.value) / (link.variance + rise.variance).sqrt());
        (self.average(|link| chance(link) - normal(Estimate::exactly(link))) + self.over_parts(normal))
            .clamp(0.0, 1.0)
    }

    fn over_parts(&self, of: impl Fn(Estimate) -> f64) -> f64 {
        self.parts().iter().map(|part| of(part.noisy_links()[0])).sum::<f64>() / self.parts().len() as f64
    }
}

/// Even points across a normal belief with their shares of it: at least so many to each side, and close enough for
/// a function that turns within one unit.
fn nodes(belief: Estimate, least: i32) -> impl Iterator<Item = (f64, f64)> {
    let sd = belief.variance.sqrt();
    let steps = if sd > 0.0 { ((2.0 * REACH * sd) as i32).clamp(least, 400) } else { 0 };
    let deviate = move |step: i32| REACH * f64::from(step) / f64::from(steps.max(1));
    let density = move |step: i32| (-0.5 * deviate(step).powi(2)).exp();
    let total: f64 = (-steps..=steps).map(density).sum();
    (-steps..=steps).map(move |step| (belief.value + sd * deviate(step), density(step) / total))
}

/// The mean and the variance of an even mixture of some `parts`, column by column.
fn mixture(parts: &[Vec<Estimate>]) -> Vec<Estimate> {
    let mean =
        |of: &dyn Fn(&[Estimate]) -> f64| parts.iter().map(|part| of(part)).sum::<f64>() / parts.len() as f64;
    let of_column = |at: usize| {
        let value = mean(&|part| part[at].value);
        Estimate { value, variance: mean(&|part| part[at].variance + (part[at].value - value).powi(2)) }
    };
    (0..parts[0].len()).map(of_column).collect()
}

/// The half-width of a standard normal's central interval.
pub(crate) fn normal_reach(level: f64) -> f64 {
    -normal_quantile(0.5 - 0.5 * level)
}

/// A function of the linear predictors with one column, or with one for each class or time.
pub(crate) trait Curve: Sync {
    fn at(&self, links: &[f64]) -> Vec<f64>;

    /// Its mean and variance over normal linear predictors. Of their variance, the part that is `real` is how much
    /// groups and rows truly vary, and the rest is doubt.
    fn moments(&self, links: &[Estimate], _real: f64) -> Vec<Estimate> {
        // Sums about the centre keep a small variance from being lost in rounding.
        let centres = self.at(&[links[0].value]);
        let mut sums = vec![(0.0, 0.0); centres.len()];
        for (link, share) in nodes(links[0], 12) {
            for ((first, second), (value, centre)) in
                sums.iter_mut().zip(self.at(&[link]).iter().zip(&centres))
            {
                *first += share * (value - centre);
                *second += share * (value - centre).powi(2);
            }
        }
        let of = |(centre, (first, second)): (&f64, (f64, f64))| Estimate {
            value: centre + first,
            variance: (second - first * first).max(0.0),
        };
        centres.iter().zip(sums).map(of).collect()
    }

    /// Its mean over new rows that vary by this `noise` about the `links`.
    fn over_noise(&self, links: &[f64], noise: f64) -> Vec<f64> {
        if noise == 0.0 {
            return self.at(links);
        }
        let links: Vec<Estimate> = links.iter().map(|&value| Estimate { value, variance: noise }).collect();
        self.moments(&links, noise).iter().map(|own| own.value).collect()
    }

    /// The variance of that mean at a `row`, by Gauss's rule of three points.
    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        let Estimate { value, variance } = row.links[0];
        let [below, centre, above] = [-1.0, 0.0, 1.0]
            .map(|side| self.over_noise(&[value + side * (3.0 * variance).sqrt()], row.noise));
        let of = |at: usize| {
            let (down, up) = (below[at] - centre[at], above[at] - centre[at]);
            (down * down + up * up) / 6.0 - ((down + up) / 6.0).powi(2)
        };
        (0..centre.len()).map(of).collect()
    }

    /// Its mean over new rows, with the variance of that mean.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let of_part = |part: &RowForecast| {
            let mut found = self.moments(&part.noisy_links(), part.unseen + part.noise);
            if part.noise > 0.0 {
                found
                    .iter_mut()
                    .zip(self.variances_over_noise(part))
                    .for_each(|(own, variance)| own.variance = variance);
            }
            found
        };
        mixture(&row.parts().iter().map(of_part).collect::<Vec<_>>())
    }

    /// The linear predictors at which a column turns from rising to falling.
    fn peaks(&self) -> Vec<f64> {
        Vec::new()
    }

    /// Its confidence interval at a row that is no mixture: its range over the linear predictor's interval.
    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let (lower, upper) = Links.interval(row, level)[0];
        let inner = self.peaks().into_iter().filter(|peak| (lower..upper).contains(peak));
        let along: Vec<Vec<f64>> =
            inner.chain([lower, upper]).map(|link| self.over_noise(&[link], row.noise)).collect();
        (0..along[0].len()).map(|column| range(along.iter().map(|values| values[column]))).collect()
    }

    /// The interval about the posterior mean of an `average` of its values. That average is taken to be the curve at one
    /// normal linear predictor, and the `error` is that predictor's standard deviation times the curve's mean slope.
    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        (average - normal_reach(level) * error, average + normal_reach(level) * error)
    }
}

/// The linear predictors themselves.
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

/// The mean under a log link.
pub(crate) struct Exponential;

impl Curve for Exponential {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![links[0].exp()]
    }

    fn moments(&self, links: &[Estimate], real: f64) -> Vec<Estimate> {
        let variance = links[0].variance.min(MOST_LOG_VARIANCE + real);
        let value = (links[0].value + 0.5 * variance).exp();
        vec![Estimate { value, variance: value * value * variance.exp_m1() }]
    }

    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        vec![self.moments(&row.links, row.unseen)[0].variance * row.noise.exp()]
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        let deviation = error / average;
        let median = average * (-0.5 * deviation.powi(2).min(MOST_LOG_VARIANCE)).exp();
        let factor = (normal_reach(level) * deviation).exp();
        (median / factor, (median * factor).max(average))
    }
}
