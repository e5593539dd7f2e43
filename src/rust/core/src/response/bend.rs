//! A smooth map that keeps a prediction within the support of a response.
//!
//! A Gaussian model can predict beyond the least or the greatest possible response, such as a negative amount. Clipping
//! would pile such predictions up at the end, and could not be undone. A *bend* is instead the identity except within a
//! *margin* of a finite end. There, a value that lies d margins inside the end (d < 1, and negative beyond the end) is
//! mapped to one that lies exp(d - 1) margins inside it. The map and its slope are continuous at d = 1.

/// An increasing map from the real line into a support.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bend {
    /// The lower and the upper end. An infinite end bends nothing.
    support: [f64; 2],
    /// The width of the margin at each end.
    margins: [f64; 2],
}

impl Bend {
    /// The bend with the same `margin` at both ends of the `support`.
    pub fn with_margin(support: &[f64], margin: f64) -> Self {
        Self { support: [support[0], support[1]], margins: [margin; 2] }
    }

    /// The bend for responses that lie about a `centre`. Each margin is half of the way from its end to the centre.
    pub fn about(support: &[f64], centre: f64) -> Self {
        let support = [support[0], support[1]];
        Self { support, margins: support.map(|end| 0.5 * (centre - end).abs()) }
    }

    pub fn at(&self, value: f64) -> f64 {
        self.map_in_margins(value, |distance| (distance - 1.0).exp())
    }

    /// The value that [`Self::at`] maps to `bent`. An end of the support gives a very distant but finite value.
    pub fn inverse(&self, bent: f64) -> f64 {
        self.map_in_margins(bent, |distance| 1.0 + distance.max(f64::MIN_POSITIVE).ln())
    }

    /// If the `value` lies less than one margin inside an end, applies `map` to its distance from that end, in margins.
    fn map_in_margins(&self, value: f64, map: impl Fn(f64) -> f64) -> f64 {
        for ((end, margin), inwards) in self.support.into_iter().zip(self.margins).zip([1.0, -1.0]) {
            if end.is_finite() && inwards * (value - end) < margin {
                return end + inwards * margin * map(inwards * (value - end) / margin);
            }
        }
        value
    }
}
