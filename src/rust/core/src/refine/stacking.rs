//! The fits' weights, from their errors on rows that they did not see.

use rand::RngExt;

use super::pool::Pool;
use super::stack::Forecast;
use crate::data::{Family, noise_at};
use crate::knob;
use crate::model::Problem;
use crate::response::Likelihood;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::{dot, t_statistic};

/// The best weights are averaged over so many resamples of the rows, since few rows name the best by luck.
const RESAMPLES: usize = 100;

/// A fit of less weight is not worth keeping.
const LEAST_WEIGHT: f64 = 0.08;

/// A fit's left-out forecast, and the log-likelihood a row by which that still flatters it.
pub(super) struct Rival {
    pub forecast: Forecast,
    pub optimism: f64,
}

pub(super) struct Stacking<'a> {
    pub problem: &'a Problem<'a>,
    pub pool: &'a Pool,
    pub likelihood: &'a Likelihood,
    pub rivals: Vec<Rival>,
}

impl Stacking<'_> {
    pub fn blend(&self, weights: &[f64]) -> Rival {
        let forecast = Forecast::blend(weights.iter().zip(&self.rivals).map(|(&weight, rival)| (weight, &rival.forecast)));
        Rival { forecast, optimism: weights.iter().zip(&self.rivals).map(|(weight, rival)| weight * rival.optimism).sum() }
    }

    /// For those that `may_enter`, by least squares on the responses or on their pseudo-data.
    pub fn weights(&self, may_enter: &[bool]) -> Result<Vec<f64>> {
        let (count, sample) = (may_enter.iter().filter(|&&may| may).count(), &self.pool.sample);
        let even: Vec<f64> = may_enter.iter().map(|&may| f64::from(may) / count as f64).collect();
        if count == 1 {
            return Ok(even);
        }
        let middle = self.blend(&even).forecast;
        let (beliefs, len) = (middle.with_noise(), middle.noise.len());
        let data = match self.likelihood.family {
            Family::Gaussian => vec![(0..len).map(|row| crate::data::Estimate {
                value: sample.data.row(row)[0],
                variance: noise_at(&sample.noise, row) * beliefs[0][row].variance.powf(knob("STACKW", 0.5)),
            }).collect()],
            _ => self.likelihood.sites(self.problem.runtime, &sample.outcomes.subset(&all_rows(len)), &beliefs)?.iter().zip(&beliefs).map(|(sites, beliefs)| {
                sites.iter().zip(beliefs).map(|(site, belief)| crate::data::Estimate { variance: site.datum.variance + belief.variance, ..site.datum }).collect::<Vec<_>>()
            }).collect(),
        };
        let entering: Vec<&Rival> = self.rivals.iter().zip(may_enter).filter(|pair| *pair.1).map(|pair| pair.0).collect();
        let products = |row: usize| {
            let mut sums = vec![0.0; count * count];
            for (function, data) in data.iter().enumerate() {
                let error = |rival: &Rival| (data[row].value - rival.forecast.beliefs[function][row].value) * (1.0 + rival.optimism);
                let weight = sample.outcomes.count(row) / data[row].variance;
                (0..count * count).for_each(|at| sums[at] += weight * error(entering[at / count]) * error(entering[at % count]));
            }
            sums
        };
        let (products, mut random, mut mean): (Vec<Vec<f64>>, _, _) = ((0..len).map(products).collect(), self.problem.random(), vec![0.0; count]);
        for _ in 0..RESAMPLES {
            let mut sums = vec![0.0; count * count];
            for (row, own) in products.iter().enumerate() {
                // Squared exponentials vary more than the bootstrap's counts, which draws close rivals' weights together.
                let times = (1.0 - random.random::<f64>()).ln().abs().powf(knob("BAG", 2.0) / self.pool.evidence.count(row).sqrt());
                sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += times * own);
            }
            mean.iter_mut().zip(least_on_simplex(&sums, count)).for_each(|(sum, weight)| *sum += weight / RESAMPLES as f64);
        }
        let shrink = knob("EVEN", 0.0);
        mean.iter_mut().for_each(|weight| *weight = (1.0 - shrink) * *weight + shrink / count as f64);
        let total: f64 = mean.iter().filter(|&&weight| weight >= LEAST_WEIGHT).sum();
        let mut kept = mean.into_iter().map(|weight| if weight >= LEAST_WEIGHT { weight / total } else { 0.0 });
        Ok(may_enter.iter().map(|&may| if may { kept.next().unwrap_or(0.0) } else { 0.0 }).collect())
    }

    /// Each row's loss: for a Gaussian response its squared error, and then minus its log score under a Student's t
    /// noise, which sees the variances too.
    pub fn losses(&self, weights: &[f64]) -> Result<Vec<Vec<f64>>> {
        let (Rival { forecast, optimism }, sample) = (self.blend(weights), &self.pool.sample);
        let rows = all_rows(forecast.noise.len());
        if self.likelihood.family != Family::Gaussian {
            let scores = self.likelihood.log_scores(self.problem.runtime, &sample.outcomes.subset(&rows), &forecast.with_noise())?;
            return Ok(vec![scores.iter().map(|score| optimism - score).collect()]);
        }
        let of_row = |row: usize| {
            let (belief, weight) = (forecast.beliefs[0][row], noise_at(&sample.noise, row).recip());
            let square = ((sample.data.row(row)[0] - belief.value) * (1.0 + optimism)).powi(2);
            let variance = belief.variance + forecast.noise[row] / weight;
            (weight * square, 0.5 * variance.ln() + 5.5 * (square / (8.0 * variance)).ln_1p())
        };
        Ok(<[Vec<f64>; 2]>::from((0..rows.len()).map(of_row).unzip::<f64, f64, _, _>()).into())
    }

    /// The largest t statistic of the `richer` blend's gain over the `simpler` one in any loss, and the share of the
    /// first loss that it removes.
    pub fn advantage(&self, richer: &[f64], simpler: &[f64]) -> Result<(f64, f64)> {
        let (before, after) = (self.losses(simpler)?, self.losses(richer)?);
        let gains = |loss: usize| before[loss].iter().zip(&after[loss]).map(|(before, after)| before - after).collect::<Vec<f64>>();
        let counts: Vec<f64> = (0..gains(0).len()).map(|row| self.pool.evidence.count(row)).collect();
        let t_of = |gains: Vec<f64>| match self.pool.evidence.counts.is_empty() {
            true => t_statistic(&gains, self.pool.sample.groups.as_deref()),
            false => dot(&gains, &counts) / gains.iter().zip(&counts).map(|(gain, count)| gain * gain * count).sum::<f64>().sqrt().max(f64::MIN_POSITIVE),
        };
        let ts: Vec<f64> = (0..before.len()).map(|loss| t_of(gains(loss))).collect();
        crate::trace!("advantage {ts:?} {richer:.2?} over {simpler:.2?}");
        let t = ts.iter().enumerate().map(|(at, t)| t - at as f64 * knob("LOGT", 1.0)).fold(f64::MIN, f64::max);
        Ok((t, dot(&gains(0), &counts) / dot(&counts, &before[0]).abs()))
    }
}

/// The shares that minimise a quadratic form, by moves between pairs.
fn least_on_simplex(form: &[f64], count: usize) -> Vec<f64> {
    let mut shares = vec![1.0 / count as f64; count];
    for (a, b) in (0..20).flat_map(|_| (0..count).flat_map(|a| (0..a).map(move |b| (a, b)))) {
        let slope = dot(&form[a * count..][..count], &shares) - dot(&form[b * count..][..count], &shares);
        let curvature = form[a * count + a] + form[b * count + b] - 2.0 * form[a * count + b];
        let moved = if curvature > 0.0 { (slope / curvature).clamp(-shares[b], shares[a]) } else { 0.0 };
        (shares[a], shares[b]) = (shares[a] - moved, shares[b] + moved);
    }
    shares
}
