//! Learns the distribution of a Gaussian fit's errors from its left-out rows, since real errors are seldom normal.
//!
//! The result, an [`ErrorShape`], is made once at the end of a fit and saved with it. `shaped.rs` turns it into the
//! predictive distribution of a new row. It has three parts:
//!
//! - The *support* is the range of possible responses.
//! - A *heap* is an end of the support that many responses equal exactly, and gets a point mass (`heaps.rs`).
//! - The other errors are standardised by their rows' own standard deviations, and are described by their quantiles.
//!
//! The quantiles may change with the predicted mean. So the rows are sorted by that mean and cut into overlapping
//! *windows*, each of which has its own quantiles. A window's median prediction is called its *level*. Like a
//! James-Stein estimate, a window's quantiles move away from those of all rows, and those of all rows away from the
//! normal's, only as far as chance cannot explain.

use super::bend::Bend;
use super::calibration::blurred_predictions;
use super::gaussian::predictive_variance;
use super::heaps::{Heap, SupportEnd, distance_to_ends, support};
use super::row_forecast::RowForecast;
use crate::support::interpolation::broken_line;
use crate::support::stats::{mean, normal_cdf, normal_quantile, quantile, range};

/// Quantiles are kept at the probabilities Φ(z), for normal scores z that lie this far apart.
const SCORE_STEP: f64 = 0.25;

/// There are this many kept scores on each side of zero, so they run from -3.5 to 3.5.
const SCORES_A_SIDE: usize = 14;

/// The number of kept quantiles.
pub(super) const SCORES: usize = 2 * SCORES_A_SIDE + 1;

/// Among n rows, a window holds this many times n^⅔ rows.
const WINDOW_FACTOR: f64 = 2.5;

/// Chance alone gives a [`misfit`] of about one. The quantiles of all rows stay normal up to this misfit.
const TOLERATED_OVERALL: f64 = 3.0;

/// The windows keep the quantiles of all rows up to this mean misfit.
const TOLERATED_BY_WINDOW: f64 = 1.5;

/// The heaps leave at least this chance to the responses between them.
const LEAST_BETWEEN: f64 = 0.01;

/// A heap's chance is averaged over this many evenly spaced quantiles of a new group's random effect.
const GROUP_NODES: u32 = 40;

/// In this share of the left-out rows, the noise makes up at least [`ErrorShape::share_of_noise`] of the variance.
const USUAL_ROWS: f64 = 0.9;

/// The distribution of a numeric response about its predicted mean.
#[derive(Debug, Clone, Default)]
pub struct ErrorShape {
    /// The least and the greatest possible response. Either may be infinite.
    pub support: Vec<f64>,
    /// The distance from an end of the support within which a predicted mean is bent away from that end.
    pub softness: f64,
    /// The share of the predictive variance that is noise, at a low quantile over the left-out rows. A new row with a
    /// smaller share has a more uncertain mean than the rows that showed the shape.
    pub share_of_noise: f64,
    /// The largest absolute error, in the response's units.
    pub largest_error: f64,
    /// The chance of the lower end of the support, and the chance of the upper end.
    pub heaps: Vec<Heap>,
    /// The windows' median predicted means, in increasing order.
    pub levels: Vec<f64>,
    /// For each level, the quantiles at the kept normal scores of the standardised errors outside the heaps.
    pub quantiles: Vec<Vec<f64>>,
}

/// The normal score of the kept quantile with the index `at`.
pub(super) fn score(at: usize) -> f64 {
    SCORE_STEP * (at as f64 - SCORES_A_SIDE as f64)
}

impl ErrorShape {
    /// Learns the shape from the forecasts of some left-out `rows` and from their `responses`.
    ///
    /// - `all_responses` are those of the whole fit, and give the support.
    /// - If `keeps_sign` is set and they all have one sign, zero bounds the support.
    /// - Errors that show no shape of their own are normal with the standard deviation `stretch`.
    /// - The parameters were fitted to the left-out rows too, so new rows have errors that are larger by a factor of
    ///   exp(`optimism`).
    pub(crate) fn new(
        rows: &[RowForecast],
        responses: &[f64],
        all_responses: &[f64],
        keeps_sign: bool,
        stretch: f64,
        optimism: f64,
    ) -> Self {
        let support = support(all_responses, keeps_sign);
        let means = blurred_predictions(rows.iter().map(|row| row.links[0]));
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by(|&a, &b| means[a].total_cmp(&means[b]));

        let heap_at = |(end, bound): (SupportEnd, &f64)| {
            let (sorted_means, are_heaped): (Vec<f64>, Vec<bool>) =
                order.iter().map(|&row| (means[row], responses[row] == *bound)).unzip();
            Heap::new(&sorted_means, &are_heaped, end)
        };
        let heaps = SupportEnd::BOTH.into_iter().zip(&support).map(heap_at).collect();
        let softness = softness(&support, &windows(&order), rows, responses);

        // Only the rows outside the heaps give quantiles. A response with two values has none, and keeps all its rows.
        let is_between = |row: &usize| !support.contains(&responses[*row]);
        if order.iter().any(is_between) {
            order.retain(is_between);
        }
        let level_of = |window: &[usize]| means[window[window.len() / 2]];
        let mut windows = windows(&order);
        windows.dedup_by(|a, b| level_of(a) == level_of(b));

        let mut shape = Self {
            support,
            softness,
            share_of_noise: usual_share_of_noise(rows),
            largest_error: largest_error(rows, responses),
            heaps,
            levels: windows.iter().map(|window| level_of(window)).collect(),
            quantiles: Vec::new(),
        };
        // Standardising an error needs the support and the heaps, so the quantiles are filled in last.
        let inflated_error = |(row, &y)| shape.standardized_error(row, y).map(|error| optimism.exp() * error);
        let errors: Vec<Option<f64>> = rows.iter().zip(responses).map(inflated_error).collect();
        shape.quantiles = quantiles_of_windows(&errors, &order, &windows, stretch);
        shape
    }

    /// Bends a predicted `mean` into the support.
    pub(super) fn within_support(&self, mean: f64) -> f64 {
        Bend::with_margin(&self.support, self.softness).at(mean)
    }

    /// The errors' quantiles at a predicted `mean`. They are linear between the levels, and constant beyond them.
    pub(super) fn quantiles_at(&self, mean: f64) -> [f64; SCORES] {
        let next = self.levels.partition_point(|&level| level < mean);
        let (below, above) = (next.saturating_sub(1), next.min(self.levels.len() - 1));
        let share = if below == above {
            0.0
        } else {
            (mean - self.levels[below]) / (self.levels[above] - self.levels[below])
        };
        let (low, high) = (&self.quantiles[below], &self.quantiles[above]);
        std::array::from_fn(|at| low[at] + share * (high[at] - low[at]))
    }

    /// Returns the chances of the support's two ends at a predicted `mean`, and the *centre*: the mean that the
    /// responses between the ends must have, so that all responses together have the predicted mean.
    ///
    /// The chances are averaged over the normal effect of a new group, whose standard deviation is `group_sd`.
    pub(super) fn heaps_and_centre(&self, mean: f64, group_sd: f64) -> ([f64; 2], f64) {
        let bent_mean = self.within_support(mean);
        let width = self.support[1] - self.support[0];
        let nodes = if group_sd > 0.0 { GROUP_NODES } else { 1 };
        let group_effect = |node: u32| {
            if nodes > 1 {
                group_sd * normal_quantile((f64::from(node) + 0.5) / f64::from(nodes))
            } else {
                0.0
            }
        };
        let chances = [0, 1].map(|end| {
            let heap = &self.heaps[end];
            if heap.means.is_empty() {
                return 0.0;
            }
            let chance =
                (0..nodes).map(|node| heap.at(mean + group_effect(node))).sum::<f64>() / f64::from(nodes);
            // If the mean lies the share f of the way from one finite end to the other, the first end can have a chance
            // of at most 1 - f.
            let farness = if width.is_finite() { (bent_mean - self.support[end]).abs() / width } else { 0.0 };
            chance.min((1.0 - LEAST_BETWEEN) * (1.0 - farness))
        });
        // An end without a heap may be infinite, and must not enter the product.
        let pull = |(chance, end): (&f64, &f64)| if *chance > 0.0 { chance * (bent_mean - end) } else { 0.0 };
        let total_pull: f64 = chances.iter().zip(&self.support).map(pull).sum();
        (chances, bent_mean + total_pull / (1.0 - chances[0] - chances[1]))
    }

    /// The unit in which a row's errors about its `centre` are measured, as a share of their standard deviation `sd`.
    ///
    /// The unit is a smooth minimum of `sd` and the distance to the nearer end of the support. Near an end, the bulk of
    /// the errors is proportional to that distance, whatever their tail adds to the variance.
    pub(super) fn relative_unit(&self, centre: f64, sd: f64) -> f64 {
        (1.0 + (sd / distance_to_ends(&self.support, centre)).powi(4)).powf(-0.25)
    }

    /// The error of the response `y` in its row's unit, after the bend towards the support's ends has been undone. A
    /// response at an end, or an error that is not finite, gives `None`.
    fn standardized_error(&self, row: &RowForecast, y: f64) -> Option<f64> {
        let (_, centre) = self.heaps_and_centre(row.links[0].value, 0.0);
        let sd = predictive_variance(row).sqrt();
        let unbent = Bend::about(&self.support, centre).inverse(y);
        let error = (unbent - centre) / (sd * self.relative_unit(centre, sd));
        (!self.support.contains(&y) && error.is_finite()).then_some(error)
    }
}

/// Computes [`ErrorShape::share_of_noise`].
fn usual_share_of_noise(rows: &[RowForecast]) -> f64 {
    let mut shares: Vec<f64> = rows.iter().map(|row| row.noise / predictive_variance(row)).collect();
    shares.sort_by(f64::total_cmp);
    quantile(&shares, 1.0 - USUAL_ROWS)
}

fn largest_error(rows: &[RowForecast], responses: &[f64]) -> f64 {
    rows.iter().zip(responses).map(|(row, y)| (y - row.links[0].value).abs()).fold(0.0, f64::max)
}

/// Cuts the rows in `order` into evenly spaced windows of equal size. Each shares at least about half of its rows with
/// the next.
fn windows(order: &[usize]) -> Vec<&[usize]> {
    let size = ((WINDOW_FACTOR * (order.len() as f64).powf(2.0 / 3.0)) as usize).min(order.len());
    let last_start = order.len() - size;
    let steps = (2 * last_start).div_ceil(size);
    (0..=steps).map(|step| &order[step * last_start / steps.max(1)..][..size]).collect()
}

/// Computes [`ErrorShape::softness`].
///
/// Each finite end of the `support` looks at the window next to it. The end proposes the average standard error of the
/// predicted means there, but at most half of the responses' average distance from the end. The lesser proposal serves
/// both ends. A cap at a quarter of the responses' range keeps the two margins apart.
fn softness(support: &[f64], windows: &[&[usize]], rows: &[RowForecast], responses: &[f64]) -> f64 {
    /// A whole window may lie in a heap. A floor at this share of the range still keeps a mean off the end.
    const LEAST_SHARE_OF_RANGE: f64 = 1e-9;

    let proposal = |(end, window): (&f64, &[usize])| {
        let average =
            |of_row: &dyn Fn(usize) -> f64| mean(&window.iter().map(|&at| of_row(at)).collect::<Vec<f64>>());
        let standard_error = average(&|at| (rows[at].links[0].variance - rows[at].unseen).max(0.0).sqrt());
        let distance = average(&|at| (responses[at] - end).abs());
        standard_error.min(0.5 * distance)
    };
    let outer_windows = [windows[0], windows[windows.len() - 1]];
    let finite_ends = support.iter().zip(outer_windows).filter(|(end, _)| end.is_finite());
    let (least, most) = range(responses.iter().copied());
    finite_ends.map(proposal).fold(0.25 * (most - least), f64::min).max(LEAST_SHARE_OF_RANGE * (most - least))
}

/// The kept quantiles of the `errors` in each of the `windows`. They are shrunk towards the quantiles of `all_rows`,
/// which in turn are shrunk towards those of a normal with the standard deviation `stretch`.
fn quantiles_of_windows(
    errors: &[Option<f64>],
    all_rows: &[usize],
    windows: &[&[usize]],
    stretch: f64,
) -> Vec<Vec<f64>> {
    let sorted_errors = |rows: &[usize]| {
        let mut sorted: Vec<f64> = rows.iter().filter_map(|&row| errors[row]).collect();
        sorted.sort_by(f64::total_cmp);
        sorted
    };
    let normal: Vec<f64> = (0..SCORES).map(|at| stretch * score(at)).collect();
    let overall = shrunk_quantiles(&[sorted_errors(all_rows)], &normal, TOLERATED_OVERALL).swap_remove(0);
    let by_window: Vec<Vec<f64>> = windows.iter().map(|window| sorted_errors(window)).collect();
    shrunk_quantiles(&by_window, &overall, TOLERATED_BY_WINDOW)
}

/// The kept quantiles of each of some `samples` of sorted errors, shrunk towards the `reference` quantiles. Every
/// sample keeps the same share of its difference from the reference: 1 - `tolerated` / the mean misfit, or else none.
fn shrunk_quantiles(samples: &[Vec<f64>], reference: &[f64], tolerated: f64) -> Vec<Vec<f64>> {
    let misfits: Vec<f64> = samples.iter().map(|sorted| misfit(sorted, reference)).collect();
    let trust = 1.0 - tolerated / mean(&misfits).max(tolerated);
    let of_sample = |sorted: &Vec<f64>| {
        let pairs = reference.iter().zip(empirical_quantiles(sorted, reference));
        pairs.map(|(reference, empirical)| reference + trust * (empirical - reference)).collect()
    };
    samples.iter().map(of_sample).collect()
}

/// How badly the `reference` quantiles fit some `sorted` errors, by a statistic like Anderson and Darling's.
///
/// The count of errors below each reference quantile gives a binomial z statistic, and the misfit is the mean of their
/// squares. Quantiles so far out that the count's variance is below one are skipped.
fn misfit(sorted: &[f64], reference: &[f64]) -> f64 {
    let rows = sorted.len() as f64;
    let squared_z = |at: usize| {
        let chance = normal_cdf(score(at));
        let below = sorted.partition_point(|&error| error < reference[at]) as f64;
        let variance = rows * chance * (1.0 - chance);
        (variance >= 1.0).then(|| (below - rows * chance).powi(2) / variance)
    };
    let squares: Vec<f64> = (0..SCORES).filter_map(squared_z).collect();
    if squares.is_empty() { 0.0 } else { mean(&squares) }
}

/// The kept quantiles of some `sorted` errors. Beyond the outermost errors, they run parallel to the `reference`.
fn empirical_quantiles(sorted: &[f64], reference: &[f64]) -> Vec<f64> {
    if sorted.len() < 2 {
        return reference.to_vec();
    }
    let scores: Vec<f64> = (0..SCORES).map(score).collect();
    let outermost_score = -normal_quantile(((sorted.len() + 1) as f64).recip());
    let at_score = |(&score, of_reference): (&f64, &f64)| {
        let inside = score.clamp(-outermost_score, outermost_score);
        quantile(sorted, normal_cdf(inside)) + of_reference - broken_line(&scores, reference, inside)
    };
    scores.iter().zip(reference).map(at_score).collect()
}
