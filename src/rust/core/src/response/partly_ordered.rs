//! Ordered classes whose chances come in part from trees that ignore the order. The first linear predictor is that of the
//! one scale, and each class has a further one.

use super::curve::{Curve, Links, RowForecast};
use super::multinomial::Softmax;
use crate::data::Estimate;

/// A weighted mean of two curves. Both are fitted to the same rows, so their errors are taken to go together: standard
/// deviations and the ends of intervals are averaged as the chances are.
pub(super) struct PartlyOrdered<C> {
    pub ordered: C,
    pub unordered: Softmax,
    /// That of the unordered curve.
    pub share: f64,
}

/// The linear predictor of the one scale.
pub(super) struct FirstLink;

fn with_links(row: &RowForecast, links: &[Estimate]) -> RowForecast {
    RowForecast { links: links.to_vec(), ..row.clone() }
}

impl<C> PartlyOrdered<C> {
    fn mean(&self, ordered: f64, unordered: f64) -> f64 {
        ordered + self.share * (unordered - ordered)
    }
}

impl<C: Curve> Curve for PartlyOrdered<C> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let pairs = self.ordered.at(&links[..1]).into_iter().zip(self.unordered.at(&links[1..]));
        pairs.map(|(ordered, unordered)| self.mean(ordered, unordered)).collect()
    }

    fn moments(&self, links: &[Estimate], real: f64) -> Vec<Estimate> {
        let of = |(ordered, unordered): (Estimate, Estimate)| Estimate {
            value: self.mean(ordered.value, unordered.value),
            variance: self.mean(ordered.variance.sqrt(), unordered.variance.sqrt()).powi(2),
        };
        self.ordered
            .moments(&links[..1], real)
            .into_iter()
            .zip(self.unordered.moments(&links[1..], real))
            .map(of)
            .collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let ordered = self.ordered.interval(&with_links(row, &row.links[..1]), level);
        let unordered = self.unordered.interval(&with_links(row, &row.links[1..]), level);
        ordered.iter().zip(unordered).map(|(a, b)| (self.mean(a.0, b.0), self.mean(a.1, b.1))).collect()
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
