//! Predicts ordered classes whose chances come in part from boosted trees that ignore the order.
//!
//! Ordered classes may follow no single scale, as when the middle class has causes of its own. The fit then also grows
//! trees for a multinomial model, and averages the chances of the two models. A row has 1 + K linear predictors for K
//! classes: the first belongs to the proportional odds model, and the others to the multinomial one.

use super::curve::{Curve, Links};
use super::multinomial::Softmax;
use super::row_forecast::RowForecast;
use crate::data::Estimate;

/// The weighted mean of a proportional odds curve and the matching multinomial curve.
///
/// Both models are fitted to the same rows, so their errors are taken to be perfectly correlated. Standard deviations
/// and the ends of intervals are therefore averaged just as the chances are.
pub(super) struct PartlyOrdered<C> {
    pub ordered: C,
    pub unordered: Softmax,
    /// The weight of the multinomial curve, between zero and one.
    pub unordered_share: f64,
}

/// The curve that gives only the linear predictor of the proportional odds model.
pub(super) struct FirstLink;

fn with_links(row: &RowForecast, links: &[Estimate]) -> RowForecast {
    RowForecast { links: links.to_vec(), ..row.clone() }
}

impl<C> PartlyOrdered<C> {
    fn weighted_mean(&self, ordered: f64, unordered: f64) -> f64 {
        ordered + self.unordered_share * (unordered - ordered)
    }
}

impl<C: Curve> Curve for PartlyOrdered<C> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let pairs = self.ordered.at(&links[..1]).into_iter().zip(self.unordered.at(&links[1..]));
        pairs.map(|(ordered, unordered)| self.weighted_mean(ordered, unordered)).collect()
    }

    fn moments(&self, links: &[Estimate], real_variance: f64) -> Vec<Estimate> {
        let ordered = self.ordered.moments(&links[..1], real_variance);
        let unordered = self.unordered.moments(&links[1..], real_variance);
        let of_class = |(ordered, unordered): (Estimate, Estimate)| Estimate {
            value: self.weighted_mean(ordered.value, unordered.value),
            variance: self.weighted_mean(ordered.variance.sqrt(), unordered.variance.sqrt()).powi(2),
        };
        ordered.into_iter().zip(unordered).map(of_class).collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let ordered = self.ordered.interval(&with_links(row, &row.links[..1]), level);
        let unordered = self.unordered.interval(&with_links(row, &row.links[1..]), level);
        let of_class = |((lower, upper), (other_lower, other_upper))| {
            (self.weighted_mean(lower, other_lower), self.weighted_mean(upper, other_upper))
        };
        ordered.into_iter().zip(unordered).map(of_class).collect()
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        self.ordered.band(average, error, level)
    }
}

impl Curve for FirstLink {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        links[..1].to_vec()
    }

    fn moments(&self, links: &[Estimate], _: f64) -> Vec<Estimate> {
        links[..1].to_vec()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        Links.interval(&with_links(row, &row.links[..1]), level)
    }
}
