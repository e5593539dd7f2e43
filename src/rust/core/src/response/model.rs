//! A fitted family in the form that prediction needs.
//!
//! The binding builds a [`ResponseModel`] from a fit, and the `query` layer asks it for two things: the predictive
//! [`Distribution`] of a new response, and the [`Curve`] that maps a row's linear predictors to a wanted [`Quantity`].
//! This file is the one place that says which of those belong to which family.

use super::binomial::Proportion;
use super::counts::Counts;
use super::curve::{Curve, Links};
use super::distribution::{Classes, Distribution};
use super::gamma::Gamma;
use super::gaussian::Gaussian;
use super::hazards::{RelativeRisk, SurvivalAtTimes, TimeModel, TimeQuantiles, Times};
use super::multinomial::Softmax;
use super::ordinal::{Cumulative, OrderedChances};
use super::partly_ordered::{FirstLink, PartlyOrdered};
use super::shape::ErrorShape;
use super::shaped::Shaped;
use super::tweedie::Tweedie;
use crate::data::Family;

/// A family with its fitted parameters, in the caller's units. Each family reads only the fields that apply to it.
#[derive(Debug, Clone)]
pub struct ResponseModel {
    pub family: Family,
    /// The dispersion of counts or amounts. Plain Poisson counts have zero.
    pub dispersion: f64,
    /// The power p in a Tweedie's variance, dispersion · μᵖ.
    pub power: f64,
    /// The thresholds of ordered classes.
    pub baseline: Vec<f64>,
    /// The share of ordered classes' chances that comes from trees which ignore their order.
    pub unordered_share: f64,
    /// The baseline hazards of censored times.
    pub times: TimeModel,
    /// The warp and the calibration of a Gaussian response.
    pub gaussian: Gaussian,
    /// The distribution of a Gaussian response's errors, if the fit has learnt one from its left-out rows.
    pub shape: Option<ErrorShape>,
}

/// A quantity that can be predicted at a row.
#[derive(Debug, Clone)]
pub enum Quantity {
    /// The mean response, or each class's chance.
    Mean,
    /// The linear predictors.
    Link,
    /// For each ordered class, the chance of that class or a lower one.
    Cumulative,
    /// The chance of surviving beyond each of the given times.
    Survival(Vec<f64>),
    /// The quantiles of the time of the event, at the given probabilities.
    TimeQuantiles(Vec<f64>),
    /// The hazard ratio against a row with the given linear predictor.
    Risk(f64),
}

impl ResponseModel {
    fn times(&self) -> Times<'_> {
        Times { model: &self.times }
    }

    fn partly_ordered<C: Curve>(&self, ordered: C, unordered: Softmax) -> PartlyOrdered<C> {
        PartlyOrdered { ordered, unordered, unordered_share: self.unordered_share }
    }

    /// The predictive distribution of a new response.
    pub(crate) fn distribution(&self) -> Box<dyn Distribution + '_> {
        let ordered_chances = OrderedChances { thresholds: &self.baseline };
        match self.family {
            Family::Gaussian => match &self.shape {
                Some(shape) => Box::new(Shaped::new(&self.gaussian, shape)),
                None => Box::new(self.gaussian.clone()),
            },
            Family::Tweedie => Box::new(Tweedie { dispersion: self.dispersion, power: self.power }),
            Family::Logit => Box::new(Proportion::LOGIT),
            Family::Probit => Box::new(Proportion::PROBIT),
            Family::Multinomial => Box::new(Classes { chances: Softmax::default() }),
            Family::Poisson | Family::NegativeBinomial => {
                Box::new(Counts { size: (self.dispersion > 0.0).then(|| self.dispersion.recip()) })
            }
            Family::Gamma => Box::new(Gamma { shape: self.dispersion.recip() }),
            Family::Ordinal if self.unordered_share > 0.0 => {
                Box::new(Classes { chances: self.partly_ordered(ordered_chances, Softmax::default()) })
            }
            Family::Ordinal => Box::new(Classes { chances: ordered_chances }),
            Family::Survival => Box::new(self.times()),
        }
    }

    /// Runs `work` on the curve of a `quantity`. The curve is lent and not returned, because most curves are
    /// temporaries.
    pub(crate) fn with_curve<T>(&self, quantity: &Quantity, work: impl FnOnce(&dyn Curve) -> T) -> T {
        let cumulative = Cumulative { thresholds: &self.baseline };
        match quantity {
            Quantity::Link if self.unordered_share > 0.0 => work(&FirstLink),
            Quantity::Cumulative if self.unordered_share > 0.0 => {
                work(&self.partly_ordered(cumulative, Softmax::cumulative()))
            }
            Quantity::Link if self.family != Family::Gaussian => work(&Links),
            // A Gaussian response's link is its mean, except that an error shape does not hold it within the support.
            Quantity::Link if self.shape.is_some() => work(&self.gaussian.unwarped()),
            Quantity::Mean | Quantity::Link => work(self.distribution().mean()),
            Quantity::Cumulative => work(&cumulative),
            Quantity::Survival(times) => work(&SurvivalAtTimes { distribution: self.times(), times }),
            Quantity::TimeQuantiles(shares) => work(&TimeQuantiles { distribution: self.times(), shares }),
            Quantity::Risk(reference) => work(&RelativeRisk { reference: *reference }),
        }
    }
}
