//! A new number whose errors have the shape of the left-out ones. Its mean, quantiles, chances, draws and residuals all
//! come from one [`RowDistribution`] of its row.

use std::sync::LazyLock;

use super::curve::{Curve, RowForecast, normal_reach};
use super::distribution::{Distribution, Drawer};
use super::gaussian::{Gaussian, USUAL_LEVEL};
use super::heaps::distance_to_ends;
use super::shape::{Bend, ErrorShape, SCORES, score};
use crate::data::Estimate;
use crate::support::interpolation::broken_line;
use crate::support::random::Random;
use crate::support::stats::{dot, normal_cdf, normal_quantile};

static KEPT_SCORES: LazyLock<[f64; SCORES]> = LazyLock::new(|| std::array::from_fn(score));

/// Normal scores at every third of a step between the kept ones, each with its share of the chance.
static NODES: LazyLock<Vec<(f64, f64)>> = LazyLock::new(|| {
    let step = (score(1) - score(0)) / 3.0;
    let nodes = || (-72..=72).map(|at| step * f64::from(at)).map(|z| (z, (-0.5 * z * z).exp()));
    let total: f64 = nodes().map(|node| node.1).sum();
    nodes().map(|(z, density)| (z, density / total)).collect()
});

/// Each kept quantile's weight in the mean of the broken line through them all.
static WEIGHTS: LazyLock<[f64; SCORES]> = LazyLock::new(|| {
    std::array::from_fn(|at| {
        let alone: [f64; SCORES] = std::array::from_fn(|other| f64::from(other == at));
        NODES.iter().map(|&(z, share)| share * broken_line(&*KEPT_SCORES, &alone, z)).sum()
    })
});

/// The quartiles lie about so many kept quantiles from the median.
const QUARTILE: usize = 3;

const MOST_SHIFTS: usize = 40;

pub(super) struct Shaped<'a> {
    /// It speaks for the mean, whose doubt is normal.
    normal: Gaussian,
    shape: &'a ErrorShape,
}

/// The distribution of one row: the chances of the support's two ends, and the quantiles between them.
struct RowDistribution<'a> {
    support: &'a [f64],
    heaps: [f64; 2],
    bend: Bend,
    /// At the kept scores, before the bend.
    quantiles: [f64; SCORES],
}

impl RowDistribution<'_> {
    fn between(&self) -> f64 {
        1.0 - self.heaps[0] - self.heaps[1]
    }

    /// The response between the ends that has this normal score among those.
    fn inside(&self, score: f64) -> f64 {
        self.bend.at(broken_line(&*KEPT_SCORES, &self.quantiles, score))
    }

    fn average_inside(&self, of: impl Fn(f64) -> f64) -> f64 {
        NODES.iter().map(|&(score, share)| share * of(self.inside(score))).sum()
    }

    fn is_bent(&self) -> bool {
        [self.quantiles[0], self.quantiles[SCORES - 1]].iter().any(|&end| self.bend.at(end) != end)
    }

    /// How far the mean of the responses between the ends lies above a `centre`.
    fn gap(&self, centre: f64) -> f64 {
        if self.is_bent() {
            self.average_inside(|y| y - centre)
        } else {
            WEIGHTS.iter().zip(&self.quantiles).map(|(weight, own)| weight * (own - centre)).sum()
        }
    }

    /// A long tail holds most of a mean and is least known, so it yields first to the mean `centre`. It is what the
    /// quantiles have beyond the bulk's straight line, and may halve or double.
    fn scale_tail_to(&mut self, centre: f64) {
        let (middle, own) = (SCORES / 2, self.quantiles);
        let slope = (own[middle + QUARTILE] - own[middle - QUARTILE]) / (2.0 * score(middle + QUARTILE));
        let tail_of = |end: usize| {
            let (sign, mut tail, mut farthest) = (if end == 0 { -1.0 } else { 1.0 }, [0.0; SCORES], 0f64);
            for step in (1..=middle).filter(|_| self.support[end].is_infinite()) {
                let at = if end == 0 { middle - step } else { middle + step };
                farthest = farthest.max(sign * (own[at] - own[middle] - slope * score(at)));
                tail[at] = sign * farthest;
            }
            (dot(&*WEIGHTS, &tail), tail)
        };
        let (lower, upper) = (tail_of(0), tail_of(1));
        let (mass, tail) = if -lower.0 > upper.0 { lower } else { upper };
        if mass != 0.0 {
            let share = (self.gap(centre) / mass).clamp(-1.0, 0.5);
            self.quantiles.iter_mut().zip(tail).for_each(|(own, tail)| *own -= share * tail);
        }
    }

    /// Moves the quantiles until the responses between the ends have the mean `centre`, by the secant method.
    fn shift_to(&mut self, centre: f64) {
        let nearest = distance_to_ends(self.support, centre);
        let spread = self.quantiles[SCORES - 1] - self.quantiles[0];
        let (mut gap, mut slope) = (self.gap(centre), 1.0);
        for _ in 0..MOST_SHIFTS {
            if gap.abs() <= 1e-6 * nearest.min(spread) || slope <= 0.0 {
                break;
            }
            let step = (gap / slope).clamp(-0.25 * spread, 0.25 * spread);
            self.quantiles.iter_mut().for_each(|own| *own -= step);
            let before = std::mem::replace(&mut gap, self.gap(centre));
            slope = (before - gap) / step;
        }
    }

    fn quantile(&self, share: f64) -> f64 {
        if self.heaps[0] > 0.0 && share <= self.heaps[0] {
            self.support[0]
        } else if self.heaps[1] > 0.0 && share > 1.0 - self.heaps[1] {
            self.support[1]
        } else {
            self.inside(normal_quantile(((share - self.heaps[0]) / self.between()).clamp(1e-15, 1.0 - 1e-15)))
        }
    }

    /// That of a response between the ends, among those.
    fn score_inside(&self, y: f64) -> f64 {
        broken_line(&self.quantiles, &*KEPT_SCORES, self.bend.inverse(y))
    }

    fn exceedance(&self, y: f64) -> f64 {
        match y {
            _ if y < self.support[0] => 1.0,
            _ if y >= self.support[1] => 0.0,
            _ if y == self.support[0] => 1.0 - self.heaps[0],
            _ => self.heaps[1] + self.between() * normal_cdf(-self.score_inside(y)),
        }
    }
}

impl<'a> Shaped<'a> {
    pub fn new(gaussian: &Gaussian, shape: &'a ErrorShape) -> Self {
        Self { normal: gaussian.unwarped(), shape }
    }

    /// The quantile at the normal score z is centre + sd · (a z + w^(3/2) (e(z) - b z)), before the bend and the shift.
    /// Here e is the errors' quantile, b z the nearest normal's, and a² is b²w plus the normal parts' share.
    ///
    /// The shape belongs to the noise, and to as much doubt as the left-out rows had: together a share w of the variance.
    /// That is one for a row in which the noise has at least its usual share, and falls in proportion to the noise's share.
    /// More doubt, and the effect of a new group, are normal, and beside those the shape fades as a sum's skewness does.
    fn profile(&self, row: &RowForecast) -> RowDistribution<'a> {
        let (shape, Estimate { value, variance }) = (self.shape, row.links[0]);
        let total = (variance + row.noise).max(f64::MIN_POSITIVE);
        let (sd, of_new_groups) =
            (total.sqrt(), if self.normal.calibrates_groups { 0.0 } else { row.unseen / total });
        let (heaps, centre) = shape.heaps_and_centre(value, sd * of_new_groups.sqrt());
        let unit = shape.unit(centre, sd);
        let learnt = shape.quantiles_at(value);
        // A row that seemed sure can be off by hundreds of its standard deviations, which says nothing of a row with a
        // large one. So a tail passes the normal's by no more than the largest error.
        let reach = |at: usize| shape.largest_error / sd + score(at).abs();
        let errors: [f64; SCORES] =
            std::array::from_fn(|at| (unit * learnt[at]).clamp(-reach(at), reach(at)));

        let moment =
            |values: &[f64; SCORES]| (0..SCORES).map(|at| WEIGHTS[at] * score(at) * values[at]).sum::<f64>();
        let b = moment(&errors) / moment(&KEPT_SCORES);
        let w = (row.noise / total / shape.share_of_noise).min(1.0 - of_new_groups).max(0.0);
        let of_more_doubt = (1.0 - w - of_new_groups).max(0.0) * self.stretch(USUAL_LEVEL).powi(2);
        let a = (b * b * w + of_more_doubt + of_new_groups).sqrt();
        let fading = w.powf(1.5);
        let quantile = |at: usize| centre + sd * (a * score(at) + fading * (errors[at] - b * score(at)));

        let mut quantiles: [f64; SCORES] = std::array::from_fn(quantile);
        // The limit on the tails may have left a dip.
        (1..SCORES).for_each(|at| quantiles[at] = quantiles[at].max(quantiles[at - 1]));

        let bend = Bend::about(&shape.support, centre);
        let mut profile = RowDistribution { support: &shape.support, heaps, bend, quantiles };
        profile.scale_tail_to(centre);
        profile.shift_to(centre);
        profile
    }
}

impl Curve for Shaped<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![self.shape.held(links[0])]
    }

    fn over_noise(&self, links: &[f64], _: f64) -> Vec<f64> {
        self.at(links)
    }

    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let found = self.normal.estimate(row)[0];
        vec![Estimate { value: self.shape.held(found.value), ..found }]
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let (mean, support) = (self.normal.estimate(row)[0], &self.shape.support);
        let reach = normal_reach(level) * mean.variance.sqrt();
        let (lower, upper) = (mean.value - reach, mean.value + reach);
        // An end that points away from a heap is bent as the estimate is, and one that points at it may reach it.
        let held = |end: f64| self.shape.held(end);
        vec![(lower.min(held(lower)).max(support[0]), upper.max(held(upper)).min(support[1]))]
    }
}

impl Distribution for Shaped<'_> {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        self.profile(row).exceedance(y)
    }

    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        let profile = self.profile(row);
        let heap = profile.support.iter().position(|&end| end == y).map_or(0.0, |end| profile.heaps[end]);
        profile.exceedance(y) + heap
    }

    fn quantiles(&self, row: &RowForecast, shares: &[f64]) -> Vec<f64> {
        let profile = self.profile(row);
        shares.iter().map(|&share| profile.quantile(share)).collect()
    }

    /// The drawn linear predictor is normal, noise included. The response has its rank, so that rows stay dependent.
    fn drawer<'b>(&'b self, row: &'b RowForecast) -> Drawer<'b> {
        let (profile, mean) = (self.profile(row), row.links[0].value);
        let sd = self.calibrated(row, row.links[0].variance + row.noise).sqrt().max(f64::MIN_POSITIVE);
        Box::new(move |links, _| profile.quantile(normal_cdf((links[0] - mean) / sd)))
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        self.drawer(row)(links, random)
    }

    fn variance(&self, row: &RowForecast, mean: Estimate) -> Option<f64> {
        let (profile, square) = (self.profile(row), |y: f64| (y - mean.value).powi(2));
        let heaps = profile.heaps.iter().zip(profile.support).filter(|pair| *pair.0 > 0.0);
        Some(
            heaps.map(|(heap, &end)| heap * square(end)).sum::<f64>()
                + profile.between() * profile.average_inside(square),
        )
    }

    fn calibrated(&self, row: &RowForecast, variance: f64) -> f64 {
        self.normal.calibrated(row, variance)
    }

    /// The doubt about a mean is normal whatever the errors' shape, so one factor serves every level.
    fn stretch(&self, _: f64) -> f64 {
        self.normal.stretch(USUAL_LEVEL)
    }

    /// Without heaps the score is exact however far out the response lies.
    fn normal_score(&self, row: &RowForecast, (y, _): (f64, f64), uniform: f64) -> f64 {
        let profile = self.profile(row);
        if profile.between() == 1.0 && profile.support[0] < y && y < profile.support[1] {
            return profile.score_inside(y);
        }
        self.score_by_chances(row, (y, y), uniform)
    }
}
