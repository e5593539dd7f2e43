//! The predictive distribution of a Gaussian fit that has learnt the shape of its errors from left-out rows.
//!
//! The saved [`ErrorShape`] holds the response's support, the point masses (*heaps*) at the support's ends, and the
//! quantiles of the standardised errors. This file scales that shape to one row's forecast, which gives a
//! [`RowDistribution`]. The row's quantiles, chances, variance, draws and residuals all come from that one
//! distribution, and so agree with each other. Uncertainty about the mean itself stays normal.

use super::calibration::USUAL_LEVEL;
use super::curve::{Curve, critical_value};
use super::distribution::{Distribution, Drawer};
use super::gaussian::{Gaussian, predictive_variance};
use super::row_distribution::{RowDistribution, nearest_normal_sd};
use super::row_forecast::RowForecast;
use super::shape::{ErrorShape, SCORES, score};
use crate::data::Estimate;
use crate::support::random::Random;
use crate::support::stats::normal_cdf;

/// A numeric response with errors of a learnt shape. The type is both the distribution and the curve of its mean.
pub(super) struct Shaped<'a> {
    /// The calibrated normal model, which gives the uncertainty about the mean. It has no warp, since the shape
    /// describes any skewness.
    normal: Gaussian,
    shape: &'a ErrorShape,
}

impl<'a> Shaped<'a> {
    pub fn new(gaussian: &Gaussian, shape: &'a ErrorShape) -> Self {
        Self { normal: gaussian.unwarped(), shape }
    }

    /// The distribution of a new response at one `row`.
    ///
    /// The learnt shape describes the noise, together with as much uncertainty about the mean as the left-out rows had.
    /// Those make up a share w of the row's variance. That share is the noise's share of the variance divided by its
    /// usual share, but at most what the effect of a new group leaves. Any further uncertainty, and the effect of a new
    /// group, are normal. Beside them the shape fades by w^(3/2), as the skewness of one term does in a sum.
    ///
    /// So the quantile at the normal score z is centre + sd · (a z + w^(3/2) (e(z) - b z)). Here e is the errors'
    /// quantile function, b z is the nearest normal's, and a² is b²w plus the shares of the normal parts. The
    /// [`RowDistribution`] then bends these quantiles into the support, and shifts them to the predicted mean.
    fn distribution_at(&self, row: &RowForecast) -> RowDistribution<'a> {
        let mean = row.links[0].value;
        let variance = predictive_variance(row).max(f64::MIN_POSITIVE);
        let sd = variance.sqrt();
        // If whole groups were left out, the learnt shape includes the effect of a new group already.
        let share_of_groups = if self.normal.calibrates_groups { 0.0 } else { row.unseen / variance };
        let (heaps, centre) = self.shape.heaps_and_centre(mean, sd * share_of_groups.sqrt());
        let errors = self.error_quantiles(mean, centre, sd);

        let b = nearest_normal_sd(&errors);
        let w = (row.noise / variance / self.shape.share_of_noise).min(1.0 - share_of_groups).max(0.0);
        let further_uncertainty = (1.0 - w - share_of_groups).max(0.0) * self.stretch(USUAL_LEVEL).powi(2);
        let a = (b * b * w + further_uncertainty + share_of_groups).sqrt();
        let fading = w.powf(1.5);
        let mut quantiles: [f64; SCORES] =
            std::array::from_fn(|at| centre + sd * (a * score(at) + fading * (errors[at] - b * score(at))));
        // Quantiles must not decrease, but the limit on the tails may have left a dip.
        (1..SCORES).for_each(|at| quantiles[at] = quantiles[at].max(quantiles[at - 1]));
        RowDistribution::new(&self.shape.support, heaps, quantiles, centre)
    }

    /// The learnt quantiles of the errors at a predicted `mean`, in a row's standard deviations `sd`.
    ///
    /// A left-out row that seemed sure can be off by hundreds of its standard deviations, which says nothing about a
    /// row with a large standard deviation. So no quantile passes the normal's by more than the largest error that was
    /// seen.
    fn error_quantiles(&self, mean: f64, centre: f64, sd: f64) -> [f64; SCORES] {
        let unit = self.shape.relative_unit(centre, sd);
        let learnt = self.shape.quantiles_at(mean);
        std::array::from_fn(|at| {
            let limit = self.shape.largest_error / sd + score(at).abs();
            (unit * learnt[at]).clamp(-limit, limit)
        })
    }
}

impl Curve for Shaped<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![self.shape.within_support(links[0])]
    }

    fn over_noise(&self, links: &[f64], _: f64) -> Vec<f64> {
        self.at(links)
    }

    fn estimate(&self, row: &RowForecast) -> Vec<Estimate> {
        let mean = self.normal.estimate(row)[0];
        vec![Estimate { value: self.shape.within_support(mean.value), ..mean }]
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let mean = self.normal.estimate(row)[0];
        let half_width = critical_value(level) * mean.variance.sqrt();
        let (lower, upper) = (mean.value - half_width, mean.value + half_width);
        // Near a bound of the support, the interval's far end is bent away from the bound just as the estimate is. Its
        // near end is not bent, and may reach the bound.
        let bent = |end: f64| self.shape.within_support(end);
        let support = &self.shape.support;
        vec![(lower.min(bent(lower)).max(support[0]), upper.max(bent(upper)).min(support[1]))]
    }
}

impl Distribution for Shaped<'_> {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        self.distribution_at(row).exceedance(y)
    }

    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        let distribution = self.distribution_at(row);
        distribution.exceedance(y) + distribution.point_mass(y)
    }

    fn quantiles(&self, row: &RowForecast, shares: &[f64]) -> Vec<f64> {
        let distribution = self.distribution_at(row);
        shares.iter().map(|&share| distribution.quantile(share)).collect()
    }

    /// The drawn linear predictor is normal, noise included. The response is the quantile of the same rank, so that the
    /// rows of a joint draw keep their dependence, as in a Gaussian copula.
    fn drawer<'b>(&'b self, row: &'b RowForecast) -> Drawer<'b> {
        let distribution = self.distribution_at(row);
        let mean = row.links[0].value;
        let sd = self.calibrated(row, predictive_variance(row)).sqrt().max(f64::MIN_POSITIVE);
        Box::new(move |links, _| distribution.quantile(normal_cdf((links[0] - mean) / sd)))
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        self.drawer(row)(links, random)
    }

    fn variance(&self, row: &RowForecast, mean: Estimate) -> Option<f64> {
        Some(self.distribution_at(row).mean_square_about(mean.value))
    }

    fn calibrated(&self, row: &RowForecast, variance: f64) -> f64 {
        self.normal.calibrated(row, variance)
    }

    /// The uncertainty about a mean is normal whatever the errors' shape, so one factor serves every level.
    fn stretch(&self, _: f64) -> f64 {
        self.normal.stretch(USUAL_LEVEL)
    }

    fn normal_score(&self, row: &RowForecast, (y, _): (f64, f64), uniform: f64) -> f64 {
        self.distribution_at(row)
            .exact_score(y)
            .unwrap_or_else(|| self.score_by_chances(row, (y, y), uniform))
    }
}
