//! A new time under proportional hazards: the chance of outliving t is exp(-Λ(t) exp(η)), with the Λ of its stratum.
//!
//! The curves here depend on a row's stratum. Without a row they are those of the first.

use rand::Rng;

use super::curves::{Stratum, TimeModel};
use super::density::risk_at;
use crate::data::Estimate;
use crate::response::curve::{Curve, RowForecast};
use crate::response::distribution::Distribution;
use crate::support::interpolation::rising_root;
use crate::support::random::Random;

#[derive(Clone, Copy)]
pub(in crate::response) struct Times<'a>(pub &'a TimeModel);

/// A curve of one column, from a function of the linear predictor.
struct OfLink<F>(F);

impl<F: Fn(f64) -> f64 + Sync> Curve for OfLink<F> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![self.0(links[0])]
    }
}

fn survival(link: f64, hazard: f64) -> f64 {
    (-risk_at(link) * hazard).exp()
}

impl Times<'_> {
    fn stratum(&self, row: &RowForecast) -> &Stratum {
        &self.0.0[row.stratum]
    }

    fn mean_time(&self, row: &RowForecast) -> impl Curve + '_ {
        let stratum = self.stratum(row);
        OfLink(|link| stratum.mean_time(link))
    }

    /// The chance of outlasting a `total` of the baseline's hazard, given that the row was alive at its entry.
    fn outlasting(&self, row: &RowForecast, total: f64) -> f64 {
        let hazard = (total - self.stratum(row).at(row.entry)).max(0.0);
        row.average(|link| survival(link, hazard))
    }
}

impl Curve for Times<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.mean_time(&RowForecast::default()).at(links)
    }

    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        self.mean_time(row).estimate(row)
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        self.mean_time(row).interval(row, level)
    }
}

impl Distribution for Times<'_> {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        self.outlasting(row, self.stratum(row).at(y))
    }

    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        self.outlasting(row, self.stratum(row).before(y))
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        self.stratum(row).time_at(random.sample::<f64, _>(rand_distr::Exp1) / risk_at(links[0]))
    }

    /// The search is for the logarithm of the baseline's hazard, in which log(-log(chance)) is nearly straight.
    fn sought_quantile(&self, row: &RowForecast, share: f64) -> f64 {
        let (link, wanted) = (row.noisy_links()[0], (-(-share).ln_1p()).ln());
        let gap = |log: f64| {
            let chance = row.average(|link| survival(link, log.exp()));
            (-chance.clamp(1e-300, 1.0 - f64::EPSILON).ln()).ln() - wanted
        };
        let (centre, reach) = (wanted - link.value, 1.0 + 10.0 * link.variance.sqrt());
        let stratum = self.stratum(row);
        stratum.time_at(stratum.at(row.entry) + rising_root(gap, centre - reach, centre + reach).exp())
    }
}

/// The `row` with the doubt about its log cumulative hazard at the time of one `column`, in place of that about its link.
fn at_time(row: &RowForecast, column: usize) -> RowForecast {
    let more = row.baseline_variances.get(column).copied().unwrap_or(0.0);
    let link = Estimate { variance: (row.links[0].variance + more).max(0.0), ..row.links[0] };
    RowForecast { links: vec![link], donors: Vec::new(), baseline_variances: Vec::new(), ..*row }
}

/// The chance of outliving each of some times.
pub(in crate::response) struct Outliving<'a>(pub Times<'a>, pub &'a [f64]);

impl Outliving<'_> {
    fn hazards(&self, row: &RowForecast) -> impl Iterator<Item = f64> + '_ {
        let stratum = self.0.stratum(row);
        self.1.iter().map(|&time| stratum.at(time))
    }
}

/// The chance of outlasting each of some cumulative hazards.
struct Outlasting(Vec<f64>);

impl Curve for Outlasting {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let risk = risk_at(links[0]);
        self.0.iter().map(|hazard| (-risk * hazard).exp()).collect()
    }
}

impl Curve for Outliving<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        Outlasting(self.hazards(&RowForecast::default()).collect()).at(links)
    }

    /// The baseline's doubt enters by the delta method, and moves no estimate.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let mut found = Outlasting(self.hazards(row).collect()).estimate(row);
        for ((own, more), hazard) in found.iter_mut().zip(&row.baseline_variances).zip(self.hazards(row)) {
            let slope = row.average(|link| (risk_at(link) * hazard).min(f64::MAX) * survival(link, hazard));
            own.variance = (own.variance + more * slope * slope).max(0.0);
        }
        found
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let of = |(column, hazard)| Outlasting(vec![hazard]).interval(&at_time(row, column), level)[0];
        self.hazards(row).enumerate().map(of).collect()
    }
}

/// The times by which some shares of such rows have had their event.
pub(in crate::response) struct TimeQuantiles<'a>(pub Times<'a>, pub &'a [f64]);

/// One of those, in one stratum.
struct TimeQuantile<'a> {
    times: Times<'a>,
    stratum: usize,
    share: f64,
}

impl Curve for TimeQuantile<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![self.times.0.0[self.stratum].time_at(-(-self.share).ln_1p() / risk_at(links[0]))]
    }

    fn over_noise(&self, links: &[f64], noise: f64) -> Vec<f64> {
        let row = RowForecast {
            links: vec![Estimate::exactly(links[0])],
            noise,
            entry: f64::NEG_INFINITY,
            stratum: self.stratum,
            ..Default::default()
        };
        if noise > 0.0 { vec![self.times.sought_quantile(&row, self.share)] } else { self.at(links) }
    }
}

impl TimeQuantiles<'_> {
    fn each(&self, stratum: usize) -> impl Iterator<Item = TimeQuantile<'_>> {
        self.1.iter().map(move |&share| TimeQuantile { times: self.0, stratum, share })
    }
}

impl Curve for TimeQuantiles<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.each(0).flat_map(|own| own.at(links)).collect()
    }

    /// The estimate is the quantile of a new time, and not the mean of the curve.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let of = |(column, own): (usize, TimeQuantile)| {
            let doubted = at_time(row, column);
            let variance = match row.noise > 0.0 {
                true => own.variances_over_noise(&doubted)[0],
                false => own.moments(&doubted.links, 0.0)[0].variance,
            };
            Estimate { value: self.0.sought_quantile(row, own.share), variance }
        };
        self.each(row.stratum).enumerate().map(of).collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        self.each(row.stratum)
            .enumerate()
            .map(|(column, own)| own.interval(&at_time(row, column), level)[0])
            .collect()
    }
}

/// The hazard relative to that at one linear predictor.
pub(in crate::response) struct RelativeRisk(pub f64);

impl Curve for RelativeRisk {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![(links[0] - self.0).exp()]
    }

    fn over_noise(&self, links: &[f64], _: f64) -> Vec<f64> {
        self.at(links)
    }

    /// As for a Cox model, the estimate is the curve at the mean linear predictor.
    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        vec![Estimate { value: self.at(&[row.links[0].value])[0], ..self.moments(&row.links, 0.0)[0] }]
    }
}
