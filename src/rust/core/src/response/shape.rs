//! The shape of a number's errors, as the left-out rows show it: its support, its heaps, and the quantiles between them.
//!
//! Errors are in each row's own standard deviations. Their quantiles are found among the rows of about the same predicted
//! mean, which is here called a *level*. As in James and Stein's rule, these move from the quantiles of all rows, and
//! those from the normal's, only by what chance cannot explain.

use super::calibration::blurred_predictions;
use super::curve::RowForecast;
use super::heaps::{Heap, distance_to_ends, support};
use crate::support::interpolation::broken_line;
use crate::support::stats::{mean, normal_cdf, normal_quantile, quantile, range};

/// Quantiles are kept at normal scores that lie this far apart, and so many of them to each side of zero.
const SCORE_STEP: f64 = 0.25;
const SCORES_A_SIDE: usize = 14;
pub(super) const SCORES: usize = 2 * SCORES_A_SIDE + 1;

/// A level has this many rows times n^⅔.
const ROWS_OF_LEVEL: f64 = 2.5;

/// Chance gives a [`misfit`] of about one. So much is put down to it: for all rows, and in the mean over the levels.
const TOLERATED_OVERALL: f64 = 3.0;
const TOLERATED_BY_LEVEL: f64 = 1.5;

/// The heaps leave at least this chance to the responses between them.
const LEAST_BETWEEN: f64 = 0.01;

/// A new group's effect is taken at so many even quantiles.
const GROUP_NODES: u32 = 40;

/// The errors have shown their shape for rows with as much doubt as this share of them has at most.
const USUAL_DOUBT: f64 = 0.9;

#[derive(Debug, Clone, Default)]
pub struct ErrorShape {
    /// The least and the greatest response that there can be; either may be infinite.
    pub support: Vec<f64>,
    /// The distance from an end of the support within which a mean is bent away from it.
    pub softness: f64,
    /// The noise's least share of the variance, for a usual row.
    pub share_of_noise: f64,
    /// The largest of the errors, in the response's units.
    pub largest_error: f64,
    /// For each end.
    pub heaps: Vec<Heap>,
    /// In increasing order.
    pub levels: Vec<f64>,
    /// For each level, the other errors' quantiles at the [`score`]s.
    pub quantiles: Vec<Vec<f64>>,
}

/// The normal score of a kept quantile.
pub(super) fn score(at: usize) -> f64 {
    SCORE_STEP * (at as f64 - SCORES_A_SIDE as f64)
}

/// A rising map from the real line into a `support`. It is the identity but within the `margins` of the two ends, where
/// it nears them exponentially.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bend {
    support: [f64; 2],
    margins: [f64; 2],
}

impl Bend {
    /// For responses about this `centre`. It spares half of the way to each end.
    pub fn about(support: &[f64], centre: f64) -> Self {
        let support = [support[0], support[1]];
        Self { support, margins: support.map(|end| 0.5 * (centre - end).abs()) }
    }

    fn applied(&self, value: f64, within_margin: impl Fn(f64) -> f64) -> f64 {
        for ((end, margin), sign) in self.support.into_iter().zip(self.margins).zip([1.0, -1.0]) {
            if end.is_finite() && sign * (value - end) < margin {
                return end + sign * margin * within_margin(sign * (value - end) / margin);
            }
        }
        value
    }

    pub fn at(&self, value: f64) -> f64 {
        self.applied(value, |distance| (distance - 1.0).exp())
    }

    pub fn inverse(&self, bent: f64) -> f64 {
        self.applied(bent, |distance| 1.0 + distance.max(f64::MIN_POSITIVE).ln())
    }
}

impl ErrorShape {
    /// From the forecasts of some left-out `rows` and their `responses`. `all` are the responses of all the rows. Their
    /// sign bounds the support if it `keeps_sign`. Errors that show no shape are normal, with this `stretch`.
    /// New rows have larger errors than those that the parameters have seen, by the exponential of the `optimism`.
    pub(crate) fn new(
        rows: &[RowForecast],
        responses: &[f64],
        all: &[f64],
        keeps_sign: bool,
        stretch: f64,
        optimism: f64,
    ) -> Self {
        let support = support(all, keeps_sign);
        let levels = blurred_predictions(rows.iter().map(|row| row.links[0]));
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by(|&a, &b| levels[a].total_cmp(&levels[b]));
        let heap_at = |(at, end): (usize, &f64)| {
            let (means, are_heaped): (Vec<f64>, Vec<bool>) =
                order.iter().map(|&row| (levels[row], responses[row] == *end)).unzip();
            Heap::new(&means, &are_heaped, at == 1)
        };
        let heaps = support.iter().enumerate().map(heap_at).collect();
        let softness = softness(&support, &windows(&order), rows, responses);

        // A response with two values has none between its heaps.
        if order.iter().any(|&at| !support.contains(&responses[at])) {
            order.retain(|&at| !support.contains(&responses[at]));
        }
        let mut windows = windows(&order);
        windows.dedup_by(|a, b| levels[a[a.len() / 2]] == levels[b[b.len() / 2]]);
        let mut shares: Vec<f64> =
            rows.iter().map(|row| row.noise / (row.noise + row.links[0].variance)).collect();
        shares.sort_by(f64::total_cmp);
        let mut shape = Self {
            softness,
            largest_error: rows
                .iter()
                .zip(responses)
                .map(|(row, y)| (y - row.links[0].value).abs())
                .fold(0.0, f64::max),
            share_of_noise: quantile(&shares, 1.0 - USUAL_DOUBT),
            levels: windows.iter().map(|window| levels[window[window.len() / 2]]).collect(),
            heaps,
            quantiles: Vec::new(),
            support,
        };

        let errors: Vec<Option<f64>> =
            rows.iter().zip(responses).map(|(row, &y)| Some(optimism.exp() * shape.error(row, y)?)).collect();
        let sorted = |places: &[usize]| {
            let mut own: Vec<f64> = places.iter().filter_map(|&at| errors[at]).collect();
            own.sort_by(f64::total_cmp);
            own
        };
        let normal: Vec<f64> = (0..SCORES).map(|at| stretch * score(at)).collect();
        let overall = shrunk(&[sorted(&order)], &normal, TOLERATED_OVERALL).swap_remove(0);
        let by_level: Vec<Vec<f64>> = windows.iter().map(|window| sorted(window)).collect();
        shape.quantiles = shrunk(&by_level, &overall, TOLERATED_BY_LEVEL);
        shape
    }

    /// A mean that keeps within the support.
    pub(super) fn held(&self, mean: f64) -> f64 {
        Bend { support: [self.support[0], self.support[1]], margins: [self.softness; 2] }.at(mean)
    }

    /// The errors' quantiles at a predicted `mean`. They are linear between the levels, and stay beyond them.
    pub(super) fn quantiles_at(&self, mean: f64) -> [f64; SCORES] {
        let values = &self.quantiles;
        let above = self.levels.partition_point(|&level| level < mean);
        let (below, above) = (above.saturating_sub(1), above.min(self.levels.len() - 1));
        let share = if below == above {
            0.0
        } else {
            (mean - self.levels[below]) / (self.levels[above] - self.levels[below])
        };
        std::array::from_fn(|at| values[below][at] + share * (values[above][at] - values[below][at]))
    }

    /// At a predicted `mean`, the chances of the two ends, and the mean of the responses between them. The chances are
    /// averaged over a normal effect of a new group, which has this `spread`.
    pub(super) fn heaps_and_centre(&self, mean: f64, spread: f64) -> ([f64; 2], f64) {
        let (held, width) = (self.held(mean), self.support[1] - self.support[0]);
        let count = if spread > 0.0 { GROUP_NODES } else { 1 };
        let effect = |node: u32| {
            if count > 1 { spread * normal_quantile((f64::from(node) + 0.5) / f64::from(count)) } else { 0.0 }
        };
        let heaps = [0, 1].map(|end| {
            if self.heaps[end].means.is_empty() {
                return 0.0;
            }
            let chance = (0..count).map(|node| self.heaps[end].at(mean + effect(node))).sum::<f64>()
                / f64::from(count);
            // Between two finite ends, a mean that is far from one leaves only so much chance to it.
            let farness = if width.is_finite() { (held - self.support[end]).abs() / width } else { 0.0 };
            chance.min((1.0 - LEAST_BETWEEN) * (1.0 - farness))
        });
        let pull = |(heap, end): (&f64, &f64)| if *heap > 0.0 { heap * (held - end) } else { 0.0 };
        (heaps, held + heaps.iter().zip(&self.support).map(pull).sum::<f64>() / (1.0 - heaps[0] - heaps[1]))
    }

    /// The unit of a row's errors about a `centre`, as a share of their standard deviation `sd`. Near an end of the support
    /// the bulk of the errors is in proportion to the distance from that end, whatever their tail adds to the variance.
    pub(super) fn unit(&self, centre: f64, sd: f64) -> f64 {
        (1.0 + (sd / distance_to_ends(&self.support, centre)).powi(4)).powf(-0.25)
    }

    /// In that unit, and as if the support had no ends; `None` for a response at an end.
    fn error(&self, row: &RowForecast, y: f64) -> Option<f64> {
        let (centre, sd) =
            (self.heaps_and_centre(row.links[0].value, 0.0).1, (row.links[0].variance + row.noise).sqrt());
        let error = (Bend::about(&self.support, centre).inverse(y) - centre) / (sd * self.unit(centre, sd));
        (!self.support.contains(&y) && error.is_finite()).then_some(error)
    }
}

/// Runs of the `order`, each of which shares about half of its rows with the next.
fn windows(order: &[usize]) -> Vec<&[usize]> {
    let size = ((ROWS_OF_LEVEL * (order.len() as f64).powf(2.0 / 3.0)) as usize).min(order.len());
    let steps = (2 * (order.len() - size)).div_ceil(size);
    (0..=steps).map(|step| &order[step * (order.len() - size) / steps.max(1)..][..size]).collect()
}

/// The doubt about a mean at the levels next to the ends of the `support`, but at most half of the responses' mean
/// distance from the end there. The lesser serves both ends, and a quarter of the range keeps their margins apart.
fn softness(support: &[f64], windows: &[&[usize]], rows: &[RowForecast], responses: &[f64]) -> f64 {
    let of_end = |(end, window): (&f64, &[usize])| {
        let average =
            |of: &dyn Fn(usize) -> f64| mean(&window.iter().map(|&at| of(at)).collect::<Vec<f64>>());
        let doubt = average(&|at| (rows[at].links[0].variance - rows[at].unseen).max(0.0).sqrt());
        doubt.min(0.5 * average(&|at| (responses[at] - end).abs()))
    };
    let ends = support.iter().zip([windows[0], windows[windows.len() - 1]]).filter(|pair| pair.0.is_finite());
    let (least, most) = range(responses.iter().copied());
    // A whole level may lie in a heap, and a mean still keeps off its end.
    ends.map(of_end).fold(0.25 * (most - least), f64::min).max(1e-9 * (most - least))
}

/// The quantiles of each of some `samples` of sorted errors, moved towards the `reference` by the share of their misfit
/// that is `tolerated`.
fn shrunk(samples: &[Vec<f64>], reference: &[f64], tolerated: f64) -> Vec<Vec<f64>> {
    let misfits: Vec<f64> = samples.iter().map(|sorted| misfit(sorted, reference)).collect();
    let trust = 1.0 - tolerated / mean(&misfits).max(tolerated);
    let of_sample = |sorted: &Vec<f64>| {
        let own = quantiles(sorted, reference);
        reference.iter().zip(own).map(|(reference, own)| reference + trust * (own - reference)).collect()
    };
    samples.iter().map(of_sample).collect()
}

/// A statistic like Anderson and Darling's: the mean squared z statistic of the counts below the `reference` quantiles.
fn misfit(sorted: &[f64], reference: &[f64]) -> f64 {
    let rows = sorted.len() as f64;
    let square = |at: usize| {
        let (share, below) =
            (normal_cdf(score(at)), sorted.partition_point(|&error| error < reference[at]) as f64);
        let variance = rows * share * (1.0 - share);
        (variance >= 1.0).then(|| (below - rows * share).powi(2) / variance)
    };
    let squares: Vec<f64> = (0..SCORES).filter_map(square).collect();
    if squares.is_empty() { 0.0 } else { mean(&squares) }
}

/// Those of some `sorted` errors. Beyond the outermost errors they go on as the `reference` does.
fn quantiles(sorted: &[f64], reference: &[f64]) -> Vec<f64> {
    if sorted.len() < 2 {
        return reference.to_vec();
    }
    let (scores, reach): (Vec<f64>, f64) =
        ((0..SCORES).map(score).collect(), -normal_quantile(((sorted.len() + 1) as f64).recip()));
    let of_score = |(&score, own): (&f64, &f64)| {
        let inside = score.clamp(-reach, reach);
        quantile(sorted, normal_cdf(inside)) + own - broken_line(&scores, reference, inside)
    };
    scores.iter().zip(reference).map(of_score).collect()
}
