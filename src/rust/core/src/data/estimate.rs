//! [`Estimate`], a normal distribution for one unknown number, and its updates by Bayes' rule.
//!
//! The core uses the one type for a belief about a row's linear predictor, and for a noisy observation of it. The
//! updates serve leave-one-out checks: where one observation stands for several rows, leaving out one row must keep
//! what the others say.

/// A value with the variance of its error.
#[derive(Debug, Clone, Copy, Default)]
pub struct Estimate {
    pub value: f64,
    pub variance: f64,
}

impl Estimate {
    /// A value that is known without error.
    pub(crate) fn exactly(value: f64) -> Self {
        Self { value, variance: 0.0 }
    }

    /// The posterior after an independent observation, `datum`, with `self` as the prior. Its value is the mean of the
    /// two, weighted by their precisions.
    pub(crate) fn given(self, datum: Self) -> Self {
        let share = self.variance / (self.variance + datum.variance);
        Self {
            value: self.value + share * (datum.value - self.value),
            variance: self.variance * (1.0 - share),
        }
    }

    /// Updates `self` by all but one of the `count` equal rows that a `datum` stands for. Those rows have (count - 1) /
    /// count of the datum's precision. A count of one or less leaves `self` as it is.
    pub(crate) fn with_other_rows(self, datum: Self, count: f64) -> Self {
        if count > 1.0 {
            self.given(Self { variance: datum.variance * count / (count - 1.0), ..datum })
        } else {
            self
        }
    }

    /// Moves the value and the variance a `share` of the way to those of `other`, as a damped iteration does.
    pub(crate) fn towards(self, other: Self, share: f64) -> Self {
        Self {
            value: self.value + share * (other.value - self.value),
            variance: self.variance + share * (other.variance - self.variance),
        }
    }

    /// Updates a belief about a point by all the observations there except one. `self` is what the other points say,
    /// `mean` is the precision-weighted mean of all the observations at the point, and `row` is the one to leave out.
    pub(crate) fn with_replicates(self, mean: Self, row: Self) -> Self {
        /// The other observations are ignored if they have less than this share of the mean's precision.
        const NEGLIGIBLE_SHARE: f64 = 1e-9;
        let others_precision = mean.variance.recip() - row.variance.recip();
        if others_precision * mean.variance < NEGLIGIBLE_SHARE {
            return self;
        }
        let others_mean = row.value + (mean.value - row.value) / (mean.variance * others_precision);
        let share = self.variance * others_precision / (self.variance * others_precision + 1.0);
        Self {
            value: self.value + share * (others_mean - self.value),
            variance: self.variance * (1.0 - share),
        }
    }
}
