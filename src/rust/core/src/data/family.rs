//! The list of response families, and the traits by which other code tells them apart.
//!
//! Only the names are here, since the data must know their family. The likelihoods are in the layer `response`.

/// The distribution of a response given its linear predictor, together with the link function.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Family {
    #[default]
    Gaussian,
    /// Yes/no responses or binomial proportions, under the logit link.
    Logit,
    /// Yes/no responses or binomial proportions, under the probit link.
    Probit,
    /// Unordered classes, with a linear predictor for each class.
    Multinomial,
    Poisson,
    NegativeBinomial,
    Gamma,
    /// Ordered classes, which thresholds on one scale separate.
    Ordinal,
    /// Censored times, under proportional hazards.
    Survival,
    /// Amounts that are positive or exactly zero.
    Tweedie,
}

impl Family {
    /// Every family, in the order of the variants. R and saved fits name a family by its position, so that order must
    /// not change.
    pub const ALL: [Self; 10] = [
        Self::Gaussian,
        Self::Logit,
        Self::Probit,
        Self::Multinomial,
        Self::Poisson,
        Self::NegativeBinomial,
        Self::Gamma,
        Self::Ordinal,
        Self::Survival,
        Self::Tweedie,
    ];

    /// Whether the family's parameters describe a *baseline*: the thresholds of ordered classes, or the hazard of
    /// times. Each response is then an interval, or *span*, along that baseline.
    pub(crate) fn has_baseline(self) -> bool {
        matches!(self, Self::Ordinal | Self::Survival)
    }

    /// Whether a response is a measurement or a count. Unlike a class, one such response can fix its linear predictor
    /// to any precision.
    pub(crate) fn has_amounts(self) -> bool {
        matches!(self, Self::Gaussian | Self::Poisson | Self::NegativeBinomial) || self.is_gamma_or_tweedie()
    }

    /// Whether the responses are continuous amounts under the log link. A weight is then the precision of one response.
    pub(crate) fn is_gamma_or_tweedie(self) -> bool {
        matches!(self, Self::Gamma | Self::Tweedie)
    }
}
