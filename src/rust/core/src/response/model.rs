//! A fitted family as prediction needs it: the one place that says which distribution and curves it has.

use super::binomial::Proportion;
use super::counts::Counts;
use super::curve::{Curve, Links};
use super::distribution::{Classes, Distribution};
use super::gamma::Gamma;
use super::gaussian::Gaussian;
use super::hazards::{Outliving, RelativeRisk, TimeModel, TimeQuantiles, Times};
use super::multinomial::Softmax;
use super::ordinal::{Cumulative, OrderedChances};
use super::partly_ordered::{FirstLink, PartlyOrdered};
use super::shape::ErrorShape;
use super::shaped::Shaped;
use super::tweedie::Tweedie;
use crate::data::Family;

/// A family with its parameters in the caller's units. Each family reads only those that it has.
#[derive(Debug, Clone)]
pub struct ResponseModel {
    pub family: Family,
    pub dispersion: f64,
    /// That of a Tweedie's variance.
    pub power: f64,
    /// The thresholds of ordered classes.
    pub baseline: Vec<f64>,
    /// The share of ordered classes' chances that comes from trees which ignore their order.
    pub unordered_share: f64,
    pub times: TimeModel,
    pub gaussian: Gaussian,
    /// That of a Gaussian response's errors, where the left-out ones have been heeded.
    pub shape: Option<ErrorShape>,
}

/// What may be predicted of a row.
#[derive(Debug, Clone)]
pub enum Quantity {
    /// The mean response, or each class's chance.
    Mean,
    Link,
    /// For ordered classes, the chance of each or a lower one.
    Cumulative,
    /// The chance of outliving each of these times.
    Survival(Vec<f64>),
    /// The times by which these shares have had their event.
    TimeQuantiles(Vec<f64>),
    /// The hazard relative to that at this linear predictor.
    Risk(f64),
}

impl ResponseModel {
    fn times(&self) -> Times<'_> {
        Times(&self.times)
    }

    fn partly_ordered<C: Curve>(&self, ordered: C, unordered: Softmax) -> PartlyOrdered<C> {
        PartlyOrdered { ordered, unordered, share: self.unordered_share }
    }

    pub(crate) fn distribution(&self) -> Box<dyn Distribution + '_> {
        match self.family {
            Family::Gaussian => match &self.shape {
                Some(shape) => Box::new(Shaped::new(&self.gaussian, shape)),
                None => Box::new(self.gaussian.clone()),
            },
            Family::Tweedie => Box::new(Tweedie { dispersion: self.dispersion, power: self.power }),
            Family::Logit => Box::new(Proportion::LOGIT),
            Family::Probit => Box::new(Proportion::PROBIT),
            Family::Multinomial => Box::new(Classes(Softmax::default())),
            Family::Poisson | Family::NegativeBinomial => {
                Box::new(Counts { size: (self.dispersion > 0.0).then(|| self.dispersion.recip()) })
            }
            Family::Gamma => Box::new(Gamma { shape: self.dispersion.recip() }),
            Family::Ordinal if self.unordered_share > 0.0 => {
                Box::new(Classes(self.partly_ordered(OrderedChances(&self.baseline), Softmax::default())))
            }
            Family::Ordinal => Box::new(Classes(OrderedChances(&self.baseline))),
            Family::Survival => Box::new(self.times()),
        }
    }

    /// Runs `work` on the curve of a `quantity`.
    pub(crate) fn with_curve<T>(&self, quantity: &Quantity, work: impl FnOnce(&dyn Curve) -> T) -> T {
        match quantity {
            Quantity::Link if self.unordered_share > 0.0 => work(&FirstLink),
            Quantity::Cumulative if self.unordered_share > 0.0 => {
                work(&self.partly_ordered(Cumulative(&self.baseline), Softmax::cumulative()))
            }
            Quantity::Link if self.family != Family::Gaussian => work(&Links),
            Quantity::Link if self.shape.is_some() => work(&self.gaussian.unwarped()),
            Quantity::Mean | Quantity::Link => work(self.distribution().mean()),
            Quantity::Cumulative => work(&Cumulative(&self.baseline)),
            Quantity::Survival(times) => work(&Outliving(self.times(), times)),
            Quantity::TimeQuantiles(shares) => work(&TimeQuantiles(self.times(), shares)),
            Quantity::Risk(centre) => work(&RelativeRisk(*centre)),
        }
    }
}
