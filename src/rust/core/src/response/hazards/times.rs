//! Predicts a new time under proportional hazards: its distribution, survival chances, quantiles and hazard ratio.
//!
//! A row with the linear predictor, or *link*, η survives the time t with the chance exp(-Λ(t) exp(η)), where Λ is the
//! cumulative baseline hazard of its stratum. Each quantity is a [`Curve`], a function of η that is then averaged over
//! the row's normal forecast. [`Curve::at`] is given no row, and uses the first stratum.
//!
//! The baseline is estimated too. Its uncertainty arrives in the row's `baseline_variances`, and widens the standard
//! errors and the intervals of survival chances and of quantiles.

use rand::Rng;

use super::curves::{Stratum, TimeModel};
use super::density::risk_at;
use crate::data::Estimate;
use crate::response::curve::Curve;
use crate::response::distribution::Distribution;
use crate::response::row_forecast::RowForecast;
use crate::support::interpolation::rising_root;
use crate::support::random::Random;

/// The search for a quantile reaches this many standard deviations of the linear predictor, plus one unit, to each
/// side.
const SEARCH_REACH: f64 = 10.0;

/// The chance that a row with the linear predictor `link` survives a cumulative baseline `hazard`.
fn survival(link: f64, hazard: f64) -> f64 {
    (-risk_at(link) * hazard).exp()
}

/// The cumulative hazard, -log(1 - share), by which a `share` of the rows have had their event.
fn hazard_of_share(share: f64) -> f64 {
    -(-share).ln_1p()
}

/// The predictive distribution of a new time. As a curve, it gives the mean time, restricted to the model's horizon.
#[derive(Clone, Copy)]
pub(in crate::response) struct Times<'a> {
    pub model: &'a TimeModel,
}

/// The restricted mean time in one stratum.
struct MeanTime<'a> {
    stratum: &'a Stratum,
}

impl Curve for MeanTime<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![self.stratum.mean_time(links[0])]
    }
}

impl Times<'_> {
    fn stratum_of(&self, row: &RowForecast) -> &Stratum {
        self.model.stratum(row.stratum)
    }

    /// The chance that the `row` survives until the baseline's cumulative hazard reaches `total`, given that it was
    /// alive at its entry.
    fn survival_since_entry(&self, row: &RowForecast, total: f64) -> f64 {
        let hazard = (total - self.stratum_of(row).at(row.entry)).max(0.0);
        row.average(|link| survival(link, hazard))
    }
}

impl Curve for Times<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        MeanTime { stratum: self.model.stratum(0) }.at(links)
    }

    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        MeanTime { stratum: self.stratum_of(row) }.estimate(row)
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        MeanTime { stratum: self.stratum_of(row) }.interval(row, level)
    }
}

impl Distribution for Times<'_> {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        self.survival_since_entry(row, self.stratum_of(row).at(y))
    }

    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        self.survival_since_entry(row, self.stratum_of(row).before(y))
    }

    /// The event comes when the row's cumulative hazard reaches a standard exponential variable. The draw starts from
    /// the origin of time, whatever the row's entry.
    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let exponential: f64 = random.sample(rand_distr::Exp1);
        self.stratum_of(row).time_at(exponential / risk_at(links[0]))
    }

    /// The search is for the logarithm of the baseline hazard since entry, in which log(-log(survival)) is nearly
    /// linear. For a known η, the root would be exactly log(-log(1 - share)) - η.
    fn search_quantile(&self, row: &RowForecast, share: f64) -> f64 {
        let target = hazard_of_share(share).ln();
        let gap = |log_hazard: f64| {
            let chance = row.average(|link| survival(link, log_hazard.exp()));
            (-chance.clamp(1e-300, 1.0 - f64::EPSILON).ln()).ln() - target
        };
        let link = row.noisy_links()[0];
        let centre = target - link.value;
        let reach = 1.0 + SEARCH_REACH * link.variance.sqrt();
        let since_entry = rising_root(gap, centre - reach, centre + reach).exp();
        let stratum = self.stratum_of(row);
        stratum.time_at(stratum.at(row.entry) + since_entry)
    }
}

/// The `row` with the baseline's uncertainty at the time of one `column` added to the variance of its linear predictor.
/// The variance is then that of the row's log cumulative hazard at that time.
fn with_baseline_variance(row: &RowForecast, column: usize) -> RowForecast {
    let of_baseline = row.baseline_variances.get(column).copied().unwrap_or(0.0);
    let link = Estimate { variance: (row.links[0].variance + of_baseline).max(0.0), ..row.links[0] };
    RowForecast { links: vec![link], donors: Vec::new(), baseline_variances: Vec::new(), ..*row }
}

/// The curve of the chances of surviving beyond each of some times.
pub(in crate::response) struct SurvivalAtTimes<'a> {
    pub distribution: Times<'a>,
    pub times: &'a [f64],
}

impl SurvivalAtTimes<'_> {
    /// The cumulative baseline hazard of one `stratum` at each of the times.
    fn hazards(&self, stratum: usize) -> impl Iterator<Item = f64> + '_ {
        let stratum = self.distribution.model.stratum(stratum);
        self.times.iter().map(|&time| stratum.at(time))
    }
}

/// The curve of the chances of surviving each of some cumulative baseline hazards.
struct SurvivalAtHazards {
    hazards: Vec<f64>,
}

impl Curve for SurvivalAtHazards {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let risk = risk_at(links[0]);
        self.hazards.iter().map(|hazard| (-risk * hazard).exp()).collect()
    }
}

impl Curve for SurvivalAtTimes<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        SurvivalAtHazards { hazards: self.hazards(0).collect() }.at(links)
    }

    /// The baseline's uncertainty enters the variances by the delta method, and moves no estimate.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let mut chances = SurvivalAtHazards { hazards: self.hazards(row.stratum).collect() }.estimate(row);
        let columns = chances.iter_mut().zip(&row.baseline_variances).zip(self.hazards(row.stratum));
        for ((chance, of_baseline), hazard) in columns {
            // The chance exp(-H) has the slope -H exp(-H) in log H. An infinite H is capped, so that it gives zero.
            let slope = row.average(|link| (risk_at(link) * hazard).min(f64::MAX) * survival(link, hazard));
            chance.variance = (chance.variance + of_baseline * slope * slope).max(0.0);
        }
        chances
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let of_time = |(column, hazard)| {
            SurvivalAtHazards { hazards: vec![hazard] }.interval(&with_baseline_variance(row, column), level)
                [0]
        };
        self.hazards(row.stratum).enumerate().map(of_time).collect()
    }
}

/// The curve of the time's quantiles: the times by which given shares of similar rows have had their event.
pub(in crate::response) struct TimeQuantiles<'a> {
    pub distribution: Times<'a>,
    pub shares: &'a [f64],
}

/// The curve of one quantile of the time, in one stratum.
struct TimeQuantile<'a> {
    distribution: Times<'a>,
    stratum: usize,
    share: f64,
}

impl Curve for TimeQuantile<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let stratum = self.distribution.model.stratum(self.stratum);
        vec![stratum.time_at(hazard_of_share(self.share) / risk_at(links[0]))]
    }

    /// With noise in the linear predictor, the result is the quantile of the mixed distribution of a new time, and not
    /// the mean of the quantiles.
    fn over_noise(&self, links: &[f64], noise: f64) -> Vec<f64> {
        let row = RowForecast {
            links: vec![Estimate::exactly(links[0])],
            noise,
            entry: f64::NEG_INFINITY,
            stratum: self.stratum,
            ..Default::default()
        };
        if noise > 0.0 { vec![self.distribution.search_quantile(&row, self.share)] } else { self.at(links) }
    }
}

impl TimeQuantiles<'_> {
    /// A curve for each of the shares, in one `stratum`.
    fn columns(&self, stratum: usize) -> impl Iterator<Item = TimeQuantile<'_>> {
        self.shares.iter().map(move |&share| TimeQuantile { distribution: self.distribution, stratum, share })
    }
}

impl Curve for TimeQuantiles<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.columns(0).flat_map(|quantile| quantile.at(links)).collect()
    }

    /// The estimate is the quantile of a new time's predictive distribution, and not the posterior mean of the curve.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let of_column = |(column, quantile): (usize, TimeQuantile)| {
            let widened = with_baseline_variance(row, column);
            let variance = if row.noise > 0.0 {
                quantile.variances_over_noise(&widened)[0]
            } else {
                quantile.moments(&widened.links, 0.0)[0].variance
            };
            Estimate { value: self.distribution.search_quantile(row, quantile.share), variance }
        };
        self.columns(row.stratum).enumerate().map(of_column).collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        self.columns(row.stratum)
            .enumerate()
            .map(|(column, quantile)| quantile.interval(&with_baseline_variance(row, column), level)[0])
            .collect()
    }
}

/// The curve of the hazard ratio exp(η - reference).
pub(in crate::response) struct RelativeRisk {
    /// The linear predictor at which the ratio is one.
    pub reference: f64,
}

impl Curve for RelativeRisk {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![(links[0] - self.reference).exp()]
    }

    fn over_noise(&self, links: &[f64], _: f64) -> Vec<f64> {
        self.at(links)
    }

    /// As is usual for a Cox model, the estimate is the ratio at the mean linear predictor, and not the ratio's mean.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        vec![Estimate { value: self.at(&[row.links[0].value])[0], ..self.moments(&row.links, 0.0)[0] }]
    }
}
