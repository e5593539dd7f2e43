//! The thresholds of ordered classes, as an increasing function that the process shifts. It is linear between knots that stand
//! at the whole numbers, goes on straight beyond them, and is zero at the middle one.

pub(super) struct Baseline {
    pub heights: Vec<f64>,
}

impl Baseline {
    /// From the logarithm of each rise.
    pub fn new(log_rises: &[f64]) -> Self {
        let mut heights = vec![0.0];
        log_rises.iter().for_each(|log| heights.push(heights[heights.len() - 1] + log.exp()));
        let middle = heights[log_rises.len() / 2];
        Self { heights: heights.iter().map(|height| height - middle).collect() }
    }

    pub fn at(&self, place: f64) -> f64 {
        if place.is_infinite() || self.heights.len() == 1 {
            return place;
        }
        let below = (place as usize).min(self.heights.len() - 2);
        self.heights[below] + (place - below as f64) * (self.heights[below + 1] - self.heights[below])
    }
}
